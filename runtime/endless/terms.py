"""What the parts of the quadrature hand to each other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Truths = NDArray[np.bool_]
Duals = NDArray[Any]  # real, or complex with a tiny multiple of the derivative in one parameter as the imaginary part
Coefficients = Callable[[Floats], Floats]
Corners = Callable[[float, float], Floats]
Pack = Callable[[Floats], Duals]

DRIFT, SIGMA, DISCOUNT, RUNNING, PAYOFF = range(5)  # the order of the coefficients
EPS = float(np.finfo(float).eps)
ROUNDING = 16 * EPS  # relative, for each element that a condition crosses
UNDERFLOW = 800.0  # e-folds that no double spans
TINY = 1e-290  # below this, underflow has taken digits
PER_DOUBLING = 8  # points of a scan


@dataclass(frozen=True)
class End:
    """`place` and `rebate` hold a value and its derivatives. For "none" the place is a zero of σ, or infinite."""

    kind: Literal["barrier", "wall", "none"]
    place: Floats
    rebate: Floats


class Condition(NamedTuple):
    """level·u + slope·(the outward u') = paid. `gross` is `paid` without cancellation, and scales its rounding."""

    level: complex
    slope: complex
    paid: complex
    gross: complex


def gross(z: Any) -> Any:
    """The size of a value and that of its derivative."""
    return abs(z.real) + 1j * abs(z.imag) if np.iscomplexobj(z) else abs(z)


def sound(values: Floats, folds: float) -> Truths:
    """Where every formula is finite, and σ is within so many e-folds of 1."""
    return np.asarray(np.isfinite(values).all(axis=(0, 1)) & (abs(np.log(abs(values[0, SIGMA]))) < folds))
