"""Checking what users pass, with messages that name the cause."""

import contextlib
import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.planning.epochs import SAME_TIME
from killedsde.symbolic.breaks.dates import MOST_DATES
from killedsde.symbolic.parser import Parsed

#: Names that people use for the state.
STATE_NAMES = {"S", "S_T", "ST", "S_t", "St", "X", "X_T", "XT", "X_t", "Xt", "s", "spot", "y"}
#: In one run, over x0, T and z together. A result of this many takes some hundreds of megabytes to print.
MOST_POINTS = 1_000_000
_MOST_AXES = 64  # NumPy's own limit


def suggestion(name: Any, known: Iterable[str]) -> str:
    by_case = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_case, 1)
    return f" Did you mean {by_case[close[0]]!r}?" if close else ""


def one_of(what: str, value: Any, options: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"unknown {what} {value!r}.{suggestion(value, options)} Choose from: {', '.join(options)}.")
    return value


def real(what: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool | np.complexfloating) or np.ndim(value) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, not {value!r}")
    return number


def whole(what: str, value: Any, least: int) -> int:
    """An integer, which may be written as 1e6."""
    exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    number = value if exact else real(what, value)
    if number != int(number) or number < least:
        raise InputError(f"{what} must be a whole number, at least {least}, not {value!r}")
    return int(number)


def limit_points(shape: Iterable[int], what: str = "the run") -> None:
    """Refuse an array of this shape if it is too large. Call it before making one."""
    count = math.prod(shape)
    if count > MOST_POINTS:
        raise InputError(f"{what} has {count:,} points, and the limit is {MOST_POINTS:,}. Split it into several runs.")


def _apparent_shape(value: Any) -> list[int]:
    """Found without copying: a range, a broadcast view or a list of repeated rows can stand for terabytes."""
    shape: list[int] = []
    while isinstance(value, list | tuple | range) and value and len(shape) < _MOST_AXES:
        shape.append(len(value))
        value = value[0]
    return [*shape, *getattr(value, "shape", ())]


def _has_truth_value(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_truth_value, value))
    return type(value) is not float and np.asarray(value).dtype == bool


def reals(what: str, value: Any, endless: bool = False) -> np.ndarray:
    with contextlib.suppress(OverflowError):  # a range too long to have a length, which NumPy refuses too
        limit_points(_apparent_shape(value), what)
    try:
        array = np.array(math.nan if np.iscomplexobj(value) or _has_truth_value(value) else value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(math.nan)
    if not (np.isfinite(array) | (endless & (array == np.inf))).all():
        raise InputError(f"{what} must be a finite number, or an array of them, not {value!r:.80}")
    return array


def horizons(value: Any) -> np.ndarray:
    array = reals("T", value, endless=True)
    if (array < 0).any():
        raise InputError(f"T must not be negative, and it is {array.min():g}")
    return array


def checked_dates(value: Any) -> tuple[float, ...]:
    dates = np.unique(reals("dates", value))
    if len(dates) > MOST_DATES or (dates < 0).any():
        raise InputError(f"dates must not be negative, and there may be {MOST_DATES:,} of them at most")
    return tuple(dates[np.diff(dates, prepend=-np.inf) > 4 * SAME_TIME * dates].tolist())


def point_at(name: str, formulas: Iterable[Parsed], problem: str) -> NoReturn:
    """Refuse, pointing at the first use of a parameter if there is one."""
    for parsed in formulas:
        if name in parsed.names:
            parsed.formula.fail(parsed.names[name], problem)
    raise InputError(problem)


def refuse_missing(name: str, formulas: Iterable[Parsed], given: Iterable[str]) -> NoReturn:
    hint = suggestion(name, given)
    if name in STATE_NAMES:
        hint += f" The state is x: if {name} stands for it, write x."
    elif name in ("e", "E"):
        hint += " For the exponential write exp(x), not e^x."
    elif name == "T":
        hint += " Time is t; to use the horizon in a formula, give T as a parameter too."
    elif not hint and len(name) > 1 and name[-1] in "xt":
        hint = f" For a product write {name[:-1]}*{name[-1]}."
    advice = f"Give it in params, or as --param {name}=VALUE."
    point_at(name, formulas, f"parameter {name!r} has no value.{hint} {advice}")
