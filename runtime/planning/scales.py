"""Scales read off the fan, which set a run's free choices and the limits on its steps."""

import math

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.fan import CHANCES, DEVIATIONS, Fan

_LIKELY = abs(DEVIATIONS) <= 4


class Rates:
    """The time scales of the drift β, averaged over where paths spend their time."""

    def __init__(self, model: Model, fan: Fan) -> None:
        end = fan.t[-1]
        weights = np.diff(fan.t)[:, None] / end * CHANCES
        w, drift, slope = fan.w[1:], fan.drift[1:], fan.slope[1:]

        def typical(values: np.ndarray) -> float:
            return float(np.sqrt((weights[:, : values.shape[1]] * values**2).sum()))

        self.speed = typical(drift)
        self.stiffest = float(abs(fan.slope[:, _LIKELY]).max())
        self.reversion = typical(np.minimum(slope, 0)) - min(fan.slope[:, _LIKELY].min(), 0) / 2
        self.repulsion = typical(np.maximum(slope, 0)) + max(fan.slope[:, _LIKELY].max(), 0) / 2
        curvature = abs(np.diff(slope)) / (abs(np.diff(w)) + 1e-3 * math.sqrt(end))
        # A step of length Δ misses about β''·Δ of the drift through its noise, and jerk·Δ²/2 by moving on.
        jerk = typical(curvature * drift[:, :-1] ** 2)
        self.trend = 0.0
        if model.module.facts.timed:
            lag = 1e-3 * np.diff(fan.t)[:, None]
            seen = model.probe("survey", fan.t[1:, None] - lag * np.arange(1, 4)[:, None, None], w[:, _LIKELY])
            with np.errstate(all="ignore"):
                trend, bend = (np.nan_to_num(np.diff(seen["drift"], n, axis=0)[0] / lag**n) for n in (1, 2))
                turn = np.nan_to_num(np.diff(seen["slope"], axis=0)[0] / lag * drift[:, _LIKELY])
            self.trend = float(np.sqrt(weights.sum(axis=1) @ (trend**2).max(axis=1)))
            jerk += float(np.sqrt((weights[:, _LIKELY] * (abs(bend) + abs(turn)) ** 2).sum()))
        self.safe = max(0.5 * typical(slope), 1.2 * typical(curvature) * end**0.5, (6 * end * jerk**2) ** 0.25)


def corridor_caps(times: np.ndarray, widths: np.ndarray, longest: float, slope: float) -> tuple[np.ndarray, float]:
    """Caps that keep τ = sinh(κΔ)/κ below H₀H₁/5, as the image series needs, and the steps that they force."""
    if not (widths > 0).all():
        raise InputError("sigma vanishes or is not finite between the barriers. Move a barrier past that point.")
    caps = np.empty(len(times) - 1)
    for k in range(len(caps)):
        reach = np.searchsorted(times, times[k + 1] + min(longest, widths[k : k + 2].max() ** 2 / 5))
        cap = widths[k : reach + 1].min() ** 2 / 5
        z = max(slope * min(cap, longest), 1e-9)
        caps[k] = min(longest, cap * z / math.sinh(z))
    # Rounded down to a few levels, so that the driver has few rows to look through.
    caps = caps.max() / 1.3 ** np.ceil(np.log(caps.max() / caps) / math.log(1.3) - 1e-9)
    changes = np.diff(caps, prepend=0) != 0
    return np.column_stack([times[:-1], caps])[changes], float((np.diff(times) / caps).sum())


def crude_value(model: Model, fan: Fan) -> float:
    """A crude value. A path that ends beyond a barrier has a twin that met it and came back."""
    seen, end = model.probe("inspect", fan.t[-1], fan.x[-1]), fan.t[-1]
    survival = max(0.0, 1 - 2 * float(CHANCES @ fan.hit[-1]))
    with np.errstate(all="ignore"):
        level = survival * (CHANCES @ (seen["payoff"] * np.exp(-end * np.maximum(seen["discount"], 0))))
    return float(level) if np.isfinite(level) else 0.0
