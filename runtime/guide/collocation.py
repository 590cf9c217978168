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
from killedsde.runtime.native.primitives import array_at, index, keep_scalar, select, subtract_eight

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
_STEADY = _DERIVATIVE.reshape(STAGES, STAGES).sum(axis=1)
# Under a strong drift a wrong slope would pass upstream for ever. This viscosity, on the highest mode of V'' alone,
# stops it in one cell, and is of the order of the scheme's own error.
_HIGHEST = legendre.Legendre.basis(POINTS - 1)(GAUSS)
_UPWIND = np.outer(_HIGHEST, GAUSS_WEIGHTS * _HIGHEST / 2).ravel()
_END_SLOPES = _at(np.array([-1.0, 1.0]), polynomial.polyder(_lagrange(GAUSS))).ravel()  # from V at the Gauss points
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
_EDGE, _RISE = POINTS * POINTS, POINTS * of.TERMS  # where the right edge's row starts, and that of the rise
_PATCH = of.TERMS * of.TIME_TERMS
_SOLUTION = _UNKNOWNS + STAGES  # a cell's record has its left slopes and then its unknowns, as affine functions


def work_size(cells: int, columns: int) -> int:
    wide = (STAGES + columns + 7) // 8 * 8
    return _UNKNOWNS * (_SIDES + wide) + (cells + 1) * _SOLUTION * wide + _UNKNOWNS + STAGES + of.TERMS


@internal
def _eliminate(work: Pointer, row: int) -> None:
    """Gauss's elimination on the matrix at the head of `work`, which leaves the solutions as its right-hand sides."""
    keep_scalar()
    for k in range(_UNKNOWNS):
        best, largest = k, 0.0
        for r in range(k, _UNKNOWNS):
            size = abs(work[r * row + k])
            best, largest = r if size > largest else best, max(size, largest)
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
        for n in range(_SIDES, row, 8):
            for r in range(k):
                subtract_eight(work, r * row + n, k * row + n, work[r * row + k])


@internal
def _earliest(values: Pointer, first: int) -> float:
    """A patch's coefficient of one power of ξ, at the start of its slab."""
    term = 0.0
    for m in range(of.TIME_TERMS - 1, -1, -1):
        term = values[first + m * of.TERMS] - term
    return term


@internal
def _add_slope(work: Pointer, equation: int, slope: int, factor: float, columns: int) -> None:
    """Add a multiple of a left slope to an equation."""
    keep_scalar()
    for n in range(STAGES):
        work[equation + _BENDS + n] += factor * work[slope + n]
    for n in range(STAGES, STAGES + columns):
        work[equation + _SIDES + n] -= factor * work[slope + n]


@internal
def _set_data(constants: Pointer, patch: int, cell: int, later: int, first_bank: int, row: int) -> None:
    """V at the slab's end, on the right-hand sides of the first stage: from the patch `later`, or else from a date."""
    keep_scalar()
    work = array_at(constants, slots.WORK)
    values = array_at(constants, slots.VALUES)
    dates = array_at(constants, slots.INDICES)
    cells = index(constants, slots.CELL_COUNT)
    for q in range(POINTS):
        k, field = q * cells + cell, POINTS * cells
        source, s = (later, GAUSS[q]) if later > patch else (index(dates, k), dates[field + k])
        for bank in range(index(constants, slots.COLUMNS)):
            first, total = (source * index(constants, slots.BANKS) + first_bank + bank) * _PATCH, 0.0
            for n in range(of.TERMS - 1, -1, -1):
                total = total * s + _earliest(values, first + n)
            if later == patch:
                total = dates[(3 + bank) * field + k] + dates[2 * field + k] * total
            work[q * row + _SIDES + STAGES + bank] = total


@internal
def _keep_slopes(constants: Pointer, number: int, first_bank: int, row: int) -> None:
    """An open end keeps the slope that it has at its epoch's end. Any other would make a layer at every date."""
    keep_scalar()
    work, slabs = array_at(constants, slots.WORK), array_at(constants, slots.SLABS)
    joints, cells = array_at(constants, slots.JOINTS), array_at(constants, slots.CELLS)
    slab, columns = number * of.SLAB_FIELDS, index(constants, slots.COLUMNS)
    count, atom, edge = index(slabs, slab + of.CELL_COUNT), slabs[slab + of.ATOM] > 0.0, (1 + columns) * STAGES
    for side in range(2):
        patch, cell = (
            index(slabs, slab + of.PATCH) + side * (count - 1),
            index(slabs, slab + of.CELL) + side * (count - 1),
        )
        joint, half = (patch + number + side) * edge, cells[cell * of.CELL_FIELDS + of.HALF]
        if joints[joint] == math.inf:
            if atom:
                _set_data(constants, patch, cell, patch, first_bank, row)
            for k in range(edge):
                column, slope = k % (1 + columns), 0.0 if atom else joints[joint + (count + 1) * edge + k]
                for q in range(POINTS if atom and column else 0):
                    slope += _END_SLOPES[side * POINTS + q] * work[q * row + _SIDES + STAGES + column - 1] / half
                joints[joint + k] = slope


@internal
def _collocate(constants: Pointer, patch: int, length: float, half: float, slopes: int, free: float, row: int) -> None:
    """The equations at a cell's Gauss points. `slopes` is where its left slopes are, in terms of its last unknowns."""
    keep_scalar()
    work = array_at(constants, slots.WORK)
    given = array_at(constants, slots.INPUTS)
    columns, patches = index(constants, slots.COLUMNS), index(constants, slots.PATCH_COUNT)
    for equation in range(_BENDS - 1, -1, -1):
        i, q = equation // POINTS, equation % POINTS
        k, field, own = equation * patches + patch, _BENDS * patches, equation * row
        bend, slope = length * given[k] / (half * half), length * given[field + k] / half
        decay = length * given[2 * field + k]
        scale = 1.0 / (1.0 + abs(bend) + abs(slope) + abs(decay))
        for bank in range(columns):
            side = _SIDES + STAGES + bank
            work[own + side] = scale * (_STEADY[i] * work[q * row + side] + length * given[(3 + bank) * field + k])
        for other in range(STAGES):
            level = scale * (_DERIVATIVE[i * STAGES + other] - select(other == i, decay, 0.0))
            tilt = select(other == i, -scale * slope, 0.0)
            for r in range(POINTS):
                work[own + other * POINTS + r] = level * _VALUES[q * POINTS + r] + tilt * _SLOPES[q * POINTS + r]
            work[own + _BENDS + other] += level * free
            _add_slope(work, own, slopes + other * (row - _SIDES), level * (GAUSS[q] + 1.0) + tilt, columns)
        for r in range(POINTS):
            work[own + i * POINTS + r] -= scale * abs(slope) * _UPWIND[q * POINTS + r]
        work[own + equation] -= scale * bend


@internal
def _sweep_right(constants: Pointer, number: int, first_bank: int, row: int, records: int) -> None:
    """Solve each cell of a slab in terms of the values at its right edge. The last has a condition there instead."""
    keep_scalar()
    work = array_at(constants, slots.WORK)
    slabs = array_at(constants, slots.SLABS)
    joints = array_at(constants, slots.JOINTS)
    slab, columns, wide = number * of.SLAB_FIELDS, index(constants, slots.COLUMNS), row - _SIDES
    count, length = index(slabs, slab + of.CELL_COUNT), slabs[slab + of.END] - slabs[slab + of.START]
    before = 1.0
    for n in range(STAGES * wide):
        work[records + n] = 0.0
    for j in range(count):
        patch, cell = index(slabs, slab + of.PATCH) + j, index(slabs, slab + of.CELL) + j
        own, joint = records + j * _SOLUTION * wide, (patch + number) * (1 + columns) * STAGES
        half = array_at(constants, slots.CELLS)[cell * of.CELL_FIELDS + of.HALF]
        free = select(math.isnan(joints[joint]), 0.0, 1.0)
        for i in range(STAGES):
            for n in range(STAGES + columns):
                step = joints[joint + i * (1 + columns) + max(n - STAGES + 1, 0)] * half * (n == i or n >= STAGES)
                passed = work[own + i * wide + n] * half / before + step
                work[own + i * wide + n] = select(free > 0.0, passed, 1.0 * (n == i))
        for n in range(_UNKNOWNS * row):
            work[n] = 0.0
        _set_data(constants, patch, cell, patch + count * (length > 0.0), first_bank, row)
        _collocate(constants, patch, length, half, own, free, row)
        for i in range(STAGES):
            equation, condition = (_BENDS + i) * row, joint + (STAGES + i) * (1 + columns)
            tilt = select(j == count - 1 and not math.isnan(joints[condition]), 1.0, 0.0)
            level = select(tilt > 0.0, -half * joints[condition], 1.0)
            for bank in range(columns):
                work[equation + _SIDES + STAGES + bank] = select(tilt > 0.0, half * joints[condition + 1 + bank], 0.0)
            for r in range(POINTS):
                work[equation + i * POINTS + r] = level * _VALUES[_EDGE + r] + tilt * _SLOPES[_EDGE + r]
            work[equation + _BENDS + i], work[equation + _SIDES + i] = level * free, 1.0
            _add_slope(work, equation, own + i * wide, 2.0 * level + tilt, columns)
        _eliminate(work, row)
        for k in range(_UNKNOWNS):
            for n in range(wide):
                work[own + (STAGES + k) * wide + n] = work[k * row + _SIDES + n]
        for i in range(STAGES):
            for n in range(STAGES + columns):
                slope = select(n >= STAGES, work[own + i * wide + n], 0.0)
                for k in range(STAGES):
                    slope += work[own + i * wide + k] * work[(_BENDS + k) * row + _SIDES + n]
                for r in range(POINTS):
                    slope += _SLOPES[_EDGE + r] * work[(i * POINTS + r) * row + _SIDES + n]
                work[own + (_SOLUTION + i) * wide + n] = slope
        before = half


@internal
def _applied(work: Pointer, affine: int, known: int, bank: int) -> float:
    """An affine function of one edge's unknowns."""
    keep_scalar()
    total = work[affine + STAGES + bank]
    for n in range(STAGES):
        total += work[affine + n] * work[known + n]
    return float(total)


@internal
def _sweep_left(constants: Pointer, number: int, first_bank: int, bank: int, row: int, records: int) -> None:
    """Pass one bank's values back from the right, and write each cell's polynomial."""
    keep_scalar()
    work = array_at(constants, slots.WORK)
    slabs = array_at(constants, slots.SLABS)
    values = array_at(constants, slots.VALUES)
    slab, wide, banks = number * of.SLAB_FIELDS, row - _SIDES, index(constants, slots.BANKS)
    count, patch, atom = index(slabs, slab + of.CELL_COUNT), index(slabs, slab + of.PATCH), slabs[slab + of.ATOM] > 0.0
    joints, edge = array_at(constants, slots.JOINTS), (1 + index(constants, slots.COLUMNS)) * STAGES
    solved, right, ending = _UNKNOWNS * row, _UNKNOWNS * (row + 1), _UNKNOWNS * (row + 1) + STAGES
    for j in range(count - 1, -1, -1):
        own, target = records + j * _SOLUTION * wide, ((patch + j) * banks + first_bank + bank) * _PATCH
        joint = (patch + j + number) * edge
        fixed_left, fixed_right = math.isnan(joints[joint]), math.isnan(joints[joint + edge])
        for i in range(STAGES * (j == count - 1)):
            work[right + i] = 0.0
        for k in range(_UNKNOWNS):
            work[solved + k] = _applied(work, own + (STAGES + k) * wide, right, bank)
        for i in range(1 if atom else STAGES):  # an atom's stages are all the same
            value = select(fixed_left, 0.0, work[solved + _BENDS + i])
            left = _applied(work, own + i * wide, solved + _BENDS, bank)
            rise, slope = 2.0 * left, left
            for r in range(POINTS):
                rise += _VALUES[_EDGE + r] * work[solved + i * POINTS + r]
                slope += _SLOPES[_EDGE + r] * work[solved + i * POINTS + r]
            rise = select(j < count - 1 or fixed_right, work[right + i] - value, rise)
            for n in range(of.TERMS):
                term = rise * _POWERS[_RISE + n] + left * _POWERS[_RISE + of.TERMS + n]
                term += slope * _POWERS[_RISE + 2 * of.TERMS + n]
                for r in range(POINTS):
                    term += work[solved + i * POINTS + r] * _POWERS[r * of.TERMS + n]
                term += select(n == 0, value, 0.0)
                if i == 0:  # the slab ends as the next one starts
                    last = term if atom else _earliest(values, target + count * banks * _PATCH + n)
                    values[target + n] = work[ending + n] = last
                for m in range(of.TIME_TERMS):
                    values[target + m * of.TERMS + n] += _TIME_POWERS[m * STAGES + i] * (term - work[ending + n])
        for i in range(STAGES):
            work[right + i] = work[solved + _BENDS + i]


@stage
def march(lanes: Pointer, constants: Pointer, first_bank: int) -> None:
    """Fill COLUMNS banks of VALUES, which are 0, from this one on.

    INPUTS has a₂, a₁, a₀ and the banks' sources, by stage, point and patch. INDICES has, by point and cell, the patch
    and place that a date leads to, the factor on V there, and the banks' known parts. JOINTS has, by slab, edge and
    stage, the ρ and the banks' d of ρV + d. That is the jump of V' at the edge, and at an end V' itself; NaN stands
    for V = 0, and infinity for an open end.
    """
    keep_scalar()
    columns = index(constants, slots.COLUMNS)
    row = _SIDES + (STAGES + columns + 7) // 8 * 8
    records = _UNKNOWNS * (row + 1) + STAGES + of.TERMS
    for number in range(index(constants, slots.SLAB_COUNT) - 1, -1, -1):
        _keep_slopes(constants, number, first_bank, row)
        _sweep_right(constants, number, first_bank, row, records)
        for bank in range(columns):
            _sweep_left(constants, number, first_bank, bank, row, records)
