"""The places that a mesh must have edges at, in each of the chain's epochs, and how they move with the parameters."""

from typing import Any, NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import KILL, WALL
from killedsde.runtime.planning.plan import Plan

#: How much residual a cell of size h beside an anchor leaves goes as h to these powers.
JUMP, KINK, MILD = 1.0, 2.0, 4.0
_ASIDE = 1e-9  # how far from a break, relative to the range of x, its two sides are read
_MEETING, _SLIP = 1e-11, 1e-7  # anchors this near, relative to the mesh, are one; and so are such velocities
_ON_A_SITE = 1e-4  # standard deviations
_STILL = 1e-9  # a break that moves less than this, relative to the mesh, is at rest


class Anchors(NamedTuple):
    epoch: np.ndarray  # the model's
    at: np.ndarray  # by [bank, anchor]
    order: np.ndarray  # JUMP, KINK or MILD; infinite where the solution is smooth
    since: np.ndarray  # the time between what makes it and the end of its epoch, in which it has spread
    firm: np.ndarray  # the mesh has to move with it, or a jump would pass over points as a parameter changes


def _leaving(plan: Plan) -> np.ndarray:
    """The model's time at which the chain leaves each epoch."""
    return plan.epochs.first if plan.model.facts.adjoint else plan.epochs.last


def _placed(plan: Plan, epoch: np.ndarray, x: np.ndarray, order: Any, since: Any = 0.0, firm: Any = True) -> Anchors:
    """From x by bank, at the time when the chain leaves each epoch."""
    places = plan.start(_leaving(plan)[epoch], x)[0]
    return Anchors(epoch, places, order + 0.0 * epoch, since + 0.0 * epoch, np.full(len(epoch), firm))


def _torn(x: float) -> InputError:
    return InputError(
        f"wrt: two jumps or kinks meet at x = {x:.6g}, and a parameter moves them apart, so that derivative is not "
        "available. If they are one, give both the same parameter."
    )


def _with_velocity(plan: Plan, x: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    if (torn := np.isnan(velocity).any(axis=1)).any():
        raise _torn(x[torn][0])
    banked = np.zeros((plan.model.facts.banks, len(x)))
    banked[0], banked[1 : 1 + velocity.shape[1]] = x, velocity.T
    return banked


def _everywhere(plan: Plan, x: np.ndarray, order: np.ndarray | float, firm: np.ndarray) -> Anchors:
    """What is sharp where the chain ends, and is still narrow in the epochs just before."""
    first, last, _ = plan.epochs
    since = first - first[0] if plan.model.facts.adjoint else last[-1] - last
    epoch = np.flatnonzero(since < 0.5 * (last[-1] - first[0])).repeat(x.shape[1])
    copies = len(epoch) // x.shape[1]
    firm = np.tile(firm, copies) & (since[epoch] == 0)
    return _placed(plan, epoch, np.tile(x, copies), np.tile(order + 0 * x[0], copies), since[epoch], firm)


def _payoff(plan: Plan) -> list[Anchors]:
    question, (low, high), end = plan.question, plan.box, np.array([plan.question.end])
    if plan.model.facts.adjoint:
        origin = np.zeros((plan.model.facts.banks, 1))
        origin[0], origin[1 + len(question.varied) :] = question.x0[0], 1.0
        return [_everywhere(plan, origin, np.inf, np.zeros(1, bool))]
    found = question.formulas.places(["f"], end, low[-1:], high[-1:], question.varied)
    if not len(found.x):
        return []
    sides = np.ravel(found.x + np.array([[-1], [1], [1e3]]) * _ASIDE * (high[-1] - low[-1]))
    before, after, further = plan.model.inspect(end, sides, at.PAYOFF)[0].reshape(3, -1)
    order = np.where(abs(after - before) > 0.1 * abs(further - after), JUMP, KINK)
    return [_everywhere(plan, _with_velocity(plan, found.x, found.velocity), order, found.firm)]


def _coefficients(plan: Plan) -> list[Anchors]:
    question, (first, last, _) = plan.question, plan.epochs
    leaving, entering = (first, last) if plan.model.facts.adjoint else (last, first)
    roles = "b", "sigma", "discount", "running"
    found = question.formulas.places(roles, leaving, *plan.box, question.varied)
    if not len(found.x):
        return []
    anchors = _placed(plan, found.row, _with_velocity(plan, found.x, found.velocity), MILD)
    if plan.model.facts.banks > 1:
        later = [plan.start((entering + share * (leaving - entering))[found.row], found.x)[0, 0] for share in (0, 0.38)]
        moves = found.moves | (abs(later - anchors.at[0]) > _STILL * (plan.high - plan.low)[found.row]).any(axis=0)
        if moves.any():
            raise InputError(
                f"this derivative is not available: a formula has a jump or kink at x = {found.x[moves][0]:.6g}, "
                "which moves with time against sigma and the barriers"
            )
    return [anchors]


def _barriers(plan: Plan) -> list[Anchors]:
    """Those that paths meet on leaving an epoch: that are checked on its date, or that have stepped."""
    facts, (first, last, dates) = plan.model.facts, plan.epochs
    if not (facts.timed and facts.barriers + facts.monitors):
        return []
    epoch, found = np.arange(len(first)), []
    if facts.adjoint:
        checked, meets = np.append(np.nan, dates[:-1]), np.append(first[0], last[:-1])
    else:
        checked, meets = dates, plan.meetings
    for side, row in (("lower", at.LOWER_LEVEL), ("upper", at.UPPER_LEVEL)):
        if side in facts.monitors or dict(zip(facts.barriers, facts.ends, strict=True)).get(side) in (KILL, WALL):
            t = checked if side in facts.monitors else meets
            level = plan.model.inspect(t[t == t], plan.question.x0[0], row, tangents=True)[0]
            found.append(_placed(plan, epoch[t == t], level, JUMP if side in facts.monitors else KINK))
    return found


def _require_clear_origin(plan: Plan, origin: np.ndarray, breaks: list[Anchors]) -> None:
    """Moving x0 against a site that it is all but on leaves a residual like 1/t, which no slab is short enough for."""
    walls = [side * np.eye(len(origin), 1) for side, kind in enumerate(plan.model.facts.ends) if kind == WALL]
    for sites in (*walls, *(own.at[:, own.epoch == 0] for own in breaks)):
        way = abs(sites - origin)
        near = way[0] * plan.fan.width[0, 0] < _ON_A_SITE * np.sqrt(plan.epochs.last[0])
        if (near & (way[1:] > way[0] / _ON_A_SITE**0.5 + _SLIP * abs(origin[1:])).any(axis=0)).any():
            raise InputError(
                "this derivative of a density is not available with x0 on a wall, or on a jump of the drift"
            )


def find_anchors(plan: Plan) -> Anchors:
    """Those strictly inside the mesh, sorted."""
    none = np.empty(0)
    nothing = Anchors(none.astype(int), np.empty((plan.model.facts.banks, 0)), none, none, none > 0)
    breaks, final = _coefficients(plan), _payoff(plan)
    if plan.model.facts.adjoint and plan.model.facts.banks > 1:
        _require_clear_origin(plan, final[0].at[:, :1], breaks if plan.sites else [])
    parts = [nothing, *_barriers(plan), *breaks, *final]
    epoch, places, order, since, firm = (np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))
    low, high = plan.low[epoch], plan.high[epoch]
    clear = np.where(order < np.inf, 1e-11, 1e-6) * (high - low)
    inner = low + clear, high - clear
    if plan.model.facts.adjoint:  # a density's residual is not read within a clamp
        inner = np.maximum(inner[0], 3 * plan.inside[0]), np.minimum(inner[1], 3 * plan.inside[1] - 2)
    kept = np.flatnonzero((places[0] > inner[0]) & (places[0] < inner[1]))
    kept = kept[np.lexsort((since[kept], places[0, kept], epoch[kept]))]
    anchors = Anchors(epoch[kept], places[:, kept], order[kept], since[kept], firm[kept])
    return _in_step(plan, anchors) if len(places) > 1 and len(kept) > 1 else anchors


def _in_step(plan: Plan, anchors: Anchors) -> Anchors:
    """Those that meet all move as a firm one among them does."""
    epoch, places, extent = anchors.epoch, anchors.at, (plan.high - plan.low)[anchors.epoch]
    apart = np.append(True, (np.diff(epoch) > 0) | (np.diff(places[0]) > _MEETING * extent[1:]))
    group = np.cumsum(apart) - 1
    leader = np.flatnonzero(apart)
    leader[group[anchors.firm]] = np.flatnonzero(anchors.firm)
    led = places[:, leader[group]]
    slip = abs(led[1:] - places[1:]) > _SLIP * abs(places[1:]).max(axis=1, keepdims=True)
    if len(torn := np.flatnonzero(anchors.firm & slip.any(axis=0))):
        points = {at.AT_TIME: plan.arrow * _leaving(plan)[epoch[torn]], at.AT: places[0, torn]}
        raise _torn(plan.model.probe(("frame", "coefficients"), points, [at.STATE])[0, 0])
    return anchors._replace(at=led)
