"""How σ and b behave as x nears a place, read from the formulas at two points very close to it."""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native.module import Model

# The distances of the two points: from 0 as shares of the model's scale, and from another place as shares of it.
_NEAR_ZERO = np.array([2.0**-160, 2.0**-200])
_NEAR_OTHER = np.array([2.0**-24, 2.0**-28])
_CLOSER = 2.0**-16  # times those, for a second look
_HUGE = 1e150  # a σ whose square is about to overflow
_PARTS = 60  # an exponent that is all but a whole number of these parts of 1 is taken for it
_SNAP_AT_ZERO = 1e-10  # "all but", in parts
_SNAP_ELSEWHERE = 1e-3
_LEAST_POWER = 0.01  # of the distance: what changes more slowly has a limit,
_SLIGHTEST_POWER, _SAME_POWER = 1e-9, 1e-4  # unless it is σ, whose power is above the first and steady to the second


class Limits(NamedTuple):
    exponent: np.ndarray  # by bank: σ goes as this power of the distance
    pull: np.ndarray  # by [bank, time]: distance·b/σ², which may be infinite
    drift: np.ndarray  # by time: the sign of b away from the place, or 0 if b vanishes there

    @property
    def gamma(self) -> np.ndarray:
        """By [bank, time]: the drift in w goes as γ/w."""
        exponent = self.exponent[:, None]
        gamma = (self.pull - exponent / 2) / (1 - exponent[0])
        gamma[1:] += gamma[0] * exponent[1:] / (1 - exponent[0])
        return np.asarray(gamma)


def points_beside(model: Model, t: float, place: float, inward: int, size: float) -> tuple[float, ...]:
    """Two x near a place, the nearer last, as near as the digits of x and the range of σ² allow."""
    if place:
        return tuple(place + inward * abs(place) * _NEAR_OTHER)
    shares = _NEAR_ZERO
    while shares[0] < _CLOSER and abs(model.inspect(t, inward * size * shares[1] * _CLOSER, at.SIGMA)[0, 0]) > _HUGE:
        shares = np.sqrt(shares)
    return tuple(inward * size * shares)


def limits_at(model: Model, times: np.ndarray, place: float, beside: tuple[float, ...]) -> Limits:
    distance = np.array(beside) - place  # with its sign
    far, near = distance
    span = math.log(far / near)
    seen = model.inspect(times.repeat(2), np.tile(beside, len(times)), at.B_FORMULA, at.SIGMA, tangents=True)
    b, sigma = seen.reshape(2, -1, len(times), 2)  # each by [bank, time, point]
    log_sigma_tangents = sigma[1:] / sigma[0]

    exponent = np.append(np.log(sigma[0, 0, 0] / sigma[0, 0, 1]), -np.diff(log_sigma_tangents[:, 0])) / span
    parts = exponent[0] * _PARTS
    if math.isfinite(parts) and abs(parts - round(parts)) < (_SNAP_ELSEWHERE if place else _SNAP_AT_ZERO):
        exponent[0] = round(parts) / _PARTS

    pull = distance * b / sigma[0] ** 2
    pull[1:] -= 2 * pull[0] * log_sigma_tangents
    far_pull = pull[..., 0]
    near_pull = pull[..., 1]
    ratio = near_pull / far_pull
    shrinking = math.exp(-_LEAST_POWER * span)
    limit = near_pull + (near_pull - far_pull) * near / (far - near)  # along a line
    limit = np.where(ratio > 1 / shrinking, np.inf * near_pull, limit)
    limit[(abs(ratio) < shrinking) | (near_pull == 0)] = 0

    far_b, near_b = b[0].T
    drift = np.where(abs(near_b) > shrinking * abs(far_b), np.sign(near * near_b), 0)
    return Limits(exponent, limit, drift)


def is_power(model: Model, t: float, place: float, beside: tuple[float, ...]) -> bool:
    """Whether σ goes as a power of the distance. At a steep kink or a cusp it seems to, but less so closer in."""
    distance = np.array(beside) - place
    sigma = model.inspect(t, place + np.append(distance, distance * _CLOSER), at.SIGMA)[0]
    outer, inner = abs(np.log(sigma[::2] / sigma[1::2])) / math.log(distance[0] / distance[1])
    if outer > _LEAST_POWER:
        return bool(not inner < 0.8 * outer)
    return bool(outer > _SLIGHTEST_POWER and abs(inner - outer) < _SAME_POWER * outer)


def arrives(model: Model, times: np.ndarray, place: float, beside: tuple[float, ...], exponent: float) -> bool:
    """Whether paths can get to a zero of σ that is all but infinitely far in w: by their noise, or by the drift."""
    distance = np.array(beside) - place
    b = model.inspect(times.repeat(2), np.tile(beside, len(times)), at.B_FORMULA).reshape(-1, 2)
    far_rate, near_rate = (b / distance).T
    unbounded = abs(near_rate) > abs(far_rate) * (distance[0] / distance[1]) ** _LEAST_POWER
    return bool(np.where(unbounded, near_rate < 0, exponent < 1).any())
