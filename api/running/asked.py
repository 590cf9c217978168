"""A run's points as flat arrays, and how they fall into groups."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from killedsde.table import Table

#: To a stretch of random numbers: one for each point that a run may have.
LABELS = 1 << 20


class Asked(NamedTuple):
    label: np.ndarray  # picks the random numbers
    x0: np.ndarray
    T: np.ndarray
    z: np.ndarray  # not read if the quantity has none
    values: np.ndarray  # of the parameters, by [point, parameter]; 0 for a table
    side: np.ndarray | None = None  # of a flux, if it differs from point to point: −1 lower, 1 upper, 0 as compiled

    @classmethod
    def of(cls, points: Mapping[str, np.ndarray], values: Mapping[str, Any], shape: tuple[int, ...]) -> "Asked":
        """From arrays that broadcast to this shape."""
        given = [points["x0"], points["T"], points.get("z", np.nan), points.get("side", 0), *values.values()]
        columns = np.empty((len(given), *shape))
        for k, value in enumerate(given):
            columns[k] = 0 if isinstance(value, Table) else value
        flat = columns.reshape(len(given), -1)
        x0, T, z, side = flat[:4]
        return cls(np.arange(len(T)), x0, T, z, flat[4:].T, side if "side" in points else None)

    def take(self, chosen: np.ndarray) -> "Asked":
        side = None if self.side is None else self.side[chosen]
        return Asked(self.label[chosen], self.x0[chosen], self.T[chosen], self.z[chosen], self.values[chosen], side)


def alike(*keys: np.ndarray) -> list[np.ndarray]:
    """The groups of points that agree in all keys but the last, each in the order of the last."""
    *shared, ordering = keys
    if len(ordering) == 0:
        return []
    if len(ordering) == 1:
        return [np.zeros(1, int)]
    order = np.lexsort(keys[::-1])
    differs = np.zeros(len(order) - 1, bool)
    for key in shared:
        ranked = key[order]
        differs |= ranked[1:] != ranked[:-1]
    return np.split(order, np.flatnonzero(differs) + 1)
