"""A run whose inputs vary: the rule from the guides, then paths at its nodes, and the error bar of the whole.

The weights are fixed before any path is run, so the estimate is an unbiased one of the rule's own sum. The rule's error
is a floor under the error bar.
"""

import dataclasses
import functools
import math
import re
from typing import Any

import numpy as np

from killedsde.averaging.inputs import Inputs
from killedsde.averaging.level import Answers
from killedsde.averaging.rule import Allowed, Rule
from killedsde.averaging.solves import Modules, Solver
from killedsde.averaging.weighing import QUADRATURE, TINY
from killedsde.runtime.sampling.goal import DEFAULT_RTOL, Goal
from killedsde.runtime.sampling.run import Estimates

_RULES_SHARE = 0.1  # of the tolerance, which the rule's error may take
_CAUTION = 2.0  # that error counts so many times in the error bar, since its last terms may be small by chance
_UNCHECKED_RTOL, _COUNTED_RTOL = 1e-6, 1e-6  # of the rule, where no tolerance is given
_CANCELLED = 1e-3  # a value that cancels to less than this share of its parts is measured against that share,
_CANCELLED_UNCHECKED = 1e-2  # or against this one if no error bar is due
_ROUGHEST = 1e-3  # however loose the tolerance, the rule is this good, or it could miss where the answer lies
_NEGLIGIBLE = 1e-3  # unless paths follow, and the answer is below this share of `tol`
_MOST_GUIDES, _MOST_GUIDES_BY_DEFAULT = 20_000, 2000
_FAR_OFF = 100.0  # times the allowed error, from which on an error is itself no longer to be trusted
_OFTEN = 0.25  # the share of the guides whose paths must raise a doubt for it to count
_OF_NO_ACCOUNT = 1e-5  # of the error that a node may have
_FEWEST_PATHS = 64
_GUIDES_TO_A_BUDGET = 12  # a run with no tolerance has its budget of work again for each so many


def _rules_rtol(goal: Goal) -> float:
    if goal.is_unchecked:
        return goal.rtol or _UNCHECKED_RTOL
    if goal.is_count:
        return _COUNTED_RTOL
    return _RULES_SHARE * (goal.rtol or (0.0 if goal.tol else DEFAULT_RTOL))


def _allowed(goal: Goal, tol: Any, negligible: Any, answers: Answers) -> np.ndarray:
    """The rule's error, by [point, channel]. Beside derivatives the value is not asked for."""
    cancelled = _CANCELLED_UNCHECKED if goal.is_unchecked else _CANCELLED
    size = _outputs(np.maximum(abs(answers.value), cancelled * answers.scale))
    asked = np.maximum(_rules_rtol(goal) * size, _RULES_SHARE * tol)
    allowed = np.full(answers.value.shape, math.inf)
    _outputs(allowed)[:] = np.minimum(asked, _ROUGHEST * size) + negligible + TINY
    return allowed


def _outputs(channels: np.ndarray) -> np.ndarray:
    return channels[:, 1:] if channels.shape[1] > 1 else channels


def estimate(solver: Solver, inputs: Inputs, goal: Goal, tol: np.ndarray | None = None) -> Estimates:
    """By [point, output]. `tol` is the standard error to reach in each, in place of the goal's."""
    if not inputs.axes and solver.request.wanted == solver.request.varied:
        return solver.estimate(solver.modules, inputs.rows, goal, tol)
    if not inputs.axes:
        return _without_axes(solver, inputs, goal)
    absolute = (goal.tol or 0.0) if tol is None else tol
    for_rule = solver
    if goal.tol and not (solver.negligible or goal.sized):
        # What is far below the tolerance needs no digits of its own. The poor guesses of a search have much of that.
        negligible = goal.tol if goal.is_unchecked else _NEGLIGIBLE * goal.tol
        for_rule = dataclasses.replace(solver, negligible=_RULES_SHARE * negligible)
        inputs = inputs._replace(negligible=negligible)
    allowed = functools.partial(_allowed, goal, absolute, inputs.negligible)
    rule, answers = _resolved(for_rule, inputs, goal, allowed)
    solver.run.warnings += _doubts(rule, answers, allowed(answers))
    if not goal.is_unchecked:
        return checked(solver, rule, answers, goal, absolute)
    solver.run.solved = True
    figure = _outputs(answers.value)
    return Estimates(figure, np.full(figure.shape, np.nan), figure)


def _resolved(solver: Solver, inputs: Inputs, goal: Goal, allowed: Allowed) -> tuple[Rule, Answers]:
    noise = min(_rules_rtol(goal) or _UNCHECKED_RTOL, _ROUGHEST)
    rule = Rule(solver, inputs.rows, inputs.axes, inputs.interpolates, noise)
    has_tolerance = bool(goal.rtol or goal.tol) and not goal.is_unchecked
    most_guides = _MOST_GUIDES if has_tolerance else _MOST_GUIDES_BY_DEFAULT
    most_guides += inputs.rows.size  # which is what solving for each point separately would take
    return rule, rule.resolve(allowed, most_guides, has_tolerance)


def _doubts(rule: Rule, answers: Answers, allowed: np.ndarray) -> list[str]:
    found = []
    names = " and ".join(axis.label for axis in rule.axes)
    if not (answers.error <= np.maximum(_FAR_OFF * allowed, _ROUGHEST * answers.scale)).all():
        found.append(f"The answer could not be resolved as a function of {names}, so it may be far off.")
    for level in rule.levels:
        if level.is_coarse and level.axis.is_random and (answers.scale == 0).any():
            found.append(
                f"The law of {level.axis.label} is so wide beside the noise that a narrow peak may have been missed."
            )
    return found


def checked(solver: Solver, rule: Rule, answers: Answers, goal: Goal, tol: Any) -> Estimates:
    """From paths at the nodes of a rule that has just given these answers."""
    figure = _outputs(answers.value)
    error = _outputs(_CAUTION * answers.error + QUADRATURE * answers.scale)
    wanted = goal.errors(figure, np.asarray(tol), _outputs(answers.scale))
    if goal.is_count:
        wanted = _COUNTED_RTOL * abs(figure)
    room = np.sqrt(np.maximum(1 - np.minimum(error / (wanted + TINY), 1) ** 2, 0.25)) * wanted
    earlier = len(solver.run.warnings)
    mean, stderr = _by_paths(solver, rule, goal, room)
    guides = len(rule.nodes.only(solver.costly).distinct()[0])
    solver.run.warnings[earlier:] = _of_the_whole(solver.run.warnings[earlier:], guides, solver.negligible > 0)
    return Estimates(mean, np.hypot(stderr, error), figure)


def _of_the_whole(notes: list[str], guides: int, is_absolute: bool) -> list[str]:
    """Uneven paths at a few nodes do no harm to the sum over many. If they are common, that is said once.

    Where only absolute errors count they do none either, since they are those of the least likely events.
    """
    uneven = [note for note in notes if note.endswith("Use more paths.")]
    kept = [note for note in notes if note not in uneven]
    if len(uneven) > _OFTEN * guides and not is_absolute:
        kept.append(
            re.sub(r" at \d+ of \d+ points( \(.*?\))?", " at some of the values that were solved for", uneven[0])
        )
    return kept


def _without_axes(solver: Solver, inputs: Inputs, goal: Goal) -> Estimates:
    """A name in `wrt` may be in nothing but a formula that turned out not to need it. Its derivative is 0."""
    found = Estimates(*np.zeros((3, inputs.rows.size, solver.channels - 1)))
    for whole, part in zip(found, solver.estimate(solver.modules, inputs.rows, goal), strict=True):
        whole[:, np.array(solver.direct, int) - 1] = part
    return found


def _by_paths(solver: Solver, rule: Rule, goal: Goal, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rule's sum and its standard error, by [point, output]. `room` is the standard error to reach."""
    matrices = rule.matrices()
    if solver.channels == 1:
        on_values = {0: matrices[0]}
        on_derivatives = {}
    else:
        on_values = {channel - 1: matrix for channel, matrix in matrices.items() if channel}
        on_derivatives = {channel - 1: matrices[0] for channel in solver.direct}
    if on_values and on_derivatives:
        room = room / math.sqrt(2)
        goal = goal._replace(share=goal.share / 2)
    mean = np.zeros(room.shape)
    stderr = np.zeros(room.shape)

    def add(output: int, matrix: Any, found: Estimates, column: int) -> None:
        mean[:, output] += matrix @ found.mean[:, column]
        stderr[:, output] = np.hypot(stderr[:, output], _norms(matrix, found.stderr[:, column]))

    if on_values:
        tols = [_tolerances(matrix, rule.figures[:, 0], room[:, output]) for output, matrix in on_values.items()]
        found = _at_nodes(solver, solver.modules.kin(wrt=None), rule, goal, np.min(tols, axis=0)[:, None])
        for output, matrix in on_values.items():
            add(output, matrix, found, 0)
    if on_derivatives:
        tols = [_tolerances(matrices[0], rule.figures[:, 1 + output], room[:, output]) for output in on_derivatives]
        found = _at_nodes(solver, solver.modules, rule, goal, np.column_stack(tols))
        for column, (output, matrix) in enumerate(on_derivatives.items()):
            add(output, matrix, found, column)
    return mean, stderr


def _at_nodes(solver: Solver, modules: Modules, rule: Rule, goal: Goal, tol: np.ndarray) -> Estimates:
    paths = goal.paths
    if paths:  # they are for a point, and are shared among its nodes
        paths = max(min(paths, _FEWEST_PATHS), -(-paths * min(rule.rows.size, rule.nodes.size) // rule.nodes.size))
    # A node that is far below its own tolerance is not worth its paths, and would spoil the guide of the others.
    figures = rule.figures[:, solver.direct if modules.request.varied else [0]]
    doubt = abs(figures) + np.where(figures == 0, 0, np.minimum(rule.floor, 100 * _OF_NO_ACCOUNT * tol))
    found = Estimates(figures.copy(), doubt, figures.copy())
    sizes = np.maximum(abs(figures), abs(rule.figures[:, :1]))
    own = np.flatnonzero((sizes >= _OF_NO_ACCOUNT * tol).any(axis=1))
    nodes = rule.nodes.take(own)
    if goal.is_count:
        found.put(own, solver.at_nodes(modules, nodes, goal._replace(paths=paths)))
        return found
    guides = len(nodes.only(solver.costly).distinct()[0])
    share = goal.share * max(guides / _GUIDES_TO_A_BUDGET, 1) if goal.is_default else goal.share
    sized = Goal(paths, None if goal.is_default else 1.0, None, share, sized=True)
    found.put(own, solver.at_nodes(modules, nodes, sized, tol[own]))
    return found


@np.errstate(all="ignore")
def _tolerances(matrix: Any, figures: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The error that each node may have. Half of a point's variance goes by size, and half is spread evenly."""
    entries = matrix.tocoo()
    parts = abs(entries.data * figures[entries.col])
    totals = np.bincount(entries.row, parts)[entries.row]
    counts = np.bincount(entries.row)[entries.row]
    shares = (np.nan_to_num(parts / totals) + 1 / counts) / 2
    found = np.full(len(figures), 1e300)
    np.fmin.at(found, entries.col, room[entries.row] * np.sqrt(shares) / abs(entries.data))
    return found


@np.errstate(all="ignore")
def _norms(matrix: Any, errors: np.ndarray) -> np.ndarray:
    """Independent errors, added through a matrix. They are scaled first, since their squares may underflow."""
    entries = matrix.tocoo()
    parts = abs(entries.data * errors[entries.col])
    totals = np.bincount(entries.row, parts, matrix.shape[0])
    scaled = np.where(parts > 0, parts / totals[entries.row], 0)
    return np.asarray(totals * np.sqrt(np.bincount(entries.row, scaled**2, matrix.shape[0])))
