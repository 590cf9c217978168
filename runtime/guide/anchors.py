"""Anchors: the places at which a mesh must have edges, because the solution is not smooth there.

They come from the breaks of the payoff and of the coefficients, from barriers that are met on a date, from shifts and
coupons, and for a density from x0. An anchor may move with the parameters, and the mesh then moves with it.
"""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import KILL, WALL
from killedsde.runtime.planning import corners
from killedsde.runtime.planning.plan import Plan

# The orders of anchors. The residual that a cell of size h leaves beside one goes as h to this power.
JUMP = 1.0
KINK = 2.0
MILD = 4.0  # a break of a coefficient, which the solution feels only in a higher derivative
SMOOTH = np.inf

_ASIDE = 1e-9  # how far from a break its two sides are read, relative to the range of x
_SAME_PLACE = 1e-11  # anchors that are this near, relative to the mesh, are one
_SAME_VELOCITY = 1e-7
_SMOOTH_MARGIN = 1e-6  # of the mesh: a smooth anchor that is nearer to an end is not worth a cell
_ON_A_SITE = 1e-4  # standard deviations
_AT_REST = 1e-9  # a break that moves less than this, relative to the mesh, is at rest


class Anchors(NamedTuple):
    epoch: np.ndarray  # the model's
    at: np.ndarray  # ξ, by [bank, anchor]
    order: np.ndarray
    age: np.ndarray  # for how long it has diffused when the march comes to its epoch
    firm: np.ndarray  # the mesh has to move with it, or a jump would pass over points as a parameter changes

    def take(self, chosen: np.ndarray) -> "Anchors":
        return Anchors(*(field[..., chosen] for field in self))


def find_anchors(plan: Plan) -> Anchors:
    """Those strictly inside the mesh, sorted by epoch and then by place."""
    banks = plan.model.facts.banks
    breaks = _of_coefficients(plan)
    if plan.problem.starts_from_point_mass:
        data = _of_point_mass(plan)
        if banks > 1:
            _require_clear_origin(plan, data[0].at[:, :1], breaks if plan.sites else [])
    else:
        data = _of_payoff(plan)
    parts = [*_of_barriers(plan), *breaks, *data, *_of_events(plan)]
    if not parts:
        return Anchors(np.empty(0, int), np.empty((banks, 0)), np.empty(0), np.empty(0), np.empty(0, bool))

    anchors = Anchors(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))
    anchors = anchors.take(_is_inside(plan, anchors))
    anchors = anchors.take(np.lexsort((anchors.age, anchors.at[0], anchors.epoch)))
    if banks > 1 and len(anchors.epoch) > 1:
        return _moving_together(plan, anchors)
    return anchors


def meeting_times(plan: Plan) -> np.ndarray:
    """By the model's epoch: the model's time whose barriers the chain meets on leaving it."""
    if plan.problem.has_payments:  # it has to meet a barrier that closes by a step at the very end, and be paid
        return plan.meetings
    return plan.problem.resuming(plan.epochs.first, plan.epochs.last)


def _is_inside(plan: Plan, anchors: Anchors) -> np.ndarray:
    low = plan.low[anchors.epoch]
    high = plan.high[anchors.epoch]
    margin = np.where(anchors.order < SMOOTH, _SAME_PLACE, _SMOOTH_MARGIN) * (high - low)
    lowest = low + margin
    highest = high - margin
    if plan.problem.conserves_mass:  # a density's residual is not read within a clamp, so three clamps are left clear
        lowest = np.maximum(lowest, 3 * plan.inside[0])
        highest = np.minimum(highest, 3 * plan.inside[1] - 2)
    return np.asarray((anchors.at[0] > lowest) & (anchors.at[0] < highest))


def _leaving(plan: Plan) -> np.ndarray:
    return plan.problem.leaving(plan.epochs.first, plan.epochs.last)


def _fresh(plan: Plan, epoch: np.ndarray, x: np.ndarray, order: float) -> Anchors:
    """Firm anchors at x, which is given by bank, at the time when the chain leaves each one's epoch."""
    places = plan.start(_leaving(plan)[epoch], x)[0]
    return Anchors(epoch, places, np.full(len(epoch), order), np.zeros(len(epoch)), np.ones(len(epoch), bool))


def _of_data(plan: Plan, x: np.ndarray, order: np.ndarray, firm: np.ndarray) -> Anchors:
    """Anchors at the singularities of the data, in each epoch that is so near to them that they are still narrow."""
    first, last, _ = plan.epochs
    ages = plan.problem.time_from_data(first, last)
    near_epochs = np.flatnonzero(ages < 0.5 * (last[-1] - first[0]))
    epoch, x, origin = corners.carried(plan, x, near_epochs)
    places = plan.start(_leaving(plan)[epoch], x)[0] if len(epoch) else x
    return Anchors(epoch, places, order[origin], ages[epoch], firm[origin] & (ages[epoch] == 0))


def _of_events(plan: Plan) -> list[Anchors]:
    found = []
    for epoch, x, jumps, age in corners.find_corners(plan):
        if len(epoch):
            order = np.where(age > 0, SMOOTH, np.where(jumps, JUMP, KINK))
            found.append(Anchors(epoch, plan.start(_leaving(plan)[epoch], x)[0], order, age, age == 0))
    return found


def _of_point_mass(plan: Plan) -> list[Anchors]:
    """x0. The ratio to the carrier is smooth there, but later epochs hold the density itself."""
    origin = np.zeros((plan.model.facts.banks, 1))
    origin[0] = plan.question.x0[0]
    origin[1 + len(plan.question.varied) :] = 1.0  # a bank after the parameters' is the derivative in x0
    return [_of_data(plan, origin, np.array([SMOOTH]), np.array([False]))]


def _of_payoff(plan: Plan) -> list[Anchors]:
    question = plan.question
    low, high = np.array(corners.paid_range(plan))[:, None]
    end = np.array([question.end])
    found = question.formulas.motions(["f"], end, low[-1:], high[-1:], question.varied)
    if not len(found.x):
        return []
    # A jump changes the payoff across the break by about as much as over a thousand times that distance.
    offsets = np.array([[-1], [1], [1e3]]) * _ASIDE * (high[-1] - low[-1])
    before, after, further = plan.model.inspect(end, np.ravel(found.x + offsets), at.PAYOFF)[0].reshape(3, -1)
    order = np.where(abs(after - before) > 0.1 * abs(further - after), JUMP, KINK)
    return [_of_data(plan, _by_bank(plan, found.x, found.velocity), order, found.firm)]


def _of_coefficients(plan: Plan) -> list[Anchors]:
    question = plan.question
    leaving = _leaving(plan)
    found = question.formulas.motions(("b", "sigma", "discount", "running"), leaving, *plan.box, question.varied)
    if not len(found.x):
        return []
    anchors = _fresh(plan, found.row, _by_bank(plan, found.x, found.velocity), MILD)
    if plan.model.facts.banks > 1:
        # A mesh keeps still in ξ through an epoch, so it cannot follow a break that does not.
        entering = plan.problem.entering(plan.epochs.first, plan.epochs.last)
        tolerance = _AT_REST * (plan.high - plan.low)[found.row]
        moves = found.moves
        for share in (0, 0.38):
            times = entering + share * (leaving - entering)
            moves = moves | (abs(plan.start(times[found.row], found.x)[0, 0] - anchors.at[0]) > tolerance)
        if moves.any():
            raise InputError(
                f"this derivative is not available: a formula has a jump or kink at x = {found.x[moves][0]:.6g}, "
                "which moves with time against sigma and the barriers"
            )
    return [anchors]


def _of_barriers(plan: Plan) -> list[Anchors]:
    """Those that paths meet on leaving an epoch: that are checked on its date, or that have stepped."""
    facts = plan.model.facts
    if not facts.timed:
        return []
    kinds = dict(zip(facts.barriers, facts.ends, strict=True))
    found = []
    for side, row in (("lower", at.LOWER_LEVEL), ("upper", at.UPPER_LEVEL)):
        if side in facts.monitors:
            times = plan.problem.dates_on_leaving(plan.epochs.dates)
            order = JUMP
        elif kinds.get(side) in (KILL, WALL):
            times = meeting_times(plan)
            order = KINK
        else:
            continue
        epoch = np.flatnonzero(~np.isnan(times))
        levels = plan.model.inspect(times[epoch], plan.question.x0[0], row, tangents=True)[0]
        found.append(_fresh(plan, epoch, levels, order))
    return found


def _by_bank(plan: Plan, x: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Breaks, with their velocities in the parameters."""
    banked = np.zeros((plan.model.facts.banks, len(x)))
    banked[0] = x
    banked[1 : 1 + velocity.shape[1]] = velocity.T
    return banked


def _moves_apart(x: float) -> InputError:
    return InputError(
        f"wrt: two jumps or kinks meet at x = {x:.6g}, and a parameter moves them apart, so that derivative is not "
        "available. If they are one, give both the same parameter."
    )


def _require_clear_origin(plan: Plan, origin: np.ndarray, breaks: list[Anchors]) -> None:
    """Moving x0 against a site that it is all but on leaves a residual like 1/t, which no slab is short enough for."""
    sites = [anchors.at[:, anchors.epoch == 0] for anchors in breaks]
    for side, kind in enumerate(plan.model.facts.ends):
        if kind == WALL:
            wall = np.zeros_like(origin)
            wall[0] = side
            sites.append(wall)
    for places in sites:
        distance = abs(places[0] - origin[0])
        speeds = abs(places[1:] - origin[1:])
        is_near = distance * plan.fan.width[0, 0] < _ON_A_SITE * np.sqrt(plan.epochs.last[0])
        moves = (speeds > distance / _ON_A_SITE**0.5 + _SAME_VELOCITY * abs(origin[1:])).any(axis=0)
        if (is_near & moves).any():
            raise InputError(
                "this derivative of a density is not available with x0 on a wall, or on a jump of the drift"
            )


def _moving_together(plan: Plan, anchors: Anchors) -> Anchors:
    """Anchors that coincide all take the velocity of one of them, which is a firm one if there is any."""
    places = anchors.at
    extent = (plan.high - plan.low)[anchors.epoch]
    is_apart = (np.diff(anchors.epoch) > 0) | (np.diff(places[0]) > _SAME_PLACE * extent[1:])
    starts_group = np.append(True, is_apart)
    group = np.cumsum(starts_group) - 1
    leader = np.flatnonzero(starts_group)
    leader[group[anchors.firm]] = np.flatnonzero(anchors.firm)
    led = places[:, leader[group]]

    differs = abs(led[1:] - places[1:]) > _SAME_VELOCITY * abs(places[1:]).max(axis=1, keepdims=True)
    torn = np.flatnonzero(anchors.firm & differs.any(axis=0))
    if len(torn):
        times = plan.problem.chain_time(_leaving(plan)[anchors.epoch[torn]])
        points = {at.AT_TIME: times, at.AT: places[0, torn]}
        raise _moves_apart(plan.model.probe(("frame", "coefficients"), points, [at.STATE])[0, 0])
    return anchors._replace(at=led)
