"""The one table of what a tape can compute. To add a function, add its row, under the name of its SymPy class."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from killedsde.runtime.native.facts import CUBIC_TERMS as TERMS
from killedsde.symbolic.breaks import intervals
from killedsde.symbolic.breaks.pieces import Pieces
from killedsde.symbolic.language.splines import SPLINES

# How far a function's gauge may move over a cell that six Gauss points still resolve, to about a percent.
_RADIANS = 3.5  # of a wave
_FOLDS = 6.0  # e-folds of an exponential
_RAMP = 2.5  # of tanh, whose poles lie π/2 off the axis
_TO_BRANCH = 3.3  # e-folds of the distance to the branch point of a root or a logarithm
_TO_POLE = 2.0  # e-folds of a negative power
_PLAIN_DEGREE = 8  # a power up to this is resolved everywhere


def _none(*_: Any) -> Sequence[Any]:
    return ()


class Operation(NamedTuple):
    """The rules take the node y and its arguments, and build further nodes."""

    at: Callable[..., Any]  # on points
    over: Callable[..., Any]  # on intervals
    partials: Callable[..., Sequence[Any]]  # by each argument
    switches: Callable[..., Sequence[Any]] = _none  # y is smooth wherever none of these vanishes
    gauges: Callable[..., Sequence[Any]] = _none  # pairs: y is resolved where each node moves less than its limit
    factors: Callable[..., Sequence[Any]] | None = None  # y changes sign only where they do or a switch does
    continuous: bool = False  # at its switches too
    exact: bool = False  # it only selects: it is never rounded, and is finite where its arguments are


def _same(_: Any, *arguments: Any) -> Sequence[Any]:
    return arguments


def _first(_: Any, u: Any, *__: Any) -> Sequence[Any]:
    return (u,)


def _monotone(
    function: Callable[[Any], Any],
    slope: Callable[[Any, Any], Any],
    direction: int = 1,
    domain: tuple[float, float] = (-np.inf, np.inf),
    **rules: Any,
) -> Operation:
    return Operation(
        function,
        intervals.monotone(function, direction, *domain),
        lambda y, u: [slope(y, u)],
        lambda y, u: [u - edge for edge in domain if math.isfinite(edge)],
        **rules,
    )


def _moves(limit: float, name: str | None = None) -> Callable[[Any, Any], Sequence[Any]]:
    return lambda y, u: [(u.then(name) if name else u, limit)]


def _edges(y: Any, u: Any) -> Sequence[Any]:
    return [(switch.then("log"), _TO_BRANCH) for switch in y.operation.switches(y, u)]


def _bell(y: Any, u: Any) -> Sequence[Any]:
    return [(u * (u.then("fabs") + 1), _FOLDS)]


def _gaussian(u: Any) -> Any:
    return 2 / math.sqrt(math.pi) * (-(u**2)).then("exp")


def _elementwise(function: Callable[[float], float]) -> Callable[[Any], Any]:
    return np.vectorize(function, otypes=[float])


def _is_polynomial(exponent: Any) -> bool:
    return bool(exponent.name == "number" and exponent.value >= 0 and exponent.value % 1 == 0)


def _power_gauges(y: Any, base: Any, exponent: Any) -> Sequence[Any]:
    if _is_polynomial(exponent) and exponent.value <= _PLAIN_DEGREE:
        return []
    folds = base.then("fabs").then("log")
    if exponent.name != "number":
        return [(folds, _TO_BRANCH), (exponent * folds, _FOLDS)]
    if exponent.value < 0:
        return [(folds, min(_TO_BRANCH, _TO_POLE / -exponent.value))]
    return [(folds, min(_TO_BRANCH, _PLAIN_DEGREE * _TO_BRANCH / 2 / exponent.value))]


def _choice(function: Callable[[Any, Any], Any], sign: int) -> Operation:
    def partials(y: Any, a: Any, b: Any) -> Sequence[Any]:
        first = (sign * (a - b)).then("heaviside", 0.5)
        return first, 1 - first

    return Operation(function, function, partials, lambda y, a, b: [a - b], continuous=True, exact=True)


def _spline(table: Any, t: Any, x: Any, orders: Any) -> Any:
    return table.then("spline", t, x, *divmod(orders.value, TERMS))


def _spline_partials(y: Any, table: Any, t: Any, x: Any, in_t: Any, in_x: Any) -> Sequence[Any]:
    return 0, table.then("spline", t, x, in_t + 1, in_x), table.then("spline", t, x, in_t, in_x + 1), 0, 0


OPERATIONS: dict[str, Operation] = {
    # It has no switches: its knots are known, so nothing has to search for them.
    "spline": Operation(Pieces.at, Pieces.over, _spline_partials),
    "Add": Operation(np.add, np.add, lambda y, a, b: (1, 1)),
    "Mul": Operation(np.multiply, intervals.multiply, lambda y, a, b: (b, a), factors=_same),
    "Pow": Operation(
        np.power,
        intervals.power,
        lambda y, a, b: (b * a ** (b - 1), y * a.then("log")),
        lambda y, a, b: [] if _is_polynomial(b) else [a],
        _power_gauges,
        _first,
    ),
    "heaviside": Operation(
        np.heaviside,
        lambda u, at_zero: intervals.hull(np.heaviside(u, at_zero)),
        lambda y, u, _: (u.then("impulse"), 0),
        _first,
        factors=_none,
        exact=True,
    ),
    "impulse": Operation(np.zeros_like, intervals.impulse, lambda y, u: [y], exact=True),
    "fabs": Operation(
        np.abs,
        intervals.fabs,
        lambda y, u: [2 * u.then("heaviside", 0.5) - 1],
        _same,
        factors=_same,
        continuous=True,
        exact=True,
    ),
    "maximum": _choice(np.maximum, 1),
    "minimum": _choice(np.minimum, -1),
    "sin": Operation(
        np.sin, intervals.wave(np.sin, math.pi / 2), lambda y, u: [u.then("cos")], _none, _moves(_RADIANS)
    ),
    "cos": Operation(np.cos, intervals.wave(np.cos, 0.0), lambda y, u: [-u.then("sin")], _none, _moves(_RADIANS)),
    "cosh": Operation(
        np.cosh, lambda u: np.cosh(intervals.fabs(u)), lambda y, u: [u.then("sinh")], _none, _moves(_FOLDS), _none
    ),
    "exp": _monotone(np.exp, lambda y, u: y, gauges=_moves(_FOLDS), factors=_none),
    "log": _monotone(np.log, lambda y, u: u**-1, 1, (0, np.inf), gauges=_edges, factors=lambda y, u: [u - 1]),
    "sinh": _monotone(np.sinh, lambda y, u: u.then("cosh"), gauges=_moves(_FOLDS), factors=_same),
    "tanh": _monotone(np.tanh, lambda y, u: u.then("cosh") ** -2, gauges=_moves(_RAMP), factors=_same),
    "asin": _monotone(np.arcsin, lambda y, u: (1 - u**2) ** -0.5, 1, (-1, 1), gauges=_edges, factors=_same),
    "acos": _monotone(np.arccos, lambda y, u: -((1 - u**2) ** -0.5), -1, (-1, 1), gauges=_edges, factors=_none),
    "atan": _monotone(np.arctan, lambda y, u: (1 + u**2) ** -1, gauges=_moves(_TO_POLE, "asinh"), factors=_same),
    "asinh": _monotone(np.arcsinh, lambda y, u: (1 + u**2) ** -0.5, gauges=_moves(_TO_BRANCH, "asinh"), factors=_same),
    "acosh": _monotone(np.arccosh, lambda y, u: (u**2 - 1) ** -0.5, 1, (1, np.inf), gauges=_edges, factors=_none),
    "atanh": _monotone(np.arctanh, lambda y, u: (1 - u**2) ** -1, 1, (-1, 1), gauges=_edges, factors=_same),
    "erf": _monotone(_elementwise(math.erf), lambda y, u: _gaussian(u), gauges=_bell, factors=_same),
    "erfc": _monotone(_elementwise(math.erfc), lambda y, u: -_gaussian(u), -1, gauges=_bell, factors=_none),
}

# Functions that are written in terms of those above.
COMPOSITES: dict[str, Callable[..., Any]] = {
    "tan": lambda u: u.then("sin") * u.then("cos") ** -1,
    "power": lambda base, exponent: base**exponent,
    **{spline.__name__: _spline for spline in SPLINES.values()},
}
