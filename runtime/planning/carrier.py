"""Choosing a density's carrier: a Gaussian process whose drift is a line, and how long that stays near the truth.

After that time the guide holds the density itself. By then it has spread enough for a mesh.
"""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import KILL, SINGULAR
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.epochs import Epochs
from killedsde.runtime.planning.fan import NEAR, NEAR_HIGH, NEAR_LOW, Fan, trace
from killedsde.runtime.planning.question import Question
from killedsde.runtime.planning.reach import span

_MOST_FOLDS = 30.0  # e-folds by which the density may differ from its carrier, across the mesh
# Bounds on the line's slope times the duration, which keep the carrier from overflowing.
_MOST_GROWTH = 100.0
_MOST_DECAY_AT_POLE = 300.0
# The shares of a range at which the drift is read: that of the near curves, and that of the whole mesh.
_WHERE_PATHS_GO = np.linspace(0.05, 0.95, 7)
_OVER_THE_MESH = (np.arange(32) + 0.5) / 32
_BRIEFEST = 1e-7  # of the first epoch


class Carrier(NamedTuple):
    lean: float  # its drift at x0
    reversion: float  # and that drift's slope
    until: float


class _Line(NamedTuple):
    lean: float
    reversion: float

    def given_to(self, model: Model) -> Model:
        return model.having({slots.LEAN: self.lean, slots.REVERSION: self.reversion})


class _Drift(NamedTuple):
    """At some points."""

    relative: np.ndarray  # the model's drift in w, less the velocity of the carrier's centre
    w: np.ndarray
    centre: np.ndarray
    width: np.ndarray


def _drift(model: Model, t: np.ndarray | float, xi: np.ndarray) -> _Drift:
    points = {at.AT_TIME: -t, at.AT: xi}
    rows = [at.DRIFT, at.CENTRE_T, at.CENTRE, at.WIDTH]
    # The chain runs back in time, so its drift and its rates have the other sign.
    chain_drift, centre_rate, centre, width = model.probe(("frame", "coefficients"), points, rows)
    return _Drift(centre_rate - chain_drift, xi * width, centre, width)


def fit_carrier(question: Question, model: Model, epochs: Epochs, marks: np.ndarray, depth: float) -> Carrier:
    """It lasts for the first epoch, or for as much of that as keeps it within `_MOST_FOLDS` of the density."""
    first = epochs.first[0]
    until = epochs.last[0]
    x0 = model.data.constants[slots.X0]
    model = _Line(0.0, 0.0).given_to(model)
    while True:
        lifetime = Epochs.unchecked(np.array([first]), np.array([until]))
        fan = trace(model, lifetime, marks[marks < until], x0, x0, depth)
        line, near_folds = _fit_line(model, fan)
        # The drift may turn steep between where paths go and where the mesh ends, so the misfit is measured there too.
        low, high = span(question, lifetime, fan)
        mesh_folds = _misfit_over(model, line, fan.t[-1], low[0], high[0])
        folds = np.fmax(near_folds * (depth / NEAR) ** 2, mesh_folds)
        if not folds > _MOST_FOLDS or until - first < _BRIEFEST * epochs.last[0]:
            return Carrier(line.lean, line.reversion, float(until))
        # A line misses a parabola by the reach squared, so the folds go as its cube, and as t^1.5.
        until = first + (until - first) * np.clip(0.8 * (_MOST_FOLDS / folds) ** (2 / 3), 1 / 64, 1 / 2)


def _misfit_over(model: Model, line: _Line, t: float, low: float, high: float) -> float:
    """The integral over a range of ξ of what the line misses the drift by, which bounds log(density/carrier)."""
    drift = _drift(line.given_to(model), t, low + (high - low) * _OVER_THE_MESH)
    misses = drift.relative - line.reversion * (drift.w - drift.centre)
    return float(np.mean(abs(misses) * drift.width) * (high - low))


def _fit_line(model: Model, fan: Fan) -> tuple[_Line, float]:
    """The least-squares line of the drift where paths go, and about the range of log(density/carrier) that it leaves.

    The model's own carrier must be at rest, so that its centre is x0.
    """
    ends = model.facts.ends
    samples = len(_WHERE_PATHS_GO)
    low = fan.at[1:, NEAR_LOW]
    spread = fan.at[1:, NEAR_HIGH] - low
    drift = _drift(model, fan.t[1:].repeat(samples), (low[:, None] + spread[:, None] * _WHERE_PATHS_GO).ravel())
    weights = np.diff(fan.t).repeat(samples)
    duration = fan.t[-1]

    if all(kind == KILL for kind in ends):
        distance = drift.w - drift.centre
        slope = _slope(distance - _mean(distance, weights), drift.relative, weights)
        slope = min(slope, _MOST_GROWTH / duration)
        level = _mean(drift.relative - slope * distance, weights)
        line = _Line(float(level), slope)
    else:
        # The carrier has to be even about a wall or a pole, so the line is 0 there. With two ends it is 0 throughout.
        distance = drift.w
        level = 0.0
        slope = _slope(distance, drift.relative, weights) if len(ends) == 1 else 0.0
        slope = min(slope, _MOST_GROWTH / duration)
        if any(kind in SINGULAR for kind in ends):
            slope = max(slope, -_MOST_DECAY_AT_POLE / duration)
        line = _Line(float(slope * drift.centre[0]), slope)
    folds = abs(drift.relative - slope * distance - level) * drift.width * spread.repeat(samples)
    return line, float(folds.max())


def _slope(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
    """Of the weighted least-squares line through the origin."""
    return _finite((weights * x) @ y / (weights @ x**2))


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    return _finite((values * weights).sum() / weights.sum())


def _finite(value: float) -> float:
    """Any carrier will do where the drift has no value: the checks refuse the model if paths go there."""
    return float(value) if math.isfinite(value) else 0.0
