"""Both solvers of a slab against a plain dense solve of the same collocation equations, in powers of s."""

import numpy as np
import pytest
from numpy.polynomial import polynomial
from support import model_of

import killedsde as ks
from killedsde.runtime.guide import basis, collocation, steady
from killedsde.runtime.guide.basis import GAUSS, POINTS, RADAU, STAGES
from killedsde.runtime.guide.marching import DIRICHLET, ROBIN, Edges, Equation, Terminal
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots

HALVES = np.array([0.2, 0.05, 0.3, 0.1])
LENGTHS = np.array([0.3, 0.02, 0.0])  # the last slab is the atom
CELLS, SLABS = len(HALVES), len(LENGTHS)


def powers(s, order=0):
    """By [point, power]: a derivative of each power of s."""
    return polynomial.polyval(s, polynomial.polyder(np.eye(of.TERMS), order)).T


def dense_slab(length, second, first, zeroth, source, data, kind, robin, edge_source):
    """V by [stage, cell, power]. Coefficients are by [stage, point, cell], and the data by [point, cell]."""
    rows, sides = [], []

    def equation(side):
        rows.append(np.zeros((STAGES, CELLS, of.TERMS)))
        sides.append(side)
        return rows[-1]

    value, slope, bend = (powers(GAUSS, order) for order in range(3))
    (left, right), (left_slope, right_slope) = (powers(np.array([-1.0, 1.0]), order) for order in range(2))
    for i in range(STAGES):
        for j, half in enumerate(HALVES):
            for q in range(POINTS):
                row = equation(basis.DERIVATIVE[i].sum() * data[q, j] + length * source[i, q, j])
                row[:, j] = np.outer(basis.DERIVATIVE[i], value[q])
                row[i, j] -= length * second[i, q, j] * bend[q] / half**2
                row[i, j] -= length * (first[i, q, j] * slope[q] + abs(first[i, q, j]) * basis.UPWIND[q] @ bend) / half
                row[i, j] -= length * zeroth[i, q, j] * value[q]
        for j in range(1, CELLS):
            row = equation(0.0)
            row[i, j], row[i, j - 1] = left, -right
            row = equation(edge_source[j, i])
            row[i, j], row[i, j - 1] = left_slope / HALVES[j] - robin[j, i] * left, -right_slope / HALVES[j - 1]
        for end, at_end, slope_at_end in ((0, left, left_slope), (-1, right, right_slope)):
            if kind[end] == DIRICHLET:
                equation(0.0)[i, end] = at_end
            else:
                equation(edge_source[end, i])[i, end] = slope_at_end / HALVES[end] - robin[end, i] * at_end
    return np.linalg.solve(np.reshape(rows, (len(rows), -1)), sides).reshape(STAGES, CELLS, of.TERMS)


@pytest.mark.parametrize("ends", [(DIRICHLET, ROBIN), (ROBIN, DIRICHLET)])
@pytest.mark.parametrize("columns", [1, 4])
@pytest.mark.parametrize("solver", [collocation, steady])
def test_the_march_agrees_with_a_dense_solve(solver, ends, columns):
    random = np.random.default_rng(1)
    shape = STAGES, POINTS, SLABS, CELLS
    second, first, zeroth = random.uniform(0.2, 1, shape), random.normal(0, 5, shape), random.normal(0, 1, shape)
    sources, known = random.normal(size=(columns, *shape)), random.normal(size=(columns, POINTS, CELLS))
    kind = np.full((SLABS, CELLS + 1), float(ROBIN))
    kind[:, [0, -1]] = ends
    robin, edge_source = random.normal(size=(*kind.shape, STAGES)), random.normal(size=(*kind.shape, STAGES, columns))
    robin[-1], edge_source[-1] = robin[-1, :, :1], edge_source[-1, :, :1]  # no time passes in the atom
    equation = Equation(range(SLABS), second, first, zeroth, sources.reshape(columns, STAGES, POINTS, -1))
    if solver is steady:
        for coefficient in (second, first, zeroth):
            coefficient[:] = coefficient[:1, :, :1]
        robin[:] = edge_source[:, 1:-1] = 0
        by_cell = (coefficient[0, :, 0].copy() for coefficient in (second, first, zeroth))
        equation = Equation(range(SLABS), *by_cell, equation.sources)

    slabs = np.zeros((SLABS, of.SLAB_FIELDS))
    slabs[:, of.END] = np.cumsum(LENGTHS)
    slabs[1:, of.START] = slabs[:-1, of.END]
    slabs[:, of.CELL_COUNT], slabs[:, of.PATCH], slabs[-1, of.ATOM] = CELLS, CELLS * np.arange(SLABS), 1
    cells = np.column_stack([2 * (np.cumsum(HALVES) - HALVES), HALVES])
    values = np.zeros((SLABS, CELLS, columns, of.TIME_TERMS, of.TERMS))
    asked = {"wrt": list("abc")} if columns > 1 else {}
    estimator = ks.Diffusion("a + b + c", 1, params=dict.fromkeys("abc", 0)).compile("value", "x", **asked)
    tables = {slots.SLABS: slabs, slots.CELLS: cells, slots.VALUES: values}
    model = model_of(estimator).having(tables | {slots.CELL_COUNT: CELLS, slots.PATCH_COUNT: SLABS * CELLS})
    nothing = np.zeros((POINTS, CELLS))
    terminal = Terminal(known, nothing, nothing, nothing)
    solver.march(model, 0, equation, terminal, Edges(kind[:, [0, -1]].copy(), robin, edge_source))

    at_stages = np.vander(1 - 2 * RADAU, of.TIME_TERMS, increasing=True)
    for column in range(columns):
        data = known[column]
        for k in reversed(range(SLABS)):
            coefficients = (array[:, :, k] for array in (second, first, zeroth, sources[column]))
            expected = dense_slab(LENGTHS[k], *coefficients, data, kind[k], robin[k], edge_source[k, ..., column])
            found = np.einsum("im,jmn->ijn", at_stages, values[k, :, column])
            assert found == pytest.approx(expected, abs=1e-9 * abs(expected).max())
            data = powers(GAUSS) @ expected[-1].T


def test_the_stages_are_those_of_radau():
    """A step of y' = −y has the error of a method of order 9, and a very stiff one is damped."""

    def step(length):
        return np.linalg.solve(basis.DERIVATIVE + length * np.eye(STAGES), basis.DERIVATIVE.sum(axis=1))[-1]

    assert 2**9 < (step(1.0) - np.exp(-1.0)) / (step(0.5) - np.exp(-0.5)) < 2**10
    assert abs(step(1e8)) < 1e-7
