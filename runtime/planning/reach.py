"""How far a mesh has to reach, and the checks on the model out to there."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import lookup, slots
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import checks
from killedsde.runtime.planning.checks import Box
from killedsde.runtime.planning.epochs import Epochs
from killedsde.runtime.planning.fan import NEAR, Fan, trace
from killedsde.runtime.planning.formulas import Formulas
from killedsde.runtime.planning.layers import Layer
from killedsde.runtime.planning.question import Question
from killedsde.runtime.planning.table import Table

_SNAP = 0.25  # a mesh that comes within this share of its own extent of a barrier goes on to it
_MOST_GROWTHS = 40  # of the table, each to twice its reach
_FIRST_REACH = 11.0  # of the table, in standard deviations over the horizon
_BARRIER_REACH = 0.02  # likewise, past a barrier that moves
_TIMES = 65  # at which such a barrier is read
_FIRST_SEGMENT, _FAR = 1e-3, 1e3  # in those deviations: the table's first segment, and how far kinks are sought
_GRADING = 1.25  # between the table's knots, towards a zero of σ


class Mapped(NamedTuple):
    """A model with its table of the Lamperti map, if it needs one."""

    model: Model
    table: Table | None = None
    grows: bool = False
    layers: tuple[Layer, ...] = ()

    def with_table(self, table: Table) -> "Mapped":
        data, grows = table.build(self.model)
        return self._replace(model=self.model.having({slots.MAP: data}), table=table, grows=grows)


@dataclasses.dataclass(frozen=True, eq=False)
class Reach:
    mapped: Mapped
    fan: Fan
    depth: float
    low: np.ndarray  # the mesh's extent in ξ, by epoch
    high: np.ndarray
    box: Box  # and in x


def first_map(question: Question, model: Model, epochs: Epochs, edges: np.ndarray) -> Mapped:
    """A table that spans the starts and every place that a barrier is at."""
    if not model.facts.tabulated:
        return Mapped(model)
    x0, end, formulas = question.x0, epochs.last[-1], question.formulas
    times = np.linspace(edges[0], edges[-1], _TIMES * model.facts.timed)
    levels = question.levels(np.union1d(np.append(edges, epochs.last), times))
    spread = abs(model.inspect(edges[0], x0[0], at.SIGMA)[0, 0]) * math.sqrt(end)
    knots, reach, exponents = [x0.min(), x0.max(), model.data.constants[slots.ANCHOR]], [0.0, 0.0], [math.nan, math.nan]
    for k, (level, start) in enumerate(zip(levels, (x0.min(), x0.max()), strict=True)):
        way, singular = 2 * k - 1, [own for _, own in question.singular if own.side == ("lower", "upper")[k]]
        if singular:
            place, exponents[k] = singular[0].place, singular[0].exponent
            count = math.log(abs(start - place) / abs(level[0] - place)) / math.log(_GRADING) * (exponents[k] != 0)
            knots += [place, *(place + np.geomspace(level[0] - place, start - place, 2 + int(count)))[:-1]]
        elif np.isfinite(level).all():  # one that moves may go further between the times that were tried
            knots += [level.min(), level.max()]
            reach[k] = _BARRIER_REACH * math.sqrt(end) * bool(np.ptp(level))
        else:
            knots.append(start + way * _FIRST_SEGMENT * min(spread, abs(start) or spread))
            reach[k] = _FIRST_REACH * math.sqrt(end)
    low, high = min(knots), max(knots)
    kinks = _kinks(formulas, epochs, low - _FAR * (high - low + spread), high + _FAR * (high - low + spread))
    origin = question.singular[0][1].place if question.singular else knots[2]
    table = Table(np.unique(knots), kinks, origin, (reach[0], reach[1]), (exponents[0], exponents[1]), edges)
    try:
        return Mapped(model).with_table(table)
    except InputError as error:
        whole = Box(*(np.full(len(epochs.first), x) for x in np.clip([low, high], levels[0].min(), levels[1].max())))
        raise checks.fault(model, formulas, epochs, whole) or error from None


def _kinks(formulas: Formulas, epochs: Epochs, low: float, high: float) -> np.ndarray:
    """Of σ, and the knots of any table in it."""
    times = (epochs.first + epochs.last) / 2
    try:
        return np.union1d(
            formulas.places(["sigma"], times, low + 0 * times, high + 0 * times).x, formulas.knots(["sigma"])
        )
    except InputError:  # endlessly many, which the table's own cuts will find
        return np.empty(0)


def _fanned(question: Question, mapped: Mapped, epochs: Epochs, marks: np.ndarray, depth: float) -> tuple[Mapped, Fan]:
    """The fan, and a table that is grown until the fan stays inside it."""
    lowest, highest = [question.x0.min(), question.x0.max()][:: mapped.model.facts.direction]
    for _ in range(_MOST_GROWTHS):
        fan = trace(mapped.model, epochs, marks, lowest, highest, depth)
        if not (mapped.table and mapped.grows):
            break
        data = mapped.model.data.arrays[slots.MAP]
        knots, reach = data[int(data[lookup.KNOTS]) :][: int(data[lookup.SEGMENTS]) + 1], mapped.table.reach
        near = [
            np.nanmin(fan.x) < knots[0] + 0.1 * (knots[1] - knots[0]),
            np.nanmax(fan.x) > knots[-1] - 0.1 * (knots[-1] - knots[-2]),
        ]
        if not (fan.stopped.any() or any(close and length > 0 for close, length in zip(near, reach, strict=True))):
            break
        wider = mapped.with_table(mapped.table.grown())
        if len(wider.model.data.arrays[slots.MAP]) == len(data) and not wider.grows:
            break
        if fan.stopped.any() and not any(near):  # stopped by the model, and not by the table
            break
        mapped = wider
    return mapped, fan


def extent(
    question: Question, epochs: Epochs, fan: Fan, curves: slice = slice(None), snap: float = _SNAP
) -> tuple[np.ndarray, np.ndarray, Box]:
    """By epoch, what a mesh over these curves covers: in ξ, and in x."""
    facts, firsts = question.model.facts, fan.t.searchsorted(epochs.first)
    low, high, *box = (
        extreme.reduceat(extreme.reduce(values[:, curves], axis=1), firsts)
        for values in (fan.at, fan.x)
        for extreme in (np.fmin, np.fmax)
    )
    near = max(snap, 0.01 * bool(question.singular)) * (high - low) + 1e-8 * np.minimum(1, high)
    closed = [(low < near) & (len(facts.barriers) > 0), (1 - high < near) & (len(facts.barriers) > 1)]
    if facts.barriers:
        levels = question.levels(fan.t)
        for k, (extreme, meets) in enumerate(zip((np.fmin, np.fmax), closed[:: facts.direction], strict=True)):
            box[k] = np.where(meets, extreme.reduceat(levels[k], firsts), box[k])
    return np.where(closed[0], 0.0, low), np.where(closed[1], 1.0, high), Box(*box)


@np.errstate(all="ignore")
def find_reach(question: Question, mapped: Mapped, epochs: Epochs, marks: np.ndarray, depth: float) -> Reach:
    """So deep, or only NEAR if the model has a fault between the two."""
    mapped, fan = _fanned(question, mapped, epochs, marks, depth)
    model, formulas = mapped.model, question.formulas
    low, high, box = extent(question, epochs, fan)
    if fan.stopped.any() or checks.fault(model, formulas, epochs, box):
        low, high, box = extent(question, epochs, fan, slice(2), 0.0)
        stopped, depth = fan.stopped[:, :2], NEAR
        # What stopped a curve lies just beyond it.
        beyond = 0.01 * (box.high - box.low) + 1e-9 * (abs(box.low) + abs(box.high)) if stopped.any() else 0.0
        lowest, highest = question.levels(epochs.first[:1]) if question.singular else (-np.inf, np.inf)
        wider = Box(
            np.maximum(box.low - beyond, np.minimum(lowest, box.low)),
            np.minimum(box.high + beyond, np.maximum(highest, box.high)),
        )
        if error := checks.fault(model, formulas, epochs, wider):
            raise error
        if stopped.any():
            k, curve = np.unravel_index(stopped.argmax(), stopped.shape)
            raise checks.runaway(model, fan.t[k], fan.x[k - (not np.isfinite(fan.x[k, curve])), curve])
    return Reach(mapped, fan, depth, low, high, box)
