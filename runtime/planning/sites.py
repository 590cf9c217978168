"""Where the chain's drift jumps in x: at a jump of b, or a kink of σ. A step's defect has a point mass there."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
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
_FURTHER, _CUSP = 1e4, 3.0  # a β that is this many times larger at a hair than so many hairs away is unbounded


class Sites(NamedTuple):
    table: np.ndarray  # a schedule with an item for each one's place in ξ, and then one for each one's leap
    hair: float
    edges: np.ndarray  # of the schedule's slices
    places: np.ndarray  # by [site, slice, node]
    leaps: np.ndarray  # by [site, slice]: the largest |jump of β|


@np.errstate(all="ignore")
def find_sites(
    model: Model, formulas: Formulas, epochs: Epochs, edges: np.ndarray, box: Box, extent: float
) -> Sites | None:
    """`extent` is the mesh's, in ξ."""
    arrow, hair = model.facts.arrow, HAIR * extent
    low, high = np.array([box.low.min()]), np.array([box.high.max()])
    count = 0

    def places(t: np.ndarray) -> np.ndarray:
        """By [site, time], in order of x."""
        found = formulas.places(["b", "sigma"], t, low + 0 * t, high + 0 * t)
        rank = np.arange(len(found.row)) - found.row.searchsorted(found.row)
        table = np.full((count or rank.max(initial=-1) + 1, len(t)), NOWHERE)
        if rank.max(initial=-1) >= len(table):
            raise _unsteady(found.x[rank.argmax()])
        if len(rank):
            points = {at.AT_TIME: arrow * t[found.row], at.STATE: found.x}
            table[rank, found.row] = model.probe(("start",), points, [at.AT])[0]
        return np.nan_to_num(table, nan=NOWHERE)

    def by_epoch(flags: np.ndarray) -> np.ndarray:
        """For each site and slice: whether any of its epoch's nodes has the flag."""
        epoch = epochs.first.searchsorted(edges[:-1], "right") - 1
        return np.logical_or.reduceat(flags.any(axis=2), edges.searchsorted(epochs.first), axis=1)[:, epoch]

    if not model.facts.switches:
        return None
    for _ in range(_WIDENINGS):  # a break that moves out of reach still has to be followed
        found = places(schedule.times_in(edges).ravel()).reshape(-1, len(edges) - 1, schedule.TIME_TERMS)
        if not (changing := by_epoch(found == NOWHERE) & by_epoch(found != NOWHERE)).any():
            break
        low, high = 2 * low - high, 2 * high - low
    if not (count := len(found)) or not _leaps(model, edges, found, hair, extent).any():
        return None
    if changing.any():
        raise InputError("a jump of the drift, or a kink of sigma, moves far out of the domain, which is not supported")
    edges, found = schedule.settle(places, edges, lambda xi: hair / 4 + 1e-14 * abs(xi[..., 0]), "a jump of the drift")
    leaps = _leaps(model, edges, found, hair, extent)
    items = np.concatenate([np.where(by_epoch(leaps != 0)[..., None], found, NOWHERE), leaps])
    return Sites(schedule.packed(edges, items), hair, edges, found, abs(leaps).max(axis=2))


def _unsteady(x: float) -> InputError:
    return InputError(
        f"the drift has jumps that come and go between dates, as near x = {x:.6g}, which is not supported"
    )


def _leaps(model: Model, edges: np.ndarray, places: np.ndarray, hair: float, extent: float) -> np.ndarray:
    arrow, times = model.facts.arrow, np.broadcast_to(schedule.times_in(edges), places.shape)
    aside = hair * np.array([-1, 1, -_FURTHER, _FURTHER])[:, None]
    points = {at.AT_TIME: np.tile(arrow * times.ravel(), len(aside)), at.AT: np.ravel(places.ravel() + aside)}
    seen = model.probe(("frame", "coefficients"), points, [at.DRIFT, at.STATE, at.WIDTH])
    drift, x, width = seen.reshape(3, len(aside), *places.shape)
    barriers, least = len(model.facts.barriers), _SLIGHT / (extent * width[0])
    inside = (abs(places) < NOWHERE) & ((places > hair) | (barriers < 1)) & ((places < 1 - hair) | (barriers < 2))
    if (cusp := inside & (abs(drift[:2]) > _CUSP * abs(drift[2:]) + 1 / (extent * width[0])).any(axis=0)).any():
        raise InputError(f"sigma has an infinite slope at x = {x[0][cusp][0]:.6g}, within reach of the paths")
    # A β that is steep but continuous differs less the nearer it is read.
    leaps, further = drift[1] - drift[0], abs(drift[3] - drift[2])
    return np.asarray(np.where(inside & (abs(leaps) > least) & (abs(leaps) > 0.1 * further), leaps, 0))
