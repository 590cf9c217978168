"""Draws that the Gaussian cannot make: onto a point mass, or into the layer at an end where the density is infinite.

A *site* is a wall, or a jump of the drift. The defect has a point mass there, and so has a density's residual.
The *candidates* for such a draw are numbered: 0 and 1 are the ends, at ξ = 0 and 1, and the breaks follow.
"""

import math

from killedsde.runtime.chain.finding import motion_at, patch_at
from killedsde.runtime.chain.landing import cell_density
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import BREAK, NEAREST_BREAK
from killedsde.runtime.native.jit import Pointer, inlined, stage
from killedsde.runtime.native.lookup import NOWHERE, scheduled
from killedsde.runtime.native.primitives import array_at, index, keep_scalar, select
from killedsde.runtime.native.rows import fill
from killedsde.runtime.native.vmath import exp, log

_ENDS = 2
_NONE = -1  # in place of the number of a break or of an end

_LAYER = 0.5  # its thickness, in standard deviations,
_THICKEST = 0.25  # and at most this share of a corridor
_CORE = 0.01  # where the density is finite, a payment's layer is this share of the end cell,
_CORE_SHARE = 0.03  # and has this chance
_DEEP_SHARE = 0.25  # so many of a layer's payments go deeper than paths do,
_DEEP_SCALE = 8.0  # by so many e-folds in the median
_STEEPEST = 3.0  # jump of the drift that a kernel takes, times the root of the longest step
# The chance of drawing a site that is near: usually, and at most.
_STEP_SHARE, _PAYMENT_SHARE, _MOST_SHARE = 0.05, 0.25, 0.5


@stage(reads=[at.TIME, at.POSITION, at.SLAB, at.SLOPE_LIMIT, at.SECANT], writes=[at.NEAREST, at.FROZEN_BREAK, at.LEAP])
def find_nearest(lanes: Pointer, constants: Pointer, count: int) -> None:
    """The break that a step's kernel allows for. The schedule SITES has each one's place, and then each one's jump."""
    keep_scalar()
    table = constants[slots.SITES]
    breaks = index(constants, slots.BREAK_COUNT)
    banks = index(constants, slots.BANKS)
    fill(lanes, at.LEAP, count, 0.0)
    for bank in range(banks):
        fill(lanes, at.FROZEN_BREAK + bank * at.BANK, count, 0.0)
    for i in range(count):
        time = abs(lanes[at.TIME + i])
        start = lanes[at.POSITION + i]
        nearest = _NONE
        place = 0.5 * NOWHERE
        for k in range(breaks):
            there = scheduled(table, time, 0.0, float(k))
            if abs(there - start) < abs(place - start):
                nearest = k
                place = there
        lanes[at.NEAREST + i] = nearest
        if nearest == _NONE:
            continue
        lanes[at.FROZEN_BREAK + i] = place
        # A kernel has to be level at an end that needs a secant, and the factor for a break is not.
        if lanes[at.SECANT + i] == 0.0:
            most = _STEEPEST * math.sqrt(lanes[at.SLOPE_LIMIT + i])
            lanes[at.LEAP + i] = max(min(scheduled(table, time, 0.0, float(breaks + nearest)), most), -most)
        _, cell, s = patch_at(constants, index(lanes, at.SLAB + i), place)
        for bank in range(1, banks):
            lanes[at.FROZEN_BREAK + bank * at.BANK + i] = motion_at(constants, cell, bank, s)[0]


@stage(reads=[at.AT_TIME, at.NEAREST, at.FROZEN_BREAK], writes=[at.BREAK_SHIFT, at.BREAK_RATE])
def follow_nearest(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Where that break has gone by AT_TIME."""
    keep_scalar()
    table = constants[slots.SITES]
    for i in range(count):
        time = abs(lanes[at.AT_TIME + i])
        nearest = lanes[at.NEAREST + i]
        if nearest >= 0.0:
            lanes[at.BREAK_SHIFT + i] = scheduled(table, time, 0.0, nearest) - lanes[at.FROZEN_BREAK + i]
            lanes[at.BREAK_RATE + i] = constants[slots.TIME_SIGN] * scheduled(table, time, 1.0, nearest)
        else:
            lanes[at.BREAK_SHIFT + i] = 0.0
            lanes[at.BREAK_RATE + i] = 0.0


@inlined
def is_singular(constants: Pointer, side: int) -> bool:
    return bool(constants[slots.CLAMP_LOW + side] > 0.0)


@inlined
def _inward(side: int) -> float:
    return 1.0 if side == 0 else -1.0


@inlined
def _layer(lanes: Pointer, constants: Pointer, i: int, side: int, deep: bool) -> tuple[float, float]:
    """The thickness in ξ of the layer at an end, which no Gaussian draws from, and its share of the draws."""
    if not is_singular(constants, side):
        return 0.0, 0.0
    thickness = _LAYER * math.sqrt(lanes[at.VARIANCE + i]) / lanes[at.WIDTH + i]
    if constants[slots.BARRIERS] > 1.0:
        thickness = min(thickness, _THICKEST)
    if lanes[at.POWER_LOW + side * at.STRIDE + i] < 0.0:
        return thickness, _MOST_SHARE
    if not deep:
        return 0.0, 0.0
    cell = patch_at(constants, index(lanes, at.SLAB + i), float(side))[1]
    half = array_at(constants, slots.CELLS)[cell * of.CELL_FIELDS + of.HALF]
    return min(thickness, 2.0 * _CORE * half), _CORE_SHARE


@inlined
def _candidate(lanes: Pointer, constants: Pointer, i: int, k: int, share: float, deep: bool) -> tuple[float, float]:
    """The place of a candidate, and about how often it should be drawn. `share` is that of a site next to the mean."""
    place = float(k)
    if k >= _ENDS:
        place = scheduled(constants[slots.SITES], abs(lanes[at.AT_TIME + i]), 0.0, float(k - _ENDS))
        barriers = constants[slots.BARRIERS]
        if (barriers > 0.0 and not place > 0.0) or (barriers > 1.0 and not place < 1.0):
            return place, 0.0
    elif constants[slots.WALL_LOW + k] == 0.0:
        share = _layer(lanes, constants, i, k, deep)[1]
    if not share > 0.0:
        return place, 0.0
    w = place * lanes[at.WIDTH + i]
    miss = min(abs(w - lanes[at.MEAN + i]), abs(w - lanes[at.STEERED_MEAN + i]))
    return place, share * exp(-0.25 * miss * miss / lanes[at.VARIANCE + i])


@inlined
def _draw_folds(u: float, exponent: float, deep: bool) -> float:
    """From a uniform, how many e-folds into a layer a point lies.

    The paths' own density goes as the distance to this exponent. A payoff may be infinite on the end, so some `deep`
    draws follow a law with a heavier tail than any power has.
    """
    heavy = _DEEP_SHARE if deep else 0.0
    if u < heavy:
        return _DEEP_SCALE * (heavy / u - 1.0)
    return -log((u - heavy) / (1.0 - heavy)) / (1.0 + exponent)


@inlined
def _density_of_folds(folds: float, exponent: float, deep: bool) -> float:
    heavy = _DEEP_SHARE if deep else 0.0
    rate = 1.0 + exponent
    return (1.0 - heavy) * rate * exp(-rate * folds) + heavy * _DEEP_SCALE / (_DEEP_SCALE + folds) ** 2


@stage(
    reads=[
        *(at.PAYING, at.ATOM, at.SLAB, at.AT_TIME, at.SPAN, at.ELL, at.NEAREST, at.WIDTH, at.POWER_LOW, at.POWER_HIGH),
        *(at.MEAN, at.STEERED_MEAN, at.VARIANCE, at.SPECIAL, at.CHOICE, at.SHARE, at.TIME_VOLUME),
        *(at.AT, at.VOLUME, at.SUNK_LOW, at.SUNK_HIGH),
    ],
    writes=[at.AT, at.VOLUME, at.SITE, at.SUNK_LOW, at.SUNK_HIGH],
)
def land_specially(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Now and then replace the point from `landing`. On a break this leaves the lane just below it, for `step_over`."""
    keep_scalar()
    candidates = _ENDS + index(constants, slots.BREAK_COUNT)
    offset = constants[slots.SITE_OFFSET]
    for i in range(count):
        # Poles cancel in a step's defect and in a density's residual, so those stay outside the clamp. Other payments
        # have no point masses, and are read `deep` within it.
        if lanes[at.PAYING + i] == 0.0:
            share = min(_STEP_SHARE * math.sqrt(lanes[at.ELL + i] / lanes[at.SPAN + i]), _MOST_SHARE)
            deep = False
        elif constants[slots.CONSERVES_MASS] > 0.0 and lanes[at.ATOM + i] == 0.0:
            share = _PAYMENT_SHARE
            deep = False
        else:
            share = 0.0
            deep = True

        total = 0.0
        for k in range(candidates):
            total += _candidate(lanes, constants, i, k, share, deep)[1]
        scale = 1.0 / max(total / _MOST_SHARE, 1.0)
        ordinary = 1.0 - scale * total  # the chance that the point from `landing` stands

        place = lanes[at.AT + i]
        volume = lanes[at.VOLUME + i] / ordinary
        site = 0.0
        drawn_side = _NONE  # the end whose layer the point is drawn in
        folds = 0.0
        u = lanes[at.SPECIAL + i]
        for k in range(candidates if u < scale * total else 0):
            there, chance = _candidate(lanes, constants, i, k, share, deep)
            chance *= scale
            if 0.0 <= u < chance:
                volume = lanes[at.TIME_VOLUME + i] / chance
                if k >= _ENDS:
                    place = there - offset
                    site = float(NEAREST_BREAK if k - _ENDS == lanes[at.NEAREST + i] else BREAK)
                elif constants[slots.WALL_LOW + k] > 0.0:
                    place = there + _inward(k) * offset
                    site = _inward(k)
                else:
                    drawn_side = k
                    folds = _draw_folds(u / chance, lanes[at.POWER_LOW + k * at.STRIDE + i], deep)
                    place = there + _inward(k) * _layer(lanes, constants, i, k, deep)[0] * exp(-folds)
            u -= chance

        for side in range(_ENDS):
            if site != 0.0 or not is_singular(constants, side):
                continue
            # A point that is too near the end is read further off. The density is a plain power there.
            nearest = constants[slots.CLAMP_LOW + side] / lanes[at.WIDTH + i]
            if deep:
                nearest = constants[slots.DEEPEST_LOW + side]
            thickness = _layer(lanes, constants, i, side, deep)[0]
            exponent = lanes[at.POWER_LOW + side * at.STRIDE + i]
            drawn_place = place
            drawn = abs(place - side)
            if drawn < nearest:
                place = side + _inward(side) * nearest
            read = abs(place - side)
            log_drawn = log(thickness) - folds if side == drawn_side else log(drawn + 1e-300)
            sunk = log_drawn - log(read)
            if side != drawn_side and drawn >= thickness:
                volume *= exp(sunk * exponent)
            elif side == drawn_side or lanes[at.CHOICE + i] < lanes[at.SHARE + i]:
                # The layer's own law and the cells share it. Both densities are to one e-fold of the distance.
                own = scale * _candidate(lanes, constants, i, side, share, deep)[1]
                own *= _density_of_folds(log(thickness / read) - sunk, exponent, deep)
                by_cells = ordinary * cell_density(lanes, constants, i, drawn_place) * read * exp(sunk)
                volume = lanes[at.TIME_VOLUME + i] * read * exp(sunk * (1.0 + exponent)) / (own + by_cells)
            else:  # a Gaussian's draw, within the layer
                volume = 0.0
            lanes[at.SUNK_LOW + side * at.STRIDE + i] = sunk
        lanes[at.AT + i] = place
        lanes[at.SITE + i] = site
        lanes[at.VOLUME + i] = volume


@stage(reads=[at.SITE, at.AT], writes=[at.AT])
def step_over(lanes: Pointer, constants: Pointer, count: int) -> None:
    """From just below a break to just above it."""
    for i in range(count):
        lanes[at.AT + i] += select(lanes[at.SITE + i] >= BREAK, 2.0 * constants[slots.SITE_OFFSET], 0.0)
