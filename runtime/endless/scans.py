"""The coefficients along one side of the domain, and from where on the rest of that side weighs nothing."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.endless.terms import (
    DISCOUNT,
    DRIFT,
    PAYOFF,
    PER_DOUBLING,
    RUNNING,
    SIGMA,
    UNDERFLOW,
    Coefficients,
    Floats,
    Truths,
    sound,
)

_GAINING = 1.0  # e-folds over the last doubling that show a drift to last; at log 2, paths just reach the end
_FEW_TURNS = 8  # changes of the drift's sign, from which it counts as a wave
_FIRST_POINTS = 256  # that are spread over so many turns, which is 64 to a period
_STRETCHES = 512  # of that length in the scan of a wave, which so covers about 2,000 periods


class Scan(NamedTuple):
    """Points in outward order, as far as the formulas hold."""

    x: Floats
    values: Floats  # by [row, coefficient, point]
    out: int
    halfway: int = -PER_DOUBLING  # the point at which the last doubling of the distance starts

    @classmethod
    def of(cls, coefficients: Coefficients, points: Floats, out: int) -> "Scan":
        x = np.unique(points)
        if out < 0:
            x = x[::-1]
        values = coefficients(x)
        count = int(np.argmin(np.append(sound(values, UNDERFLOW / 4), False)))
        return cls(x[:count], values[..., :count], out)

    @property
    def push(self) -> Floats:
        """2b/σ², with b outwards."""
        return np.asarray(2 * self.out * self.values[0, DRIFT] / self.values[0, SIGMA] ** 2)

    @property
    def turns(self) -> int:
        """How often the drift changes its sign."""
        signs = np.sign(self.push)
        return int(np.count_nonzero(np.diff(signs[signs != 0])))

    @property
    def is_wavy(self) -> bool:
        """Whether the drift keeps changing its sign, so that points which spread out tell nothing of its integral."""
        outer = len(self.x) * 3 // 4
        return self._replace(x=self.x[outer:], values=self.values[..., outer:]).turns >= _FEW_TURNS

    def _folds(self, rate: Floats) -> Floats:
        return np.append(0, np.cumsum(abs(np.diff(self.x)) * (rate[1:] + rate[:-1]) / 2))

    def _beyond(self, matters: Truths) -> float | None:
        first_idle = np.flatnonzero(matters).max(initial=0) + 1
        return float(self.x[first_idle]) if first_idle < len(self.x) else None

    def weightless(self, distance: Floats, folds: float) -> float | None:
        """From where on the drift or the discount outweighs all that is paid, and keeps gaining on it."""
        sigma = self.values[0, SIGMA]
        c = self.values[0, DISCOUNT]
        pull = -self.push
        kill = 2 * c / sigma**2
        slow = np.where(kill == 0, 0, 2 * kill / (abs(pull) + np.sqrt(np.maximum(pull**2 + 4 * kill, 0))))
        climb = self._folds(pull)
        discounted = np.minimum.accumulate(c[::-1])[::-1] > 0
        depth = self._folds(slow) + np.where(discounted, np.maximum(climb, 0), climb)
        # c and g act for a time, and f once. Each counts past its own place too, as a cut would turn paths back to it.
        sizes = np.log(abs(self.values[:, [DISCOUNT, RUNNING, PAYOFF]]))
        sizes[:, :2] += 2 * np.log(distance / abs(sigma))
        weights = np.maximum.accumulate(sizes.reshape(-1, len(self.x)), axis=1) - depth
        gaining = depth[-1] - depth[self.halfway] > _GAINING and np.all(weights[:, -1] <= weights[:, self.halfway])
        if not gaining or pull[-1] ** 2 + 4 * kill[-1] < 0:
            return None
        heavy = (weights > weights.max(axis=1, keepdims=True) - folds).any(axis=0)
        return self._beyond((depth < folds) | heavy)

    def past_return(self, folds: float) -> float | None:
        """From where on paths do not come back, and what they are paid is known."""
        fall = self._folds(self.push)
        if not fall[-1] - fall[self.halfway] > _GAINING:
            return None
        payoffs = self.values[:, PAYOFF]
        worthless = (self.values[0, DISCOUNT] >= 0) & ~payoffs.any(axis=0)
        sure = ~self.values[:, DISCOUNT].any(axis=0) & (not np.ptp(payoffs, axis=1).any())
        known = ~self.values[:, RUNNING].any(axis=0) & (worthless | sure)
        return self._beyond(~known | (fall < folds + fall[~known].max(initial=0)))


def follow_wave(coefficients: Coefficients, sparse: Scan) -> Scan | None:
    """A scan that resolves a wavy drift over many periods, and then has the sparse points too.

    The later points take the wave's mean for their drift. That is sound only if the wave goes on as it began, so None
    is returned if they stray from its range.
    """
    start = sparse.x[0]
    out = sparse.out
    length = abs(sparse.x[-1] - start)
    for stretch in abs(sparse.x[1::PER_DOUBLING] - start):
        if Scan.of(coefficients, start + out * np.linspace(0, stretch, _FIRST_POINTS), out).turns >= _FEW_TURNS:
            length = min(length, stretch * _STRETCHES)
            break
    dense = Scan.of(coefficients, start + out * np.linspace(0, length, _FIRST_POINTS * _STRETCHES), out)
    half = len(dense.x) // 2
    wave = dense.push[half:]
    if half == 0 or dense.turns > len(dense.x) * 4 * _FEW_TURNS / _FIRST_POINTS:  # too fast to have been resolved
        return None
    mean = float(np.average(wave, weights=np.hanning(len(wave))))  # the window hides a broken period
    later = out * sparse.x > out * dense.x[-1]
    slack = abs(mean) / 2 + abs(np.diff(wave, 2)).max() / 8  # the second term is for a crest between two points
    if np.any((sparse.push[later] < wave.min() - slack) | (sparse.push[later] > wave.max() + slack)):
        return None
    if abs(mean) * length / 2 < _GAINING + np.ptp(dense._folds(dense.push - mean)[half:]):
        mean = 0.0  # the wave itself may account for such a tilt
    values = np.concatenate([dense.values[..., -1:], sparse.values[..., later]], axis=2)
    values[0, DRIFT] = out * mean * values[0, SIGMA] ** 2 / 2
    x = np.concatenate([dense.x, dense.x[-1:], sparse.x[later]])  # the wave gives way to its mean at one place
    halfway = int(np.searchsorted(abs(x - start), abs(x[-1] - start) / 2))
    return Scan(x, np.concatenate([dense.values, values], axis=2), out, halfway)
