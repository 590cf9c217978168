"""A first mesh, from what the formulas show.

An epoch is the time between two dates. It is cut into cells in the mesh's coordinate ξ and slabs in time, and a cell
of a slab is a patch. The solution is singular at a few known points, the anchors: where the payoff or a coefficient
breaks, and where a barrier meets the end of an epoch. Cells are graded geometrically towards those points, and slabs
towards the end of each epoch. `adapting` makes finer meshes from the residual that this one leaves.

Lengths are often measured in deviations: the standard deviation of the noise over some time, as a length in ξ. The
plan's fan is a set of curves that spread from x0 by so many deviations. It shows how far paths go, and what drift
they meet there.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from killedsde.runtime.guide import fronts, growth
from killedsde.runtime.guide.anchors import SMOOTH, Anchors
from killedsde.runtime.guide.end_cells import cut_upstream, end_knots
from killedsde.runtime.guide.fronts import Front
from killedsde.runtime.guide.intervals import ANY_SIZE, Intervals, Knots, Spans, sort_key, spanning
from killedsde.runtime.guide.resolution import Resolution
from killedsde.runtime.guide.scales import DIFFUSED_CELL, E_FOLDS, MOST_CELLS, MOST_FOR_GROWTH, Scales, find_scales
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import KILL, WALL
from killedsde.runtime.planning.plan import Plan

#: The ratio of neighbouring cells, and of neighbouring slabs, in grading towards a singular point.
CELL_RATIO = 2.7
SLAB_RATIO = 3.5
#: An epoch's last slab, over the square of its finest cell. A jump takes about so long to diffuse across that cell.
SLAB_PER_CELL = 0.05
#: A density's first slab is at least this share of the horizon, or rounding in its carrier would show.
LEAST_AGE = 1e-8

_CELLS_BESIDE_FRONTS = 6
_APART = 1e-6  # deviations between a landmark and another knot, at least
_STIFF = 100.0  # the |β'|·T from which a path takes many steps
_WITHIN = 0.02  # how far inside a cell that stiffness is read, as a share of the cell
_CLEAR_OF_CLAMP = 300.0  # landmarks within so many clamps of a singular end only mark the end's own power
_WALL_LAYER = 0.5  # a density's cell at a wall, over the width of the layer that it has there in its first slab
_FELT = 4.0  # paths have felt a barrier by so many times the square of its distance


class Mesh(NamedTuple):
    """Epochs and times are the chain's."""

    cells: Intervals
    slabs: Intervals

    @property
    def patch_count(self) -> int:
        """With those of each epoch's atom."""
        return int(np.bincount(self.cells.epoch) @ (np.bincount(self.slabs.epoch) + 1))


@np.errstate(all="ignore")
def first_mesh(
    plan: Plan, anchors: Anchors, shortest: float, resolution: Resolution, travelling: Sequence[Front] = ()
) -> Mesh:
    """For horizons as short as `shortest`."""
    landmarks = plan.question.formulas.landmarks(plan.epochs.first, plan.epochs.last, *plan.box)
    scales = find_scales(plan, shortest, resolution)
    if travelling:  # away from its fronts the solution is smooth on the scale of the whole mesh
        scales = scales._replace(longest=np.maximum(scales.longest, (plan.high - plan.low) / _CELLS_BESIDE_FRONTS))
    along_fronts = [fronts.knots_along(plan, front, resolution.front_cell) for front in travelling]
    cells, finest = _first_cells(plan, anchors, landmarks, scales, along_fronts)
    if resolution.sets_pace:
        cells = _cut_where_stiff(plan, cut_upstream(plan, cells, CELL_RATIO))
    longest = _longest_slabs(plan, resolution, travelling)
    slabs = _first_slabs(plan, landmarks.times, finest, longest, shortest, resolution)
    return resolving_point_mass(plan, Mesh(cells, slabs))


def _longest_slabs(plan: Plan, resolution: Resolution, travelling: Sequence[Front]) -> np.ndarray:
    """By the chain's epoch."""
    horizon = plan.epochs.last[-1] - plan.epochs.first[0]
    for_growth = max(E_FOLDS / growth.interest(plan).rate, horizon / MOST_FOR_GROWTH)
    longest = np.full(len(plan.low), min(for_growth, resolution.longest_slab * horizon))
    for front in travelling:
        longest = np.minimum(longest, fronts.longest_slabs(plan, front, resolution.front_slab))
    return longest


def _first_cells(
    plan: Plan, anchors: Anchors, landmarks: Any, scales: Scales, along_fronts: list[Knots]
) -> tuple[Intervals, np.ndarray]:
    """The cells, and by the model's epoch the size in w of the finest one that its last slab has to follow."""
    problem = plan.problem
    low_end, finest_at_low = end_knots(plan, scales, side=0)
    high_end, finest_at_high = end_knots(plan, scales, side=1)
    finest = np.minimum(finest_at_low, finest_at_high)

    sizes = scales.cell_beside(anchors.epoch, anchors.order, anchors.age)
    is_singular = (anchors.age == 0) & (anchors.order < SMOOTH)
    at_anchors = Knots(anchors.epoch, anchors.at[0], sizes, is_singular)
    np.minimum.at(finest, anchors.epoch[is_singular], sizes[is_singular])

    knots = [low_end, high_end, at_anchors]
    at_landmarks = _landmark_knots(plan, landmarks, knots, _APART * scales.deviation)
    np.minimum.at(finest, at_landmarks.epoch, at_landmarks.size)
    knots.append(at_landmarks)
    for along in along_fronts:  # but for those that would leave a sliver beside another knot
        knots.append(_clear_of(along, knots, along.size / 2))

    knots = [part._replace(epoch=problem.chain_epoch(part.epoch, len(finest))) for part in knots]
    by_epoch = np.array([plan.low, plan.high, scales.longest, scales.brief_deviation, scales.outer])
    spans = Spans(*problem.in_chain_order(by_epoch).copy())
    return spanning(knots, spans, CELL_RATIO, fewest=2), finest * scales.width


def _landmark_knots(plan: Plan, landmarks: Any, taken: list[Knots], apart: np.ndarray) -> Knots:
    """Knots where formulas change fast, and at those of the user's tables.

    One that is within `apart` of a knot that is already `taken` is left out, since rounding would fill the cell.
    """
    first, last, _ = plan.epochs
    table_knots = plan.question.knots
    epoch = landmarks.row
    x = landmarks.x
    if len(table_knots):
        epoch = np.append(epoch, np.arange(len(first)).repeat(len(table_knots)))
        x = np.append(x, np.tile(table_knots, len(first)))
    if not len(x):
        return Knots(epoch.astype(int), x, x)
    middle_times = (first + last) / 2
    places = plan.start(middle_times[epoch], x)[0, 0]

    kept = places > _CLEAR_OF_CLAMP * plan.inside[0]
    kept &= 1 - places > _CLEAR_OF_CLAMP * (1 - plan.inside[1])

    # Cells are graded away from a narrow feature. A landmark is in one if it is near to both of its neighbours.
    count = len(landmarks.x)
    gaps = np.where(np.diff(landmarks.row) == 0, abs(np.diff(places[:count])), ANY_SIZE)
    wider_gap = np.fmax(np.append(gaps, ANY_SIZE), np.append(ANY_SIZE, gaps))
    sizes = np.full(len(x), ANY_SIZE)
    sizes[:count] = CELL_RATIO * wider_gap[:count]
    return _clear_of(Knots(epoch[kept], places[kept], sizes[kept]), taken, apart[epoch[kept]])


def _clear_of(knots: Knots, taken: list[Knots], distance: np.ndarray) -> Knots:
    """Those that have none of the taken ones within their distance."""
    keys = np.sort(np.concatenate([sort_key(other.epoch, other.place) for other in taken]))
    taken_below = keys.searchsorted(sort_key(knots.epoch, knots.place - distance))
    taken_up_to = keys.searchsorted(sort_key(knots.epoch, knots.place + distance))
    kept = taken_below == taken_up_to
    return Knots(knots.epoch[kept], knots.place[kept], knots.size[kept])


def _cut_where_stiff(plan: Plan, cells: Intervals) -> Intervals:
    """Cut the cells in which a stiff drift grows stiffer still, since the stiffest point sets the steps' length."""
    first, last, _ = plan.epochs
    middle_times = plan.problem.in_chain_order(plan.problem.chain_time((first + last) / 2))
    points = {
        at.AT_TIME: np.tile(middle_times[cells.epoch], 2),
        at.AT: np.append(cells.left + _WITHIN * cells.size, cells.right - _WITHIN * cells.size),
    }
    slopes = plan.model.probe(("frame", "coefficients"), points, [at.DRIFT_W])
    at_left, at_right = abs(slopes).reshape(2, -1) * last[-1]
    e_folds = np.fmin(abs(np.log((at_left + _STIFF) / (at_right + _STIFF))), MOST_CELLS)
    if e_folds.max() < 1:
        return cells
    return cells.cut(ANY_SIZE, ANY_SIZE, cells.size / np.maximum(e_folds, 1), CELL_RATIO)


def _first_slabs(
    plan: Plan, marks: np.ndarray, finest_cell: np.ndarray, longest: np.ndarray, shortest: float, resolution: Resolution
) -> Intervals:
    problem = plan.problem
    first, last, _ = plan.epochs
    start, stop = problem.chain_spans(first, last)

    last_slab = resolution.slab_per_cell * problem.in_chain_order(finest_cell) ** 2
    for_shortest = shortest / 4
    if problem.starts_from_point_mass:  # a density changes over times like its age
        last_slab[:-1] = np.minimum(last_slab[:-1], problem.model_time(stop[:-1]))
        for_shortest = max(min(for_shortest, _time_to_a_barrier(plan)), LEAST_AGE * last[-1])
    last_slab[-1] = min(last_slab[-1], for_shortest)
    epochs = np.arange(len(first))
    knots = [Knots(epochs, start), Knots(epochs, stop, last_slab, sharp=True)]
    if len(plan.marks) or len(marks):
        knots.append(_knots_in_time(plan, np.union1d(plan.marks, marks), start))

    length = stop - start
    spans = Spans(*np.array([start, stop, longest, length, resolution.outer_slab * length]))
    return spanning(knots, spans, resolution.slab_ratio, fewest=1)


def _time_to_a_barrier(plan: Plan) -> float:
    """About when paths from x0 have felt the nearest barrier. A density's ratio to its carrier changes its form then.

    A first slab that is much longer would hide that change in a corner which hardly any path visits.
    """
    sides = [side for side, kind in enumerate(plan.model.facts.ends) if kind in (KILL, WALL)]
    distance = min((abs(plan.fan.at[0, 0] - side) for side in sides), default=math.inf) * plan.fan.width[0, 0]
    return float(_FELT * distance**2)


def _knots_in_time(plan: Plan, marks: np.ndarray, epoch_starts: np.ndarray) -> Knots:
    """Knots at the times at which formulas change fast, with slabs that are graded away from them."""
    first, last, _ = plan.epochs
    earliest = LEAST_AGE * (last[-1] - first[0]) if plan.problem.starts_from_point_mass else 0.0
    marks = marks[marks > earliest]
    gaps = np.diff(np.concatenate([first[:1], marks, last[-1:]]))
    sizes = SLAB_RATIO * np.minimum(gaps[:-1], gaps[1:])
    sizes[sizes < 1e-3 * LEAST_AGE * marks] = ANY_SIZE  # two marks that are one but for rounding
    marks = plan.problem.chain_time(marks)
    return Knots(epoch_starts.searchsorted(marks, "right").clip(1) - 1, marks, sizes)


def resolving_point_mass(plan: Plan, mesh: Mesh) -> Mesh:
    """For a density, a mesh whose cells resolve its first slab: its spread about x0, and its layer at a wall."""
    if not plan.problem.starts_from_point_mass:
        return mesh
    cells = mesh.cells
    age = mesh.slabs.size[-1]
    origin = plan.fan.at[0, 0]
    width = plan.fan.width[0, 0]
    in_first_epoch = cells.epoch == cells.epoch[-1]

    edges = np.append(cells.left[in_first_epoch], cells.right[-1])
    distances = abs(edges - origin)
    sizes = np.where(distances == distances.min(), DIFFUSED_CELL * math.sqrt(age) / width, ANY_SIZE)
    for side, kind in enumerate(plan.model.facts.ends):
        end = 0 if side == 0 else -1
        if kind == WALL and edges[end] == side:
            from_wall = abs(origin - side) * width + math.sqrt(age)
            sizes[end] = min(sizes[end], _WALL_LAYER * age / from_wall / width)

    at_left = np.full(len(cells.left), ANY_SIZE)
    at_right = np.full(len(cells.left), ANY_SIZE)
    at_left[in_first_epoch] = sizes[:-1]
    at_right[in_first_epoch] = sizes[1:]
    return mesh._replace(cells=cells.cut(at_left, at_right, cells.size, CELL_RATIO))
