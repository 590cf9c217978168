"""The state of a path that is still inside at T, and of one that ends at time 0."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from killedsde.averaging.curves import barriers_at
from killedsde.averaging.integrals import integral
from killedsde.averaging.rows import HORIZON, START, TARGET, Rows
from killedsde.averaging.solves import Modules, Solver
from killedsde.drawing import inversion
from killedsde.drawing.cases import Cases, drawn
from killedsde.drawing.distribution import AIM, DistributionFunction
from killedsde.runtime.errors import InputError, NumericalError
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Estimates
from killedsde.symbolic.language.numeric import evaluate

#: From draws to the chance that each is inside at its horizon.
Survival = Callable[[np.ndarray], np.ndarray]
_FIRST_KNOTS = np.linspace(0, 1, 5)
_DEVIATIONS = 8.0  # from the starts, at which an open end is first put
_WIDER, _MOST_WIDENINGS = 3.0, 14
_MISSING = 25 * AIM  # the chance that may be left beyond the open ends, which is about as well as it is known
_TRIED = 256  # draws whose inputs set the first range
_TRIALS_AT_ONCE, _MOST_ROUNDS = 100_000, 1000


@dataclasses.dataclass
class _StateSolver(Solver):
    """P(X_T ≤ z, τ > T), with z as a share of the way between two ends. A barrier then stays at 0 or 1 as it moves."""

    open_ends: tuple[float, float] = (0.0, 1.0)

    def ends(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = barriers_at(self.request, rows, rows.columns[HORIZON])
        low, high = self.open_ends
        return np.maximum(lower, low), np.minimum(upper, high)

    def estimate(self, modules: Modules, rows: Rows, goal: Goal, tol: np.ndarray | None = None) -> Estimates:
        low, high = self.ends(rows)
        density = Solver(modules, self.tables, self.run, self.progress, self.labels, self.negligible)
        tol = np.zeros((rows.size, 1)) if tol is None else tol
        return integral(density, rows, TARGET, low, low + (high - low) * rows.columns[TARGET], goal, tol)


def at_horizon(
    solver: Solver, cases: Cases, draws: np.ndarray, survival: Survival, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The states of these censored draws, and a bound on the error."""
    rows, case = cases.with_horizons(draws)
    _, firsts = np.unique(case, return_index=True)
    alive = survival(draws[firsts])
    modules = solver.modules.kin(quantity="density")
    every = np.arange(rows.size)
    centre, reach = _first_range(solver, cases, draws, rng)
    for _ in range(_MOST_WIDENINGS):
        ends = centre - reach, centre + reach
        states = _StateSolver(modules, solver.tables, solver.run, solver.progress, solver.labels, open_ends=ends)
        function = DistributionFunction(states, cases.inputs(rows, states.costly), TARGET)
        cells = inversion.first_cells(functools.partial(_read, function), np.tile(_FIRST_KNOTS, (rows.size, 1)))
        totals = cells.above.reshape(rows.size, -1)[:, -1]
        missing = float(np.max(alive - totals))
        lower, upper = barriers_at(solver.request, rows, rows.columns[HORIZON])
        if missing < _MISSING or (ends[0] <= lower.min() and upper.max() <= ends[1]):
            break
        reach *= _WIDER
    if not (missing < 10 * _MISSING and (totals > 0).all()):
        raise InputError(
            f"a share {missing:.2g} of the paths is inside at T, but has no density there, as when paths stay at a "
            "zero of sigma. Put a barrier at that place."
        )

    is_whole = np.bincount(case) >= inversion.MANY_DRAWS
    keys = case + rng.random(len(draws))
    table = inversion.Table(
        functools.partial(_read, function), cells, every, 1 / totals, is_whole, keys[~is_whole[case]]
    )
    _, shares = table.invert(keys)
    low, high = states.ends(rows)
    checked = function.bound(table.cells.branch, None, table.cells.right, table.cells.above)
    return low[case] + (high - low)[case] * shares, table.error + checked + float(np.max(abs(alive - totals)))


def _read(function: DistributionFunction, case: np.ndarray, share: np.ndarray) -> np.ndarray:
    return function(case, None, share)


def _first_range(solver: Solver, cases: Cases, draws: np.ndarray, rng: np.random.Generator) -> tuple[float, float]:
    """The middle and the half-width of a range that holds most states, if the drift is weak."""
    rows = drawn(cases.rows_of(rng.choice(draws, _TRIED)), cases.axes, rng)
    start = rows.columns[START]
    horizon = rows.columns[HORIZON]
    sigma = evaluate(solver.request.formulas["sigma"].expression, rows.columns | {"t": horizon / 2, "x": start})
    deviation = float(np.max(abs(sigma) * np.sqrt(horizon)))
    low = float(np.min(start))
    high = float(np.max(start))
    return (low + high) / 2, (high - low + _DEVIATIONS * deviation) or 1.0


def at_start(solver: Solver, cases: Cases, draws: np.ndarray, ends: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The starts of draws that ended at time 0: below (−1), inside (0) or above (1). Laws are tried until one fits."""
    found = np.empty(len(draws))
    waiting = np.arange(len(draws))
    for _ in range(_MOST_ROUNDS):
        tried = np.tile(waiting, max(_TRIALS_AT_ONCE // len(waiting), 1))
        rows = drawn(cases.rows_of(draws[tried]), cases.axes, rng)
        start = np.broadcast_to(rows.columns[START], rows.size)
        lower, upper = barriers_at(solver.request, rows, 0.0)
        is_below = (start <= lower) & ("lower" not in solver.request.walls)
        is_above = (start >= upper) & ("upper" not in solver.request.walls)
        agrees = np.select([is_below, is_above], [-1, 1], 0) == ends[tried]
        found[tried[agrees]] = start[agrees]
        waiting = np.setdiff1d(waiting, tried[agrees])
        if not len(waiting):
            return found
    raise NumericalError("a path ended at time 0, but no start that its laws give would do so")
