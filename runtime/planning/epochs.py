"""Time, cut at its dates: those on which a formula breaks, and those on which barriers are checked."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.kolmogorov import problem_of
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import KILL
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.formulas import Formulas

SAME_TIME = 1e-12  # times this close, relative to their size, are one: 0.1 + 0.2 is the date 0.3
_DATE_GAP = 2e-15  # the relative gap on either side of a checked date
_UNDERFLOW = 760.0  # a chance of exp(−this) underflows
_WIDTH_RATIO = 1.5  # between neighbouring times, in following a corridor that narrows
_CORRIDOR_TIMES = 9  # that are tried first, in a corridor that depends on time
_SIGMA_STEP = 0.1  # e-folds of σ between neighbouring times, in following it
_MOST_HALVINGS = 12  # of the steps between those times
_MOST_TIMES = 20_000
_GRADING = 16.0  # between the dates that lead away from t = 0, if σ is 0 or infinite there
_SINGULAR = 1e-3  # e-folds of σ over the first such stretch, which show that it is
_ACROSS = (np.arange(9) + 0.5) / 9  # the places in ξ at which a corridor's drift is read


class Epochs(NamedTuple):
    """By rising time. A chain skips the gap between one's last time and the next one's first."""

    first: np.ndarray
    last: np.ndarray
    dates: np.ndarray  # at the end of each: the date on which barriers are checked, which only `checked` ones have

    @classmethod
    def unchecked(cls, first: np.ndarray, last: np.ndarray) -> "Epochs":
        return cls(first, last, np.full(len(first), np.nan))

    @property
    def checked(self) -> np.ndarray:
        """By epoch: whether barriers are checked at its end."""
        return np.asarray(~np.isnan(self.dates))

    def holding(self, t: np.ndarray) -> np.ndarray:
        """The epoch of each time. A time in a gap belongs to the epoch before it."""
        return np.asarray(np.maximum(self.first.searchsorted(t * (1 - SAME_TIME)) - 1, 0))

    def parted(self, times: np.ndarray) -> "Epochs":
        """With dates at these rising times too, where there are none yet."""
        new = times[times * (1 + SAME_TIME) < self.last[self.holding(times)]]
        if not len(new):
            return self._replace(dates=self.dates.copy())
        places = self.holding(new)
        first = np.insert(self.first, places + 1, new * (1 + _DATE_GAP))
        last = np.insert(self.last, places, new * (1 - _DATE_GAP))
        return Epochs(first, last, np.insert(self.dates, places, np.nan))


def cut(formulas: Formulas, end: float, checked: np.ndarray) -> Epochs:
    """The epochs up to the time `end`. Barriers are checked on the dates `checked`."""
    first, last = formulas.epochs(end).T.copy()
    epochs = Epochs.unchecked(first, last)
    if len(checked):
        checked = checked[(checked > first[0]) & (checked <= end * (1 + SAME_TIME))]
        epochs = epochs.parted(checked)
        epochs.dates[epochs.holding(checked)] = np.minimum(checked, end)
    return epochs


def _log_sigma(model: Model, t: np.ndarray, x: float) -> np.ndarray:
    return np.asarray(np.log(abs(model.inspect(t, x, at.SIGMA)[0])))


def graded(model: Model, epochs: Epochs, x: float) -> Epochs:
    """With dates that crowd towards t = 0, if σ is like a power of t there.

    An epoch's mesh keeps still in w, so the x that it covers grows and shrinks with σ. These dates keep that in bounds.
    """
    first = epochs.first[0]
    last = epochs.last[0]
    if model.facts.barriers:  # w is then measured from a barrier, and paths would cross every such mesh at speed
        return epochs
    if first == 0 or not np.ptp(_log_sigma(model, first * np.array([1, _GRADING]), x)) > _SINGULAR:
        return epochs
    count = int(np.log(last / first) / np.log(_GRADING))
    return epochs.parted(np.geomspace(first, last, count + 2)[1:-1])


def following_sigma(model: Model, epochs: Epochs, times: np.ndarray, x: float) -> tuple[np.ndarray, float]:
    """These times with more where σ changes fast at x, and the e-folds that it rises and falls by within epochs."""
    if not model.facts.sigma_moves:
        return times, 0.0
    for _ in range(_MOST_HALVINGS):
        folds = abs(np.diff(_log_sigma(model, times, x)))
        crosses_date = np.isin(times[1:], epochs.first)
        folds[crosses_date | ~np.isfinite(folds)] = 0
        coarse = folds > _SIGMA_STEP
        if not coarse.any() or len(times) > _MOST_TIMES:
            break
        times = np.union1d(times, (times[:-1] + times[1:])[coarse] / 2)
    return times, float(folds.sum())


class Extinction(NamedTuple):
    time: float | None  # by which the chance of still being in the corridor has surely underflowed, if it does
    marks: np.ndarray  # those that were given, and more times that follow the corridor's width until then


def extinction(model: Model, epochs: Epochs, marks: np.ndarray) -> Extinction:
    """For a model with two ends."""
    times = np.concatenate([epochs.first, epochs.last, marks])
    if model.facts.timed:
        times = np.append(times, np.linspace(epochs.first[0], epochs.last[-1], _CORRIDOR_TIMES))
    times = np.unique(times)
    while True:
        width, rates = _death_rates(model, times)
        steps = times[1:] - times[:-1]
        decay = np.cumsum(rates * steps)  # e-folds of the chance of being alive, by the end of each step
        alive = decay - rates * steps < _UNDERFLOW
        narrows_fast = abs(np.diff(np.log(width))) > np.log(_WIDTH_RATIO)
        coarse = alive & narrows_fast & (steps > SAME_TIME * times[1:])
        if not coarse.any():
            break
        middles = (times[:-1] + steps / 2)[coarse]
        times = np.union1d(times, middles)
        marks = np.union1d(marks, middles)
    dead = decay >= _UNDERFLOW
    if not dead.any():
        return Extinction(None, marks)
    step = dead.argmax()
    return Extinction(times[step + 1] - (decay[step] - _UNDERFLOW) / rates[step], marks)


def _death_rates(model: Model, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A corridor's width at these times, and the least rate at which paths die between each two.

    In a width H, with a drift of at most β, that is (π/H − β)²/2 + the discount. Twice the drift that is seen stands
    for β.
    """
    chain_times = problem_of(model.facts).chain_time(times)
    points = {at.AT_TIME: chain_times.repeat(len(_ACROSS)), at.AT: np.tile(_ACROSS, len(times))}
    seen = model.probe(("frame", "coefficients"), points, [at.WIDTH, at.DRIFT, at.DECAY])
    widths, drift, discount = seen.reshape(3, len(times), len(_ACROSS))
    width = widths[:, 0]
    if model.facts.ends != (KILL, KILL):
        return width, np.zeros(len(times) - 1)
    rate = np.maximum(np.pi / width - 2 * abs(drift).max(axis=1), 0) ** 2 / 2 + np.minimum(discount.min(axis=1), 0)
    return width, np.nan_to_num(np.minimum(rate[:-1], rate[1:]))
