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
    """Sorted by row, and then by x. Switches that meet have one place."""

    row: np.ndarray  # which of the times
    x: np.ndarray


class Motions(NamedTuple):
    """The same with an entry for each switch at each place. Whoever follows them decides what to do if they part."""

    row: np.ndarray
    x: np.ndarray
    moves: np.ndarray  # whether it moves with t
    velocity: np.ndarray  # dx/dparameter, as (entry, parameter)
    firm: np.ndarray  # whether its switch is one of the firm ones


def find_places(evaluator: Evaluator, switches: Nodes, lines: Boxes) -> Places:
    """The roots inside the lines, whose rows count from 0."""
    found = [_roots(evaluator, switch, lines) for switch in switches]
    roots = found[0] if len(found) == 1 else Roots.join(found).merged()[0]
    return Places(roots.row, roots.at)


def find_motions(evaluator: Evaluator, switches: Nodes, lines: Boxes, wrt: Sequence[int], firm: Nodes) -> Motions:
    found = {switch: roots for switch in switches if len((roots := _roots(evaluator, switch, lines)).at)}
    if not found:
        return motionless(len(wrt))
    parts = []
    for switch, roots in found.items():
        moves, velocity = _motion(evaluator, switch, lines.t[0, roots.row], roots.at, wrt)
        parts.append(Motions(roots.row, roots.at, moves, velocity, np.full(len(moves), switch in firm)))
    if len(parts) == 1:
        return parts[0]
    # Roots that differ by rounding alone are given the very same x.
    places, place_of_root = Roots.join(list(found.values())).merged()
    every = Motions(*map(np.concatenate, zip(*parts, strict=True)))._replace(x=places.at[place_of_root])
    order = place_of_root.argsort(kind="stable")
    return Motions(*(field[order] for field in every))


def motionless(parameters: int) -> Motions:
    """With no entries."""
    return Motions(np.empty(0, int), np.empty(0), np.empty(0, bool), np.empty((0, parameters)), np.empty(0, bool))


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
    moves = np.zeros(len(x), bool)
    velocity = np.zeros((len(x), len(wrt)))
    if switch.varies & IN_T:
        moment = np.array((t, t * (1 + intervals.EPS) + _MOMENT))
        moves[:] = evaluator.over((switch.slope(tape.t),), moment, intervals.point(x))[0].any(axis=0)
    if len(wrt):
        slope, *pushes = evaluator.at(tuple(switch.slope(u) for u in (tape.x, *map(tape.parameter, wrt))), t, x)
        for column, push in enumerate(pushes):
            velocity[:, column] = np.where(push == 0, 0.0, np.divide(-push, slope))
    return moves, velocity
