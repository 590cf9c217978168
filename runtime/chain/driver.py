"""The one loop that drives every chain.

It keeps time, fills and sorts the lanes, and adds up results. What a step *does* is up to the stages,
which it calls by address: it knows no scheme, quantity or barrier.
"""

import math

import numpy as np
from numba import int64

from killedsde.runtime.chain import branches, clock, curves, observe, rows, trail
from killedsde.runtime.chain.chain import DRAW, FAILED, GAPS, START, STEP, STEPS, Chain
from killedsde.runtime.chain.draws import replicate_uniform
from killedsde.runtime.chain.stages import fail, run
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.jit import Pointer, entry, internal, listing
from killedsde.runtime.native.primitives import flush_to_zero, pointer

_FIRST_BRANCH = 1 << 30  # branches are numbered as paths from here


@internal
def _commit(chain: Chain, first: int, count: int) -> None:
    """Make the state after the step, from row `first` on, the present one."""
    for k in range(chain.state_rows - 1, first - 1, -1):
        row = at.POSITION + k * at.STRIDE
        new = row + chain.state_rows * at.STRIDE
        if not rows.copy(rows.row_pointer(chain, new), rows.row_pointer(chain, row), count):
            fail(chain, pointer(chain.lanes), new, count)


@internal
def _renew(chain: Chain, lanes: Pointer, count: int) -> None:
    """Make these lanes new paths, like the first of the pool."""
    for k in range(chain.state_rows):
        row = at.POSITION + k * at.STRIDE
        rows.fill(lanes, row, pointer(chain.pool)[row], count)
    rows.fill(lanes, at.TIME, 0.0, count)
    rows.fill(lanes, at.DT, math.inf, count)
    rows.fill(lanes, at.COPIES, 1.0, at.LANES)


@listing
def _step_to(chain: Chain, count: int, awake: int, are_paths: bool, j: int, ahead: bool, parked: list[float]) -> int:
    """Take every step that ends before target j, leaving a trail if it is `ahead`. Returns how many are awake."""
    lanes, report = pointer(chain.lanes), pointer(chain.report)
    pointer(chain.constants)[at.HORIZON] = horizon = pointer(chain.targets)[3 * j]
    asleep = rows.row_pointer(chain, awake)
    woken = rows.gather(chain, asleep, count - awake, horizon, are_paths)
    if ahead and not are_paths:
        clock.locate(chain, asleep, woken, False)
        trail.leave(chain, awake, awake + woken)
    due = rows.gather(chain, lanes, awake + woken, horizon, True)
    while due and report[FAILED] == 0.0:
        run(chain, DRAW, chain.lanes, due)
        if ahead or chain.defers:
            clock.locate(chain, lanes, due, True)
        if chain.defers:
            branches.defer(chain, lanes, due)
        run(chain, STEP, chain.lanes, due)
        if chain.branches:
            branches.park(chain, due, parked)
        _commit(chain, 0, due)
        clock.advance(chain, lanes, due)
        run(chain, GAPS, chain.lanes, due)
        clock.schedule(chain, lanes, due)
        if ahead:
            trail.leave(chain, 0, due)
        report[STEPS] += due
        due = rows.gather(chain, lanes, due, horizon, True)
    return awake + woken


@listing
def _walk(chain: Chain, count: int, first_path: int, lot: int, sums: int, parked: list[float]) -> None:
    """Take the lanes, whose time and state are set, past every target."""
    lanes = pointer(chain.lanes)
    rows.number(lanes, first_path, count)
    run(chain, DRAW, chain.lanes, count)
    rows.copy(rows.row_pointer(chain, at.NORMAL), rows.row_pointer(chain, at.LAST_NORMAL), count)
    rows.copy(rows.row_pointer(chain, at.TOSS), rows.row_pointer(chain, at.LAST_TOSS), count)
    run(chain, GAPS, chain.lanes, count)
    clock.schedule(chain, lanes, count)
    # The lanes past `awake` need no last step of their own. They are branches that have not started, or
    # paths that have not moved, where the pool stands for them.
    are_paths, ahead = first_path < _FIRST_BRANCH, chain.ahead
    paths = count * are_paths
    awake = 0 if chain.pool_size else paths
    for j in range(0, chain.target_count, trail.SPAN if ahead else 1):
        shown = awake = _step_to(chain, count, awake, are_paths, j, False, parked)
        if ahead:
            stop = min(j + trail.SPAN, chain.target_count)
            trail.begin(chain, awake)
            awake = _step_to(chain, count, awake, are_paths, stop - 1, True, parked)
            curves.follow(chain, j, stop, shown, paths, lot, sums)
        else:
            observe.observe(chain, j, chain.lanes, awake, paths - awake, pointer(sums + 32 * j))
    pointer(chain.report)[STEPS] += rows.living(lanes, count)


@entry
def drive(chain: Chain, first_replicate: int, sizes: np.ndarray, chances: np.ndarray, sums: np.ndarray) -> None:
    """Simulate one replicate for each size, into sums[replicate, target, :].

    Each has two uniform `chances`, which say where a curve is sampled and have no effect on the paths.
    """
    lanes, constants, report = pointer(chain.lanes), pointer(chain.constants), pointer(chain.report)
    tails, record = pointer(chain.tails), 3 + chain.weight_rows
    parked, flushing = [0.0 for _ in range(0)], flush_to_zero(True)
    constants[at.HORIZON] = constants[at.END]
    lanes[at.POSITION], lanes[at.TIME] = chain.start, 0.0
    run(chain, START, chain.lanes, 1)
    _commit(chain, 0, 1)
    rows.show(chain, chain.pool, 1)
    _renew(chain, pointer(chain.pool), max(chain.pool_size, 1))
    for r in range(len(sizes)):
        constants[at.REPLICATE] = first_replicate + r
        size, address = sizes[r], int64(sums.ctypes.data) + 32 * r * chain.target_count
        shift, more = replicate_uniform(constants), chain.tail_count
        lot, pool_shift = int(chances[r, 0] * curves.AUDIT), chances[r, 1]
        if chain.pool_size > 1:
            observe.spread_pool(chain, pool_shift)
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
                run(chain, START, chain.lanes, count)
                _commit(chain, 2 + chain.weight_rows, count)
                branch_path += count
            else:
                count, first_path = min(size - done, at.LANES), done
                _renew(chain, lanes, count)
                # One path from each of `size` equal slices of the law of the number of jumps, most first.
                i = 0
                while chain.tail_count and i < count:
                    until = min(count, max(i, math.ceil(tails[more - 1] * size - shift) - done)) if more else count
                    rows.fill(lanes, at.JUMPS_LEFT + i, float(chain.fewest_jumps + more), until - i)
                    more, i = more - (until < count), until
                done += count
            _walk(chain, count, first_path, lot, address, parked)
    flush_to_zero(flushing)
