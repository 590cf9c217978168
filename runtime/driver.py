"""The one loop that drives every chain.

It keeps time, fills and sorts the lanes, and adds up results. What a step *does* is up to the stages,
which it calls by address: it knows no scheme, quantity or barrier.
"""

import math

import numpy as np
from numba import boolean, int64

from killedsde.runtime import clock, rows, trail
from killedsde.runtime import layout as at
from killedsde.runtime.chain import (
    DRAW,
    FAILED,
    FAILED_DT,
    FAILED_FROM,
    FAILED_TIME,
    FAILED_TO,
    FINISH,
    GAPS,
    OBSERVED,
    START,
    STEP,
    STEPS,
    TOTAL,
    Chain,
)
from killedsde.runtime.draws import replicate_uniform
from killedsde.runtime.jit import Pointer, entry, internal, run_stages
from killedsde.runtime.primitives import flush_to_zero, pointer

_FIRST_BRANCH = 1 << 30  # branches are numbered as paths from here


@internal
def _run(chain: Chain, row: int, count: int) -> None:
    lanes = chain.viewed if row == FINISH else chain.lanes
    padded = (count + at.VECTOR - 1) // at.VECTOR * at.VECTOR
    run_stages((chain.stages + 8 * row * chain.width, lanes, chain.constants, chain.table), padded)


@internal
def _fail(chain: Chain, lanes: Pointer, row: int, count: int) -> None:
    """Report the first living lane in which this row is not finite."""
    report, horizon = pointer(chain.report), pointer(chain.constants)[at.HORIZON]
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
        if not rows.copy(rows.row_pointer(chain, new), rows.row_pointer(chain, row), count):
            _fail(chain, pointer(chain.lanes), new, count)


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
                _fail(chain, lanes, branch + k * at.STRIDE, count)
        elif size > 0.0:
            for k in range(1 + chain.weight_rows, 1, -1):
                parked.append(lanes[branch + k * at.STRIDE + i])
            parked.append(lanes[branch + i])
            parked.append(lanes[at.JUMPS_LEFT + i])
            parked.append(lanes[at.TIME + i] + lanes[at.DT + i])


@entry
def _step_to(chain: Chain, count: int, awake: int, are_paths: bool, j: int, ahead: bool, parked: list[float]) -> int:
    """Take every step that ends before target j, leaving a trail if it is `ahead`. Returns how many are awake."""
    lanes, report = pointer(chain.lanes), pointer(chain.report)
    pointer(chain.constants)[at.HORIZON] = horizon = pointer(chain.targets)[3 * j]
    asleep = rows.row_pointer(chain, awake)
    woken = rows.gather(chain, asleep, count - awake, horizon, are_paths)
    if ahead and not are_paths:
        trail.locate(pointer(chain.trail), asleep, woken, are_paths)
        trail.leave(chain, asleep, woken)
    due = rows.gather(chain, lanes, awake + woken, horizon, True)
    while due and report[FAILED] == 0.0:
        _run(chain, DRAW, due)
        _run(chain, STEP, due)
        if chain.branches:
            _park_branches(chain, due, parked)
        _commit(chain, 0, due)
        if ahead:
            trail.locate(pointer(chain.trail), lanes, due, ahead)
        clock.advance(chain, lanes, due)
        _run(chain, GAPS, due)
        clock.schedule(chain, lanes, due)
        if ahead:
            trail.leave(chain, lanes, due)
        report[STEPS] += due
        due = rows.gather(chain, lanes, due, horizon, True)
    return awake + woken


@internal
def _observe(chain: Chain, j: int, awake: int, unmoved: int, sums: Pointer) -> int:
    """Take the last steps to target j and add them up. Returns how many paths took one.

    Paths that have not moved all share one last step, which is taken once and kept.
    """
    view, constants, kept = pointer(chain.viewed), pointer(chain.constants), pointer(chain.unmoved)
    target = pointer(chain.targets + 24 * j)
    constants[at.HORIZON], constants[at.TARGET], constants[at.Z] = target[0], target[1], target[2]
    count, living = awake + (unmoved > 0 and math.isnan(kept[j])), 0
    if count:
        _run(chain, FINISH, count)
        living = rows.tally(view, awake, 1, target[0], sums)
        pointer(chain.report)[OBSERVED] += count
    if unmoved:
        view[at.ESTIMATE + awake] = kept[j] = view[at.ESTIMATE + awake] if count > awake else kept[j]
        living += rows.tally(pointer(chain.viewed + 8 * awake), 1, unmoved, target[0], sums)
    if not math.isfinite(sums[TOTAL]):
        _fail(chain, view, at.ESTIMATE, count)
    return living


@entry
def _walk(chain: Chain, count: int, first_path: int, sums: int, parked: list[float]) -> None:
    """Take the lanes, whose time and state are set, past every target."""
    lanes = pointer(chain.lanes)
    rows.number(lanes, first_path, count)
    _run(chain, DRAW, count)
    rows.copy(rows.row_pointer(chain, at.NORMAL), rows.row_pointer(chain, at.LAST_NORMAL), count)
    rows.copy(rows.row_pointer(chain, at.TOSS), rows.row_pointer(chain, at.LAST_TOSS), count)
    _run(chain, GAPS, count)
    clock.schedule(chain, lanes, count)
    # The lanes past `awake` need no last step of their own. They are branches that have not started, or
    # paths that have not moved, which are all alike unless the last step is random.
    are_paths, ahead = first_path < _FIRST_BRANCH, chain.viewed != chain.lanes
    living, awake = 0, count if are_paths and chain.last_drawn else 0
    span = trail.SPAN if ahead else 1
    for first in range(0, chain.target_count, span):
        stop = min(first + span, chain.target_count)
        shown = awake = _step_to(chain, count, awake, are_paths, first, boolean(False), parked)
        if ahead:
            trail.begin(chain, first, stop, count, awake)
            awake = _step_to(chain, count, awake, are_paths, stop - 1, ahead, parked)
        for j in range(first, stop):
            shown = trail.replay(chain, j - first, shown) if ahead else shown
            living = _observe(chain, j, shown, (count - shown) * are_paths, pointer(sums + 32 * j))
    pointer(chain.report)[STEPS] += living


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
                    rows.fill(lanes, at.POSITION + k * at.STRIDE, initial[k], count)
                rows.fill(lanes, at.TIME, 0.0, count)
                # One path from each of `size` equal slices of the law of the number of jumps, most first.
                i = 0
                while chain.tail_count and i < count:
                    until = min(count, max(i, math.ceil(tails[more - 1] * size - shift) - done)) if more else count
                    rows.fill(lanes, at.JUMPS_LEFT + i, float(chain.fewest_jumps + more), until - i)
                    more, i = more - (until < count), until
                done += count
            _walk(chain, count, first_path, address, parked)
    flush_to_zero(flushing)
