"""The search for the greatest likelihood within bounds: screen, climb from several starts, and polish the best."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy.stats import qmc

from killedsde.fitting import climbing
from killedsde.fitting.climbing import Station, climb

#: The relative accuracy of the trials' likelihoods: while starts are chosen, during climbs, and at the end.
SCREENING, CLIMBING, POLISHING = 1e-2, 1e-3, 1e-4
#: The rise that may be left: after a climb, and in a fit that counts as converged. Outliers inflate the curvature, so
#: the true rise can be ten times as much.
_CLIMBED, CONVERGED = 1e-3, 0.01
_HOPELESS = 100.0  # a climb ends once it is so many times its rise below the best maximum
_SCREENED_EACH, _FEWEST_SCREENED = 8, 32  # points for each parameter that needs a new solve, and in all
_SCANNED_EACH = 16  # the same for those that need none
_OFF_THE_BOUNDS, _OFF_A_SADDLE = 1e-3, 0.1
_FLAT = 0.1  # the size of the scores in a coordinate that the likelihood hardly depends on
_CLIMBS_EACH, _MOST_CLIMBS = 2, 10  # for each maximum that has been found, and in all
_SAME_DISTANCE, _SAME_HEIGHT = 1.0, 1.0  # in standard errors and in log likelihood: within these, one maximum
_HILL = 25.0  # further below a maximum than this, the slope may as well lead to one of its neighbours
_RIVAL = 0.1  # a maximum so near the best in height may overtake it when it is polished
_HOP = 3.0  # along the delay's ridge, in standard errors
_MOST_HOPS = 5  # in each direction


class Surface(climbing.Surface, Protocol):
    family: np.ndarray  # for each coordinate, a number that it shares with the other labels of its parameter
    needs_solve: np.ndarray  # false for those of the delay and the lapse alone
    rough: np.ndarray  # true for those in which the likelihood may have maxima close together

    def screen(self, points: np.ndarray) -> np.ndarray:
        """A rough log likelihood at points that differ only where no new solve is needed. −inf if they are refused."""


@dataclasses.dataclass
class Search:
    surface: Surface
    random: np.random.Generator
    maxima: list[Station] = dataclasses.field(default_factory=list)  # the highest first

    def run(self, start: np.ndarray | None, climbs: int | None) -> Station | None:
        """`start` is NaN where it is left open. `climbs` is by default twice the number of maxima that they find.

        None if every point was refused.
        """
        for count, point in enumerate(self._starts(start, climbs or 0), 1):
            self._climb(point)
            enough = climbs or min(_CLIMBS_EACH * max(len(self.maxima), 1), _MOST_CLIMBS)
            if count >= enough and self.maxima:
                break
        if not self.maxima:
            return None
        self._leave_saddle()
        if climbs != 1:
            self._hop()
        rivals = [maximum for maximum in self.maxima if maximum.height > self.maxima[0].height - _RIVAL]
        return max(map(self._polished, rivals), key=lambda station: station.height)

    def _starts(self, start: np.ndarray | None, wanted: int) -> Iterator[np.ndarray]:
        """The user's first. Then the screened points, the highest first, but those beside a higher one last."""
        if start is not None and not np.isnan(start).any():
            yield start
            start = None
        points, heights = self._screened(wanted)
        if start is not None and len(points):
            yield np.where(np.isnan(start), points[0], start)
        solved = points[:, self.surface.needs_solve]
        # A ball of this radius holds about two neighbours, which are likely to lie under the same maximum.
        dimensions = max(len(set(self.surface.family[self.surface.needs_solve])), 1)
        radius = (2 / max(len(heights), 1)) ** (1 / dimensions) / 2
        shadowed = [(abs(solved[:k] - solved[k]).max(axis=1, initial=0) < radius).any() for k in range(len(points))]
        yield from points[np.argsort(shadowed, kind="stable")]

    def _screened(self, wanted: int) -> tuple[np.ndarray, np.ndarray]:
        """Points spread over the cube, each with the delay and the lapse that suit it best, and their heights."""
        needs_solve = self.surface.needs_solve
        solved = self._spread(needs_solve, _SCREENED_EACH, max(_FEWEST_SCREENED, 4 * wanted), scramble=True)
        # Unscrambled points include the least delay, which may be the only one that lets the fastest trial happen.
        scanned = self._spread(~needs_solve, _SCANNED_EACH, 1, scramble=False)
        points = np.empty_like(solved)
        heights = np.empty(len(solved))
        for k, point in enumerate(solved):
            candidates = np.where(needs_solve, point, scanned)
            found = self.surface.screen(candidates)
            points[k] = candidates[found.argmax()]
            heights[k] = found.max()
        order = np.argsort(-heights, kind="stable")
        order = order[np.isfinite(heights[order])]
        return points[order], heights[order]

    def _spread(self, chosen: np.ndarray, each: int, fewest: int, scramble: bool) -> np.ndarray:
        """Sobol' points in the chosen coordinates. The labels of one parameter move together, and so share a solve."""
        families, axis = np.unique(self.surface.family[chosen], return_inverse=True)
        if not len(families):
            return np.zeros((1, len(chosen)))
        power = math.ceil(math.log2(max(each * len(families), fewest)))
        points = np.zeros((2**power, len(chosen)))
        points[:, chosen] = qmc.Sobol(len(families), scramble=scramble, seed=self.random).random_base2(power)[:, axis]
        return np.clip(points, _OFF_THE_BOUNDS, 1 - _OFF_THE_BOUNDS)

    def _climb(self, start: np.ndarray) -> Station | None:
        """The maximum that it reaches, if that is a new one. It stops as soon as it heads for one that is known."""
        end = climb(self.surface, start, CLIMBING, self._is_done)
        if end is None or self._is_known(end):
            return None
        others = [maximum for maximum in self.maxima if not _heads_for(maximum, end)]
        self.maxima = sorted([*others, end], key=lambda station: -station.height)
        return end

    def _is_done(self, station: Station) -> bool:
        behind = self.maxima[0].height - station.height if self.maxima else 0.0
        is_hopeless = behind > _HOP**2 / 2 and _HOPELESS * station.rise < behind
        return station.rise < _CLIMBED or is_hopeless or self._is_known(station)

    def _is_known(self, station: Station) -> bool:
        return any(_heads_for(station, maximum) for maximum in self.maxima)

    def _leave_saddle(self) -> None:
        """The likelihood is even in the width of a law, so a climb that steps onto a width of 0 sees no slope."""
        best = self.maxima[0]
        is_flat = np.linalg.norm(best.scores, axis=0) < _FLAT
        is_stuck = is_flat & (np.minimum(best.point, 1 - best.point) < _OFF_THE_BOUNDS)
        if is_stuck.any():
            start = np.where(is_stuck, np.clip(best.point, _OFF_A_SADDLE, 1 - _OFF_A_SADDLE), best.point)
            end = climb(self.surface, start, CLIMBING, lambda station: station.rise < _CLIMBED)
            if end is not None and end.height > best.height:
                self.maxima[0] = end

    def _hop(self) -> None:
        """As the delay passes a fast trial, that turns into a lapse, so the delay's ridge can have several maxima.

        They lie closer than screening can see. Follow the ridge each way from the best, for as long as it finds more.
        """
        best = self.maxima[0]
        for coordinate in np.flatnonzero(self.surface.rough)[:1]:
            for way in (-_HOP, _HOP):
                station: Station | None = best
                for _ in range(_MOST_HOPS):
                    if station is None or station.height < self.maxima[0].height - _HOP**2 / 2:
                        break
                    station = self._climb(_along_ridge(station, coordinate, way))

    def _polished(self, maximum: Station) -> Station:
        """The climb only nears a bound, so a last step goes onto it."""
        end = climb(self.surface, maximum.point, POLISHING, lambda station: station.rise < _CLIMBED) or maximum
        if np.isin(end.target, (0, 1)).any():
            height = float(self.surface.logs(end.target, POLISHING).sum())
            if height >= end.height - _CLIMBED:
                return Station(end.target, height, self.surface.scores(end.target, POLISHING))
        return end


def _heads_for(station: Station, maximum: Station) -> bool:
    """Whether it stands on that maximum's own hill: at its top, or on a slope that leads there as a parabola would."""
    gap = maximum.height - station.height
    if abs(gap) < _SAME_HEIGHT and maximum.distance(station.target) < _SAME_DISTANCE:
        return gap > -CONVERGED
    # Along a parabola, the tangent rises by twice the gap.
    tangent = station.scores.sum(axis=0) @ (maximum.point - station.point)
    return bool(0 < gap < _HILL and gap < tangent < 3 * gap)


def _along_ridge(station: Station, coordinate: int, errors: float) -> np.ndarray:
    """Where the others fit best when this coordinate moves by so many standard errors, or to its bound."""
    information = station.scores.T @ station.scores + np.eye(len(station.point))  # the cube itself bounds the errors
    covariance = np.linalg.inv(information)
    step = errors * covariance[coordinate] / math.sqrt(covariance[coordinate, coordinate])
    moved = station.point[coordinate] + step[coordinate]
    share = (np.clip(moved, 0, 1) - station.point[coordinate]) / step[coordinate]
    return np.asarray(np.clip(station.point + share * step, _OFF_THE_BOUNDS, 1 - _OFF_THE_BOUNDS))
