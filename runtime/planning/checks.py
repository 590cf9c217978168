"""Refusing models for which the method does not hold, each by its cause."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain.driver import MOST_STEPS
from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import WALL
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.epochs import Epochs
from killedsde.runtime.planning.formulas import Formulas
from killedsde.runtime.planning.sides import SIDES

_BOUNDED = -1  # the order of smoothness that asks only for finite values
_FAULTS = {_BOUNDED: "is not finite", 0: "jumps", 1: "has a kink", 2: "has a jump in its second derivative"}
_SHOWN = {"b": at.B_FORMULA, "sigma": at.SIGMA}
_SHOWN_IF_FAULTY = {"discount": at.DISCOUNT, "f": at.F_FORMULA, "rebate": at.REBATE, "running": at.RUNNING}


class Box(NamedTuple):
    """For each epoch, the range of x that paths reach."""

    low: np.ndarray
    high: np.ndarray


def describe(model: Model, t: float, x: float) -> str:
    """The formulas at a point, for a message."""
    rows = _SHOWN | _SHOWN_IF_FAULTY
    seen = dict(zip(rows, model.inspect(t, x, *rows.values())[:, 0], strict=True))
    shown = [f"{name} = {value:.6g}" for name, value in seen.items() if name in _SHOWN or not np.isfinite(value)]
    return f"x = {x:.6g}, t = {_tidy(t, 1e-11):.6g}, where {', '.join(shown)}"


def _tidy(value: float, scale: float) -> float:
    return 0.0 if abs(value) < 1e-9 * scale < np.inf else value


def sign_of_sigma(model: Model, epochs: Epochs, x: float) -> float:
    """At the start. Refuses a σ that is 0 or not finite there."""
    sigma = model.inspect(epochs.first[0], x, at.SIGMA)[0, 0]
    if not 0 < abs(sigma) < np.inf:
        state = "0" if sigma == 0 else "not finite"
        raise InputError(f"sigma is {state} at the start, {describe(model, epochs.first[0], x)}")
    return float(np.sign(sigma))


def fault(model: Model, formulas: Formulas, epochs: Epochs, box: Box) -> InputError | None:
    """What is wrong with the model in the box, if anything."""
    boxes = epochs.first, epochs.last, box.low, box.high

    def place(t: float, x: float) -> str:
        span = float(box.high.max() - box.low.min())
        named = [] if np.isnan(x) else [f"x = {_tidy(x, span):.6g}"]
        if model.facts.timed and not np.isnan(t):
            named.append(f"t = {_tidy(t, epochs.last[-1]):.6g}")
        return ", ".join(named) or "a place that floating point cannot hold"

    if zero := formulas.zero("sigma", *boxes):
        return InputError(
            f"sigma vanishes at {place(*zero)}, within reach of the paths, and the method needs noise there"
        )
    b_order, sigma_order = model.facts.smoothness
    for role, order in {"sigma": sigma_order, "b": b_order, "discount": _BOUNDED, "running": _BOUNDED}.items():
        if rough := formulas.rough(role, order, *boxes):
            problem = f"{role} {_FAULTS[rough.order]} at {place(rough.t, rough.x)}, within reach of the paths"
            if rough.order != _BOUNDED:
                problem += ", which would bias the result"
            return InputError(problem)
    return None


def require_still_walls(model: Model, epochs: Epochs) -> None:
    """Refuse a wall that steps into the domain on a date."""
    if len(epochs.first) == 1:
        return
    for side in SIDES.values():
        if side.kind(model.facts) != WALL:
            continue
        before = model.inspect(epochs.last[:-1], 0.0, side.level)[0]
        after = model.inspect(epochs.first[1:], 0.0, side.level)[0]
        steps = side.inward * (after - before) > 1e-9 * (abs(before) + abs(after)) + 1e-10
        if steps.any():
            raise InputError(
                f"the {side.name} wall jumps over paths at t = {epochs.first[1:][steps][0]:.6g}, which is not supported"
            )


def runaway(model: Model, t: float, x: float) -> InputError:
    """For a place beyond which the chain's coefficients are not finite, though no formula breaks before it."""
    b, sigma = model.inspect(t, x, at.B_FORMULA, at.SIGMA)[:, 0]
    cause = "the process explodes" if max(abs(x), abs(b), abs(sigma)) > 1e30 else "the drift over sigma is not finite"
    return InputError(f"{cause} within reach of the paths, just beyond {describe(model, t, x)}")


def too_stiff(place: str) -> InputError:
    return InputError(f"a path would take over {MOST_STEPS:,} steps: the drift changes too fast near {place}")
