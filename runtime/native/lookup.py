"""Reading the table of a Lamperti map, which `runtime.table` builds. Outside it the answer is NaN.

After a header come the edges of the time slices, and then a block for each bank. A block has a polynomial in time
for the corridor's width on each slice, and then, by slice, by cell and by power of time, a polynomial for x. A map
free of time has one slice and one power of time. Each polynomial's variable runs over [−1, 1] on its slice or cell.

Orders of derivatives and banks come as doubles, as every number in generated code does.
"""

import math

from numba import int64

from killedsde.runtime.native.jit import Pointer, inlined, internal
from killedsde.runtime.native.primitives import index, select

LOW, HIGH, CELLS, SLICES, BLOCK, EDGES = range(6)
TERMS = 6
TIME_TERMS = 8
_BISECTIONS, _NEWTON_STEPS = 16, 2  # to within a cell of the largest table, and from there to rounding


@inlined
def _cell(table: Pointer, u: float) -> tuple[int, float, float]:
    """The cell that holds u, the variable on it, and that variable's rate."""
    cells = table[CELLS]
    rate = cells / (table[HIGH] - table[LOW])
    s = (u - table[LOW]) * rate
    cell = int64(select(s > 0.0, select(s < cells, s, cells - 1.0), 0.0))
    inside = (s >= -1e-9) & (s <= cells + 1e-9)  # rounding may put a barrier just outside
    return cell, select(inside, 2.0 * (s - cell) - 1.0, math.nan), 2.0 * rate


@inlined
def _polynomial(table: Pointer, k: int, s: float, rate: float, order: float) -> float:
    value = slope = half_bend = 0.0
    for n in range(TERMS - 1, -1, -1):
        value, slope, half_bend = value * s + table[k + n], slope * s + value, half_bend * s + slope
    return float(select(order == 0.0, value, select(order == 1.0, slope * rate, 2.0 * half_bend * rate * rate)))


@inlined
def _slice(table: Pointer, t: float) -> tuple[int, float, float]:
    """The same for the slice that holds t."""
    first, count = 0, index(table, SLICES)
    while count > 1:
        half = count // 2
        first += half * (t >= table[EDGES + first + half])
        count -= half
    rate = 2.0 / (table[EDGES + first + 1] - table[EDGES + first])
    return first, (t - table[EDGES + first]) * rate - 1.0, rate


@inlined
def _widths(table: Pointer, bank: float) -> int:
    return int(EDGES + table[SLICES] + 1.0 + bank * table[BLOCK])


@inlined
def curve(table: Pointer, u: float, in_u: float, bank: float) -> float:
    cell, s, rate = _cell(table, u)
    return _polynomial(table, _widths(table, bank) + TIME_TERMS + cell * TERMS, s, rate, in_u)


@inlined
def surface(table: Pointer, t: float, u: float, in_t: float, in_u: float, bank: float) -> float:
    (cell, s, rate), (piece, r, speed) = _cell(table, u), _slice(table, t)
    patch = piece * index(table, CELLS) + cell
    start = _widths(table, bank) + (index(table, SLICES) + patch * TERMS) * TIME_TERMS
    value = change = 0.0
    for k in range(TIME_TERMS - 1, -1, -1):
        value, change = value * r + _polynomial(table, start + k * TERMS, s, rate, in_u), change * r + value
    return float(select(in_t == 0.0, value, change * speed))


@inlined
def corridor(table: Pointer, t: float, in_t: float, bank: float) -> float:
    piece, r, speed = _slice(table, t)
    value = change = 0.0
    for k in range(TIME_TERMS - 1, -1, -1):
        value, change = value * r + table[_widths(table, bank) + piece * TIME_TERMS + k], change * r + value
    return float(select(in_t == 0.0, value, change * speed))


@internal
def _map(table: Pointer, t: float, u: float, in_u: float) -> float:
    moves = table[BLOCK] > TIME_TERMS + table[CELLS] * TERMS
    return surface(table, t, u, 0.0, in_u, 0.0) if moves else curve(table, u, in_u, 0.0)


@internal
def inverse(table: Pointer, t: float, x: float, wanted: float) -> float:
    """For an x beyond the table, this is the nearer end of it."""
    low, high = table[LOW], table[HIGH]
    if wanted > 0.0:
        rising = _map(table, t, low, 1.0) > 0.0
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            low, high = (middle, high) if (_map(table, t, middle, 0.0) < x) == rising else (low, middle)
        for _ in range(_NEWTON_STEPS):
            low -= (_map(table, t, low, 0.0) - x) / _map(table, t, low, 1.0)
            low = min(max(low, table[LOW]), table[HIGH])
    return float(low)
