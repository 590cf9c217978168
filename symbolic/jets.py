"""The user's formulas and their partial derivatives at one point (t, x), as named values."""

from typing import Any, NamedTuple

import sympy as sp

from killedsde.symbolic.language.functions import power
from killedsde.symbolic.language.parser import T, X
from killedsde.symbolic.sheet import Derivation, Sheet

_WIDEST = 4  # longer sums and products are split, which keeps the product rule linear in their length


class Jet(NamedTuple):
    """∂ₓ^in_x ∂ₜ^in_t of a formula at a point."""

    name: str
    formula: sp.Expr
    in_x: int
    in_t: int
    point: "Point"


class Point:
    def __init__(self, sheet: Sheet, label: str, t: Any, x: Any) -> None:
        self.sheet = sheet
        self.label = label
        self.t = sp.S(t)
        self.x = sp.S(x)
        # Stand-ins for t and x, which partial derivatives can move one at a time.
        self._flat = {T: sheet.variable("_t", t), X: sheet.variable("_x", x)}
        self._along_x = Derivation(sheet, "x", {self._flat[X]: 1})
        self._along_t = Derivation(sheet, "t", {self._flat[T]: 1})
        self._jets: dict[tuple[sp.Expr, int, int], sp.Expr] = {}

    def __call__(self, name: str, formula: sp.Expr, in_x: int = 0, in_t: int = 0) -> sp.Expr:
        """The formula, or one of its derivatives. Differentiating the result gives the next jets."""
        key = formula, in_x, in_t
        if key not in self._jets:
            value = self._partial(*key)
            if not value.is_Number:

                def rule(d: Derivation) -> sp.Expr:
                    moves = (d(self.x), in_x + 1, in_t), (d(self.t), in_x, in_t + 1)
                    return sp.Add(*(rate * self(name, formula, i, j) for rate, i, j in moves if rate != 0))

                parts = name, "x" * in_x + "t" * in_t, self.label
                value = self.sheet.variable("_".join(filter(None, parts)), value, rule)
                self.sheet.meanings[value] = Jet(name, formula, in_x, in_t, self)
            self._jets[key] = value
        return self._jets[key]

    def _partial(self, formula: sp.Expr, in_x: int, in_t: int) -> sp.Expr:
        value = self._flatten(formula)
        for derivation in [self._along_x] * in_x + [self._along_t] * in_t:
            derivation.prepare(self._needed(value))
            value = self.sheet.let("_", derivation(value))
        return value

    def _needed(self, value: sp.Expr) -> list[sp.Symbol]:
        wanted = set(value.free_symbols)
        found = []
        for symbol in reversed(self.sheet.values):
            if symbol in wanted and symbol not in self.sheet.rules:
                found.append(symbol)
                wanted |= self.sheet.values[symbol].free_symbols
        return found[::-1]

    def _flatten(self, node: sp.Expr) -> sp.Expr:
        """One named value for each operation."""
        if node not in self._flat:
            parts = [self._flatten(argument) for argument in node.args]
            while len(parts) > _WIDEST:
                groups = [parts[k : k + _WIDEST] for k in range(0, len(parts), _WIDEST)]
                parts = [self.sheet.let("_", node.func(*group)) for group in groups]
            general = node.is_Pow and not (node.exp.is_Rational and node.exp.q <= 2)
            self._flat[node] = self.sheet.let("_", (power if general else node.func)(*parts)) if parts else node
        return self._flat[node]
