"""A rough likelihood that takes few solves, by which the search chooses its starts.

It has few trials and few conditions, and each law in it is shrunk to its centre.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from killedsde import laws
from killedsde.averaging.shapes import SHAPES
from killedsde.fitting.chances import Chances, Found, Runs, Values
from killedsde.fitting.trials import Trials, groups
from killedsde.runtime.distribution import Distribution
from killedsde.symbolic.language.numeric import evaluate

if TYPE_CHECKING:
    from killedsde.fitting.likelihood import Likelihood

_TRIALS, _CONDITIONS = 256, 3
_MOST_LEVELS = 16  # a condition with more values is a regressor
_START, _DELAY = "_centre_of_x0", "_centre_of_delay"


class Screen:
    def __init__(self, likelihood: "Likelihood") -> None:
        self._likelihood = likelihood
        trials = likelihood.trials
        coarse = dataclasses.replace(trials, conditions={name: _coarse(own) for name, own in trials.conditions.items()})
        self._rows = _chosen_rows(coarse)
        self._trials = coarse.take(self._rows)
        chances = likelihood.chances
        self._chances = Chances(chances.model, _START, _DELAY, chances.lapse, chances.longest)

    def of(self, params: Mapping[str, Any], runs: Runs) -> Found:
        """A parameter may be an array of candidates, which take a first axis."""
        given = self._likelihood.names.spread(params, self._rows) | self._trials.conditions
        given[_START] = self._likelihood.chances.x0
        given[_DELAY] = self._likelihood.chances.delay
        return self._chances.of(self._trials, {name: _centre(value, given) for name, value in given.items()}, runs)


@np.errstate(all="ignore")
def _centre(value: Any, values: Values) -> Any:
    """The number that a formula or a law stands for. Anything else stands for itself."""
    if isinstance(value, Distribution):
        law = SHAPES[type(value)]([_centre(argument, values) for argument in vars(value).values()])
        return law.centre if np.ndim(law.centre) else float(law.centre)
    if laws.is_formula(value):
        parsed = laws.read_formula("a formula", value)
        return evaluate(parsed.expression, {name: _centre(values[name], values) for name in parsed.names})
    return value


def _coarse(condition: np.ndarray) -> np.ndarray:
    """A regressor is rounded to the nearest of a few values."""
    if len(np.unique(condition)) <= _MOST_LEVELS:
        return condition
    levels = np.quantile(condition, (np.arange(_CONDITIONS) + 0.5) / _CONDITIONS, method="nearest")
    return np.asarray(levels[abs(condition[:, None] - levels).argmin(axis=1)])


def _chosen_rows(trials: Trials) -> np.ndarray:
    """Trials at even ranks of time, from a few conditions. The fastest is among them, since it may rule out a delay."""
    first, group = groups(list(trials.conditions.values()), len(trials))
    wanted = max(_CONDITIONS, math.ceil(len(first) * _TRIALS / len(trials)))
    chosen = [*_even_ranks(len(first), wanted), group[trials.time.argmin()]]
    by_time = np.argsort(trials.time, kind="stable")
    by_time = by_time[np.isin(group[by_time], chosen)]
    return np.asarray(by_time[_even_ranks(len(by_time), _TRIALS)])


def _even_ranks(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
