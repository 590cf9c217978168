"""Points whose answer needs no simulation: T = 0, a start on or past a barrier, a z outside the domain."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError, NumericalError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import WALL, Facts
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.epochs import SAME_TIME
from killedsde.runtime.planning.sides import LOWER, SIDES, UPPER

_AT_BIRTH = 1e-26  # of the horizon: a time that is past a jump at t = 0, and before all else


class Edges(NamedTuple):
    settled: np.ndarray
    values: np.ndarray  # by [bank, point]; zero where not settled
    warnings: list[str]


def _levels(model: Model, t: np.ndarray, checked: np.ndarray) -> np.ndarray:
    """By [side, bank, time]: the barriers that hold at these times, which are infinite where none does."""
    levels = model.inspect(t, 0.0, at.LOWER_LEVEL, at.UPPER_LEVEL, tangents=True)
    if not model.facts.monitors:
        return levels
    on_date = np.zeros(len(t), bool)
    if len(checked):
        nearest = checked[checked.searchsorted(t * (1 - SAME_TIME)).clip(max=len(checked) - 1)]
        on_date = abs(nearest - t) <= SAME_TIME * t
    for name in model.facts.monitors:
        levels[SIDES[name].number, 0, ~on_date] = SIDES[name].outward * np.inf
    return levels


def _first_levels(model: Model, x0: np.ndarray, T: np.ndarray, checked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By [bank, point]: the lower and the upper barrier that the starts meet."""
    lower, upper = _levels(model, np.zeros(len(x0)), checked)
    if lower[0, 0] >= upper[0, 0]:
        raise InputError(f"the barriers cross at t = 0: lower ({lower[0, 0]:g}) must be below upper ({upper[0, 0]:g})")
    if model.facts.timed:
        # A barrier may step inward at once, or have no value at t = 0 itself. Under a root of t it only seems to step.
        next_lower, next_upper = _levels(model, _AT_BIRTH * np.minimum(T, 1), checked[:0])
        _require_values(next_lower, next_upper)
        slack = 1e-12 * abs(x0)
        lower = np.where((next_lower[0] > lower[0] + slack + 1e-12) | np.isnan(lower[0]), next_lower, lower)
        upper = np.where((next_upper[0] < upper[0] - slack - 1e-12) | np.isnan(upper[0]), next_upper, upper)
    else:
        _require_values(lower, upper)
    return lower, upper


def _require_values(lower: np.ndarray, upper: np.ndarray) -> None:
    for name, level in (("lower", lower), ("upper", upper)):
        if np.isnan(level[0]).any():
            raise InputError(f"the {name} barrier is not finite at t = 0")


def _stays_on(place: np.ndarray, level: np.ndarray) -> np.ndarray:
    """By point: whether it is on this barrier, and the parameters of a derivative do not move the barrier off it."""
    return np.asarray((place == level[0]) & (level[1:] == 0).all(axis=0))


def _dead_at_once(facts: Facts, x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which starts need no paths because they are killed at once, and which of those are strictly past a barrier."""
    past = (x0 < lower[0]) | (x0 > upper[0])
    dead = past.copy()
    for side, level in ((LOWER, lower), (UPPER, upper)):
        if side.kind(facts) == WALL:
            beyond = side.outward * (x0 - level[0]) > 0
            if beyond.any():
                raise InputError(f"x0 = {x0[beyond][0]:g} is beyond the {side.name} wall")
        elif side.name in facts.monitors:
            dead |= x0 == level[0]
        elif not facts.moves_x0:  # a derivative that parts x0 from the barrier is one-sided, and has to be estimated
            dead |= _stays_on(x0, level)
    return dead, past


def _outside(model: Model, x0: np.ndarray, T: np.ndarray, z: np.ndarray, checked: np.ndarray) -> np.ndarray:
    """Where the density at z is 0: past a barrier, on one that kills, or where σ has not the sign that it has at x0."""
    facts = model.facts
    lower, upper = _levels(model, T, checked)
    on_barrier = (z == lower[0]) | (z == upper[0])
    outside = (z < lower[0]) | (z > upper[0])
    if not (facts.monitors or WALL in facts.ends or facts.order):
        outside |= _stays_on(z, lower) | _stays_on(z, upper)
    at_z = model.inspect(T, z, at.SIGMA)[0]
    at_start = model.inspect(T, x0, at.SIGMA)[0]
    # From a zero of σ, paths may go to either side.
    same_side = np.where(at_start == 0, abs(at_z), at_z * np.sign(at_start)) > 0
    return np.asarray(outside | (~same_side & (z != x0) & ~on_barrier))


@np.errstate(all="ignore")
def settle(
    model: Model, x0: np.ndarray, T: np.ndarray, z: np.ndarray | None, checked: np.ndarray, density: bool
) -> Edges:
    """`density` says that the quantity is one, in z or in time. A density that is settled is 0."""
    facts = model.facts
    lower, upper = _first_levels(model, x0, T, checked)
    dead, past = _dead_at_once(facts, x0, lower, upper)
    now = (T == 0) & ~dead
    settled = dead | now
    values = np.zeros((facts.banks, len(x0)))
    if z is not None:
        if (now & (z == x0)).any():
            raise InputError("at T = 0 the density is a point mass at z = x0. Use T > 0.")
        settled |= _outside(model, x0, T, z, checked)
    elif density and not facts.barriers:  # there is nothing to hit
        settled[:] = True
    if not settled.any():
        return Edges(settled, values, [])

    if now.any() and not density:
        values[:, now] = model.inspect(0.0, x0[now], at.AT_ONCE, tangents=True)[0]
    if dead.any() and not density:
        level = np.where(x0 <= lower[0], lower, upper)[:, dead]
        values[:, dead] = model.inspect(0.0, level, at.WHEN_DEAD, tangents=True)[0]
    failed = ~np.isfinite(values).all(axis=0)
    if failed.any():
        raise NumericalError(f"the payoff or the rebate is not finite at x0 = {x0[failed][0]:g}")
    warnings = []
    if past.any():
        warnings.append(f"x0 = {x0[past][0]:g} is past the barrier, so the process is killed at once.")
    return Edges(settled, values, warnings)
