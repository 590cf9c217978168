"""`Diffusion.sample`: the time and side from `hitting_probability`, and then the state."""

import dataclasses
import functools

import numpy as np

from killedsde.averaging import estimate
from killedsde.averaging.curves import barriers_at
from killedsde.averaging.given import reword_warnings
from killedsde.averaging.inputs import Inputs
from killedsde.averaging.rows import HORIZON
from killedsde.averaging.solves import Solver
from killedsde.drawing import inversion, states
from killedsde.drawing.cases import Cases
from killedsde.drawing.distribution import DistributionFunction
from killedsde.drawing.draws import Draws
from killedsde.runtime.errors import InputError
from killedsde.runtime.sampling.goal import Goal

_FIRST_KNOTS = np.append(0, 4.0 ** np.arange(-4, 1))  # as shares of the horizon
_AT_ONCE = 1 << 15  # draws, whose arrays stay in the processor's cache
_ALL_ENDED = 1e-8  # the survival at which T = inf is cut short
_NEARLY_ALL_ENDED = 1e-5  # and that will do if the tail is so long that it never gets there
_LONGER, _MOST_LENGTHENINGS = 8.0, 14
_STAGES = 0.1, 0.5, 0.6, 0.8  # shares of the work that are done after the horizon, the table, the draws and the check


def sample(solver: Solver, given: Inputs, size: tuple[int, ...], seed: int) -> Draws:
    """`solver` is for the hitting probability at either side."""
    rng = np.random.default_rng(seed)
    cases = Cases(solver, given, size, rng)
    horizons, error = _finite_horizons(solver, cases)
    solver.progress.show(_STAGES[0])
    time = rng.random(cases.count)  # each uniform variable becomes its draw's time
    upper = np.zeros(cases.count, bool)
    censored = np.ones(cases.count, bool)
    x = np.empty(cases.count)

    times = _Times(solver, cases, horizons, time)
    solver.progress.show(_STAGES[1])
    for first in range(0, cases.count, _AT_ONCE):
        own = slice(first, first + _AT_ONCE)
        draws = np.arange(first, min(first + _AT_ONCE, cases.count))
        rows = cases.rows_of(draws)
        hit, is_upper = times.of(cases.case_of(own), time[own])
        censored[own] = hit > rows.columns[HORIZON]
        upper[own] = is_upper & ~censored[own]
        time[own] = np.minimum(hit, rows.columns[HORIZON])
        x[own] = np.where(is_upper, *barriers_at(solver.request, rows, time[own])[::-1])
        solver.progress.show(_STAGES[1] + (_STAGES[2] - _STAGES[1]) * first / cases.count)
    error += times.bound()
    solver.progress.show(_STAGES[3])

    if len(own_draws := np.flatnonzero(time == 0)):
        ends = np.select([censored[own_draws], upper[own_draws]], [0, 1], -1)
        x[own_draws] = states.at_start(solver, cases, own_draws, ends, rng)
    if len(own_draws := np.flatnonzero(censored & (time > 0))):
        survival = functools.partial(times.survival, cases, time)
        x[own_draws], state_error = states.at_horizon(solver, cases, own_draws, survival, rng)
        error += state_error
    reword_warnings(solver, given)
    if solver.run.interrupted:
        raise KeyboardInterrupt
    return Draws(
        time=time.reshape(cases.shape),
        upper=upper.reshape(cases.shape),
        censored=censored.reshape(cases.shape),
        x=x.reshape(cases.shape),
        error=error,
        seed=seed,
        warnings=list(dict.fromkeys(solver.run.warnings)),
    )


class _Times:
    """The hitting time of each case. Its branches are its sides, and the chance that is left over is that of no hit."""

    def __init__(self, solver: Solver, cases: Cases, horizons: np.ndarray, uniforms: np.ndarray) -> None:
        request = solver.request
        killers = [side for side in ("lower", "upper") if side in request.texts and side not in request.walls]
        self._codes = np.array([1 if side == "upper" else -1 for side in killers])
        self._table = None
        if not killers:
            return
        self._function = DistributionFunction(solver, cases.inputs(cases.distinct, solver.costly), HORIZON)
        cells = inversion.first_cells(self._read, horizons.repeat(len(killers))[:, None] * _FIRST_KNOTS)
        totals = cells.above.reshape(len(horizons), len(killers), -1)[..., -1]
        self._last = np.arange(totals.size), horizons.repeat(len(killers)), totals.ravel()
        hits = totals.sum(axis=1, keepdims=True)
        # Where every path ends, the chances are made to add up to 1. So are any that rounding has taken past it.
        scales = 1 / np.where(np.isinf(cases.horizons)[:, None] | (hits > 1 - _ALL_ENDED), hits, 1)
        self._rescaled = float(np.max(abs(1 - 1 / scales)))
        self._hits = np.where(scales == 1, hits, 1)[:, 0]
        offsets = np.arange(len(horizons))[:, None] + scales * (totals.cumsum(axis=1) - totals)
        is_whole = cases.draws_in_each() >= inversion.MANY_DRAWS
        keys = np.empty(0)
        if not is_whole.all():
            case = np.broadcast_to(cases.case_of(slice(None)), cases.count)
            keys = (case + uniforms)[~is_whole[case]]
        scales = scales[:, 0].repeat(len(killers))
        self._table = inversion.Table(self._read, cells, offsets.ravel(), scales, is_whole.repeat(len(killers)), keys)
        self._is_upper = np.tile(self._codes > 0, len(horizons))

    def _points(self, branch: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Each branch's case, and its side if there is a choice."""
        case, side = np.divmod(branch, len(self._codes))
        return case, self._codes[side] if len(self._codes) > 1 else None

    def _read(self, branch: np.ndarray, time: np.ndarray) -> np.ndarray:
        return self._function(*self._points(branch), time)

    def of(self, case: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time, which is infinite if there is no hit by the horizon; and whether it is at the upper barrier."""
        if self._table is None or not len(self._table.cells.branch):
            return np.full(len(uniforms), np.inf), np.zeros(len(uniforms), bool)
        branch, time = self._table.invert(case + uniforms)
        time[uniforms >= self._hits[case]] = np.inf
        return time, self._is_upper[branch]

    def survival(self, cases: Cases, time: np.ndarray, draws: np.ndarray) -> np.ndarray:
        case = np.broadcast_to(cases.case_of(draws), len(draws))
        sides = len(self._codes)
        return np.ones(len(draws)) - sum(self._read(case * sides + side, time[draws]) for side in range(sides))

    def bound(self) -> float:
        """On the error of the chance of a hit by any time, at one side or at either."""
        if self._table is None:
            return 0.0
        cells = self._table.cells
        knots = cells.branch, cells.right, cells.above
        branch, time, values = (np.append(*pair) for pair in zip(knots, self._last, strict=True))
        checked = self._function.bound(*self._points(branch), time, values)
        return len(self._codes) * (self._table.error + checked) + self._rescaled


def _finite_horizons(solver: Solver, cases: Cases) -> tuple[np.ndarray, float]:
    """By case, with a time by which all paths have ended in place of an infinite T; and the chance left then."""
    horizons = cases.horizons.copy()
    waiting = np.flatnonzero(np.isinf(horizons))
    plain = Solver(solver.modules.kin(quantity="survival"), solver.tables, solver.run, solver.progress)
    plain = dataclasses.replace(plain, negligible=_ALL_ENDED / 100)
    horizon = 1.0
    left = np.zeros(len(horizons))
    for _ in range(_MOST_LENGTHENINGS):
        if not len(waiting):
            break
        rows = cases.distinct.take(waiting).having(HORIZON, horizon)
        inputs = cases.inputs(rows, plain.costly)._replace(negligible=plain.negligible)
        survival = estimate.estimate(plain, inputs, Goal(paths=0, tol=plain.negligible, rtol=1e-3)).mean[:, 0]
        has_settled = survival > 0.999 * left[waiting]
        if (has_settled & (left[waiting] > _NEARLY_ALL_ENDED) & (survival < 0.99)).any():
            left[waiting] = survival
            break
        horizons[waiting] = horizon
        left[waiting] = survival
        waiting = waiting[survival > _ALL_ENDED]
        horizon *= _LONGER
    if left.max() > _NEARLY_ALL_ENDED:
        raise InputError(
            f"T may be inf only where every path ends, and a share {left.max():.3g} is still inside at "
            f"t = {horizons[left.argmax()]:g}. Give a finite T: those paths are then censored."
        )
    return horizons, float(abs(left).max())
