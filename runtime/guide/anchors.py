"""The places that a mesh must have edges at, in each of the chain's epochs, and how they move with the parameters."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import KILL, WALL
from killedsde.runtime.planning.plan import Plan

#: How much residual a cell of size h beside an anchor leaves goes as h to these powers.
JUMP, KINK, MILD = 1.0, 2.0, 4.0
_ASIDE = 1e-9  # how far from a break, relative to the range of x, its two sides are read
_STILL = 1e-9  # a break that moves less than this, relative to the mesh, is at rest


class Anchors(NamedTuple):
    epoch: np.ndarray  # the model's
    at: np.ndarray  # by [bank, anchor]
    order: np.ndarray  # JUMP, KINK or MILD; infinite where the solution is smooth
    since: np.ndarray  # the time between what makes it and the end of its epoch, in which it has spread


def _placed(
    plan: Plan, epoch: np.ndarray, x: np.ndarray, order: np.ndarray | float, since: np.ndarray | float = 0.0
) -> Anchors:
    """From x by bank, at the time when the chain leaves each epoch."""
    t = (plan.epochs.first if plan.model.facts.adjoint else plan.epochs.last)[epoch]
    return Anchors(epoch, plan.start(t, x)[0], order + 0.0 * epoch, since + 0.0 * epoch)


def _with_velocity(plan: Plan, x: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    banked = np.zeros((plan.model.facts.banks, len(x)))
    banked[0], banked[1 : 1 + velocity.shape[1]] = x, velocity.T
    return banked


def _everywhere(plan: Plan, x: np.ndarray, order: np.ndarray | float) -> Anchors:
    """What is sharp where the chain ends, and is still narrow in the epochs just before."""
    first, last, _ = plan.epochs
    since = first - first[0] if plan.model.facts.adjoint else last[-1] - last
    epoch = np.flatnonzero(since < 0.5 * (last[-1] - first[0])).repeat(x.shape[1])
    copies = len(epoch) // x.shape[1]
    return _placed(plan, epoch, np.tile(x, copies), np.tile(order + 0 * x[0], copies), since[epoch])


def _payoff(plan: Plan) -> list[Anchors]:
    question, (low, high), end = plan.question, plan.box, np.array([plan.question.end])
    if plan.model.facts.adjoint:
        origin = np.zeros((plan.model.facts.banks, 1))
        origin[0], origin[1 + len(question.varied) :] = question.x0[0], 1.0
        return [_everywhere(plan, origin, np.inf)]
    found = question.formulas.places(["f"], end, low[-1:], high[-1:], question.varied)
    if not len(found.x):
        return []
    sides = np.ravel(found.x + np.array([[-1], [1], [1e3]]) * _ASIDE * (high[-1] - low[-1]))
    before, after, further = plan.model.inspect(end, sides, at.PAYOFF)[0].reshape(3, -1)
    order = np.where(abs(after - before) > 0.1 * abs(further - after), JUMP, KINK)
    return [_everywhere(plan, _with_velocity(plan, found.x, found.velocity), order)]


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
        checked, meets = dates, np.append(first[1:], last[-1] if plan.extinct else plan.question.end)
    for side, row in (("lower", at.LOWER_LEVEL), ("upper", at.UPPER_LEVEL)):
        if side in facts.monitors or dict(zip(facts.barriers, facts.ends, strict=True)).get(side) in (KILL, WALL):
            t = checked if side in facts.monitors else meets
            level = plan.model.inspect(t[t == t], plan.question.x0[0], row, tangents=True)[0]
            found.append(_placed(plan, epoch[t == t], level, JUMP if side in facts.monitors else KINK))
    return found


def find_anchors(plan: Plan) -> Anchors:
    """Those strictly inside the mesh, sorted."""
    nothing = Anchors(np.empty(0, int), np.empty((plan.model.facts.banks, 0)), np.empty(0), np.empty(0))
    parts = [nothing, *_barriers(plan), *_coefficients(plan), *_payoff(plan)]
    epoch, places, order, since = (np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))
    low, high = plan.low[epoch], plan.high[epoch]
    clear = np.where(order < np.inf, 1e-11, 1e-6) * (high - low)
    inner = np.maximum(low + clear, 3 * plan.inside[0]), np.minimum(high - clear, 3 * plan.inside[1] - 2)
    kept = np.flatnonzero((places[0] > inner[0]) & (places[0] < inner[1]))
    kept = kept[np.lexsort((since[kept], places[0, kept], epoch[kept]))]
    return Anchors(epoch[kept], places[:, kept], order[kept], since[kept])
