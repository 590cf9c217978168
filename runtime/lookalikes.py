"""Values that NumPy would turn into numbers without a word, though they are none: dates, durations and masks."""

import datetime
from typing import Any

import numpy as np

from killedsde.runtime.errors import InputError

_DATE = (
    "holds a date, and times are plain numbers in the model's unit, counted from the start. "
    "For years pass (dates - start) / np.timedelta64(365, 'D')"
)
_DURATION = (
    "holds a duration, and times are plain numbers in the model's unit. "
    "For years pass durations / np.timedelta64(365, 'D')"
)
_MASK = "has masked entries, and a mask would be lost. Pass array.compressed(), or array.filled(value)"
_MISSING = "has a missing value (NA). Drop it or fill it in"
#: pandas is no dependency, so its classes are known by name.
_PANDAS = {"NAType": _MISSING, "Period": _DATE, "BaseOffset": _DURATION}
_DEEPEST = 64  # NumPy's own limit on axes


def is_real(what: str, value: Any, depth: int = 0) -> bool:
    """False if it holds a truth value or a complex number. Dates, durations and masks are refused by name."""
    if type(value) in (float, int, str, range):
        return True
    if depth > _DEEPEST:
        return False
    if isinstance(value, list | tuple):
        return all(is_real(what, item, depth + 1) for item in value)
    if cause := _cause(value):
        raise InputError(f"{what} {cause}")
    array = np.asarray(value)
    if array.dtype.kind == "M":
        raise InputError(f"{what} {_DATE}")
    if array.dtype.kind == "m":
        raise InputError(f"{what} {_DURATION}")
    if array.dtype.names:
        return all(is_real(what, array[field], depth + 1) for field in array.dtype.names)
    if array.dtype.kind == "O":
        # An object that is no sequence, such as a Decimal, is its array's only item.
        return all(item is value or is_real(what, item, depth + 1) for item in array.flat)
    return array.dtype.kind not in "bc"


def _cause(value: Any) -> str | None:
    if isinstance(value, datetime.date | datetime.time):
        return _DATE
    if isinstance(value, datetime.timedelta):
        return _DURATION
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return _MASK
    if hasattr(value, "isna") and np.asarray(value.isna()).any():
        return _MISSING
    for ancestor in type(value).__mro__:
        if ancestor.__name__ in _PANDAS:
            return _PANDAS[ancestor.__name__]
    return None
