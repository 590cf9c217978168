"""Points whose answer needs no simulation: T = 0, a start on or past a barrier, a z outside the domain."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError, NumericalError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import WALL
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.epochs import SAME_TIME

_AT_BIRTH = 1e-26  # of the horizon: a time that is past a jump at t = 0, and before all else


class Edges(NamedTuple):
    settled: np.ndarray
    values: np.ndarray  # by [bank, point]; zero where not settled
    warnings: list[str]


def _levels(model: Model, t: np.ndarray, checked: np.ndarray) -> np.ndarray:
    """By bank: of the barriers that hold at these times, which are infinite where none does."""
    levels = model.inspect(t, 0.0, at.LOWER_LEVEL, at.UPPER_LEVEL, tangents=True)
    if len(checked):
        nearest = checked[checked.searchsorted(t * (1 - SAME_TIME)).clip(max=len(checked) - 1)]
    for level, side, far in zip(levels, ("lower", "upper"), (-np.inf, np.inf), strict=True):
        if side in model.facts.monitors:
            level[0] = np.where(len(checked) > 0 and abs(nearest - t) <= SAME_TIME * t, level[0], far)
    return levels


@np.errstate(all="ignore")
def settle(
    model: Model, x0: np.ndarray, T: np.ndarray, z: np.ndarray | None, checked: np.ndarray, density: bool
) -> Edges:
    """`density` says that the quantity is one, in z or in time."""
    facts, birth = model.facts, _AT_BIRTH * np.minimum(T, 1)
    (lower, upper), (then_lower, then_upper) = _levels(model, 0 * x0, checked), _levels(model, birth, checked[:0])
    if lower[0, 0] >= upper[0, 0]:
        raise InputError(f"the barriers cross at t = 0: lower ({lower[0, 0]:g}) must be below upper ({upper[0, 0]:g})")
    if np.isnan(then_lower[0] + 0 * x0).any() or np.isnan(then_upper[0]).any():
        raise InputError(f"the {'lower' if np.isnan(then_lower[0]).any() else 'upper'} barrier is not finite at t = 0")
    # A barrier may step at once. Under a root of t it only seems to.
    slack = 1e-12 * abs(x0)
    lower = np.where((then_lower[0] > lower[0] + slack + 1e-12) | np.isnan(lower[0]), then_lower, lower)
    upper = np.where((then_upper[0] < upper[0] - slack - 1e-12) | np.isnan(upper[0]), then_upper, upper)
    walls = [side for side, kind in zip(facts.barriers, facts.ends, strict=True) if kind == WALL]
    for side, beyond in (("lower", x0 < lower[0]), ("upper", x0 > upper[0])):
        if side in walls and beyond.any():
            raise InputError(f"x0 = {x0[beyond][0]:g} is beyond the {side} wall")
    past = (x0 < lower[0]) | (x0 > upper[0])
    on = ((x0 == lower[0]) & ("lower" not in walls)) | ((x0 == upper[0]) & ("upper" not in walls))
    # On a barrier a derivative at x0 is one-sided, and has to be estimated.
    one_sided = not facts.monitors and facts.moves_x0
    dead, values, warnings = past if one_sided else past | on, np.zeros((facts.banks, len(x0))), []
    now = (T == 0) & ~dead
    settled = dead | now | (density and z is None and not facts.barriers)
    if now.any() and not density:
        values[:, now] = model.inspect(0.0, x0[now], at.AT_ONCE, tangents=True)[0]
    if dead.any() and not density:
        level = np.where(x0 <= lower[0], lower, upper)[:, dead]
        values[:, dead] = model.inspect(0.0, level, at.WHEN_DEAD, tangents=True)[0]
    if past.any():
        warnings.append(f"x0 = {x0[past][0]:g} is past the barrier, so the process is killed at once.")
    if z is not None:
        if (now & (z == x0)).any():
            raise InputError("at T = 0 the density is a point mass at z = x0. Use T > 0.")
        lower, upper = _levels(model, T, checked)[:, 0]
        sigma = model.inspect(T, z, at.SIGMA)[0]
        sigma *= np.sign(model.inspect(T, x0, at.SIGMA)[0]) + (model.inspect(T, x0, at.SIGMA)[0] == 0) * np.sign(sigma)
        vanishes = not (facts.monitors or walls) and facts.order == 0 and not facts.varies_parameters
        settled |= (
            (z < lower)
            | (z > upper)
            | (((z == lower) | (z == upper)) & vanishes)
            | (~(sigma > 0) & (z != x0) & (z != lower) & (z != upper))
        )
    if not np.isfinite(values).all():
        raise NumericalError(
            f"the payoff or the rebate is not finite at x0 = {x0[~np.isfinite(values).all(axis=0)][0]:g}"
        )
    return Edges(settled, values, warnings)
