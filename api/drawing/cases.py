"""The inputs of each draw. Draws whose inputs are the same are one case, and share a distribution function.

Most laws are never drawn from, since the distribution function is averaged over them. Those of T and of the barriers'
parameters are, because the time and the state of a draw depend on the values that they took.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from killedsde.averaging import inputs
from killedsde.averaging.axes import Axis
from killedsde.averaging.inputs import Inputs
from killedsde.averaging.rows import HORIZON, START, Rows
from killedsde.averaging.solves import Solver
from killedsde.checking.parameters import needed, parameter_values, point
from killedsde.runtime.errors import InputError

_MOST_DRAWS = 10**9


def drawn(rows: Rows, axes: list[Axis], rng: np.random.Generator) -> Rows:
    """With a value from each of these axes for each row."""
    for axis in axes:
        law = axis.law(rows)
        value = law.quantile(rng.random(rows.size).clip(min=2.0**-54)) if axis.is_random else law.origin
        rows = rows.having(axis.name, np.maximum(value, 0) if axis.is_time else value)
    return rows


def draw(value: Any, params: Mapping[str, Any], size: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of a number, a formula or a law. The parameters are numbers, arrays of this size, or laws."""
    values = parameter_values(params, [])
    names = needed([], [value], values)
    given = inputs.gather(None, {"x0": point("x0", value)}, {name: values[name] for name in names}, set())
    rows = Rows(size, given.rows.columns)
    return np.broadcast_to(drawn(rows, given.axes, rng).columns[START], size).astype(float)


class Cases:
    def __init__(self, solver: Solver, given: Inputs, size: tuple[int, ...], rng: np.random.Generator) -> None:
        try:
            self.shape = np.broadcast_shapes(size, given.shape)
        except ValueError:
            raise InputError(
                f"the inputs have shape {given.shape}, which does not broadcast with size {size}"
            ) from None
        self.count = math.prod(self.shape)
        if self.count > _MOST_DRAWS:
            raise InputError(f"that is {self.count:,} draws, and the limit is {_MOST_DRAWS:,}. Draw them in parts.")
        self._request = request = solver.request
        fixing = {HORIZON, *request.in_barriers}
        for axis in given.axes[::-1]:
            fixing |= axis.needs if axis.name in fixing else set()
        first = [axis for axis in given.axes if axis.name in fixing]
        #: The axes that the distribution function is averaged over.
        self.axes = [axis for axis in given.axes if axis.name not in fixing]

        self.rows = given.rows
        self._row = None  # of each draw; None if there is only one
        if self.rows.size > 1 or first:
            self._row = np.broadcast_to(np.arange(self.rows.size).reshape(given.shape), self.shape).ravel()
        if first:
            assert self._row is not None
            self.rows = drawn(self.rows.take(self._row), first, rng)
            self._row = np.arange(self.count)
        # A horizon only censors the hitting time, so it does not part cases.
        self._used = {START, *request.names}.union(*(axis.needs for axis in self.axes))
        firsts, self._case_of_row = self.rows.only(self._used).distinct()
        self.distinct = self.rows.take(firsts).only(self._used)
        self.horizons = np.zeros(len(firsts))
        np.maximum.at(self.horizons, self._case_of_row, self.rows.columns[HORIZON])

    def row_of(self, draws: np.ndarray) -> np.ndarray:
        return np.zeros(len(draws), np.intp) if self._row is None else self._row[draws]

    def rows_of(self, draws: np.ndarray) -> Rows:
        return self.rows.take(self.row_of(draws))

    def case_of(self, draws: np.ndarray | slice) -> Any:
        """One number if there is only one case."""
        return 0 if self._row is None else self._case_of_row[self._row[draws]]

    def draws_in_each(self) -> np.ndarray:
        return np.array([self.count]) if self._row is None else np.bincount(self.case_of(slice(None)))

    def with_horizons(self, draws: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The cases of these draws if their horizons do part them, and the case of each."""
        rows = self.rows_of(draws).only({*self._used, HORIZON})
        firsts, case = rows.distinct()
        return rows.take(firsts), case

    def inputs(self, rows: Rows, costly: set[str]) -> Inputs:
        """For a distribution function over these cases."""
        return inputs.interpolating(self._request, Inputs((rows.size,), rows, self.axes, True), costly)
