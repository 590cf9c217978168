"""A run of a system: its points in groups that share a plan, and those that need no path."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from killedsde.display.progress import Progress
from killedsde.running.asked import alike
from killedsde.runtime.errors import InputError, NumericalError
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Estimates, Run
from killedsde.symbolic.factors.problem import INWARD
from killedsde.systems import corners, parts
from killedsde.systems.plan import Plan, Term, absent_barriers, times_of
from killedsde.systems.request import SystemRequest
from killedsde.systems.weights import SystemWeights
from killedsde.table import Table

_MOST_POINTS = 4096  # to a plan, whose tally is copied for each block
_OFF_THE_BARRIER = 1e-7  # deviations over the horizon: a one-sided derivative starts this far inside


@dataclasses.dataclass
class Variant:
    request: SystemRequest
    source: str

    @functools.cached_property
    def weights(self) -> SystemWeights:
        return SystemWeights(self.request)


class Variants:
    """The modules of one estimator, since a run may have a table in place of a number, or do without a barrier."""

    def __init__(self, request: SystemRequest) -> None:
        self._request = request
        self.last = Variant(request, request.source())
        self._known = {(request.tables, request.absent): self.last}

    def get(self, values: Mapping[str, Any], absent: tuple[str, ...] = ()) -> Variant:
        key = self._request.tables_in(values), absent
        if key not in self._known:
            request = dataclasses.replace(self._request, tables=key[0], absent=absent)
            self._known[key] = Variant(request, request.source())
        variant = self.last = self._known[key]
        return variant


class Asked(NamedTuple):
    """A run's points, flat."""

    x0: np.ndarray  # by [point, factor]
    T: np.ndarray
    values: dict[str, Any]  # of the parameters: a table, or an array by point


@dataclasses.dataclass
class Jobs:
    variants: Variants
    run: Run
    progress: Progress
    rate: float | None  # of jumps, if the user gave it

    def estimate(self, asked: Asked, goal: Goal) -> Estimates:
        """By [point, output]. The outputs are by factor for a delta, and within that by the names in `wrt`."""
        request = self.variants.get(asked.values).request
        directions = request.problem.size if request.problem.delta else 1
        varied = request.varied or (None,)
        mean, stderr = np.full((2, len(asked.T), directions, len(varied)), np.nan)
        try:
            for own, values in self._groups(asked):
                x0 = asked.x0[own]
                horizon = float(asked.T[own[0]])
                variant = self._variant(values, x0[0], horizon)
                share = len(own) / mean.size
                for k, wrt in enumerate(varied):
                    terms = [Term(variant.request, variant.source, name, values) for name in variant.request.terms(wrt)]
                    starts = [Starts(term, x0, horizon, self.run) for term in terms]
                    for direction in range(directions):
                        if not self.run.interrupted:
                            found = self._figure(starts, own, direction, goal._replace(share=share))
                            mean[own, direction, k], stderr[own, direction, k] = found
                if self.run.interrupted:
                    break
        except KeyboardInterrupt as error:
            self.run.interrupt(error, False)
        flat = len(asked.T), -1
        return Estimates(mean.reshape(flat), stderr.reshape(flat), np.nan * mean.reshape(flat))

    def _groups(self, asked: Asked) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        """Points that have the same parameters and T, and at which each σ has the same sign; and those parameters."""
        arrays = [value for value in asked.values.values() if not isinstance(value, Table)]
        for same in alike(*arrays, asked.T, np.arange(len(asked.T))):
            values = dict(asked.values)
            values |= {name: float(value[same[0]]) for name, value in values.items() if not isinstance(value, Table)}
            term = self._first_term(values)
            term.request.correlation.matrix(values)
            signs = np.sign(np.nan_to_num(term.inspect(asked.T[same] / 2, asked.x0[same]).sigma))
            for own in alike(*signs.T, same):
                for piece in np.array_split(same[own], math.ceil(len(own) / _MOST_POINTS)):
                    yield piece, values

    def _first_term(self, values: dict[str, Any]) -> Term:
        variant = self.variants.get(values)
        return Term(variant.request, variant.source, next(iter(variant.request.all_terms)), values)

    def _variant(self, values: dict[str, Any], x0: np.ndarray, horizon: float) -> Variant:
        if horizon == 0:
            return self.variants.get(values)
        term = self._first_term(values)
        return self.variants.get(values, tuple(absent_barriers(term, times_of(term, horizon), x0)))

    def _figure(self, terms: list["Starts"], labels: np.ndarray, direction: int, goal: Goal) -> tuple[np.ndarray, ...]:
        found: list[parts.Part] = []
        for starts in terms:
            problem = starts.term.problem
            faces = [k for k, face in enumerate(problem.faces) if face.pays] if problem.density else [0]
            for face in faces if starts.plan else ():
                assert starts.plan
                own = parts.labels_of(labels[starts.live], len(found))
                found.append(parts.Part(starts.plan, starts.live, own, direction, face, self.rate))
        known = np.sum([starts.known(direction) for starts in terms], axis=0)
        return parts.add_up(found, known, self.run, goal, self.progress)


class Starts:
    """One term's starts: those that are settled at once, and a plan for the `live` ones."""

    def __init__(self, term: Term, x0: np.ndarray, horizon: float, run: Run) -> None:
        self.term = term
        self.x0 = x0
        self.horizon = horizon
        problem = term.problem
        request = term.request
        times = times_of(term, horizon) if horizon else None
        self.time = times.epochs.first[0] if times else 0.0
        seen = term.inspect(self.time, x0)
        self.is_dead, self.is_paid = np.zeros((2, len(x0)), bool)
        inside = x0.copy()
        for k, barrier in enumerate(problem.barriers):
            own = request.role_of(barrier)
            i = barrier.factor
            if barrier.dated and 0 not in request.model.dates[own]:
                continue
            distance = INWARD[barrier.side] * (x0[:, i] - seen.levels[:, k])
            if (distance < 0).any():
                run.warnings.append(
                    f"x0 is past the {barrier.side} barrier of {request.model.factors[i]}, so it is dead at once."
                )
            is_killed = distance <= 0
            if (problem.delta or problem.follows_barrier(i)) and not barrier.dated and (distance == 0).any():
                if problem.pays_on_faces:
                    raise InputError(
                        f"x0 is on {own}, where a system has no derivative of what a hit pays. Start inside."
                    )
                hair = _OFF_THE_BARRIER * abs(seen.sigma[:, i]) * math.sqrt(horizon)
                inside[:, i] += np.where(distance == 0, INWARD[barrier.side] * hair, 0)
                is_killed = distance < 0
            self.is_dead |= is_killed
            if barrier.pays and not problem.density:
                self.is_paid |= is_killed
        self.live = np.flatnonzero(~self.is_dead)
        self.plan: Plan | None = None
        if times and len(self.live) and not problem.vanishes:
            self.plan = Plan(term, times, inside[self.live])
            deviations = abs(seen.sigma) * math.sqrt(horizon)
            gaps = [
                abs(x0[:, own.factor] - seen.levels[:, k]) / deviations[:, own.factor]
                for k, own in enumerate(problem.barriers)
                if not own.dated
            ]
            correlation = self.plan.covariance
            run.warnings += corners.warnings_for(
                problem, request.model.factors, correlation, [own[self.live] for own in gaps]
            )

    def known(self, direction: int) -> np.ndarray:
        """The answer at the starts that are settled, and 0 at the others."""
        if self.horizon and not self.is_paid.any():
            return np.zeros(len(self.x0))
        seen = self.term.inspect(self.time, self.x0, direction)
        values = np.where(self.is_dead, 0, seen.at_once if self.horizon == 0 else 0)
        values = np.where(self.is_paid, seen.when_dead, values)
        if not np.isfinite(values).all():
            raise NumericalError("f or the rebate is not finite at x0")
        return np.asarray(values)
