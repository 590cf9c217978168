"""What a user asks to have compiled of a system: checked, and turned into problems and their source."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp

from killedsde.checking.arguments import one_of, point_at, suggestion
from killedsde.codegen.emit import emit
from killedsde.request import wrt_names
from killedsde.runtime.errors import InputError
from killedsde.runtime.native import store
from killedsde.symbolic import inputs
from killedsde.symbolic.factors import unsupported
from killedsde.symbolic.factors.given import Given
from killedsde.symbolic.factors.problem import Barrier, SystemProblem, state
from killedsde.symbolic.factors.program import programs
from killedsde.symbolic.language.parser import Parsed, X
from killedsde.symbolic.language.splines import tabulated
from killedsde.symbolic.language.text import as_text
from killedsde.systems.correlation import Correlation
from killedsde.systems.model import SystemModel, kind_of, role
from killedsde.table import Table


class Quantity(NamedTuple):
    """Each is a value with these payments, or its derivative."""

    takes: frozenset[str]
    fixed: dict[str, Any] = {}  # fields of its `SystemProblem`


_PRICE = frozenset({"f", "discount", "rebate", "running", "knock"})
QUANTITIES = {
    "value": Quantity(_PRICE),
    "delta": Quantity(_PRICE, {"delta": True}),
    "survival": Quantity(frozenset(), {"f": sp.S.One}),
    "mean_time": Quantity(frozenset(), {"running": sp.S.One}),
    "hitting_probability": Quantity(frozenset({"side"}), {"rebate": sp.S.One}),
    "hitting_density": Quantity(frozenset({"side"}), {"rebate": sp.S.One, "density": True}),
}
_PAYMENTS = "f", "rebate", "running"


@dataclasses.dataclass(frozen=True)
class SystemRequest:
    """Pickles hold its fields in order, so a new one goes last and has a default."""

    model: SystemModel  # its texts are those that the quantity uses, with the payments
    params: dict[str, Any]
    quantity: str
    side: str | None = None
    wrt: str | tuple[str, ...] | None = None
    knock: str = "out"
    tables: tuple[tuple[str, str], ...] = ()  # the parameters that are tables, with their axes
    absent: tuple[str, ...] = ()  # the roles of barriers that a run's parameters put out of reach

    def __reduce__(self) -> tuple[Any, ...]:
        return SystemRequest, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def formulas(self) -> dict[str, Parsed]:
        return self.model.formulas

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of their numbers."""
        return tuple(dict.fromkeys(name for parsed in self.formulas.values() for name in parsed.names))

    @property
    def varied(self) -> tuple[str, ...]:
        return (self.wrt,) if isinstance(self.wrt, str) else self.wrt or ()

    @functools.cached_property
    def correlation(self) -> Correlation:
        return Correlation(self.model.correlation, self.model.factors, self.formulas)

    def tables_in(self, values: Mapping[str, Any]) -> tuple[tuple[str, str], ...]:
        return tuple((name, values[name].axes) for name in self.names if isinstance(values.get(name), Table))

    def role_of(self, barrier: Barrier) -> str:
        return role(barrier.side, self.model.factors[barrier.factor])

    @functools.cached_property
    def user_symbols(self) -> dict[sp.Symbol, sp.Symbol]:
        """From the numbered factors and parameters to the user's names."""
        found = {inputs.parameter(k): sp.Symbol(name) for k, name in enumerate(self.names)}
        return found | {state(i): sp.Symbol(name) for i, name in enumerate(self.model.factors)}

    def _expression(self, own: str, factor: int | None = None) -> sp.Expr:
        """A formula in numbered symbols. A table's axis x is the `factor` that the formula belongs to."""
        if own not in self.formulas:
            return sp.S.Zero
        meanings = {name: numbered for numbered, name in self.user_symbols.items()}
        for name, axes in self.tables:
            if name in self.formulas[own].names:
                if name in self.varied:
                    raise InputError(f"wrt: {name!r} is a table. Write ({name} + shift), and ask for wrt='shift'.")
                if "x" in axes and factor is None:
                    problem = f"{name!r} is a table over x, which stands for a factor only in its own b and sigma"
                    point_at(name, [self.formulas[own]], problem)
                table = tabulated(meanings[sp.Symbol(name)], axes)
                meanings[sp.Symbol(name)] = table if factor is None else table.xreplace({X: state(factor)})
        return self.formulas[own].expression.xreplace(meanings)

    @functools.cached_property
    def problem(self) -> SystemProblem:
        """With no derivative in a parameter, and as a knock-out."""
        model = self.model
        factors = list(enumerate(self.model.factors))
        for name in self.correlation.names & dict(self.tables).keys():
            raise InputError(f"{name!r} is a table, and the correlation must be constant")
        paying = model.barriers if self.side is None else model.barriers_named("side", self.side)
        barriers = [
            Barrier(
                model.factors.index(name),
                side,
                level=self._expression(role(side, name)),
                dated=role(side, name) in model.dates,
                pays=(name, side) in paying,
            )
            for name, side in model.barriers
            if role(side, name) not in self.absent
        ]
        payments = {own: self._expression(own) for own in ("discount", *_PAYMENTS)}
        return SystemProblem(
            b=tuple(self._expression(role("b", name), i) for i, name in factors),
            sigma=tuple(self._expression(role("sigma", name), i).xreplace({state(i): X}) for i, name in factors),
            barriers=tuple(barriers),
            parameters=len(self.names),
            correlated=not self.correlation.is_identity,
            **(payments | QUANTITIES[self.quantity].fixed),
        )

    def terms(self, wrt: str | None) -> dict[str, SystemProblem]:
        """The problems whose answers add up to the quantity, or to its derivative in one parameter."""
        problem = self.problem
        suffix = ""
        if wrt is not None:
            parameter = inputs.parameter(self.names.index(wrt))
            problem = dataclasses.replace(problem, wrt=parameter, varies_correlation=wrt in self.correlation.names)
            suffix = f"_by_{parameter}"
        if self.knock == "out":
            return {"main" + suffix: problem}
        # Every path is paid f, and one that never met a barrier has the rebate in its place.
        return {
            "main" + suffix: dataclasses.replace(problem, f=problem.rebate - problem.f, rebate=sp.S.Zero),
            "vanilla" + suffix: dataclasses.replace(problem, barriers=(), rebate=sp.S.Zero),
        }

    @functools.cached_property
    def all_terms(self) -> dict[str, SystemProblem]:
        return {name: term for wrt in self.varied or (None,) for name, term in self.terms(wrt).items()}

    @functools.cached_property
    def givens(self) -> dict[str, Given]:
        return {name: Given(term) for name, term in self.all_terms.items()}

    @property
    def options(self) -> dict[str, Any]:
        """Those that differ from their defaults, keyed as in a problem file."""
        wrt = list(self.wrt) if isinstance(self.wrt, tuple) else self.wrt
        given = {"side": self.side, "wrt": wrt, "knock": None if self.knock == "out" else self.knock}
        return {key: value for key, value in given.items() if value is not None}

    def _header(self) -> dict[str, str]:
        model = self.model
        header = {"quantity": self.quantity} | {key: str(value) for key, value in self.options.items()}
        header |= {f"factor {i}": name for i, name in enumerate(model.factors)}
        for own, text in model.texts.items():
            kind, _, name = own.partition(" of ")
            note = " (out of reach)" if own in self.absent else " (on dates)" if own in model.dates else ""
            header[f"{kind} of factor {model.factors.index(name)}" if name else kind] = text + note
        header |= {f"p{k}": name for k, name in enumerate(self.names)}
        header |= {f"axes of p{self.names.index(name)}": axes for name, axes in self.tables}
        for term, given in self.givens.items():
            header |= {f"{symbol} in {term}": meaning for symbol, meaning in given.meanings.items()}
        return header

    def source(self) -> str:
        """The generated module, from the cache if this release has derived it before."""
        for problem in self.all_terms.values():
            unsupported.refuse(problem, self.user_symbols)
        header = self._header()
        name = store.name_for(header, store.RELEASE, sp.__version__)
        if cached := store.load(name):
            return cached.decode()
        found = {name: own for term in self.all_terms.items() for name, own in programs(*term).items()}
        source = emit(found, header)
        store.save(name, source.encode())
        return source


def system_request(
    model: SystemModel, params: dict[str, Any], quantity: Any, payments: Mapping[str, Any], **options: Any
) -> SystemRequest:
    """`payments` has f, the rebate and the running one. The options are side, wrt and knock."""
    quantity = one_of("quantity of a system", quantity, QUANTITIES)
    knock = one_of("knock", options["knock"], ["out", "in"])
    side = None if options["side"] in ("both", "any") and options["side"] not in model.factors else options["side"]
    takes = QUANTITIES[quantity].takes
    for option, is_given in {"side": side is not None, "knock": knock != "out"}.items():
        if is_given and option not in takes:
            others = ", ".join(name for name, other in QUANTITIES.items() if option in other.takes)
            raise InputError(f"{option} is for {others} only, not for {quantity}")
    if "f" in takes and payments["f"] is None:
        raise InputError(f"{quantity} needs a payoff: give f, such as 'max({model.factors[0]} - 100, 0)'")

    texts = {own: text for own, text in model.texts.items() if own != "discount" or own in takes}
    for own in _PAYMENTS:
        if payments[own] is None or (own != "f" and model.read(own, as_text(own, payments[own])).expression == 0):
            continue
        if own in takes:
            texts[own] = as_text(own, payments[own])
        else:
            warnings.warn(f"{own} does not enter {quantity}, and is ignored", stacklevel=3)
    used = dataclasses.replace(model, texts=texts)
    made = SystemRequest(used, params, quantity, side, wrt_names(options["wrt"]), knock)
    made = dataclasses.replace(made, tables=made.tables_in(params))
    _check(made)
    return made


def _check(made: SystemRequest) -> None:
    for name in made.varied:
        if name not in made.names:
            hint = " For derivatives in x0 there is delta." if name in made.model.factors else ""
            known = ", ".join(made.names) or "none"
            problem = f"wrt: {name!r} is not a parameter of {made.quantity} here."
            raise InputError(f"{problem}{hint or suggestion(name, made.names)} The parameters are: {known}.")
    if made.knock == "in" and not made.model.barriers:
        raise InputError('knock="in" needs a barrier to knock in at')
    if made.knock == "in" and any(kind_of(own) == "running" for own in made.formulas):
        raise InputError('knock="in" cannot be combined with a running payment')
    if made.problem.density and any(barrier.pays for barrier in made.problem.dated):
        raise InputError(
            "hitting_density does not exist for barriers that are checked on dates: use hitting_probability"
        )
