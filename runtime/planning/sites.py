"""Where the chain's drift jumps in x: at a jump of b, or a kink of σ. A step's defect has a point mass there."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.kolmogorov import problem_of
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.lookup import NOWHERE
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import schedule
from killedsde.runtime.planning.checks import Box
from killedsde.runtime.planning.epochs import Epochs
from killedsde.runtime.planning.formulas import Formulas

#: A site's two sides are read this far from it, relative to the mesh's extent.
HAIR = 3e-11
_WIDENINGS = 4  # of the range that is searched, each to three times its length
_SLIGHT = 1e-7  # a jump of β below this, times that extent in w, is rounding
_FURTHER = 1e4  # times as far from a site, β is read again
_CUSP = 3.0  # a β that is this many times larger at the nearer place is unbounded


class Sites(NamedTuple):
    table: np.ndarray  # a schedule with an item for each one's place in ξ, and then one for each one's leap
    hair: float  # the offset in ξ at which its sides are read
    edges: np.ndarray  # of the schedule's slices
    places: np.ndarray  # by [site, slice, node]
    leaps: np.ndarray  # by [site, slice]: the largest |jump of β|


def find_sites(
    model: Model, formulas: Formulas, epochs: Epochs, edges: np.ndarray, box: Box, extent: float
) -> Sites | None:
    """`extent` is the mesh's, in ξ."""
    if not model.facts.switches:
        return None
    offset = HAIR * extent
    searched = _Range(box.low.min(), box.high.max())
    times = schedule.times_in(edges)
    for _ in range(_WIDENINGS):  # a break that moves out of reach still has to be followed
        places = _places(model, formulas, times.ravel(), searched).reshape(-1, *times.shape)
        if not len(places):
            return None
        absent = places == NOWHERE
        comes_and_goes = (_in_epoch(absent, epochs, edges) & _in_epoch(~absent, epochs, edges)).any()
        if not comes_and_goes:
            break
        searched = _Range(2 * searched.low - searched.high, 2 * searched.high - searched.low)
    count = len(places)
    if not _leaps(model, edges, places, offset, extent).any():
        return None
    if comes_and_goes:
        raise InputError("a jump of the drift, or a kink of sigma, moves far out of the domain, which is not supported")

    edges, places = schedule.settle(
        lambda t: _places(model, formulas, t, searched, count),
        edges,
        lambda xi: offset / 4 + 1e-14 * abs(xi[..., 0]),
        "a jump of the drift",
    )
    leaps = _leaps(model, edges, places, offset, extent)
    matters = _in_epoch(leaps != 0, epochs, edges)
    items = np.concatenate([np.where(matters[..., None], places, NOWHERE), leaps])
    return Sites(schedule.packed(edges, items), offset, edges, places, abs(leaps).max(axis=2))


class _Range(NamedTuple):
    low: float
    high: float


def _places(model: Model, formulas: Formulas, t: np.ndarray, searched: _Range, count: int | None = None) -> np.ndarray:
    """By [site, time], in order of x: the breaks in ξ, or NOWHERE. There may be at most `count`, if that is given."""
    found = formulas.places(["b", "sigma"], t, np.full(len(t), searched.low), np.full(len(t), searched.high))
    if not len(found.row):
        return np.full((count or 0, len(t)), NOWHERE)
    rank = np.arange(len(found.row)) - found.row.searchsorted(found.row)  # among those at its time
    most = rank.max() + 1
    if count is None:
        count = most
    elif most > count:
        x = found.x[rank.argmax()]
        raise InputError(
            f"the drift has jumps that come and go between dates, as near x = {x:.6g}, which is not supported"
        )
    places = np.full((count, len(t)), NOWHERE)
    points = {at.AT_TIME: problem_of(model.facts).chain_time(t[found.row]), at.STATE: found.x}
    places[rank, found.row] = model.probe(("start",), points, [at.AT])[0]
    return np.nan_to_num(places, nan=NOWHERE)


def _in_epoch(flags: np.ndarray, epochs: Epochs, edges: np.ndarray) -> np.ndarray:
    """From flags by [site, slice, node], by [site, slice]: whether any node in that slice's epoch has the flag."""
    by_epoch = np.logical_or.reduceat(flags.any(axis=2), edges.searchsorted(epochs.first), axis=1)
    epoch_of_slice = epochs.first.searchsorted(edges[:-1], "right") - 1
    return by_epoch[:, epoch_of_slice]


def _leaps(model: Model, edges: np.ndarray, places: np.ndarray, offset: float, extent: float) -> np.ndarray:
    """The jump of β at each of these places, or 0 if it has none or lies outside the domain."""
    times = problem_of(model.facts).chain_time(np.broadcast_to(schedule.times_in(edges), places.shape))
    aside = offset * np.array([-1, 1, -_FURTHER, _FURTHER])[:, None]
    points = {at.AT_TIME: np.tile(times.ravel(), len(aside)), at.AT: np.ravel(places.ravel() + aside)}
    seen = model.probe(("frame", "coefficients"), points, [at.DRIFT, at.STATE, at.WIDTH])
    drift, x, width = seen.reshape(3, len(aside), *places.shape)
    below, above, far_below, far_above = drift
    length = extent * width[0]  # of the mesh, in w

    inside = abs(places) < NOWHERE
    if len(model.facts.barriers) > 0:
        inside &= places > offset
    if len(model.facts.barriers) > 1:
        inside &= places < 1 - offset
    grows_below = abs(below) > _CUSP * abs(far_below) + 1 / length
    grows_above = abs(above) > _CUSP * abs(far_above) + 1 / length
    cusp = inside & (grows_below | grows_above)
    if cusp.any():
        raise InputError(f"sigma has an infinite slope at x = {x[0][cusp][0]:.6g}, within reach of the paths")

    leaps = above - below
    # A β that is steep but continuous differs less the nearer it is read.
    is_jump = (abs(leaps) > _SLIGHT / length) & (abs(leaps) > 0.1 * abs(far_above - far_below))
    return np.asarray(np.where(inside & is_jump, leaps, 0))
