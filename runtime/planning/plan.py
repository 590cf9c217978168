"""Everything that is settled about a model before its mesh: dates, ends, the table, reach and sites."""

import dataclasses
import functools
import math

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.kolmogorov import Problem, problem_of
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import KILL, RETURNS, STAYS, WALL
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import checks, layers
from killedsde.runtime.planning.carrier import fit_carrier
from killedsde.runtime.planning.ends import kernel_tables
from killedsde.runtime.planning.epochs import SAME_TIME, Epochs, cut, extinction, graded
from killedsde.runtime.planning.fan import NEAR, Fan
from killedsde.runtime.planning.question import Question
from killedsde.runtime.planning.reach import Mapped, Reach, find_reach, first_map
from killedsde.runtime.planning.sites import HAIR, Sites, find_sites
from killedsde.runtime.planning.staying import worth_of_staying

#: How many standard deviations a mesh covers. The last leaves out only what underflows.
DEPTHS = 8.0, 12.0, 18.0, 27.0, 40.0
_LEAST_SCALE = 0.01  # a mesh's extent counts as at least this share of its distance from 0
_OFF_THE_BARRIER = 1e-9  # deviations: a density's carrier needs x0 inside


@dataclasses.dataclass(frozen=True, eq=False)
class Plan(Reach):
    question: Question
    epochs: Epochs
    extinct: bool  # no path outlives the last epoch, which then ends before the horizon
    marks: np.ndarray  # times at which something changes fast
    model: Model  # with its tables and constants
    sites: Sites | None
    inside: tuple[float, float]  # the range of ξ in which steps may end

    @property
    def problem(self) -> Problem:
        return problem_of(self.model.facts)

    @property
    def arrow(self) -> int:
        return self.model.facts.arrow

    @property
    def has_sites(self) -> bool:
        return bool(self.sites or WALL in self.model.facts.ends)

    @functools.cached_property
    def meetings(self) -> np.ndarray:
        """By epoch, the time whose barriers and payments a path meets on leaving it. Barriers may close by a step."""
        first, last, _ = self.epochs
        after = last[-1:] * (1 + SAME_TIME)
        if self.extinct and np.isnan(self.question.levels(after)).any():
            after = last[-1:]
        return np.append(first[1:], after if self.extinct else self.question.end)

    def deeper(self) -> "Plan | None":
        """The same with a wider reach, if there is one."""
        depth = next((depth for depth in DEPTHS if depth > self.depth >= DEPTHS[0]), None)
        wider = depth and _reaching(self.question, self.epochs, self.extinct, self.marks, self.mapped, depth)
        return wider if wider and wider.depth > self.depth else None

    def start(self, t: np.ndarray, x: np.ndarray, inward: np.ndarray | float = 0.0) -> np.ndarray:
        """[ξ, P, A, B] by bank and point, for paths that start at these points of the model."""
        points = {at.AT_TIME: self.arrow * t, at.STATE: x, at.INWARD: inward}
        return self.model.probe(("start",), points, [at.AT, at.P, at.A, at.B], tangents=True)


@np.errstate(all="ignore")
def make_plan(question: Question) -> Plan | None:
    """None if no path is ever inside: the barriers have met from the start, or a density starts where paths end."""
    model, formulas, facts = question.with_ends(), question.formulas, question.model.facts
    closing = None if question.singular else formulas.closing(question.end)
    if closing is not None and KILL not in facts.ends:
        raise InputError(f"the walls meet at t = {closing:.6g}, and no barrier ends the paths between them")
    stuck = any(end.kind != RETURNS and end.place == question.x0[0] for _, end in question.singular)
    if closing == 0 or (stuck and facts.adjoint and not facts.moves_x0):
        return None
    epochs = cut(formulas, closing or question.end, question.checked)
    question = question._replace(model=model, x0=_inside(question, epochs))
    x0, middle = question.x0, float(question.x0[len(question.x0) // 2])
    checks.require_still_walls(model, epochs)
    epochs = graded(model, epochs, middle)
    constants = {
        slots.X0: middle,
        slots.ANCHOR: middle,
        slots.SIGN: checks.sign_of_sigma(model, epochs, middle) * facts.direction,
        slots.BIRTH: epochs.first[0],
        slots.CARRY_UNTIL: -math.inf,
        slots.ADJOINT: facts.adjoint,
        **{slots.WALL_LOW + side: kind == WALL for side, kind in enumerate(facts.ends)},
    }
    marks = formulas.landmarks(epochs.first, epochs.last, x0.min(), x0.max()).times if facts.timed else np.empty(0)
    mapped = first_map(question, model.having(constants), epochs, _edges(epochs, marks))
    if question.singular:
        model = _with_kernel_tables(question, mapped.model, epochs, marks)
        model, found = layers.find_layers(question, model, _sample_times(question, epochs))
        mapped = mapped._replace(model=model, layers=found)
    extinct = closing is not None
    if len(facts.barriers) == 2:
        end, marks = extinction(mapped.model, epochs, marks)
        if end < epochs.last[-1]:
            epochs = graded(model, cut(formulas, end, question.checked), middle)
            extinct, marks = True, marks[marks < end]
    return _reaching(question, epochs, extinct, marks, mapped, DEPTHS[0] if facts.guided else NEAR)


def _edges(epochs: Epochs, marks: np.ndarray) -> np.ndarray:
    """Of the slices that a schedule starts from."""
    return np.union1d(np.append(epochs.first, epochs.last[-1]), marks)


def _inside(question: Question, epochs: Epochs) -> np.ndarray:
    """The starts, moved off an end that the planning cannot stand on."""
    x0, facts = question.x0, question.model.facts
    if not (question.singular or (facts.adjoint and facts.barriers)):
        return x0
    lower, upper = question.levels(epochs.first[:1])[:, 0]
    for _, end in question.singular if facts.adjoint else ():
        if end.kind != RETURNS:
            question.require_clear("x0", x0, end)
    x0 = x0.clip(lower, upper)
    if not facts.adjoint:
        return x0
    hair = _OFF_THE_BARRIER * abs(question.model.inspect(epochs.first[0], x0, at.SIGMA)[0]) * math.sqrt(question.end)
    return np.where(x0 == lower, x0 + hair, np.where(x0 == upper, x0 - hair, x0))


def _with_kernel_tables(question: Question, model: Model, epochs: Epochs, marks: np.ndarray) -> Model:
    for side, end in question.singular:
        tables = kernel_tables(model, end, _edges(epochs, marks))
        model = model.having(dict(zip((slots.GAMMAS_LOW + side, slots.BESSEL_LOW + side), tables, strict=True)))
        if end.kind == STAYS and not model.facts.adjoint:
            worth = worth_of_staying(model, epochs, _edges(epochs, marks), end.place, question.end)
            model = model.having({slots.STAYING_LOW + side: worth})
    return model


def _sample_times(question: Question, epochs: Epochs) -> np.ndarray:
    """The first time, and for a model that depends on time some more in each epoch."""
    if not question.model.facts.timed:
        return epochs.first[:1]
    return np.ravel(epochs.first[:, None] + (epochs.last - epochs.first)[:, None] * np.linspace(0, 1, 5))


def _require_unreached(question: Question, fan: Fan) -> None:
    """A barrier is judged out of reach from some times only, so the fan has the last word."""
    for end in question.ends:
        if end.out_of_reach and (end.inward * (fan.x[:, :2] - end.place) < 1e-6 * np.ptp(fan.x[:, :2])).any():
            raise InputError(
                f"the {end.side} barrier is very far for most of the time, and yet a brief pulse of the drift or of "
                "sigma takes paths towards it, which is not supported"
            )


@np.errstate(all="ignore")
def _reaching(
    question: Question, epochs: Epochs, extinct: bool, marks: np.ndarray, mapped: Mapped, depth: float
) -> Plan:
    if mapped.model.facts.adjoint:
        carrier = fit_carrier(question, mapped.model, epochs, marks, depth)
        epochs = epochs.parted(np.array([carrier.until]))
        until = epochs.first[1] if len(epochs.first) > 1 else math.inf
        constants = {slots.LEAN: carrier.lean, slots.REVERSION: carrier.reversion, slots.CARRY_UNTIL: until}
        mapped = mapped._replace(model=mapped.model.having(constants))
    reach = find_reach(question, mapped, epochs, marks, depth)
    model, fan, facts = reach.mapped.model, reach.fan, mapped.model.facts
    reached = (reach.low == 0).any(), (reach.high == 1).any()
    for layer in mapped.layers:
        if reached[layer.side]:
            layers.require_sound(model, fan.t, layer)
            layers.require_no_break_within(question, model, _sample_times(question, epochs), layer)
    _require_unreached(question, fan)
    extent = float(
        np.max(np.maximum(reach.high - reach.low, _LEAST_SCALE * np.maximum(abs(reach.low), abs(reach.high))))
    )
    edges = _edges(epochs, marks)
    sites = find_sites(model, question.formulas, epochs, edges, reach.box, extent) if facts.guided else None
    clamps = model.data.constants[[slots.CLAMP_LOW, slots.CLAMP_HIGH]] / fan.width.min()
    values: dict[int, float | np.ndarray] = {slots.HAIR: HAIR * extent}
    if sites:
        values |= {slots.SITES: sites.table, slots.BREAK_COUNT: len(sites.places)}
    values[slots.ROUGH] = bool(sites or WALL in facts.ends or question.singular)
    inside = clamps[0] or -math.inf, 1 - clamps[1] if clamps[1] else math.inf
    return Plan(
        **vars(reach),
        question=question,
        epochs=epochs,
        extinct=extinct,
        marks=marks,
        model=model.having(values),
        sites=sites,
        inside=inside,
    )


@np.errstate(all="ignore")
def covering(plan: Plan, T: np.ndarray, x: np.ndarray) -> tuple[Plan, np.ndarray]:
    """A plan whose mesh has these points well inside, and which of them have an answer that does not underflow."""
    facts = plan.model.facts
    outlived = plan.extinct & (plan.epochs.last[-1] <= T)
    if not facts.adjoint:
        return plan, ~outlived | facts.pays_between
    lowest, highest = -math.inf, math.inf
    for end in plan.question.ends:
        lowest, highest = (end.place, highest) if end.side == "lower" else (lowest, end.place)
    outlived |= (x < lowest) | (x > highest)
    x = x.clip(*plan.question.levels(np.minimum(T, plan.epochs.last[plan.epochs.holding(T)])))
    while True:
        epoch, (low, high) = plan.epochs.holding(T), plan.box
        slack = 1e-3 * (high - low)[epoch]  # a barrier may be at its furthest between the fan's times
        inside = (x >= low[epoch] - slack) & (x <= high[epoch] + slack)
        if (inside | outlived).all() or (deeper := plan.deeper()) is None:
            break
        plan = deeper
    if plan.depth < DEPTHS[-1] and not (inside | outlived).all():
        raise InputError(f"x = {x[~inside & ~outlived][0]:.6g} lies far out, past a place where the model has a fault")
    return plan, inside & ~outlived
