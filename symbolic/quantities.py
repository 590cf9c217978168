"""The quantities. Each says here all that the rest of the package knows of it.

A quantity is read off one function u(t, x) at one point. For a value, u solves the backward equation and the point
is (0, x0). For a density, u is the killed density as a function of its end, and the point is (T, z): it solves
the adjoint equation, so its chain runs back in time.
"""

import dataclasses
import functools
from typing import NamedTuple

import sympy as sp

from killedsde.symbolic.inputs import row, slot
from killedsde.symbolic.jets import Point
from killedsde.symbolic.language.functions import heaviside, is_regular
from killedsde.symbolic.language.parser import X
from killedsde.symbolic.paper import recurrences
from killedsde.symbolic.problem import Problem


class Solution(NamedTuple):
    """u and its first two derivatives in x."""

    value: sp.Expr
    slope: sp.Expr
    bend: sp.Expr


class Quantity:
    #: Which of f, discount, rebate, running, coupons, knock, z, side and wrt it takes.
    takes: frozenset[str] = frozenset({"wrt"})
    adjoint = False
    order = 0  # the highest derivative that `read` takes
    #: What it differentiates in by its nature, as `wrt` would.
    varies: tuple[sp.Symbol, ...] = ()
    endless = False  # whether T may be infinite
    #: How scheme `reflection` estimates it, if it does.
    recurrence: type[recurrences.Recurrence] | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @staticmethod
    def as_solved(problem: Problem) -> Problem:
        """A quantity that is a case of another says so here."""
        return problem

    def read(self, u: Solution, point: Point) -> sp.Expr:
        return u.value

    def payoff(self, point: Point) -> sp.Expr:
        """What u is at T, if it solves the backward equation."""
        return sp.S.Zero

    def running(self, point: Point) -> sp.Expr:
        """What is paid per unit of time while alive."""
        return point("running", self.problem.running)

    def when_dead(self, point: Point) -> sp.Expr:
        """The answer for a start past a barrier, at whose level the point is."""
        return point("rebate", self.problem.rebate) if self.order == 0 else sp.S.Zero


class Value(Quantity):
    """E[f(X_T) 1{τ>T}] + the rebate + the running payment, discounted. What it does not take is 1 or 0."""

    endless = True

    def payoff(self, point: Point) -> sp.Expr:
        return point("f", self.problem.f)


class Survival(Value):
    recurrence = recurrences.Value


class HittingProbability(Value):
    """P(τ ≤ T, at a side): the value of a rebate of 1 there."""

    takes = frozenset({"side", "wrt"})

    @staticmethod
    def as_solved(problem: Problem) -> Problem:
        rebate = sp.S.One
        if problem.side != "both" and len(problem.levels) == 2:
            above_the_middle = X - (problem.levels["lower"] + problem.levels["upper"]) / 2
            rebate = heaviside(above_the_middle if problem.side == "upper" else -above_the_middle, sp.S.Half)
        return dataclasses.replace(problem, quantity="value", side="both", f=sp.S.Zero, rebate=rebate)


class Price(Value):
    takes = frozenset({"f", "discount", "rebate", "running", "coupons", "knock", "wrt"})
    recurrence: type[recurrences.Recurrence] | None = recurrences.Value


class Delta(Price):
    order = 1
    recurrence = recurrences.Delta

    def read(self, u: Solution, point: Point) -> sp.Expr:
        return u.slope


class Gamma(Price):
    takes = Price.takes - {"wrt"}  # a third derivative of the first step would have no mean
    order = 2
    recurrence = None

    def read(self, u: Solution, point: Point) -> sp.Expr:
        return u.bend


class Theta(Gamma):
    """∂u/∂t, by the backward equation."""

    def read(self, u: Solution, point: Point) -> sp.Expr:
        p = self.problem
        generator = point("sigma", p.sigma) ** 2 / 2 * u.bend + point("b", p.b) * u.slope
        return point("c", p.discount) * u.value - generator - self.running(point)


class MeanTime(Value):
    """E[min(τ, T)]."""

    def payoff(self, point: Point) -> sp.Expr:
        return sp.S.Zero

    def running(self, point: Point) -> sp.Expr:
        return sp.S.One


class MeanSlope(Value):
    """The value of f'."""

    takes = frozenset({"f", "discount"})
    endless = False
    recurrence = recurrences.MeanSlope

    def payoff(self, point: Point) -> sp.Expr:
        return point("f", self.problem.f, in_x=1)


class RoughMeanSlope(MeanSlope):
    """For an f that may jump. Each jump adds its size times the discounted density there, as a term of its own."""


class Density(Quantity):
    takes = frozenset({"z", "wrt"})
    adjoint = True
    recurrence: type[recurrences.Recurrence] = recurrences.Density


class DensityDx(Density):
    takes = frozenset({"z"})
    varies = (slot.x0,)
    recurrence = recurrences.DensityDx


class DensityDz(Density):
    order = 1
    recurrence = recurrences.DensityDz

    def read(self, u: Solution, point: Point) -> sp.Expr:
        return u.slope


class HittingDensity(Quantity):
    """The flux ½σ²·|∂p| into a barrier."""

    takes = frozenset({"side", "wrt"})
    adjoint = True
    order = 1
    recurrence = recurrences.HittingDensity

    def read(self, u: Solution, point: Point) -> sp.Expr:
        return row.inward * point("sigma", self.problem.sigma) ** 2 / 2 * u.slope


# name → its definition, or a pair: one for any payoff, and one for a continuous payoff
QUANTITIES: dict[str, type[Quantity] | tuple[type[Quantity], type[Quantity]]] = {
    "value": Price,
    "delta": Delta,
    "gamma": Gamma,
    "theta": Theta,
    "mean_slope": (RoughMeanSlope, MeanSlope),
    "survival": Survival,
    "mean_time": MeanTime,
    "density": Density,
    "density_dx": DensityDx,
    "density_dz": DensityDz,
    "hitting_density": HittingDensity,
    "hitting_probability": HittingProbability,
}


def kind(name: str, f: sp.Expr | None = None) -> type[Quantity]:
    entry = QUANTITIES[name]
    return entry[f is not None and is_regular(f, X, kinks=True)] if isinstance(entry, tuple) else entry


def define(problem: Problem) -> Quantity:
    return kind(problem.quantity, problem.f)(problem)


def terms(problem: Problem) -> dict[str, Problem]:
    """The problems whose answers add up to this one's, by name."""
    changed = functools.partial(dataclasses.replace, problem, knocks_in=False)
    if problem.knocks_in:  # every path is paid f, and one that never met a barrier has the rebate in its place
        free = dict.fromkeys(problem.levels.keys() - set(problem.walls)) | {"monitored": (), "rebate": sp.S.Zero}
        missed = tuple(-coupon for coupon in problem.coupons)
        main = changed(f=problem.rebate - problem.f, rebate=sp.S.Zero, coupons=missed)
        return {"main": main, "vanilla": changed(**free)}
    if kind(problem.quantity, problem.f) is RoughMeanSlope and problem.scheme == "lamperti":
        return {"main": problem, "jumps": changed(quantity="density")}
    return {"main": problem}
