"""One call of `run`: from each plan to its estimates, through the pilots, the workers and Ctrl-C."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide import beyond, floors
from killedsde.runtime.guide.pace import FEWEST_JUMPS
from killedsde.runtime.laws import Exponential, Law
from killedsde.runtime.native import layout as at
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Points
from killedsde.runtime.sampling import blocks, tuning, unchecked
from killedsde.runtime.sampling.blocks import Block, Job, Outcome
from killedsde.runtime.sampling.diagnostics import diagnose
from killedsde.runtime.sampling.goal import DEFAULT_WORK, Goal
from killedsde.runtime.sampling.spread import Spread
from killedsde.runtime.sampling.statistics import REPLICATES, Tally
from killedsde.runtime.sampling.tuned import FEWEST_EACH, Tuned

_WORTH_KEEPING = 0.2  # seconds; Ctrl-C in a shorter run is meant for the loop around it
_GUIDED_MARGIN = 0.75  # a residual's variance is uneven, and paths for it are cheap
_FEW_POINTS, _CROWDING = 16, 0.3  # among more points some are unlucky, so the margin shrinks by this power
# Paths that have met less than this share of the surveyed residual may have missed it. But the survey's tails are too
# fat, so beyond so many paths it is believed less and less.
_SURELY_MET, _FEW_PATHS = 0.1, 64
_MOST_CANCELLED = 1e3  # a figure that is further below its scale than this is small because few paths live
_ALWAYS_SPENT = 20_000  # a count of paths up to this is run in full, whatever the floor
_NEAR_FLOOR = 4.0  # quasi-random paths beat the survey's forecast of their error by about this factor
_PAPERS_STEP = 0.2  # what a step of `reflection` costs, as a share of a guided one
_MOST_PLAIN_REPLICATES = 4096  # independent paths gain nothing from large replicates, and many give a precise variance

#: Runs a block of a job. It must pickle.
Task = Callable[[Job, Block], Outcome]
#: May ask for the share of a job that is done, and an estimate with its error.
Watcher = Callable[[Callable[[], tuple[float, float, float]]], None]


class Estimates(NamedTuple):
    """By [point, output]. The guide's figure is NaN where there was none."""

    mean: np.ndarray
    stderr: np.ndarray
    guide: np.ndarray

    def put(self, chosen: np.ndarray, part: "Estimates") -> None:
        for whole, values in zip(self, part, strict=True):
            whole[chosen] = values


@dataclasses.dataclass
class Run:
    seed: int
    law: Law | None  # once chosen, it serves all jobs
    guided: bool
    longest: float  # of the horizons
    spread: Spread
    stream: int = blocks.MAIN
    started: float = dataclasses.field(default_factory=time.monotonic)
    paths: int = 0  # the most at any point
    simulated: float = 0
    steps: float = 0
    warnings: list[str] = dataclasses.field(default_factory=list)
    stopped_at: int = 0  # paths, if a ceiling stopped a job short of its goal
    solved: bool = False  # whether any job had a guide
    interrupted: bool = False

    def interrupt(self, error: KeyboardInterrupt, has_estimate: bool) -> None:
        if not (has_estimate or self.simulated) or time.monotonic() - self.started < _WORTH_KEEPING:
            raise error
        self.interrupted = True

    def estimate(self, task: Task, plan: Plan, points: Points, goal: Goal, watch: Watcher) -> Estimates:
        facts = plan.model.facts
        if goal.is_unchecked:
            alone = unchecked.figure_alone(plan, points, Exponential(FEWEST_JUMPS / self.longest), goal)
            self.solved = True
            return Estimates(alone, np.full_like(alone, np.nan), alone)
        if facts.guided:
            law = self.law or Exponential(FEWEST_JUMPS / self.longest)
            tuned = tuning.guided(plan, points, law, goal) if self.guided else tuning.plain(plan, points, law)
        else:
            tuned = tuning.paper(plan, points, self.law, self.longest)
        self.law, self.solved = tuned.job.law, self.solved or tuned.job.solved
        if _may_reach_floor(tuned, goal):
            goal = goal._replace(tol=0.0)  # the count is then a ceiling, and each point stops at its floor
        tally = self._sample(task, tuned, points, goal, facts.guided, watch)
        self.paths = max(self.paths, int(tally.paths.max()))
        self.simulated, self.steps = self.simulated + tally.simulated.sum(), self.steps + tally.steps
        self.warnings += [*tuned.warnings, *diagnose(tally, tuned, points, facts)]
        mean, floor = tuned.figure + tally.mean, tuned.floor
        if tuned.guide:
            floor = floor + floors.in_correction(tuned.guide.grid, tuned.starts)[:, None] * abs(tally.mean)
        floor = np.hypot(floor, _unsupported(tuned, tally))
        stderr = np.where(tally.simulated > 0, np.hypot(tally.stderr, floor), np.nan)
        figure = tuned.figure if tuned.job.solved else np.nan * mean
        return Estimates(mean * tuned.unit, stderr * tuned.unit, figure * tuned.unit)

    def _sample(self, task: Task, tuned: Tuned, points: Points, goal: Goal, quasi: bool, watch: Watcher) -> Tally:
        job, count = dataclasses.replace(tuned.job, seed=self.seed, stream=self.stream), len(points.T)

        def wanted(mean: np.ndarray, own: np.ndarray) -> np.ndarray:
            asked = goal.errors(tuned.figure[own] + mean, points.tol[own] / tuned.unit[own], tuned.scale[own])
            room = np.sqrt(np.maximum(asked**2 - tuned.floor[own] ** 2, tuned.floor[own] ** 2 / 4))
            room *= _GUIDED_MARGIN * min(_FEW_POINTS / count, 1) ** _CROWDING if job.solved else 1.0
            # Where the floor alone is above what is asked, noise below it is not worth any more paths.
            room = np.where(asked < tuned.floor[own], tuned.floor[own], room)
            # Until the paths can support the error that is asked for, none is good enough.
            return np.where(np.broadcast_to(_unsupported(tuned, tally), tuned.floor.shape)[own] > 0.6 * room, -1, room)

        tally = Tally(count, tuned.figure.shape[1], None if goal.is_count else wanted)
        ceiling = goal.paths or goal.work / count / job.steps / (1 if quasi else _PAPERS_STEP)
        try:
            for first, size, paths in _waves(job, goal, tuned.paths, int(ceiling), quasi):
                active = np.flatnonzero(~tally.done)
                if not goal.paths and tally.steps > DEFAULT_WORK and _hopeless(tally, active, ceiling * count):
                    break
                wave, work = blocks.cut(job, active, first, size, paths), len(active) * paths * job.steps
                with contextlib.closing(self.spread.outcomes(functools.partial(task, job), wave, work)) as outcomes:
                    for outcome in outcomes:
                        # A new tally replaces the old in one move, so Ctrl-C never finds half of one.
                        tally = tally.plus(outcome)
                        _show(watch, tally, tuned, outcome.block.points, ceiling)
                        if tally.done.all():
                            return tally
        except KeyboardInterrupt as error:
            self.interrupt(error, bool(tally.replicates.any()))
        self.stopped_at = int(tally.simulated.max())
        return tally


def _may_reach_floor(tuned: Tuned, goal: Goal) -> bool:
    """Whether a large count of paths may be more than some point needs to bring its noise under its floor."""
    if not (goal.is_count and tuned.job.solved and goal.paths and goal.paths > _ALWAYS_SPENT):
        return False
    return bool((tuned.surveyed / goal.paths**0.5 < _NEAR_FLOOR * tuned.floor).any())


@np.errstate(all="ignore")
def _hopeless(tally: Tally, active: np.ndarray, paths: float) -> bool:
    """Whether so many paths would still leave every active point far from its goal."""
    assert tally.wanted
    needs = tally.simulated[active] * (tally.stderr[active] / tally.wanted(tally.mean[active], active)) ** 2
    return bool(needs.max(axis=1).min() > paths / len(active))


def _unsupported(tuned: Tuned, tally: Tally) -> np.ndarray:
    """The error that the paths so far cannot rule out, though their spread does not show it.

    With a guide, that is a surveyed residual which they have missed. The plain chain cannot claim less error than one
    path's worth, nor vouch for a payoff that it may not meet.
    """
    paths = np.maximum(tally.paths, 1)
    met = tally.magnitude / np.maximum(tally.simulated, 1)
    if tuned.job.solved:
        # Beside a barrier most paths die at once, so the figure and the payments are far below the survey's scale.
        surviving = np.fmin(_MOST_CANCELLED * abs(tuned.figure) / np.maximum(tuned.scale, 1e-300), 1)
        expected = _SURELY_MET * tuned.surveyed * surviving
        return np.asarray(np.maximum(expected - met, 0) * np.minimum(_FEW_PATHS / paths, 1) ** 0.5)
    unmet = beyond.unmet(tuned.guide, tuned.starts, paths[:, 0])[:, None] / tuned.unit if tuned.guide else 0.0
    return np.asarray(np.maximum(met / paths, unmet))


def _waves(job: Job, goal: Goal, expected: float, ceiling: int, quasi: bool) -> Iterator[tuple[int, int, int]]:
    """Each wave's first replicate, the size of its replicates, and its paths for each point.

    Quasi-random points gain from large replicates, so a run of unknown length doubles them.
    """
    if goal.is_count:
        few = ceiling / (2 * REPLICATES)
        yield (
            0,
            blocks.replicate_size(job, few if quasi else max(ceiling / _MOST_PLAIN_REPLICATES, min(at.LANES, few / 4))),
            ceiling,
        )
        return
    ceiling = ceiling if goal.paths else max(ceiling, FEWEST_EACH)
    first, size = 0, min(2 * expected - 1, ceiling) / REPLICATES
    while ceiling:
        actual, replicates = blocks.replicate_size(job, size), REPLICATES * max(1, first // (4 * REPLICATES))
        paths = min(ceiling, replicates * actual)
        yield first, actual, paths
        size *= 2 if first else 1
        first, ceiling, size = first + replicates, ceiling - paths, min(size, 1e9)


@np.errstate(all="ignore")
def _show(watch: Watcher, tally: Tally, tuned: Tuned, own: np.ndarray, ceiling: float) -> None:
    def latest() -> tuple[float, float, float]:
        k, share = own[-1], tally.simulated.mean() / ceiling
        mean, error = tally.mean[k], tally.stderr[k]
        if tally.wanted:
            share = max(
                share, tally.done.mean(), np.fmin(0.7 * tally.wanted(mean, k) / error, 1).min() ** 2 / len(tally.done)
            )
        return share, (tuned.figure[k, 0] + mean[0]) * tuned.unit[k, 0], error[0] * tuned.unit[k, 0]

    watch(latest)
