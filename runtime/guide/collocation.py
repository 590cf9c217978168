"""Solving V_t + a₂V'' + a₁V' + a₀V + source = 0 back from the last epoch's end, one slab at a time.

V is a spline with a continuous slope. It meets the equation at the Gauss points of each cell, at the Radau stages of
each slab; `basis` has those. A slab's stages are solved together. Cells are tied only by the values and slopes at
their edges, so the slab's system is block tridiagonal, and two sweeps solve it.

The sweep to the right comes to each cell knowing its left slopes as an affine function of its left values. With those
put in, the cell's own system is, for 6 points and 5 stages:

                         unknowns                                right-hand sides
              V'' at the Gauss points, by stage     left         right     one column
                0      1      2      3      4       values       values    for each bank
            ┌ A₀₀    A₀₁    A₀₂    A₀₃    A₀₄   │   C₀  ┐      ┌   0     │   f₀  ┐
    the     │ A₁₀    A₁₁    A₁₂    A₁₃    A₁₄   │   C₁  │      │   0     │   f₁  │     Aᵢⱼ = Dᵢⱼ·J₂ − δᵢⱼ·Δt·Lᵢ
    equation│  ⋮                           ⋮    │   ⋮   │      │   ⋮     │   ⋮   │     Lᵢ = a₂/h² + a₁·J₁/h + a₀·J₂
            │ A₄₀    A₄₁    A₄₂    A₄₃    A₄₄   │   C₄  │      │   0     │   f₄  │
            ├───────────────────────────────────┼───────┤      ├─────────┼───────┤
    right   └  e  on the block diagonal         │   E   ┘      └   I     │   g   ┘
    edge

D is Radau's matrix, J₁ and J₂ integrate from the left edge, h is half the cell's length, and e is the row of J₂ at the
right edge. The last rows say that V has the right values there. In the last cell they hold the boundary condition.
Solving gives the cell's unknowns, and so its right slopes, as affine functions of its right values. The next cell
starts from those. The sweep to the left then passes actual values back, and writes each patch's polynomial.

That polynomial is made from the values and slopes at the edges, so V is continuous however poor the solution is.
"""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide import basis
from killedsde.runtime.guide.basis import GAUSS, POINTS, STAGES
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.jit import Pointer, internal, stage
from killedsde.runtime.native.layout import VECTOR
from killedsde.runtime.native.module import Model
from killedsde.runtime.native.primitives import array_at, index, keep_scalar, subtract_eight

# The kinds of condition at an edge. V is continuous at every inner one, and V' jumps there by ρV + d.
ROBIN = 0  # at an end, V' = ρV + d. With ρ = d = 0 this is Neumann's condition, or at an inner edge a smooth join
DIRICHLET = 1  # V = 0
OPEN = 2  # V' stays as it is at the epoch's end. Any other condition would make a layer at every date


class Equation(NamedTuple):
    """By [stage, Gauss point, patch]. Each bank that is solved for is a column, and all share the coefficients."""

    second: np.ndarray  # a₂
    first: np.ndarray  # a₁
    zeroth: np.ndarray  # a₀
    sources: np.ndarray  # with the column as a first axis


class Terminal(NamedTuple):
    """By [Gauss point, cell]: V at the end of the cell's epoch is known + factor·(V at some place in the next)."""

    known: np.ndarray  # with the column as a first axis
    factor: np.ndarray
    patch: np.ndarray  # the patch which holds that place
    place: np.ndarray  # and its s there


class Edges(NamedTuple):
    """Slab by slab, from left to right. A slab has one edge more than it has patches."""

    kind: np.ndarray
    robin: np.ndarray  # ρ, by [edge, stage]
    source: np.ndarray  # d, by [edge, stage, column]


def _padded(count: int) -> int:
    return -(-count // VECTOR) * VECTOR


# The columns of a cell's system. Its rows are numbered as its unknowns are.
_LEFT_VALUES = STAGES * POINTS  # V'' comes before them. Under a Dirichlet condition they are the left slopes
_UNKNOWNS = _LEFT_VALUES + STAGES
_RIGHT_VALUES = _padded(_UNKNOWNS)
_BANKS = _RIGHT_VALUES + STAGES
_PATCH_SIZE = of.TERMS * of.TIME_TERMS

# Compiled code reads the small matrices flat, row by row.
_INTEGRAL = basis.INTEGRAL.ravel()
_SECOND_INTEGRAL = basis.SECOND_INTEGRAL.ravel()
_RIGHT_EDGE = POINTS * POINTS  # where the last row of those two starts
_DERIVATIVE = basis.DERIVATIVE.ravel()
_DERIVATIVE_SUMS = _DERIVATIVE.reshape(STAGES, STAGES).sum(axis=1)
_UPWIND = basis.UPWIND.ravel()
_EDGE_SLOPES = basis.EDGE_SLOPES.ravel()
_BUBBLES = basis.BUBBLES.ravel()
_TIME_POWERS = basis.TIME_POWERS.ravel()


class _System(NamedTuple):
    """All that the march reads, and its working arrays.

    An affine function of an edge's values takes `width` numbers: a factor for each stage, a constant for each column,
    and padding.
    """

    first_bank: int
    columns: int
    width: int
    # Of `Equation`:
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
    edge_kind: np.ndarray
    robin: np.ndarray
    edge_source: np.ndarray
    # Working arrays:
    matrix: np.ndarray  # one cell's system, with its right-hand sides
    data: np.ndarray  # V at the slab's end in one cell, by [column, Gauss point]
    left_slopes: np.ndarray  # by [cell, stage]: affine functions of the cell's left values
    solutions: np.ndarray  # by [cell, unknown]: affine functions of its right values
    unknowns: np.ndarray  # one cell's, as numbers
    left_values: np.ndarray  # and its values at each edge, by stage
    right_values: np.ndarray
    at_slab_end: np.ndarray  # and the powers of s in V at the slab's end


_system_of = reader(_System)


def march(model: Model, first_bank: int, equation: Equation, terminal: Terminal, edges: Edges) -> None:
    """Fill a bank of the model's table for each column, from `first_bank` on. Those banks must be 0 so far."""
    columns = len(equation.sources)
    width = _padded(STAGES + columns)
    most_cells = int(model.data.arrays[slots.SLABS][:, of.CELL_COUNT].max())
    system = _System(
        first_bank,
        columns,
        width,
        *equation,
        *terminal,
        *edges,
        matrix=np.zeros((_UNKNOWNS, _RIGHT_VALUES + width)),
        data=np.zeros((columns, POINTS)),
        left_slopes=np.zeros((most_cells + 1, STAGES, width)),
        solutions=np.zeros((most_cells, _UNKNOWNS, width)),
        unknowns=np.zeros(_UNKNOWNS),
        left_values=np.zeros(STAGES),
        right_values=np.zeros(STAGES),
        at_slab_end=np.zeros(of.TERMS),
    )
    model.call(_march, len(model.data.arrays[slots.SLABS]), system)


@internal
def _eliminate(matrix: Pointer, stride: int) -> None:
    """Gauss's elimination with partial pivoting. It leaves the solutions in place of the right-hand sides."""
    keep_scalar()
    for k in range(_UNKNOWNS):
        pivot = k
        largest = 0.0
        for row in range(k, _UNKNOWNS):
            size = abs(matrix[row * stride + k])
            pivot = row if size > largest else pivot
            largest = max(size, largest)
        if pivot > k:
            for n in range(k, stride):
                held = matrix[k * stride + n]
                matrix[k * stride + n] = matrix[pivot * stride + n]
                matrix[pivot * stride + n] = held
        inverse = 1.0 / matrix[k * stride + k]
        for row in range(k + 1, _UNKNOWNS):
            factor = matrix[row * stride + k] * inverse
            for n in range((k + 1) // VECTOR * VECTOR, stride, VECTOR):
                subtract_eight(matrix, row * stride + n, k * stride + n, factor)
    for k in range(_UNKNOWNS - 1, -1, -1):
        inverse = 1.0 / matrix[k * stride + k]
        for n in range(_RIGHT_VALUES, stride):
            matrix[k * stride + n] *= inverse
        for n in range(_RIGHT_VALUES, stride, VECTOR):
            for row in range(k):
                subtract_eight(matrix, row * stride + n, k * stride + n, matrix[row * stride + k])


@internal
def _at_slab_start(values: Pointer, first: int) -> float:
    """A patch's coefficient of one power of s, at the start of its slab."""
    term = 0.0
    for power in range(of.TIME_TERMS - 1, -1, -1):
        term = values[first + power * of.TERMS] - term
    return term


@internal
def _read_data(constants: Pointer, cell: int, next_patch: int, is_atom: bool) -> None:
    """V at a slab's end: from the terminal condition on an atom, and else from the patch that follows in time."""
    keep_scalar()
    system = _system_of(constants)
    values = array_at(constants, slots.VALUES)
    cells = index(constants, slots.CELL_COUNT)
    for point in range(POINTS):
        k = point * cells + cell
        patch = index(system.later_patch, k) if is_atom else next_patch
        s = system.later_place[k] if is_atom else GAUSS[point]
        for column in range(system.columns):
            first = (patch * index(constants, slots.BANKS) + system.first_bank + column) * _PATCH_SIZE
            value = 0.0
            for power in range(of.TERMS - 1, -1, -1):
                value = value * s + _at_slab_start(values, first + power)
            if is_atom:
                value = system.known[column * POINTS * cells + k] + system.factor[k] * value
            system.data[column * POINTS + point] = value


@internal
def _hold_open_ends(constants: Pointer, slab: Pointer, number: int) -> None:
    """Turn each open end of a slab into the Neumann condition that has the slope of its epoch's terminal data."""
    keep_scalar()
    system = _system_of(constants)
    count = index(slab, number * of.SLAB_FIELDS + of.CELL_COUNT)
    is_atom = slab[number * of.SLAB_FIELDS + of.ATOM] > 0.0
    for side in range(2):
        edge = index(slab, number * of.SLAB_FIELDS + of.PATCH) + number + side * count
        if system.edge_kind[edge] != OPEN:
            continue
        cell = index(slab, number * of.SLAB_FIELDS + of.CELL) + side * (count - 1)
        half = array_at(constants, slots.CELLS)[cell * of.CELL_FIELDS + of.HALF]
        if is_atom:
            _read_data(constants, cell, 0, True)
        for column in range(system.columns):
            slope = 0.0
            if is_atom:
                for point in range(POINTS):
                    slope += _EDGE_SLOPES[side * POINTS + point] * system.data[column * POINTS + point] / half
            else:
                slope = system.edge_source[(edge + count + 1) * STAGES * system.columns + column]
            for i in range(STAGES):
                system.edge_source[(edge * STAGES + i) * system.columns + column] = slope


@internal
def _add_left_slope(constants: Pointer, row: int, j: int, i: int, factor: float) -> None:
    """Add a multiple of cell j's left slope at stage i to the row of the matrix that starts at this offset."""
    keep_scalar()
    system = _system_of(constants)
    slope = (j * STAGES + i) * system.width
    for n in range(STAGES):
        system.matrix[row + _LEFT_VALUES + n] += factor * system.left_slopes[slope + n]
    for column in range(system.columns):
        system.matrix[row + _BANKS + column] -= factor * system.left_slopes[slope + STAGES + column]


@internal
def _cross_left_edge(constants: Pointer, j: int, edge: int, half: float, half_before: float) -> None:
    """Turn the right slopes of the cell before into the left slopes of cell j, each in its own cell's s."""
    keep_scalar()
    system = _system_of(constants)
    for i in range(STAGES):
        for n in range(STAGES + system.columns):
            k = (j * STAGES + i) * system.width + n
            if system.edge_kind[edge] == DIRICHLET:  # the slopes are then unknowns themselves
                system.left_slopes[k] = 1.0 if n == i else 0.0
                continue
            jump = 0.0
            if n == i:
                jump = system.robin[edge * STAGES + i] * half
            elif n >= STAGES:
                jump = system.edge_source[(edge * STAGES + i) * system.columns + n - STAGES] * half
            before = system.left_slopes[k] if j > 0 else 0.0
            system.left_slopes[k] = before * half / half_before + jump


@internal
def _collocate(constants: Pointer, j: int, patch: int, length: float, half: float, has_left_value: bool) -> None:
    """The rows of the equation at cell j's Gauss points, each scaled so that its largest terms are about 1."""
    keep_scalar()
    system = _system_of(constants)
    matrix = system.matrix
    patches = index(constants, slots.PATCH_COUNT)
    for number in range(_LEFT_VALUES):
        i, point = divmod(number, POINTS)
        row = number * (_RIGHT_VALUES + system.width)
        k = number * patches + patch
        second = length * system.second[k] / (half * half)
        first = length * system.first[k] / half
        zeroth = length * system.zeroth[k]
        scale = 1.0 / (1.0 + abs(second) + abs(first) + abs(zeroth))
        for column in range(system.columns):
            from_data = _DERIVATIVE_SUMS[i] * system.data[column * POINTS + point]
            from_source = length * system.sources[column * _LEFT_VALUES * patches + k]
            matrix[row + _BANKS + column] = scale * (from_data + from_source)
        for other in range(STAGES):
            # The factors on V and on V' at this point, at the other stage.
            on_value = scale * (_DERIVATIVE[i * STAGES + other] - (zeroth if other == i else 0.0))
            on_slope = -scale * first if other == i else 0.0
            for n in range(POINTS):
                entry = point * POINTS + n
                matrix[row + other * POINTS + n] = on_value * _SECOND_INTEGRAL[entry] + on_slope * _INTEGRAL[entry]
            if has_left_value:
                matrix[row + _LEFT_VALUES + other] += on_value
            _add_left_slope(constants, row, j, other, on_value * (GAUSS[point] + 1.0) + on_slope)
        for n in range(POINTS):
            matrix[row + i * POINTS + n] -= scale * abs(first) * _UPWIND[point * POINTS + n]
        matrix[row + number] -= scale * second


@internal
def _close_right_edge(constants: Pointer, j: int, edge: int, is_robin: bool, half: float, has_left_value: bool) -> None:
    """The last rows of cell j's system: V equals the right values, or else V' − ρV = d."""
    keep_scalar()
    system = _system_of(constants)
    matrix = system.matrix
    for i in range(STAGES):
        row = (_LEFT_VALUES + i) * (_RIGHT_VALUES + system.width)
        on_value = 1.0
        on_slope = 0.0
        if is_robin:
            on_value = -half * system.robin[edge * STAGES + i]
            on_slope = 1.0
            for column in range(system.columns):
                matrix[row + _BANKS + column] = half * system.edge_source[(edge * STAGES + i) * system.columns + column]
        for n in range(POINTS):
            entry = _RIGHT_EDGE + n
            matrix[row + i * POINTS + n] = on_value * _SECOND_INTEGRAL[entry] + on_slope * _INTEGRAL[entry]
        if has_left_value:
            matrix[row + _LEFT_VALUES + i] = on_value
        matrix[row + _RIGHT_VALUES + i] = 1.0
        _add_left_slope(constants, row, j, i, 2.0 * on_value + on_slope)


@internal
def _keep_solution(constants: Pointer, j: int) -> None:
    """Store cell j's unknowns, and leave its right slopes where the next cell's left slopes will be."""
    keep_scalar()
    system = _system_of(constants)
    width = system.width
    solution = j * _UNKNOWNS * width
    for k in range(_UNKNOWNS):
        for n in range(width):
            system.solutions[solution + k * width + n] = system.matrix[k * (_RIGHT_VALUES + width) + _RIGHT_VALUES + n]
    for i in range(STAGES):
        left = (j * STAGES + i) * width
        for n in range(STAGES + system.columns):
            slope = system.left_slopes[left + n] if n >= STAGES else 0.0
            for k in range(STAGES):
                slope += system.left_slopes[left + k] * system.solutions[solution + (_LEFT_VALUES + k) * width + n]
            for point in range(POINTS):
                slope += _INTEGRAL[_RIGHT_EDGE + point] * system.solutions[solution + (i * POINTS + point) * width + n]
            system.left_slopes[left + STAGES * width + n] = slope


@internal
def _sweep_right(constants: Pointer, slabs: Pointer, number: int) -> None:
    """Solve each cell of a slab in terms of the values at its right edge."""
    keep_scalar()
    system = _system_of(constants)
    slab = number * of.SLAB_FIELDS
    count = index(slabs, slab + of.CELL_COUNT)
    length = slabs[slab + of.END] - slabs[slab + of.START]
    half_before = 1.0
    for j in range(count):
        patch = index(slabs, slab + of.PATCH) + j
        cell = index(slabs, slab + of.CELL) + j
        edge = patch + number
        half = array_at(constants, slots.CELLS)[cell * of.CELL_FIELDS + of.HALF]
        has_left_value = system.edge_kind[edge] != DIRICHLET
        ends_in_robin = j == count - 1 and system.edge_kind[edge + 1] != DIRICHLET
        for n in range(_UNKNOWNS * (_RIGHT_VALUES + system.width)):
            system.matrix[n] = 0.0
        _cross_left_edge(constants, j, edge, half, half_before)
        _read_data(constants, cell, patch + count, not length > 0.0)
        _collocate(constants, j, patch, length, half, has_left_value)
        _close_right_edge(constants, j, edge + 1, ends_in_robin, half, has_left_value)
        _eliminate(system.matrix, _RIGHT_VALUES + system.width)
        _keep_solution(constants, j)
        half_before = half


@internal
def _apply(functions: Pointer, first: int, edge_values: Pointer, column: int) -> float:
    """The affine function that starts at `first`, of one column's values at an edge."""
    keep_scalar()
    total = functions[first + STAGES + column]
    for i in range(STAGES):
        total += functions[first + i] * edge_values[i]
    return float(total)


@internal
def _write_patch(constants: Pointer, j: int, column: int, edge: int, target: int, later: int, is_free: bool) -> None:
    """Write a polynomial at the offset `target` of the table. It ends as the one at `later` starts, unless that is 0.

    V at the right edge is the right values, unless it `is_free`, as it is under a Robin condition.
    """
    keep_scalar()
    system = _system_of(constants)
    values = array_at(constants, slots.VALUES)
    unknowns = system.unknowns
    for i in range(STAGES if later else 1):  # an atom's stages are all the same
        left_value = 0.0 if system.edge_kind[edge] == DIRICHLET else system.left_values[i]
        left_slope = _apply(system.left_slopes, (j * STAGES + i) * system.width, system.left_values, column)
        rise = 2.0 * left_slope
        right_slope = left_slope
        for point in range(POINTS):
            rise += _SECOND_INTEGRAL[_RIGHT_EDGE + point] * unknowns[i * POINTS + point]
            right_slope += _INTEGRAL[_RIGHT_EDGE + point] * unknowns[i * POINTS + point]
        if not is_free:
            rise = system.right_values[i] - left_value
        for n in range(of.TERMS):
            term = rise * basis.RISE[n] + left_slope * basis.LEFT_SLOPE[n]
            term += right_slope * basis.RIGHT_SLOPE[n]
            for point in range(POINTS):
                term += unknowns[i * POINTS + point] * _BUBBLES[point * of.TERMS + n]
            if n == 0:
                term += left_value
            if i == 0:
                system.at_slab_end[n] = _at_slab_start(values, later + n) if later else term
                values[target + n] = system.at_slab_end[n]
            change = term - system.at_slab_end[n]
            for power in range(of.TIME_TERMS):
                values[target + power * of.TERMS + n] += _TIME_POWERS[power * STAGES + i] * change


@internal
def _sweep_left(constants: Pointer, slabs: Pointer, number: int, column: int) -> None:
    """Pass one column's values back from the right, and write each cell's polynomial."""
    keep_scalar()
    system = _system_of(constants)
    slab = number * of.SLAB_FIELDS
    count = index(slabs, slab + of.CELL_COUNT)
    banks = index(constants, slots.BANKS)
    for i in range(STAGES):
        system.right_values[i] = 0.0
    for j in range(count - 1, -1, -1):
        patch = index(slabs, slab + of.PATCH) + j
        edge = patch + number
        for k in range(_UNKNOWNS):
            solution = (j * _UNKNOWNS + k) * system.width
            system.unknowns[k] = _apply(system.solutions, solution, system.right_values, column)
        for i in range(STAGES):
            system.left_values[i] = system.unknowns[_LEFT_VALUES + i]
        target = (patch * banks + system.first_bank + column) * _PATCH_SIZE
        later = 0 if slabs[slab + of.ATOM] > 0.0 else target + count * banks * _PATCH_SIZE
        ends_in_robin = j == count - 1 and system.edge_kind[edge + 1] != DIRICHLET
        _write_patch(constants, j, column, edge, target, later, ends_in_robin)
        for i in range(STAGES):
            system.right_values[i] = system.left_values[i]


@stage(reads=[], writes=[])
def _march(lanes: Pointer, constants: Pointer, slab_count: int) -> None:
    keep_scalar()
    slabs = array_at(constants, slots.SLABS)
    for number in range(slab_count - 1, -1, -1):
        _hold_open_ends(constants, slabs, number)
        _sweep_right(constants, slabs, number)
        for column in range(_system_of(constants).columns):
            _sweep_left(constants, slabs, number, column)
