"""A distribution function that is cheap to read again and again, since it keeps its rule and the guides' figures."""

import dataclasses

import numpy as np
import sympy as sp

from killedsde.averaging import estimate
from killedsde.averaging.axes import Axis
from killedsde.averaging.inputs import Inputs
from killedsde.averaging.level import Answers
from killedsde.averaging.rows import SIDE
from killedsde.averaging.rule import Rule
from killedsde.averaging.shapes import Shape
from killedsde.averaging.solves import Solver
from killedsde.runtime.sampling.goal import Goal

#: The error that each step of drawing aims at, as a chance.
AIM = 2e-7
_CHECKED_TO = 10 * AIM  # the standard error of the paths that check it
_ERRORS = 4.0  # so many of which go into the bound
_MOST_CHECKED = 4096  # places
_MOST_CHECKED_UNDER_LAWS = 256  # where each place is a sum over many nodes
_MOST_ROWS = 16_384  # that are read at once, over the nodes that each then has on the axes of large arrays
_NODES = 17
_MOST_GUIDES = 20_000
_PLACE = "(place)"


class DistributionFunction:
    """The solver's quantity as a function of one column, for each row of the inputs. Those rows are called cases."""

    def __init__(self, solver: Solver, inputs: Inputs, name: str) -> None:
        self._solver = dataclasses.replace(solver, negligible=AIM)
        self._cases = inputs.rows.only(inputs.rows.columns.keys() - {name})
        dense = Axis(name, Shape, (sp.Symbol(_PLACE),), (), name not in solver.costly, is_dense=True)
        self._rule = Rule(self._solver, self._cases, [dense, *inputs.axes], inputs.interpolates, AIM)
        arrays = sum(not axis.is_random and axis.arguments[0].is_Symbol for axis in inputs.axes)
        self._batch = max(_MOST_ROWS // _NODES ** max(arrays - 1, 0), 64)
        self._most_checked = _MOST_CHECKED_UNDER_LAWS if any(axis.is_random for axis in inputs.axes) else _MOST_CHECKED

    def _resolve(self, case: np.ndarray, side: np.ndarray | None, place: np.ndarray) -> Answers:
        rows = self._cases.take(case).having(_PLACE, place)
        self._rule.rows = rows if side is None else rows.having(SIDE, side)
        return self._rule.resolve(lambda answers: np.full(answers.value.shape, 2 * AIM), _MOST_GUIDES, False)

    def __call__(self, case: np.ndarray, side: np.ndarray | None, place: np.ndarray) -> np.ndarray:
        """From the guides alone."""
        found = np.empty(len(case))
        for first in range(0, len(case), self._batch):
            own = slice(first, first + self._batch)
            found[own] = self._resolve(case[own], None if side is None else side[own], place[own]).value[:, 0]
        return found

    def bound(self, case: np.ndarray, side: np.ndarray | None, place: np.ndarray, values: np.ndarray) -> float:
        """On the error of these values of it, from paths. Of many, an even spread is checked."""
        count = min(len(case), self._most_checked, self._batch)
        own = np.linspace(0, len(case) - 1, count).astype(int)
        answers = self._resolve(case[own], None if side is None else side[own], place[own])
        within_a_budget = Goal(sized=True)  # if the paths fall short, the bound is wider
        checked = estimate.checked(self._solver, self._rule, answers, within_a_budget, _CHECKED_TO)
        return float(np.max(abs(checked.mean[:, 0] - values[own]) + _ERRORS * checked.stderr[:, 0]))
