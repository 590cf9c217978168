"""The values of parameters: numbers, arrays and tables."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from killedsde.arguments import point_at, real, reals
from killedsde.runtime.errors import InputError
from killedsde.symbolic.parser import Parsed
from killedsde.symbolic.tokens import plain_name
from killedsde.table import Table


def _parameter(what: str, value: Any) -> Any:
    if isinstance(value, Table | Mapping):  # a stored result holds a table as a dictionary
        return value if isinstance(value, Table) else Table.from_dict(value)
    if isinstance(value, list | tuple) and any(isinstance(item, Table) for item in value):
        raise InputError(f"{what} takes one table to a run, not a list of them")
    if not isinstance(value, list | tuple | range) and not np.ndim(value):
        return real(what, value)
    array = reals(what, value)
    array.flags.writeable = False
    return array


def stored(value: Any) -> Any:
    """A parameter's value or a point's, as a problem file has it. JSON has no number for infinity."""
    if isinstance(value, np.ndarray):
        return (np.where(value == np.inf, "inf", value.astype(object)) if np.isinf(value).any() else value).tolist()
    return value.to_dict() if isinstance(value, Table) else value


def parameter_values(params: Any, formulas: Iterable[Parsed]) -> dict[str, Any]:
    """Each is a float, an array or a table."""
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
