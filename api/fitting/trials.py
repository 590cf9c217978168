"""The trials that a model is fitted to, checked."""

import dataclasses
import numbers
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from killedsde.checking.arguments import suggestion
from killedsde.fitting.columns import Column, Frame
from killedsde.runtime.errors import InputError
from killedsde.symbolic.language.tokens import plain_name

UPPER, LOWER, EITHER = 1, -1, 0
SIDES = {"upper": UPPER, "lower": LOWER, "either": EITHER}
_CODES = 'A side is "upper" or "lower", true or false, 1 or 0, or 1 or -1, and all trials use the same pair.'
_OTHER_CODES = "For others pass a test, such as side == 2, or on the command line give codes."
#: No decision takes this many seconds, and hardly any takes so few milliseconds.
_MILLISECONDS = 50.0


@dataclasses.dataclass(frozen=True)
class Trials:
    """Each array has one value for each trial."""

    time: np.ndarray
    side: np.ndarray  # UPPER, LOWER or EITHER; the last for a censored trial
    censored: np.ndarray
    conditions: dict[str, np.ndarray]  # the numbers that formulas use
    labels: dict[str, np.ndarray]  # the conditions that `by` names, as numbers or as text

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: np.ndarray) -> "Trials":
        conditions = {name: values[rows] for name, values in self.conditions.items()}
        labels = {name: values[rows] for name, values in self.labels.items()}
        return Trials(self.time[rows], self.side[rows], self.censored[rows], conditions, labels)

    def to_dict(self) -> dict[str, Any]:
        """Plain lists, keyed as `Diffusion.likelihood` takes them."""
        words = {code: word for word, code in SIDES.items()}
        return {
            "time": self.time.tolist(),
            "side": [words[code] for code in self.side.tolist()],
            "censored": self.censored.tolist(),
            "conditions": {name: values.tolist() for name, values in (self.conditions | self.labels).items()},
        }

    @property
    def hint_on_units(self) -> str:
        """To follow a message that the model misses these trials. Nothing says what unit a model's time has."""
        median = float(np.median(self.time))
        if median < _MILLISECONDS:
            return ""
        return (
            f" Half of the times are {median:g} or more. If they are in milliseconds and the model is in seconds, "
            "divide them by 1000."
        )


def checked_trials(
    time: Any, side: Any, censored: Any, frame: Frame, used: Collection[str], labelled: Collection[str]
) -> Trials:
    """`used` are the names in formulas, and `labelled` the conditions that `by` names."""
    times = Column("time", time)
    count = len(times.values)
    if not count:
        raise InputError("there are no trials")
    for name in labelled:
        if name not in frame.names:
            raise InputError(f"by: there is no condition {name!r}.{suggestion(name, frame.names)}")
    sides = Column("side", "either" if side is None else side, count)
    cut_short = Column("censored", False if censored is None else censored, count)
    columns = {name: frame.column(name, count) for name in frame.names if name in used or name in labelled}
    for column in (sides, cut_short, *columns.values()):
        times.require_same_order(column)

    checked_times = _times(times)
    is_censored = _flags(cut_short)
    remedy = " To give a parameter a value for each label, use by."
    conditions = {name: column.numbers(remedy) for name, column in columns.items() if name in used}
    labels = {name: _labels(columns[name]) for name in labelled}
    return Trials(checked_times, _sides(sides, is_censored), is_censored, conditions, labels)


def _times(column: Column) -> np.ndarray:
    if column.missing.any():
        remedy = "Drop that trial; or if it ran out of time, give the deadline as its time and mark it as censored."
        column.refuse(column.missing, f"has a missing value. {remedy}")
    if column.holds(bool, np.bool_).any():
        raise InputError("time holds truth values. The times come first, and then the sides")
    times = column.numbers()
    if (times < 0).any():
        remedy = "If the sign stands for the side, pass abs(time) and time > 0. If it marks a missed trial, drop that."
        column.refuse(times < 0, f"is negative ({column.first(times < 0)}). {remedy}")
    return times


def _flags(column: Column) -> np.ndarray:
    flags = column.numbers(" It must be true or false.")
    others = (flags != 0) & (flags != 1)
    if others.any():
        column.refuse(others, f"is {column.first(others)!r}, and must be true or false, or 1 or 0.")
    return np.asarray(flags == 1)


def _sides(column: Column, censored: np.ndarray) -> np.ndarray:
    """A censored trial has no side, so whatever stands there is passed over."""
    known = ~censored
    if column.index is None:  # in a data frame, None is how a missing value looks
        known &= ~column.holds(type(None))
    if (column.missing & known).any():
        remedy = "Drop that trial, or mark it as censored if it had not ended."
        column.refuse(column.missing & known, f"has a missing value. {remedy}")

    sides = np.full(len(censored), EITHER)
    family = None
    for row in np.flatnonzero(known):
        value = column.values[row]
        own_family, sides[row] = _side(value)
        family = family or own_family
        if own_family is None or own_family != family:
            here = np.arange(len(sides)) == row
            column.refuse(here, f"is {column.first(here)!r}. {_CODES} {_OTHER_CODES}")
    if family == "number":
        zeros = known.copy()
        zeros[known] = column.values[known] == 0
        if zeros.any() and (sides[~zeros] == LOWER).any():
            column.refuse(zeros, f"is 0, and others are -1. {_CODES} If 0 means no answer, mark it as censored.")
    return sides


def _side(value: Any) -> tuple[str | None, int]:
    """The family of codes that a value belongs to, if any, and the side that it stands for."""
    if isinstance(value, str) and value.strip().lower() in SIDES:
        return "word", SIDES[value.strip().lower()]
    if isinstance(value, bool | np.bool_):
        return "truth", UPPER if value else LOWER
    if isinstance(value, numbers.Real) and value in (1, 0, -1):
        return "number", UPPER if value == 1 else LOWER
    return None, EITHER


def _labels(column: Column) -> np.ndarray:
    """Numbers stay numbers, so that 1 and 1.0 are one label, and 2 sorts before 10."""
    column.require_complete()
    if column.holds(numbers.Real).all() and not column.holds(bool).any():
        return column.numbers()
    labels = np.array([plain_name(str(value)) for value in column.values])
    spellings: dict[str, str] = {}
    for label in np.unique(labels).tolist():
        other = spellings.setdefault(label.casefold().rstrip("."), label)
        if other != label and len(label) > 1:
            warnings.warn(f"{column.name} has both {other!r} and {label!r}, which count as two labels", stacklevel=6)
    return labels


def spelt(label: Any) -> str:
    """A label as it stands in a parameter's name, or over a plot."""
    if isinstance(label, str):
        return str(label)
    short = f"{label + 0.0:.15g}"
    return short if float(short) == label else repr(float(label))


def checked_by(by: Any) -> dict[str, tuple[str, ...]]:
    """For each parameter, the conditions whose labels it has a value for."""
    example = 'by must map a parameter to a condition, or to a list of them, as in {"v": "difficulty"}'
    if not isinstance(by, Mapping | None):
        raise InputError(f"{example}, not {by!r}")
    found = {}
    for name, given in (by or {}).items():
        conditions = [given] if isinstance(given, str) else given
        if not (isinstance(conditions, list | tuple) and conditions and all(isinstance(c, str) for c in conditions)):
            raise InputError(f"{example}. For {name!r} it has {given!r:.60}")
        found[plain_name(str(name))] = tuple(map(plain_name, conditions))
    return found


def groups(columns: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first trial of each combination of values, in sorted order; and for each trial the number of its own."""
    codes = [np.unique(column, return_inverse=True)[1] for column in columns] or [np.zeros(count, int)]
    _, first, group = np.unique(np.column_stack(codes), axis=0, return_index=True, return_inverse=True)
    return first, group.ravel()
