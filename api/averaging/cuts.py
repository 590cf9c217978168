"""Where along an axis the formulas say that the answer may jump, kink or change fast.

Each such place is a root of a gauge. Refining would find most of them too, but slowly, and it could miss two that lie
close together.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from killedsde.averaging.axes import Axis
from killedsde.averaging.gauges import Gauge, gauges_along
from killedsde.averaging.rows import HORIZON, POINTS, START, TARGET, Rows, pick
from killedsde.request import Request
from killedsde.runtime.errors import InputError
from killedsde.symbolic.language.numeric import evaluate
from killedsde.symbolic.language.parser import T
from killedsde.table import Table

_SCAN = np.linspace(0, 1, 513)
_NARROWINGS = 6  # each narrows a root's bracket by the steps of the scan
_MOST_ROWS = 32  # whose own roots are cuts. Among more, refining finds those that matter
_MOST_KNOTS = 400
_LAYER, _GRADING = 4.0, 8.0  # cuts lie so many deviations from a barrier or a break, and further by this factor each
_SAME = 1e-9  # cuts this close, as a share of the range, are one
_NARROW, _ABRUPT = 0.03, 0.5  # a bump or a step is this share of a function's range, within that share of the axis
_TRAVEL = np.linspace(0, 1, 5)[:, None]

#: A formula along the axis.
Function = Callable[..., Any]


class Found(NamedTuple):
    places: np.ndarray
    speeds: dict[float, dict[int, float]]  # by place and channel, of those that a parameter of `wrt` moves


def roots(function: Function, grid: np.ndarray) -> np.ndarray:
    """Where a function changes sign between neighbours on a rising grid, or comes to 0."""
    signs = np.sign(np.broadcast_to(function(grid), grid.shape))
    changes = np.flatnonzero(abs(np.diff(signs)) > 0)
    low = grid[changes]
    high = grid[changes + 1]
    first = signs[changes, None]
    for _ in range(_NARROWINGS if len(changes) else 0):
        fine = low[:, None] + (high - low)[:, None] * _SCAN
        fine[:, -1] = high
        step = (np.sign(function(fine)) != first).argmax(axis=1).clip(min=1)
        low, high = np.take_along_axis(fine, np.column_stack([step - 1, step]), axis=1).T
    return np.where(first[:, 0] == 0, low, high)


@dataclasses.dataclass
class Cuts:
    """For one axis. `inner` are those that are still to come, whose columns the rows lack."""

    request: Request
    axis: Axis
    inner: list[Axis]

    @functools.cached_property
    def _gauges(self) -> list[Gauge]:
        formulas = [(role, parsed.expression) for role, parsed in self.request.formulas.items()]
        formulas += [(axis.name, argument) for axis in self.inner for argument in axis.arguments]
        ends = tuple((axis.name, tuple(axis.shape.ends(axis.arguments))) for axis in self.inner)
        return gauges_along(self.axis.name, tuple(formulas), ends)

    def typical(self, rows: Rows, value: Any) -> dict[str, Any]:
        """Every column, with this value on the axis and each later axis at its centre."""
        rows = rows.having(self.axis.name, value)
        for axis in self.inner:
            arguments = [evaluate(argument, rows.columns) for argument in axis.arguments]
            rows = rows.having(axis.name, axis.shape(arguments).centre)
        return rows.columns | {"t": 0.0, "x": rows.columns[START]}

    @np.errstate(all="ignore")
    def deviation(self, rows: Rows, value: float) -> float:
        """About how far the noise takes a path by the least T above 0. It is infinite if that is not known."""
        columns = self.typical(rows, value)
        horizon = np.where(np.isfinite(columns[HORIZON]), np.maximum(columns[HORIZON], 0), 0)
        sigma = evaluate(self.request.formulas["sigma"].expression, columns | {"t": horizon / 2})
        deviations = abs(sigma) * np.sqrt(horizon)
        return float(np.min(deviations, where=deviations > 0, initial=math.inf))

    @np.errstate(all="ignore")
    def travel(self, rows: Rows, low: float, high: float) -> float:
        """By how many deviations this range moves a path's end against the barriers or z, for the worst row.

        The drift is taken as constant. This only has to say whether the answer could lie wholly between two nodes.
        """
        if rows.size > _MOST_ROWS:
            rows = rows.take(np.linspace(0, rows.size - 1, _MOST_ROWS).astype(int))
        columns = self.typical(rows, low + (high - low) * _TRAVEL)
        horizon = np.maximum(columns[HORIZON], 0)
        columns["t"] = horizon / 2
        formulas = {role: parsed.expression for role, parsed in self.request.formulas.items()}
        end = columns[START] + evaluate(formulas["b"], columns) * horizon + 0 * _TRAVEL
        deviation = np.mean(abs(evaluate(formulas["sigma"], columns)) * np.sqrt(horizon) + 0 * end, axis=0)
        columns["t"] = horizon
        targets = [evaluate(formulas[side], columns) for side in ("lower", "upper") if side in formulas]
        ways = [np.ptp(end - target, axis=0) / deviation for target in (columns.get(TARGET, 0.0), *targets)]
        return max(float(np.max(way, where=np.isfinite(way), initial=0)) for way in ways)

    def _kinds(self, expression: sp.Expr, rows: Rows, most: float = _MOST_ROWS) -> list[Rows]:
        """One row of each kind that the expression tells apart, unless there are too many."""
        names = {symbol.name for symbol in expression.free_symbols}
        firsts, _ = rows.only(names.union(*(axis.needs for axis in self.inner if axis.name in names))).distinct()
        if len(firsts) > most:
            return []
        return [Rows(1, {name: pick(column, row) for name, column in rows.columns.items()}) for row in firsts]

    def _along(self, expression: sp.Expr, row: Rows) -> Function:
        return lambda x, level=0.0: evaluate(expression, self.typical(row, x)) - level

    def _movers(self, gauge: Gauge) -> dict[int, sp.Symbol]:
        """The parameters of `wrt` that move its roots, by channel."""
        symbols = {1 + k: sp.Symbol(name) for k, name in enumerate(self.axis.varied)}
        return {channel: symbol for channel, symbol in symbols.items() if gauge.expression.has(symbol)}

    @np.errstate(all="ignore")
    def between(self, rows: Rows, low: float, high: float) -> Found:
        """The cuts strictly between these, in rising order."""
        margin = _SAME * (high - low)
        grid = low - margin + (high - low + 2 * margin) * _SCAN
        cases = [
            (gauge, row, self._along(gauge.expression, row))
            for gauge in self._gauges
            for row in self._kinds(gauge.expression, rows, math.inf if self._movers(gauge) else _MOST_ROWS)
        ]
        first_roots = [roots(function, grid) for _, _, function in cases]
        # A narrow window such as abs(v − 1) < 0.001 shows only once the root of the switch inside it is on the grid.
        finer = np.unique(np.concatenate([grid, *first_roots]))
        found = [self._dates(rows)]
        speeds: dict[float, dict[int, float]] = {}
        for (gauge, row, function), places in zip(cases, first_roots, strict=True):
            if len(finer) > len(grid):
                places = roots(function, finer)
            if not len(places):
                continue
            if gauge.call is not None:
                found.append(places[_is_abrupt(self._along(gauge.call, row), places, finer)])
                continue
            found.append(places)
            speeds |= {place: self._speeds(gauge, row, place) for place in places.tolist() if self._movers(gauge)}
            if gauge.is_layer:
                found += self._layer(function, finer, self.deviation(rows, places[0]))
        cuts = np.unique(np.concatenate(found))
        cuts = cuts[(low + margin < cuts) & (cuts < high - margin)]
        cuts = cuts[np.diff(cuts, prepend=-np.inf) > margin]
        moving = {float(cut): own for place, own in speeds.items() for cut in cuts[abs(cuts - place) <= margin]}
        return Found(cuts, moving)

    def _speeds(self, gauge: Gauge, row: Rows, place: float) -> dict[int, float]:
        columns = self.typical(row, place)
        slope = evaluate(gauge.expression.diff(sp.Symbol(self.axis.name)), columns)
        rates = {
            channel: evaluate(gauge.expression.diff(symbol), columns) for channel, symbol in self._movers(gauge).items()
        }
        return {channel: float(-rate / slope) for channel, rate in rates.items() if np.isfinite(np.divide(rate, slope))}

    def _layer(self, function: Function, grid: np.ndarray, deviation: float) -> list[np.ndarray]:
        furthest = np.nanmax(abs(function(grid)))
        distance = max(_LAYER * deviation, _SAME * furthest)
        found = []
        while 2 * distance < furthest:
            found += [roots(functools.partial(function, level=way * distance), grid) for way in (1, -1)]
            distance *= _GRADING
        return found

    def _dates(self, rows: Rows) -> np.ndarray:
        if not self.axis.is_time:
            return np.empty(0)
        tables = [table for table in rows.columns.values() if isinstance(table, Table) and table.t is not None]
        knots = [table.t for table in tables if table.t is not None and len(table.t) <= _MOST_KNOTS]
        return np.concatenate([np.array(self.request.all_dates), *knots])

    @np.errstate(all="ignore")
    def require_possible(self, rows: Rows, low: float, high: float) -> None:
        """Refuse a law that takes σ through 0, or one barrier past the other."""
        formulas = self.request.formulas
        name = self.axis.name
        if name in POINTS.values():
            return
        grid = low + (high - low) * _SCAN
        law = f"the law of {self.axis.label}, which reaches from {low:.6g} to {high:.6g},"
        sigma = formulas["sigma"].expression.xreplace({T: sp.Symbol(HORIZON) / 2})
        for factor in sp.Mul.make_args(sigma):
            base = factor.base if factor.is_Pow and factor.exp.is_positive else factor
            for row in self._kinds(base, rows) if base.has(sp.Symbol(name)) else ():
                if len(zeros := roots(self._along(base, row), grid)):
                    raise InputError(
                        f"{law} takes sigma through 0, at {name} = {round(zeros[0], 12) + 0.0:.6g}. Narrow the law, "
                        f"or keep sigma positive, as by exp({name})."
                    )
        if "lower" in formulas and "upper" in formulas:
            width = formulas["upper"].expression - formulas["lower"].expression
            for row in self._kinds(width, rows) if width.has(sp.Symbol(name)) else ():
                if len(zeros := roots(self._along(width, row), grid)):
                    raise InputError(f"{law} makes the barriers cross, at {name} = {round(zeros[0], 12) + 0.0:.6g}")


def _is_abrupt(function: Function, places: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """For each place, whether the function has a narrow bump or a steep step there."""
    aside = _NARROW * (grid[-1] - grid[0])
    before, there, after = (function(places + way * aside) for way in (-1, 0, 1))
    values = function(grid)
    return np.asarray(abs(there - before) + abs(after - there) > _ABRUPT * (np.nanmax(values) - np.nanmin(values)))
