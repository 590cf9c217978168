"""Filling a grid's table with an approximate solution.

The solver knows no model. It asks the generated residual, at the collocation points, what equation to solve. That
residual is linear in V, so its factors on V, V' and V'' are the coefficients, and its value at V = 0 is the source.

The derivatives of V in the parameters, its tangents, solve the same equation with other sources. Once V is known, and
while the tangents are still 0, those sources are the residual's own tangents. So they need no equations of their own.
The table holds one layer of values, called a bank, for V, and one for each tangent.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from killedsde.runtime.chain import finding, steps
from killedsde.runtime.guide import collocation, point_mass, steady
from killedsde.runtime.guide.basis import GAUSS, POINTS, RADAU, STAGES
from killedsde.runtime.guide.conditions import edge_conditions
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.guide.marching import Equation, Terminal
from killedsde.runtime.native import layout as at


@np.errstate(all="ignore")
def solve(grid: Grid) -> None:
    """Solve for V, and then for all its tangents together."""
    bank_count = grid.model.facts.banks
    if grid.is_steady:
        equation = _equation(grid, range(len(grid.length)))
        _solve_banks(grid, slice(0, 1), [equation])
        equations: Iterable[Equation] = (equation._replace(slabs=slabs) for slabs in grid.batches)
    else:
        # Tangents need the coefficients again. They are kept if they are few, and else found anew.
        kept = [_equation(grid, slabs) for slabs in grid.batches[:1]]
        _solve_banks(grid, slice(0, 1), _equations(grid, kept))
        equations = _equations(grid, kept)
    if bank_count > 1:
        _solve_banks(grid, slice(1, bank_count), (_for_tangents(grid, equation) for equation in equations))


def _solve_banks(grid: Grid, banks: slice, equations: Iterable[Equation]) -> None:
    march = steady.march if grid.is_steady else collocation.march
    terminal = _terminal(grid, banks)
    edges = edge_conditions(grid, banks)
    for equation in equations:
        march(grid.model, banks.start, equation, terminal, edges)
    if grid.plan.problem.starts_from_point_mass:
        point_mass.normalise(grid, banks)


def _equations(grid: Grid, kept: list[Equation]) -> Iterator[Equation]:
    yield from kept
    for slabs in grid.batches[len(kept) :]:
        yield _equation(grid, slabs)


def _equation(grid: Grid, slabs: range) -> Equation:
    if grid.is_steady:
        nodes = grid.points(RADAU[:1], GAUSS, grid.first_patches)
        shape: tuple[int, ...] = POINTS, -1
    else:
        nodes = grid.points(RADAU, GAUSS, grid.patches_of(slabs))
        shape = STAGES, POINTS, -1
    calls = *grid.residual_calls(finding.blank), "operator"
    second, first, zeroth, source = grid.model.probe(calls, nodes, [at.SECOND, at.FIRST, at.ZEROTH, at.RESIDUAL])
    if not grid.plan.problem.has_payments:  # what the blank table leaves is then the carrier's residual, not a source
        source[:] = 0
    return Equation(slabs, second, first, zeroth, source.reshape(1, *shape))


def _for_tangents(grid: Grid, equation: Equation) -> Equation:
    nodes = grid.points(RADAU, GAUSS, grid.patches_of(equation.slabs))
    sources = grid.model.probe(grid.residual_calls(), nodes, [at.RESIDUAL], tangents=True)[0, 1:]
    return equation._replace(sources=sources.reshape(len(sources), STAGES, POINTS, -1))


def _terminal(grid: Grid, banks: slice) -> Terminal:
    """What V is at the end of each epoch: what is paid there, and what paths that go on find in the next epoch."""
    points = grid.points(RADAU[:1], GAUSS, grid.atom_patches)
    calls = *grid.residual_calls(), *steps.owed(grid.model.facts, True, grid.dated)
    # These banks of the table are still 0, so the guide's jump at the date is the part that does not depend on them.
    jump, after, survives = grid.model.probe(calls, points, [at.AMOUNT, at.AFTER, at.SURVIVES], tangents=True)
    known = jump[banks].reshape(-1, POINTS, len(grid.atom_patches))
    if grid.plan.problem.starts_from_point_mass:
        known[:, :, grid.heads[-1] :] = point_mass.first_ratio(grid)[banks]
    if not grid.dated:
        nothing = np.zeros(known.shape[1:])
        return Terminal(known, factor=nothing, patch=nothing, place=nothing)

    later_scale = grid.model.probe(calls, points, [at.LATER_SCALE])[0]
    factor = np.where(survives[0] != 0, survives[0] * later_scale, 0)
    next_slab = np.minimum(grid.slab[grid.atom_patches] + 1, len(grid.length) - 1)
    patch, place = grid.patch_at(np.tile(next_slab, POINTS), after[0])
    return Terminal(known, factor, patch.astype(float), place)
