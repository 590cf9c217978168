"""The values that the runtime hands to generated code. `runtime.layout` describes each, in capitals."""

import re

import sympy as sp

# One for each path.
PER_LANE = sp.symbols("time dt branch_dt ell normal toss stake survival last_normal last_toss at_time at position paid")
TIME, DT, BRANCH_DT, ELL, NORMAL, TOSS, STAKE, SURVIVAL, LAST_NORMAL, LAST_TOSS, AT_TIME, AT, POSITION, PAID = PER_LANE

# The same for all paths.
SHARED = sp.symbols("horizon target z x0 lower upper sign slope_limit trend_limit window level end")
HORIZON, TARGET, Z, X0, LOWER, UPPER, SIGN, SLOPE_LIMIT, TREND_LIMIT, WINDOW, LEVEL, END = SHARED

# A path's weights. P is its plain weight; the derivative in x0 is A·u' + F·u; B stands for −∂p.
WEIGHTS = P, A, F, A1, F1, B = sp.symbols("P A F A1 F1 B")

# What a step freezes at its start, and how fast that changes with the start.
FROZEN = sp.symbols("beta kappa eta c")
FROZEN_SLOPES = sp.symbols("beta_slope kappa_slope eta_slope c_slope")

RESERVED = tuple(s.name for s in (*PER_LANE, *SHARED, *WEIGHTS, *FROZEN, *FROZEN_SLOPES))
RESERVED += ("i", "lanes", "constants", "table", "count", "layout", "math")


def parameter(index: int) -> sp.Symbol:
    """Parameters go by number, so that no name a user typed reaches the code."""
    return sp.Symbol(f"p{index}")


def parameter_index(symbol: sp.Symbol) -> int | None:
    return int(symbol.name[1:]) if re.fullmatch(r"p\d+", symbol.name) else None


def is_shared(symbol: sp.Symbol) -> bool:
    return symbol in SHARED or parameter_index(symbol) is not None
