"""Copying, sorting and adding up rows of lanes."""

import math

from numba import int64

from killedsde.runtime.chain.chain import LARGEST, MAGNITUDE, SQUARE, TOTAL, Chain
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.jit import Pointer, inlined, internal, summing
from killedsde.runtime.native.primitives import bits, from_bits, pointer, select, vectorise

_NO_SIGN = 0x7FFFFFFFFFFFFFFF


@inlined
def row_pointer(chain: Chain, offset: int) -> Pointer:
    return pointer(chain.lanes + 8 * offset)


@internal
def copy(before: Pointer, after: Pointer, count: int) -> bool:
    """Copy a row, and say whether every value was finite."""
    vectorise()
    finite = 0
    for i in range(count):
        after[i] = before[i]
        finite += abs(before[i]) < math.inf
    return finite == count


@internal
def fill(lanes: Pointer, row: int, value: float, count: int) -> None:
    vectorise()
    for i in range(count):
        lanes[row + i] = value


@internal
def show(chain: Chain, view: int, count: int) -> None:
    """Copy what a last step reads from the first lanes to those at this address."""
    for k in range(at.SEEN_ROWS + chain.state_rows):
        row = k * at.STRIDE if k < at.SEEN_ROWS else at.POSITION + (k - at.SEEN_ROWS) * at.STRIDE
        copy(row_pointer(chain, row), pointer(view + 8 * row), count)


@internal
def number(lanes: Pointer, first: int, count: int) -> None:
    vectorise()
    for i in range(count):
        lanes[at.PATH + i], lanes[at.DRAWS + i], lanes[at.WAIT + i] = first + i, 0.0, 0.0


@inlined
def is_due(lanes: Pointer, i: int, horizon: float, ends: bool) -> bool:
    """Whether a lane's next step ends (or starts) before the horizon. All who ask must agree to the last bit."""
    return bool(lanes[at.TIME + i] + select(ends, lanes[at.DT + i], 0.0) < horizon)


@inlined
def _swap(lanes: Pointer, row: int, i: int, j: int) -> None:
    lanes[row + i], lanes[row + j] = lanes[row + j], lanes[row + i]


@internal
def gather(chain: Chain, lanes: Pointer, count: int, horizon: float, ends: bool) -> int:
    """Bring to the front the lanes whose next step ends (or starts) before the horizon, and count them."""
    vectorise()
    due = placed = 0
    for i in range(count):
        due += is_due(lanes, i, horizon, ends)
    for i in range(due):
        placed += is_due(lanes, i, horizon, ends)
    if placed < due:
        # List the lanes that are out of place, with no branch to mispredict, in two rows that are spent.
        for row, start, wanted in ((at.GAP, 0, False), (at.GAP_ELL, due, True)):
            found, i = 0, start
            while found < due - placed:
                lanes[row + found] = i
                found, i = found + (is_due(lanes, i, horizon, ends) == wanted), i + 1
        for n in range(due - placed):
            front, back = int64(lanes[at.GAP + n]), int64(lanes[at.GAP_ELL + n])
            for k in range(at.PATH_ROWS):
                _swap(lanes, k * at.STRIDE, front, back)
            for k in range(chain.state_rows):
                _swap(lanes, at.POSITION + k * at.STRIDE, front, back)
    return due


@summing
def tally(lanes: Pointer, count: int, horizon: float, sums: Pointer) -> float:
    """Add the lanes' estimates to the sums, and return their total."""
    vectorise()
    total = magnitude = square = 0.0
    largest = 0
    for i in range(count):
        value, copies = select(lanes[at.TIME + i] < horizon, lanes[at.ESTIMATE + i], 0.0), lanes[at.COPIES + i]
        total += copies * (value + lanes[at.PAID + i])
        magnitude += copies * abs(value)
        square += copies * value * value
        largest = max(largest, bits(value) & _NO_SIGN)
    sums[TOTAL] += total
    sums[MAGNITUDE] += magnitude
    sums[SQUARE] += square
    sums[LARGEST] = max(sums[LARGEST], from_bits(largest))
    return total


@internal
def living(lanes: Pointer, count: int) -> int:
    """How many have not retired."""
    vectorise()
    found = 0
    for i in range(count):
        found += lanes[at.TIME + i] < math.inf
    return found
