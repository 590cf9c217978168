"""Refusing models for which the method does not hold."""

from typing import NoReturn

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.jumps import find_jumps

_SMOOTH_IT = "Smooth it (a steep tanh can stand in for a step, and sqrt(u^2 + eps) for abs(u))"
_FAULTS = "jumps or is not finite", "has a kink", "has a jump in its second derivative"
_INSIDE = np.linspace(0, 1, 65) ** 1.001 * (1 - 2e-9) + 1e-9  # misses both ends, and round numbers


def _jumps(model: Model, roles: tuple[str, ...], grid: np.ndarray, t: float | None) -> list[tuple[str, float]]:
    """Jumps of the outputs with these roles: in x at time t, or else in time at x0."""
    names = [name for name in model.module.probes["regularity"] if name.split(":")[0] in (*roles, "switch")]
    if all(name.startswith("switch") for name in names):
        return []

    def evaluate(points: np.ndarray) -> np.ndarray:
        seen = model.probe("regularity", *((points, model.constants[at.X0]) if t is None else (t, points)))
        return np.array([seen[name] for name in names])

    def floors(typical: np.ndarray) -> np.ndarray:
        # A derivative that is zero but for rounding is measured against the one before it.
        for k, name in enumerate(names):
            if k and not name.endswith(":0") and name.split(":")[1] == names[k - 1].split(":")[1]:
                typical[k] += typical[k - 1] / (grid[-1] - grid[0])
        return typical

    return [(names[row], where) for row, where in find_jumps(evaluate, grid, floors)]


def stops(model: Model, end: float) -> np.ndarray:
    """The times at which the chain's drift or the discount jumps. Refuses the jumps that would bias."""
    if not model.module.facts.timed:
        return np.empty(0)
    for name, values in model.probe("regularity", [0.0, end], model.constants[at.X0]).items():
        if name.startswith("stop:") and name.endswith(":1") and not np.isfinite(values).all():
            raise InputError(
                f"{name.split(':')[1]} has no finite rate of change at t = {end * np.isfinite(values[0]):.6g}, and "
                "the weights need one. Shift the time a little, as in sqrt(t + 0.001) for sqrt(t)."
            )
    found = _jumps(model, ("t", "stop"), end * _INSIDE, None)
    for name, where in found:
        if name.startswith("t:"):
            raise InputError(
                f"{name.split(':')[1]} {_FAULTS[0]} at t = {where:.6g}, which would bias the result. "
                "Replace the jump by a short ramp or a steep tanh; a kink in time is fine."
            )
    times = np.sort([where for _, where in found])
    return times[np.diff(times, append=np.inf) > 1e-9 * end]


def require_smooth(model: Model, t: float, low: float, high: float) -> None:
    """Refuse a jump or kink that the weights would miss, at time t, between two places of the chain."""
    if not any(name.startswith("x:") for name in model.module.probes["regularity"]):
        return
    grid = np.sort(model.probe("survey", t, low + (high - low) * _INSIDE)["x"])
    for name, where in _jumps(model, ("x",), grid, t):
        role, formula, order = name.split(":")
        if role == "x":
            when = f", t = {t:.6g}" if model.module.facts.timed else ""
            where = 0.0 if abs(where) < 1e-9 * (grid[-1] - grid[0]) else where
            raise InputError(
                f"{formula} {_FAULTS[int(order)]} at x = {where:.6g}{when}, inside the domain, which would bias "
                f"this quantity. {_SMOOTH_IT}, or put a barrier before that point."
            )


def require_corridor(model: Model, end: float) -> np.ndarray:
    """Refuse barriers that meet. Returns times that resolve the gap between them, and its narrowest points."""
    times = np.linspace(0, end, 129 if model.module.facts.frame_moves else 2)
    for _ in range(60):
        seen = model.probe("inspect", times, model.constants[at.X0])
        gap = seen["upper"] - seen["lower"]
        closed = ~(gap > 1e-9 * gap[0]) | (gap[0] <= 0)
        if closed.any():
            raise InputError(
                f"the barriers meet or cross by t = {times[closed.argmax()]:.6g}: lower must stay below upper "
                "up to T. Shorten T, or keep them apart."
            )
        # Halve the cells over which the gap changes much, or that a dip could hide in.
        change = np.r_[0, abs(np.diff(gap)), 0]
        nearby = np.maximum(change[1:-1], np.maximum(change[:-2], change[2:]))
        coarse = nearby > 0.05 * np.minimum(gap[:-1], gap[1:])
        if not coarse.any():
            break
        times = np.sort(np.r_[times, (times[:-1] + times[1:])[coarse] / 2])
    return times


def require_volatility(model: Model, end: float) -> None:
    """Refuse a σ that vanishes at the start or on a barrier, or that is a power law with a root in reach."""
    facts, x0 = model.module.facts, model.constants[at.X0]
    times = np.linspace(0, end, 129 if facts.frame_moves else 1)
    seen = model.probe("inspect", times, x0)
    sign = np.sign(seen["sigma"][0])
    if abs(sign) != 1:
        refuse_point(model, 0.0, x0, "the start")
    for name in facts.barriers:
        if not np.isfinite(seen[name]).all():
            raise InputError(f"the {name} barrier is not finite at t = {times[np.isfinite(seen[name]).argmin()]:.6g}")
        sigma = sign * model.probe("inspect", times, seen[name])["sigma"]
        sound = (sigma > 0) & (sigma < np.inf)
        if not sound.all():
            k = sound.argmin()
            raise InputError(
                f"sigma vanishes, changes sign or is not finite at or before the {name} barrier, "
                f"x = {seen[name][k]:.6g}, t = {times[k]:.6g}. Move the barrier to where sigma is positive, "
                "or leave it out if paths cannot reach it."
            )
    if "root" in seen and 0 != seen["exponent"][0] < 1:
        root = seen["root"][0]
        if ("lower" if root < x0 else "upper") not in facts.barriers:
            root = 0.0 if abs(root) < 1e-12 * abs(x0) else root
            raise InputError(
                f"sigma {'vanishes' if seen['exponent'][0] > 0 else 'is infinite'} at x = {root:.6g}, which paths "
                f"can reach, and the method does not hold there. Add {'a lower' if root < x0 else 'an upper'} "
                "barrier before it; one that paths hardly meet hardly changes the answer."
            )


def describe_point(model: Model, t: float, x: float) -> str:
    """The coefficients at a point, for a message."""
    seen = model.probe("inspect", t, x)
    names = ["b", "sigma"] + [name for name in ("discount", "f", "rebate") if not np.isfinite(seen[name])]
    return f"x = {x:.6g}, t = {t:.6g}, where " + ", ".join(f"{name} = {seen[name]:.6g}" for name in names)


def refuse_point(model: Model, t: float, x: float, what: str) -> NoReturn:
    raise InputError(
        f"the method does not hold near {what}, {describe_point(model, t, x)}: sigma vanishes or has a kink or "
        f"jump, or a coefficient is not finite or explodes. {_SMOOTH_IT}, or put a barrier before that point."
    )
