"""Ends of the domain at which σ vanishes like a power, or the drift grows like 1/x.

In w such an end has the drift γ/w. What paths do there follows from γ, and from whether the user put a barrier on it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import ABSORBS, DISTANT, REMOTE, RETURNS, STAYS
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import far, schedule
from killedsde.runtime.planning.bessel import bessel_table
from killedsde.runtime.planning.formulas import Formulas

_FURTHEST_EXPONENT = 0.97  # of σ. Above it, paths would need x below the range of doubles to come near
_MOST_GAMMA, _STEEP_GAMMA = 40.0, 4.0  # that a kernel takes, lest wᵞ overflow; and in place of any larger one
LEAST_LOOSE_GAMMA = 0.7  # above this the weights stay tame when the kernel's γ is not quite the model's
_TOLERANCE = 1e-12  # on a schedule of γ
_ORDER_ROOM = 0.04  # of ν + 1: how far a Bessel table goes beyond the orders that occur, to give derivatives in them
_NEAR_ZERO, _NEAR_OTHER = np.array([2.0**-160, 2.0**-200]), np.array([2.0**-24, 2.0**-28])  # relative distances
_CLOSER = 2.0**-16  # times those
_HUGE = 1e150  # a σ whose square is about to overflow
#: How near a singular end the formulas are read, as a share of the model's scale in w. The wide one is for where they
#: have fewer digits: at an end that is not x = 0, and in a density's derivatives.
_CLAMP, _WIDE_CLAMP = 1e-4, 1e-3
_PARTS, _SNAP = 60, (1e-10, 1e-3)  # an exponent this near to so many parts of 1 is taken for it: at 0, and elsewhere
_LEAST_POWER = 0.01  # of the distance: what changes more slowly has a limit
_WHEN = (1 + schedule.NODES) / 2  # the shares of each epoch at which an end is examined
_SEARCH = 1e4  # ends are looked for out to so many times |x0| + σ√T


class End(NamedTuple):
    side: str
    kind: str
    place: float
    beside: tuple[float, ...] = ()  # two x at which its limits are read
    exponent: float = 0.0  # of σ
    gamma: float = 0.0  # the kernel's; or its least, if that follows the model's
    exact: bool = True  # the kernel's γ is the model's, at all times and in every bank
    clamp: float = _CLAMP
    leaky: bool = False  # the drift carries paths through it, where no kernel follows
    reached: bool = False  # paths get to it, though it is infinitely far in w and so left out
    out_of_reach: bool = False  # it is a barrier, or a stand-in for one, that paths were judged not to reach

    @property
    def inward(self) -> int:
        """The direction in x that leads from it into the domain."""
        return 1 if self.side == "lower" else -1

    def order(self, gamma: Any) -> Any:
        """Of the Bessel function."""
        return gamma - 0.5 if self.kind == RETURNS else 0.5 - gamma

    @property
    def power(self) -> float:
        """The density goes as this power of w."""
        return 2 * self.gamma if self.kind == RETURNS else 1.0


class _Limits(NamedTuple):
    """At a place. Each is by bank first."""

    exponent: np.ndarray  # of σ
    pull: np.ndarray  # distance·b/σ², by time
    drift: np.ndarray  # in bank 0 and by time: the sign of b away from it, or 0 if b vanishes there

    @property
    def gamma(self) -> np.ndarray:
        exponent = self.exponent[:, None]
        gamma = (self.pull - exponent / 2) / (1 - exponent[0])
        gamma[1:] += gamma[0] * exponent[1:] / (1 - exponent[0])
        return np.asarray(gamma)


def _beside(model: Model, t: float, place: float, inward: int, size: float) -> tuple[float, ...]:
    """Two x near a place, as near as the digits of x and the range of σ² allow."""
    if place:
        return tuple(place + inward * abs(place) * _NEAR_OTHER)
    shares = _NEAR_ZERO
    while shares[0] < _CLOSER and abs(model.inspect(t, inward * size * shares[1] * _CLOSER, at.SIGMA)[0, 0]) > _HUGE:
        shares = np.sqrt(shares)
    return tuple(inward * size * shares)


def _limits(model: Model, times: np.ndarray, place: float, beside: tuple[float, ...]) -> _Limits:
    way, points = np.array(beside) - place, (times.repeat(2), np.tile(beside, len(times)))
    b, sigma = model.inspect(*points, at.B_FORMULA, at.SIGMA, tangents=True).reshape(2, -1, len(times), 2)
    relative, span = sigma[1:] / sigma[0], math.log(way[0] / way[1])
    exponent = np.append(np.log(sigma[0, 0, 0] / sigma[0, 0, 1]), -np.diff(relative[:, 0])) / span
    if abs(exponent[0] * _PARTS - round(np.nan_to_num(exponent[0]) * _PARTS)) < _SNAP[bool(place)]:
        exponent[0] = round(exponent[0] * _PARTS) / _PARTS
    pull = way * b / sigma[0] ** 2
    pull[1:] -= 2 * pull[0] * relative
    ratio, shrinking = pull[..., 1] / pull[..., 0], math.exp(-_LEAST_POWER * span)
    limit = pull[..., 1] + np.diff(pull)[..., 0] * way[1] / -np.diff(way)
    limit = np.where(ratio > 1 / shrinking, np.inf * pull[..., 1], limit)
    drift = np.sign(way[1] * b[0, :, 1]) * (abs(b[0, :, 1]) > shrinking * abs(b[0, :, 0]))
    return _Limits(exponent, np.where((abs(ratio) < shrinking) | (pull[..., 1] == 0), 0, limit), drift)


def _classified(end: End, limits: _Limits, fence: str | None, adjoint: bool) -> End:
    """`fence` is "kill" or "wall" if the user put a barrier on it.

    Near an end that paths come back from, a kernel with the wrong γ has a pole in its defect. So it follows the
    model's through time, which a density's cannot. Elsewhere it may keep one γ.
    """
    gamma, pulled, where = limits.gamma, (limits.pull != 0).any(axis=1), f"near x = {end.place:.6g}"
    least, most = float(gamma[0].min()), float(gamma[0].max())
    steady = np.ptp(gamma, axis=1) < 1e-9 * (1 + abs(gamma[:, 0]))
    led_away = (limits.drift > 0).any() and end.exponent > 0
    comes_back = fence == "wall" or (fence is None and (pulled[0] or led_away))
    fits = max(most, -least) <= _MOST_GAMMA and bool(np.isfinite(gamma).all())
    if least >= 0.5 or (least > -0.5 + 1e-9 and comes_back):
        exact = fits and bool(steady.all() or not adjoint)
        if not (exact or steady[0]) and least < LEAST_LOOSE_GAMMA:
            raise InputError(
                f"{where} the drift over sigma² changes with time while paths come close, which is not supported"
                + " for a density" * adjoint
            )
        return end._replace(kind=RETURNS, gamma=_STEEP_GAMMA if least > _MOST_GAMMA else least, exact=exact)
    if most >= 0.5 or (most > -0.5 + 1e-9 and comes_back):
        raise _fickle(end)
    if least == -math.inf:
        raise InputError(f"{where} the drift drives paths into the end faster than 1/distance, which is not supported")
    if fence is None and pulled[1:].any() and most > -0.5 - 1e-9:
        raise InputError(
            f"wrt: the parameter decides whether paths stay at x = {end.place:.6g}, so there is no derivative"
        )
    kind = ABSORBS if fence == "kill" else STAYS
    return end._replace(kind=kind, gamma=max(most, -_MOST_GAMMA), exact=fits and bool(steady.all()))


def _fickle(end: End) -> InputError:
    return InputError(
        f"near x = {end.place:.6g} paths are absorbed at some times and not at others, which is not supported"
    )


def _is_leaky(model: Model, times: np.ndarray, end: End, limits: _Limits) -> bool:
    if end.kind != STAYS:
        return False
    beyond = _limits(model, times, end.place, tuple(2 * end.place - x for x in end.beside))
    defined = np.isfinite(model.inspect(times, 2 * end.place - end.beside[0], at.SIGMA)[0])
    return bool(((limits.drift < 0) & (beyond.drift > 0) & defined).any())


def _is_power(model: Model, times: np.ndarray, place: float, beside: tuple[float, ...]) -> bool:
    """Whether σ goes as a power of the distance. At a steep kink or a cusp it seems to, but less so closer in."""
    way = np.array(beside) - place
    sigma = model.inspect(times[0], place + np.append(way, way * _CLOSER), at.SIGMA)[0]
    outer, inner = abs(np.log(sigma[::2] / sigma[1::2])) / math.log(way[0] / way[1])
    return bool(outer > _LEAST_POWER and not inner < 0.8 * outer)


def _arrives(model: Model, times: np.ndarray, place: float, beside: tuple[float, ...], exponent: float) -> bool:
    """Whether paths can get to a zero of σ that is all but infinitely far in w: by their noise, or by the drift."""
    way = np.array(beside) - place
    rate = model.inspect(times.repeat(2), np.tile(beside, len(times)), at.B_FORMULA).reshape(-1, 2) / way
    unbounded = abs(rate[:, 1]) > abs(rate[:, 0]) * (way[0] / way[1]) ** _LEAST_POWER
    return bool(np.where(unbounded, rate[:, 1] < 0, exponent < 1).any())


@np.errstate(all="ignore")
def find_ends(model: Model, formulas: Formulas, x0: np.ndarray, end: float, varied: tuple[int, ...]) -> tuple[End, ...]:
    """The nearest on each side of the starts that no barrier shields, from the program that knows of none."""
    facts = model.facts
    if not (facts.guided and (facts.may_end or facts.barriers)):
        return ()
    epochs = formulas.epochs(formulas.closing(end) or end) if facts.timed else np.zeros((1, 2))
    times = (epochs[:, :1] + np.diff(epochs) * _WHEN[: None if facts.timed else 1]).ravel()
    ends = _zeros(model, formulas, x0, end, varied, epochs, times) if facts.may_end else []
    levels = model.inspect(times, x0[0], at.LOWER_LEVEL, at.UPPER_LEVEL)
    for side, level, start in zip(("lower", "upper"), levels, (x0.min(), x0.max()), strict=True):
        is_free = side in facts.barriers and all(own.side != side for own in ends)
        if is_free and (found := _far_barrier(model, times, side, level, float(start), end)):
            ends.append(found)
    return tuple(ends)


def _zeros(
    model: Model,
    formulas: Formulas,
    x0: np.ndarray,
    end: float,
    varied: tuple[int, ...],
    epochs: np.ndarray,
    times: np.ndarray,
) -> list[End]:
    """The ends at a zero of σ or a pole of b."""
    facts = model.facts
    middle = float(x0[len(x0) // 2])
    sigma, *levels = model.inspect(times, middle, at.SIGMA, at.LOWER_LEVEL, at.UPPER_LEVEL)
    size = abs(middle) + np.nan_to_num(abs(sigma[0]), posinf=0) * math.sqrt(end) or 1.0
    try:
        low, high = np.array([[x0.min() - _SEARCH * size], [x0.max() + _SEARCH * size]])
        found = formulas.places(["sigma", "b"], times[:1], low, high, varied)
        places, moved = found.x[~found.moves], found.x[found.velocity.any(axis=1)]
    except InputError:  # endlessly many, so the checks will meet the nearest
        places = moved = np.empty(0)
    ends = []
    for k, (side, row) in enumerate((("lower", at.LOWER_LEVEL), ("upper", at.UPPER_LEVEL))):
        inward, level, start = 1 - 2 * k, levels[k], (x0.min(), x0.max())[k]
        fence = dict(zip(facts.barriers, facts.ends, strict=True)).get(side)
        outermost, innermost = (inward * level).min(), (inward * level).max()
        candidates = inward * np.sort(inward * places[inward * (start - places) >= 0])[::-1]
        if fence and not (model.inspect(times, level, at.SIGMA)[0] * sigma > 0).all():
            box = np.sort([inward * outermost, start + inward * 1e-9 * size])
            zero = formulas.zero("sigma", epochs[:, 0], epochs[:, 1], *box[:, None].repeat(len(epochs), axis=1))
            candidates = np.append(candidates, [] if zero is None else zero[1])
        for place in map(float, candidates):
            slack = 1e-12 * abs(place)
            if fence and inward * place < outermost - slack:
                continue
            beside = _beside(model, times[0], place, inward, size)
            limits = _limits(model, times, place, beside)
            exponent, pull = float(limits.exponent[0]), limits.pull[0]
            if (
                math.isnan(exponent)
                or np.isnan(pull).any()
                or not (pull.any() or _is_power(model, times, place, beside))
            ):
                continue
            shields = fence is not None and innermost > inward * place + slack  # at some times
            if exponent > _FURTHEST_EXPONENT and shields:
                ends.append(End(side, DISTANT, far.out_of_reach(model, times, start, place, end)))
            elif exponent > _FURTHEST_EXPONENT and fence:
                ends.append(End(side, REMOTE, place, reached=_arrives(model, times, place, beside, exponent)))
            elif exponent <= _FURTHEST_EXPONENT and not shields:
                on_it = fence and outermost >= inward * place - slack
                if place in moved or (on_it and model.inspect(times, middle, row, tangents=True)[0, 1:].any()):
                    raise InputError(
                        f"wrt: the parameter moves the end at x = {place:.6g}, or its barrier. That is not supported"
                    )
                own = _classified(
                    End(side, "", place, beside, exponent), limits, fence if on_it else None, facts.adjoint
                )
                noisy = place or (facts.adjoint and facts.banks > 1 and own.kind == RETURNS)
                ends.append(
                    own._replace(clamp=_WIDE_CLAMP if noisy else _CLAMP, leaky=_is_leaky(model, times, own, limits))
                )
            break
    # Paths that start on an end could go either way, and are taken to go up.
    return ends[:1] if len(ends) == 2 and ends[0].place == ends[1].place else ends


def _far_barrier(model: Model, times: np.ndarray, side: str, level: np.ndarray, start: float, end: float) -> End | None:
    """For a barrier that is out of reach at some of these times, what takes its place."""
    outward = -1 if side == "lower" else 1
    level = np.clip(level, -10 * far.NO_BARRIER, 10 * far.NO_BARRIER)  # a formula in an infinite parameter may overflow
    distances = outward * (level - start)
    deviation = abs(model.inspect(times, start, at.SIGMA)).max() * math.sqrt(end)
    if not distances.max() > far.NEAR_ENOUGH * deviation:
        return None
    place = far.out_of_reach(model, times, start, float(level[distances.argmax()]), end)
    reach = outward * (place - start)
    if distances.min() >= far.NO_BARRIER or distances.min() > reach:
        return End(side, REMOTE, float(level[distances.argmin()]), out_of_reach=True)
    if distances.max() > reach:
        return End(side, DISTANT, place, out_of_reach=True)
    return None


@np.errstate(all="ignore")
def kernel_tables(model: Model, end: End, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The schedule of the kernel's γ, with an item for each bank, and the table of its Bessel function."""

    def gammas(t: np.ndarray) -> np.ndarray:
        return _limits(model, t, end.place, end.beside).gamma

    cuts, values = edges[[0, -1]], np.zeros((model.facts.banks, 1, 1))
    values[0] = end.gamma
    if end.exact:
        what = f"the drift near x = {end.place:.6g}"
        fitted = schedule.settle(gammas, edges, lambda v: _TOLERANCE * (1 + abs(v).max(axis=2)), what)
        follows = end.kind == RETURNS and model.facts.timed and not model.facts.adjoint
        cuts, values = fitted if follows else (cuts, fitted[1][:, :1, :1])
    orders = end.order(values[0])
    low, high = float(orders.min()), float(orders.max())
    if low <= -1:
        raise _fickle(end)
    if high - low > _TOLERANCE or values[1:].any():
        low, high = low - _ORDER_ROOM * (low + 1), high + _ORDER_ROOM * (high + 1)
    return schedule.packed(cuts, values), bessel_table(low, high)
