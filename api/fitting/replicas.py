"""New trials like those that were fitted."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from killedsde.checking import parameters
from killedsde.drawing.cases import draw
from killedsde.drawing.draws import Draws
from killedsde.fitting.chances import Runs, Values
from killedsde.fitting.likelihood import Likelihood
from killedsde.runtime.distribution import Distribution
from killedsde.runtime.errors import InputError

_LEFT_INSIDE = 1e-3  # the number of paths that may be expected to outlast the horizon
_LONGER, _MOST_LENGTHENINGS = 1.5, 10


def replica(likelihood: Likelihood, params: Mapping[str, Any], seed: int) -> Draws:
    """One for each trial, under its conditions. A lapse or a censored trial has no state, so its `x` is NaN."""
    trials = likelihood.trials
    chances = likelihood.chances
    values = likelihood.names.spread(params)
    solved = {name: values[name] for name in chances.solved_names(values)}
    for name in parameters.needed([], [chances.delay], values):
        if name in solved and isinstance(values[name], Distribution):
            raise InputError(f"trials cannot be drawn where the law of {name!r} is in both the model and the delay")
    random = np.random.default_rng([seed, 1])  # apart from the numbers that the model's own draws take
    delay = draw(chances.delay, values, len(trials), random)

    deadline = np.where(trials.censored, trials.time, _horizon(likelihood, values))
    horizon = max(float(np.max(deadline - delay)), 0.0)
    draws = likelihood.model.sample(chances.x0, horizon, len(trials), params=solved, seed=seed)

    is_lapse = random.random(len(trials)) < chances.share_of_lapses(values)
    time = np.where(draws.censored, np.inf, draws.time + delay)
    time = np.where(is_lapse, random.uniform(0, chances.longest, len(trials)), time)
    upper = np.where(is_lapse, random.choice(chances.sides, len(trials)) == "upper", draws.upper)
    censored = time > deadline
    x = np.where(is_lapse | censored, np.nan, draws.x)
    return dataclasses.replace(draws, time=np.minimum(time, deadline), upper=upper & ~censored, censored=censored, x=x)


def _horizon(likelihood: Likelihood, values: Values) -> float:
    """For trials that were not censored: the largest time if others were, and else one that hardly any outlasts."""
    trials = likelihood.trials
    horizon = float(trials.time.max())
    if trials.censored.any():
        return horizon
    if likelihood.chances.lapse:
        horizon = max(horizon, likelihood.chances.longest)
    for _ in range(_MOST_LENGTHENINGS):
        waiting = dataclasses.replace(trials, time=np.full(len(trials), horizon), censored=np.ones(len(trials), bool))
        runs = Runs({"paths": 0, "rtol": 1e-2, "tol": _LEFT_INSIDE / len(trials) / 10, "progress": False})
        if likelihood.chances.of(waiting, values, runs).unmixed.mean.sum() < _LEFT_INSIDE:
            break
        horizon *= _LONGER
    return horizon
