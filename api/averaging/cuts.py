"""Where along an axis the formulas say that the answer may jump, kink or change fast.

Each such place is a root of a *gauge*: x0 less a barrier, or what changes sign where a formula switches. Refining
would find most of them too, but slowly, and it could miss two that lie close together.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from killedsde.averaging.axes import Axis
from killedsde.averaging.rows import HORIZON, POINTS, START, Rows, pick
from killedsde.request import Request
from killedsde.runtime.errors import InputError
from killedsde.symbolic.language.functions import SWITCHES, switch
from killedsde.symbolic.language.numeric import evaluate
from killedsde.symbolic.language.parser import T, X
from killedsde.table import Table

_SCAN = np.linspace(0, 1, 513)
_NARROWINGS = 6  # each narrows a root's bracket by the steps of the scan
_MOST_ROWS = 32  # whose own roots are cuts. Among more, refining finds those that matter
_MOST_KNOTS = 400
_LAYER, _GRADING = 4.0, 8.0  # cuts lie so many deviations from a barrier or a break, and further by this factor each
_SAME = 1e-9  # cuts this close, as a share of the range, are one


class Gauge(NamedTuple):
    expression: sp.Expr  # in columns; a table in it is read at t = 0 and x0
    is_layer: bool  # whether it is a distance from x0, so that the answer changes over a standard deviation


@functools.lru_cache(maxsize=64)
def _gauges(formulas: tuple[tuple[str, sp.Expr], ...]) -> list[Gauge]:
    start, horizon = sp.Symbol(START), sp.Symbol(HORIZON)
    found = []
    for role, formula in formulas:
        if role in ("lower", "upper"):
            found.append(Gauge(start - formula.xreplace({T: sp.S.Zero}), True))
        for call in sorted(formula.atoms(*SWITCHES), key=str):
            test = switch(call)
            when = sp.S.Zero if test.has(X) and role != "f" else horizon
            found.append(Gauge(test.xreplace({X: start, T: when}), test.has(X)))
    return [gauge for gauge in found if not gauge.expression.has(sp.zoo, sp.nan, sp.oo, -sp.oo)]


def roots(function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> np.ndarray:
    """Where a function changes sign between neighbours on a rising grid, or comes to 0."""
    signs = np.sign(np.broadcast_to(function(grid), grid.shape))
    changes = np.flatnonzero(abs(np.diff(signs)) > 0)
    low, high, first = grid[changes], grid[changes + 1], signs[changes, None]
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
    def _own_gauges(self) -> list[Gauge]:
        formulas = tuple((role, parsed.expression) for role, parsed in self.request.formulas.items())
        gauges = list(_gauges(formulas))
        for axis in self.inner:
            for argument in axis.arguments:
                gauges += [Gauge(switch(call), False) for call in argument.atoms(*SWITCHES)]
        for axis in self.inner[::-1]:
            gauges = [made for gauge in gauges for made in _without(gauge, axis)]
        return [gauge for gauge in gauges if gauge.expression.has(sp.Symbol(self.axis.name))]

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

    def _along(self, expression: sp.Expr, rows: Rows) -> Iterator[Callable[[np.ndarray], Any]]:
        """The expression as a function on the axis, for each kind of row."""
        names = {symbol.name for symbol in expression.free_symbols}
        firsts, _ = rows.only(names.union(*(axis.needs for axis in self.inner if axis.name in names))).distinct()
        for row in firsts if len(firsts) <= _MOST_ROWS else ():
            one = Rows(1, {name: pick(column, row) for name, column in rows.columns.items()})
            yield functools.partial(self._value, expression, one)

    def _value(self, expression: sp.Expr, row: Rows, x: np.ndarray, level: float = 0.0) -> Any:
        return evaluate(expression, self.typical(row, x)) - level

    @np.errstate(all="ignore")
    def between(self, rows: Rows, low: float, high: float) -> np.ndarray:
        """The cuts strictly between these, in rising order."""
        margin = _SAME * (high - low)
        grid = low - margin + (high - low + 2 * margin) * _SCAN
        found = [self._dates(rows)]
        functions = [(own, gauge) for gauge in self._own_gauges for own in self._along(gauge.expression, rows)]
        # A narrow window such as abs(v − 1) < 0.001 shows only once the root of the switch inside it is on the grid.
        grid = np.unique(np.concatenate([grid, *(roots(function, grid) for function, _ in functions)]))
        for function, gauge in functions:
            found.append(roots(function, grid))
            if gauge.is_layer and len(found[-1]):
                found += self._layer(function, grid, self.deviation(rows, found[-1][0]))
        cuts = np.unique(np.concatenate(found))
        cuts = cuts[(low + margin < cuts) & (cuts < high - margin)]
        return cuts[np.diff(cuts, prepend=-np.inf) > margin]

    def _layer(self, function: Any, grid: np.ndarray, deviation: float) -> list[np.ndarray]:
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
        formulas, name = self.request.formulas, self.axis.name
        if name in POINTS.values():
            return
        grid = low + (high - low) * _SCAN
        law = f"the law of {self.axis.label}, which reaches from {low:.6g} to {high:.6g},"
        sigma = formulas["sigma"].expression.xreplace({T: sp.Symbol(HORIZON) / 2})
        for factor in sp.Mul.make_args(sigma):
            base = factor.base if factor.is_Pow and factor.exp.is_positive else factor
            for function in self._along(base, rows) if base.has(sp.Symbol(name)) else ():
                if len(zeros := roots(function, grid)):
                    raise InputError(
                        f"{law} takes sigma through 0, at {name} = {round(zeros[0], 12) + 0.0:.6g}. Narrow the law, "
                        f"or keep sigma positive, as by exp({name})."
                    )
        if "lower" in formulas and "upper" in formulas:
            width = formulas["upper"].expression - formulas["lower"].expression
            for function in self._along(width, rows) if width.has(sp.Symbol(name)) else ():
                if len(zeros := roots(function, grid)):
                    raise InputError(f"{law} makes the barriers cross, at {name} = {round(zeros[0], 12) + 0.0:.6g}")


def _without(gauge: Gauge, axis: Axis) -> list[Gauge]:
    """A later axis smooths a gauge in it, except at the ends of its range."""
    symbol = sp.Symbol(axis.name)
    if not gauge.expression.has(symbol):
        return [gauge]
    return [
        gauge._replace(expression=gauge.expression.xreplace({symbol: end})) for end in axis.shape.ends(axis.arguments)
    ]
