"""Columns with a value for each trial, from lists, arrays and data frames.

No library of data frames is a dependency, so a frame is known by what it can do: list its columns, and give one.
"""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from killedsde.checking.arguments import limit_points
from killedsde.runtime.errors import InputError
from killedsde.symbolic.language.tokens import plain_name


class RowError(InputError):
    """A fault in one trial. The command line puts the file's line in place of the row."""

    row = 0
    problem = ""


class Column:
    """`values` is a flat array, of floats or truth values if the column came as one, and else of objects."""

    def __init__(self, name: str, given: Any, count: int | None = None) -> None:
        """A single value stands for all `count` trials."""
        self.name = name
        self.index = _index(given)
        self.values = _array(name, given)
        if count is not None and self.values.ndim == 0:
            self.values = np.full(count, self.values)
        if self.values.ndim != 1:
            shape = self.values.shape
            raise InputError(f"{name} must be a list with one value for each trial, and it has the shape {shape}")
        if count is not None and len(self.values) != count:
            raise InputError(f"there are {count:,} times, but {name} has {len(self.values):,} values")
        self.missing = _missing(given, self.values)

    def refuse(self, faulty: np.ndarray, problem: str) -> NoReturn:
        """Names the first of the rows that are marked. `problem` follows the column's name."""
        row = int(np.argmax(faulty))
        place = f"row {row}, counting from 0"
        if self.index is not None and str(self.index[row]) != str(row):
            place += f" (index {self.index[row]})"
        problem = f"{self.name} {problem}"
        if faulty.sum() > 1:
            problem += f" This is the first of {faulty.sum():,} such rows."
        error = RowError(f"{place}: {problem}")
        error.row = row
        error.problem = problem
        raise error

    def first(self, marked: np.ndarray) -> Any:
        """The first marked value, as Python's own type, to be shown in a message."""
        value = self.values[np.argmax(marked)]
        return value.item() if isinstance(value, np.generic) else value

    def require_complete(self) -> None:
        if self.missing.any():
            self.refuse(self.missing, "has a missing value. Drop that trial, or fill it in.")

    def holds(self, *types: type) -> np.ndarray:
        """For each row, whether its value is of one of these types."""
        return np.array([isinstance(value, types) for value in self.values], bool)

    def numbers(self, remedy: str = "") -> np.ndarray:
        """Finite floats. Truth values count as 1 and 0."""
        self.require_complete()
        if self.values.dtype == object:
            others = ~self.holds(numbers.Number, np.bool_) | self.holds(complex, np.timedelta64)
            if others.any():
                self.refuse(others, f"is {self.first(others)!r}, which is not a number.{remedy}")
        found = self.values.astype(float)
        if np.isinf(found).any():
            self.refuse(np.isinf(found), "is infinite.")
        return found

    def require_same_order(self, other: "Column") -> None:
        """Columns are paired by position, which is wrong for two of one frame if only one of them was sorted."""
        if self.index is None or other.index is None or np.array_equal(self.index, other.index):
            return
        if set(self.index.tolist()) == set(other.index.tolist()):
            raise InputError(
                f"{self.name} and {other.name} have the same index in different orders. Take both from one frame, "
                "or pass plain arrays to pair them by position."
            )


def _index(given: Any) -> np.ndarray | None:
    """The labels of a pandas column's rows. A list has an `index` too, which is a method."""
    index = getattr(given, "index", None)
    return None if index is None or callable(index) else np.asarray(index)


def _array(name: str, given: Any) -> np.ndarray:
    if isinstance(given, list | tuple | range):
        limit_points([len(given)], name)
        return np.array(given, object)  # NumPy would turn a mix of codes into one kind
    array = np.asarray(given)
    limit_points(array.shape, name)
    if array.dtype.kind in "mM":
        remedy = "For seconds, pass durations / np.timedelta64(1, 's')"
        raise InputError(f"{name} holds dates or durations, and must be plain numbers in the model's unit. {remedy}")
    if array.dtype.kind in "iuf":
        return array.astype(float)
    if array.dtype.kind == "b":
        return array.copy()
    if array.dtype.kind == "S":
        return array.astype(str).astype(object)
    return array.astype(object)


def _missing(given: Any, values: np.ndarray) -> np.ndarray:
    missing = np.array([_is_missing(value) for value in values.tolist()], bool)
    if isinstance(given, np.ma.MaskedArray):
        missing |= np.ma.getmaskarray(given)
    return missing


def _is_missing(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    if isinstance(value, str):
        return not value.strip()
    return value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType")


class Frame:
    """A mapping, a data frame or a structured array. Only the columns that are asked for are read."""

    def __init__(self, given: Any) -> None:
        self._given = given
        self._keys = _keys(given)
        self.names = [plain_name(str(key)) for key in self._keys]

    def column(self, name: str, count: int) -> Column:
        if self.names.count(name) > 1:
            raise InputError(f"conditions has more than one column named {name!r}")
        return Column(f"condition {name!r}", self._given[self._keys[self.names.index(name)]], count)


def _keys(given: Any) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, Mapping):
        return list(given)
    if isinstance(given, np.ndarray) and given.dtype.names:
        return list(given.dtype.names)
    for attribute in ("column_names", "columns"):  # Arrow's `columns` are the data, so its own word goes first
        if hasattr(given, attribute):
            return list(getattr(given, attribute))
    raise InputError(
        f'conditions must be a data frame, or a mapping such as {{"coh": values}}, not {type(given).__name__}'
    )
