"""Curves in T of `hitting_probability` and `survival`, from the hitting density.

Where a model depends on time, the backward equation needs a guide for each T. One forward guide gives the hitting
density h at all times, and with the last horizon L,

    P(τ ≤ T) = ∫₀ᵀ h        P(τ > T) = P(τ > L) + ∫ᵀᴸ h

Nothing cancels in either, so both keep their relative digits in the tails.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from killedsde.averaging.integrals import integral
from killedsde.averaging.rows import HORIZON, SIDE, START, Rows
from killedsde.averaging.solves import Modules, Solver
from killedsde.checking.parameters import for_formulas
from killedsde.laws import is_formula, names_in
from killedsde.request import Request
from killedsde.runtime.distribution import Distribution
from killedsde.runtime.errors import KilledSDEError
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Estimates
from killedsde.symbolic.language.functions import heaviside
from killedsde.symbolic.language.numeric import evaluate
from killedsde.symbolic.language.parser import T
from killedsde.table import Table

_FEWEST_HORIZONS = 12  # for each start, below which backward guides cost less
_NODES_OF_A_LAW = 17
_DEEP_TAIL = 1e-7  # a survival
_HALVINGS = 4  # of the time in which it falls that far
_FAR_SHORT = 3.0  # times the default error, from which on a forward figure is given up
_AGREEMENT = 1e-4  # between the two equations at the last horizon, beside their errors
_ERRORS = 6.0  # how many of those
_EACH = 0.7  # of the tolerance, for each of the two parts of a survival


def has_hitting_density(request: Request, values: Mapping[str, Any]) -> bool:
    """Whether paths end only by meeting a barrier that moves continuously, so that no single time has a chance."""
    if request.all_dates or request.dates is not None:
        return False
    for side in ("lower", "upper"):
        if side not in request.formulas:
            continue
        parsed = request.formulas[side]
        tables = [name for name in parsed.names if isinstance(values.get(name), Table)]
        if any(values[name].between == "step" for name in tables):
            return False
        if any(step.has(T, *map(sp.Symbol, tables)) for step in parsed.expression.atoms(heaviside)):
            return False
    return True


def suits_curves(request: Request, points: Mapping[str, Any], values: Mapping[str, Any]) -> bool:
    """Whether a run has enough horizons for each start, and a quantity and a model that the forward guide can serve."""
    if request.quantity not in ("survival", "hitting_probability") or request.scheme != "lamperti":
        return False
    if _count(points["T"], values) < _FEWEST_HORIZONS * _count(points["x0"], values):
        return False
    return has_hitting_density(request, values)


def _count(value: Any, values: Mapping[str, Any]) -> int:
    """About how many values of x0 or T must be solved for."""
    if isinstance(value, Distribution):
        return _NODES_OF_A_LAW * max(_count(item, values) for item in vars(value).values())
    if is_formula(value):
        return max((_count(values[name], values) for name in names_in(value)), default=1)
    return len(np.unique(value))


def barriers_at(request: Request, rows: Rows, t: Any) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper, for each row. They are infinite where there is none."""
    levels = []
    for side, far in (("lower", -np.inf), ("upper", np.inf)):
        level = far
        if side in request.formulas:
            values = for_formulas({name: rows.columns[name] for name in request.formulas[side].names})
            level = evaluate(request.formulas[side].expression, values | {"t": t, "x": 0.0})
        levels.append(np.broadcast_to(level, rows.size))
    return levels[0], levels[1]


def _before_deep_tail(backward: Solver, rows: Rows, last: np.ndarray) -> np.ndarray:
    """For each row the `last` horizon, or an earlier one at which enough paths still survive.

    In an open domain the few survivors are those that went against the drift. The forward guide would follow them at a
    far greater cost than that of a backward guide for each later horizon.
    """
    survival = backward.modules.kin(quantity="survival", side="both", wrt=None)
    rows = rows.only(rows.columns.keys() - {SIDE})

    def is_deep(own: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        found = backward.estimate(survival, rows.take(own).having(HORIZON, horizons), Goal(0, _DEEP_TAIL / 10, 0.1))
        return np.asarray(found.mean[:, 0] < _DEEP_TAIL)

    own = np.flatnonzero(last > 0)
    own = own[is_deep(own, last[own])]
    low = np.zeros(len(own))
    high = last[own]
    for _ in range(_HALVINGS if len(own) else 0):
        middle = (low + high) / 2
        is_too_late = is_deep(own, middle)
        low = np.where(is_too_late, low, middle)
        high = np.where(is_too_late, middle, high)
    found = last.copy()
    found[own] = low
    return found


class CurveSolver(Solver):
    """It falls back on backward guides for any row that the forward one does not serve well."""

    @functools.cached_property
    def costly(self) -> set[str]:
        return {*self.request.names, START} if self.is_timed else super().costly

    def estimate(self, modules: Modules, rows: Rows, goal: Goal, tol: np.ndarray | None = None) -> Estimates:
        if not self.is_timed or modules.request.kind.adjoint:
            return super().estimate(modules, rows, goal, tol)
        outputs = max(len(modules.request.varied), 1)
        tol = np.full((rows.size, outputs), goal.tol or 0.0) if tol is None else tol
        found = Estimates(*np.full((3, rows.size, outputs), np.nan))
        backward = Solver(modules, self.tables, self.run, self.progress, self.labels, self.negligible)
        earlier = len(self.run.warnings)
        # A density is refused, or raises a doubt, in some places where a chance does not.
        with contextlib.suppress(KilledSDEError):
            if len(own := self._on_curves(backward, rows)):
                on_curves = self._forward(backward, rows.take(own), goal, tol[own])
                if len(self.run.warnings) == earlier:
                    found.put(own, on_curves)
        del self.run.warnings[earlier:]
        is_left = np.isnan(found.mean).any(axis=1)
        if goal.paths is None and not self.negligible:
            allowed = goal.errors(found.mean, tol) * (_FAR_SHORT if goal.is_default else 1)
            is_left |= (found.stderr > allowed).any(axis=1)
        if len(own := np.flatnonzero(is_left)) and not self.run.interrupted:
            found.put(own, backward.estimate(modules, rows.take(own), goal, tol[own]))
        return found

    def _on_curves(self, backward: Solver, rows: Rows) -> np.ndarray:
        """The rows that start inside, and share their start and parameters with enough others."""
        horizons = np.broadcast_to(rows.columns[HORIZON], rows.size)
        lower, upper = barriers_at(self.request, rows, 0.0)
        is_live = (lower < rows.columns[START]) & (rows.columns[START] < upper) & (horizons > 0) & (horizons < np.inf)
        firsts, curve = rows.only(self.costly).distinct()
        is_live &= np.bincount(curve, is_live)[curve] >= _FEWEST_HORIZONS
        is_open = np.isinf(upper - lower).any()
        if is_open and is_live.any() and not self.negligible:
            last = np.zeros(len(firsts))
            np.maximum.at(last, curve[is_live], horizons[is_live])
            is_live &= horizons <= _before_deep_tail(backward, rows.take(firsts), last)[curve]
            is_live &= np.bincount(curve, is_live)[curve] >= _FEWEST_HORIZONS
        return np.flatnonzero(is_live)

    def _forward(self, backward: Solver, rows: Rows, goal: Goal, tol: np.ndarray) -> Estimates:
        """NaN on a curve whose end the backward equation does not confirm, as when a brief rush of hits is missed."""
        modules = backward.modules.kin(wrt=backward.request.varied or None)
        forward = dataclasses.replace(backward, modules=modules.kin(quantity="hitting_density"))
        horizons = np.broadcast_to(rows.columns[HORIZON], rows.size)
        firsts, curve = rows.only({*self.costly, SIDE}).distinct()
        last = np.zeros(len(firsts))
        np.maximum.at(last, curve, horizons)
        ends = rows.take(firsts).having(HORIZON, last)
        end_tol = np.full((len(firsts), tol.shape[1]), np.inf)
        np.minimum.at(end_tol, curve, tol)
        check_tol = np.zeros_like(end_tol)
        np.maximum.at(check_tol, curve, np.minimum(tol, _AGREEMENT / 10))

        is_survival = self.request.quantity == "survival"
        low, high = (horizons, last[curve]) if is_survival else (np.zeros(rows.size), horizons)
        if is_survival:
            goal = goal._replace(rtol=goal.rtol and _EACH * goal.rtol, share=goal.share / 2)
            tol = _EACH * tol
            end_tol = _EACH * end_tol
        both = rows.take(np.append(np.arange(rows.size), firsts))
        low = np.append(low, np.zeros(len(last)))
        high = np.append(high, last)
        areas = integral(forward, both, HORIZON, low, high, goal, np.concatenate([tol, check_tol]))
        found = Estimates(*(values[: rows.size] for values in areas))
        whole = Estimates(*(values[rows.size :] for values in areas))

        if is_survival:
            at_end = backward.estimate(backward.modules, ends, goal, end_tol)
            gap = whole.mean + at_end.mean - (0 if modules.request.varied else 1)
            stderr = np.hypot(found.stderr, at_end.stderr[curve])
            found = Estimates(found.mean + at_end.mean[curve], stderr, found.guide + at_end.guide[curve])
        else:
            at_end = backward.estimate(backward.modules, ends, Goal(paths=0, rtol=_AGREEMENT / 10), check_tol / 10)
            gap = whole.mean - at_end.mean
        size = abs(whole.mean) + abs(at_end.mean)
        np.maximum.at(size, curve, abs(found.mean))
        errors = np.nan_to_num(whole.stderr) + np.nan_to_num(at_end.stderr)
        agreement = max(_AGREEMENT, _ERRORS * (goal.rtol or 0))
        disagrees = (abs(gap) > agreement * size + _ERRORS * (errors + check_tol)).any(axis=1)
        found.mean[disagrees[curve]] = np.nan
        return found
