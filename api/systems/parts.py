"""One figure of a system as a sum of parts, each with its own paths: the terms of a knock-in, or a density's faces."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from killedsde.codegen.load import load
from killedsde.display.progress import Progress
from killedsde.running.asked import LABELS
from killedsde.runtime.errors import InputError, KilledSDEError, NumericalError
from killedsde.runtime.factors import chain, pilot
from killedsde.runtime.factors.chain import Stopped
from killedsde.runtime.factors.pilot import Trial
from killedsde.runtime.planning.starts import Points
from killedsde.runtime.sampling.blocks import Block, Job, Outcome
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Estimates, Run
from killedsde.symbolic.factors import faults
from killedsde.symbolic.factors.step import uniforms_of
from killedsde.symbolic.language.functions import standard
from killedsde.systems.plan import Plan

_MOST_WIDENINGS = 8  # of tables, in one part
_SIZING_ERROR = 0.1  # a sum whose terms cancel is sized by more paths until it is known this well
_SIZING_WORK = 1e5, 1e6  # steps

Found = TypeVar("Found")


def run_block(source: str, term: str, job: Job, block: Block) -> Outcome:
    """What a worker does. It needs only its arguments: the source compiles there on first use."""
    return chain.simulate(load(source)[term], job, block)


@dataclasses.dataclass(eq=False)
class Part:
    plan: Plan
    chosen: np.ndarray  # the numbers of the plan's starts, among the points of the sum
    labels: np.ndarray  # pick their random numbers
    direction: int  # of a delta
    face: int  # of a density
    rate: float | None  # of jumps. A pilot chooses it unless the user has

    def _job(self, rate: float) -> Job:
        plan = self.plan
        model = plan.model(rate, self.direction, self.face)
        return chain.job(model, plan.x0, self.labels, plan.epoch_rows, uniforms_of(plan.term.problem), rate)

    @property
    def _task(self) -> Callable[[Job, Block], Outcome]:
        return functools.partial(run_block, self.plan.term.source, self.plan.term.name)

    def _persisting(self, attempt: Callable[[], Found]) -> Found:
        """Starts again with a wider table if a path leaves one. Any other fault is refused by its cause."""
        for _ in range(_MOST_WIDENINGS):
            try:
                return attempt()
            except Stopped as stop:
                fault = [None, *faults.faults_of(self.plan.term.problem)][-1 if stop.is_endless else stop.fault]
                refusal = self._refusal(fault, stop.time)
                if not (
                    fault and fault.kind == faults.END and fault.factor is not None and self.plan.widen(fault.factor)
                ):
                    break
        raise refusal

    def _refusal(self, fault: faults.Fault | None, time: float) -> KilledSDEError:
        request = self.plan.term.request
        when = f"near t = {time:.3g}"
        if fault is None:
            return NumericalError(f"a formula or a weight is not finite at a point that paths reach, {when}")
        if fault.kind == faults.STIFF:
            return InputError(f"the drift over sigma changes too fast {when}: the model is too stiff, or it explodes")
        name = "" if fault.factor is None else request.model.factors[fault.factor]
        role = f"{fault.role} of {name}" if name else fault.role
        if fault.kind == faults.END:
            return InputError(
                f"paths reach a zero of {role} {when}, or a place where it or {name} is not finite. A system does not "
                "support that: put a barrier before it."
            )
        formula = standard(fault.formula).xreplace(request.user_symbols)
        what = "a kink" if fault.kind == faults.KINK else "a pole or an infinite slope"
        return InputError(
            f"{role} has {what} where {formula} = 0, and paths reach it {when}, which would bias a system"
        )

    def tried(self, work: float = 0) -> Trial:
        """By a pilot of about so many steps, if that is more than its usual."""
        if self.rate is None:
            plan = self.plan
            self.rate, trial = self._persisting(
                lambda: pilot.choose_rate(self._task, self._job, plan.horizon, plan.term.problem.is_flat)
            )
            if len(trial.mean) == len(self.chosen) and not work:
                return trial
        rate = self.rate
        return self._persisting(lambda: pilot.survey(self._task, self._job(rate), work))

    def sample(self, trial: Trial, run: Run, goal: Goal, tol: np.ndarray, progress: Progress) -> Estimates:
        plan = self.plan
        count = len(self.chosen)
        varying = plan.x0[:, np.ptp(plan.x0, axis=0).argmax()]  # for the words of a warning
        points = Points(self.labels, varying, np.full(count, plan.horizon), np.zeros((1, count)), np.zeros(count), tol)
        facts = plan.term.model().facts

        def attempt() -> Estimates:
            assert self.rate is not None
            tuned = pilot.tuned(self._job(self.rate), trial, goal.errors(trial.mean[:, None], tol))
            return run.sample(self._task, tuned, points, goal, facts, progress.update)

        progress.begin(goal.share)
        found = self._persisting(attempt)
        # No path sees the gaps around dates.
        run.warnings += plan.times.skipped.warnings
        return found._replace(stderr=np.hypot(found.stderr, plan.times.skipped.share * found.mean))


def labels_of(labels: np.ndarray, part: int) -> np.ndarray:
    return np.asarray(labels + part * LABELS)


def add_up(
    parts: list[Part], known: np.ndarray, run: Run, goal: Goal, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard error at each point, where `known` is what needs no paths."""
    mean = known.copy()
    variance = np.zeros(len(known))
    trials = [part.tried() for part in parts]
    tol = np.full(len(known), goal.tol or 0.0)
    is_sum = np.bincount(np.concatenate([[0], *(part.chosen + 1 for part in parts)]))[1:].max(initial=0) > 1
    if is_sum and goal.rtol:
        trials, size = _sized(parts, trials, known)
        tol = np.maximum(tol, goal.rtol * size)
        goal = goal._replace(rtol=None, tol=1.0, sized=True)

    # The work is least if each part's variance is in proportion to its deviation, times the root of its cost.
    burdens = [trial.deviation * np.sqrt(trial.steps) + 1e-300 for trial in trials]
    whole = np.zeros(len(known))
    for part, burden in zip(parts, burdens, strict=True):
        whole[part.chosen] += burden
    for part, trial, burden in zip(parts, trials, burdens, strict=True):
        if run.interrupted:
            mean[part.chosen] = variance[part.chosen] = np.nan
            continue
        share = np.maximum(burden / whole[part.chosen], 0.1 / len(parts))
        own_tol = (tol[part.chosen] * np.sqrt(share))[:, None]
        found = part.sample(trial, run, goal._replace(share=goal.share / len(parts)), own_tol, progress)
        mean[part.chosen] += found.mean[:, 0]
        variance[part.chosen] += found.stderr[:, 0] ** 2
    return mean, np.sqrt(variance)


def _sized(parts: list[Part], trials: list[Trial], known: np.ndarray) -> tuple[list[Trial], np.ndarray]:
    """About how large the sum is at each point, if anything too small; and the trials that say so."""
    for work in (*_SIZING_WORK, None):
        total = known.copy()
        variance = np.zeros(len(known))
        for part, trial in zip(parts, trials, strict=True):
            total[part.chosen] += trial.mean
            variance[part.chosen] += trial.deviation**2 / trial.paths
        error = np.sqrt(variance)
        if work is None or (error <= _SIZING_ERROR * abs(total)).all():
            break
        trials = [part.tried(work) for part in parts]
    return trials, np.maximum(abs(total) - 2 * error, error)
