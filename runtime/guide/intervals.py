"""Intervals of time or of ξ, for all epochs in flat arrays, and cutting them finer."""

import math
from typing import Any, NamedTuple

import numpy as np

#: No interval is cut below this share of its distance from 0.
RESOLUTION = 1e-13
#: As a bound on the length of an interval: none.
ANY_SIZE = math.inf
_SLACK = 0.25  # an interval may be this share too long and stay whole


def sort_key(epoch: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Keys that sort by epoch and then by place, as NumPy sorts complex numbers. A sum would lose digits."""
    return np.asarray(epoch + 1j * place)


class Intervals(NamedTuple):
    """Sorted by epoch, and then from left to right. The solution may be singular at a sharp end."""

    epoch: np.ndarray
    left: np.ndarray
    right: np.ndarray
    sharp_left: np.ndarray
    sharp_right: np.ndarray

    @property
    def size(self) -> np.ndarray:
        return np.asarray(self.right - self.left)

    def holding(self, epoch: np.ndarray, place: np.ndarray) -> np.ndarray:
        """The interval of each place in its epoch, or the nearest."""
        found = sort_key(self.epoch, self.left).searchsorted(sort_key(epoch, place), "right") - 1
        return np.asarray(np.maximum(found, self.epoch.searchsorted(epoch)))

    def cut(self, first: Any, last: Any, longest: Any, ratio: float, fewest: Any = 1) -> "Intervals":
        """Into pieces of about the lengths `first` and `last` at the ends, which grow by `ratio` up to `longest`."""
        size, growth = self.size, math.log(ratio)
        least = RESOLUTION * np.maximum(abs(self.left), abs(self.right))
        longest = np.maximum(longest, least)
        # A piece that starts where the local length is a has the length a·(ratio − 1)/growth.
        a, b = (np.minimum(np.maximum(end, least) * (growth / (ratio - 1)), longest) for end in (first, last))
        meeting = np.clip((size + (b - a) / growth) / 2, 0, size)
        rise, fall = np.minimum((longest - a) / growth, meeting), np.minimum((longest - b) / growth, size - meeting)
        rising, falling = np.log1p(growth * rise / a) / growth, np.log1p(growth * fall / b) / growth
        total = rising + (size - rise - fall) / longest + falling
        counts = np.maximum(np.ceil(total - _SLACK), fewest).astype(int)
        parent = np.repeat(np.arange(len(size)), counts)
        number = np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]
        left, right, a, b, longest, rise, rising, falling, total, counts = (
            np.broadcast_to(values, size.shape)[parent]
            for values in (self.left, self.right, a, b, longest, rise, rising, falling, total, counts)
        )
        s = number * total / counts
        edges = np.where(
            s <= rising,
            left + a * np.expm1(growth * np.minimum(s, rising)) / growth,
            np.where(
                total - s <= falling,
                right - b * np.expm1(growth * np.minimum(total - s, falling)) / growth,
                left + rise + (s - rising) * longest,
            ),
        )
        is_first, is_last = number == 0, number == counts - 1
        ends = np.where(is_last, right, np.concatenate([edges[1:], edges[:1]]))
        sharp = self.sharp_left[parent] & is_first, self.sharp_right[parent] & is_last
        return Intervals(self.epoch[parent], edges, ends, *sharp)


class Knots(NamedTuple):
    """Places at which intervals must end."""

    epoch: np.ndarray
    place: np.ndarray
    size: np.ndarray  # of the intervals beside it
    sharp: np.ndarray

    @classmethod
    def of(cls, epoch: Any, place: np.ndarray, size: Any = np.inf, sharp: Any = False) -> "Knots":
        zero = np.zeros(len(place), int)
        return cls(epoch + zero, place, size + zero, (sharp + zero) > 0)


def spanning(
    knots: list[Knots], low: np.ndarray, high: np.ndarray, longest: np.ndarray, ratio: float, fewest: int
) -> Intervals:
    """Intervals from low to high in each epoch, which are among the knots. Of knots that coincide, the first stays."""
    epoch, place, size, sharp = map(np.concatenate, zip(*knots, strict=True))
    order = np.lexsort((place, epoch))
    order = order[(place[order] >= low[epoch[order]]) & (place[order] <= high[epoch[order]])]
    epoch, place, size, sharp = epoch[order], place[order], size[order], sharp[order]
    apart = (np.diff(place) > 10 * RESOLUTION * abs(place[1:])) | (np.diff(epoch) > 0)
    apart |= (place[:-1] == low[epoch[1:]]) & (place[1:] == high[epoch[1:]])
    heads = np.flatnonzero(np.concatenate([[True], apart]))
    chosen = np.argsort(order).argsort()  # the order in which they were given
    kept = np.argsort(chosen)[np.minimum.reduceat(chosen, heads)]
    epoch, place = epoch[kept], place[kept]
    size, sharp = np.minimum.reduceat(size, heads), np.logical_or.reduceat(sharp, heads)
    inner = np.flatnonzero(epoch[1:] == epoch[:-1])
    for _ in range(3):  # a knot near a fine one is fine too
        step = (place[inner + 1] - place[inner]) * (ratio - 1)
        size[inner + 1] = np.minimum(size[inner + 1], size[inner] + step)
        size[inner] = np.minimum(size[inner], size[inner + 1] + step)
    whole = Intervals(epoch[inner], place[inner], place[inner + 1], sharp[inner], sharp[inner + 1])
    at_an_end = (whole.left == low[whole.epoch]) | (whole.right == high[whole.epoch])
    return whole.cut(size[inner], size[inner + 1], longest[whole.epoch], ratio, np.where(at_an_end, fewest, 1))
