"""Reading the tables that planning builds, by their addresses. Outside its range a table gives NaN.

A *schedule* holds items that depend on time:

    header | the edges of its slices of time | by [slice, item, power]: a polynomial, whose variable runs over [−1, 1]

The Lamperti map is a schedule whose items are, by [bank, segment, power], the coefficients of ∫ dx/|σ| in a variable
that runs over [0, 1]. Two things follow it:

    the segments' edges, or knots | an exponent for the first segment, and one for the last

If that exponent is not 1, the segment ends on a zero of σ, and the integral goes as that power of the distance from it.

A Bessel table is a schedule too, with the function's order in place of time. Its items are by [piece of log z, power].

Addresses, orders of derivatives and banks come as doubles, as every number in generated code does.
"""

import math

from numba import int64

from killedsde.runtime.native.jit import Pointer, inlined, internal
from killedsde.runtime.native.primitives import (
    index,
    keep_scalar,
    pointer,
    select,
    select_index,
    sixteen_doubles,
    without_constant,
)
from killedsde.runtime.native.vectors import Eight, load, total
from killedsde.runtime.native.vmath import exp, log, whole_number

#: The header. KNOTS is where those start, and EDGES is the first edge itself.
SLICES, ITEMS, POWERS, SEGMENTS, KNOTS, EDGES = range(6)
TERMS = 10
#: Of an item that is not constant. They are read as one vector.
TIME_TERMS = 8
_horner = without_constant(TERMS)
# In a segment over which σ changes by a third at most, Halley's method is exact after a step as short as _SETTLED.
_HALLEY_STEPS, _SETTLED = 4, 2e-5
_SLACK = 1e-7  # of a segment: rounding may put a barrier just outside

#: No x is nearer to a zero of σ than this share of the segment there, or than this share of the zero's own size.
DEEPEST_SHARE, LAST_PLACE = 1e-110, 4e-16

NOWHERE = 1e150  # the place of a break that does not exist at some time

#: A Bessel table covers these logs of z, in pieces of this length.
LEAST_LOG, MOST_LOG, LOG_STEP = -40.0, 9.0, 0.25
_ONLY_SLICE = EDGES + 2  # where the items start, in a schedule of one slice


@inlined
def search(data: Pointer, first: int, stride: int, count: int, value: float) -> int:
    """The last of so many rising entries that is no more than the value, or else 0."""
    found = 0
    while count > 1:
        half = count >> 1
        found = select_index(data[first + (found + half) * stride] <= value, found + half, found)
        count -= half
    return found


@inlined
def _slice(table: Pointer, t: float) -> tuple[int, float, float]:
    """Where the items of the slice that holds t start, the variable on it, and that variable's rate."""
    slices = index(table, SLICES)
    k = search(table, EDGES, 1, slices, t)
    first = EDGES + slices + 1 + k * index(table, ITEMS) * index(table, POWERS)
    rate = 2.0 / (table[EDGES + k + 1] - table[EDGES + k])
    return first, (t - table[EDGES + k]) * rate - 1.0, rate


@inlined
def _item(table: Pointer, first: int, item: int, r: float) -> tuple[float, float]:
    """Its value, and its slope in r."""
    powers = index(table, POWERS)
    first += item * powers
    value = table[first + powers - 1]
    slope = 0.0
    for k in range(powers - 2, -1, -1):
        slope = slope * r + value
        value = value * r + table[first + k]
    return value, slope


@internal
def scheduled(address: float, t: float, in_t: float, item: float) -> float:
    """An item at t, or with `in_t` its rate of change."""
    keep_scalar()
    table = pointer(int64(address))
    first, r, rate = _slice(table, t)
    value, slope = _item(table, first, int64(item), r)
    return value if in_t == 0.0 else slope * rate


@inlined
def entry(address: float, t: float, item: float) -> float:
    """An item of a schedule whose items are not banks."""
    return scheduled(address, t, 0.0, item)


@inlined
def _powers_of(r: float, in_t: float) -> Eight:
    """The factors of an item's coefficients in its value at r, or with `in_t` in its slope."""
    factors = sixteen_doubles()
    power = 1.0
    slope = 0.0
    for k in range(TIME_TERMS):
        factors[k] = select(in_t == 0.0, power, slope)
        slope = (k + 1) * power
        power *= r
    return load(factors, 0)


@inlined
def _read_segment(table: Pointer, first: int, segment: int, powers: Eight, terms: Pointer) -> None:
    """Fill in a segment's terms. A map that keeps still has no use for the `powers`."""
    if table[POWERS] == 1.0:
        for n in range(TERMS):
            terms[n] = table[first + segment * TERMS + n]
    else:
        for n in range(TERMS):
            terms[n] = total(powers * load(table, first + (segment * TERMS + n) * TIME_TERMS))


@inlined
def _end_of(table: Pointer, k: int) -> tuple[int, float]:
    """For a segment that ends on a zero of σ, the side of that zero and the integral's exponent. Else that is 1."""
    segments = index(table, SEGMENTS)
    exponents = index(table, KNOTS) + segments + 1
    if k == 0:
        return 0, table[exponents]
    if k == segments - 1:
        return 1, table[exponents + 1]
    return 1, 1.0


@inlined
def _within_segment(s: float, value: float) -> float:
    return float(select(abs(s - 0.5) <= 0.5 + _SLACK, value, math.nan))


@internal
def integral(address: float, t: float, x: float, in_t: float, in_x: float, bank: float) -> float:
    """∫ dx/|σ| up to x, with at most one derivative in each of t, x and a parameter."""
    keep_scalar()
    table = pointer(int64(address))
    first, r, rate = _slice(table, t)
    knots = index(table, KNOTS)
    segments = index(table, SEGMENTS)
    k = search(table, knots, 1, segments, x)
    length = table[knots + k + 1] - table[knots + k]
    s = (x - table[knots + k]) / length
    terms = sixteen_doubles()
    _read_segment(table, first, int64(bank) * segments + k, _powers_of(r, in_t), terms)
    rise, slope, _ = _horner(terms, 0, s)
    value = terms[0] + rise
    side, exponent = _end_of(table, k)
    if exponent != 1.0:  # the polynomial is then a line, whose slope is the segment's whole length in w
        share = abs(x - table[knots + k + side]) / length
        part = slope * exp(exponent * log(share))
        value = terms[0] + part if side == 0 else (terms[0] + slope) - part
        slope = exponent * part / share
    if in_x != 0.0:
        value = slope / length
    if in_t != 0.0:
        value = 0.0 if table[POWERS] == 1.0 else value * rate
    return _within_segment(s, value)


@inlined
def _beside_zero(table: Pointer, k: int, side: int, part: float, exponent: float) -> float:
    """The x up to which this part of an end segment's integral lies, counted from its zero of σ."""
    knot = index(table, KNOTS) + k
    zero = table[knot + side]
    length = table[knot + 1] - table[knot]
    distance = max(length * max(exp(log(part) / exponent), DEEPEST_SHARE), LAST_PLACE * abs(zero))
    return float(zero + distance if side == 0 else zero - distance)


@inlined
def _first_guess(terms: Pointer, first: int, level: float) -> float:
    """Halley's step from the start of a segment, towards the s at which its polynomial has this level."""
    miss = terms[first] - level
    slope = terms[first + 1]
    return float(-miss * slope / (slope * slope - miss * terms[first + 2]))


@inlined
def _halley(terms: Pointer, first: int, level: float, s: float) -> float:
    s = min(max(s, -0.5), 1.5)
    rise, slope, half_bend = _horner(terms, first, s)
    miss = rise + (terms[first] - level)  # in this order a small x keeps its digits, far from the map's origin
    return float(s + miss * slope / (miss * half_bend - slope * slope))


@inlined
def _x_at(table: Pointer, k: int, s: float) -> float:
    knot = index(table, KNOTS) + k
    return _within_segment(s, table[knot] + s * (table[knot + 1] - table[knot]))


@internal
def locate(address: float, t: float, level: float) -> float:
    """The x at which that integral has this level."""
    keep_scalar()
    table = pointer(int64(address))
    first, r, _ = _slice(table, t)
    count = index(table, SEGMENTS)
    powers = _powers_of(r, 0.0)
    k = 0
    if table[POWERS] == 1.0:
        k = search(table, first, TERMS, count, level)
    else:
        while count > 1:
            half = count >> 1
            there = total(powers * load(table, first + (k + half) * TERMS * TIME_TERMS))
            k = select_index(there <= level, k + half, k)
            count -= half
    terms = sixteen_doubles()
    _read_segment(table, first, k, powers, terms)
    side, exponent = _end_of(table, k)
    if exponent != 1.0:
        at_zero = terms[0] if side == 0 else terms[0] + terms[1]
        return _beside_zero(table, k, side, abs(level - at_zero) / terms[1], exponent)
    s = _first_guess(terms, 0, level)
    for _ in range(_HALLEY_STEPS):
        before = s
        s = _halley(terms, 0, level, s)
        if abs(s - before) < _SETTLED:
            break
    return _x_at(table, k, s)


@inlined
def segment_at(address: float, level: float) -> float:
    """The number of the segment that holds a level, in a map that keeps still."""
    table = pointer(int64(address))
    return float(search(table, _ONLY_SLICE, TERMS, index(table, SEGMENTS), level))


@inlined
def locate_within(address: float, t: float, level: float, segment: float) -> float:
    """`locate`, in that segment of such a map with no zero of σ. With no loop and no branch, its pass vectorises."""
    table = pointer(int64(address))
    k = whole_number(segment)
    first = _ONLY_SLICE + k * TERMS
    s = _first_guess(table, first, level)
    s = _halley(table, first, level, s)
    s = _halley(table, first, level, s)
    s = _halley(table, first, level, s)
    return _x_at(table, k, s)


@inlined
def _piece_of(z: float) -> tuple[int, float, float]:
    """The piece of a Bessel table that holds z, the variable on it, and how far log z is beyond the table."""
    log_z = log(z)
    inside = select(log_z > LEAST_LOG, select(log_z < MOST_LOG, log_z, MOST_LOG), LEAST_LOG)
    place = (inside - LEAST_LOG) / LOG_STEP
    piece = int64(min(place, (MOST_LOG - LEAST_LOG) / LOG_STEP - 0.5))
    return piece, 2.0 * (place - piece) - 1.0, log_z - inside


@internal
def bessel(address: float, order: float, z: float, in_order: float, in_log: float) -> float:
    """log(√(2πz)·exp(−z)·I(z)), with up to two derivatives in the order and one in log z.

    Below the table it is a straight line in log z. Above it, it is not asked for.
    """
    keep_scalar()
    table = pointer(int64(address))
    first, r, rate = _slice(table, order)
    powers = index(table, POWERS)
    derivatives = int64(in_order)
    piece, s, beyond = _piece_of(z)
    found = 0.0
    for k in range(powers - 1, derivatives - 1, -1):
        value = slope = 0.0
        for n in range(TERMS - 1, -1, -1):
            slope = slope * s + value
            value = value * s + table[first + (piece * TERMS + n) * powers + k]
        slope *= 2.0 / LOG_STEP
        factor = select(derivatives > 0, k * rate, 1.0) * select(derivatives > 1, (k - 1) * rate, 1.0)
        found = found * r + factor * select(in_log == 0.0, value + slope * beyond, slope)
    return found


@inlined
def fixed_bessel(address: float, order: float, z: float, in_order: float, in_log: float) -> float:
    """The same from a table of one order. It has no loop and no branch, so the pass that calls it vectorises."""
    piece, s, beyond = _piece_of(z)
    table = pointer(int64(address))
    first = _ONLY_SLICE + piece * TERMS
    rise, slope, _ = _horner(table, first, s)
    slope *= 2.0 / LOG_STEP
    return float(select(in_log == 0.0, table[first] + rise + slope * beyond, slope))
