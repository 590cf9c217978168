"""Laws that x0, T or a parameter may follow, and the form in which files hold them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from killedsde.runtime.distribution import Distribution
from killedsde.runtime.errors import InputError
from killedsde.runtime.laws import Beta, Exponential
from killedsde.symbolic.language.parser import Parsed, T, X, parse
from killedsde.symbolic.language.text import as_text


@dataclasses.dataclass(frozen=True, eq=False)
class Normal(Distribution):
    """The normal law. Each argument is a number, an array, or a formula in parameters. `sd` may be 0."""

    mean: Any
    sd: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if _are_numbers(self) and np.any(self.sd < 0):
            raise InputError(f"Normal has a negative width: sd is {np.min(self.sd):g}")


@dataclasses.dataclass(frozen=True, eq=False)
class Uniform(Distribution):
    """The even law from `low` to `high`, which may be equal. Each is a number, an array, or a formula in parameters."""

    low: Any
    high: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if not _are_numbers(self):
            return
        try:
            width = np.subtract(self.high, self.low)
        except ValueError:
            shapes = f"low has shape {np.shape(self.low)}, high has shape {np.shape(self.high)}"
            raise InputError(f"the arrays of Uniform do not broadcast: {shapes}") from None
        if np.any(width < 0):
            raise InputError(f"Uniform has a negative width: high is below low, by {-width.min():g}")


LAWS: dict[str, type[Distribution]] = {"normal": Normal, "uniform": Uniform, "exponential": Exponential, "beta": Beta}


def _are_numbers(law: Distribution) -> bool:
    return all(isinstance(value, float | np.ndarray) for value in vars(law).values())


def is_formula(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, sp.Basic) and bool(value.free_symbols))


def read_formula(what: str, value: Any) -> Parsed:
    """One that stands for x0, T or a law's argument."""
    parsed = parse(what, as_text(what, value))
    if parsed.expression.has(X, T):
        raise InputError(f"{what} may be a formula in parameters, but not in the state x or the time t")
    return parsed


def formulas_in(value: Any, what: str = "a law") -> list[Parsed]:
    """The value itself if it is a formula, or those among its arguments if it is a law."""
    if isinstance(value, Distribution):
        return [read_formula(f"the {name} of {what}", item) for name, item in vars(value).items() if is_formula(item)]
    return [read_formula(what, value)] if is_formula(value) else []


def names_in(value: Any) -> list[str]:
    """The parameters that a law or a formula mentions."""
    return list(dict.fromkeys(name for parsed in formulas_in(value) for name in parsed.names))


def to_stored(law: Distribution) -> dict[str, list[Any]]:
    """As {"normal": ["mu", 0.5]}."""
    arguments = [as_text("a law", item) if is_formula(item) else np.array(item).tolist() for item in vars(law).values()]
    return {type(law).__name__.lower(): arguments}


def is_stored(value: Any) -> bool:
    return isinstance(value, Mapping) and len(value) == 1 and str(next(iter(value))).strip().lower() in LAWS


def from_stored(stored: Mapping[str, Any]) -> Distribution:
    """The inverse of `to_stored`. The arguments may also go by name."""
    ((name, arguments),) = stored.items()
    law: Any = LAWS[name.strip().lower()]
    fields = [field.name for field in dataclasses.fields(law)]
    if isinstance(arguments, Mapping) and set(arguments) == set(fields):
        arguments = [arguments[field] for field in fields]
    elif not isinstance(arguments, list | tuple | Mapping):
        arguments = [arguments]
    if isinstance(arguments, Mapping) or len(arguments) != len(fields):
        raise InputError(f"a {law.__name__.lower()} law takes [{', '.join(fields)}], not {arguments!r:.80}")
    made: Distribution = law(*arguments)
    return made
