"""The options of a run, checked; and whether the run did what they asked."""

import secrets
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from killedsde.checking import arguments
from killedsde.runtime.errors import InputError
from killedsde.runtime.sampling.cores import all_cores
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Estimates, Run
from killedsde.runtime.sampling.spread import Spread


def checked_seed(seed: Any) -> int:
    """A fresh one for None."""
    return secrets.randbits(48) if seed is None else arguments.whole("seed", seed, 0)


def checked_spread(threads: Any, executor: Executor | None) -> Spread:
    count = all_cores() if threads is None else arguments.whole("threads", threads, 1)
    if executor is not None and not (hasattr(executor, "submit") and hasattr(executor, "map")):
        raise InputError("executor must be a concurrent.futures.Executor, such as client.get_executor()")
    return Spread(count, executor)


_UNDERFLOW = 1e-290  # an error this small is that of a value below the range of doubles, which no run can improve


def checked_goal(paths: Any, tol: Any, rtol: Any) -> Goal:
    for name, value in {"tol": tol, "rtol": rtol}.items():
        if value is not None and not arguments.real(name, value) > 0:
            raise InputError(f"{name} must be positive, not {value!r}")
    count = None if paths is None else arguments.whole("paths", paths, 0)
    if count == 1:
        raise InputError("paths must be at least 2, or 0 for the guide's figure alone")
    if count and count > 10**13:
        raise InputError(f"paths must be at most 1e13, not {paths!r}")
    return Goal(count, tol and float(tol), rtol and float(rtol))


def shortfall(run: Run, goal: Goal, found: Estimates) -> list[str]:
    if run.interrupted:
        unreached = " Points that it had not reached are NaN." * bool(np.isnan(found.mean).any())
        return [f"The run was interrupted: this is the estimate so far.{unreached}"]
    if goal.tol is None and goal.rtol is None:
        return []
    missed = found.stderr > goal.errors(found.mean, np.array(max(goal.tol or 0.0, _UNDERFLOW)))
    if not missed.any():
        return []
    asked = " and ".join(f"{name} = {value:g}" for name, value in (("tol", goal.tol), ("rtol", goal.rtol)) if value)
    worst = np.where(missed, found.stderr, 0).argmax()
    cause = "the value is 0 but for rounding, rounding is as large as that, or the variance was uneven"
    if run.stopped_at:
        cause = f"the ceiling of {run.stopped_at} paths stopped the run first. Raise paths"
    where = f" at {missed.sum()} of {missed.size} points" * (missed.size > 1)
    return [f"The standard error {found.stderr.flat[worst]:.2g} is above {asked}{where}: {cause}."]


def broadcast_shape(points: Mapping[str, np.ndarray]) -> tuple[int, ...]:
    try:
        shape = np.broadcast_shapes(*(array.shape for array in points.values()))
    except ValueError:
        shapes = ", ".join(f"{name} has shape {array.shape}" for name, array in points.items())
        raise InputError(f"the arrays do not broadcast: {shapes}") from None
    arguments.limit_points(shape)
    if 0 in shape:
        raise InputError(f"there is nothing to estimate: one of {', '.join(points)} is empty")
    return shape
