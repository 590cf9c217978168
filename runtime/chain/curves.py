"""Long curves in T, at less than the cost of every path observing every time.

All paths observe some of the times, the knots. A path that takes no step from one knot to the next, nor took
one just before, is smooth between them, so a straight line stands in for it. The others are watched: they
observe every time. So does a random sixteenth of the smooth ones, and what those differ from their lines by
counts sixteen times. Given the paths, then, the mean is that of observing everything.
"""

import math

from numba import int64

from killedsde.runtime.chain import rows, trail
from killedsde.runtime.chain.chain import TOTAL, Chain
from killedsde.runtime.chain.observe import observe
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.jit import Pointer, inlined, internal
from killedsde.runtime.native.primitives import pointer, select, vectorise

AUDIT = 16  # one smooth path in so many is watched
_WEIGHT, _CHOSEN = at.GAP, at.GAP_ELL  # rows that a view has no other use for


@inlined
def _lot(path: int) -> int:
    """The paths of each lot are spread as evenly as Sobol' points, over the draws and the numbers of jumps."""
    return (path ^ path >> 4 ^ path >> 8 ^ path >> 12) & (AUDIT - 1)


@internal
def _choose(view: Pointer, count: int, since: float, until: float, lot: int) -> int:
    """Weigh the lanes that step between these times, and those of the lot. List them, and count them."""
    vectorise()
    for i in range(count):
        time = view[at.TIME + i]
        rough = ((time > since) & (time < math.inf)) | rows.is_due(view, i, until, True)
        view[_WEIGHT + i] = select(rough, 1.0, select(_lot(int64(view[at.PATH + i])) == lot, float(AUDIT), 0.0))
    found = 0
    for i in range(count):
        view[_CHOSEN + found] = i
        found += view[_WEIGHT + i] > 0.0
    return found


@internal
def _watch(chain: Chain, knot: int, following: int, shown: int, lot: int) -> int:
    """Copy to the second view the lanes that will observe every time between these knots, and count them."""
    view, close = pointer(chain.viewed), pointer(chain.watched)
    watched = _choose(view, shown, pointer(chain.knots)[2 * knot + 1], pointer(chain.targets)[3 * following], lot)
    rows.fill(close, at.COPIES, 1.0, at.LANES)
    for n in range(watched):
        i = int64(view[_CHOSEN + n])
        trail.move(chain, pointer(chain.viewed + 8 * i), at.STRIDE, pointer(chain.watched + 8 * n), at.STRIDE)
        close[at.ESTIMATE + n], close[at.COPIES + n] = view[at.ESTIMATE + i], view[_WEIGHT + i]
    trail.seat(close, watched)
    return watched


@internal
def follow(chain: Chain, first: int, stop: int, shown: int, paths: int, lot: int, sums: int) -> None:
    """Observe the targets of a trail. Of so many `paths`, those that are not yet on view have not moved."""
    close, targets = pointer(chain.watched), pointer(chain.targets)
    unused = pointer(chain.watched + 8 * _CHOSEN)  # for the sums of watched lanes at a knot
    total = observe(chain, first, chain.viewed, shown, paths - shown, pointer(sums + 32 * first))
    following = first
    while following < stop - 1:
        knot, before, after = following, total, 0.0
        following = min(int64(pointer(chain.knots)[2 * knot]), stop - 1)
        if following > knot + 1:
            watched = _watch(chain, knot, following, shown, lot)
            others = paths - (shown - watched)
            before -= rows.tally(close, watched, targets[3 * knot], unused)
            for j in range(knot + 1, following + 1):
                watched = trail.replay(chain, j, chain.watched, watched)
                own = pointer(sums + 32 * j) if j < following else unused
                after = -observe(chain, j, chain.watched, watched, others - watched, own)
        for j in range(knot + 1, following + 1):
            shown = trail.replay(chain, j, chain.viewed, shown)
        total = observe(chain, following, chain.viewed, shown, paths - shown, pointer(sums + 32 * following))
        after += total
        for j in range(knot + 1, following):  # the line of all the lanes, less that of the watched ones
            share = (targets[3 * j] - targets[3 * knot]) / (targets[3 * following] - targets[3 * knot])
            pointer(sums + 32 * j)[TOTAL] += before + share * (after - before)
