"""A table as polynomial pieces: fitted, evaluated and enclosed. `runtime.native.splines` describes the cells."""

from typing import Any, NamedTuple

import numpy as np

from killedsde.runtime.native.facts import CUBIC_TERMS as TERMS
from killedsde.symbolic.breaks.intervals import EPS

#: How many derivatives are continuous at the outer knots, and at the others.
SMOOTHNESS = {"step": (-1, -1), "linear": (0, 0), "cubic": (1, 2)}
_POWERS = np.arange(TERMS)
_ROUNDING = 16 * EPS  # of the terms of a cubic in two variables, in whatever order they are summed


class Axis(NamedTuple):
    knots: np.ndarray  # one, if the table lacks this axis
    between: str

    def fit(self, values: np.ndarray) -> np.ndarray:
        """From values by [knot, ...] to coefficients by [cell, power, ...]."""
        found = np.zeros((len(values) + 1, len(_POWERS), *values.shape[1:]))
        found[0, 0] = values[0]
        found[1:, 0] = values
        if len(values) > 1 and self.between == "linear":
            found[1:-1, 1] = (np.diff(values, axis=0).T / np.diff(self.knots)).T
        elif len(values) > 1 and self.between == "cubic":
            from scipy.interpolate import CubicSpline  # slow to import, and few models need it

            found[1:-1] = CubicSpline(self.knots, values, bc_type="clamped").c[::-1].swapaxes(0, 1)
        return found

    def cell(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(self.knots.searchsorted(u, "right"))

    def variable(self, cell: np.ndarray, u: np.ndarray) -> np.ndarray:
        """On each cell, at the point of it that is nearest to u."""
        start = self.knots[np.maximum(cell - 1, 0)]
        stop = self.knots[np.minimum(cell, len(self.knots) - 1)]
        return np.asarray(np.clip(u, start, stop) - start)

    def controls(self, cell: np.ndarray, side: np.ndarray, order: int) -> np.ndarray:
        """[box, 4, power]: Bernstein's coefficients of each power's derivative, over a side's part of the cell."""
        start, stop = self.variable(cell, side)
        first = _powers(start, order)
        last = _powers(stop, order)
        third = (stop - start)[:, None] / 3
        inner = first + third * _powers(start, order + 1), last - third * _powers(stop, order + 1)
        return np.stack([first, *inner, last], axis=1)

    def unbounded(self, first: np.ndarray, last: np.ndarray, order: int) -> np.ndarray:
        """Whether the derivative before this one jumps between these cells."""
        outer, inner = SMOOTHNESS[self.between]
        smooth = np.where((first == 0) | (last == len(self.knots)), outer, inner)
        return np.asarray((first < last) & (order > smooth + 1) & (len(self.knots) > 1))


def _powers(s: np.ndarray, order: int) -> np.ndarray:
    """[..., power]: a derivative of 1, s, s² and s³."""
    factors = np.prod(_POWERS - np.arange(order)[:, None], axis=0)
    return np.asarray(factors * s[..., None] ** np.maximum(_POWERS - order, 0))


class Pieces(NamedTuple):
    t: Axis
    x: Axis
    coefficients: np.ndarray  # by [cell in t, cell in x, power of t, power of x]

    @classmethod
    def through(cls, t: Axis, x: Axis, values: np.ndarray) -> "Pieces":
        return cls(t, x, np.ascontiguousarray(t.fit(x.fit(values.T).transpose(2, 0, 1)).swapaxes(1, 2)))

    def at(self, t: Any, x: Any, in_t: float, in_x: float) -> np.ndarray:
        t = np.asarray(t, float)
        x = np.asarray(x, float)
        row = self.t.cell(t)
        column = self.x.cell(x)
        r = _powers(self.t.variable(row, t), int(in_t))
        s = _powers(self.x.variable(column, x), int(in_x))
        return np.asarray(np.einsum("...i,...ij,...j->...", r, self.coefficients[row, column], s))

    def over(self, t: Any, x: Any, in_t: float, in_x: float) -> np.ndarray:
        """An enclosure over each box: that of Bernstein's coefficients, on every cell that the box meets."""
        t, x = map(np.asarray, np.broadcast_arrays(t, x))
        if not t.size:
            return np.empty(t.shape)
        rows = np.sort(self.t.cell(t), axis=0)
        columns = np.sort(self.x.cell(x), axis=0)
        width: np.ndarray = columns[1] - columns[0] + 1
        counts: np.ndarray = (rows[1] - rows[0] + 1) * width
        box = np.arange(len(counts)).repeat(counts)
        starts = counts.cumsum() - counts
        row, column = np.divmod(np.arange(len(box)) - starts[box], width[box])
        row = row + rows[0, box]
        column = column + columns[0, box]
        r = self.t.controls(row, t[:, box], int(in_t))
        s = self.x.controls(column, x[:, box], int(in_x)).swapaxes(1, 2)
        terms = self.coefficients[row, column]
        net = r @ terms @ s
        slack = _ROUNDING * (abs(r) @ abs(terms) @ abs(s))
        slack *= terms.reshape(len(box), -1)[:, 1:].any(axis=1)[:, None, None]  # a constant is not rounded
        least = np.minimum.reduceat((net - slack).min(axis=(1, 2)), starts)
        most = np.maximum.reduceat((net + slack).max(axis=(1, 2)), starts)
        unbounded = self.t.unbounded(rows[0], rows[1], int(in_t)) | self.x.unbounded(columns[0], columns[1], int(in_x))
        return np.where(unbounded, [[-np.inf], [np.inf]], [least, most])
