"""Interval arithmetic over many boxes at once.

An interval is an array of two rows, its lower and its upper ends; a constant is a float. It holds the values
that are defined, and is NaN where none is. Rounding to nearest is monotone, so it holds the values that
doubles give; `loosen` makes room for code that rounds another way.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

EPS = float(np.finfo(float).eps)
_SLACK = 4 * EPS * np.array([[-1.0], [1.0]])  # more than a fused multiply-add or another library's exp differs by
_WHOLE = np.array([[-np.inf], [np.inf]])


def point(u: np.ndarray) -> np.ndarray:
    return np.array((u, u))


def loosen(u: np.ndarray) -> np.ndarray:
    loose: np.ndarray = u * (1 + np.sign(u) * _SLACK)
    return loose


def holds_zero(u: np.ndarray) -> np.ndarray:
    holds: np.ndarray = (u[0] <= 0) & (u[1] >= 0)
    return holds


def magnitude(u: Any) -> Any:
    return abs(u) if isinstance(u, float) else np.maximum(-u[0], u[1])


def hull(u: np.ndarray) -> np.ndarray:
    return np.array((np.minimum(u[0], u[1]), np.maximum(u[0], u[1])))


def multiply(a: Any, b: Any) -> Any:
    """A constant comes first. An infinite end is never attained, so 0·∞ is 0."""
    if isinstance(a, float):
        return np.where(np.isnan(b), b, 0.0) if a == 0 else a * b if a > 0 else a * b[::-1]
    corners = a[:, None] * b
    if math.isnan(np.vdot(corners, corners)):
        corners[np.isnan(corners) & ~np.isnan(a[:, None]) & ~np.isnan(b)] = 0
    least = np.minimum(corners[0], corners[1])
    most = np.maximum(corners[0], corners[1])
    return np.array((np.minimum(least[0], least[1]), np.maximum(most[0], most[1])))


def fabs(u: np.ndarray) -> np.ndarray:
    return np.array((np.maximum(np.maximum(u[0], -u[1]), 0.0), np.maximum(-u[0], u[1])))


def _within(u: np.ndarray, least: float, most: float) -> np.ndarray:
    inside: np.ndarray = np.minimum(np.maximum(u, least), most) + 0.0  # the sum turns −0 into 0
    inside[:, (u[1] < least) | (u[0] > most)] = np.nan
    return inside


def monotone(
    function: Callable[[Any], Any], direction: int, least: float, most: float
) -> Callable[[np.ndarray], np.ndarray]:
    if (least, most) == (-np.inf, np.inf):
        return lambda u: function(u)[::direction]
    return lambda u: function(_within(u, least, most))[::direction]


def wave(function: Callable[[Any], Any], peak: float) -> Callable[[np.ndarray], np.ndarray]:
    def enclose(u: np.ndarray) -> np.ndarray:
        ends = hull(function(u))
        turns = (u - peak) / (2 * math.pi)
        peaks = np.floor(turns)
        troughs = np.floor(turns + 0.5)
        ends[0, troughs[1] > troughs[0]] = -1
        ends[1, peaks[1] > peaks[0]] = 1
        return ends

    return enclose


def _fixed_power(base: np.ndarray, exponent: float) -> np.ndarray:
    if exponent % 2 != 1:
        ends = (fabs(base) if exponent % 2 == 0 else _within(base, 0.0, np.inf)) ** exponent
        return np.asarray(ends if exponent > 0 else ends[::-1])
    if exponent > 0:
        return np.asarray(base**exponent)
    return np.where((base[0] < 0) & (base[1] >= 0), _WHOLE, (base[::-1] + 0.0) ** exponent)


def power(base: Any, exponent: Any) -> np.ndarray:
    if isinstance(exponent, float):
        return _fixed_power(base, exponent)
    base = np.broadcast_to(base, exponent.shape)
    corners = _within(base, 0.0, np.inf)[:, None] ** exponent
    ends = np.array((corners.min(axis=(0, 1)), corners.max(axis=(0, 1))))
    signed = (base[0] < 0) & (np.ceil(exponent[0]) <= exponent[1])  # a negative base has only whole powers
    ends[:, signed] = _WHOLE
    fixed = signed & (exponent[0] == exponent[1])
    for whole in np.unique(exponent[0, fixed]):
        same = fixed & (exponent[0] == whole)
        ends[:, same] = _fixed_power(base[:, same], whole)
    return ends


def impulse(u: np.ndarray) -> np.ndarray:
    """The slope of a step, which is unbounded over a box that holds the step."""
    return np.array((np.zeros(u.shape[1]), np.where(holds_zero(u) & (u[0] < u[1]), np.inf, 0.0)))
