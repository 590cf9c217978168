"""Everything that is settled about a model before its mesh: dates, ends, the table, reach and sites."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.kolmogorov import Problem, problem_of
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import KILL, RETURNS, STAYS, WALL
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import checks, inverses, landings, layers
from killedsde.runtime.planning.carrier import fit_carrier
from killedsde.runtime.planning.ends import kernel_tables
from killedsde.runtime.planning.epochs import SAME_TIME, Epochs, cut, extinction, graded
from killedsde.runtime.planning.fan import NEAR, NEAR_CURVES, Fan
from killedsde.runtime.planning.question import Question
from killedsde.runtime.planning.reach import Mapped, Reach, find_reach, first_map
from killedsde.runtime.planning.shifts import Shift, find_shifts
from killedsde.runtime.planning.sides import LOWER, UPPER
from killedsde.runtime.planning.sites import HAIR, Sites, find_sites
from killedsde.runtime.planning.staying import worth_of_staying

#: How many standard deviations a mesh covers. The last leaves out only what underflows.
DEPTHS = 8.0, 12.0, 18.0, 27.0, 40.0
_LEAST_SCALE = 0.01  # a mesh's extent counts as at least this share of its distance from 0
_OFF_THE_BARRIER = 1e-9  # deviations: a density's carrier needs x0 inside


class Inside(NamedTuple):
    """The range of ξ in which steps may end. Only the clamp at a singular end bounds it."""

    low: float
    high: float


@dataclasses.dataclass(frozen=True, eq=False)
class Plan(Reach):
    question: Question
    epochs: Epochs
    extinct: bool  # no path outlives the last epoch, which then ends before the horizon
    marks: np.ndarray  # times at which something changes fast
    model: Model  # with its tables and constants
    sites: Sites | None
    inside: Inside

    @functools.cached_property
    def problem(self) -> Problem:
        return problem_of(self.model.facts)

    @property
    def has_sites(self) -> bool:
        return bool(self.sites or WALL in self.model.facts.ends)

    @functools.cached_property
    def meetings(self) -> np.ndarray:
        """By epoch, the time whose barriers and payments a path meets on leaving it. Barriers may close by a step."""
        first, last, _ = self.epochs
        if not self.extinct:
            return np.append(first[1:], self.question.end)
        after = last[-1:] * (1 + SAME_TIME)
        if np.isnan(self.question.levels(after)).any():
            after = last[-1:]
        return np.append(first[1:], after)

    @functools.cached_property
    def shifts(self) -> list[Shift]:
        return find_shifts(self.question, self.model, self.epochs)

    def deeper(self) -> "Plan | None":
        """The same with a wider reach, if there is one."""
        depth = next((depth for depth in DEPTHS if depth > self.depth >= DEPTHS[0]), None)
        if depth is None:
            return None
        wider = _reaching(self.question, self.epochs, self.extinct, self.marks, self.mapped, depth)
        return wider if wider.depth > self.depth else None

    def parted(self, times: np.ndarray) -> "Plan":
        """The same with dates at these rising times too, on which nothing happens."""
        return _reaching(self.question, self.epochs.parted(times), self.extinct, self.marks, self.mapped, self.depth)

    def start(self, t: np.ndarray, x: np.ndarray, inward: np.ndarray | float = 0.0) -> np.ndarray:
        """[ξ, P, A, B] by bank and point, for paths that start at these points of the model."""
        points = {at.AT_TIME: self.problem.chain_time(t), at.STATE: x, at.INWARD: inward}
        return self.model.probe(("start",), points, [at.AT, at.P, at.A, at.B], tangents=True)


@np.errstate(all="ignore")
def make_plan(question: Question) -> Plan | None:
    """None if no path is ever inside: the barriers have met from the start, or a density starts where paths end."""
    model = question.with_ends()
    facts = model.facts
    closing = None if question.singular else question.formulas.closing(question.end)
    if closing is not None and KILL not in facts.ends:
        raise InputError(f"the walls meet at t = {closing:.6g}, and no barrier ends the paths between them")
    if closing == 0 or _has_no_density(question):
        return None

    epochs = cut(question.formulas, closing or question.end, question.checked)
    question = question._replace(model=model, x0=_moved_inside(question, epochs))
    middle = float(question.x0[len(question.x0) // 2])
    checks.require_still_walls(model, epochs)
    epochs = graded(model, epochs, middle)
    marks = np.empty(0)
    if facts.timed:
        marks = question.formulas.landmarks(epochs.first, epochs.last, question.x0.min(), question.x0.max()).times

    mapped = first_map(question, _with_origin(model, epochs, middle), epochs, _edges(epochs, marks))
    if question.singular:
        model = _with_kernel_tables(question, mapped.model, epochs, marks)
        model, found = layers.find_layers(question, model, _sample_times(question, epochs))
        mapped = mapped._replace(model=model, layers=found)

    extinct = closing is not None
    if len(facts.barriers) == 2:
        end, marks = extinction(mapped.model, epochs, marks)
        if end is not None and end < epochs.last[-1]:
            extinct = True
            epochs = cut(question.formulas, end, question.checked)
            marks = marks[marks < end]
    return _reaching(question, epochs, extinct, marks, mapped, DEPTHS[0] if facts.guided else NEAR)


def _has_no_density(question: Question) -> bool:
    """Whether it asks for the density of paths that start on a singular end which they never leave."""
    facts = question.model.facts
    if not problem_of(facts).starts_from_point_mass or facts.moves_x0 or facts.varies_parameters:
        return False
    return any(end.kind != RETURNS and end.place == question.x0[0] for _, end in question.singular)


def _with_origin(model: Model, epochs: Epochs, x0: float) -> Model:
    """With the constants that fix the coordinate w and the chain's ends."""
    facts = model.facts
    constants: dict[int, float] = {
        slots.X0: x0,
        slots.ANCHOR: x0,
        slots.SIGN: checks.sign_of_sigma(model, epochs, x0) * facts.direction,
        slots.BIRTH: epochs.first[0],
        slots.CARRY_UNTIL: -math.inf,
    }
    for number, kind in enumerate(facts.ends):
        constants[slots.WALL_LOW + number] = kind == WALL
    return model.having(constants)


def _edges(epochs: Epochs, marks: np.ndarray) -> np.ndarray:
    """Of the slices that a schedule starts from."""
    edges = np.concatenate([epochs.first, epochs.last[-1:]])
    return np.union1d(edges, marks) if len(marks) else edges


def _moved_inside(question: Question, epochs: Epochs) -> np.ndarray:
    """The starts, moved off an end that the planning cannot stand on."""
    x0 = question.x0
    facts = question.model.facts
    is_point_mass = problem_of(facts).starts_from_point_mass
    if not (question.singular or (is_point_mass and facts.barriers)):
        return x0
    lower, upper = question.levels(epochs.first[:1])[:, 0]
    if not is_point_mass:
        return x0.clip(lower, upper)

    for _, end in question.singular:
        if end.kind != RETURNS:
            question.require_clear("x0", x0, end)
    if lower < x0.min() and x0.max() < upper:
        return x0
    x0 = x0.clip(lower, upper)
    offset = _OFF_THE_BARRIER * abs(question.model.inspect(epochs.first[0], x0, at.SIGMA)[0]) * math.sqrt(question.end)
    return np.where(x0 == lower, x0 + offset, np.where(x0 == upper, x0 - offset, x0))


def _with_kernel_tables(question: Question, model: Model, epochs: Epochs, marks: np.ndarray) -> Model:
    edges = _edges(epochs, marks)
    for number, end in question.singular:
        gammas, bessel = kernel_tables(model, end, edges)
        model = model.having({slots.GAMMAS_LOW + number: gammas, slots.BESSEL_LOW + number: bessel})
        if end.kind == STAYS and problem_of(model.facts).has_payments:
            worth = worth_of_staying(model, epochs, edges, end.place, question.end)
            model = model.having({slots.STAYING_LOW + number: worth})
    return model


def _sample_times(question: Question, epochs: Epochs) -> np.ndarray:
    """The first time, and for a model that depends on time some more in each epoch."""
    if not question.model.facts.timed:
        return epochs.first[:1]
    return np.ravel(epochs.first[:, None] + (epochs.last - epochs.first)[:, None] * np.linspace(0, 1, 5))


def _require_unreached(question: Question, fan: Fan) -> None:
    """A barrier is judged out of reach from some times only, so the fan has the last word."""
    x = fan.x[:, NEAR_CURVES]
    for end in question.ends:
        if end.out_of_reach and (end.inward * (x - end.place) < 1e-6 * np.ptp(x)).any():
            raise InputError(
                f"the {end.side} barrier is very far for most of the time, and yet a brief pulse of the drift or of "
                "sigma takes paths towards it, which is not supported"
            )


@np.errstate(all="ignore")
def _reaching(
    question: Question, epochs: Epochs, extinct: bool, marks: np.ndarray, mapped: Mapped, depth: float
) -> Plan:
    """The plan whose mesh reaches out to `depth` standard deviations."""
    facts = mapped.model.facts
    if problem_of(facts).has_carrier:
        mapped, epochs = _with_carrier(question, mapped, epochs, marks, depth)
    reach = find_reach(question, mapped, epochs, marks, depth)
    model = reach.mapped.model
    for layer in mapped.layers:
        mesh_end = reach.low if layer.side == 0 else reach.high
        if (mesh_end == layer.side).any():
            layers.require_sound(model, reach.fan.t, layer)
            layers.require_no_break_within(question, model, _sample_times(question, epochs), layer)
    _require_unreached(question, reach.fan)
    if facts.shifts:
        shifts = find_shifts(question, model, epochs)
        if problem_of(facts).conserves_mass:  # a density at T has had a shift on T only if T was moved past it
            before_the_end = [shift for shift in shifts if shift.epoch + 1 < len(epochs.first)]
            model = inverses.with_inverses(model, before_the_end, reach.box)
        else:
            model = landings.with_resting_worth(question, model, epochs, _edges(epochs, marks), shifts, reach.box)

    furthest = np.maximum(abs(reach.low), abs(reach.high))
    extent = float(np.maximum(reach.high - reach.low, _LEAST_SCALE * furthest).max())
    sites = None
    if facts.guided and facts.switches:
        sites = find_sites(model, question.formulas, epochs, _edges(epochs, marks), reach.box, extent)
    values: dict[int, float | np.ndarray] = {
        slots.SITE_OFFSET: HAIR * extent,
        slots.ROUGH: bool(sites or WALL in facts.ends or question.singular),
    }
    if sites:
        values[slots.SITES] = sites.table
        values[slots.BREAK_COUNT] = len(sites.places)
    return Plan(
        **vars(reach),
        question=question,
        epochs=epochs,
        extinct=extinct,
        marks=marks,
        model=model.having(values),
        sites=sites,
        inside=_clear_of_clamps(reach),
    )


def _with_carrier(
    question: Question, mapped: Mapped, epochs: Epochs, marks: np.ndarray, depth: float
) -> tuple[Mapped, Epochs]:
    """The model with its carrier, and the epochs with a date where that ends."""
    carrier = fit_carrier(question, mapped.model, epochs, marks, depth)
    epochs = epochs.parted(np.array([carrier.until]))
    until = epochs.first[1] if len(epochs.first) > 1 else math.inf
    constants = {slots.LEAN: carrier.lean, slots.REVERSION: carrier.reversion, slots.CARRY_UNTIL: until}
    return mapped._replace(model=mapped.model.having(constants)), epochs


def _clear_of_clamps(reach: Reach) -> Inside:
    clamps = {layer.side: layer.clamp / reach.fan.width.min() for layer in reach.mapped.layers}
    return Inside(low=clamps.get(0, -math.inf), high=1 - clamps.get(1, -math.inf))


@np.errstate(all="ignore")
def covering(plan: Plan, T: np.ndarray, x: np.ndarray) -> tuple[Plan, np.ndarray]:
    """A plan whose mesh has these points well inside, and which of them have an answer that does not underflow."""
    vanishes = np.zeros(len(T), bool)
    if plan.extinct:
        vanishes = plan.epochs.last[-1] <= T
    if plan.problem.follows_fan:  # the points are the starts, which the fan spreads from
        return plan, ~vanishes | plan.model.facts.pays_between

    for end in plan.question.ends:
        vanishes |= end.inward * (x - end.place) < 0
    levels = plan.question.levels(np.minimum(T, plan.epochs.last[plan.epochs.holding(T)]))
    x = x.clip(levels[LOWER.number], levels[UPPER.number])
    while True:
        epoch = plan.epochs.holding(T)
        low = plan.box.low[epoch]
        high = plan.box.high[epoch]
        slack = 1e-3 * (high - low)  # a barrier may be at its furthest between the fan's times
        inside = (x >= low - slack) & (x <= high + slack)
        missed = ~inside & ~vanishes
        if not missed.any() or (deeper := plan.deeper()) is None:
            break
        plan = deeper
    if plan.depth < DEPTHS[-1] and missed.any():
        raise InputError(f"x = {x[missed][0]:.6g} lies far out, past a place where the model has a fault")
    return plan, inside & ~vanishes
