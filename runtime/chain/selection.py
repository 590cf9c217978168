"""Which paths take the next step.

The paths of a group are resampled among themselves when their importances grow uneven, and thinned by Russian roulette
when those have all but died. The lane of a path that dies goes to a copy of another. Each path's expected weight stays
as it was, so this adds no bias, and replicates stay independent.

Each lane of the next step takes its identity, and so its random numbers, from its HOST. It takes its place and its
weights from its PARENT, with the weights times BOOST. Where nothing is resampled, host and parent are the same lane.
"""

import math
from collections.abc import Iterable

import numpy as np

from killedsde.runtime.chain.draws import resampling_uniform
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, inlined, internal
from killedsde.runtime.native.primitives import index, keep_scalar, select, select_index
from killedsde.runtime.native.rows import copy, fill

_EVENNESS = 0.5  # resample when the effective number of paths is below this share of their number,
_SLIGHT = 1e-3  # or when one has less than this share of the mean importance
_CUSHION = 0.02  # of the mean importance is added to each. They are rough, and this bounds a survivor's boost
_ROUGHEST = 1e30  # no importance is too low by more than this factor
_STEERED_THRESHOLD = 0.03  # roulette starts at this share of the mean importance after the first step
_PLAIN_THRESHOLD = 1e-290  # with no guide to say what a small weight may yet earn, only underflow ends a path

# The fields of a move, and its kinds. A table of moves ends with _DONE.
_KIND, _SOURCE, _TARGET, _MOVE_FIELDS = range(4)
_DONE, _FROM_HOST, _FROM_PARENT, _BOOSTED = range(4)


def moves_table(identity: Iterable[int], places: dict[int, int], weights: dict[int, int]) -> np.ndarray:
    """For `move_lanes`. `places` and `weights` map a row of the next step to the row of this one that it takes."""
    moves = [(_FROM_HOST, row, row) for row in identity]
    moves += [(_FROM_PARENT, source, target) for target, source in places.items()]
    moves += [(_BOOSTED, source, target) for target, source in weights.items()]
    return np.array([*moves, (_DONE, 0, 0)], float)


@internal
def move_lanes(lanes: Pointer, moves: Pointer, count: int) -> None:
    """Bring the paths that go on to the front, in their new state."""
    keep_scalar()
    move = 0
    while moves[move + _KIND] != _DONE:
        source = index(moves, move + _SOURCE)
        target = index(moves, move + _TARGET)
        if moves[move + _KIND] == _FROM_HOST:  # no host lies before its lane, so this is safe in place
            for i in range(count):
                lanes[target + i] = lanes[source + index(lanes, at.HOST + i)]
        elif moves[move + _KIND] == _BOOSTED:
            for i in range(count):
                lanes[target + i] = lanes[at.BOOST + i] * lanes[source + index(lanes, at.PARENT + i)]
        else:
            if source == target:  # a parent may lie on either side
                copy(lanes, at.UNMOVED, source, at.LANES)
                source = at.UNMOVED
            for i in range(count):
                lanes[target + i] = lanes[source + index(lanes, at.PARENT + i)]
        move += _MOVE_FIELDS


@inlined
def _resample(lanes: Pointer, constants: Pointer, first: int, hosts: int, mean: float) -> int:
    """Systematic resampling: a comb with one random offset, and an offspring for each tooth in a path's importance."""
    leader = index(lanes, at.HOST + first)
    whole = 0.0
    for k in range(first, first + hosts):
        entry = at.IMPORTANCE + index(lanes, at.HOST + k)
        lanes[entry] += min(_CUSHION * mean, _ROUGHEST * lanes[entry])
        whole += lanes[entry]
    pitch = max(whole / hosts, lanes[at.THRESHOLD + leader], _PLAIN_THRESHOLD)
    tooth = pitch * resampling_uniform(lanes, constants, leader)
    born = 0
    for k in range(first, first + hosts):
        importance = lanes[at.IMPORTANCE + index(lanes, at.HOST + k)]
        while tooth < importance and born < hosts:
            lanes[at.PARENT + first + born] = lanes[at.HOST + k]
            lanes[at.BOOST + first + born] = pitch / importance
            tooth += pitch
            born += 1
        tooth -= importance
    return born


@internal
def choose_parents(lanes: Pointer, constants: Pointer, first: int, last: int, kept: int) -> int:
    """Fill HOST, PARENT and BOOST from lane `kept` on, for the group in these lanes. Returns how many go on."""
    keep_scalar()
    hosts = 0
    total = 0.0
    square = 0.0
    least = math.inf
    for i in range(first, last):  # which paths are over is a toss, so a branch on it would be slow
        importance = lanes[at.IMPORTANCE + i]
        goes_on = importance >= 0.0
        lanes[at.HOST + kept + hosts] = i
        hosts = select_index(goes_on, hosts + 1, hosts)
        candidate = select(goes_on, importance, math.inf)
        least = select(candidate < least, candidate, least)
        importance = select(importance > 0.0, importance, 0.0)
        total += importance
        square += importance * importance
    if hosts == 0:
        return 0

    mean = total / hosts
    is_steered = constants[slots.STEERED] > 0.0
    if constants[slots.ROUND] == 0.0:
        threshold = _STEERED_THRESHOLD * mean if is_steered else _PLAIN_THRESHOLD
        fill(lanes, at.THRESHOLD + first, last - first, threshold)
    is_even = total * total >= _EVENNESS * hosts * square and least > (_SLIGHT * mean if is_steered else 0.0)
    if is_even and mean >= lanes[at.THRESHOLD + index(lanes, at.HOST + kept)]:
        copy(lanes, at.PARENT + kept, at.HOST + kept, hosts)
        fill(lanes, at.BOOST + kept, hosts, 1.0)
        return hosts
    return _resample(lanes, constants, kept, hosts, mean)
