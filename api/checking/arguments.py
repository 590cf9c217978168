"""Checking what users pass, with messages that name the cause."""

import contextlib
import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np

from killedsde.checking import infinities
from killedsde.runtime import lookalikes
from killedsde.runtime.errors import InputError
from killedsde.runtime.planning.epochs import SAME_TIME
from killedsde.symbolic.breaks.dates import MOST_DATES
from killedsde.symbolic.language.parser import Parsed

#: Names that people use for the state.
STATE_NAMES = {"S", "S_T", "ST", "S_t", "St", "X", "X_T", "XT", "X_t", "Xt", "s", "spot", "y"}
#: In one run, over x0, T and z together. A result of this many takes some hundreds of megabytes to print.
MOST_POINTS = 1_000_000
#: In a model's tables: their knots in t times those in x. A guide has a cell for each, and this many fit in 4 GB.
MOST_VALUES = 100_000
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
    array = _floats(what, value)
    if array.ndim or not np.isfinite(array):
        raise InputError(f"{what} must be a finite number, not {value!r:.80}")
    return float(array)


def whole(what: str, value: Any, least: int) -> int:
    """An integer, which may be written as 1e6."""
    exact = isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64)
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


def _floats(what: str, value: Any) -> np.ndarray:
    """NaN if it is not made of real numbers."""
    with contextlib.suppress(OverflowError):  # a range too long to have a length, which NumPy refuses too
        limit_points(_apparent_shape(value), what)
    try:
        if lookalikes.is_real(what, value):
            return np.array(value, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        pass
    return np.array(math.nan)


def reals(what: str, value: Any, infinite: bool = False) -> np.ndarray:
    """`infinite` lets infinities through, for the caller to judge."""
    array = _floats(what, value)
    if np.isnan(array).any() or (np.isinf(array).any() and not infinite):
        raise InputError(f"{what} must be a finite number, or an array of them, not {value!r:.80}")
    return array


def horizons(value: Any) -> np.ndarray:
    array = reals("T", value, infinite=True)
    if (array < 0).any():
        raise InputError(f"T must not be negative, and it is {array.min():g}")
    return array


def sides(value: Any) -> np.ndarray:
    array = reals("side", value)
    if not np.isin(array, (-1, 0, 1)).all():
        raise InputError("in a run, side holds 1 for the upper barrier, -1 for the lower, and 0 for either")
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
    elif infinities.from_text(name):
        hint += " A formula cannot spell infinity: write a parameter such as H there, and give it the value inf."
    elif name == "T":
        hint += " Time is t; to use the horizon in a formula, give T as a parameter too."
    elif not hint and len(name) > 1 and name[-1] in "xt":
        hint = f" For a product write {name[:-1]}*{name[-1]}."
    advice = f"Give it in params, or as --param {name}=VALUE."
    point_at(name, formulas, f"parameter {name!r} has no value.{hint} {advice}")
