"""When, within a step's reach, its payment is read.

The time is drawn by the slabs' masses: it is either the date at the end of the reach, or a time before that. The
payment is then divided by the density of that time, whose inverse is TIME_VOLUME.
"""

import math

from killedsde.runtime.chain.clock import LOG_RANGE, just_before
from killedsde.runtime.chain.finding import slab_at
from killedsde.runtime.chain.sites import is_singular
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, inlined, stage
from killedsde.runtime.native.lookup import search
from killedsde.runtime.native.primitives import array_at, index, keep_scalar, select
from killedsde.runtime.native.rows import copy, fill
from killedsde.runtime.native.vmath import exp

_EARLY = 0.3  # the share of a first step's payments that may be read just after its start
_SOON = 1e-3  # of a step's reach
_DATE_LEAST, _DATE_MOST = 0.1, 0.7  # bounds on the chance of reading a date, since the masses are rough
_BY_RESIDUAL = 0.5  # the share of a steered run's payments whose cell is drawn by its residual


@inlined
def _mass_rate(slabs: Pointer, slab: int) -> float:
    """A slab's mass to a unit of time."""
    length = slabs[slab + of.END] - slabs[slab + of.START]
    return float(select(length > 0.0, slabs[slab + of.MASS] / length, 0.0))


@inlined
def _chance_of_date(slabs: Pointer, last: int, mass_before: float) -> float:
    """`last` is the slab at the end of the reach."""
    mass = slabs[last + of.MASS]
    if slabs[last + of.ATOM] == 0.0 or not mass > 0.0:
        return 0.0
    if not mass_before > 0.0:
        return 1.0
    return float(min(max(mass / (mass + mass_before), _DATE_LEAST), _DATE_MOST))


@inlined
def _early_span(u: float, reach: float, is_sharp: bool) -> float:
    """A time that crowds towards the start, from a uniform below _EARLY. Its log is even, or its fourth root."""
    if is_sharp:
        return reach * exp(-LOG_RANGE * u / _EARLY)
    square = (u / _EARLY) * (u / _EARLY)
    return reach * (square * square)


@inlined
def _early_density(span: float, reach: float, is_sharp: bool) -> float:
    if is_sharp:
        return 1.0 / (LOG_RANGE * span)
    return 0.25 * math.sqrt(math.sqrt(span / reach)) / span


@inlined
def _absorbs(constants: Pointer, side: int) -> bool:
    return is_singular(constants, side) and constants[slots.RETURNS_LOW + side] == 0.0


@inlined
def _is_beside_absorbing_end(lanes: Pointer, constants: Pointer, i: int) -> bool:
    """Whether the path is so near a singular end that stops it that its fate is settled early in its step."""
    for side in range(2):
        if _absorbs(constants, side):
            distance = abs(lanes[at.POSITION + i] - side) * lanes[at.WIDTH + i]
            if distance * distance < _SOON * lanes[at.REACH + i]:
                return True
    return False


@stage(
    reads=[
        *(at.TIME, at.POSITION, at.WIDTH, at.SLAB, at.REACH, at.REACH_TIME, at.EPOCH_END),
        *(at.TIME_UNIFORM, at.PAY_NORMAL, at.PAY_CHOICE, at.PAY_SPECIAL),
    ],
    writes=[at.SPAN, at.AT_TIME, at.TIME_VOLUME, at.NORMAL, at.CHOICE, at.SPECIAL, at.SHARE, at.PAYING],
)
def aim_payment(lanes: Pointer, constants: Pointer, count: int) -> None:
    """The point to be drawn is the payment's. Draw its time."""
    keep_scalar()
    copy(lanes, at.NORMAL, at.PAY_NORMAL, count)
    copy(lanes, at.CHOICE, at.PAY_CHOICE, count)
    copy(lanes, at.SPECIAL, at.PAY_SPECIAL, count)
    fill(lanes, at.SHARE, count, _BY_RESIDUAL if constants[slots.STEERED] > 0.0 else 0.0)
    fill(lanes, at.PAYING, count, 1.0)

    slabs = array_at(constants, slots.SLABS)
    is_first = constants[slots.ROUND] == 0.0
    order = constants[slots.ORDER] if is_first else 0.0
    # Along a curve the masses serve all starts together, and may starve the slabs that matter most to one of them.
    is_staggered = constants[slots.STAGGERED] > 0.0 and is_first
    has_point_masses = constants[slots.CONSERVES_MASS] > 0.0 and constants[slots.ROUGH] > 0.0
    all_are_sharp = order > 1.0 or (order > 0.0 and has_point_masses)  # the payment may be as large as 1/Δ
    has_absorbing_end = _absorbs(constants, 0) or _absorbs(constants, 1)
    may_be_absorbed = is_first and has_absorbing_end and constants[slots.CONSERVES_MASS] == 0.0
    youngest = (index(constants, slots.SLAB_COUNT) - 2) * of.SLAB_FIELDS  # the slab in which a density is born
    for i in range(count):
        is_sharp = all_are_sharp or (may_be_absorbed and _is_beside_absorbing_end(lanes, constants, i))
        early = _EARLY if is_sharp or order > 0.0 or is_staggered else 0.0
        time = lanes[at.TIME + i]
        reach = lanes[at.REACH + i]
        until = lanes[at.REACH_TIME + i]
        first = index(lanes, at.SLAB + i)
        second = first + of.SLAB_FIELDS
        last = slab_at(constants, until)

        # The mass within reach: in the first slab, and in all of them.
        in_first = _mass_rate(slabs, first) * select(last == first, reach, slabs[first + of.END] - time)
        in_all = in_first
        if last > first:
            in_all += slabs[last + of.BEFORE] - slabs[second + of.BEFORE]
            in_all += _mass_rate(slabs, last) * (until - slabs[last + of.START])

        on_date = _chance_of_date(slabs, last, in_all)
        u = (lanes[at.TIME_UNIFORM + i] - on_date) / (1.0 - on_date)
        if not (u > 0.0 and in_all > 0.0):
            lanes[at.SPAN + i] = reach
            lanes[at.AT_TIME + i] = until
            lanes[at.TIME_VOLUME + i] = 1.0 / on_date if on_date > 0.0 else 0.0
            continue

        mass = (u - early) / (1.0 - early) * in_all
        if u < early:
            span = _early_span(u, reach, is_sharp)
            slab = min(slab_at(constants, time + span), last)
        elif mass <= in_first:
            span = mass / _mass_rate(slabs, first)
            slab = first
        else:
            mass += slabs[second + of.BEFORE] - in_first
            later_slabs = (last - first) // of.SLAB_FIELDS
            slab = second + of.SLAB_FIELDS * search(slabs, second + of.BEFORE, of.SLAB_FIELDS, later_slabs, mass)
            span = slabs[slab + of.START] - time + (mass - slabs[slab + of.BEFORE]) / _mass_rate(slabs, slab)
        density = _mass_rate(slabs, slab) / in_all

        if has_point_masses and slab == youngest:  # they go as 1/√age, so the root of the time left is drawn evenly
            stretch = reach - max(slabs[slab + of.START] - time, 0.0)
            root = max((reach - span) / stretch, 1e-18)
            if u < early:  # that time stands, and only its density is wanted
                root = math.sqrt(root)
            else:
                span = reach - root * root * stretch
            density /= 2.0 * root
        span = max(min(span, reach), 1e-18 * reach)
        if early > 0.0:
            density = early * _early_density(span, reach, is_sharp) + (1.0 - early) * density
        lanes[at.SPAN + i] = span
        lanes[at.AT_TIME + i] = min(time + span, just_before(lanes[at.EPOCH_END + i], reach))
        lanes[at.TIME_VOLUME + i] = 1.0 / ((1.0 - on_date) * density)


@stage(reads=[at.AT_TIME, at.AT], writes=[at.PAID_TIME, at.PAID_AT])
def note_payment(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Keep the payment's point, for the message if it was not finite."""
    copy(lanes, at.PAID_TIME, at.AT_TIME, count)
    copy(lanes, at.PAID_AT, at.AT, count)
