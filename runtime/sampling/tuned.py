"""A job, with what turns its payments into estimates."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain import driver
from killedsde.runtime.guide import beyond
from killedsde.runtime.guide.guide import Guide
from killedsde.runtime.laws import Law
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.planning import checks
from killedsde.runtime.planning.starts import Starts
from killedsde.runtime.sampling.blocks import Block, Job, simulate
from killedsde.runtime.sampling.statistics import REPLICATES

#: Each point gets at least so many paths, which is enough for its interval to cover.
FEWEST_EACH = 2 * REPLICATES
_FEWEST_PAYMENTS = 1500  # for a whole job. A step makes one payment, so long paths may be fewer
_FEWEST_PATHS = 256, 1024  # but that asks for a number of paths between these
_AMPLE_PAYMENTS = 1e5  # unless fewer paths make this many
_FOR_SINGULAR_END = 2  # times as many, since the weights are more uneven there
_FOR_SECOND_ORDER = 4  # times as many, since a second derivative's payments are far more uneven
_LEAST_UNIT = 1e-240  # a path's weights start as one over the unit, and need room to grow
PILOT_REPLICATES = 16


class Trial(NamedTuple):
    deviations: np.ndarray  # of one path, by [point, output]
    steps: float
    mean: np.ndarray  # of the payments


def outputs(values: np.ndarray) -> np.ndarray:
    """From [bank, point] to [point, output]. The outputs are the tangents if there are any, and else the value."""
    return values[1:].T if len(values) > 1 else values.T


@dataclasses.dataclass(frozen=True, eq=False)
class Tuned:
    """Arrays are by [point, output], in each point's `unit`."""

    job: Job
    starts: Starts
    unit: np.ndarray
    figure: np.ndarray  # the guide's answer, to which the mean payment is added
    scale: np.ndarray  # what the figure would be if nothing in it cancelled
    floor: np.ndarray  # the error that paths cannot see
    paths: float  # that each point is likely to need
    guide: Guide | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, guide: Guide, starts: Starts, law: Law, unit: np.ndarray | None = None) -> "Tuned":
        """The unit is by default the guide's own scale, so that the squares of payments cannot underflow."""
        grid = guide.grid
        if unit is None:
            unit = np.where(guide.scale[0] > 1e-300, np.maximum(guide.scale[0], _LEAST_UNIT), 1.0)[:, None]
        rows = starts.rows.copy()
        is_weight = np.arange(rows.shape[1] - driver.STATE) % at.STATE_ROWS > 0
        rows[:, driver.STATE :] /= np.where(is_weight, unit, 1.0)
        steps = guide.steps + law.expected_jumps(grid.plan.epochs.last[-1])
        is_staggered = grid.solved and starts.time.min() < starts.time.max()
        job = Job(
            grid.model.having({slots.STAGGERED: is_staggered}).data,
            grid.plan.mapped.table,
            rows,
            steps,
            law,
            starts.order,
            starts.paired,
            grid.solved,
            grid.dated,
        )
        floor = guide.floor + beyond.unreached(guide, starts)
        figure, scale, floor = (outputs(values) / unit for values in (guide.figure, guide.scale, floor))
        # A date's residual lies at a barrier, where few paths are, so the steps that dates add count for nothing.
        payments = steps - (len(grid.atoms) - 1)
        paths = min(max(_FEWEST_PAYMENTS / payments, _FEWEST_PATHS[0]), _FEWEST_PATHS[1], _AMPLE_PAYMENTS / payments)
        if grid.plan.question.singular:
            paths *= _FOR_SINGULAR_END
        paths = max(paths / len(rows), FEWEST_EACH)
        paths *= _FOR_SECOND_ORDER if starts.order == 2 else 1
        return cls(job, starts, unit, figure, scale, floor, paths, guide)

    @property
    def surveyed(self) -> np.ndarray:
        """The size of the payments that the survey of the residual expects of one path."""
        assert self.guide
        return np.asarray(self.guide.relative[:, None] * self.scale)

    @functools.cached_property
    def at_crowded_ends(self) -> np.ndarray:
        """The residual in the cells at ends that paths crowd. It does not cancel, so the guide is about so far off."""
        assert self.guide
        relative = sum(self.guide.in_end_cell(at_end) for _, _, at_end in self.guide.grid.crowded_cells)
        return np.asarray(relative * self.scale)

    def feasible(self) -> "Tuned":
        """Itself, unless its paths would take too long."""
        if self.guide and self.guide.steps > driver.MOST_STEPS:
            raise checks.too_stiff(checks.describe(self.guide.grid.model, *self.guide.stiffest))
        return self

    def pilot(self, points: np.ndarray, paths: int) -> Trial:
        """A pilot has a seed of its own, and its paths are never reused."""
        assert self.guide, "the paper's scheme has a pilot of its own"
        block = Block(points, 0, paths // PILOT_REPLICATES, paths)
        outcome = simulate(self.guide.grid.model.module, self.feasible().job, block)
        variances = (outcome.sums[..., driver.TOTAL] ** 2).mean(axis=0) / block.size
        mean = outcome.sums[..., driver.TOTAL].sum(axis=0) / paths
        return Trial(np.sqrt(variances), outcome.steps / paths / len(points), mean)
