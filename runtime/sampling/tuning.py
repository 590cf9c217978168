"""Making a job: with the guide or without, or with the paper's law of jumps."""

import dataclasses
import math

import numpy as np

from killedsde.runtime.chain import driver
from killedsde.runtime.guide.anchors import find_anchors
from killedsde.runtime.guide.guide import Guide, make_guide
from killedsde.runtime.guide.mesh import first_mesh
from killedsde.runtime.guide.resolution import for_paths
from killedsde.runtime.laws import Beta, Law
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Points, find_starts
from killedsde.runtime.sampling import by_parts
from killedsde.runtime.sampling.blocks import Block, Job, simulate
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.refining import UNRESOLVED, refine
from killedsde.runtime.sampling.tuned import Tuned

_ROUGH = 1e-2  # the relative error that a mesh is made for, if it only sets the steps' lengths and steers
_USELESS = 0.5  # a guide with this relative residual may steer paths away from what they should find
_CONTEST_PATHS = 256  # for each of an unresolved guide and the plain chain

# A guide is checked against the payoff itself if its largest size is so many times its size at a start.
_SUSPECT_RANGE = 1e8
_CHECKING_PATHS = 256
_CHECK_ERRORS = 6.0  # the two may differ by so many standard errors of those paths,
_CHECK_SHARE = 0.99  # and by this share of the guide's scale
_UNDERFLOW = 1e-280

_PAPERS_SCALES = 1.5, 2.5, 4, 8, 16, 32  # of the laws that are tried, in horizons
_PAPERS_PILOT = 2**15  # paths for each of them
_PAPERS_PATHS = 2**14  # in the first wave of the run itself
_PAPERS_CAUTION = 0.2  # a pilot underestimates heavy tails, so this power of the rate of jumps is favoured


def guided(plan: Plan, points: Points, law: Law, goal: Goal) -> Tuned:
    """The best guide, unless there is none, or it is unresolved and the plain chain does better."""
    best = refine(plan, points, law, goal)
    if best is None:
        return _dropped(plan, _plain(plan, points, law, None), "The guide is not finite somewhere")
    assert best.guide
    residual = best.guide.relative.max()
    if residual <= UNRESOLVED:
        return _checked_against_payoff(best.feasible(), law)

    unguided = _plain(plan, points, law, best.guide)
    worst = np.array([best.guide.relative.argmax()])
    with_guide = (best.pilot(worst, _CONTEST_PATHS).deviations * best.unit[worst]).max()
    without = (unguided.pilot(worst, _CONTEST_PATHS).deviations * unguided.unit[worst]).max()
    if 0 < without < with_guide:
        return _dropped(plan, unguided, "The guide could not be resolved")
    if residual > _USELESS:
        doubt = "The guide could not be resolved, so the error bar may be too small."
        return dataclasses.replace(best, warnings=(doubt,))
    return best


def _dropped(plan: Plan, unguided: Tuned, reason: str) -> Tuned:
    warning = f"{reason}, and was dropped: this is the plain chain's estimate"
    if plan.problem.starts_from_point_mass:
        warning += ", whose error bar may be too small"
    return dataclasses.replace(unguided, warnings=(warning + ".",))


def _checked_against_payoff(best: Tuned, law: Law) -> Tuned:
    """The same job, with a warning if paths that are paid the true payoff fail to find the guide's figure.

    The residual is measured where the guide sends the paths, so a guide that is wrong enough can hide its own error.
    That takes a part of it that is far larger than the figure, where the paths of the plain process hardly ever go.
    """
    guide = best.guide
    assert guide
    if not guide.grid.plan.problem.has_payments:
        return best
    ranges = guide.seen.size.max() / guide.seen.size[guide.patches]
    has_digits = guide.scale[0] > _UNDERFLOW
    if not (ranges.max() > _SUSPECT_RANGE and has_digits.any()):
        return best

    suspect = np.array([np.where(has_digits, ranges, 0).argmax()])
    grid = guide.grid
    steering = make_guide(grid.plan, grid.mesh, guide.anchors, best.starts, solved=False, sizes=guide.seen.size)
    check = Tuned.of(steering, best.starts, law, best.unit)
    trial = check.pilot(suspect, _CHECKING_PATHS)
    difference = abs(check.figure[suspect] + trial.mean - best.figure[suspect])
    stderr = trial.deviations / math.sqrt(_CHECKING_PATHS)
    if (difference <= _CHECK_ERRORS * stderr + _CHECK_SHARE * best.scale[suspect]).all():
        return best
    doubt = "Paths that are paid the payoff itself do not find the guide's figure, so the answer may be far off."
    return dataclasses.replace(best, warnings=(doubt,))


def plain(plan: Plan, points: Points, law: Law) -> Tuned:
    """The job for `guide=False`. A density's chain cannot find x0 unaided, so a rough guide steers it, unpaid."""
    rough = None
    if plan.problem.has_carrier:
        rough = refine(plan, points._replace(tol=0 * points.tol), law, Goal(rtol=_ROUGH))
    return _plain(plan, points, law, rough.guide if rough else None)


def _plain(plan: Plan, points: Points, law: Law, rough: Guide | None) -> Tuned:
    if rough and plan.problem.has_carrier:
        plan = rough.grid.plan
        starts = find_starts(plan, points)
        guide = make_guide(plan, rough.grid.mesh, rough.anchors, starts, solved=False, sizes=rough.seen.size)
    else:
        starts = find_starts(plan, points)
        anchors = find_anchors(plan)
        mesh = first_mesh(plan, anchors, points.T.min(), for_paths(_ROUGH, is_curve=True))
        guide = make_guide(plan, mesh, anchors, starts, solved=False)
    if by_parts.is_worthwhile(guide):
        return by_parts.tuned(guide, starts, law).feasible()
    return Tuned.of(guide, starts, law).feasible()


def paper(plan: Plan, points: Points, law: Law | None, longest: float) -> Tuned:
    """Scheme `reflection`. Beta(½, 1) gaps give its weights all their moments, and their scale must outlast every T."""
    starts = find_starts(plan, points)
    hardest = np.array([points.T.argmax()])

    def job_for(law: Law) -> Job:
        return Job(plan.model.data, None, starts.rows, 1 + 2 * law.expected_jumps(points.T.max()), law)

    def variance_times_cost(job: Job) -> float:
        found = simulate(plan.model.module, job, Block(hardest, 0, _PAPERS_PILOT, _PAPERS_PILOT))
        return float(found.sums[..., driver.SQUARE].sum() * found.steps / job.law.expected_jumps(1) ** _PAPERS_CAUTION)

    if law:
        job = job_for(law)
    else:
        job = min((job_for(Beta(0.5, 1, longest * scale)) for scale in _PAPERS_SCALES), key=variance_times_cost)
    zeros = np.zeros((len(points.T), 1))
    return Tuned(job, starts, unit=zeros + 1, figure=zeros, scale=zeros, floor=zeros, paths=_PAPERS_PATHS)
