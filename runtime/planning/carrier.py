"""Choosing a density's carrier: a Gaussian process whose drift is a line, and how long that stays near the truth.

After that time the guide holds the density itself. By then it has spread enough for a mesh.
"""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import KILL, WALL
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.epochs import Epochs
from killedsde.runtime.planning.fan import NEAR, Fan, trace
from killedsde.runtime.planning.question import Question
from killedsde.runtime.planning.reach import extent

_MOST_FOLDS = 30.0  # by which the density may differ from its carrier, across the mesh
_STEEPEST = (-np.inf, 100.0), (-300.0, 100.0)  # the slope times the duration, without a pole and with: no overflow
_ACROSS, _THROUGHOUT = np.linspace(0.05, 0.95, 7), (np.arange(32) + 0.5) / 32  # where paths go, and the whole mesh
_BRIEFEST = 1e-7  # of the first epoch


class Carrier(NamedTuple):
    lean: float  # its drift at x0
    reversion: float  # and that drift's slope
    until: float


def fit_carrier(question: Question, model: Model, epochs: Epochs, marks: np.ndarray, depth: float) -> Carrier:
    """It lasts for the first epoch at most."""
    first, until, x0 = epochs.first[:1], epochs.last[:1], model.data.constants[slots.X0]
    model = model.having({slots.LEAN: 0.0, slots.REVERSION: 0.0})
    while True:
        own = Epochs(first, until, np.nan * until)
        fan = trace(model, own, marks[marks < until], x0, x0, depth)
        lean, reversion, folds = _line(model, fan)
        # A drift may turn steep between where paths go and where the mesh ends.
        low, high, _ = extent(question, own, fan)
        fitted = model.having({slots.LEAN: lean, slots.REVERSION: reversion})
        folds = np.fmax(folds * (depth / NEAR) ** 2, _folds(fitted, fan.t[-1], low[0], high[0]))
        if not folds > _MOST_FOLDS or until - first < _BRIEFEST * epochs.last[0]:
            return Carrier(lean, reversion, float(until[0]))
        # A line misses a parabola by the reach squared, so the folds go as its cube, and as t^1.5.
        until = first + (until - first) * np.clip(0.8 * (_MOST_FOLDS / folds) ** (2 / 3), 1 / 64, 1 / 2)


def _folds(model: Model, t: float, low: float, high: float) -> float:
    """The integral of what the model's carrier misses the drift by, over a range of ξ."""
    xi, rows = low + (high - low) * _THROUGHOUT, [at.DRIFT, at.CENTRE_T, at.CENTRE, at.WIDTH]
    drift, following, centre, width = model.probe(("frame", "coefficients"), {at.AT_TIME: -t, at.AT: xi}, rows)
    line = model.data.constants[slots.REVERSION] * (xi * width - centre) - following
    return float(np.mean(abs(drift + line) * width) * (high - low))


def _line(model: Model, fan: Fan) -> tuple[float, float, float]:
    """The line that fits the drift where paths go, and about the range of log(density/carrier) that it leaves."""
    ends, low, high = set(model.facts.ends), fan.at[1:, :1], fan.at[1:, 1:2]
    xi = (low + (high - low) * _ACROSS).ravel()
    points = {at.AT_TIME: -fan.t[1:].repeat(len(_ACROSS)), at.AT: xi}
    rows = [at.DRIFT, at.CENTRE_T, at.CENTRE, at.WIDTH]
    drift, following, origin, width = model.probe(("frame", "coefficients"), points, rows)
    drift, weights, free = following - drift, np.diff(fan.t).repeat(len(_ACROSS)), ends <= {KILL}
    # To be even about a wall or a pole, the line has to be 0 there.
    away = xi * width - origin * free
    centred = away - np.average(away, weights=weights) * free
    slope = (weights * centred) @ drift / (weights @ centred**2) * (free or len(model.facts.ends) == 1)
    slope = np.clip(np.nan_to_num(slope), *np.array(_STEEPEST[bool(ends - {KILL, WALL})]) / fan.t[-1])
    level = np.nan_to_num(np.average(drift - slope * away, weights=weights)) * free
    misses = abs(drift - slope * away - level) * width * (high - low).repeat(len(_ACROSS))
    return float(level if free else slope * origin[0]), float(slope), float(misses.max())
