"""Fitting what depends on time by polynomials on slices, for `native.lookup` to read."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from killedsde.runtime.errors import InputError
from killedsde.runtime.native.lookup import TIME_TERMS

NODES = chebyshev.chebpts1(TIME_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, TIME_TERMS - 1)).T
_HEADER = 5  # numbers before the edges of a packed schedule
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
    most_edges = len(edges) + _MOST_SPLITS
    values = evaluate(times_in(edges).ravel())
    items = len(values)
    values = values.reshape(items, -1, TIME_TERMS)
    while True:
        rough = (abs(values @ _TO_SERIES[:, -1]) > allowed(values)).any(axis=0)
        if not rough.any():
            return edges, values
        if len(edges) > most_edges:
            raise InputError(f"{what} changes too fast in time to be followed, near t = {edges[rough.argmax()]:.6g}")
        middles = (edges[:-1] + edges[1:])[rough] / 2
        edges = np.sort(np.append(edges, middles))
        pieces = np.where(rough, 2, 1)
        is_new = rough.repeat(pieces)
        values = values.repeat(pieces, axis=1)
        values[:, is_new] = evaluate(times_in(edges)[is_new].ravel()).reshape(items, -1, TIME_TERMS)


def packed(edges: np.ndarray, values: np.ndarray, knots: np.ndarray | None = None) -> np.ndarray:
    """The array that `native.lookup` reads, from values by [item, slice, node]; with one node if they are constant."""
    items, slices, terms = values.shape
    powers = values @ _TO_SERIES @ _TO_POWERS if terms > 1 else values
    if knots is None:
        knots = np.empty(0)
    first_knot = _HEADER + len(edges) + values.size
    header = [slices, items, terms, len(knots) - 1, first_knot]
    return np.concatenate([header, edges, powers.swapaxes(0, 1).ravel(), knots])
