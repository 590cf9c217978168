"""Everything that is settled about a model before its mesh: dates, checks, the table, reach and the starts."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import lookup, slots
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import checks, table
from killedsde.runtime.planning.checks import Box
from killedsde.runtime.planning.epochs import Epochs, cut, extinction
from killedsde.runtime.planning.fan import NEAR, Fan, trace
from killedsde.runtime.planning.formulas import Formulas

#: How many standard deviations a mesh covers. The last leaves out only what underflows.
DEPTHS = 8.0, 12.0, 18.0, 27.0, 40.0
_SNAP = 0.25  # a mesh that comes within this share of its own extent of a barrier goes on to it
_MOST_GROWTHS = 60  # of the table, each by half


class Question(NamedTuple):
    """A model, with the starts and the horizon that one guide is to serve."""

    model: Model
    formulas: Formulas
    checked: np.ndarray  # the dates on which barriers are checked
    varied: tuple[int, ...]  # the parameters of the banks
    x0: np.ndarray
    end: float


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    question: Question
    model: Model  # with its table and constants
    table: table.Table | None
    epochs: Epochs
    extinct: bool  # no path outlives the last epoch, which then ends before the horizon
    marks: np.ndarray  # times at which something changes fast
    fan: Fan
    depth: float
    low: np.ndarray  # the mesh's extent in ξ, by epoch
    high: np.ndarray
    box: Box  # and in x

    @property
    def arrow(self) -> int:
        """The model's time over the chain's."""
        return -1 if self.model.facts.adjoint else 1

    def deeper(self) -> "Plan | None":
        """The same with a wider reach, if there is one."""
        depth = next((depth for depth in DEPTHS if depth > self.depth >= DEPTHS[0]), None)
        wider = depth and _reaching(self.question, self.model, self.table, self.epochs, self.extinct, self.marks, depth)
        return wider if wider and wider.depth > self.depth else None

    def start(self, t: np.ndarray, x: np.ndarray, inward: np.ndarray | float = 0.0) -> np.ndarray:
        """[ξ, P, A, B] by bank and point, for paths that start at these points of the model."""
        points = {at.AT_TIME: self.arrow * t, at.STATE: x, at.INWARD: inward}
        return self.model.probe(("start",), points, [at.AT, at.P, at.A, at.B], tangents=True)


@np.errstate(all="ignore")
def make_plan(question: Question) -> Plan | None:
    """None if the barriers have met from the start."""
    model, formulas, x0, facts = question.model, question.formulas, question.x0, question.model.facts
    closing = formulas.closing(question.end)
    if closing == 0:
        return None
    epochs = cut(formulas, closing or question.end, question.checked)
    middle = float(x0[len(x0) // 2])
    sign = checks.sign_of_sigma(model, epochs, middle)
    carried = epochs.first[1] if len(epochs.first) > 1 else math.inf
    model = model.having(
        {
            slots.X0: middle,
            slots.ANCHOR: middle,
            slots.SIGN: sign * facts.direction,
            slots.BIRTH: epochs.first[0],
            slots.CARRY_UNTIL: carried if facts.adjoint else -math.inf,
        }
    )
    marks = formulas.landmarks(epochs.first, epochs.last, x0.min(), x0.max()).times if facts.timed else np.empty(0)
    lamperti_map = _first_table(model, formulas, epochs, marks, x0) if facts.tabulated else None
    model, extinct = model.having({}, lamperti_map and lamperti_map.data), closing is not None
    if len(facts.barriers) == 2:
        end, marks = extinction(model, epochs, marks)
        if end < epochs.last[-1]:
            epochs, extinct, marks = cut(formulas, end, question.checked), True, marks[marks < end]
    return _reaching(question, model, lamperti_map, epochs, extinct, marks, DEPTHS[0] if facts.guided else NEAR)


def _levels(model: Model, t: np.ndarray) -> np.ndarray:
    """Of the barriers that the chain runs between, which are infinite if it has none."""
    lower, upper = model.inspect(t, model.data.constants[slots.X0], at.LOWER_LEVEL, at.UPPER_LEVEL)
    sides = {"lower": (lower, -np.inf), "upper": (upper, np.inf)}
    return np.array([level if side in model.facts.barriers else far + 0 * t for side, (level, far) in sides.items()])


def _first_table(model: Model, formulas: Formulas, epochs: Epochs, marks: np.ndarray, x0: np.ndarray) -> table.Table:
    ends = np.array([x0.min(), x0.max()])
    starts = table.position(model, epochs.first[:1].repeat(2), ends)
    reach = (DEPTHS[0] + 2) * math.sqrt(epochs.last[-1])
    try:
        if not np.isfinite(starts).all():
            raise InputError("the integral of 1/sigma is not finite on the way to the start")
        low = 0.0 if model.facts.barriers else starts.min() - reach
        return table.build(
            model, low, starts.max() + reach, np.union1d(np.append(epochs.first, epochs.last[-1]), marks)
        )
    except InputError as error:
        levels = _levels(model, np.concatenate([epochs.first, epochs.last]))
        ends = np.append(ends, levels[np.isfinite(levels)])
        whole = Box(*(np.full(len(epochs.first), end) for end in (ends.min(), ends.max())))
        raise checks.fault(model, formulas, epochs, whole) or error from None


def _fanned(
    question: Question, model: Model, lamperti_map: table.Table | None, epochs: Epochs, marks: np.ndarray, depth: float
) -> tuple[Model, table.Table | None, Fan]:
    """The fan, and a table that is grown until the fan stays well inside it."""
    lowest, highest = [question.x0.min(), question.x0.max()][:: model.facts.direction]
    for _ in range(_MOST_GROWTHS):
        fan = trace(model, epochs, marks, lowest, highest, depth)
        if lamperti_map is None:
            break
        margin = 0.02 * (lamperti_map.data[lookup.HIGH] - lamperti_map.data[lookup.LOW])
        beyond = np.nanmin(fan.at) - margin, np.nanmax(fan.at) + margin
        grown = lamperti_map.grown(model, beyond[0]) or lamperti_map.grown(model, beyond[1])
        if grown is None:
            break
        model, lamperti_map = model.having({}, grown.data), grown
    return model, lamperti_map, fan


def _extent(model: Model, epochs: Epochs, fan: Fan, curves: slice, snap: float) -> tuple[np.ndarray, np.ndarray, Box]:
    """By epoch, what these curves cover: in ξ, and in x."""
    firsts, barriers = fan.t.searchsorted(epochs.first), len(model.facts.barriers)
    low, high, *box = (
        extreme.reduceat(extreme.reduce(values[:, curves], axis=1), firsts)
        for values in (fan.at, fan.x)
        for extreme in (np.fmin, np.fmax)
    )
    near = snap * (high - low) + 1e-8 * np.minimum(1, high)
    closed = [(low < near) & (barriers > 0), (1 - high < near) & (barriers > 1)]
    if barriers:
        levels = _levels(model, fan.t)
        for k, (extreme, meets) in enumerate(zip((np.fmin, np.fmax), closed[:: model.facts.direction], strict=True)):
            box[k] = np.where(meets, extreme.reduceat(levels[k], firsts), box[k])
    return np.where(closed[0], 0.0, low), np.where(closed[1], 1.0, high), Box(*box)


@np.errstate(all="ignore")
def _reaching(
    question: Question,
    model: Model,
    lamperti_map: table.Table | None,
    epochs: Epochs,
    extinct: bool,
    marks: np.ndarray,
    depth: float,
) -> Plan:
    """The plan that reaches so deep, or only NEAR if the model has a fault between the two."""
    formulas = question.formulas
    model, lamperti_map, fan = _fanned(question, model.having({slots.LEAN: 0}), lamperti_map, epochs, marks, depth)
    low, high, box = _extent(model, epochs, fan, slice(None), _SNAP)
    if fan.stopped.any() or checks.fault(model, formulas, epochs, box):
        low, high, box = _extent(model, epochs, fan, slice(2), 0.0)
        stopped, depth = fan.stopped[:, :2], NEAR
        # What stopped a curve lies just beyond it.
        beyond = 0.01 * (box.high - box.low) + 1e-9 * (abs(box.low) + abs(box.high)) if stopped.any() else 0.0
        if error := checks.fault(model, formulas, epochs, Box(box.low - beyond, box.high + beyond)):
            raise error
        if stopped.any():
            k, curve = np.unravel_index(stopped.argmax(), stopped.shape)
            raise checks.runaway(
                model, fan.t[k], fan.x[k, curve] if np.isfinite(fan.x[k, curve]) else fan.x[k - 1, curve]
            )
    if model.facts.adjoint:  # the carrier drifts if the paths all do
        drift = (fan.centre_rate - fan.drift)[fan.epoch == 0, :2]
        model = model.having({slots.LEAN: np.clip(0.0, drift.min(), drift.max())})
    return Plan(question, model, lamperti_map, epochs, extinct, marks, fan, depth, low, high, box)


@np.errstate(all="ignore")
def covering(plan: Plan, T: np.ndarray, x: np.ndarray) -> tuple[Plan, np.ndarray]:
    """A plan whose mesh has these points well inside, and which of them have an answer that does not underflow."""
    facts = plan.model.facts
    outlived = plan.extinct & (plan.epochs.last[-1] <= T)
    if not facts.adjoint:
        return plan, ~outlived | facts.pays_between
    while True:
        epoch, (low, high) = plan.epochs.holding(T), plan.box
        inside = (x >= low[epoch]) & (x <= high[epoch])
        if (inside | outlived).all() or (deeper := plan.deeper()) is None:
            break
        plan = deeper
    if plan.depth < DEPTHS[-1] and not (inside | outlived).all():
        raise InputError(f"x = {x[~inside & ~outlived][0]:.6g} lies far out, past a place where the model has a fault")
    return plan, inside & ~outlived
