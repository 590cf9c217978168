"""Reading the table of a Lamperti map, which `runtime.table` builds. Outside it the answer is NaN.

After a header come the edges of the time slices, a polynomial in time for the corridor's width on each,
and then, by slice, by cell and by power of time, a polynomial for x. A map free of time has one slice
and one power of time. Each polynomial's variable runs over [−1, 1] on its slice or cell.
"""

import math

from numba import int64

from killedsde.runtime.native.jit import Pointer, inlined
from killedsde.runtime.native.primitives import select

LOW, HIGH, CELLS, SLICES, EDGES = range(5)
TERMS = 6
TIME_TERMS = 8


@inlined
def _cell(table: Pointer, u: float) -> tuple[int, float]:
    cells = table[CELLS]
    s = (u - table[LOW]) * (cells / (table[HIGH] - table[LOW]))
    cell = int64(select(s > 0.0, select(s < cells, s, cells - 1.0), 0.0))
    inside = (s >= -1e-9) & (s <= cells + 1e-9)  # rounding may put a barrier just outside
    return cell, select(inside, 2.0 * (s - cell) - 1.0, math.nan)


@inlined
def _polynomial(table: Pointer, k: int, s: float) -> float:
    square = s * s
    even = (table[k + 4] * square + table[k + 2]) * square + table[k]
    return float(((table[k + 5] * square + table[k + 3]) * square + table[k + 1]) * s + even)


@inlined
def _slice(table: Pointer, t: float) -> tuple[int, float, float]:
    """The slice that holds t, the variable on it, and that variable's rate."""
    first, count = 0, int64(table[SLICES])
    while count > 1:
        half = count // 2
        first += half * (t >= table[EDGES + first + half])
        count -= half
    rate = 2.0 / (table[EDGES + first + 1] - table[EDGES + first])
    return first, (t - table[EDGES + first]) * rate - 1.0, rate


@inlined
def _widths(table: Pointer) -> int:
    return EDGES + int(table[SLICES]) + 1


@inlined
def _cells(table: Pointer) -> int:
    return _widths(table) + int(table[SLICES]) * TIME_TERMS


@inlined
def curve(table: Pointer, u: float) -> float:
    cell, s = _cell(table, u)
    return _polynomial(table, _cells(table) + cell * TERMS, s)


@inlined
def _surface(table: Pointer, t: float, u: float) -> tuple[float, float]:
    (cell, s), (piece, r, speed) = _cell(table, u), _slice(table, t)
    start = _cells(table) + (piece * int64(table[CELLS]) + cell) * TERMS * TIME_TERMS
    value = rate = 0.0
    for k in range(TIME_TERMS - 1, -1, -1):
        value, rate = value * r + _polynomial(table, start + k * TERMS, s), rate * r + value
    return value, rate * speed


@inlined
def _corridor(table: Pointer, t: float) -> tuple[float, float]:
    piece, r, speed = _slice(table, t)
    value = rate = 0.0
    for k in range(TIME_TERMS - 1, -1, -1):
        value, rate = value * r + table[_widths(table) + piece * TIME_TERMS + k], rate * r + value
    return value, rate * speed


@inlined
def surface(table: Pointer, t: float, u: float) -> float:
    return _surface(table, t, u)[0]


@inlined
def surface_rate(table: Pointer, t: float, u: float) -> float:
    return _surface(table, t, u)[1]


@inlined
def corridor(table: Pointer, t: float) -> float:
    return _corridor(table, t)[0]


@inlined
def corridor_rate(table: Pointer, t: float) -> float:
    return _corridor(table, t)[1]
