"""Constant elasticity of variance. With a power below 1, paths that reach 0 stay there."""

import math

from mpmath import mp

from audit.forms import forms, require
from audit.special import NoncentralGamma, decayed

FREE = {"b": "r*x", "sigma": "s*x^p"}
KILLED = FREE | {"lower": "0"}
CALL, PUT = "max(x - K, 0)", "max(K - x, 0)"


def sample(dice, form, power=None):
    year = dice.unit()
    if power is None:
        power = dice.often(1 - dice.scale(0.1, 9), 0.5, 0.5, 0.25, -1, -2, -3, probability=0.3)
    power = dice.set("p", power)
    x = dice.set("x", dice.often(dice.scale(0.5, 500), 1, 100, probability=0.5) * dice.unit())
    T = dice.set("T", dice.often(dice.scale(0.05, 20), 1) * year)
    volatility = dice.scale(0.08, 1) / math.sqrt(year)
    dice.set("s", volatility * x ** (1 - power))
    rate = dice.set("r", dice.or_zero(dice.signed(0.002, 0.1) / year, 0.4))
    spread = volatility * math.sqrt(T)
    # This is half the squared distance to the zero of σ, in standard deviations of w.
    remoteness = 1 / (2 * (spread * (1 - power)) ** 2)
    require(spread < 2 and abs(rate * (1 - power)) * T < 1 and remoteness < 400)
    if power > 1:
        require(remoteness > 60)
    elif "lower" in form.model:
        require(remoteness < 30)

    def place():
        ratio = 1 + (1 - power) * spread * dice.gauss(0, 1.3)
        return dice.often(x * math.exp(rate * T) * abs(ratio) ** (1 / (1 - power)), x)

    if form.uses("K"):
        dice.set("K", place())
    if form.quantity.startswith("density"):
        dice.set("z", dice.curve(place))


def sample_above_one(dice, form):
    sample(dice, form, dice.uniform(1.05, 1.6))


def _shape(p):
    return 1 / abs(2 * (1 - p.p))


def _reduced(p, price):
    """The price's present worth as a squared Bessel process, over twice the variance that its clock has run up."""
    exponent = 2 * (1 - p.p)
    return price**exponent / (p.s**2 * exponent**2 * decayed(exponent * p.r, p.T) / 2)


def _at_horizon(p, price):
    return _reduced(p, price * mp.exp(-p.r * p.T))


def digital(p):
    return NoncentralGamma(_shape(p), _at_horizon(p, p.K)).below(_reduced(p, p.x))


def put(p):
    share = NoncentralGamma(_shape(p) + 1, _reduced(p, p.x)).below(_at_horizon(p, p.K))
    return p.K * (1 - digital(p)) - p.x * mp.exp(p.r * p.T) * share


def call(p):
    return put(p) + p.x * mp.exp(p.r * p.T) - p.K


def survival(p):
    return mp.gammainc(_shape(p), 0, _reduced(p, p.x), regularized=True)


def absorbed(p):
    return 1 - survival(p)


def density(p):
    start = _reduced(p, p.x)
    end = _at_horizon(p, p.z)
    if p.p < 1:
        reduced = NoncentralGamma(_shape(p) + 1, end).density(start)
    else:
        reduced = NoncentralGamma(_shape(p) + 1, start).density(end)
    return reduced * end / (_shape(p) * p.z)


FORMS = [
    *forms(FREE, sample, put, "value delta value/s", f=PUT),
    *forms(FREE, sample, put, "value", typed={"p": -3.0, "r": 0.0}, f=PUT),
    *forms(FREE, sample, call, "value gamma", f=CALL),
    *forms(FREE, sample, call, "value", typed={"p": 0.5}, f=CALL),
    *forms(FREE, sample, digital, "mean_slope", f=CALL),
    *forms(FREE, sample, density, "density"),
    *forms(FREE, sample_above_one, density, "density"),
    *forms(KILLED, sample, survival, "survival"),
    *forms(KILLED, sample, absorbed, "value", f="0", rebate="1"),
]
