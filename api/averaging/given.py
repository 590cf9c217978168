"""A run on the inputs as the user gave them: which route serves them, and what is said if one fails."""

import dataclasses
from typing import Any

import numpy as np

from killedsde.averaging.chain_rule import moving_start, through_start
from killedsde.averaging.estimate import estimate
from killedsde.averaging.inputs import MANY_GUIDES, Inputs, interpolating, with_formulas_read
from killedsde.averaging.rows import HORIZON, START, TARGET
from killedsde.averaging.solves import Solver
from killedsde.display.progress import Progress
from killedsde.runtime.errors import InputError, KilledSDEError
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Estimates

_NEVER = 1e-14  # a chance
_ROUGH = Goal(rtol=1e-2, paths=64)


def estimate_given(solver: Solver, given: Inputs, goal: Goal) -> Estimates:
    """By [point, output]. A refusal at a node says which laws took the model there."""
    if start := moving_start(solver, given):
        return through_start(estimate_given, solver, given, start, goal)
    _refuse_point_mass(solver, given)
    try:
        found = _interpolated(solver, given, goal) or estimate(solver, with_formulas_read(given), goal)
    except KilledSDEError as error:
        random = [axis.label for axis in given.axes if axis.is_random]
        if not random or "law" in str(error):
            raise
        raise type(error)(f"{error} (This is under the law of {' and '.join(random)}, tails included.)") from None
    reword_warnings(solver, given)
    return found


def _interpolated(solver: Solver, given: Inputs, goal: Goal) -> Estimates | None:
    """None if no array is worth it, or if a value between those of an array is refused."""
    if not (solver.run.guided and solver.request.scheme == "lamperti"):
        return None
    if given.rows.size <= MANY_GUIDES and not given.axes:
        return None
    inputs = interpolating(solver.request, given, solver.costly, has_paths=not goal.is_unchecked)
    if not inputs.axes:
        return None
    try:
        return estimate(solver, inputs, goal)
    except KilledSDEError:
        if len(inputs.axes) == len(with_formulas_read(given).axes):
            raise
    # A fault in the array itself is most likely at an end of it, and had better be met before thousands of solves.
    columns = [given.rows.columns[name] for name in given.rows.varying()]
    ends = np.unique([end for column in columns for end in (column.argmin(), column.argmax())])
    quiet = dataclasses.replace(solver, run=dataclasses.replace(solver.run, warnings=[]), progress=Progress(False))
    estimate(quiet, with_formulas_read(given._replace(rows=given.rows.take(ends))), _ROUGH)
    return None


@np.errstate(all="ignore")
def _refuse_point_mass(solver: Solver, inputs: Inputs) -> None:
    """At T = 0 a density is that of x0 itself, which no guide knows of. With a fixed x0 it is 0 at any other z."""
    random = {axis.name for axis in inputs.axes if axis.is_random}
    axes = {axis.name: axis for axis in inputs.axes}
    if "z" not in solver.request.kind.takes or not axes:
        return
    rows = inputs.rows
    at_zero: Any = False
    for axis in inputs.axes:
        law = axis.law(rows)
        if axis.is_time:
            at_zero = law.below(0.0) > _NEVER
        rows = rows.having(axis.name, law.centre)
    at_zero = at_zero | (rows.columns[HORIZON] <= 0)
    start_varies = START in random or (START in axes and bool(axes[START].needs & random))
    if np.any(at_zero & (start_varies | (rows.columns[START] == rows.columns[TARGET]))):
        raise InputError("at T = 0 the density is a point mass at z = x0, and here T is sometimes 0. Keep T above 0.")


def reword_warnings(solver: Solver, inputs: Inputs) -> None:
    """Those that name a node, which means nothing to the user."""
    if any(axis.is_random and not axis.is_time for axis in inputs.axes):
        past = "Under the laws x0 is sometimes past the barrier, and the process is then killed at once."
        solver.run.warnings[:] = [past if "is past the barrier" in note else note for note in solver.run.warnings]
