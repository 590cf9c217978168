"""The panels along one axis, for rows that share their guides at each node."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from killedsde.averaging.cuts import Cuts
from killedsde.averaging.inputs import MANY_GUIDES, MANY_POINTS
from killedsde.averaging.panels import MOST_NODES, Panel
from killedsde.averaging.rows import START, Rows
from killedsde.averaging.shapes import DEEPEST, Shape
from killedsde.runtime.errors import InputError

BELOW, ABOVE = 0, 1
_FIRST_DEPTH, _DEEPER = 6.5, 1.45  # standard deviations that a law is first followed for, and the factor for more
_FEWEST_NODES = 5  # that a panel starts with, if each needs a guide
_CROWDED = 1.5  # nodes crowd where a law's mass is, unless the panel is so many times as long as its reach
_OFF_CENTRE = 0.17  # where a panel is cut, on [−1, 1], if a derivative is wanted
_FEW_VALUES = 10  # in a panel, which are as well solved for separately
_TIME_RATIO = 8.0  # between the ends of a panel in T
_FIRST_TIME, _EARLIEST = 1 / 64, 1e-14  # shares of a row's and of the mesh's largest T: where nodes begin, and may
_EARLIEST_UNDER_LAWS = 1e-7  # where each step takes many guides
_SOONEST = 1e-4  # nor do they begin before this share of the mesh's, until the error calls for it
_ROOM = 0.05  # for a derivative, the least length of the mesh, as a share of the input's own scale
_SHORTEST = 1e-13  # a panel's length, as a share of its place and of the mesh
_TRAVEL, _CHEAP_TRAVEL = 100.0, 200.0  # deviations to a first panel. Its nodes are then within 35 of any place in it
_MOST_FIRST_PANELS, _COARSE = 64, 2.0  # between two cuts; and by what factor that may fall short without a warning


def _divided(edges: list[float], count: Callable[[float, float], float], spacing: Callable[..., Any]) -> list[float]:
    found = edges[:1]
    for left, right in itertools.pairwise(edges):
        found += spacing(left, right, 1 + max(math.ceil(count(left, right)), 1))[1:].tolist()
    return found


@dataclasses.dataclass
class Mesh:
    cuts: Cuts
    panels: list[Panel] = dataclasses.field(default_factory=list)  # rising and contiguous
    depths: list[float] = dataclasses.field(default_factory=lambda: [_FIRST_DEPTH, _FIRST_DEPTH])
    earliest: float = math.inf  # the T that nodes must go down to, if the error has asked for that
    speeds: dict[float, dict[int, float]] = dataclasses.field(default_factory=dict)  # of the cuts that move
    is_coarse: bool = False  # whether a peak could lie unseen between its first nodes
    _values: np.ndarray | None = None  # the distinct ones, if the panels are only to interpolate between them
    _was_extended = _at_limit = False

    def cover(self, rows: Rows, law: Shape, interpolates: bool) -> None:
        """Add panels until all these rows' laws are covered."""
        axis = self.cuts.axis
        low = np.broadcast_to(law.reach(self.depths[BELOW])[0], rows.size)
        high = np.broadcast_to(law.reach(self.depths[ABOVE])[1], rows.size)
        is_spread = np.broadcast_to(law.width > 0, rows.size)
        is_single = ~is_spread & (abs(low) < 1e100)  # which leaves out what stands for infinity
        many = MANY_POINTS if axis.is_cheap else MANY_GUIDES
        covered = is_spread
        values = np.unique(low[is_single])
        if axis.moves or axis.is_dense or (interpolates and len(values) > many):
            covered = is_spread | is_single
        if self._values is not None and is_spread.any():  # which panels without nodes cannot serve
            self.panels = []
        self._values = None if axis.moves or axis.is_dense or is_spread.any() else values
        if axis.is_time:
            covered = covered & (high > 0)
        if not covered.any():
            return
        first = float(low[covered].min())
        last = float(high[covered].max())
        if axis.is_time:
            first = float(np.maximum(low, _FIRST_TIME * high)[covered].min())
            first = min(max(first, _SOONEST * last), self.earliest)
        if self._at_limit or (self.panels and self.panels[0].low <= first and last <= self.panels[-1].high):
            return
        if axis.is_random and is_spread.any():
            try:
                self.cuts.require_possible(rows, float(low[is_spread].min()), float(high[is_spread].max()))
            except InputError:
                if not self._was_extended:
                    raise
                self._at_limit = True  # so far out that it is left to the error bar
                return
        if self.panels:
            self.panels[:0] = self._laid(rows, law, first, self.panels[0].low)
            self.panels += self._laid(rows, law, self.panels[-1].high, last)
        else:
            self.panels = self._laid(rows, law, *self._with_room(rows, first, last))

    def _with_room(self, rows: Rows, low: float, high: float) -> tuple[float, float]:
        """A slope cannot be read off a range that is too short, since the errors at its nodes are divided by that."""
        axis = self.cuts.axis
        middle = (low + high) / 2
        if not axis.moves:
            room = 1e3 * _SHORTEST * abs(middle)
        elif axis.name == START:
            room = 10 * _ROOM * self.cuts.deviation(rows, middle)
            room = room if room < math.inf else _ROOM * (abs(middle) or 1)
        elif axis.is_time:
            room = 4 * _ROOM * middle
        else:
            room = _ROOM * (abs(middle) or 1)
            room /= max(self.cuts.travel(rows, middle - room, middle + room), 1)
        return min(low, middle - room), max(high, middle + room)

    def _laid(self, rows: Rows, law: Shape, low: float, high: float) -> list[Panel]:
        if not low < high:
            return []
        cuts, speeds = self.cuts.between(rows, low, high)
        self.speeds |= speeds
        edges = [low, *cuts.tolist(), high]
        if self.cuts.axis.is_time:
            edges = _divided(edges, lambda left, right: math.log(right / left, _TIME_RATIO), np.geomspace)
        edges = _divided(edges, functools.partial(self._wanted, rows), np.linspace)
        return [self._panel(law, *ends) for ends in itertools.pairwise(edges)]

    def _wanted(self, rows: Rows, low: float, high: float) -> float:
        """How many panels a range needs, lest the answer underflow at all nodes though it is large between them."""
        axis = self.cuts.axis
        count = self.cuts.travel(rows, low, high) / (_CHEAP_TRAVEL if axis.is_cheap else _TRAVEL)
        self.is_coarse |= count > _COARSE * _MOST_FIRST_PANELS
        return min(count, _MOST_FIRST_PANELS)

    @np.errstate(all="ignore")
    def _panel(self, law: Shape, low: float, high: float) -> Panel:
        axis = self.cuts.axis
        panel = Panel(low, high, MOST_NODES if axis.is_cheap else _FEWEST_NODES, axis.is_time)
        if self._values is not None:
            first, last = self._values.searchsorted([low, high], "right")
            if last - first <= max(_FEW_VALUES, panel.count):
                panel.count = 0
        is_shared = all(np.ndim(value) == 0 or np.ptp(value) == 0 for value in law.arguments)
        if is_shared and not axis.is_cheap and law.is_unbounded:
            law = law.take(0)
            # Nodes that crowd a sliver of the panel leave the last terms to far ones, which say nothing of the error.
            fills_panel = high - low < _CROWDED * np.ptp(law.reach(_FIRST_DEPTH))
            if fills_panel and low < law.centre < high:
                density = law.density(law.standard(panel.at(np.linspace(-1, 1, 33))))
                panel.weights = tuple(float(f"{value:.2g}") for value in density / density.max())
        return panel

    def refine(self, panel: Panel, law: Shape, is_slow: bool) -> bool:
        """`law` is that of the rows in the panel. False if nothing more can be done."""
        axis = self.cuts.axis
        if panel.count < MOST_NODES and not is_slow:
            panel.count += 2
            return True
        size = max(abs(panel.low), abs(panel.high), 0 if axis.is_time else self.panels[-1].high - self.panels[0].low)
        if panel.high - panel.low < 1e3 * _SHORTEST * size:
            return False
        # A narrow law often lies in the middle. On an edge its derivative would have the nodes' errors over its width.
        edge = float(panel.at(_OFF_CENTRE if axis.moves else 0.0))
        parts = [self._panel(law, panel.low, edge), self._panel(law, edge, panel.high)]
        place = self.panels.index(panel)
        self.panels[place : place + 1] = parts
        return True

    def extend(self, side: int) -> bool:
        """Follow the laws further on one side. False if they cannot be."""
        if side == BELOW and self.cuts.axis.is_time:
            # Each step solves for every guide again, so after the first they are longer.
            ratio = _TIME_RATIO if self.earliest == math.inf else _TIME_RATIO**2
            is_cheap = all(axis.is_cheap or not axis.is_random for axis in self.cuts.inner)
            least = (_EARLIEST if is_cheap else _EARLIEST_UNDER_LAWS) * self.panels[-1].high
            self.earliest = max(self.panels[0].low / ratio, least)
            return self.earliest < self.panels[0].low
        depth = self.depths[side]
        self.depths[side] = min(_DEEPER * depth, DEEPEST)
        self._was_extended = True
        return depth < DEEPEST and not self._at_limit

    def look_further(self, rows: Rows, law: Shape) -> bool:
        """Extend it towards any cut in the laws' far tails. False if there is none."""
        if not (self.panels and law.is_unbounded) or self.cuts.axis.is_time:
            return False
        low, high = law.reach(DEEPEST)
        tails = {BELOW: (np.min(low), self.panels[0].low), ABOVE: (self.panels[-1].high, np.max(high))}
        sides = [
            side for side, ends in tails.items() if ends[0] < ends[1] and len(self.cuts.between(rows, *ends).places)
        ]
        extended = [self.extend(side) for side in sides]
        return any(extended)
