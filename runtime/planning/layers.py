"""The layer next to a singular end: how near to the end each thing is read, and what that leaves out.

The drift's regular part is a difference of two poles, so it loses its digits near the end. Within the *clamp* it is
therefore continued as a power of the distance, and no step ends there. Payments have no such difference. They are
read almost as near as doubles allow, since much of the mass may lie there: with 2κθ/σ² = 0.04, a sixth of CIR's
paths are below 1e-20.
"""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.kolmogorov import problem_of
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import RETURNS
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.ends import LEAST_LOOSE_GAMMA, End
from killedsde.runtime.planning.question import Question
from killedsde.runtime.planning.sides import SIDES

#: The most by which moving a step's end to the clamp can change the paths' correction, as a share of it.
CLAMP_ERROR = 1e-4
_NEARBY = 10.0  # a start's distance from an end, times this, is a scale of the model
_LEAST_SCALE = 0.01  # but no scale is taken for less than this share of the usual one
_CLEARANCE = 5.0  # of a clamp, over the distance at which the table turns into a power law
_DEEPEST_AT_0 = 1e-60  # in ξ: no payment is read nearer than this to the end at 0
_DEEPEST_AT_1 = 1e-15  # or than this to the one at 1, where ξ has fewer digits
_SECANT = 9.0  # deviations of a step, beyond which it cannot reach an end
_FURTHER = 30.0  # clamps: the second distance from which the drift's power is measured
_NOISE = 1e-7  # a regular drift under this, over the clamp, is rounding
_PROBES = np.array([1.01, 1.3, 1.7, 2.2, 3.0])  # clamps: where the drift is compared with its continuation
_RUNG = 16.0  # between the distances from which a payment's growth is measured
_ROUNDED = 64.0  # a distance of under so many units in the last place counts as not resolved


class Layer(NamedTuple):
    side: int  # the end's number in the chain
    end: End
    clamp: float  # in w
    length: float  # in w: the paths that are near the end spread over about this distance
    mismatch: float  # the most by which the continued drift's slope may be wrong

    def mass(self, distance: float) -> float:
        """About the largest share of the paths that can be within this distance of the end."""
        return float(min(distance / self.length, 1.0) ** (1 + self.end.power))

    def drift_error(self, horizon: float, density: bool) -> float:
        """The relative error that the mismatch leaves in an answer.

        It acts on the paths within the clamp, and through the solution's slope there. A density has no such slope to
        damp it where paths come back, because a wrong divergence makes or loses mass outright.
        """
        if self.end.kind != RETURNS:
            solution_power = min(1 - 2 * self.end.gamma, 2)
        elif density:
            solution_power = 0.0
        else:
            solution_power = 2.0
        damping = (self.clamp / self.length) ** solution_power
        overall = horizon * self.mass(self.clamp) * damping * (1 + abs(self.end.power))
        return float(self.mismatch * (overall + self.clamp**2))


def find_layers(question: Question, model: Model, times: np.ndarray) -> tuple[Model, tuple[Layer, ...]]:
    """The layer at each singular end, and the model with their constants. They are examined at these times."""
    facts = model.facts
    first = problem_of(facts).chain_time(times[0])
    xi, width = model.probe(("start", "frame"), {at.AT_TIME: first, at.STATE: question.x0}, [at.AT, at.WIDTH])
    width = float(width[0])
    usual_length = math.sqrt(question.end)
    if len(facts.barriers) == 2:
        usual_length = min(usual_length, width)

    layers = []
    for side, end in question.singular:
        scale = usual_length
        if end.kind != RETURNS:  # next to such an end, the chance of escaping it is what matters
            scale = float(np.clip(_NEARBY * abs(xi - side).min() * width, _LEAST_SCALE * scale, scale))
        table_end = model.probe(("start",), {at.AT_TIME: first, at.STATE: question.just_inside(end)}, [at.AT])[0, 0]
        clamp = max(scale * end.clamp, _CLEARANCE * abs(table_end - side) * width)

        power = _drift_power(model, times, side, clamp)
        inward = 1 if side == 0 else -1  # in w
        drift, slope = _drift_near(model, times, side, clamp * _PROBES)
        mismatch = abs(slope - power * inward * drift / (clamp * _PROBES[:, None])).max()
        _, further_slope = _drift_near(model, times, side, np.array([0.1 * usual_length]))
        stiffness = abs(further_slope).max()
        length = float(np.fmin(usual_length, 1 / np.sqrt(stiffness)))
        layers.append(Layer(side, end, clamp, length, float(mismatch)))

        on_clamp = {at.AT_TIME: first, at.AT: abs(side - clamp / width)}
        constants = {
            SIDES[end.side].clamp_slot: _state(model, on_clamp),
            slots.CLAMP_LOW + side: clamp,
            slots.DRIFT_POWER_LOW + side: power,
            slots.DEEPEST_LOW + side: _DEEPEST_AT_0 * (usual_length / width) if side == 0 else _DEEPEST_AT_1,
            slots.UNIT_LOW + side: max(abs(xi - side).max() * width, usual_length * math.sqrt(max(end.power, 1))),
            slots.RETURNS_LOW + side: end.kind == RETURNS,
            slots.SECANT_LOW + side: _SECANT if end.power < 1 else 0.0,
        }
        model = model.having(constants)
    return model, tuple(layers)


def _state(model: Model, point: dict[int, float]) -> float:
    return float(model.probe(("frame", "coefficients"), point, [at.STATE])[0, 0])


def _drift_near(model: Model, times: np.ndarray, side: int, distances: np.ndarray) -> np.ndarray:
    """The regular drift, as seen from the end, and its slope: each by [distance, time]."""
    times = problem_of(model.facts).chain_time(times)
    width = model.probe(("frame",), {at.AT_TIME: times}, [at.WIDTH])[0]
    xi = abs(side - distances[:, None] / width).ravel()
    points = {at.AT_TIME: np.tile(times, len(distances)), at.AT: xi}
    rows = [at.DRIFT, at.DRIFT_W, at.WIDTH, at.WIDTH_T]
    drift, slope, width, rate = model.probe(("frame", "coefficients"), points, rows)
    return np.reshape([drift - xi * rate, slope - rate / width], (2, len(distances), -1))


def _drift_power(model: Model, times: np.ndarray, side: int, clamp: float) -> float:
    """The power of the distance that the regular drift goes as. It is 1 where the drift is smooth and vanishes."""
    near, far = abs(_drift_near(model, times, side, clamp * np.array([1, _FURTHER]))[0]).max(axis=1)
    if not near > _NOISE / clamp:
        return 1.0
    near_power = math.log(far / near) / math.log(_FURTHER)
    return 1.0 if near_power > 0.95 else max(near_power, -1.0)


def require_sound(model: Model, times: np.ndarray, layer: Layer) -> None:
    """Refuse an end that paths reach, if no kernel holds there."""
    end = layer.end
    problem = problem_of(model.facts)
    times = problem.chain_time(times)
    if end.leaky:
        raise InputError(
            f"the drift carries paths through the zero of sigma at x = {end.place:.6g}, and the method needs noise "
            "there. If they should be killed on arrival, put a barrier on it."
        )
    width = model.probe(("frame",), {at.AT_TIME: times}, [at.WIDTH])[0]

    def largest_drift(distance: float) -> np.ndarray:
        points = {at.AT_TIME: times, at.AT: abs(layer.side - distance / width)}
        return np.asarray(abs(model.probe(("frame", "coefficients"), points, [at.DRIFT], True)[0]).max(axis=1))

    # By bank: whether the regular drift has a value on the end, and whether it has a pole of its own.
    near = largest_drift(layer.clamp)
    far = largest_drift(_FURTHER * layer.clamp)
    has_value = near > 0.3 * far + _NOISE / layer.clamp
    has_pole = near > 3 * far + _NOISE / layer.clamp
    if end.kind != RETURNS:
        faults = has_pole & problem.conserves_mass
    elif end.power < 1:
        faults = has_value
    else:
        faults = has_pole & (end.gamma < LEAST_LOOSE_GAMMA)
    where = f"near x = {end.place:.6g}"
    if faults[0]:
        raise InputError(
            f"{where}, where paths go, the drift in w = ∫dx/sigma is not γ/w plus a smooth part that "
            "vanishes there, as the method needs"
        )
    if faults.any():
        raise InputError(
            f"this derivative is not available: the parameter changes how paths behave {where}, where they go"
        )


def require_no_break_within(question: Question, model: Model, times: np.ndarray, layer: Layer) -> None:
    """Refuse a break of b or σ, or a dated barrier, inside the clamp, where no step ends and no drift is read."""
    end = layer.end
    clamp = model.data.constants[SIDES[end.side].clamp_slot]
    low, high = sorted((question.deepest(end, _ROUNDED), clamp))
    found = question.formulas.places(["b", "sigma"], times, np.full(len(times), low), np.full(len(times), high)).x
    if len(question.checked):
        levels = model.inspect(question.checked, clamp, at.LOWER_LEVEL, at.UPPER_LEVEL).ravel()
        found = np.append(found, levels[(levels > low) & (levels < high)])
    if len(found):
        raise InputError(
            f"a break or a dated barrier at x = {found[0]:.6g} is too near the end of the domain at {end.place:.6g} "
            f"to be resolved. Put it on the end, or over {abs(clamp - end.place):.0e} away."
        )


@np.errstate(all="ignore")
def unread(question: Question, model: Model, layer: Layer) -> tuple[np.ndarray, float]:
    """What lies nearer to the end than any payment is read: of the payments by bank, and of the discount's integral.

    Each formula is taken to go on as the power that it shows at the last distances. Refuses an infinite mean.
    """
    end = layer.end
    horizon = question.end
    deepest = {at.AT_TIME: horizon, at.AT: abs(layer.side - model.data.constants[slots.DEEPEST_LOW + layer.side])}
    nearest = max(abs(_state(model, deepest) - end.place), abs(question.deepest(end, _ROUNDED) - end.place))
    x = end.place + end.inward * nearest * _RUNG ** np.arange(3)
    xi, width = model.probe(("start", "frame"), {at.AT_TIME: horizon, at.STATE: x[0]}, [at.AT, at.WIDTH])[:, 0]
    mass = layer.mass(abs(xi - layer.side) * width)
    thinning = _RUNG ** -((1 + end.power) * (1 - end.exponent))  # of that mass, from one rung to the next

    found = []
    for name, row in {"the payoff": at.PAYOFF, "the running payment": at.RUNNING, "the discount": at.DISCOUNT}.items():
        values = model.inspect(horizon, x, row, tangents=True)[0]
        inner, outer = abs(np.diff(values)).T
        has_digits = outer > 1e-9 * abs(values[:, 0])
        growth = np.where(has_digits, inner / outer, 1.0)
        if row == at.DISCOUNT:  # a large one only ends the paths that meet it
            growth = np.where(values[0, 0] > 0, np.minimum(growth, 1), growth)
        if np.isinf(values[0]).any() or (has_digits[0] and growth[0] * thinning > 1 - 1e-9):
            raise InputError(
                f"{name} grows so fast towards x = {end.place:.6g}, where paths go, that its mean is infinite or "
                "beyond the range of doubles"
            )
        found.append(np.nan_to_num(mass * inner * growth / abs(1 - growth * thinning)))
    payoff, running, discount = found
    return payoff + horizon * running, float(horizon * discount[0])
