"""Random numbers as a pure function of (seed, stream, point, replicate, path, draw).

Philox4x32-10 (Salmon et al., 2011) supplies the bits. On a path's first draws they may instead scramble
a Sobol' point, the same way for the whole replicate. Either way each path alone has exactly independent
uniform draws, so estimates are unbiased, and replicates are independent, so error bars come from them.
"""

import math
import statistics
from typing import Any

import numpy as np
from numba import int64, uint64

from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, inlined, stage
from killedsde.runtime.native.primitives import (
    from_bits,
    index,
    polynomial,
    reverse32,
    select,
    select_index,
    times32,
    vectorise,
)
from killedsde.runtime.native.rows import end_of_group, fill
from killedsde.runtime.native.vmath import plain_log, whole_number

Words = tuple[Any, Any, Any, Any]

# Primitive polynomials and first direction numbers of Sobol' dimensions 2 to 24 (Joe and Kuo, 2008).
_DIRECTIONS = (
    (3, 1), (7, 1, 3), (11, 1, 3, 1), (13, 1, 1, 1), (19, 1, 1, 3, 3), (25, 1, 3, 5, 13),
    (37, 1, 1, 5, 5, 17), (41, 1, 1, 5, 5, 5), (47, 1, 1, 7, 11, 19), (55, 1, 1, 5, 1, 1),
    (59, 1, 1, 1, 3, 11), (61, 1, 3, 5, 5, 31), (67, 1, 3, 3, 9, 7, 49), (91, 1, 1, 1, 15, 21, 21),
    (97, 1, 3, 1, 13, 27, 49), (103, 1, 1, 1, 15, 7, 5), (109, 1, 3, 1, 15, 13, 25),
    (115, 1, 1, 5, 5, 19, 61), (131, 1, 3, 7, 11, 23, 15, 103), (137, 1, 3, 7, 13, 13, 15, 69),
    (143, 1, 1, 3, 13, 7, 35, 63), (145, 1, 3, 5, 9, 1, 25, 53), (157, 1, 3, 1, 13, 9, 35, 107),
)  # fmt: skip
QUASI_DRAWS = (len(_DIRECTIONS) + 1) // 2  # a draw takes two dimensions
QUASI_BITS = 14  # a replicate has at most 2^14 paths
_HALF_BITS = QUASI_BITS // 2  # a point is looked up by the two halves of its number
_HALF_POINTS = 1 << _HALF_BITS


def sobol_columns() -> np.ndarray:
    """Per dimension, what each bit of a point's number adds to the point, with its digits reversed."""
    rows = [[1] * QUASI_BITS]
    for modulus, *numbers in _DIRECTIONS:
        degree = len(numbers)
        while len(numbers) < QUASI_BITS:
            new = numbers[-degree]
            for k in range(1, degree + 1):
                new ^= (modulus >> (degree - k) & 1) * numbers[-k] << k
            numbers.append(new)
        rows.append(numbers)
    return np.array([[int(f"{m:0{k + 1}b}"[::-1], 2) for k, m in enumerate(row)] for row in rows], np.uint64)


def _sobol_table() -> np.ndarray:
    """[draw, low or high half of the number, their value] → two coordinates in one word."""
    columns = sobol_columns()
    pairs = (columns[0::2] | columns[1::2] << np.uint64(32)).reshape(QUASI_DRAWS, 2, 1, _HALF_BITS)
    chosen = (np.arange(_HALF_POINTS)[:, None] >> np.arange(_HALF_BITS) & 1).astype(np.uint64)
    return np.ravel(np.bitwise_xor.reduce(pairs * chosen, axis=-1))


_SOBOL = _sobol_table()
_STREAMS = 4
_PURPOSES = 4
_OWN, _SCRAMBLING, _RESAMPLING = range(3)
_LOW = np.uint64(0xFFFFFFFF)
_CENTRE = 7.5  # |z| up to 3.6, all but 0.03% of draws, takes the polynomial


def _fit_quantile() -> Any:
    """The normal quantile over 2u − 1, as a polynomial in −log(4u(1 − u)) mapped to [−1, 1]."""

    def ratio(s: float) -> float:
        w = (s + 1) * _CENTRE / 2
        centred = math.sqrt(-math.expm1(-w))
        tail = math.exp(-w) / (2 + 2 * centred)
        return -statistics.NormalDist().inv_cdf(tail) / (1 - 2 * tail)

    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(ratio), 23)
    return polynomial(np.polynomial.chebyshev.cheb2poly(series))


_quantile_series = _fit_quantile()


@inlined
def _round(words: Words, key_low: Any, key_high: Any, number: int) -> Words:
    a, b, c, d = words
    first = uint64(0xD2511F53) * (a & _LOW)
    second = uint64(0xCD9E8D57) * (c & _LOW)
    return (
        (second >> uint64(32)) ^ b ^ (key_low + uint64(number * 0x9E3779B9)),
        second,
        (first >> uint64(32)) ^ d ^ (key_high + uint64(number * 0xBB67AE85)),
        first,
    )


@inlined
def philox(words: Words, low: Any, high: Any) -> Words:
    """Four 32-bit words from a counter of four and a key of two. Bits above 32 are ignored until the end."""
    words = _round(_round(_round(words, low, high, 0), low, high, 1), low, high, 2)
    words = _round(_round(_round(words, low, high, 3), low, high, 4), low, high, 5)
    words = _round(_round(_round(words, low, high, 6), low, high, 7), low, high, 8)
    a, b, c, d = _round(words, low, high, 9)
    return a & _LOW, b & _LOW, c & _LOW, d & _LOW


@inlined
def _path_of(lanes: Pointer, constants: Pointer, i: int) -> int:
    """The number that picks a path's draws. The two of a pair draw alike."""
    path: int = whole_number(lanes[at.PATH + int64(i)]) >> index(constants, slots.PAIRED)
    return path


@inlined
def _words(lanes: Pointer, constants: Pointer, i: int, path: int, draw: int, purpose: int) -> Words:
    use = (whole_number(lanes[at.LABEL + i]) * _STREAMS + index(constants, slots.STREAM)) * _PURPOSES + purpose
    counter = uint64(path), uint64(draw), uint64(whole_number(lanes[at.REPLICATE + i])), uint64(use)
    return philox(counter, uint64(index(constants, slots.SEED_LOW)), uint64(index(constants, slots.SEED_HIGH)))


@inlined
def _unit(high: Any, low: Any) -> float:
    """The midpoint of one of 2^52 cells of (0, 1)."""
    cell = int64(high << uint64(20) | low >> uint64(12))
    return float(from_bits(cell | 0x3FF0000000000000) - (1.0 - 2.0**-53))


@inlined
def _scramble(digits: Any, key: Any, other_key: Any) -> Any:
    """Owen's scrambling by hash (Laine and Karras, 2011): each digit is flipped by those before it.

    Adding the uniform key and then permuting makes the result exactly uniform.
    """
    digits += key
    digits ^= times32(digits, uint64(0x6C50B47C))
    digits = times32(digits, other_key | uint64(1))
    digits ^= times32(digits, uint64(0xB82F1E52))
    digits ^= times32(digits, uint64(0xC7AFE638))
    return reverse32(digits)


@inlined
def resampling_uniform(lanes: Pointer, constants: Pointer, i: int) -> float:
    """One more for this lane and step, which is never quasi-random."""
    a, b, _, _ = _words(lanes, constants, i, index(lanes, at.PATH + i), index(constants, slots.ROUND), _RESAMPLING)
    return _unit(a, b)


@inlined
def _fill_from_philox(lanes: Pointer, constants: Pointer, count: int, row: int, draw: int) -> None:
    for i in range(count):
        a, b, c, d = _words(lanes, constants, i, _path_of(lanes, constants, i), draw, _OWN)
        lanes[uint64(row + i)] = _unit(a, b)
        lanes[uint64(row + at.STRIDE + i)] = _unit(c, d)


@inlined
def _fill_from_sobol(lanes: Pointer, constants: Pointer, count: int, row: int, draw: int) -> None:
    """The scrambling must be the same for all paths of a point and a replicate, so its keys are path 0's words."""
    low_table = draw * 2 * _HALF_POINTS
    high_table = low_table + _HALF_POINTS
    first = 0
    while first < count:
        last = end_of_group(lanes, first, count)
        a, b, c, d = _words(lanes, constants, first, 0, draw, _SCRAMBLING)
        for i in range(uint64(first), uint64(last)):
            path = _path_of(lanes, constants, i)
            point = _SOBOL[uint64(low_table + (path & _HALF_POINTS - 1))]
            point ^= _SOBOL[uint64(high_table + (path >> _HALF_BITS & _HALF_POINTS - 1))]
            lanes[uint64(row) + i] = _unit(_scramble(point, a, b), b)
            lanes[uint64(row + at.STRIDE) + i] = _unit(_scramble(point >> uint64(32), c, d), d)
        first = last


@inlined
def fill_uniforms(lanes: Pointer, constants: Pointer, count: int, first_row: int, pairs: int) -> None:
    """Fill rows two at a time. It reads PATH, REPLICATE, LABEL and GROUP."""
    for pair in range(pairs):
        draw = index(constants, slots.ROUND) * pairs + pair
        row = first_row + 2 * pair * at.STRIDE
        if constants[slots.QUASI] > 0.0 and draw < QUASI_DRAWS:
            _fill_from_sobol(lanes, constants, count, row, draw)
        else:
            _fill_from_philox(lanes, constants, count, row, draw)


@stage(reads=[at.PATH, at.REPLICATE, at.LABEL, at.GROUP], writes=range(at.GAP_UNIFORM, at.PAY_SPECIAL + 1, at.STRIDE))
def uniforms(lanes: Pointer, constants: Pointer, count: int) -> None:
    """PAIRS pairs of rows from GAP_UNIFORM on. The others make no difference to this run, and are ½."""
    vectorise()
    pairs = index(constants, slots.PAIRS)
    fill_uniforms(lanes, constants, count, at.GAP_UNIFORM, pairs)
    for row in range(at.GAP_UNIFORM + 2 * pairs * at.STRIDE, at.PAY_SPECIAL + 1, at.STRIDE):
        fill(lanes, row, count, 0.5)


@inlined
def invert(lanes: Pointer, count: int, uniform_row: int, normal_row: int) -> None:
    """Normal numbers by inversion, which keeps the evenness of Sobol' points."""
    edge = math.exp(-_CENTRE)
    in_tails = 0
    for i in range(count):  # two short loops keep the pipeline fuller than one long one
        u = lanes[uniform_row + i]
        bulk = 4.0 * u * (1.0 - u)
        lanes[normal_row + i] = plain_log(bulk) * (-2.0 / _CENTRE) - 1.0
        in_tails += select_index(bulk < edge, 1, 0)
    for i in range(count):
        centred = 2.0 * lanes[uniform_row + i] - 1.0
        lanes[normal_row + i] = centred * _quantile_series(lanes[normal_row + i])
    if in_tails > 0:
        for i in range(count):
            u = lanes[uniform_row + i]
            if 4.0 * u * (1.0 - u) < edge:
                lanes[normal_row + i] = math.copysign(_tail_quantile(min(u, 1.0 - u)), u - 0.5)


@stage(reads=[at.STEP_UNIFORM, at.PAY_UNIFORM, at.PATH], writes=[at.STEP_NORMAL, at.PAY_NORMAL])
def normals(lanes: Pointer, constants: Pointer, count: int) -> None:
    """On the first step, the second path of a pair takes the opposite noise."""
    vectorise()
    for offset in range(0, 2 * at.STRIDE, at.STRIDE):
        invert(lanes, count, at.STEP_UNIFORM + offset, at.STEP_NORMAL + offset)
        if constants[slots.PAIRED] > 0.0 and constants[slots.ROUND] == 0.0:
            for i in range(count):
                is_second = (whole_number(lanes[at.PATH + i]) & 1) == 1
                lanes[at.STEP_NORMAL + offset + i] *= select(is_second, -1.0, 1.0)


@stage(reads=[at.STEP_UNIFORM], writes=[at.STEP_NORMAL])
def step_normal(lanes: Pointer, constants: Pointer, count: int) -> None:
    """For a step that draws no payment."""
    vectorise()
    invert(lanes, count, at.STEP_UNIFORM, at.STEP_NORMAL)


@inlined
def _tail_quantile(tail: float) -> float:
    """The z with P(Z > z) = tail ≤ 0.001: the asymptotic root, then Halley's iteration."""
    square = -2.0 * math.log(tail)
    z = math.sqrt(square - math.log(2.0 * math.pi * square))
    for _ in range(3):
        step = (0.5 * math.erfc(z * math.sqrt(0.5)) - tail) * math.sqrt(2.0 * math.pi) * math.exp(0.5 * z * z)
        z += step / (1.0 - 0.5 * z * step)
    return z
