"""Second chains that a step starts: when they start, and setting them aside until their turn.

A branch that starts on a barrier a time a before a target adds about 1/√a to the flux there, whose square
has no mean. So a jump that comes just before a target starts its branch later, with a drawn from a density
that goes as 1/√a too. This is a change of variable in the integral over the jump's time, and its Jacobian
goes into the branch's weight.
"""

import math

from numba import int64

from killedsde.runtime.chain import stages
from killedsde.runtime.chain.chain import Chain
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.jit import Pointer, internal, listing
from killedsde.runtime.native.primitives import pointer, select, vectorise

_WIDTH = at.GAP_ELL  # a spent row: of the stretch of time within which the branch was moved, or 0


@internal
def defer(chain: Chain, lanes: Pointer, count: int) -> None:
    """Say when each lane's branch would start. `clock.locate` has found the targets that follow the steps.

    The stretch ends at that target. It lies within what the step could have reached, and is no longer than a
    mean gap, so it does not depend on where in it the jump fell.
    """
    vectorise()
    targets = pointer(chain.targets)
    for i in range(count):
        time, dt, j = lanes[at.TIME + i], lanes[at.DT + i], int64(lanes[at.NEXT_TARGET + i])
        reach, since = targets[3 * j] - time, select(j > 0, targets[3 * max(j - 1, 0)] - time, 0.0)
        width, left = min(reach - max(since, 0.0), lanes[at.ELL + i]), reach - dt
        moved = (left < width) & (reach <= lanes[at.LIMIT + i]) & (chain.tail_count > 0)
        lanes[at.BRANCH_DT + i] = select(moved, reach - left * left / width, dt)
        lanes[_WIDTH + i] = select(moved, width, 0.0)


@internal
def _start(chain: Chain, lanes: Pointer, i: int) -> tuple[float, float]:
    """When a lane's branch starts, and the factor that its weights need for that."""
    jump = lanes[at.TIME + i] + lanes[at.DT + i]
    if not (chain.defers and lanes[_WIDTH + i] > 0.0):
        return jump, 1.0
    start, end = lanes[at.TIME + i] + lanes[at.BRANCH_DT + i], pointer(chain.constants)[at.END]
    left = max(pointer(chain.targets)[3 * int64(lanes[at.NEXT_TARGET + i])] - start, 0.0)
    # The branch keeps the path's number of jumps to come, which now have less time to fall in.
    crowding = (max(end - start, 0.0) / (end - jump)) ** lanes[at.JUMPS_LEFT + i]
    return start, 2.0 * math.sqrt(left / lanes[_WIDTH + i]) * crowding


@listing
def park(chain: Chain, count: int, parked: list[float]) -> None:
    """Set aside the branches that the last step started: time, jumps left, position and weights."""
    lanes, branch = pointer(chain.lanes), at.POSITION + 2 * chain.state_rows * at.STRIDE
    for i in range(count):
        size = 0.0
        for k in range(2, 2 + chain.weight_rows):
            size += abs(lanes[branch + k * at.STRIDE + i])
        if not math.isfinite(size):
            for k in range(2, 2 + chain.weight_rows):
                stages.fail(chain, lanes, branch + k * at.STRIDE, count)
        elif size > 0.0:
            start, factor = _start(chain, lanes, i)
            for k in range(1 + chain.weight_rows, 1, -1):
                parked.append(factor * lanes[branch + k * at.STRIDE + i])
            parked.append(lanes[branch + i])
            parked.append(lanes[at.JUMPS_LEFT + i])
            parked.append(start)
