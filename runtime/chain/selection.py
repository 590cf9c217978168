"""Which paths take the next step.

Paths of one point and one replicate are resampled among themselves when their worths grow uneven, and thinned when
those have all but died. Each path's expected weight stays as it was, so this adds no bias, and replicates stay
independent.
"""

import math

from killedsde.runtime.chain.draws import resampling_uniform
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, internal
from killedsde.runtime.native.primitives import index

_EVENNESS = 0.5  # resample when the paths count for less than this share of their number
_CUSHION = 0.02  # of the mean worth, added to each: the worths are rough, and this bounds a survivor's boost
_SLIGHT = 1e-3  # of the mean worth: a path below this faces Russian roulette, even among even ones
_ROUGHEST = 1e30  # no worth is too low by more than this factor
_STEERED_STAKE = 1e-4  # of the worth after the first step
_PLAIN_STAKE = 1e-290  # with no guide to say what a small weight may yet earn, only underflow ends a path


@internal
def _choose(lanes: Pointer, constants: Pointer, kept: int, alive: int, total: float, square: float, least: float) -> int:
    """Give parents to the hosts of one group, which are listed from `kept` on. Returns how many go on."""
    first, mean, steered = index(lanes, at.HOST + kept), total / alive, constants[slots.STEERED] > 0.0
    if constants[slots.ROUND] == 0.0:
        for n in range(kept, kept + alive):
            lanes[at.STAKE + index(lanes, at.HOST + n)] = _STEERED_STAKE * mean if steered else _PLAIN_STAKE
    even = mean >= lanes[at.STAKE + first] and total * total >= _EVENNESS * alive * square
    if even and not (steered and least < _SLIGHT * mean):
        for n in range(kept, kept + alive):
            lanes[at.PARENT + n], lanes[at.BOOST + n] = lanes[at.HOST + n], 1.0
        return alive
    # A comb with one random offset: a path has as many offspring as teeth fall in its worth.
    usual = _SLIGHT * mean if even else mean
    pitch = usual if even else max(mean * (1.0 + _CUSHION), lanes[at.STAKE + first])
    tooth, born = resampling_uniform(lanes, constants, first), 0
    for n in range(kept, kept + alive):
        worth = lanes[at.WORTH + index(lanes, at.HOST + n)]
        teeth = min((worth + min(_CUSHION * usual, _ROUGHEST * worth)) / pitch, 1.0 if even else math.inf)
        while tooth < teeth and born < alive:
            lanes[at.PARENT + kept + born], lanes[at.BOOST + kept + born] = lanes[at.HOST + n], 1.0 / teeth
            tooth, born = tooth + 1.0, born + 1
        tooth -= teeth
    return born


@internal
def select_paths(lanes: Pointer, constants: Pointer, count: int) -> int:
    """Bring the paths that go on to the front, in their new state, and count them."""
    kept = alive = 0
    total, square, least = 0.0, 0.0, math.inf
    for i in range(count):
        worth = lanes[at.WORTH + i]
        lanes[at.HOST + kept + alive] = i
        alive, total, square = alive + (worth > 0.0), total + worth, square + worth * worth
        least = min(least, worth if worth > 0.0 else least)
        if alive and (i + 1 == count or lanes[at.SLOT + i + 1] != lanes[at.SLOT + i]):
            kept += _choose(lanes, constants, kept, alive, total, square, least)
            alive, total, square, least = 0, 0.0, 0.0, math.inf
    for n in range(kept):
        host, parent, boost = index(lanes, at.HOST + n), index(lanes, at.PARENT + n), lanes[at.BOOST + n]
        for row in range(0, at.TIME, at.STRIDE):
            lanes[row + n] = lanes[row + host]
        lanes[at.TIME + n] = lanes[at.NEW_TIME + parent]
        for bank in range(0, index(constants, slots.BANKS) * at.BANK, at.BANK):
            lanes[at.POSITION + bank + n] = lanes[at.NEW_POSITION + bank + parent]
            for k in range(bank + at.STRIDE, bank + at.STATE_ROWS * at.STRIDE, at.STRIDE):
                lanes[at.POSITION + k + n] = boost * lanes[at.NEW_POSITION + k + parent]
    return kept
