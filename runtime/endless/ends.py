"""Where to end the domain of an endless horizon, and the condition there that stands for all that lies beyond.

Towards infinity or a zero of σ the coefficients are scanned over many doublings of the distance y. If the far region
weighs nothing, the domain is cut short of it. If not, the equation in ξ = ±log y, which grows outwards, is

    u'' + μu' − c·t·u + g·t = 0        t = 2y²/σ²,  μ = 2by/σ² ∓ 1 with b outwards,

and its solution for frozen coefficients, which is exact for power laws, closes the domain or shows that u is infinite.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from killedsde.runtime.errors import InputError

Floats = NDArray[np.float64]
Duals = NDArray[Any]  # real, or complex with a tiny multiple of the derivative in one parameter as the imaginary part
Coefficients = Callable[[Floats], Floats]
Corners = Callable[[float, float], Floats]
Pack = Callable[[Floats], Duals]

DOUBLINGS = 100  # of y in a scan: 1e30 leaves the leading power alone, and its tenth power is still a double
FINE_DOUBLINGS = 30  # more at the start of a scan to infinity, since the model's own scale is not known
LEAST_DOUBLINGS = 6  # over fewer, the coefficients have not shown how they end
PER_DOUBLING = 8  # points of a scan
NEAREST = 2.0**-24  # to a zero of σ away from 0, as a share of its place: y keeps half of its digits
ASIDE = 1e-10  # of a place: that far away σ is much the same, unless the place is a zero, even a rounded one
NEGLIGIBLE = 70.0, 45.0  # e-folds of weight beyond which the fine and the coarse solution cut the domain
UNDERFLOW = 800.0  # e-folds that no double spans
GAINING = 1.0  # e-folds over the last doubling that show a drift to last; at log 2, paths just reach the end
LEVEL = 1e-11  # an exponent that is below this is 0, but for rounding
BLUR = 2e-3  # y is rounded as x is: this turns |x|/y roundings into units of those of the shortest sweep
CLEAR = 0.02  # an exponent that is above this is not the work of a logarithm or of a wobble
POWER = 0.5  # a parameter whose relative effect grows with a higher exponent changes the leading power
FADING = 1e-3  # a discount that falls with a higher exponent may sum, as 1/ξ² does, and so spare some paths
SLIGHT = 0.01  # a discount that sums to less over all that lies beyond is taken at first order


@dataclass(frozen=True)
class End:
    """`place` and `rebate` hold a value and its derivatives. For "none" the place is a zero of σ, or infinite."""

    kind: Literal["barrier", "wall", "none"]
    place: Floats
    rebate: Floats


class Condition(NamedTuple):
    """level·u + slope·(the outward u') = paid. `gross` is `paid` without cancellation, and scales its rounding."""

    level: complex
    slope: complex
    paid: complex
    gross: complex


def gross(z: Any) -> Any:
    """The size of a value and that of its derivative."""
    return abs(z.real) + 1j * abs(z.imag) if np.iscomplexobj(z) else abs(z)


def infinite(reason: str) -> NoReturn:
    raise InputError(f"with T=inf the answer is infinite: {reason}. Give a finite T")


def undecided(reason: str) -> NoReturn:
    raise InputError(f"with T=inf the answer cannot be decided: {reason}. Give a finite T")


def unpaid(reason: str) -> NoReturn:
    undecided(f"the payoff f is not constant, and {reason}")


def sound(values: Floats) -> NDArray[np.bool_]:
    """Where every formula is finite, and σ² is well within the range of doubles."""
    return np.asarray(np.isfinite(values).all(axis=(0, 1)) & (abs(np.log(abs(values[0, 1]))) < UNDERFLOW / 4))


class Side:
    """One side of the domain, from the outermost x0, `start`. `out` is −1 for the lower side and 1 for the upper."""

    def __init__(self, coefficients: Coefficients, end: End, start: float, out: int, corners: Corners) -> None:
        self.coefficients, self.end, self.start, self.out = coefficients, end, start, out
        self.place = place = float(end.place[0])
        self.name = f"x = {place:g}"
        self.cuts: list[float] = []
        self.leaves = self.open = False
        if np.isfinite(place):
            self.there, near = np.moveaxis(coefficients(np.array([place, place - out * ASIDE * abs(place)])), 2, 0)
            regular = np.isfinite(self.there[0, :4]).all() and abs(self.there[0, 1]) > abs(near[0, 1]) / 2
            if regular and end.kind != "none":
                self.edges, self.payoffs = np.array([place]), near[:, 4:]
                self.corners = corners(*sorted((start, place)))
                return
        self.open = True
        if start == place:
            undecided(f"x0 is on the zero of sigma at {self.name}")
        self._survey(corners)

    def _distance(self, x: Floats) -> Floats:
        return abs(x - self.place) if np.isfinite(self.place) else abs(x - self.start) + self.unit

    def _at(self, y: Floats) -> Floats:
        return self.place - self.out * y if np.isfinite(self.place) else self.start + self.out * (y - self.unit)

    def _survey(self, corners: Corners) -> None:
        """Sets the first edges of the mesh, and the cuts if the far region weighs nothing."""
        self.sense = -1 if np.isfinite(self.place) else 1
        self.unit = abs(self.place - self.start) if np.isfinite(self.place) else abs(self.start) or 1.0
        y = self.unit * 2.0 ** (self.sense * np.arange(DOUBLINGS * PER_DOUBLING + 1) / PER_DOUBLING)
        if np.isfinite(self.place):
            y = y[y >= min(NEAREST * abs(self.place), self.unit / 2 ** (LEAST_DOUBLINGS + 1))]
        fine = self.start + self.out * self.unit * 2.0 ** -np.arange(1, FINE_DOUBLINGS, 0.5)
        x, values = self._scan(np.r_[self.start, fine, self._at(y[1:])])
        lost = self._weightless(x, values, UNDERFLOW)
        found = corners(*sorted((self.start, x[-1] if lost is None else lost)))
        if len(found):
            around = np.union1d(x, found)
            x, values = self._scan(np.r_[around, (around[1:] + around[:-1]) / 2])
        self.scanned, self.payoffs, self.corners = x, values[:, 4], found
        cuts = [self._weightless(x, values, folds) for folds in NEGLIGIBLE]
        if None in cuts and np.isinf(self.place):
            cuts, self.leaves = [self._past_return(x, values, folds) for folds in NEGLIGIBLE], True
        self.cuts = [] if None in cuts else [cut for cut in cuts if cut is not None]
        last = self.cuts[0] if self.cuts else x[-1]
        edges = np.r_[self._at(y[PER_DOUBLING::PER_DOUBLING]), self.cuts, last]
        self.edges = edges[self.out * edges <= self.out * last]

    def _scan(self, x: Floats) -> tuple[Floats, Floats]:
        """The points in outward order, as far as the formulas hold, and the coefficients there."""
        x = np.unique(x)[:: self.out]
        values = self.coefficients(x)
        count = int(np.argmin(np.append(sound(values), False)))
        if count < PER_DOUBLING:
            undecided(f"a formula is not finite, or sigma is 0, at x = {x[min(count, len(x) - 1)]:g}")
        return x[:count], values[..., :count]

    def _folds(self, x: Floats, rate: Floats) -> Floats:
        return np.append(0, np.cumsum(abs(np.diff(x)) * (rate[1:] + rate[:-1]) / 2))

    def _beyond(self, x: Floats, matters: NDArray[np.bool_]) -> float | None:
        last = np.flatnonzero(matters).max(initial=0)
        return float(x[last + 1]) if last + 1 < len(x) else None

    def _weightless(self, x: Floats, values: Floats, folds: float) -> float | None:
        """From where on the drift or the discount outweighs all that is paid, and keeps gaining on it."""
        b, sigma, c = values[0, :3]
        pull, kill = -2 * self.out * b / sigma**2, 2 * c / sigma**2
        slow = np.where(kill == 0, 0, 2 * kill / (abs(pull) + np.sqrt(np.maximum(pull**2 + 4 * kill, 0))))
        climb, discounted = self._folds(x, pull), np.minimum.accumulate(c[::-1])[::-1] > 0
        depth = self._folds(x, slow) + np.where(discounted, np.maximum(climb, 0), climb)
        # c and g act for a time, and f once. Each counts past its own place too, as a cut would turn paths back to it.
        sizes = np.log(abs(values[:, 2:])) + np.outer([1, 1, 0], 2 * np.log(self._distance(x) / abs(sigma)))
        weights = np.maximum.accumulate(sizes.reshape(-1, len(x)), axis=1) - depth
        gaining = depth[-1] - depth[-PER_DOUBLING] > GAINING and np.all(weights[:, -1] <= weights[:, -PER_DOUBLING])
        if not gaining or pull[-1] ** 2 + 4 * kill[-1] < 0:
            return None
        return self._beyond(x, (depth < folds) | (weights > weights.max(axis=1, keepdims=True) - folds).any(axis=0))

    def _past_return(self, x: Floats, values: Floats, folds: float) -> float | None:
        """From where on paths do not come back, and what they are paid is known."""
        b, sigma, c = values[0, :3]
        fall = self._folds(x, 2 * self.out * b / sigma**2)
        sure = not np.ptp(self.payoffs, axis=1).any()
        worthless = (c >= 0) & ~self.payoffs.any(axis=0)
        known = ~values[:, 3].any(axis=0) & (worthless | sure & ~values[:, 2].any(axis=0))
        if not fall[-1] - fall[-PER_DOUBLING] > GAINING:
            return None
        return self._beyond(x, ~known | (fall < folds + fall[~known].max(initial=0)))

    def stops(self, edges: Floats) -> list[float]:
        """Where the fine and the coarse solution end, among these edges."""
        last = edges[-1 if self.out > 0 else 0]
        if not self.open or (self.cuts and self.cuts[0] == last):
            return self.cuts or [last, last]
        self.cuts = []
        depths = np.where(self.out * edges > self.out * self.start, abs(np.log2(self._distance(edges) / self.unit)), 0)
        if (depth := depths.max()) < LEAST_DOUBLINGS:
            undecided(f"paths go past x = {last:g}, where a formula fails or varies too fast to follow")
        # Half the way shows an error that falls like 1/ξ. A short tail cannot spare that much.
        return [last, edges[np.argmin(abs(depths - (depth / 2 if depth > DOUBLINGS / 2 else depth - 2)))]]

    def condition(self, x: float, pack: Pack, constant: bool) -> Condition:
        """The condition at one of the stops. `constant` says that f is."""
        if self.open and not self.cuts:
            return self._closure(x, pack, constant)
        if self.open:
            paid = complex(pack(self.payoffs[:, -1]))
            if self.leaves and paid and not constant:
                unpaid(f"paths live for ever on their way to {self.name}")
            return Condition(1, 0, paid, gross(paid)) if self.leaves else Condition(0, 1, 0, 0)
        shift = self.out * (complex(pack(self.end.place)) - self.place)
        if self.end.kind == "barrier":
            paid = complex(pack(self.end.rebate))
            return Condition(1, shift, paid, gross(paid))
        _, sigma, c, g, _ = self.there[0]  # u' + shift·u'' = 0, with u'' from the equation
        return Condition(2 * shift * c / sigma**2, 1, 2 * shift * g / sigma**2, gross(2 * shift * g / sigma**2))

    def _closure(self, x: float, pack: Pack, constant: bool) -> Condition:
        probes = self._at(self._distance(np.array(x)) * 2.0 ** (-self.sense * np.arange(PER_DOUBLING) / PER_DOUBLING))
        y, (b, sigma, c, g, f) = self._distance(probes), pack(self.coefficients(probes))
        level, blur = LEVEL * max(1, abs(x) / y[0]), 1 + BLUR * abs(x) / y[0]
        t, mu = 2 * (y / sigma) ** 2, 2 * self.out * b * y / sigma**2 - self.sense
        mu -= np.where(abs(mu.real) < level, mu.real, 0)
        stay = t / np.where(mu.real > 1, mu, 1)  # the time that a path takes over a unit of ξ

        def growth(term: Duals) -> Duals:
            """The local exponents in ξ."""
            if not term.any():
                return np.full(len(y) - 1, -np.inf)
            return np.asarray(np.log(term[:-1] / term[1:]) / abs(np.diff(np.log(y))))

        def holds(truths: NDArray[np.bool_]) -> bool:
            if truths.any() != truths.all():
                undecided(f"the coefficients do not settle towards {self.name}")
            return bool(truths[0])

        def beyond(term: Duals, root: Duals) -> tuple[complex, complex]:
            """What a rate of payment adds to u' − (lower root)·u, and the same with its condition number."""
            if not term.any():
                return 0, 0
            gap = root[:-1] - growth(term * stay)
            if not holds(gap.real > level):
                if not holds(term.real[1:] * term.real[:-1] > 0) or not np.isfinite(gap).all():
                    undecided(f"the running payment or its derivative does not fade towards {self.name}")
                infinite(f"the time alive, or what is paid for it, adds up without end towards {self.name}")
            return term[0] * t[0] / gap[0], gross(term[0] * t[0] / gap[0]) * (1 + 1 / gap[0].real) * blur

        attracts, quick = holds(mu.real > 0), bool(np.all(growth(stay).real < -CLEAR))
        moved = np.imag(mu) / np.maximum(abs(mu.real), 1), np.imag(sigma) / sigma.real
        if any(np.all(growth(term) > POWER) for term in moved):
            undecided(f"a parameter changes what paths do at {self.name}, so there may be no derivative in it")
        fading = growth(c * stay).real
        slight = not c.any() or bool(np.all(abs(c * stay)[:-1] < -SLIGHT * fading) and np.all(fading < -level))
        if not slight and np.all(fading < -FADING) and attracts:
            undecided(f"the discount fades too slowly towards {self.name}")

        # The roots of λ² + μλ = ct. The solution of the upper one is barred, but for a path that arrives or returns.
        kill, paid = 0 * t if slight else c * t, 0j
        square = mu**2 + 4 * kill
        if holds(square.real < -level):
            infinite(f"the negative discount outgrows the loss of paths towards {self.name}")
        if square[0].real < level**2 and not quick and (square[0].imag or mu[0].imag):
            undecided(f"paths are on the brink of leaving for {self.name}, so there may be no derivative")
        large = -(mu + (1 if attracts else -1) * np.sqrt(square - np.minimum(square.real, 0))) / 2
        small = np.where(kill == 0, 0, -kill / large)
        low, high = (large, small) if attracts else (small, large)
        if quick and slight and not attracts:
            low, high = 0 * mu, -mu
        elif quick and slight:
            drift = self.out * self.there[0, 0] if np.isfinite(self.place) else 0.0
            drift *= abs(drift) > abs(b[0]) / 2  # less is the rounding of 0
            if self.end.kind == "barrier":
                paid = complex(pack(self.end.rebate))
            elif (self.end.kind == "wall" or drift < 0) and holds((-mu[:-1] - growth(t)).real > level):
                low, high, stay = 0 * mu, -mu, t
            elif drift > 0:
                undecided(f"the drift carries paths through the zero of sigma at {self.name}")
            else:
                paid = self._at_rest(pack, constant, (c[0], g[0], f[0]))
        elif f.any() and not self._fades(high[0].real, level, attracts):
            if not constant:
                unpaid(f"its discounted mean does not vanish towards {self.name}")
            if high[0].real < -level:
                infinite(f"the discount is negative for paths that live for ever on their way to {self.name}")
            if not slight:
                undecided(f"paths live for ever towards {self.name}, so there is no derivative in the discount")
            paid = f[0]
        earned, size = beyond(g, high)
        lost = beyond(c, high)[0] if slight else 0
        return Condition(lost - low[0], y[0], earned - low[0] * paid, size + gross(low[0] * paid))

    def _fades(self, root: float, level: float, attracts: bool) -> bool:
        """Whether f is small beside the barred solution, which grows like exp(root·ξ). Then its mean tends to 0."""
        xi = abs(np.log(self._distance(self.scanned) / self.unit))
        share, sizes = xi / xi[-1], abs(self.payoffs)
        before, last = sizes[:, (share > 0.5) & (share <= 0.75)].max(axis=1), sizes[:, share > 0.75].max(axis=1)
        growth = np.where(last > 0, np.log(last / before) / (xi[-1] / 4), -np.inf).max()
        local = np.diff(np.log(sizes[0, -PER_DOUBLING:])) / np.diff(xi[-PER_DOUBLING:])
        if np.ptp(local) < level and local[-1] < root - level and growth < local[-1] + CLEAR:  # a plain power
            return True
        return bool(growth < root - CLEAR or (growth <= level and (root > level or (not attracts and root > -level))))

    def _at_rest(self, pack: Pack, constant: bool, near: tuple[complex, complex, complex]) -> complex:
        """What a path is worth that has reached the end and stays."""
        if np.isinf(self.place):
            if near[1] or near[2]:
                undecided("paths reach infinity in a finite time, and what they are paid there is not defined")
            return 0
        if self.there[1:, 0].any():
            undecided(f"a parameter changes what paths do at {self.name}, so there may be no derivative in it")
        c, g, f = (complex(term) for term in pack(self.there[:, 2:]))
        if not np.isfinite([c, g, f]).all():
            undecided(f"a formula is not finite at {self.name}, where paths stay")
        if c.real > 0:
            return g / c
        if g or (c and f):
            infinite(f"paths stay at {self.name} for ever, and no discount bounds what they are paid")
        if f and not constant:
            unpaid(f"paths stay at {self.name} for ever")
        return f
