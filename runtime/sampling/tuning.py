"""Choosing the law of jumps by variance × cost, from pilot runs whose paths are never reused.

Cost is counted in steps, never timed, so the choice depends on the problem and the seed alone.
"""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import NumericalError
from killedsde.runtime.laws import Beta, Exponential, Law
from killedsde.runtime.native.module import Module
from killedsde.runtime.planning.plan import MOST_STEPS, Plan
from killedsde.runtime.sampling.chunks import Job, fixed_blocks, observing_cost, replicate_size, simulate
from killedsde.runtime.sampling.statistics import Tally

_REPLICATES = 32
_SMALLEST, _LARGEST = 4096, 131072  # paths
_FEWEST_CARRIERS = 5
_MOST_WORK = 3e6  # steps to a trial
_DEFAULT_WORK = 3e8  # steps to a run that asks for neither paths nor a tolerance


class Goal(NamedTuple):
    """What the run will be asked for: it sizes the pilot."""

    paths: int | None
    tolerance: float | None


class Trial(NamedTuple):
    law: Law
    variance: float  # per path, at the worst target
    typical: float  # its mean over the targets; the worst of many is mostly luck, so laws are compared by this
    size: float  # the largest |mean|
    cost: float
    blind: bool  # a few paths carry every estimate, so the variances are little more than guesses

    def paths_for(self, goal: Goal, plans: int = 1) -> float:
        if goal.tolerance is not None:
            return min(self.variance / goal.tolerance / goal.tolerance, goal.paths or math.inf)
        if goal.paths is not None:
            return goal.paths
        wanted = self.variance / max(1e-3 * self.size, 1e-150) ** 2
        return max(min(max(wanted, 2**16), _DEFAULT_WORK / plans / self.cost), 1024)


def trial(module: Module, plan: Plan, law: Law, seed: int, paths: float = _SMALLEST) -> Trial:
    job, tally = Job(plan, law, seed, stream=1), Tally(len(plan.targets))
    paths = _REPLICATES * replicate_size(job, max(8, min(paths, _MOST_WORK / job.cost) / _REPLICATES))
    for block in fixed_blocks(job, module.facts, paths, _REPLICATES):
        tally = tally.plus(simulate(module, job, block))
    variances = np.array([error * error * paths for error in tally.stderr.tolist()])
    cost = tally.steps / paths + observing_cost(tally.observed / paths)
    blind = tally.square.any() and tally.carriers.max() < _FEWEST_CARRIERS
    return Trial(law, float(variances.max()), float(variances.mean()), float(abs(tally.mean).max()), cost, bool(blind))


def tune(module: Module, plan: Plan, seed: int, goal: Goal) -> Trial:
    if not module.facts.refined:
        # Beta(½, 1) gaps give the paper's weights all their moments. Shorter scales mean more jumps.
        laws = [Beta(0.5, 1, plan.end * scale) for scale in (1.5, 2.5, 4, 8, 16, 32)]
        trials = [trial(module, plan, law, seed, _LARGEST / 4) for law in laws]
        return min(trials, key=lambda t: t.typical * t.cost * t.law.expected_jumps(1) ** -0.2)
    if module.facts.exact:
        return trial(module, plan, Exponential(1e-12 / plan.end), seed, _SMALLEST / 4)
    return _climb(module, plan, seed, goal)


def _climb(module: Module, plan: Plan, seed: int, goal: Goal) -> Trial:
    """Double the rate from the lowest safe one until it stops paying.

    Too low a rate is disastrous and too high a one only slow, and a pilot underestimates heavy tails.
    So the score leans towards higher rates. But where the event is too rare to see, the variance seems to
    fall without end, so the climb gives up after three blind trials.
    """
    rate, paths = max(plan.safe_rate, 0.5 / plan.end), float(_SMALLEST)
    best, lowest, worse, failures, blind = None, math.inf, 0, 0, 0
    while worse < 2 and blind < 3:
        try:
            found = trial(module, plan, Exponential(rate), seed, paths)
        except NumericalError:
            failures += 1  # a long step may overshoot to where short ones never go
            if failures == 3 or 4 * rate * plan.end > MOST_STEPS:
                raise
            best, lowest, rate = None, math.inf, 4 * rate
            continue
        needed = found.paths_for(goal)
        if best is None and paths == _SMALLEST and needed > 256 * paths:
            paths = min(needed / 128, _LARGEST)  # a long run is worth a better pilot
            continue
        blind += found.blind
        score = found.typical * found.cost * rate**-0.25
        if best is None or score < lowest:
            best, lowest, worse = found, score, 0
        else:
            worse += 1 if score < 1.5 * lowest else 2
        cheap = goal.tolerance is not None and needed < 8 * _SMALLEST
        if cheap or found.variance <= 1e-6 * found.size**2 or 2 * rate * plan.end > MOST_STEPS:
            break
        rate *= 2
    assert best is not None
    return best
