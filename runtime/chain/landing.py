"""Drawing the place of a payment or of a step's end, and the density that it was drawn from.

That density is a mixture: the proxy's Gaussian, the same steered towards where paths are worth more, and the cells
by their residual. The Gaussians are folded back once at a barrier that they pass.
"""

import math

from killedsde.runtime.chain.finding import patch_at
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, inlined, stage
from killedsde.runtime.native.lookup import search
from killedsde.runtime.native.primitives import array_at, index, select, vectorise
from killedsde.runtime.native.vmath import exp

_UNSTEERED = 0.1  # the share of Gaussian draws that ignore the steering, which bounds the harm if it is wrong
_BELOW_ONE = 1 - 2.0**-53  # in a tiny cell a place may round to the barrier, where a density's residual is 0/0


@inlined
def cell_density(lanes: Pointer, constants: Pointer, i: int, place: float) -> float:
    """The part of the density at a place that comes from drawing cells by their residual."""
    patch, cell, s = patch_at(constants, index(lanes, at.SLAB + i), place)
    chance = array_at(constants, slots.PATCHES)[patch * of.PATCH_FIELDS + of.CHANCE]
    size = 2.0 * array_at(constants, slots.CELLS)[cell * of.CELL_FIELDS + of.HALF]
    return float(select(abs(s) <= 1.0 + 1e-9, lanes[at.SHARE + i] * chance / size, 0.0))


@stage
def land(lanes: Pointer, constants: Pointer, count: int) -> None:
    vectorise()
    barriers, guided = index(constants, slots.BARRIERS), constants[slots.STEERED] > 0.0
    bottom, beyond = select(barriers > 0, 0.0, -math.inf), select(barriers > 1, 0.0, math.inf)
    for i in range(count):
        mean, spread, width = lanes[at.MEAN + i], math.sqrt(lanes[at.VARIANCE + i]), lanes[at.WIDTH + i]
        # A path's worth falls to 0 at a barrier, so the slope of its log is faded out there.
        room = min(lanes[at.POSITION + i] - bottom, 1.0 + beyond - lanes[at.POSITION + i]) * width
        steered = mean + lanes[at.PULL + i] * lanes[at.STEER + i] / width * min(room / spread, 1.0)
        steered = max(min(steered, max(width + beyond, mean)), min(bottom, mean))
        share = lanes[at.SHARE + i]
        y = select(lanes[at.CHOICE + i] < share + (1.0 - share) * _UNSTEERED, mean, steered)
        y += spread * lanes[at.NORMAL + i]
        y = select(y < bottom, -y, select(y > width + beyond, 2.0 * width - y, y))
        inside = (y > bottom) & (y < width + beyond)
        lanes[at.AT + i] = select(inside, y / width, 0.5)
        lanes[at.STEERED_MEAN + i] = steered
        lanes[at.DENSITY + i] = 0.0
        lanes[at.TIME_VOLUME + i] = lanes[at.VOLUME + i]
        lanes[at.VOLUME + i] *= select(inside | (lanes[at.CHOICE + i] < share), 1.0, y - y)

    if lanes[at.SHARE] > 0.0:
        slabs, cells = array_at(constants, slots.SLABS), array_at(constants, slots.CELLS)
        patches, share = array_at(constants, slots.PATCHES), lanes[at.SHARE]
        for i in range(count):
            slab, u = index(lanes, at.SLAB + i), lanes[at.CHOICE + i] / share
            if u < 1.0:
                first, number = index(slabs, slab + of.PATCH) * of.PATCH_FIELDS, index(slabs, slab + of.CELL_COUNT)
                cell = index(slabs, slab + of.CELL) + search(
                    patches, first + of.CHANCE_BEFORE, of.PATCH_FIELDS, number, u
                )
                cell *= of.CELL_FIELDS
                place = cells[cell + of.LEFT] + 2.0 * cells[cell + of.HALF] * lanes[at.PAY_UNIFORM + i]
                lanes[at.AT + i] = min(place, _BELOW_ONE) if barriers > 1 else place
            lanes[at.DENSITY + i] = cell_density(lanes, constants, i, lanes[at.AT + i])

    for part in range(1 + guided):
        centre = at.STEERED_MEAN if part else at.MEAN
        weight = select(guided, select(part > 0, 1.0 - _UNSTEERED, _UNSTEERED), 1.0) / math.sqrt(2.0 * math.pi)
        for mirror in range(1 + barriers):
            sign, shift = select(mirror > 0, -1.0, 1.0), select(mirror > 1, 2.0, 0.0)
            for i in range(count):
                width, precision = lanes[at.WIDTH + i], 1.0 / lanes[at.VARIANCE + i]
                miss = (shift + sign * lanes[at.AT + i]) * width - lanes[centre + i]
                height = weight * (1.0 - lanes[at.SHARE + i]) * width * math.sqrt(precision)
                lanes[at.DENSITY + i] += height * exp(-0.5 * miss * miss * precision)
    for i in range(count):
        lanes[at.VOLUME + i] = select(lanes[at.VOLUME + i] == 0.0, 0.0, lanes[at.VOLUME + i] / lanes[at.DENSITY + i])
