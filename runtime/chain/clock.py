"""When a step ends, and what becomes of its path then.

Every choice here may depend on where the step starts, and none on where it ends.
"""

from killedsde.runtime.chain.finding import patch_at, slab_at
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, inlined, stage
from killedsde.runtime.native.primitives import array_at, index, keep_scalar, select, vectorise
from killedsde.runtime.native.rows import copy, fill
from killedsde.runtime.native.vmath import exp

#: The longest step, in mean gaps. A mean gap is at most 1/|κ|, and the series of the proxy holds to |κΔ| = 2.
LONGEST = 1.5
_STRETCHED = 2.0  # a step may be this long if that saves a short one before a deadline
#: What is as sharp as 1/Δ is drawn evenly in log Δ, over so many e-folds. Any shorter time is below rounding.
LOG_RANGE = 41.0
_FADING = 100.0  # e-folds of a path's importance to half a cell beyond the mesh, where a density is all but 0
_OVER = -1.0  # the importance of a path that has ended


@inlined
def just_before(stop: float, span: float) -> float:
    """The latest time that is not taken for the end of the epoch."""
    return stop - 1e-15 * span - 3e-16 * abs(stop)


@inlined
def _time_after(lanes: Pointer, i: int, span: float) -> float:
    """When a step of this length ends. Rounding must neither miss its deadline nor reach its epoch's end."""
    time = lanes[at.TIME + i]
    deadline = lanes[at.DEADLINE + i]
    sooner = min(time + span, just_before(lanes[at.EPOCH_END + i], span))
    return float(select(span == deadline - time, deadline, sooner))


@stage(
    reads=[at.TIME, at.POSITION],
    writes=[at.SLAB, at.MEAN_GAP, at.DEADLINE, at.TREND_LIMIT, at.STEER, at.EPOCH_END, at.FINAL],
)
def look_ahead(lanes: Pointer, constants: Pointer, count: int) -> None:
    """What the mesh asks of a step from where each path is."""
    keep_scalar()
    slabs = array_at(constants, slots.SLABS)
    patches = array_at(constants, slots.PATCHES)
    for i in range(count):  # two short loops let the processor overlap more searches than one long one
        lanes[at.SLAB + i] = slab_at(constants, lanes[at.TIME + i])
    for i in range(count):
        slab = index(lanes, at.SLAB + i)
        patch = patch_at(constants, slab, lanes[at.POSITION + i])[0] * of.PATCH_FIELDS
        lanes[at.MEAN_GAP + i] = patches[patch + of.MEAN_GAP]
        lanes[at.DEADLINE + i] = patches[patch + of.DEADLINE]
        lanes[at.TREND_LIMIT + i] = patches[patch + of.TREND]
        lanes[at.STEER + i] = patches[patch + of.STEER]
        lanes[at.EPOCH_END + i] = slabs[index(slabs, slab + of.STOP) * of.SLAB_FIELDS + of.END]
        lanes[at.FINAL + i] = slabs[slab + of.FINAL]


@stage(
    reads=[at.TIME, at.GAP, at.GAP_ELL, at.MEAN_GAP, at.DEADLINE, at.EPOCH_END],
    writes=[at.LIMIT, at.DT, at.END_TIME, at.REACH, at.REACH_TIME, at.ELL, at.STAY, at.SLOPE_LIMIT],
)
def schedule(lanes: Pointer, constants: Pointer, count: int) -> None:
    """The step runs to a jump, or to its limit. Jumps come faster than the law says where the model is hard."""
    vectorise()
    for i in range(count):
        mean_gap = lanes[at.MEAN_GAP + i]
        room = lanes[at.DEADLINE + i] - lanes[at.TIME + i]
        limit = select(room <= _STRETCHED * mean_gap, room, LONGEST * mean_gap)
        shortening = min(1.0, mean_gap * constants[slots.LAW_RATE])
        gap = lanes[at.GAP + i] * shortening
        dt = min(gap, limit)
        end_time = _time_after(lanes, i, dt)
        lanes[at.LIMIT + i] = limit
        lanes[at.DT + i] = dt
        lanes[at.END_TIME + i] = end_time
        lanes[at.REACH + i] = dt
        lanes[at.REACH_TIME + i] = end_time
        lanes[at.ELL + i] = select(gap < limit, lanes[at.GAP_ELL + i] * shortening, 0.0)
        lanes[at.STAY + i] = 1.0
        lanes[at.SLOPE_LIMIT + i] = 2.0 / limit


_RESCHEDULED = at.DT, at.END_TIME, at.REACH, at.REACH_TIME, at.ELL, at.STAY


@stage(
    reads=[at.TIME, at.GAP_UNIFORM, at.LIMIT, at.DEADLINE, at.EPOCH_END, at.FINAL, *_RESCHEDULED], writes=_RESCHEDULED
)
def schedule_derivative(lanes: Pointer, constants: Pointer, count: int) -> None:
    """A first step that is differentiated must not keep q at a jump, which may come at once, when q is too sharp.

    So it takes either q at its limit, or the defect at a time drawn towards its start. It is paid up to the limit.
    """
    keep_scalar()
    if constants[slots.ROUND] > 0.0:
        return
    for i in range(count):
        limit = lanes[at.LIMIT + i]
        to_the_end = limit == lanes[at.DEADLINE + i] - lanes[at.TIME + i] and lanes[at.FINAL + i] > 0.0
        to_the_end = to_the_end and lanes[at.DEADLINE + i] == lanes[at.EPOCH_END + i]
        defect_share = 1.0 if to_the_end else 0.5  # after T nothing is paid, so there q need not be taken
        u = lanes[at.GAP_UNIFORM + i] / defect_share
        if constants[slots.ROUGH] > 0.0:
            gap = limit * exp(LOG_RANGE * (u - 1.0))
            ell = gap * LOG_RANGE / defect_share
        else:
            gap = limit * (u * u)
            ell = gap * (2.0 / u) / defect_share
        dt = min(gap, limit)
        lanes[at.DT + i] = dt
        lanes[at.END_TIME + i] = _time_after(lanes, i, dt)
        lanes[at.REACH + i] = limit
        lanes[at.REACH_TIME + i] = _time_after(lanes, i, limit)
        lanes[at.ELL + i] = select(gap < limit, ell, 0.0)
        lanes[at.STAY + i] = select(u < 1.0, 0.0, 2.0)


@stage(reads=[at.TIME, at.POSITION], writes=[at.AT_TIME, at.AT])
def aim_at_start(lanes: Pointer, constants: Pointer, count: int) -> None:
    keep_scalar()
    copy(lanes, at.AT_TIME, at.TIME, count)
    for bank in range(index(constants, slots.BANKS)):
        copy(lanes, at.AT + bank * at.BANK, at.POSITION + bank * at.BANK, count)


@stage(
    reads=[at.DT, at.END_TIME, at.STEP_NORMAL, at.STEP_CHOICE, at.STEP_SPECIAL],
    writes=[at.SPAN, at.AT_TIME, at.TIME_VOLUME, at.NORMAL, at.CHOICE, at.SPECIAL, at.SHARE, at.PAYING],
)
def aim_step(lanes: Pointer, constants: Pointer, count: int) -> None:
    """The point to be drawn is the step's end."""
    copy(lanes, at.SPAN, at.DT, count)
    copy(lanes, at.AT_TIME, at.END_TIME, count)
    copy(lanes, at.NORMAL, at.STEP_NORMAL, count)
    copy(lanes, at.CHOICE, at.STEP_CHOICE, count)
    copy(lanes, at.SPECIAL, at.STEP_SPECIAL, count)
    fill(lanes, at.TIME_VOLUME, count, 1.0)
    fill(lanes, at.SHARE, count, 0.0)
    fill(lanes, at.PAYING, count, 0.0)


@stage(reads=[at.END_TIME, at.ATOM, at.FINAL, at.RESUME, at.NEW_P], writes=[at.NEW_TIME, at.IMPORTANCE])
def advance(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Move the clock on. A path's importance starts as the size of its weight."""
    vectorise()
    for i in range(count):
        lanes[at.NEW_TIME + i] = select(lanes[at.ATOM + i] > 0.0, lanes[at.RESUME + i], lanes[at.END_TIME + i])
        lanes[at.IMPORTANCE + i] = abs(lanes[at.NEW_P + i])
    for bank in range(1, index(constants, slots.BANKS)):
        for i in range(count):
            lanes[at.IMPORTANCE + i] += abs(lanes[at.NEW_P + bank * at.BANK + i])
    for i in range(count):
        is_over = (lanes[at.ATOM + i] > 0.0) & (lanes[at.FINAL + i] > 0.0)
        lanes[at.IMPORTANCE + i] = select(is_over, _OVER, lanes[at.IMPORTANCE + i])


@stage(
    reads=[at.END_TIME, at.ATOM, at.FINAL, at.RESUME, at.EPOCH_END, at.NEW_P, at.NEW_A],
    writes=[at.NEW_TIME, at.IMPORTANCE],
)
def advance_both(lanes: Pointer, constants: Pointer, count: int) -> None:
    """`advance`, for a path that stands for P·u + A·u'."""
    vectorise()
    for i in range(count):
        is_on_date = lanes[at.ATOM + i] > 0.0
        importance = abs(lanes[at.NEW_P + i]) + abs(lanes[at.NEW_A + i]) / constants[slots.LENGTH]
        lanes[at.NEW_TIME + i] = select(is_on_date, lanes[at.RESUME + i], lanes[at.END_TIME + i])
        lanes[at.IMPORTANCE + i] = select(is_on_date & (lanes[at.FINAL + i] > 0.0), _OVER, importance)


@stage(reads=[at.NEW_TIME, at.NEW_POSITION, at.CARRIER, at.IMPORTANCE], writes=[at.IMPORTANCE])
def weigh_importance(lanes: Pointer, constants: Pointer, count: int) -> None:
    """For a steered path: times the residual that it can still expect to meet."""
    keep_scalar()
    patches = array_at(constants, slots.PATCHES)
    cells = array_at(constants, slots.CELLS)
    fading_rate = _FADING if constants[slots.VANISHES_AT_OPEN_ENDS] > 0.0 else 0.0
    for i in range(count):
        if not lanes[at.IMPORTANCE + i] > 0.0:
            continue
        slab = slab_at(constants, lanes[at.NEW_TIME + i])
        patch, cell, s = patch_at(constants, slab, lanes[at.NEW_POSITION + i])
        patch *= of.PATCH_FIELDS
        offset = max(min(s, 1.0), -1.0) * cells[cell * of.CELL_FIELDS + of.HALF]
        fading = fading_rate * max(abs(s) - 1.0, 0.0)
        ahead = exp(patches[patch + of.LOG_IMPORTANCE] + offset * patches[patch + of.STEER] - fading)
        lanes[at.IMPORTANCE + i] = lanes[at.IMPORTANCE + i] * ahead * abs(lanes[at.CARRIER + i]) + 1e-300


@stage(reads=[at.TIME, at.GAP, at.HORIZON], writes=[at.FINAL, at.DT, at.END_TIME, at.NEW_TIME, at.PAID_TIME])
def schedule_plainly(lanes: Pointer, constants: Pointer, count: int) -> None:
    """The paper's clock: a step ends at the next jump, or at T."""
    vectorise()
    for i in range(count):
        time = lanes[at.TIME + i]
        is_final = time + lanes[at.GAP + i] >= lanes[at.HORIZON + i]
        dt = select(is_final, lanes[at.HORIZON + i] - time, lanes[at.GAP + i])
        lanes[at.FINAL + i] = select(is_final, 1.0, 0.0)
        lanes[at.DT + i] = dt
        lanes[at.END_TIME + i] = time + dt
        lanes[at.NEW_TIME + i] = time + dt
        lanes[at.PAID_TIME + i] = time + dt


@stage(reads=[at.NEW_P, at.NEW_A, at.NEW_B, at.FINAL, at.BRANCH_B], writes=[at.IMPORTANCE, at.BRANCH_B])
def advance_plainly(lanes: Pointer, constants: Pointer, count: int) -> None:
    """All living paths are equally important, so none is resampled."""
    vectorise()
    for i in range(count):
        is_final = lanes[at.FINAL + i] > 0.0
        size = abs(lanes[at.NEW_P + i]) + abs(lanes[at.NEW_A + i]) + abs(lanes[at.NEW_B + i])
        living = 1.0 + (size - size)  # NaN if a weight is not finite, which the driver reports
        lanes[at.IMPORTANCE + i] = select(is_final | (size == 0.0), _OVER, living)
        lanes[at.BRANCH_B + i] = select(is_final, 0.0, lanes[at.BRANCH_B + i])
