"""A hitting density and its derivatives from the same guides, which a search wants at nearly every point.

A run gives one or the other, though a guide of the derivatives holds the density too. This is for plain inputs: under
a law or an interpolant the rule makes its own solves.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from killedsde.averaging.inputs import gather, interpolating, with_formulas_read
from killedsde.averaging.solves import Solver
from killedsde.checking.options import checked_spread
from killedsde.display.progress import Progress
from killedsde.estimator import Estimator
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Run
from killedsde.table import Table


def together(estimator: Estimator, asked: Mapping[str, Any], options: Mapping[str, Any]) -> np.ndarray | None:
    """Unchecked, with the density and then each derivative on a last axis. None if the inputs are not plain."""
    request = estimator._request
    points = estimator._points(asked["x0"], asked["T"], None, asked["side"])
    values = estimator._parameters(asked["params"], points)
    tables = {name: value for name, value in values.items() if isinstance(value, Table)}
    run = Run(0, None, True, 0.0, checked_spread(options.get("threads"), options.get("executor")))
    solver = Solver(estimator._modules, tables, run, Progress(False))
    inputs = gather(request, points, values, solver.costly)
    if request.wanted != request.varied or interpolating(request, inputs, solver.costly).axes:
        return None
    tol = np.full((inputs.rows.size, solver.channels), options.get("tol") or 0.0)  # its width asks for the density too
    found = solver.estimate(solver.modules, with_formulas_read(inputs).rows, Goal(0, rtol=options.get("rtol")), tol)
    if run.interrupted:
        raise KeyboardInterrupt
    return np.asarray(found.mean.reshape(*inputs.shape, solver.channels))
