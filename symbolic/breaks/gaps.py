"""What lies in the gaps between epochs, which every path skips."""

from typing import NamedTuple

import numpy as np

from killedsde.symbolic.breaks.boxes import NEAR_ZERO
from killedsde.symbolic.breaks.tape import Evaluator, Node

_RUNGS = np.linspace(0, 1, 12)[:, None, None]  # from a gap to the middle of an epoch, in the logarithm of the distance
_INWARD = np.array([[1], [-1]])  # from the first and the last time of an epoch
_GROWTH = 1.5  # over the last rung. Less is a bounded formula, or as mild as a logarithm
_DIVERGENT = 0.99  # a formula that grows like the distance to minus this power has no integral, or as good as none
_NOTICEABLE = 1e-9  # share of a skipped integral from which a run warns, as it cannot tell how much the answer feels it


class Skipped(NamedTuple):
    """The largest share that the gaps hold, of the time or of a formula's integral."""

    share: float
    cause: str

    @property
    def warnings(self) -> list[str]:
        if self.share < _NOTICEABLE:
            return []
        return [f"{self.cause}. It is left out, and the error bar allows for the same share of the value."]


NOTHING_SKIPPED = Skipped(0.0, "")


def gap_widths(sides: np.ndarray, end: float) -> np.ndarray:
    """As (side, epoch): how far the date is from the first and the last time. It is midway between two epochs."""
    first, last = sides
    halves = (first[1:] - last[:-1]) / 2
    return np.array([np.append(first[:1], halves), np.append(halves, end - last[-1:])])


def lost_shares(
    evaluator: Evaluator, node: Node, role: str, sides: np.ndarray, end: float, x: np.ndarray
) -> np.ndarray:
    """As (side, epoch): the share of a formula's integral that lies in each gap towards which it grows.

    It is the most at any of the places `x`, and infinite if there is no integral. For σ it is the square that counts.
    """
    widths = gap_widths(sides, end)
    nearest = np.maximum(widths, NEAR_ZERO * end)
    half_epoch = (sides[1] - sides[0]) / 2
    distance = nearest * (1 + half_epoch / nearest) ** _RUNGS  # from the date, as (rung, side, epoch)
    t = sides + _INWARD * (distance - nearest)
    size = abs(evaluator.at((node,), t, x[:, None, None])[0])
    if role == "sigma":
        size = size**2
    size = np.broadcast_to(size, (len(x), *t.shape))
    integral = np.max(size * distance, axis=(1, 2, 3), where=np.isfinite(size), initial=0.0)[:, None, None]

    at_gap = size[:, 0]
    further = size[:, 1]
    at_middle = size[:, -1]
    exponent = np.log(at_gap / further) / np.log(distance[1] / distance[0])
    shares = np.where(exponent < _DIVERGENT, at_gap * widths / (1 - exponent) / integral, np.inf)
    # A formula that is all but 0 at the gap has no pole there, however its rounding falls.
    tame = np.isfinite(at_gap) & ((at_gap <= _GROWTH * further) | (at_gap * end <= integral))
    grows = ~tame & np.isfinite(at_middle) & (widths > 0)
    return np.asarray(np.where(grows, shares, 0.0).max(axis=0))
