"""Brownian motion whose inputs follow laws, curves from the forward guide, and arrays that are interpolated.

The drift has the mean `mu` and the deviation `sv`. The start or the barrier has its middle at `c` or `U`, and the
width `w`. A random horizon has its middle at `D`, and the width `st`.
"""

import dataclasses
import math

from mpmath import mp

from audit.forms import Form, forms, require
from audit.special import normal_below, normal_between
from audit.wiener import Wiener

_NORMAL_DRIFT = {"v": {"normal": ["mu", "sv"]}}
_EVEN_START = {"x0": {"uniform": ["c - w", "c + w"]}}
_NORMAL_START = {"x0": {"normal": ["c", "w"]}}
_EVEN_HORIZON = {"T": {"uniform": ["D - st", "D + st"]}}
_EXPONENTIAL_HORIZON = {"T": {"exponential": ["1/D"]}}


@dataclasses.dataclass(frozen=True, eq=False)
class LawForm(Form):
    """`laws` holds those of x0, T and the parameters, as a problem file has them."""

    laws: dict

    def written(self, arguments):
        if arguments is not self.model:
            return arguments
        # A name in `wrt` must be one of the model's, though a draw gives it its value.
        params = dict.fromkeys([self.options["wrt"]], 1) if "wrt" in self.options else {}
        return arguments | {
            "params": params | {name: law for name, law in self.laws.items() if name not in ("x0", "T")}
        }

    def starts(self, values):
        return super().starts(values) | {name: law for name, law in self.laws.items() if name in ("x0", "T")}

    def goal(self, dice):
        goal = super().goal(dice)
        return {"rtol": max(goal["rtol"], 1e-6)} if "rtol" in goal else goal


def _forms(model, laws, sample, exact, quantities, **options):
    return [LawForm(**vars(form), laws=laws) for form in forms(model, sample, exact, quantities, **options)]


def _units(dice):
    """A horizon, and the deviation over it."""
    horizon = dice.scale(0.1, 10) * dice.unit()
    return horizon, dice.set("s", dice.scale(0.3, 3) * dice.unit()) * math.sqrt(horizon)


def _drift(dice, horizon, deviation, random=True):
    speed = deviation / horizon
    dice.set("mu" if random else "v", speed * dice.or_zero(dice.signed(0.1, 5)))
    if random:
        dice.set("sv", speed * dice.scale(0.02, 3))


def _times(dice, horizon):
    dice.set("T", dice.curve(lambda: horizon * dice.scale(0.1, 2)))


def one_barrier(dice, form):
    """The width is often more than the gap, so that the start's law straddles the barrier."""
    horizon, deviation = _units(dice)
    _drift(dice, horizon, deviation, "v" in form.laws)
    start = dice.set("c" if "x0" in form.laws else "x", dice.origin(deviation))
    gap = deviation * dice.scale(0.2, 4)
    dice.set("U", start + gap)
    dice.set("w", gap * dice.scale(0.01, 3))
    _times(dice, horizon)


def _gap_and_arrival(p):
    """The mean distance to the barrier, and the mean and deviation of how far a free path has gone by T."""
    drift = p.v if p.mu is None else p.mu
    return p.U - (p.x if p.c is None else p.c), drift * p.T, mp.sqrt(p.s**2 * p.T + ((p.sv or 0) * p.T) ** 2)


def _first_moment(low, high, mean, deviation):
    """Of a normal law, between these."""
    low, high = (low - mean) / deviation, (high - mean) / deviation
    return mean * normal_between(low, high) + deviation * (mp.npdf(low) - mp.npdf(high))


def even_gap(p):
    """The hitting density at a distance d is d/T times the free density there, under a normal drift too."""
    gap, mean, deviation = _gap_and_arrival(p)
    return _first_moment(max(gap - p.w, 0), gap + p.w, mean, deviation) / (2 * p.w * p.T)


def normal_gap(p):
    gap, mean, deviation = _gap_and_arrival(p)
    both = mp.hypot(deviation, p.w)
    centre = (gap * deviation**2 + mean * p.w**2) / both**2
    return mp.npdf(gap, mean, both) * _first_moment(0, mp.inf, centre, deviation * p.w / both) / p.T


def corridor(dice, form):
    horizon, deviation = _units(dice)
    _drift(dice, horizon, deviation, "v" in form.laws)
    width = dice.set("U", deviation * dice.scale(0.4, 5))
    dice.set("x", width * dice.uniform(0.05, 0.95))
    if "T" not in form.laws:
        return _times(dice, horizon)
    if "exponential" in form.laws["T"]:
        return dice.set("D", horizon)
    spread = dice.set("st", horizon * dice.scale(0.003, 1))
    dice.set("D", dice.curve(lambda: dice.uniform(-0.8 * spread, 2 * spread if dice.chance(0.5) else 2 * horizon)))


def _between(p, T, drift=None):
    return Wiener(p.x, p.v if drift is None else drift, p.s, T, mp.zero, p.U)


def normal_drift(p):
    """Girsanov's factor for the way to the barrier has a normal mean."""
    way, noise = p.U - p.x, p.s**2
    damping = 1 + p.sv**2 * p.T / noise
    exponent = (2 * p.mu * way + (p.sv * way) ** 2 / noise - p.mu**2 * p.T) / (2 * noise * damping)
    return _between(p, p.T, mp.zero).hitting_density("upper") * mp.exp(exponent) / mp.sqrt(damping)


def _over_even_horizon(p, primitive):
    return (primitive(p.D + p.st) - primitive(p.D - p.st)) / (2 * p.st)


def density_at_even_horizon(p):
    return _over_even_horizon(p, lambda T: _between(p, T).hit("upper") if T > 0 else 0)


def survival_at_even_horizon(p):
    return _over_even_horizon(p, lambda T: _between(p, T).annuity() if T > 0 else T)


def hit_by_exponential_horizon(p):
    return _between(p, mp.inf).hit("upper", 1 / p.D)


def payoff(dice, form):
    """The start's law is often far wider than the noise, so that the answer in x0 is nearly the jump itself."""
    horizon, deviation = _units(dice)
    _drift(dice, horizon, deviation)
    start = dice.set("c", dice.origin(deviation))
    width = dice.set("w", deviation * dice.scale(0.03, 300))
    dice.set("K", start + math.hypot(width, deviation) * dice.uniform(-3, 7))
    dice.set("T", horizon)


def digital(p):
    return normal_below((p.c + p.mu * p.T - p.K) / mp.sqrt(p.s**2 * p.T + (p.sv * p.T) ** 2 + p.w**2))


def moving_barrier(dice, form):
    horizon, deviation = _units(dice)
    _drift(dice, horizon, deviation, random=False)
    dice.set("U", dice.set("x", 0.0) + deviation * dice.scale(0.05, 4))
    dice.set("k", deviation / horizon * dice.signed(0.1, 4))
    dice.set("T", sorted(horizon * dice.scale(0.02, 3) for _ in range(12)))
    require(dice.values["T"][0] > (dice.values["U"] / dice.values["s"]) ** 2 / 400)


def hit_moving(p):
    return Wiener(p.x, p.v - p.k, p.s, p.T, None, p.U).hit("upper")


def survive_moving(p):
    return Wiener(p.x, p.v - p.k, p.s, p.T, None, p.U).integral()


def many_drifts(dice, form):
    horizon, deviation = _units(dice)
    fastest = deviation / horizon * dice.scale(0.5, 8)
    dice.set("v", [dice.uniform(-fastest, fastest) for _ in range(60)])
    dice.set("x", dice.set("U", deviation * dice.scale(0.5, 4)) * dice.uniform(0.1, 0.9))
    dice.set("T", horizon)


def survival(p):
    return _between(p, p.T).integral()


_FREE = {"b": "v", "sigma": "s"}
_ONE = _FREE | {"upper": "U"}
_RANDOM_BARRIER = _FREE | {"upper": "H"}
_TWO = _FREE | {"lower": "0", "upper": "U"}
_MOVING = _FREE | {"upper": "U + k*t"}
_UPPER = {"side": "upper"}

FORMS = [
    *_forms(_ONE, _NORMAL_DRIFT | _EVEN_START, one_barrier, even_gap, "hitting_density hitting_density/sv"),
    *_forms(_ONE, _EVEN_START, one_barrier, even_gap, "hitting_density/w hitting_density/U"),
    *_forms(_ONE, _NORMAL_START, one_barrier, normal_gap, "hitting_density"),
    *_forms(_RANDOM_BARRIER, {"H": {"uniform": ["U - w", "U + w"]}}, one_barrier, even_gap, "hitting_density"),
    *_forms(_TWO, _NORMAL_DRIFT, corridor, normal_drift, "hitting_density hitting_density/mu", **_UPPER),
    *_forms(_TWO, _EVEN_HORIZON, corridor, density_at_even_horizon, "hitting_density hitting_density/D", **_UPPER),
    *_forms(_TWO, _EVEN_HORIZON, corridor, survival_at_even_horizon, "survival"),
    *_forms(_TWO, _EXPONENTIAL_HORIZON, corridor, hit_by_exponential_horizon, "hitting_probability", **_UPPER),
    *_forms(_FREE, _NORMAL_DRIFT | _NORMAL_START, payoff, digital, "value value/K", f="x > K"),
    *_forms(_MOVING, {}, moving_barrier, hit_moving, "hitting_probability"),
    *_forms(_MOVING, {}, moving_barrier, survive_moving, "survival"),
    *_forms(_TWO, {}, many_drifts, survival, "survival"),
]
