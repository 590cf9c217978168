"""Long curves in T, at less than the cost of every path observing every point.

Along one path the value changes little from one T to the next. So all paths observe a coarse grid, a
quarter observe a finer one, and a sixteenth observe every point. A finer point is interpolated from the
coarser ones and then corrected by the paths that saw both, which leaves no bias.

Densities do not gain by this: along one path they are spikes, and nothing carries over between points.
"""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain import LARGEST, SQUARE, TOTAL
from killedsde.runtime.facts import Facts

_COARSE = 12  # intervals
_FEWEST_POINTS = 64


class Share(NamedTuple):
    sizes: np.ndarray  # its paths in each replicate
    observed: np.ndarray  # its targets, which include those of the shares before it


def shares(facts: Facts, targets: np.ndarray, sizes: np.ndarray) -> list[Share]:
    """Empty where every path should observe every target."""
    count = len(targets)
    if not (facts.refined and facts.last_drawn) or count < _FEWEST_POINTS or sizes.min() < 64:
        return []
    middle = np.unique(np.linspace(0, count - 1, 4 * _COARSE + 1).round().astype(int))
    quarter, sixteenth = sizes // 4, sizes // 16
    return [
        Share(sizes - quarter, middle[::4]),
        Share(quarter - sixteenth, middle),
        Share(sixteenth, np.arange(count)),
    ]


def combine(times: np.ndarray, parts: list[Share], found: list[np.ndarray]) -> np.ndarray:
    """The driver's sums for whole replicates, from those of their shares."""
    whole = np.sum([part.sizes for part in parts], axis=0)
    sums, known = np.zeros((len(whole), len(times), 4)), None
    for k, level in enumerate(parts):
        # What this share and the finer ones saw on this grid, scaled up to the whole replicate.
        seen = [
            values[:, np.searchsorted(part.observed, level.observed)]
            for part, values in zip(parts[k:], found[k:], strict=True)
        ]
        own = np.sum(seen, axis=0)
        own[..., LARGEST] = np.max(seen, axis=0)[..., LARGEST]
        scale = (whole / np.sum([part.sizes for part in parts[k:]], axis=0))[:, None]
        own *= scale[..., None]
        own[..., SQUARE] *= scale
        if known is not None:
            inner = np.searchsorted(level.observed, known)
            gaps = sums[:, known, TOTAL] - own[:, inner, TOTAL]
            own[..., TOTAL] += [np.interp(times[level.observed], times[known], gap) for gap in gaps]
            own[:, inner] = sums[:, known]
        sums[:, level.observed], known = own, level.observed
    return sums
