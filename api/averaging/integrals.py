"""The integral of a density over T or z. It is a mean under an even law, so one forward guide serves every range."""

import numpy as np
import sympy as sp

from killedsde.averaging.axes import Axis
from killedsde.averaging.estimate import estimate
from killedsde.averaging.inputs import Inputs
from killedsde.averaging.rows import Rows
from killedsde.averaging.shapes import SHAPES
from killedsde.averaging.solves import Solver
from killedsde.laws import Uniform
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Estimates

_LOW, _HIGH = "(from)", "(to)"


def integral(
    solver: Solver, rows: Rows, name: str, low: np.ndarray, high: np.ndarray, goal: Goal, tol: np.ndarray
) -> Estimates:
    """Of the solver's quantity over the column of this name. `tol` is by [row, output], and may be 0."""
    found = Estimates(*np.zeros((3, *tol.shape)))
    own = np.flatnonzero(low < high)
    if not len(own):
        return found
    rows = rows.only(rows.columns.keys() - {name}).having(_LOW, low).having(_HIGH, high).take(own)
    axis = Axis(name, SHAPES[Uniform], (sp.Symbol(_LOW), sp.Symbol(_HIGH)), solver.request.wanted, is_cheap=True)
    widths = (high - low)[own, None]
    inputs = Inputs((rows.size,), rows, [axis], interpolates=False, negligible=solver.negligible / widths)
    means = estimate(solver, inputs, goal, tol[own] / widths)
    found.put(own, Estimates(*(values * widths for values in means)))
    return found
