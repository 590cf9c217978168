"""Brownian motion with one date, on which a barrier is checked, a coupon is paid and the state shifts.

The date is written into the model, so the other numbers are drawn to a unit of time of 1.
"""

import dataclasses
import math

from mpmath import mp

from audit.forms import Form, forms, require
from audit.special import both_normals_below, normal_below
from audit.wiener import Wiener

DATE = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class EventForm(Form):
    def written(self, arguments):
        """No number is typed, and the events are mappings."""
        return arguments


def _forms(*arguments, **options):
    return [EventForm(**vars(form)) for form in forms(*arguments, **options)]


def _motion(dice):
    """Sets σ, the drift and the horizon, and returns σ."""
    sigma = dice.set("s", dice.often(dice.scale(0.1, 10) * dice.unit(), 1))
    dice.set("m", sigma * dice.or_zero(dice.signed(0.05, 3)))
    dice.set("T", dice.often(dice.scale(1, 8), 1))
    return sigma


def free(dice, form):
    sigma = _motion(dice)
    start = dice.set("x", dice.origin(sigma))
    factor = dice.set("a", dice.often(dice.signed(0.2, 3), 1, -1))
    size = dice.set("D", (factor - 1) * start + sigma * dice.or_zero(dice.signed(0.01, 30)))
    centre = factor * (start + dice.values["m"] * DATE) - size + dice.values["m"] * (dice.values["T"] - DATE)

    def place():
        return centre + sigma * math.sqrt(dice.values["T"]) * dice.gauss(0, 1.5)

    dice.set(*(("z", dice.curve(place)) if form.quantity == "density" else ("K", place())))


def _at_horizon(p):
    """The mean and the deviation, with no barrier."""
    later = p.T - DATE
    return p.a * (p.x + p.m * DATE) - p.D + p.m * later, p.s * mp.sqrt(p.a**2 * DATE + later)


def call(p):
    mean, deviation = _at_horizon(p)
    score = (mean - p.K) / deviation
    return deviation * (score * normal_below(score) + mp.npdf(score))


def density(p):
    return mp.npdf(p.z, *_at_horizon(p))


def callable_note(dice, form):
    sigma = _motion(dice)
    lower = dice.set("L", dice.origin(sigma))
    start = dice.set("x", lower + sigma * dice.gap())
    upper = dice.set("U", dice.often(start + sigma * dice.uniform(-1, 3), start))
    # At 0 the shift's derivative is one-sided.
    size = sigma * dice.signed(0.01, 2)
    size = dice.set("D", size if form.options.get("wrt") == "D" else dice.or_zero(size))
    dice.set("C", dice.or_zero(dice.scale(0.01, 10)))
    require(start > lower and upper > lower + max(size, 0) + 0.05 * sigma)


def note(p):
    """A coupon C for the paths between the barriers on the date, and 1 for those of them that live until T."""
    deviation = p.s * mp.sqrt(DATE)
    correlation = mp.sqrt(DATE / p.T)
    tilt = -2 * p.m / p.s**2

    def chance(mean, sign):
        """That a free path with this mean passes the date, and that it or its image ends above the lower barrier."""
        later = (sign * (mean - p.D - p.L) + p.m * (p.T - DATE)) / (p.s * mp.sqrt(p.T))
        above_low, above_high = (
            both_normals_below((mean - level) / deviation, later, sign * correlation)
            for level in (p.L + max(p.D, 0), p.U)
        )
        return above_low - above_high

    def lives(start):
        mean = start + p.m * DATE
        image = mp.exp(tilt * (mean - p.D - p.L) + (tilt * deviation) ** 2 / 2)
        return chance(mean, 1) - image * chance(mean + tilt * deviation**2, -1)

    coupon = p.C * Wiener(p.x, p.m, p.s, DATE, p.L).integral(stop=p.U)
    return coupon + lives(p.x) - mp.exp(tilt * (p.x - p.L)) * lives(2 * p.L - p.x)


_FREE = {"b": "m", "sigma": "s", "shifts": {DATE: "a*x - D"}}
_NOTE = {"b": "m", "sigma": "s", "lower": "L", "upper": "U", "dates": {"upper": [DATE]}, "shifts": {DATE: "x - D"}}

FORMS = [
    *_forms(_FREE, free, call, "value gamma value/a", f="max(x - K, 0)"),
    *_forms(_FREE, free, density, "density density/D"),
    *_forms(_NOTE, callable_note, note, "value delta value/D value/U", f="1", coupons={DATE: "C"}),
]
