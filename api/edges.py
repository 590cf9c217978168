"""Points whose answer needs no simulation: T = 0, a start on or past a barrier, a z outside the domain."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError, NumericalError
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.checks import require_corridor

_AT_ONCE = {"value": "f", "survival": "f", "delta": "f_slope", "mean_slope": "f_slope"}


class Edges(NamedTuple):
    settled: np.ndarray
    values: np.ndarray  # zero where not settled
    warnings: list[str]


def settle(model: Model, quantity: str, x0: np.ndarray, T: np.ndarray, z: np.ndarray | None) -> Edges:
    barriers, seen = model.module.facts.barriers, model.probe("inspect", 0.0, x0)
    if len(barriers) == 2 and not seen["lower"][0] < seen["upper"][0]:
        require_corridor(model, 0.0)
    lower, upper = seen.get("lower", -np.inf), seen.get("upper", np.inf)
    past = (x0 < lower) | (x0 > upper)
    # On a barrier a derivative in x0 is one-sided, and has to be estimated.
    dead = past if quantity in ("delta", "density_dx") else past | (x0 == lower) | (x0 == upper)
    now, values, warnings = (T == 0) & ~dead, np.zeros(len(x0)), []
    settled = dead | now | (quantity == "hitting_density" and not barriers)
    if now.any() and quantity in _AT_ONCE:
        values[now] = seen[_AT_ONCE[quantity]][now]
    if dead.any() and quantity == "value":
        values[dead] = model.probe("inspect", 0.0, np.clip(x0, lower, upper))["rebate"][dead]
    if past.any():
        warnings.append(f"x0 = {x0[past][0]:g} is past the barrier, so the process is killed at once.")
    if z is not None:
        if (now & (z == x0)).any():
            raise InputError("at T = 0 the density is a point mass at z = x0. Use T > 0.")
        later = model.probe("inspect", T, z)
        lower, upper = later.get("lower", -np.inf), later.get("upper", np.inf)
        settled |= (z < lower) | (z > upper) | (((z == lower) | (z == upper)) & (quantity != "density_dz"))
    if not np.isfinite(values).all():
        raise NumericalError(f"the payoff or the rebate is not finite at x0 = {x0[~np.isfinite(values)][0]:g}")
    return Edges(settled, values, warnings)
