"""A parsed formula's value on arrays, for the few formulas that are read outside generated code."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Pow": np.power,
}


def _function(name: str) -> Callable[..., Any]:
    if name in ("erf", "erfc"):
        from scipy import special

        return getattr(special, name)  # type: ignore[no-any-return]
    if name.startswith("a"):  # asin is NumPy's arcsin
        name = "arc" + name[1:]
    return _FUNCTIONS.get(name) or getattr(np, name)


@np.errstate(all="ignore")
def evaluate(expression: sp.Expr, values: Mapping[str, Any]) -> Any:
    """`values` are by name. One that can be called is a table, and is read at the values of t and x."""

    def value_of(node: sp.Expr) -> Any:
        if node.is_Symbol:
            value = values[node.name]
            return value(t=values["t"], x=values["x"]) if callable(value) else value
        if node.is_Atom:
            return float(node)
        return _function(type(node).__name__)(*map(value_of, node.args))

    return value_of(expression)
