"""Reading a user's table, which is a cubic in t and in x on each cell. The parameter's constant is its address.

The array has a header, the knots in t and those in x, and then 4 × 4 coefficients for each cell, by power of t and
then of x. An axis with n knots has n + 1 cells, of which the outer two are constant. Each polynomial's variable is
the distance from its cell's first knot.

Every loop has a fixed length, so that it unrolls and leaves the caller's loop free to vectorise.
"""

import numpy as np
from numba import int64

from killedsde.runtime.native.facts import CUBIC_TERMS as TERMS
from killedsde.runtime.native.jit import Pointer, inlined
from killedsde.runtime.native.primitives import index, pointer, select

_TIMES, _PLACES, _KNOTS = range(3)  # the header says how many knots each axis has
_HALVINGS = 14  # of the search for a cell: enough for a knot a day over forty years
MOST_KNOTS = 2**_HALVINGS - 1


def pack(t: np.ndarray, x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return np.concatenate([[len(t), len(x)], t, x, coefficients.ravel()])


@inlined
def _cell(data: Pointer, first: int, count: int, u: float) -> tuple[int, float]:
    """The cell that holds u, which is the number of knots up to it, and the variable on that cell."""
    cell = 0
    for k in range(_HALVINGS - 1, -1, -1):
        further = min(cell + (1 << k), count)
        cell += (further - cell) * (u >= data[first + further - 1])
    low = data[first]
    high = data[first + count - 1]
    return cell, select(u < low, low, select(u > high, high, u)) - data[first + max(cell - 1, 0)]


@inlined
def _in_x(data: Pointer, x: float) -> tuple[int, float]:
    """The last knot belongs to the cell before it, since a barrier may lie on it."""
    first = _KNOTS + index(data, _TIMES)
    count = index(data, _PLACES)
    cell, s = _cell(data, first, count, x)
    last = x == data[first + count - 1]
    return cell - last, select(last, x - data[first + max(count - 2, 0)], s)


@inlined
def _start(data: Pointer, row: int, column: int) -> int:
    times = index(data, _TIMES)
    places = index(data, _PLACES)
    return int(_KNOTS + times + places + TERMS * TERMS * (row * (places + 1) + column))


@inlined
def _cubic(a: float, b: float, c: float, d: float, s: float, order: int) -> float:
    higher = select(order == 2, 2.0 * c + 6.0 * d * s, 6.0 * d)
    slopes = select(order == 1, b + s * (2.0 * c + 3.0 * d * s), higher)
    return float(select(order == 0, a + s * (b + s * (c + s * d)), slopes))


@inlined
def _along(data: Pointer, k: int, stride: int, s: float, order: int) -> float:
    return _cubic(data[k], data[k + stride], data[k + 2 * stride], data[k + 3 * stride], s, order)


@inlined
def spline_t(address: float, t: float, x: float, orders: float) -> float:
    data = pointer(int64(address))
    row, r = _cell(data, _KNOTS, index(data, _TIMES), t)
    return _along(data, _start(data, row, 0), TERMS, r, int64(orders) // TERMS)


@inlined
def spline_x(address: float, t: float, x: float, orders: float) -> float:
    data = pointer(int64(address))
    column, s = _in_x(data, x)
    return _along(data, _start(data, 0, column), 1, s, int64(orders))


@inlined
def spline_tx(address: float, t: float, x: float, orders: float) -> float:
    data = pointer(int64(address))
    row, r = _cell(data, _KNOTS, index(data, _TIMES), t)
    column, s = _in_x(data, x)
    k = _start(data, row, column)
    in_t = int64(orders) // TERMS
    in_x = int64(orders) % TERMS
    a = _along(data, k, 1, s, in_x)
    b = _along(data, k + TERMS, 1, s, in_x)
    c = _along(data, k + 2 * TERMS, 1, s, in_x)
    d = _along(data, k + 3 * TERMS, 1, s, in_x)
    return _cubic(a, b, c, d, r, in_t)
