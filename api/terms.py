"""A quantity as a sum of terms, and each term's points as the jobs that share a guide."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from killedsde import endless
from killedsde.codegen.load import load
from killedsde.progress import Progress
from killedsde.request import Request
from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.module import Data, Model
from killedsde.runtime.planning.edges import settle
from killedsde.runtime.planning.plan import Question, covering, make_plan
from killedsde.runtime.planning.starts import Points
from killedsde.runtime.sampling import blocks
from killedsde.runtime.sampling.blocks import Block, Job, Outcome
from killedsde.runtime.sampling.goal import DEFAULT_RTOL, Goal
from killedsde.runtime.sampling.run import Estimates, Run
from killedsde.symbolic.breaks.formulas import Formulas
from killedsde.symbolic.quantities import kind
from killedsde.table import Table

_MOST_POINTS = 4096  # to a job, whose tally is copied for each block
_LABELS = 1 << 20  # to a stretch of random numbers: one for each point that a run may have
_ASIDE = 1e-13  # how far from a jump of the payoff, relative to its place, its two sides are read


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


def _alike(*keys: np.ndarray) -> Iterator[np.ndarray]:
    """The points that agree in all keys but the last, in the order of the last."""
    order = np.lexsort(keys[::-1])
    changes: Any = (
        np.flatnonzero(np.any([key[order][1:] != key[order][:-1] for key in keys[:-1]], axis=0)) if keys[1:] else []
    )
    yield from np.split(order, np.add(changes, 1).astype(int)) if len(order) else ()


@dataclasses.dataclass
class Sum:
    request: Request
    source: str
    tables: Mapping[int, Table]  # by the parameter's number
    run: Run
    progress: Progress

    @property
    def _outputs(self) -> int:
        return max(len(self.request.varied), 1)

    def estimate(self, asked: Asked, goal: Goal) -> Estimates:
        found = Estimates(*np.full((3, len(asked.T), self._outputs), np.nan))
        try:
            for own in _alike(*asked.values.T, asked.label):
                share = len(own) / len(asked.T)
                for whole, part in zip(
                    found, self._with_values(asked.take(own), goal._replace(share=share)), strict=True
                ):
                    whole[own] = part
                if self.run.interrupted:
                    break
        except KeyboardInterrupt as error:
            self.run.interrupt(error, False)
        return found

    def _with_values(self, asked: Asked, goal: Goal) -> Estimates:
        """For points that have the same parameters."""
        tol = np.full((len(asked.T), self._outputs), goal.tol or 0.0)
        if len(self.request.terms) == 1:
            return self._term("main", asked, goal, tol)
        if goal.rtol or goal.is_default:  # terms may cancel, so a pilot finds what error each can be allowed
            sizing = dataclasses.replace(
                self, run=dataclasses.replace(self.run, stream=blocks.SIZING, warnings=[]), progress=Progress(False)
            )
            size = sizing._added(asked, Goal(paths=256, share=goal.share), tol)
            tol = np.maximum(tol, (goal.rtol or DEFAULT_RTOL) * np.fmax(abs(size.mean) - 2 * size.stderr, size.stderr))
            goal = goal._replace(rtol=None, tol=None if goal.is_default else 1.0, share=goal.share / 2, sized=True)
        return self._added(asked, goal, tol / 2)

    def _added(self, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
        main, other = self._term("main", asked, goal, tol), list(self.request.terms)[1]
        asked = asked._replace(label=asked.label + 2 * _LABELS)
        rest = self._term(other, asked, goal, tol) if other == "vanilla" else self._jumps(asked, goal, tol)
        return Estimates(main.mean + rest.mean, np.hypot(main.stderr, rest.stderr), main.guide + rest.guide)

    def _jumps(self, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
        """The sum, over the payoff's jumps, of each one's size times the discounted density there."""
        model, found = self._model("jumps", asked), Estimates(*np.zeros((3, *tol.shape)))
        live = ~settle(model, asked.x0, asked.T, None, self._dates, False).settled
        for own in _alike(live, asked.x0, asked.T, asked.label):
            one = asked.take(own[:1])
            if not live[own[0]] or (plan := make_plan(self._question("jumps", model, one.x0, one.T[0]))) is None:
                continue
            while deeper := plan.deeper():
                plan = deeper
            z = plan.question.formulas.places(["f"], one.T, plan.box.low[-1:], plan.box.high[-1:]).x
            aside = _ASIDE * np.maximum(abs(z), plan.box.high[-1] - plan.box.low[-1])
            if len(z):
                sizes = np.subtract(*(model.inspect(one.T, z + way * aside, at.F_FORMULA)[0] for way in (1, -1)))
                there = one.take(np.zeros(len(z), int))._replace(z=z, label=2 * _LABELS + np.arange(len(z)))
                density = self._term(
                    "jumps", there, goal, tol[own].min() / (abs(sizes[:, None]) + 1e-300) / len(z) ** 0.5
                )
                found.mean[own], found.guide[own] = sizes @ density.mean, sizes @ density.guide
                found.stderr[own] = np.linalg.norm(sizes * density.stderr[:, 0])
        return found

    @property
    def _dates(self) -> np.ndarray:
        return np.array(self.request.dates or ())

    def _model(self, term: str, asked: Asked) -> Model:
        constants, levels = np.concatenate([np.zeros(slots.PARAMETERS), asked.values[0]]), self.request.levels
        constants[slots.LOWER], constants[slots.UPPER] = levels.get("lower", 0), levels.get("upper", 0)
        arrays = {slots.PARAMETERS + k: table._packed for k, table in self.tables.items()}
        return Model(load(self.source)[term], Data(constants, arrays=arrays))

    def _question(self, term: str, model: Model, x0: np.ndarray, end: float) -> Question:
        request = self.request
        pieces = {k: table._pieces for k, table in self.tables.items()}
        formulas = request.breaks[term].given(model.data.constants[slots.PARAMETERS :].tolist(), pieces)
        if pieces and (dip := formulas.dip(end if np.isfinite(end) else 1.0)):
            place = ", ".join(f"{axis} = {value:.6g}" for axis, value in dip.items())
            raise InputError(
                f"sigma falls to 0 or below at {place}, through a table in it. A spline may dip between positive "
                "knots where they change steeply: call the table, as in table(t=..., x=...), to see it."
            )
        varied = tuple(map(request.names.index, request.varied))
        return Question(model, formulas, self._dates if model.facts.monitors else np.empty(0), varied, x0, end)

    def _term(self, term: str, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
        model, quantity = self._model(term, asked), kind(self.request.terms[term].quantity)
        if np.isinf(asked.T).any():
            endless.require(self.request, model.facts)
        z = asked.z if "z" in quantity.takes else None
        settled, values, notes = settle(model, asked.x0, asked.T, z, self._dates, quantity.adjoint)
        self.run.warnings += notes
        known = np.where(settled[:, None], values[-self._outputs :].T, np.nan)
        found = Estimates(known, 0 * known, known.copy())
        if len(own := np.flatnonzero(~settled & np.isinf(asked.T))):
            question = self._question(term, model, asked.x0[own], np.inf)
            problem, walls, varied = self.request.terms[term], self.request.walls, self.request.varied
            found.mean[own], found.stderr[own] = endless.estimate(question, problem, walls, varied)
            found.guide[own] = found.mean[own]
        for own in self._jobs(model, asked, ~settled & np.isfinite(asked.T)):
            if self.run.interrupted:
                break
            share = goal.share * len(own) / len(asked.T)
            self.progress.begin(share)
            part = self._job(term, model, asked.take(own), goal._replace(share=share), tol[own])
            for whole, values in zip(found, part, strict=True):
                whole[own] = values
        return found

    @staticmethod
    def _jobs(model: Model, asked: Asked, wanted: np.ndarray) -> Iterator[np.ndarray]:
        """A guide serves all T and z from one x0 of a density; or all x0 of a value, and all T if free of time."""
        facts, chosen = model.facts, np.flatnonzero(wanted)
        x0, T = asked.x0[chosen], asked.T[chosen]
        if facts.adjoint:
            keys: tuple[np.ndarray, ...] = x0, T
        else:  # a zero of σ may lie between two starts
            keys = np.sign(model.inspect(0.0, x0, at.SIGMA)[0]) if len(x0) > 1 else 0 * x0, -T * facts.timed, x0
        for own in _alike(*keys):
            yield from np.array_split(chosen[own], -(-len(own) // _MOST_POINTS))

    def _job(self, term: str, model: Model, asked: Asked, goal: Goal, tol: np.ndarray) -> Estimates:
        question = self._question(term, model, asked.x0, float(asked.T.max()))
        if (
            question.varied
            and model.facts.timed
            and (k := cast(Formulas, question.formulas).moved_date(question.varied, question.end)) is not None
        ):
            raise InputError(
                f"wrt: {self.request.names[k]!r} moves the time of a jump or kink, and that derivative is not available"
            )
        plan, points = make_plan(question), self._points(term, model, asked, tol)
        parts = Estimates(*np.zeros((3, *points.tol.shape)))
        plan, reached = covering(plan, points.T, points.x[0]) if plan else (None, np.zeros(0, bool))
        if plan and reached.any():
            task = functools.partial(run_block, self.source, term)
            for whole, values in zip(
                parts, self.run.estimate(task, plan, points.take(reached), goal, self.progress.update), strict=True
            ):
                whole[reached] = values
        mean, stderr, figure = (values.reshape(-1, *tol.shape) for values in parts)
        return Estimates(mean.sum(axis=0), np.hypot.reduce(stderr), figure.sum(axis=0))

    def _points(self, term: str, model: Model, asked: Asked, tol: np.ndarray) -> Points:
        """One for each point; or for a flux, one on each barrier that was asked for."""
        problem, count = self.request.terms[term], len(asked.T)
        takes, x = kind(problem.quantity).takes, np.zeros((model.facts.banks, count))
        if "side" not in takes:
            x[0] = asked.z if "z" in takes else asked.x0
            return Points(asked.label, asked.x0, asked.T, x, np.zeros(count), tol)
        sides = [side for side in problem.killers if problem.side in (side, "both")]
        rows = [at.LOWER_LEVEL if side == "lower" else at.UPPER_LEVEL for side in sides]
        x = np.concatenate(model.inspect(asked.T, asked.x0, *rows, tangents=True), axis=1)
        label = np.concatenate([asked.label + k * _LABELS for k in range(len(sides))])
        inward = np.repeat([1.0 if side == "lower" else -1.0 for side in sides], count)
        return Points(
            label,
            np.tile(asked.x0, len(sides)),
            np.tile(asked.T, len(sides)),
            x,
            inward,
            np.tile(tol, (len(sides), 1)) / len(sides) ** 0.5,
        )
