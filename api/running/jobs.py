"""One term's points: those that are settled at once, and the rest as the jobs that share a guide."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from killedsde.codegen.load import load
from killedsde.display.progress import Progress
from killedsde.request import Request
from killedsde.running import endless
from killedsde.running.retiming import Clock, choose_clock
from killedsde.running.variants import Variant, Variants
from killedsde.runtime.errors import InputError, KilledSDEError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.module import Data, Model
from killedsde.runtime.planning.edges import settle
from killedsde.runtime.planning.ends import find_ends
from killedsde.runtime.planning.plan import covering, make_plan
from killedsde.runtime.planning.question import Question
from killedsde.runtime.planning.starts import Points
from killedsde.runtime.sampling import blocks
from killedsde.runtime.sampling.blocks import Block, Job, Outcome
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Estimates, Run
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.quantities import kind
from killedsde.table import Table

#: To a stretch of random numbers: one for each point that a run may have.
LABELS = 1 << 20
_MOST_POINTS = 4096  # to a job, whose tally is copied for each block


def run_block(source: str, term: str, job: Job, block: Block) -> Outcome:
    """What a worker does. It needs only its arguments: the source compiles there on first use."""
    return blocks.simulate(load(source)[term], job, block)


class Asked(NamedTuple):
    """A run's points, flat."""

    label: np.ndarray
    x0: np.ndarray
    T: np.ndarray
    z: np.ndarray  # NaN if the quantity has none
    values: np.ndarray  # of the parameters, by [point, parameter]; 0 for a table

    @classmethod
    def of(cls, points: Mapping[str, np.ndarray], values: Mapping[str, Any], shape: tuple[int, ...]) -> "Asked":
        columns = np.empty((3 + len(values), *shape))
        for k, value in enumerate([points["x0"], points["T"], points.get("z", np.nan), *values.values()]):
            columns[k] = 0 if isinstance(value, Table) else value
        flat = columns.reshape(len(columns), -1)
        return cls(np.arange(flat.shape[1]), flat[0], flat[1], flat[2], flat[3:].T)

    def take(self, chosen: np.ndarray) -> "Asked":
        return Asked(*(values[chosen] for values in self))


def alike(*keys: np.ndarray) -> list[np.ndarray]:
    """The points that agree in all keys but the last, in the order of the last."""
    order = np.lexsort(keys[::-1])
    ranked = np.array(keys[:-1]).reshape(-1, len(order))[:, order] if len(order) > 1 else np.empty((0, 1))
    return np.split(order, np.flatnonzero((ranked[:, 1:] != ranked[:, :-1]).any(axis=0)) + 1) if len(order) else []


@dataclasses.dataclass
class Jobs:
    """Its methods take points that have the same parameters."""

    variants: Variants
    values: Mapping[str, Any]
    run: Run
    progress: Progress

    def __post_init__(self) -> None:
        self._ordinary = self.variants.get(self.values)
        self._tables = {k: value for k, value in enumerate(self.values.values()) if isinstance(value, Table)}
        self._zeros: dict[str, list[tuple[str, str, str]]] = {}  # by term, as last found
        self.dates, self.outputs = np.array(self.request.dates or ()), max(len(self.request.varied), 1)

    @property
    def request(self) -> Request:
        return self._ordinary.request

    def model(self, term: str, asked: Asked, variant: Variant | None = None) -> Model:
        constants, levels = np.concatenate([np.zeros(slots.PARAMETERS), asked.values[0]]), self.request.levels
        constants[slots.LOWER], constants[slots.UPPER] = levels.get("lower", 0), levels.get("upper", 0)
        arrays = {slots.PARAMETERS + k: table._packed for k, table in self._tables.items()}
        return Model(load((variant or self._ordinary).source)[term], Data(constants, arrays))

    def question(self, term: str, asked: Asked) -> tuple[Question, Variant]:
        """For one guide, with the module that knows the ends of its domain."""
        request, model, end = self.request, self.model(term, asked), float(asked.T.max())
        deviation = math.inf
        if end < math.inf:
            deviation = abs(model.inspect(end / 2, asked.x0[0], at.SIGMA)[0, 0]) * math.sqrt(end)
        tables = {k: table._pieces for k, table in self._tables.items()}
        formulas = request.breaks[term].given(asked.values[0].tolist(), tables, float(deviation))
        if self._tables and (dip := formulas.dip(end if np.isfinite(end) else 1.0)):
            place = ", ".join(f"{axis} = {value:.6g}" for axis, value in dip.items())
            raise InputError(
                f"sigma falls to 0 or below at {place}, through a table in it. A spline may dip between positive "
                "knots where they change steeply: call the table, as in table(t=..., x=...), to see it."
            )
        varied = tuple(map(request.names.index, request.varied))
        ends = find_ends(model, formulas, asked.x0, end, varied) if end < np.inf else ()
        if varied and model.facts.timed and (k := formulas.moved_date(varied, end)) is not None:
            raise InputError(
                f"wrt: {request.names[k]!r} moves the time of a jump or kink, and that derivative is not available"
            )
        self._zeros[term] = [(term, end.side, end.kind) for end in ends]
        variant = self.variants.get(self.values, tuple(sorted(sum(self._zeros.values(), []))))
        checked = self.dates if model.facts.monitors else np.empty(0)
        return Question(
            self.model(term, asked, variant) if ends else model, formulas, checked, varied, asked.x0, end, ends
        ), variant

    def estimate(self, term: str, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
        model, problem = self.model(term, asked), self.request.terms[term]
        quantity, forever = kind(problem.quantity), np.isinf(asked.T)
        if forever.any():
            endless.require(self.request, model.facts)
        z = asked.z if "z" in quantity.takes else None
        settled, values, notes = settle(model, asked.x0, asked.T, z, self.dates, quantity.adjoint)
        self.run.warnings += notes
        known = np.where(settled[:, None], values[-self.outputs :].T, np.nan)
        found = Estimates(known, 0 * known, known.copy())
        if len(own := np.flatnonzero(~settled & forever)):
            mean, stderr = endless.estimate(self.question(term, asked.take(own))[0], problem, self.request.varied)
            found.put(own, Estimates(mean, stderr, mean))
        for own in _sharing(model, asked, np.flatnonzero(~settled & ~forever)):
            if self.run.interrupted:
                break
            share = goal.share * len(own) / len(asked.T)
            self.progress.begin(share)
            clock = choose_clock(self.request, model, asked.values[0], asked.x0[own[0]], asked.T[own].max())
            job = functools.partial(self._retimed_job, clock) if clock else self._job
            found.put(own, job(term, asked.take(own), goal._replace(share=share), tol[own]))
        return found

    def _retimed_job(self, clock: Clock, term: str, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
        jobs = dataclasses.replace(self, variants=self.variants.retimed)
        jobs.dates = clock.time(self.dates)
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

    def _job(self, term: str, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
        question, variant = self.question(term, asked)
        for end in question.ends if "side" in self.request.kind.takes else ():
            if end.reached and self.request.side in (end.side, "both"):
                raise InputError(
                    f"paths can reach the {end.side} barrier, but sigma vanishes there too fast for the method to "
                    "follow them"
                )
        points = _points(variant.request.terms[term], question.model, asked, tol)
        parts = Estimates(*np.zeros((3, *points.tol.shape)))
        if len(points.T) and (plan := make_plan(question)):
            plan, reached = covering(plan, points.T, points.x[0])
            if reached.any():
                task = functools.partial(run_block, variant.source, term)
                parts.put(reached, self.run.estimate(task, plan, points.take(reached), goal, self.progress.update))
        mean, stderr, figure = (values.reshape(-1, *tol.shape) for values in parts)
        found = Estimates(mean.sum(axis=0), np.hypot.reduce(stderr), figure.sum(axis=0))
        # No path sees the gaps around dates.
        skipped = question.formulas.skipped()
        self.run.warnings += skipped.warnings
        return found._replace(stderr=np.hypot(found.stderr, skipped.share * found.mean))


def _sharing(model: Model, asked: Asked, chosen: np.ndarray) -> Iterator[np.ndarray]:
    """A guide serves all T and z from one x0 of a density; or all x0 of a value, and all T if it is free of time."""
    facts, x0, T = model.facts, asked.x0[chosen], asked.T[chosen]
    if facts.adjoint or len(chosen) < 2:
        groups = alike(x0, T)
    else:  # a zero of σ may lie between two starts
        groups = alike(model.inspect(0.0, x0, at.SIGMA)[0] < 0, -T * facts.timed, x0)
    for own in groups:
        yield from np.array_split(chosen[own], -(-len(own) // _MOST_POINTS))


def _points(problem: Problem, model: Model, asked: Asked, tol: np.ndarray) -> Points:
    """One for each point; or for a flux, one on each barrier that was asked for."""
    takes, x = kind(problem.quantity).takes, np.zeros((model.facts.banks, len(asked.T)))
    if "side" not in takes:
        x[0] = asked.z if "z" in takes else asked.x0
        return Points(asked.label, asked.x0, asked.T, x, 0 * asked.T, tol)
    sides = [
        k for k, side in enumerate(("lower", "upper")) if side in problem.killers and problem.side in (side, "both")
    ]
    levels = model.inspect(asked.T, asked.x0, at.LOWER_LEVEL, at.UPPER_LEVEL, tangents=True)[sides]
    side, own = np.repeat(sides, len(asked.T)).astype(int), np.tile(np.arange(len(asked.T)), len(sides))
    x = levels.swapaxes(0, 1).reshape(len(x), -1)
    return Points(
        asked.label[own] + side * LABELS,
        asked.x0[own],
        asked.T[own],
        x,
        1.0 - 2 * side,
        tol[own] / max(len(sides), 1) ** 0.5,
    )
