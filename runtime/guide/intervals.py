"""Intervals of time or of ξ, for all epochs in flat arrays, and cutting them finer.

A cut is asked for by a size function: the length h(x) that a piece should have at each place. It makes about ∫dx/h
pieces, each with an equal part of that integral. At a distance d from a knot whose own pieces have the length a,

    h(d) = a·(1 + g·d/a)^p

up to some longest length. With p = 1 the pieces grow geometrically, by the ratio exp(g). That spends too few of them
on the outer part of a singularity, which holds most of its residual, so near a knot p may be smaller.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.jit import Pointer, inlined, internal, stage
from killedsde.runtime.native.module import call_alone
from killedsde.runtime.native.primitives import index, keep_scalar
from killedsde.runtime.native.vectors import shifted

#: No interval is cut below this share of its distance from 0.
RESOLUTION = 1e-13
#: As a bound on the length of an interval: none.
ANY_SIZE = math.inf
_SLACK = 0.25  # of a piece, by which a stretch may be too long for its number of pieces
_SUBSTEPS = 6  # to a piece, in integrating 1/h
_LEAST_POWER = 0.4
_REACHES = 3.0  # times `Spans.reach`: from this distance on, the pieces grow geometrically

# The fields of an interval's record. The first six are those of `Intervals`, and are all that a piece has.
_EPOCH, _LEFT, _RIGHT, _SHARP_LEFT, _SHARP_RIGHT, _FIXED = range(6)
_PIECE_FIELDS = 6
_LONGEST, _FEWEST = range(6, 8)
_FROM_LEFT = 8  # here and at _FROM_RIGHT: the knot that asks for the shortest pieces at that end
_SIZE, _POWER, _UNTIL, _DISTANCE, _SOURCE_FIELDS = range(5)  # a, p, the d where p ends, and the d of that end
_FROM_RIGHT = _FROM_LEFT + _SOURCE_FIELDS
_FIELDS = _FROM_RIGHT + _SOURCE_FIELDS
# The fields of a knot's record, which are those of `Knots`.
_KNOT_EPOCH, _KNOT_PLACE, _KNOT_SIZE, _KNOT_SHARP, _KNOT_FIELDS = range(5)


def sort_key(epoch: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Keys that sort by epoch and then by place, as NumPy sorts complex numbers. A sum would lose digits."""
    return np.asarray(epoch + 1j * place)


class Intervals(NamedTuple):
    """Sorted by epoch, and then from left to right."""

    epoch: np.ndarray
    left: np.ndarray
    right: np.ndarray
    sharp_left: np.ndarray  # the solution may be singular at that end
    sharp_right: np.ndarray
    fixed: np.ndarray  # its left end is a knot, which every finer mesh must keep

    @property
    def size(self) -> np.ndarray:
        return np.asarray(self.right - self.left)

    def holding(self, epoch: np.ndarray, place: np.ndarray) -> np.ndarray:
        """The interval of each place in its epoch, or the nearest."""
        if self.epoch[-1] == 0:
            return np.asarray(self.left[1:].searchsorted(place, "right"))
        found = sort_key(self.epoch, self.left).searchsorted(sort_key(epoch, place), "right") - 1
        return np.asarray(np.maximum(found, self.epoch.searchsorted(epoch)))

    def cut(self, first: Any, last: Any, longest: Any, ratio: float) -> "Intervals":
        """Pieces of about the lengths `first` and `last` at each interval's ends, growing by `ratio` up to `longest`.

        An end that is not a knot may move, so that an interval can get a fraction of a piece more.
        """
        records = np.zeros((len(self.left), _FIELDS))
        for field, values in enumerate(self):
            records[:, field] = values
        records[:, _LONGEST] = longest
        records[:, _FROM_LEFT + _SIZE] = first
        records[:, _FROM_RIGHT + _SIZE] = last
        return _pieces(_Cutting(math.log(ratio), records), len(records))


class Knots(NamedTuple):
    """Places at which intervals must end. The last two fields may be one value for all."""

    epoch: np.ndarray
    place: np.ndarray
    size: Any = ANY_SIZE  # of the intervals beside it
    sharp: Any = False


class Spans(NamedTuple):
    """By epoch, what is to be covered with intervals. Its two ends must be among the knots."""

    low: np.ndarray
    high: np.ndarray
    longest: np.ndarray
    reach: np.ndarray  # at this distance from a finer knot, an interval is still no longer than `at_reach`
    at_reach: np.ndarray


def spanning(knots: list[Knots], spans: Spans, ratio: float, fewest: int) -> Intervals:
    """Of knots that coincide, the first stays. An epoch's ends are at least `fewest` intervals from the next knot."""
    table = np.empty((sum(len(part.place) for part in knots), _KNOT_FIELDS))
    start = 0
    for part in knots:
        rows = table[start : start + len(part.place)]
        for field, values in enumerate(part):
            rows[:, field] = values
        start += len(rows)
    order = np.lexsort((table[:, _KNOT_PLACE], table[:, _KNOT_EPOCH])).astype(float)
    records = np.zeros((len(table), _FIELDS))
    return _pieces(_Cutting(math.log(ratio), records, True, table, order, fewest, *spans), len(table))


_NONE = np.zeros(1)


class _Cutting(NamedTuple):
    growth: float  # g
    records: np.ndarray  # of the intervals that are cut
    from_knots: bool = False  # those are first made from the next fields
    knots: np.ndarray = _NONE
    order: np.ndarray = _NONE  # that sorts them
    fewest: int = 1
    low: np.ndarray = _NONE  # these five are of `Spans`
    high: np.ndarray = _NONE
    longest: np.ndarray = _NONE
    reach: np.ndarray = _NONE
    at_reach: np.ndarray = _NONE
    room: int = 0  # for so many pieces
    pieces: np.ndarray = _NONE  # by [field, piece]
    made: np.ndarray = _NONE  # takes their number, even if that is more than there is room for


_cutting_of = reader(_Cutting)


def _pieces(cutting: _Cutting, items: int) -> Intervals:
    count = np.array([100.0 + 4 * items])
    room = 0
    while count[0] > room:
        room = int(count[0])
        pieces = np.empty((_PIECE_FIELDS, room))
        call_alone(_cut, items, cutting._replace(room=room, pieces=pieces, made=count))
    pieces = pieces[:, : int(count[0])]
    return Intervals(pieces[_EPOCH].astype(int), pieces[_LEFT], pieces[_RIGHT], *(pieces[_SHARP_LEFT:] > 0))


@internal
def _length(knot: Pointer, distance: float, growth: float) -> float:
    """h, at this distance within an interval from the end that the knot belongs to."""
    keep_scalar()
    size = knot[_SIZE]
    distance += knot[_DISTANCE]
    near = min(distance, knot[_UNTIL])
    if near > 0.0:
        size *= (1.0 + growth * near / size) ** knot[_POWER]
    return float(size + growth * (distance - near))


@inlined
def _inherit(knot: Pointer, neighbour: Pointer, gap: float, growth: float) -> None:
    """A knot near a much finer one is fine too."""
    if _length(neighbour, gap, growth) < knot[_SIZE]:
        for field in range(_SOURCE_FIELDS):
            knot[field] = neighbour[field]
        knot[_DISTANCE] += gap


@internal
def _merge_knots(constants: Pointer, knot_count: int) -> int:
    """Start a record at each distinct knot within its span. Returns how many there are."""
    keep_scalar()
    given = _cutting_of(constants)
    count = 0
    earliest = 0.0  # the number of the knot that gave the last record its place
    before = 0.0
    for k in range(knot_count):
        knot = shifted(given.knots, index(given.order, k) * _KNOT_FIELDS)
        epoch = index(knot, _KNOT_EPOCH)
        place = knot[_KNOT_PLACE]
        if not given.low[epoch] <= place <= given.high[epoch]:
            continue
        is_new = count == 0 or given.records[(count - 1) * _FIELDS + _EPOCH] != epoch
        is_new = is_new or place - before > 10 * RESOLUTION * abs(place)
        is_new = is_new or (before == given.low[epoch] and place == given.high[epoch])
        before = place
        if is_new:
            count += 1
        record = shifted(given.records, (count - 1) * _FIELDS)
        if is_new or given.order[k] < earliest:
            earliest = given.order[k]
            record[_EPOCH] = epoch
            record[_LEFT] = place
        if is_new or knot[_KNOT_SIZE] < record[_FROM_LEFT + _SIZE]:
            record[_FROM_LEFT + _SIZE] = knot[_KNOT_SIZE]
        record[_SHARP_LEFT] = max(record[_SHARP_LEFT], knot[_KNOT_SHARP])
    return count


@internal
def _join_knots(constants: Pointer, count: int) -> None:
    """Make each record the interval up to the next one. That of an epoch's last knot gets no length."""
    keep_scalar()
    given = _cutting_of(constants)
    for k in range(count - 1, -1, -1):
        record = shifted(given.records, k * _FIELDS)
        following = shifted(record, _FIELDS)
        epoch = index(record, _EPOCH)
        size = max(record[_FROM_LEFT + _SIZE], 1e-300)
        power = math.log(given.at_reach[epoch] / size) / math.log1p(given.growth * given.reach[epoch] / size)
        if 0.0 < power < 1.0:
            record[_FROM_LEFT + _POWER] = max(power, _LEAST_POWER)
            record[_FROM_LEFT + _UNTIL] = _REACHES * given.reach[epoch]
        record[_FIXED] = 1.0
        record[_LONGEST] = given.longest[epoch]
        record[_RIGHT] = record[_LEFT]
        record[_FROM_RIGHT + _SIZE] = ANY_SIZE
        if k == count - 1 or following[_EPOCH] != epoch:
            continue
        record[_RIGHT] = following[_LEFT]
        record[_SHARP_RIGHT] = following[_SHARP_LEFT]
        if record[_LEFT] == given.low[epoch] or record[_RIGHT] == given.high[epoch]:
            record[_FEWEST] = given.fewest
        for field in range(_SOURCE_FIELDS):
            record[_FROM_RIGHT + field] = following[_FROM_LEFT + field]
        gap = following[_RIGHT] - following[_LEFT]
        _inherit(shifted(record, _FROM_RIGHT), shifted(following, _FROM_RIGHT), gap, given.growth)
    for k in range(1, count):
        before = shifted(given.records, (k - 1) * _FIELDS)
        if before[_RIGHT] > before[_LEFT]:
            gap = before[_RIGHT] - before[_LEFT]
            _inherit(shifted(before, _FIELDS + _FROM_LEFT), shifted(before, _FROM_LEFT), gap, given.growth)


@internal
def _integrate(constants: Pointer, first: int, stop: int, part: float, piece: int, last_piece: int) -> float:
    """∫dx/h over some records. Each `part` of it ends a piece, from `piece` on, and short of `last_piece`."""
    keep_scalar()
    given = _cutting_of(constants)
    # A piece that starts where h is a has grown to be a·(exp(g) − 1)/g long, so the knots ask for this share less.
    less = 1.0 - given.growth / math.expm1(given.growth)
    total = 0.0
    next_edge = part
    for k in range(first, stop):
        record = shifted(given.records, k * _FIELDS)
        x = record[_LEFT]
        while x < record[_RIGHT]:
            from_left = _length(shifted(record, _FROM_LEFT), x - record[_LEFT], given.growth)
            from_right = _length(shifted(record, _FROM_RIGHT), record[_RIGHT] - x, given.growth)
            if from_left < from_right:
                graded = from_left - less * record[_FROM_LEFT + _SIZE]
            else:
                graded = from_right - less * record[_FROM_RIGHT + _SIZE]
            length = graded if graded < record[_LONGEST] else record[_LONGEST]
            least = RESOLUTION * abs(x) + 1e-300
            length = length if length > least else least
            after = min(x + length / _SUBSTEPS, record[_RIGHT])
            reached = total + (after - x) / length
            while piece < last_piece and next_edge < reached:
                edge = x + (next_edge - total) * length
                given.pieces[_RIGHT * given.room + piece] = edge
                piece += 1
                given.pieces[_LEFT * given.room + piece] = edge
                next_edge += part
            x = after
            total = reached
    return total


@stage(reads=[], writes=[])
def _cut(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Cut each stretch between two knots."""
    keep_scalar()
    given = _cutting_of(constants)
    if given.from_knots:
        count = _merge_knots(constants, count)
        _join_knots(constants, count)
    made = 0
    first = 0
    for stop in range(1, count + 1):
        if stop < count and given.records[stop * _FIELDS + _FIXED] == 0.0:
            continue
        head = shifted(given.records, first * _FIELDS)
        tail = shifted(given.records, (stop - 1) * _FIELDS)
        if tail[_RIGHT] > head[_LEFT]:
            total = _integrate(constants, first, stop, 0.0, 0, 0)
            number = max(math.ceil(total - _SLACK), index(head, _FEWEST), 1)
            last = made + number - 1
            if last < given.room:
                for field in range(_PIECE_FIELDS):
                    for piece in range(made, last + 1):
                        given.pieces[field * given.room + piece] = head[_EPOCH] if field == _EPOCH else 0.0
                for field in (_LEFT, _SHARP_LEFT, _FIXED):
                    given.pieces[field * given.room + made] = head[field]
                given.pieces[_RIGHT * given.room + last] = tail[_RIGHT]
                given.pieces[_SHARP_RIGHT * given.room + last] = tail[_SHARP_RIGHT]
                _integrate(constants, first, stop, total / number, made, last)
            made += number
        first = stop
    given.made[0] = made
