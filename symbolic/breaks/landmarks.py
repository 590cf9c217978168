"""Points that resolve the smooth features of formulas: pulses, ramps, waves and singular ends.

A formula is resolved over a cell if the argument of each function in it moves little there, as that function's
gauges measure. So a feature is found however narrow or low it is. The load of a box is the number of cells that
it needs, and the landmarks share the load evenly.
"""

from typing import Any, NamedTuple

import numpy as np

from killedsde.symbolic.breaks import intervals
from killedsde.symbolic.breaks.boxes import OFF_CENTRE, Boxes, even, inside, is_finest
from killedsde.symbolic.breaks.tape import IN_BOTH, Evaluator, Node, Nodes, below, remembered

_NEGLIGIBLE = 1e-13  # share of a formula's size below which a feature is rounding
_FIRST_BOXES = 32  # along the axis, over all epochs: enough for most formulas to need no second pass
_PARTS = 16  # of a box that is too loaded
_GRADED = np.append(0, 7.0 ** np.arange(-15, 1))  # shares of a box that starts at 0, where singular ends mostly are
_FROM_ZERO = 1e-6  # a box starts at 0 if its start is this share of its end
_FEW = 8  # cells in an epoch that are cheaper to keep than to prove negligible
_MOST_BOXES = 100_000  # in all passes: about a tenth of a second
_MOST_VALUES = 2_000_000  # enclosures held at once, which is 32 MB
_MOST_LANDMARKS = 4096  # on one axis, beside _FEW for each epoch
_SAMPLES = (np.arange(7)[:, None] + OFF_CENTRE) / 7  # shares of a box, enough to show that a point is removable
_SMOOTH = 1e-11  # their highest difference, as a share of the size: above the rounding that such a point amplifies


class Landmarks(NamedTuple):
    times: np.ndarray
    row: np.ndarray  # the epoch of each x
    x: np.ndarray
    complete: bool  # false if there were too many to give


class Marks(NamedTuple):
    """Along one axis, sorted by row and then by place."""

    row: np.ndarray
    at: np.ndarray
    complete: bool


NO_MARKS = Marks(np.empty(0, int), np.empty(0), True)


class Gauges(NamedTuple):
    owners: Nodes
    nodes: Nodes
    limits: np.ndarray
    mixed: bool  # whether any varies with both axes


@remembered
def gauges(nodes: Nodes, axis: int) -> Gauges | None:
    calls = [node for node in below(nodes) if node.arguments and node.varies & axis]
    rows = [(call, *pair) for call in calls for pair in call.operation.gauges(call, *call.arguments)]
    if not (rows := [row for row in rows if row[1].varies & axis]):
        return None
    owners, measures, limits = zip(*rows, strict=True)
    return Gauges(owners, measures, np.array(limits)[:, None], any(node.varies == IN_BOTH for node in measures))


@remembered
def _parts(nodes: Nodes) -> Nodes:
    return tuple(below(nodes))


def find_marks(evaluator: Evaluator, nodes: Nodes, boxes: Boxes, axis: int) -> Marks:
    found = gauges(nodes, axis)
    return _Survey(evaluator, nodes, found, axis).marks(boxes) if found and boxes.size else NO_MARKS


class _Survey:
    def __init__(self, evaluator: Evaluator, nodes: Nodes, gauges: Gauges, axis: int) -> None:
        self.evaluator = evaluator
        self.nodes = nodes
        self.gauges = gauges
        self.axis = axis
        self.sizes = dict.fromkeys(nodes, 0.0)

    def marks(self, whole: Boxes) -> Marks:
        boxes = whole.split(self.axis, even(max(1, _FIRST_BOXES // whole.size)))
        if len(self.gauges.nodes) * boxes.size < _MOST_VALUES:
            load = self._loads(boxes).max(axis=0)
            most = np.bincount(boxes.row, load).max()
            if round(min(most, _FEW)) <= 1:
                return NO_MARKS
            if most <= _FEW and not self.gauges.mixed and load.max() <= 1:
                return _share(boxes.row, boxes.side(self.axis), load, True)
        return self._refine(boxes)

    def _loads(self, boxes: Boxes) -> np.ndarray:
        """As (gauge, box). A formula that has no value needs no cells."""
        moved = np.array(self.evaluator.over(self.gauges.nodes, boxes.t, boxes.x))
        loads: np.ndarray = np.fmax((moved[:, 1] - moved[:, 0]) / self.gauges.limits, 0.0)
        return loads

    def _refine(self, boxes: Boxes) -> Marks:
        axes = self.axis, IN_BOTH - self.axis
        spans = [np.ptp(boxes.side(axis)) for axis in axes]
        batch = max(1, _MOST_VALUES // len(_parts(self.nodes)))
        done = []
        loads = []
        budget = _MOST_BOXES + _PARTS * boxes.size
        complete = True
        while boxes.size:
            batches = [boxes.take(slice(k, k + batch)) for k in range(0, boxes.size, batch)]
            load, along, across = np.concatenate([self._weigh(part) for part in batches], axis=1)
            short, thin = (is_finest(boxes.side(axis), span) for axis, span in zip(axes, spans, strict=True))
            sideways = (load > 1) & (across > along) & ~thin
            onwards = (load > 1) & ~sideways & ~short
            budget -= _PARTS * int(np.count_nonzero(sideways | onwards))
            if budget < 0:
                complete = False
                sideways[:] = False
                onwards[:] = False
            settled = ~sideways & ~onwards & (along > 0)
            done.append(boxes.take(settled))
            loads.append(np.minimum(along[settled], 1.0))
            boxes = Boxes.join([*_split(boxes.take(onwards), axes[0]), *_split(boxes.take(sideways), axes[1])])
        boxes = Boxes.join(done)
        load = np.concatenate(loads)
        return _share(*_envelope(boxes.row, boxes.side(self.axis), load), complete) if boxes.size else NO_MARKS

    def _weigh(self, boxes: Boxes) -> np.ndarray:
        """The load of each box that matters, and how much of it is along the axis and across it."""
        loads = self._loads(boxes)
        matters = self._matters(boxes)
        if (resolved := (loads <= 1).all(axis=0) & matters.any(axis=0)).any():  # so samples tell more than enclosures
            matters[:, resolved] &= ~self._is_polynomial(boxes.take(resolved), 0, _NEGLIGIBLE)
        if (singular := (np.isinf(loads) & matters).any(axis=0)).any():
            removable = self._is_polynomial(boxes.take(singular), len(_SAMPLES) - 2, _SMOOTH)  # as sin(x)/x across 0
            matters[:, singular] &= np.isfinite(loads[:, singular]) | ~removable
        if not self.gauges.mixed:
            load = np.where(matters, loads, 0.0).max(axis=0)
            return np.array((load, load, np.zeros(boxes.size)))
        along = self._loads(boxes.collapse(IN_BOTH - self.axis))
        across = self._loads(boxes.collapse(self.axis))
        weights: np.ndarray = np.where(matters, (loads, along, across), 0.0).max(axis=1)
        return weights

    def _matters(self, boxes: Boxes) -> np.ndarray:
        """As (gauge, box), whether a formula feels what the gauge's function does. It goes from the top down."""
        parts = _parts(self.nodes)
        values = dict(zip(parts, self.evaluator.over(parts, boxes.t, boxes.x), strict=True))
        for node, seen in zip(self.nodes, self.evaluator.at(self.nodes, inside(boxes.t), inside(boxes.x)), strict=True):
            self.sizes[node] = np.max(np.abs(seen), where=np.isfinite(seen), initial=self.sizes[node])
        # How far each node can move without any formula feeling it.
        unfelt: dict[Node, Any] = {node: _NEGLIGIBLE * size for node, size in self.sizes.items()}
        felt: dict[Node, np.ndarray] = {}
        for node in reversed([node for node in parts if node.varies]):
            width = values[node][1] - values[node][0]
            felt[node] = width > unfelt[node]
            for k, argument in enumerate(node.arguments):
                if node.name == "Add":
                    gain = 1.0
                elif node.name == "Mul":
                    gain = intervals.magnitude(values[node.arguments[1 - k]])
                else:
                    gain = width / (values[argument][1] - values[argument][0])
                if argument.varies:
                    change = np.where(felt[node], np.fmax(unfelt[node] / gain, 0.0), np.inf)
                    unfelt[argument] = np.minimum(unfelt.get(argument, np.inf), change)
        return np.array([felt[owner] for owner in self.gauges.owners])

    def _is_polynomial(self, boxes: Boxes, degree: int, tolerance: float) -> np.ndarray:
        """Whether samples of the formulas along each box's diagonal fit this degree."""
        t, x = (side[0] + (side[1] - side[0]) * _SAMPLES for side in (boxes.t, boxes.x))
        smooth = np.ones(boxes.size, bool)
        for node, seen in zip(self.nodes, self.evaluator.at(self.nodes, t, x), strict=True):
            if node.varies:
                smooth &= abs(np.diff(seen, degree + 1, axis=0)).max(axis=0) <= tolerance * self.sizes[node]
        return smooth


def _split(boxes: Boxes, axis: int) -> list[Boxes]:
    start, end = boxes.side(axis)
    graded = abs(start) < _FROM_ZERO * end
    return [boxes.take(graded).split(axis, _GRADED), boxes.take(~graded).split(axis, even(_PARTS))]


def _envelope(row: np.ndarray, side: np.ndarray, load: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for sorted cells that do not overlap, each as dense as the densest box over it."""
    edges, where = np.unique((row + 1j * side).ravel(), return_inverse=True)  # complex numbers sort by row first
    start, stop = where.reshape(2, -1)
    covered = stop - start
    cells = np.arange(covered.sum()) + (start - covered.cumsum() + covered).repeat(covered)
    density = np.zeros(len(edges))
    np.maximum.at(density, cells, (load / (side[1] - side[0])).repeat(covered))
    kept = density.nonzero()[0]
    side = np.array((edges.imag[kept], edges.imag[kept + 1]))
    return edges.real[kept].astype(int), side, density[kept] * (side[1] - side[0])


def _share(row: np.ndarray, side: np.ndarray, load: np.ndarray, complete: bool) -> Marks:
    """Cut each row into cells of equal load, near 1."""
    totals = np.bincount(row, load)
    most = _MOST_LANDMARKS + _FEW * (len(totals) - 1)
    wanted = totals.sum()
    counts = np.maximum(np.rint(totals * (most / wanted if wanted > most else 1)).astype(int) - 1, 0)
    rows = np.arange(len(totals)).repeat(counts)
    ranks = np.arange(1, len(rows) + 1) - (counts.cumsum() - counts)[rows]
    targets = (totals.cumsum() - totals)[rows] + ranks * (totals / (counts + 1))[rows]
    reached = load.cumsum()
    cell = reached.searchsorted(targets)
    start, end = side[:, cell]
    return Marks(rows, end - (end - start) * (reached[cell] - targets) / load[cell], complete and bool(wanted <= most))
