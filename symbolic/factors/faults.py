"""What a step of a system checks on its way. There is no grid to check the model on, so each path does its part."""

from typing import NamedTuple

import sympy as sp

from killedsde.symbolic.factors.problem import SystemProblem, state
from killedsde.symbolic.language.functions import ELEMENTARY, SWITCHES, fabs, power, switch
from killedsde.symbolic.language.parser import X

STIFF = "stiff"  # the drift's slope is too large
END = "end"  # a factor has come to the end of its coordinate: a zero of σ, infinity, or the end of its table
KINK = "kink"  # it has crossed a kink of σ, where the drift in w jumps
POLE = "pole"  # it has crossed a place where a formula is singular
NOT_FINITE = "not finite"


class Fault(NamedTuple):
    kind: str
    role: str = ""
    factor: int | None = None
    formula: sp.Expr = sp.S.Zero  # what must keep its sign, or stay finite


def _singular_where_zero(node: sp.Expr) -> sp.Expr | None:
    if node.is_Pow or isinstance(node, power):
        base, exponent = node.args
        if exponent.is_Number and (exponent >= 1 or exponent == 0):
            return None
    elif node.func is ELEMENTARY["log"]:
        base = node.args[0]
    elif node.func is ELEMENTARY["tan"]:
        base = ELEMENTARY["cos"](node.args[0])
    else:
        return None
    # A size and an even power keep their sign through a zero, so their argument has to tell.
    while isinstance(base, fabs) or (base.is_Pow and base.exp.is_Number and base.exp > 0):
        base = base.args[0]
    return base


def faults_of(problem: SystemProblem) -> list[Fault]:
    """A step that fails reports the number of the first of these that it has, counted from 1."""
    found = [Fault(END, "sigma", i) for i in range(problem.size) if problem.may_end(i)]
    for i, sigma in enumerate(problem.sigma):
        kinks = {switch(call) for call in sigma.atoms(*SWITCHES) if switch(call).has(X)}
        found += [Fault(KINK, "sigma", i, own.xreplace({X: state(i)})) for own in sorted(kinks, key=str)]
    formulas: list[tuple[str, int | None, sp.Expr]] = [("b", i, b) for i, b in enumerate(problem.b)]
    formulas += [("discount", None, problem.discount), ("running", None, problem.running)]
    for role, factor, formula in formulas:
        bases = {_singular_where_zero(node) for node in formula.atoms(sp.Pow, sp.Function)}
        poles = [base for base in bases if base is not None and base.has(*problem.states)]
        found += [Fault(POLE, role, factor, base) for base in sorted(poles, key=str)]
    return [*found, Fault(STIFF)]
