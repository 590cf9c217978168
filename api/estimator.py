"""A compiled quantity of a model."""

import contextlib
import time
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from killedsde import laws
from killedsde.averaging.curves import CurveSolver, has_hitting_density, suits_curves
from killedsde.averaging.given import estimate_given
from killedsde.averaging.inputs import gather, with_formulas_read
from killedsde.averaging.solves import Modules, Solver
from killedsde.checking import arguments, events, missed_dates, options, parameters
from killedsde.checking.parameters import parameter_values, stored
from killedsde.display.progress import Progress
from killedsde.drawing.draws import Draws
from killedsde.drawing.sample import sample
from killedsde.request import Request
from killedsde.result import Result
from killedsde.runtime.chain.driver import MOST_STEPS
from killedsde.runtime.distribution import Distribution
from killedsde.runtime.errors import EstimateWarning, InputError
from killedsde.runtime.laws import Beta, Law
from killedsde.runtime.native import store
from killedsde.runtime.sampling.run import Run
from killedsde.table import Table
from killedsde.weights import Weights


class Estimator:
    """Made by `Diffusion.compile`. It may be pickled, and called from several threads at once.

    A run's parameters may call for another module, as a table in place of a number does. `source`, `path` and
    `weights` show the one that ran last.
    """

    def __init__(self, request: Request, source: str) -> None:
        self._request = request
        self._modules = Modules(request, source)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._request,)

    def __repr__(self) -> str:
        formulas = ", ".join(f"{role}={text!r}" for role, text in self._request.texts.items())
        return f"<Estimator of {self.quantity} by {self.scheme}: {formulas}>"

    @property
    def quantity(self) -> str:
        return self._request.quantity

    @property
    def scheme(self) -> str:
        return self._request.scheme

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of those that the quantity depends on."""
        return tuple(parameters.needed(self._request.names, [], self._request.params))

    @property
    def source(self) -> str:
        """The text of the module that runs."""
        return self._modules.own.last.source

    @property
    def path(self) -> Path:
        """A file that holds `source`."""
        return store.publish(self.source)

    @property
    def weights(self) -> Weights:
        """The weights that the estimator rests on, as SymPy expressions, by name."""
        return self._modules.own.last.weights

    def run(
        self,
        x0: ArrayLike | Distribution,
        T: ArrayLike | Distribution,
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
        """Estimate from x0 at time T, and at z for a density. These three and the parameters broadcast.

        x0 and T may be formulas in parameters. They and any parameter may be laws, and the answer is then the mean.

        Give `paths`; or the standard error to reach, as `tol` or as a share `rtol` of each value, with `paths` as
        the ceiling. With none of them it aims at rtol=1e-5, within about a second's work. `paths=0` gives the guide's
        figure alone, which is quick but unchecked.
        """
        started = time.perf_counter()
        points = self._points(x0, T, z, side)
        values = self._parameters(params, points)
        goal = options.checked_goal(paths, tol, rtol)
        seed = options.checked_seed(seed)
        spread = options.checked_spread(threads, executor)
        horizons = points["T"] if isinstance(points["T"], np.ndarray) else np.zeros(1)
        longest = float(np.max(horizons, where=horizons < np.inf, initial=0))
        self._check_jumps(jumps, longest)
        if not isinstance(guide, bool | np.bool_):
            raise InputError(f"guide must be True or False, not {guide!r}")

        if goal.is_unchecked and (not guide or self.scheme == "reflection"):
            cause = "scheme 'reflection' has none" if guide else "guide=False turns it off"
            raise InputError(f"paths=0 gives the guide's figure alone, and {cause}")

        run = Run(seed, jumps, bool(guide), longest, spread)
        run.warnings += self._missed_dates(horizons)
        with contextlib.closing(Progress(progress)) as bar:
            is_curve = run.guided and suits_curves(self._request, points, values)
            solver = (CurveSolver if is_curve else Solver)(self._modules, _tables(values), run, bar)
            inputs = gather(self._request, points, values, solver.costly)
            found = estimate_given(solver, inputs, goal)
        if run.longest > longest:  # T's law or formula has only now been read
            self._check_jumps(jumps, run.longest)
        if goal.is_unchecked:
            found.stderr[:] = np.nan
        notes = list(dict.fromkeys(run.warnings + run.spread.warnings + options.shortfall(run, goal, found)))
        for note in notes:
            warnings.warn(note, EstimateWarning, stacklevel=2)
        shape = (*inputs.shape, len(self._request.wrt)) if isinstance(self._request.wrt, tuple) else inputs.shape
        mean, stderr, figure = (array.reshape(shape) if shape else float(array[0, 0]) for array in found)
        asked: dict[str, Any] = {
            "paths": goal.paths,
            "tol": goal.tol,
            "rtol": goal.rtol,
            "guide": None if guide else False,
        }
        asked |= {"seed": seed, "jumps": jumps and jumps.to_dict()}
        return Result(
            mean=mean,
            stderr=stderr,
            paths=run.paths,
            steps=float(run.steps / max(run.simulated, 1)),
            seed=seed,
            jumps=run.law,
            seconds=time.perf_counter() - started,
            warnings=notes,
            interrupted=run.interrupted,
            problem=self._describe(values, points) | {key: value for key, value in asked.items() if value is not None},
            guide=figure if run.solved else None,
        )

    def _sample(self, x0: Any, T: Any, size: Any, params: Any, seed: Any, threads: Any, progress: Any) -> Draws:
        """`Diffusion.sample`, for which this estimates the hitting probability."""
        points = self._points(x0, T, None, None)
        values = self._parameters(params, points)
        lengths = size if isinstance(size, tuple | list) else [size]
        shape = tuple(arguments.whole("size", length, 1) for length in lengths)
        if not has_hitting_density(self._request, values):
            raise InputError(
                "sample needs barriers that are watched all the time and move continuously: with dates or steps, "
                "paths also end between the barriers' places. hitting_probability gives the chances of those times"
            )
        run = Run(options.checked_seed(seed), None, True, 0.0, options.checked_spread(threads, None))
        with contextlib.closing(Progress(progress)) as bar:
            solver = CurveSolver(self._modules, _tables(values), run, bar)
            given = with_formulas_read(gather(self._request, points, values, solver.costly))
            draws = sample(solver, given, shape, run.seed)
        for note in draws.warnings:
            warnings.warn(note, EstimateWarning, stacklevel=3)
        return draws

    def _parameters(self, params: Mapping[str, Any] | None, points: dict[str, Any]) -> dict[str, Any]:
        """Those that the formulas, x0, T and the laws mention."""
        request = self._request
        given = parameter_values(params, request.formulas.values())
        values = request.params | given
        names = parameters.needed(request.names, points.values(), values)
        for name in names:
            if name not in values:
                own = [parsed for what, value in (values | points).items() for parsed in laws.formulas_in(value, what)]
                arguments.refuse_missing(name, [*request.formulas.values(), *own], values.keys() - set(names))
        known = f"The parameters are: {', '.join(names) or 'none'}."
        for name in given.keys() - request.params.keys() - set(parameters.needed(names, request.params.values(), {})):
            raise InputError(f"unknown parameter {name!r}.{arguments.suggestion(name, names)} {known}")
        for name in set(request.wanted) - set(names):
            raise InputError(f"wrt: {name!r} is not a parameter of {self.quantity} here, nor of x0 or T. {known}")
        parameters.check(values, request.formulas)
        parameters.warn_of_logarithms(values, request.formulas)
        return {name: values[name] for name in names}

    def _missed_dates(self, T: np.ndarray) -> list[str]:
        request = self._request
        checked = [side for side in ("lower", "upper") if side in request.texts and side not in request.walls]
        found = missed_dates.warnings_for(events.all_dates(request.dates), T) if checked else []
        for kind, dated in (("shift", request.shifts), ("coupon", request.coupons)):
            found += missed_dates.for_events(kind, np.array([time for time, _ in dated]), T)
        return found

    def _points(self, x0: Any, T: Any, z: Any, side: Any) -> dict[str, Any]:
        points = {"x0": parameters.point("x0", x0), "T": parameters.point("T", T)}
        if side is not None:
            if "side" not in self._request.kind.takes or self._request.side != "both":
                raise InputError("side in a run is for a hitting density or probability that was compiled with no side")
            points["side"] = arguments.sides(side)
        if "z" in self._request.kind.takes:
            if z is None:
                raise InputError(f"{self.quantity} needs z, the point at which to take the density")
            if isinstance(z, Distribution):
                raise InputError("z cannot have a law: only x0, T and parameters can")
            points["z"] = arguments.reals("z", z)
        elif z is not None:
            warnings.warn(f"z does not enter {self.quantity}, and is ignored", stacklevel=3)
        return points

    def _check_jumps(self, jumps: Any, horizon: float) -> None:
        if not isinstance(jumps, Law | None):
            raise InputError(f"jumps must be Exponential(rate) or Beta(a, b, scale), not {jumps!r}")
        if jumps and not jumps.is_plain:
            raise InputError(f"the law of jumps takes plain, positive numbers, not {jumps!r}")
        if isinstance(jumps, Beta) and jumps.scale <= horizon and self.scheme == "reflection":
            raise InputError(
                f"the scale of the Beta law ({jumps.scale:g}) must exceed T ({horizon:g}): otherwise the long "
                "steps are never drawn, and the result is biased"
            )
        if jumps and jumps.expected_jumps(horizon) > 10 * MOST_STEPS:
            raise InputError(f"{jumps} would take over {10 * MOST_STEPS} steps a path. Make the jumps rarer.")

    def _describe(self, values: dict[str, Any], points: dict[str, Any]) -> dict[str, Any]:
        request = self._request
        problem: dict[str, Any] = {"quantity": request.quantity, "scheme": request.scheme, **request.texts}
        problem |= request.options | {"params": {name: stored(value) for name, value in values.items()}}
        return problem | {"sides" if name == "side" else name: stored(value) for name, value in points.items()}


def _tables(values: Mapping[str, Any]) -> dict[str, Table]:
    return {name: value for name, value in values.items() if isinstance(value, Table)}


def _restore(request: Request) -> Estimator:
    """The source is derived again, so that a pickle outlives an upgrade."""
    return Estimator(request, request.source())
