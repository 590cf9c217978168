"""A compiled quantity of a system."""

import contextlib
import time
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from killedsde import laws
from killedsde.checking import arguments, missed_dates, options, parameters
from killedsde.checking.parameters import parameter_values, stored
from killedsde.display.progress import Progress
from killedsde.estimator import Estimator
from killedsde.result import Result
from killedsde.runtime.chain.driver import MOST_STEPS
from killedsde.runtime.distribution import Distribution
from killedsde.runtime.errors import EstimateWarning, InputError
from killedsde.runtime.laws import Exponential, Law
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Run
from killedsde.systems.jobs import Asked, Jobs, Variants
from killedsde.systems.model import SystemModel, by_factor, kind_of
from killedsde.systems.request import SystemRequest
from killedsde.table import Table
from killedsde.weights import Weights

_DEFAULT_RTOL = 1e-3
_DEFAULT_WORK = 3e8  # steps: some tens of seconds


class _DefaultGoal(Goal):
    @property
    def work(self) -> float:
        return _DEFAULT_WORK * self.share


def checked_parameters(model: SystemModel, params: Any) -> dict[str, Any]:
    """Each is a float, an array or a table."""
    for name in params if isinstance(params, Mapping) else ():
        if name in model.factors:
            raise InputError(f"{name!r} is a factor, and cannot be a parameter too. Its start goes in x0.")
        _refuse_law(f"parameter {name!r}", params[name])
    values = parameter_values(params, model.formulas.values())
    for own, parsed in model.formulas.items():
        if parsed.names:
            parameters.check(values, {kind_of(own): parsed})
    return values


def _refuse_law(what: str, value: Any) -> None:
    if isinstance(value, Distribution) or laws.is_stored(value):
        raise InputError(f"{what} varies at random, which a system does not support")


class SystemEstimator(Estimator):
    """Made by `System.compile`. It may be pickled, and called from several threads at once."""

    def __init__(self, request: SystemRequest) -> None:
        self._system = request
        self._system_variants = Variants(request)

    def __reduce__(self) -> tuple[Any, ...]:
        return SystemEstimator, (self._system,)

    def __repr__(self) -> str:
        return f"<Estimator of {self.quantity} for the factors {', '.join(self._system.model.factors)}>"

    @property
    def quantity(self) -> str:
        return self._system.quantity

    @property
    def scheme(self) -> str:
        return "lamperti"

    @property
    def parameters(self) -> tuple[str, ...]:
        return self._system.names

    @property
    def source(self) -> str:
        return self._system_variants.last.source

    @property
    def weights(self) -> Weights:
        return self._system_variants.last.weights

    def run(
        self,
        x0: Any,
        T: Any,
        *,
        z: ArrayLike | None = None,
        paths: float | None = None,
        tol: float | None = None,
        seed: int | None = None,
        params: Mapping[str, Any] | None = None,
        jumps: Law | None = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        rtol: float | None = None,
        guide: bool = True,
        side: ArrayLike | None = None,
    ) -> Result:
        """Estimate at time T from x0, which is a mapping by factor. Its values, T and the parameters broadcast.

        The options are those of a diffusion's estimator. With no `paths`, `tol` or `rtol` it aims at rtol=1e-3.
        A system has no guide, whatever `guide` says.
        """
        started = time.perf_counter()
        request = self._system
        values = self._values(params)
        starts = self._starts(x0)
        horizons = _horizons(T)
        if side is not None:
            raise InputError("a system's side is chosen in compile, and not for each point")
        if z is not None:
            warnings.warn(f"z does not enter {self.quantity}, and is ignored", stacklevel=2)
        arrays = {f"x0 of {name}": start for name, start in starts.items()} | {"T": horizons}
        arrays |= {f"parameter {name!r}": value for name, value in values.items() if isinstance(value, np.ndarray)}
        shape = options.broadcast_shape(arrays)
        goal = options.checked_goal(paths, tol, rtol)
        if goal.is_unchecked:
            raise InputError("paths=0 gives the guide's figure alone, and a system has no guide")
        aim = _DefaultGoal(rtol=_DEFAULT_RTOL) if goal.is_default else goal
        longest = float(horizons.max())
        run = Run(options.checked_seed(seed), None, False, longest, options.checked_spread(threads, executor))
        for dates in set(request.model.dates.values()):
            run.warnings += missed_dates.warnings_for(np.array(dates), horizons)

        def flat(value: Any) -> Any:
            return value if isinstance(value, Table) else np.broadcast_to(value, shape).ravel()

        finite = {name: flat(value) for name, value in parameters.for_formulas(values).items()}
        asked = Asked(np.column_stack([flat(start) for start in starts.values()]), flat(horizons), finite)
        with contextlib.closing(Progress(progress)) as bar:
            found = Jobs(self._system_variants, run, bar, _rate(jumps, longest)).estimate(asked, aim)
        notes = list(dict.fromkeys(run.warnings + run.spread.warnings + options.shortfall(run, aim, found)))
        for note in notes:
            warnings.warn(note, EstimateWarning, stacklevel=2)

        if request.problem.delta:
            shape += (len(starts),)
        if isinstance(request.wrt, tuple):
            shape += (len(request.wrt),)
        mean, stderr, _ = (array.reshape(shape) if shape else float(array[0, 0]) for array in found)
        problem = self._problem(values, starts, horizons)
        chosen = {"paths": goal.paths, "tol": goal.tol, "rtol": goal.rtol, "jumps": jumps and jumps.to_dict()}
        problem |= {"seed": run.seed} | {key: value for key, value in chosen.items() if value is not None}
        steps = float(run.steps / max(run.simulated, 1))
        seconds = time.perf_counter() - started
        return Result(mean, stderr, run.paths, steps, run.seed, run.law, seconds, notes, run.interrupted, problem)

    def _values(self, params: Mapping[str, Any] | None) -> dict[str, Any]:
        request = self._system
        given = checked_parameters(request.model, params)
        values = request.params | given
        for name in request.names:
            if name not in values:
                hint = arguments.suggestion(name, [*request.model.factors, *(values.keys() - set(request.names))])
                factors = ", ".join(request.model.factors)
                problem = f"{name!r} has no value.{hint} Give it in params. The factors are: {factors}."
                arguments.point_at(name, request.formulas.values(), problem)
        for name in given.keys() - request.params.keys() - set(request.names):
            hint = arguments.suggestion(name, request.names)
            known = ", ".join(request.names) or "none"
            raise InputError(f"unknown parameter {name!r}.{hint} The parameters are: {known}.")
        return checked_parameters(request.model, {name: values[name] for name in request.names})

    def _starts(self, x0: Any) -> dict[str, np.ndarray]:
        starts = by_factor("x0", x0, self._system.model.factors, complete=True)
        for name, start in starts.items():
            _refuse_law(f"x0 of {name}", start)
        return {name: arguments.reals(f"x0 of {name}", start) for name, start in starts.items()}

    def _problem(self, values: dict[str, Any], starts: dict[str, np.ndarray], T: np.ndarray) -> dict[str, Any]:
        request = self._system
        problem: dict[str, Any] = {"quantity": self.quantity, "scheme": self.scheme, **request.model.described()}
        problem |= {own: text for own, text in request.model.texts.items() if own in ("f", "rebate", "running")}
        problem |= request.options | {"params": {name: stored(value) for name, value in values.items()}}
        return problem | {"x0": {name: stored(start) for name, start in starts.items()}, "T": stored(T)}


def _horizons(T: Any) -> np.ndarray:
    _refuse_law("T", T)
    horizons = arguments.horizons(T)
    if np.isinf(horizons).any():
        raise InputError("T = inf is not supported for a system: give a finite horizon")
    return horizons


def _rate(jumps: Any, horizon: float) -> float | None:
    if jumps is None:
        return None
    if not (isinstance(jumps, Exponential) and jumps.is_plain):
        raise InputError(f"for a system, jumps must be Exponential(rate) with a plain number, not {jumps!r}")
    if jumps.expected_jumps(horizon) > MOST_STEPS:
        raise InputError(f"{jumps} would take over {MOST_STEPS} steps a path. Make the jumps rarer.")
    return float(jumps.expected_jumps(1.0))
