"""A compiled quantity of a model."""

import dataclasses
import functools
import secrets
import time
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from killedsde import arguments
from killedsde.codegen.load import load
from killedsde.edges import settle
from killedsde.request import USED_BY, Request
from killedsde.result import Result
from killedsde.runtime.errors import EstimateWarning, InputError
from killedsde.runtime.laws import Beta, Law
from killedsde.runtime.native import layout, store
from killedsde.runtime.native.module import Model, Module
from killedsde.runtime.planning.plan import MOST_STEPS, Plan, make_plan
from killedsde.runtime.sampling.cores import all_cores
from killedsde.runtime.sampling.tuning import Goal
from killedsde.sampling import Sampling
from killedsde.weights import Weights


class Estimator:
    """Made by `Diffusion.compile`. It may be pickled, and called from several threads at once."""

    def __init__(self, request: Request, source: str) -> None:
        self._request, self._source = request, source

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
    def source(self) -> str:
        """The text of the module that runs."""
        return self._source

    @property
    def path(self) -> Path:
        """A file that holds `source`."""
        return store.publish(self._source)

    @functools.cached_property
    def weights(self) -> Weights:
        """The weights that the estimator rests on, as SymPy expressions, by name."""
        return Weights(self._request.problem, self._request.names)

    def run(
        self,
        x0: ArrayLike,
        T: ArrayLike,
        *,
        z: ArrayLike | None = None,
        paths: float | None = None,
        tol: float | None = None,
        seed: int | None = None,
        params: Mapping[str, float] | None = None,
        jumps: Law | None = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Estimate from x0 at time T, and at z for a density. These three broadcast.

        Give `paths`, or `tol` for the standard error to reach, with `paths` as the ceiling. With neither, a
        pilot sizes the run for a relative error of 0.1%, or for a few seconds' work if that is less.
        """
        started, values = time.perf_counter(), self._parameters(params)
        points = self._points(x0, T, z)
        shape = _shape(points)
        flat = {name: np.broadcast_to(array, shape).ravel() for name, array in points.items()}
        goal = _goal(paths, tol)
        seed = secrets.randbits(48) if seed is None else arguments.whole("seed", seed, 0)
        threads = all_cores() if threads is None else arguments.whole("threads", threads, 1)
        self._check_jumps(jumps, float(flat["T"].max()))
        if executor is not None and not (hasattr(executor, "submit") and hasattr(executor, "map")):
            raise InputError("executor must be a concurrent.futures.Executor, such as client.get_executor()")

        levels = self._request.levels
        constants = np.array([0.0] * layout.PARAMETERS + list(values.values()))
        constants[layout.LOWER], constants[layout.UPPER] = levels.get("lower", 0), levels.get("upper", 0)
        model = Model(load(self._source), constants)
        settled, mean, notes = settle(model, self.quantity, flat["x0"], flat["T"], flat.get("z"))
        groups = list(_groups(model, flat, ~settled))
        sampling, stderr = Sampling(self._source, goal, seed, jumps), np.zeros_like(mean)
        if groups:
            sampling.run([plan for _, plan in groups], threads, executor, progress)
        for k, (members, _) in enumerate(groups):
            tally = sampling.tallies[k] if k < len(sampling.tallies) else None
            mean[members], stderr[members] = (tally.mean, tally.stderr) if tally else (np.nan, np.nan)

        notes = list(dict.fromkeys(notes + sampling.warnings))
        for note in notes:
            warnings.warn(note, EstimateWarning, stacklevel=2)
        asked = {"paths": goal.paths, "tol": goal.tolerance, "seed": seed, "jumps": jumps and jumps.to_dict()}
        simulated = sum(tally.simulated for tally in sampling.tallies)
        return Result(
            mean=mean.reshape(shape) if shape else float(mean[0]),
            stderr=stderr.reshape(shape) if shape else float(stderr[0]),
            paths=max((tally.paths for tally in sampling.tallies), default=0),
            steps=sum(tally.steps for tally in sampling.tallies) / max(simulated, 1),
            seed=seed,
            jumps=sampling.law,
            seconds=time.perf_counter() - started,
            warnings=notes,
            interrupted=sampling.interrupted,
            problem=self._describe(values, points) | {key: value for key, value in asked.items() if value is not None},
        )

    def _parameters(self, params: Mapping[str, float] | None) -> dict[str, float]:
        request = self._request
        given = arguments.parameter_values(params, request.formulas.values())
        values = request.params | given
        for name in request.names:
            if name not in values:
                arguments.refuse_missing(name, request.formulas.values(), values.keys() - set(request.names))
        for name in given.keys() - request.params.keys() - set(request.names):
            known = ", ".join(request.names) or "none"
            hint = arguments.suggestion(name, request.names)
            raise InputError(f"unknown parameter {name!r}.{hint} The parameters are: {known}.")
        return {name: values[name] for name in request.names}

    def _points(self, x0: Any, T: Any, z: Any) -> dict[str, np.ndarray]:
        points = {"x0": arguments.reals("x0", x0), "T": arguments.reals("T", T)}
        if (points["T"] < 0).any():
            raise InputError(f"T must not be negative, and it is {points['T'].min():g}")
        if self.quantity in USED_BY["z"]:
            if z is None:
                raise InputError(f"{self.quantity} needs z, the point at which to take the density")
            points["z"] = arguments.reals("z", z)
        elif z is not None:
            warnings.warn(f"z does not enter {self.quantity}, and is ignored", stacklevel=3)
        return points

    def _check_jumps(self, jumps: Any, horizon: float) -> None:
        if not isinstance(jumps, Law | None):
            raise InputError(f"jumps must be Exponential(rate) or Beta(a, b, scale), not {jumps!r}")
        if isinstance(jumps, Beta) and jumps.scale <= horizon and self.scheme == "reflection":
            raise InputError(
                f"the scale of the Beta law ({jumps.scale:g}) must exceed T ({horizon:g}): otherwise the long "
                "steps are never drawn, and the result is biased"
            )
        if jumps and jumps.expected_jumps(horizon) > 10 * MOST_STEPS:
            raise InputError(f"{jumps} would take over {10 * MOST_STEPS} steps a path. Make the jumps rarer.")

    def _describe(self, values: dict[str, float], points: dict[str, np.ndarray]) -> dict[str, Any]:
        request = self._request
        problem: dict[str, Any] = {"quantity": request.quantity, "scheme": request.scheme, **request.texts}
        problem |= {"side": request.side} if request.side != "both" else {}
        return problem | {"params": values} | {name: array.tolist() for name, array in points.items()}


def _restore(request: Request) -> Estimator:
    """The source is derived again, so that a pickle outlives an upgrade."""
    return Estimator(request, request.source())


def _goal(paths: Any, tol: Any) -> Goal:
    if tol is not None and not arguments.real("tol", tol) > 0:
        raise InputError(f"tol must be positive, not {tol!r}")
    count = None if paths is None else arguments.whole("paths", paths, 2)
    if count and count > 10**13:
        raise InputError(f"paths must be at most 1e13, not {paths!r}")
    return Goal(count, None if tol is None else float(tol))


def _shape(points: dict[str, np.ndarray]) -> tuple[int, ...]:
    try:
        shape = np.broadcast(*points.values()).shape
    except ValueError:
        shapes = ", ".join(f"{name} has shape {array.shape}" for name, array in points.items())
        raise InputError(f"the arrays do not broadcast: {shapes}") from None
    arguments.limit_points(shape)
    if 0 in shape:
        raise InputError(f"there is nothing to estimate: one of {', '.join(points)} is empty")
    return shape


@functools.lru_cache(maxsize=16)
def _plan(module: Module, constants: bytes, x0: float, end: float) -> Plan:
    return make_plan(module, np.frombuffer(constants), x0, end)


def _groups(model: Model, flat: dict[str, np.ndarray], wanted: np.ndarray) -> Iterator[tuple[np.ndarray, Plan]]:
    """The points that can share paths, by rising T, and the plan for them."""
    x0, T, z, module = flat["x0"], flat["T"], flat.get("z"), model.module
    groups: dict[tuple[float, float], list[int]] = {}
    for index in np.flatnonzero(wanted)[np.argsort(T[wanted], kind="stable")]:
        groups.setdefault((x0[index], T[index] * module.facts.one_horizon), []).append(index)
    for members in map(np.array, groups.values()):
        plan = _plan(module, model.constants.tobytes(), float(x0[members[0]]), float(T[members[-1]]))
        plan = plan.observing(module, T[members], None if z is None else z[members])
        reachable = np.isfinite(plan.targets[:, 1])
        if reachable.any():
            yield members[reachable], dataclasses.replace(plan, targets=plan.targets[reachable])
