"""Refining a guide for as long as that costs less than the paths that it saves.

Each round solves on a mesh, surveys the residual, and judges the guide: how many paths would it take to reach the
wanted error? If those cost more than a finer solve would, the mesh is cut where paths meet most residual, and another
round follows. If too much of the answer may lie beyond the mesh, the rounds start again on a wider one.

Cost is counted in steps of a path, and never timed, so every choice depends on the problem alone.
"""

import dataclasses
import math
import statistics
from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import NumericalError
from killedsde.runtime.guide.grid import is_steady
from killedsde.runtime.guide.guide import Guide, make_guide
from killedsde.runtime.guide.mesh import Mesh
from killedsde.runtime.guide.outset import find_outset
from killedsde.runtime.guide.resolution import Resolution, for_paths
from killedsde.runtime.laws import Law
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Points
from killedsde.runtime.sampling.goal import DEFAULT_RTOL, Goal
from killedsde.runtime.sampling.tuned import PILOT_REPLICATES, Tuned, outputs

#: A guide whose relative residual is above this is not believed, whatever a pilot would say.
UNRESOLVED = 0.05

# What a round costs, in steps.
_ROUND_COST = 4000.0  # whatever the size of its mesh
_PATCH_COST = 20.0  # and for each patch,
_STEADY_PATCH_COST = 6.0  # or this where nothing depends on time
_TANGENT_COST = 7.0  # and for each tangent on a patch

# When the rounds end.
_MOST_ROUNDS = 12
_MOST_PATCHES = 200_000  # of the value and of its derivatives in the parameters, together
_PROGRESS = 0.7  # a round has stalled unless it brings the error down to this share
_PATIENCE = 2  # so many may stall in a row

# The residual of a first mesh, relative to the value.
_CORRECTABLE = 10.0  # the fewest paths can correct so many times the wanted error,
_SURELY_CORRECTABLE = 1.0  # and where patches are cheap this is aimed at, which spares most pilots and second rounds
_LARGEST_FIRST = 1e-2
_LEAST_FIRST = 1e-6  # finer meshes are left to the refinement, which wastes fewer patches
_LEAST_CHEAP_FIRST = 1e-7  # unless patches are cheap
_PER_DERIVATIVE = 3.0  # each derivative in the quantity amplifies it by about so much

# The gain is the factor by which one refinement aims to lower the residual.
_LEAST_GAIN = 4.0
_MOST_GAIN = 1e5
_BLIND_GAIN = 100.0  # where there is no wanted error, or no pilot, to set it by

# Where the user gives a number of paths and no tolerance.
_COUNTED_RTOL = 1e-9  # refining stops at this error
_COUNTED_RESIDUAL = 5e-3  # it does not stop before the residual is below this
_COUNTED_WORK = 10 * _ROUND_COST  # and it may cost this much, however few the paths are

# The standard deviation of a path's payments, as a share of the surveyed residual.
_LEAST_DEVIATION = 0.2  # a pilot that finds less has missed some of the residual, and a run's tails would be heavy
_USUAL_DEVIATION = 0.4  # about what pilots do find, which stands in for one that is skipped
_MOST_DEVIATION = 0.8  # and about the most, for a value whose paths are short and meet no singular end
_SHORT_PATH = 40.0  # steps
_LONG_PATH = 1500.0  # the fewest paths are then as few as a pilot's, so a pilot would double the cost of the run

_GUARD_MARGIN = 20.0  # the deviation that long paths are taken to have,
_GUARD_SHARE = 0.1  # for as long as a round costs less than this share of the fewest of them

_PILOT_POINTS = 4  # a pilot tries so many of the hardest points, and as many that are spread out
_PILOT_SHARE = 0.15  # of the guide's cost
_PILOT_PATHS = 4 * PILOT_REPLICATES, 4096  # at least and at most

_PATHS_PER_ROUND = 2.0  # further paths may cost so many times the last round, since the next would be dearer
_AFFORDABLE = 0.5  # and a refinement aims at paths that cost this share of it
_AIM = 0.4  # of the wanted error, since a pilot is rough and each half of a run has to reach it alone
_FIRST_WAVE = 0.3  # of the paths that a pilot asks for, since a run can go on but cannot go back
_BEYOND = 0.1  # of the wanted error: what may be left beyond the mesh


class _Verdict(NamedTuple):
    tuned: Tuned
    residual: float  # relative, at the worst point
    gain: float | None  # None if the guide is good enough
    piloted: float | None = None  # the relative deviation of one path, if a pilot has run

    @property
    def is_resolved(self) -> bool:
        return not self.residual > UNRESOLVED

    def beats(self, other: "_Verdict", share: float = 1.0) -> bool:
        """Whether it has at most this share of the other's error."""
        if self.piloted and other.piloted:  # pilots know best, but say nothing of a guide that had none
            return self.piloted <= share * other.piloted
        if self.is_resolved != other.is_resolved:
            return self.is_resolved
        return self.residual <= share * other.residual


@np.errstate(all="ignore")
def refine(plan: Plan, points: Points, law: Law, goal: Goal) -> Tuned | None:
    """The job of the best guide, or None if no guide was finite."""
    aim = goal._replace(rtol=_COUNTED_RTOL) if goal.is_count else goal
    best: _Verdict | None = None
    mesh: Mesh | None = None
    spent = 0.0
    stalled = 0
    for _ in range(_MOST_ROUNDS):
        if mesh is None:
            outset = find_outset(plan, points, _first_resolution(plan, points, goal))
            mesh = outset.mesh
        guide = make_guide(outset.plan, mesh, outset.anchors, outset.starts, solved=True)
        if not guide.is_finite:
            break
        spent += _cost(guide)
        tuned = Tuned.of(guide, outset.starts, law)
        asked = aim.errors(tuned.figure, points.tol / tuned.unit, tuned.scale)

        if _needs_wider_mesh(tuned, guide, asked) and (wider := plan.deeper()):
            plan = wider
            mesh = best = None
            stalled = 0
            continue

        wanted = _AIM * np.maximum(asked, tuned.floor) + 1e-300
        try:
            verdict = _judge(tuned, guide, wanted, goal, spent)
        except NumericalError:  # a pilot met a payment that is not finite
            break
        stalled = 0 if best is None or verdict.beats(best, _PROGRESS) else stalled + 1
        if best is None or verdict.beats(best):
            best = verdict

        # An unresolved guide may get worse before it gets better.
        patience = _PATIENCE if best.is_resolved else _PATIENCE + 1
        if verdict.gain is None or stalled >= patience:
            break
        mesh = _affordable(guide, verdict.gain)
        if mesh is None:
            break
    return best.tuned if best else None


def _first_resolution(plan: Plan, points: Points, goal: Goal) -> Resolution:
    facts = plan.model.facts
    is_cheap = is_steady(plan) and len(plan.low) == 1 and facts.banks == 1
    rtol = goal.rtol or DEFAULT_RTOL
    if is_cheap:
        residual = np.clip(_SURELY_CORRECTABLE * rtol, _LEAST_CHEAP_FIRST, _LARGEST_FIRST)
    else:
        residual = np.clip(_CORRECTABLE * rtol, _LEAST_FIRST, _LARGEST_FIRST)
    is_curve = plan.problem.starts_from_point_mass or points.T.min() < points.T.max()
    return for_paths(residual / (1 + _PER_DERIVATIVE * facts.order), is_curve)


def _cost(guide: Guide) -> float:
    grid = guide.grid
    for_value = _STEADY_PATCH_COST if grid.is_steady else _PATCH_COST
    return _ROUND_COST + len(grid.slab) * (for_value + _TANGENT_COST * (grid.model.facts.banks - 1))


def _needs_wider_mesh(tuned: Tuned, guide: Guide, asked: np.ndarray) -> bool:
    """Whether a part of the answer that matters may lie beyond the mesh."""
    is_all_zero = not guide.seen.size.max() > 1e-299
    if is_all_zero and not guide.grid.model.facts.vanishes:  # something is paid, and the mesh has met none of it
        return True
    rounding = outputs(guide.floor) / tuned.unit
    beyond = tuned.floor - rounding
    return bool((beyond > _BEYOND * np.maximum(asked, rounding)).any())


def _judge(tuned: Tuned, guide: Guide, wanted: np.ndarray, goal: Goal, spent: float) -> _Verdict:
    """Whether to refine, and by how much. `wanted` is the error to aim at, and `spent` the cost of the rounds."""
    residual = float(guide.relative.max())
    if residual > UNRESOLVED:
        gain = _BLIND_GAIN
        if not goal.is_count:
            gain = residual * (tuned.scale / wanted).max() / math.sqrt(tuned.paths)
        return _Verdict(tuned, residual, float(np.clip(gain, _BLIND_GAIN, _BLIND_GAIN**2)))
    if goal.is_count:
        return _judge_for_count(tuned, guide, wanted, goal, spent)
    return _judge_for_tolerance(tuned, guide, wanted, goal, spent)


def _judge_for_count(tuned: Tuned, guide: Guide, wanted: np.ndarray, goal: Goal, spent: float) -> _Verdict:
    """The paths are fixed, and the guide may cost as much as they do."""
    assert goal.paths
    residual = float(guide.relative.max())
    is_precise = (tuned.surveyed <= wanted * math.sqrt(goal.paths)).all()
    budget = max(goal.paths * len(wanted) * tuned.job.steps, _COUNTED_WORK * goal.share)
    is_too_dear = spent + 2 * _cost(guide) > budget
    if is_precise or (is_too_dear and residual < _COUNTED_RESIDUAL):
        return _Verdict(tuned, residual, gain=None)
    return _Verdict(tuned, residual, _BLIND_GAIN)


def _judge_for_tolerance(tuned: Tuned, guide: Guide, wanted: np.ndarray, goal: Goal, spent: float) -> _Verdict:
    """The guide is good enough once the paths that it needs cost less than another round."""
    count = len(wanted)
    cost = _cost(guide)
    tried = np.arange(count)
    if count > _PILOT_POINTS:
        hardest = np.argsort(-guide.relative * (tuned.scale / wanted).max(axis=1))[:_PILOT_POINTS]
        tried = np.union1d(hardest, np.linspace(0, count - 1, _PILOT_POINTS).astype(int))
    surveyed = tuned.surveyed[tried]
    wanted = wanted[tried]
    steps = tuned.job.steps

    def needed_paths(deviations: np.ndarray) -> list[float]:
        """By each of the tried points, if one path from it has this deviation."""
        return list(((deviations / wanted) ** 2).max(axis=1).tolist())

    def is_good_enough(deviations: np.ndarray, steps: float) -> bool:
        further_paths = statistics.fmean(needed_paths(deviations)) - tuned.paths
        is_out_of_work = goal.is_default and spent + 3 * cost > goal.work
        return further_paths * count * steps <= _PATHS_PER_ROUND * cost or is_out_of_work

    # The weights of long paths have heavy tails, which no pilot shows. A guide that is far better than it seems to need
    # guards against them, and costs little beside such paths.
    is_cheap = steps > _SHORT_PATH and cost < _GUARD_SHARE * tuned.paths * count * steps
    if is_cheap and max(needed_paths(_GUARD_MARGIN * surveyed)) > tuned.paths:
        gain = math.sqrt(max(needed_paths(_GUARD_MARGIN * surveyed)) / tuned.paths)
        return _Verdict(tuned, float(guide.relative.max()), min(max(gain, _LEAST_GAIN), _BLIND_GAIN))

    # A pilot is skipped if the verdict would be the same whatever it found.
    is_predictable = tuned.job.order == 0 and steps < _SHORT_PATH and not guide.grid.plan.question.singular
    is_surely_kept = is_predictable and is_good_enough(_MOST_DEVIATION * surveyed, steps)
    is_surely_refined = not is_good_enough(_LEAST_DEVIATION * surveyed, steps)
    deviations = _USUAL_DEVIATION * surveyed
    piloted = None
    if not (is_surely_kept or is_surely_refined or steps > _LONG_PATH):
        paths = np.clip(_PILOT_SHARE * cost / steps, *_PILOT_PATHS) / min(len(tried), _PILOT_POINTS)
        trial = tuned.pilot(tried, PILOT_REPLICATES * math.ceil(paths / PILOT_REPLICATES))
        deviations = np.maximum(trial.deviations, _LEAST_DEVIATION * surveyed)
        piloted = float((deviations / tuned.scale[tried]).max())
        steps = trial.steps

    needed = needed_paths(deviations)
    wanted_gain = None
    if not is_good_enough(deviations, steps):
        affordable_paths = max(tuned.paths, _AFFORDABLE * cost / (count * steps))
        wanted_gain = min(max(math.sqrt(max(needed) / affordable_paths), _LEAST_GAIN), _MOST_GAIN)
    first_wave = max(_FIRST_WAVE * statistics.median(needed), tuned.paths)
    sized = dataclasses.replace(tuned, paths=first_wave, job=dataclasses.replace(tuned.job, steps=steps))
    return _Verdict(sized, float(guide.relative.max()), wanted_gain, piloted)


def _affordable(guide: Guide, gain: float) -> Mesh | None:
    """The finer mesh for this gain, or for a smaller one if that would be too large. None if there is none."""
    while gain >= _LEAST_GAIN:
        mesh = guide.finer(gain)
        if mesh.patch_count * guide.grid.model.facts.banks <= _MOST_PATCHES:
            return mesh if mesh.patch_count > len(guide.grid.slab) else None
        gain /= _LEAST_GAIN
    return None
