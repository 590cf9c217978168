"""The square-root process, with and without Feller's condition, and with its zero shifted to a."""

import math

from mpmath import mp

from audit.forms import forms, require
from audit.special import NoncentralGamma, decayed
from audit.truth import Numbers

PLAIN = {"b": "k*(m - x)", "sigma": "s*sqrt(x)"}
SHIFTED = {"b": "k*(m + a - x)", "sigma": "s*sqrt(x - a)"}


def sample(dice, form):
    year = dice.unit()
    length = dice.unit()
    k = dice.set("k", dice.often(dice.scale(0.1, 4), 0.5, 1, 2) / year)
    sigma = dice.set("s", dice.often(dice.scale(0.05, 1), 0.5, 1) * math.sqrt(length / year))
    # The coincidences are Feller's boundary, and the level at which the drift in w has no pole.
    special = [level for level in (sigma**2 / (2 * k), sigma**2 / (4 * k)) if 0.002 < level / length < 0.5]
    mean = dice.set("m", dice.often(dice.scale(0.01, 0.2) * length, 0.04 * length, *special))
    T = dice.set("T", dice.often(dice.scale(0.02, 30), 1) * year)
    height = dice.often(mean * dice.scale(0.05, 5), mean, mean, 0, mean * dice.scale(1e-8, 0.01), probability=0.35)
    zero = dice.set("a", dice.or_zero(length * dice.signed(0.001, 10), 0.1)) if form.uses("a") else 0.0
    dice.set("x", zero + height)
    shape = 2 * k * mean / sigma**2
    scale = sigma**2 * float(decayed(k, T)) / 2
    mixing = height * math.exp(-k * T) / scale
    centre = scale * (shape + mixing)
    spread = min(math.sqrt(shape + 2 * mixing) / (shape + mixing), 1)

    def place():
        return centre * math.exp(spread * dice.uniform(-4, 2))

    if form.quantity.startswith("density"):
        dice.set("z", dice.curve(lambda: zero + place()))
    if form.uses("K"):
        require(mixing < 500)
        dice.set("K", dice.often(place(), mean))
    if form.uses("p"):
        lowest = max(-0.9 * shape, -2)
        power = dice.set("p", dice.often(dice.uniform(lowest, 3), 0.5, 1, 2, -1, -0.5, probability=0.3))
        if form.quantity == "value" and "wrt" not in form.options and shape < 2 and dice.chance(0.15):
            dice.set("p", -shape * dice.uniform(1.02, 2))
        else:
            require(power >= lowest)
    if form.uses("l"):
        dice.set("l", dice.often(dice.scale(0.1, 10), 1, probability=0.6) / (length * year))
    if form.uses("u"):
        dice.set("l", dice.or_zero(dice.signed(0.03, 3) * (k / sigma) ** 2))
        dice.set("u", dice.or_zero(dice.signed(0.03, 1.5) / scale, 0.4))
        _require_clear_moment(dice.values)


def _require_clear_moment(values):
    """An exponential moment must be plainly infinite, or plainly finite and of a size that someone might ask for."""
    if mp.isinf(laplace(Numbers(values))):
        require(mp.isinf(laplace(Numbers(values | {"T": 0.9 * values["T"]}))))
        return
    require(abs(mp.log(laplace(Numbers(values)))) < 25)
    larger = {name: values[name] + 0.1 * abs(values[name]) * sign for name, sign in (("u", 1), ("l", -1))}
    require(mp.isfinite(laplace(Numbers(values | larger))))


def _height(p, place):
    return place - (p.a or 0)


def _scale(p):
    return p.s**2 * decayed(p.k, p.T) / 2


def _law(p):
    """That of the height above the zero at T, over the scale."""
    return NoncentralGamma(2 * p.k * p.m / p.s**2, _height(p, p.x) * mp.exp(-p.k * p.T) / _scale(p))


def moment(p):
    return _scale(p) ** p.p * _law(p).moment(p.p)


def mean_root(p):
    return mp.sqrt(_scale(p)) * _law(p).moment(mp.mpf(0.5))


def mean_log(p):
    return mp.log(_scale(p)) + _law(p).mean_log()


def density(p):
    return _law(p).density(_height(p, p.z) / _scale(p)) / _scale(p)


def digital(p):
    return _law(p).below(p.K / _scale(p))


def laplace(p):
    """E[exp(u·X_T − l·∫X dt)], from the Riccati equation. It is infinite once the denominator has met 0."""
    u = p.u or 0
    pull = p.k - p.s**2 * u
    square = p.k**2 + 2 * p.s**2 * p.l
    root = mp.sqrt(abs(square))
    angle = root * p.T / 2
    if square < 0:
        if angle >= mp.atan2(root, -pull):
            return mp.inf
        even = mp.cos(angle)
        odd = mp.sin(angle) / root
    else:
        even = mp.cosh(angle)
        odd = mp.sinh(angle) / root if root else p.T / 2
    denominator = even + pull * odd
    if denominator <= 0:
        return mp.inf
    slope = (u * even - (p.k * u + 2 * p.l) * odd) / denominator
    return (mp.exp(p.k * p.T / 2) / denominator) ** (2 * p.k * p.m / p.s**2) * mp.exp(slope * _height(p, p.x))


BOND = PLAIN | {"discount": "l*x"}
FORMS = [
    *forms(PLAIN, sample, mean_root, "value delta value/s", f="sqrt(x)"),
    *forms(PLAIN, sample, mean_root, "value", typed={"k": 0.5, "m": 0.04, "s": 1.0}, f="sqrt(x)"),
    *forms(PLAIN, sample, moment, "value theta", f="x^p"),
    *forms(PLAIN, sample, moment, "value", typed={"p": 2.0}, f="x^p"),
    *forms(PLAIN, sample, mean_log, "value", f="log(x)"),
    *forms(PLAIN, sample, digital, "value", f="x < K"),
    *forms(PLAIN, sample, density, "density density_dx density_dz"),
    *forms(BOND, sample, laplace, "value delta gamma value/k", f="1"),
    *forms(BOND, sample, laplace, "value", f="exp(u*x)"),
    *forms(SHIFTED | {"discount": "l*(x - a)"}, sample, laplace, "value", f="1"),
    *forms(SHIFTED, sample, mean_root, "value", f="sqrt(x - a)"),
    *forms(SHIFTED, sample, density, "density"),
]
