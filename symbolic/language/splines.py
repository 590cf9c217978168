"""A parameter whose value is a table, as a function in a formula."""

from typing import Any

import sympy as sp

from killedsde.runtime.native.facts import CUBIC_TERMS as TERMS
from killedsde.symbolic.language.parser import T, X


class Spline(sp.Function):
    """spline(p, t, x, TERMS·m + n) is ∂ₜᵐ∂ₓⁿ of the table that parameter p stands for.

    An axis that the table lacks is given as 0. Each set of axes has a class, named as the runtime names its reader.
    The orders share an argument because `Point` takes a node with more than four for a sum or a product.
    """

    axes: str

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        assert argindex in (2, 3), "a request refuses a derivative in a table"
        in_t, in_x = divmod(int(self.args[3]), TERMS)
        in_t, in_x = (in_t + 1, in_x) if argindex == 2 else (in_t, in_x + 1)
        return self.func(*self.args[:3], TERMS * in_t + in_x) if max(in_t, in_x) < TERMS else sp.S.Zero

    def _shown(self, printer: Any) -> tuple[str, str, str]:
        table, t, x = self.args[:3]
        in_t, in_x = divmod(int(self.args[3]), TERMS)
        point = ", ".join(printer._print({"t": t, "x": x}[axis]) for axis in self.axes)
        return printer._print(table), "t" * in_t + "x" * in_x, point

    def _sympystr(self, printer: Any) -> str:
        name, slopes, point = self._shown(printer)
        return f"{name}{'_' * bool(slopes)}{slopes}({point})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        name, slopes, point = self._shown(printer)
        call = rf"\partial_{{{slopes}}} " * bool(slopes) + rf"{name}\left({point}\right)"
        return call if exp is None else rf"\left({call}\right)^{{{exp}}}"


class spline_t(Spline):
    axes = "t"


class spline_x(Spline):
    axes = "x"


class spline_tx(Spline):
    axes = "tx"


SPLINES = {spline.axes: spline for spline in (spline_t, spline_x, spline_tx)}


def tabulated(parameter: sp.Symbol, axes: str) -> sp.Expr:
    return SPLINES[axes](parameter, T if "t" in axes else 0, X if "x" in axes else 0, 0)
