"""The one loop that drives every chain.

It keeps time, fills and sorts the lanes, and adds up results. What a step *does* is up to the stages,
which it calls by address: it knows no scheme, quantity or barrier.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from killedsde.runtime import layout as at
from killedsde.runtime.draws import replicate_uniform
from killedsde.runtime.jit import (
    Pointer,
    bits,
    ceiling,
    entry,
    flush_to_zero,
    from_bits,
    inlined,
    internal,
    pointer,
    run_stages,
    select,
    summing,
    vectorise,
)

# The rows of `Chain.stages`.
DRAW, START, STEP, GAPS, FINISH = range(5)
# Per replicate and target: the sum of the estimates, and of the last steps' |value| and value², and
# the largest such |value|.
TOTAL, MAGNITUDE, SQUARE, LARGEST = range(4)
# The report of a call: steps taken, and where a value stopped being finite.
STEPS, FAILED, FAILED_TIME, FAILED_DT, FAILED_FROM, FAILED_TO = range(6)

_FIRST_BRANCH = 1 << 30  # branches are numbered as paths from here
_UNDERFLOW = 1e-290  # below this a product of weights has no digits left
_NO_SIGN = 0x7FFFFFFFFFFFFFFF


class Chain(NamedTuple):
    """What the driver needs to know. Arrays are given by address, with their lengths."""

    stages: int  # five rows of `width` stage addresses, each row ended by a zero
    width: int
    lanes: int
    constants: int
    table: int
    state_rows: int
    weight_rows: int
    branches: bool  # whether a step may start a second chain
    last_drawn: bool  # whether the last step uses random numbers
    targets: int  # rows of (T, z in the chain's coordinate, z), by rising T
    target_count: int
    caps: int  # rows of (from this time, the longest step)
    cap_count: int
    stops: int  # falling times that no step may straddle
    stop_count: int
    jitter: bool  # whether capped steps vary in length, for when there are many T
    start: float
    fewest_jumps: int
    tails: int  # P(N > fewest_jumps + k), where the number of jumps is drawn first
    tail_count: int
    report: int


@inlined
def _row(chain: Chain, offset: int) -> Pointer:
    return pointer(chain.lanes + 8 * offset)


@internal
def _run(chain: Chain, row: int, count: int) -> None:
    padded = (count + at.VECTOR - 1) // at.VECTOR * at.VECTOR
    run_stages((chain.stages + 8 * row * chain.width, chain.lanes, chain.constants, chain.table), padded)


@internal
def _copy(before: Pointer, after: Pointer, count: int) -> bool:
    """Copy a row, and say whether every value was finite."""
    vectorise()
    finite = 0
    for i in range(count):
        after[i] = before[i]
        finite += abs(before[i]) < math.inf
    return finite == count


@internal
def _fill(lanes: Pointer, row: int, value: float, count: int) -> None:
    vectorise()
    for i in range(count):
        lanes[row + i] = value


@internal
def _fail(chain: Chain, row: int, count: int) -> None:
    """Report the first living lane in which this row is not finite."""
    lanes, report = pointer(chain.lanes), pointer(chain.report)
    horizon = pointer(chain.constants)[at.HORIZON]
    for i in range(count):
        if report[FAILED] == 0.0 and lanes[at.TIME + i] < horizon and not math.isfinite(lanes[row + i]):
            report[FAILED], report[FAILED_TIME] = 1.0, lanes[at.TIME + i]
            report[FAILED_DT] = min(lanes[at.DT + i], horizon - lanes[at.TIME + i])
            report[FAILED_FROM], report[FAILED_TO] = lanes[at.POSITION + i], lanes[at.LANDING + i]


@internal
def _commit(chain: Chain, first: int, count: int) -> None:
    """Make the state after the step, from row `first` on, the present one."""
    for k in range(chain.state_rows - 1, first - 1, -1):
        row = at.POSITION + k * at.STRIDE
        new = row + chain.state_rows * at.STRIDE
        if not _copy(_row(chain, new), _row(chain, row), count):
            _fail(chain, new, count)


@internal
def _schedule(chain: Chain, lanes: Pointer, count: int) -> None:
    """Plan each lane's next step: to its next jump, unless a stop or the cap on steps comes first.

    None of this looks at the state, so the identities may take the times as given.
    """
    vectorise()
    end, caps, stops = pointer(chain.constants)[at.END], pointer(chain.caps), pointer(chain.stops)
    longest, until = at.NORMAL, at.UNIFORM  # both are spent by now
    _fill(lanes, longest, math.inf, count)
    _fill(lanes, until, math.inf, count)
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
    for i in range(count):
        jumped = lanes[at.WAIT + i] == 0.0
        wait = select(jumped, lanes[at.GAP + i], lanes[at.WAIT + i])
        ell = select(jumped, lanes[at.GAP_ELL + i], lanes[at.WAIT_ELL + i])
        dt = min(wait, min(lanes[longest + i], lanes[until + i]))
        lanes[at.DT + i], lanes[at.WAIT_ELL + i] = dt, ell
        lanes[at.ELL + i] = select(dt == wait, ell, 0.0)
        lanes[at.WAIT + i] = select(dt == wait, 0.0, wait - dt)
        lanes[at.JUMPS_LEFT + i] -= select(jumped, 1.0, 0.0)
        lanes[at.DRAWS + i] += 1.0


@internal
def _advance(chain: Chain, lanes: Pointer, count: int) -> None:
    """Move the clocks on, and retire the lanes that have no weight left."""
    vectorise()
    _fill(lanes, at.GAP, 0.0, count)
    for k in range(chain.weight_rows):
        weights = _row(chain, at.WEIGHTS + k * at.STRIDE)
        for i in range(count):
            lanes[at.GAP + i] += abs(weights[i])
    for i in range(count):
        lanes[at.TIME + i] = select(
            lanes[at.GAP + i] < _UNDERFLOW, math.inf, lanes[at.TIME + i] + lanes[at.DT + i]
        )


@inlined
def _is_due(lanes: Pointer, i: int, horizon: float, ends: bool) -> bool:
    return bool(lanes[at.TIME + i] + select(ends, lanes[at.DT + i], 0.0) < horizon)


@internal
def _gather(chain: Chain, lanes: Pointer, count: int, horizon: float, ends: bool) -> int:
    """Bring to the front the lanes whose next step ends (or starts) before the horizon, and count them."""
    vectorise()
    due = placed = 0
    for i in range(count):
        due += _is_due(lanes, i, horizon, ends)
    for i in range(due):
        placed += _is_due(lanes, i, horizon, ends)
    front, back = 0, due
    for _ in range(due - placed):
        while _is_due(lanes, front, horizon, ends):
            front += 1
        while not _is_due(lanes, back, horizon, ends):
            back += 1
        for k in range(at.PATH_ROWS + chain.state_rows):
            row = (k if k < at.PATH_ROWS else k - at.PATH_ROWS + at.FIXED_ROWS) * at.STRIDE
            lanes[row + front], lanes[row + back] = lanes[row + back], lanes[row + front]
    return due


@summing
def _tally(lanes: Pointer, count: int, horizon: float, sums: Pointer) -> int:
    """Add the lanes' estimates to the sums, and count the lanes that took a last step."""
    vectorise()
    total = magnitude = square = 0.0
    living = largest = 0
    for i in range(count):
        alive = lanes[at.TIME + i] < horizon  # neither retired nor a branch that starts later
        value = select(alive, lanes[at.ESTIMATE + i], 0.0)
        total += value + lanes[at.PAID + i]
        magnitude += abs(value)
        square += value * value
        largest = max(largest, bits(value) & _NO_SIGN)
        living += alive
    sums[TOTAL] += total
    sums[MAGNITUDE] += magnitude
    sums[SQUARE] += square
    sums[LARGEST] = max(sums[LARGEST], from_bits(largest))
    return living


@entry
def _park_branches(chain: Chain, count: int, parked: list[float]) -> None:
    """Set aside the branches that the last step started: time, jumps left, position and weights."""
    lanes, branch = pointer(chain.lanes), at.POSITION + 2 * chain.state_rows * at.STRIDE
    for i in range(count):
        size = 0.0
        for k in range(2, 2 + chain.weight_rows):
            size += abs(lanes[branch + k * at.STRIDE + i])
        if not math.isfinite(size):
            for k in range(2, 2 + chain.weight_rows):
                _fail(chain, branch + k * at.STRIDE, count)
        elif size > 0.0:
            for k in range(1 + chain.weight_rows, 1, -1):
                parked.append(lanes[branch + k * at.STRIDE + i])
            parked.append(lanes[branch + i])
            parked.append(lanes[at.JUMPS_LEFT + i])
            parked.append(lanes[at.TIME + i] + lanes[at.DT + i])


@entry
def _walk(chain: Chain, count: int, first_path: int, sums: int, parked: list[float]) -> None:
    """Take the lanes, whose time and state are set, past every target."""
    lanes, constants, report = pointer(chain.lanes), pointer(chain.constants), pointer(chain.report)
    targets = pointer(chain.targets)
    for i in range(count):
        lanes[at.PATH + i], lanes[at.DRAWS + i], lanes[at.WAIT + i] = first_path + i, 0.0, 0.0
    _run(chain, DRAW, count)
    _copy(_row(chain, at.NORMAL), _row(chain, at.LAST_NORMAL), count)
    _copy(_row(chain, at.COIN), _row(chain, at.LAST_COIN), count)
    _run(chain, GAPS, count)
    _schedule(chain, lanes, count)
    # The lanes past `awake` need no last step of their own. They are branches that have not started, or
    # paths that have not moved, which are all alike unless the last step is random.
    are_paths = first_path < _FIRST_BRANCH
    living, awake = 0, count if are_paths and chain.last_drawn else 0
    for j in range(chain.target_count):
        constants[at.HORIZON] = horizon = targets[3 * j]
        constants[at.TARGET], constants[at.Z] = targets[3 * j + 1], targets[3 * j + 2]
        awake += _gather(chain, _row(chain, awake), count - awake, horizon, are_paths)
        due = _gather(chain, lanes, awake, horizon, True)
        while due and report[FAILED] == 0.0:
            _run(chain, DRAW, due)
            _run(chain, STEP, due)
            if chain.branches:
                _park_branches(chain, due, parked)
            _commit(chain, 0, due)
            _advance(chain, lanes, due)
            _run(chain, GAPS, due)
            _schedule(chain, lanes, due)
            report[STEPS] += due
            due = _gather(chain, lanes, due, horizon, True)
        _run(chain, FINISH, min(awake + 1, count))
        _fill(lanes, at.ESTIMATE + awake, lanes[at.ESTIMATE + awake], count - awake)
        living = _tally(lanes, count, horizon, pointer(sums + 32 * j))
        if not math.isfinite(pointer(sums + 32 * j)[TOTAL]):
            _fail(chain, at.ESTIMATE, count)
    report[STEPS] += living


@entry
def drive(chain: Chain, first_replicate: int, sizes: np.ndarray, sums: np.ndarray) -> None:
    """Simulate one replicate for each size, into sums[replicate, target, :]."""
    lanes, constants, report = pointer(chain.lanes), pointer(chain.constants), pointer(chain.report)
    tails, record = pointer(chain.tails), 3 + chain.weight_rows
    parked, flushing = [0.0 for _ in range(0)], flush_to_zero(True)
    constants[at.HORIZON] = constants[at.END]
    lanes[at.POSITION], lanes[at.TIME] = chain.start, 0.0
    _run(chain, START, 1)
    _commit(chain, 0, 1)
    initial = [lanes[at.POSITION + k * at.STRIDE] for k in range(chain.state_rows)]
    for r in range(len(sizes)):
        constants[at.REPLICATE] = first_replicate + r
        size, address = sizes[r], int64(sums.ctypes.data) + 32 * r * chain.target_count
        shift, more = replicate_uniform(constants), chain.tail_count
        done, branch_path = 0, _FIRST_BRANCH
        while (done < size or len(parked)) and report[FAILED] == 0.0:
            if done == size or len(parked) >= record * at.LANES:
                count, first_path = min(len(parked) // record, at.LANES), branch_path
                for i in range(count):
                    lanes[at.TIME + i] = parked.pop()
                    lanes[at.JUMPS_LEFT + i] = parked.pop()
                    lanes[at.POSITION + i] = parked.pop()
                    lanes[at.PAID + i] = 0.0
                    for k in range(chain.weight_rows):
                        lanes[at.WEIGHTS + k * at.STRIDE + i] = parked.pop()
                _run(chain, START, count)
                _commit(chain, 2 + chain.weight_rows, count)
                branch_path += count
            else:
                count, first_path = min(size - done, at.LANES), done
                for k in range(chain.state_rows):
                    _fill(lanes, at.POSITION + k * at.STRIDE, initial[k], count)
                _fill(lanes, at.TIME, 0.0, count)
                # One path from each of `size` equal slices of the law of the number of jumps, most first.
                for i in range(count if chain.tail_count else 0):
                    while more and (done + i) + shift >= tails[more - 1] * size:
                        more -= 1
                    lanes[at.JUMPS_LEFT + i] = chain.fewest_jumps + more
                done += count
            _walk(chain, count, first_path, address, parked)
    flush_to_zero(flushing)
