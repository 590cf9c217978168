"""Whether a formula is as smooth across its breaks in x as a quantity needs.

Enclosures show where no switch vanishes. Elsewhere they choose times that meet every piece of every break, and at
those the formula's limits from the two sides are compared.
"""

from typing import NamedTuple

import numpy as np

from killedsde.symbolic.breaks import intervals
from killedsde.symbolic.breaks.boxes import OFF_CENTRE, Boxes, Domain, even, inside
from killedsde.symbolic.breaks.intervals import holds_zero, point
from killedsde.symbolic.breaks.landmarks import find_marks, gauges
from killedsde.symbolic.breaks.pieces import SMOOTHNESS
from killedsde.symbolic.breaks.places import find_places
from killedsde.symbolic.breaks.roots import Search, is_clear
from killedsde.symbolic.breaks.switches import jumps, splines, switches
from killedsde.symbolic.breaks.tape import IN_BOTH, IN_T, IN_X, Node

_TOLERANCE = 1e-7  # a jump this small, relative to the formula, biases nothing that can be measured
_NOISE = 1e-6  # share of a value that may be rounding, at the nearest point to a break that is used
_FAINT = 1e-2  # where a break fades out, the formula is measured against this share of its size at the others
_LADDER = 8.0 ** -np.arange(2, 18)  # distances from a break, as shares of the room around it, down to rounding
_DECAY = 0.9  # from one distance to the next, a difference that tends to 0 falls by this: |x|^0.06 does
_ON_BARRIER = 1e-12  # a break this near to a barrier, relative to its place, is on it but for rounding
_LINES = 32  # across the boxes, in all; but each gets _FEWEST_LINES
_FEWEST_LINES = 2
_DEPTH = 15  # quarterings of a box in which breaks meet or turn, down to 1e-9 of it
_MOST_BOXES = 256  # that are quartered at once. More, and two breaks run together, so that it never ends
_BATCH = 256  # breaks whose limits are taken at once, so that the arrays stay in the cache
_ALONG = 1e-3  # share of the domain over which a break must keep its time to be a date


class Rough(NamedTuple):
    order: int  # −1 if the formula is not finite, else the derivative that jumps
    t: float
    x: float


def find_rough(domain: Domain, node: Node, order: int, boxes: Boxes) -> Rough | None:
    return _at_switches(domain, node, order, boxes) or _at_knots(domain, node, order, boxes)


def _at_knots(domain: Domain, node: Node, order: int, boxes: Boxes) -> Rough | None:
    outer, inner = SMOOTHNESS["cubic"]
    for spline in splines((node,), IN_X) if order > outer else ():
        knots = domain.evaluator.table(spline).x.knots
        inspection = _Inspection(domain, node, (), domain.clip(boxes))
        if rough := inspection.across(knots if order > inner else knots[[0, -1]], order):
            return rough
    return None


def _at_switches(domain: Domain, node: Node, order: int, boxes: Boxes) -> Rough | None:
    breaks = switches((node,), IN_X, IN_BOTH)
    if not breaks and not gauges((node,), IN_BOTH):  # a polynomial
        return None
    boxes = domain.clip(boxes)
    value, *enclosures = domain.evaluator.over((node, *breaks), boxes.t, boxes.x)
    near = tuple(switch for switch, enclosure in zip(breaks, enclosures, strict=True) if not is_clear(enclosure))
    if np.isfinite(value).all() and (not near or (order <= 0 and set(near).isdisjoint(jumps((node,))))):
        return None
    return _Inspection(domain, node, near, boxes).verdict(order)


class _Inspection:
    def __init__(self, domain: Domain, node: Node, breaks: tuple[Node, ...], boxes: Boxes) -> None:
        self.domain = domain
        self.evaluator = domain.evaluator
        self.node = node
        self.breaks = breaks
        self.boxes = boxes._replace(row=np.arange(boxes.size))
        self.mixed = [switch for switch in breaks if switch.varies == IN_BOTH]
        self.shares = even(max(_FEWEST_LINES, _LINES // boxes.size))
        self.knots = self._knots() if self.mixed or (breaks and domain.moves) else self.boxes.take(slice(0))

    def verdict(self, order: int) -> Rough | None:
        lines = self._lines()
        places = find_places(self.evaluator, self.breaks, lines)
        if rough := self._not_finite(lines, places.row, places.x) or self._hidden_date():
            return rough
        return self._worst(order, lines.take(places.row), places.x)

    def across(self, places: np.ndarray, order: int) -> Rough | None:
        """The same for breaks whose places are known."""
        lines = self._lines()
        row, k = np.nonzero((lines.x[0, :, None] < places) & (places < lines.x[1, :, None]))
        return self._worst(order, lines.take(row), places[k])

    def _worst(self, order: int, lines: Boxes, x: np.ndarray) -> Rough | None:
        t = lines.t[0]
        room = np.minimum(x - lines.x[0], lines.x[1] - x)
        found = []
        for start in range(0, len(t), _BATCH):
            part = slice(start, start + _BATCH)
            found.append(self._limits(IN_X, order, t[part], x[part], room[part]))
        return min(filter(None, found), default=None)

    def _knots(self) -> Boxes:
        """Ever smaller boxes around the points at which breaks turn back, meet each other or leave the domain."""
        tape = self.node.tape
        count = len(self.breaks)
        watched = (
            *self.breaks,
            *(switch.slope(tape.x) for switch in self.breaks),
            self.domain.lower,
            self.domain.upper,
        )
        boxes = self.boxes
        found = []
        for _ in range(_DEPTH):
            boxes = boxes.split(IN_T, even(4)).split(IN_X, even(4))
            *values, lower, upper = self.evaluator.over(watched, boxes.t, boxes.x)
            vanishes = np.array([holds_zero(value) & (value[0] < value[1]) for value in values[:count]])
            turns = np.array([holds_zero(slope) | ~np.isfinite(slope).all(axis=0) for slope in values[count:]])
            low, high = self.boxes.x[:, boxes.row]
            leaves = (boxes.x[0] <= np.maximum(low, lower[1])) | (boxes.x[1] >= np.minimum(high, upper[0]))
            met = vanishes.any(axis=0) & (boxes.x[1] > lower[0]) & (boxes.x[0] < upper[1])
            found.append(boxes.take(met))
            boxes = boxes.take(met & (leaves | (vanishes.sum(axis=0) > 1) | (vanishes & turns).any(axis=0)))
            if not 0 < boxes.size <= _MOST_BOXES:
                break
        return Boxes.join(found)

    def _crossings(self, axis: int, *more: tuple[np.ndarray, np.ndarray]) -> Boxes:
        """The boxes cut down to points of this axis: evenly spread, at the knots, and at any more (row, place)."""
        spread = [(part.row, inside(part.side(axis))) for part in (self.boxes.split(axis, self.shares), self.knots)]
        keys = np.unique(np.concatenate([row + 1j * at for row, at in (*spread, *more)]))
        return self.boxes.take(keys.real.astype(int)).with_side(axis, point(keys.imag))

    def _lines(self) -> Boxes:
        """Lines along x, strictly inside the domain."""
        lines = self.boxes.collapse(IN_T)
        if self.node.varies & IN_T or self.domain.moves:
            lines = self._crossings(IN_T, find_marks(self.evaluator, (self.node,), self.boxes, IN_T)[:2])
        x = self.domain.ends(lines.t[0], lines.x)
        x += np.array([[1], [-1]]) * _ON_BARRIER * intervals.magnitude(x)
        lines = lines.with_side(IN_X, x).take(x[0] < x[1])
        return lines._replace(row=np.arange(lines.size))

    def _not_finite(self, lines: Boxes, row: np.ndarray, x: np.ndarray) -> Rough | None:
        """Look between the breaks for a formula that has no value, and at the ends for one that overflows."""
        keys = np.sort(np.concatenate((row + 1j * x, (lines.row + 1j * lines.x).ravel())))
        same = keys.real[1:] == keys.real[:-1]
        start = keys[:-1][same]
        stop = keys[1:][same]
        t = lines.t[0, start.real.astype(int)]
        x = start.imag + (stop.imag - start.imag) * np.array([[OFF_CENTRE], [_ALONG], [1 - _ALONG]])
        failed = np.broadcast_to(~np.isfinite(self.evaluator.at((self.node,), t, x)[0]), x.shape)
        if not failed.any():
            return None
        share, piece = np.unravel_index(failed.argmax(), x.shape)
        return Rough(-1, float(t[piece]), float(x[share, piece]))

    def _hidden_date(self) -> Rough | None:
        """A jump across a break that runs along x."""
        for switch in self.mixed:
            lines = self._crossings(IN_X)
            epoch = lines.row
            lines = lines._replace(row=np.arange(lines.size))
            roots = Search(self.evaluator, switch, IN_T).roots(lines, float(lines.t.max())).merged()[0]
            first, last = lines.t[:, roots.row]
            x = lines.x[0, roots.row]
            low, high = self.domain.ends(roots.at, self.boxes.x[:, epoch[roots.row]])
            dated = np.zeros(len(x), bool)
            for step in (-_ALONG, _ALONG):
                dated |= holds_zero(self.evaluator.over((switch,), roots.gap, point(x + step * (high - low)), True)[0])
            dated &= (x > low) & (x < high) & (roots.gap[0] > first) & (roots.gap[1] < last)
            room = np.minimum(roots.at - first, last - roots.at)
            if dated.any() and (rough := self._limits(IN_T, 0, roots.at[dated], x[dated], room[dated])):
                return rough
        return None

    def _limits(self, axis: int, order: int, t: np.ndarray, x: np.ndarray, room: np.ndarray) -> Rough | None:
        """The lowest derivative along the axis that has no limit at one of these breaks, or two that differ."""
        steps = np.array([-1, 1])[:, None, None] * _LADDER[:, None] * room  # as (side, distance, break)
        near = (t + steps, x + 0 * steps) if axis == IN_T else (t + 0 * steps, x + steps)
        nodes = [self.node]
        for _ in range(order):
            nodes.append(nodes[-1].slope(self.node.tape.axis(axis)))
        size = np.zeros(len(t))
        enclosures = self.evaluator.over(tuple(nodes), point(near[0].ravel()), point(near[1].ravel()), loose=True)
        for k, enclosure in enumerate(enclosures):
            least, most = enclosure.reshape(2, *steps.shape)
            value = (least + most) / 2
            noise = most - least
            # A derivative that is zero but for rounding is measured against the one before it.
            size = size / room + np.max(abs(value), axis=(0, 1), where=noise < _NOISE * abs(value), initial=0.0)
            size = np.fmax(size, _FAINT * np.max(size, where=np.isfinite(size), initial=0.0))
            unbounded, jump = _compare(value, noise, size)
            if unbounded.any():
                return Rough(k or -1, float(t[unbounded.argmax()]), float(x[unbounded.argmax()]))
            if k <= order and jump.any():
                return Rough(k, float(t[jump.argmax()]), float(x[jump.argmax()]))
        return None


def _compare(value: np.ndarray, noise: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From values as (side, distance, break): whether each break lacks a limit, and the jump between its limits."""
    sound = (np.isfinite(value) & (noise <= _NOISE * (size + abs(value)))).all(axis=0)
    usable = sound[:-2] & sound[1:-1] & sound[2:]
    nearest = (usable * np.arange(len(usable))[:, None]).max(axis=0)
    picked = np.s_[:, nearest + np.arange(3)[:, None], np.arange(len(size))]
    value = value[picked]
    floor = _TOLERANCE * size + 2 * noise[picked].max(axis=(0, 1))
    drift = abs(np.diff(value, axis=1))
    jump = abs(value[1] - value[0])
    settles = (drift[:, 1] <= floor + _DECAY * drift[:, 0]).all(axis=0) & np.isfinite(value).all(axis=(0, 1))
    return ~settles, np.where(jump[2] <= np.maximum(floor, _DECAY * jump[1]), 0.0, jump[2])
