"""Filling a grid's table with an approximate solution.

The solver knows no model. It asks the generated residual, at the collocation points, what equation to solve. That
residual is linear in V, so its factors on V, V' and V'' are the coefficients, and its value at V = 0 is the source.

The derivatives of V in the parameters, its tangents, solve the same equation with other sources. Once V is known, and
while the tangents are still 0, those sources are the residual's own tangents. So they need no equations of their own.
"""

import numpy as np

from killedsde.runtime.chain import finding, steps
from killedsde.runtime.guide import collocation, point_mass
from killedsde.runtime.guide.basis import GAUSS, POINTS, RADAU
from killedsde.runtime.guide.collocation import Equation, Terminal
from killedsde.runtime.guide.conditions import edge_conditions
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.native import layout as at


@np.errstate(all="ignore")
def solve(grid: Grid) -> None:
    """Solve for V, and then for all its tangents together."""
    nodes = grid.points(RADAU, GAUSS)
    equation = _equation(grid, nodes)
    _solve_banks(grid, slice(0, 1), equation)
    bank_count = grid.model.facts.banks
    if bank_count > 1:
        sources = grid.model.probe(grid.residual_calls(), nodes, [at.RESIDUAL], tangents=True)[0, 1:]
        _clear_atoms(grid, sources)
        _solve_banks(grid, slice(1, bank_count), equation._replace(sources=sources))


def _solve_banks(grid: Grid, banks: slice, equation: Equation) -> None:
    collocation.march(grid.model, banks.start, equation, _terminal(grid, banks), edge_conditions(grid, banks))
    if grid.plan.problem.starts_from_point_mass:
        point_mass.normalise(grid, banks)


def _equation(grid: Grid, nodes: dict[int, np.ndarray]) -> Equation:
    calls = *grid.residual_calls(finding.blank), "operator"
    found = grid.model.probe(calls, nodes, [at.SECOND, at.FIRST, at.ZEROTH, at.RESIDUAL])
    _clear_atoms(grid, found)
    second, first, zeroth, source = found
    if not grid.plan.problem.has_payments:  # what the blank table leaves is then the carrier's residual, not a source
        source[:] = 0
    return Equation(second, first, zeroth, source[None])


def _clear_atoms(grid: Grid, at_nodes: np.ndarray) -> None:
    """No time passes in an atom, so the equation does not act there. Its coefficients need not even be finite."""
    at_nodes.reshape(len(at_nodes), -1, len(grid.slab))[:, :, grid.atom_patches] = 0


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
