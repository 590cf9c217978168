"""Formulas to SymPy expressions, by recursive descent over a whitelist. Nothing is ever executed."""

import difflib
import math
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import sympy as sp

from killedsde.symbolic.language import whitelist
from killedsde.symbolic.language.tokens import Formula, Token, tokenize

X, T = sp.symbols("x t")
MAX_DEPTH = 50


class Parsed(NamedTuple):
    formula: Formula
    expression: sp.Expr
    names: dict[str, int]  # the parameters that the text mentions, and where it first does


def parse(role: str, text: str) -> Parsed:
    """Read a formula, or refuse with a pointer into it. `role` names it in messages."""
    return _Parser(Formula(role, text)).read()


class _Parser:
    def __init__(self, formula: Formula) -> None:
        self.formula = formula
        self.tokens = tokenize(formula)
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
            return whitelist.tidy(builder(*arguments))
        except OverflowError:
            self.formula.fail(token.position, f"this constant is too large: the limit is {whitelist.MAX_CONSTANT:g}")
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
        token = self.token
        previous = self.tokens[self.index - 1]
        if token.text == ",":
            problem = "unexpected comma; the decimal mark is a point, as in 0.5"
        elif token.text in ("==", "!="):
            problem = "a diffusion is never exactly at a point; compare with <, <=, > or >="
        elif token.kind == "end":
            problem = "a closing bracket is missing"
        elif token.text == ")":
            problem = "this closing bracket has no opening one"
        elif whitelist.function_name(previous.text) in whitelist.FUNCTIONS:
            problem = f"a function needs brackets: {previous.text}(...)"
        else:
            problem = f"an operator is missing; for a product write {previous.text}*{token.text}"
        self.formula.fail(token.position, problem)

    def comparison(self) -> sp.Expr:
        """A chain such as 0 < x < 1 is the product of its links."""
        left = self.sum()
        links = []
        while token := self.take(*whitelist.COMPARISONS):
            right = self.sum()
            links.append(self.build(token, whitelist.COMPARISONS[token.text], left - right))
            left = right
        return sp.Mul(*links) if links else left

    def sum(self) -> sp.Expr:
        first = self.token
        terms = [self.product()]
        while token := self.take("+", "-"):
            terms.append(self.product() if token.text == "+" else -self.product())
        return self.build(first, sp.Add, *terms) if terms[1:] else terms[0]

    def product(self) -> sp.Expr:
        first = self.token
        factors = [self.signed()]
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
            value = self.build(token, whitelist.power, self.signed(), sp.S.Half)
        else:
            value = self.atom()
            if token := self.take("^", "**"):
                value = self.build(token, whitelist.power, value, self.signed())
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
            return self.build(token, whitelist.number, float(token.text))
        if self.take("("):
            return self.call(token)
        if token.text in ("pi", "π"):
            return sp.Float(math.pi)
        if token.text not in ("x", "t"):
            self.names.setdefault(token.text, token.position)
        return sp.Symbol(token.text)

    def call(self, token: Token) -> sp.Expr:
        name = whitelist.function_name(token.text)
        if name not in whitelist.FUNCTIONS:
            close = difflib.get_close_matches(name, [*whitelist.FUNCTIONS, *whitelist.ALIASES], 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the functions are {', '.join(whitelist.FUNCTIONS)}."
            problem = f"unknown function {token.text!r}; {hint} For a product write {token.text}*(...)"
            self.formula.fail(token.position, problem)
        start = self.index
        arguments = [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        if not self.take(")"):
            self.unexpected()
        least, most, builder = whitelist.FUNCTIONS[name]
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
