"""Dates that were surely meant to be checked, but lie past the horizon."""

import numpy as np

from killedsde.runtime.planning.epochs import SAME_TIME

_SIX_DIGITS = 5e-6  # relative. It also covers single precision, even after a sum of many terms
_SIX_DECIMALS = 1e-6
_FEWER_DECIMALS = 4, 5
_CLEARLY_APART = 1e-3  # relative, so that decimals mean nothing in a model whose times are all tiny
_SHARE_OF_SPACING = 0.02  # times on a fine grid come near to anything by chance


def warnings_for(dates: np.ndarray, T: np.ndarray) -> list[str]:
    """`dates` are rising."""
    horizons = np.unique(T[T > 0])
    if not len(dates) or not len(horizons):
        return []
    if missed := _just_missed(dates, horizons[np.isfinite(horizons)]):
        date, horizon = missed
        return [
            f"The date {date!r} lies just past T = {horizon!r}, so the barriers are not checked on it. If the two "
            "are meant to be one, give the same number for both: rounding or single precision may have parted them."
        ]
    if dates[0] > horizons[-1] * (1 + SAME_TIME):
        return [
            f"All dates lie past T = {horizons[-1]:g}, the first at {dates[0]:g}, so the barriers are never checked. "
            "Dates are times from the start, in the same unit as T."
        ]
    return []


def for_events(kind: str, times: np.ndarray, T: np.ndarray) -> list[str]:
    """An event after T is ignored, as a later dividend should be. But one that rounding put there was due."""
    missed = _just_missed(times, np.unique(T[(T > 0) & np.isfinite(T)])) if len(times) else None
    if missed is None:
        return []
    time, horizon = missed
    return [
        f"The {kind} at t = {time!r} lies just past T = {horizon!r}, so it is ignored. If the two are meant to be "
        "one, give the same number for both: rounding or single precision may have parted them."
    ]


def _just_missed(dates: np.ndarray, horizons: np.ndarray) -> tuple[float, float] | None:
    """The latest date that only rounding puts past a horizon, and that horizon."""
    if not len(horizons):
        return None
    nearest = np.searchsorted((dates[:-1] + dates[1:]) / 2, horizons)
    beside = dates[nearest]
    spacing = np.minimum(_spacing(dates)[nearest], _spacing(horizons))
    meets = _differ_by_rounding(beside, horizons) & (abs(beside - horizons) <= _SHARE_OF_SPACING * spacing)
    missed = meets & (beside > horizons * (1 + SAME_TIME))

    # Within a curve, a near miss is chance unless the horizons and the dates were laid out to meet.
    dates_in_range = np.count_nonzero(dates <= horizons[-1])
    if 2 * meets.sum() < min(len(horizons), dates_in_range):
        missed &= (beside == dates[-1]) | (horizons == horizons[-1])
    if not missed.any():
        return None
    return float(beside[missed][-1]), float(horizons[missed][-1])


def _spacing(times: np.ndarray) -> np.ndarray:
    """From each of these rising times to its nearer neighbour."""
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)
    return np.asarray(np.minimum(gaps[:-1], gaps[1:]))


@np.errstate(over="ignore")  # in rounding a huge time, which then equals nothing
def _differ_by_rounding(dates: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    gap = abs(dates - horizons)
    close = gap <= np.maximum(_SIX_DIGITS * horizons, _SIX_DECIMALS)
    for decimals in _FEWER_DECIMALS:
        close |= (horizons.round(decimals) == dates) | (dates.round(decimals) == horizons)
    return np.asarray(close & (gap < _CLEARLY_APART * horizons))
