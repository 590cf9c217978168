"""A table of points. Its columns are the parameters by name, and x0, T and z under names that no parameter has."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from killedsde.request import START

__all__ = ["HORIZON", "POINTS", "SIDE", "START", "TARGET", "Rows", "is_array", "pick"]

HORIZON, TARGET, SIDE = "(T)", "(z)", "(side)"
POINTS = {"x0": START, "T": HORIZON, "z": TARGET, "side": SIDE}


class Rows(NamedTuple):
    size: int
    columns: dict[str, Any]  # each is a flat array, or else one number or table for all rows

    def take(self, chosen: np.ndarray) -> "Rows":
        return Rows(len(chosen), {name: pick(column, chosen) for name, column in self.columns.items()})

    def only(self, names: Iterable[str]) -> "Rows":
        wanted = set(names)
        return Rows(self.size, {name: column for name, column in self.columns.items() if name in wanted})

    def having(self, name: str, column: Any) -> "Rows":
        return Rows(self.size, self.columns | {name: column})

    def varying(self) -> list[str]:
        return [name for name, column in self.columns.items() if is_array(column)]

    def joined(self, other: "Rows") -> "Rows":
        """The other must have arrays in the same columns, and the same values in the rest."""
        arrays = {name: np.concatenate([self.columns[name], other.columns[name]]) for name in self.varying()}
        return Rows(self.size + other.size, self.columns | arrays)

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The first row of each kind, and each row's kind."""
        keys = [self.columns[name] for name in self.varying()]
        if not keys or not self.size:
            return np.zeros(min(self.size, 1), int), np.zeros(self.size, int)
        order = np.lexsort(keys)
        is_new = np.zeros(self.size, bool)
        is_new[0] = True
        for key in keys:
            ranked = key[order]
            is_new[1:] |= ranked[1:] != ranked[:-1]
        kinds = np.empty(self.size, int)
        kinds[order] = np.cumsum(is_new) - 1
        return order[is_new], kinds

    def groups(self) -> list[np.ndarray]:
        """The rows of each kind."""
        _, kinds = self.distinct()
        return np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])


def is_array(column: Any) -> bool:
    return isinstance(column, np.ndarray) and column.ndim > 0


def pick(column: Any, chosen: Any) -> Any:
    return column[chosen] if is_array(column) else column
