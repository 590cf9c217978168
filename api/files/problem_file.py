"""Problems as people write them down: values on the command line, TOML and JSON files, and stored results."""

import collections
import json
import math
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from killedsde import laws
from killedsde.checking import infinities
from killedsde.checking.arguments import limit_points, one_of, reals, suggestion
from killedsde.checking.parameters import needed
from killedsde.files import system_file
from killedsde.files.text_file import decode
from killedsde.result import Result
from killedsde.runtime.distribution import Distribution
from killedsde.runtime.errors import InputError
from killedsde.runtime.laws import LAWS, Law, law_from_dict
from killedsde.symbolic.language.parser import Parsed, parse
from killedsde.symbolic.language.tokens import plain_name
from killedsde.table import Table

FORMAT_VERSION = 1
FORMULAS = "b", "sigma", "lower", "upper", "discount", "f", "rebate", "running"
EVENTS = "shifts", "coupons"
WORDS = "quantity", "scheme", "side", "knock", "reflect"
POINTS = "x0", "T", "z", "sides"
NUMBERS = "paths", "tol", "rtol", "seed", "threads"
SWITCHES = "json", "csv", "latex", "substituted", "compact", "progress", "guide"
KEYS = (
    *WORDS,
    *FORMULAS,
    *POINTS,
    *NUMBERS,
    *SWITCHES,
    "size",
    "correlation",
    "dates",
    *EVENTS,
    "wrt",
    "jumps",
    "params",
    "plot",
    "scheduler",
    "format_version",
)
_WHERE_PARAMETERS_GO = 'Parameters go under [params], or in JSON as "params": {"r": 0.1}.'
_CSV = re.compile(r"\s*(.+\.(?:csv|tsv|txt|dat|xlsx?|ods))((?::[^:]*)*?)\s*", re.IGNORECASE)
_CSV_OPTIONS = "between", "rows", "decimal", "percent", "time_unit"
_LAW = re.compile(rf"\s*({'|'.join(laws.LAWS)})\s*(?::(.+)|\((.+)\))\s*", re.IGNORECASE)
_FENCED = re.compile(r"(\s*)```\w*[ \t]*(\n.*\n)\s*```\s*", re.DOTALL)


def number(what: str, value: Any) -> Any:
    """A number, which may be in quotes or be a constant formula such as 1/12."""
    if isinstance(value, bool):
        raise InputError(f"{what} must be a number, not {str(value).lower()}")
    if not isinstance(value, str):
        return value
    text = value.strip()
    if re.fullmatch(r"[0-9]{1,300}(_[0-9]{3})*", text):
        return int(text)  # a seed keeps all its digits
    if infinity := infinities.from_text(text):
        return infinity  # whatever has to be finite is refused later, by its own cause
    constant = parse(what, text).expression
    if not constant.is_Number:
        raise InputError(f"{what} must be a finite number, not {value!r}")
    return float(constant)


def points(what: str, value: Any) -> Any:
    """A number, a list "90,100,110", or a range "start:stop:count" that includes both ends."""
    limit_points([_count(what, value)], what)
    return _expanded(what, value)


def _items(text: str) -> list[str]:
    return text.strip().removeprefix("[").removesuffix("]").split(",")


def _count(what: str, value: Any) -> int:
    if isinstance(value, list):
        return sum(_count(what, item) for item in value)
    if not isinstance(value, str):
        return 1
    return sum(_ends(what, item)[2] if ":" in item else 1 for item in _items(value))


def _expanded(what: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_expanded(what, item) for item in value]
    if not isinstance(value, str):
        return number(what, value)
    items = _items(value)
    if len(items) == 2 and "[" not in value and _could_be_decimal(*items):
        _refuse_comma(what, value)
    found = [point for item in items for point in (_range(what, item) if ":" in item else [number(what, item)])]
    return found if len(items) > 1 or ":" in value else found[0]


def _refuse_comma(what: str, text: str) -> NoReturn:
    raise InputError(
        f"{what}: is {text.strip()!r} one number or two? The decimal mark is a point, as in "
        f"{text.strip().replace(',', '.')}, and a list is written [{text.strip().replace(',', ', ')}]"
    )


def _could_be_decimal(whole: str, fraction: str) -> bool:
    """0,5 and 1,05 and 95,5 may be decimals, and 1,000 a thousand. 90,100 and 1,2 are taken as lists."""
    if not (re.fullmatch(r"[-+]?\d+", whole) and re.fullmatch(r"\d+", fraction)):
        return False
    return int(whole) == 0 or (fraction[0] == "0" if fraction[1:] else abs(int(whole)) > 9)


def _ends(what: str, text: str) -> tuple[Decimal, Decimal, int]:
    """A range's start, stop and count. Decimal arithmetic gives 0.3 where doubles would give 0.30000000000000004."""
    parts = [number(what, part) for part in text.split(":")]
    if len(parts) != 3 or math.inf in map(abs, parts) or parts[2] != int(parts[2]) or parts[2] < 2:
        raise InputError(
            f"{what}: a range is start:stop:count, with finite ends and a whole count of 2 or more, not {text!r}"
        )
    return Decimal(repr(parts[0])), Decimal(repr(parts[1])), int(parts[2])


def _range(what: str, text: str) -> list[float]:
    start, stop, count = _ends(what, text)
    return [float(start + (stop - start) * k / (count - 1)) for k in range(count)]


def _numbers_or_formula(what: str, value: Any) -> Any:
    """Text that names a parameter is a formula."""
    if isinstance(value, str) and not infinities.from_text(value) and ":" not in value:
        is_list = value.strip().startswith("[") or len(_arguments(value)) > 1
        if not is_list and parse(what, value).names:
            return value
    return points(what, value)


def _arguments(text: str) -> list[str]:
    """Split at the commas that are outside all brackets."""
    found = [""]
    depth = 0
    for character in text:
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        if character == "," and depth == 0:
            found.append("")
        else:
            found[-1] += character
    return [argument.strip() for argument in found]


def _input_law(what: str, value: Any) -> Distribution | None:
    """One written as {normal = ["mu", 0.5]}, "normal:mu,0.5" or "Normal(mu, 0.5)". None if it is no law."""
    if isinstance(value, str) and (typed := _LAW.fullmatch(value)):
        value = {typed[1]: _arguments(typed[2] or typed[3])}
    if not laws.is_stored(value):
        return None
    ((name, given),) = value.items()
    try:
        if isinstance(given, Mapping):
            return laws.from_stored({name: {key: _numbers_or_formula(key, item) for key, item in given.items()}})
        given = given if isinstance(given, list) else [given]
        return laws.from_stored({name: [_numbers_or_formula("its law", item) for item in given]})
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def start_or_horizon(what: str, value: Any) -> Any:
    if (varying := _input_law(what, value)) is not None:
        return varying
    if isinstance(value, Mapping):
        raise InputError(f"{what}: a law is one of {', '.join(laws.LAWS)}, as in {{uniform = [0.4, 0.6]}}")
    return _numbers_or_formula(what, value)


def _table_from(fields: Mapping[str, Any], folder: Path) -> Table:
    """Written in place, or in the file that it names."""
    fields = _each_once([(key.strip().lower(), item) for key, item in fields.items() if item is not None])
    fields = {
        key: item.strip().lower() if key in _CSV_OPTIONS and isinstance(item, str) else item
        for key, item in fields.items()
    }
    if "file" not in fields:
        arrays = {key: points(f"a table's {key}", fields[key]) for key in ("values", "t", "x") if key in fields}
        return Table.from_dict(fields | arrays)
    path = folder / os.path.expanduser(str(fields.pop("file")))
    options = {one_of("option of a table's file", key, _CSV_OPTIONS): item for key, item in fields.items()}
    if "percent" in options:
        options["percent"] = _switch("percent", options["percent"])
    return Table.from_csv(path, **options)


def _switch(key: str, value: Any) -> bool:
    return one_of(f"value of {key}", str(value).strip().lower(), ("true", "false")) == "true"


def parameter(name: str, value: Any, folder: Path) -> Any:
    """A number, a list, a range, a law or a table, whose file is in this folder and may be "vol.csv:between=step".

    A parameter is seldom a list and often small, so 1,5 is in doubt too.
    """
    what = f"parameter {name!r}"
    if (varying := _input_law(what, value)) is not None:
        return varying
    if isinstance(value, str) and (named := _CSV.fullmatch(value)):
        value = {"file": named[1], **dict(option.partition("=")[::2] for option in named[2].split(":")[1:])}
    if isinstance(value, Mapping):
        try:
            return _table_from(value, folder)
        except InputError as error:
            raise InputError(f"{what}: {error}") from None
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d,\d+\s*", value):
        _refuse_comma(what, value)
    return points(what, value)


def _names(value: Any) -> Any:
    """One name, or a list of them: "r,v", or "[r]" for a list of one."""
    if not isinstance(value, str):
        return value
    names = [name.strip() for name in _items(value)]
    return names if len(names) > 1 or "[" in value else names[0]


def _dates(value: Any) -> Any:
    """Times; or those of each barrier, in a table or as "upper=0.25:1:4"."""
    texts = [value] if isinstance(value, str) else value
    if isinstance(texts, list) and any(isinstance(text, str) and "=" in text for text in texts):
        if not all(isinstance(text, str) and "=" in text for text in texts):
            raise InputError("dates are either those of all barriers, or all named, as in upper=0.25:1:4")
        value = _each_once([text.partition("=")[::2] for text in texts])
    if isinstance(value, Mapping):
        return {_word("side", side): points(f"the dates of {side}", times) for side, times in value.items()}
    if isinstance(value, list) and value and all(isinstance(text, str) for text in value):
        return [time for text in value for time in np.ravel(points("dates", text)).tolist()]
    return points("dates", value)


def _events(key: str, value: Any) -> list[tuple[float, Any]]:
    """Pairs of times and a formula; or a table of them; or texts such as "0.25:1:4=2*(x > 80)"."""
    if isinstance(value, Mapping):
        pairs = list(_with_dots_joined(value))
    else:
        pairs = []
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, str) and "=" in item:
                pairs.append(item.partition("=")[::2])
            elif isinstance(item, list) and len(item) == 2:
                pairs.append((item[0], item[1]))
            else:
                raise InputError(f'{key} are pairs such as [[0.5, "x - 2"]], or as a flag "0.5=x - 2", not {item!r}')
    what = f"the times of {key}"
    return [(time, formula) for times, formula in pairs for time in np.ravel(points(what, times)).tolist()]


def _with_dots_joined(table: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
    """TOML reads the bare key 0.5 as a key 5 in a table 0."""
    for key, item in table.items():
        if isinstance(item, Mapping):
            yield from ((f"{key}.{decimals}", formula) for decimals, formula in item.items())
        else:
            yield key, item


def _texts(key: str, value: Any) -> Iterator[str]:
    return system_file.texts_in(system_file.by_factor(key, value) if system_file.is_by_factor(value) else value)


def _word(key: str, value: Any) -> str:
    """In lower case, unless it may hold the name of a factor."""
    word = plain_name(str(value).strip())
    if key == "side" and word.lower() not in ("lower", "upper", "both"):
        return word
    return word.lower().replace("-", "_")


def _starts(value: Mapping[str, Any]) -> dict[str, Any]:
    return {name: points(f"x0 of {name}", item) for name, item in value.items()}


def formulas_in(settings: Mapping[str, Any]) -> list[Parsed]:
    """All that are given as text, among settings that have been interpreted."""
    texts = [(key, text) for key in (*FORMULAS, "correlation") for text in _texts(key, settings.get(key))]
    texts += [(key, formula) for key in EVENTS for _, formula in settings.get(key) or ()]
    return [parse(key, text) for key, text in texts if isinstance(text, str)]


def law(value: Any) -> Law:
    """A law as "exponential:2", "beta:0.5,1,8" or "Beta(0.5, 1, 8)", or as a table of its fields."""
    if isinstance(value, Mapping):
        fields = {key.strip().lower(): item for key, item in value.items()}
        return law_from_dict({key: item if key == "law" else number(key, item) for key, item in fields.items()})
    name, *values = re.split(r"\s*[:(,]\s*", str(value).strip().removesuffix(")"))
    try:
        return LAWS[one_of("law of jumps", name.lower(), LAWS)](*(number("jumps", item) for item in values))
    except TypeError:
        raise InputError(f"jumps must be exponential:RATE or beta:A,B,SCALE, not {value!r}") from None


def interpret(settings: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """Settings from a file or from flags, as the values that the library takes."""
    found = dict(settings)
    for key, value in settings.items():
        if key in ("reflect", "dates", "wrt", *EVENTS) and value in (
            "",
            [""],
        ):  # this is how a flag takes back what a file says
            found[key] = None
        elif key == "wrt":
            found[key] = _names(value)
        elif key in WORDS:
            found[key] = _word(key, value)
        elif key in system_file.BY_FACTOR and system_file.is_by_factor(value):
            named = system_file.by_factor(key, value)
            found[key] = _starts(named) if key == "x0" else named
        elif key == "x0" and isinstance(value, Mapping) and system_file.is_system(settings):
            found[key] = _starts(value)
        elif key == "correlation":
            found[key] = system_file.correlation(value)
        elif key == "dates":
            found[key] = _dates(value)
        elif key in EVENTS:
            found[key] = _events(key, value)
        elif key in ("x0", "T"):
            found[key] = start_or_horizon(key, value)
        elif key in POINTS:
            found[key] = points(key, value)
        elif key in (*NUMBERS, "size"):
            found[key] = number(key, value)
        elif key in SWITCHES:
            found[key] = _switch(key, value)
        elif key == "jumps":
            found[key] = law(value)
        elif key == "params":
            if not isinstance(value, Mapping):
                raise InputError(f"params must be a table of names and values. {_WHERE_PARAMETERS_GO}")
            found[key] = {name.strip(): parameter(name, item, folder) for name, item in value.items()}
    return found


def _each_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON itself would let the last of two equal keys win, in silence."""
    for key, count in collections.Counter(key for key, _ in pairs).items():
        if count > 1:
            raise InputError(f"the key {key!r} is given twice")
    return dict(pairs)


def _from_json(text: str) -> dict[str, Any]:
    """A problem, or the one in a stored result or fit. A null is a setting left out."""
    table = json.loads(text, object_pairs_hook=_each_once)
    if isinstance(table, dict) and "problem" in table:
        is_fit = "covariance" in table and table.get("format_version") == FORMAT_VERSION
        table = table["problem"] if len(table) == 1 or is_fit else Result.from_dict(table).problem
    if not isinstance(table, dict):
        raise InputError('a problem in JSON is one object, such as {"quantity": "survival", "b": "-x", ...}')
    return {key: value for key, value in table.items() if value is not None}


def contents(path: str) -> dict[str, Any]:
    try:
        text = decode(Path(path).read_bytes())
        if fenced := _FENCED.fullmatch(text):  # as copied from Markdown
            text = fenced[1] + fenced[2]
        elif re.search(r"^\s*```", text, re.MULTILINE):
            raise InputError("it has a Markdown fence (```) with other text. Keep only what is inside the fence.")
        # The text decides, since a result may have been saved under any name.
        return _from_json(text) if re.match(r"\s*(\{|\[\s*\{|/[/*])", text) else tomllib.loads(text)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path} is neither UTF-8 nor UTF-16. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        hint = 'Formulas, words and non-ASCII names go in straight quotes, as in b = "r*x"; decimals have a point.'
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None
    except json.JSONDecodeError as error:
        hint = 'Keys and formulas go in straight double quotes, as in "b": "r*x"; it has no comments or last commas.'
        raise InputError(f"{path} is not valid JSON: {error}. {hint}") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: {error}") from None


def read(path: str) -> dict[str, Any]:
    """The settings in a problem file, or those that repeat a stored result."""
    try:
        return interpret(_settings(path, contents(path)), Path(path).parent)
    except RecursionError:
        raise InputError(f"{path}: its lists or tables are nested too deeply") from None


def _settings(path: str, table: Mapping[str, Any]) -> dict[str, Any]:
    by_case = {key.lower(): key for key in KEYS} | {"param": "params"}
    settings = {}
    for typed, value in table.items():
        key = by_case.get(typed.strip().lower())
        if key is None:
            raise InputError(f"{path}: unknown key {typed!r}.{suggestion(typed, KEYS)} {_WHERE_PARAMETERS_GO}")
        if key in settings:
            raise InputError(f"{path}: the key {key!r} is given twice")
        settings[key] = value
    _refuse_misplaced(path, settings)
    if number("format_version", settings.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(f"{path}: this release reads problem files of format version {FORMAT_VERSION}")
    return settings


def _refuse_misplaced(path: str, settings: Mapping[str, Any]) -> None:
    """In TOML every line after [params] is a parameter, so a barrier written there would be silently lost."""
    params = settings.get("params")
    formulas = formulas_in(dict(settings) | interpret({key: settings[key] for key in EVENTS if key in settings}))
    if not isinstance(params, Mapping):
        return
    varying = () if system_file.is_system(settings) else ("x0", "T")
    inputs = [start_or_horizon(key, settings[key]) for key in varying if key in settings]
    inputs += [_input_law(f"parameter {name!r}", value) for name, value in params.items()]
    formulas += [parsed for value in inputs for parsed in laws.formulas_in(value)]
    for name in params:
        if name.lower() in map(str.lower, KEYS) and not any(name in parsed.names for parsed in formulas):
            remedy = 'If it is a setting, move it above the line [params], or in JSON out of "params".'
            raise InputError(f"{path}: {name!r} is in no formula. {remedy}")


def _arrays_in(value: Any) -> list[np.ndarray]:
    """Of a law, or the value itself."""
    items = vars(value).values() if isinstance(value, Distribution) else [value]
    return [item for item in items if isinstance(item, np.ndarray)]


def _reshaped(value: Any, shape: list[int]) -> Any:
    if isinstance(value, Distribution):
        return type(value)(*(_reshaped(item, shape) for item in vars(value).values()))
    return value.reshape(shape) if np.size(value) > 1 else value


def grid(settings: Mapping[str, Any], parameters: Iterable[str] = ()) -> dict[str, Any]:
    """x0, T, z and those of these parameters that hold lists, so that they broadcast, keyed as `run` takes them.

    Lists that do not broadcast are crossed, every value with every other. The parameters have the first axes. The
    lists in one law go together.
    """
    values = {plain_name(name): value for name, value in settings.get("params", {}).items()}
    used = needed(parameters, [settings.get("x0"), settings.get("T")], values)
    labels = {name: f"parameter {name!r}" for name in values if name in used}
    given = {label: values[name] for name, label in labels.items() if isinstance(values[name], list | Distribution)}
    given |= {name: settings[name] for name in POINTS if name in settings}
    factors = {name: f"x0 of {name}" for name in given["x0"]} if isinstance(given.get("x0"), Mapping) else {}
    if factors:
        given |= dict(zip(factors.values(), given.pop("x0").values(), strict=True))
    for name, value in given.items():
        if not isinstance(value, Distribution | str):
            given[name] = reals(name, value, infinite=name not in ("x0", "z"))
    largest = {name: max(_arrays_in(value), key=np.size, default=np.zeros(())) for name, value in given.items()}
    lists = {name: array for name, array in largest.items() if array.size > 1}
    if len({array.shape for array in lists.values()}) > 1 and all(array.ndim == 1 for array in lists.values()):
        limit_points((array.size for array in lists.values()), f"the grid of {' and '.join(lists)}")
        for name in lists:
            given[name] = _reshaped(given[name], [-1 if other == name else 1 for other in lists])
    params = {name: given.pop(label) for name, label in labels.items() if label in given}
    if factors:
        given["x0"] = {name: given.pop(label) for name, label in factors.items()}
    if "sides" in given:
        given["side"] = given.pop("sides")
    return {**given, "params": params}
