"""Refining a guide for as long as that costs less than the paths that it saves.

Cost is counted in steps, never timed, so the choice depends on the problem alone.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import NumericalError
from killedsde.runtime.guide.anchors import find_anchors
from killedsde.runtime.guide.guide import Guide, make_guide
from killedsde.runtime.guide.mesh import Mesh, first_mesh
from killedsde.runtime.laws import Law
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Points, find_starts
from killedsde.runtime.sampling.goal import DEFAULT_RTOL, Goal
from killedsde.runtime.sampling.tuned import PILOT_REPLICATES, Tuned, outputs

#: A guide whose relative residual is above this is not believed, whatever a pilot would say.
UNRESOLVED = 0.05
# What a guide costs, in steps: for each patch, of which each further bank adds half; and whatever its size.
_PATCH_COST, _ROUND_COST = 25.0, 7000.0
_MOST_PATCHES, _MOST_ROUNDS = 200_000, 12
_LEAST_GAIN, _MOST_GAIN = 4.0, 1e5  # that one refinement aims at
_BLIND_GAIN = 100.0  # and where there is no wanted error, or no pilot
_PROGRESS, _PATIENCE = 0.7, 2  # so many rounds in a row may fail to bring the error down to this share
_AIM = 0.4  # of the wanted error, since a pilot is rough and each half of a run has to reach it alone
# Where paths are given: the error at which refining stops, the residual before which it does not, and what it may cost.
_COUNTED_RTOL, _COUNTED_RESIDUAL, _COUNTED_WORK = 1e-9, 5e-3, 8 * _ROUND_COST
_LEAST_MET = 0.2  # of the surveyed residual: a pilot that finds less has missed it, and a run's tails would be heavy
_USUALLY_MET = 0.45  # about what pilots do find, which stands in for one that is skipped
_FIRST_WAVE = 0.3  # of the paths that a pilot asks for, since a run can go on but cannot go back
_BEYOND = 0.1  # of the wanted error: what may be left beyond the mesh
_PILOT_POINTS = 4  # so many of the hardest, and as many that are spread out
_PILOT_SHARE, _PILOT_RANGE = 0.15, (4 * PILOT_REPLICATES, 4096)  # of the guide's cost; and in paths
_CORRECTABLE, _FIRST_RANGE = 20.0, (1e-6, 1e-2)  # a first mesh's residual: over the wanted error, and its bounds
_PER_DERIVATIVE = 3.0  # how much each one amplifies that


class _Verdict(NamedTuple):
    tuned: Tuned
    rank: tuple[bool, float]  # whether it is unresolved, and its residual
    gain: float | None  # to refine it by, if at all
    piloted: float = 0.0  # the relative deviation of one path, if a pilot has run

    def beats(self, other: "_Verdict", share: float = 1.0) -> bool:
        """With at most this share of its error. Pilots know best, but say nothing of a guide that had none."""
        if self.piloted and other.piloted:
            return self.piloted <= share * other.piloted
        return self.rank <= (other.rank[0], share * other.rank[1])


@np.errstate(all="ignore")
def refine(plan: Plan, points: Points, law: Law, goal: Goal) -> Tuned | None:
    """None if no guide was finite."""
    best: _Verdict | None = None
    spent, stalled, mesh, aim = 0.0, 0, None, goal._replace(rtol=_COUNTED_RTOL) if goal.is_count else goal
    for _ in range(_MOST_ROUNDS):
        if mesh is None:
            starts, anchors = find_starts(plan, points), find_anchors(plan)
            mesh = first_mesh(plan, anchors, points.T.min(), _first_accuracy(goal, plan))
        guide = make_guide(plan, mesh, anchors, starts, True)
        if not (guide.seen.sound and np.isfinite(guide.figure).all()):
            break
        tuned, spent = Tuned.of(guide, starts, law), spent + _cost(guide)
        asked = aim.errors(tuned.figure, points.tol / tuned.unit, tuned.scale)
        if _is_shallow(tuned, guide, asked) and (deeper := plan.deeper()):
            plan, mesh, best, stalled = deeper, None, None, 0
            continue
        try:
            verdict = _judged(tuned, guide, _AIM * np.maximum(asked, tuned.floor) + 1e-300, goal, spent)
        except NumericalError:
            break
        stalled = stalled + 1 if best and not verdict.beats(best, _PROGRESS) else 0
        best = best if best and not verdict.beats(best) else verdict
        # An unresolved guide may get worse before it gets better.
        if not verdict.gain or stalled >= _PATIENCE + best.rank[0] or not (mesh := _affordable(guide, verdict.gain)):
            break
    return best.tuned if best else None


def _first_accuracy(goal: Goal, plan: Plan) -> float:
    """What a few thousand paths can correct."""
    residual = np.clip(_CORRECTABLE * (goal.rtol or DEFAULT_RTOL), *_FIRST_RANGE)
    return float(residual / (1 + _PER_DERIVATIVE * plan.model.facts.order))


def _cost(guide: Guide) -> float:
    return _ROUND_COST + _PATCH_COST * len(guide.grid.slab) * (1 + guide.grid.model.facts.banks) / 2


def _is_shallow(tuned: Tuned, guide: Guide, asked: np.ndarray) -> bool:
    """Whether too much may lie beyond the mesh, or all."""
    rounding = outputs(guide.floor) / tuned.unit
    blind = not (guide.seen.size.max() > 1e-299 or guide.grid.model.facts.vanishes)
    return bool(blind or (tuned.floor - rounding > _BEYOND * np.maximum(asked, rounding)).any())


def _judged(tuned: Tuned, guide: Guide, wanted: np.ndarray, goal: Goal, spent: float) -> _Verdict:
    """By its residual, or by a pilot that says how many paths it needs."""
    count, cost, residual = len(wanted), _cost(guide), float(guide.relative.max())
    if residual > UNRESOLVED:
        gain = 1.0 if goal.is_count else residual * (tuned.scale / wanted).max() / math.sqrt(tuned.paths)
        return _Verdict(tuned, (True, residual), float(np.clip(gain, _BLIND_GAIN, _BLIND_GAIN**2)))
    if goal.paths and goal.is_count:  # the guide may cost as much as the paths
        exact = (guide.relative[:, None] * tuned.scale <= wanted * math.sqrt(goal.paths)).all()
        dear = spent + 2 * cost > max(goal.paths * count * tuned.job.steps, _COUNTED_WORK * goal.share)
        return _Verdict(
            tuned, (False, residual), None if exact or (dear and residual < _COUNTED_RESIDUAL) else _BLIND_GAIN
        )
    hardest = np.argsort(-guide.relative * (tuned.scale / wanted).max(axis=1))[:_PILOT_POINTS]
    tried = np.union1d(hardest, np.linspace(0, count - 1, _PILOT_POINTS).astype(int))
    surveyed = tuned.surveyed[tried]

    def verdict(deviations: np.ndarray, steps: float) -> _Verdict:
        needs, each = ((deviations / wanted[tried]) ** 2).max(axis=1), count * steps  # one path to each point
        enough = (needs.mean() - tuned.paths) * each <= 2 * cost or (goal.is_default and spent + 3 * cost > goal.work)
        gain = np.clip(math.sqrt(needs.max() / max(tuned.paths, cost / each / 2)), _LEAST_GAIN, _MOST_GAIN)
        paths, job = (
            max(_FIRST_WAVE * float(np.median(needs)), tuned.paths),
            dataclasses.replace(tuned.job, steps=steps),
        )
        return _Verdict(dataclasses.replace(tuned, paths=paths, job=job), (False, residual), None if enough else gain)

    if verdict(_LEAST_MET * surveyed, tuned.job.steps).gain:  # whatever a pilot would find
        return verdict(_USUALLY_MET * surveyed, tuned.job.steps)
    paths = np.clip(_PILOT_SHARE * cost / tuned.job.steps, *_PILOT_RANGE) / min(len(tried), _PILOT_POINTS)
    trial = tuned.pilot(tried, PILOT_REPLICATES * math.ceil(paths / PILOT_REPLICATES))
    deviations = np.maximum(trial.deviations, _LEAST_MET * surveyed)
    return verdict(deviations, trial.steps)._replace(piloted=float((deviations / tuned.scale[tried]).max()))


def _affordable(guide: Guide, gain: float) -> Mesh | None:
    """The finer mesh for this gain, or for a smaller one if that would be too large. None if there is none."""
    while gain >= _LEAST_GAIN:
        mesh = guide.finer(gain)
        patches = np.bincount(mesh.cells.epoch) @ (np.bincount(mesh.slabs.epoch) + 1)
        if patches * guide.grid.model.facts.banks <= _MOST_PATCHES:
            return mesh if patches > len(guide.grid.slab) else None
        gain /= _LEAST_GAIN
    return None
