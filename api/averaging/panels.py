"""A stretch of an input's range, and the polynomial that stands for the answer on it.

Nodes are Leja points, so more can be added without moving the rest. In Newton's form each node adds one term, and the
last terms measure the error. Both ends have a node, so that no kink hides outside the nodes. They lie a hair inside,
since the answer may jump on the end itself.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

MOST_NODES = 17
#: The share of a panel's length that lies outside its nodes, at each end.
HAIR = 5e-7
_CANDIDATES = (1 - 2 * HAIR) * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 1025))
_LEAST_WEIGHT = 1e-12


class Nodes(NamedTuple):
    """On [−1, 1]."""

    places: np.ndarray
    inverse: np.ndarray  # from values to Newton's coefficients, by [term, node]


@functools.lru_cache(maxsize=256)
def _leja(count: int, weights: tuple[float, ...]) -> Nodes:
    """`weights` are a law's density at even steps. Nodes crowd where it is large, as those of its Gauss rule do."""
    logs = np.log(np.maximum(weights, _LEAST_WEIGHT))
    merit = np.exp(np.interp(_CANDIDATES, np.linspace(-1, 1, len(weights)), logs) / 2)
    places: list[float] = []
    for k in range(count):
        place = _CANDIDATES[[0, -1][k] if k < 2 else merit.argmax()]
        places.append(place)
        merit = merit * abs(_CANDIDATES - place)
    nodes = np.array(places)
    return Nodes(nodes, np.linalg.inv(newton(nodes, nodes)[0]))


def newton(nodes: np.ndarray, u: np.ndarray, slopes: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
    """Newton's basis at u, with the term as a last axis; and its slopes in u if they are asked for."""
    values = np.ones((len(nodes), *u.shape))
    rates = np.zeros_like(values) if slopes else None
    for k, node in enumerate(nodes[:-1]):
        factor = 2 * (u - node)  # with the 2, terms on [−1, 1] neither grow nor shrink
        values[k + 1] = values[k] * factor
        if rates is not None:
            rates[k + 1] = rates[k] * factor + 2 * values[k]
    return np.moveaxis(values, 0, -1), None if rates is None else np.moveaxis(rates, 0, -1)


@dataclasses.dataclass(eq=False)
class Panel:
    """It holds the x with low < x ≤ high. With one node, the answer there is taken for that at x = 0."""

    low: float
    high: float
    count: int  # of nodes; 0 if each value in it is solved for separately
    logarithmic: bool  # whether the polynomial is in log x, as suits T
    weights: tuple[float, ...] = (1.0, 1.0)
    kept: Any = None  # its last weighing, which serves again while nothing changes

    @property
    def nodes(self) -> Nodes:
        return _leja(self.count, self.weights)

    @property
    def places(self) -> np.ndarray:
        return np.zeros(1) if self.count == 1 else self.at(self.nodes.places)

    def at(self, u: Any) -> np.ndarray:
        """The x of a place in [−1, 1]."""
        share = (1 + np.asarray(u)) / 2
        if self.logarithmic:
            return np.asarray(self.low * (self.high / self.low) ** share)
        return np.asarray(self.low + (self.high - self.low) * share)

    def basis(self, x: np.ndarray, slopes: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
        """Newton's basis at x, and its slopes in x."""
        if self.count == 1:
            return newton(np.zeros(1), x, slopes)
        x = x.clip(self.low, self.high)
        values, rates = newton(self.nodes.places, self.unit(x), slopes)
        if rates is None:
            return values, None
        length = math.log(self.high / self.low) * x[..., None] if self.logarithmic else self.high - self.low
        return values, rates * (2 / length)

    def unit(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `at`."""
        if self.logarithmic:
            return np.asarray(2 * np.log(x / self.low) / math.log(self.high / self.low) - 1)
        return np.asarray(2 * (x - self.low) / (self.high - self.low) - 1)

    def holds_between_nodes(self, x: np.ndarray) -> np.ndarray:
        if self.count == 1:
            return np.zeros(len(x), bool)
        first, last = self.at([2 * HAIR - 1, 1 - 2 * HAIR])
        return np.asarray((first <= x) & (x <= last))
