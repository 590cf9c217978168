"""Numbers and SymPy expressions as formulas, so that all input passes one parser and can be stored."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from killedsde.runtime.errors import InputError
from killedsde.symbolic.language.parser import MAX_DEPTH
from killedsde.symbolic.language.tokens import MAX_LENGTH


def as_text(role: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, sp.Basic):
        return _write(role, value, 0)
    if isinstance(value, np.timedelta64):  # NumPy counts it among the integers
        raise InputError(f"{role} is a duration. Pass a plain number, in the model's units")
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if not math.isfinite(_double(role, value)):
            raise InputError(f"{role} must be finite, not {value}")
        return str(value) if isinstance(value, int) and abs(value) < 2**53 else repr(float(value))
    raise InputError(f"{role} must be a string, a number or a SymPy expression, not {type(value).__name__}")


def _double(role: str, value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"{role} is too large for a double") from None


def _write(role: str, node: sp.Basic, depth: int) -> str:
    """The parser's limits apply on the way: a tree can be too deep for the stack, or repeat a part 2⁵⁰ times."""
    if depth > MAX_DEPTH:
        raise InputError(f"{role}: nested too deeply: the limit is {MAX_DEPTH} levels")
    text = _spell(role, node, lambda part: _write(role, part, depth + 1))
    if len(text) > MAX_LENGTH:
        raise InputError(f"{role}: the formula is too long: the limit is {MAX_LENGTH} characters")
    return text


def _spell(role: str, node: sp.Basic, write: Callable[[sp.Basic], str]) -> str:
    if node.is_Symbol and node.name.isidentifier():
        return str(node.name)
    if node.is_Rational:
        return str(node) if node.is_Integer and node >= 0 else f"({node})"
    if node.is_Float or node.is_NumberSymbol:
        return f"({float(node)!r})"
    if node in (sp.true, sp.false):
        return str(int(bool(node)))
    if isinstance(node, sp.Piecewise) and node.args[-1].cond == sp.true:
        text = write(node.args[-1].expr)
        for value, condition in node.args[-2::-1]:
            holds = write(condition)
            text = f"({holds}*{write(value)} + (1 - {holds})*{text})"
        return text
    parts = [write(argument) for argument in node.args]
    joints = {sp.Add: " + ", sp.Mul: "*", sp.And: "*", sp.Pow: "^"}
    if node.is_Relational or node.func in joints:
        return f"({(joints.get(node.func) or f' {node.rel_op} ').join(parts)})"
    if isinstance(node, sp.Or):
        return f"max({', '.join(parts)})"
    if isinstance(node, sp.Function | sp.Max | sp.Min) and not isinstance(node, sp.Piecewise):
        return f"{node.func.__name__}({', '.join(parts)})"
    raise InputError(f"{role}: cannot use {str(node)[:60]!r}; a formula is real, finite and defined everywhere")
