"""Streaming statistics over independent replicates, in memory that does not grow with the paths."""

import copy

import numpy as np

from killedsde.runtime.chain.chain import LARGEST, MAGNITUDE, SQUARE, TOTAL
from killedsde.runtime.sampling.chunks import REPLICATES, Outcome


class Tally:
    """The mean and its standard error at each target.

    Replicates go in turn to two independent halves. With a tolerance, each half's mean is taken at the
    moment that the *other* half is precise enough. How long a half runs then never depends on its own
    values, so stopping early adds no bias.
    """

    def __init__(self, targets: int, tolerance: float | None = None) -> None:
        self.tolerance, self.steps, self.observed = tolerance, 0.0, 0.0
        # By half. With n a replicate's paths and d its sum less n times a first guess: replicates, Σn, Σn²;
        # and Σd, Σd², Σnd. Subtracting the guess keeps the sums of squares from cancelling.
        self._counts, self._moments = np.zeros((2, 3)), np.zeros((2, 3, targets))
        self._guess = np.zeros(targets)
        self._taken: list[tuple[float, np.ndarray] | None] = [None, None]
        self._pool: np.ndarray | None = None
        self.largest_deviation = np.zeros(targets)
        self.magnitude, self.square, self.largest = np.zeros((3, targets))
        # The spread of log(largest value) between replicates of one size, which measures the tail.
        self.tail_squares, self.tail_count = np.zeros(targets), 0

    def plus(self, outcome: Outcome) -> "Tally":
        """A new tally, with one more block."""
        tally = object.__new__(Tally)
        vars(tally).update({name: copy.copy(value) for name, value in vars(self).items()})
        tally._add(outcome)
        return tally

    @np.errstate(all="ignore")
    def _add(self, outcome: Outcome) -> None:
        sums, sizes = outcome.sums, outcome.block.sizes.astype(float)
        if not self.replicates:
            self._guess = sums[:, :, TOTAL].sum(axis=0) / outcome.block.paths
            self._pool = None if outcome.pool is None else np.nan_to_num(outcome.pool)
        deviations = sums[:, :, TOTAL] - sizes[:, None] * self._guess
        for half in (0, 1):
            n, d = sizes[half::2], deviations[half::2]
            self._counts[half] += len(n), n.sum(), (n * n).sum()
            self._moments[half] += d.sum(axis=0), (d * d).sum(axis=0), (n[:, None] * d).sum(axis=0)
        self.steps += outcome.steps
        self.observed += outcome.observed
        self.largest_deviation = np.maximum(self.largest_deviation, abs(deviations).max(axis=0))
        self.magnitude += sums[:, :, MAGNITUDE].sum(axis=0)
        self.square += sums[:, :, SQUARE].sum(axis=0)
        self.largest = np.maximum(self.largest, sums[:, :, LARGEST].max(axis=0))
        full = np.log(sums[sizes == outcome.block.size, :, LARGEST])
        if len(full) > 1 and outcome.block.size >= 128:
            self.tail_squares += ((full - full.mean(axis=0)) ** 2).sum(axis=0)
            self.tail_count += len(full) - 1
        if self.tolerance is not None and self._halved:
            for half in (0, 1):
                # Two halves at √2·tol give tol. The rest is room for the halves to differ.
                if self._taken[1 - half] is None and self._error(half).max() <= 1.15 * self.tolerance:
                    self._taken[1 - half] = self._half(1 - half)

    def _half(self, half: int) -> tuple[float, np.ndarray]:
        return self._taken[half] or (self._counts[half, 1], self._moments[half, 0] / self._counts[half, 1])

    @np.errstate(all="ignore")
    def _error(self, halves: int | slice) -> np.ndarray:
        replicates, paths, squares = self._counts[halves].reshape(-1, 3).sum(axis=0)
        first, second, cross = self._moments[halves].reshape(-1, *self._moments.shape[1:]).sum(axis=0)
        shift = first / paths
        spread = np.maximum(second - 2 * shift * cross + shift * shift * squares, 0)
        error = np.sqrt(spread * replicates / (replicates - 1)) / paths
        return np.where(np.isnan(error), np.inf, error)

    @property
    def replicates(self) -> int:
        return int(self._counts[0, 0] + self._counts[1, 0])

    @property
    def simulated(self) -> int:
        return int(self._counts[0, 1] + self._counts[1, 1])

    @property
    @np.errstate(all="ignore")
    def carriers(self) -> np.ndarray:
        """How many paths of equal size would make up each estimate."""
        return np.nan_to_num(self.magnitude**2 / self.square)

    @property
    def done(self) -> bool:
        return None not in self._taken

    @property
    def _halved(self) -> bool:
        return self.tolerance is not None and self.replicates >= REPLICATES

    @property
    def paths(self) -> int:
        """Those that the mean rests on."""
        return int(self._half(0)[0] + self._half(1)[0]) if self._halved else self.simulated

    @property
    def mean(self) -> np.ndarray:
        if self._halved:
            return np.asarray(self._guess + (self._half(0)[1] + self._half(1)[1]) / 2)
        return np.asarray(self._guess + self._moments[:, 0].sum(axis=0) / self.simulated)

    @property
    def _unseen(self) -> np.ndarray | float:
        """The error from an event that the pool shows to exist, but that the paths may be too few to meet.

        It is what plain sampling of the pool's last step would give, or one path's worth if that is less.
        """
        if self._pool is None:
            return 0.0
        variance = np.fmax(self._pool[:, SQUARE] - self._pool[:, MAGNITUDE] ** 2, 0)
        return np.asarray(np.minimum(np.sqrt(variance / self.paths), self._pool[:, LARGEST] / self.paths))

    @property
    def stderr(self) -> np.ndarray:
        """Never below the rounding of the mean, since some problems need no randomness at all."""
        # Widened by Student's t over the normal quantile, so that ±1.96 of it holds the truth 95% of the time.
        freedom = self.simulated**2 / self._counts[:, 2].sum() / (2 if self._halved else 1)
        error = self._error(slice(None)) * (1 + 1.25 / max(freedom - 2, 0.25))
        if self._halved:
            error *= np.sqrt(self.simulated * (1 / self._half(0)[0] + 1 / self._half(1)[0]) / 4)
        return np.asarray(np.maximum(np.hypot(error, self._unseen), 1e-14 * abs(self.mean)))
