"""The Ornstein–Uhlenbeck process: free, as Vasicek's short rate, and killed at its mean."""

import math

from mpmath import mp

from audit.forms import forms, require
from audit.special import decayed, normal_below, normal_between

FREE = {"b": "k*(m - x)", "sigma": "s"}
KILLED = FREE | {"lower": "m"}
VASICEK = FREE | {"discount": "x"}


def sample(dice, form):
    length = dice.unit()
    duration = dice.unit()
    T = dice.set("T", dice.often(dice.scale(0.01, 20), 1) * duration)
    speed = dice.often(dice.scale(0.02, 30), -dice.scale(0.02, 1), probability=0.1)
    k = dice.set("k", dice.or_zero(speed / duration, 0.08))
    sigma = dice.set("s", dice.often(dice.scale(0.02, 5), 1) * length / math.sqrt(duration))
    killed = "lower" in form.model
    require(-2 < k * T < (20 if killed else 100))
    spread = sigma * math.sqrt(decayed(2 * k, T))
    mean = dice.set("m", dice.origin(spread))
    gap = dice.gap() if killed else dice.or_zero(dice.signed(0.03, 20))
    x = dice.set("x", mean + gap * spread)
    require(x > mean or not killed)

    def place():
        offset = (x - mean) * math.exp(-k * T) + spread * dice.gauss(0, 1.8)
        return mean + (abs(offset) if killed else offset)

    if form.quantity.startswith("density"):
        dice.set("z", dice.curve(place))
    if form.uses("K"):
        strike = dice.set("K", dice.often(place(), x, mean))
        require(abs(strike - mean - (x - mean) * math.exp(-k * T)) < 7 * spread)
    if form.quantity == "hitting_density":
        dice.set("T", dice.curve(lambda: T * dice.scale(0.1, 1)))


def sample_rates(dice, form):
    year = dice.unit()
    T = dice.set("T", dice.scale(0.05, 30) * year)
    k = dice.set("k", dice.or_zero(dice.scale(0.01, 4) / year, 0.1))
    mean = dice.set("m", dice.or_zero(dice.uniform(-0.01, 0.1) / year))
    sigma = dice.set("s", dice.scale(0.001, 0.1) / year**1.5)
    dice.set("x", dice.often(dice.uniform(-0.02, 0.15) / year, 0, mean))
    require(sigma**2 * T * decayed(k, T) ** 2 < 20)


def _offset(p):
    """The mean at T, measured from m."""
    return (p.x - p.m) * mp.exp(-p.k * p.T)


def _spread(p):
    return p.s * mp.sqrt(decayed(2 * p.k, p.T))


def call(p):
    money = (p.m + _offset(p) - p.K) / _spread(p)
    return _spread(p) * (money * normal_below(money) + mp.npdf(money))


def digital(p):
    return normal_below((p.m + _offset(p) - p.K) / _spread(p))


def second_moment(p):
    return (p.m + _offset(p)) ** 2 + _spread(p) ** 2


def density(p):
    return mp.npdf(p.z - p.m, _offset(p), _spread(p))


def killed_density(p):
    return density(p) - mp.npdf(p.z - p.m, -_offset(p), _spread(p))


def survival(p):
    gap = _offset(p) / _spread(p)
    return normal_between(-gap, gap)


def hitting_density(p):
    gap = _offset(p) / _spread(p)
    return gap * mp.npdf(gap) / decayed(2 * p.k, p.T)


def bond(p):
    mean = p.m * p.T + (p.x - p.m) * decayed(p.k, p.T)
    if p.k == 0:
        return mp.exp(-mean + p.s**2 * p.T**3 / 6)
    variance = (p.s / p.k) ** 2 * (p.T - 2 * decayed(p.k, p.T) + decayed(2 * p.k, p.T))
    return mp.exp(-mean + variance / 2)


FORMS = [
    *forms(FREE, sample, call, "value theta value/k", f="max(x - K, 0)"),
    *forms(FREE, sample, digital, "value", f="x > K"),
    *forms(FREE, sample, second_moment, "value", f="x^2"),
    *forms(FREE, sample, density, "density density_dz"),
    *forms(KILLED, sample, survival, "survival survival/s"),
    *forms(KILLED, sample, killed_density, "density_dx"),
    *forms(KILLED, sample, hitting_density, "hitting_density"),
    *forms(KILLED, sample, hitting_density, "hitting_density", typed={"k": 1.0, "m": 0.0, "s": 1.0}),
    *forms(VASICEK, sample_rates, bond, "value gamma", f="1"),
]
