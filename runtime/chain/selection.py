"""Which paths take the next step.

Paths of one point and one replicate are resampled among themselves when their worths grow uneven, and thinned when
those have all but died. The lane of a path that dies goes to a copy of another. Each path's expected weight stays as
it was, so this adds no bias, and replicates stay independent.
"""

import math

from killedsde.runtime.chain.draws import resampling_uniform
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, internal
from killedsde.runtime.native.primitives import index, keep_scalar

_EVENNESS = 0.5  # resample when the paths count for less than this share of their number
_CUSHION = 0.02  # of the mean worth, added to each: the worths are rough, and this bounds a survivor's boost
_SLIGHT = 1e-3  # and when one has less than this share of the mean worth
_ROUGHEST = 1e30  # no worth is too low by more than this factor
_STEERED_STAKE = 0.03  # of the worth after the first step
_PLAIN_STAKE = 1e-290  # with no guide to say what a small weight may yet earn, only underflow ends a path


@internal
def _choose(
    lanes: Pointer, constants: Pointer, kept: int, hosts: int, total: float, square: float, least: float
) -> int:
    """Give parents to the hosts of one group, which are listed from `kept` on. Returns how many go on."""
    keep_scalar()
    first, mean, steered = index(lanes, at.HOST + kept), total / hosts, constants[slots.STEERED] > 0.0
    if constants[slots.ROUND] == 0.0:
        for n in range(kept, kept + hosts):
            lanes[at.STAKE + index(lanes, at.HOST + n)] = _STEERED_STAKE * mean if steered else _PLAIN_STAKE
    if mean >= lanes[at.STAKE + first] and total * total >= _EVENNESS * hosts * square and least > _SLIGHT * mean:
        for n in range(kept, kept + hosts):
            lanes[at.PARENT + n], lanes[at.BOOST + n] = lanes[at.HOST + n], 1.0
        return hosts
    # A comb with one random offset: a path has as many offspring as teeth fall in its worth.
    whole = 0.0
    for n in range(kept, kept + hosts):
        row = at.WORTH + index(lanes, at.HOST + n)
        lanes[row] += min(_CUSHION * mean, _ROUGHEST * lanes[row])
        whole += lanes[row]
    pitch = max(whole / hosts, lanes[at.STAKE + first], _PLAIN_STAKE)
    tooth, born = pitch * resampling_uniform(lanes, constants, first), 0
    for n in range(kept, kept + hosts):
        worth = lanes[at.WORTH + index(lanes, at.HOST + n)]
        while tooth < worth and born < hosts:
            lanes[at.PARENT + kept + born], lanes[at.BOOST + kept + born] = lanes[at.HOST + n], pitch / worth
            tooth, born = tooth + pitch, born + 1
        tooth -= worth
    return born


@internal
def select_paths(lanes: Pointer, constants: Pointer, count: int) -> int:
    """Bring the paths that go on to the front, in their new state, and count them."""
    keep_scalar()
    kept = hosts = 0
    total, square, least = 0.0, 0.0, math.inf
    for i in range(count):
        worth = lanes[at.WORTH + i]
        if worth >= 0.0:
            lanes[at.HOST + kept + hosts] = i
            hosts, total, square, least = hosts + 1, total + worth, square + worth * worth, min(least, worth)
        if hosts and (i + 1 == count or lanes[at.SLOT + i + 1] != lanes[at.SLOT + i]):
            kept += _choose(lanes, constants, kept, hosts, total, square, least)
            hosts, total, square, least = 0, 0.0, 0.0, math.inf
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
