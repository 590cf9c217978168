"""The likelihood as the search sees it: over the unit cube, from the guides alone, and with no refusal ending it."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from killedsde.fitting.box import Box
from killedsde.fitting.chances import Found, Runs
from killedsde.fitting.screening import Screen
from killedsde.fitting.search import SCREENING
from killedsde.laws import names_in
from killedsde.runtime.errors import KilledSDEError

if TYPE_CHECKING:
    from killedsde.fitting.likelihood import Likelihood

#: The search counts a trial that cannot happen as this likely, so that it can tell one such trial from a hundred.
_LEAST = 1e-300
_DIFFERENCE = 1e-3  # in the unit cube, where a derivative is refused


class _Visit(NamedTuple):
    point: np.ndarray
    rtol: float
    found: Found | None  # None if it was refused


class Surface:
    """`watch` is called after each evaluation."""

    def __init__(
        self,
        likelihood: "Likelihood",
        box: Box,
        fixed: Mapping[str, Any],
        options: Mapping[str, Any],
        watch: Callable[[], None],
    ) -> None:
        self._likelihood = likelihood
        self._box = box
        self._fixed = fixed
        self._options = options
        self._watch = watch
        trials = likelihood.trials
        chances = likelihood.chances
        bases = [likelihood.names.base(name) for name in box.names]
        self.family = np.unique(bases, return_inverse=True)[1]
        self.needs_solve = np.isin(bases, chances.solved_names(fixed))
        self.rough = np.isin(bases, names_in(chances.delay)) & bool(chances.lapse)

        self._screen = Screen(likelihood)
        # A density times the spread of the times is about 1 for an ordinary trial, whatever the unit of time.
        self._units = np.where(trials.censored, 1.0, 4 * trials.time.std() or 1.0)
        self._last: _Visit | None = None

        self.evaluations = 0
        self.refusals: list[KilledSDEError] = []
        self.underived: KilledSDEError | None = None  # why the scores are taken by differences, if they are
        self.best: np.ndarray | None = None  # the highest point so far; until a climb starts, by screening
        self.best_height = -math.inf
        self._best_screened = -math.inf

    def params(self, point: np.ndarray) -> dict[str, Any]:
        return {**self._fixed, **dict(zip(self._box.names, self._box.values(point).tolist(), strict=True))}

    def screen(self, points: np.ndarray) -> np.ndarray:
        params = self.params(points[0])
        for k in np.flatnonzero(~self.needs_solve):
            params[self._box.names[k]] = self._box.values(points)[:, k]
        found = self._evaluated(lambda: self._screen.of(params, self._runs(SCREENING)))
        if found is None:
            return np.full(len(points), -np.inf)
        heights = np.log(np.maximum(found.likelihood.mean, _LEAST)).sum(axis=-1)
        heights = np.broadcast_to(heights, len(points))
        if self.best_height == -math.inf and heights.max() > self._best_screened:
            self._best_screened = float(heights.max())
            self.best = points[heights.argmax()]
        return heights

    def found(self, point: np.ndarray, rtol: float) -> Found | None:
        """The last visit is kept, since the scores are asked for where the logarithms just were."""
        if self._last is None or self._last.rtol != rtol or not np.array_equal(self._last.point, point):
            likelihood = self._likelihood
            values = likelihood.names.spread(self.params(point))
            runs = self._runs(rtol)
            wrt = [] if self.underived else likelihood.names.bases(self._box.names)
            found = self._evaluated(lambda: likelihood.chances.of(likelihood.trials, values, runs, wrt))
            self._last = _Visit(point.copy(), rtol, found)
        return self._last.found

    def logs(self, point: np.ndarray, rtol: float) -> np.ndarray:
        found = self.found(point, rtol)
        if found is None:
            return np.full(len(self._units), np.nan)
        logs = np.log(np.maximum(found.likelihood.mean, _LEAST))
        if logs.sum() > self.best_height:
            self.best = point.copy()
            self.best_height = float(logs.sum())
        return np.asarray(logs + np.log(self._units))

    def scores(self, point: np.ndarray, rtol: float) -> np.ndarray:
        found = self.found(point, rtol)
        assert found is not None, "the search asks for scores only where it has logarithms"
        values = self._likelihood.names.spread(self.params(point))
        try:
            scores = self._likelihood.scores(values, self._box.names, found, self._runs(rtol)).mean
        except KilledSDEError as error:
            self.underived = self.underived or error
            return self._differences(point, rtol)
        return np.where(found.likelihood.mean[:, None] > _LEAST, scores * self._box.rates(point), 0)

    def _differences(self, point: np.ndarray, rtol: float) -> np.ndarray:
        """For a model that has no derivative in some parameter, such as the time at which its drift switches.

        A trial depends on one label of a parameter alone, so all its labels move at once.
        """
        middle = self.logs(point, rtol)
        scores = np.zeros((len(middle), len(point)))
        for family in np.unique(self.family):
            change = np.zeros(len(middle))
            span = np.zeros(len(point))
            for way in (-1, 1):
                moved = np.clip(point + way * _DIFFERENCE * (self.family == family), 0, 1)
                logs = self.logs(moved, rtol)
                if not np.isnan(logs).any():
                    change += way * (logs - middle)
                    span += abs(moved - point)
            for k in np.flatnonzero(span):
                scores[:, k] = np.where(self._likelihood.names.applies(self._box.names[k]), change / span[k], 0)
        return scores

    def _runs(self, rtol: float) -> Runs:
        return Runs({**self._options, "paths": 0, "rtol": rtol, "progress": False})

    def _evaluated(self, evaluate: Callable[[], Found]) -> Found | None:
        try:
            found = evaluate()
        except KilledSDEError as error:
            self.refusals.append(error.with_traceback(None))
            found = None
        self.evaluations += 1
        self._watch()
        return found
