"""What a user asks to have compiled: checked, and turned into a problem and its source."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from killedsde.checking import events
from killedsde.checking.arguments import STATE_NAMES, one_of, point_at, refuse_missing, suggestion
from killedsde.codegen.emit import emit
from killedsde.laws import names_in
from killedsde.runtime.errors import InputError
from killedsde.runtime.native import store
from killedsde.runtime.planning.calendar import Calendar
from killedsde.symbolic import inputs
from killedsde.symbolic.breaks.formulas import Breaks
from killedsde.symbolic.language.parser import Parsed, T, X, parse
from killedsde.symbolic.language.splines import tabulated
from killedsde.symbolic.language.text import as_text
from killedsde.symbolic.language.tokens import plain_name
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.program import SCHEMES, derive
from killedsde.symbolic.quantities import QUANTITIES, Quantity, kind, terms
from killedsde.symbolic.retiming import retimed
from killedsde.table import Table

#: x0 as a column of numbers. In a density's `wrt` it is a parameter that no formula holds, and no user can name.
START = "(x0)"
_BARRIERS = {"lower": inputs.slot.lower, "upper": inputs.slot.upper}


def read_formulas(texts: Mapping[str, str]) -> dict[str, Parsed]:
    formulas = {role: parse(role, text) for role, text in texts.items()}
    for side in _BARRIERS.keys() & formulas.keys():
        if formulas[side].expression.has(X):
            raise InputError(f"the {side} barrier may depend on t and on parameters, but not on the state x")
    if formulas["sigma"].expression == 0:
        raise InputError("sigma is zero, and the method needs noise. A tiny sigma gives the deterministic answer.")
    levels = [formulas[side].expression for side in _BARRIERS if side in formulas]
    if len(levels) == 2 and all(level.is_Number for level in levels) and levels[0] >= levels[1]:
        raise InputError(f"the barriers cross: lower ({texts['lower']}) must be below upper ({texts['upper']})")
    return formulas


@dataclasses.dataclass(frozen=True)
class Request:
    """Pickles hold its fields in order, so a new one goes last and has a default."""

    quantity: str
    scheme: str
    side: str
    texts: dict[str, str]  # the formulas that this quantity uses
    params: dict[str, Any]
    wrt: str | tuple[str, ...] | None = None
    knock: str = "out"
    reflect: str | None = None
    dates: events.Dates | None = None
    tables: tuple[tuple[str, str], ...] = ()  # the parameters that are tables, with their axes
    zeros: tuple[tuple[str, str, str], ...] = ()  # a term, a side on which its domain ends by itself, and how
    retimed: bool = False  # whether its time is that of `symbolic.retiming`
    shifts: events.Events = ()
    coupons: events.Events = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Request, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def tables_in(self, values: Mapping[str, Any]) -> tuple[tuple[str, str], ...]:
        """Some values may be missing, until there is a run."""
        return tuple((name, values[name].axes) for name in self.names if isinstance(values.get(name), Table))

    def for_run(self, values: Mapping[str, Any], zeros: tuple[tuple[str, str, str], ...] = ()) -> "Request":
        """The request for a run with these values, checked."""
        variant = dataclasses.replace(self, tables=self.tables_in(values), zeros=zeros)
        _check_variant(variant)
        return variant

    @functools.cached_property
    def formulas(self) -> dict[str, Parsed]:
        return read_formulas(self.texts) | self._shifts.formulas | self._coupons.formulas

    @functools.cached_property
    def _shifts(self) -> events.Numbered:
        return events.numbered("shift", self.shifts)

    @functools.cached_property
    def _coupons(self) -> events.Numbered:
        return events.numbered("coupon", self.coupons)

    @property
    def monitored(self) -> tuple[str, ...]:
        """The sides that have dates."""
        if isinstance(self.dates, dict):
            return tuple(self.dates)
        return () if self.dates is None else tuple(_BARRIERS)

    @property
    def has_calendar(self) -> bool:
        """Whether dates differ in what happens on them."""
        return bool(self.shifts or self.coupons or isinstance(self.dates, dict))

    @functools.cached_property
    def calendars(self) -> dict[str, Calendar]:
        """For each term, if it has one."""
        found = {}
        for name, term in self.terms.items() if self.has_calendar else ():
            checks = {side: self.dates[side] if isinstance(self.dates, dict) else self.dates for side in term.monitors}
            shifts = self._shifts.times, self._shifts.numbers
            coupons = self._coupons.times, self._coupons.numbers
            found[name] = Calendar.of({side: times or () for side, times in checks.items()}, shifts, coupons)
        return found

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of their numbers."""
        names = [name for parsed in self.formulas.values() for name in parsed.names]
        if START in self.wanted:
            names.append(START)
        return tuple(dict.fromkeys(names))

    @property
    def wanted(self) -> tuple[str, ...]:
        """The names in `wrt`."""
        return (self.wrt,) if isinstance(self.wrt, str) else self.wrt or ()

    @functools.cached_property
    def varied(self) -> tuple[str, ...]:
        """Those of them that generated code differentiates in. The rest act through x0, T or a law."""
        return tuple(name for name in self.wanted if name in self.names)

    @functools.cached_property
    def is_timed(self) -> bool:
        """Whether it depends on time, tables aside."""
        return self.problem.timed

    @property
    def all_dates(self) -> tuple[float, ...]:
        """The times at which something is set to happen."""
        event_times = [time for time, _ in self.shifts + self.coupons]
        return tuple(np.union1d(events.all_dates(self.dates), event_times).tolist())

    @property
    def in_barriers(self) -> set[str]:
        """The parameters that the barriers mention."""
        return {name for side in _BARRIERS if side in self.formulas for name in self.formulas[side].names}

    @property
    def walls(self) -> tuple[str, ...]:
        return tuple(side for side in _BARRIERS if self.reflect in (side, "both"))

    @functools.cached_property
    def levels(self) -> dict[str, float]:
        """Barriers that are plain numbers. They are inputs of the code, as parameters are."""
        barriers = {side: self.formulas[side].expression for side in _BARRIERS if side in self.formulas}
        return {side: float(barrier) for side, barrier in barriers.items() if barrier.is_Number}

    @functools.cached_property
    def kind(self) -> type[Quantity]:
        return kind(self.quantity, self.problem.f)

    @functools.cached_property
    def problem(self) -> Problem:
        numbered = {sp.Symbol(name): inputs.parameter(k) for k, name in enumerate(self.names)}
        meanings = numbered | {
            sp.Symbol(name): tabulated(numbered[sp.Symbol(name)], axes) for name, axes in self.tables
        }
        given = {role: parsed.expression.xreplace(meanings) for role, parsed in self.formulas.items()}
        given |= {side: _BARRIERS[side] for side in self.levels}
        wrt = tuple(inputs.slot.x0 if name == START else numbered[sp.Symbol(name)] for name in self.varied)
        options: dict[str, Any] = {"monitored": self.monitored, "knocks_in": self.knock == "in", "wrt": wrt}
        options["shifts"] = tuple(given.pop(role) for role in self._shifts.formulas)
        options["coupons"] = tuple(given.pop(role) for role in self._coupons.formulas)
        options["has_calendar"] = self.has_calendar
        problem = Problem(self.quantity, self.scheme, self.side, walls=self.walls, **given, **options)
        problem = kind(self.quantity).as_solved(problem)
        return retimed(problem) if self.retimed else problem

    @functools.cached_property
    def terms(self) -> dict[str, Problem]:
        return {
            name: dataclasses.replace(term, zeros=tuple(zero[1:] for zero in self.zeros if zero[0] == name))
            for name, term in terms(self.problem).items()
        }

    @functools.cached_property
    def breaks(self) -> dict[str, Breaks]:
        """For each term. What is read only on dates breaks nothing between them."""
        numbers = {_BARRIERS[side]: sp.Float(level) for side, level in self.levels.items()}
        found = {}
        for name, term in self.terms.items():
            formulas = {role: f for role, f in (term.formulas | term.events).items() if role not in term.monitors}
            found[name] = Breaks({role: f.xreplace(numbers) for role, f in formulas.items()})
        return found

    @property
    def options(self) -> dict[str, Any]:
        """Those that differ from their defaults, keyed as in a problem file."""
        wrt = list(self.wrt) if isinstance(self.wrt, tuple) else self.wrt
        given: dict[str, Any] = {"side": self.side, "wrt": wrt, "knock": self.knock, "reflect": self.reflect}
        given["dates"] = events.plain_dates(self.dates)
        given["shifts"] = events.plain_events(self.shifts)
        given["coupons"] = events.plain_events(self.coupons)
        return {key: value for key, value in given.items() if value is not None and (key, value) not in _DEFAULTS}

    def _header(self) -> dict[str, str]:
        header = {"quantity": self.quantity, "scheme": self.scheme, **self.texts}
        header |= {key: str(value) for key, value in self.options.items() if key not in ("shifts", "coupons")}
        for role, dated in (("shift", self.shifts), ("coupon", self.coupons)):
            texts = dict.fromkeys(text for _, text in dated)
            header |= {f"{role} {number}": text for number, text in enumerate(texts, 1)}
        header |= dict.fromkeys([*self.levels, *["dates"] * (self.dates is not None)], "given at run time")
        if isinstance(self.dates, dict):
            header["dates"] += f", for the barriers {list(self.dates)}"
        header |= {f"{side} end of {term}": kind for term, side, kind in self.zeros}
        if self.retimed:
            header["time"] = "changed, to take the power of t out of sigma"
        header |= {f"p{k}": name for k, name in enumerate(self.names)}
        return header | {f"axes of p{self.names.index(name)}": axes for name, axes in self.tables}

    def generate(self) -> str:
        return emit({name: derive(term) for name, term in self.terms.items()}, self._header())

    def source(self) -> str:
        """The generated module, from the cache if this release has derived it before."""
        name = store.name_for(self._header(), sorted(self.levels), store.RELEASE, sp.__version__)
        if cached := store.load(name):
            return cached.decode()
        source = self.generate()
        store.save(name, source.encode())
        return source


_ON_DATES = "dates", "shifts", "coupons"
_DEFAULTS = [("side", "both"), ("knock", "out")]


def request(
    model: Mapping[str, Any], quantity: Any, scheme: Any, payments: Mapping[str, Any], **options: Any
) -> Request:
    """`model` has a diffusion's texts, params, reflect, dates and shifts. `payments` has f, rebate and running."""
    quantity = one_of("quantity", quantity, QUANTITIES)
    scheme = one_of("scheme", scheme, ["auto", *SCHEMES])
    side = one_of("side", "both" if options["side"] is None else options["side"], [*_BARRIERS, "both"])
    knock = one_of("knock", options["knock"], ["out", "in"])
    wrt = wrt_names(options["wrt"])
    texts = dict(model["texts"])
    takes = kind(quantity).takes
    if "f" in takes and payments["f"] is None:
        raise InputError(f"{quantity} needs a payoff: give f, such as 'max(x - 100, 0)'")
    for option, given in {"side": side != "both", "knock": knock != "out", "wrt": wrt is not None}.items():
        if given and option not in takes:
            others = ", ".join(name for name in QUANTITIES if option in kind(name).takes)
            raise InputError(f"{option} is for {others} only, not for {quantity}")
    if side != "both" and side not in texts:
        raise InputError(f"side is {side!r}, but the model has no {side} barrier")
    if "discount" not in takes or parse("discount", texts["discount"]).expression == 0:
        del texts["discount"]
    for role, formula in payments.items():
        if formula is not None and (role == "f" or parse(role, as_text(role, formula)).expression != 0):
            if role in takes:
                texts[role] = as_text(role, formula)
            else:
                warnings.warn(f"{role} does not enter {quantity}, and is ignored", stacklevel=3)
    scheme = "lamperti" if scheme == "auto" else scheme
    made = Request(quantity, scheme, side, texts, model["params"], wrt, knock, model["reflect"], model["dates"])
    coupons = events.checked_events("coupon", options["coupons"])
    if coupons and "coupons" not in takes:
        warnings.warn(f"coupons do not enter {quantity}, and are ignored", stacklevel=3)
        coupons = ()
    made = dataclasses.replace(made, shifts=model["shifts"], coupons=coupons)
    _check(made)
    return made.for_run(made.params)


def wrt_names(wrt: Any) -> str | tuple[str, ...] | None:
    if wrt is None or isinstance(wrt, str):
        return wrt and plain_name(wrt)
    if not (isinstance(wrt, list | tuple) and wrt and all(isinstance(name, str) for name in wrt)):
        raise InputError(f"wrt must be a parameter's name, or a list of names, not {wrt!r}")
    return tuple(map(plain_name, wrt))


def _check(made: Request) -> None:
    payoff = made.formulas.get("f")
    if payoff and not payoff.expression.has(X):
        for name in sorted(STATE_NAMES & payoff.names.keys()):
            if name not in made.params:
                refuse_missing(name, [payoff], ())
            warnings.warn(f"f does not depend on the state x: {name} is a parameter", stacklevel=4)
    declared = [*made.params, *(name for value in made.params.values() for name in names_in(value))]
    for name in made.wanted:
        if name not in made.names and name not in declared:
            hint = " For the derivative in x0 there are delta, gamma and density_dx." * (name in ("x", "x0"))
            hint += " For that in time there is theta." * (name in ("t", "T"))
            known = ", ".join(made.names) or "none"
            problem = f"wrt: {name!r} is not a parameter of {made.quantity} here."
            advice = "One that is only in x0, T or a law must have a value in the model's params."
            raise InputError(f"{problem}{hint or suggestion(name, made.names)} The parameters are: {known}. {advice}")
    if made.knock == "in" and not made.problem.levels.keys() - set(made.walls):
        raise InputError('knock="in" needs a barrier to knock in at' + ", and a wall is none" * bool(made.walls))
    if made.knock == "in" and "running" in made.texts:
        raise InputError('knock="in" cannot be combined with a running payment')
    sides = [side for side in made.problem.monitors if made.side in (side, "both")]
    if sides and "side" in made.kind.takes and made.kind.adjoint:
        raise InputError(f"{made.quantity} does not exist for barriers checked on dates: use hitting_probability")


def _check_variant(made: Request) -> None:
    """What depends on which parameters are tables."""
    for name, axes in made.tables:
        if name in made.varied:
            raise InputError(
                f"wrt: {name!r} is a table, and there is no derivative in a table. For a parallel shift write "
                f"({name} + shift) in its place, give shift = 0, and ask for wrt='shift'."
            )
        for side in _BARRIERS:
            if "x" in axes and side in made.formulas and name in made.formulas[side].names:
                point_at(name, [made.formulas[side]], f"{name!r} is a table over x, and a barrier cannot depend on x")
    if made.scheme == "reflection":
        beyond = {
            "exactly one barrier": len(_BARRIERS.keys() & made.texts.keys()) != 1,
            "no dependence on t": any(f.has(T) for role, f in made.problem.formulas.items() if role != "f"),
            **{f"no {role}": role in made.texts for role in ("discount", "rebate", "running")},
            **{f"no {option}": option in made.options for option in ("wrt", "knock", "reflect", *_ON_DATES)},
            f"a quantity other than {made.quantity}": made.kind.recurrence is None,
        }
        if any(beyond.values()):
            needs = " and ".join(need for need, fails in beyond.items() if fails)
            raise InputError(f"scheme 'reflection' covers one fixed barrier: it needs {needs}. Use scheme 'lamperti'.")
