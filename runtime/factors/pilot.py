"""Pilot runs of a system. They have a seed of their own, and their paths are never reused."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from killedsde.runtime.chain.driver import MAGNITUDE, MOST_STEPS, TOTAL
from killedsde.runtime.planning.starts import Starts
from killedsde.runtime.sampling import blocks
from killedsde.runtime.sampling.blocks import Block, Job
from killedsde.runtime.sampling.run import Task
from killedsde.runtime.sampling.statistics import REPLICATES
from killedsde.runtime.sampling.tuned import Tuned

_FIRST_RATE = 0.5  # jumps over the horizon
_FLAT_RATE = 1e-9  # likewise, if the defect lives at the corners alone, which have their own hazard
_RATE_STEP = 2.5
_TOLERATED = 1.15  # a higher rate has lighter tails, so it is taken even if it seems this much dearer
_HOPELESS = 2.0  # the search ends at a rate that is this much dearer than the best
_WORK = 3e4  # steps, for each rate that is tried
_SAMPLE_POINTS = 4
_REPLICATES = 48
_SMALLEST = 32  # replicate, since resampling needs company
_MOST_WORK = 3e6  # steps: long paths make do with smaller ones
_FEWEST_PATHS = 4096  # of a run, as long as they take no more than _WORK
_ROUNDING = 1e-11  # of the payments' size, with the error of a table of w


class Trial(NamedTuple):
    """Arrays are by point."""

    mean: np.ndarray
    deviation: np.ndarray  # of one path
    magnitude: np.ndarray  # the mean size of its payments
    paths: int
    steps: float  # to a path

    @property
    def cost(self) -> float:
        """Of a given error, in steps."""
        return float(np.mean(self.deviation**2)) * self.steps


def _run(task: Task, job: Job, points: np.ndarray, size: int) -> Trial:
    paths = _REPLICATES * size
    totals = np.zeros((_REPLICATES, len(job.starts)))
    magnitudes = np.zeros(len(job.starts))
    steps = 0.0
    for block in blocks.cut(job, points, 0, size, paths):
        outcome = task(job, block)
        totals[block.first : block.first + len(block.sizes), block.points] = outcome.sums[:, :, 0, TOTAL]
        magnitudes[block.points] += outcome.sums[:, :, 0, MAGNITUDE].sum(axis=0)
        steps += outcome.steps
    return Trial(
        mean=totals[:, points].mean(axis=0) / size,
        deviation=totals[:, points].std(axis=0, ddof=1) / math.sqrt(size),
        magnitude=magnitudes[points] / paths,
        paths=paths,
        steps=steps / paths / len(points),
    )


def _sized(task: Task, job: Job, points: np.ndarray, work: float) -> Trial:
    """Of about so many steps for each point. A few paths first say how long one is."""
    few = 8
    steps = task(job, Block(points[:1], 0, few, few)).steps / few
    affordable = _MOST_WORK / steps / _REPLICATES
    size = 2 ** round(math.log2(max(work / steps / _REPLICATES, min(_SMALLEST, affordable), 1)))
    return _run(task, dataclasses.replace(job, steps=steps), points, size)


def survey(task: Task, job: Job, work: float) -> Trial:
    """At every point."""
    return _sized(task, job, np.arange(len(job.starts)), work or _WORK / 4)


def choose_rate(task: Task, job_at: Callable[[float], Job], horizon: float, is_flat: bool) -> tuple[float, Trial]:
    """The least rate of jumps, raised for as long as that pays; and the trial of it at a few of the points."""
    rate = (_FLAT_RATE if is_flat else _FIRST_RATE) / horizon
    job = job_at(rate)
    points = np.unique(np.linspace(0, len(job.starts) - 1, _SAMPLE_POINTS).astype(int))
    best = _sized(task, job, points, _WORK)
    least = best.cost
    trial = best
    tried = rate
    while not is_flat and 0 < trial.cost <= _HOPELESS * least and _RATE_STEP * trial.steps < MOST_STEPS:
        tried = max(_RATE_STEP * tried, tried + trial.steps / horizon / 2)  # high enough to make a difference
        trial = _sized(task, job_at(tried), points, _WORK)
        least = min(least, trial.cost)
        if trial.cost <= _TOLERATED * least:
            rate = tried
            best = trial
    return rate, best


@np.errstate(all="ignore")
def tuned(job: Job, trial: Trial, errors: np.ndarray) -> Tuned:
    """The job as the sampler takes it, with no guide. `errors` has the standard errors that are wanted."""
    scale = trial.magnitude[:, None]
    needed = np.nan_to_num((trial.deviation[:, None] / errors) ** 2, posinf=0).min()
    # Sobol' points do better in large replicates than in the pilot's, so the first wave aims low.
    paths = max(needed / 4, min(_FEWEST_PATHS, _WORK / trial.steps), 2 * REPLICATES)
    job = dataclasses.replace(job, steps=trial.steps)
    no_starts = cast(Starts, None)  # only a guide reads them
    return Tuned(job, no_starts, np.ones_like(scale), np.zeros_like(scale), scale, _ROUNDING * scale, paths)
