"""The last steps to one target, and their sums.

Paths that have not moved differ only in the noise of their last step, so a pool of lanes can stand for them
all. Its last steps are taken when first needed, and their sums are kept.
"""

import math

from killedsde.runtime.chain import rows, stages
from killedsde.runtime.chain.chain import FINISH, LARGEST, MAGNITUDE, OBSERVED, SQUARE, TOTAL, Chain
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.jit import Pointer, internal
from killedsde.runtime.native.primitives import pointer

_REACH = 8.5  # no normal that we draw is larger, and the tail beyond is below rounding


@internal
def spread_pool(chain: Chain, shift: float) -> None:
    """Lay the pool's noise on an even grid, weighted by the normal density. A uniform shift makes it unbiased."""
    pool, width = pointer(chain.pool), 2 * _REACH / chain.pool_size
    for i in range(chain.pool_size):
        pool[at.LAST_NORMAL + i] = normal = (i + shift) * width - _REACH
        pool[at.COPIES + i] = width * math.exp(-0.5 * normal * normal) / math.sqrt(2 * math.pi)
    rows.fill(pointer(chain.pool_sums), 0, math.nan, 4 * chain.target_count)


@internal
def _last_steps(chain: Chain, j: int, lanes: int, count: int, sums: Pointer) -> float:
    constants, target = pointer(chain.constants), pointer(chain.targets + 24 * j)
    constants[at.HORIZON], constants[at.TARGET], constants[at.Z] = target[0], target[1], target[2]
    stages.run(chain, FINISH, lanes, count)
    total = rows.tally(pointer(lanes), count, target[0], sums)
    if not math.isfinite(total):
        stages.fail(chain, pointer(lanes), at.ESTIMATE, count)
    return total


@internal
def observe(chain: Chain, j: int, lanes: int, count: int, unmoved: int, sums: Pointer) -> float:
    """Add to the sums the lanes at this address, and any unmoved paths. Returns the lanes' own total."""
    if unmoved > 0:
        kept = pointer(chain.pool_sums + 32 * j)
        if math.isnan(kept[LARGEST]):
            kept[TOTAL] = kept[MAGNITUDE] = kept[SQUARE] = kept[LARGEST] = 0.0
            _last_steps(chain, j, chain.pool, chain.pool_size, kept)
        size = kept[MAGNITUDE]
        sums[TOTAL] += unmoved * kept[TOTAL]
        sums[MAGNITUDE] += unmoved * size
        sums[SQUARE] += unmoved * size * size
        sums[LARGEST] = max(sums[LARGEST], size)
    pointer(chain.report)[OBSERVED] += count
    return _last_steps(chain, j, lanes, count, sums) if count else 0.0
