"""One call of `run`: from each plan to its estimates, through the pilots, the workers and Ctrl-C."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide import beyond, floors
from killedsde.runtime.guide.pace import BY_PARTS_LENIENCY, FEWEST_JUMPS
from killedsde.runtime.laws import Exponential, Law
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import Facts
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Points
from killedsde.runtime.sampling import blocks, tuning, unchecked
from killedsde.runtime.sampling.blocks import Block, Job, Outcome
from killedsde.runtime.sampling.diagnostics import diagnose
from killedsde.runtime.sampling.goal import DEFAULT_WORK, Goal
from killedsde.runtime.sampling.spread import Spread
from killedsde.runtime.sampling.statistics import REPLICATES, Tally
from killedsde.runtime.sampling.tuned import FEWEST_EACH, Tuned, outputs

_WORTH_KEEPING = 0.2  # seconds; Ctrl-C in a shorter run is meant for the loop around it
_GUIDED_MARGIN = 0.75  # a residual's variance is uneven, and paths for it are cheap
_FEW_POINTS = 16  # among more points some are unlucky,
_CROWDING = 0.3  # so the margin shrinks by this power of their number
_FEW_PATHS = 64  # the survey's tails are too fat, so beyond so many paths it is believed less and less
_MOST_UNSUPPORTED = 0.6  # of the error that is asked for: what the paths may be unable to rule out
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

    @classmethod
    def unknown(cls, points: int, outputs: int) -> "Estimates":
        return cls(*np.full((3, points, outputs), np.nan))

    def summed(self, owner: np.ndarray, points: int) -> "Estimates":
        """For so many points, each the sum of the independent parts that it owns."""
        total = Estimates(*np.zeros((3, points, self.mean.shape[1])))
        np.add.at(total.mean, owner, self.mean)
        np.hypot.at(total.stderr, owner, self.stderr)
        np.add.at(total.guide, owner, self.guide)
        return total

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

    def apart(self, spread: Spread) -> "Run":
        """The same run on other workers, with an empty account."""
        return Run(self.seed, self.law, self.guided, self.longest, spread, self.stream, self.started)

    def add(self, part: "Run") -> None:
        """Take over the account of a part that ran `apart`."""
        self.law = part.law or self.law
        self.paths = max(self.paths, part.paths)
        self.simulated += part.simulated
        self.steps += part.steps
        self.warnings += part.warnings
        self.stopped_at = part.stopped_at or self.stopped_at
        self.solved = self.solved or part.solved
        self.interrupted = self.interrupted or part.interrupted

    def interrupt(self, error: KeyboardInterrupt, has_estimate: bool) -> None:
        if not (has_estimate or self.simulated) or time.monotonic() - self.started < _WORTH_KEEPING:
            raise error
        self.interrupted = True

    def estimate(self, task: Task, plan: Plan, points: Points, goal: Goal, watch: Watcher) -> Estimates:
        facts = plan.model.facts
        if not facts.guided:
            return self.sample(task, tuning.paper(plan, points, self.law, self.longest), points, goal, facts, watch)
        fewest_jumps = FEWEST_JUMPS if self.guided else FEWEST_JUMPS / BY_PARTS_LENIENCY  # the mesh may ask for more
        law = self.law or Exponential(fewest_jumps / self.longest)
        if goal.is_unchecked:
            figure = unchecked.figure_alone(plan, points, law, goal)
            self.solved = True
            watch(lambda: (1.0, figure[-1, 0], np.nan))
            return Estimates(figure, np.full_like(figure, np.nan), figure)
        tuned = tuning.guided(plan, points, law, goal) if self.guided else tuning.plain(plan, points, law)
        return self.sample(task, tuned, points, goal, facts, watch)

    def sample(self, task: Task, tuned: Tuned, points: Points, goal: Goal, facts: Facts, watch: Watcher) -> Estimates:
        """Run a job's paths, and add them to the run's account."""
        self.law = tuned.job.law
        self.solved = self.solved or tuned.job.solved
        if _may_reach_floor(tuned, goal):
            goal = goal._replace(tol=0.0)  # the count is then a ceiling, and each point stops at its floor
        tally = self._tally(task, tuned, points, goal, facts.guided, watch)
        self.paths = max(self.paths, int(tally.paths.max()))
        self.simulated += tally.simulated.sum()
        self.steps += tally.steps
        self.warnings += [*tuned.warnings, *diagnose(tally, tuned, points, facts)]

        floor = tuned.floor
        if tuned.guide:
            floor = floor + floors.in_correction(tuned.guide.grid, tuned.starts)[:, None] * abs(tally.mean)
        floor = np.hypot(floor, _unsupported(tuned, tally))
        mean = tuned.figure + tally.mean
        stderr = np.where(tally.simulated > 0, np.hypot(tally.stderr, floor), np.nan)
        figure = tuned.figure if tuned.job.solved else np.full_like(mean, np.nan)
        return Estimates(mean * tuned.unit, stderr * tuned.unit, figure * tuned.unit)

    def _tally(self, task: Task, tuned: Tuned, points: Points, goal: Goal, quasi: bool, watch: Watcher) -> Tally:
        """Waves of paths, until every point has reached its goal or the ceiling. `quasi` ones are Sobol' points."""
        job = dataclasses.replace(tuned.job, seed=self.seed, stream=self.stream)
        run_block = functools.partial(task, job)
        count = len(points.T)

        def wanted(mean: np.ndarray, own: np.ndarray) -> np.ndarray:
            """The standard error at which these points may stop, or −1 if none is good enough yet."""
            asked = goal.errors(tuned.figure[own] + mean, points.tol[own] / tuned.unit[own], tuned.scale[own])
            floor = tuned.floor[own]
            room = np.sqrt(np.maximum(asked**2 - floor**2, floor**2 / 4))
            if job.solved:
                room *= _GUIDED_MARGIN * min(_FEW_POINTS / count, 1) ** _CROWDING
            # Where the floor alone is above what is asked, noise below it is not worth any more paths.
            room = np.where(asked < floor, floor, room)
            unsupported = np.broadcast_to(_unsupported(tuned, tally), tuned.floor.shape)[own]
            return np.where(unsupported > _MOST_UNSUPPORTED * room, -1, room)

        tally = Tally(count, tuned.figure.shape[1], None if goal.is_count else wanted)
        step_cost = 1 if quasi else _PAPERS_STEP
        ceiling = goal.paths or goal.work / count / job.steps / step_cost
        if goal.is_count:
            waves: Iterable[_Wave] = [_single_wave(job, int(ceiling), quasi)]
        else:
            waves = _growing_waves(job, tuned.paths, goal.paths or max(int(ceiling), FEWEST_EACH))
        try:
            for wave in waves:
                active = np.flatnonzero(~tally.done)
                if not goal.paths and tally.steps > DEFAULT_WORK and _hopeless(tally, active, ceiling * count):
                    break
                cut = blocks.cut(job, active, wave.first, wave.size, wave.paths)
                work = len(active) * wave.paths * job.steps
                with contextlib.closing(self.spread.outcomes(run_block, cut, work)) as outcomes:
                    for outcome in outcomes:
                        # A new tally replaces the old in one move, so Ctrl-C never finds half of one.
                        tally = tally.plus(outcome)
                        watch(functools.partial(_progress, tally, tuned, outcome.block.points[-1], ceiling))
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

    No run can claim less error than one path's worth. With a guide that is the surveyed residual, which holds even if
    the paths have missed it. The plain chain cannot vouch for a payoff that it may not meet.
    """
    paths = np.maximum(tally.paths, 1)
    met = tally.magnitude / np.maximum(tally.simulated, 1)
    if tuned.job.solved:
        # Beside a barrier most paths die at once, so the figure and the payments are far below the survey's scale.
        surviving = np.fmin(_MOST_CANCELLED * abs(tuned.figure) / np.maximum(tuned.scale, 1e-300), 1)
        missed = np.maximum(tuned.at_crowded_ends * surviving - met, 0) * np.minimum(_FEW_PATHS / paths, 1)
        return np.asarray(np.maximum(missed, tuned.surveyed * surviving / paths))
    unmet = outputs(beyond.unmet(tuned.guide, tuned.starts, paths[:, 0])) / tuned.unit if tuned.guide else 0.0
    return np.asarray(np.maximum(met / paths, unmet))


class _Wave(NamedTuple):
    first: int  # replicate
    size: int  # of a replicate
    paths: int  # for each point


def _single_wave(job: Job, paths: int, quasi: bool) -> _Wave:
    size = paths / (2 * REPLICATES)
    if not quasi:
        size = max(paths / _MOST_PLAIN_REPLICATES, min(at.LANES, size / 4))
    return _Wave(0, blocks.replicate_size(job, size), paths)


def _growing_waves(job: Job, expected: float, ceiling: int) -> Iterator[_Wave]:
    """For a run of unknown length. Quasi-random points gain from large replicates, so their size keeps doubling."""
    first = 0
    size = min(2 * expected - 1, ceiling) / REPLICATES
    while ceiling:
        actual_size = blocks.replicate_size(job, size)
        replicates = REPLICATES * max(1, first // (4 * REPLICATES))
        paths = min(ceiling, replicates * actual_size)
        yield _Wave(first, actual_size, paths)
        if first:  # the second wave is as large as the first, so each doubles the total
            size = min(2 * size, 1e9)
        first += replicates
        ceiling -= paths


@np.errstate(all="ignore")
def _progress(tally: Tally, tuned: Tuned, point: int, ceiling: float) -> tuple[float, float, float]:
    """The share of a job that is done, and one point's estimate with its error."""
    mean = tally.mean[point]
    error = tally.stderr[point]
    share = tally.simulated.mean() / ceiling
    if tally.wanted:
        own_share = np.fmin(0.7 * tally.wanted(mean, np.asarray(point)) / error, 1).min() ** 2
        share = max(share, tally.done.mean(), own_share / len(tally.done))
    unit = tuned.unit[point, 0]
    return share, (tuned.figure[point, 0] + mean[0]) * unit, error[0] * unit
