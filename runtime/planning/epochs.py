"""Time, cut at its dates: those on which a formula breaks, and those on which barriers are checked."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import KILL
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.formulas import Formulas

SAME_TIME = 1e-12  # times this close, relative to their size, are one: 0.1 + 0.2 is the date 0.3
_HAIR = 2e-15  # the relative gap on either side of a checked date
_DEAD = 760.0  # a chance of exp(−this) underflows
_WIDTH_RATIO = 1.5  # between neighbouring times, in following a corridor that narrows
_SIGMA_STEP = 0.1  # e-folds of σ between neighbouring times, in following it
_MOST_HALVINGS, _MOST_TIMES = 12, 20_000  # in doing so
_GRADING = 16.0  # between the dates that lead away from t = 0, if σ is 0 or infinite there
_SINGULAR = 1e-3  # e-folds of σ over the first such stretch, which show that it is
_ACROSS = (np.arange(9) + 0.5) / 9


class Epochs(NamedTuple):
    """By rising time. A chain skips the gap between one's last time and the next one's first."""

    first: np.ndarray
    last: np.ndarray
    dates: np.ndarray  # at the end of each: the date if barriers are checked on it, and else NaN

    def holding(self, t: np.ndarray) -> np.ndarray:
        """A time in a gap belongs to the epoch before it."""
        return np.asarray(np.maximum(self.first.searchsorted(t * (1 - SAME_TIME)) - 1, 0))

    def parted(self, times: np.ndarray) -> "Epochs":
        """With dates at these rising times too, where there are none yet."""
        new = times[times * (1 + SAME_TIME) < self.last[self.holding(times)]]
        places = self.holding(new)
        first, last = (
            np.insert(self.first, places + 1, new * (1 + _HAIR)),
            np.insert(self.last, places, new * (1 - _HAIR)),
        )
        return Epochs(first, last, np.insert(self.dates, places, np.nan))


def cut(formulas: Formulas, end: float, checked: np.ndarray) -> Epochs:
    first, last = formulas.epochs(end).T.copy()
    epochs = Epochs(first, last, np.full(len(first), np.nan))
    if len(checked := checked[(checked > first[0]) & (checked <= end * (1 + SAME_TIME))]):
        epochs = epochs.parted(checked)
        epochs.dates[epochs.holding(checked)] = np.minimum(checked, end)
    return epochs


def _log_sigma(model: Model, t: np.ndarray, x: float) -> np.ndarray:
    return np.asarray(np.log(abs(model.inspect(t, x, at.SIGMA)[0])))


@np.errstate(all="ignore")
def graded(model: Model, epochs: Epochs, x: float) -> Epochs:
    """With dates that crowd towards t = 0, if σ is like a power of t there.

    An epoch's mesh keeps still in w, so the x that it covers grows and shrinks with σ. These dates keep that in bounds.
    """
    first, last = epochs.first[0], epochs.last[0]
    if model.facts.barriers:  # w is then measured from a barrier, and paths would cross every such mesh at speed
        return epochs
    if first == 0 or not np.ptp(_log_sigma(model, first * np.array([1, _GRADING]), x)) > _SINGULAR:
        return epochs
    count = int(np.log(last / first) / np.log(_GRADING))
    return epochs.parted(np.geomspace(first, last, count + 2)[1:-1])


@np.errstate(all="ignore")
def following_sigma(model: Model, epochs: Epochs, times: np.ndarray, x: float) -> tuple[np.ndarray, float]:
    """These times with more where σ changes fast at x, and the e-folds that it rises and falls by within epochs."""
    if not model.facts.timed:
        return times, 0.0
    for _ in range(_MOST_HALVINGS):
        folds = abs(np.diff(_log_sigma(model, times, x)))
        folds[np.isin(times[1:], epochs.first) | ~np.isfinite(folds)] = 0
        coarse = folds > _SIGMA_STEP
        if not coarse.any() or len(times) > _MOST_TIMES:
            break
        times = np.union1d(times, (times[:-1] + times[1:])[coarse] / 2)
    return times, float(folds.sum())


@np.errstate(all="ignore")
def extinction(model: Model, epochs: Epochs, marks: np.ndarray) -> tuple[float, np.ndarray]:
    """When the chance of still being in a corridor has surely underflowed, and times that follow its width till then.

    In a width H, with a drift of at most β, paths die at a rate of at least (π/H − β)²/2 + the discount.
    """
    facts, arrow = model.facts, model.facts.arrow
    times = np.concatenate(
        [epochs.first, epochs.last, np.linspace(epochs.first[0], epochs.last[-1], 9 if facts.timed else 0)]
    )
    times, added = np.union1d(times, marks), marks
    while True:
        points = {at.AT_TIME: np.repeat(arrow * times, len(_ACROSS)), at.AT: np.tile(_ACROSS, len(times))}
        seen = model.probe(("frame", "coefficients"), points, [at.WIDTH, at.DRIFT, at.DECAY]).reshape(3, len(times), -1)
        width, steps = seen[0, :, 0], np.diff(times)
        rate = np.maximum(np.pi / width - 2 * abs(seen[1]).max(axis=1), 0) ** 2 / 2 + np.minimum(seen[2].min(axis=1), 0)
        rates = np.nan_to_num(np.minimum(rate[:-1], rate[1:])) * (facts.ends == (KILL, KILL))
        spent = np.cumsum(rates * steps)
        alive = spent - rates * steps < _DEAD
        coarse = alive & (abs(np.diff(np.log(width))) > np.log(_WIDTH_RATIO)) & (steps > SAME_TIME * times[1:])
        if not coarse.any():
            k = np.argmax(spent >= _DEAD)
            return (times[k + 1] - (spent[k] - _DEAD) / rates[k] if spent[k] >= _DEAD else np.inf), added
        middles = (times[:-1] + steps / 2)[coarse]
        times, added = np.union1d(times, middles), np.union1d(added, middles)
