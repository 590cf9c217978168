"""A point at which a formula vanishes or changes sign, by branch and bound."""

import numpy as np

from killedsde.symbolic.breaks import intervals
from killedsde.symbolic.breaks.boxes import NEAR_ZERO, Boxes, Domain, even, inside, is_finest
from killedsde.symbolic.breaks.intervals import holds_zero
from killedsde.symbolic.breaks.roots import LEAST_GAP, is_clear
from killedsde.symbolic.breaks.tape import IN_T, IN_X, Node

_BATCH = 128  # of the boxes in doubt, those with the least values are split first, so that a zero is soon reached
_PARTS = 16  # of each
_MOST_PASSES = 200  # a jump along a curve stays in doubt at every size, so the search must end
_VANISHED = 1e-4  # share of its size that a formula has a rounding error from its root: |x − 1|^0.3 has less
_HALVINGS = 90  # of a segment, down to NEAR_ZERO


def find_zero(domain: Domain, node: Node, boxes: Boxes) -> tuple[float, float] | None:
    if not node.varies and domain.evaluator.at((node,), 0.0)[0] != 0:
        return None
    boxes = domain.clip(boxes)
    if is_clear(domain.evaluator.over((node,), boxes.t, boxes.x)[0]):
        return None
    return _Hunt(domain, node, boxes._replace(row=np.arange(boxes.size))).run()


class _Hunt:
    def __init__(self, domain: Domain, node: Node, whole: Boxes) -> None:
        self.domain = domain
        self.evaluator = domain.evaluator
        self.node = node
        self.whole = whole
        self.axes = [axis for axis in (IN_T, IN_X) if (node.varies | IN_T * domain.moves) & axis]
        self.references = np.full((3, whole.size), np.nan)  # t, x and the value at a point of each epoch

    def run(self) -> tuple[float, float] | None:
        boxes = self.whole
        waiting = self.whole.take(slice(0))
        heights = np.empty(0)
        size = 0.0
        for _ in range(_MOST_PASSES):
            seen = self._samples(boxes)
            size = size or float(np.max(abs(seen[2]), where=np.isfinite(seen[2]), initial=0.0))
            self._mend_holes(seen, size)
            if found := self._crossing(boxes.row, seen):
                return found
            height = np.fmin.reduce(abs(seen[2]))
            doubt = self._in_doubt(boxes)
            finest = np.ones(boxes.size, bool)
            for axis in self.axes:
                finest &= is_finest(boxes.side(axis), np.ptp(self.whole.side(axis)))
            if (vanished := doubt & finest & (height <= _VANISHED * size)).any():
                return float(seen[0, 0, vanished.argmax()]), float(seen[1, 0, vanished.argmax()])
            doubt &= ~finest
            waiting = Boxes.join([boxes.take(doubt), waiting])
            heights = np.append(height[doubt], heights)
            if not waiting.size:
                break
            order = heights.argsort(kind="stable")
            boxes = waiting.take(order[:_BATCH])
            waiting = waiting.take(order[_BATCH:])
            heights = heights[order[_BATCH:]]
            for axis in self.axes:
                boxes = boxes.split(axis, even(round(_PARTS ** (1 / len(self.axes)))))
            boxes = self.domain.clip(boxes)
        return None

    def _samples(self, boxes: Boxes) -> np.ndarray:
        """t, x and the value, at the middle and the corners of what the domain holds of each box."""
        t = np.array((inside(boxes.t), *boxes.t, *boxes.t))
        ends = self.domain.ends(t, np.broadcast_to(boxes.x[:, None], (2, *t.shape)))
        x = np.array((inside(ends[:, 0]), *ends[0, 1:3], *ends[1, 3:]))
        return np.array((t, x, np.where(ends[0] <= ends[1], self.evaluator.at((self.node,), t, x)[0], np.nan)))

    def _mend_holes(self, seen: np.ndarray, size: float) -> None:
        """Forget a zero at one point alone, as (x < 1) + (x > 1) has: no path is ever there."""
        if (zero := seen[2] == 0).any():
            t, x = seen[:2, zero]
            beside = x + np.array([[-1], [1]]) * (LEAST_GAP * abs(x) + NEAR_ZERO * np.ptp(self.whole.x))
            near = np.broadcast_to(abs(self.evaluator.at((self.node,), t, beside)[0]), beside.shape)
            seen[2, zero] = np.where((near > _VANISHED * size).all(axis=0), np.nan, 0.0)

    def _in_doubt(self, boxes: Boxes) -> np.ndarray:
        """Whether both the plain enclosure and the mean-value form hold zero."""
        tape = self.node.tape
        middle = boxes.collapse(IN_T).collapse(IN_X)
        nodes = self.node, self.node.slope(tape.t), self.node.slope(tape.x)
        value, *slopes = self.evaluator.over(nodes, boxes.t, boxes.x, loose=True)
        sides = zip(slopes, (boxes.t, boxes.x), strict=True)
        change = sum(intervals.magnitude(slope) * (side[1] - side[0]) for slope, side in sides)
        least = intervals.fabs(self.evaluator.over((self.node,), middle.t, middle.x, loose=True)[0])[0]
        doubt: np.ndarray = holds_zero(value) & ~(least > change)
        return doubt

    def _crossing(self, row: np.ndarray, seen: np.ndarray) -> tuple[float, float] | None:
        """A zero among the samples, or between two of an epoch that differ in sign."""
        row = np.tile(row, seen.shape[1])
        seen = seen.reshape(3, -1)
        if (zero := seen[2] == 0).any():
            return float(seen[0, zero.argmax()]), float(seen[1, zero.argmax()])
        fresh = np.isnan(self.references[2, row]) & ~np.isnan(seen[2])
        rows, first = np.unique(row[fresh], return_index=True)
        self.references[:, rows] = seen[:, fresh][:, first]
        if not (opposite := np.sign(seen[2]) * np.sign(self.references[2, row]) < 0).any():
            return None
        k = opposite.argmax()
        near = self.references[:2, row[k]]
        far = seen[:2, k]
        for _ in range(_HALVINGS):
            middle = (near + far) / 2
            crossed = np.sign(self.evaluator.at((self.node,), *middle)[0]) != np.sign(self.references[2, row[k]])
            near, far = (near, middle) if crossed else (middle, far)
        return float(far[0]), float(far[1])
