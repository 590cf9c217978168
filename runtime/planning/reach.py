"""How far a mesh has to reach, and the checks on the model out to there."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import SINGULAR
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import checks, landings
from killedsde.runtime.planning.checks import Box
from killedsde.runtime.planning.epochs import Epochs
from killedsde.runtime.planning.fan import ALL_CURVES, NEAR, NEAR_CURVES, Fan, trace
from killedsde.runtime.planning.formulas import Formulas
from killedsde.runtime.planning.layers import Layer
from killedsde.runtime.planning.question import Question
from killedsde.runtime.planning.segments import TableEnd
from killedsde.runtime.planning.shifts import find_shifts
from killedsde.runtime.planning.sides import LOWER, SIDES, UPPER, Side
from killedsde.runtime.planning.table import Table, knots_of

_SNAP = 0.25  # a mesh that comes within this share of its own extent of a barrier goes on to it
_SNAP_AT_SINGULAR = 0.01  # the least such share, if an end is singular
_MOST_GROWTHS = 40  # of the table, each to twice its reach
_MOST_SEARCHES = 4  # for features that the table has missed
_FIRST_REACH = 11.0  # of the table, in standard deviations over the horizon
_BARRIER_REACH = 0.02  # likewise, past a barrier that moves
_TIMES = 65  # at which such a barrier is read
_FIRST_SEGMENT = 1e-3  # of the table, in those deviations
_FAR = 1e3  # kinks are sought out to so many times the span of the table's first knots
_GRADING = 1.25  # between the table's knots, towards a zero of σ


class Mapped(NamedTuple):
    """A model with its table of the Lamperti map, if it needs one."""

    model: Model
    table: Table | None = None
    grows: bool = False  # whether a wider reach would give a wider table
    layers: tuple[Layer, ...] = ()

    def with_table(self, table: Table, formulas: Formulas) -> "Mapped":
        data, grows = table.shared(self.model, formulas.inputs("sigma"))
        return self._replace(model=self.model.having({slots.MAP: data}), table=table, grows=grows)


@dataclasses.dataclass(frozen=True, eq=False)
class Reach:
    mapped: Mapped
    fan: Fan
    depth: float
    low: np.ndarray  # the mesh's extent in ξ, by epoch
    high: np.ndarray
    box: Box  # and in x


class Extent(NamedTuple):
    """What a mesh covers, by epoch."""

    low: np.ndarray  # in ξ
    high: np.ndarray
    box: Box  # in x


def first_map(question: Question, model: Model, epochs: Epochs, edges: np.ndarray) -> Mapped:
    """A table that spans the starts and every place that a barrier is at."""
    if not model.facts.tabulated:
        return Mapped(model)
    x0 = question.x0
    horizon = epochs.last[-1]
    times = np.append(edges, epochs.last)
    if model.facts.timed:
        times = np.append(times, np.linspace(edges[0], edges[-1], _TIMES))
    levels = question.levels(times)
    deviation = abs(model.inspect(edges[0], x0[0], at.SIGMA)[0, 0]) * math.sqrt(horizon)
    anchor = model.data.constants[slots.ANCHOR]

    lower_knots, lower = _table_end(question, LOWER, levels[LOWER.number], deviation, horizon)
    upper_knots, upper = _table_end(question, UPPER, levels[UPPER.number], deviation, horizon)
    knots = np.unique([x0.min(), x0.max(), anchor, *lower_knots, *upper_knots])
    searched = _FAR * (knots[-1] - knots[0] + deviation)
    kinks = _kinks(question.formulas, epochs, knots[0] - searched, knots[-1] + searched)
    origin = anchor
    if question.singular:
        _, first_end = question.singular[0]
        origin = first_end.place
    try:
        return Mapped(model).with_table(Table(knots, kinks, origin, lower, upper, edges), question.formulas)
    except InputError as error:
        # A fault of the model says more than the table's failure does.
        low, high = np.clip(knots[[0, -1]], levels[LOWER.number].min(), levels[UPPER.number].max())
        whole = Box(np.full(len(epochs.first), low), np.full(len(epochs.first), high))
        raise checks.fault(model, question.formulas, epochs, whole) or error from None


def _table_end(
    question: Question, side: Side, level: np.ndarray, deviation: float, horizon: float
) -> tuple[list[float], TableEnd]:
    """The table's first knots on one side of the starts, and how it ends there. `level` is the domain's, by time."""
    start = side.outermost(question.x0)
    end = question.end_on(side.name)
    if end and end.kind in SINGULAR:
        graded_knots = 0
        if end.exponent != 0:
            graded_knots = int(math.log(abs(start - end.place) / abs(level[0] - end.place)) / math.log(_GRADING))
        distances = np.geomspace(level[0] - end.place, start - end.place, 2 + graded_knots)[:-1]
        return [end.place, *(end.place + distances)], TableEnd(0.0, end.exponent)
    if not np.isfinite(level).all():
        first_segment = _FIRST_SEGMENT * min(deviation, abs(start) or deviation)
        return [start + side.outward * first_segment], TableEnd(_FIRST_REACH * math.sqrt(horizon))
    if level.min() == level.max():
        return [level[0]], TableEnd(0.0)
    # A barrier that moves may go further between the times that were tried.
    return [level.min(), level.max()], TableEnd(_BARRIER_REACH * math.sqrt(horizon))


def _kinks(formulas: Formulas, epochs: Epochs, low: float, high: float) -> np.ndarray:
    """Of σ, and the knots of any table in it."""
    times = (epochs.first + epochs.last) / 2
    try:
        kinks = formulas.places(["sigma"], times, np.full(len(times), low), np.full(len(times), high)).x
    except InputError:  # there are endlessly many, which the table's own cuts will find
        return np.empty(0)
    return np.union1d(kinks, formulas.knots(["sigma"]))


def _fanned(question: Question, mapped: Mapped, epochs: Epochs, marks: np.ndarray, depth: float) -> tuple[Mapped, Fan]:
    """The fan, and a table that is grown until the fan stays inside it."""
    lowest = question.x0.min()
    highest = question.x0.max()
    if mapped.model.facts.direction < 0:  # w falls as x rises
        lowest, highest = highest, lowest
    for _ in range(_MOST_GROWTHS):
        fan = trace(mapped.model, epochs, marks, lowest, highest, depth, find_shifts(question, mapped.model, epochs))
        if not (mapped.table and mapped.grows):
            break
        packed = mapped.model.data.arrays[slots.MAP]
        knots = knots_of(packed)
        at_lower = np.nanmin(fan.x) < knots[0] + 0.1 * (knots[1] - knots[0])
        at_upper = np.nanmax(fan.x) > knots[-1] - 0.1 * (knots[-1] - knots[-2])
        if fan.stopped.any():
            stopped_by_table = at_lower or at_upper
        else:
            stopped_by_table = (at_lower and mapped.table.lower.is_open) or (at_upper and mapped.table.upper.is_open)
        if not stopped_by_table:
            break
        wider = mapped.with_table(mapped.table.grown(), question.formulas)
        if len(wider.model.data.arrays[slots.MAP]) == len(packed) and not wider.grows:
            break
        mapped = wider
    return mapped, fan


def span(
    question: Question, epochs: Epochs, fan: Fan, curves: slice = ALL_CURVES, snap: float = _SNAP
) -> tuple[np.ndarray, np.ndarray]:
    """By epoch, the lowest and highest ξ of a mesh over these curves.

    It goes on to an end that is within the share `snap` of its length.
    """
    ends = len(question.model.facts.barriers)
    low, high = _extremes(fan.at[:, curves], fan.t, epochs)
    if question.singular:  # the curves keep clear of such an end
        snap = max(snap, _SNAP_AT_SINGULAR)
    near = snap * (high - low) + 1e-8 * np.minimum(1, high)
    if ends > 0:
        low[low < near] = 0.0
    if ends > 1:
        high[1 - high < near] = 1.0
    return low, high


def _extremes(values: np.ndarray, times: np.ndarray, epochs: Epochs) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest in each epoch, of values by [time, curve]."""
    firsts = times.searchsorted(epochs.first) * values.shape[1]
    flat = values.ravel()
    return np.fmin.reduceat(flat, firsts), np.fmax.reduceat(flat, firsts)


def extent(question: Question, epochs: Epochs, fan: Fan, curves: slice = ALL_CURVES, snap: float = _SNAP) -> Extent:
    """That span, and the box in x that holds it."""
    barriers = question.model.facts.barriers
    low, high = span(question, epochs, fan, curves, snap)
    box = Box(*_extremes(fan.x[:, curves], fan.t, epochs))
    if barriers:
        levels = question.levels(fan.t)
    for name, meets in zip(barriers, (low == 0, high == 1), strict=False):
        least, greatest = _extremes(levels[SIDES[name].number, :, None], fan.t, epochs)
        if name == "lower":
            box.low[meets] = least[meets]
        else:
            box.high[meets] = greatest[meets]
    return Extent(low, high, box)


def find_reach(question: Question, mapped: Mapped, epochs: Epochs, marks: np.ndarray, depth: float) -> Reach:
    """Out to `depth` standard deviations, or only to NEAR if the model has a fault between the two."""
    mapped, fan = _fanned(question, mapped, epochs, marks, depth)
    deep = extent(question, epochs, fan)
    for _ in range(_MOST_SEARCHES):  # a feature changes w, and so how far the fan goes
        table = with_missed_features(question.formulas, mapped, epochs, deep.box)
        if table is None:
            break
        mapped, fan = _fanned(question, mapped.with_table(table, question.formulas), epochs, marks, depth)
        deep = extent(question, epochs, fan)
    if not (fan.stopped.any() or _fault(question, mapped.model, epochs, deep.box)):
        return Reach(mapped, fan, depth, *deep)
    near = extent(question, epochs, fan, NEAR_CURVES, 0.0)
    _require_sound(question, mapped.model, epochs, fan, near.box)
    return Reach(mapped, fan, NEAR, *near)


def _fault(question: Question, model: Model, epochs: Epochs, box: Box) -> InputError | None:
    shifts = find_shifts(question, model, epochs)
    return landings.fault(shifts, box) or checks.fault(model, question.formulas, epochs, box)


def with_missed_features(formulas: Formulas, mapped: Mapped, epochs: Epochs, box: Box) -> Table | None:
    """The table with knots on σ's landmarks, if it has stepped over some.

    A table samples σ, and so can miss a narrow bump. Landmarks come from interval arithmetic, which cannot.
    """
    if mapped.table is None or not (np.isfinite(box.low).all() and np.isfinite(box.high).all()):
        return None
    knots = knots_of(mapped.model.data.arrays[slots.MAP])

    def are_crowded(epoch: np.ndarray, x: np.ndarray) -> bool:
        """Whether two of these, which are sorted, lie strictly within one segment."""
        same_segment = knots.searchsorted(x[:-1], "left") == knots.searchsorted(x[1:], "right")
        return bool((same_segment & (epoch[:-1] == epoch[1:])).any())

    # The mesh needs those of all coefficients anyway, and as a rule they show that nothing was missed.
    _, every = formulas.marks_of_coefficients(epochs.first, epochs.last, box.low, box.high)
    if len(every.at) < 2 or not are_crowded(every.row, every.at):
        return None
    own = formulas.marks_of_sigma(epochs.first, epochs.last, box.low, box.high)
    if not are_crowded(own.row, own.at):
        return None
    # Each epoch has its own, and those that all but agree would make slivers.
    places = np.unique(own.at)
    least_gap = np.diff(own.at)[np.diff(own.row) == 0].min()
    _, distinct = np.unique(np.floor((places - places[0]) / (least_gap / 2)), return_index=True)
    return dataclasses.replace(mapped.table, breaks=np.union1d(mapped.table.breaks, places[distinct]))


def _require_sound(question: Question, model: Model, epochs: Epochs, fan: Fan, box: Box) -> None:
    """Refuse a fault within the near curves' box, or one that stopped them."""
    stopped = fan.stopped[:, NEAR_CURVES]
    if stopped.any():  # what stopped a curve lies just beyond it
        margin = 0.01 * (box.high - box.low) + 1e-9 * (abs(box.low) + abs(box.high))
        low = box.low - margin
        high = box.high + margin
        if question.singular:
            lowest, highest = question.levels(epochs.first[:1])
            low = np.maximum(low, np.minimum(lowest, box.low))
            high = np.minimum(high, np.maximum(highest, box.high))
        box = Box(low, high)
    if error := _fault(question, model, epochs, box):
        raise error
    if stopped.any():
        time, curve = np.unravel_index(stopped.argmax(), stopped.shape)
        x = fan.x[time, curve]
        if not np.isfinite(x):
            x = fan.x[time - 1, curve]
        raise checks.runaway(model, fan.t[time], x)
