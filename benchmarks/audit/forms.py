"""What a family is made of: formulas, a way to draw their numbers, and a closed form."""

import dataclasses
import math
import random
import re
from collections.abc import Callable

_NAME = re.compile(r"\b[A-Za-z_]\w*\b")
AXES = {"x": "x0", "T": "T", "z": "z"}
_NOT_FORMULAS = ("reflect", "side", "knock", "wrt")


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """One estimator, and the problems that it can be asked.

    `sample(dice, form)` sets the parameters, `x`, `T` and perhaps `z` on the dice. It may raise `Redraw`.
    `exact(p)` gives the quantity before any derivative is taken, from those numbers as attributes of `p`.
    `typed` holds the parameters that are written into the formulas as numbers.
    """

    model: dict
    sample: Callable
    exact: Callable
    quantity: str
    options: dict
    typed: dict

    constructor = "Diffusion"

    def starts(self, values):
        """The arguments of `run` that say where and when, from the numbers of a draw."""
        return {axis: values[name] for name, axis in AXES.items() if name in values}

    def goal(self, dice):
        kind = dice.random()
        if kind < 0.02:
            return {"guide": False, "paths": 4096}
        if kind < 0.4:
            return {}
        if kind < 0.7:
            return {"rtol": dice.choice([1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8])}
        return {"paths": 2 ** dice.randint(5, 12)}

    def judged(self, figures):
        """Those of a result that the closed form gives."""
        return figures

    def uses(self, name):
        texts = [text for role, text in (self.model | self.options).items() if role not in _NOT_FORMULAS]
        return any(name in _NAME.findall(text) for text in texts)

    def written(self, arguments):
        """The arguments as the product gets them, with the typed numbers in place."""

        def number(match):
            name = match.group()
            return f"({self.typed[name]!r})" if name in self.typed else name

        return {role: _NAME.sub(number, text) for role, text in arguments.items()}


def forms(model, sample, exact, quantities, typed=None, **options):
    """A form for each of the quantities, which are separated by spaces. `value/v` is the value's derivative in v."""
    made = []
    for word in quantities.split():
        quantity, _, wrt = word.partition("/")
        asked = options | {"wrt": wrt} if wrt else options
        made.append(Form(model, sample, exact, quantity, asked, typed or {}))
    return made


class Redraw(Exception):
    """The numbers drawn make no fair problem, or one whose closed form is too slow."""


class Dice(random.Random):
    """The random numbers of one draw, and the values that have been set from them."""

    def begin(self, typed):
        self.typed = typed
        self.values = {}

    def set(self, name, value):
        """Record a number or a list of them, and return it. A typed parameter keeps the value that was typed."""
        self.values[name] = self.typed.get(name, value)
        return self.values[name]

    def chance(self, probability):
        return self.random() < probability

    def scale(self, low, high):
        """Log-uniform."""
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def signed(self, low, high):
        return self.choice([-1, 1]) * self.scale(low, high)

    def often(self, usual, *special, probability=0.2):
        """The usual value, or at times one of the coincidences."""
        return float(self.choice(special)) if self.chance(probability) else usual

    def or_zero(self, usual, probability=0.2):
        return self.often(usual, 0.0, -0.0, probability=probability)

    def unit(self):
        """A unit of length or of time. A typed number has no unit to change."""
        if self.typed or self.chance(0.6):
            return 1.0
        return self.often(self.scale(1e-5, 1e5), 1e-3, 100, 365, 1e6, probability=0.4)

    def origin(self, length):
        return self.or_zero(length * self.signed(0.1, 1e3), probability=0.6)

    def gap(self):
        """The distance from the start to a barrier, in standard deviations."""
        return self.scale(1e-9, 0.03) if self.chance(0.15) else self.scale(0.03, 6)

    def curve(self, point):
        """Mostly one value of `point()`, and at times a rising list of them."""
        if self.chance(0.75):
            return point()
        return sorted(point() for _ in range(self.choice([3, 8])))


def require(condition):
    if not condition:
        raise Redraw
