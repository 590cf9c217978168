"""What a run is asked for."""

from typing import NamedTuple

import numpy as np

DEFAULT_RTOL = 1e-5
#: In steps, for a run that asks for nothing: about a second.
DEFAULT_WORK = 3e6
#: And for one that gives a tolerance and no ceiling: about ten minutes.
MOST_WORK = 2e9
_NOUGHT = 1e-9  # a value that cancels to this share of its scale
_NOUGHT_SCALE = 1e-2  # is measured against this share of it


class Goal(NamedTuple):
    paths: int | None = None
    tol: float | None = None
    rtol: float | None = None
    share: float = 1.0  # of the whole run's work, for one of its jobs
    sized: bool = False  # each point's `tol` already stands for the relative error

    @property
    def is_default(self) -> bool:
        return self.paths is None and self.tol is None and self.rtol is None

    @property
    def is_count(self) -> bool:
        return self.paths is not None and self.tol is None and self.rtol is None

    @property
    def is_unchecked(self) -> bool:
        """Whether it asks for the guide's figure alone."""
        return self.paths == 0

    @property
    def work(self) -> float:
        return DEFAULT_WORK * self.share if self.is_default else MOST_WORK

    def errors(self, values: np.ndarray, tol: np.ndarray, scale: np.ndarray | float = 0.0) -> np.ndarray:
        """The standard errors that it asks for, of values whose parts have this scale."""
        size = np.where(abs(values) < _NOUGHT * scale, _NOUGHT_SCALE * scale, abs(values))
        rtol = DEFAULT_RTOL if self.is_default and not self.sized else self.rtol
        return np.asarray(np.maximum(tol, (rtol or 0.0) * size))
