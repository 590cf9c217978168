"""Fronts that travel far compared with their width, as the survival of a part that wears at a steady rate has.

A singular point of the data spreads into a front, which the drift carries back through time. A mesh keeps still
through an epoch, so it would need fine cells all along the front's way, in every one of the many slabs. Extra dates
cut that way into short stretches, and each epoch then has fine cells on its own stretch alone.
"""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide.anchors import MILD, Anchors
from killedsde.runtime.guide.intervals import Knots
from killedsde.runtime.native import layout as at
from killedsde.runtime.planning.fan import NEAR_CURVES
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Starts

# A front's width is its standard deviation, and its travel is counted in widths.
_LEAST_TRAVEL = 80.0  # a shorter way is cheaper without dates
_MOST_TRAVEL = 3000.0  # and no affordable mesh follows a longer one
_EPOCH_TRAVEL = 12.0
_HALF_WINDOW = 5.0  # the widths to either side of a front that get fine cells
_NEAR_START = 8.0  # a front matters if it comes within so many widths of a start
_AGES = (np.arange(49) / 48) ** 2  # the shares of the horizon at which a front is traced


class Front(NamedTuple):
    """By rising age, which is the time back from the horizon. Lengths are in ξ."""

    age: np.ndarray
    place: np.ndarray
    width: np.ndarray
    travel: np.ndarray

    def at(self, age: np.ndarray) -> "Front":
        root = np.sqrt(np.maximum(age, 0))  # in which the width and the travel are about linear
        place = np.interp(age, self.age, self.place)
        return Front(age, place, *(np.interp(root, np.sqrt(self.age), field) for field in (self.width, self.travel)))


def find_fronts(plan: Plan, anchors: Anchors, starts: Starts) -> list[Front]:
    """Those of a value in a single epoch that travel far, and that matter to some start."""
    horizon = plan.epochs.last[-1]
    if len(plan.low) > 1 or not plan.problem.has_payments:
        return []
    if not 2 * abs(plan.fan.drift[:, NEAR_CURVES]).max() * np.sqrt(horizon) > _LEAST_TRAVEL:
        return []
    corners = [side for side in range(len(plan.model.facts.barriers)) if plan.low[0] <= side <= plan.high[0]]
    origins = np.append(anchors.at[0, anchors.order < MILD], corners)
    found = []
    for front in _traced(plan, origins) if len(origins) else ():
        there = front.at(horizon - starts.time)
        matters = (abs(there.place - starts.xi) < _NEAR_START * there.width).any()
        if matters and _LEAST_TRAVEL < front.travel[-1] < _MOST_TRAVEL:
            found.append(front)
    return found


def _traced(plan: Plan, origins: np.ndarray) -> list[Front]:
    """By the midpoint rule, back along the drift. A front stops where it leaves the mesh."""
    horizon = plan.epochs.last[-1]
    ages = (horizon - plan.epochs.first[0]) * _AGES
    places, widths, travels = np.zeros((3, len(ages), len(origins)))
    places[0] = origins
    variance = np.zeros(len(origins))  # in w
    velocity = np.zeros(len(origins))
    for k, step in enumerate(np.diff(ages)):
        middle = np.clip(places[k] - velocity * step / 2, plan.low[0], plan.high[0])
        points = {at.AT_TIME: horizon - ages[k] - step / 2, at.AT: middle}
        rows = [at.DRIFT, at.DRIFT_W, at.WIDTH, at.WIDTH_T]
        drift, slope, scale, scale_rate = plan.model.probe(("frame", "coefficients"), points, rows)
        velocity = (drift - middle * scale_rate) / scale
        variance = variance * np.exp(-2 * slope * step) + step
        places[k + 1] = np.clip(places[k] - velocity * step, plan.low[0], plan.high[0])
        widths[k + 1] = np.sqrt(variance) / scale
        travels[k + 1] = travels[k] + 2 * abs(places[k + 1] - places[k]) / (widths[k] + widths[k + 1])
    return [Front(ages, *fields) for fields in zip(places.T, widths.T, travels.T, strict=True)]


def with_dates(plan: Plan, fronts: list[Front]) -> Plan:
    """The same plan with dates, between which no front travels far."""
    travel = np.append(0, np.max([np.diff(front.travel) for front in fronts], axis=0).cumsum())
    marks = np.linspace(0, travel[-1], round(travel[-1] / _EPOCH_TRAVEL) + 1)[1:-1]
    ages = np.interp(marks, travel, np.sqrt(fronts[0].age)) ** 2
    return plan.parted(plan.epochs.last[-1] - ages[::-1])


def knots_along(plan: Plan, front: Front, cell: float) -> Knots:
    """Knots that are `cell` widths apart, on the stretch that the front covers in each epoch."""
    young, old = _at_epoch_ends(plan, front)
    size = cell * np.maximum(young.width, old.width / 2)
    low = np.minimum(young.place - _HALF_WINDOW * young.width, old.place - _HALF_WINDOW * old.width)
    high = np.maximum(young.place + _HALF_WINDOW * young.width, old.place + _HALF_WINDOW * old.width)
    counts = np.ceil((high - low) / size).astype(int) + 1
    epoch = np.repeat(np.arange(len(counts)), counts)
    number = np.arange(len(epoch)) - (np.cumsum(counts) - counts)[epoch]
    return Knots(epoch, low[epoch] + number * size[epoch], size[epoch])


def longest_slabs(plan: Plan, front: Front, travel: float) -> np.ndarray:
    """By epoch: the time in which the front travels so many widths."""
    young, old = _at_epoch_ends(plan, front)
    return np.asarray((old.age - young.age) * travel / (old.travel - young.travel + 1e-300))


def _at_epoch_ends(plan: Plan, front: Front) -> tuple[Front, Front]:
    first, last, _ = plan.epochs
    return front.at(last[-1] - last), front.at(last[-1] - first)
