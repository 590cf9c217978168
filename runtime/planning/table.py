"""Building the table of a Lamperti map: ∫ dx/|σ| as a polynomial on each of some segments of x.

Segments end on σ's kinks and knots, and are cut until the integral is good to about 1e-12. Where σ vanishes or is not
finite that never happens, and the table ends there.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import lookup, slots
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import schedule

_NODES = legendre.leggauss(lookup.TERMS - 1)[0]
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, lookup.TERMS - 2)).T
_INTEGRATED = (
    legendre.legint(np.eye(lookup.TERMS - 1), lbnd=-1).T
    / 2
    @ schedule.to_powers(legendre.Legendre, lookup.TERMS, (0, 1))
)
_TOLERANCE = 3e-11  # on the last term kept, in x and in time; the error is the next one
_NEGLIGIBLE = 1e-14  # of the reach: an error in a segment that may be rounding in σ
_BLUR = 1e-15  # of |x|: how far rounding moves a node
_MOST_CHANGE = 1.3  # of σ over a segment, so that Halley's method inverts it in a few steps
_MOST_PIECES, _MOST_SEGMENTS, _MOST_ROUNDS = 8, 20_000, 120
_NARROWEST = 1e-12  # segment, as a share of |x|
_FIRST_TIMES = 12  # the segments are first cut for so many of the times
_DOUBLINGS = 4, 16  # of the table's extent in one round: as many as a constant σ would need, within these


class TableEnd(NamedTuple):
    reach: float  # how far in w the table goes beyond its outermost knot
    exponent: float | None = None  # of σ, if that knot is a singular end

    @property
    def is_open(self) -> bool:
        return self.reach > 0

    def grown(self) -> "TableEnd":
        return self._replace(reach=2 * self.reach)


def knots_of(packed: np.ndarray) -> np.ndarray:
    """Of a table that has been built."""
    first = int(packed[lookup.KNOTS])
    return packed[first : first + int(packed[lookup.SEGMENTS]) + 1]


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """What a table is asked to cover. It is plain data, so a worker can ask for more."""

    knots: np.ndarray  # rising. The table spans them, and goes on at its open sides
    breaks: np.ndarray  # more knots, wherever it reaches them
    origin: float  # the knot at which the integral is 0
    lower: TableEnd
    upper: TableEnd
    edges: np.ndarray  # in time. No slice straddles one

    def grown(self) -> "Table":
        return dataclasses.replace(self, lower=self.lower.grown(), upper=self.upper.grown())

    @property
    def reach(self) -> tuple[float, float]:
        return self.lower.reach, self.upper.reach

    @property
    def exponents(self) -> list[float]:
        return [math.nan if end.exponent is None else end.exponent for end in (self.lower, self.upper)]

    @np.errstate(all="ignore")
    def build(self, model: Model) -> tuple[np.ndarray, bool]:
        """The table, and whether a wider reach would give a wider one."""
        times = schedule.times_in(self.edges).ravel() if model.facts.sigma_moves else self.edges[:1]
        knots, stunted = self._segments(
            model, self.knots, times[:: math.ceil(len(times) / _FIRST_TIMES)], (False, False)
        )
        if len(times) > _FIRST_TIMES:
            knots, stunted = self._segments(model, knots, times, stunted)
        if knots[0] > self.knots[0] or knots[-1] < self.knots[-1]:
            raise InputError("the integral of 1/sigma cannot be tabulated between the start and a barrier")
        grows = any(reach > 0 and not stop for reach, stop in zip(self.reach, stunted, strict=True))
        if not model.facts.sigma_moves:
            return self._packed(self.edges[[0, -1]], self._powers(model, knots, times)[:, :, None], knots), grows

        def allowed(values: np.ndarray) -> np.ndarray:
            """The levels at the knots and the segments' first terms, in bank 0, stand for all."""
            limits = np.full((model.facts.banks, len(knots) - 1, lookup.TERMS, values.shape[1]), np.inf)
            sizes = abs(values[..., 0]).reshape(limits.shape)[0]
            limits[0, :, :2] = _TOLERANCE * (sizes[:, :1] + sizes[:, 1:2]) + _NEGLIGIBLE * sizes[:, 1].sum(axis=0)
            return limits.reshape(values.shape[:2])

        what = "sigma comes close to 0, or"
        edges, values = schedule.settle(lambda t: self._powers(model, knots, t), self.edges, allowed, what)
        return self._packed(edges, values, knots), grows

    def _packed(self, edges: np.ndarray, values: np.ndarray, knots: np.ndarray) -> np.ndarray:
        end_powers = 1 - np.nan_to_num(self.exponents)
        return np.append(schedule.packed(edges, values, knots), end_powers)

    def _series(self, model: Model, left: np.ndarray, right: np.ndarray, times: np.ndarray, banks: bool) -> np.ndarray:
        """Legendre's series of length/|σ|, by [bank, segment, time, degree]."""
        t, x = np.empty((2, len(left), len(times), len(_NODES)))
        ahead = (right - left)[:, None, None] * (_NODES + 1) / 2
        t[:], x[:] = times[:, None], left[:, None, None] + ahead
        sigma = model.probe(("volatility",), {at.AT_TIME: t.ravel(), at.STATE: x.ravel()}, [at.SIGMA], banks)
        sigma = sigma.reshape(-1, *x.shape) * (model.data.constants[slots.SIGN] * model.facts.direction)
        inverse = np.where(sigma[:1] > 0, (right - left)[:, None, None] / sigma[:1], np.nan)
        for end, exponent in zip(self.knots[[0, -1]], self.exponents, strict=True):
            if exponent > 0:  # beside a zero, σ would show how a node was rounded
                inverse *= ((x - end) / ((left - end)[:, None, None] + ahead)) ** exponent
        series = np.concatenate([inverse, -inverse * sigma[1:] / sigma[:1]]) @ _TO_SERIES
        # In the segment at a zero σ is a plain power, so only its whole length matters.
        for end, tail, exponent in zip(self.knots[[0, -1]], (left, right), self.exponents, strict=True):
            for k in np.flatnonzero((tail == end) & (not math.isnan(exponent))):
                middle = legendre.legval(0.0, np.moveaxis(series[:, k], -1, 0))
                series[:, k], series[:, k, :, 0] = 0, middle * 0.5**exponent / (1 - exponent)
        return np.asarray(series)

    def _powers(self, model: Model, knots: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The table's items, by [item, time]."""
        series, origin = self._series(model, knots[:-1], knots[1:], times, True), knots.searchsorted(self.origin)
        powers, lengths = series @ _INTEGRATED, series[..., 0]
        # Summed outward from the origin, so that small levels keep their digits.
        powers[:, origin:, :, 0] = np.cumsum(lengths[:, origin:], axis=1) - lengths[:, origin:]
        powers[:, :origin, :, 0] = -np.cumsum(lengths[:, :origin][:, ::-1], axis=1)[:, ::-1]
        return np.reshape(powers.swapaxes(2, 3), (-1, len(times)))

    def _segments(
        self, model: Model, knots: np.ndarray, times: np.ndarray, stunted: tuple[bool, bool]
    ) -> tuple[np.ndarray, tuple[bool, bool]]:
        """Knots that resolve σ at these times out to the reach, and for each side whether a fault stopped them."""
        stopped, known = list(stunted), np.empty((0, 4))  # of each segment: its ends, its least length, its pieces
        for _ in range(_MOST_ROUNDS):
            knots = np.union1d(knots, self.breaks[(self.breaks > knots[0]) & (self.breaks < knots[-1])])
            rows = np.column_stack([knots[:-1], knots[1:], np.zeros((len(knots) - 1, 2))])
            match = known[:, 0].searchsorted(knots[:-1]).clip(max=len(known) - 1) if len(known) else None
            new = np.ones(len(rows), bool) if match is None else (known[match, :2] != rows[:, :2]).any(axis=1)
            if match is not None:
                rows[~new] = known[match[~new]]
            rows[new, 2:] = self._judged(model, rows[new, 0], rows[new, 1], times)
            rows, outer = self._within_reach(rows, stopped)
            known, pieces = rows, rows[:, 3].astype(int)
            if not len(rows) or (pieces.max() == 1 and not len(outer)):
                break
            if pieces.sum() > _MOST_SEGMENTS:
                raise InputError(
                    "sigma changes too often within the paths' reach for the integral of 1/sigma to be tabulated"
                )
            number = np.arange(pieces.sum()) - (np.cumsum(pieces) - pieces).repeat(pieces)
            knots = np.concatenate(
                [
                    rows[:, 0].repeat(pieces) + ((rows[:, 1] - rows[:, 0]) / pieces).repeat(pieces) * number,
                    rows[-1, 1:2],
                    outer,
                ]
            )
            knots.sort()
        good = known[known[:, 3] == 1]
        return (np.append(good[:, 0], good[-1, 1]) if len(good) else np.array([self.origin])), (stopped[0], stopped[1])

    def _judged(self, model: Model, left: np.ndarray, right: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Each segment's least length in w, and into how many pieces it should be cut: 0 if that cannot help."""
        series = self._series(model, left, right, times, False)[0]
        length, blur = series[..., 0], _BLUR * np.minimum(abs(right) / (right - left), 1 / _NARROWEST**0.9)
        error = abs(series[..., -2:]).sum(axis=-1) / (
            length * (10 * _TOLERANCE + blur[:, None]) + _NEGLIGIBLE * max(self.reach)
        )
        change = 2 * abs(series[..., 1:]).sum(axis=-1) / length / math.log(_MOST_CHANGE)
        pieces = np.maximum(1.2 * error ** (1 / lookup.TERMS) * (error > 1), change).max(axis=1)
        pieces = np.where(pieces <= _MOST_PIECES, np.maximum(np.ceil(pieces), 1), _MOST_PIECES)
        stuck = (pieces > 1) & (right - left <= _NARROWEST * np.maximum(abs(left), abs(right)) + 1e-290)
        return np.column_stack([length.min(axis=1), np.where(stuck, 0, pieces)])

    def _within_reach(self, rows: np.ndarray, stopped: list[bool]) -> tuple[np.ndarray, np.ndarray]:
        """The segments that are needed and that no fault cuts off, and new knots beyond them."""
        origin, kept, outer = rows[:, 0].searchsorted(self.origin), [], []
        for side, outward in enumerate((rows[:origin][::-1], rows[origin:])):
            way, end = 2 * side - 1, self.knots[-side]
            beyond = np.where(way * (outward[:, side] - end) > 0, outward[:, 2], 0)
            trusted = np.where(outward[:, 3] < _MOST_PIECES, beyond, 0)
            faulty, covered = np.isnan(outward[:, 2]), np.cumsum(np.nan_to_num(trusted))
            over = (outward[:, 3] == 0) | (np.cumsum(faulty) - faulty > 0) | (abs(outward[:, side]) > 1e100)
            needless = (covered - trusted >= self.reach[side]) & (beyond != 0)
            count = np.append(over | needless, True).argmax()
            stopped[side] = bool(
                stopped[side]
                or (count < len(outward) and over[count] and not needless[count] and not faulty[:count].any())
            )
            kept.append(outward[:count][::way])
            short = self.reach[side] > 0 and (covered[count - 1] if count else 0) < self.reach[side]
            if (
                short
                and count == len(outward)
                and count
                and not (stopped[side] or faulty.any() or outward[-1, 3] == _MOST_PIECES)
            ):
                if 0 < beyond[-1] < 1e-9 * covered[-1]:  # infinity is a finite way off
                    stopped[side] = True
                    continue
                tip, last = outward[-1, side], outward[-1, 1] - outward[-1, 0]
                extent = max(abs(tip - end), last)
                doublings = np.clip(np.log2(self.reach[side] / outward[-1, 2] * last / extent) + 2, *_DOUBLINGS)
                outer.append(tip + way * extent * (2.0 ** np.arange(int(doublings)) - 0.5))
        return np.concatenate(kept), np.concatenate([[], *outer])
