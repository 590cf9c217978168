"""When each lane takes its next step."""

import math

from numba import int64

from killedsde.runtime.chain import rows
from killedsde.runtime.chain.chain import Chain
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.jit import Pointer, internal
from killedsde.runtime.native.primitives import ceiling, pointer, select, vectorise

_UNDERFLOW = 1e-290  # below this a product of weights has no digits left


@internal
def schedule(chain: Chain, lanes: Pointer, count: int) -> None:
    """Plan each lane's next step: to its next jump, unless a stop or the cap on steps comes first.

    None of this looks at the state, so the identities may take the times as given.
    """
    vectorise()
    end, caps, stops = pointer(chain.constants)[at.END], pointer(chain.caps), pointer(chain.stops)
    longest, until = at.NORMAL, at.UNIFORM  # both are spent by now
    limited = chain.cap_count + chain.stop_count > 0
    rows.fill(lanes, longest, math.inf, count * limited)
    rows.fill(lanes, until, math.inf, count * limited)
    for k in range(chain.cap_count):
        since, cap = caps[2 * k], caps[2 * k + 1]
        for i in range(count):
            lanes[longest + i] = select(lanes[at.TIME + i] >= since, cap, lanes[longest + i])
    # A last step that is always short would make a density noisy: divide the time evenly, or else vary.
    if chain.cap_count and chain.jitter:
        phase = pointer(chain.constants)[at.REPLICATE] * 0.7548776662466927
        for i in range(count):
            turn = lanes[at.PATH + i] * 0.5698402909980532 + phase
            lanes[longest + i] *= 1.0 - 0.4 * (ceiling(turn) - turn)
    elif chain.cap_count:
        for i in range(count):
            rest = end - lanes[at.TIME + i]
            pieces = ceiling(rest / lanes[longest + i] - 1e-9)
            lanes[longest + i] = select(pieces > 1.0, rest / pieces, math.inf)
    for k in range(chain.stop_count):
        stop = stops[k]
        for i in range(count):
            rest = stop - lanes[at.TIME + i]
            lanes[until + i] = select(rest > 1e-14 * stop, rest, lanes[until + i])
    for i in range(count * chain.defers):
        lanes[at.LIMIT + i] = min(lanes[longest + i], lanes[until + i]) if limited else math.inf
    for i in range(count):
        jumped = lanes[at.WAIT + i] == 0.0
        wait = select(jumped, lanes[at.GAP + i], lanes[at.WAIT + i])
        ell = select(jumped, lanes[at.GAP_ELL + i], lanes[at.WAIT_ELL + i])
        dt = min(wait, min(lanes[longest + i], lanes[until + i])) if limited else wait
        lanes[at.DT + i], lanes[at.WAIT_ELL + i] = dt, ell
        lanes[at.ELL + i] = select(dt == wait, ell, 0.0)
        lanes[at.WAIT + i] = select(dt == wait, 0.0, wait - dt)
        lanes[at.JUMPS_LEFT + i] -= select(jumped, 1.0, 0.0)
        lanes[at.DRAWS + i] += 1.0


@internal
def locate(chain: Chain, lanes: Pointer, count: int, ends: bool) -> None:
    """Find by bisection the first target after each lane's next step ends (or starts). There must be one."""
    vectorise()
    targets, left = pointer(chain.targets), chain.target_count
    rows.fill(lanes, at.NEXT_TARGET, 0.0, count)
    while left > 1:
        half = left // 2
        for i in range(count):
            middle = targets[3 * (int64(lanes[at.NEXT_TARGET + i]) + half - 1)]
            lanes[at.NEXT_TARGET + i] += select(rows.is_due(lanes, i, middle, ends), 0.0, float(half))
        left -= half


@internal
def advance(chain: Chain, lanes: Pointer, count: int) -> None:
    """Move the clocks on, and retire the lanes that have no weight left."""
    vectorise()
    rows.fill(lanes, at.GAP, 0.0, count)
    for k in range(chain.weight_rows):
        weights = rows.row_pointer(chain, at.WEIGHTS + k * at.STRIDE)
        for i in range(count):
            lanes[at.GAP + i] += abs(weights[i])
    for i in range(count):
        lanes[at.TIME + i] = select(lanes[at.GAP + i] < _UNDERFLOW, math.inf, lanes[at.TIME + i] + lanes[at.DT + i])
