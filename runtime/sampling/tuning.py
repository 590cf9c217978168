"""Choosing a job's guide, or the paper's law of jumps, from pilots whose paths are never reused.

Cost is counted in steps, never timed, and pilots have a seed of their own. So the choice depends on the problem alone.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain import driver
from killedsde.runtime.errors import NumericalError
from killedsde.runtime.guide import beyond
from killedsde.runtime.guide.anchors import find_anchors
from killedsde.runtime.guide.guide import Guide, make_guide
from killedsde.runtime.guide.mesh import Mesh, first_mesh
from killedsde.runtime.laws import Beta, Law
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.planning import checks
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Points, Starts, find_starts
from killedsde.runtime.sampling.blocks import Block, Job, simulate
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.statistics import REPLICATES

# What a guide costs, in steps: for each patch and bank, and whatever its size.
_PATCH_COST, _ROUND_COST = 30.0, 6000.0
_MOST_PATCHES, _MOST_ROUNDS = 200_000, 12
_MOST_GAIN, _COUNTED_GAIN = 1e5, 100.0  # what one refinement aims at: at most, and where paths are given
_AIM = 0.4  # of the wanted error, since a pilot is rough and each half of a run has to reach it alone
_FEWEST_PATHS, _FEWEST_EACH = 1024, 4 * REPLICATES  # for a job, and for each of its points
_PILOT_PATHS, _PILOT_POINTS = 256, 8
_UNRESOLVED = 0.05  # a guide whose relative residual is above this is not believed, whatever a pilot says
_USELESS = 0.5  # and one that ends above this is dropped, if the plain chain does better
_ROUGH = 1e-2  # the relative error that a mesh is made for, if it only paces and steers
_BEYOND = 0.1  # of the wanted error: what may be left beyond the mesh


@dataclasses.dataclass(frozen=True, eq=False)
class Tuned:
    """A job, and what turns its payments into estimates. Arrays are by [point, output], in the points' units."""

    job: Job
    starts: Starts
    unit: np.ndarray
    figure: np.ndarray
    scale: np.ndarray
    floor: np.ndarray
    paths: float  # that each point is likely to need
    guide: Guide | None = None
    warnings: tuple[str, ...] = ()


class _Trial(NamedTuple):
    deviations: np.ndarray  # of one path, by [point, output]
    steps: float


def _pilot(plan: Plan, job: Job, points: np.ndarray, paths: int) -> _Trial:
    outcome = simulate(plan.model.module, job, Block(points, 0, max(paths // 16, 1), paths))
    means = outcome.sums[..., driver.TOTAL] / outcome.block.size
    return _Trial(np.sqrt((means**2).mean(axis=0) * outcome.block.size), outcome.steps / paths / len(points))


def _outputs(values: np.ndarray) -> np.ndarray:
    """From [bank, point] to [point, output]."""
    return values[min(len(values) - 1, 1) :].T


def _tuned(guide: Guide, starts: Starts, law: Law, outside: float) -> Tuned:
    grid = guide.grid
    if guide.steps > driver.MOST_STEPS:
        worst = (guide.worth.presence * grid.length[grid.slab] / grid.patches[:, of.PACE]).argmax(keepdims=True)
        point = grid.points(np.array([0.5]), np.zeros(1), worst)
        x = grid.model.probe(("frame", "coefficients"), point, [at.STATE])[0, 0]
        raise checks.too_stiff(checks.describe(grid.model, abs(point[at.AT_TIME][0]), x))
    unit, rows = np.where(guide.scale[0] > 1e-300, guide.scale[0], 1.0)[:, None], starts.rows.copy()
    weights = rows[:, driver.STATE :].reshape(len(rows), -1, at.STATE_ROWS).copy()
    weights[..., 1:] /= unit[..., None]
    rows[:, driver.STATE :] = weights.reshape(len(rows), -1)
    steps = guide.steps + law.expected_jumps(grid.plan.epochs.last[-1])
    job = Job(
        grid.model.data, grid.plan.mapped.table, rows, steps, law, starts.order, starts.paired, grid.solved, grid.dated
    )
    floor = guide.floor + beyond.unreached(guide, starts, outside)
    figure, scale, floor = (_outputs(values) / unit for values in (guide.figure, guide.scale, floor))
    return Tuned(job, starts, unit, figure, scale, floor, _fewest(len(rows)), guide)


def _fewest(points: int) -> float:
    return max(_FEWEST_PATHS / points, _FEWEST_EACH)


def plain(plan: Plan, points: Points, law: Law) -> Tuned:
    """Beyond its carrier a density's chain cannot find x0 unaided, so a rough guide steers it, and is paid nothing."""
    rough = None
    if plan.model.facts.adjoint and len(plan.low) > 1:
        rough = _refined(plan, points._replace(tol=0 * points.tol), law, Goal(rtol=_ROUGH))
    return _plain(plan, points, law, rough.guide if rough else None)


def _plain(plan: Plan, points: Points, law: Law, rough: Guide | None) -> Tuned:
    plan, sizes = (rough.grid.plan, rough.seen.size) if rough else (plan, None)
    starts, anchors = find_starts(plan, points), find_anchors(plan)
    mesh = rough.grid.mesh if rough else first_mesh(plan, anchors, points.T.min(), _ROUGH)
    return _tuned(make_guide(plan, mesh, anchors, starts, False, sizes), starts, law, beyond.payments_outside(plan))


def guided(plan: Plan, points: Points, law: Law, goal: Goal) -> Tuned:
    return _judged(plan, points, law, _refined(plan, points, law, goal))


@np.errstate(all="ignore")
def _refined(plan: Plan, points: Points, law: Law, goal: Goal) -> Tuned | None:
    """Refine the guide for as long as that costs less than the paths that it saves."""
    count, spent, best, lowest, stalled, mesh = len(points.T), 0.0, None, math.inf, 0, None
    accuracy = _first_accuracy(goal, plan)
    for _ in range(_MOST_ROUNDS):
        if mesh is None:
            starts, anchors, outside = find_starts(plan, points), find_anchors(plan), beyond.payments_outside(plan)
            mesh = first_mesh(plan, anchors, points.T.min(), accuracy)
        guide = make_guide(plan, mesh, anchors, starts, True)
        if not (guide.seen.sound and np.isfinite(guide.figure).all()):
            break
        tuned, patches = _tuned(guide, starts, law, outside), len(guide.grid.slab)
        cost = _ROUND_COST + _PATCH_COST * patches * (1 + plan.model.facts.banks) / 2
        spent += cost
        asked = (
            goal.errors(tuned.figure, points.tol / tuned.unit, tuned.scale) if not goal.is_count else 1e-9 * tuned.scale
        )
        rounding = _outputs(guide.floor) / tuned.unit
        blind = not (guide.seen.size.max() > 1e-299 or plan.model.facts.vanishes)
        if (blind or (tuned.floor - rounding > _BEYOND * np.maximum(asked, rounding)).any()) and (
            deeper := plan.deeper()
        ):
            plan, mesh = deeper, None
            continue

        wanted = np.maximum(asked, tuned.floor) * _AIM + 1e-300
        hardest = np.argsort(-guide.relative * (tuned.scale / wanted).max(axis=1))[: _PILOT_POINTS // 2]
        tried = np.union1d(hardest, np.linspace(0, count - 1, _PILOT_POINTS // 2).astype(int))
        paths = 16 * math.ceil(min(_PILOT_PATHS, max(cost / tuned.job.steps, 32)) / min(len(tried), 4) / 16)
        unresolved = guide.relative.max() > _UNRESOLVED
        try:  # a guide that is far off steers its paths astray, and they would say nothing new
            trial = _pilot(plan, tuned.job, tried, paths) if guide.relative.max() <= _USELESS else _Trial(guide.relative[tried, None] * tuned.scale[tried], tuned.job.steps)
        except NumericalError:
            break
        needs = ((trial.deviations / wanted[tried]) ** 2).max(axis=1)
        need = max(needs.max(), 1e6 * unresolved)
        fewest = goal.paths if goal.is_count else _fewest(count)
        assert fewest
        tuned = dataclasses.replace(
            tuned, paths=max(float(np.median(needs)), fewest), job=dataclasses.replace(tuned.job, steps=trial.steps)
        )
        error = math.inf if unresolved else float((trial.deviations / tuned.scale[tried]).max())
        stalled = stalled + 1 if error > 0.7 * lowest and not unresolved else 0
        if not error > lowest:
            best, lowest = tuned, error
        each = count * trial.steps  # the cost of one more path for every point
        if goal.is_count:
            gain, enough = (
                _COUNTED_GAIN,
                need <= fewest or (spent + 2 * cost > max(fewest * each, 8 * _ROUND_COST) and not unresolved),
            )
        else:
            gain = math.sqrt(need / max(fewest, cost / each / 2))
            enough = (max(needs.mean(), need * unresolved) - fewest) * each <= 2 * cost or (
                goal.is_default and spent + 3 * cost > goal.work and not unresolved
            )
        if enough or stalled == 2:
            break
        mesh = _affordable(guide, min(max(gain, 4.0), _MOST_GAIN))
        if mesh is None:
            break
    return best


def _first_accuracy(goal: Goal, plan: Plan) -> float:
    """The residual to aim the first mesh at: what a few thousand paths can correct."""
    return min(max(20 * (goal.rtol or 1e-5), 1e-6), 1e-2) / (1 + 3 * plan.model.facts.order)


def _affordable(guide: Guide, gain: float) -> Mesh | None:
    """The finer mesh for this gain, or for a smaller one if that would be too large. None if there is none."""
    while gain > 2:
        mesh = guide.finer(gain)
        patches = np.bincount(mesh.cells.epoch) @ (np.bincount(mesh.slabs.epoch) + 1)
        if patches * guide.grid.model.facts.banks <= _MOST_PATCHES:
            return mesh if patches > len(guide.grid.slab) else None
        gain /= 4
    return None


def _judged(plan: Plan, points: Points, law: Law, best: Tuned | None) -> Tuned:
    """The best guide, unless there is none or the plain chain does better."""
    if best is not None and best.guide is not None and best.guide.relative.max() <= _USELESS:
        return best
    unguided, cause = _plain(plan, points, law, None), "is not finite somewhere"
    if best is not None and best.guide is not None:
        worst, cause = best.guide.relative.argmax(keepdims=True), "could not be resolved"
        ours, theirs = (
            _pilot(plan, tuned.job, worst, _PILOT_PATHS).deviations.max() * tuned.unit[worst]
            for tuned in (best, unguided)
        )
        if not 0 < theirs < ours:
            return dataclasses.replace(
                best, warnings=("The guide could not be resolved, so the error bar may be too small.",)
            )
    return dataclasses.replace(
        unguided, warnings=(f"The guide {cause}, and was dropped: this is the plain chain's estimate.",)
    )


def paper(plan: Plan, points: Points, law: Law | None, longest: float) -> Tuned:
    """Scheme `reflection`. Beta(½, 1) gaps give its weights all their moments, and their scale must outlast every T."""
    starts, hardest = find_starts(plan, points), points.T.argmax(keepdims=True)
    laws = [law] if law else [Beta(0.5, 1, longest * scale) for scale in (1.5, 2.5, 4, 8, 16, 32)]
    jobs = [Job(plan.model.data, None, starts.rows, 1 + 2 * law.expected_jumps(points.T.max()), law) for law in laws]

    def score(job: Job) -> float:
        """Variance × cost. A pilot underestimates heavy tails, so it leans towards more jumps."""
        sums = simulate(plan.model.module, job, Block(hardest, 0, 2**15, 2**15))
        return float(sums.sums[..., driver.SQUARE].sum() * sums.steps * job.law.expected_jumps(1) ** -0.2)

    nothing = np.zeros((len(points.T), 1))
    return Tuned(jobs[0] if law else min(jobs, key=score), starts, nothing + 1, nothing, nothing, nothing, 2**14)
