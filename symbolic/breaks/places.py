"""The places at which formulas break, at given times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from killedsde.symbolic.breaks import intervals
from killedsde.symbolic.breaks.boxes import Boxes
from killedsde.symbolic.breaks.roots import LEAST_GAP, Roots, Search
from killedsde.symbolic.breaks.tape import IN_T, IN_X, Evaluator, Node, Nodes

_MOMENT = 1e-40  # after t = 0, long enough for a power of t not to underflow, and shorter than any gap


class Places(NamedTuple):
    """Sorted by row, and then by x."""

    row: np.ndarray  # which of the times
    x: np.ndarray
    moves: np.ndarray  # whether it moves with t
    velocity: np.ndarray  # dx/dparameter, as (place, parameter); NaN if that parts two firm switches which meet here
    firm: np.ndarray  # whether one of the firm switches is among those that meet here


def nowhere(parameters: int) -> Places:
    return Places(np.empty(0, int), np.empty(0), np.empty(0, bool), np.empty((0, parameters)), np.empty(0, bool))


def find_places(
    evaluator: Evaluator, switches: Nodes, lines: Boxes, wrt: Sequence[int] = (), firm: Nodes = ()
) -> Places:
    """The roots inside the lines, whose rows count from 0. Where several meet, a `firm` one gives the velocity."""
    found = [(switch, roots) for switch in switches if len((roots := _roots(evaluator, switch, lines)).at)]
    if not found:
        return nowhere(len(wrt))
    motions = [_motion(evaluator, switch, lines.t[0, roots.row], roots.at, wrt) for switch, roots in found]
    is_firm = np.repeat([switch in firm for switch, _ in found], [len(roots.at) for _, roots in found])
    if len(found) == 1:
        return Places(found[0][1].row, found[0][1].at, *motions[0], is_firm)
    every = Roots.join([roots for _, roots in found])
    roots, chosen = every.merged()
    moves, velocity = (np.concatenate(field) for field in zip(*motions, strict=True))
    own = (roots.row + 1j * roots.gap[0]).searchsorted(every.row + 1j * every.at, "right")[is_firm] - 1
    merged = velocity[chosen]
    merged[own] = velocity[is_firm]
    merged[own[~np.isclose(merged[own], velocity[is_firm], atol=0).all(axis=1)]] = np.nan
    return Places(roots.row, roots.at, moves[chosen], merged, np.isin(np.arange(len(chosen)), own))


def _roots(evaluator: Evaluator, switch: Node, lines: Boxes) -> Roots:
    search = Search(evaluator, switch, IN_X)
    if search.is_linear:
        x = search.solve(lines)
        row = ((x > lines.x[0]) & (x < lines.x[1])).nonzero()[0]
        x = x[row]
        return Roots(row, x, np.array((x - LEAST_GAP * abs(x), x + LEAST_GAP * abs(x))))
    lines = lines.take(lines.x[0] < lines.x[1])
    roots = search.roots(lines, float((lines.x[1] - lines.x[0]).max(initial=0.0))).merged()[0]
    low, high = lines.x[:, lines.row.searchsorted(roots.row)]
    return roots.take((roots.gap[0] > low) & (roots.gap[1] < high))


def _motion(
    evaluator: Evaluator, switch: Node, t: np.ndarray, x: np.ndarray, wrt: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    tape = evaluator.tape
    moves, velocity = np.zeros(len(x), bool), np.zeros((len(x), len(wrt)))
    if switch.varies & IN_T:
        moment = np.array((t, t * (1 + intervals.EPS) + _MOMENT))
        moves[:] = evaluator.over((switch.slope(tape.t),), moment, intervals.point(x))[0].any(axis=0)
    if len(wrt):
        slope, *pushes = evaluator.at(tuple(switch.slope(u) for u in (tape.x, *map(tape.parameter, wrt))), t, x)
        for column, push in enumerate(pushes):
            velocity[:, column] = np.where(push == 0, 0.0, np.divide(-push, slope))
    return moves, velocity
