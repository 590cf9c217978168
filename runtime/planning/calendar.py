"""What happens on each date: which barriers are checked, which coupon is paid and which shift is made."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from killedsde.runtime.native.facts import CHECKS_LOWER, CHECKS_UPPER, COUPON_NUMBER, SHIFT_NUMBER
from killedsde.runtime.planning import schedule
from killedsde.runtime.planning.epochs import SAME_TIME

_PAST = 1e-11  # relative: a time that is surely after a date, and too little so for paths to have moved


class Calendar(NamedTuple):
    dates: np.ndarray  # rising
    #: By [item, date]. The items are CHECKS_LOWER and the rest: 1 or 0, or the number of a formula, or 0 for none.
    entries: np.ndarray

    @classmethod
    def of(
        cls,
        checks: Mapping[str, Sequence[float]],
        shifts: tuple[Sequence[float], Sequence[int]],
        coupons: tuple[Sequence[float], Sequence[int]],
    ) -> "Calendar":
        """From the dates of each barrier, and the times and the numbers of the events. Near times are one date."""
        items: dict[int, tuple[Sequence[float], Sequence[int] | int]] = {
            CHECKS_LOWER: (checks.get("lower", ()), 1),
            CHECKS_UPPER: (checks.get("upper", ()), 1),
            SHIFT_NUMBER: shifts,
            COUPON_NUMBER: coupons,
        }
        dates = np.unique(np.concatenate([times for times, _ in items.values()]))
        dates = dates[np.diff(dates, prepend=-np.inf) > 4 * SAME_TIME * dates]
        entries = np.zeros((len(items), len(dates)))
        for item, (times, values) in items.items():
            entries[item, dates.searchsorted(times, "right") - 1] = values
        return cls(dates, entries)

    def packed(self) -> np.ndarray:
        """For generated code, which reads the entries of the date that is nearest to a time."""
        return by_date(self.dates, self.entries)

    def numbers(self, item: int, dates: np.ndarray) -> np.ndarray:
        """That item on these dates. It is 0 where there is NaN for no date."""
        nearest = self.dates.searchsorted(dates * (1 - 2 * SAME_TIME)).clip(max=len(self.dates) - 1)
        return np.where(np.isnan(dates), 0, self.entries[item, nearest]).astype(int)

    def past_shifts(self, T: np.ndarray) -> np.ndarray:
        """Horizons for a density. One that falls on a shift is moved just past it, since the shift comes first."""
        times = self.dates[self.entries[SHIFT_NUMBER] > 0]
        if not len(times):
            return T
        nearest = times[times.searchsorted(T * (1 - SAME_TIME)).clip(max=len(times) - 1)]
        return np.where(abs(T - nearest) <= SAME_TIME * T, nearest * (1 + _PAST), T)


def by_date(dates: np.ndarray, entries: np.ndarray, filler: float = 0.0) -> np.ndarray:
    """A schedule whose items are constant around each date, from entries by [item, date].

    If there are no dates, each item is the `filler`.
    """
    if not len(dates):
        return schedule.packed(np.array([0.0, 1.0]), np.full((len(entries), 1, 1), filler))
    edges = np.concatenate([dates[:1] - 1, (dates[:-1] + dates[1:]) / 2, 2 * dates[-1:] + 1])
    return schedule.packed(edges, entries[:, :, None])
