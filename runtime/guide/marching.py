"""What the two solvers of a slab share: how the problem is given, and how a patch is read and written.

They solve V_t + a₂V'' + a₁V' + a₀V + source = 0 back from the last epoch's end, one slab at a time. `collocation`
serves any equation, and `steady` finds the same solution sooner where the coefficients do not depend on time.

Each patch's polynomial is made from the values and slopes at its edges, and from the start of the patch that follows
it in time. So V is continuous however poor the solution is.
"""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide import basis
from killedsde.runtime.guide.basis import POINTS, STAGES
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.jit import Pointer, inlined, internal
from killedsde.runtime.native.layout import VECTOR
from killedsde.runtime.native.module import Model, address
from killedsde.runtime.native.primitives import array_at, index, keep_scalar
from killedsde.runtime.native.vectors import Eight, load, shifted, store

assert of.TERMS == VECTOR, "a polynomial in s is handled as one vector"

# The kinds of condition at an end of the mesh. At an inner edge V is continuous, and V' jumps by ρV + d.
ROBIN = 0  # V' = ρV + d, which is Neumann's condition if both are 0
DIRICHLET = 1  # V = 0
OPEN = 2  # V' stays as it is at the epoch's end. Any other condition would make a layer at every date

# A cell's solution at one stage is V'' at the Gauss points, and then these two at its left edge.
VALUE = POINTS
SLOPE = POINTS + 1

_PATCH_SIZE = of.TERMS * of.TIME_TERMS
_NEARLY_LEVEL = 1e-4  # a cell over which V changes by less than this share of itself
_ROUNDING = 1e-12  # of a value, at most

# Compiled code reads the small matrices flat, row by row.
_AT_GAUSS = np.pad(np.vander(basis.GAUSS, of.TERMS, increasing=True).T, ((0, 0), (0, VECTOR - POINTS))).ravel()
_EDGE_SLOPES = basis.EDGE_SLOPES.ravel()
_RISES = basis.SECOND_INTEGRAL[-1].copy()
_FROM_SECOND = (basis.BUBBLES + basis.INTEGRAL[-1][:, None] * basis.RIGHT_SLOPE).ravel()
_FROM_SLOPE = basis.LEFT_SLOPE + basis.RIGHT_SLOPE
_CONSTANT = np.eye(of.TERMS)[0]
_TIME_POWERS = basis.TIME_POWERS.ravel()


class Equation(NamedTuple):
    """On some slabs, by [stage, Gauss point, patch]. What does not depend on time may be by [Gauss point, cell]."""

    slabs: range
    second: np.ndarray  # a₂
    first: np.ndarray  # a₁
    zeroth: np.ndarray  # a₀
    sources: np.ndarray  # with a first axis of columns: one for each bank that is solved for


class Terminal(NamedTuple):
    """By [Gauss point, cell]: V at the end of the cell's epoch is known + factor·(V at some place in the next)."""

    known: np.ndarray  # with the column as a first axis
    factor: np.ndarray
    patch: np.ndarray  # the patch which holds that place
    place: np.ndarray  # and its s there


class Edges(NamedTuple):
    """Edges are numbered slab by slab, from left to right. A slab has one more than it has patches."""

    kind: np.ndarray  # by [slab, side]
    robin: np.ndarray  # ρ, by [edge, stage]
    source: np.ndarray  # d, by [edge, stage, column]


class March(NamedTuple):
    """All that a march reads, and its working arrays."""

    first_bank: int
    columns: int
    # Of `Equation`:
    first_slab: int
    sources_are_steady: bool
    items: int  # the length of the sources' last axis
    second: np.ndarray
    first: np.ndarray
    zeroth: np.ndarray
    sources: np.ndarray
    # Of `Terminal`:
    known: np.ndarray
    factor: np.ndarray
    later_patch: np.ndarray
    later_place: np.ndarray
    # Of `Edges`:
    end_kind: np.ndarray
    robin: np.ndarray
    edge_source: np.ndarray
    # Working arrays. Each solver says what the first three hold.
    matrix: np.ndarray
    left_slopes: np.ndarray
    solutions: np.ndarray
    data: np.ndarray  # V at the slab's end in one cell, by [column, Gauss point]
    cell: np.ndarray  # one cell's solution in one column, by [unknown, stage]
    right_values: np.ndarray  # and the values at its right edge, by stage
    changes: np.ndarray  # and its polynomials, less that at the slab's end, by [stage, power]


march_of = reader(March)


def prepare(first_bank: int, equation: Equation, terminal: Terminal, edges: Edges, *sizes: int) -> March:
    """With room for a solver's three working arrays. All start on a multiple of the vectors' size, which is faster."""
    columns = len(equation.sources)
    sizes += VECTOR * columns, VECTOR * VECTOR, VECTOR, STAGES * VECTOR
    room = np.zeros(sum(sizes) + VECTOR)
    start = -(address(room) // room.itemsize) % VECTOR
    working = []
    for size in sizes:
        working.append(room[start : start + size])
        start += size
    shape = equation.sources.shape
    where = equation.slabs.start, len(shape) == 3, shape[-1]
    return March(first_bank, columns, *where, *equation[1:], *terminal, *edges, *working)


def most_cells(model: Model) -> int:
    return int(model.data.arrays[slots.SLABS][:, of.CELL_COUNT].max())


class Slab(NamedTuple):
    number: int
    length: float  # 0 for an atom
    cell_count: int
    cell: int  # the first
    patch: int
    edge: int


@inlined
def slab_of(constants: Pointer, number: int) -> Slab:
    row = shifted(array_at(constants, slots.SLABS), number * of.SLAB_FIELDS)
    patch = index(row, of.PATCH)
    length = row[of.END] - row[of.START]
    return Slab(number, length, index(row, of.CELL_COUNT), index(row, of.CELL), patch, patch + number)


@inlined
def _polynomial(constants: Pointer, patch: int, column: int) -> Pointer:
    bank = patch * index(constants, slots.BANKS) + march_of(constants).first_bank + column
    return shifted(array_at(constants, slots.VALUES), bank * _PATCH_SIZE)


@inlined
def _at_slab_start(polynomial: Pointer) -> Eight:
    """The powers of s, where the variable of time is −1."""
    powers = load(polynomial, _PATCH_SIZE - VECTOR)
    for first in range(_PATCH_SIZE - 2 * VECTOR, -1, -VECTOR):
        powers = load(polynomial, first) - powers
    return powers


@internal
def read_data(constants: Pointer, slab: Slab, j: int) -> None:
    """V at the slab's end in its cell j: from the patch that follows in time, or on an atom the terminal condition."""
    keep_scalar()
    march = march_of(constants)
    cells = index(constants, slots.CELL_COUNT)
    powers = march.changes  # which is free until the sweep back
    for column in range(march.columns):
        data = shifted(march.data, column * VECTOR)
        if slab.length > 0.0:
            store(powers, 0, _at_slab_start(_polynomial(constants, slab.patch + slab.cell_count + j, column)))
            at_points = powers[0] * load(_AT_GAUSS, 0)
            for power in range(1, of.TERMS):
                at_points = at_points + powers[power] * load(_AT_GAUSS, power * VECTOR)
            store(data, 0, at_points)
            continue
        for point in range(POINTS):
            k = point * cells + slab.cell + j
            store(powers, 0, _at_slab_start(_polynomial(constants, index(march.later_patch, k), column)))
            later = 0.0
            for power in range(of.TERMS - 1, -1, -1):
                later = later * march.later_place[k] + powers[power]
            data[point] = march.known[column * POINTS * cells + k] + march.factor[k] * later


@internal
def hold_open_ends(constants: Pointer, slab: Slab) -> None:
    """Turn each open end of a slab into the Neumann condition that has the slope of its epoch's terminal data."""
    keep_scalar()
    march = march_of(constants)
    stride = STAGES * march.columns
    for side in range(2):
        if march.end_kind[2 * slab.number + side] != OPEN:
            continue
        sources = shifted(march.edge_source, (slab.edge + side * slab.cell_count) * stride)
        if slab.length > 0.0:
            for k in range(stride):
                sources[k] = sources[(slab.cell_count + 1) * stride + k]
            continue
        j = side * (slab.cell_count - 1)
        half = array_at(constants, slots.CELLS)[(slab.cell + j) * of.CELL_FIELDS + of.HALF]
        read_data(constants, slab, j)
        for k in range(stride):
            slope = 0.0
            for point in range(POINTS):
                slope += _EDGE_SLOPES[side * POINTS + point] * march.data[k % march.columns * VECTOR + point]
            sources[k] = slope / half


@internal
def write_patch(constants: Pointer, slab: Slab, j: int, column: int) -> None:
    """Write the solution in `cell` into the table. Cells come from the right, and each leaves its left values."""
    keep_scalar()
    march = march_of(constants)
    is_last = j == slab.cell_count - 1
    right_is_free = is_last and march.end_kind[2 * slab.number + 1] != DIRICHLET
    left_is_zero = j == 0 and march.end_kind[2 * slab.number] == DIRICHLET
    target = _polynomial(constants, slab.patch + j, column)
    at_end = load(target, 0)
    if slab.length > 0.0:
        at_end = _at_slab_start(_polynomial(constants, slab.patch + slab.cell_count + j, column))

    for i in range(STAGES):
        left = 0.0 if left_is_zero else march.cell[VALUE * VECTOR + i]
        slope = march.cell[SLOPE * VECTOR + i]
        rise = 2.0 * slope
        powers = slope * load(_FROM_SLOPE, 0)
        for point in range(POINTS):
            rise += _RISES[point] * march.cell[point * VECTOR + i]
            powers = powers + march.cell[point * VECTOR + i] * load(_FROM_SECOND, point * VECTOR)
        if not right_is_free:
            right = 0.0 if is_last else march.right_values[i]
            # In a tiny cell the rounding of the two values would be a large V'', so one is made from the other. Under a
            # strong drift it is the slopes that have lost digits, and their error must not pass to the cells upstream.
            if abs(rise) < _NEARLY_LEVEL * abs(right) and abs(right - left - rise) < _ROUNDING * abs(right):
                left = right - rise
            else:
                rise = right - left
        march.right_values[i] = left
        powers = powers + rise * load(basis.RISE, 0) + left * load(_CONSTANT, 0)
        if not slab.length > 0.0:  # an atom's stages are all the same
            store(target, 0, powers)
            return
        store(march.changes, i * VECTOR, powers - at_end)

    for power in range(of.TIME_TERMS):
        total = _TIME_POWERS[power * STAGES] * load(march.changes, 0)
        for i in range(1, STAGES):
            total = total + _TIME_POWERS[power * STAGES + i] * load(march.changes, i * VECTOR)
        store(target, power * VECTOR, total)
    store(target, 0, load(target, 0) + at_end)
