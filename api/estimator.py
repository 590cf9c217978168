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

from killedsde.checking import arguments, missed_dates, options, parameters
from killedsde.checking.parameters import parameter_values, stored
from killedsde.display.progress import Progress
from killedsde.request import Request
from killedsde.result import Result
from killedsde.running import terms
from killedsde.running.jobs import Asked, Jobs
from killedsde.running.variants import Variants
from killedsde.runtime.chain.driver import MOST_STEPS
from killedsde.runtime.errors import EstimateWarning, InputError
from killedsde.runtime.laws import Beta, Law
from killedsde.runtime.native import store
from killedsde.runtime.sampling.run import Run
from killedsde.weights import Weights


class Estimator:
    """Made by `Diffusion.compile`. It may be pickled, and called from several threads at once.

    A run's parameters may call for another module, as a table in place of a number does. `source`, `path` and
    `weights` show the one that ran last.
    """

    def __init__(self, request: Request, source: str) -> None:
        self._request, self._variants = request, Variants(request, source)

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
        return self._request.names

    @property
    def source(self) -> str:
        """The text of the module that runs."""
        return self._variants.last.source

    @property
    def path(self) -> Path:
        """A file that holds `source`."""
        return store.publish(self.source)

    @property
    def weights(self) -> Weights:
        """The weights that the estimator rests on, as SymPy expressions, by name."""
        return self._variants.last.weights

    def run(
        self,
        x0: ArrayLike,
        T: ArrayLike,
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
    ) -> Result:
        """Estimate from x0 at time T, and at z for a density. These three and the parameters broadcast.

        Give `paths`; or the standard error to reach, as `tol` or as a share `rtol` of each value, with `paths` as
        the ceiling. With none of them it aims at rtol=1e-5, within about a second's work. `paths=0` gives the guide's
        figure alone, which is quick but unchecked.
        """
        started, values = time.perf_counter(), self._parameters(params)
        points = self._points(x0, T, z)
        arrays = {f"parameter {name!r}": value for name, value in values.items() if isinstance(value, np.ndarray)}
        shape = options.broadcast_shape(points | arrays)
        goal = options.checked_goal(paths, tol, rtol)
        seed = options.checked_seed(seed)
        spread = options.checked_spread(threads, executor)
        longest = float(np.max(points["T"], where=points["T"] < np.inf, initial=0))
        self._check_jumps(jumps, longest)
        if not isinstance(guide, bool | np.bool_):
            raise InputError(f"guide must be True or False, not {guide!r}")

        if goal.is_unchecked and (not guide or self.scheme == "reflection"):
            cause = "scheme 'reflection' has none" if guide else "guide=False turns it off"
            raise InputError(f"paths=0 gives the guide's figure alone, and {cause}")

        run = Run(seed, jumps, bool(guide), longest, spread)
        run.warnings += self._missed_dates(points["T"])
        finite = parameters.for_formulas(values)
        with contextlib.closing(Progress(progress)) as bar:
            found = terms.estimate(Jobs(self._variants, finite, run, bar), Asked.of(points, finite, shape), goal)
        if goal.is_unchecked:
            found.stderr[:] = np.nan
        notes = list(dict.fromkeys(run.warnings + run.spread.warnings + options.shortfall(run, goal, found)))
        for note in notes:
            warnings.warn(note, EstimateWarning, stacklevel=2)
        shape += (len(self._request.varied),) * isinstance(self._request.wrt, tuple)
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

    def _parameters(self, params: Mapping[str, Any] | None) -> dict[str, Any]:
        request = self._request
        given = parameter_values(params, request.formulas.values())
        values = request.params | given
        for name in request.names:
            if name not in values:
                arguments.refuse_missing(name, request.formulas.values(), values.keys() - set(request.names))
        for name in given.keys() - request.params.keys() - set(request.names):
            known = ", ".join(request.names) or "none"
            hint = arguments.suggestion(name, request.names)
            raise InputError(f"unknown parameter {name!r}.{hint} The parameters are: {known}.")
        parameters.check(values, request.formulas)
        parameters.warn_of_logarithms(values, request.formulas)
        return {name: values[name] for name in request.names}

    def _missed_dates(self, T: np.ndarray) -> list[str]:
        request = self._request
        checked = [side for side in ("lower", "upper") if side in request.texts and side not in request.walls]
        if request.dates is None or not checked:
            return []
        return missed_dates.warnings_for(np.array(request.dates), T)

    def _points(self, x0: Any, T: Any, z: Any) -> dict[str, np.ndarray]:
        points = {"x0": arguments.reals("x0", x0), "T": arguments.horizons(T)}
        if "z" in self._request.kind.takes:
            if z is None:
                raise InputError(f"{self.quantity} needs z, the point at which to take the density")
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

    def _describe(self, values: dict[str, Any], points: dict[str, np.ndarray]) -> dict[str, Any]:
        request = self._request
        problem: dict[str, Any] = {"quantity": request.quantity, "scheme": request.scheme, **request.texts}
        problem |= request.options | {"params": {name: stored(value) for name, value in values.items()}}
        return problem | {name: stored(array) for name, array in points.items()}


def _restore(request: Request) -> Estimator:
    """The source is derived again, so that a pickle outlives an upgrade."""
    return Estimator(request, request.source())
