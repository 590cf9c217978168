"""A system as a user typed it, checked and held as text."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import sympy as sp

from killedsde.checking import infinities
from killedsde.checking.arguments import checked_dates, suggestion
from killedsde.runtime.errors import InputError
from killedsde.runtime.native.layout import MOST_FACTORS
from killedsde.symbolic.language.parser import Parsed, T, X, parse
from killedsde.symbolic.language.text import as_text
from killedsde.symbolic.language.tokens import plain_name
from killedsde.systems import correlation as correlations

SIDES = "lower", "upper"


def role(kind: str, factor: str) -> str:
    """How messages name a formula of one factor."""
    return f"{kind} of {factor}"


def kind_of(role: str) -> str:
    return role.split()[0]


def by_factor(what: str, given: Any, factors: tuple[str, ...], complete: bool) -> dict[str, Any]:
    """A mapping or a pandas series, in the order of the factors. If it must be `complete`, each has to be in it."""
    if not hasattr(given, "items"):
        raise InputError(f"{what} must be a mapping by factor, such as {{{factors[0]!r}: ...}}, not {given!r:.60}")
    values = {plain_name(str(name)): value for name, value in given.items()}
    for name in values.keys() - set(factors):
        known = ", ".join(factors)
        raise InputError(f"{what}: {name!r} is not a factor.{suggestion(name, factors)} The keys of b are: {known}.")
    missing = [name for name in factors if name not in values]
    if complete and missing:
        raise InputError(f"{what} has no value for {', '.join(missing)}")
    return {name: values[name] for name in factors if name in values}


@dataclasses.dataclass(frozen=True)
class SystemModel:
    """Pickles hold its fields by name, so a new one has a default."""

    factors: tuple[str, ...]
    texts: dict[str, str]  # by role
    correlation: correlations.Typed
    dates: dict[str, tuple[float, ...]]  # by the role of each barrier that is checked on dates alone

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def barriers(self) -> list[tuple[str, str]]:
        """The factor and the side of each."""
        return [(name, side) for name in self.factors for side in SIDES if role(side, name) in self.texts]

    def of_kind(self, kind: str) -> dict[str, str]:
        return {name: self.texts[role(kind, name)] for name in self.factors if role(kind, name) in self.texts}

    def barriers_named(self, what: str, label: Any) -> list[tuple[str, str]]:
        """Those that "A", "A:upper" or "upper" stands for."""
        choices: dict[str, list[tuple[str, str]]] = {}
        for name, side in self.barriers:
            for choice in {name, f"{name}:{side}"} | ({side} - set(self.factors)):
                choices.setdefault(choice, []).append((name, side))
        if not isinstance(label, str) or plain_name(label) not in choices:
            known = ", ".join(f"{name}:{side}" for name, side in self.barriers) or "none"
            raise InputError(f"{what}: {label!r} names no barrier.{suggestion(label, choices)} There are: {known}.")
        return choices[plain_name(label)]

    def read(self, role: str, text: str) -> Parsed:
        """A formula, whose `names` are its parameters alone."""
        parsed = parse(role, text)
        if parsed.expression.has(X) and "x" not in self.factors:
            raise InputError(f"{role} uses x, which is no factor. The factors are: {', '.join(self.factors)}.")
        return parsed._replace(names={name: at for name, at in parsed.names.items() if name not in self.factors})

    def factors_in(self, parsed: Parsed) -> list[str]:
        return [name for name in self.factors if parsed.expression.has(sp.Symbol(name))]

    @functools.cached_property
    def formulas(self) -> dict[str, Parsed]:
        texts = self.texts | correlations.texts(self.correlation, self.factors)
        return {role: self.read(role, text) for role, text in texts.items()}

    def described(self) -> dict[str, Any]:
        """Keyed as the arguments of `System` are, and as a problem file is. What has its default is left out."""
        found: dict[str, Any] = {kind: self.of_kind(kind) for kind in ("b", "sigma", *SIDES)}
        found["correlation"] = self.correlation if isinstance(self.correlation, str) else [*map(list, self.correlation)]
        found["discount"] = self.texts.get("discount", "0")
        dated = [(name, side) for name, side in self.barriers if role(side, name) in self.dates]
        found["dates"] = {f"{name}:{side}": list(self.dates[role(side, name)]) for name, side in dated}
        if len(dated) == len(self.barriers) and len(set(self.dates.values())) == 1:
            found["dates"] = list(next(iter(self.dates.values())))
        return {key: value for key, value in found.items() if value not in ({}, "0")}


def checked_model(
    b: Any, sigma: Any, levels: Mapping[str, Any], discount: Any, correlation: Any, dates: Any
) -> SystemModel:
    """`levels` has the arguments `lower` and `upper`."""
    factors = _factor_names(b)
    texts = {}
    for kind, given in {"b": b, "sigma": sigma}.items():
        for name, formula in by_factor(kind, given, factors, complete=True).items():
            texts[role(kind, name)] = as_text(role(kind, name), formula)
    for side, far in zip(SIDES, (-math.inf, math.inf), strict=True):
        for name, level in by_factor(side, {} if levels[side] is None else levels[side], factors, False).items():
            if not _is_absent(level, far):
                texts[role(side, name)] = as_text(role(side, name), level)
    texts["discount"] = as_text("discount", discount)
    model = SystemModel(factors, texts, correlations.typed(correlation, factors), {})
    _check_formulas(model)
    return dataclasses.replace(model, dates=_dates_by_barrier(model, dates))


def _factor_names(b: Any) -> tuple[str, ...]:
    if not isinstance(b, Mapping) or not b:
        raise InputError("b must be a mapping from each factor's name to its drift, such as {'A': 'r*A', 'B': 'r*B'}")
    factors = tuple(plain_name(str(name)) for name in b)
    for name in factors:
        if not name.isidentifier() or name in ("t", "pi", "π") or factors.count(name) > 1:
            raise InputError(f"{name!r} cannot name a factor: use distinct names such as A or S1, and not t or pi")
    if len(factors) > MOST_FACTORS:
        raise InputError(f"there are {len(factors)} factors, and the limit is {MOST_FACTORS}")
    return factors


def _is_absent(level: Any, far: float) -> bool:
    """`far` is the infinity on the barrier's own side."""
    return level is None or (infinities.from_text(level) if isinstance(level, str) else level) == far


def _check_formulas(model: SystemModel) -> None:
    for name in model.factors:
        sigma = model.formulas[role("sigma", name)]
        if others := [other for other in model.factors_in(sigma) if other != name]:
            raise InputError(
                f"sigma of {name} depends on another factor, {others[0]}, as in Heston's model. The method needs each "
                "sigma to be in t, parameters and its own factor alone."
            )
        if sigma.expression == 0:
            raise InputError(f"sigma of {name} is zero, and the method needs noise in every factor")
        levels = [model.formulas[role(side, name)].expression for side in SIDES if role(side, name) in model.texts]
        if len(levels) == 2 and all(level.is_Number for level in levels) and levels[0] >= levels[1]:
            raise InputError(f"the barriers of {name} cross: lower must be below upper")
    for own, parsed in model.formulas.items():
        if kind_of(own) in SIDES and model.factors_in(parsed):
            raise InputError(f"{own} may depend on t and on parameters, but not on a factor")
        if kind_of(own) == "correlation" and (model.factors_in(parsed) or parsed.expression.has(T)):
            raise InputError(f"{own} may depend on parameters, but not on t or on a factor")


def _dates_by_barrier(model: SystemModel, dates: Any) -> dict[str, tuple[float, ...]]:
    if dates is None:
        return {}
    if not isinstance(dates, Mapping):
        return dict.fromkeys((role(side, name) for name, side in model.barriers), checked_dates(dates))
    found = {}
    for label, times in dates.items():
        for name, side in model.barriers_named("dates", label):
            if role(side, name) in found:
                raise InputError(f"dates: the {side} barrier of {name} is named twice")
            found[role(side, name)] = checked_dates(times)
    return found
