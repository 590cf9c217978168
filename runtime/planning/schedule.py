"""Fitting what depends on time by polynomials on slices, for `native.lookup` to read."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from killedsde.runtime.errors import InputError

TIME_TERMS = 8
NODES = chebyshev.chebpts1(TIME_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, TIME_TERMS - 1)).T
_MOST_SPLITS = 2048  # of the slices that a fit is given


def to_powers(kind: Any, terms: int, domain: tuple[float, float] = (-1, 1)) -> np.ndarray:
    """By [degree, power]. Series go to powers by this, in a second step, so that small terms keep their digits."""
    rows = [kind.basis(n, domain).convert(kind=np.polynomial.Polynomial).coef for n in range(terms)]
    return np.array([np.pad(row, (0, terms - len(row))) for row in rows])


_TO_POWERS = to_powers(np.polynomial.Chebyshev, TIME_TERMS)


def times_in(edges: np.ndarray) -> np.ndarray:
    """By [slice, node]."""
    return np.asarray(edges[:-1, None] + np.diff(edges)[:, None] * (NODES + 1) / 2)


def settle(
    evaluate: Callable[[np.ndarray], np.ndarray],
    edges: np.ndarray,
    allowed: Callable[[np.ndarray], np.ndarray],
    what: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Halve slices until each item's last term is within what its values are `allowed`.

    `evaluate` takes flat times and gives [item, time]. Returns the edges, and the values by [item, slice, node].
    """
    most, values = len(edges) + _MOST_SPLITS, evaluate(times_in(edges).ravel())
    values = values.reshape(len(values), -1, TIME_TERMS)
    while (rough := (abs(values @ _TO_SERIES[:, -1]) > allowed(values)).any(axis=0)).any():
        if len(edges) > most:
            raise InputError(f"{what} changes too fast in time to be followed, near t = {edges[rough.argmax()]:.6g}")
        edges, new = np.sort(np.append(edges, (edges[:-1] + edges[1:])[rough] / 2)), rough.repeat(1 + rough)
        values = values.repeat(1 + rough, axis=1)
        values[:, new] = evaluate(times_in(edges)[new].ravel()).reshape(len(values), -1, TIME_TERMS)
    return edges, values


def packed(edges: np.ndarray, values: np.ndarray, knots: np.ndarray | None = None) -> np.ndarray:
    """From values by [item, slice, node], with a single node if they are constant."""
    powers = values @ _TO_SERIES @ _TO_POWERS if values.shape[-1] > 1 else values
    knots = np.empty(0) if knots is None else knots
    header = [len(edges) - 1, len(values), values.shape[-1], len(knots) - 1, 5 + len(edges) + values.size]
    return np.concatenate([header, edges, powers.swapaxes(0, 1).ravel(), knots])
