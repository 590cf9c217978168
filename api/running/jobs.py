"""One term's points: those that are settled at once, and the rest as the jobs that share a guide."""

import copy
import dataclasses
import functools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from killedsde.checking import events
from killedsde.codegen.load import load
from killedsde.display.progress import Progress
from killedsde.request import Request
from killedsde.running import endless
from killedsde.running.asked import LABELS, Asked, alike
from killedsde.running.pieces import Piece, estimate_groups
from killedsde.running.retiming import Clock, choose_clock
from killedsde.running.sharing import LastPlans, Planned
from killedsde.running.variants import Variant, Variants
from killedsde.runtime.errors import InputError, KilledSDEError
from killedsde.runtime.kolmogorov import problem_of
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.module import Data, Model
from killedsde.runtime.planning.edges import settle
from killedsde.runtime.planning.ends import find_ends
from killedsde.runtime.planning.plan import covering, make_plan
from killedsde.runtime.planning.question import Question
from killedsde.runtime.planning.sides import LOWER, SIDES
from killedsde.runtime.planning.starts import Points
from killedsde.runtime.sampling import blocks
from killedsde.runtime.sampling.blocks import Block, Job, Outcome
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Estimates, Run
from killedsde.runtime.sampling.spread import Spread
from killedsde.symbolic.breaks.formulas import Formulas
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.quantities import kind
from killedsde.table import Table

__all__ = ["Asked", "Jobs"]

_MOST_POINTS = 4096  # to a job, whose tally is copied for each block


def run_block(source: str, term: str, job: Job, block: Block) -> Outcome:
    """What a worker does. It needs only its arguments: the source compiles there on first use."""
    return blocks.simulate(load(source)[term], job, block)


@dataclasses.dataclass
class Jobs:
    """Its methods take points that have the same parameters."""

    variants: Variants
    values: Mapping[str, Any]
    run: Run
    progress: Progress

    def __post_init__(self) -> None:
        self._key = self.variants.key(self.variants.get(self.values).request)
        self._tables = {k: value for k, value in enumerate(self.values.values()) if isinstance(value, Table)}
        self._zeros: dict[str, list[tuple[str, str, str]]] = {}  # by term, as last found
        self.dates = events.all_dates(self.request.dates)  # on which barriers are checked
        self._calendars = self.request.calendars
        self._plans = LastPlans()
        self.outputs = max(len(self.request.varied), 1)

    @property
    def request(self) -> Request:
        return self._ordinary.request

    @property
    def _ordinary(self) -> Variant:
        """The module for these parameters, which knows of no ends but the barriers."""
        return self.variants[self._key]

    def apart(self, spread: Spread) -> "Jobs":
        """A copy that keeps an account of its own, and shows no progress."""
        jobs = copy.copy(self)
        jobs.run = self.run.apart(spread)
        jobs.progress = Progress(False)
        jobs._zeros = dict(self._zeros)
        return jobs

    def model(self, term: str, asked: Asked, variant: Variant | None = None) -> Model:
        constants = np.zeros(slots.PARAMETERS + asked.values.shape[1])
        constants[slots.PARAMETERS :] = asked.values[0]
        constants[slots.LOWER] = self.request.levels.get("lower", 0)
        constants[slots.UPPER] = self.request.levels.get("upper", 0)
        arrays = {slots.PARAMETERS + k: table._packed for k, table in self._tables.items()}
        if term in self._calendars:
            arrays[slots.CALENDAR] = self._calendars[term].packed()
        return Model(load((variant or self._ordinary).source)[term], Data(constants, arrays))

    def question(self, term: str, asked: Asked, model: Model | None = None) -> tuple[Question, Variant]:
        """For one guide, with the module that knows the ends of its domain. `model` is the term's, if it is at hand."""
        request = self.request
        model = model or self.model(term, asked)
        horizon = float(asked.T.max())
        formulas = self._formulas(term, asked, model, horizon)
        varied = tuple(map(request.names.index, request.varied))
        ends = find_ends(model, formulas, asked.x0, horizon, varied) if horizon < np.inf else ()
        if varied and model.facts.timed and (k := formulas.moved_date(varied, horizon)) is not None:
            raise InputError(
                f"wrt: {request.names[k]!r} moves the time of a jump or kink, and that derivative is not available"
            )
        checked = self.dates if model.facts.monitors else np.empty(0)
        if calendar := self._calendars.get(term):
            checked = calendar.dates

        self._zeros[term] = [(term, end.side, end.kind) for end in ends]
        zeros = sorted(zero for own in self._zeros.values() for zero in own)
        variant = self.variants.get(self.values, tuple(zeros))
        if ends:
            model = self.model(term, asked, variant)
        return Question(model, formulas, checked, varied, asked.x0, horizon, ends, calendar), variant

    def _formulas(self, term: str, asked: Asked, model: Model, horizon: float) -> Formulas:
        deviation = math.inf
        is_corridor = "lower" in self.request.texts and "upper" in self.request.texts
        if is_corridor and horizon < math.inf:  # it helps to say when the corridor has closed
            deviation = float(abs(model.inspect(horizon / 2, asked.x0[0], at.SIGMA)[0, 0]) * math.sqrt(horizon))
        tables = {k: table._pieces for k, table in self._tables.items()}
        formulas = self.request.breaks[term].given(asked.values[0].tolist(), tables, deviation)
        if tables and (dip := formulas.dip(horizon if horizon < math.inf else 1.0)):
            place = ", ".join(f"{axis} = {value:.6g}" for axis, value in dip.items())
            raise InputError(
                f"sigma falls to 0 or below at {place}, through a table in it. A spline may dip between positive "
                "knots where they change steeply: call the table, as in table(t=..., x=...), to see it."
            )
        return formulas

    def estimate(self, term: str, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
        """`tol` is by [point, output]: a standard error that is good enough, or 0."""
        model = self.model(term, asked)
        problem = self.request.terms[term]
        quantity = kind(problem.quantity)
        forever = np.isinf(asked.T)
        if forever.any():
            endless.require(self.request, model.facts)

        outputs = tol.shape[1]
        found = Estimates.unknown(len(asked.T), outputs)
        z = None
        if "z" in quantity.takes:
            z = asked.z
            asked = self.past_shifts(term, asked)
        settled, values, notes = settle(model, asked.x0, asked.T, z, self.dates, quantity.adjoint)
        self.run.warnings += notes
        if settled.any():
            exact = values[-outputs:, settled].T
            found.put(settled, Estimates(exact, np.zeros_like(exact), exact))

        if forever.any() and len(own := np.flatnonzero(~settled & forever)):
            question, _ = self.question(term, asked.take(own), model)
            mean, stderr = (banks[-outputs:].T for banks in endless.estimate(question, problem, self.request.varied))
            found.put(own, Estimates(mean, stderr, mean))

        groups = list(_sharing(model, asked, np.flatnonzero(~settled & ~forever), goal))
        if not self.run.interrupted:
            estimate_groups(self, functools.partial(_with_one_guide, term), Piece(asked, goal, tol), groups, found)
        return found

    def past_shifts(self, term: str, asked: Asked) -> Asked:
        """The points at which to take a density, which at the time of a shift is the one after it."""
        if term not in self._calendars:
            return asked
        return asked._replace(T=self._calendars[term].past_shifts(asked.T))

    def _retimed_job(self, clock: Clock, term: str, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
        jobs = dataclasses.replace(self, variants=self.variants.retimed)
        jobs.dates = clock.time(self.dates)
        jobs._calendars = {name: own._replace(dates=clock.time(own.dates)) for name, own in self._calendars.items()}
        scale = np.ones((len(asked.T), 1))
        if self.request.quantity == "hitting_density":
            scale[:, 0] = clock.rate(asked.T)
        try:
            found = jobs._job(term, asked._replace(T=clock.time(asked.T)), goal, tol / scale)
        except KilledSDEError as error:
            if re.search(r"\bt = ", str(error)):
                raise type(error)(str(error) + clock.note) from None
            raise
        return Estimates(*(values * scale for values in found))

    def _job(self, term: str, asked: Asked, goal: Goal, tol: np.ndarray, model: Model | None = None) -> Estimates:
        """For points that share a guide."""
        question, variant, plan, skipped = self._planned(term, asked, model or self.model(term, asked))
        points, owner = _points(variant.request.terms[term], question.model, asked, tol)
        parts = Estimates(*np.zeros((3, *points.tol.shape)))
        if plan:
            plan, reached = covering(plan, points.T, points.x[0])
            if reached.any():
                task = functools.partial(run_block, variant.source, term)
                parts.put(reached, self.run.estimate(task, plan, points.take(reached), goal, self.progress.update))
        found = parts if owner is None else parts.summed(owner, len(asked.T))
        # No path sees the gaps around dates.
        self.run.warnings += skipped.warnings
        return found._replace(stderr=np.hypot(found.stderr, skipped.share * found.mean))

    def _planned(self, term: str, asked: Asked, model: Model) -> Planned:
        horizon = float(asked.T.max())
        values = asked.values[0].tolist()
        of_payoff = self.request.breaks[term].payoff_parameters - self._tables.keys()

        def make() -> Planned:
            question, variant = self.question(term, asked, model)
            plan = None
            if "side" in self.request.kind.takes:
                self._require_followed(question)
            if _has_points(variant.request.terms[term], asked):
                plan = make_plan(question)
            return Planned(question, variant, plan, question.formulas.skipped())

        def adapt(last: Planned) -> Planned:
            return last.with_payoff({k: values[k] for k in of_payoff}, self._formulas(term, asked, model, horizon))

        if not of_payoff:
            return make()
        others = [value for k, value in enumerate(values) if k not in of_payoff]
        return self._plans.get(term, (others, asked.x0.tobytes(), horizon), make, adapt)

    def _require_followed(self, question: Question) -> None:
        """Refuse the flux into a barrier that planning has left out, if paths do get to it."""
        for end in question.ends:
            if end.reached and self.request.side in (end.side, "both"):
                raise InputError(
                    f"paths can reach the {end.side} barrier, but sigma vanishes there too fast for the method to "
                    "follow them"
                )


def _with_one_guide(term: str, jobs: Jobs, piece: Piece) -> Estimates:
    asked, goal, tol, _ = piece
    model = jobs.model(term, asked)
    jobs.progress.begin(goal.share)
    if clock := choose_clock(jobs.request, model, asked.values[0], asked.x0[0], asked.T.max()):
        return jobs._retimed_job(clock, term, asked, goal, tol)
    return jobs._job(term, asked, goal, tol, model)


def _sharing(model: Model, asked: Asked, chosen: np.ndarray, goal: Goal) -> Iterator[np.ndarray]:
    """A guide serves all T and z from one x0 of a density; or all x0 of a value, and all T if it is free of time."""
    x0 = asked.x0[chosen]
    T = asked.T[chosen]
    if len(chosen) < 2 or problem_of(model.facts).starts_from_point_mass:
        groups = alike(x0, T)
    else:
        is_negative = model.inspect(0.0, x0, at.SIGMA)[0] < 0  # a zero of σ may lie between two starts
        groups = alike(is_negative, -T, x0) if model.facts.timed else alike(is_negative, x0)
    for own in groups:
        if len(own) <= _MOST_POINTS or goal.is_unchecked:
            yield chosen[own]
        else:
            yield from np.array_split(chosen[own], math.ceil(len(own) / _MOST_POINTS))


def _wanted_sides(problem: Problem, asked: Asked) -> np.ndarray:
    """For a flux, by [side, point]."""
    wanted = np.zeros((len(SIDES), len(asked.T)), bool)
    for side in SIDES.values():
        if side.name in problem.killers and problem.side in (side.name, "both"):
            wanted[side.number] = True if asked.side is None else asked.side != side.inward
    return wanted


def _has_points(problem: Problem, asked: Asked) -> bool:
    """A flux has none if its barriers are all out of reach."""
    return "side" not in kind(problem.quantity).takes or bool(_wanted_sides(problem, asked).any())


def _points(problem: Problem, model: Model, asked: Asked, tol: np.ndarray) -> tuple[Points, np.ndarray | None]:
    """One for each point that was asked for. A flux has one on each of its barriers, so it gets their owners too."""
    takes = kind(problem.quantity).takes
    count = len(asked.T)
    if "side" not in takes:
        x = np.zeros((model.facts.banks, count))
        x[0] = asked.z if "z" in takes else asked.x0
        return Points(asked.label, asked.x0, asked.T, x, np.zeros(count), tol), None

    wanted = _wanted_sides(problem, asked)
    number, owner = wanted.nonzero()
    levels = model.inspect(asked.T, asked.x0, at.LOWER_LEVEL, at.UPPER_LEVEL, tangents=True)
    points = Points(
        label=asked.label[owner] + number * LABELS,
        x0=asked.x0[owner],
        T=asked.T[owner],
        x=np.ascontiguousarray(levels[number, :, owner].T),
        inward=np.where(number == LOWER.number, 1.0, -1.0),
        tol=tol[owner] / np.sqrt(wanted.sum(axis=0))[owner, None],
    )
    return points, owner
