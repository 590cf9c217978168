"""When a step ends, and when within it the payment is read.

Every choice here may depend on where the step starts, and none on where it ends.
"""

import math

from killedsde.runtime.chain.finding import patch_at, slab_at
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, inlined, stage
from killedsde.runtime.native.lookup import search
from killedsde.runtime.native.primitives import array_at, index, keep_scalar, select, vectorise
from killedsde.runtime.native.vmath import exp

#: The longest step, in mean gaps. A mean gap is at most 1/|κ|, and the series of the proxy holds to |κΔ| = 2.
LONGEST = 1.5
_STRETCHED = 2.0  # a step may be this long if that saves a short one before a deadline
_NEAR = 0.3  # the share of a differentiated step's payments that are read just after its start
_LOG_RANGE = 41.0  # a second derivative reads them from 1e-18 of the step on; what is nearer is below rounding
_ATOM_LEAST, _ATOM_MOST = 0.1, 0.7  # bounds on the chance of reading a date, since the masses are rough
_FADING = 100.0  # e-folds of a path's worth to half a cell beyond the mesh, where a density is all but 0
_BY_RESIDUAL = 0.5  # the share of a steered run's payments whose cell is drawn by its residual


@inlined
def _before(stop: float, span: float) -> float:
    """The latest time that is not taken for the end of the epoch."""
    return stop - 1e-15 * span - 3e-16 * abs(stop)


@stage
def schedule(lanes: Pointer, constants: Pointer, count: int) -> None:
    """The step runs to a jump, or to its limit. Jumps come faster than the law says where the model is hard.

    A differentiated step must not keep q at a jump, since that may come at once, when q is too sharp. So it takes
    either q at its limit, or the defect at a time drawn towards its start. Its payment's reach is then the limit.
    """
    keep_scalar()
    slabs, patches = array_at(constants, slots.SLABS), array_at(constants, slots.PATCHES)
    opening = constants[slots.ROUND] == 0.0 and constants[slots.ORDER] > 0.0
    for i in range(count):
        time = lanes[at.TIME + i]
        slab = slab_at(constants, time)
        patch = patch_at(constants, slab, lanes[at.POSITION + i])[0] * of.PATCH_FIELDS
        pace, deadline, atom = patches[patch + of.PACE], patches[patch + of.DEADLINE], index(slabs, slab + of.STOP)
        room, stop = deadline - time, slabs[atom * of.SLAB_FIELDS + of.END]
        limit = select(room <= _STRETCHED * pace, room, LONGEST * pace)
        slowing = min(1.0, pace * constants[slots.LAW_RATE])
        gap, ell, stay = lanes[at.GAP + i] * slowing, lanes[at.GAP_ELL + i] * slowing, 1.0
        reach = min(gap, limit)
        if opening:
            last = limit == room and deadline == stop and slabs[atom * of.SLAB_FIELDS + of.FINAL] > 0.0
            share = select(last, 1.0, 0.5)
            u = lanes[at.GAP_UNIFORM + i] / share
            gap = limit * select(constants[slots.ROUGH] > 0.0, exp(_LOG_RANGE * (u - 1.0)), u * u)
            ell = gap * select(constants[slots.ROUGH] > 0.0, _LOG_RANGE, 2.0 / u) / share
            stay, reach = select(u < 1.0, 0.0, 2.0), limit
        dt = min(gap, limit)
        lanes[at.DT + i], lanes[at.ELL + i], lanes[at.STAY + i] = dt, select(gap < limit, ell, 0.0), stay
        lanes[at.END_TIME + i] = select(dt == room, deadline, min(time + dt, _before(stop, dt)))
        lanes[at.SPAN + i], lanes[at.SLAB + i], lanes[at.AT_TIME + i] = reach, slab, time
        lanes[at.PAID_TIME + i] = select(reach == room, deadline, min(time + reach, _before(stop, reach)))
        lanes[at.SLOPE_LIMIT + i], lanes[at.TREND_LIMIT + i] = 2.0 / limit, patches[patch + of.TREND]
        lanes[at.STEER + i] = patches[patch + of.STEER]
        for bank in range(index(constants, slots.BANKS)):
            lanes[at.AT + bank * at.BANK + i] = lanes[at.POSITION + bank * at.BANK + i]


@inlined
def _density(slabs: Pointer, slab: int) -> float:
    """Of a slab's mass, to a unit of time."""
    length = slabs[slab + of.END] - slabs[slab + of.START]
    return float(select(length > 0.0, slabs[slab + of.MASS] / length, 0.0))


@stage
def aim_payment(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Draw a time within the step's reach by the slabs' masses: the date at its end, or a time before that."""
    keep_scalar()
    slabs, order = array_at(constants, slots.SLABS), constants[slots.ORDER] * (constants[slots.ROUND] == 0.0)
    near = select(order > 0.0, _NEAR, 0.0)
    rooted = constants[slots.ADJOINT] * constants[slots.ROUGH] > 0.0  # a density's residual has point masses
    sharp, youngest = order + rooted > 1.0, (index(constants, slots.SLAB_COUNT) - 2) * of.SLAB_FIELDS  # as 1/Δ
    for i in range(count):
        time, reach, until = lanes[at.TIME + i], lanes[at.SPAN + i], lanes[at.PAID_TIME + i]
        first, last = index(lanes, at.SLAB + i), slab_at(constants, until)
        second, slab = first + of.SLAB_FIELDS, first
        whole = head = _density(slabs, first) * select(last == first, reach, slabs[first + of.END] - time)
        if last > first:
            whole += slabs[last + of.BEFORE] - slabs[second + of.BEFORE]
            whole += _density(slabs, last) * (until - slabs[last + of.START])
        atom = slabs[last + of.ATOM] * slabs[last + of.MASS]
        chance = select(whole > 0.0, min(max(atom / (atom + whole), _ATOM_LEAST), _ATOM_MOST), 1.0) * (atom > 0.0)
        span, when, volume = reach, until, select(atom > 0.0, 1.0 / chance, 0.0)
        u = (lanes[at.TIME_UNIFORM + i] - chance) / (1.0 - chance)
        if u > 0.0 and whole > 0.0:
            mass = (u - near) / (1.0 - near) * whole
            if u < near:
                span = reach * select(sharp, exp(-_LOG_RANGE * u / near), (u / near) ** 4)
                slab = min(slab_at(constants, time + span), last)
            elif mass <= head:
                span = mass / _density(slabs, first)
            else:
                mass += slabs[second + of.BEFORE] - head
                count_between = (last - first) // of.SLAB_FIELDS
                slab = second + of.SLAB_FIELDS * search(slabs, second + of.BEFORE, of.SLAB_FIELDS, count_between, mass)
                span = slabs[slab + of.START] - time + (mass - slabs[slab + of.BEFORE]) / _density(slabs, slab)
            density = _density(slabs, slab) / whole
            if rooted and slab == youngest:  # its point mass goes as 1/√age
                stretch = reach - max(slabs[slab + of.START] - time, 0.0)
                left = max((reach - span) / stretch, 1e-18)
                span, left = (span, math.sqrt(left)) if u < near else (reach - left * left * stretch, left)
                density /= 2.0 * left
            span = max(min(span, reach), 1e-18 * reach)
            close = select(sharp, 1.0 / (_LOG_RANGE * span), 0.25 * math.sqrt(math.sqrt(span / reach)) / span)
            volume = 1.0 / ((1.0 - chance) * (near * close + (1.0 - near) * density))
            when = min(time + span, _before(slabs[index(slabs, first + of.STOP) * of.SLAB_FIELDS + of.END], reach))
        lanes[at.SPAN + i], lanes[at.AT_TIME + i], lanes[at.VOLUME + i] = span, when, volume
        lanes[at.NORMAL + i], lanes[at.CHOICE + i] = lanes[at.PAY_NORMAL + i], lanes[at.PAY_CHOICE + i]
        lanes[at.SHARE + i], lanes[at.SPECIAL + i] = _BY_RESIDUAL * constants[slots.STEERED], lanes[at.PAY_SPECIAL + i]
        lanes[at.MASSES + i] = constants[slots.ADJOINT]


@stage
def aim_step(lanes: Pointer, constants: Pointer, count: int) -> None:
    vectorise()
    for i in range(count):
        lanes[at.PAID_TIME + i], lanes[at.PAID_AT + i] = lanes[at.AT_TIME + i], lanes[at.AT + i]
        lanes[at.SPAN + i], lanes[at.AT_TIME + i], lanes[at.VOLUME + i] = lanes[at.DT + i], lanes[at.END_TIME + i], 1.0
        lanes[at.NORMAL + i], lanes[at.CHOICE + i] = lanes[at.STEP_NORMAL + i], lanes[at.STEP_CHOICE + i]
        lanes[at.SHARE + i], lanes[at.SPECIAL + i], lanes[at.MASSES + i] = 0.0, lanes[at.STEP_SPECIAL + i], -1.0


@stage
def advance(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Move the clock on, and say what each path is now worth."""
    keep_scalar()
    patches, cells = array_at(constants, slots.PATCHES), array_at(constants, slots.CELLS)
    for i in range(count):
        time = select(lanes[at.ATOM + i] > 0.0, lanes[at.RESUME + i], lanes[at.END_TIME + i])
        worth = 0.0
        for bank in range(index(constants, slots.BANKS)):
            worth += abs(lanes[at.NEW_P + bank * at.BANK + i])
        if worth > 0.0 and constants[slots.STEERED] > 0.0:
            patch, cell, s = patch_at(constants, slab_at(constants, time), lanes[at.NEW_POSITION + i])
            offset = max(min(s, 1.0), -1.0) * cells[cell * of.CELL_FIELDS + of.HALF]
            patch *= of.PATCH_FIELDS
            fading = _FADING * max(abs(s) - 1.0, 0.0) * constants[slots.ADJOINT]
            worth *= exp(patches[patch + of.LOG_WORTH] + offset * patches[patch + of.STEER] - fading)
            worth = worth * abs(lanes[at.CARRIER + i]) + 1e-300
        over = lanes[at.ATOM + i] * lanes[at.FINAL + i] > 0.0
        lanes[at.NEW_TIME + i], lanes[at.WORTH + i] = time, select(over, -1.0, worth)


@stage
def schedule_plainly(lanes: Pointer, constants: Pointer, count: int) -> None:
    """The paper's clock: a step ends at the next jump, or at T."""
    vectorise()
    for i in range(count):
        time, gap = lanes[at.TIME + i], lanes[at.GAP + i]
        final = time + gap >= lanes[at.HORIZON + i]
        lanes[at.FINAL + i], lanes[at.DT + i] = (
            select(final, 1.0, 0.0),
            select(final, lanes[at.HORIZON + i] - time, gap),
        )
        lanes[at.END_TIME + i] = lanes[at.NEW_TIME + i] = lanes[at.PAID_TIME + i] = time + lanes[at.DT + i]


@stage
def advance_plainly(lanes: Pointer, constants: Pointer, count: int) -> None:
    """All living paths are worth the same, so none is resampled. A NaN is passed on, to be reported."""
    vectorise()
    for i in range(count):
        size = abs(lanes[at.NEW_P + i]) + abs(lanes[at.NEW_A + i]) + abs(lanes[at.NEW_B + i])
        lanes[at.WORTH + i] = select((lanes[at.FINAL + i] > 0.0) | (size == 0.0), -1.0, 1.0 + (size - size))
        lanes[at.BRANCH_B + i] = select(lanes[at.FINAL + i] > 0.0, 0.0, lanes[at.BRANCH_B + i])
