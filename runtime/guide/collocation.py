"""Solving V_t + a₂V'' + a₁V' + a₀V + source = 0 back from the last epoch's end, one slab at a time.

In ξ, V is a spline with a continuous slope that meets the equation at the Gauss points of each cell. In time it is
the polynomial of Radau's method IIA. A slab's stages are solved together, cell by cell: from the left, each cell
passes on how its right slope depends on its right value, and then the values come back from the right.

The table is made from the values and slopes at the cells' edges, so it is continuous however poor the solution is.
"""

import math

import numpy as np
from numpy.polynomial import legendre, polynomial

from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, internal, stage
from killedsde.runtime.native.primitives import array_at, index, select, subtract_eight

POINTS, STAGES = of.TERMS - 2, of.TIME_TERMS - 1
GAUSS, GAUSS_WEIGHTS = legendre.leggauss(POINTS)
#: As shares of a slab, back from its end.
RADAU = np.append(np.sort(legendre.legroots([0] * (STAGES - 1) + [1, -1]).real)[:-1] + 1, 2) / 2


def _lagrange(nodes: np.ndarray) -> np.ndarray:
    """By [power, node]."""
    return np.linalg.inv(np.vander(nodes, increasing=True))


def _at(points: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return np.asarray(np.vander(points, len(powers), increasing=True) @ powers)


# A cell's unknowns are V'' at its Gauss points. These give V' and V there, and in a last row at the right edge.
_TWICE = polynomial.polyint(_lagrange(GAUSS), 2, lbnd=-1)
INTEGRAL, _SECOND_INTEGRAL = (_at(np.append(GAUSS, 1), powers) for powers in (polynomial.polyder(_TWICE), _TWICE))
_SLOPES, _VALUES = INTEGRAL.ravel(), _SECOND_INTEGRAL.ravel()
_DERIVATIVE = _at(RADAU, polynomial.polyder(_lagrange(np.append(0, RADAU))))[:, 1:].ravel()
_TIME_POWERS = _lagrange(1 - 2 * np.append(0, RADAU))[:, 1:].ravel()


def _to_powers() -> np.ndarray:
    """By [unknown, power]: the bubbles of V'', then Hermite's cubics of the rise and of the slope at each edge."""
    rise, left, right = (
        np.pad(np.array(cubic) / 4, (0, of.TERMS - 4)) for cubic in ([2, 3, 0, -1], [1, -1, -1, 1], [-1, -1, 1, 1])
    )
    bubbles = _TWICE.T - _SECOND_INTEGRAL[-1][:, None] * rise - INTEGRAL[-1][:, None] * right
    return np.vstack([bubbles, rise, left, right]).ravel()


_POWERS = _to_powers()
_BENDS = STAGES * POINTS
_UNKNOWNS = _BENDS + STAGES  # then come the values at the left edge, or the slopes if the values are fixed
_SIDES = 40  # the column at which the right-hand sides start: those of the right edge's values, then the banks'
_PATCH = of.TERMS * of.TIME_TERMS


def work_size(cells: int, columns: int) -> int:
    wide = _wide.py_func(columns)  # type: ignore[attr-defined]
    return int(_UNKNOWNS * (_SIDES + wide) + (cells + 1) * (_UNKNOWNS + STAGES) * wide + 8 * of.TERMS + 2 * _UNKNOWNS)


@internal
def _wide(columns: int) -> int:
    return (STAGES + columns + 7) // 8 * 8


@internal
def _eliminate(work: Pointer, row: int) -> None:
    """Gauss's elimination on the matrix at the head of `work`, which leaves the solutions as its right-hand sides."""
    for k in range(_UNKNOWNS):
        best, largest = k, 0.0
        for r in range(k, _UNKNOWNS):
            if abs(work[r * row + k]) > largest:
                best, largest = r, abs(work[r * row + k])
        for n in range(k, row if best > k else k):
            work[k * row + n], work[best * row + n] = work[best * row + n], work[k * row + n]
        inverse = 1.0 / work[k * row + k]
        for r in range(k + 1, _UNKNOWNS):
            factor = work[r * row + k] * inverse
            for n in range((k + 1) // 8 * 8, row, 8):
                subtract_eight(work, r * row + n, k * row + n, factor)
    for k in range(_UNKNOWNS - 1, -1, -1):
        inverse = 1.0 / work[k * row + k]
        for n in range(_SIDES, row):
            work[k * row + n] *= inverse
        for r in range(k):
            for n in range(_SIDES, row, 8):
                subtract_eight(work, r * row + n, k * row + n, work[r * row + k])


@internal
def _earliest(values: Pointer, first: int, s: float) -> float:
    """A patch's polynomial at the start of its slab."""
    total = 0.0
    for n in range(of.TERMS - 1, -1, -1):
        term = 0.0
        for m in range(of.TIME_TERMS - 1, -1, -1):
            term = values[first + m * of.TERMS + n] - term
        total = total * s + term
    return total


@internal
def _assemble(constants: Pointer, slab: int, j: int, first_bank: int, slopes: int, free: float) -> None:
    """The equations at the Gauss points of a slab's j-th cell. `slopes` is where its left slopes are, in terms of its last unknowns."""
    work, slabs, values = (
        array_at(constants, slots.WORK),
        array_at(constants, slots.SLABS),
        array_at(constants, slots.VALUES),
    )
    given, dates, columns = (
        array_at(constants, slots.INPUTS),
        array_at(constants, slots.INDICES),
        index(constants, slots.COLUMNS),
    )
    wide, banks = _wide(columns), index(constants, slots.BANKS)
    last = (index(constants, slots.SLAB_COUNT) - 1) * of.SLAB_FIELDS
    patches, cells = (
        int(slabs[last + of.PATCH] + slabs[last + of.CELL_COUNT]),
        int(slabs[last + of.CELL] + slabs[last + of.CELL_COUNT]),
    )
    row, patch, cell = _SIDES + wide, index(slabs, slab + of.PATCH) + j, index(slabs, slab + of.CELL) + j
    length, half = (
        slabs[slab + of.END] - slabs[slab + of.START],
        array_at(constants, slots.CELLS)[cell * of.CELL_FIELDS + of.HALF],
    )
    for n in range(_UNKNOWNS * row):
        work[n] = 0.0
    for q in range(POINTS):
        for bank in range(columns):
            if length > 0.0:
                later = _earliest(
                    values,
                    ((patch + index(slabs, slab + of.CELL_COUNT)) * banks + first_bank + bank) * _PATCH,
                    GAUSS[q],
                )
            else:  # what is known at the date, and a multiple of V at a point of the next epoch
                k, field = q * cells + cell, POINTS * cells
                later = _earliest(values, (index(dates, k) * banks + first_bank + bank) * _PATCH, dates[field + k])
                later = dates[(3 + bank) * field + k] + dates[2 * field + k] * later
            for i in range(STAGES):
                work[(i * POINTS + q) * row + _SIDES + STAGES + bank] = later
        for i in range(STAGES):
            k, field, own = (i * POINTS + q) * patches + patch, _BENDS * patches, (i * POINTS + q) * row
            bend, slope, decay = (
                length * given[k] / (half * half),
                length * given[field + k] / half,
                length * given[2 * field + k],
            )
            scale, steady = 1.0 / (1.0 + abs(bend) + abs(slope) + abs(decay)), 0.0
            for other in range(STAGES):
                steady += _DERIVATIVE[i * STAGES + other]
            for bank in range(columns):
                side = own + _SIDES + STAGES + bank
                work[side] = scale * (steady * work[side] + length * given[(3 + bank) * field + k])
            for other in range(STAGES):
                level = scale * (_DERIVATIVE[i * STAGES + other] - select(other == i, decay, 0.0))
                tilt = select(other == i, -scale * slope, 0.0)
                for r in range(POINTS):
                    work[own + other * POINTS + r] = level * _VALUES[q * POINTS + r] + tilt * _SLOPES[q * POINTS + r]
                work[own + _BENDS + other] += level * free
                _add_slope(work, own, slopes + other * wide, level * (GAUSS[q] + 1.0) + tilt, columns)
            work[own + i * POINTS + q] -= scale * bend


@internal
def _add_slope(work: Pointer, equation: int, slope: int, factor: float, columns: int) -> None:
    """Add a multiple of a left slope to an equation."""
    for n in range(STAGES):
        work[equation + _BENDS + n] += factor * work[slope + n]
    for n in range(STAGES, STAGES + columns):
        work[equation + _SIDES + n] -= factor * work[slope + n]


@internal
def _applied(work: Pointer, affine: int, known: int, bank: int) -> float:
    """An affine function of one edge's unknowns."""
    total = work[affine + STAGES + bank]
    for n in range(STAGES):
        total += work[affine + n] * work[known + n]
    return float(total)


@stage
def march(lanes: Pointer, constants: Pointer, table: Pointer, first_bank: int) -> None:
    """Fill COLUMNS banks of VALUES, from this one on.

    INPUTS has a₂, a₁, a₀ and the banks' sources, by stage, point and patch. INDICES has, by point and cell, the patch
    and place that a date leads to, the factor on V there, and the banks' known parts. ENDS has, by slab, side and
    stage, the ρ and the banks' d of V' = ρV + d; or NaN, for V = 0.
    """
    work, slabs, cells = (
        array_at(constants, slots.WORK),
        array_at(constants, slots.SLABS),
        array_at(constants, slots.CELLS),
    )
    values, ends, columns = (
        array_at(constants, slots.VALUES),
        array_at(constants, slots.ENDS),
        index(constants, slots.COLUMNS),
    )
    wide, banks = _wide(columns), index(constants, slots.BANKS)
    row, record = _SIDES + wide, (_UNKNOWNS + STAGES) * wide  # a cell keeps its left slopes, then its unknowns
    right, solved = _UNKNOWNS * row, _UNKNOWNS * row + STAGES
    nodes = solved + _UNKNOWNS
    records = nodes + of.TERMS
    for number in range(index(constants, slots.SLAB_COUNT) - 1, -1, -1):
        slab, end = number * of.SLAB_FIELDS, 2 * number * STAGES * (1 + columns)
        count, halves = index(slabs, slab + of.CELL_COUNT), index(slabs, slab + of.CELL) * of.CELL_FIELDS + of.HALF
        first_free, last_free = (
            select(math.isnan(ends[end]), 0.0, 1.0),
            not math.isnan(ends[end + STAGES * (1 + columns)]),
        )
        for i in range(STAGES):
            for n in range(wide):
                slant = ends[end + i * (1 + columns) + max(min(n - STAGES + 1, columns), 0)] * cells[halves]
                work[records + i * wide + n] = select(first_free > 0.0, slant, 1.0 * (n == i)) * (n == i or n >= STAGES)
        for j in range(count):
            own = records + j * record
            _assemble(constants, slab, j, first_bank, own, select(j > 0, 1.0, first_free))
            for i in range(STAGES):
                # The right value is given; or at the far end, the condition there holds.
                equation, condition = (_BENDS + i) * row, end + (STAGES + i) * (1 + columns)
                level, tilt = 1.0, 0.0
                if j == count - 1 and last_free:
                    level, tilt = -cells[halves + j * of.CELL_FIELDS] * ends[condition], 1.0
                    for bank in range(columns):
                        work[equation + _SIDES + STAGES + bank] = (
                            cells[halves + j * of.CELL_FIELDS] * ends[condition + 1 + bank]
                        )
                for r in range(POINTS):
                    work[equation + i * POINTS + r] = (
                        level * _VALUES[POINTS * POINTS + r] + tilt * _SLOPES[POINTS * POINTS + r]
                    )
                work[equation + _BENDS + i], work[equation + _SIDES + i] = level * select(j > 0, 1.0, first_free), 1.0
                _add_slope(work, equation, own + i * wide, 2.0 * level + tilt, columns)
            _eliminate(work, row)
            for k in range(_UNKNOWNS):
                for n in range(wide):
                    work[own + (STAGES + k) * wide + n] = work[k * row + _SIDES + n]
            ratio = cells[halves + min(j + 1, count - 1) * of.CELL_FIELDS] / cells[halves + j * of.CELL_FIELDS]
            for i in range(STAGES):
                for n in range(STAGES + columns):
                    slope = select(n >= STAGES, work[own + i * wide + n], 0.0)
                    for k in range(STAGES):
                        slope += work[own + i * wide + k] * work[(_BENDS + k) * row + _SIDES + n]
                    for r in range(POINTS):
                        slope += _SLOPES[POINTS * POINTS + r] * work[(i * POINTS + r) * row + _SIDES + n]
                    work[own + record + i * wide + n] = slope * ratio

        for bank in range(columns):
            for i in range(STAGES):
                work[right + i] = 0.0
            for j in range(count - 1, -1, -1):
                own, half = records + j * record, cells[halves + j * of.CELL_FIELDS]
                ratio = half / cells[halves + min(j + 1, count - 1) * of.CELL_FIELDS]
                for k in range(_UNKNOWNS):
                    work[solved + k] = _applied(work, own + (STAGES + k) * wide, right, bank)
                target = ((index(slabs, slab + of.PATCH) + j) * banks + first_bank + bank) * _PATCH
                for n in range(_PATCH):
                    values[target + n] = 0.0
                for i in range(STAGES):
                    value = work[solved + _BENDS + i] * select(j > 0, 1.0, first_free)
                    rise, left = work[right + i] - value, _applied(work, own + i * wide, solved + _BENDS, bank)
                    if j == count - 1 and last_free:
                        rise = 2.0 * left
                        for r in range(POINTS):
                            rise += _VALUES[POINTS * POINTS + r] * work[solved + i * POINTS + r]
                    slope = _applied(work, own + record + i * wide, right, bank) * ratio
                    for n in range(of.TERMS):
                        term = rise * _POWERS[POINTS * of.TERMS + n] + left * _POWERS[(POINTS + 1) * of.TERMS + n]
                        term += slope * _POWERS[(POINTS + 2) * of.TERMS + n] + select(n == 0, value, 0.0)
                        for r in range(POINTS):
                            term += work[solved + i * POINTS + r] * _POWERS[r * of.TERMS + n]
                        if i == 0:  # the slab ends as the next one starts; an atom is the same throughout
                            before = term
                            if slabs[slab + of.ATOM] == 0.0:
                                before = 0.0
                                for m in range(of.TIME_TERMS - 1, -1, -1):
                                    before = values[target + count * banks * _PATCH + m * of.TERMS + n] - before
                            work[nodes + n] = values[target + n] = before
                        change = (term - work[nodes + n]) * (1.0 - slabs[slab + of.ATOM])
                        for m in range(of.TIME_TERMS):
                            values[target + m * of.TERMS + n] += _TIME_POWERS[m * STAGES + i] * change
                for i in range(STAGES):
                    work[right + i] = work[solved + _BENDS + i]
