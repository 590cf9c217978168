"""Every root of a value along lines in t or in x, and the gap around each in which rounding decides its sign.

A line is a box whose other side is a point.
"""

from typing import NamedTuple

import numpy as np

from killedsde.symbolic.breaks import intervals
from killedsde.symbolic.breaks.boxes import NEAR_ZERO, Boxes, even, inside, is_finest
from killedsde.symbolic.breaks.intervals import EPS, holds_zero, point
from killedsde.symbolic.breaks.tape import IN_T, Evaluator, Node

LEAST_GAP = 16 * EPS  # on each side of a root, relative to it: several times what `loosen` adds
_WIDEST_GAP = 1e-4  # of the span. A value that is lost in rounding further than this is zero on a stretch
_WIDENING = 1.9  # of a gap that is not yet safe. Doubling would land on 0, where nothing is rounded
_CLEAR = 1e-9  # an enclosure that misses zero by this share of its size misses it under any rounding
_BATCH = 64  # boxes that cost NumPy hardly more than one does
_PARTS = 8  # of a box in doubt, once there are many
_MOST_BOXES = 400_000  # in one pass: room for the most dates that are allowed, at twenty boxes each
_BOXES_PER_LINE = 256  # and more, if there are very many lines
_NEWTON_STEPS = 160  # enough for bisection alone to reach NEAR_ZERO, were every other step wasted


class TooManyRoots(Exception):
    def __init__(self, axis: int, places: np.ndarray) -> None:
        self.axis = "t" if axis == IN_T else "x"
        self.places = places  # where they still lay unresolved


class Roots(NamedTuple):
    row: np.ndarray
    at: np.ndarray
    gap: np.ndarray  # an interval around each, at whose ends the sign is safe

    @classmethod
    def join(cls, parts: list["Roots"]) -> "Roots":
        return cls(*(np.concatenate(field, axis=-1) for field in zip(NO_ROOTS, *parts, strict=True)))

    def take(self, which: np.ndarray) -> "Roots":
        return Roots(self.row[which], self.at[which], self.gap[:, which])

    def merged(self) -> tuple["Roots", np.ndarray]:
        """Sorted, with those whose gaps overlap as one, for which the earliest stands; and which one each became."""
        if len(self.row) < 2:
            return self, np.arange(len(self.row))
        order = np.lexsort((self.gap[0], self.row))
        row = self.row[order]
        left, right = self.gap[:, order]
        reach = np.maximum.accumulate(row + 1j * right).imag  # complex numbers are ordered by row first
        is_first = np.append(True, (row[1:] > row[:-1]) | (left[1:] > reach[:-1]))
        firsts = np.flatnonzero(is_first)
        earliest = np.minimum.reduceat(order, firsts)
        gap = np.array((left[firsts], np.maximum.reduceat(right, firsts)))
        became = np.empty_like(order)
        became[order] = is_first.cumsum() - 1
        return Roots(row[firsts], self.at[earliest], gap), became


NO_ROOTS = Roots(np.empty(0, int), np.empty(0), np.empty((2, 0)))


def is_clear(enclosure: np.ndarray) -> bool:
    """Whether no box has a root, or nearly has one."""
    clear = (enclosure[0] > _CLEAR * enclosure[1]) | (enclosure[1] < _CLEAR * enclosure[0])
    return bool(np.count_nonzero(clear) == len(clear))


class Search:
    """For the roots of one node along one axis."""

    def __init__(self, evaluator: Evaluator, node: Node, axis: int) -> None:
        self.evaluator = evaluator
        self.node = node
        self.axis = axis
        self.slope = node.slope(node.tape.axis(axis))
        self.is_linear = not self.slope.varies & axis

    def roots(self, lines: Boxes, span: float) -> Roots:
        """Those on the closed lines, in no order. The ends of a stretch of zeros count, and its inside does not."""
        if self.is_linear:
            at = self.solve(lines)
            side = lines.side(self.axis)
            near = (at >= side[0] - _CLEAR * span) & (at <= side[1] + _CLEAR * span)
            lines = lines.take(near)
            at = at[near]
        else:
            parts = lines.split(self.axis, even(max(1, _BATCH // max(1, lines.size))))
            if is_clear(self.evaluator.over((self.node,), parts.t, parts.x)[0]):
                return NO_ROOTS
            lines = self._isolate(parts, span, max(_MOST_BOXES, _BOXES_PER_LINE * lines.size))
            at = self._polish(lines, span)
        if not len(at):
            return NO_ROOTS
        gap = self._gaps(lines, at, span)
        return Roots(lines.row, at if self.is_linear else self._centre(lines.with_side(self.axis, gap), at, span), gap)

    def solve(self, lines: Boxes) -> np.ndarray:
        """The root of a linear node on each line, were it endless."""
        value, slope = self._values(lines, np.zeros(lines.size))
        root: np.ndarray = 0.0 - value / slope
        return root

    def _values(self, lines: Boxes, at: np.ndarray) -> list[np.ndarray]:
        t, x = (at, lines.x[0]) if self.axis == IN_T else (lines.t[0], at)
        return self.evaluator.at((self.node, self.slope), t, x)

    def _noisy(self, lines: Boxes, at: np.ndarray) -> np.ndarray:
        """What any code may compute at several points of each line, as (end, point, line)."""
        other = np.tile(lines.x if self.axis == IN_T else lines.t, len(at))
        t, x = (point(at.ravel()), other) if self.axis == IN_T else (other, point(at.ravel()))
        return self.evaluator.over((self.node,), t, x, loose=True)[0].reshape(2, *at.shape)

    def _isolate(self, boxes: Boxes, span: float, most: int) -> Boxes:
        """Boxes that hold one root each, or that are too small to tell."""
        found = []
        while boxes.size:
            value, slope = self.evaluator.over((self.node, self.slope), boxes.t, boxes.x, loose=True)
            possible = holds_zero(value) & (value[0] < value[1])
            boxes = boxes.take(possible)
            slope = slope[:, possible]
            side = boxes.side(self.axis)
            seen = self._noisy(boxes, np.array((side[0], inside(side), side[1])))
            flat = holds_zero(seen).all(axis=0)
            change = intervals.magnitude(slope) * (side[1] - side[0])
            missed = (seen[0, 1] > change) | (seen[1, 1] < -change)
            monotone = ~holds_zero(slope) & np.isfinite(change + seen.sum(axis=(0, 1)))
            crosses = (seen[0].min(axis=0) <= 0) & (seen[1].max(axis=0) >= 0)
            finest = is_finest(side, span) | (change <= seen[1, 1] - seen[0, 1]) & np.isfinite(change)
            live = ~flat & ~missed
            found.append(boxes.take(live & np.where(monotone, crosses, finest)))
            boxes = boxes.take(live & ~monotone & ~finest)
            if boxes.size * _PARTS > most:
                raise TooManyRoots(self.axis, boxes.side(self.axis)[0])
            boxes = boxes.split(self.axis, even(max(_PARTS, _BATCH // max(1, boxes.size))))
        return Boxes.join(found)

    def _polish(self, boxes: Boxes, span: float) -> np.ndarray:
        """Newton's method, kept within each box. Without a change of sign, the end that is nearer to a root."""
        left, right = boxes.side(self.axis)
        start = self._values(boxes, left)[0]
        stop = self._values(boxes, right)[0]
        nearer = np.where(abs(start) <= abs(stop), left, right)
        crosses = np.sign(start) * np.sign(stop) < 0
        left = np.where(crosses, left, nearer)
        right = np.where(crosses, right, nearer)
        at: np.ndarray = (left + right) / 2
        for _ in range(_NEWTON_STEPS):
            value, slope = self._values(boxes, at)
            before = np.sign(value) == np.sign(start)
            left = np.where(before, at, left)
            right = np.where(before, right, at)
            newton = at - value / slope
            trusted = (newton > left) & (newton < right) | (newton == at)
            at, last = np.where(trusted, newton, (left + right) / 2), at
            if (abs(at - last) <= EPS * abs(at) + NEAR_ZERO * span).all():
                break
        return np.where(abs(at) <= NEAR_ZERO * span, 0.0, at)

    def _centre(self, gaps: Boxes, at: np.ndarray, span: float) -> np.ndarray:
        """A double root is anywhere in its gap by the node's values, but is a simple root of the slope."""
        left, right = gaps.side(self.axis)
        if (wide := right - left > _CLEAR * abs(at) + 4 * NEAR_ZERO * span).any():
            wide &= np.sign(self._values(gaps, left)[1]) * np.sign(self._values(gaps, right)[1]) < 0
            at[wide] = Search(self.evaluator, self.slope, self.axis)._polish(gaps.take(wide), span)
        return at

    def _gaps(self, lines: Boxes, at: np.ndarray, span: float) -> np.ndarray:
        least = np.array([[-1.0], [1.0]]) * np.maximum(LEAST_GAP * abs(at), NEAR_ZERO * span)
        reach = least.copy()
        while True:
            seen = self._noisy(lines, at + reach)
            unsafe = intervals.fabs(seen)[0] < seen[1] - seen[0]  # with a margin, since the noise's edge is ragged
            growing = unsafe & (abs(reach) < _WIDEST_GAP * span)
            if not growing.any():
                gap: np.ndarray = at + np.where(unsafe, least, reach)
                return gap
            reach[growing] *= _WIDENING
