"""Choosing a mesh: a first one from what the formulas show, and then finer ones from the residual."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from killedsde.runtime.guide.anchors import KINK, MILD, Anchors
from killedsde.runtime.guide.intervals import RESOLUTION, Intervals, Knots, spanning
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import RETURNS, WALL
from killedsde.runtime.native.records import TERMS, TIME_TERMS
from killedsde.runtime.planning.plan import Plan

_CELL_RATIO, _SLAB_RATIO = 2.7, 3.5  # between neighbours, in grading towards a singular point
_LONGEST_CELL = 1.5  # in standard deviations over the horizon
_FEWEST_CELLS, _MOST_CELLS = 3, 24  # for the first mesh's extent, before grading
_FOLDS, _MOST_FOLDED = 2.5, 300  # the payoff's e-folds to a cell, or its errors would swamp smaller values; and cells
_STIFF, _WITHIN = 100.0, 0.02  # the |β'|·T from which steps are many; and how far inside a cell it is read
_PECLET, _THINNEST = 6.0, 1e-9  # a cell at an end spans at most so many of the drift's layers, or this of the longest
_BESIDE = 3.0  # a cell at a break, in standard deviations, over the root of the accuracy that the break's order gives
_FINE_EPOCHS = 150  # so many get the whole accuracy, since a second solve is dear; more share it, to bound the mesh
_BRIEFEST = 1e-3  # of the horizon: a first mesh leaves shorter ones to the refinement
_APART = 1e-6  # standard deviations between a landmark and a break, at least
_SLAB_PER_CELL = 0.05  # the last slab, over the square of the finest cell: the time that a jump takes to fill it
_SPREAD = 1.5  # the size of a cell beside what was sharp, over the distance that it has since spread
_YOUNGEST = 1e-8  # of the horizon: a density's first slab is no shorter, or rounding in its carrier would show
_FINEST_AT_END = 1e-3  # cell at a singular end, over its clamp
_ABOVE_DEEPEST = 1e3  # and at a rough end, over the least distance at which a payment is read
_CLEAR = 300.0  # landmarks within so many of those distances only mark the end's own power
_LAYER = 0.5  # the cell at a wall, over the first slab's length and the wall's nearness to x0
_MOST_PIECES, _DEEPEST_CUT = 6.0, 3e-3  # in one round: of any interval, and its smallest piece at a sharp end


class Mesh(NamedTuple):
    """Epochs and times are the chain's."""

    cells: Intervals
    slabs: Intervals


def in_chain_order(plan: Plan, epoch: np.ndarray) -> np.ndarray:
    return len(plan.low) - 1 - epoch if plan.model.facts.adjoint else epoch


@np.errstate(all="ignore")
def first_mesh(plan: Plan, anchors: Anchors, shortest: float, accuracy: float) -> Mesh:
    """For a residual of about `accuracy`, relative to the value, and horizons as short as `shortest`."""
    marks = plan.question.formulas.landmarks(plan.epochs.first, plan.epochs.last, *plan.box)
    cells, finest = _first_cells(plan, anchors, marks, shortest, accuracy)
    return _at_birth(plan, Mesh(_paced(plan, cells), _first_slabs(plan, marks.times, finest, shortest)))


def _first_cells(
    plan: Plan, anchors: Anchors, marks: Any, shortest: float, accuracy: float
) -> tuple[Intervals, np.ndarray]:
    """And by epoch the size, in w, of the finest at a singular point."""
    model, fan, (first, last, _), arrow = plan.model, plan.fan, plan.epochs, plan.arrow
    every, horizon, firsts = np.arange(len(first)), last[-1] - first[0], fan.t.searchsorted(first)
    width = np.maximum.reduceat(fan.width[:, 0], firsts)
    deviation = np.minimum(math.sqrt(horizon) / width, plan.high - plan.low)
    longest = np.clip(_LONGEST_CELL * deviation, *((plan.high - plan.low) / n for n in (_MOST_CELLS, _FEWEST_CELLS)))
    longest = np.maximum(np.minimum(longest, _FOLDS / (_growth(plan) + interest(plan).slope * horizon)), (plan.high - plan.low) / _MOST_FOLDED)
    own = np.minimum(deviation, np.sqrt(np.minimum(last - first, max(shortest, _BRIEFEST * horizon))) / width)
    residual = accuracy * max(len(first) / _FINE_EPOCHS, 1)

    def beside(epoch: np.ndarray, order: np.ndarray | float, since: np.ndarray | float) -> np.ndarray:
        fine = own[epoch] * np.minimum(_BESIDE * residual ** (1 / order), 1)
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
        thin = np.maximum(_PECLET / abs(layer), _THINNEST * longest)
        size = np.fmin(np.where(closed, beside(every, order, since), np.inf), thin)
        finest = np.where(closed & (since == 0), np.minimum(finest, size), finest)
        if rough := _rough_end(plan, side):
            graded = np.maximum(deviation * _BESIDE * residual ** (1 / rough.power), rough.least_cell)
            size = np.where(closed, np.minimum(size, graded), size)
        knots.append(Knots.of(every, end, size, closed))
    sizes, sharp = beside(anchors.epoch, anchors.order, anchors.since), (anchors.since == 0) & (anchors.order < np.inf)
    knots.append(Knots.of(anchors.epoch, anchors.at[0], sizes, sharp))
    np.minimum.at(finest, anchors.epoch[sharp], sizes[sharp])
    knots.append(_landmarks(plan, marks, knots, _APART * deviation))
    np.minimum.at(finest, knots[-1].epoch, knots[-1].size)
    knots = [own._replace(epoch=in_chain_order(plan, own.epoch)) for own in knots]
    return spanning(knots, plan.low[::arrow], plan.high[::arrow], longest[::arrow], _CELL_RATIO, 2), finest * width


class _RoughEnd(NamedTuple):
    """An end that absorbs paths, next to which a value goes as a power of the distance below 1 at all times."""

    power: float
    least_cell: float


def _rough_end(plan: Plan, side: int) -> _RoughEnd | None:
    for layer in plan.mapped.layers:
        if layer.side == side and layer.end.kind != RETURNS and layer.end.gamma > 0 and not plan.model.facts.adjoint:
            deepest = plan.model.data.constants[slots.DEEPEST_LOW + side]
            return _RoughEnd(1 - 2 * layer.end.gamma, _ABOVE_DEEPEST * deepest)
    return None


def _paced(plan: Plan, cells: Intervals) -> Intervals:
    """With cells cut where a stiff drift grows stiffer still, since the stiffest point of each sets its pace."""
    first, last, _ = plan.epochs
    t = np.tile(plan.arrow * ((first + last) / 2)[in_chain_order(plan, cells.epoch)], 2)
    points = {at.AT_TIME: t, at.AT: np.append(cells.left + _WITHIN * cells.size, cells.right - _WITHIN * cells.size)}
    left, right = abs(plan.model.probe(("frame", "coefficients"), points, [at.DRIFT_W])).reshape(2, -1) * last[-1]
    folds = np.fmin(abs(np.log((left + _STIFF) / (right + _STIFF))), _MOST_CELLS)
    if folds.max() < 1:
        return cells
    return cells.cut(np.inf, np.inf, cells.size / np.maximum(folds, 1), _CELL_RATIO)


def _landmarks(plan: Plan, marks: Any, taken: list[Knots], apart: np.ndarray) -> Knots:
    """Where formulas change fast, and the knots of tables; but none so near a break that rounding fills the cell."""
    (first, last, _), shared = plan.epochs, plan.question.knots
    epoch, x = (
        np.append(marks.row, np.arange(len(first)).repeat(len(shared))),
        np.append(marks.x, np.tile(shared, len(first))),
    )
    if not len(x):
        return Knots.of(0, x)
    places = plan.start(((first + last) / 2)[epoch], x)[0, 0]
    known = np.sort(np.concatenate([knots.epoch + 1j * knots.place for knots in taken]))
    before, after = (known.searchsorted(epoch + 1j * (places + way * apart[epoch])) for way in (-1, 1))
    clear = (before == after) & (places > _CLEAR * plan.inside[0]) & (1 - places > _CLEAR * (1 - plan.inside[1]))
    # Cells are graded away from a narrow feature. Neither a table's knots nor two close marks are a sign of one.
    gaps = np.where(np.diff(marks.row) == 0, abs(np.diff(places[: len(marks.x)])), np.inf)
    sizes = np.full(len(x), np.inf)
    sizes[: len(marks.x)] = _CELL_RATIO * np.fmax(np.append(gaps, np.inf), np.append(np.inf, gaps))[: len(marks.x)]
    return Knots.of(epoch[clear], places[clear], sizes[clear])


def _first_slabs(plan: Plan, marks: np.ndarray, finest: np.ndarray, shortest: float) -> Intervals:
    (first, last, _), arrow, adjoint = plan.epochs, plan.arrow, plan.model.facts.adjoint
    every, horizon = np.arange(len(first)), last[-1] - first[0]
    start, stop = (first, last) if arrow > 0 else (-last[::-1], -first[::-1])
    final = _SLAB_PER_CELL * finest[::arrow] ** 2
    final[-1] = min(final[-1], shortest / 4)
    if adjoint:  # a density changes over times like its age
        final[:-1] = np.minimum(final[:-1], -stop[:-1])
    times = np.union1d(plan.marks, marks)
    times = times[times > _YOUNGEST * horizon * adjoint]
    gaps = np.diff(np.concatenate([first[:1], times, last[-1:]]))
    times, gaps = arrow * times, _SLAB_RATIO * np.minimum(gaps[:-1], gaps[1:])
    gaps[gaps < 1e-3 * _YOUNGEST * abs(times)] = np.inf  # two marks that are one but for rounding
    knots = [
        Knots.of(every, start),
        Knots.of(every, stop, final, True),
        Knots.of(start.searchsorted(times, "right").clip(1) - 1, times, gaps),
    ]
    longest = np.clip(_FOLDS / interest(plan).rate, horizon / _MOST_FOLDED, horizon / 2)
    return spanning(knots, start, stop, np.full(len(start), longest), _SLAB_RATIO, 1)


def _at_birth(plan: Plan, mesh: Mesh) -> Mesh:
    """For a density, cells that resolve the first slab: its spread about x0, and its layer at a wall."""
    facts, cells, first = plan.model.facts, mesh.cells, mesh.slabs.size[-1]
    if not facts.adjoint:
        return mesh
    origin, width, born = plan.fan.at[0, 0], plan.fan.width[0, 0], cells.epoch == cells.epoch[-1]
    edges = np.append(cells.left[born], cells.right[-1])
    sizes = np.where(abs(edges - origin) == abs(edges - origin).min(), _SPREAD * math.sqrt(first) / width, np.inf)
    for side, kind in enumerate(facts.ends):
        if kind == WALL and edges[-side] == side:
            sizes[-side] = min(sizes[-side], _LAYER * first / (abs(origin - side) * width + math.sqrt(first)) / width)
    left, right = np.full((2, len(born)), np.inf)
    left[born], right[born] = sizes[:-1], sizes[1:]
    return mesh._replace(cells=cells.cut(left, right, cells.size, _CELL_RATIO))


class Interest(NamedTuple):
    """A negative discount, which makes the solution grow by many e-folds where it is large."""

    rate: float  # at its largest on the mesh
    slope: float  # in ξ, towards the mesh's ends


@functools.lru_cache(maxsize=1)
def interest(plan: Plan) -> Interest:
    fan = plan.fan
    rates = np.fmax(-plan.model.inspect(fan.t.repeat(4), fan.x.ravel(), at.DISCOUNT).reshape(-1, 4), 1e-300)
    if rates.max() <= 1e-300:
        return Interest(1e-300, 0.0)
    slopes = (rates[:, 2:] - rates[:, :2]) / abs(fan.at[:, 2:] - fan.at[:, :2])
    return Interest(float(rates.max()), float(np.max(slopes, where=np.isfinite(slopes), initial=0)))


def _growth(plan: Plan) -> float:
    """The rate in ξ at which the payoff grows towards the mesh's ends."""
    fan = plan.fan
    sizes = abs(plan.model.inspect(plan.epochs.last[-1], fan.x[-1], at.PAYOFF)[0])
    rates = np.log(sizes[2:] / sizes[:2]) / abs(fan.at[-1, 2:] - fan.at[-1, :2])
    return float(
        np.max(
            rates,
            where=np.isfinite(rates) & (abs(fan.at[-1, 2:] - fan.at[-1, :2]) > 0.05 * np.ptp(fan.at[-1])),
            initial=1e-300,
        )
    )


def _mismatched(plan: Plan, side: int) -> bool:
    """Whether the payoff differs from the rebate on a barrier."""
    level = (plan.box.low, plan.box.high)[:: plan.model.facts.direction][side][-1]
    payoff, rebate = plan.model.inspect(plan.epochs.last[-1], level, at.PAYOFF, at.REBATE)[:, 0]
    return bool(payoff != rebate)


def finest_in_time(mesh: Mesh, width: np.ndarray) -> np.ndarray:
    """By epoch, the finest cell that its last slab can follow, given the digits of time.

    What is sharp at the epoch's end fills a finer cell well within that slab, which only magnifies the residual.
    """
    last = mesh.slabs.epoch.searchsorted(np.arange(len(width)), "right") - 1
    return np.asarray(np.sqrt(RESOLUTION * abs(mesh.slabs.right[last]) / _SLAB_PER_CELL) / width)


def refined(plan: Plan, mesh: Mesh, in_cells: np.ndarray, in_slabs: np.ndarray, width: np.ndarray, gain: float) -> Mesh:
    """A mesh with about 1/gain of the residual, given how much of that each cell and each slab is to blame for.

    `width` is each epoch's, to turn ξ into w.
    """
    cells, slabs = mesh
    share = (in_cells.sum() + in_slabs.sum()) / gain / np.count_nonzero(np.concatenate([in_cells, in_slabs]) > 0)
    excess = np.maximum(in_cells / share, 1)
    size, fine = cells.size, cells.size * np.maximum(excess**-0.5, _DEEPEST_CUT)
    fine = np.maximum(fine, np.minimum(finest_in_time(mesh, width)[cells.epoch], size))
    is_graded = (cells.sharp_left | cells.sharp_right) & (excess > 4)
    for side, end in plan.question.singular:
        at_end = (cells.left, cells.right)[side] == side
        least = abs(plan.inside[side] - side)
        if rough := _rough_end(plan, side):
            fine = np.where(at_end, size * excess ** (-1 / rough.power), fine)
            least, is_graded = rough.least_cell, is_graded & ~at_end
        elif end.kind != RETURNS or not plan.model.facts.adjoint:  # else it is smooth, and its residual has few digits
            least *= _FINEST_AT_END
        fine = np.where(at_end, np.maximum(fine, least), fine)
        excess = np.where(at_end & (size < 2 * least), 1, excess)
    left, right = (np.where(sharp, fine, np.inf) for sharp in (cells.sharp_left, cells.sharp_right))
    finer = cells.cut(left, right, size / np.minimum(excess ** (1 / (TERMS - 2)), _MOST_PIECES), _CELL_RATIO)
    # Where a singular point has got finer cells, time has to follow.
    finest = np.full(len(width), np.inf)
    np.minimum.at(finest, cells.epoch[is_graded], fine[is_graded])
    excess = np.maximum(in_slabs / share, 1)
    final = np.minimum(slabs.size * np.maximum(1 / excess, _DEEPEST_CUT), (finest * width)[slabs.epoch] ** 2)
    longest = slabs.size / np.minimum(excess ** (1 / (TIME_TERMS - 1)), _MOST_PIECES)
    if plan.model.facts.adjoint:  # over its carrier a density is smooth at its birth, or goes as √t if born at a site
        cut = max(excess[-1] ** -2, _DEEPEST_CUT**1.5) if plan.has_sites else max(excess[-1] ** -0.5, 0.1)
        final[-1] = max(slabs.size[-1] * cut, -_YOUNGEST * slabs.left[0])
        longest[-1] = max(longest[-1], final[-1])
    slabs = slabs.cut(np.inf, np.where(slabs.sharp_right, final, np.inf), longest, _SLAB_RATIO)
    return _at_birth(plan, Mesh(finer, slabs))
