"""The true figure of a draw, from its closed form and the very doubles that the product is given.

Derivatives are central differences in many digits. The precision rises until two precisions agree, so a closed form
may cancel as badly as it likes.
"""

import dataclasses
import math

from mpmath import mp

_PRECISIONS = (40, 60, 120, 240)
_AGREEMENT = 1e-15
#: A figure on which the last two precisions disagree has all but cancelled, and is known to within this.
_UNRESOLVED = 1e-70
_UNDERFLOW = 1e-300
_ULPS_OF_THE_FIGURE = 4
_FIRST_DERIVATIVES = {"delta": "x", "density_dx": "x", "density_dz": "z"}


class Numbers:
    """The inputs of one point, as attributes. One that the problem does not have is None."""

    def __init__(self, values):
        vars(self).update({name: mp.mpf(value) for name, value in values.items()})

    def __getattr__(self, name):
        return None


@dataclasses.dataclass(frozen=True)
class Truth:
    value: float
    error: float
    digits: int  # the precision that was enough


def truth(form, point):
    previous = mp.nan
    for digits in _PRECISIONS:
        with mp.workdps(digits):
            value = _figure(form, point)
            if mp.isinf(value):
                return Truth(math.inf, 0.0, digits)
            change = abs(value - previous)
            if change < _AGREEMENT * abs(value):
                return Truth(float(value), _ULPS_OF_THE_FIGURE * math.ulp(float(value)) + _UNDERFLOW, digits)
        previous = value
    if not change < _UNRESOLVED:
        raise ArithmeticError(f"the closed form does not settle at {point}")
    return Truth(float(value), _UNRESOLVED, digits)


def conditioning(form, point, known):
    """How far the figure moves if each input moves by one unit in its last place.

    An input that is 0, or equal to another, stays put: the coincidence is exact, and is part of the problem.
    """
    if known.value == 0:
        return 0.0
    values = list(point.values())
    total = 0
    with mp.workdps(known.digits):
        centre = _figure(form, point)
        for name, value in point.items():
            if value != 0 and math.isfinite(value) and values.count(value) == 1:
                total += abs(_figure(form, point | {name: math.nextafter(value, 0)}) - centre)
    return float(total)


def _figure(form, point):
    def quantity(values):
        return form.exact(Numbers(values))

    if form.quantity in _FIRST_DERIVATIVES:
        quantity = _derivative(quantity, _FIRST_DERIVATIVES[form.quantity])
    elif form.quantity == "gamma":
        quantity = _second_derivative(quantity, "x")
    if "wrt" in form.options:
        quantity = _derivative(quantity, form.options["wrt"])
    if form.quantity == "theta":
        # Only models that are free of time are asked for theta, so a later present is an earlier T.
        return -_derivative(quantity, "T")(point)
    return quantity(point)


def _step(value):
    return mp.mpf(10) ** -(mp.dps // 3 - 1) * (abs(value) or 1)


def _derivative(function, name):
    def derivative(values):
        centre = mp.mpf(values[name])
        step = _step(centre)
        return (function(values | {name: centre + step}) - function(values | {name: centre - step})) / (2 * step)

    return derivative


def _second_derivative(function, name):
    def derivative(values):
        centre = mp.mpf(values[name])
        step = _step(centre)
        sides = function(values | {name: centre + step}) + function(values | {name: centre - step})
        return (sides - 2 * function(values)) / step**2

    return derivative
