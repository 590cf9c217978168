"""The correlation of a system's noises: as typed, and as a matrix of numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from killedsde.runtime.errors import InputError
from killedsde.symbolic.language.functions import standard
from killedsde.symbolic.language.parser import Parsed
from killedsde.symbolic.language.text import as_text

#: One formula for all pairs, or a matrix of them.
Typed = str | tuple[tuple[str, ...], ...]

_ROUNDING = 1e-9  # by which a matrix may miss being symmetric, or having ones on its diagonal
_LEAST_EIGENVALUE = 1e-8


def typed(given: Any, factors: tuple[str, ...]) -> Typed:
    if hasattr(given, "columns"):  # a data frame, whose order may be another
        labels = [[str(label) for label in axis] for axis in (given.index, given.columns)]
        if any(sorted(axis) != sorted(factors) for axis in labels):
            raise InputError(f"the rows and columns of correlation must be labelled {', '.join(factors)}")
        given = given.to_numpy()[np.ix_(*([axis.index(name) for name in factors] for axis in labels))]
    if isinstance(given, np.ndarray | sp.MatrixBase):
        given = given.tolist()
    if not isinstance(given, list | tuple | Mapping):
        return as_text("correlation", given)
    size = len(factors)
    is_square = all(isinstance(row, list | tuple | np.ndarray) and len(row) == size for row in given)
    if isinstance(given, Mapping) or len(given) != size or not is_square:
        raise InputError(f"correlation must be one number or parameter, or a {size} by {size} matrix of them")
    return tuple(tuple(as_text("correlation", entry) for entry in row) for row in given)


def _role(correlation: Typed, one: str, other: str) -> str:
    return "correlation" if isinstance(correlation, str) else f"correlation of {one} and {other}"


def texts(correlation: Typed, factors: tuple[str, ...]) -> dict[str, str]:
    """By role."""
    if isinstance(correlation, str):
        return {"correlation": correlation}
    return {
        _role(correlation, one, other): text
        for one, row in zip(factors, correlation, strict=True)
        for other, text in zip(factors, row, strict=True)
    }


class Correlation:
    """The matrix of formulas."""

    def __init__(self, correlation: Typed, factors: tuple[str, ...], formulas: Mapping[str, Parsed]) -> None:
        self.factors = factors
        self.entries = [[formulas[_role(correlation, one, other)].expression for other in factors] for one in factors]
        if isinstance(correlation, str):
            for i, row in enumerate(self.entries):
                row[i] = sp.S.One
        self.names = {symbol.name for row in self.entries for entry in row for symbol in entry.free_symbols}

    @property
    def is_identity(self) -> bool:
        return all(entry.is_zero for i, row in enumerate(self.entries) for entry in row[:i] + row[i + 1 :])

    def _evaluated(self, values: Mapping[str, float], wrt: str | None = None) -> np.ndarray:
        numbers = {sp.Symbol(name): sp.Float(values[name]) for name in self.names}
        found = {}
        for entry in {entry for row in self.entries for entry in row}:
            value = standard(entry if wrt is None else entry.diff(sp.Symbol(wrt))).xreplace(numbers).evalf()
            found[entry] = float(value) if value.is_real else np.nan
        return np.array([[found[entry] for entry in row] for row in self.entries])

    def derivative(self, values: Mapping[str, float], wrt: str) -> np.ndarray:
        rates = self._evaluated(values, wrt)
        if not np.allclose(rates, rates.T) or rates.diagonal().any():
            raise InputError(
                f"wrt: a change of {wrt!r} would not leave the correlation symmetric, with a unit diagonal"
            )
        return rates

    def matrix(self, values: Mapping[str, float]) -> np.ndarray:
        """Refuses one that is no correlation matrix."""
        matrix = self._evaluated(values)
        for (i, j), entry in np.ndenumerate(matrix):
            pair = f"the correlation of {self.factors[i]} and {self.factors[j]} is {entry:g}"
            if i == j and not abs(entry - 1) <= _ROUNDING:
                raise InputError(f"{pair}, and must be 1. For a covariance, put the volatilities in sigma.")
            if i != j and not abs(entry) < 1:
                raise InputError(f"{pair}, so the matrix is not positive definite: it must lie strictly between ±1")
            if abs(entry - matrix[j, i]) > _ROUNDING:
                raise InputError(f"the correlation is not symmetric: {pair} one way, and {matrix[j, i]:g} the other")
        matrix = (matrix + matrix.T) / 2
        np.fill_diagonal(matrix, 1)
        least = np.linalg.eigvalsh(matrix)[0]
        if least < _LEAST_EIGENVALUE:
            raise InputError(
                f"the correlation is not positive definite: its least eigenvalue is {least:.3g}. No factor's noise may "
                "be a combination of the others'."
            )
        return np.asarray(matrix)
