"""A draw: one problem and its goal, as a pure function of a seed and a number."""

import contextlib
import dataclasses
import functools

import numpy as np

from audit import bessel, brownian, cev, cir, events, factors, laws, lognormal, ou, wright_fisher
from audit.forms import AXES, Dice, Form, Redraw
from audit.truth import truth

FAMILIES = {
    "lognormal": lognormal.FORMS,
    "brownian": brownian.FORMS,
    "ou": ou.FORMS,
    "cir": cir.FORMS,
    "cev": cev.FORMS,
    "bessel": bessel.FORMS,
    "wright-fisher": wright_fisher.FORMS,
}
_ALL_FORMS = [(family, form) for family, forms in FAMILIES.items() for form in forms]
SYSTEMS = "factors"
#: These are picked first, in turn and each with its chance, so that adding one changes no other draw.
APART = {SYSTEMS: (0.06, factors.FORMS), "laws": (0.08, laws.FORMS), "events": (0.05, events.FORMS)}


@dataclasses.dataclass
class Draw:
    seed: int
    number: int
    family: str
    form: Form
    values: dict
    goal: dict

    def points(self):
        """The numbers of each point of the curve, or of the only point."""
        columns = np.broadcast_arrays(*(np.atleast_1d(value) for value in self.values.values()))
        return [dict(zip(self.values, map(float, row), strict=True)) for row in zip(*columns, strict=True)]

    @functools.cached_property
    def truths(self):
        return [truth(self.form, point) for point in self.points()]

    def run_arguments(self):
        hidden = AXES.keys() | self.form.typed.keys() | ({"y"} if self.family == SYSTEMS else set())
        arguments = self.form.starts(self.values)
        arguments["params"] = {name: value for name, value in self.values.items() if name not in hidden}
        goal = self.goal
        if "rtol" in goal and any(known.value == 0 for known in self.truths):
            # No share of 0 can be reached, and the product rightly says so.
            goal = {"paths": 256}
        return arguments | goal | {"seed": self.seed * 1_000_000 + self.number}

    def call(self):
        """Python that repeats the draw, given `killedsde as ks` and `inf`."""
        return f"{estimator_call(self.form)}.run({_keywords(self.run_arguments())})"


def estimator_call(form):
    asked = {"quantity": form.quantity} | form.written(form.options)
    return f"ks.{form.constructor}({_keywords(form.written(form.model))}).compile({_keywords(asked)})"


def _keywords(arguments):
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items())


def pick(seed, number):
    """The family and the form of a draw. This is cheap, so that work can be ordered by form."""
    dice = Dice(f"system {seed} {number}")
    for family, (chance, forms) in APART.items():
        if dice.chance(chance):
            return family, dice.choice(forms)
    return Dice(f"form {seed} {number}").choice(_ALL_FORMS)


def draw(seed, number):
    family, form = pick(seed, number)
    dice = Dice(f"numbers {seed} {number}")
    while True:
        dice.begin(form.typed)
        with contextlib.suppress(Redraw):
            form.sample(dice, form)
            return Draw(seed, number, family, form, dice.values, form.goal(dice))
