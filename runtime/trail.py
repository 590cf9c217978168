"""The trail: steps taken ahead of a curve, and shown again one target at a time.

Between neighbouring times of a curve only a few lanes step, and a round of steps costs much the same for
one lane as for fifty. So the lanes step past many targets at once, and leave here each state that a target
will see. The view is a second set of lanes, on which those states are put back as their targets come.
"""

import math

import numpy as np
from numba import int64

from killedsde.runtime import layout as at
from killedsde.runtime import rows
from killedsde.runtime.chain import Chain
from killedsde.runtime.jit import Pointer, inlined, internal
from killedsde.runtime.primitives import pointer, select, vectorise

SPAN = 256  # targets to a trail; a power of two

# One array holds it all. Each target has a linked list of the entries that it is the first to see.
_END = 0  # where the next entry goes
_TIMES = 1  # of the targets, padded with infinity
_HEADS = _TIMES + SPAN  # each target's latest entry, or 0
_SEATS = _HEADS + SPAN  # each path's lane in the view, or −1
_ENTRIES = _SEATS + at.LANES
# An entry is the one before it in its list, its path, these rows, and the state.
_ROWS = at.TIME, at.LAST_NORMAL, at.LAST_TOSS
_STATE = 2 + len(_ROWS)
_FIRST_SEEN = at.ESTIMATE  # a free row, since last steps are taken on the view


def allocate(state_rows: int) -> np.ndarray:
    """Room for every lane to step before every target. The pages that are never written cost nothing."""
    return np.empty(_ENTRIES + SPAN * at.LANES * (_STATE + state_rows))


@inlined
def _seat(path: float) -> int:
    return int(_SEATS + int64(path) % at.LANES)  # the paths of a batch have consecutive numbers


@internal
def begin(chain: Chain, first: int, stop: int, count: int, awake: int) -> None:
    """Start a trail for these targets, with a view of the lanes as they stand."""
    trail, lanes, targets = pointer(chain.trail), pointer(chain.lanes), pointer(chain.targets)
    trail[_END] = _ENTRIES
    for j in range(SPAN):
        trail[_TIMES + j], trail[_HEADS + j] = targets[3 * (first + j)] if first + j < stop else math.inf, 0.0
    rows.fill(trail, _SEATS, -1.0, at.LANES)
    for i in range(awake):
        trail[_seat(lanes[at.PATH + i])] = i
    rows.fill(pointer(chain.viewed), at.DT, math.inf, count)  # a state on view outlasts its target
    for k in range(len(_ROWS) + chain.state_rows):
        row = _ROWS[k] if k < len(_ROWS) else at.POSITION + (k - len(_ROWS)) * at.STRIDE
        rows.copy(rows.row_pointer(chain, row), pointer(chain.viewed + 8 * row), count)


@internal
def locate(trail: Pointer, lanes: Pointer, count: int, ends: bool) -> None:
    """Find by bisection the first target after each lane's next step ends (or starts)."""
    vectorise()
    rows.fill(lanes, _FIRST_SEEN, 0.0, count)
    half = SPAN // 2
    while half:
        for i in range(count):
            time = lanes[at.TIME + i] + select(ends, lanes[at.DT + i], 0.0)
            passed = trail[_TIMES + int64(lanes[_FIRST_SEEN + i]) + half - 1] <= time
            lanes[_FIRST_SEEN + i] += select(passed, float(half), 0.0)
        half //= 2


@internal
def leave(chain: Chain, lanes: Pointer, count: int) -> None:
    """Add the states of lanes that were located, unless they step again before any target."""
    trail = pointer(chain.trail)
    entry = int64(trail[_END])
    for i in range(count):
        j = int64(lanes[_FIRST_SEEN + i])
        if not lanes[at.TIME + i] + lanes[at.DT + i] < trail[_TIMES + j]:
            trail[entry], trail[entry + 1], trail[_HEADS + j] = trail[_HEADS + j], lanes[at.PATH + i], entry
            for k in range(len(_ROWS)):
                trail[entry + 2 + k] = lanes[_ROWS[k] + i]
            for k in range(chain.state_rows):
                trail[entry + _STATE + k] = lanes[at.POSITION + k * at.STRIDE + i]
            entry += _STATE + chain.state_rows
    trail[_END] = entry


@internal
def replay(chain: Chain, j: int, shown: int) -> int:
    """Bring the view up to the trail's j-th target. A path that is new to it sits after the `shown` others."""
    trail, view = pointer(chain.trail), pointer(chain.viewed)
    entry = int64(trail[_HEADS + j])
    while entry:
        seat = _seat(trail[entry + 1])
        if trail[seat] < 0.0:
            trail[seat], shown = shown, shown + 1
        i = int64(trail[seat])
        for k in range(len(_ROWS)):
            view[_ROWS[k] + i] = trail[entry + 2 + k]
        for k in range(chain.state_rows):
            view[at.POSITION + k * at.STRIDE + i] = trail[entry + _STATE + k]
        entry = int64(trail[entry])
    return shown
