"""Draws that the Gaussian cannot make: onto a point mass, or into the layer at an end where the density is infinite.

A *site* is a wall, or a jump of the drift. The defect has a point mass there, and so has a density's residual.
"""

import math

from killedsde.runtime.chain.finding import motion_at, patch_at
from killedsde.runtime.chain.landing import STEERED
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import BREAK, NEAREST_BREAK
from killedsde.runtime.native.jit import Pointer, inlined, stage
from killedsde.runtime.native.lookup import NOWHERE, scheduled
from killedsde.runtime.native.primitives import index, keep_scalar, select
from killedsde.runtime.native.vmath import exp, log, power

_LAYER = 0.5  # its thickness, in standard deviations
_PAYMENT_CLAMP = 1e-6  # of the clamp, for a payment in which no poles cancel: all but a density's residual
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
def _power(lanes: Pointer, constants: Pointer, i: int, k: int) -> float:
    """Of the distance from an end, in the density. It is taken for 0 unless the end is singular."""
    return float(select(constants[slots.CLAMP_LOW + k] > 0.0, lanes[at.POWER_LOW + k * at.STRIDE + i], 0.0))


@inlined
def _candidate(lanes: Pointer, constants: Pointer, i: int, k: int) -> tuple[float, float]:
    """The place of an end (k = 0, 1) or of a break, and about how often it should be drawn."""
    place, share = float(k), lanes[at.MASSES + i]
    if k > 1:
        place = scheduled(constants[slots.SITES], abs(lanes[at.AT_TIME + i]), 0.0, k - 2.0)
        barriers = constants[slots.BARRIERS]
        share *= (barriers < 1.0 or place > 0.0) and (barriers < 2.0 or place < 1.0)
    else:
        share = select(_power(lanes, constants, i, k) < 0.0, _MOST_SHARE, share * constants[slots.WALL_LOW + k])
    w = place * lanes[at.WIDTH + i]
    miss = min(abs(w - lanes[at.MEAN + i]), abs(w - lanes[STEERED + i]))
    return place, select(share > 0.0, share * exp(-0.25 * miss * miss / lanes[at.VARIANCE + i]), 0.0)


@stage
def land_specially(lanes: Pointer, constants: Pointer, count: int) -> None:
    """After `land`. On a break this leaves the lane just below it, for `step_over`."""
    keep_scalar()
    candidates, hair = 2 + index(constants, slots.BREAK_COUNT), constants[slots.HAIR]
    for i in range(count):
        cancels = lanes[at.MASSES + i] < 0.0 or lanes[at.MASSES + i] > lanes[at.ATOM + i]
        nearest = select(cancels, 1.0, _PAYMENT_CLAMP) / lanes[at.WIDTH + i]
        if lanes[at.MASSES + i] < 0.0:  # a step, whose masses go as ELL/√SPAN
            lanes[at.MASSES + i] = min(_STEP_SHARE * math.sqrt(lanes[at.ELL + i] / lanes[at.SPAN + i]), _MOST_SHARE)
        else:
            lanes[at.MASSES + i] *= _PAYMENT_SHARE * (1.0 - lanes[at.ATOM + i])
        total, width = 0.0, lanes[at.WIDTH + i]
        for k in range(candidates):
            total += _candidate(lanes, constants, i, k)[1]
        scale = 1.0 / max(total / _MOST_SHARE, 1.0)
        layer = min(_LAYER * math.sqrt(lanes[at.VARIANCE + i]) / width, 0.25)
        u, place, site = lanes[at.SPECIAL + i], lanes[at.AT + i], 0.0
        volume = lanes[at.VOLUME + i] / (1.0 - scale * total)
        for k in range(min(index(constants, slots.BARRIERS), 2)):
            volume *= _power(lanes, constants, i, k) >= 0.0 or abs(place - k) > layer
        for k in range(candidates if u < scale * total else 0):
            there, chance = _candidate(lanes, constants, i, k)
            chance *= scale
            if 0.0 <= u < chance:
                inward, volume = 1.0 - 2.0 * k, lanes[at.TIME_VOLUME + i] / chance
                if k > 1:
                    place, site = there - hair, float(NEAREST_BREAK if k - 2 == lanes[at.NEAREST + i] else BREAK)
                elif constants[slots.WALL_LOW + k] > 0.0:
                    place, site = there + inward * hair, inward
                else:  # by the density's own power, and so with the same weight wherever in the layer it is read
                    exponent, clamp = _power(lanes, constants, i, k), constants[slots.CLAMP_LOW + k] * nearest
                    depth = log(layer / clamp) + log(u / chance) / (1.0 + exponent)
                    distance = clamp * exp(max(depth, 0.0))
                    place, lanes[at.SUNK_LOW + k * at.STRIDE + i] = there + inward * distance, min(depth, 0.0)
                    volume *= layer / (1.0 + exponent) * power(layer / distance, exponent)
            u -= chance
        # Nearer than this to an end the defect loses its digits, and the density is a plain power.
        for k in range(min(index(constants, slots.BARRIERS), 2)):
            clamp = constants[slots.CLAMP_LOW + k] * nearest
            if abs(place - k) < clamp and site == 0.0:
                depth = log(abs(place - k) / clamp + 1e-300)
                volume *= exp(depth * max(_power(lanes, constants, i, k), 0.0))
                lanes[at.SUNK_LOW + k * at.STRIDE + i] += depth
                place = k + (1.0 - 2.0 * k) * clamp
        lanes[at.AT + i], lanes[at.SITE + i], lanes[at.VOLUME + i] = place, site, volume


@stage
def step_over(lanes: Pointer, constants: Pointer, count: int) -> None:
    for i in range(count):
        lanes[at.AT + i] += select(lanes[at.SITE + i] >= BREAK, 2.0 * constants[slots.HAIR], 0.0)
