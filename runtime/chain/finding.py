"""Stages that look a point (AT_TIME, AT) up in the mesh, and read the guide's table there."""

from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, inlined, internal, stage
from killedsde.runtime.native.lookup import search
from killedsde.runtime.native.primitives import array_at, eight_polynomials, index, keep_scalar, select, sixteen_doubles
from killedsde.runtime.native.rows import copy, fill

_in_time = eight_polynomials(of.TIME_TERMS)  # a patch has one for each of its powers of ξ
_LEVEL_SHARE = 1e-4  # of half a cell: nearer than this to an end that paths come back from, V' is taken from V''

# A slab's fields that are the same throughout its epoch, and the rows that they are copied to.
_DATE_ROWS = at.FINAL, at.CHECKED, at.MEETS, at.RESUME
_LIFT_ROWS = at.LIFT_LOW, at.LIFT_HIGH, at.OPEN_LOW, at.OPEN_HIGH
_GUIDE_ROWS = at.V, at.V_T, at.V_X, at.V_XX


@inlined
def slab_at(constants: Pointer, time: float) -> int:
    """The offset of the slab that holds a time. The end of an epoch is its atom's."""
    count = index(constants, slots.SLAB_COUNT)
    return search(array_at(constants, slots.SLABS), of.START, of.SLAB_FIELDS, count, time) * of.SLAB_FIELDS


@inlined
def patch_at(constants: Pointer, slab: int, place: float) -> tuple[int, int, float]:
    """The patch, its cell, and the place on a scale where that cell is [−1, 1]. Beyond the mesh it is the last."""
    slabs = array_at(constants, slots.SLABS)
    cells = array_at(constants, slots.CELLS)
    first = index(slabs, slab + of.CELL)
    k = search(cells, first * of.CELL_FIELDS + of.LEFT, of.CELL_FIELDS, index(slabs, slab + of.CELL_COUNT), place)
    cell = (first + k) * of.CELL_FIELDS
    s = (place - cells[cell + of.LEFT]) / cells[cell + of.HALF] - 1.0
    return index(slabs, slab + of.PATCH) + k, first + k, s


@internal
def copy_epoch_fields(lanes: Pointer, constants: Pointer, count: int, first_field: int, last_field: int) -> None:
    """These fields of each lane's SLAB, to the rows of the same names."""
    keep_scalar()
    slabs = array_at(constants, slots.SLABS)
    has_one_epoch = slabs[of.FINAL] > 0.0
    for field in range(first_field, last_field + 1):
        row = at.FINAL + (field - of.FINAL) * at.STRIDE
        if has_one_epoch:
            fill(lanes, row, count, slabs[field])
        else:
            for i in range(count):
                lanes[row + i] = slabs[index(lanes, at.SLAB + i) + field]


@stage(reads=[at.AT_TIME], writes=[at.SLAB, at.ATOM, *_DATE_ROWS, *_LIFT_ROWS, at.SITE, at.SUNK_LOW, at.SUNK_HIGH])
def find(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Fill the rows that depend on the slab. The point is an ordinary one until `sites` says otherwise."""
    keep_scalar()
    slabs = array_at(constants, slots.SLABS)
    for i in range(count):
        slab = slab_at(constants, lanes[at.AT_TIME + i])
        lanes[at.SLAB + i] = slab
        lanes[at.ATOM + i] = slabs[slab + of.ATOM]
    copy_epoch_fields(lanes, constants, count, of.FINAL, of.OPEN_HIGH)
    fill(lanes, at.SITE, count, 0.0)
    fill(lanes, at.SUNK_LOW, count, 0.0)
    fill(lanes, at.SUNK_HIGH, count, 0.0)


@stage(reads=[at.SLAB, at.AT_TIME, at.EPOCH_END], writes=[at.ATOM, *_DATE_ROWS])
def find_end(lanes: Pointer, constants: Pointer, count: int) -> None:
    """What `cross` needs at a step's end, with no search: that is in the epoch of the start's SLAB."""
    for i in range(count):
        lanes[at.ATOM + i] = select(lanes[at.AT_TIME + i] >= lanes[at.EPOCH_END + i], 1.0, 0.0)
    copy_epoch_fields(lanes, constants, count, of.FINAL, of.RESUME)


@stage(reads=[at.ATOM, at.RESUME, at.AT_TIME, at.AFTER], writes=[at.AT_TIME, at.AT, at.SLAB, *_LIFT_ROWS])
def hop(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Look at where `cross` has sent each lane. The rows that tell of the date stay as they are."""
    keep_scalar()
    for i in range(count):
        time = select(lanes[at.ATOM + i] > 0.0, lanes[at.RESUME + i], lanes[at.AT_TIME + i])
        lanes[at.AT_TIME + i] = time
        lanes[at.SLAB + i] = slab_at(constants, time)
    for bank in range(index(constants, slots.BANKS)):
        copy(lanes, at.AT + bank * at.BANK, at.AFTER + bank * at.BANK, count)
    copy_epoch_fields(lanes, constants, count, of.LIFT_LOW, of.OPEN_HIGH)


@inlined
def motion_at(constants: Pointer, cell: int, bank: int, s: float) -> tuple[float, float, float]:
    """The mesh's velocity in a parameter, and its first two derivatives in ξ. It rests at its ends and beyond."""
    cubic = array_at(constants, slots.MOTION)
    parameters = index(constants, slots.BANKS) - 1
    k = 4 * (cell * parameters + bank - 1)
    rate = 1.0 / array_at(constants, slots.CELLS)[cell * of.CELL_FIELDS + of.HALF]
    velocity = cubic[k] + s * (cubic[k + 1] + s * (cubic[k + 2] + s * cubic[k + 3]))
    slope = cubic[k + 1] + s * (2.0 * cubic[k + 2] + 3.0 * s * cubic[k + 3])
    bend = 2.0 * cubic[k + 2] + 6.0 * s * cubic[k + 3]
    return velocity, slope * rate, bend * rate * rate


@stage(reads=[at.SLAB, at.AT, at.VOLUME], writes=[at.AT, at.VOLUME])
def pin(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Let each point move with the mesh as a parameter changes. No break then passes over it."""
    keep_scalar()
    for i in range(count):
        _, cell, s = patch_at(constants, index(lanes, at.SLAB + i), lanes[at.AT + i])
        for bank in range(1, index(constants, slots.BANKS)):
            velocity, stretch, _ = motion_at(constants, cell, bank, s)
            lanes[at.AT + bank * at.BANK + i] = velocity
            lanes[at.VOLUME + bank * at.BANK + i] = stretch * lanes[at.VOLUME + i]


@stage(reads=[at.AT_TIME], writes=_GUIDE_ROWS)
def blank(lanes: Pointer, constants: Pointer, count: int) -> None:
    """The plain chain's table: 1 under the carrier, and else 0."""
    keep_scalar()
    for bank in range(index(constants, slots.BANKS)):
        for row in range(at.V, at.V_XX + 1, at.STRIDE):
            fill(lanes, row + bank * at.BANK, count, 0.0)
    for i in range(count):
        is_carried = constants[slots.CARRY_UNTIL] + lanes[at.AT_TIME + i] > 0.0
        lanes[at.V + i] = select(is_carried, 1.0, 0.0)


@inlined
def _beside_level_end(constants: Pointer, place: float, rate: float) -> float:
    """The offset from an end that paths come back from, if it is so small that V' is V'' times it; and else 0.

    The residual divides V' by that offset, and would magnify the polynomial's rounding without bound.
    """
    if constants[slots.RETURNS_LOW] > 0.0 and abs(place) * rate < _LEVEL_SHARE:
        return place
    if constants[slots.RETURNS_HIGH] > 0.0 and abs(place - 1.0) * rate < _LEVEL_SHARE:
        return place - 1.0
    return 0.0


@stage(reads=[at.SLAB, at.AT_TIME, at.AT], writes=_GUIDE_ROWS)
def read(lanes: Pointer, constants: Pointer, count: int) -> None:
    """V and its derivatives. Beyond the mesh V goes on along its tangent."""
    keep_scalar()
    slabs = array_at(constants, slots.SLABS)
    cells = array_at(constants, slots.CELLS)
    table = array_at(constants, slots.VALUES)
    banks = index(constants, slots.BANKS)
    terms = sixteen_doubles()  # the coefficients in s at this time, and then their slopes in r
    for i in range(count):
        # The patch is the square of s and r in [−1, 1].
        slab = index(lanes, at.SLAB + i)
        patch, cell, unclipped = patch_at(constants, slab, lanes[at.AT + i])
        s = max(min(unclipped, 1.0), -1.0)
        beyond = unclipped - s
        s_rate = 1.0 / cells[cell * of.CELL_FIELDS + of.HALF]
        length = slabs[slab + of.END] - slabs[slab + of.START]
        r_rate = select(length > 0.0, 2.0 / length, 0.0)
        r = (lanes[at.AT_TIME + i] - slabs[slab + of.START]) * r_rate - 1.0
        offset = _beside_level_end(constants, lanes[at.AT + i], s_rate)

        for bank in range(banks):
            _in_time(table, (patch * banks + bank) * of.TERMS * of.TIME_TERMS, r, terms)
            v = v_s = v_ss = v_r = v_rs = 0.0
            for n in range(of.TERMS - 1, -1, -1):  # Horner's rule, with derivatives
                v_ss = v_ss * s + 2.0 * v_s
                v_s = v_s * s + v
                v = v * s + terms[n]
                v_rs = v_rs * s + v_r
                v_r = v_r * s + terms[of.TERMS + n]
            v += beyond * v_s
            v_t = (v_r + beyond * v_rs) * r_rate
            v_xx = select(abs(beyond) > 1e-12, 0.0, v_ss * s_rate * s_rate)
            v_x = select(offset != 0.0, v_xx * offset, v_s * s_rate)
            own = bank * at.BANK + i
            if bank > 0:  # the table holds the derivative at a point that moves with the mesh, and AT may not
                velocity, stretch, warp = motion_at(constants, cell, bank, s)
                slip = lanes[at.AT + own] - velocity
                v += slip * lanes[at.V_X + i]
                v_x = v_x + slip * lanes[at.V_XX + i] - stretch * lanes[at.V_X + i]
                v_xx -= 2.0 * stretch * lanes[at.V_XX + i] + warp * lanes[at.V_X + i]
            lanes[at.V + own] = v
            lanes[at.V_T + own] = v_t
            lanes[at.V_X + own] = v_x
            lanes[at.V_XX + own] = v_xx
