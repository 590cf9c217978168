"""What a path is worth once it stays on a zero of σ. The chain takes that as a rebate.

It solves g' = c·g − running there, back from the payoff at T.
"""

import numpy as np
from numpy.polynomial import chebyshev

from killedsde.runtime.errors import NumericalError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.lookup import TIME_TERMS
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import schedule
from killedsde.runtime.planning.epochs import Epochs

_TOLERANCE = 1e-12
_MOST_DECAY = 0.25  # e-folds to a slice
_SERIES = np.linalg.inv(chebyshev.chebvander(schedule.NODES, TIME_TERMS - 1))
# From values at the nodes: their integral to the slice's end, from each node and from its start.
_TO_END = -chebyshev.chebvander(np.append(schedule.NODES, -1), TIME_TERMS) @ chebyshev.chebint(_SERIES, lbnd=1) / 2


def worth_of_staying(model: Model, epochs: Epochs, edges: np.ndarray, x: float, end: float) -> np.ndarray:
    """A schedule with an item for each bank."""

    def rates(t: np.ndarray) -> np.ndarray:
        return model.inspect(t, x, at.DISCOUNT, at.RUNNING, tangents=True).reshape(-1, len(t))

    def allowed(values: np.ndarray) -> np.ndarray:
        return np.asarray(_TOLERANCE * abs(values).max(axis=(1, 2))[:, None])

    decay = abs(rates(schedule.times_in(edges).ravel())[0]).max() * edges[-1]
    cuts = int(min(np.nan_to_num(decay), 1e4) / _MOST_DECAY)
    edges = np.union1d(edges, np.linspace(edges[0], edges[-1], 2 + cuts)[1:-1])
    edges, values = schedule.settle(rates, edges, allowed, "the discount")
    # Each is by [bank, slice, node], and times the length of its slice.
    discount, running = values.reshape(2, -1, *values.shape[1:]) * np.diff(edges)[:, None]
    epoch_ends = edges.searchsorted(np.append(epochs.first[1:], edges[-1]))
    date_on_edge = dict(zip(epoch_ends[epochs.checked].tolist(), epochs.dates[epochs.checked], strict=True))

    worth = np.empty_like(discount)
    later = model.inspect(end, x, at.PAYOFF, tangents=True)[0, :, 0]
    for k in reversed(range(len(edges) - 1)):
        if k + 1 in date_on_edge:
            later = _after_check(model, date_on_edge[k + 1], x, later)
        worth[:, k], later = _across_slice(discount[:, k], running[:, k], later)
    if not np.isfinite(worth).all():
        raise NumericalError(
            f"paths stay at x = {x:.6g}, where the payoff, the discount or the running payment is not finite"
        )
    return schedule.packed(edges, worth)


def _after_check(model: Model, date: float, x: float, later: np.ndarray) -> np.ndarray:
    """By bank: the worth just before a date. It is the rebate if x is past a barrier, and else gains the coupon."""
    lower, upper = model.inspect(date, x, at.LOWER_LEVEL, at.UPPER_LEVEL, tangents=True)
    if lower[0, 0] < x < upper[0, 0]:
        if model.facts.coupons:
            coupon = model.probe(("event",), {at.AT_TIME: date, at.STATE: x}, [at.COUPON], tangents=True)
            return np.asarray(later + coupon[0, :, 0])
        return later
    level = lower if x <= lower[0, 0] else upper
    return model.inspect(date, level, at.REBATE, tangents=True)[0, :, 0]


def _across_slice(discount: np.ndarray, running: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By collocation, from the worth at a slice's end: that by [bank, node], and that at its start."""
    from_nodes = _TO_END[:-1]
    from_start = _TO_END[-1]
    matrix = np.eye(TIME_TERMS) + from_nodes * discount[0]
    plain = np.linalg.solve(matrix, later[0] + from_nodes @ running[0])
    source = running.copy()
    source[1:] -= discount[1:] * plain
    worth = np.linalg.solve(matrix, later + from_nodes @ source.T).T
    return worth, later + (source - discount[0] * worth) @ from_start
