"""The one loop that drives every chain.

It fills the lanes, adds up what they are paid, and keeps those that go on. What a step *does* is up to the stages,
which it calls by address: it knows no scheme, quantity or barrier.
"""

import math

from killedsde.runtime.chain.selection import select_paths
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, internal, stage
from killedsde.runtime.native.module import run_list
from killedsde.runtime.native.primitives import array_at, flush_to_zero, index, keep_scalar

MOST_STEPS = 300_000  # to a path

# A row of INPUTS: a point's start. Its position and weights follow, bank by bank.
LABEL, HORIZON, TARGET, TIME, STATE = range(5)
# OUTPUTS has, by replicate, point and bank: the sums of the payments, their sizes and squares, and the largest size.
SUMS = TOTAL, MAGNITUDE, SQUARE, LARGEST = range(4)
# INDICES says what to do, and takes the report. The size of each replicate follows.
POINTS, FIRST_REPLICATE, ROOM, STEPS, FAILURE, FROM_TIME, FROM, TO_TIME, TO, SIZES = range(10)
NOT_FINITE, ENDLESS = 1, 2  # kinds of FAILURE
#: WORK is a stack, with room for ROOM branches: each one's identity, time, position and B.
BRANCH_FIELDS = at.IDENTITY_ROWS + 3
_FIRST_BRANCH = 1 << 30  # branches are numbered as paths from here


@internal
def _fail(lanes: Pointer, job: Pointer, i: int, kind: int, time_row: int, place_row: int) -> None:
    job[FAILURE], job[FROM_TIME], job[FROM] = kind, lanes[at.TIME + i], lanes[at.POSITION + i]
    job[TO_TIME], job[TO] = lanes[time_row + i], lanes[place_row + i]


@internal
def _collect(lanes: Pointer, constants: Pointer, count: int, parked: int) -> int:
    """Add up a step's payments, and set its branches aside. Returns how many are parked."""
    keep_scalar()
    job = array_at(constants, slots.INDICES)
    sums = array_at(constants, slots.OUTPUTS)
    stack = array_at(constants, slots.WORK)
    banks = index(constants, slots.BANKS)
    for i in range(count):
        for bank in range(banks):
            paid, k = lanes[at.PAID + bank * at.BANK + i], 4 * (index(lanes, at.SLOT + i) * banks + bank)
            sums[k + TOTAL] += paid
            sums[k + MAGNITUDE] += abs(paid)
            sums[k + SQUARE] += paid * paid
            sums[k + LARGEST] = max(sums[k + LARGEST], abs(paid))
            if not abs(paid) < math.inf:
                _fail(lanes, job, i, NOT_FINITE, at.PAID_TIME, at.PAID_AT)
        if not lanes[at.WORTH + i] < math.inf:
            _fail(lanes, job, i, NOT_FINITE, at.END_TIME, at.NEW_POSITION)
        if job[ROOM] > 0.0 and lanes[at.BRANCH_B + i] != 0.0:
            if parked == job[ROOM]:
                _fail(lanes, job, i, ENDLESS, at.END_TIME, at.NEW_POSITION)
                break
            k, parked = parked * BRANCH_FIELDS, parked + 1
            for n in range(at.IDENTITY_ROWS):
                stack[k + n] = lanes[n * at.STRIDE + i]
            k += at.IDENTITY_ROWS
            stack[k], stack[k + 1] = lanes[at.NEW_TIME + i], lanes[at.BRANCH_POSITION + i]
            stack[k + 2] = lanes[at.BRANCH_B + i]
    return parked


@internal
def _start_branches(lanes: Pointer, stack: Pointer, first: int, count: int, number: int) -> None:
    keep_scalar()
    for i in range(count):
        k = (first + i) * BRANCH_FIELDS
        for n in range(at.IDENTITY_ROWS + 1):
            lanes[n * at.STRIDE + i] = stack[k + n]
        lanes[at.POSITION + i], lanes[at.B + i] = stack[k + at.IDENTITY_ROWS + 1], stack[k + at.IDENTITY_ROWS + 2]
        lanes[at.PATH + i], lanes[at.P + i], lanes[at.A + i] = number + i, 0.0, 0.0


@internal
def _start_path(lanes: Pointer, constants: Pointer, i: int, slot: int, path: int) -> None:
    keep_scalar()
    job = array_at(constants, slots.INDICES)
    starts = array_at(constants, slots.INPUTS)
    banks = index(constants, slots.BANKS)
    replicate, point = divmod(slot, index(job, POINTS))
    k = point * (STATE + banks * at.STATE_ROWS)
    lanes[at.PATH + i], lanes[at.REPLICATE + i], lanes[at.SLOT + i] = path, job[FIRST_REPLICATE] + replicate, slot
    lanes[at.LABEL + i], lanes[at.TIME + i] = starts[k + LABEL], starts[k + TIME]
    lanes[at.HORIZON + i], lanes[at.TARGET + i] = starts[k + HORIZON], starts[k + TARGET]
    for bank in range(banks):
        for n in range(at.STATE_ROWS):
            lanes[at.POSITION + bank * at.BANK + n * at.STRIDE + i] = starts[k + STATE + bank * at.STATE_ROWS + n]


@stage
def drive(lanes: Pointer, constants: Pointer, replicates: int) -> None:
    """Simulate so many replicates of every point, with the step that STAGES lists."""
    keep_scalar()
    job, flushing = array_at(constants, slots.INDICES), flush_to_zero(True)
    points, slot, path, parked, branches = index(job, POINTS), 0, 0, 0, _FIRST_BRANCH
    while (slot < replicates * points or parked) and job[FAILURE] == 0.0:
        count = 0
        if slot == replicates * points or parked >= at.LANES:
            count = min(parked, at.LANES)
            _start_branches(lanes, array_at(constants, slots.WORK), parked - count, count, branches)
            parked, branches = parked - count, branches + count
        else:
            while count < at.LANES and slot < replicates * points:
                _start_path(lanes, constants, count, slot, path)
                count, path = count + 1, path + 1
                if path >= job[SIZES + slot // points]:
                    slot, path = slot + 1, 0
        constants[slots.ROUND] = 0.0
        while count and job[FAILURE] == 0.0:
            run_list(array_at(constants, slots.STAGES), lanes, constants, count)
            job[STEPS] += count
            parked = _collect(lanes, constants, count, parked)
            if constants[slots.ROUND] > 10 * MOST_STEPS:
                _fail(lanes, job, 0, ENDLESS, at.END_TIME, at.NEW_POSITION)
            count = select_paths(lanes, constants, count)
            constants[slots.ROUND] += 1.0
    flush_to_zero(flushing)
