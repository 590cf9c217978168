"""What `killedsde fit` is told, in a problem file or by flags, as the values that the library takes."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from killedsde.checking.arguments import suggestion
from killedsde.files import problem_file
from killedsde.runtime.errors import InputError
from killedsde.symbolic.language.parser import parse
from killedsde.symbolic.language.tokens import plain_name

#: Tables by name. On the command line each entry is a flag of its own, as in --start v=1.
TABLES = "params", "bounds", "start", "by", "conditions", "codes"
_TEXTS = "time", "side", "censored", "decimal"
_OWN_KEYS = (*TABLES, *_TEXTS, "trials", "where", "delay", "lapse", "longest", "climbs")
_KEYS = tuple(dict.fromkeys([*problem_file.KEYS, *_OWN_KEYS]))


def read(path: str) -> dict[str, Any]:
    """The settings in a problem file, or those that repeat a stored fit."""
    by_case = {key.lower(): key for key in _KEYS} | {"param": "params"}
    settings = {}
    try:
        for typed, value in problem_file.contents(path).items():
            key = by_case.get(typed.strip().lower())
            if key is None:
                where = "Free parameters go under [bounds], and fixed ones under [params]."
                raise InputError(f"{path}: unknown key {typed!r}.{suggestion(typed, _KEYS)} {where}")
            if key in settings:
                raise InputError(f"{path}: the key {key!r} is given twice")
            settings[key] = value
        if problem_file.number("format_version", settings.pop("format_version", 1)) != problem_file.FORMAT_VERSION:
            raise InputError(f"{path}: this release reads problem files of format version 1")
        _refuse_misplaced(path, settings)
        return interpret(settings, Path(path).parent)
    except RecursionError:
        raise InputError(f"{path}: its lists or tables are nested too deeply") from None


def _refuse_misplaced(path: str, settings: Mapping[str, Any]) -> None:
    """In TOML every line after [params] is a parameter, so a lapse written there would be silently lost."""
    tables = {key: settings[key] for key in TABLES if isinstance(settings.get(key), Mapping)}
    mentions = [value for key, value in settings.items() if key in (*problem_file.FORMULAS, "x0", "delay", "lapse")]
    words = re.findall(r"\w+", repr([mentions, list(tables.get("params", {}).values())]))
    for key, table in tables.items():
        for name in table:
            is_code = key == "codes" and name in ("upper", "lower")
            if name.lower() in _KEYS and name not in words and not is_code:
                raise InputError(f"{path}: {name!r} is in no formula. If it is a setting, move it above [{key}].")


def interpret(settings: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    shared = {key: value for key, value in settings.items() if key == "params" or key not in _OWN_KEYS}
    found = problem_file.interpret(shared, folder)
    for key, value in settings.items():
        if key not in shared:
            found[key] = _value(key, value, folder)
    return found


def _value(key: str, value: Any, folder: Path) -> Any:
    if key in TABLES:
        if not isinstance(value, Mapping):
            raise InputError(f"{key} must be a table of names and values, not {value!r:.60}")
        return {plain_name(name): _entry(key, name, item) for name, item in value.items()}
    if key == "trials":  # a stored fit holds the trials themselves
        return value if isinstance(value, Mapping) else folder / Path(str(value)).expanduser()
    if key == "where":
        tests = value if isinstance(value, list) else [value]
        return [part for test in tests for part in re.split(r"\s+and\s+", str(test)) if part.strip()]
    if key == "delay":
        return problem_file.start_or_horizon(key, value)
    if key == "lapse" and isinstance(value, str) and parse(key, value).names:
        return value
    if key in _TEXTS:
        return str(value).strip()
    return problem_file.number(key, value)


def _entry(key: str, name: str, value: Any) -> Any:
    if key == "bounds":
        ends = re.split("[,:]", value.strip().strip("[]()")) if isinstance(value, str) else value
        if not isinstance(ends, list) or len(ends) != 2:
            raise InputError(f"the bounds of {name!r} must be a pair such as [0, 2.5], not {value!r:.60}")
        return tuple(problem_file.number(f"a bound of {name!r}", end) for end in ends)
    if key == "start":
        return problem_file.number(f"the start of {name!r}", value)
    if key == "by":
        return [part.strip() for part in value.split(",")] if isinstance(value, str) else value
    return str(value).strip()
