"""What a path is worth once it stays on a zero of σ. The chain takes that as a rebate.

It solves g' = c·g − running there, back from the payoff at T.
"""

import numpy as np
from numpy.polynomial import chebyshev

from killedsde.runtime.errors import NumericalError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import schedule
from killedsde.runtime.planning.epochs import Epochs

_TOLERANCE = 1e-12
_MOST_DECAY = 0.25  # e-folds to a slice
_SERIES = np.linalg.inv(chebyshev.chebvander(schedule.NODES, schedule.TIME_TERMS - 1))
# From values at the nodes: their integral to the slice's end, from each node and from its start.
_TO_END = (
    -chebyshev.chebvander(np.append(schedule.NODES, -1), schedule.TIME_TERMS) @ chebyshev.chebint(_SERIES, lbnd=1) / 2
)


def worth_of_staying(model: Model, epochs: Epochs, edges: np.ndarray, x: float, end: float) -> np.ndarray:
    """A schedule with an item for each bank."""

    def rates(t: np.ndarray) -> np.ndarray:
        return model.inspect(t, x, at.DISCOUNT, at.RUNNING, tangents=True).reshape(-1, len(t))

    decay = abs(rates(schedule.times_in(edges).ravel())[0]).max() * edges[-1]
    edges = np.union1d(
        edges, np.linspace(edges[0], edges[-1], 2 + int(min(np.nan_to_num(decay), 1e4) / _MOST_DECAY))[1:-1]
    )
    edges, values = schedule.settle(
        rates, edges, lambda v: _TOLERANCE * abs(v).max(axis=(1, 2))[:, None], "the discount"
    )
    discount, running = values.reshape(2, -1, *values.shape[1:]) * np.diff(edges)[:, None]
    dates = dict(zip(edges.searchsorted(np.append(epochs.first[1:], edges[-1])).tolist(), epochs.dates, strict=True))
    worth, later = np.empty_like(discount), model.inspect(end, x, at.PAYOFF, tangents=True)[0, :, 0]
    for k in range(len(edges) - 2, -1, -1):
        if (date := dates.get(k + 1, np.nan)) == date:
            lower, upper = model.inspect(date, x, at.LOWER_LEVEL, at.UPPER_LEVEL, tangents=True)
            if not lower[0, 0] < x < upper[0, 0]:
                later = model.inspect(date, lower if x <= lower[0, 0] else upper, at.REBATE, tangents=True)[0, :, 0]
        matrix, paid = np.eye(schedule.TIME_TERMS) + _TO_END[:-1] * discount[0, k], running[:, k].copy()
        plain = np.linalg.solve(matrix, later[0] + _TO_END[:-1] @ paid[0])
        paid[1:] -= discount[1:, k] * plain
        worth[:, k] = np.linalg.solve(matrix, later + _TO_END[:-1] @ paid.T).T
        later = later + (paid - discount[0, k] * worth[:, k]) @ _TO_END[-1]
    if not np.isfinite(worth).all():
        raise NumericalError(
            f"paths stay at x = {x:.6g}, where the payoff, the discount or the running payment is not finite"
        )
    return schedule.packed(edges, worth)
