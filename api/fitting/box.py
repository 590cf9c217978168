"""The bounds of the free parameters, and the unit cube in which the search moves."""

import dataclasses
import functools

import numpy as np

#: The scale of a positive parameter is logarithmic down to this share of its range, and even below that. So a lower
#: bound of 1e-9, which only stands for "positive", does not draw the search to tiny values.
_LOGARITHMIC_DOWN_TO = 0.01


@dataclasses.dataclass(frozen=True)
class Box:
    """A parameter with a positive lower bound is a scale, as a rule, so the cube holds its logarithm."""

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray

    @functools.cached_property
    def _offset(self) -> np.ndarray:
        return np.asarray(np.maximum(self.low, _LOGARITHMIC_DOWN_TO * (self.high - self.low)))

    @functools.cached_property
    def _growth(self) -> np.ndarray:
        return np.asarray(np.log1p((self.high - self.low) / self._offset))

    def values(self, point: np.ndarray) -> np.ndarray:
        """The parameters at a point of the cube, or at each of several. Its faces give the bounds exactly."""
        distance = np.where(self.low > 0, self._offset * np.expm1(self._growth * point), (self.high - self.low) * point)
        return np.where(point >= 1, self.high, np.minimum(self.low + distance, self.high))

    def point(self, values: np.ndarray) -> np.ndarray:
        distance = values - self.low
        logarithmic = np.log1p(distance / self._offset) / self._growth
        return np.asarray(np.where(self.low > 0, logarithmic, distance / (self.high - self.low)))

    def rates(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each parameter in its own coordinate."""
        logarithmic = self._offset * self._growth * np.exp(self._growth * point)
        return np.asarray(np.where(self.low > 0, logarithmic, self.high - self.low))
