"""The guide's figure alone, for `paths=0`. No path checks it, so it has no error bar."""

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.laws import Law
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Points
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.refining import UNRESOLVED, refine

_DEFAULT_RTOL = 1e-6
_BETTER_THAN_ITS_BAR = 100.0  # a guide's figure is at least so much better than the error bar that paths give it


def figure_alone(plan: Plan, points: Points, law: Law, goal: Goal) -> np.ndarray:
    """By [point, output]."""
    aim = Goal(rtol=min(_BETTER_THAN_ITS_BAR * (goal.rtol or _DEFAULT_RTOL), 1e-2), share=goal.share)
    best = refine(plan, points, law, aim)
    if best is None or best.guide is None or best.guide.relative.max() > UNRESOLVED:
        raise InputError("paths=0 gives the guide's figure alone, and the guide could not be resolved. Run with paths.")
    return np.asarray(best.figure * best.unit)
