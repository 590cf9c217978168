"""The forms of a system for which its kernel would be biased. Each is refused by its cause."""

from collections.abc import Iterator, Mapping

import sympy as sp

from killedsde.runtime.errors import InputError
from killedsde.symbolic.factors.problem import SystemProblem, state
from killedsde.symbolic.language.functions import SWITCHES, heaviside, switch
from killedsde.symbolic.language.parser import T, X
from killedsde.symbolic.language.splines import Spline

Names = Mapping[sp.Symbol, sp.Symbol]  # from numbered symbols to the user's


def _switches(formula: sp.Expr, *kinds: type[sp.Function]) -> list[sp.Expr]:
    return [switch(call) for call in formula.atoms(*kinds)]


def _coefficients(problem: SystemProblem, names: Names) -> Iterator[tuple[str, sp.Expr]]:
    for i, (b, sigma) in enumerate(zip(problem.b, problem.sigma, strict=True)):
        yield f"b of {names[state(i)]}", b
        yield f"sigma of {names[state(i)]}", sigma.xreplace({X: state(i)})


def refuse(problem: SystemProblem, names: Names) -> None:
    for role, formula in _coefficients(problem, names):
        # The defect would have a point mass on the jump's surface.
        if any(own.has(*problem.states) for own in _switches(formula, heaviside)):
            raise InputError(
                f"{role} jumps in a factor, which a system does not support. A smooth step, as with tanh, will do."
            )
    if problem.wrt is not None:
        _refuse_moving_breaks(problem, names)
        for factor in filter(problem.follows_barrier, range(problem.size)):
            _refuse_following(problem, factor, names)


def _refuse_moving_breaks(problem: SystemProblem, names: Names) -> None:
    """A derivative along paths misses what a jump sweeps over as it moves. A kink of b is a jump of its divergence."""
    following = [state(i) for i in range(problem.size) if problem.follows_barrier(i)]
    payments = {"f": problem.f, "rebate": problem.rebate, "running": problem.running, "discount": problem.discount}
    breaks = [("a jump", role, own) for role, formula in payments.items() for own in _switches(formula, heaviside)]
    for role, formula in _coefficients(problem, names):
        if role.startswith("b"):
            breaks += [("a kink", role, own) for own in _switches(formula, *SWITCHES)]
    for what, role, own in breaks:
        if own.has(*problem.states) and own.has(problem.wrt):
            raise InputError(f"wrt: '{names[problem.wrt]}' moves {what} of {role}, and a system has no weight for that")
        if own.has(*following):
            raise InputError(
                f"wrt: '{names[problem.wrt]}' moves the barrier of a factor in which {role} has {what}, and a system "
                "has no weight for that"
            )


def _refuse_following(problem: SystemProblem, factor: int, names: Names) -> None:
    cause = f"wrt: '{names[problem.wrt]}' moves a barrier of {names[state(factor)]}"
    if problem.delta:
        raise InputError(f"{cause}, and a system's delta has no derivative in a barrier")
    for formula in (problem.sigma[factor], *problem.ends(factor).values()):
        if formula.has(Spline) or any(own.has(T) for own in _switches(formula, *SWITCHES)):
            raise InputError(f"{cause}, whose sigma or barriers hold a table or break in time. That is not supported.")
