"""One call of `fit`: checking its arguments, searching, and checking the end of the search by paths."""

import contextlib
import math
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from killedsde.checking import arguments, options
from killedsde.display.progress import Progress
from killedsde.fitting import search
from killedsde.fitting.box import Box
from killedsde.fitting.climbing import Station
from killedsde.fitting.fit import Fit
from killedsde.fitting.information import Information, information
from killedsde.fitting.naming import typed_values
from killedsde.fitting.surface import Surface
from killedsde.fitting.trials import SIDES
from killedsde.result import Result
from killedsde.runtime.errors import InputError

if TYPE_CHECKING:
    from killedsde.fitting.likelihood import Likelihood

#: The standard error that the check by paths aims at, and the most paths that it gives a trial.
_CHECK = {"tol": 0.01, "paths": 4096}
_AGREEMENT, _ERRORS = 0.05, 5.0  # the search's figure may differ from the checked one by this, and so many errors
_USUAL_EVALUATIONS = 60  # only the progress bar needs to know
_MOSTLY_LAPSES = 0.5
_CLOSE_RIVAL = 2.0  # in log likelihood: another maximum within this lies inside the 95% region


class Fitter:
    def __init__(
        self,
        likelihood: "Likelihood",
        bounds: Any,
        start: Any,
        params: Any,
        seed: Any,
        climbs: Any,
        workers: Mapping[str, Any],
    ) -> None:
        self._started = time.perf_counter()
        self._likelihood = likelihood
        self._box = _box(likelihood, bounds, params)
        self._fixed = likelihood.names.checked(params, free=self._box.names)
        self._start = {} if start is None else self._checked_start(start)
        self._seed = options.checked_seed(seed)
        self._climbs = None if climbs is None else arguments.whole("climbs", climbs, 1)
        options.checked_spread(**workers)
        self._workers = workers
        self._bar = Progress(False)
        self._surface = Surface(likelihood, self._box, self._fixed, workers, self._show)
        self._search = search.Search(self._surface, np.random.default_rng(self._seed))

    def fit(self, progress: bool | None) -> Fit:
        self._require_barriers()
        start = np.array([self._start.get(name, np.nan) for name in self._box.names])
        end = None
        with contextlib.closing(Progress(progress)) as self._bar:
            self._bar.begin(1.0)
            try:
                end = self._search.run(self._box.point(start) if self._start else None, self._climbs)
                if end is None:
                    cause = self._surface.refusals[-1]
                    hint = self._likelihood.trials.hint_on_units
                    raise type(cause)(f"every set of parameters that was tried is refused, as in: {cause}{hint}")
                return self._finished(end)
            except KeyboardInterrupt:
                if self._surface.best is None:
                    raise
                return self._interrupted(end)

    def _checked_start(self, start: Any) -> dict[str, float]:
        found = {}
        for name, value in self._likelihood.names.expanded("start", start, self._fixed).items():
            if name not in self._box.names:
                raise InputError(f"start: {name!r} has no bounds, so it is not free. A fixed value goes in params")
            k = self._box.names.index(name)
            found[name] = arguments.real(f"the start of {name!r}", value)
            if not self._box.low[k] <= found[name] <= self._box.high[k]:
                raise InputError(f"the start of {name!r}, {found[name]:g}, is outside its bounds")
        return found

    def _require_barriers(self) -> None:
        trials = self._likelihood.trials
        stray = ~self._likelihood.chances.can_end(trials)
        if stray.any():
            side = next(word for word, code in SIDES.items() if code == trials.side[stray][0])
            raise InputError(
                f"{stray.sum():,} trials end on the {side} side, where the model has no barrier that ends a path. "
                "With one barrier, leave out side."
            )

    def _show(self) -> None:
        share = 1 - math.exp(-self._surface.evaluations / _USUAL_EVALUATIONS)
        height = self._surface.best_height if self._surface.best_height > -math.inf else math.nan
        self._bar.update(lambda: (share, height, math.nan))

    def _finished(self, end: Station) -> Fit:
        found = self._surface.found(end.point, search.POLISHING)
        run = {**self._workers, **_CHECK, "seed": self._seed, "progress": False}
        checked = self._likelihood.evaluated(self._surface.params(end.point), run)
        assert found is not None, "it would have been refused with paths too"

        faults = []
        chance = found.likelihood.mean
        if checked.mean == -math.inf:
            faults.append("under the best parameters found some trials cannot happen. Drop them, or allow a lapse")
        elif (gap := abs(np.log(chance).sum() - checked.mean)) > _AGREEMENT + _ERRORS * checked.stderr:
            faults.append(f"the paths put the log likelihood {gap:.2g} away from the figure that the search saw")
        elif np.mean((1 - found.lapse) * found.unmixed.mean / chance) < 1 - _MOSTLY_LAPSES:
            faults.append("most trials count as lapses, where the likelihood is flat. Check the bounds")
        if end.rise > search.CONVERGED:
            faults.append(f"the log likelihood may still rise by {end.rise:.2g}. Start again from these estimates")

        errors = information(self._box, end.point, end.scores)
        notes = [f"The fit has not converged: {fault}." for fault in faults] + errors.warnings
        hint = self._likelihood.trials.hint_on_units
        if notes and hint:
            notes.insert(0, f"The unit of time may be at fault.{hint}")
        return self._made(end.point, errors.covariance, checked, notes + self._rivals(end), converged=not faults)

    def _interrupted(self, end: Station | None) -> Fit:
        """The best point so far. It has errors only if the search itself had ended."""
        assert self._surface.best is not None
        point = self._surface.best if end is None else end.point
        errors = Information(np.full((len(point), len(point)), np.nan), [])
        if end is not None:
            errors = information(self._box, end.point, end.scores)
        run = {**self._workers, "paths": 0, "rtol": search.CLIMBING, "seed": self._seed, "progress": False}
        unchecked = self._likelihood.evaluated(self._surface.params(point), run)
        notes = ["The fit was interrupted: these are the best parameters so far, unchecked.", *errors.warnings]
        return self._made(point, errors.covariance, unchecked, notes, converged=False, interrupted=True)

    def _rivals(self, end: Station) -> list[str]:
        for other in self._search.maxima:
            gap = end.height - other.height
            if gap < _CLOSE_RIVAL and end.distance(other.point) > 4:
                values = zip(self._box.names, self._box.values(other.point), strict=True)
                place = ", ".join(f"{name} = {value:.4g}" for name, value in values)
                return [f"Another maximum is only {max(gap, 0):.2f} lower, which the errors do not show: {place}."]
        return []

    def _made(
        self,
        point: np.ndarray,
        covariance: np.ndarray,
        log_likelihood: Result,
        notes: list[str],
        converged: bool,
        interrupted: bool = False,
    ) -> Fit:
        surface = self._surface
        box = self._box
        notes = notes + log_likelihood.warnings
        if surface.refusals:
            notes.append(
                f"{len(surface.refusals)} of the {surface.evaluations} sets of parameters that were tried were "
                f"refused, and counted as impossible. The first: {surface.refusals[0]}"
            )
        if surface.underived:
            notes.append(f"Some derivatives were taken by differences, since they were refused: {surface.underived}")
        return Fit(
            params=dict(zip(box.names, box.values(point).tolist(), strict=True)),
            covariance=covariance,
            log_likelihood=log_likelihood,
            converged=converged,
            warnings=notes,
            interrupted=interrupted,
            evaluations=surface.evaluations,
            refused=len(surface.refusals),
            seconds=time.perf_counter() - self._started,
            likelihood=self._likelihood,
            bounds={name: (float(box.low[k]), float(box.high[k])) for k, name in enumerate(box.names)},
            fixed=self._fixed,
            start=self._start,
            climbs=self._climbs,
            seed=self._seed,
        )


def _box(likelihood: "Likelihood", bounds: Any, params: Any) -> Box:
    """With bounds for v, params may still fix v[easy]; and with v in params, bounds may still free v[easy]."""
    names = likelihood.names
    given = typed_values(params)
    pairs = names.expanded("bounds", bounds, given)
    for name in given.keys() & set(bounds.keys()):
        raise InputError(f"{name!r} is in both bounds and params. It is either free or fixed")
    ends = {name: _ends(name, pair) for name, pair in pairs.items() if name not in given}
    if not ends:
        raise InputError('bounds must name at least one parameter to fit, as in {"v": (0, 5)}')
    for name, (low, high) in ends.items():
        if names.base(name) == likelihood.chances.lapse and (low < 0 or high > 1):
            raise InputError(f"the lapse is a share of the trials, so the bounds of {name!r} must lie from 0 to 1")
    lows, highs = np.array(list(ends.values())).T
    return Box(tuple(ends), lows, highs)


def _ends(name: str, pair: Any) -> tuple[float, float]:
    what = f"the bounds of {name!r}"
    ends = arguments.reals(what, pair, infinite=True)
    if ends.shape != (2,):
        raise InputError(f"{what} must be a pair (low, high), not {pair!r:.80}. A fixed value goes in params")
    if not np.isfinite(ends).all():
        raise InputError(f"{what} must be finite, since the search spreads its starts between them")
    if not ends[0] < ends[1]:
        raise InputError(f"{what} must rise, and they are {pair!r}. A fixed value goes in params")
    return float(ends[0]), float(ends[1])
