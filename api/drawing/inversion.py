"""Inverting distribution functions, by a table that is straight between its knots.

Each case has one or more *branches*, such as its two barriers, laid end to end on the scale of chance. A draw's key is
its case's number plus a uniform variable. Cells are halved until a straight line fits them. A case with many draws gets
its whole table, and one with few only the cells that its keys fall in.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from killedsde.drawing.distribution import AIM

#: From so many draws on, a case gets its whole table.
MANY_DRAWS = 256
_LARGEST_CELL = 1 / 128  # in chance. A larger one could be straight at its middle by accident
_MOST_HALVINGS = 60
_BUCKETS = 1 << 17  # in the index that saves most keys a search

#: From branches and places to the chance of ending on the branch by that place.
Function = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Cells(NamedTuple):
    branch: np.ndarray
    left: np.ndarray
    right: np.ndarray
    below: np.ndarray  # the function at the left
    above: np.ndarray  # and at the right
    bend: np.ndarray  # the most that it may stray from a straight line

    def take(self, chosen: np.ndarray) -> "Cells":
        return Cells(*(values[chosen] for values in self))


def _joined(parts: list[Cells]) -> Cells:
    return Cells(*map(np.concatenate, zip(*parts, strict=True)))


def first_cells(function: Function, knots: np.ndarray) -> Cells:
    """`knots` are rising, by [branch, knot]. Each branch begins with a cell of no length, for an atom there."""
    branch = np.arange(len(knots))[:, None].repeat(knots.shape[1], axis=1)
    values = function(branch.ravel(), knots.ravel()).reshape(knots.shape)
    values = np.maximum.accumulate(values.clip(0, 1), axis=1)
    left = np.column_stack([knots[:, 0], knots[:, :-1]])
    below = np.column_stack([np.zeros(len(knots)), values[:, :-1]])
    bend = np.where(left < knots, values - below, 0)
    return Cells(*(array.ravel() for array in (branch, left, knots, below, values, bend)))


class Table:
    """The key of a value of the function is `offsets + scales × value`, each by branch."""

    def __init__(
        self,
        function: Function,
        cells: Cells,
        offsets: np.ndarray,
        scales: np.ndarray,
        is_whole: np.ndarray,
        keys: np.ndarray,
    ) -> None:
        """`is_whole` is by branch, and `keys` are those of all draws on the other branches."""
        keys = np.sort(keys)
        finished = []
        for halvings in range(_MOST_HALVINGS + 1):
            low, high = (offsets[cells.branch] + scales[cells.branch] * end for end in (cells.below, cells.above))
            is_held = keys.searchsorted(low) < keys.searchsorted(high)
            cells = cells.take((low < high) & (is_whole[cells.branch] | is_held))
            middle = (cells.left + cells.right) / 2
            is_coarse = (cells.bend > AIM) | (cells.above - cells.below > _LARGEST_CELL)
            is_coarse &= (cells.left < middle) & (middle < cells.right) & (halvings < _MOST_HALVINGS)
            finished.append(cells.take(~is_coarse))
            if not is_coarse.any():
                break
            cells = _halved(function, cells.take(is_coarse))
        cells = _joined(finished)
        low = offsets[cells.branch] + scales[cells.branch] * cells.below
        order = np.argsort(low)
        self.cells = cells.take(order)
        self._low = low[order]
        self._slope = (self.cells.right - self.cells.left) / (self.cells.above - self.cells.below)
        self._slope /= scales[self.cells.branch]
        self._buckets_to_a_key = _BUCKETS / (np.floor(offsets.max()) + 1)
        self._index = self._search(np.arange(_BUCKETS + 2) / self._buckets_to_a_key)

    @property
    def error(self) -> float:
        """Of the straight lines. A cell's bend is itself an estimate, so it counts twice."""
        return 2 * float(self.cells.bend.max(initial=0))

    def _search(self, keys: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(self._low.searchsorted(keys, "right") - 1, 0))

    def invert(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The branch and the place of each key."""
        bucket = (keys * self._buckets_to_a_key).astype(np.intp)
        cell = self._index[bucket]
        unsure = np.flatnonzero(cell != self._index[bucket + 1])
        cell[unsure] = self._search(keys[unsure])
        place = self.cells.left[cell] + (keys - self._low[cell]) * self._slope[cell]
        return self.cells.branch[cell], np.minimum(place, self.cells.right[cell])


def _halved(function: Function, cells: Cells) -> Cells:
    middle = (cells.left + cells.right) / 2
    value = function(cells.branch, middle).clip(cells.below, cells.above)
    # Halving quarters a parabola's bend. The parent's own guards against a cell that is straight only at its middle.
    bend = np.maximum(abs(value - (cells.below + cells.above) / 2) / 4, cells.bend / 8)
    first = cells._replace(right=middle, above=value, bend=np.minimum(bend, value - cells.below))
    second = cells._replace(left=middle, below=value, bend=np.minimum(bend, cells.above - value))
    return _joined([first, second])
