"""The Bessel process of dimension d, in any unit: free, killed at 0, and killed at a radius."""

import math

from mpmath import mp

from audit.forms import forms, require
from audit.special import NoncentralGamma

FREE = {"b": "s^2*(d - 1)/(2*x)", "sigma": "s"}
KILLED = FREE | {"lower": "0"}
BALL = FREE | {"upper": "U"}


def _scales(dice, form):
    """Sets the dimension, σ and T, and returns the standard deviation. At d = 1 there is no pole to turn paths."""
    if "lower" in form.model:
        dice.set("d", dice.often(dice.uniform(-2, 1.9), 0, 0.5, 1.5))
    else:
        dice.set("d", dice.often(dice.scale(0.1, 20), 0.5, 1.5, 2, 3, probability=0.3))
    duration = dice.unit()
    sigma = dice.set("s", dice.unit() / math.sqrt(duration))
    return sigma * math.sqrt(dice.set("T", dice.often(dice.scale(0.01, 100), 1) * duration))


def sample(dice, form):
    spread = _scales(dice, form)
    dimension = dice.values["d"]
    gap = dice.gap()
    if "lower" not in form.model:
        gap = dice.often(gap, 0, dice.scale(6, 100))
    dice.set("x", gap * spread)
    if form.uses("p"):
        lowest = max(-0.9 * dimension, -3)
        require(dice.set("p", dice.often(dice.uniform(lowest, 4), 1, 2, -1, probability=0.3)) >= lowest)
        if "wrt" not in form.options and dimension < 3 and gap < 3 and dice.chance(0.08):
            dice.set("p", -dimension * dice.uniform(1.02, 2))
    if form.quantity.startswith("density"):
        centre = math.sqrt(gap**2 + dimension)
        dice.set("z", dice.curve(lambda: spread * abs(centre + dice.gauss(0, 1.3))))
    if form.quantity == "hitting_density":
        T = dice.values["T"]
        dice.set("T", dice.curve(lambda: T * dice.scale(0.2, 5)))


def sample_ball(dice, form):
    radius = dice.set("U", _scales(dice, form))
    near = dice.scale(1e-9, 0.01)
    dice.set("x", radius * dice.often(dice.random(), 0, 0.5, near, 1 - near, probability=0.3))
    if form.uses("r"):
        dice.set("r", dice.or_zero(dice.scale(0.01, 50) / dice.values["T"], 0.1))
    dice.set("T", math.inf)


def _scale(p):
    return 2 * p.s**2 * p.T


def _square(p):
    """The law of X² at T, over the scale."""
    return NoncentralGamma(p.d / 2, p.x**2 / _scale(p))


def moment(p):
    return _scale(p) ** (p.p / 2) * _square(p).moment(p.p / 2)


def mean_log(p):
    return (mp.log(_scale(p)) + _square(p).mean_log()) / 2


def density(p):
    return _square(p).density(p.z**2 / _scale(p)) * 2 * p.z / _scale(p)


def survival(p):
    return mp.gammainc(1 - p.d / 2, 0, p.x**2 / _scale(p), regularized=True)


def hitting_density(p):
    shape = 1 - p.d / 2
    remoteness = p.x**2 / _scale(p)
    return remoteness**shape * mp.exp(-remoteness) * mp.rgamma(shape) / p.T


def exit_time(p):
    return (p.U**2 - p.x**2) / (p.d * p.s**2)


def discounted_exit(p):
    stiffness = p.r / (2 * p.s**2)
    return mp.hyp0f1(p.d / 2, stiffness * p.x**2) / mp.hyp0f1(p.d / 2, stiffness * p.U**2)


FORMS = [
    *forms(FREE, sample, moment, "value value/d", f="x^p"),
    *forms(FREE, sample, moment, "value", typed={"d": 3.0, "s": 1.0}, f="x^p"),
    *forms(FREE, sample, mean_log, "value", f="log(x)"),
    *forms(FREE, sample, density, "density"),
    *forms(KILLED, sample, survival, "survival"),
    *forms(KILLED, sample, hitting_density, "hitting_density"),
    *forms(BALL, sample_ball, exit_time, "mean_time"),
    *forms(BALL | {"discount": "r"}, sample_ball, discounted_exit, "value", f="0", rebate="1"),
]
