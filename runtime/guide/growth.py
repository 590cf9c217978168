"""How fast the solution may grow across the mesh or over time, which bounds the sizes of cells and slabs."""

import functools
from typing import NamedTuple

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.planning.plan import Plan

_TINY = 1e-300  # stands for a rate of 0, so that one can divide by it
_NEAR, _DEEP = slice(0, 2), slice(2, 4)  # the fan's two pairs of curves
_LEAST_GAP = 0.05  # of the fan's width: curves that are nearer to each other say nothing of the growth between them


class Interest(NamedTuple):
    """A negative discount, which makes the solution grow by many e-folds where it is large."""

    rate: float  # at its largest on the mesh
    slope: float  # in ξ, towards the mesh's ends


@functools.lru_cache(maxsize=1)  # a plan has several guides in turn
def interest(plan: Plan) -> Interest:
    fan = plan.fan
    discounts = plan.model.inspect(fan.t.repeat(fan.x.shape[1]), fan.x.ravel(), at.DISCOUNT).reshape(fan.x.shape)
    rates = np.fmax(-discounts, _TINY)
    if rates.max() <= _TINY:
        return Interest(_TINY, 0.0)
    slopes = (rates[:, _DEEP] - rates[:, _NEAR]) / abs(fan.at[:, _DEEP] - fan.at[:, _NEAR])
    return Interest(float(rates.max()), float(np.max(slopes, where=np.isfinite(slopes), initial=0)))


def payoff_growth(plan: Plan) -> float:
    """The rate in ξ at which the payoff grows towards the mesh's ends."""
    if not plan.problem.has_payments:
        return _TINY
    places = plan.fan.at[-1]
    sizes = abs(plan.model.inspect(plan.epochs.last[-1], plan.fan.x[-1], at.PAYOFF)[0])
    gaps = abs(places[_DEEP] - places[_NEAR])
    rates = np.log(sizes[_DEEP] / sizes[_NEAR]) / gaps
    is_measured = np.isfinite(rates) & (gaps > _LEAST_GAP * np.ptp(places))
    return float(np.max(rates, where=is_measured, initial=_TINY))
