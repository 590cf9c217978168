"""Choosing a mesh: a first one from what the formulas show, and then finer ones from the residual."""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide.anchors import KINK, MILD, Anchors
from killedsde.runtime.guide.intervals import Intervals, Knots, spanning
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.records import TERMS, TIME_TERMS
from killedsde.runtime.planning.plan import Plan

_CELL_RATIO, _SLAB_RATIO = 2.7, 3.5  # between neighbours, in grading towards a singular point
_LONGEST_CELL = 2.0  # in standard deviations over the horizon
_FEWEST_CELLS, _MOST_CELLS = 3, 24  # for the first mesh's extent, before grading
_PECLET = 6.0  # a cell at an end spans at most so many of the drift's boundary layers
_SLAB_PER_CELL = 0.05  # the last slab, over the square of the finest cell: the time that a jump takes to fill it
_SPREAD = 1.5  # the size of a cell beside what was sharp, over the distance that it has since spread
_YOUNGEST = 1e-8  # of the horizon: a density's first slab is no shorter, or rounding in its carrier would show
_MOST_PIECES, _DEEPEST_CUT = 6.0, 3e-3  # in one round: of any interval, and its smallest piece at a sharp end


class Mesh(NamedTuple):
    """Epochs and times are the chain's."""

    cells: Intervals
    slabs: Intervals
    origin: float  # x0 in the last epoch, for a density; else NaN


def in_chain_order(plan: Plan, epoch: np.ndarray) -> np.ndarray:
    return len(plan.low) - 1 - epoch if plan.model.facts.adjoint else epoch


@np.errstate(all="ignore")
def first_mesh(plan: Plan, anchors: Anchors, shortest: float, accuracy: float) -> Mesh:
    """For a residual of about `accuracy`, relative to the value, and horizons as short as `shortest`."""
    model, fan, (first, last, _), arrow = plan.model, plan.fan, plan.epochs, plan.arrow
    every, horizon, firsts = np.arange(len(first)), last[-1] - first[0], fan.t.searchsorted(first)
    width = np.maximum.reduceat(fan.width[:, 0], firsts)
    deviation = np.minimum(math.sqrt(horizon) / width, plan.high - plan.low)
    longest = np.clip(_LONGEST_CELL * deviation, *((plan.high - plan.low) / n for n in (_MOST_CELLS, _FEWEST_CELLS)))
    own = np.minimum(deviation, np.sqrt(np.minimum(last - first, max(shortest, 1e-3 * horizon))) / width)

    def beside(epoch: np.ndarray, order: np.ndarray | float, since: np.ndarray | float) -> np.ndarray:
        fine = own[epoch] * np.minimum(3 * accuracy ** (1 / order), 1)
        return np.asarray(
            np.where(order < np.inf, fine, np.where(since > 0, 0, np.inf)) + _SPREAD * np.sqrt(since) / width[epoch]
        )

    knots, finest = [], np.full(len(first), np.inf)
    since = np.full(len(first), np.inf) if model.facts.adjoint else last[-1] - last
    since[1:] = np.minimum(since, first)[1:] if model.facts.adjoint else since[1:]
    for side, (end, closed) in enumerate(((plan.low, plan.low == 0), (plan.high, plan.high == 1))):
        closed = closed & (len(model.facts.barriers) > side)
        # A layer forms at an end where the chain's drift leads inward.
        layer = np.maximum.reduceat(np.fmax((1 - 2 * side) * fan.drift[:, 2 + side], 0), firsts) * width
        order = KINK if closed[-1] and _mismatched(plan, side) else MILD
        size = np.fmin(
            np.where(closed, beside(every, order, since), np.inf), np.maximum(_PECLET / layer, 1e-9 * longest)
        )
        knots.append(Knots.of(every, end, size, closed))
        finest = np.where(closed & (since == 0), np.minimum(finest, size), finest)
    sizes, sharp = beside(anchors.epoch, anchors.order, anchors.since), (anchors.since == 0) & (anchors.order < np.inf)
    knots.append(Knots.of(anchors.epoch, anchors.at[0], sizes, sharp))
    np.minimum.at(finest, anchors.epoch[sharp], sizes[sharp])
    marks = plan.question.formulas.landmarks(first, last, *plan.box)
    if len(marks.x):
        knots.append(Knots.of(marks.row, plan.start(((first + last) / 2)[marks.row], marks.x)[0, 0]))
    knots = [own._replace(epoch=in_chain_order(plan, own.epoch)) for own in knots]
    cells = spanning(knots, plan.low[::arrow], plan.high[::arrow], longest[::arrow], _CELL_RATIO, 2)

    start, stop = (first, last) if arrow > 0 else (-last[::-1], -first[::-1])
    final = _SLAB_PER_CELL * (finest * width)[::arrow] ** 2
    final[-1] = min(final[-1], shortest / 4)
    times = np.union1d(plan.marks, marks.times)
    times = times[times > _YOUNGEST * horizon * model.facts.adjoint]
    gaps = np.diff(np.concatenate([first[:1], times, last[-1:]]))
    times, gaps = arrow * times, _SLAB_RATIO * np.minimum(gaps[:-1], gaps[1:])
    gaps[gaps < 1e-3 * _YOUNGEST * abs(times)] = np.inf  # two marks that are one but for rounding
    knots = [
        Knots.of(every, start),
        Knots.of(every, stop, final, True),
        Knots.of(start.searchsorted(times, "right").clip(1) - 1, times, gaps),
    ]
    slabs = spanning(knots, start, stop, np.full(len(start), horizon / 2), _SLAB_RATIO, 1)
    origin = anchors.at[0, (anchors.order == np.inf) & (anchors.epoch == 0)]
    return _around_origin(Mesh(cells, slabs, origin[0] if len(origin) else np.nan), width[0])


def _around_origin(mesh: Mesh, width: float) -> Mesh:
    """Cells at x0 that resolve a density's spread over the first slab."""
    cells, size = mesh.cells, _SPREAD * math.sqrt(mesh.slabs.size[-1]) / width
    ends = (np.where((cells.epoch == cells.epoch[-1]) & (edge == mesh.origin), size, np.inf) for edge in cells[1:3])
    return mesh if math.isnan(mesh.origin) else mesh._replace(cells=cells.cut(*ends, cells.size, _CELL_RATIO))


def _mismatched(plan: Plan, side: int) -> bool:
    """Whether the payoff differs from the rebate on a barrier."""
    level = (plan.box.low, plan.box.high)[:: plan.model.facts.direction][side][-1]
    payoff, rebate = plan.model.inspect(plan.epochs.last[-1], level, at.PAYOFF, at.REBATE)[:, 0]
    return bool(payoff != rebate)


def refined(mesh: Mesh, in_cells: np.ndarray, in_slabs: np.ndarray, width: np.ndarray, gain: float) -> Mesh:
    """A mesh with about 1/gain of the residual, given how much of that each cell and each slab is to blame for.

    `width` is each epoch's, to turn ξ into w.
    """
    cells, slabs, origin = mesh
    share = (in_cells.sum() + in_slabs.sum()) / gain / np.count_nonzero(np.concatenate([in_cells, in_slabs]) > 0)
    excess = np.maximum(in_cells / share, 1)
    size, fine = cells.size, cells.size * np.maximum(excess**-0.5, _DEEPEST_CUT)
    ends = [np.where(sharp, fine, np.inf) for sharp in (cells.sharp_left, cells.sharp_right)]
    finer = cells.cut(*ends, size / np.minimum(excess ** (1 / (TERMS - 2)), _MOST_PIECES), _CELL_RATIO)
    # Where a singular point has got finer cells, time has to follow.
    finest, graded = np.full(len(width), np.inf), (cells.sharp_left | cells.sharp_right) & (excess > 4)
    np.minimum.at(finest, cells.epoch[graded], fine[graded])
    excess = np.maximum(in_slabs / share, 1)
    final = np.minimum(slabs.size * np.maximum(1 / excess, _DEEPEST_CUT), (finest * width)[slabs.epoch] ** 2)
    longest = slabs.size / np.minimum(excess ** (1 / (TIME_TERMS - 1)), _MOST_PIECES)
    if not math.isnan(origin):  # over its carrier, a density is smooth at its birth
        final[-1] = max(slabs.size[-1] * max(excess[-1] ** -0.5, 0.1), -_YOUNGEST * slabs.left[0])
        longest[-1] = max(longest[-1], final[-1])
    slabs = slabs.cut(np.inf, np.where(slabs.sharp_right, final, np.inf), longest, _SLAB_RATIO)
    return _around_origin(Mesh(finer, slabs, origin), width[-1])
