"""The condition that stands for a tail of the domain, towards infinity or a singular end.

With y for the distance, the equation in ξ = ±log y, which grows outwards, is

    u'' + μu' − c·t·u + g·t = 0        t = 2y²/σ²,  μ = 2by/σ² ∓ 1 with b outwards,

and its solution for frozen coefficients, which is exact for power laws, closes the domain or shows that u is infinite.
"""

from dataclasses import dataclass

import numpy as np

from killedsde.runtime.endless.refusals import infinite, undecided, unpaid, unsupported
from killedsde.runtime.endless.terms import (
    DISCOUNT,
    DRIFT,
    PER_DOUBLING,
    Condition,
    Duals,
    End,
    Floats,
    Pack,
    Truths,
    gross,
)

NEAREST = 2.0**-24  # to a zero of σ away from 0, as a share of its place: y keeps half of its digits
_LEVEL = 1e-11  # an exponent that is below this is 0, but for rounding
_BLUR = 2e-3  # y is rounded as x is: this turns |x|/y roundings into units of those of the shortest sweep
_CLEAR = 0.02  # an exponent that is above this is not the work of a logarithm or of a wobble
_POWER = 0.5  # a parameter whose relative effect grows with a higher exponent changes the leading power
_FADING = 1e-3  # a discount that falls with a higher exponent may sum, as 1/ξ² does, and so spare some paths
_SLIGHT = 0.01  # a discount that sums to less over all that lies beyond is taken at first order


@dataclass
class Tail:
    end: End
    out: int
    x: float  # where the mesh stops
    y: Floats  # the distances of probes, from there inwards
    values: Duals  # the coefficients at the probes
    there: Floats | None  # and on the end itself, if it is not infinite
    depths: Floats  # ξ along the whole scan
    payoffs: Floats  # and f
    pack: Pack

    def __post_init__(self) -> None:
        self.name = f"x = {self.end.place[0]:g}"
        self.b, self.sigma, self.c, self.g, self.f = self.values
        closeness = abs(self.x) / self.y[0]
        self.blur = 1 + _BLUR * closeness
        # The least exponent that can be told from 0. Short of an end away from 0, the next power of y still shows.
        self.level = _LEVEL * max(self.blur, min(closeness, 1 / NEAREST))
        if self.level > _CLEAR:
            unsupported(f"x0 is too near the end at {self.name} for floating point. Measure x from that end")
        sense = 1 if self.there is None else -1
        self.t = 2 * (self.y / self.sigma) ** 2
        mu = 2 * self.out * self.b * self.y / self.sigma**2 - sense
        self.mu = mu - np.where(abs(mu.real) < self.level, mu.real, 0)
        self.stay = self.t / np.where(self.mu.real > 1, self.mu, 1)  # the time that a path takes over a unit of ξ

    def condition(self, constant: bool) -> Condition:
        """`constant` says that f is."""
        attracts = self._holds(self.mu.real > 0)
        quick = bool(np.all(self._growth(self.stay).real < -_CLEAR))  # the whole tail takes a finite time
        self._require_same_kind()
        slight = self._discount_is_slight(attracts)
        # The solution of the upper root is barred, but for a path that arrives or returns.
        low, high = self._roots(attracts, quick, slight)
        stay = self.stay
        paid = 0j
        if quick and slight:
            if not attracts:
                low = 0 * self.mu
                high = -self.mu
            elif self.end.kind == "barrier":
                paid = complex(self.pack(self.end.rebate))
            elif self._returns():
                low = 0 * self.mu
                high = -self.mu
                stay = self.t
            else:
                paid = self._at_rest(constant)
        elif self.f.any() and not self._payoff_fades(high[0].real, attracts):
            paid = self._lasting_payoff(constant, high[0].real, slight)
        earned, size = self._beyond(self.g, high, stay)
        lost = self._beyond(self.c, high, stay)[0] if slight else 0
        return Condition(lost - low[0], self.y[0], earned - low[0] * paid, size + gross(low[0] * paid))

    def _growth(self, term: Duals) -> Duals:
        """The local exponents in ξ."""
        if not term.any():
            return np.full(len(self.y) - 1, -np.inf)
        return np.asarray(np.log(term[:-1] / term[1:]) / abs(np.diff(np.log(self.y))))

    def _holds(self, truths: Truths) -> bool:
        if truths.any() != truths.all():
            undecided(f"the coefficients do not settle towards {self.name}")
        return bool(truths[0])

    def _require_same_kind(self) -> None:
        effects = np.imag(self.mu) / np.maximum(abs(self.mu.real), 1), np.imag(self.sigma) / self.sigma.real
        if any(np.all(self._growth(effect) > _POWER) for effect in effects):
            unsupported(f"a parameter changes what paths do at {self.name}, so there may be no derivative in it")

    def _discount_is_slight(self, attracts: bool) -> bool:
        if not self.c.any():
            return True
        fading = self._growth(self.c * self.stay).real
        if np.all(abs(self.c * self.stay)[:-1] < -_SLIGHT * fading) and np.all(fading < -self.level):
            return True
        if attracts and np.all(fading < -_FADING):
            undecided(f"the discount fades too slowly towards {self.name}")
        return False

    def _roots(self, attracts: bool, quick: bool, slight: bool) -> tuple[Duals, Duals]:
        """The lower and the upper root of λ² + μλ = ct."""
        mu = self.mu
        kill = 0 * self.t if slight else self.c * self.t
        square = mu**2 + 4 * kill
        if self._holds(square.real < -self.level):
            infinite(f"the negative discount outgrows the loss of paths towards {self.name}")
        if square[0].real < self.level**2 and not quick and (square[0].imag or mu[0].imag):
            undecided(f"paths are on the brink of leaving for {self.name}, so there may be no derivative")
        root = np.sqrt(square - np.minimum(square.real, 0))
        large = -(mu + root) / 2 if attracts else -(mu - root) / 2
        small = np.where(kill == 0, 0, -kill / large)
        return (large, small) if attracts else (small, large)

    def _returns(self) -> bool:
        """Whether a path that arrives at an end with no barrier comes back."""
        if self.there is None:
            return False
        drift = self.out * self.there[0, DRIFT]
        pole = not np.isfinite(drift)
        if pole or abs(drift) <= abs(self.b[0]) / 2:  # so little is the rounding of 0
            drift = 0.0
        sent_back = self.end.kind == "wall" or pole or drift < 0
        # It does if it spends a finite time next to the end, as a Bessel process of a positive dimension does.
        if sent_back and self._holds((-self.mu[:-1] - self._growth(self.t)).real > self.level):
            return True
        if drift > 0:
            unsupported(
                f"the drift carries paths through the zero of sigma at {self.name}. If they should be killed on "
                "arrival, put a barrier on it"
            )
        return False

    def _beyond(self, rate: Duals, root: Duals, stay: Duals) -> tuple[complex, complex]:
        """What a rate of payment adds to u' − (lower root)·u, and the same with its condition number."""
        if not rate.any():
            return 0, 0
        gap = root[:-1] - self._growth(rate * stay)
        if not self._holds(gap.real > self.level):
            if not self._holds(rate.real[1:] * rate.real[:-1] > 0) or not np.isfinite(gap).all():
                undecided(f"the running payment or its derivative does not fade towards {self.name}")
            infinite(f"the time alive, or what is paid for it, adds up without end towards {self.name}")
        added = rate[0] * self.t[0] / gap[0]
        return added, gross(added) * (1 + 1 / gap[0].real) * self.blur

    def _payoff_fades(self, root: float, attracts: bool) -> bool:
        """Whether f is small beside the barred solution, which grows like exp(root·ξ). Then its mean tends to 0."""
        xi = self.depths
        level = self.level
        share = xi / xi[-1]
        sizes = abs(self.payoffs)
        before = sizes[:, (share > 0.5) & (share <= 0.75)].max(axis=1)
        last = sizes[:, share > 0.75].max(axis=1)
        growth = np.where(last > 0, np.log(last / before) / (xi[-1] / 4), -np.inf).max()
        local = np.diff(np.log(sizes[0, -PER_DOUBLING:])) / np.diff(xi[-PER_DOUBLING:])
        if np.ptp(local) < level and local[-1] < root - level and growth < local[-1] + _CLEAR:  # a plain power
            return True
        return bool(growth < root - _CLEAR or (growth <= level and (root > level or (not attracts and root > -level))))

    def _lasting_payoff(self, constant: bool, root: float, slight: bool) -> complex:
        """What a path is worth that lives for ever on its way to the end."""
        if not constant:
            unpaid(f"its discounted mean does not vanish towards {self.name}")
        if root < -self.level:
            infinite(f"the discount is negative for paths that live for ever on their way to {self.name}")
        if not slight:
            undecided(f"paths live for ever towards {self.name}, so there is no derivative in the discount")
        return complex(self.f[0])

    def _at_rest(self, constant: bool) -> complex:
        """What a path is worth that has reached the end and stays."""
        if self.there is None:
            if self.g[0] or self.f[0]:
                unsupported("paths reach infinity in a finite time, and what they are paid there is not defined")
            return 0
        if self.there[1:, DRIFT].any():
            unsupported(f"a parameter changes what paths do at {self.name}, so there may be no derivative in it")
        c, g, f = (complex(term) for term in self.pack(self.there[:, DISCOUNT:]))
        if not np.isfinite([c, g, f]).all():
            unsupported(f"a formula is not finite at {self.name}, where paths stay")
        if c.real > 0:
            return g / c
        if g or (c and f):
            infinite(f"paths stay at {self.name} for ever, and no discount bounds what they are paid")
        if f and not constant:
            unpaid(f"paths stay at {self.name} for ever")
        return f
