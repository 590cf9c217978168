"""Systems of two factors: Brownian motion in a wedge, a barrier on another asset, and a coupled Gaussian pair."""

import dataclasses
import itertools
import math
import re

from mpmath import mp

from audit.forms import Form, forms, require
from audit.special import decayed, normal_below

_NAME = re.compile(r"\b[A-Za-z_]\w*\b")


class SystemForm(Form):
    """Its factors are A and B, which start at the numbers x and y. A delta is judged in A."""

    constructor = "System"

    def uses(self, name):
        return name in _NAME.findall(repr([*self.model.values(), *self.options.values()]))

    def written(self, arguments):
        return arguments

    def starts(self, values):
        return {"x0": {"A": values["x"], "B": values["y"]}, "T": values["T"]}

    def goal(self, dice):
        return {"rtol": 1e-2, "paths": 2**20} if dice.chance(0.3) else {"paths": 2 ** dice.randint(12, 17)}

    def judged(self, figures):
        return figures[..., 0] if self.quantity == "delta" else figures


def system_forms(*arguments, **options):
    fields = [field.name for field in dataclasses.fields(Form)]
    return [SystemForm(*(getattr(form, name) for name in fields)) for form in forms(*arguments, **options)]


#: Both drift towards their barriers at the rate k, which is a change of time. A's barrier moves with its drift.
WEDGE = {
    "b": {"A": "m - k*(A - L - m*t)", "B": "k*(U - B)"},
    "sigma": {"A": "s", "B": "v"},
    "correlation": "rho",
    "lower": {"A": "L + m*t"},
    "upper": {"B": "U"},
}
#: In logarithms these have no drift.
FIRMS = {
    "b": {"A": "s^2/2*A", "B": "v^2/2*B"},
    "sigma": {"A": "s*A", "B": "v*B"},
    "correlation": "rho",
    "lower": {"A": "L", "B": "U"},
}
OUTSIDE = {
    "b": {"A": "r*A", "B": "r*B"},
    "sigma": {"A": "s*A", "B": "v*B"},
    "correlation": "rho",
    "lower": {"B": "U"},
    "discount": "r",
}
#: A follows B, which reverts to 0.
COUPLED = {"b": {"A": "m*B", "B": "-k*B"}, "sigma": {"A": "s", "B": "v"}, "correlation": "rho"}


def _common(dice, low, high):
    """T, the correlation and both volatilities, as deviations over T between these bounds."""
    T = dice.set("T", dice.often(dice.scale(0.02, 10), 1) * dice.unit())
    dice.set("rho", dice.often(dice.uniform(-0.8, 0.9), 0, 0.9))
    return T, *(dice.set(name, dice.scale(low, high) / math.sqrt(T)) * math.sqrt(T) for name in "sv")


def sample_wedge(dice, form):
    T, first, second = _common(dice, 0.05, 20)
    dice.set("k", dice.or_zero(dice.uniform(-0.5, 2) / T))
    dice.set("m", dice.or_zero(dice.signed(0.1, 3) * first / T))
    dice.set("x", dice.set("L", dice.origin(first)) + dice.scale(0.1, 3) * first)
    dice.set("y", dice.set("U", dice.origin(second)) - dice.scale(0.1, 3) * second)


def sample_prices(dice, form):
    T, first, second = _common(dice, 0.03, 0.8)
    x, y = (dice.set(name, dice.often(dice.scale(0.01, 1e4), 1, 100)) for name in "xy")
    dice.set("U", y * math.exp(-dice.scale(0.1, 3) * second))
    if form.uses("L"):
        dice.set("L", x * math.exp(-dice.scale(0.1, 3) * first))
    if form.uses("r"):
        dice.set("r", dice.or_zero(dice.uniform(-0.05, 0.3) / T))
        require(dice.values["r"] * T < 3 * second)


def sample_coupled(dice, form):
    T, first, second = _common(dice, 0.05, 20)
    dice.set("k", dice.scale(0.1, 10) / T)
    m = dice.set("m", dice.signed(0.1, 3) * first / second / T)
    x = dice.set("x", dice.origin(first))
    y = dice.set("y", dice.or_zero(dice.signed(0.1, 3) * second))
    dice.set("K", x + m * y * float(decayed(dice.values["k"], T)) + dice.uniform(-1.5, 1.5) * first)


def _polar(first, second, rho):
    """The wedge's angle, and the start's radius and angle from the second barrier, from its distances to the two."""
    across = (first - rho * second) / mp.sqrt(1 - rho**2)
    return mp.acos(-rho), mp.hypot(across, second), mp.atan2(second, across)


def in_wedge(first, second, rho, T):
    """The chance that two standard Brownian motions both stay above 0 (Iyengar, 1985)."""
    angle, radius, start = _polar(first, second, rho)
    z = radius**2 / (4 * T)
    total = mp.zero
    for n in itertools.count(1, 2):
        order = n * mp.pi / angle
        size = (mp.besseli((order + 1) / 2, z) + mp.besseli((order - 1) / 2, z)) / n
        total += size * mp.sin(order * start)
        if size < mp.eps * abs(total):
            return 2 * radius / mp.sqrt(2 * mp.pi * T) * mp.exp(-z) * total


def wedge_survival(p):
    return in_wedge((p.x - p.L) / p.s, (p.U - p.y) / p.v, -p.rho, decayed(-2 * p.k, p.T))


def firms_survival(p, T=None):
    return in_wedge(mp.log(p.x / p.L) / p.s, mp.log(p.y / p.U) / p.v, p.rho, T or p.T)


def firms_default(p):
    return 1 - firms_survival(p)


def firms_density(p):
    return -mp.diff(lambda T: firms_survival(p, T), p.T)


def outside_forward(p):
    """A pays if B stays up. With A as the numeraire, B's drift gains the covariance."""
    distance = mp.log(p.y / p.U) / p.v
    drift = p.r / p.v - p.v / 2 + p.rho * p.s
    ends = [normal_below((way * distance + drift * p.T) / mp.sqrt(p.T)) for way in (1, -1)]
    return p.x * (ends[0] - mp.exp(-2 * drift * distance) * ends[1])


def outside_knock_in(p):
    return p.x - outside_forward(p)


def coupled_digital(p):
    once = (p.T - decayed(p.k, p.T)) / p.k
    twice = (p.T - 2 * decayed(p.k, p.T) + decayed(2 * p.k, p.T)) / p.k**2
    variance = p.s**2 * p.T + 2 * p.rho * p.s * p.v * p.m * once + (p.m * p.v) ** 2 * twice
    return normal_below((p.x + p.m * p.y * decayed(p.k, p.T) - p.K) / mp.sqrt(variance))


FORMS = [
    *system_forms(WEDGE, sample_wedge, wedge_survival, "survival survival/k"),
    *system_forms(FIRMS, sample_prices, firms_survival, "survival survival/rho survival/L"),
    *system_forms(FIRMS, sample_prices, firms_survival, "delta", f="1"),
    *system_forms(FIRMS, sample_prices, firms_default, "hitting_probability"),
    *system_forms(FIRMS, sample_prices, firms_density, "hitting_density"),
    *system_forms(OUTSIDE, sample_prices, outside_forward, "value/v", f="A"),
    *system_forms(OUTSIDE, sample_prices, outside_knock_in, "value", f="A", knock="in"),
    *system_forms(COUPLED, sample_coupled, coupled_digital, "value", f="A > K"),
]
