"""Drawing the place of a payment or of a step's end, and the density that it was drawn from.

That density is a mixture: the proxy's Gaussian, the same steered towards where paths are more important, and the cells
by their residual. The Gaussians are folded back once at a barrier that they pass.
"""

import math

from killedsde.runtime.chain.finding import patch_at
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, inlined, stage
from killedsde.runtime.native.lookup import search
from killedsde.runtime.native.primitives import array_at, index, keep_scalar, select, vectorise
from killedsde.runtime.native.vmath import exp

_UNSTEERED = 0.1  # the share of Gaussian draws that ignore the steering, which bounds the harm if it is wrong
_BELOW_ONE = 1 - 2.0**-53  # in a tiny cell a place may round to the barrier, where a density's residual is 0/0


@stage(
    reads=[
        *(at.MEAN, at.VARIANCE, at.PULL, at.STEER, at.POSITION, at.WIDTH),
        *(at.NORMAL, at.CHOICE, at.SHARE, at.TIME_VOLUME),
    ],
    writes=[at.AT, at.STEERED_MEAN, at.VOLUME, at.DENSITY],
)
def propose(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Draw from one of the Gaussians. A point that is outside even after folding has no volume, and is never paid."""
    vectorise()
    barriers = index(constants, slots.BARRIERS)
    bottom = select(barriers > 0, 0.0, -math.inf)  # of the domain, in ξ and in w
    top = select(barriers > 1, 1.0, math.inf)  # in ξ
    for i in range(count):
        mean = lanes[at.MEAN + i]
        deviation = math.sqrt(lanes[at.VARIANCE + i])
        width = lanes[at.WIDTH + i]
        ceiling = top * width

        # A path's importance falls to 0 at a barrier, so the slope of its log is faded out there.
        room = min(lanes[at.POSITION + i] - bottom, top - lanes[at.POSITION + i]) * width
        steered = mean + lanes[at.PULL + i] * lanes[at.STEER + i] / width * min(room / deviation, 1.0)
        steered = max(min(steered, max(ceiling, mean)), min(bottom, mean))

        choice = lanes[at.CHOICE + i]
        by_residual = lanes[at.SHARE + i]
        y = select(choice < by_residual + (1.0 - by_residual) * _UNSTEERED, mean, steered)
        y += deviation * lanes[at.NORMAL + i]
        y = select(y < bottom, -y, select(y > ceiling, 2.0 * width - y, y))
        is_inside = (y > bottom) & (y < ceiling)
        nothing = y - y  # 0, or NaN if the point is not finite, which the driver reports
        lanes[at.AT + i] = select(is_inside, y / width, 0.5)
        lanes[at.STEERED_MEAN + i] = steered
        lanes[at.VOLUME + i] = lanes[at.TIME_VOLUME + i] * select(is_inside | (choice < by_residual), 1.0, nothing)
        lanes[at.DENSITY + i] = 0.0


@inlined
def cell_density(lanes: Pointer, constants: Pointer, i: int, place: float) -> float:
    """The part of the density at a place that comes from drawing cells by their residual."""
    patch, cell, s = patch_at(constants, index(lanes, at.SLAB + i), place)
    chance = array_at(constants, slots.PATCHES)[patch * of.PATCH_FIELDS + of.CHANCE]
    size = 2.0 * array_at(constants, slots.CELLS)[cell * of.CELL_FIELDS + of.HALF]
    return float(select(abs(s) <= 1.0 + 1e-9, lanes[at.SHARE + i] * chance / size, 0.0))


@stage(reads=[at.SLAB, at.CHOICE, at.SHARE, at.PAY_UNIFORM, at.AT], writes=[at.AT, at.DENSITY])
def draw_by_residual(lanes: Pointer, constants: Pointer, count: int) -> None:
    """A share of the payments go instead to a cell that is drawn by its residual, and evenly within it."""
    keep_scalar()
    slabs = array_at(constants, slots.SLABS)
    cells = array_at(constants, slots.CELLS)
    patches = array_at(constants, slots.PATCHES)
    highest = _BELOW_ONE if constants[slots.BARRIERS] > 1.0 else math.inf
    share = lanes[at.SHARE]  # all lanes have the same
    for i in range(count):  # every lane draws a cell, since a branch on a toss would cost more
        slab = index(lanes, at.SLAB + i)
        u = lanes[at.CHOICE + i] / share
        chances = index(slabs, slab + of.PATCH) * of.PATCH_FIELDS + of.CHANCE_BEFORE
        chosen = search(patches, chances, of.PATCH_FIELDS, index(slabs, slab + of.CELL_COUNT), u)
        cell = (index(slabs, slab + of.CELL) + chosen) * of.CELL_FIELDS
        place = cells[cell + of.LEFT] + 2.0 * cells[cell + of.HALF] * lanes[at.PAY_UNIFORM + i]
        lanes[at.AT + i] = select(u < 1.0, min(place, highest), lanes[at.AT + i])
    for i in range(count):
        lanes[at.DENSITY + i] = cell_density(lanes, constants, i, lanes[at.AT + i])


@stage(
    reads=[at.AT, at.MEAN, at.STEERED_MEAN, at.VARIANCE, at.WIDTH, at.SHARE, at.DENSITY, at.VOLUME],
    writes=[at.DENSITY, at.VOLUME],
)
def divide_by_density(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Add each Gaussian and its images in the barriers to the density, and divide the volume by the whole."""
    vectorise()
    is_steered = constants[slots.STEERED] > 0.0
    for gaussian in range(2 if is_steered else 1):
        if gaussian == 0:
            mean_row = at.MEAN
            chance = _UNSTEERED if is_steered else 1.0
        else:
            mean_row = at.STEERED_MEAN
            chance = 1.0 - _UNSTEERED
        scale = chance / math.sqrt(2.0 * math.pi)
        for image in range(1 + index(constants, slots.BARRIERS)):  # the point is at ξ, −ξ and 2 − ξ
            sign = -1.0 if image > 0 else 1.0
            shift = 2.0 if image == 2 else 0.0
            for i in range(count):
                width = lanes[at.WIDTH + i]
                precision = 1.0 / lanes[at.VARIANCE + i]
                miss = (shift + sign * lanes[at.AT + i]) * width - lanes[mean_row + i]
                height = scale * (1.0 - lanes[at.SHARE + i]) * width * math.sqrt(precision)
                lanes[at.DENSITY + i] += height * exp(-0.5 * miss * miss * precision)
    for i in range(count):
        volume = lanes[at.VOLUME + i]
        lanes[at.VOLUME + i] = select(volume == 0.0, 0.0, volume / lanes[at.DENSITY + i])
