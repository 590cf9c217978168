"""Streaming statistics over independent replicates, in memory that does not grow with the paths."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain.driver import LARGEST, MAGNITUDE, SQUARE, TOTAL
from killedsde.runtime.sampling.blocks import Outcome

REPLICATES = 32  # the fewest that an error bar rests on, paths allowing
_FEWEST_FOR_TAILS = 128  # paths to a replicate, for its largest payment to say anything of the tail

#: From estimates by [point, output], and which points those are, the standard errors that are good enough.
Wanted = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Sums(NamedTuple):
    """Over replicates, by [point, output]. n is a replicate's paths, and d its sum less n times a first guess.

    Subtracting the guess keeps the sums of squares from cancelling. A leading axis, if there is one, is the half.
    """

    replicates: np.ndarray
    n: np.ndarray
    nn: np.ndarray
    d: np.ndarray
    dd: np.ndarray
    nd: np.ndarray

    def error(self) -> np.ndarray:
        """The standard error of Σd/Σn, or infinity while there is none."""
        shift = self.d / self.n
        spread = np.maximum(self.dd - 2 * shift * self.nd + shift * shift * self.nn, 0)
        error = np.sqrt(spread * self.replicates / (self.replicates - 1)) / self.n
        return np.asarray(np.where(np.isnan(error), np.inf, error))


class Tally:
    """The mean and its standard error, by [point, output].

    Replicates go in turn to two independent halves. Where an error is `wanted`, each half's mean is taken at the
    moment that the *other* half is precise enough. How long a half runs then never depends on its own
    values, so stopping early adds no bias.
    """

    def __init__(self, points: int, outputs: int, wanted: Wanted | None = None) -> None:
        self.wanted = wanted
        self.steps = 0.0
        self._guess = np.zeros((points, outputs))
        # Both by [field of _Sums, half, point, output]. A half's second sums follow its first until it is taken.
        self._running = np.zeros((len(_Sums._fields), 2, points, outputs))
        self._kept = np.zeros_like(self._running)
        self._taken = np.zeros((2, points), bool)
        # Of single payments: the sum of their sizes, that of their squares, and the largest size.
        self.magnitude = np.zeros((points, outputs))
        self.square = np.zeros((points, outputs))
        self.largest = np.zeros((points, outputs))
        self.largest_deviation = np.zeros((points, outputs))  # of a replicate
        # The spread of log(largest payment) between replicates of one size, which measures the tail.
        self.tail_squares = np.zeros((points, outputs))
        self.tail_count = np.zeros((points, 1))

    def plus(self, outcome: Outcome) -> "Tally":
        """A new tally, with one more block."""
        tally = object.__new__(Tally)
        for name, value in vars(self).items():
            if not isinstance(getattr(Tally, name, None), functools.cached_property):
                setattr(tally, name, value.copy() if isinstance(value, np.ndarray) else value)
        tally._add(outcome)
        return tally

    @np.errstate(all="ignore")
    def _add(self, outcome: Outcome) -> None:
        block = outcome.block
        own = _as_slice(block.points)
        totals = outcome.sums[..., TOTAL]
        if block.first == 0:
            self._guess[own] = totals.sum(axis=0) / block.paths
        n = block.sizes.astype(float)[:, None, None]
        d = totals - n * self._guess[own]
        terms = np.empty((len(_Sums._fields), *d.shape))
        for field, term in enumerate(_Sums(replicates=np.ones(1), n=n, nn=n * n, d=d, dd=d * d, nd=n * d)):
            terms[field] = term
        for half in (0, 1):
            self._running[:, half, own] += terms[:, half::2].sum(axis=1)
        np.copyto(self._kept, self._running, where=~self._taken[..., None])
        self.steps += outcome.steps
        self.largest_deviation[own] = np.maximum(self.largest_deviation[own], abs(d).max(axis=0))
        self._add_tails(outcome, own)

        running = _Sums(*self._running[:, :, own])
        if self.wanted is not None and running.replicates[:, 0, 0].sum() >= REPLICATES:
            # Two halves at the wanted error give 0.7 of it. The rest is room for the halves to differ.
            wanted = self.wanted(self._guess[own] + running.d / running.n, block.points)
            is_precise = np.asarray((running.error() <= wanted).all(axis=2))
            self._taken[:, own] |= is_precise[::-1]  # each half is taken on the other's word

    def _add_tails(self, outcome: Outcome, own: np.ndarray | slice) -> None:
        block = outcome.block
        largest = outcome.sums[..., LARGEST]
        self.magnitude[own] += outcome.sums[..., MAGNITUDE].sum(axis=0)
        self.square[own] += outcome.sums[..., SQUARE].sum(axis=0)
        self.largest[own] = np.maximum(self.largest[own], largest.max(axis=0))
        full_replicates = block.paths // block.size
        if block.size >= _FEWEST_FOR_TAILS and full_replicates > 1:
            logs = np.log(largest[:full_replicates])
            self.tail_squares[own] += ((logs - logs.mean(axis=0)) ** 2).sum(axis=0)
            self.tail_count[own] += full_replicates - 1

    # A tally never changes once `plus` has returned it, so what follows from it is worked out once.

    @functools.cached_property
    def _pooled(self) -> _Sums:
        """Both halves together, with all that they have run."""
        return _Sums(*self._running.sum(axis=1))

    @functools.cached_property
    def _halves(self) -> _Sums:
        """Each half as it was when it was taken."""
        return _Sums(*self._kept)

    @property
    def replicates(self) -> np.ndarray:
        """By [point, 1], as `simulated` and `paths` are."""
        return self._pooled.replicates[:, :1]

    @property
    def simulated(self) -> np.ndarray:
        return self._pooled.n[:, :1]

    @functools.cached_property
    def paths(self) -> np.ndarray:
        """Those that the mean rests on."""
        return np.asarray(self._halves.n[:, :, :1].sum(axis=0))

    @property
    @np.errstate(all="ignore")
    def carriers(self) -> np.ndarray:
        """How many payments of equal size would make up each estimate."""
        return np.nan_to_num(self.magnitude**2 / self.square)

    @property
    def done(self) -> np.ndarray:
        """By point."""
        return np.asarray(self._taken.all(axis=0))

    @functools.cached_property
    @np.errstate(all="ignore")
    def mean(self) -> np.ndarray:
        halves = self._halves
        shift = halves.d.sum(axis=0) / self.paths
        if self.wanted is not None:  # to weigh the halves by their lengths would let each depend on the other's values
            shift = np.where(self.replicates >= REPLICATES, (halves.d / halves.n).mean(axis=0), shift)
        return np.asarray(self._guess + shift)

    @functools.cached_property
    @np.errstate(all="ignore")
    def stderr(self) -> np.ndarray:
        pooled = self._pooled
        # Widened by Student's t over the normal quantile, so that ±1.96 of it holds the truth 95% of the time.
        freedom = pooled.n**2 / pooled.nn
        error = pooled.error() * (1 + 1.25 / np.maximum(freedom - 2, 0.25))
        if self.wanted is None:
            return np.asarray(error)
        by_pool = error * np.sqrt(pooled.n * (1 / self._halves.n).sum(axis=0) / 4)
        # A half that was taken with an outlier in it keeps the other running, which hides that outlier in the pool.
        by_halves = np.hypot(*self._halves.error()) / 2
        return np.asarray(np.where(self.replicates >= REPLICATES, np.maximum(by_pool, by_halves), error))


def _as_slice(points: np.ndarray) -> np.ndarray | slice:
    """Rising numbers as a slice, if none is missing between them. NumPy is much quicker with that."""
    if points[-1] - points[0] + 1 == len(points):
        return slice(points[0], points[-1] + 1)
    return points
