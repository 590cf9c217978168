"""Numbers and SymPy expressions as formulas, so that all input passes one parser and can be stored."""

import math
import numbers
from typing import Any

import sympy as sp

from killedsde.runtime.errors import InputError


def as_text(role: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, sp.Basic):
        return _write(role, value)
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


def _write(role: str, node: sp.Basic) -> str:
    if node.is_Symbol and node.name.isidentifier():
        return str(node.name)
    if node.is_Rational:
        return str(node) if node.is_Integer and node >= 0 else f"({node})"
    if node.is_Float or node.is_NumberSymbol:
        return f"({float(node)!r})"
    if node in (sp.true, sp.false):
        return str(int(bool(node)))
    if isinstance(node, sp.Piecewise) and node.args[-1].cond == sp.true:
        text = _write(role, node.args[-1].expr)
        for value, condition in node.args[-2::-1]:
            holds = _write(role, condition)
            text = f"({holds}*{_write(role, value)} + (1 - {holds})*{text})"
        return text
    parts = [_write(role, argument) for argument in node.args]
    joints = {sp.Add: " + ", sp.Mul: "*", sp.And: "*", sp.Pow: "^"}
    if node.is_Relational or node.func in joints:
        return f"({(joints.get(node.func) or f' {node.rel_op} ').join(parts)})"
    if isinstance(node, sp.Or):
        return f"max({', '.join(parts)})"
    if isinstance(node, sp.Function | sp.Max | sp.Min) and not isinstance(node, sp.Piecewise):
        return f"{node.func.__name__}({', '.join(parts)})"
    raise InputError(f"{role}: cannot use {str(node)[:60]!r}; a formula is real, finite and defined everywhere")
