"""Formulas to SymPy expressions, by recursive descent over a whitelist. Nothing is ever executed.

SymPy computes eagerly with exact numbers, which is how `9**9**9` hangs it. So constants are folded here,
in doubles, and only small integers and fractions stay exact.
"""

import difflib
import functools
import math
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import sympy as sp

from killedsde.symbolic.functions import fabs, heaviside, maximum, minimum
from killedsde.symbolic.tokens import Formula, Token, tokenize

X, T = sp.symbols("x t")
MAX_DEPTH = 50
MAX_CONSTANT = 1e300
_MAX_EXACT = 10_000


def _log(u: sp.Expr, base: sp.Expr | None = None) -> sp.Expr:
    return _apply(sp.log, u) if base is None else _log(u) / _log(base)


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if not (base.is_Number and exponent.is_Number):
        return base**exponent
    value = math.pow(base, exponent)
    exact = base.is_Rational and exponent.is_Integer and abs(exponent) <= 64
    return base**exponent if exact else _number(value)


def _apply(function: Any, *arguments: sp.Expr) -> sp.Expr:
    if all(argument.is_Number for argument in arguments):
        return _number(_ON_NUMBERS[function](*map(float, arguments)))
    return function(*arguments)


_ELEMENTARY = "exp sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc".split()
_ON_NUMBERS: dict[Any, Callable[..., float]] = {
    **{getattr(sp, name): getattr(math, name) for name in [*_ELEMENTARY, "log"]},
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
    return _apply(heaviside, u, _number(float(at_zero)))


# name → (the least and the most arguments, the builder)
FUNCTIONS: dict[str, tuple[int, float, Callable[..., sp.Expr]]] = {
    **{name: (1, 1, functools.partial(_apply, getattr(sp, name))) for name in _ELEMENTARY},
    "log": (1, 2, _log),
    "log10": (1, 1, lambda u: _log(u, sp.Integer(10))),
    "log2": (1, 1, lambda u: _log(u, sp.Integer(2))),
    "sqrt": (1, 1, lambda u: _power(u, sp.S.Half)),
    "pow": (2, 2, _power),
    "abs": (1, 1, functools.partial(_apply, fabs)),
    "sign": (1, 1, lambda u: 2 * _heaviside(u) - 1),
    "max": (2, math.inf, _fold(maximum)),
    "min": (2, math.inf, _fold(minimum)),
    "heaviside": (1, 2, _heaviside),
}
_ALIASES = {"ln": "log", "power": "pow", "fabs": "abs", "maximum": "max", "minimum": "min"}
_ALIASES |= {"arc" + name[1:]: name for name in _ELEMENTARY if name.startswith("a")}
_COMPARISONS: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    ">": lambda difference: _heaviside(difference, 0),
    ">=": lambda difference: _heaviside(difference, 1),
    "<": lambda difference: _heaviside(-difference, 0),
    "<=": lambda difference: _heaviside(-difference, 1),
}


class Parsed(NamedTuple):
    formula: Formula
    expression: sp.Expr
    names: dict[str, int]  # the parameters that the text mentions, and where it first does


def parse(role: str, text: str) -> Parsed:
    """Read a formula, or refuse with a pointer into it. `role` names it in messages."""
    return _Parser(Formula(role, text)).read()


def _number(value: float) -> sp.Expr:
    """Whole numbers and halves are exact, so that x^2.0 and x^0.5 are recognised."""
    if not abs(value) <= MAX_CONSTANT:
        raise OverflowError
    return sp.Rational(int(2 * value), 2) if (2 * value) % 1 == 0 and abs(value) <= _MAX_EXACT else sp.Float(value)


def _tidy(expression: sp.Expr) -> sp.Expr:
    """Keep every constant in range, real, and either small and exact or a double."""
    if expression.has(sp.zoo, sp.nan, sp.oo, -sp.oo):
        raise ZeroDivisionError
    if expression.has(sp.I):
        raise ValueError
    inexact = {n for n in expression.atoms(sp.Rational) if max(abs(n.p), n.q) > 2 * _MAX_EXACT}
    rounded = {n: _number(float(n)) for n in inexact | expression.atoms(sp.Float)}
    changed = {n: value for n, value in rounded.items() if n in inexact or value.is_Rational}
    return expression.xreplace(changed)


class _Parser:
    def __init__(self, formula: Formula) -> None:
        self.formula, self.tokens = formula, tokenize(formula)
        self.index = self.depth = 0
        self.names: dict[str, int] = {}

    @property
    def token(self) -> Token:
        return self.tokens[self.index]

    def take(self, *symbols: str) -> Token | None:
        if self.token.kind != "symbol" or self.token.text not in symbols:
            return None
        self.index += 1
        return self.tokens[self.index - 1]

    def build(self, token: Token, builder: Callable[..., sp.Expr], *arguments: Any) -> sp.Expr:
        try:
            return _tidy(builder(*arguments))
        except OverflowError:
            self.formula.fail(token.position, f"this constant is too large: the limit is {MAX_CONSTANT:g}")
        except ZeroDivisionError:
            self.formula.fail(token.position, "division by zero")
        except (ValueError, TypeError):
            self.formula.fail(token.position, "this has no finite real value")

    def read(self) -> Parsed:
        if self.token.kind == "end":
            self.formula.fail(0, "the formula is empty")
        expression = self.comparison()
        if self.token.kind != "end":
            self.unexpected()
        return Parsed(self.formula, expression, self.names)

    def unexpected(self) -> None:
        token, previous = self.token, self.tokens[self.index - 1]
        if token.text == ",":
            problem = "unexpected comma; the decimal mark is a point, as in 0.5"
        elif token.text in ("==", "!="):
            problem = "a diffusion is never exactly at a point; compare with <, <=, > or >="
        elif token.kind == "end":
            problem = "a closing bracket is missing"
        elif token.text == ")":
            problem = "this closing bracket has no opening one"
        elif _function_name(previous.text) in FUNCTIONS:
            problem = f"a function needs brackets: {previous.text}(...)"
        else:
            problem = f"an operator is missing; for a product write {previous.text}*{token.text}"
        self.formula.fail(token.position, problem)

    def comparison(self) -> sp.Expr:
        """A chain such as 0 < x < 1 is the product of its links."""
        left, links = self.sum(), []
        while token := self.take(*_COMPARISONS):
            right = self.sum()
            links.append(self.build(token, _COMPARISONS[token.text], left - right))
            left = right
        return sp.Mul(*links) if links else left

    def sum(self) -> sp.Expr:
        first, terms = self.token, [self.product()]
        while token := self.take("+", "-"):
            terms.append(self.product() if token.text == "+" else -self.product())
        return self.build(first, sp.Add, *terms) if terms[1:] else terms[0]

    def product(self) -> sp.Expr:
        first, factors = self.token, [self.signed()]
        while token := self.take("*", "/"):
            factor = self.signed()
            factors.append(factor if token.text == "*" else self.build(token, operator.truediv, 1, factor))
        return self.build(first, sp.Mul, *factors) if factors[1:] else factors[0]

    def signed(self) -> sp.Expr:
        """Every recursion passes through here, so this is where depth is limited."""
        self.depth += 1
        if self.depth > MAX_DEPTH + 1:
            self.formula.fail(self.token.position, f"nested too deeply: the limit is {MAX_DEPTH} levels")
        if token := self.take("+", "-"):
            value = self.signed() if token.text == "+" else -self.signed()
        elif token := self.take("√"):
            value = self.build(token, _power, self.signed(), sp.S.Half)
        else:
            value = self.atom()
            if token := self.take("^", "**"):
                value = self.build(token, _power, value, self.signed())
        self.depth -= 1
        return value

    def atom(self) -> sp.Expr:
        token = self.token
        if self.take("("):
            value = self.comparison()
            if not self.take(")"):
                self.unexpected()
            return value
        if token.kind not in ("number", "name"):
            found = "the formula ends" if token.kind == "end" else f"found {token.text!r}"
            self.formula.fail(token.position, f"expected a number, a name or a bracket, but {found}")
        self.index += 1
        if token.kind == "number":
            return self.build(token, _number, float(token.text))
        if self.take("("):
            return self.call(token)
        if token.text in ("pi", "π"):
            return sp.Float(math.pi)
        if token.text not in ("x", "t"):
            self.names.setdefault(token.text, token.position)
        return sp.Symbol(token.text)

    def call(self, token: Token) -> sp.Expr:
        name = _function_name(token.text)
        if name not in FUNCTIONS:
            close = difflib.get_close_matches(name, [*FUNCTIONS, *_ALIASES], 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the functions are {', '.join(FUNCTIONS)}."
            problem = f"unknown function {token.text!r}; {hint} For a product write {token.text}*(...)"
            self.formula.fail(token.position, problem)
        start, arguments = self.index, [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        if not self.take(")"):
            self.unexpected()
        least, most, builder = FUNCTIONS[name]
        if len(arguments) > least:
            self.refuse_decimal_comma(start)
        if not least <= len(arguments) <= most:
            wanted = f"{least}" if least == most else f"{least} or {'more' if most == math.inf else most}"
            self.formula.fail(token.position, f"{token.text} takes {wanted} argument(s), not {len(arguments)}")
        return self.build(token, builder, *arguments)

    def refuse_decimal_comma(self, start: int) -> None:
        """max(x - 0,5, 0) would otherwise be read as the largest of three."""
        depth = 0
        for index in range(start, self.index - 1):
            before, token, after = self.tokens[index - 1 : index + 2]
            depth += (token.text == "(") - (token.text == ")")
            tight = re.fullmatch(r"\d,\d", self.formula.text[token.position - 1 : token.position + 2])
            if tight and not depth and before.text.isdigit() and after.text.isdigit() and after.text != "0":
                problem = "is this a decimal comma? Write 0.5 for a decimal, or put a space after the comma"
                self.formula.fail(token.position, problem)


def _function_name(typed: str) -> str:
    return _ALIASES.get(typed.lower(), typed.lower())
