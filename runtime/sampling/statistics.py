"""Streaming statistics over independent replicates, in memory that does not grow with the paths."""

import copy
from collections.abc import Callable

import numpy as np

from killedsde.runtime.chain.driver import LARGEST, MAGNITUDE, SQUARE, TOTAL
from killedsde.runtime.sampling.blocks import Outcome

REPLICATES = 32  # the fewest that an error bar rests on, paths allowing
_FEWEST_FOR_TAILS = 128  # paths to a replicate, for its largest payment to say anything of the tail

#: From estimates by [point, output], and which points those are, the standard errors that are good enough.
Wanted = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Tally:
    """The mean and its standard error, by [point, output].

    Replicates go in turn to two independent halves. Where an error is `wanted`, each half's mean is taken at the
    moment that the *other* half is precise enough. How long a half runs then never depends on its own
    values, so stopping early adds no bias.
    """

    def __init__(self, points: int, outputs: int, wanted: Wanted | None = None) -> None:
        self.wanted, self.steps = wanted, 0.0
        # By half. With n a replicate's paths and d its sum less n times a first guess: replicates, Σn, Σn²;
        # and Σd, Σd², Σnd. Subtracting the guess keeps the sums of squares from cancelling.
        self._counts, self._moments = np.zeros((2, 3, points, 1)), np.zeros((2, 3, points, outputs))
        self._guess = np.zeros((points, outputs))
        # Each half's Σn, Σd and error, which follow those above until it is taken.
        self._taken = np.zeros((2, points), bool)
        self._paths, (self._totals, self._errors) = np.zeros((2, points, 1)), np.zeros((2, 2, points, outputs))
        self.magnitude, self.square, self.largest, self.largest_deviation = np.zeros((4, points, outputs))
        # The spread of log(largest value) between replicates of one size, which measures the tail.
        self.tail_squares, self.tail_count = np.zeros((points, outputs)), np.zeros((points, 1))

    def plus(self, outcome: Outcome) -> "Tally":
        """A new tally, with one more block."""
        tally = object.__new__(Tally)
        vars(tally).update({name: copy.copy(value) for name, value in vars(self).items()})
        tally._add(outcome)
        return tally

    @np.errstate(all="ignore")
    def _add(self, outcome: Outcome) -> None:
        block, sums = outcome.block, outcome.sums
        own, sizes = block.points, block.sizes.astype(float)[:, None, None]
        if block.first == 0:
            self._guess[own] = sums[..., TOTAL].sum(axis=0) / block.paths
        deviations = sums[..., TOTAL] - sizes * self._guess[own]
        for half in (0, 1):
            n, d = sizes[half::2], deviations[half::2]
            self._counts[half][:, own] += np.array([len(n), n.sum(), (n * n).sum()])[:, None, None]
            self._moments[half][:, own] += d.sum(axis=0), (d * d).sum(axis=0), (n * d).sum(axis=0)
        self._paths = np.where(self._taken[..., None], self._paths, self._counts[:, 1])
        self._totals = np.where(self._taken[..., None], self._totals, self._moments[:, 0])
        errors = _error(self._counts.swapaxes(0, 1), self._moments.swapaxes(0, 1))
        self._errors = np.where(self._taken[..., None], self._errors, errors)
        self.steps += outcome.steps
        self.largest_deviation[own] = np.maximum(self.largest_deviation[own], abs(deviations).max(axis=0))
        self.magnitude[own] += sums[..., MAGNITUDE].sum(axis=0)
        self.square[own] += sums[..., SQUARE].sum(axis=0)
        self.largest[own] = np.maximum(self.largest[own], sums[..., LARGEST].max(axis=0))
        if block.size >= _FEWEST_FOR_TAILS and len(full := np.log(sums[block.sizes == block.size][..., LARGEST])) > 1:
            self.tail_squares[own] += ((full - full.mean(axis=0)) ** 2).sum(axis=0)
            self.tail_count[own] += len(full) - 1
        if self.wanted is not None and self.replicates[own[0], 0] >= REPLICATES:
            counts, moments = self._counts[:, :, own].swapaxes(0, 1), self._moments[:, :, own].swapaxes(0, 1)
            # Two halves at the wanted error give 0.7 of it. The rest is room for the halves to differ.
            precise = _error(counts, moments) <= self.wanted(self._guess[own] + moments[0] / counts[1], own)
            self._taken[:, own] |= np.flip(precise.all(axis=2), axis=0)

    @property
    def replicates(self) -> np.ndarray:
        return np.asarray(self._counts[0, 0] + self._counts[1, 0])

    @property
    def simulated(self) -> np.ndarray:
        return np.asarray(self._counts[0, 1] + self._counts[1, 1])

    @property
    @np.errstate(all="ignore")
    def carriers(self) -> np.ndarray:
        """How many payments of equal size would make up each estimate."""
        return np.nan_to_num(self.magnitude**2 / self.square)

    @property
    def done(self) -> np.ndarray:
        """By point."""
        return np.asarray(self._taken.all(axis=0))

    @property
    def paths(self) -> np.ndarray:
        """Those that the mean rests on."""
        return np.asarray(self._paths.sum(axis=0))

    @property
    def _halved(self) -> np.ndarray:
        return np.asarray((self.replicates >= REPLICATES) & (self.wanted is not None))

    @property
    @np.errstate(all="ignore")
    def mean(self) -> np.ndarray:
        halved = (self._totals / self._paths).mean(axis=0)
        return np.asarray(self._guess + np.where(self._halved, halved, self._totals.sum(axis=0) / self.paths))

    @property
    @np.errstate(all="ignore")
    def stderr(self) -> np.ndarray:
        counts = self._counts.sum(axis=0)
        # Widened by Student's t over the normal quantile, so that ±1.96 of it holds the truth 95% of the time.
        freedom = counts[1] ** 2 / counts[2]
        error = _error(counts, self._moments.sum(axis=0)) * (1 + 1.25 / np.maximum(freedom - 2, 0.25))
        pooled = error * np.sqrt(counts[1] * (1 / self._paths).sum(axis=0) / 4)
        # A half that was taken with an outlier in it keeps the other running, which hides that outlier in the pool.
        return np.asarray(np.where(self._halved, np.maximum(pooled, np.hypot(*self._errors) / 2), error))


def _error(counts: np.ndarray, moments: np.ndarray) -> np.ndarray:
    (replicates, paths, squares), (first, second, cross) = counts, moments
    shift = first / paths
    spread = np.maximum(second - 2 * shift * cross + shift * shift * squares, 0)
    error = np.sqrt(spread * replicates / (replicates - 1)) / paths
    return np.asarray(np.where(np.isnan(error), np.inf, error))
