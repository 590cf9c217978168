"""Where each point's paths start, and with what weights."""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain import driver
from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.planning.plan import Plan

#: By the order of the first step: how far inside a barrier paths start, in standard deviations over the horizon. A
#: formula may switch exactly on it, and a second derivative needs room for its shortest steps.
_HAIRS = 1e-10, 1e-10, 1e-7


class Points(NamedTuple):
    """The points of one job. The quantity is read at x, at the model's time 0 for a value and T for a density."""

    label: np.ndarray  # picks the random numbers
    x0: np.ndarray
    T: np.ndarray
    x: np.ndarray  # by [bank, point]
    inward: np.ndarray  # ±1 if x is a barrier whose flux is wanted, else 0
    tol: np.ndarray  # by [point, output]: a standard error that is good enough, or 0

    def take(self, chosen: np.ndarray | slice) -> "Points":
        return Points(*(values[:, chosen] if values is self.x else values[chosen] for values in self))


class Starts(NamedTuple):
    time: np.ndarray  # the chain's
    state: np.ndarray  # [ξ, P, A, B] by bank and point
    offset: np.ndarray  # by [bank, point]: what the quantity has beside u
    order: int  # how many derivatives the first step takes, with that in a parameter
    rows: np.ndarray  # the driver's


def find_starts(plan: Plan, points: Points) -> Starts:
    facts, (first, last, _) = plan.model.facts, plan.epochs
    if facts.adjoint:
        epoch = plan.epochs.holding(points.T)
        t = np.clip(points.T, 2 * first[0], last[epoch])
    else:  # a model that is free of time serves a shorter horizon by a later start
        t = np.maximum(last[-1] - points.T, first[0]) if facts.guided and not facts.timed else first[0] + 0 * points.T
    state = plan.start(t, points.x if facts.guided else points.x0, points.inward)
    if not np.isfinite(state).all():
        where = points.x[0, np.isfinite(state).all(axis=(0, 1)).argmin()]
        raise InputError(f"sigma vanishes or is not finite at x = {where:.6g}, or on the way there")
    xi, hairless = state[0, 0], len(facts.barriers) == 2
    if facts.barriers:  # rounding may have put a start just outside
        xi[:] = np.where(points.inward != 0, np.round(xi) * hairless, xi).clip(0, 1 if hairless else np.inf)
    order = facts.guided * min(facts.order + (facts.banks > 1 and not points.inward.any()), 2)
    rows = np.zeros((len(t), driver.STATE + facts.banks * at.STATE_ROWS))
    rows[:, driver.LABEL], rows[:, driver.HORIZON], rows[:, driver.TIME] = points.label, points.T, plan.arrow * t
    rows[:, driver.STATE :] = state.T.reshape(len(t), -1)
    if not facts.guided:
        rows[:, driver.TARGET] = plan.start(t, points.x)[0, 0]
    elif facts.barriers:
        hair = _HAIRS[order] * np.minimum(np.sqrt(points.T) / plan.fan.width.max(), 1 if hairless else math.inf)
        rows[:, driver.STATE] = xi.clip(hair, 1 - hair if hairless else np.inf)
    offset = plan.model.inspect(t, points.x, at.OFFSET, tangents=True)[0] if facts.order == 2 else 0 * points.x
    return Starts(plan.arrow * t, state, offset, order, rows)
