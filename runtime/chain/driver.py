"""The one loop that drives every chain.

It fills the lanes, adds up what they are paid, and keeps those that go on. What a step *does* is up to the stages,
which it calls by address: it knows no scheme, quantity or barrier.

A *group* is the paths of one point in one replicate. They lie side by side in the lanes, and share a row of the sums.
"""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain.selection import choose_parents, move_lanes
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.jit import Pointer, inlined, internal, stage
from killedsde.runtime.native.module import run_list
from killedsde.runtime.native.primitives import flush_to_zero, index, keep_scalar, select
from killedsde.runtime.native.rows import end_of_group, fill

MOST_STEPS = 300_000  # to a path

# The fields of a point's start. From STATE on come its position and weights, bank by bank.
LABEL, HORIZON, TARGET, TIME, STATE = range(5)
VALUE_WEIGHT, SLOPE_WEIGHT = (STATE + (row - at.POSITION) // at.STRIDE for row in (at.P, at.A))  # of bank 0
# What is summed: the payments, their sizes and their squares; and the largest size.
SUMS = TOTAL, MAGNITUDE, SQUARE, LARGEST = range(4)
_SUM_FIELDS = len(SUMS)
# The report: the steps that were taken, and the kind of failure, if any, with the step that it came on.
REPORT = STEPS, FAILURE, FROM_TIME, FROM, TO_TIME, TO = range(6)
NOT_FINITE, ENDLESS = 1, 2
# The fields of a branch that waits its turn. The rows of its identity come first.
_BRANCH_TIME, _BRANCH_POSITION, _BRANCH_B, BRANCH_FIELDS = range(at.IDENTITY_ROWS, at.IDENTITY_ROWS + 4)
_FIRST_BRANCH = 1 << 30  # branches are numbered as paths from here

#: The rows that a new path has, and those that the driver itself needs of a step.
IDENTITY = at.PATH, at.REPLICATE, at.LABEL, at.GROUP, at.HORIZON, at.TARGET
GIVES = *IDENTITY, at.TIME, at.POSITION, at.P, at.A, at.B, at.PARENT
TAKES = at.PAID, at.IMPORTANCE, at.NEW_TIME, at.NEW_POSITION, at.NEW_P


class Orders(NamedTuple):
    setup: np.ndarray  # lists of stages: for new paths, and for each step
    step: np.ndarray
    moves: np.ndarray  # the rows that outlast a step, as `selection.moves_table` lists them
    unset: np.ndarray  # rows to fill with NaN
    unset_count: int
    points: int
    starts: np.ndarray  # by [point, field]
    first_replicate: int
    sizes: np.ndarray  # by replicate: its paths for each point
    branch_room: int  # how many branches may wait at once, or 0 if steps start none
    branches: np.ndarray  # a stack, by [branch, field]
    sums: np.ndarray  # by [replicate, point, bank, one of SUMS]
    report: np.ndarray


_orders_of = reader(Orders)


@inlined
def _fail(lanes: Pointer, report: Pointer, i: int, kind: int, time_row: int, place_row: int) -> None:
    report[FAILURE] = kind
    report[FROM_TIME] = lanes[at.TIME + i]
    report[FROM] = lanes[at.POSITION + i]
    report[TO_TIME] = lanes[time_row + i]
    report[TO] = lanes[place_row + i]


@internal
def _start_paths(lanes: Pointer, constants: Pointer, lane: int, count: int, group: int, first_path: int) -> None:
    """Put so many new paths of one group into the lanes from `lane` on."""
    keep_scalar()
    orders = _orders_of(constants)
    banks = index(constants, slots.BANKS)
    replicate, point = divmod(group, orders.points)
    start = point * (STATE + banks * at.STATE_ROWS)
    for k in range(count):
        lanes[at.PATH + lane + k] = first_path + k
    fill(lanes, at.REPLICATE + lane, count, float(orders.first_replicate + replicate))
    fill(lanes, at.GROUP + lane, count, float(group))
    fill(lanes, at.LABEL + lane, count, orders.starts[start + LABEL])
    fill(lanes, at.HORIZON + lane, count, orders.starts[start + HORIZON])
    fill(lanes, at.TARGET + lane, count, orders.starts[start + TARGET])
    fill(lanes, at.TIME + lane, count, orders.starts[start + TIME])
    for bank in range(banks):
        for k in range(at.STATE_ROWS):
            row = at.POSITION + bank * at.BANK + k * at.STRIDE
            fill(lanes, row + lane, count, orders.starts[start + STATE + bank * at.STATE_ROWS + k])


@internal
def _start_branches(lanes: Pointer, branches: Pointer, first: int, count: int, first_path: int) -> None:
    """Take so many off the stack, from `first` on."""
    keep_scalar()
    for i in range(count):
        branch = (first + i) * BRANCH_FIELDS
        for k in range(at.IDENTITY_ROWS):
            lanes[k * at.STRIDE + i] = branches[branch + k]
        lanes[at.PATH + i] = first_path + i
        lanes[at.TIME + i] = branches[branch + _BRANCH_TIME]
        lanes[at.POSITION + i] = branches[branch + _BRANCH_POSITION]
        lanes[at.P + i] = 0.0
        lanes[at.A + i] = 0.0
        lanes[at.B + i] = branches[branch + _BRANCH_B]


@internal
def _park_branches(lanes: Pointer, constants: Pointer, count: int, parked: int) -> int:
    """Put the branches that a step has started on the stack. Returns how many it then holds."""
    keep_scalar()
    orders = _orders_of(constants)
    for i in range(count):
        if lanes[at.BRANCH_B + i] == 0.0:
            continue
        if parked == orders.branch_room:
            _fail(lanes, orders.report, i, ENDLESS, at.END_TIME, at.NEW_POSITION)
            break
        branch = parked * BRANCH_FIELDS
        for k in range(at.IDENTITY_ROWS):
            orders.branches[branch + k] = lanes[k * at.STRIDE + i]
        orders.branches[branch + _BRANCH_TIME] = lanes[at.NEW_TIME + i]
        orders.branches[branch + _BRANCH_POSITION] = lanes[at.BRANCH_POSITION + i]
        orders.branches[branch + _BRANCH_B] = lanes[at.BRANCH_B + i]
        parked += 1
    return parked


@internal
def _collect(lanes: Pointer, constants: Pointer, first: int, last: int) -> None:
    """Add the payments of one group's lanes to its sums, and report any lane that is not finite."""
    keep_scalar()
    orders = _orders_of(constants)
    banks = index(constants, slots.BANKS)
    for bank in range(banks):
        k = (index(lanes, at.GROUP + first) * banks + bank) * _SUM_FIELDS
        total = orders.sums[k + TOTAL]
        magnitude = orders.sums[k + MAGNITUDE]
        square = orders.sums[k + SQUARE]
        largest = orders.sums[k + LARGEST]
        for i in range(first, last):
            paid = lanes[at.PAID + bank * at.BANK + i]
            total += paid
            magnitude += abs(paid)
            square += paid * paid
            largest = select(abs(paid) > largest, abs(paid), largest)
            if not abs(paid) < math.inf:
                _fail(lanes, orders.report, i, NOT_FINITE, at.PAID_TIME, at.PAID_AT)
            if not lanes[at.IMPORTANCE + i] < math.inf:
                _fail(lanes, orders.report, i, NOT_FINITE, at.END_TIME, at.NEW_POSITION)
        orders.sums[k + TOTAL] = total
        orders.sums[k + MAGNITUDE] = magnitude
        orders.sums[k + SQUARE] = square
        orders.sums[k + LARGEST] = largest


@inlined
def _settle(lanes: Pointer, constants: Pointer, count: int) -> int:
    """After a step: pay each group, choose which of its paths go on, and count them all."""
    kept = 0
    first = 0
    while first < count:
        last = end_of_group(lanes, first, count)
        _collect(lanes, constants, first, last)
        kept += choose_parents(lanes, constants, first, last, kept)
        first = last
    return kept


@stage(reads=TAKES, writes=GIVES)
def drive(lanes: Pointer, constants: Pointer, replicates: int) -> None:
    """Simulate so many replicates of every point."""
    keep_scalar()
    orders = _orders_of(constants)
    report = orders.report
    was_flushing = flush_to_zero(True)
    for k in range(orders.unset_count):
        fill(lanes, index(orders.unset, k), at.LANES, math.nan)
    groups = replicates * orders.points
    group = 0  # the next path to start is number `path` of this group
    path = 0
    parked = 0
    next_branch = _FIRST_BRANCH
    while (group < groups or parked > 0) and report[FAILURE] == 0.0:
        count = 0
        if group == groups or parked >= at.LANES:
            count = min(parked, at.LANES)
            parked -= count
            _start_branches(lanes, orders.branches, parked, count, next_branch)
            next_branch += count
        else:
            while count < at.LANES and group < groups:
                size = index(orders.sizes, group // orders.points)
                started = min(size - path, at.LANES - count)
                _start_paths(lanes, constants, count, started, group, path)
                count += started
                path += started
                if path == size:
                    group += 1
                    path = 0

        constants[slots.ROUND] = 0.0
        run_list(orders.setup, lanes, constants, count)
        while count > 0 and report[FAILURE] == 0.0:
            run_list(orders.step, lanes, constants, count)
            report[STEPS] += count
            if orders.branch_room > 0:
                parked = _park_branches(lanes, constants, count, parked)
            if constants[slots.ROUND] > 10 * MOST_STEPS:
                _fail(lanes, report, 0, ENDLESS, at.END_TIME, at.NEW_POSITION)
            count = _settle(lanes, constants, count)
            move_lanes(lanes, orders.moves, count)
            constants[slots.ROUND] += 1.0
    flush_to_zero(was_flushing)
