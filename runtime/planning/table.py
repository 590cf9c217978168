"""Building the table of a Lamperti map: ∫ dx/|σ| as a polynomial on each of some segments of x, good to about 1e-12."""

import collections
import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import lookup
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import schedule, segments
from killedsde.runtime.planning.segments import NEGLIGIBLE, NODES, TOLERANCE, Marched, Route, TableEnd

__all__ = ["Table", "TableEnd", "knots_of"]

_TO_SERIES = segments.TO_SERIES
# From a series to the powers of its integral, in a variable that runs over [0, 1].
_INTEGRATED = (
    legendre.legint(np.eye(segments.TERMS), lbnd=-1).T / 2 @ schedule.to_powers(legendre.Legendre, lookup.TERMS, (0, 1))
)
_MIDDLE = len(NODES) // 2
_POINTS_AT_ONCE = 30_000  # at which σ is read, so that the arrays stay in the processor's cache


class _Kept(NamedTuple):
    key: tuple[object, ...]
    inputs: tuple[object, ...]  # held, so that no other object takes their identities
    built: tuple[np.ndarray, bool]


#: The last tables that were built: enough for a first one and the wider ones that a plan then asks for.
KEPT: collections.deque[_Kept] = collections.deque(maxlen=3)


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

    def shared(self, model: Model, inputs: tuple[object, ...]) -> tuple[np.ndarray, bool]:
        """The same as `build`. Parameter sets and calls that agree in σ's `inputs` share a table that depends on time.

        Only such a table takes long to build. A user's table among the inputs is known by its identity.
        """
        if not model.facts.sigma_moves:
            return self.build(model)
        asked = self.knots.tobytes(), self.breaks.tobytes(), self.origin, self.lower, self.upper, self.edges.tobytes()
        identities = tuple(value if isinstance(value, float) else id(value) for value in inputs)
        key = model.module, segments.sign_of_sigma(model), asked, identities
        for kept in tuple(KEPT):  # another thread may add one meanwhile
            if kept.key == key:
                return kept.built
        built = self.build(model)
        KEPT.append(_Kept(key, inputs, built))
        return built

    @np.errstate(all="ignore")
    def build(self, model: Model) -> tuple[np.ndarray, bool]:
        """The table, and whether a wider reach would give a wider one."""
        times = schedule.times_in(self.edges).ravel() if model.facts.sigma_moves else self.edges[:1]
        down = self._marched(model, times, -1)
        up = self._marched(model, times, 1)
        knots = np.concatenate([down.knots[::-1], [self.origin], up.knots])
        if knots[0] > self.knots[0] or knots[-1] < self.knots[-1]:
            raise InputError("the integral of 1/sigma cannot be tabulated between the start and a barrier")
        grows = (self.lower.is_open and down.complete) or (self.upper.is_open and up.complete)

        if model.facts.sigma_moves:
            edges, items = self._in_time(model, knots)
        else:
            edges = self.edges[[0, -1]]
            items = self._items(model, knots, times)[:, :, None]
        end_powers = [1 - (end.exponent or 0.0) for end in (self.lower, self.upper)]
        return np.concatenate([schedule.packed(edges, items, knots), end_powers]), grows

    def _marched(self, model: Model, times: np.ndarray, outward: int) -> Marched:
        stops = np.union1d(self.knots, self.breaks) if len(self.breaks) else self.knots
        if outward > 0:
            stops = stops[stops > self.origin]
            outermost = self.knots[-1]
            end = self.upper
            from_singular = self.lower.exponent is not None and self.knots[0] == self.origin
        else:
            stops = stops[stops < self.origin][::-1]
            outermost = self.knots[0]
            end = self.lower
            from_singular = self.upper.exponent is not None and self.knots[-1] == self.origin
        if outermost == self.origin:
            if not end.is_open:
                return Marched(np.empty(0), True)
            # A barrier that moves is furthest out at the origin, so nothing yet says how long the first step may be.
            first = self.origin + outward * 1e-3 * (self.knots[-1] - self.knots[0])
            stops = np.union1d(stops, first)[::outward]
        route = Route(self.origin, from_singular, stops, outermost, end)
        return segments.march(model, route, times, max(self.lower.reach, self.upper.reach))

    def _in_time(self, model: Model, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges of slices that resolve the table in time, and its items by [item, slice, node]."""

        def allowed(items: np.ndarray) -> np.ndarray:
            """The levels at the knots and the segments' first terms, in bank 0, stand for all."""
            limits = np.full((model.facts.banks, len(knots) - 1, lookup.TERMS, items.shape[1]), np.inf)
            at_first_node = items.reshape(*limits.shape, -1)[0, :, :2, :, 0]
            level, slope = abs(at_first_node).swapaxes(0, 1)
            limits[0, :, :2] = (TOLERANCE * (level + slope) + NEGLIGIBLE * slope.sum(axis=0))[:, None]
            return limits.reshape(items.shape[:2])

        items_at = functools.partial(self._items, model, knots)
        return schedule.settle(items_at, self.edges, allowed, "sigma comes close to 0, or")

    def _items(self, model: Model, knots: np.ndarray, times: np.ndarray) -> np.ndarray:
        """By [item, time], where the items go by bank, segment and power."""
        origin = knots.searchsorted(self.origin)
        items = np.empty((model.facts.banks, len(knots) - 1, lookup.TERMS, len(times)))
        batch = math.ceil(_POINTS_AT_ONCE / (len(knots) * len(NODES)))
        for first in range(0, len(times), batch):
            series = self._series(model, knots, times[first : first + batch])
            powers = (series.reshape(-1, segments.TERMS) @ _INTEGRATED).reshape(*series.shape[:-1], -1)
            # The levels are summed outward from the origin, so that small ones keep their digits.
            above = series[:, origin:, :, 0]
            below = series[:, :origin, :, 0]
            powers[:, origin : origin + 1, :, 0] = 0
            powers[:, origin + 1 :, :, 0] = above[:, :-1].cumsum(axis=1)
            powers[:, :origin, :, 0] = -below[:, ::-1].cumsum(axis=1)[:, ::-1]
            items[..., first : first + batch] = powers.swapaxes(2, 3)
        return items.reshape(-1, len(times))

    def _series(self, model: Model, knots: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Legendre's series of a segment's length over |σ|, by [bank, segment, time, degree]."""
        left = knots[:-1, None, None]
        width = knots[1:, None, None] - left
        ahead = width * NODES
        t, x = np.empty((2, len(left), len(times), len(NODES)))
        t[:] = times[:, None]
        x[:] = left + ahead
        sigma = model.probe(("volatility",), {at.AT_TIME: t.ravel(), at.STATE: x.ravel()}, [at.SIGMA], tangents=True)
        sigma = sigma.reshape(-1, *x.shape)

        values = np.empty_like(sigma)
        values[0] = segments.sign_of_sigma(model) * width / sigma[0]
        values[0][values[0] < 0] = np.nan
        singular = [(k, end.exponent) for k, end in ((0, self.lower), (-1, self.upper)) if end.exponent is not None]
        for k, exponent in singular:
            if exponent > 0:  # beside a zero, σ would show how a node was rounded
                values[0] *= ((x - knots[k]) / (left - knots[k] + ahead)) ** exponent
        values[1:] = -values[0] * sigma[1:] / sigma[0]
        series = (values.reshape(-1, len(NODES)) @ _TO_SERIES).reshape(values.shape)
        for k, exponent in singular:  # in the segment at a zero σ is a plain power, so only its whole length matters
            series[:, k] = 0
            series[:, k, :, 0] = values[:, k, :, _MIDDLE] * 0.5**exponent / (1 - exponent)
        return np.asarray(series)
