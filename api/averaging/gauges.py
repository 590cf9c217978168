"""Gauges: formulas in a run's inputs that change sign where the answer may jump, kink or change fast."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import sympy as sp

from killedsde.averaging.rows import HORIZON, START
from killedsde.request import Request
from killedsde.symbolic.language.functions import SWITCHES, Elementary, switch
from killedsde.symbolic.language.parser import T, X


class Gauge(NamedTuple):
    expression: sp.Expr  # in columns; a table in it is read at t = 0 and x0
    is_layer: bool = False  # whether it is a distance from x0, so that the answer changes over a standard deviation
    call: sp.Expr | None = None  # if its roots count only where this smooth function is abrupt

    def replaced(self, meanings: dict[sp.Symbol, sp.Expr]) -> "Gauge":
        call = None if self.call is None else self.call.xreplace(meanings)
        return Gauge(self.expression.xreplace(meanings), self.is_layer, call)


def _of_formula(role: str, formula: sp.Expr) -> Iterator[Gauge]:
    """x0 less a barrier, what a switch tests, and the argument of a function that may have a bump or a step."""
    if role in ("lower", "upper"):
        yield Gauge(sp.Symbol(START) - formula.xreplace({T: sp.S.Zero}), is_layer=True)
    for call in sorted(formula.atoms(*SWITCHES, Elementary, sp.Pow), key=str):
        when = sp.S.Zero if call.has(X) and role != "f" else sp.Symbol(HORIZON)
        at_start = {X: sp.Symbol(START), T: when}
        if isinstance(call, SWITCHES):
            yield Gauge(switch(call), call.has(X)).replaced(at_start)
        elif not (call.is_Pow and call.exp.is_Integer and call.exp > 0):
            yield Gauge(call.args[0], call=call).replaced(at_start)


def switches_in(request: Request, names: Iterable[str]) -> bool:
    """Whether a formula switches on one of these parameters, so that the answer may kink along a slant."""
    symbols = [sp.Symbol(name) for name in names]
    return any(
        call.has(*symbols) for parsed in request.formulas.values() for call in parsed.expression.atoms(*SWITCHES)
    )


@functools.lru_cache(maxsize=256)
def gauges_along(
    name: str, formulas: tuple[tuple[str, sp.Expr], ...], inner: tuple[tuple[str, tuple[sp.Expr, ...]], ...]
) -> list[Gauge]:
    """Those that vary with this column. `formulas` are by role, and `inner` has each later axis and its law's ends.

    A later axis smooths a gauge that it is in, except at those ends.
    """
    symbol = sp.Symbol(name)
    found = [gauge for role, formula in formulas for gauge in _of_formula(role, formula)]
    for later, ends in inner[::-1]:
        smoothed = [gauge for gauge in found if gauge.expression.has(sp.Symbol(later))]
        found = [gauge for gauge in found if gauge not in smoothed]
        found += [gauge.replaced({sp.Symbol(later): end}) for gauge in smoothed for end in ends]
    # A bump lies where its argument turns.
    found += [gauge._replace(expression=gauge.expression.diff(symbol)) for gauge in found if gauge.call is not None]
    undefined = sp.zoo, sp.nan, sp.oo, -sp.oo
    return [gauge for gauge in found if gauge.expression.has(symbol) and not gauge.expression.has(*undefined)]
