"""Stages that look a point (AT_TIME, AT) up in the mesh, and read the guide's table there."""

from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, inlined, stage
from killedsde.runtime.native.lookup import search
from killedsde.runtime.native.primitives import array_at, eight_polynomials, index, keep_scalar, select, sixteen_doubles

_in_time = eight_polynomials(of.TIME_TERMS)  # a patch has one for each of its powers of ξ
_LEVEL_SHARE = 1e-4  # of half a cell


@inlined
def slab_at(constants: Pointer, time: float) -> int:
    """The offset of the slab that holds a time. The end of an epoch is its atom's."""
    count = index(constants, slots.SLAB_COUNT)
    return search(array_at(constants, slots.SLABS), of.START, of.SLAB_FIELDS, count, time) * of.SLAB_FIELDS


@inlined
def patch_at(constants: Pointer, slab: int, place: float) -> tuple[int, int, float]:
    """The patch, its cell, and the place on a scale where that cell is [−1, 1]. Beyond the mesh it is the last."""
    slabs, cells = array_at(constants, slots.SLABS), array_at(constants, slots.CELLS)
    first = index(slabs, slab + of.CELL)
    k = search(cells, first * of.CELL_FIELDS + of.LEFT, of.CELL_FIELDS, index(slabs, slab + of.CELL_COUNT), place)
    cell = (first + k) * of.CELL_FIELDS
    return index(slabs, slab + of.PATCH) + k, first + k, (place - cells[cell + of.LEFT]) / cells[cell + of.HALF] - 1.0


@inlined
def _enter(lanes: Pointer, constants: Pointer, i: int, first_field: int) -> None:
    slabs, slab = array_at(constants, slots.SLABS), slab_at(constants, lanes[at.AT_TIME + i])
    lanes[at.SLAB + i] = slab
    for k in range(first_field - of.ATOM, of.SLAB_FIELDS - of.ATOM):
        lanes[at.ATOM + k * at.STRIDE + i] = slabs[slab + of.ATOM + k]


@stage
def find(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Fill the rows that depend on the slab."""
    for i in range(count):
        _enter(lanes, constants, i, of.ATOM)
        lanes[at.SITE + i] = lanes[at.SUNK_LOW + i] = lanes[at.SUNK_HIGH + i] = 0.0


@stage
def hop(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Look at where `cross` has sent each lane. The rows that tell of the date stay as they are."""
    keep_scalar()
    for i in range(count):
        lanes[at.AT_TIME + i] = select(lanes[at.ATOM + i] > 0.0, lanes[at.RESUME + i], lanes[at.AT_TIME + i])
        for bank in range(index(constants, slots.BANKS)):
            lanes[at.AT + bank * at.BANK + i] = lanes[at.AFTER + bank * at.BANK + i]
        _enter(lanes, constants, i, of.LIFT_LOW)


@inlined
def motion_at(constants: Pointer, cell: int, bank: int, s: float) -> tuple[float, float, float]:
    """The mesh's velocity in a parameter, and its first two derivatives in ξ. It rests at its ends and beyond."""
    cubic, k = array_at(constants, slots.MOTION), 4 * (cell * (index(constants, slots.BANKS) - 1) + bank - 1)
    rate = 1.0 / array_at(constants, slots.CELLS)[cell * of.CELL_FIELDS + of.HALF]
    velocity = cubic[k] + s * (cubic[k + 1] + s * (cubic[k + 2] + s * cubic[k + 3]))
    slope = cubic[k + 1] + s * (2.0 * cubic[k + 2] + 3.0 * s * cubic[k + 3])
    return velocity, slope * rate, (2.0 * cubic[k + 2] + 6.0 * s * cubic[k + 3]) * rate * rate


@stage
def pin(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Let each point move with the mesh as a parameter changes. No break then passes over it."""
    keep_scalar()
    for i in range(count):
        _, cell, s = patch_at(constants, index(lanes, at.SLAB + i), lanes[at.AT + i])
        for bank in range(1, index(constants, slots.BANKS)):
            velocity, stretch, _ = motion_at(constants, cell, bank, s)
            lanes[at.AT + bank * at.BANK + i] = velocity
            lanes[at.VOLUME + bank * at.BANK + i] = stretch * lanes[at.VOLUME + i]


@stage
def blank(lanes: Pointer, constants: Pointer, count: int) -> None:
    """The plain chain's table: 1 under the carrier, and else 0."""
    keep_scalar()
    for bank in range(index(constants, slots.BANKS)):
        for row in range(at.V, at.V_XX + 1, at.STRIDE):
            for i in range(count):
                lanes[row + bank * at.BANK + i] = 0.0
    for i in range(count):
        lanes[at.V + i] = select(constants[slots.CARRY_UNTIL] + lanes[at.AT_TIME + i] > 0.0, 1.0, 0.0)


@inlined
def _beside_level_end(constants: Pointer, place: float, rate: float) -> float:
    """The offset from an end that paths come back from, if it is so small that V' is V'' times it; and else 0.

    The residual divides V' by that offset, and would magnify the polynomial's rounding without bound.
    """
    for side in range(2):
        if constants[slots.RETURNS_LOW + side] > 0.0 and abs(place - side) * rate < _LEVEL_SHARE:
            return place - side
    return 0.0


@stage
def read(lanes: Pointer, constants: Pointer, count: int) -> None:
    """V and its derivatives. Beyond the mesh V goes on along its tangent."""
    keep_scalar()
    slabs = array_at(constants, slots.SLABS)
    values = array_at(constants, slots.VALUES)
    banks, terms = index(constants, slots.BANKS), sixteen_doubles()
    for i in range(count):
        slab = index(lanes, at.SLAB + i)
        patch, cell, local = patch_at(constants, slab, lanes[at.AT + i])
        s, rate = max(min(local, 1.0), -1.0), 1.0 / array_at(constants, slots.CELLS)[cell * of.CELL_FIELDS + of.HALF]
        length, beyond = slabs[slab + of.END] - slabs[slab + of.START], local - s
        offset = _beside_level_end(constants, lanes[at.AT + i], rate)
        speed = select(length > 0.0, 2.0 / length, 0.0)
        r = (lanes[at.AT_TIME + i] - slabs[slab + of.START]) * speed - 1.0
        for bank in range(banks):
            first = (patch * banks + bank) * of.TERMS * of.TIME_TERMS
            value = slope = bend = change = turn = 0.0
            _in_time(values, first, r, terms)
            for n in range(of.TERMS - 1, -1, -1):
                value, slope, bend = value * s + terms[n], slope * s + value, bend * s + 2.0 * slope
                change, turn = change * s + terms[of.TERMS + n], turn * s + change
            value, change = value + beyond * slope, (change + beyond * turn) * speed
            slope, bend = slope * rate, select(abs(beyond) > 1e-12, 0.0, bend * rate * rate)
            slope = select(offset != 0.0, bend * offset, slope)
            if bank:  # the table holds the derivative at a point that moves with the mesh, and AT may not
                velocity, stretch, warp = motion_at(constants, cell, bank, s)
                slip, v_x, v_xx = lanes[at.AT + bank * at.BANK + i] - velocity, lanes[at.V_X + i], lanes[at.V_XX + i]
                value, slope = value + slip * v_x, slope + slip * v_xx - stretch * v_x
                bend -= 2.0 * stretch * v_xx + warp * v_x
            own = bank * at.BANK + i
            lanes[at.V + own], lanes[at.V_T + own] = value, change
            lanes[at.V_X + own], lanes[at.V_XX + own] = slope, bend
