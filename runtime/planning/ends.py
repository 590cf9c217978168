"""Ends of the domain at which σ vanishes like a power, or the drift grows like 1/x.

In w such an end has the drift γ/w. What paths do there follows from γ, and from whether the user put a barrier on it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import lookup
from killedsde.runtime.native.facts import ABSORBS, DISTANT, REMOTE, RETURNS, STAYS
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import schedule
from killedsde.runtime.planning.formulas import Formulas

_FURTHEST_EXPONENT = 0.97  # of σ. Above it, paths would need x below the range of doubles to come near
_MOST_GAMMA, _STEEP_GAMMA = 40.0, 4.0  # that a kernel takes, lest wᵞ overflow; and in place of any larger one
LEAST_LOOSE_GAMMA = 0.7  # above this the weights stay tame when the kernel's γ is not quite the model's
_NEAR_ZERO, _NEAR_OTHER = np.array([2.0**-160, 2.0**-200]), np.array([2.0**-28, 2.0**-34])  # relative distances
#: How near a singular end the formulas are read, as a share of the model's scale in w: at x = 0, where x keeps all its
#: digits, and elsewhere.
CLAMP, CLAMP_ELSEWHERE = 1e-4, 1e-3
_PARTS, _SNAP = 60, (1e-10, 1e-3)  # an exponent this near to so many parts of 1 is taken for it: at 0, and elsewhere
_LEAST_POWER = 0.01  # of the distance: what changes more slowly has a limit
_WHEN = np.array([0.03, 0.41, 0.97])  # the shares of each epoch at which an end is examined
_SEARCH = 1e4  # ends are looked for out to so many times |x0| + σ√T
_UNREACHED = 50.0  # standard deviations


class End(NamedTuple):
    side: str
    kind: str
    place: float
    exponent: float = 0.0  # of σ
    gamma: float = 0.0
    steady: bool = True  # the kernel's γ is the model's at all times

    @property
    def order(self) -> float:
        """Of the Bessel function."""
        return self.gamma - 0.5 if self.kind == RETURNS else 0.5 - self.gamma

    @property
    def blur(self) -> float:
        """The most that reading nothing right at the end can change what paths find, as a share of it."""
        return float(CLAMP ** (1 if self.steady or self.kind != RETURNS else min(2 * self.gamma - 1, 1)))

    @property
    def power(self) -> float:
        """The density goes as this power of w."""
        return 2 * self.gamma if self.kind == RETURNS else 1.0


def _limits(model: Model, times: np.ndarray, place: float, inward: int, size: float) -> tuple[float, np.ndarray, bool]:
    """At a place: σ's exponent, by time the limit of distance·b/σ², and whether b leads away from it."""
    x = place + inward * (abs(place) * _NEAR_OTHER if place else size * _NEAR_ZERO)
    distance = abs(x - place)
    b, sigma = model.inspect(times.repeat(2), np.tile(x, len(times)), at.B_FORMULA, at.SIGMA).reshape(2, -1, 2)
    exponent = float(np.log(sigma[0, 0] / sigma[0, 1]) / np.log(distance[0] / distance[1]))
    if abs(exponent * _PARTS - round(np.nan_to_num(exponent) * _PARTS)) < _SNAP[bool(place)]:
        exponent = round(exponent * _PARTS) / _PARTS
    pull = inward * distance * b / sigma**2
    ratio, shrinking = pull[:, 1] / pull[:, 0], (distance[1] / distance[0]) ** _LEAST_POWER
    limit = pull[:, 1] + np.diff(pull)[:, 0] * distance[1] / -np.diff(distance)
    limit = np.where(ratio > 1 / shrinking, np.inf * pull[:, 1], limit)
    led_away = bool((inward * b[:, 1] > shrinking * abs(b[:, 0])).any())
    return exponent, np.where((ratio < shrinking) | (pull[:, 1] == 0), 0, limit), led_away


def _classified(side: str, place: float, exponent: float, pull: np.ndarray, led_away: bool, fence: str | None) -> End:
    """`fence` is "kill" or "wall" if the user put a barrier on it."""
    gamma = (pull - exponent / 2) / (1 - exponent)
    least, most = float(gamma.min()), float(gamma.max())
    steady = most - least < 1e-9 * (1 + abs(least))
    comes_back = fence == "wall" or (fence is None and ((pull != 0).any() or (led_away and exponent > 0)))
    where = f"near x = {place:.6g}"
    if least >= 0.5 or (least > -0.5 + 1e-9 and comes_back):
        if not steady and least < LEAST_LOOSE_GAMMA:
            raise InputError(
                f"{where} the drift over sigma² changes with time while paths come close, which is not supported"
            )
        taken = _STEEP_GAMMA if least > _MOST_GAMMA else least
        return End(side, RETURNS, place, exponent, taken, steady and most <= _MOST_GAMMA)
    if most >= 0.5 or (most > -0.5 + 1e-9 and comes_back):
        raise InputError(f"{where} paths are absorbed at some times and not at others, which is not supported")
    if least == -math.inf:
        raise InputError(f"{where} the drift drives paths into the end faster than 1/distance, which is not supported")
    kind = ABSORBS if fence == "kill" else STAYS
    return End(side, kind, place, exponent, max(most, -_MOST_GAMMA), steady and least >= -_MOST_GAMMA)


@np.errstate(all="ignore")
def find_ends(model: Model, formulas: Formulas, x0: np.ndarray, end: float, varied: tuple[int, ...]) -> tuple[End, ...]:
    """The nearest on each side of the starts that no barrier shields, from the program that knows of none."""
    facts = model.facts
    if not (facts.guided and facts.may_end):
        return ()
    epochs = formulas.epochs(formulas.closing(end) or end) if facts.timed else np.zeros((1, 2))
    times = (epochs[:, :1] + np.diff(epochs) * _WHEN[: 1 + 2 * facts.timed]).ravel()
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
            exponent, pull, led_away = _limits(model, times, place, inward, size)
            if math.isnan(exponent) or np.isnan(pull).any() or (abs(exponent) < 1e-6 and not pull.any()):
                continue
            shields = fence is not None and innermost > inward * place + slack  # at some times
            if exponent > _FURTHEST_EXPONENT and shields:
                ends.append(End(side, DISTANT, _out_of_reach(model, times, place, start, end)))
            elif exponent > _FURTHEST_EXPONENT and fence:
                ends.append(End(side, REMOTE, place))
            elif exponent <= _FURTHEST_EXPONENT and not shields:
                on_it = fence and outermost >= inward * place - slack
                if place in moved or (on_it and model.inspect(times, middle, row, tangents=True)[0, 1:].any()):
                    raise InputError(
                        f"wrt: the parameter moves the end at x = {place:.6g}, or its barrier. That is not supported"
                    )
                ends.append(_classified(side, place, exponent, pull, led_away, fence if on_it else None))
            break
    return tuple(ends)


def _out_of_reach(model: Model, times: np.ndarray, place: float, start: float, end: float) -> float:
    """An x, on the way to a zero that is infinitely far in w, whose chance of being reached underflows."""
    x = place + (start - place) * 2.0 ** -np.arange(900.0 if place == 0 else 40)
    sigmas = model.inspect(times.repeat(len(x)), np.tile(x, len(times)), at.SIGMA).reshape(len(times), -1)
    sigma = abs(sigmas).max(axis=0)
    way = np.cumsum(abs(np.diff(x)) / sigma[:-1])
    far = _UNREACHED * math.sqrt(end) + end * np.max(sigma[:-1] / abs(np.diff(x)))
    return float(x[min(way.searchsorted(far) + 1, len(x) - 1)])


@functools.lru_cache(maxsize=16)
def bessel_table(order: float) -> np.ndarray:
    """For `lookup.bessel_log`."""
    from scipy.special import hyp0f1, ive  # only models with such an end pay for the import

    nodes, starts = chebyshev.chebpts1(lookup.TERMS), np.arange(lookup.LEAST_LOG, lookup.MOST_LOG, lookup.LOG_STEP)
    z, turn = np.exp(starts[:, None] + lookup.LOG_STEP * (nodes + 1) / 2), order + 1
    # Below the turn, I itself may underflow.
    small = order * np.log(z / 2) - math.lgamma(turn) + np.log(hyp0f1(turn, np.minimum(z, turn) ** 2 / 4)) - z
    logs = np.log(2 * np.pi * z) / 2 + np.where(z < turn, small, np.log(ive(order, np.maximum(z, turn))))
    series = logs @ np.linalg.inv(chebyshev.chebvander(nodes, lookup.TERMS - 1)).T
    return np.asarray(series @ schedule.to_powers(np.polynomial.Chebyshev, lookup.TERMS))
