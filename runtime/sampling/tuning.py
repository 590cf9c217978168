"""Making a job: with the guide or without, or with the paper's law of jumps."""

import dataclasses
import math

import numpy as np

from killedsde.runtime.chain import driver
from killedsde.runtime.guide.anchors import find_anchors
from killedsde.runtime.guide.guide import Guide, make_guide
from killedsde.runtime.guide.mesh import first_mesh
from killedsde.runtime.laws import Beta, Law
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Points, find_starts
from killedsde.runtime.sampling.blocks import Block, Job, simulate
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.refining import UNRESOLVED, refine
from killedsde.runtime.sampling.tuned import Tuned

_ROUGH = 1e-2  # the relative error that a mesh is made for, if it only paces and steers
_USELESS = 0.5  # a guide with this relative residual may steer paths away from what they should find
_CONTEST_PATHS = 256  # for each of an unresolved guide and the plain chain
_SUSPECT_RANGE = 1e8  # of a guide's largest size over that at a start, from which on its figure is checked
_WITNESSES, _ERRORS, _LEEWAY = 256, 6.0, 0.99  # by so many paths, to so many of their errors and this share of its size
_UNDERFLOW = 1e-280
_PAPERS_SCALES = 1.5, 2.5, 4, 8, 16, 32  # of the laws that are tried, in horizons
_PAPERS_PILOT, _PAPERS_PATHS = 2**15, 2**14
_PAPERS_CAUTION = 0.2  # a pilot underestimates heavy tails, so this power of the rate of jumps is favoured


def guided(plan: Plan, points: Points, law: Law, goal: Goal) -> Tuned:
    """The best guide, unless there is none, or it is unresolved and the plain chain does better."""
    best, warning = refine(plan, points, law, goal), "The guide is not finite somewhere"
    if best and best.guide:
        residual, worst = best.guide.relative.max(), np.array([best.guide.relative.argmax()])
        if residual <= UNRESOLVED:
            return _cross_examined(best.feasible(), law)
        warning = "The guide could not be resolved"
    unguided = _plain(plan, points, law, best.guide if best else None)
    if best:
        ours, theirs = (tuned.pilot(worst, _CONTEST_PATHS).deviations * tuned.unit[worst] for tuned in (best, unguided))
        if not 0 < theirs.max() < ours.max():
            doubts = (f"{warning}, so the error bar may be too small.",) * bool(residual > _USELESS)
            return dataclasses.replace(best, warnings=doubts)
    doubt = ", whose error bar may be too small" * plan.model.facts.adjoint
    return dataclasses.replace(
        unguided, warnings=(f"{warning}, and was dropped: this is the plain chain's estimate{doubt}.",)
    )


def _cross_examined(best: Tuned, law: Law) -> Tuned:
    """The guide, unless paths that are paid the true payoff, and nothing of its own, fail to find its figure.

    Its residual is measured where it sends the paths, so a guide that is wrong enough can hide its own error. That
    takes a part of it that is far larger than the figure, where the paths of the plain process hardly ever go.
    """
    guide = best.guide
    assert guide
    ranges = guide.seen.size.max() / guide.seen.size[guide.patches]
    if guide.grid.model.facts.adjoint or not ranges.max() > _SUSPECT_RANGE or not guide.scale[0].max() > _UNDERFLOW:
        return best
    suspect = np.array([np.where(guide.scale[0] > _UNDERFLOW, ranges, 0).argmax()])
    steered = make_guide(guide.grid.plan, guide.grid.mesh, guide.anchors, best.starts, False, guide.seen.size)
    witness = Tuned.of(steered, best.starts, law, best.unit)
    trial = witness.pilot(suspect, _WITNESSES)
    found, error = witness.figure[suspect] + trial.mean, trial.deviations / math.sqrt(_WITNESSES)
    if (abs(found - best.figure[suspect]) <= _ERRORS * error + _LEEWAY * best.scale[suspect]).all():
        return best
    doubt = "Paths that are paid the payoff itself do not find the guide's figure, so the answer may be far off."
    return dataclasses.replace(best, warnings=(doubt,))


def plain(plan: Plan, points: Points, law: Law) -> Tuned:
    rough = refine(plan, points._replace(tol=0 * points.tol), law, Goal(rtol=_ROUGH)) if _strays(plan) else None
    return _plain(plan, points, law, rough.guide if rough else None)


def _strays(plan: Plan) -> bool:
    """Past its carrier, a density's chain cannot find x0 unaided. A rough guide then steers it, and is paid nothing."""
    return plan.model.facts.adjoint and len(plan.low) > 1


def _plain(plan: Plan, points: Points, law: Law, rough: Guide | None) -> Tuned:
    rough = rough if _strays(plan) else None
    plan, sizes = (rough.grid.plan, rough.seen.size) if rough else (plan, None)
    starts, anchors = find_starts(plan, points), find_anchors(plan)
    mesh = rough.grid.mesh if rough else first_mesh(plan, anchors, points.T.min(), _ROUGH)
    return Tuned.of(make_guide(plan, mesh, anchors, starts, False, sizes), starts, law).feasible()


def paper(plan: Plan, points: Points, law: Law | None, longest: float) -> Tuned:
    """Scheme `reflection`. Beta(½, 1) gaps give its weights all their moments, and their scale must outlast every T."""
    starts, hardest = find_starts(plan, points), np.array([points.T.argmax()])
    laws = [law] if law else [Beta(0.5, 1, longest * scale) for scale in _PAPERS_SCALES]
    jobs = [Job(plan.model.data, None, starts.rows, 1 + 2 * law.expected_jumps(points.T.max()), law) for law in laws]

    def score(job: Job) -> float:
        """Variance × cost."""
        found = simulate(plan.model.module, job, Block(hardest, 0, _PAPERS_PILOT, _PAPERS_PILOT))
        return float(found.sums[..., driver.SQUARE].sum() * found.steps / job.law.expected_jumps(1) ** _PAPERS_CAUTION)

    job, nothing = jobs[0] if law else min(jobs, key=score), np.zeros((len(points.T), 1))
    return Tuned(job, starts, nothing + 1, nothing, nothing, nothing, _PAPERS_PATHS)
