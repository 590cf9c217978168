"""How long the cells of a first mesh may be at its two ends: at corners, in boundary layers, and at singular ends."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide.anchors import KINK, MILD
from killedsde.runtime.guide.intervals import ANY_SIZE, Intervals, Knots
from killedsde.runtime.guide.scales import SINGULAR_CELL, Scales, largest_by_epoch
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import KILL, RETURNS
from killedsde.runtime.planning.corners import eventful
from killedsde.runtime.planning.fan import NEAR_CURVES
from killedsde.runtime.planning.plan import Plan

_PECLET = 6.0  # an end cell spans at most so many of the boundary layers that the drift makes there
_THINNEST = 1e-9  # but no less than this share of the longest cell
_UPSTREAM_PECLET = 3.0  # a cell of so many such layers damps the layer as the equation does,
_UPSTREAM_CELLS = 5  # and so many of those bring it down to rounding
_CORNER_STRENGTH = 6.0  # a payoff that jumps at a barrier leaves so many times the residual of a kink, as a rule
_LEVEL_RISE = 1.6  # from 2 to 3 clamps w² rises 5/3 times as much as from 1 to 2, and a lower power less
_ABOVE_DEEPEST = 1e3  # the least cell at a rough end, over the least distance at which a payment is read
_NEAR_END = 1e-2  # deviations from a singular end, within which a start has the cells graded down to it,
_LEAST_OVER_CLAMP = 1e-3  # though not below this share of the clamp
_EARLIEST_DEVIATIONS = 20.0  # a first mesh leaves hits from further away than this to the refinement


class RoughEnd(NamedTuple):
    """An end that absorbs paths, next to which a value goes as a power of the distance below 1 at all times."""

    power: float
    least_cell: float


def end_knots(plan: Plan, scales: Scales, side: int) -> tuple[Knots, np.ndarray]:
    """One end of the mesh in each epoch, and the size of its cell in those epochs that end in a corner there."""
    epochs = np.arange(len(plan.low))
    place = plan.low if side == 0 else plan.high
    on_barrier = (place == side) & (len(plan.model.facts.barriers) > side)

    age = plan.problem.time_from_data(plan.epochs.first, plan.epochs.last)
    if plan.problem.starts_from_point_mass:  # which leaves no corner at a barrier
        age[0] = np.inf
    is_corner = on_barrier[-1] and plan.problem.has_payments and _payoff_makes_corner(plan, side)
    order = np.full(len(epochs), KINK if is_corner else MILD)
    is_eventful = eventful(plan)  # a shift or a coupon leaves a new corner
    age[is_eventful] = 0
    order[is_eventful] = KINK
    if is_corner:
        scales = scales._replace(accuracy=scales.accuracy / _CORNER_STRENGTH)
    size = np.where(on_barrier, scales.cell_beside(epochs, order, age), ANY_SIZE)

    # A boundary layer forms at an end where the chain's drift leads inward.
    inward = 1 if side == 0 else -1
    inward_drift = largest_by_epoch(plan, np.fmax(inward * plan.fan.drift[:, 2 + side], 0)) * scales.width
    size = np.fmin(size, np.maximum(_PECLET / abs(inward_drift), _THINNEST * scales.longest))
    at_corners = np.where(on_barrier & (age == 0), size, ANY_SIZE)

    if plan.problem.starts_from_point_mass and on_barrier[0] and plan.model.facts.ends[side] == KILL:
        size[0] = min(size[0], _early_layer(plan, scales, side))
    if rough := rough_end(plan, side):
        graded = scales.deviation * SINGULAR_CELL * scales.accuracy ** (1 / rough.power)
        size = np.where(on_barrier, np.minimum(size, np.maximum(graded, rough.least_cell)), size)
    if plan.problem.has_payments:
        size[0] = min(size[0], _cell_below_start(plan, scales, side))
    return Knots(epochs, place, size, on_barrier), at_corners


def _cell_below_start(plan: Plan, scales: Scales, side: int) -> float:
    """At a singular end that stops paths. A value goes as a power of the distance, which no one polynomial follows.

    So a start that is very near the end needs cells between itself and the end, or it would have no digits of its own.
    """
    distance = abs(plan.fan.at[0, side] - side)
    for layer in plan.mapped.layers:
        least = _LEAST_OVER_CLAMP * abs(plan.inside[side] - side)
        if layer.side == side and layer.end.kind != RETURNS and least < distance < _NEAR_END * scales.deviation[0]:
            power = 1 - 2 * layer.end.gamma
            return float(max(distance * min(SINGULAR_CELL * scales.accuracy ** (1 / power), 1), least))
    return ANY_SIZE


def _early_layer(plan: Plan, scales: Scales, side: int) -> float:
    """A density's cell at a barrier. At the time t and from the distance d, the few paths there make a layer of t/d."""
    distance = abs(plan.fan.at[0, 0] - side)
    variance = max(scales.brief_deviation[0] ** 2, (distance / _EARLIEST_DEVIATIONS) ** 2)
    return float(scales.early_layer * variance / distance) if distance > 0 else ANY_SIZE


def _payoff_makes_corner(plan: Plan, side: int) -> bool:
    """Whether it differs from the rebate at that end.

    Where paths come back it need only be level in w, as the running payment and the discount must be too. Needlessly
    fine cells do harm there, since V'' has the rounding of V over their square.
    """
    if plan.model.facts.ends[side] == RETURNS:
        clamp = plan.inside[side] - side
        points = {at.AT_TIME: plan.epochs.last[-1], at.AT: side + clamp * np.array([1.0, 2.0, 3.0])}
        x = plan.model.probe(("frame", "coefficients"), points, [at.STATE])[0]
        values = plan.model.inspect(plan.epochs.last[-1], x, at.PAYOFF, at.RUNNING, at.DISCOUNT)
        nearer, further = abs(np.diff(values)).T
        return not (further >= _LEVEL_RISE * nearer).all()
    is_lower_in_x = (side == 0) == (plan.model.facts.direction > 0)
    barrier = plan.box.low[-1] if is_lower_in_x else plan.box.high[-1]
    payoff, rebate = plan.model.inspect(plan.epochs.last[-1], barrier, at.PAYOFF, at.REBATE)[:, 0]
    return bool(payoff != rebate)


def rough_end(plan: Plan, side: int) -> RoughEnd | None:
    if plan.problem.conserves_mass:  # a density's table has that power divided out
        return None
    for layer in plan.mapped.layers:
        if layer.side == side and layer.end.kind != RETURNS and layer.end.gamma > 0:
            deepest = plan.model.data.constants[slots.DEEPEST_LOW + side]
            return RoughEnd(1 - 2 * layer.end.gamma, _ABOVE_DEEPEST * deepest)
    return None


def cut_upstream(plan: Plan, cells: Intervals, ratio: float) -> Intervals:
    """Cut the cells in the boundary layer of an end that the drift at x0 leads away from.

    A long cell damps that layer far less than the equation does, and hands it on as a residual just upstream of x0.
    Paths are there so briefly that a run would miss it.
    """
    if not plan.problem.has_payments:
        return cells
    drifts = plan.fan.drift[0, NEAR_CURVES] * plan.fan.width[0, NEAR_CURVES]
    longest = np.full(len(cells.left), ANY_SIZE)
    for inward_drift, distance in ((drifts[0], cells.left - plan.low[0]), (-drifts[1], plan.high[0] - cells.right)):
        if inward_drift * cells.size.max() > _PECLET:
            span = max(_UPSTREAM_PECLET / inward_drift, _THINNEST * cells.size.max())
            longest[(cells.epoch == 0) & (distance < _UPSTREAM_CELLS * span)] = span
    if (cells.size <= longest).all():
        return cells
    return cells.cut(ANY_SIZE, ANY_SIZE, np.minimum(longest, cells.size), ratio)
