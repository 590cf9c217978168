"""What planning asks of the formulas themselves. `symbolic.breaks` answers, by interval arithmetic."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np


class Formulas(Protocol):
    """Arrays `first`, `last`, `low` and `high` give a box in t and x for each epoch."""

    def epochs(self, end: float) -> np.ndarray: ...

    def closing(self, end: float) -> float | None: ...

    def places(
        self, roles: Sequence[str], t: np.ndarray, low: np.ndarray, high: np.ndarray, wrt: Sequence[int] = ()
    ) -> Any: ...

    def knots(self, roles: Sequence[str]) -> np.ndarray: ...

    def suspects(self, low: float, high: float) -> np.ndarray: ...

    def rough(self, role: str, order: int, first: Any, last: Any, low: Any, high: Any) -> Any: ...

    def zero(self, role: str, first: Any, last: Any, low: Any, high: Any) -> tuple[float, float] | None: ...

    def landmarks(self, first: Any, last: Any, low: Any, high: Any) -> Any: ...
