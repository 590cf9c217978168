"""A quantity as a sum of terms: one as a rule, and two for a knock-in or the mean slope of a payoff that jumps."""

import dataclasses

import numpy as np

from killedsde.display.progress import Progress
from killedsde.running.jobs import LABELS, Asked, Jobs, alike
from killedsde.runtime.native import layout as at
from killedsde.runtime.planning.edges import settle
from killedsde.runtime.planning.plan import make_plan
from killedsde.runtime.sampling import blocks
from killedsde.runtime.sampling.goal import DEFAULT_RTOL, Goal
from killedsde.runtime.sampling.run import Estimates

_SECOND_TERM = 2 * LABELS  # the labels before it are the first term's, on its two barriers
_SIZING_PATHS = 256
_ASIDE = 1e-13  # how far from a jump of the payoff, relative to its place, its two sides are read


def estimate(jobs: Jobs, asked: Asked, goal: Goal) -> Estimates:
    """Points that an interrupted run did not reach are NaN."""
    found = Estimates(*np.full((3, len(asked.T), jobs.outputs), np.nan))
    try:
        for own in alike(*asked.values.T, asked.label):
            found.put(own, _with_values(jobs, asked.take(own), goal._replace(share=len(own) / len(asked.T))))
            if jobs.run.interrupted:
                break
    except KeyboardInterrupt as error:
        jobs.run.interrupt(error, False)
    return found


def _with_values(jobs: Jobs, asked: Asked, goal: Goal) -> Estimates:
    """For points that have the same parameters."""
    tol = np.full((len(asked.T), jobs.outputs), goal.tol or 0.0)
    if len(jobs.request.terms) == 1:
        return jobs.estimate("main", asked, goal, tol)
    if goal.is_unchecked:
        return _added(jobs, asked, goal._replace(share=goal.share / 2), tol / 2)
    if goal.rtol or goal.is_default:  # terms may cancel, so a pilot finds what error each can be allowed
        quiet = dataclasses.replace(jobs.run, stream=blocks.SIZING, warnings=[])
        sizing = dataclasses.replace(jobs, run=quiet, progress=Progress(False))
        size = _added(sizing, asked, Goal(paths=_SIZING_PATHS, share=goal.share), tol)
        tol = np.maximum(tol, (goal.rtol or DEFAULT_RTOL) * np.fmax(abs(size.mean) - 2 * size.stderr, size.stderr))
        goal = goal._replace(rtol=None, tol=None if goal.is_default else 1.0, sized=True)
    return _added(jobs, asked, goal._replace(share=goal.share / 2), tol / 2)


def _added(jobs: Jobs, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
    main, asked = jobs.estimate("main", asked, goal, tol), asked._replace(label=asked.label + _SECOND_TERM)
    is_knock_in = "vanilla" in jobs.request.terms
    rest = jobs.estimate("vanilla", asked, goal, tol) if is_knock_in else _at_jumps(jobs, asked, goal, tol)
    return Estimates(main.mean + rest.mean, np.hypot(main.stderr, rest.stderr), main.guide + rest.guide)


def _at_jumps(jobs: Jobs, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
    """The sum, over the payoff's jumps, of each one's size times the discounted density there."""
    model, found = jobs.model("jumps", asked), Estimates(*np.zeros((3, *tol.shape)))
    live = ~settle(model, asked.x0, asked.T, None, jobs.dates, False).settled
    for own in alike(live, asked.x0, asked.T, asked.label):
        one = asked.take(own[:1])
        if not live[own[0]] or (plan := make_plan(jobs.question("jumps", one)[0])) is None:
            continue
        while deeper := plan.deeper():
            plan = deeper
        z = plan.question.formulas.places(["f"], one.T, plan.box.low[-1:], plan.box.high[-1:]).x
        aside = _ASIDE * np.maximum(abs(z), abs(one.x0))
        above, below = (model.inspect(one.T, z + way * (aside + 1e-300), at.F_FORMULA)[0] for way in (1, -1))
        z, sizes = z[above != below], (above - below)[above != below]
        if len(z):
            there = one.take(np.zeros(len(z), int))._replace(z=z, label=_SECOND_TERM + np.arange(len(z)))
            density = jobs.estimate("jumps", there, goal, tol[own].min() / abs(sizes[:, None]) / len(z) ** 0.5)
            found.put(
                own,
                Estimates(
                    sizes @ density.mean, np.hypot.reduce(sizes[:, None] * density.stderr), sizes @ density.guide
                ),
            )
    return found
