"""Boxes in t and x, and the domain between the barriers."""

import functools
from typing import Any, NamedTuple

import numpy as np

from killedsde.symbolic.breaks import intervals
from killedsde.symbolic.breaks.tape import IN_T, Evaluator, Node

OFF_CENTRE = 0.4812118250596034  # a share of a box that no round number or period falls on
NEAR_ZERO = 1e-26  # as a share of the span, how closely 0 is approached: 1/√t loses 1e-13 of its integral
_FINEST = 8 * intervals.EPS  # relative to its place, a side that rounding leaves nothing to learn in


@functools.cache
def even(parts: int) -> np.ndarray:
    return np.linspace(0, 1, parts + 1)


def inside(side: np.ndarray) -> np.ndarray:
    point: np.ndarray = side[0] + OFF_CENTRE * (side[1] - side[0])
    return point


def is_finest(side: np.ndarray, span: Any) -> np.ndarray:
    finest: np.ndarray = side[1] - side[0] <= _FINEST * intervals.magnitude(side) + NEAR_ZERO * span
    return finest


class Boxes(NamedTuple):
    row: np.ndarray  # which of the caller's boxes each is a part of
    t: np.ndarray
    x: np.ndarray

    @classmethod
    def of(cls, first: Any, last: Any, low: Any, high: Any) -> "Boxes":
        sides = np.empty((4, np.broadcast(first, last, low, high).size))
        sides[0] = first
        sides[1] = last
        sides[2] = low
        sides[3] = high
        return cls(np.arange(sides.shape[1]), sides[:2], sides[2:])

    @classmethod
    def join(cls, parts: list["Boxes"]) -> "Boxes":
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.row)

    def side(self, axis: int) -> np.ndarray:
        return self.t if axis == IN_T else self.x

    def with_side(self, axis: int, side: np.ndarray) -> "Boxes":
        return Boxes(self.row, side, self.x) if axis == IN_T else Boxes(self.row, self.t, side)

    def collapse(self, axis: int) -> "Boxes":
        return self.with_side(axis, intervals.point(inside(self.side(axis))))

    def take(self, which: Any) -> "Boxes":
        return Boxes(self.row[which], self.t[:, which], self.x[:, which])

    def split(self, axis: int, shares: np.ndarray) -> "Boxes":
        """Cut each at these shares of its side, which rise from 0 to 1."""
        side = self.side(axis)
        parts = len(shares) - 1
        edges = side[0, :, None] + (side[1] - side[0])[:, None] * shares
        edges[:, -1] = side[1]
        cut = np.array((edges[:, :-1], edges[:, 1:])).reshape(2, -1)
        row = self.row.repeat(parts)
        return Boxes(row, cut, self.x.repeat(parts, 1)) if axis == IN_T else Boxes(row, self.t.repeat(parts, 1), cut)


class Domain(NamedTuple):
    evaluator: Evaluator
    lower: Node
    upper: Node  # a barrier that is absent is an infinite number

    @property
    def moves(self) -> bool:
        return bool(self.lower.varies or self.upper.varies)

    def unbounded(self) -> "Domain":
        number = self.evaluator.tape.number
        return Domain(self.evaluator, number(-np.inf), number(np.inf))

    def ends(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        """What lies between the barriers, at times t, of the intervals x."""
        lower, upper = self.evaluator.at((self.lower, self.upper), t)
        return np.array((np.fmax(x[0], lower), np.fmin(x[1], upper)))

    def clip(self, boxes: Boxes) -> Boxes:
        """Boxes without what is outside the barriers at all their times."""
        if self.moves:
            lower, upper = self.evaluator.over((self.lower, self.upper), boxes.t, boxes.x)
            x = np.array((np.fmax(boxes.x[0], lower[0]), np.fmin(boxes.x[1], upper[1])))
        else:
            x = self.ends(boxes.t, boxes.x)
        clipped = Boxes(boxes.row, boxes.t, x)
        kept = x[0] <= x[1]
        return clipped if np.count_nonzero(kept) == len(kept) else clipped.take(kept)
