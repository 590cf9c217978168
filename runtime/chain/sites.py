"""Draws that the Gaussian cannot make: onto a point mass, or into the layer at an end where the density is infinite.

A *site* is a wall, or a jump of the drift. The defect has a point mass there, and so has a density's residual.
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
from killedsde.runtime.native.vmath import exp, log

_LAYER = 0.5  # its thickness, in standard deviations
# Where the density is finite, a payment's layer is this share of the end cell, and has this chance.
_CORE, _CORE_SHARE = 0.01, 0.03
_DEEP_SHARE, _DEEP_SCALE = 0.25, 8.0  # so many of a layer's payments go deeper than paths do; and their median e-folds
_STEEPEST = 3.0  # leap that a kernel takes, times the root of the longest step
_STEP_SHARE, _PAYMENT_SHARE, _MOST_SHARE = 0.05, 0.25, 0.5  # the chance of a site that is near: usually, and at most


@stage
def find_nearest(lanes: Pointer, constants: Pointer, count: int) -> None:
    """The break that a step's kernel allows for. The schedule SITES has each one's place, and then each one's leap."""
    keep_scalar()
    table, breaks = constants[slots.SITES], index(constants, slots.BREAK_COUNT)
    for i in range(count):
        time, start, nearest, place = abs(lanes[at.TIME + i]), lanes[at.POSITION + i], -1.0, 0.5 * NOWHERE
        for k in range(breaks):
            there = scheduled(table, time, 0.0, float(k))
            if abs(there - start) < abs(place - start):
                nearest, place = float(k), there
        lanes[at.NEAREST + i] = nearest
        if nearest >= 0.0:
            # A kernel has to be level at an end that needs a secant, and the factor for a break is not.
            most = _STEEPEST * math.sqrt(lanes[at.SLOPE_LIMIT + i]) * (lanes[at.SECANT + i] == 0.0)
            lanes[at.FROZEN_BREAK + i] = place
            lanes[at.LEAP + i] = max(min(scheduled(table, time, 0.0, breaks + nearest), most), -most)
            _, cell, s = patch_at(constants, index(lanes, at.SLAB + i), place)
            for bank in range(1, index(constants, slots.BANKS)):
                lanes[at.FROZEN_BREAK + bank * at.BANK + i] = motion_at(constants, cell, bank, s)[0]


@stage
def follow_nearest(lanes: Pointer, constants: Pointer, count: int) -> None:
    keep_scalar()
    table, arrow = constants[slots.SITES], 1.0 - 2.0 * constants[slots.ADJOINT]
    for i in range(count):
        time, nearest = abs(lanes[at.AT_TIME + i]), lanes[at.NEAREST + i]
        if nearest >= 0.0:
            lanes[at.BREAK_SHIFT + i] = scheduled(table, time, 0.0, nearest) - lanes[at.FROZEN_BREAK + i]
            lanes[at.BREAK_RATE + i] = arrow * scheduled(table, time, 1.0, nearest)


@inlined
def _is_singular(constants: Pointer, side: int) -> bool:
    return bool(constants[slots.CLAMP_LOW + side] > 0.0)


@inlined
def _layer(lanes: Pointer, constants: Pointer, i: int, side: int, deep: bool) -> tuple[float, float]:
    """The thickness in ξ of the layer at an end, which no Gaussian draws from, and its share of the draws."""
    if not _is_singular(constants, side):
        return 0.0, 0.0
    thickness = min(_LAYER * math.sqrt(lanes[at.VARIANCE + i]) / lanes[at.WIDTH + i], 0.25)
    if lanes[at.POWER_LOW + side * at.STRIDE + i] < 0.0:
        return thickness, _MOST_SHARE
    if not deep:
        return 0.0, 0.0
    cell = patch_at(constants, index(lanes, at.SLAB + i), float(side))[1]
    return min(thickness, 2.0 * _CORE * array_at(constants, slots.CELLS)[cell * of.CELL_FIELDS + of.HALF]), _CORE_SHARE


@inlined
def _candidate(lanes: Pointer, constants: Pointer, i: int, k: int, deep: bool) -> tuple[float, float]:
    """The place of an end (k = 0, 1) or of a break, and about how often it should be drawn."""
    place, share = float(k), lanes[at.MASSES + i]
    if k > 1:
        place = scheduled(constants[slots.SITES], abs(lanes[at.AT_TIME + i]), 0.0, k - 2.0)
        barriers = constants[slots.BARRIERS]
        share *= (barriers < 1.0 or place > 0.0) and (barriers < 2.0 or place < 1.0)
    elif constants[slots.WALL_LOW + k] == 0.0:
        share = _layer(lanes, constants, i, k, deep)[1]
    w = place * lanes[at.WIDTH + i]
    miss = min(abs(w - lanes[at.MEAN + i]), abs(w - lanes[at.STEERED_MEAN + i]))
    return place, select(share > 0.0, share * exp(-0.25 * miss * miss / lanes[at.VARIANCE + i]), 0.0)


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


@stage
def land_specially(lanes: Pointer, constants: Pointer, count: int) -> None:
    """After `land`. On a break this leaves the lane just below it, for `step_over`."""
    keep_scalar()
    candidates, hair = 2 + index(constants, slots.BREAK_COUNT), constants[slots.HAIR]
    for i in range(count):
        # Poles cancel in a step's defect and in a density's residual, so those stay outside the clamp.
        deep = 0.0 <= lanes[at.MASSES + i] <= lanes[at.ATOM + i]
        if lanes[at.MASSES + i] < 0.0:  # a step, whose masses go as ELL/√SPAN
            lanes[at.MASSES + i] = min(_STEP_SHARE * math.sqrt(lanes[at.ELL + i] / lanes[at.SPAN + i]), _MOST_SHARE)
        else:
            lanes[at.MASSES + i] *= _PAYMENT_SHARE * (1.0 - lanes[at.ATOM + i])
        total = 0.0
        for k in range(candidates):
            total += _candidate(lanes, constants, i, k, deep)[1]
        scale = 1.0 / max(total / _MOST_SHARE, 1.0)
        ordinary = 1.0 - scale * total  # the chance that the point from `land` stands
        u, place, site = lanes[at.SPECIAL + i], lanes[at.AT + i], 0.0
        volume = lanes[at.VOLUME + i] / ordinary
        drawn_side, folds = -1, 0.0
        for k in range(candidates if u < scale * total else 0):
            there, chance = _candidate(lanes, constants, i, k, deep)
            chance *= scale
            if 0.0 <= u < chance:
                inward, volume = 1.0 - 2.0 * k, lanes[at.TIME_VOLUME + i] / chance
                if k > 1:
                    place, site = there - hair, float(NEAREST_BREAK if k - 2 == lanes[at.NEAREST + i] else BREAK)
                elif constants[slots.WALL_LOW + k] > 0.0:
                    place, site = there + inward * hair, inward
                else:
                    drawn_side, folds = k, _draw_folds(u / chance, lanes[at.POWER_LOW + k * at.STRIDE + i], deep)
                    place = there + inward * _layer(lanes, constants, i, k, deep)[0] * exp(-folds)
            u -= chance
        for k in range(2):
            if site != 0.0 or not _is_singular(constants, k):
                continue
            # A point that is too near the end is read further off. The density is a plain power there.
            nearest = constants[slots.DEEPEST_LOW + k] if deep else constants[slots.CLAMP_LOW + k] / lanes[at.WIDTH + i]
            thickness, exponent = _layer(lanes, constants, i, k, deep)[0], lanes[at.POWER_LOW + k * at.STRIDE + i]
            drawn, true_place = abs(place - k), place
            if drawn < nearest:
                place = k + (1.0 - 2.0 * k) * nearest
            read = abs(place - k)
            sunk = (log(thickness) - folds if k == drawn_side else log(drawn + 1e-300)) - log(read)
            if k != drawn_side and drawn >= thickness:
                volume *= exp(sunk * exponent)
            elif k == drawn_side or lanes[at.CHOICE + i] < lanes[at.SHARE + i]:
                # The layer's own law and the cells share it. Both densities are to one e-fold of the distance.
                own = scale * _candidate(lanes, constants, i, k, deep)[1]
                own *= _density_of_folds(log(thickness / read) - sunk, exponent, deep)
                by_cells = ordinary * cell_density(lanes, constants, i, true_place) * read * exp(sunk)
                volume = lanes[at.TIME_VOLUME + i] * read * exp(sunk * (1.0 + exponent)) / (own + by_cells)
            else:
                volume = 0.0
            lanes[at.SUNK_LOW + k * at.STRIDE + i] = sunk
        lanes[at.AT + i], lanes[at.SITE + i], lanes[at.VOLUME + i] = place, site, volume


@stage
def step_over(lanes: Pointer, constants: Pointer, count: int) -> None:
    for i in range(count):
        lanes[at.AT + i] += select(lanes[at.SITE + i] >= BREAK, 2.0 * constants[slots.HAIR], 0.0)
