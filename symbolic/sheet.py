"""Calculus on named values.

A sheet is an ordered list of assignments. A derivative of a named value is another named value, found
by SymPy and the chain rule, so derivatives of any order grow linearly where expanded ones would explode.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import sympy as sp

from killedsde.symbolic import inputs
from killedsde.symbolic.language.functions import if_positive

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
        self._uses = dict.fromkeys(inputs.RESERVED, 1)

    def _add(self, name: str, value: sp.Expr) -> sp.Symbol:
        unique = name
        while unique in self._uses:
            self._uses[name] += 1
            unique = f"{name}{'_' * (name[-1].isdigit())}{self._uses[name]}"
        self._uses[unique] = 1
        symbol = sp.Symbol(unique)
        self.values[symbol] = value
        self.jobs[symbol] = self.job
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

    def keep(self, wanted: Iterable[sp.Expr]) -> None:
        """Drop the values that these do not need."""
        needed = set().union(*(value.free_symbols for value in wanted))
        for symbol in reversed(list(self.values)):
            if symbol in needed:
                needed |= self.values[symbol].free_symbols
            else:
                self._known.pop(self.values.pop(symbol), None)


class Derivation:
    """A derivative, given by what it does to the `seeds`.

    With a `suffix`, the derivative of a named value is named after it.
    """

    def __init__(self, sheet: Sheet, suffix: str | None, seeds: Mapping[Any, Any]) -> None:
        self.sheet = sheet
        self.suffix = suffix
        self._of = {key: sp.S(value) for key, value in seeds.items() if sp.S(key).is_Symbol}

    def __call__(self, value: Any) -> sp.Expr:
        value = sp.S(value)
        if value.is_Add:
            return sp.Add(*map(self, value.args))
        if isinstance(value, if_positive):  # branch by branch, so that a NaN in the other stays harmless
            return if_positive(value.args[0], *map(self, value.args[1:]))
        rates = [(s, self._of_symbol(s)) for s in sorted(value.free_symbols, key=lambda s: s.name)]
        return sp.Add(*(_partial(value, symbol) * rate for symbol, rate in rates if rate != 0))

    def _of_symbol(self, symbol: sp.Symbol) -> sp.Expr:
        if symbol not in self._of:
            rate = self._rate(symbol)
            self._of[symbol] = rate if self.suffix is None else self.sheet.let(f"{symbol}_{self.suffix}", rate)
        return self._of[symbol]

    def _rate(self, symbol: sp.Symbol) -> sp.Expr:
        if symbol in self.sheet.rules:
            rule = self.sheet.rules[symbol]
            return rule(self) if rule else sp.S.Zero
        return self(self.sheet.values.get(symbol, 0))

    def prepare(self, symbols: list[sp.Symbol]) -> None:
        """Differentiate these in order, so that a long chain of values needs no deep recursion."""
        for symbol in symbols:
            self._of_symbol(symbol)


@functools.lru_cache(maxsize=4096)
def _partial(value: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    # `diff` spends most of its time on arguments that we do not use.
    return value._eval_derivative(symbol)
