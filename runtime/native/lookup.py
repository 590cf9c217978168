"""Reading the tables that planning builds, by their addresses. Outside its range a table gives NaN.

A *schedule* holds items that depend on time. After its header come the edges of its slices, and then for each slice
and item a polynomial, whose variable runs over [−1, 1]. The Lamperti map is a schedule whose items are, by bank and
segment, the coefficients of ∫ dx/|σ| in a variable that runs over [0, 1]; the segments' edges follow it, and
then a power for the first segment and one for the last. If that is not 1, the segment ends on a zero of σ, and the
integral goes as that power of the distance from it. A Bessel table is a schedule too, with the function's order in place of time.

Addresses, orders of derivatives and banks come as doubles, as every number in generated code does.
"""

import math

from numba import int64

from killedsde.runtime.native.jit import Pointer, inlined, internal
from killedsde.runtime.native.primitives import index, keep_scalar, pointer, select, select_index, sixteen_doubles
from killedsde.runtime.native.vmath import exp, log

SLICES, ITEMS, POWERS, SEGMENTS, KNOTS, EDGES = range(6)
TERMS = 10
# In a segment over which σ changes by a third at most, Halley's method is exact after a step as short as this.
_HALLEY_STEPS, _SETTLED = 4, 2e-5
_SLACK = 1e-7  # of a segment: rounding may put a barrier just outside

#: No x is nearer to a zero of σ than this share of the segment there, or than this share of the zero's own size.
DEEPEST_SHARE, LAST_PLACE = 1e-110, 4e-16

NOWHERE = 1e150  # the place of a break that does not exist at some time

#: A Bessel table covers these logs of z, in pieces of this length.
LEAST_LOG, MOST_LOG, LOG_STEP = -40.0, 9.0, 0.5


@inlined
def search(data: Pointer, first: int, stride: int, count: int, value: float) -> int:
    """The last of so many rising entries that is no more than the value, or else 0."""
    found = 0
    while count > 1:
        half = count // 2
        found = select_index(data[first + (found + half) * stride] <= value, found + half, found)
        count -= half
    return found


@inlined
def _slice(table: Pointer, t: float) -> tuple[int, float, float]:
    """Where the items of the slice that holds t start, the variable on it, and that variable's rate."""
    slices = index(table, SLICES)
    k = search(table, EDGES, 1, slices, t)
    rate = 2.0 / (table[EDGES + k + 1] - table[EDGES + k])
    return (
        EDGES + slices + 1 + k * index(table, ITEMS) * index(table, POWERS),
        (t - table[EDGES + k]) * rate - 1.0,
        rate,
    )


@inlined
def _item(table: Pointer, first: int, item: int, r: float) -> tuple[float, float]:
    powers = index(table, POWERS)
    first += item * powers
    value, change = table[first + powers - 1], 0.0
    for k in range(powers - 2, -1, -1):
        value, change = value * r + table[first + k], change * r + value
    return value, change


@internal
def scheduled(address: float, t: float, in_t: float, item: float) -> float:
    keep_scalar()
    table = pointer(int64(address))
    first, r, rate = _slice(table, t)
    value, change = _item(table, first, int64(item), r)
    return float(select(in_t == 0.0, value, change * rate))


@inlined
def _end_of(table: Pointer, k: int) -> tuple[int, float]:
    """For a segment that ends on a zero of σ, the side of that zero and the integral's power. Else the power is 1."""
    segments = index(table, SEGMENTS)
    side = 0 if k == 0 else 1
    if k == side * (segments - 1):
        return side, table[index(table, KNOTS) + segments + 1 + side]
    return side, 1.0


@internal
def integral(address: float, t: float, x: float, in_t: float, in_x: float, bank: float) -> float:
    """∫ dx/|σ| up to x, with at most one derivative in each of t, x and a parameter."""
    keep_scalar()
    table = pointer(int64(address))
    (first, r, rate), knots, segments = _slice(table, t), index(table, KNOTS), index(table, SEGMENTS)
    k = search(table, knots, 1, segments, x)
    length = table[knots + k + 1] - table[knots + k]
    s = (x - table[knots + k]) / length
    value = slope = term = 0.0
    for n in range(TERMS - 1, -1, -1):
        term, change = _item(table, first, (int64(bank) * segments + k) * TERMS + n, r)
        term = select(in_t == 0.0, term, change)
        value, slope = value * s + term, slope * s + value
    side, power = _end_of(table, k)
    if power != 1.0:  # the polynomial is then a line, whose slope is the segment's whole length in w
        share = abs(x - table[knots + k + side]) / length
        part = slope * exp(power * log(share))
        value = term + part if side == 0 else (term + slope) - part
        slope = power * part / share
    value = select(in_x == 0.0, value, slope / length) * select(in_t == 0.0, 1.0, rate)
    return float(select(abs(s - 0.5) <= 0.5 + _SLACK, value, math.nan))


@inlined
def _beside_zero(table: Pointer, k: int, side: int, part: float, power: float) -> float:
    """The x up to which this part of an end segment's integral lies, counted from its zero of σ."""
    knot = index(table, KNOTS) + k
    zero = table[knot + side]
    length = table[knot + 1] - table[knot]
    distance = max(length * max(exp(log(part) / power), DEEPEST_SHARE), LAST_PLACE * abs(zero))
    return float(zero + (1 - 2 * side) * distance)


@internal
def locate(address: float, t: float, level: float) -> float:
    """The x at which that integral has this level."""
    keep_scalar()
    table = pointer(int64(address))
    (first, r, _), k, count, terms = _slice(table, t), 0, index(table, SEGMENTS), sixteen_doubles()
    if table[POWERS] == 1.0:
        k, count = search(table, first, TERMS, count, level), 1
    while count > 1:
        half = count // 2
        k += half * (_item(table, first, (k + half) * TERMS, r)[0] <= level)
        count -= half
    for n in range(TERMS):
        terms[n] = _item(table, first, k * TERMS + n, r)[0]
    side, power = _end_of(table, k)
    if power != 1.0:
        return _beside_zero(table, k, side, abs(level - (terms[0] + side * terms[1])) / terms[1], power)
    terms[0] -= level
    s = -terms[0] * terms[1] / (terms[1] * terms[1] - terms[0] * terms[2])
    for _ in range(_HALLEY_STEPS):
        s, value, slope, bend = min(max(s, -0.5), 1.5), 0.0, 0.0, 0.0
        for n in range(TERMS - 1, -1, -1):
            value, slope, bend = value * s + terms[n], slope * s + value, bend * s + slope
        step = value * slope / (value * bend - slope * slope)
        s += step
        if abs(step) < _SETTLED:
            break
    k += index(table, KNOTS)
    return float(select(abs(s - 0.5) <= 0.5 + _SLACK, table[k] + s * (table[k + 1] - table[k]), math.nan))


@internal
def bessel(address: float, order: float, z: float, in_order: float, in_log: float) -> float:
    """log(√(2πz)·exp(−z)·I(z)), with up to two derivatives in the order and one in log z.

    Below the table it is a straight line in log z. Above it, it is not asked for.
    """
    keep_scalar()
    table, u = pointer(int64(address)), log(z)
    (first, r, rate), powers, lowest = _slice(table, order), index(table, POWERS), int64(in_order)
    inside = select(u > LEAST_LOG, select(u < MOST_LOG, u, MOST_LOG), LEAST_LOG)
    place = (inside - LEAST_LOG) / LOG_STEP
    piece = int64(min(place, (MOST_LOG - LEAST_LOG) / LOG_STEP - 0.5))
    s, found = 2.0 * (place - piece) - 1.0, 0.0
    for k in range(powers - 1, lowest - 1, -1):
        value = slope = 0.0
        for n in range(TERMS - 1, -1, -1):
            value, slope = value * s + table[first + (piece * TERMS + n) * powers + k], slope * s + value
        slope *= 2.0 / LOG_STEP
        factor = select(lowest > 0, k * rate, 1.0) * select(lowest > 1, (k - 1) * rate, 1.0)
        found = found * r + factor * select(in_log == 0.0, value + slope * (u - inside), slope)
    return found
