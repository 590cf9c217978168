"""Solving a slab whose coefficients do not depend on time. The solution is that of `collocation`, found sooner.

All stages then have the same operator L, so diagonalising Radau's matrix D uncouples them. Its five eigenvalues λ are
one real number and two conjugate pairs, which leaves three modes to solve for, each by (λ − Δt·L)V = data. A cell's
system for a mode is that of `collocation` with a single stage, in complex numbers:

      V'' at the Gauss points   left value       right value    one column for each bank
    ┌     λ·J₂ − Δt·L         │     c     ┐    ┌      0       │     f     ┐
    └          e              │     E     ┘    └      1       │     g     ┘

The three modes are solved side by side, so every entry here is a vector with a complex number for each mode.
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
from killedsde.runtime.native.primitives import array_at, flush_to_zero, index, keep_scalar
from killedsde.runtime.native.vectors import Eight, complex_product, complex_reciprocal, load, shifted, store

_MODES = (STAGES + 1) // 2
_IMAGINARY = VECTOR // 2  # where the imaginary parts start in a vector


def _by_mode(numbers: np.ndarray) -> np.ndarray:
    """Vectors, flat, from complex numbers by [..., mode]. The spare place repeats a mode, so that it stays finite."""
    numbers = numbers[..., np.arange(_IMAGINARY) % _MODES]
    return np.concatenate([numbers.real, numbers.imag], axis=-1).ravel()


def _diagonalised() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues; what each stage adds to the modes; and what each part of a mode adds to the stages."""
    eigenvalues, vectors = np.linalg.eig(basis.DERIVATIVE)
    chosen = np.argsort(eigenvalues.imag)[-_MODES:]
    # A pair's two members add up to twice the real part of one.
    shares = vectors[:, chosen] * np.where(eigenvalues[chosen].imag > 0, 2, 1)
    to_stages = np.zeros((VECTOR, VECTOR))
    to_stages[:_MODES, :STAGES] = shares.real.T
    to_stages[_IMAGINARY : _IMAGINARY + _MODES, :STAGES] = -shares.imag.T
    return _by_mode(eigenvalues[chosen]), _by_mode(np.linalg.inv(vectors)[chosen].T), to_stages.ravel()


_EIGENVALUES, _TO_MODES, _TO_STAGES = _diagonalised()
_ONE = _by_mode(np.ones(_MODES, complex))
_OF_CONSTANT = _TO_MODES.reshape(STAGES, VECTOR).sum(axis=0)  # the modes of what is 1 at every stage

# Offsets in a row of a cell's system, and in an affine function of an edge's value.
_UNKNOWNS = POINTS + 1
_LEFT_VALUE = POINTS * VECTOR
_RIGHT_VALUE = _UNKNOWNS * VECTOR
_CONSTANTS = VECTOR

_INTEGRAL = basis.INTEGRAL.ravel()
_SECOND_INTEGRAL = basis.SECOND_INTEGRAL.ravel()
_RIGHT_EDGE = POINTS * POINTS  # where the last row of those two starts
_UPWIND = basis.UPWIND.ravel()


def march(model: Model, first_bank: int, equation: Equation, terminal: Terminal, edges: Edges) -> None:
    """As `collocation.march`, for coefficients by [Gauss point, cell], and a ρ that is 0 at every edge."""
    width = VECTOR * (1 + len(equation.sources))
    cells = marching.most_cells(model)
    sizes = _UNKNOWNS * (_RIGHT_VALUE + width), (cells + 1) * width, cells * _UNKNOWNS * width
    model.call(_march, equation.slabs.stop, marching.prepare(first_bank, equation, terminal, edges, *sizes))


@inlined
def _modes(by_stage: Pointer, stride: int) -> Eight:
    total = by_stage[0] * load(_TO_MODES, 0)
    for i in range(1, STAGES):
        total = total + by_stage[i * stride] * load(_TO_MODES, i * VECTOR)
    return total


@internal
def _eliminate(matrix: Pointer, solution: Pointer, width: int) -> None:
    """Gauss's elimination. The modes share the pivot whose smallest size among them is largest."""
    keep_scalar()
    stride = _RIGHT_VALUE + width
    for k in range(_UNKNOWNS):
        diagonal = k * VECTOR
        pivot_row = shifted(matrix, k * stride)
        best = k
        largest = 0.0
        for row in range(k, _UNKNOWNS):
            entry = shifted(matrix, row * stride + diagonal)
            size = abs(entry[0])  # the real mode
            for mode in range(1, _MODES):
                size = min(size, abs(entry[mode]) + abs(entry[_IMAGINARY + mode]))
            best = row if size > largest else best
            largest = size if size > largest else largest
        best_row = shifted(matrix, best * stride)
        inverse = complex_reciprocal(load(best_row, diagonal))
        for n in range(diagonal, stride, VECTOR):
            chosen = load(best_row, n)
            store(best_row, n, load(pivot_row, n))
            store(pivot_row, n, complex_product(chosen, inverse))
        for row in range((k + 1) * stride, _UNKNOWNS * stride, stride):
            factor = load(matrix, row + diagonal)
            for n in range(diagonal + VECTOR, stride, VECTOR):
                store(matrix, row + n, load(matrix, row + n) - complex_product(factor, load(pivot_row, n)))
    for n in range(0, width, VECTOR):
        for k in range(_UNKNOWNS - 1, -1, -1):
            total = load(matrix, k * stride + _RIGHT_VALUE + n)
            for later in range(_UNKNOWNS - 1, k, -1):
                entry = load(matrix, k * stride + later * VECTOR)
                total = total - complex_product(entry, load(solution, later * width + n))
            store(solution, k * width + n, total)


@internal
def _collocate(constants: Pointer, slab: Slab, j: int, slope: Pointer, half: float, has_value: bool) -> None:
    """The rows of the equation at cell j's Gauss points, each scaled so that its largest terms are about 1."""
    keep_scalar()
    march = march_of(constants)
    one = load(_ONE, 0)
    of_data = complex_product(load(_EIGENVALUES, 0), load(_OF_CONSTANT, 0))
    item = slab.patch + j - marching.slab_of(constants, march.first_slab).patch
    for point in range(POINTS):
        row = shifted(march.matrix, point * (_RIGHT_VALUE + VECTOR * (1 + march.columns)))
        k = point * index(constants, slots.CELL_COUNT) + slab.cell + j
        second = slab.length * march.second[k] / (half * half)
        first = slab.length * march.first[k] / half
        zeroth = slab.length * march.zeroth[k]
        scale = 1.0 / (1.0 + abs(second) + abs(first) + abs(zeroth))

        on_value = scale * (load(_EIGENVALUES, 0) - zeroth * one)
        for n in range(POINTS):
            entry = point * POINTS + n
            by_drift = scale * (first * _INTEGRAL[entry] + abs(first) * _UPWIND[entry])
            store(row, n * VECTOR, _SECOND_INTEGRAL[entry] * on_value - by_drift * one)
        store(row, point * VECTOR, load(row, point * VECTOR) - scale * second * one)

        on_left_slope = (GAUSS[point] + 1.0) * on_value - scale * first * one
        by_slope = complex_product(on_left_slope, load(slope, 0))
        store(row, _LEFT_VALUE, by_slope + on_value if has_value else by_slope)
        store(row, _RIGHT_VALUE, 0.0)
        for column in range(march.columns):
            known = march.data[column * VECTOR + point] * of_data
            if march.sources_are_steady:
                known = known + slab.length * march.sources[column * POINTS * march.items + k] * load(_OF_CONSTANT, 0)
            elif slab.length > 0.0:
                sources = shifted(march.sources, (column * STAGES * POINTS + point) * march.items + item)
                known = known + slab.length * _modes(sources, POINTS * march.items)
            n = _CONSTANTS + column * VECTOR
            store(row, _RIGHT_VALUE + n, scale * known - complex_product(on_left_slope, load(slope, n)))


@internal
def _close_right_edge(
    constants: Pointer, slope: Pointer, edge: int, is_neumann: bool, half: float, has_value: bool
) -> None:
    """The last row of a cell's system: V equals the right value, or else V' = d."""
    keep_scalar()
    march = march_of(constants)
    one = load(_ONE, 0)
    row = shifted(march.matrix, POINTS * (_RIGHT_VALUE + VECTOR * (1 + march.columns)))
    for n in range(POINTS):
        store(row, n * VECTOR, (_INTEGRAL[_RIGHT_EDGE + n] if is_neumann else _SECOND_INTEGRAL[_RIGHT_EDGE + n]) * one)
    on_left_slope = 1.0 if is_neumann else 2.0
    on_left_value = 1.0 if has_value and not is_neumann else 0.0
    store(row, _LEFT_VALUE, on_left_slope * load(slope, 0) + on_left_value * one)
    store(row, _RIGHT_VALUE, one)
    for column in range(march.columns):
        n = _CONSTANTS + column * VECTOR
        known = -on_left_slope * load(slope, n)
        if is_neumann:
            sources = shifted(march.edge_source, edge * STAGES * march.columns + column)
            known = known + half * _modes(sources, march.columns)
        store(row, _RIGHT_VALUE + n, known)


@internal
def _sweep_right(constants: Pointer, slab: Slab) -> None:
    """Solve each cell of a slab in terms of the value at its right edge. Slopes are in each cell's own s."""
    keep_scalar()
    march = march_of(constants)
    width = VECTOR * (1 + march.columns)
    cells = shifted(array_at(constants, slots.CELLS), slab.cell * of.CELL_FIELDS)
    left_is_zero = march.end_kind[2 * slab.number] == DIRICHLET
    # Under a Dirichlet condition the first slope is itself the unknown, and else it is d.
    store(march.left_slopes, 0, (1.0 if left_is_zero else 0.0) * load(_ONE, 0))
    for column in range(march.columns):
        given = _modes(shifted(march.edge_source, slab.edge * STAGES * march.columns + column), march.columns)
        store(march.left_slopes, _CONSTANTS + column * VECTOR, (0.0 if left_is_zero else cells[of.HALF]) * given)

    for j in range(slab.cell_count):
        half = cells[j * of.CELL_FIELDS + of.HALF]
        slope = shifted(march.left_slopes, j * width)
        solution = shifted(march.solutions, j * _UNKNOWNS * width)
        has_value = j > 0 or not left_is_zero
        is_last = j == slab.cell_count - 1
        marching.read_data(constants, slab, j)
        _collocate(constants, slab, j, slope, half, has_value)
        is_neumann = is_last and march.end_kind[2 * slab.number + 1] != DIRICHLET
        _close_right_edge(constants, slope, slab.edge + j + 1, is_neumann, half, has_value)
        _eliminate(march.matrix, solution, width)
        if is_last:
            break
        stretch = cells[(j + 1) * of.CELL_FIELDS + of.HALF] / half
        for n in range(0, width, VECTOR):
            right_slope = complex_product(load(slope, 0), load(solution, VALUE * width + n))
            if n >= _CONSTANTS:
                right_slope = right_slope + load(slope, n)
            for point in range(POINTS):
                right_slope = right_slope + _INTEGRAL[_RIGHT_EDGE + point] * load(solution, point * width + n)
            store(slope, width + n, stretch * right_slope)


@internal
def _sweep_left(constants: Pointer, slab: Slab, column: int) -> None:
    """Pass one column's values back from the right, and write each cell's polynomial."""
    keep_scalar()
    march = march_of(constants)
    width = VECTOR * (1 + march.columns)
    constant = _CONSTANTS + column * VECTOR
    modes = march.matrix  # which is free until the next slab. It takes a cell's solution by [unknown, mode]
    edge_value = 0.0 * load(_ONE, 0)
    for j in range(slab.cell_count - 1, -1, -1):
        for k in range(_UNKNOWNS):
            function = shifted(march.solutions, (j * _UNKNOWNS + k) * width)
            store(modes, k * VECTOR, complex_product(load(function, 0), edge_value) + load(function, constant))
        edge_value = load(modes, VALUE * VECTOR)
        slope = shifted(march.left_slopes, j * width)
        store(modes, SLOPE * VECTOR, complex_product(load(slope, 0), edge_value) + load(slope, constant))
        for k in range(0, (SLOPE + 1) * VECTOR, VECTOR):
            by_stage = modes[k] * load(_TO_STAGES, 0)
            for mode in range(1, _MODES):
                by_stage = by_stage + modes[k + mode] * load(_TO_STAGES, mode * VECTOR)
                by_stage = by_stage + modes[k + _IMAGINARY + mode] * load(_TO_STAGES, (_IMAGINARY + mode) * VECTOR)
            store(march.cell, k, by_stage)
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
