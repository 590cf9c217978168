"""The trail: steps taken ahead of a curve, and shown again one target at a time.

Between neighbouring times of a curve only a few lanes step, and a round of steps costs much the same for
one lane as for fifty. So the lanes step past many targets at once, and leave here each state that a target
will see. A view is another set of lanes, on which those states are put back as their targets come.
"""

import numpy as np
from numba import int64

from killedsde.runtime.chain import rows
from killedsde.runtime.chain.chain import Chain
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.jit import Pointer, inlined, internal
from killedsde.runtime.native.primitives import pointer

SPAN = 256  # targets to a trail

# One array holds it all. Each target has a linked list of the entries that it is the first to see.
_END = 0  # where the next entry goes
_HEADS = 1  # the latest entry of target j, at j modulo SPAN; or 0
_ENTRIES = _HEADS + SPAN  # each is the entry before it in its list, and then what `move` copies
_ENTRY_PATH = 1 + at.PATH // at.STRIDE

_SEATS = at.NORMAL  # a free row of a view: for each path, its lane there or −1


def allocate(state_rows: int, needed: bool) -> np.ndarray:
    """Room for every lane to step before every target. The pages that are never written cost nothing."""
    return np.empty(_ENTRIES + SPAN * at.LANES * (1 + at.SEEN_ROWS + state_rows) if needed else 0)


@inlined
def move(chain: Chain, source: Pointer, source_stride: int, target: Pointer, target_stride: int) -> None:
    """Copy what a last step reads. Each side is a lane, whose rows are STRIDE apart, or else is packed."""
    for k in range(at.SEEN_ROWS):
        target[k * target_stride] = source[k * source_stride]
    source_state = at.SEEN_ROWS if source_stride == 1 else at.POSITION
    target_state = at.SEEN_ROWS if target_stride == 1 else at.POSITION
    for k in range(chain.state_rows):
        target[target_state + k * target_stride] = source[source_state + k * source_stride]


@inlined
def _seat_of(path: float) -> int:
    return int(_SEATS + (int64(path) & (at.LANES - 1)))  # the paths of a batch have consecutive numbers


@internal
def seat(view: Pointer, count: int) -> None:
    """Note which paths are on a view that has just been filled."""
    rows.fill(view, _SEATS, -1.0, at.LANES)
    for i in range(count):
        view[_seat_of(view[at.PATH + i])] = i


@internal
def begin(chain: Chain, awake: int) -> None:
    """Start a trail, and put the lanes that are awake on view as they stand."""
    pointer(chain.trail)[_END] = _ENTRIES
    rows.fill(pointer(chain.trail), _HEADS, 0.0, SPAN)
    rows.show(chain, chain.viewed, awake)
    rows.fill(pointer(chain.viewed), at.COPIES, 1.0, at.LANES)
    seat(pointer(chain.viewed), awake)


@internal
def leave(chain: Chain, start: int, stop: int) -> None:
    """Add the states of these lanes, which were located, unless they step again before any target."""
    trail, lanes = pointer(chain.trail), pointer(chain.lanes)
    entry = int64(trail[_END])
    for i in range(start, stop):
        j = int64(lanes[at.NEXT_TARGET + i])
        if not rows.is_due(lanes, i, pointer(chain.targets)[3 * j], True):
            head = _HEADS + j % SPAN
            trail[entry], trail[head] = trail[head], entry
            move(chain, rows.row_pointer(chain, i), at.STRIDE, pointer(chain.trail + 8 * (entry + 1)), 1)
            entry += 1 + at.SEEN_ROWS + chain.state_rows
    trail[_END] = entry


@internal
def replay(chain: Chain, j: int, address: int, count: int) -> int:
    """Bring a view of so many lanes up to target j. Returns their number, with any new paths."""
    trail, view = pointer(chain.trail), pointer(address)
    entry = int64(trail[_HEADS + j % SPAN])
    while entry:
        place = _seat_of(trail[entry + _ENTRY_PATH])
        if view[place] < 0.0:
            view[place], count = count, count + 1
        move(chain, pointer(chain.trail + 8 * (entry + 1)), 1, pointer(address + 8 * int64(view[place])), at.STRIDE)
        entry = int64(trail[entry])
    return count
