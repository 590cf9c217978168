"""Where to end the domain of an endless horizon, and the condition there that stands for all that lies beyond.

Towards infinity, a zero of σ or a far barrier the coefficients are scanned over many doublings of the distance. If the
far region weighs nothing, the domain is cut short of it. If not, it goes to the barrier, or a `Tail` closes it.
"""

import numpy as np

from killedsde.runtime.endless.refusals import undecided, unpaid, unsupported
from killedsde.runtime.endless.scans import Scan, follow_wave
from killedsde.runtime.endless.tails import NEAREST, Tail
from killedsde.runtime.endless.terms import (
    DISCOUNT,
    EPS,
    PAYOFF,
    PER_DOUBLING,
    SIGMA,
    UNDERFLOW,
    Coefficients,
    Condition,
    Corners,
    End,
    Floats,
    Pack,
    gross,
)

DOUBLINGS = 100  # of a scan past 1 and past x0: 1e30 leaves the leading power alone, and its tenth power is a double
_LEAST_DOUBLINGS = 6  # over fewer, the coefficients have not shown how they end
_ASIDE = 1e-10  # of a place: that far away σ is much the same, unless the place is a zero, even a rounded one
_NEGLIGIBLE = 70.0, 45.0  # e-folds of weight beyond which the fine and the coarse solution cut the domain
_OUT_OF_REACH = 2 * UNDERFLOW  # e-folds to a barrier: it takes no share of the paths even from the least likely exit


class Side:
    """One side of the domain, from the outermost x0, `start`. `out` is −1 for the lower side and 1 for the upper.

    It is `open` if the mesh stops short of its end: at `cuts`, for the fine and the coarse solution, or else at a tail.
    """

    def __init__(self, coefficients: Coefficients, end: End, start: float, out: int, corners: Corners) -> None:
        self.coefficients = coefficients
        self.end = end
        self.start = start
        self.out = out
        self.place = float(end.place[0])
        self.name = f"x = {self.place:g}"
        self.cuts: list[float] = []
        self.open = True
        self.leaves = False  # paths that pass the cuts never come back
        self.wavy = False
        self.out_of_reach = False  # the cuts hide a barrier or a wall
        self.sense = 1  # whether the distance grows outwards, or shrinks as it does towards a zero of σ
        self.unit = abs(start) or 1.0  # the distance at the start
        if np.isinf(self.place):
            self._survey(self._points(), corners)
            return
        self.there, near = np.moveaxis(coefficients(self.place - out * np.array([0, _ASIDE * abs(self.place)])), 2, 0)
        regular = np.isfinite(self.there[0, :PAYOFF]).all() and abs(self.there[0, SIGMA]) > abs(near[0, SIGMA]) / 2
        if end.kind != "none" and self._cut_short_of_barrier(corners, bool(regular)):
            self.out_of_reach = True
        elif end.kind != "none" and regular:
            self.open = False
            self.edges = np.array([self.place])
            self.payoffs = near[:, PAYOFF:]
            self.corners = corners(*sorted((start, self.place)))
        elif start == self.place:
            unsupported(f"x0 is on the zero of sigma at {self.name}")
        else:
            self.sense = -1
            self.unit = abs(self.place - start)
            self._survey(self._points(), corners)

    @property
    def has_tail(self) -> bool:
        return self.open and not self.cuts

    def distance(self, x: Floats) -> Floats:
        if self.sense < 0:
            return abs(x - self.place)
        return abs(x - self.start) + self.unit

    def _at(self, distance: Floats) -> Floats:
        if self.sense < 0:
            return self.place - self.out * distance
        return self.start + self.out * (distance - self.unit)

    def _distances(self) -> Floats:
        """Those of a scan, from the start outwards."""
        doublings = DOUBLINGS + max(0, int(-self.sense * np.log2(self.unit)))
        y = self.unit * 2.0 ** (self.sense * np.arange(doublings * PER_DOUBLING + 1) / PER_DOUBLING)
        if self.sense < 0:
            return y[y >= min(NEAREST * abs(self.place), self.unit / 2 ** (_LEAST_DOUBLINGS + 1))]
        return y

    def _leaving_start(self, length: float) -> Floats:
        """Points that crowd towards the start from this far away, since the model's own scale is not known."""
        least = max(EPS * abs(self.start), min(length, 1.0) * 2.0**-DOUBLINGS)
        count = int(PER_DOUBLING * (np.log2(length) - np.log2(least)))
        steps = length * 2.0 ** (-np.arange(1, count) / PER_DOUBLING)
        return np.append(self.start, self.start + self.out * steps)

    def _points(self) -> Floats:
        return np.append(self._leaving_start(self.unit), self._at(self._distances()[1:]))

    def _weightless(self, scan: Scan, folds: float) -> float | None:
        return scan.weightless(self.distance(scan.x), folds)

    def _with_corners(self, scan: Scan, corners: Corners, folds: float) -> Scan:
        """The same scan with the corners that lie within so many e-folds, which it also keeps."""
        lost = self._weightless(scan, folds)
        self.corners = corners(*sorted((self.start, scan.x[-1] if lost is None else lost)))
        if not len(self.corners):
            return scan
        around = np.union1d(scan.x, self.corners)
        return self._checked_scan(np.append(around, (around[1:] + around[:-1]) / 2))

    def _checked_scan(self, points: Floats) -> Scan:
        scan = Scan.of(self.coefficients, points, self.out)
        if len(scan.x) < PER_DOUBLING:
            place = scan.x[-1] if len(scan.x) else self.start
            unsupported(f"a formula is not finite, or sigma is 0 or out of range, at x = {place:g}")
        return scan

    def _resolved(self, scan: Scan) -> Scan | None:
        """A scan whose integrals can be trusted, if there is one."""
        self.wavy = scan.is_wavy
        if not self.wavy:
            return scan
        return follow_wave(self.coefficients, scan)

    def _cut_short_of_barrier(self, corners: Corners, regular: bool) -> bool:
        """Cuts the domain if no path gets to the barrier or the wall, and says whether it did."""
        length = abs(self.place - self.start)
        if length == 0:
            return False
        scan = Scan.of(self.coefficients, self._leaving_start(length), self.out)
        if len(scan.x) < PER_DOUBLING:
            return False
        if not regular and abs(scan.x[-1] - self.start) > length / 2:  # it stands on a zero of σ, which needs a survey
            return False
        folds = _OUT_OF_REACH + np.log(np.nan_to_num(abs(self.end.rebate).max() + 1))
        if self._weightless(scan, folds) is None:
            return False
        resolved = self._resolved(self._with_corners(scan, corners, folds))
        if resolved is None or self._weightless(resolved, folds) is None:
            return False
        self.cuts = _both([self._weightless(resolved, folds) for folds in _NEGLIGIBLE])
        self._lay_edges(resolved)
        return True

    def _survey(self, points: Floats, corners: Corners) -> None:
        """Sets the first edges of the mesh, and the cuts if the far region weighs nothing."""
        scan = self._with_corners(self._checked_scan(points), corners, UNDERFLOW)
        resolved = self._resolved(scan)
        if resolved is None and np.all(scan.values[0, DISCOUNT] > 0):  # a discount ends the paths, whatever the wave
            resolved = scan
        if resolved is not None:
            self.cuts = _both([self._weightless(resolved, folds) for folds in _NEGLIGIBLE])
            if not self.cuts and np.isinf(self.place):
                self.cuts = _both([resolved.past_return(folds) for folds in _NEGLIGIBLE])
                self.leaves = True
        if self.wavy and not self.cuts:
            undecided(f"the drift keeps changing its sign towards {self.name}, and no tilt settles what is paid")
        self._lay_edges(scan)

    def _lay_edges(self, scan: Scan) -> None:
        self.scan = scan
        self.payoffs = scan.values[:, PAYOFF]
        last = self.cuts[0] if self.cuts else scan.x[-1]
        edges = np.r_[self._at(self._distances()[PER_DOUBLING::PER_DOUBLING]), self.cuts, last]
        self.edges = edges[self.out * edges <= self.out * last]

    def stops(self, edges: Floats) -> list[float]:
        """Where the fine and the coarse solution end, among these edges."""
        last = edges[-1] if self.out > 0 else edges[0]
        if not self.open:
            return [last, last]
        if self.cuts and self.cuts[0] == last:
            return self.cuts
        if self.out_of_reach:
            unsupported(f"the coefficients vary too fast for a mesh to follow past x = {last:g}")
        self.cuts = []
        depths = np.where(self.out * edges > self.out * self.start, abs(np.log2(self.distance(edges) / self.unit)), 0)
        depth = depths.max()
        if depth < _LEAST_DOUBLINGS:
            unsupported(f"paths go past x = {last:g}, where a formula fails or varies too fast to follow")
        # Half the way past x0 and past 1 shows an error that falls like 1/ξ. A short tail cannot spare that much.
        before = max(0.0, -self.sense * np.log2(self.unit))
        coarse = (depth + before) / 2 if depth - before > DOUBLINGS / 2 else depth - 2
        return [last, edges[np.argmin(abs(depths - coarse))]]

    def condition(self, x: float, pack: Pack, constant: bool) -> Condition:
        """The condition at one of the stops. `constant` says that f is."""
        if self.has_tail:
            return self._tail(x, pack).condition(constant)
        if self.open and self.leaves:
            paid = complex(pack(self.payoffs[:, -1]))
            if paid and not constant:
                unpaid(f"paths live for ever on their way to {self.name}")
            return Condition(1, 0, paid, gross(paid))
        if self.open:
            return Condition(0, 1, 0, 0)
        shift = self.out * (complex(pack(self.end.place)) - self.place)
        if self.end.kind == "barrier":
            paid = complex(pack(self.end.rebate))
            return Condition(1, shift, paid, gross(paid))
        _, sigma, c, g, _ = self.there[0]  # u' + shift·u'' = 0, with u'' from the equation
        return Condition(2 * shift * c / sigma**2, 1, 2 * shift * g / sigma**2, gross(2 * shift * g / sigma**2))

    def _tail(self, x: float, pack: Pack) -> Tail:
        last_doubling = 2.0 ** (-self.sense * np.arange(PER_DOUBLING) / PER_DOUBLING)
        probes = self._at(self.distance(np.array(x)) * last_doubling)
        return Tail(
            end=self.end,
            out=self.out,
            x=x,
            y=self.distance(probes),
            values=pack(self.coefficients(probes)),
            there=self.there if np.isfinite(self.place) else None,
            depths=abs(np.log(self.distance(self.scan.x) / self.unit)),
            payoffs=self.payoffs,
            pack=pack,
        )


def _both(cuts: list[float | None]) -> list[float]:
    """The fine and the coarse cut, or neither."""
    found = [cut for cut in cuts if cut is not None]
    return found if len(found) == len(cuts) else []
