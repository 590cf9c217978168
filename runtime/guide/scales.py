"""The lengths that a first mesh is sized by. `mesh` says what an epoch, a cell and a deviation are."""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide import growth
from killedsde.runtime.guide.anchors import SMOOTH
from killedsde.runtime.guide.intervals import ANY_SIZE
from killedsde.runtime.guide.resolution import Resolution
from killedsde.runtime.planning.plan import Plan

_FEWEST_CELLS = 3  # across an epoch's extent, before any grading
MOST_CELLS = 24
E_FOLDS = 2.5  # by which the solution may grow in a cell or a slab, or its errors would swamp the smaller values
MOST_FOR_GROWTH = 300  # but growth alone asks for no more cells or slabs than this
SINGULAR_CELL = 3.0  # the factor c in: cell = c·deviation·accuracy^(1/order), beside a singularity of that order
DIFFUSED_CELL = 1.5  # the cell beside an earlier singularity, in deviations over the time since then
_FINE_EPOCHS = 150  # so many get the whole accuracy, since a second solve is dear; more share it, to bound the mesh
_BRIEFEST = 1e-3  # of the horizon: a first mesh leaves shorter horizons to the refinement


class Scales(NamedTuple):
    """What sizes the cells of a first mesh. Arrays are by the model's epoch, and lengths are in ξ."""

    width: np.ndarray  # w over ξ
    deviation: np.ndarray  # over the horizon
    brief_deviation: np.ndarray  # over the epoch, or over the shortest horizon if that is shorter
    longest: np.ndarray  # cell
    outer: np.ndarray  # the cell at a brief deviation from a singular point
    accuracy: float  # the relative residual that one singular point may leave
    early_layer: float  # that of `Resolution`

    def cell_beside(self, epoch: np.ndarray, order: np.ndarray | float, age: np.ndarray) -> np.ndarray:
        """The cell beside a singularity of this order, which has diffused for the time `age` at its epoch's end."""
        when_fresh = self.brief_deviation[epoch] * np.minimum(SINGULAR_CELL * self.accuracy ** (1 / order), 1)
        if_smooth = np.where(age > 0, 0, ANY_SIZE)
        when_fresh = np.where(order < SMOOTH, when_fresh, if_smooth)
        return np.asarray(when_fresh + DIFFUSED_CELL * np.sqrt(age) / self.width[epoch])


def find_scales(plan: Plan, shortest: float, resolution: Resolution) -> Scales:
    first, last, _ = plan.epochs
    horizon = last[-1] - first[0]
    extent = plan.high - plan.low
    width = largest_by_epoch(plan, plan.fan.width[:, 0])
    deviation = np.minimum(math.sqrt(horizon) / width, extent)
    brief_time = np.minimum(last - first, max(shortest, _BRIEFEST * horizon))
    brief_deviation = np.minimum(deviation, np.sqrt(brief_time) / width)

    longest = np.clip(resolution.longest_cell * deviation, extent / MOST_CELLS, extent / _FEWEST_CELLS)
    growth_rate = growth.payoff_growth(plan) + growth.interest(plan).slope * horizon
    longest = np.maximum(np.minimum(longest, E_FOLDS / growth_rate), extent / MOST_FOR_GROWTH)
    accuracy = resolution.singular * max(len(first) / _FINE_EPOCHS, 1)
    outer = resolution.outer_cell * brief_deviation
    return Scales(width, deviation, brief_deviation, longest, outer, accuracy, resolution.early_layer)


def largest_by_epoch(plan: Plan, along_fan: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum.reduceat(along_fan, plan.fan.t.searchsorted(plan.epochs.first)))
