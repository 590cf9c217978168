"""The values that the runtime and generated code hand each other, as symbols.

`row.drift` stands for a lane's entry in `layout.DRIFT`, and `slot.x0` for the constant `slots.X0`.
"""

import re
import types

import sympy as sp

from killedsde.runtime.native import layout, slots


def _symbols(module: types.ModuleType) -> types.SimpleNamespace:
    return types.SimpleNamespace(**{name.lower(): sp.Symbol(name.lower()) for name in vars(module) if name.isupper()})


row, slot = _symbols(layout), _symbols(slots)
RESERVED = (*vars(row), *vars(slot), "i", "lanes", "tangents", "constants", "count", "layout", "slots", "math")


def nth(run: sp.Symbol, k: int) -> sp.Symbol:
    """The k-th row of a run, such as `row.factor_state`."""
    return sp.Symbol(f"{run.name}_n{k}")


def run_of(name: str) -> tuple[str, int]:
    """The inverse of `nth`, on names. A single row is the first of its own run."""
    found = re.fullmatch(r"(\w+)_n(\d+)", name)
    return (found[1], int(found[2])) if found else (name, 0)


def parameter(index: int) -> sp.Symbol:
    """Parameters go by number, so that no name a user typed reaches the code."""
    return sp.Symbol(f"p{index}")


def parameter_index(symbol: sp.Symbol) -> int | None:
    return int(symbol.name[1:]) if re.fullmatch(r"p\d+", symbol.name) else None


def is_shared(symbol: sp.Symbol) -> bool:
    return symbol.name in vars(slot) or parameter_index(symbol) is not None


def is_banked(symbol: sp.Symbol) -> bool:
    """Whether it is a row that has derivatives in the parameters."""
    name = symbol.name.upper()
    return symbol.name in vars(row) and name in layout.ROW_NAMES and getattr(layout, name) >= layout.POSITION


def in_bank(symbol: sp.Symbol, bank: int) -> sp.Symbol:
    """A value's derivative in the parameter of this bank."""
    return sp.Symbol(f"{symbol.name}_d{bank}")


def bank_of(symbol: sp.Symbol) -> tuple[str, int]:
    """The inverse of `in_bank`: a name and its bank."""
    found = re.fullmatch(r"(\w+)_d(\d+)", symbol.name)
    return (found[1], int(found[2])) if found else (symbol.name, 0)
