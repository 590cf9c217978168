"""Where each point's paths start, and with what weights."""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain import driver
from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import RETURNS, WALL
from killedsde.runtime.planning.ends import End
from killedsde.runtime.planning.fan import NEAR_LOW
from killedsde.runtime.planning.plan import Plan

#: How far inside a barrier paths start, in standard deviations over the horizon: a formula may switch exactly on it.
_OFFSET = 1e-10
#: A derivative whose terms are as sharp as 1/Δ needs more room, for its shortest steps.
_WIDE_OFFSET = 1e-7
_DEEPEST_START = 4.0  # a value's start is at least so many times as far from a singular end as the table goes
_SAME_LIMIT = 1e-6  # the share by which two readings of a limit may differ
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
        return Points(
            label=self.label[chosen],
            x0=self.x0[chosen],
            T=self.T[chosen],
            x=self.x[:, chosen],
            inward=self.inward[chosen],
            tol=self.tol[chosen],
        )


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
    slope_share: np.ndarray  # by point: u' there, over u' where its paths start. It is 1 but within a level end's clamp

    @property
    def xi(self) -> np.ndarray:
        """By point: where the quantity is read."""
        return np.asarray(self.state[0, 0])

    @property
    def factors(self) -> np.ndarray:
        """[P, A, B] by bank and point: the quantity is P·u + A·u' + B·u''."""
        return self.state[1:]

    def weight(self, length: np.ndarray) -> np.ndarray:
        """By point: the quantity's size over that of u, if u changes over this length in w."""
        of_value, of_slope, of_bend = abs(self.factors[:, 0])
        return np.asarray(of_value + of_slope * self.slope_share / length + of_bend / length**2)


class _Readable(NamedTuple):
    """Points that were moved off singular ends and breaks. The last two fields are those of `Starts`."""

    x: np.ndarray  # by [bank, point]
    error: np.ndarray
    displaced: np.ndarray


def find_starts(plan: Plan, points: Points) -> Starts:
    facts = plan.model.facts
    is_flux = bool(points.inward.any())
    t = _start_times(plan, points.T)
    time = plan.problem.chain_time(t)
    x, error, displaced = _readable(plan, t, points)
    state = _first_state(plan, t, x, points)

    order = 0
    if facts.guided:
        order = facts.order
        if facts.banks > 1 and not is_flux:
            order = min(order + 1, 2)

    rows = np.zeros((len(t), driver.STATE + facts.banks * at.STATE_ROWS))
    rows[:, driver.LABEL] = points.label
    rows[:, driver.HORIZON] = points.T
    rows[:, driver.TIME] = time
    rows[:, driver.STATE :] = state.T.reshape(len(t), -1)
    if not facts.guided:
        rows[:, driver.TARGET] = plan.start(t, points.x)[0, 0]
    elif facts.barriers:
        rows[:, driver.STATE] = _off_the_barriers(plan, state[0, 0], points.T, order)

    offset = np.zeros(points.x.shape)
    if facts.order == 2:
        offset = plan.model.inspect(t, x, at.OFFSET, tangents=True)[0]
    measure, width = plan.model.probe(("start", "frame"), {at.AT_TIME: time, at.STATE: x[0]}, [at.MEASURE, at.WIDTH])
    on_end = np.zeros(len(t), bool)
    for side, end in plan.question.singular:
        on_end |= points.inward == end.inward
        was_moved = abs(points.x0[0] - end.place) < abs(plan.question.x0[0] - end.place)
        if plan.problem.starts_from_point_mass and end.kind == RETURNS and was_moved:
            error += _origin_error(plan, side, end.power, t, abs(state[0, 0] - side) * width)
    slope_share = np.ones(len(t))
    for side in level_sides(plan):
        distance = abs(state[0, 0] - side)
        # Paths start no nearer than the clamp, and within it u' goes as the distance.
        slope_share *= np.minimum(distance / abs(plan.inside[side] - side), 1)
    rows[:, driver.SLOPE_WEIGHT] *= slope_share
    paired = order == 1 and not is_flux
    return Starts(time, state, measure, width, offset, order, paired, rows, error, on_end, displaced, slope_share)


def level_sides(plan: Plan) -> list[int]:
    """The ends that paths come back from, if the quantity is a value's derivative in x alone. There u' is 0."""
    facts = plan.model.facts
    if facts.order == 0 or facts.banks > 1 or not plan.problem.has_payments:
        return []
    return [side for side, end in plan.question.singular if end.kind == RETURNS]


def _start_times(plan: Plan, T: np.ndarray) -> np.ndarray:
    """The model's time at which each point's paths start."""
    facts = plan.model.facts
    first, last, _ = plan.epochs
    if plan.problem.starts_from_point_mass:
        return np.asarray(np.clip(T, 2 * first[0], last[plan.epochs.holding(T)]))
    if facts.guided and not facts.timed:  # such a model serves a shorter horizon by a later start
        return np.asarray(np.maximum(last[-1] - T, first[0]))
    return np.full(len(T), first[0])


def _first_state(plan: Plan, t: np.ndarray, x: np.ndarray, points: Points) -> np.ndarray:
    """That of `Starts`."""
    state = plan.start(t, x, points.inward)
    if not np.isfinite(state).all():
        where = points.x[0, np.isfinite(state).all(axis=(0, 1)).argmin()]
        raise InputError(f"sigma vanishes or is not finite at x = {where:.6g}, or on the way there")
    # Rounding may have put a start just outside the domain, or a flux just off its barrier.
    ends = len(plan.model.facts.barriers)
    xi = state[0, 0]
    if ends > 0:
        if points.inward.any():
            on_barrier = (points.inward != 0) & (abs(xi - np.rint(xi)) < 1e-9)
            xi[on_barrier] = np.rint(xi[on_barrier])
        np.maximum(xi, 0, out=xi)
    if ends > 1:
        np.minimum(xi, 1, out=xi)
    return state


def _off_the_barriers(plan: Plan, xi: np.ndarray, T: np.ndarray, order: int) -> np.ndarray:
    """Where paths start from these places: a little way inside the barriers, and outside the clamps."""
    facts = plan.model.facts
    is_sharp = order > 1 or (order == 1 and WALL in facts.ends)
    share = _WIDE_OFFSET if is_sharp else _OFFSET
    deviation = np.sqrt(T) / plan.fan.width.max()
    if len(facts.barriers) == 2:
        offset = share * np.minimum(deviation, 1)
        xi = xi.clip(offset, 1 - offset)
    else:
        xi = np.maximum(xi, share * deviation)
    if plan.mapped.layers:
        xi = xi.clip(plan.inside.low, plan.inside.high)
    return xi


def _readable(plan: Plan, t: np.ndarray, points: Points) -> _Readable:
    facts = plan.model.facts
    question = plan.question
    is_density = plan.problem.conserves_mass
    x = points.x.copy() if facts.guided else points.x0[None].copy()
    error = np.zeros(len(t))
    displaced = np.zeros((2, len(t)), bool)
    for side, end in question.singular:
        is_flux = points.inward == end.inward
        if is_flux.any():  # it is read on the clamp
            on_clamp = {at.AT_TIME: plan.problem.chain_time(t[is_flux]), at.AT: plan.inside[side]}
            x[:, is_flux] = plan.model.probe(("frame", "coefficients"), on_clamp, [at.STATE], True)[0]
            error[is_flux] = _flux_error(plan, t[is_flux], side)
        if facts.order and (x[0] == end.place).any() and not _has_limit(plan, side, end):
            raise InputError(f"the derivative in x is not available on the end of the domain, x = {end.place:.6g}")
        if is_density:
            question.require_clear("z", x[0, ~is_flux], end)
            nearest = question.just_inside(end)
        else:
            nearest = question.deepest(end, _DEEPEST_START)
        moved = end.inward * x[0] < end.inward * nearest
        x[0, moved] = nearest
        if end.kind != RETURNS and not is_density:
            displaced[side, moved] = True

    if plan.sites and _jumps_at_breaks(plan):
        shift = _off_a_break(plan, t, x[0], points)
        x[0] += shift
        error[shift != 0] = np.maximum(error[shift != 0], SAFETY * _WIDE_OFFSET)
    return _Readable(x, error, displaced)


def _has_limit(plan: Plan, side: int, end: End) -> bool:
    """Whether a derivative that is read just inside an end stands for that on it, as CIR's delta and theta do.

    There u' is u'' times the distance. So the quantity is a multiple of u'', which must be the same at two distances.
    """
    if side not in level_sides(plan):
        return False
    x = np.array([plan.question.deepest(end, margin) for margin in (_DEEPEST_START, _DEEPEST_START**2)])
    xi, _, of_slope, of_bend = plan.start(plan.epochs.first[:1].repeat(2), x)[:, 0]
    nearer, further = abs(of_slope * (xi - side)) * plan.fan.width[0, 0] + abs(of_bend)
    return math.isclose(nearer, further, rel_tol=_SAME_LIMIT)


def _jumps_at_breaks(plan: Plan) -> bool:
    """Where the drift jumps, so does a value's second derivative and a density's first. One in a parameter counts."""
    facts = plan.model.facts
    derivatives = facts.order + 1 if facts.varies_parameters else facts.order
    return derivatives >= (1 if plan.problem.conserves_mass else 2)


def _origin_error(plan: Plan, side: int, power: float, t: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """An x0 on or all but on a singular end is moved in, which changes a density at this distance in w so much."""
    offset = abs(plan.start(plan.epochs.first[:1], plan.question.x0)[0, 0, 0] - side) * plan.fan.width[0, NEAR_LOW]
    return np.asarray(offset**2 / t * (1 + distance**2 / (t * (1 + power))))


def _flux_error(plan: Plan, t: np.ndarray, side: int) -> np.ndarray:
    """What the expansion about a singular end leaves: its term in d⁴, and any value of the drift there."""
    clamp = plan.inside[side] - side  # in ξ, with its sign
    times = np.tile(plan.problem.chain_time(t), 2)
    points = {at.AT_TIME: times, at.AT: np.repeat([side + clamp, side + 2 * clamp], len(t))}
    seen = plan.model.probe(("frame", "coefficients"), points, [at.DRIFT, at.WIDTH, at.WIDTH_T])
    (drift, further_drift), (width, _), (widening, _) = seen.reshape(3, 2, -1)
    distance = abs(clamp) * width
    from_x0 = abs(plan.fan.at[0, NEAR_LOW] - side) * width
    square = distance**2 / t * (SAFETY + from_x0**2 / t)  # a density bends more sharply in its early tail
    drift_on_end = 2 * drift - further_drift - side * widening
    return np.asarray(square**2 + 2 * distance * abs(drift_on_end))


def _off_a_break(plan: Plan, t: np.ndarray, x: np.ndarray, points: Points) -> np.ndarray:
    """A shift of each x that is on a break, where the quantity jumps: it is then the limit from above."""
    deviation = np.sqrt(points.T)
    shift = _WIDE_OFFSET * deviation * abs(plan.model.inspect(t, x, at.SIGMA)[0])
    times = np.tile(plan.problem.chain_time(t), 2)
    sides = {at.AT_TIME: times, at.STATE: np.concatenate([x - shift / 2, x + shift / 2])}
    below, above = plan.model.probe(("start", "frame", "coefficients"), sides, [at.DRIFT]).reshape(2, -1)
    on_break = abs(above - below) * deviation > _WIDE_OFFSET**0.5
    return np.where(on_break & (points.inward == 0), shift, 0.0)
