"""How likely each trial is: the model's density or survival at its time less the delay, mixed with the lapses."""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import sympy as sp

from killedsde import laws
from killedsde.checking import arguments, parameters
from killedsde.estimator import Estimator
from killedsde.fitting.together import together
from killedsde.fitting.trials import EITHER, SIDES, Trials
from killedsde.result import Result
from killedsde.runtime.distribution import Distribution
from killedsde.runtime.errors import EstimateWarning, InputError, KilledSDEError
from killedsde.symbolic.language.numeric import evaluate
from killedsde.symbolic.language.text import as_text
from killedsde.table import Table

if TYPE_CHECKING:
    from killedsde.diffusion import Diffusion

#: Names of our own in the formula for T, which no user is likely to take.
_TIME, _DELAY = "_time_of_trial", "_delay_of_trial"
#: The slope in time of a guide, which is a polynomial there, is read over this share of the time.
_TIME_STEP = 1e-6
_UNCHECKED_RTOL = 1e-6

#: By name: a number, a law, a table, or an array whose last axis runs over the trials.
Values = Mapping[str, Any]


class Figures(NamedTuple):
    mean: np.ndarray
    stderr: np.ndarray


class Found(NamedTuple):
    """For each trial."""

    likelihood: Figures
    unmixed: Figures  # if it is no lapse
    lapse: np.ndarray  # the share of lapses
    rate: np.ndarray | None  # the slope of `unmixed` in time, if that was asked for and could be read off the guides
    derivatives: np.ndarray | None  # likewise of `unmixed`, by [trial, name], for the trials that were not censored


@dataclasses.dataclass
class Runs:
    """The options of `Estimator.run` for one evaluation, and the results of the runs that it has taken."""

    options: dict[str, Any]
    results: list[Result] = dataclasses.field(default_factory=list)

    @property
    def is_unchecked(self) -> bool:
        return bool(self.options.get("paths") == 0)

    def options_for(self, floor: float) -> dict[str, Any]:
        """`floor` is what the lapses add to every likelihood, so a figure far below it needs no digits of its own."""
        options = dict(self.options)
        rtol = options.get("rtol") or (_UNCHECKED_RTOL if self.is_unchecked else None)
        if rtol and floor > 0:
            options |= {"rtol": rtol, "tol": rtol * floor}
        return options

    def run(self, estimator: Estimator, floor: float, **asked: Any) -> Figures:
        options = self.options_for(floor)
        if "seed" in options:
            options["seed"] += len(self.results)  # so that the errors of the runs are independent
        with warnings.catch_warnings(action="ignore", category=EstimateWarning):  # the caller passes them on
            result = estimator.run(**asked, **options)
        if result.interrupted:
            raise KeyboardInterrupt  # a sum over some of the trials is no estimate
        self.results.append(result)
        return Figures(result.mean, result.stderr)


def checked_input(what: str, value: Any) -> Any:
    """x0 or the delay, as a float, the text of a formula, or a law of those."""
    if laws.is_stored(value):
        value = laws.from_stored(value)
    parts = list(vars(value).values()) if isinstance(value, Distribution) else [value]
    if any(np.ndim(part) for part in parts):
        raise InputError(f"{what} holds an array. For a value for each trial, put that in conditions and give its name")
    laws.formulas_in(value, what)
    if isinstance(value, Distribution):
        return value
    return as_text(what, value) if laws.is_formula(value) else arguments.real(what, value)


class Chances:
    def __init__(self, model: "Diffusion", x0: Any, delay: Any, lapse: float | str, longest: float) -> None:
        self.model = model
        self.x0 = x0
        self.delay = delay
        self.lapse = lapse
        self.longest = longest
        self.sides = absorbing_sides(model)
        self._estimators: dict[tuple[str, tuple[str, ...]], Estimator] = {}

    def of(self, trials: Trials, values: Values, runs: Runs, wrt: Sequence[str] | None = None) -> Found:
        """`wrt` says that `slopes` is likely to follow, for these names. What it needs is then read on the way."""
        shape = np.broadcast_shapes((len(trials),), *(v.shape for v in values.values() if isinstance(v, np.ndarray)))
        lapse = np.broadcast_to(self.share_of_lapses(values), shape)
        floor = lapse * self.of_lapses(trials)
        unmixed = Figures(np.zeros(shape), np.zeros(shape))
        rate = np.zeros(shape) if wrt is not None and runs.is_unchecked and self._has_plain_delay(values) else None
        varied = tuple(name for name in wrt or () if name in self.solved_names(values))
        derivatives = None
        for quantity, own in self._kinds(trials):
            asked = self._asked(trials.take(own), _taken(values, own), quantity)
            if rate is None:
                figures = runs.run(self._estimator(quantity), floor[..., own].min(), **asked)
            elif quantity == "survival":
                figures = runs.run(self._estimator(quantity), floor[own].min(), **asked)
                rate[own] = -runs.run(self._estimator("hitting_density"), floor[own].min(), **asked).mean
            else:
                density, rate[own], derivatives = self._with_rate(asked, varied, floor[own].min(), runs)
                figures = Figures(density, np.full(len(own), np.nan))
            unmixed.mean[..., own] = figures.mean
            unmixed.stderr[..., own] = figures.stderr
        mixed = Figures((1 - lapse) * unmixed.mean + floor, (1 - lapse) * unmixed.stderr)
        return Found(mixed, unmixed, lapse, rate, derivatives)

    def slopes(self, trials: Trials, values: Values, wrt: Sequence[str], found: Found, runs: Runs) -> Figures:
        """The derivatives of the likelihoods that were found, by [trial, name]."""
        slopes = Figures(*np.zeros((2, len(trials), len(wrt))))
        solved = self.solved_names(values)
        if found.rate is None:
            solved += parameters.needed([], [self.delay], values)
        varied = tuple(name for name in wrt if name in solved)
        floor = found.lapse * self.of_lapses(trials)
        for quantity, own in self._kinds(trials) if varied else ():
            places = np.ix_(own, np.array([wrt.index(name) for name in varied]))
            if quantity == "hitting_density" and found.derivatives is not None:
                slopes.mean[places] = found.derivatives
                continue
            asked = self._asked(trials.take(own), _taken(values, own), quantity, varied if found.rate is None else ())
            figures = runs.run(self._estimator(quantity, varied), floor[own].min(), **asked)
            slopes.mean[places] = figures.mean
            slopes.stderr[places] = figures.stderr

        for k, name in enumerate(wrt):
            if found.rate is not None and name in laws.names_in(self.delay):
                slopes.mean[:, k] -= found.rate * evaluate(self._delay_formula().diff(sp.Symbol(name)), values)
            slopes.mean[:, k] *= 1 - found.lapse
            slopes.stderr[:, k] *= 1 - found.lapse
            if name == self.lapse:
                slopes.mean[:, k] += self.of_lapses(trials) - found.unmixed.mean
                slopes.stderr[:, k] = np.hypot(slopes.stderr[:, k], found.unmixed.stderr)
        return slopes

    def share_of_lapses(self, values: Values) -> np.ndarray:
        share = np.asarray(values[self.lapse] if isinstance(self.lapse, str) else self.lapse)
        if share.dtype == object or not ((share >= 0) & (share <= 1)).all():
            raise InputError(f"lapse is a share of the trials, so {self.lapse!r} must be a number from 0 to 1")
        return share

    def of_lapses(self, trials: Trials) -> np.ndarray:
        """How likely each trial is if it is a lapse."""
        density = np.where((trials.time <= self.longest) & self.can_end(trials), 1 / self.longest, 0.0)
        density[trials.side != EITHER] /= len(self.sides)
        return np.where(trials.censored, np.maximum(1 - trials.time / self.longest, 0), density)

    def can_end(self, trials: Trials) -> np.ndarray:
        """False for a trial that ends on a side where the model has no barrier, or a wall."""
        return np.isin(trials.side, [EITHER, *(SIDES[side] for side in self.sides)])

    def solved_names(self, values: Values) -> list[str]:
        """The parameters whose change takes a new solve: all but those of the delay and the lapse alone."""
        quantity = "hitting_density" if self.model.dates is None else "survival"  # on dates there is no density
        return parameters.needed(self._estimator(quantity)._request.names, [self.x0], values)

    def names(self, values: Values) -> list[str]:
        """All that the likelihood depends on, conditions too."""
        return parameters.needed(self.solved_names(values), [self.delay, self.lapse], values)

    def _kinds(self, trials: Trials) -> list[tuple[str, np.ndarray]]:
        kinds = {"hitting_density": ~trials.censored & self.can_end(trials), "survival": trials.censored}
        return [(quantity, np.flatnonzero(own)) for quantity, own in kinds.items() if own.any()]

    def _estimator(self, quantity: str, wrt: tuple[str, ...] = ()) -> Estimator:
        if (quantity, wrt) not in self._estimators:
            # A name that is only in x0 or T may stand in `wrt` if the model has a value for it, which no run will use.
            given = self.model._arguments()
            given["params"] = dict.fromkeys(wrt, 1.0) | given["params"]
            self._estimators[quantity, wrt] = type(self.model)(**given).compile(quantity, wrt=wrt or None)
        return self._estimators[quantity, wrt]

    def _has_plain_delay(self, values: Values) -> bool:
        parts = [self.delay, *(values[name] for name in laws.names_in(self.delay))]
        return not any(isinstance(part, Distribution | Table) for part in parts)

    def _delay_formula(self) -> sp.Expr:
        return laws.read_formula("delay", self.delay).expression

    def _asked(self, trials: Trials, values: Values, quantity: str, wrt: Sequence[str] = ()) -> dict[str, Any]:
        """The arguments of a run. T is a formula or a law only where it has to be, since numbers are quicker."""
        params = {name: values[name] for name in self.solved_names(values)}
        asked = {"x0": self.x0, "params": params}
        if quantity == "hitting_density":
            asked["side"] = trials.side
        in_delay = parameters.needed([], [self.delay], values)
        if self._has_plain_delay(values) and not set(wrt) & set(in_delay):
            delay = evaluate(self._delay_formula(), values)
            if not np.isfinite(delay).all():
                raise InputError(f"the delay {self.delay} is not finite for these parameters")
            return asked | {"T": np.maximum(trials.time - delay, 0)}

        params |= {name: values[name] for name in in_delay}
        params[_TIME] = trials.time
        if isinstance(self.delay, laws.Normal):
            return asked | {"T": laws.Normal(_time_less(self.delay.mean), self.delay.sd)}
        if isinstance(self.delay, laws.Uniform):
            return asked | {"T": laws.Uniform(_time_less(self.delay.high), _time_less(self.delay.low))}
        if isinstance(self.delay, Distribution):
            params[_DELAY] = self.delay
            return asked | {"T": _time_less(_DELAY)}
        return asked | {"T": _time_less(self.delay)}

    def _with_rate(
        self, asked: dict[str, Any], varied: tuple[str, ...], floor: float, runs: Runs
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The guides' densities and their slope in time; and their derivatives, if the same solves give those."""
        times = asked["T"]
        step = _TIME_STEP * times
        asked = asked | {"T": np.stack([times, times + step])}
        figures = None
        with contextlib.suppress(KilledSDEError):  # it may be only a derivative that is refused
            if varied:
                figures = together(self._estimator("hitting_density", varied), asked, runs.options_for(floor))
        if figures is None:
            now, later = runs.run(self._estimator("hitting_density"), floor, **asked).mean
        else:
            now, later = figures[..., 0]
        rate = np.divide(later - now, step, out=np.zeros(times.shape), where=step > 0)
        return now, rate, None if figures is None else figures[0, :, 1:]


def absorbing_sides(model: "Diffusion") -> list[str]:
    sides = [side for side in ("lower", "upper") if getattr(model, side) is not None]
    return [side for side in sides if model.reflect not in (side, "both")]


def _time_less(delay: Any) -> str:
    return f"{_TIME} - ({as_text('delay', delay)})"


def _taken(values: Values, rows: np.ndarray) -> dict[str, Any]:
    return {name: value[..., rows] if isinstance(value, np.ndarray) else value for name, value in values.items()}
