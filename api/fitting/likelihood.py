"""The likelihood of trials under a model."""

import inspect
import math
import time
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from killedsde.averaging.inputs import MANY_GUIDES
from killedsde.checking import arguments, options
from killedsde.checking.parameters import stored
from killedsde.estimator import Estimator
from killedsde.fitting.chances import Chances, Figures, Found, Runs, Values, absorbing_sides, checked_input
from killedsde.fitting.columns import Frame
from killedsde.fitting.naming import Names
from killedsde.fitting.trials import checked_by, checked_trials, groups
from killedsde.result import Result
from killedsde.runtime.distribution import Distribution
from killedsde.runtime.errors import EstimateWarning, InputError, KilledSDEError
from killedsde.symbolic.language.tokens import plain_name

if TYPE_CHECKING:
    from killedsde.diffusion import Diffusion
    from killedsde.fitting.fit import Fit

_RUN_OPTIONS = [
    name
    for name, argument in inspect.signature(Estimator.run).parameters.items()
    if argument.kind is argument.KEYWORD_ONLY and name not in ("z", "side", "params")
]
_Outcome = TypeVar("_Outcome", Result, "Fit")
_NOISY = 0.2  # a likelihood with this relative error is too uncertain for its logarithm's error bar to hold
_NEGLIGIBLE = 1e-9  # a density times the time, or a chance: below this the model all but rules a trial out


class Likelihood:
    """Made by `Diffusion.likelihood`. Call it with the parameters' values for the log likelihood, or `fit` it.

    The options of `Estimator.run` apply. `rtol` is the error of each trial's likelihood as a share of it, and `tol` is
    the error of the log likelihood that is returned.
    """

    def __init__(
        self,
        model: "Diffusion",
        time: Any,
        side: Any = None,
        *,
        x0: Any,
        conditions: Any = None,
        by: Mapping[str, str | Sequence[str]] | None = None,
        delay: Any = 0,
        censored: Any = None,
        lapse: float | str = 0,
        longest: float | None = None,
    ) -> None:
        if not absorbing_sides(model):
            raise InputError("the model has no barrier that ends a path, so it gives the times no likelihood")
        self.model = model
        self.by = checked_by(by)
        self.chances = Chances(model, checked_input("x0", x0), checked_input("delay", delay), _lapse(lapse), math.nan)
        used = self.chances.names(model.params)
        labelled = [condition for own in self.by.values() for condition in own]
        self.trials = checked_trials(time, side, censored, Frame(conditions), used, labelled)
        self.chances.longest = self._longest(longest)
        self.names = Names(self.trials, self.by, dict(model.params), self.chances.names)

    def __repr__(self) -> str:
        return f"<Likelihood of {len(self.trials):,} trials in {', '.join(self.parameters) or 'no parameter'}>"

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of those that it depends on, with one for each label under `by`."""
        return tuple(self.names.all({}))

    def __call__(self, params: Mapping[str, Any] | None = None, **run: Any) -> Result:
        """The log likelihood."""
        return _warned(self.evaluated(params, run))

    def pointwise(self, params: Mapping[str, Any] | None = None, **run: Any) -> Result:
        """The log likelihood of each trial."""
        return _warned(self.evaluated(params, run, summed=False))

    def evaluated(self, params: Mapping[str, Any] | None, run: Mapping[str, Any], summed: bool = True) -> Result:
        """Its warnings are not issued."""
        call = _Call(self, params, run, summed)
        found = call.found()
        chance, error = found.likelihood
        is_possible = chance > 0
        logs = np.log(chance, out=np.full(len(chance), -np.inf), where=is_possible)
        relative = np.divide(error, chance, out=np.where(error > 0, np.inf, error), where=is_possible)
        if not summed:
            return call.result(logs, relative, {"T": self.trials.time.tolist()})
        bias = (relative**2).sum() / 2  # the logarithm of an unbiased estimate is too low by this
        return call.result(float(logs.sum()), float(call.added(relative) + bias), {})

    def gradient(
        self, params: Mapping[str, Any] | None = None, wrt: str | Sequence[str] | None = None, **run: Any
    ) -> Result:
        """The log likelihood's derivative in a parameter, or in each of a list of them; by default in all."""
        call = _Call(self, params, run, summed=True)
        names = self._varied(wrt, call.params)
        found = call.found(self.names.bases(names))
        if not (found.likelihood.mean > 0).all():
            raise InputError(f"the log likelihood is -inf here, and has no gradient. {call.notes[0]}")
        scores = self.scores(call.values, names, found, call.runs)
        mean = scores.mean.sum(axis=0)
        stderr = call.added(scores.stderr)
        if isinstance(wrt, str) and names == [plain_name(wrt)]:
            return _warned(call.result(float(mean[0]), float(stderr[0]), {"wrt": names[0]}))
        return _warned(call.result(mean, stderr, {"wrt": names}))

    def scores(self, values: Values, names: Sequence[str], found: Found, runs: Runs) -> Figures:
        """The derivatives of the trials' log likelihoods, by [trial, name]. They are 0 for an impossible trial."""
        bases = self.names.bases(names)
        slopes = self.chances.slopes(self.trials, values, bases, found, runs)
        columns = [bases.index(self.names.base(name)) for name in names]
        applies = np.column_stack([self.names.applies(name) for name in names])
        chance = np.where(found.likelihood.mean > 0, found.likelihood.mean, np.inf)[:, None]
        scores = np.where(applies, slopes.mean[:, columns] / chance, 0)
        # Under a lapse the two errors may be those of one run, so they are added outright.
        errors = (slopes.stderr[:, columns] + abs(scores) * found.likelihood.stderr[:, None]) / chance
        return Figures(scores, np.where(applies, errors, 0))

    def fit(
        self,
        bounds: Mapping[str, tuple[float, float]],
        *,
        start: Mapping[str, float] | None = None,
        params: Mapping[str, Any] | None = None,
        seed: int | None = None,
        climbs: int | None = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> "Fit":
        """The parameters of greatest likelihood. `bounds` has (low, high) for each free one, and `params` the rest.

        The search needs no `start`, and tries one that is given beside its own. `climbs` is how many starts it climbs
        from: more for a likelihood with many maxima, or 1 to climb from `start` alone.
        """
        from killedsde.fitting.fitter import Fitter  # late, since SciPy's optimisers are slow to import

        fitter = Fitter(self, bounds, start, params, seed, climbs, {"threads": threads, "executor": executor})
        return _warned(fitter.fit(progress))

    def _longest(self, longest: Any) -> float:
        if longest is None:
            return float(self.trials.time.max()) or 1.0
        limit = arguments.real("longest", longest)
        if limit <= 0:
            raise InputError(f"longest must be positive, not {longest!r}")
        if self.chances.lapse and np.median(self.trials.time) > limit:
            raise InputError(f"most of the times are above longest, which is {limit:g}.{self.trials.hint_on_units}")
        return limit

    def _varied(self, wrt: Any, params: Mapping[str, Any]) -> list[str]:
        if wrt is None:
            wrt = [name for name, value in params.items() if isinstance(value, float)]
        typed = [wrt] if isinstance(wrt, str) else wrt
        if not (isinstance(typed, list | tuple) and typed and all(isinstance(name, str) for name in typed)):
            raise InputError(f"wrt must be a parameter's name, or a list of names, not {wrt!r}")
        names = [plain_name(name) for name in typed]
        self.names.require_known("wrt", names, params)
        return [full for name in names for full in self.names.labels(name)]


class _Call:
    """One evaluation at the user's request: its runs, its warnings and its error bar."""

    def __init__(self, likelihood: Likelihood, params: Any, run: Mapping[str, Any], summed: bool) -> None:
        self._started = time.perf_counter()
        self._likelihood = likelihood
        self.params = likelihood.names.checked(params)
        self.values = likelihood.names.spread(self.params)
        self.notes: list[str] = []
        for name in run:
            arguments.one_of("option", name, _RUN_OPTIONS)
        goal = options.checked_goal(run.get("paths"), run.get("tol"), run.get("rtol"))
        self._asked = {name: run[name] for name in ("paths", "tol", "rtol") if run.get(name) is not None}
        self._seed = options.checked_seed(run.get("seed"))
        self._shares_errors = self._uses_a_rule()
        rtol = goal.rtol
        if goal.tol:
            count = len(likelihood.trials) if summed else 1
            rtol = max(goal.tol / float(self.added(np.ones(count))), rtol or 0)
        self.runs = Runs({**run, "seed": self._seed, "tol": None, "rtol": rtol})

    def _uses_a_rule(self) -> bool:
        """Under a law, or with many values of a condition, trials are read off the same few nodes."""
        chances = self._likelihood.chances
        if any(isinstance(value, Distribution) for value in (chances.x0, chances.delay, *self.values.values())):
            return True
        solved = [self.values[name] for name in chances.solved_names(self.values)]
        columns = [value for value in solved if isinstance(value, np.ndarray)]
        return len(groups(columns, len(self._likelihood.trials))[0]) > MANY_GUIDES

    def added(self, errors: np.ndarray) -> Any:
        """The error of a sum over the trials. Errors that they share may all point one way."""
        # x0 or T is a formula in a run only for a derivative in one of its parameters, which takes a rule too.
        problems = [result.problem for result in self.runs.results] if hasattr(self, "runs") else []
        moved = any("wrt" in own and (isinstance(own["T"], str) or isinstance(own["x0"], str)) for own in problems)
        return errors.sum(axis=0) if self._shares_errors or moved else np.hypot.reduce(errors, axis=0)

    def found(self, wrt: Sequence[str] | None = None) -> Found:
        trials = self._likelihood.trials
        try:
            found = self._likelihood.chances.of(trials, self.values, self.runs, wrt)
        except KilledSDEError as error:
            if trials.hint_on_units:
                raise type(error)(f"{error}{trials.hint_on_units}") from None
            raise
        chance, stderr = found.likelihood
        if (impossible := ~(chance > 0)).any():
            self.notes.append(
                f"{impossible.sum():,} of the trials cannot happen under these parameters, or are too unlikely to be "
                f"told from 0. The first is row {impossible.argmax()}, at the time {trials.time[impossible][0]:g}."
            )
        if (noisy := (stderr > _NOISY * chance) & ~impossible).any():
            self.notes.append(f"The likelihoods of {noisy.sum():,} trials are too noisy. Use more paths.")
        shares = np.where(trials.censored, 1, trials.time) * found.unmixed.mean
        if trials.hint_on_units and np.median(shares) < _NEGLIGIBLE:
            self.notes.append(f"The model all but rules out most of the trials.{trials.hint_on_units}")
        return found

    def result(self, mean: Any, stderr: Any, extra: dict[str, Any]) -> Result:
        results = self.runs.results
        problem: dict[str, Any] = {"quantity": "log_likelihood", "scheme": "lamperti"}
        problem |= self._likelihood.model._texts()
        problem |= {"params": {name: stored(value) for name, value in self.params.items()}}
        problem |= extra | self._asked | {"seed": self._seed}
        return Result(
            mean=mean,
            stderr=stderr * math.nan if self.runs.is_unchecked else stderr,
            paths=max((result.paths for result in results), default=0),
            steps=max((result.steps for result in results), default=0.0),
            seed=self._seed,
            jumps=next((result.jumps for result in results if result.jumps), None),
            seconds=time.perf_counter() - self._started,
            warnings=list(dict.fromkeys([*self.notes, *(note for result in results for note in result.warnings)])),
            interrupted=False,
            problem=problem,
        )


def _lapse(lapse: Any) -> float | str:
    if isinstance(lapse, str) and plain_name(lapse).isidentifier():
        return plain_name(lapse)
    try:
        share = arguments.real("lapse", lapse)
    except InputError:
        share = math.nan
    if not 0 <= share < 1:
        raise InputError(f"lapse must be a share of the trials, such as 0.02, or a parameter's name, not {lapse!r:.80}")
    return share


def _warned(outcome: _Outcome) -> _Outcome:
    for note in outcome.warnings:
        warnings.warn(note, EstimateWarning, stacklevel=3)
    return outcome
