"""Climbing from one point to the nearest maximum of the likelihood.

A trial's score is the gradient of its log likelihood. The scores' outer products add up to the curvature (Berndt,
Hall, Hall and Hausman), so each gradient gives a Newton step, which SciPy keeps within a trust region and the bounds.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import optimize

_MOST_EVALUATIONS = 80  # in one climb
_FIRST_RADIUS = 0.3  # of the trust region, in the unit cube
_INSIDE = 1e-8  # a climb stays so far from the bounds, on which a model may be degenerate
_SMALLEST_STEP = 1e-5  # as a share of the way that the climb has come
_STAYING = 0.03  # a slight pull towards no step, which decides where the likelihood is flat
_ABOVE_ALL_LOGS = 1000.0
_TAIL = 4.0  # a trial whose log likelihood is so far below 0 is in a tail


class Surface(Protocol):
    """The likelihood over the unit cube, to the relative accuracy `rtol`."""

    def logs(self, point: np.ndarray, rtol: float) -> np.ndarray:
        """Of each trial's likelihood, in a unit of time that makes them about 0. NaN if the point is refused."""

    def scores(self, point: np.ndarray, rtol: float) -> np.ndarray:
        """By [trial, coordinate]."""


@dataclasses.dataclass(frozen=True, eq=False)
class Station:
    """A point, with the quadratic model of the log likelihood there."""

    point: np.ndarray
    height: float
    scores: np.ndarray

    @functools.cached_property
    def target(self) -> np.ndarray:
        """The model's maximum within the cube. The Newton step is the regression of a column of ones on the scores."""
        matrix = np.vstack([self.scores, _STAYING * np.eye(len(self.point))])
        ones = np.append(np.ones(len(self.scores)), np.zeros(len(self.point)))
        step = optimize.lsq_linear(matrix, ones, (-self.point, 1 - self.point), method="bvls")
        target = self.point + step.x
        target[step.active_mask < 0] = 0.0
        target[step.active_mask > 0] = 1.0
        return np.asarray(target)

    @functools.cached_property
    def rise(self) -> float:
        """How much higher the model puts its maximum."""
        changes = self.scores @ (self.target - self.point)
        return float(changes.sum() - changes @ changes / 2)

    def distance(self, point: np.ndarray) -> float:
        """From the model's maximum, in standard errors."""
        return float(np.linalg.norm(self.scores @ (point - self.target)))


class _Arrived(Exception):
    """Ends SciPy's search, which has no other way to be told in the versions that we support."""


def climb(surface: Surface, start: np.ndarray, rtol: float, is_done: Callable[[Station], bool]) -> Station | None:
    """The last station, which is the highest. None if the start is refused."""
    start = np.clip(start, _INSIDE, 1 - _INSIDE)
    if np.isnan(surface.logs(start, rtol)).any():
        return None
    last = None

    def residuals(shift: np.ndarray) -> np.ndarray:
        return np.asarray(_ABOVE_ALL_LOGS - surface.logs(start + shift, rtol))

    def jacobian(shift: np.ndarray) -> np.ndarray:
        nonlocal last
        point = start + shift
        last = Station(point, float(surface.logs(point, rtol).sum()), surface.scores(point, rtol))
        if is_done(last):
            raise _Arrived
        return -last.scores

    with contextlib.suppress(_Arrived), np.errstate(all="ignore"):
        optimize.least_squares(
            residuals,
            np.zeros(len(start)),
            jacobian,
            bounds=(_INSIDE - start, 1 - _INSIDE - start),
            method="dogbox",  # which takes a fifth fewer steps here than the default
            loss=_loss,
            x_scale=_FIRST_RADIUS,
            ftol=None,
            gtol=_INSIDE,
            xtol=_SMALLEST_STEP,
            max_nfev=_MOST_EVALUATIONS,
        )
    return last


def _loss(squares: np.ndarray) -> np.ndarray:
    """Turns least squares into maximum likelihood, with residuals r = constant − log likelihood.

    SciPy minimises ½·Σρ(r²), which ρ = 2r makes the sum of the residuals. It weighs each trial's part of the curvature
    by ρ' + 2r²·ρ'', and the last row is chosen for that alone. A weight of 1 asks a trial's log likelihood to rise by
    about 1 in a step. A trial far out in a tail has much further to go, so it weighs less, as in Gauss–Newton.
    """
    residuals = np.sqrt(squares)
    weights = 1 / np.maximum((residuals - _ABOVE_ALL_LOGS) / _TAIL, 1)
    slopes = 1 / residuals
    return np.array([2 * residuals, slopes, (weights - slopes) / (2 * squares)])
