"""All that a formula may contain, and how each piece becomes an expression.

SymPy computes eagerly with exact numbers, which is how `9**9**9` hangs it. So constants are folded here,
in doubles, and only small integers and fractions stay exact.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import sympy as sp

from killedsde.symbolic.language import functions
from killedsde.symbolic.language.functions import ELEMENTARY, fabs, heaviside, maximum, minimum

MAX_CONSTANT = 1e300
_MAX_EXACT = 10_000
_MOST_EXPANDED = 16  # nodes; SymPy expands a base this small in milliseconds


def _log(u: sp.Expr, base: sp.Expr | None = None) -> sp.Expr:
    return _apply(ELEMENTARY["log"], u) if base is None else _log(u) / _log(base)


def _is_costly_base(factor: sp.Expr) -> bool:
    """To take a root of uⁿ, SymPy expands the real part of u, in time exponential in the depth of u."""
    if not (factor.is_Pow and factor.exp.is_Number and abs(factor.exp) >= 1):
        return False
    u = factor.base
    return functions.size(u) > _MOST_EXPANDED or any(not inner.base.is_Atom for inner in u.atoms(sp.Pow))


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if not exponent.is_Integer and any(map(_is_costly_base, sp.Mul.make_args(base))):
        return functions.power(base, exponent)
    if not (base.is_Number and exponent.is_Number):
        return base**exponent
    value = math.pow(base, exponent)
    exact = base.is_Rational and exponent.is_Integer and abs(exponent) <= 64
    return base**exponent if exact else number(value)


def _apply(function: Any, *arguments: sp.Expr) -> sp.Expr:
    if all(argument.is_Number for argument in arguments):
        return number(_ON_NUMBERS[function](*map(float, arguments)))
    return function(*arguments)


_ON_NUMBERS: dict[Any, Callable[..., float]] = {
    **{function: getattr(math, name) for name, function in ELEMENTARY.items()},
    fabs: abs,
    maximum: max,
    minimum: min,
    heaviside: lambda u, at_zero: at_zero if u == 0 else float(u > 0),
}


def _fold(function: Any) -> Callable[..., sp.Expr]:
    def balanced(*arguments: sp.Expr) -> sp.Expr:
        half = len(arguments) // 2
        return _apply(function, balanced(*arguments[:half]), balanced(*arguments[half:])) if half else arguments[0]

    return balanced


def _heaviside(u: sp.Expr, at_zero: Any = 0.5) -> sp.Expr:
    return _apply(heaviside, u, number(float(at_zero)))


# name → (the least and the most arguments, the builder)
FUNCTIONS: dict[str, tuple[int, float, Callable[..., sp.Expr]]] = {
    **{name: (1, 1, functools.partial(_apply, function)) for name, function in ELEMENTARY.items()},
    "log": (1, 2, _log),
    "log10": (1, 1, lambda u: _log(u, sp.Integer(10))),
    "log2": (1, 1, lambda u: _log(u, sp.Integer(2))),
    "sqrt": (1, 1, lambda u: power(u, sp.S.Half)),
    "pow": (2, 2, power),
    "abs": (1, 1, functools.partial(_apply, fabs)),
    "sign": (1, 1, lambda u: 2 * _heaviside(u) - 1),
    "max": (2, math.inf, _fold(maximum)),
    "min": (2, math.inf, _fold(minimum)),
    "heaviside": (1, 2, _heaviside),
}
ALIASES = {"ln": "log", "power": "pow", "fabs": "abs", "maximum": "max", "minimum": "min"}
ALIASES |= {"arc" + name[1:]: name for name in ELEMENTARY if name.startswith("a")}
COMPARISONS: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    ">": lambda difference: _heaviside(difference, 0),
    ">=": lambda difference: _heaviside(difference, 1),
    "<": lambda difference: _heaviside(-difference, 0),
    "<=": lambda difference: _heaviside(-difference, 1),
}


def number(value: float) -> sp.Expr:
    """Whole numbers and halves are exact, so that x^2.0 and x^0.5 are recognised."""
    if not abs(value) <= MAX_CONSTANT:
        raise OverflowError
    return sp.Rational(int(2 * value), 2) if (2 * value) % 1 == 0 and abs(value) <= _MAX_EXACT else sp.Float(value)


def tidy(expression: sp.Expr) -> sp.Expr:
    """Keep every constant in range, real, and either small and exact or a double."""
    if expression.has(sp.zoo, sp.nan, sp.oo, -sp.oo):
        raise ZeroDivisionError
    if expression.has(sp.I):
        raise ValueError
    inexact = {n for n in expression.atoms(sp.Rational) if max(abs(n.p), n.q) > 2 * _MAX_EXACT}
    rounded = {n: number(float(n)) for n in inexact | expression.atoms(sp.Float)}
    changed = {n: value for n, value in rounded.items() if n in inexact or value.is_Rational}
    return expression.xreplace(changed)


def function_name(typed: str) -> str:
    return ALIASES.get(typed.lower(), typed.lower())
