"""A change of time that takes a power of t out of σ.

Under σ = tᵖ·s, the coordinate w shrinks or grows without bound as t goes to 0, and no chain can follow it there.
In the time τ = t^(2p + 1) the noise is s/√(2p + 1), which is regular. Every rate is multiplied by dt/dτ.
"""

import dataclasses

import sympy as sp

from killedsde.symbolic.language import functions as fn
from killedsde.symbolic.language.parser import T, X
from killedsde.symbolic.problem import Problem


def _is_power(formula: sp.Expr) -> bool:
    return bool(formula.is_Pow or formula.func is fn.power) and not formula.args[1].has(T, X)


def split_power(formula: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """p and s such that the formula is tᵖ·s, as far as its factors show."""
    if formula == T:
        return sp.S.One, sp.S.One
    if formula.is_Mul:
        powers, rests = zip(*map(split_power, formula.args), strict=True)
        return sp.Add(*powers), sp.Mul(*rests)
    if _is_power(formula):
        base, exponent = formula.args
        power, rest = split_power(base)
        if power != 0:
            return power * exponent, sp.S.One if rest == 1 else formula.func(rest, exponent)
    return sp.S.Zero, formula


def retimed(problem: Problem) -> Problem:
    """The same problem, with τ for its t."""
    power, noise = split_power(problem.sigma)
    stretch = 1 / (2 * power + 1)  # t = τ^stretch

    def read(formula: sp.Expr) -> sp.Expr:
        return formula.xreplace({T: T**stretch})

    def rate(formula: sp.Expr) -> sp.Expr:
        """Powers of τ are joined within each term, since one may underflow where another overflows."""
        parts = map(split_power, sp.Add.make_args(formula))
        return sp.Add(*(stretch * T ** sp.cancel(stretch * (own + 1) - 1) * read(rest) for own, rest in parts))

    if problem.quantity == "mean_time":
        problem = dataclasses.replace(problem, quantity="value", f=sp.S.Zero, running=sp.S.One)
    return dataclasses.replace(
        problem,
        sigma=sp.sqrt(stretch) * read(noise),
        b=rate(problem.b),
        discount=rate(problem.discount),
        running=rate(problem.running),
        f=read(problem.f),
        rebate=read(problem.rebate),
        shifts=tuple(map(read, problem.shifts)),
        coupons=tuple(map(read, problem.coupons)),
        **{side: read(level) for side, level in problem.levels.items()},
    )
