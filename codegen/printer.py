"""Expressions as Python text. What the printer does not know, it rejects."""

import math
from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

SUM, NEGATION, PRODUCT, ATOM = range(4)  # how tightly a piece of text binds

_MODULES = {
    "math": "acos acosh asin asinh atan atanh erf erfc fabs sqrt",
    "killedsde.runtime.native.vmath": """cos cosh exp expm1 exprel exprel_slope finite heaviside if_positive log
        logrel logrel_slope maximum mills minimum phi3 power sin sinh tan tanh""",
    "killedsde.runtime.native.lookup": "bessel entry fixed_bessel integral locate locate_within segment_at scheduled",
    "killedsde.runtime.native.splines": "spline_t spline_tx spline_x",
}
FUNCTIONS = {name: module for module, names in _MODULES.items() for name in names.split()}
_SMALL_POWER = 16


class Text(NamedTuple):
    code: str
    binds: int = ATOM

    def within(self, binds: int) -> str:
        return self.code if self.binds >= binds else f"({self.code})"


class Printer:
    def __init__(self) -> None:
        self.imports: set[tuple[str, str]] = set()

    def call(self, name: str, *arguments: str) -> Text:
        self.imports.add((FUNCTIONS[name], name))
        return Text(f"{name}({', '.join(arguments)})")

    def number(self, node: sp.Expr) -> Text:
        """Every number is a double with all its digits. One that is not real is NaN, as libm would have it."""
        value = float(node) if node.is_extended_real else math.nan
        if not math.isfinite(value):
            self.imports.add(("math", repr(abs(value))))
        return Text(repr(value), NEGATION if value < 0 else ATOM)

    def __call__(self, node: sp.Expr, symbol: Callable[[sp.Symbol], Text]) -> Text:
        if node.is_Symbol:
            return symbol(node)
        if node.is_number and node.is_Atom:
            return self.number(node)
        if node.is_Add:
            terms = [self(term, symbol).within(NEGATION) for term in node.args]
            first, *rest = sorted(terms, key=lambda term: term.startswith("-"))
            return Text(first + "".join(f" - {t[1:]}" if t.startswith("-") else f" + {t}" for t in rest), SUM)
        if node.is_Mul:
            coefficient, factors = node.as_coeff_Mul()
            parts = [self.number(abs(coefficient)).code] if abs(coefficient) != 1 else []
            parts += [self(factor, symbol).within(ATOM) for factor in sp.Mul.make_args(factors)]
            negative = coefficient.is_extended_negative
            return Text("-" * bool(negative) + " * ".join(parts), NEGATION if negative else PRODUCT)
        if node.is_Pow:
            return self._power(self(node.base, symbol), node.exp, symbol)
        if isinstance(node, sp.Function) and node.func.__name__ in FUNCTIONS:
            return self.call(node.func.__name__, *(self(argument, symbol).code for argument in node.args))
        raise NotImplementedError(f"no code for {type(node).__name__}")

    def _power(self, base: Text, exponent: sp.Expr, symbol: Callable[[sp.Symbol], Text]) -> Text:
        if exponent == sp.S.Half:
            return self.call("sqrt", base.code)
        if exponent.is_Integer and abs(exponent) <= _SMALL_POWER:
            # Numba's ** raises at 0 for a negative exponent, and is slow to compile.
            product = Text(" * ".join([base.within(ATOM)] * abs(exponent)), ATOM if abs(exponent) == 1 else PRODUCT)
            return product if exponent > 0 else Text(f"1.0 / {product.within(ATOM)}", PRODUCT)
        return self.call("power", base.code, self(exponent, symbol).code)
