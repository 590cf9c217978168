"""Options on a lognormal price, with no barrier, one or two."""

import dataclasses
import math

from mpmath import mp

from audit.forms import forms, require
from audit.wiener import Wiener

FREE = {"b": "(r - q)*x", "sigma": "v*x", "discount": "r"}
DOWN = FREE | {"lower": "L"}
UP = FREE | {"upper": "U"}
DOUBLE = FREE | {"lower": "L", "upper": "U"}
LATE = FREE | {"upper": "U + H*(t < t1)"}
UNDISCOUNTED = {"b": "(r - q)*x", "sigma": "v*x", "lower": "L", "upper": "U"}
CALL, PUT, DIGITAL = "max(x - K, 0)", "max(K - x, 0)", "x > K"


def sample(dice, form):
    year = dice.unit()
    x = dice.set("x", dice.often(dice.scale(0.5, 500), 1, 100, probability=0.5) * dice.unit())
    T = dice.set("T", dice.often(dice.scale(1 / 365, 30), 1) * year)
    v = dice.set("v", dice.often(dice.scale(0.02, 1.5), 0.25, 0.5) / math.sqrt(year))
    r = dice.set("r", dice.or_zero(dice.scale(0.001, 0.2)) / year)
    # The first coincidence leaves x with no drift, and the second leaves log x with none.
    q = dice.set("q", dice.often(dice.or_zero(dice.signed(0.001, 0.2) / year, 0.5), r, r - v * v / 2))
    spread = v * math.sqrt(T)
    require(spread < 3 and abs(r - q) * T < 8 * spread)
    lower, upper = _barriers(dice, form, x, spread)
    near = [barrier for barrier in (lower, upper) if barrier > 0 and abs(math.log(barrier / x)) < 6 * spread]
    if form.uses("K"):
        # A strike on the barrier leaves the value with no derivative in either.
        coincidences = [x] if form.options.get("wrt") in ("K", "L", "U") else [x, x, *near]
        strike = dice.set("K", dice.often(x * math.exp(spread * dice.gauss(0, 1.5)), *coincidences, probability=0.35))
        require(strike > lower if form.options["f"] == PUT else strike < upper)
    if form.uses("p"):
        dice.set("p", dice.often(dice.uniform(-2, 3), 0, 1, 2, -1))
    if form.uses("R"):
        dice.set("R", dice.or_zero(x * dice.scale(0.001, 1)))
    if form.quantity.startswith("density"):
        low = max(math.log(lower / x), -5 * spread) if lower else -5 * spread
        high = min(math.log(upper / x), 5 * spread)
        dice.set("z", dice.curve(lambda: dice.often(x * math.exp(dice.uniform(low, high)), x)))
    if form.quantity == "hitting_density":
        require(lower in near)
        dice.set("T", dice.curve(lambda: T * dice.scale(0.05, 1)))


def _barriers(dice, form, x, spread):
    lower = 0.0
    upper = math.inf
    gap = dice.gap()
    if form.uses("L"):
        lower = dice.set("L", dice.often(x * math.exp(-spread * gap), 1e-9, 1e-20, probability=0.1))
    if form.uses("U"):
        gap = dice.often(dice.gap(), gap)
        upper = dice.set("U", dice.often(x * math.exp(spread * gap), 1e9, 1e20, probability=0.1))
    require(lower < x < upper)
    require(lower == 0 or math.log(upper / lower) > 0.3 * spread)
    return lower, upper


def sample_late(dice, form):
    sample(dice, form)
    x, T, v = (dice.values[name] for name in ("x", "T", "v"))
    spread = v * math.sqrt(T)
    upper = dice.set("U", x * math.exp(spread * dice.or_zero(dice.uniform(-1, 3))))
    begins = dice.set("t1", T * dice.often(dice.uniform(0.05, 0.7), 0.25, 0.5))
    far = dice.set("H", dice.choice([1e6, 1e9, 1e12, 1e20, 1e30]))
    # The closed form has no barrier at first, so the far one must be out of reach.
    require(math.log(far / x) > 25 * v * math.sqrt(begins) and dice.values["K"] < upper)


def _log_price(p):
    lower, upper = (None if barrier is None else mp.log(barrier) for barrier in (p.L, p.U))
    return Wiener(mp.log(p.x), p.r - p.q - p.v**2 / 2, p.v, p.T, lower, upper)


def _call(p, integral):
    strike = mp.log(p.K)
    return mp.exp(-p.r * p.T) * (integral(1, strike, mp.inf) - p.K * integral(0, strike, mp.inf))


def _rebate(p):
    return p.R * _log_price(p).hit_either(p.r) if p.R else 0


def call(p):
    return _call(p, _log_price(p).integral) + _rebate(p)


def late_call(p):
    return _call(p, lambda *span: _log_price(p).late_integral(p.t1, *span))


def knock_in_call(p):
    killed = _log_price(p)
    free = dataclasses.replace(killed, lower=None, upper=None)
    return _call(p, free.integral) - _call(p, killed.integral) + p.R * mp.exp(-p.r * p.T) * killed.integral()


def put(p):
    law = _log_price(p)
    strike = mp.log(p.K)
    return mp.exp(-p.r * p.T) * (p.K * law.integral(0, stop=strike) - law.integral(1, stop=strike)) + _rebate(p)


def digital(p):
    return mp.exp(-p.r * p.T) * _log_price(p).integral(0, start=mp.log(p.K))


def power(p):
    return mp.exp(-p.r * p.T) * _log_price(p).integral(p.p)


def survival(p):
    return _log_price(p).integral()


def density(p):
    return _log_price(p).density(mp.log(p.z)) / p.z


def hitting_density(p):
    return _log_price(p).hitting_density("lower")


FORMS = [
    *forms(FREE, sample, call, "value gamma", f=CALL),
    *forms(FREE, sample, power, "value", f="x^p"),
    *forms(DOWN, sample, call, "value delta value/L", f=CALL, rebate="R"),
    *forms(DOWN, sample, call, "value", typed={"r": 0.03125, "q": 0.0, "v": 0.25}, f=CALL),
    *forms(DOWN, sample, knock_in_call, "value", f=CALL, rebate="R", knock="in"),
    *forms(DOWN, sample, digital, "delta", f=DIGITAL),
    *forms(UP, sample, call, "value gamma theta value/v", f=CALL),
    *forms(UP, sample, digital, "mean_slope", f=CALL),
    *forms(UP, sample, put, "value", f=PUT, rebate="R"),
    *forms(DOUBLE, sample, call, "value delta value/K", f=CALL, rebate="R"),
    *forms(DOUBLE, sample, digital, "value", f=DIGITAL),
    *forms(LATE, sample_late, late_call, "value", f=CALL),
    *forms(UNDISCOUNTED, sample, survival, "survival"),
    *forms(UNDISCOUNTED, sample, density, "density density_dx"),
    *forms(UNDISCOUNTED, sample, hitting_density, "hitting_density", side="lower"),
]
