"""Where each point's paths start, and with what weights."""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain import driver
from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import RETURNS, WALL
from killedsde.runtime.planning.plan import Plan

#: How far inside a barrier paths start, in standard deviations over the horizon: a formula may switch exactly on it.
#: A derivative whose terms are as sharp as 1/Δ needs more room, for its shortest steps.
_HAIR, _ROOM = 1e-10, 1e-7
_DEEPEST_START = 4.0  # a value's start is at least so many times as far from a singular end as the table goes
#: On an error of which only the order is known.
SAFETY = 10.0


class Points(NamedTuple):
    """The points of one job. The quantity is read at x, at the model's time 0 for a value and T for a density."""

    label: np.ndarray  # picks the random numbers
    x0: np.ndarray
    T: np.ndarray
    x: np.ndarray  # by [bank, point]
    inward: np.ndarray  # ±1 if x is a barrier whose flux is wanted, else 0
    tol: np.ndarray  # by [point, output]: a standard error that is good enough, or 0

    def take(self, chosen: np.ndarray | slice) -> "Points":
        return Points(*(values[:, chosen] if values is self.x else values[chosen] for values in self))


class Starts(NamedTuple):
    time: np.ndarray  # the chain's
    state: np.ndarray  # [ξ, P, A, B] by bank and point
    measure: np.ndarray  # by point: a density in w, over u
    width: np.ndarray  # by point: w over ξ
    offset: np.ndarray  # by [bank, point]: what the quantity has beside u
    order: int  # how many derivatives the first step takes, with that in a parameter
    paired: bool  # whether opposite noises cancel most of that derivative's noise, which they do off the barriers
    rows: np.ndarray  # the driver's
    error: np.ndarray  # by point, and relative: from reading it a little way off an end or a break
    on_end: np.ndarray  # by point: whether it is a flux into a singular end
    displaced: np.ndarray  # by [side, point]: whether it was moved off an end that paths do not leave

    def weight(self, length: np.ndarray) -> np.ndarray:
        """By point: the quantity's size over that of u, if u changes over this length in w."""
        return np.asarray(sum(abs(self.state[1 + k, 0]) / length**k for k in range(3)))


def find_starts(plan: Plan, points: Points) -> Starts:
    facts, (first, last, _) = plan.model.facts, plan.epochs
    if facts.adjoint:
        epoch = plan.epochs.holding(points.T)
        t = np.clip(points.T, 2 * first[0], last[epoch])
    else:  # a model that is free of time serves a shorter horizon by a later start
        t = np.maximum(last[-1] - points.T, first[0]) if facts.guided and not facts.timed else first[0] + 0 * points.T
    x, error, displaced = _readable(plan, t, points)
    state = plan.start(t, x, points.inward)
    if not np.isfinite(state).all():
        where = points.x[0, np.isfinite(state).all(axis=(0, 1)).argmin()]
        raise InputError(f"sigma vanishes or is not finite at x = {where:.6g}, or on the way there")
    xi, corridor = state[0, 0], len(facts.barriers) == 2
    if facts.barriers:  # rounding may have put a start just outside
        snapped = (points.inward != 0) & (abs(xi - np.round(xi)) < 1e-9)
        xi[:] = np.where(snapped, np.round(xi), xi).clip(0, 1 if corridor else np.inf)
    order = facts.guided * min(facts.order + (facts.banks > 1 and not points.inward.any()), 2)
    rows = np.zeros((len(t), driver.STATE + facts.banks * at.STATE_ROWS))
    rows[:, driver.LABEL], rows[:, driver.HORIZON], rows[:, driver.TIME] = points.label, points.T, plan.arrow * t
    rows[:, driver.STATE :] = state.T.reshape(len(t), -1)
    if not facts.guided:
        rows[:, driver.TARGET] = plan.start(t, points.x)[0, 0]
    elif facts.barriers:
        sharp = order + (WALL in facts.ends) > 1
        scale = np.minimum(np.sqrt(points.T) / plan.fan.width.max(), 1 if corridor else math.inf)
        hair = (_ROOM if sharp else _HAIR) * scale
        rows[:, driver.STATE] = xi.clip(hair, 1 - hair if corridor else np.inf).clip(*plan.inside)
    offset = plan.model.inspect(t, x, at.OFFSET, tangents=True)[0] if facts.order == 2 else 0 * points.x
    there = {at.AT_TIME: plan.arrow * t, at.STATE: x[0]}
    measure, width = plan.model.probe(("start", "frame"), there, [at.MEASURE, at.WIDTH])
    paired = order == 1 and not points.inward.any()
    on_end = np.isin(points.inward, [end.inward for _, end in plan.question.singular])
    return Starts(plan.arrow * t, state, measure, width, offset, order, paired, rows, error, on_end, displaced)


def _readable(plan: Plan, t: np.ndarray, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points by bank, moved off singular ends and breaks; the relative error that this makes; and `displaced`."""
    facts, error, displaced = plan.model.facts, np.zeros(len(t)), np.zeros((2, len(t)), bool)
    x = points.x.copy() if facts.guided else points.x0[None].copy()
    for side, end in plan.question.singular:
        inward, near = end.inward, plan.inside[side]
        if (on := points.inward == inward).any():
            close = {at.AT_TIME: -t[on], at.AT: near}
            x[:, on] = plan.model.probe(("frame", "coefficients"), close, [at.STATE], True)[0]
            error[on] = _flux_error(plan, t[on], side)
        if facts.order and (x[0] == end.place).any():
            raise InputError(f"the derivative in x is not available on the end of the domain, x = {end.place:.6g}")
        if facts.adjoint:
            plan.question.require_clear("z", x[0, ~on], end)
        nearest = plan.question.just_inside(end) if facts.adjoint else plan.question.deepest(end, _DEEPEST_START)
        moved = inward * x[0] < inward * nearest
        x[0, moved] = nearest
        if end.kind != RETURNS and not facts.adjoint:
            displaced[side, moved] = True
    if plan.sites and facts.order + facts.adjoint + facts.varies_parameters > 1:
        shift = _off_a_break(plan, t, x[0], points)
        x[0], error = x[0] + shift, np.maximum(error, SAFETY * _ROOM * (shift != 0))
    return x, error, displaced


def _flux_error(plan: Plan, t: np.ndarray, side: int) -> np.ndarray:
    """What the expansion about a singular end leaves: its term in d⁴, and any value of the drift there."""
    off = plan.inside[side] - side
    points = {at.AT_TIME: -np.tile(t, 2), at.AT: np.repeat([side + off, side + 2 * off], len(t))}
    seen = plan.model.probe(("frame", "coefficients"), points, [at.DRIFT, at.WIDTH, at.WIDTH_T])
    drift, width, rate = seen.reshape(3, 2, -1)
    distance, way = abs(off) * width[0], abs(plan.fan.at[0, 0] - side) * width[0]
    square = distance**2 / t * (SAFETY + way**2 / t)  # a density bends more sharply in its early tail
    return np.asarray(square**2 + 2 * distance * abs(2 * drift[0] - drift[1] - side * rate[0]))


def _off_a_break(plan: Plan, t: np.ndarray, x: np.ndarray, points: Points) -> np.ndarray:
    """A shift of each x that is on a break, where the quantity jumps: it is then the limit from above."""
    deviation, times = np.sqrt(points.T), np.tile(plan.arrow * t, 2)
    shift = _ROOM * deviation * abs(plan.model.inspect(t, x, at.SIGMA)[0])
    sides = {at.AT_TIME: times, at.STATE: np.concatenate([x - shift / 2, x + shift / 2])}
    below, above = plan.model.probe(("start", "frame", "coefficients"), sides, [at.DRIFT]).reshape(2, -1)
    return np.where((abs(above - below) * deviation > _ROOM**0.5) & (points.inward == 0), shift, 0.0)
