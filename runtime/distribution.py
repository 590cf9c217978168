"""What all laws share, whether of the time between jumps or of an input: their arguments, checked and frozen."""

import contextlib
import math
from typing import Any, ClassVar

import numpy as np

from killedsde.runtime import lookalikes
from killedsde.runtime.errors import InputError

_MOST_VALUES = 1_000_000  # as many as a run has points


class Distribution:
    """A frozen dataclass whose fields are floats, arrays, or formulas as text. A run reads the formulas."""

    #: The fields that must be above 0.
    positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            object.__setattr__(self, name, self._argument(name, value))

    def _argument(self, name: str, value: Any) -> Any:
        law = type(self).__name__
        if getattr(value, "free_symbols", None):  # a SymPy expression, which this layer cannot spell
            return value
        if isinstance(value, str):
            try:
                float(value)
            except ValueError:
                return value
        numbers = np.array(math.nan)
        if isinstance(value, np.ndarray) and value.size > _MOST_VALUES:
            raise InputError(f"the {name} of {law} has more than {_MOST_VALUES:,} values")
        if lookalikes.is_real(f"the {name} of {law}", value):
            with contextlib.suppress(TypeError, ValueError, OverflowError):
                numbers = np.array(value, float)
        if name in self.positive and not (np.isfinite(numbers) & (numbers > 0)).all():
            raise InputError(f"{law} needs a positive, finite {name}, not {value!r:.80}")
        if not np.isfinite(numbers).all():
            raise InputError(f"{law} needs a finite {name}: a number, an array or a formula, not {value!r:.80}")
        numbers.flags.writeable = False
        return numbers if numbers.ndim else float(numbers)

    @property
    def is_plain(self) -> bool:
        """Whether each argument is one number."""
        return all(isinstance(value, float) for value in vars(self).values())

    def _key(self) -> str:
        return repr([value.tolist() if isinstance(value, np.ndarray) else value for value in vars(self).values()])

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())
