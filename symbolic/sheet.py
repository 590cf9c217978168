"""Calculus on named values.

A sheet is an ordered list of assignments. A derivative of a named value is another named value, found
by SymPy and the chain rule, so derivatives of any order grow linearly where expanded ones would explode.
"""

from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from killedsde.symbolic import inputs

Rule = Callable[["Derivation"], sp.Expr]


class Sheet:
    def __init__(self) -> None:
        self.values: dict[sp.Symbol, sp.Expr] = {}
        self.jobs: dict[sp.Symbol, str] = {}
        self.job = ""  # what the values now being added are for; each job becomes a function
        self.rules: dict[sp.Symbol, Rule | None] = {}
        self.meanings: dict[sp.Symbol, Any] = {}  # values that a reader wants named, not expanded
        self.readings: dict[sp.Symbol, sp.Expr] = {}  # equal forms of values, which read better than they compute
        self._known: dict[sp.Expr, sp.Symbol] = {}
        self._roots: dict[sp.Symbol, frozenset[sp.Symbol]] = {}
        self._uses = dict.fromkeys(inputs.RESERVED, 1)

    def _add(self, name: str, value: sp.Expr) -> sp.Symbol:
        unique = name
        while unique in self._uses:
            self._uses[name] += 1
            unique = f"{name}{'_' * (name[-1].isdigit())}{self._uses[name]}"
        self._uses[unique] = 1
        symbol = sp.Symbol(unique)
        self.values[symbol], self.jobs[symbol], self._roots[symbol] = value, self.job, self.roots(value)
        return symbol

    def let(self, name: str, value: Any) -> sp.Expr:
        """Name a value. Names that start with an underscore are not worth showing."""
        value = sp.S(value)
        if value.is_Atom:
            return value
        if value not in self._known:
            self._known[value] = self._add(name, value)
        return self._known[value]

    def variable(self, name: str, value: Any, rule: Rule | None = None) -> sp.Symbol:
        """Name a value that derivatives do not look into: they follow `rule`, or else treat it as constant."""
        symbol = self._add(name, sp.S(value))
        self.rules[symbol] = rule
        return symbol

    def roots(self, value: sp.Expr) -> frozenset[sp.Symbol]:
        """The inputs that a value depends on."""
        return frozenset().union(*(self._roots.get(s, {s}) for s in sp.S(value).free_symbols))

    def varies(self, value: sp.Expr) -> bool:
        """Whether it depends on more than the problem's constants."""
        return any(not inputs.is_shared(root) for root in self.roots(value))


class Derivation:
    """A derivative, given by what it does to the `seeds`.

    With a `suffix`, the derivative of a named value is named after it. `after` is a derivation that
    commutes with this one: mixed derivatives are taken in one order, so that equal ones cancel.
    """

    def __init__(
        self, sheet: Sheet, suffix: str | None, seeds: Mapping[Any, Any], after: "Derivation | None" = None
    ) -> None:
        self.sheet, self.suffix, self.after = sheet, suffix, after
        self._of = {key: sp.S(value) for key, value in seeds.items() if sp.S(key).is_Symbol}
        self._origins: dict[sp.Expr, sp.Symbol] = {}

    def __call__(self, value: Any) -> sp.Expr:
        value = sp.S(value)
        if value.is_Add:
            return sp.Add(*map(self, value.args))
        rates = [(s, self._of_symbol(s)) for s in sorted(value.free_symbols, key=lambda s: s.name)]
        return sp.Add(*(_partial(value, symbol) * rate for symbol, rate in rates if rate != 0))

    def _of_symbol(self, symbol: sp.Symbol) -> sp.Expr:
        if symbol not in self._of:
            self._of[symbol] = self._derive(symbol)
        return self._of[symbol]

    def _derive(self, symbol: sp.Symbol) -> sp.Expr:
        if self.after and symbol in self.after._origins:
            return self.after(self(self.after._origins[symbol]))
        if symbol in self.sheet.rules:
            rule = self.sheet.rules[symbol]
            rate = rule(self) if rule else sp.S.Zero
        else:
            rate = self(self.sheet.values.get(symbol, 0))
        if self.suffix is None:
            return rate
        count = len(self.sheet.values)
        named = self.sheet.let(f"{symbol}_{self.suffix}", rate)
        if len(self.sheet.values) > count:
            self._origins[named] = symbol
        return named

    def prepare(self, symbols: list[sp.Symbol]) -> None:
        """Differentiate these in order, so that a long chain of values needs no deep recursion."""
        for symbol in symbols:
            self._of_symbol(symbol)


def _partial(value: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    # `diff` spends most of its time on arguments that we do not use.
    return value._eval_derivative(symbol)
