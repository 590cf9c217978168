"""The values of parameters: numbers, arrays, tables and laws."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from killedsde import laws
from killedsde.checking import infinities
from killedsde.checking.arguments import MOST_VALUES, horizons, point_at, reals
from killedsde.runtime.distribution import Distribution
from killedsde.runtime.errors import InputError
from killedsde.symbolic.language.functions import standard
from killedsde.symbolic.language.parser import Parsed
from killedsde.symbolic.language.text import as_text
from killedsde.symbolic.language.tokens import plain_name
from killedsde.table import Table


def as_law(what: str, value: Any) -> Distribution | None:
    """None if it is no law, not even a stored one."""
    if isinstance(value, list | tuple) and value and isinstance(value[0], Distribution):
        raise InputError(f"{what} takes one law, not a list of them. A law's arguments may be arrays")
    if laws.is_stored(value):
        value = laws.from_stored(value)
    if not isinstance(value, Distribution):
        return None
    laws.formulas_in(value, what)
    return value


def point(name: str, value: Any) -> Any:
    """x0 or T: an array, a formula as text, or a law."""
    if (law := as_law(name, value)) is not None:
        return law
    if laws.is_formula(value):
        text = as_text(name, value)
        try:
            value = float(text)
        except ValueError:
            parsed = laws.read_formula(name, text)
            if parsed.names:
                return text
            value = float(parsed.expression)
    return horizons(value) if name == "T" else reals(name, value)


def needed(names: Iterable[str], mentions: Iterable[Any], values: Mapping[str, Any]) -> list[str]:
    """These names, those in these laws and formulas, and those in the laws of any of them."""
    found = list(dict.fromkeys([*names, *(name for value in mentions for name in laws.names_in(value))]))
    for name in found:  # which grows meanwhile
        found += [other for other in laws.names_in(values.get(name)) if other not in found]
    return found


def _parameter(what: str, value: Any) -> Any:
    if (law := as_law(what, value)) is not None:
        return law
    if isinstance(value, Table | Mapping):  # a stored result holds a table as a dictionary
        return value if isinstance(value, Table) else Table.from_dict(value)
    if isinstance(value, list | tuple) and any(isinstance(item, Table) for item in value):
        raise InputError(f"{what} takes one table to a run, not a list of them")
    array = reals(what, value, infinite=True)
    if not array.ndim:
        return float(array)
    array.flags.writeable = False
    return array


def stored(value: Any) -> Any:
    """A parameter's value or a point's, as a problem file has it."""
    if isinstance(value, Table):
        return value.to_dict()
    if isinstance(value, Distribution):
        return laws.to_stored(value)
    if isinstance(value, str):
        return value
    return infinities.to_plain(value)


def for_formulas(values: Mapping[str, Any]) -> dict[str, Any]:
    """With a stand-in for each infinity. A table sees to its own."""
    return {name: value if isinstance(value, Table) else infinities.stood_in(value) for name, value in values.items()}


def _infinite(values: Mapping[str, Any]) -> list[str]:
    """The names of those that hold an infinity anywhere."""
    numbers = {name: value.values if isinstance(value, Table) else value for name, value in values.items()}
    return [name for name in numbers if not isinstance(numbers[name], Distribution) and np.isinf(numbers[name]).any()]


def check(values: Mapping[str, Any], formulas: Mapping[str, Parsed]) -> None:
    """What depends on the formulas that the values enter."""
    used = {name: value for name, value in values.items() if any(name in parsed.names for parsed in formulas.values())}
    _check_knots({name: value for name, value in used.items() if isinstance(value, Table)})
    _check_infinite(used, formulas)


def _check_knots(tables: Mapping[str, Table]) -> None:
    """Every knot in t of any table is crossed with every knot in x of any other."""
    times = _distinct([table.t for table in tables.values()])
    places = _distinct([table.x for table in tables.values()])
    if times * places > MOST_VALUES:
        raise InputError(
            f"the knots of {' and '.join(map(repr, tables))}, {times:,} in t by {places:,} in x, make "
            f"{times * places:,} cells, and the limit is {MOST_VALUES:,}. Use fewer knots."
        )


def _distinct(axes: list[np.ndarray | None]) -> int:
    """An axis that no table has is one cell."""
    knots = [axis for axis in axes if axis is not None]
    return len(np.unique(np.concatenate(knots))) if knots else 1


def _check_infinite(values: Mapping[str, Any], formulas: Mapping[str, Parsed]) -> None:
    """Only a barrier may be infinite, and its formula has to make sense of that."""
    infinite = _infinite(values)
    for role, parsed in formulas.items():
        names = [name for name in infinite if name in parsed.names]
        if not names:
            continue
        if role not in ("lower", "upper"):
            problem = f"parameter {names[0]!r} must be finite here: only one that is in barriers alone may be infinite"
            point_at(names[0], [parsed], problem)
        limits = {sp.Symbol(name): sp.Float(values[name]) for name in names if isinstance(values[name], float)}
        if _is_undefined(standard(parsed.expression), limits):
            point_at(names[0], [parsed], f"this has no value with {' and '.join(names)} infinite")
        for name in names:
            if _may_cancel(parsed.expression, sp.Symbol(name)):
                advice = f"Switch it off by a product, as in {name}*(t < 0.25)"
                point_at(name, [parsed], f"{name!r} is infinite, and cannot be subtracted from itself. {advice}")


def _may_cancel(expression: sp.Expr, infinite: sp.Symbol) -> bool:
    """In H + 2 − H*(t > 1) the stand-in would round the 2 away before it cancels."""
    for total in expression.atoms(sp.Add):
        signs = {term.could_extract_minus_sign() for term in total.args if term.has(infinite)}
        if len(signs) > 1:
            return True
    return False


def _is_undefined(expression: sp.Expr, limits: Mapping[sp.Symbol, sp.Expr]) -> bool:
    """As inf − inf and sin(inf) are, where the stand-in would give some number."""
    try:
        return bool(expression.xreplace(limits).has(sp.nan, sp.AccumBounds))
    except (TypeError, ValueError):  # max and min refuse to compare what is undefined
        return True


def warn_of_logarithms(values: Mapping[str, Any], formulas: Mapping[str, Parsed]) -> None:
    """The logarithm of the stand-in is no longer huge, so paths might reach it."""
    for name in _infinite(values):
        for role, parsed in formulas.items():
            if name not in parsed.names:
                continue
            if any(call.has(sp.Symbol(name)) for call in standard(parsed.expression).atoms(sp.log)):
                warnings.warn(
                    f"{role} takes the logarithm of the infinite {name!r}, which counts as only "
                    f"{np.log(infinities.STAND_IN):.0f}. Make the logarithm itself the parameter.",
                    stacklevel=4,
                )


def parameter_values(params: Any, formulas: Iterable[Parsed]) -> dict[str, Any]:
    """Each is a float, an array, a table or a law."""
    if not isinstance(params, Mapping | None):
        raise InputError(f"params must be a dictionary of names and numbers, not {type(params).__name__}")
    values: dict[str, Any] = {}
    for key, value in (params or {}).items():
        name = plain_name(str(key))
        if name in ("x", "t", "pi", "π"):
            raise InputError(f"{name!r} cannot be a parameter: x is the state, t is time and pi is the constant")
        if name in values:
            raise InputError(f"parameter {name!r} is given twice")
        try:
            values[name] = _parameter(f"parameter {name!r}", value)
        except InputError as error:
            point_at(name, formulas, str(error))
    return values
