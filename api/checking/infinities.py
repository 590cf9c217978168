"""Infinite values, which stand for a barrier that is absent."""

import math
import re
from typing import Any

import numpy as np

#: What formulas see in place of infinity, so that H*(t < 0.25) is 0 later on, and not NaN. Its square is finite too.
STAND_IN = 1e150
_SPELLING = re.compile(r"\s*([-−+]?)\s*(?:inf|infinity|∞)\s*", re.IGNORECASE)


def from_text(text: str) -> float | None:
    """The infinity that this text spells, if it spells one."""
    spelt = _SPELLING.fullmatch(text)
    if spelt is None:
        return None
    if spelt[1] in ("-", "−"):
        return -math.inf
    return math.inf


def to_plain(values: Any) -> Any:
    """A number or nested lists, with "inf" and "-inf" as strings, since JSON has no number for them."""
    numbers = np.asarray(values)
    plain = numbers.astype(object)
    plain[numbers == math.inf] = "inf"
    plain[numbers == -math.inf] = "-inf"
    return plain.tolist()


def stood_in(values: Any) -> np.ndarray:
    """The values as formulas see them."""
    return np.asarray(np.where(np.isinf(values), np.copysign(STAND_IN, values), values))
