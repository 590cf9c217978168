"""The settings of a system in a problem file or in flags: those that are tables by factor, and the correlation."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from killedsde.runtime.errors import InputError

BY_FACTOR = "b", "sigma", "lower", "upper", "x0"
_NAMED = re.compile(r"\s*\w+\s*=(?!=)")


def is_system(settings: Mapping[str, Any]) -> bool:
    return isinstance(settings.get("b"), Mapping)


def is_by_factor(value: Any) -> bool:
    """Whether it is text such as "A=r*A; B=r*B", as a flag has it."""
    return isinstance(value, str) and bool(_NAMED.match(value))


def by_factor(key: str, text: str) -> dict[str, str]:
    found = {}
    for item in filter(str.strip, text.split(";")):
        name, _, value = item.partition("=")
        if not _NAMED.match(item) or name.strip() in found or (key == "x0" and "=" in value):
            raise InputError(f"{key}: name each factor once, with semicolons between, as in 'A=100; B=90'")
        found[name.strip()] = value.strip()
    return found


def correlation(value: Any) -> Any:
    """A flag gives a matrix as JSON."""
    if not (isinstance(value, str) and value.strip().startswith("[")):
        return value
    try:
        return json.loads(value)
    except ValueError:
        raise InputError('a matrix of correlations is written as [[1, 0.5], [0.5, 1]], with names as "rho"') from None


def texts_in(value: Any) -> Iterator[str]:
    """The formulas in a setting, which may be a table by factor or a matrix."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from texts_in(item)


def merged(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The tables by factor that both have. A flag overrides only the factors that it names."""
    both = [key for key in BY_FACTOR if all(isinstance(settings.get(key), Mapping) for settings in (stored, given))]
    return {key: {**stored[key], **given[key]} for key in both}
