"""The table of a singular end's Bessel function, for `lookup.bessel`."""

import functools

import numpy as np
from numpy.polynomial import chebyshev

from killedsde.runtime.native import lookup
from killedsde.runtime.planning import schedule

_NODES = chebyshev.chebpts1(lookup.TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, lookup.TERMS - 1)).T
_TO_POWERS = schedule.to_powers(np.polynomial.Chebyshev, lookup.TERMS)
_Z = np.exp(np.arange(lookup.LEAST_LOG, lookup.MOST_LOG, lookup.LOG_STEP)[:, None] + lookup.LOG_STEP * (_NODES + 1) / 2)
_RATIO = 1.25  # of ν + 1 over a slice, which leaves an error of about 1e-12


def _items(order: float) -> np.ndarray:
    from scipy.special import gammaln, hyp0f1, ive  # only models with such an end pay for the import

    # The table holds log(√(2πz)·exp(−z)·I(z)). Below the turn I itself may underflow, so its series is used there.
    turn = order + 1
    logs = np.log(2 * np.pi * _Z) / 2
    below = turn > _Z
    small = _Z[below]
    logs[below] += order * np.log(small / 2) - gammaln(turn) + np.log(hyp0f1(turn, small**2 / 4)) - small
    logs[~below] += np.log(ive(order, _Z[~below]))
    return np.ravel(logs @ _TO_SERIES @ _TO_POWERS)


@functools.lru_cache(maxsize=16)
def bessel_table(low: float, high: float) -> np.ndarray:
    """For the orders from low to high. If those all but agree, it has no derivative in the order."""
    slices = np.log((high + 1) / (low + 1)) / np.log(_RATIO)
    if slices < 1e-6:
        return schedule.packed(np.array([low - 1, low + 1]), _items(low)[:, None, None])
    edges = np.geomspace(low + 1, high + 1, 1 + int(np.ceil(slices))) - 1
    values = np.array([_items(order) for order in schedule.times_in(edges).ravel()])
    return schedule.packed(edges, values.T.reshape(-1, len(edges) - 1, lookup.TIME_TERMS))
