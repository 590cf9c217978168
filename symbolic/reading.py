"""The weights as people read them: in terms of named coefficients, or with the user's formulas put in."""

import collections
import functools
import re
from collections.abc import Callable, Iterator, Mapping

import sympy as sp

from killedsde.symbolic import inputs
from killedsde.symbolic.inputs import row, slot
from killedsde.symbolic.jets import Jet
from killedsde.symbolic.lamperti import named
from killedsde.symbolic.language.functions import size, standard
from killedsde.symbolic.language.parser import T, X
from killedsde.symbolic.model import View
from killedsde.symbolic.paper import reflection
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.quantities import define
from killedsde.symbolic.sheet import Sheet

_NAMES = {row.dt: "Delta", row.time: "zeta", row.slope_limit: "kappa_max", row.trend_limit: "eta_max"}
_NAMES |= {slot.lower: "L", slot.upper: "U", slot.anchor: "x0"}
_LONGEST_INLINED = 40  # nodes
_MINOR = re.compile(r"_|[txwy]_|(e|ratio|pull|sigma_[xt]+_[01])\d*(_|$)")  # names that would tell a reader nothing


class Reading(Mapping[str, sp.Expr]):
    """name → the weight with the user's formulas put in. Each is expanded when first asked for."""

    def __init__(self, problem: Problem, parameters: tuple[str, ...]) -> None:
        view = View(problem, define(problem))
        sheet = Sheet()
        if view.guided:
            varied = [parameters[inputs.parameter_index(symbol) or 0] for symbol in problem.wrt]
            weights = named.named_weights(sheet, view, varied)
        else:
            direction = view.quantity.recurrence.direction if view.quantity.recurrence else None
            weights = reflection.named_weights(sheet, problem, direction)
        leaves: dict[sp.Expr, sp.Expr] = {slot.sign: sp.S(problem.direction)}
        leaves |= dict.fromkeys((row.sunk_low, row.sunk_high), sp.S.Zero)
        leaves |= dict.fromkeys((slot.unit_low, slot.unit_high), sp.S.One)
        leaves |= {inputs.parameter(k): sp.Symbol(name) for k, name in enumerate(parameters)}
        is_short = size(problem.b) + size(problem.sigma) < _LONGEST_INLINED
        self._hold(sheet, weights, leaves, set(parameters), is_short)

    def _hold(
        self, sheet: Sheet, weights: dict[str, sp.Expr], leaves: dict[sp.Expr, sp.Expr], taken: set[str], is_short: bool
    ) -> None:
        """`leaves` says what to show for some symbols of the code, and `taken` has the names that are the user's."""
        self._sheet = sheet
        self._weights = weights
        self._values = collections.ChainMap(sheet.readings, sheet.values)
        self._leaves = leaves
        self._taken = taken
        self._is_short = is_short
        self._expanded: dict[sp.Expr, sp.Expr] = {}
        self._short: dict[sp.Expr, sp.Expr] = {}
        self._definitions: dict[sp.Symbol, sp.Expr] = {}
        self._names: dict[sp.Expr, sp.Symbol] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._weights)

    def __len__(self) -> int:
        return len(self._weights)

    def __contains__(self, name: object) -> bool:
        return name in self._weights

    def __getitem__(self, name: str) -> sp.Expr:
        return self._expand(self._weights[name])

    def _leaf(self, symbol: sp.Symbol) -> sp.Expr:
        """A variable of the step. It gains an underscore if the user has a parameter of its name."""
        name = _NAMES.get(symbol, symbol.name)
        return self._leaves.get(symbol, sp.Symbol(name + "_" * (name in self._taken)))

    def _expand(self, value: sp.Expr) -> sp.Expr:
        if not value.is_Symbol:
            return _substituted(value, self._expand)
        if value not in self._expanded:
            meaning = self._sheet.meanings.get(value)
            if isinstance(meaning, Jet):
                formula = meaning.formula
                for variable in [X] * meaning.in_x + [T] * meaning.in_t:
                    formula = formula.diff(variable)
                where = {symbol: self._leaf(symbol) for symbol in formula.free_symbols}
                where |= {X: self._expand(meaning.point.x), T: self._expand(meaning.point.t)}
                self._expanded[value] = standard(formula.xreplace(where))
            elif meaning is None and value in self._values:
                self._expanded[value] = self._expand(self._values[value])
            else:
                self._expanded[value] = self._leaf(value if meaning is None else meaning)
        return self._expanded[value]

    @functools.cached_property
    def compact(self) -> dict[str, sp.Expr]:
        """name → the weight in terms of the coefficients and their derivatives, and of `definitions`."""
        own = {value: self._values[value] for value in self._weights.values() if value in self._values}
        return {name: self._shorten(own.get(value, value)) for name, value in self._weights.items()}

    @property
    def definitions(self) -> dict[sp.Symbol, sp.Expr]:
        """The other symbols in `compact`, each in terms of those before it."""
        return self._definitions if self.compact else {}

    def _shorten(self, value: sp.Expr) -> sp.Expr:
        if not value.is_Symbol:
            return _substituted(value, self._shorten)
        if value not in self._short:
            meaning = self._sheet.meanings.get(value)
            if isinstance(meaning, Jet):
                short = _jet_symbol(meaning) if meaning.formula.has(X, T) else self._expand(value)
            elif meaning is not None or value not in self._values:
                short = self._expand(value)
            else:
                short = self._shorten(self._values[value])
                if short.is_Pow or size(short) > (_LONGEST_INLINED if _MINOR.match(value.name) else 3):
                    label = f"u_{len(self._definitions)}" if _MINOR.match(value.name) else value.name
                    name = self._names.setdefault(short, self._leaf(sp.Symbol(label)))
                    self._definitions[name] = short
                    short = name
            self._short[value] = short
        return self._short[value]


def _substituted(value: sp.Expr, shown: Callable[[sp.Symbol], sp.Expr]) -> sp.Expr:
    """The value in SymPy's own functions, with each symbol as it is shown.

    Numbers go in first. Our functions know their limits, as of (eᵘ − 1)/u at 0, where their standard forms are 0/0.
    """
    parts = {symbol: shown(symbol) for symbol in sorted(value.free_symbols, key=lambda symbol: symbol.name)}
    numbers = {symbol: part for symbol, part in parts.items() if part.is_Number}
    return standard(value.xreplace(numbers)).xreplace(parts)


def _jet_symbol(jet: Jet) -> sp.Symbol:
    """Such as a''(y), or sigma_t(x)."""
    name = "(b/sigma)" if jet.name == "ratio" else jet.name
    place = {
        "0": "x",
        "1": "y",
        "start": "zeta",
        "end": "zeta+Delta",
        "anchor": "L",
        "upper": "U",
        "edge": "L",
    }
    primes = "'" * jet.in_x
    rate = "_" + "t" * jet.in_t if jet.in_t else ""
    return sp.Symbol(f"{name}{rate}{primes}({place.get(jet.point.label, jet.point.label)})")
