"""A quantity as a sum of terms: one as a rule, and two for a knock-in or the mean slope of a payoff that jumps."""

import dataclasses

import numpy as np

from killedsde.display.progress import Progress
from killedsde.running.asked import LABELS, Asked, alike
from killedsde.running.jobs import Jobs
from killedsde.running.pieces import Piece, estimate_groups
from killedsde.runtime.native import layout as at
from killedsde.runtime.planning.edges import settle
from killedsde.runtime.planning.plan import make_plan
from killedsde.runtime.sampling import blocks
from killedsde.runtime.sampling.goal import DEFAULT_RTOL, Goal
from killedsde.runtime.sampling.run import Estimates

_SECOND_TERM = 2 * LABELS  # the labels before it are the first term's, on its two barriers
_SIZING_PATHS = 256
_ASIDE = 1e-13  # how far from a jump of the payoff, relative to its place, its two sides are read


def estimate(jobs: Jobs, asked: Asked, goal: Goal, tol: np.ndarray | None = None) -> Estimates:
    """Points that an interrupted run did not reach are NaN.

    `tol`, by [point, output], replaces the goal's. It says how many outputs there are: they are the last of the banks.
    """
    count = len(asked.T)
    if tol is None:
        tol = np.full((count, jobs.outputs), goal.tol or 0.0)
    found = Estimates.unknown(count, tol.shape[1])
    try:
        estimate_groups(jobs, _with_values, Piece(asked, goal, tol), alike(*asked.values.T, asked.label), found)
    except KeyboardInterrupt as error:
        jobs.run.interrupt(error, False)
    return found


def _with_values(jobs: Jobs, piece: Piece) -> Estimates:
    """For points that have the same parameters."""
    asked, goal, tol, _ = piece
    if len(jobs.request.terms) == 1:
        return jobs.estimate("main", asked, goal, tol)
    is_relative = goal.rtol or goal.is_default
    if is_relative and not (goal.sized or goal.is_unchecked):
        # The terms may cancel, so a pilot finds what error each can be allowed.
        quiet = dataclasses.replace(jobs.run, stream=blocks.SIZING, warnings=[])
        sizing = dataclasses.replace(jobs, run=quiet, progress=Progress(False))
        pilot = _added(sizing, asked, Goal(paths=_SIZING_PATHS, share=goal.share), tol)
        least_size = np.fmax(abs(pilot.mean) - 2 * pilot.stderr, pilot.stderr)
        tol = np.maximum(tol, (goal.rtol or DEFAULT_RTOL) * least_size)
        goal = goal._replace(rtol=None, tol=None if goal.is_default else 1.0, sized=True)
    return _added(jobs, asked, goal._replace(share=goal.share / 2), tol / 2)


def _added(jobs: Jobs, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
    main = jobs.estimate("main", asked, goal, tol)
    asked = asked._replace(label=asked.label + _SECOND_TERM)
    if "vanilla" in jobs.request.terms:  # a knock-in
        rest = jobs.estimate("vanilla", asked, goal, tol)
    else:
        rest = _at_jumps(jobs, asked, goal, tol)
    return Estimates(main.mean + rest.mean, np.hypot(main.stderr, rest.stderr), main.guide + rest.guide)


def _at_jumps(jobs: Jobs, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
    """The sum, over the payoff's jumps, of each one's size times the discounted density there."""
    found = Estimates(*np.zeros((3, *tol.shape)))
    live = ~settle(jobs.model("jumps", asked), asked.x0, asked.T, None, jobs.dates, False).settled
    for own in alike(live, asked.x0, asked.T, asked.label):
        if not live[own[0]]:
            continue
        one = asked.take(own[:1])
        z, sizes = _payoff_jumps(jobs, one)
        if not len(z):
            continue
        there = one.take(np.zeros(len(z), int))._replace(z=z, label=_SECOND_TERM + np.arange(len(z)))
        density = jobs.estimate("jumps", there, goal, tol[own].min() / abs(sizes[:, None]) / len(z) ** 0.5)
        stderr = np.hypot.reduce(sizes[:, None] * density.stderr)
        found.put(own, Estimates(sizes @ density.mean, stderr, sizes @ density.guide))
    return found


def _payoff_jumps(jobs: Jobs, one: Asked) -> tuple[np.ndarray, np.ndarray]:
    """The places and the sizes of those at which the density from one start does not underflow."""
    model = jobs.model("jumps", one)
    question, _ = jobs.question("jumps", jobs.past_shifts("jumps", one), model)
    plan = make_plan(question)
    if plan is None:
        return np.empty(0), np.empty(0)
    while deeper := plan.deeper():
        plan = deeper
    z = question.formulas.places(["f"], one.T, plan.box.low[-1:], plan.box.high[-1:]).x
    aside = _ASIDE * np.maximum(abs(z), abs(one.x0)) + 1e-300
    above = model.inspect(one.T, z + aside, at.F_FORMULA)[0]
    below = model.inspect(one.T, z - aside, at.F_FORMULA)[0]
    jumps = above != below
    return z[jumps], (above - below)[jumps]
