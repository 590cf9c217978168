"""Solving a slab by collocation, for any equation. `marching` says how the problem is given.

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
"""

import numpy as np

from killedsde.runtime.guide import basis, marching
from killedsde.runtime.guide.basis import GAUSS, POINTS, STAGES
from killedsde.runtime.guide.marching import DIRICHLET, SLOPE, VALUE, Edges, Equation, Slab, Terminal, march_of
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, inlined, internal, stage
from killedsde.runtime.native.layout import VECTOR
from killedsde.runtime.native.module import Model
from killedsde.runtime.native.primitives import array_at, flush_to_zero, keep_scalar
from killedsde.runtime.native.vectors import load, shifted, store

# The columns of a cell's system. Its rows are numbered as its unknowns are.
_LEFT_VALUES = STAGES * POINTS  # V'' comes before them. Under a Dirichlet condition they are the left slopes
_UNKNOWNS = _LEFT_VALUES + STAGES
_RIGHT_VALUES = -(-_UNKNOWNS // VECTOR) * VECTOR
_BANKS = _RIGHT_VALUES + STAGES

# Compiled code reads the small matrices flat, row by row.
_INTEGRAL = basis.INTEGRAL.ravel()
_SECOND_INTEGRAL = basis.SECOND_INTEGRAL.ravel()
_RIGHT_EDGE = POINTS * POINTS  # where the last row of those two starts
_UPWIND = basis.UPWIND.ravel()
_DERIVATIVE = basis.DERIVATIVE.ravel()
_DERIVATIVE_SUMS = basis.DERIVATIVE.sum(axis=1)
#: The blocks Dᵢⱼ·J₂, which are the same in every cell, in rows as long as the matrix's.
_TIME_BLOCKS = np.kron(basis.DERIVATIVE, basis.SECOND_INTEGRAL[:-1])
_TIME_BLOCKS = np.pad(_TIME_BLOCKS, ((0, 0), (0, _RIGHT_VALUES - _LEFT_VALUES))).ravel()


def march(model: Model, first_bank: int, equation: Equation, terminal: Terminal, edges: Edges) -> None:
    """Fill a bank of the model's table for each column, from `first_bank` on, in the equation's slabs.

    An affine function of an edge's values has a factor for each stage, a constant for each column, and padding. The
    working array `left_slopes` has one by [cell, stage], of the cell's left values, and `solutions` has one by
    [cell, unknown], of its right values. `matrix` is one cell's system, with a spare row.
    """
    width = -(-(STAGES + len(equation.sources)) // VECTOR) * VECTOR
    cells = marching.most_cells(model)
    sizes = (_UNKNOWNS + 1) * (_RIGHT_VALUES + width), (cells + 1) * STAGES * width, cells * _UNKNOWNS * width
    model.call(_march, equation.slabs.stop, marching.prepare(first_bank, equation, terminal, edges, *sizes))


@inlined
def _width(columns: int) -> int:
    """Of an affine function."""
    return (STAGES + columns + VECTOR - 1) // VECTOR * VECTOR


@internal
def _eliminate(matrix: Pointer, solution: Pointer, width: int) -> None:
    """Gauss's elimination with partial pivoting, two columns at a time, which halves the stores."""
    keep_scalar()
    stride = _RIGHT_VALUES + width
    for k in range(_UNKNOWNS):
        pivot_row = shifted(matrix, k * stride)
        is_second = k % 2 == 1
        # The first of a pair of columns has so far been eliminated from the second alone.
        best = k
        largest = 0.0
        for row in range(k, _UNKNOWNS):
            size = abs(matrix[row * stride + k])
            best = row if size > largest else best
            largest = size if size > largest else largest
        for n in range((k - 1 if is_second else k) // VECTOR * VECTOR, stride, VECTOR):
            chosen = load(matrix, best * stride + n)
            store(matrix, best * stride + n, load(pivot_row, n))
            store(pivot_row, n, chosen)
        inverse = 1.0 / pivot_row[k]
        pivot_row[k] = inverse
        if not is_second:
            for row in range((k + 1) * stride + k, _UNKNOWNS * stride, stride):
                matrix[row + 1] -= matrix[row] * inverse * pivot_row[k + 1]
            continue

        # Each later row loses the multiples of the two pivot rows that clear its two entries.
        first_row = shifted(pivot_row, -stride)
        first_inverse = first_row[k - 1]
        held = pivot_row[k - 1] * first_inverse
        start = (k + 1) // VECTOR * VECTOR
        for n in range(stride - VECTOR, start - 1, -VECTOR):  # the entries themselves are overwritten last
            first = load(first_row, n)
            second = load(pivot_row, n) - held * first
            store(pivot_row, n, second)
            first = first * first_inverse
            second = second * inverse
            for row in range((k + 1) * stride, _UNKNOWNS * stride, stride):
                store(matrix, row + n, load(matrix, row + n) - matrix[row + k - 1] * first - matrix[row + k] * second)
        pivot_row[k] = inverse

    for n in range(0, width, VECTOR):
        for k in range(_UNKNOWNS - 1, -1, -1):
            row_k = shifted(matrix, k * stride)
            total = load(row_k, _RIGHT_VALUES + n)
            for later in range(_UNKNOWNS - 1, k, -1):
                total = total - row_k[later] * load(solution, later * width + n)
            store(solution, k * width + n, total * row_k[k])


@internal
def _cross_left_edge(constants: Pointer, slopes: Pointer, edge: int, half: float, stretch: float) -> None:
    """Turn the right slopes of the cell before into this cell's left slopes. Each is in its own cell's s."""
    keep_scalar()
    march = march_of(constants)
    width = _width(march.columns)
    for n in range(0, STAGES * width, VECTOR):
        store(slopes, n, load(slopes, n) * stretch)
    for i in range(STAGES):
        slopes[i * width + i] += march.robin[edge * STAGES + i] * half
        sources = shifted(march.edge_source, (edge * STAGES + i) * march.columns)
        for column in range(march.columns):
            slopes[i * width + STAGES + column] += sources[column] * half


@internal
def _collocate(constants: Pointer, slopes: Pointer, item: int, length: float, half: float, has_value: bool) -> None:
    """The rows of the equation at a cell's Gauss points, each scaled so that its largest terms are about 1."""
    keep_scalar()
    march = march_of(constants)
    width = _width(march.columns)
    stride = _RIGHT_VALUES + width
    slope_rate = shifted(march.matrix, _UNKNOWNS * stride)  # the left slope's rate of change, as an affine function
    for i in range(STAGES):
        for n in range(0, width, VECTOR):
            total = _DERIVATIVE[i * STAGES] * load(slopes, n)
            for other in range(1, STAGES):
                total = total + _DERIVATIVE[i * STAGES + other] * load(slopes, other * width + n)
            store(slope_rate, n, total)
        for point in range(POINTS):
            number = i * POINTS + point
            row = shifted(march.matrix, number * stride)
            k = number * march.items + item
            second = first = zeroth = 0.0
            if length > 0.0:  # no time passes in an atom, where the coefficients need not even be finite
                second = length * march.second[k] / (half * half)
                first = length * march.first[k] / half
                zeroth = length * march.zeroth[k]
            scale = 1.0 / (1.0 + abs(second) + abs(first) + abs(zeroth))

            # What V'' adds.
            for n in range(0, _RIGHT_VALUES, VECTOR):
                store(row, n, scale * load(_TIME_BLOCKS, number * _RIGHT_VALUES + n))
            for n in range(POINTS):
                entry = point * POINTS + n
                own = zeroth * _SECOND_INTEGRAL[entry] + first * _INTEGRAL[entry] + abs(first) * _UPWIND[entry]
                row[i * POINTS + n] -= scale * own
            row[number] -= scale * second

            # What the line through the left edge adds, with its value and its slope.
            on_rate = scale * (GAUSS[point] + 1.0)
            on_slope = -on_rate * zeroth - scale * first
            on_value = scale if has_value else 0.0
            for n in range(STAGES):
                by_slope = on_rate * slope_rate[n] + on_slope * slopes[i * width + n]
                row[_LEFT_VALUES + n] = by_slope + on_value * _DERIVATIVE[i * STAGES + n]
            row[_LEFT_VALUES + i] -= on_value * zeroth

            for n in range(_RIGHT_VALUES, stride, VECTOR):
                store(row, n, 0.0)
            for column in range(march.columns):
                known = _DERIVATIVE_SUMS[i] * march.data[column * VECTOR + point]
                if length > 0.0:
                    known += length * march.sources[column * _LEFT_VALUES * march.items + k]
                by_slope = on_rate * slope_rate[STAGES + column] + on_slope * slopes[i * width + STAGES + column]
                row[_BANKS + column] = scale * known - by_slope


@internal
def _close_right_edge(
    constants: Pointer, slopes: Pointer, edge: int, is_robin: bool, half: float, has_value: bool
) -> None:
    """The last rows of a cell's system: V equals the right values, or else V' − ρV = d."""
    keep_scalar()
    march = march_of(constants)
    width = _width(march.columns)
    for i in range(STAGES):
        row = shifted(march.matrix, (_LEFT_VALUES + i) * (_RIGHT_VALUES + width))
        for n in range(0, _RIGHT_VALUES + width, VECTOR):
            store(row, n, 0.0)
        on_value = -half * march.robin[edge * STAGES + i] if is_robin else 1.0
        on_slope = 1.0 if is_robin else 0.0
        on_left_slope = 2.0 * on_value + on_slope
        for n in range(POINTS):
            row[i * POINTS + n] = on_value * _SECOND_INTEGRAL[_RIGHT_EDGE + n] + on_slope * _INTEGRAL[_RIGHT_EDGE + n]
        for n in range(STAGES):
            row[_LEFT_VALUES + n] = on_left_slope * slopes[i * width + n]
        if has_value:
            row[_LEFT_VALUES + i] += on_value
        row[_RIGHT_VALUES + i] = 1.0
        for column in range(march.columns):
            source = half * march.edge_source[(edge * STAGES + i) * march.columns + column] if is_robin else 0.0
            row[_BANKS + column] = source - on_left_slope * slopes[i * width + STAGES + column]


@internal
def _right_slopes(slopes: Pointer, solution: Pointer, width: int) -> None:
    """Leave a cell's right slopes, as functions of its right values, where the next cell's left slopes will be."""
    keep_scalar()
    for i in range(STAGES):
        left = shifted(slopes, i * width)
        right = shifted(left, STAGES * width)
        for n in range(width):
            right[n] = left[n] if n >= STAGES else 0.0
        for n in range(0, width, VECTOR):
            total = load(right, n)
            for k in range(STAGES):
                total = total + left[k] * load(solution, (_LEFT_VALUES + k) * width + n)
            for point in range(POINTS):
                total = total + _INTEGRAL[_RIGHT_EDGE + point] * load(solution, (i * POINTS + point) * width + n)
            store(right, n, total)


@internal
def _sweep_right(constants: Pointer, slab: Slab) -> None:
    """Solve each cell of a slab in terms of the values at its right edge."""
    keep_scalar()
    march = march_of(constants)
    width = _width(march.columns)
    first_item = slab.patch - marching.slab_of(constants, march.first_slab).patch
    for n in range(0, STAGES * width, VECTOR):
        store(march.left_slopes, n, 0.0)
    half_before = 1.0
    for j in range(slab.cell_count):
        half = array_at(constants, slots.CELLS)[(slab.cell + j) * of.CELL_FIELDS + of.HALF]
        slopes = shifted(march.left_slopes, j * STAGES * width)
        solution = shifted(march.solutions, j * _UNKNOWNS * width)
        has_value = j > 0 or march.end_kind[2 * slab.number] != DIRICHLET
        ends_in_robin = j == slab.cell_count - 1 and march.end_kind[2 * slab.number + 1] != DIRICHLET
        if has_value:
            _cross_left_edge(constants, slopes, slab.edge + j, half, half / half_before)
        else:  # the slopes are unknowns themselves
            for i in range(STAGES):
                slopes[i * width + i] = 1.0
        marching.read_data(constants, slab, j)
        _collocate(constants, slopes, first_item + j, slab.length, half, has_value)
        _close_right_edge(constants, slopes, slab.edge + j + 1, ends_in_robin, half, has_value)
        _eliminate(march.matrix, solution, width)
        _right_slopes(slopes, solution, width)
        half_before = half


@inlined
def _apply(function: Pointer, edge_values: Pointer, column: int) -> float:
    total = function[STAGES + column]
    for i in range(STAGES):
        total += function[i] * edge_values[i]
    return float(total)


@internal
def _sweep_left(constants: Pointer, slab: Slab, column: int) -> None:
    """Pass one column's values back from the right, and write each cell's polynomial."""
    keep_scalar()
    march = march_of(constants)
    width = _width(march.columns)
    right_values = march.matrix  # which is free until the next slab
    left_values = shifted(march.cell, VALUE * VECTOR)
    store(right_values, 0, 0.0)
    for j in range(slab.cell_count - 1, -1, -1):
        solution = shifted(march.solutions, j * _UNKNOWNS * width)
        for i in range(STAGES):
            left_values[i] = _apply(shifted(solution, (_LEFT_VALUES + i) * width), right_values, column)
            for point in range(POINTS):
                function = shifted(solution, (i * POINTS + point) * width)
                march.cell[point * VECTOR + i] = _apply(function, right_values, column)
        for i in range(STAGES):
            function = shifted(march.left_slopes, (j * STAGES + i) * width)
            march.cell[SLOPE * VECTOR + i] = _apply(function, left_values, column)
            right_values[i] = left_values[i]
        marching.write_patch(constants, slab, j, column)


@stage(reads=[], writes=[])
def _march(lanes: Pointer, constants: Pointer, slab_count: int) -> None:
    keep_scalar()
    march = march_of(constants)
    flushing = flush_to_zero(True)
    for number in range(slab_count - 1, march.first_slab - 1, -1):
        slab = marching.slab_of(constants, number)
        marching.hold_open_ends(constants, slab)
        _sweep_right(constants, slab)
        for column in range(march.columns):
            _sweep_left(constants, slab, column)
    flush_to_zero(flushing)
