"""The nodes of the collocation, and the small matrices that act on one patch.

A cell has the local coordinate s, which runs from −1 to 1. On it V is a polynomial of degree 7, which is fixed by its
value and its slope at the left edge and by V'' at the six Gauss points. Working with V'', and integrating it, keeps the
equations well scaled in the tiniest cells, where differences of values would have lost their digits.

In time V is the polynomial of degree 5 through its value at the slab's end and its values at the five stages of
Radau's method IIA. The march goes back in time, so the last stage is at the slab's start.
"""

import numpy as np
from numpy.polynomial import legendre, polynomial

from killedsde.runtime.native.records import TERMS, TIME_TERMS

POINTS = TERMS - 2
STAGES = TIME_TERMS - 1
GAUSS, GAUSS_WEIGHTS = legendre.leggauss(POINTS)


def _radau_nodes() -> np.ndarray:
    """The zeros of a difference of two Legendre polynomials, moved to (0, 1]."""
    zeros = np.sort(legendre.legroots([0] * (STAGES - 1) + [1, -1]).real)
    return np.asarray(np.append(zeros[:-1] + 1, 2) / 2)


#: The stages, as shares of a slab that are counted back from its end.
RADAU = _radau_nodes()


def _lagrange(nodes: np.ndarray) -> np.ndarray:
    """The coefficients of Lagrange's polynomials, by [power, node]."""
    return np.linalg.inv(np.vander(nodes, increasing=True))


def _evaluate(coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Polynomials that are given by [power, polynomial], as values by [point, polynomial]."""
    return np.asarray(np.vander(points, len(coefficients), increasing=True) @ coefficients)


_TWICE_INTEGRATED = polynomial.polyint(_lagrange(GAUSS), 2, lbnd=-1)
_GAUSS_AND_EDGE = np.append(GAUSS, 1)
#: These integrate, once and twice from the left edge, the polynomial that has given values at the Gauss points. They
#: have a row for each Gauss point, and a last one for the right edge.
INTEGRAL = _evaluate(polynomial.polyder(_TWICE_INTEGRATED), _GAUSS_AND_EDGE)
SECOND_INTEGRAL = _evaluate(_TWICE_INTEGRATED, _GAUSS_AND_EDGE)
#: The slopes of that polynomial at the left and the right edge.
EDGE_SLOPES = _evaluate(polynomial.polyder(_lagrange(GAUSS)), np.array([-1.0, 1.0]))

#: At the stages, the rate at which V changes along the march is DERIVATIVE·(V at the stages − V at the slab's end).
DERIVATIVE = _evaluate(polynomial.polyder(_lagrange(np.append(0, RADAU))), RADAU)[:, 1:]
#: From those differences to the coefficients in time, by [power, stage]. The variable runs from −1 to 1 over the slab.
TIME_POWERS = _lagrange(1 - 2 * np.append(0, RADAU))[:, 1:]

_HIGHEST_MODE = legendre.Legendre.basis(POINTS - 1)(GAUSS)
#: Under a strong drift a wrong slope would pass upstream for ever. This viscosity, which acts on the highest Legendre
#: mode of V'' alone, stops it in one cell. It is of the order of the scheme's own error.
UPWIND = np.outer(_HIGHEST_MODE, GAUSS_WEIGHTS * _HIGHEST_MODE / 2)


def _cubic(*coefficients: int) -> np.ndarray:
    return np.pad(np.array(coefficients) / 4, (0, TERMS - 4))


#: The powers of s in Hermite's cubics: for V's rise over the cell, and for its slope at each edge.
RISE = _cubic(2, 3, 0, -1)
LEFT_SLOPE = _cubic(1, -1, -1, 1)
RIGHT_SLOPE = _cubic(-1, -1, 1, 1)
#: By [Gauss point, power]: what V'' there adds to those cubics. Each has no value and no slope at either edge.
BUBBLES = _TWICE_INTEGRATED.T - SECOND_INTEGRAL[-1][:, None] * RISE - INTEGRAL[-1][:, None] * RIGHT_SLOPE
