"""The answer at rows that are all plain numbers: from the guides alone, or checked by paths."""

import dataclasses
import functools
from typing import Any

import numpy as np

from killedsde.averaging.rows import HORIZON, POINTS, SIDE, START, Rows
from killedsde.checking import parameters
from killedsde.display.progress import Progress
from killedsde.request import Request
from killedsde.running import terms
from killedsde.running.asked import LABELS, Asked
from killedsde.running.jobs import Jobs
from killedsde.running.variants import Variants
from killedsde.runtime.errors import InputError
from killedsde.runtime.sampling import blocks
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Estimates, Run
from killedsde.table import Table

_DECADES_TO_A_GUIDE = 4.5  # of T
_PILOT_PATHS, _PILOT_RTOL = 4096, 1e-6


class Modules:
    """An estimator's own modules, and those of its kin: the same model with another quantity, scheme or `wrt`."""

    def __init__(self, request: Request, source: str) -> None:
        self.request = request
        self.own = Variants(request, source)
        self._kin: dict[Any, Modules] = {}

    def kin(self, **changes: Any) -> "Modules":
        """With these fields of the request changed."""
        changes = {field: value for field, value in changes.items() if getattr(self.request, field) != value}
        if not changes:
            return self
        key = repr(sorted(changes.items()))
        if key not in self._kin:
            request = dataclasses.replace(self.request, **changes)
            self._kin[key] = Modules(request, request.source())
        return self._kin[key]


@dataclasses.dataclass
class Labels:
    """Each point that gets paths has a label, which picks its random numbers."""

    used: int = 0

    def next(self, count: int) -> np.ndarray:
        first = self.used
        self.used = self.used + count
        return np.arange(first, self.used) % LABELS


@dataclasses.dataclass
class Solver:
    """Channel 0 is the quantity, and the others are its derivatives in the names of `wrt`, with the inputs held."""

    modules: Modules
    tables: dict[str, Table]
    run: Run
    progress: Progress
    labels: Labels = dataclasses.field(default_factory=Labels)
    negligible: float = 0.0  # an answer this small needs no relative digits

    @property
    def request(self) -> Request:
        return self.modules.request

    @property
    def channels(self) -> int:
        return 1 + len(self.request.wanted)

    @property
    def direct(self) -> list[int]:
        """The channels of the parameters that are in the model's own formulas, in the order of its outputs."""
        return [1 + k for k, name in enumerate(self.request.wanted) if name in self.request.names]

    @property
    def is_timed(self) -> bool:
        return self.request.is_timed or any("t" in table.axes for table in self.tables.values())

    @functools.cached_property
    def costly(self) -> set[str]:
        """The columns of which each value needs a guide of its own."""
        request = self.request
        if request.kind.adjoint:
            return {*request.names, START}
        return {*request.names, SIDE, HORIZON} if self.is_timed else {*request.names, SIDE}

    def estimate(self, modules: Modules, rows: Rows, goal: Goal, tol: np.ndarray | None = None) -> Estimates:
        """By [row, output]. `tol` is the standard error to reach in each, in place of the goal's."""
        if SIDE in rows.columns and not modules.request.kind.adjoint:
            return self._by_side(modules, rows, goal, tol)
        points = {name: np.asarray(rows.columns[key]) for name, key in POINTS.items() if key in rows.columns}
        values = parameters.for_formulas({name: rows.columns[name] for name in modules.request.names})
        asked = Asked.of(points, values, (rows.size,))
        if not goal.is_unchecked:
            asked = asked._replace(label=self.labels.next(rows.size))
        horizons = points["T"]
        self.run.longest = max(self.run.longest, float(np.max(horizons, where=horizons < np.inf, initial=0)))
        return terms.estimate(Jobs(modules.own, values, self.run, self.progress), asked, goal, tol)

    def _by_side(self, modules: Modules, rows: Rows, goal: Goal, tol: np.ndarray | None) -> Estimates:
        """The backward equation has a solution for each side. The chance of one that has no barrier is 0."""
        found = Estimates(*np.zeros((3, rows.size, max(len(modules.request.varied), 1))))
        codes = np.broadcast_to(rows.columns[SIDE], rows.size)
        rows = rows.only(rows.columns.keys() - {SIDE})
        for code, side in ((-1, "lower"), (0, "both"), (1, "upper")):
            own = np.flatnonzero(codes == code)
            if len(own) and side in (*modules.request.texts, "both"):
                share = goal._replace(share=goal.share * len(own) / rows.size)
                own_tol = None if tol is None else tol[own]
                found.put(own, self.estimate(modules.kin(side=side), rows.take(own), share, own_tol))
        return found

    def at_nodes(self, modules: Modules, rows: Rows, goal: Goal, tol: np.ndarray | None = None) -> Estimates:
        """The same, but a density is 0 at T = 0 even on its point mass, which a law gives no weight."""
        horizons = np.broadcast_to(rows.columns[HORIZON], rows.size)
        chosen = np.flatnonzero(horizons > 0) if modules.request.kind.adjoint else np.arange(rows.size)
        found = Estimates(*np.zeros((3, rows.size, max(len(modules.request.varied), 1))))
        # One mesh serves horizons of very different sizes badly.
        is_timed = (horizons > 0) & (horizons < np.inf)
        longest = horizons.max(where=is_timed, initial=1e-300)
        bands = np.log10(longest / np.where(is_timed, horizons, longest))[chosen] // _DECADES_TO_A_GUIDE
        for band in np.unique(bands):
            own = chosen[bands == band]
            share = goal._replace(share=goal.share * len(own) / len(chosen))
            found.put(own, self.estimate(modules, rows.take(own), share, None if tol is None else tol[own]))
        return found

    def figures(self, rows: Rows, rtol: float, tol: float) -> np.ndarray:
        """From the guides alone, by [row, channel]."""
        guided = self.modules.kin(scheme="lamperti")
        quiet = dataclasses.replace(self, run=dataclasses.replace(self.run), progress=Progress(False))
        found = np.zeros((rows.size, self.channels))
        found[:, :1] = quiet._figures_of(guided.kin(wrt=None), rows, rtol, tol)
        if self.direct:
            found[:, self.direct] = quiet._figures_of(guided, rows, rtol, tol)
        return found

    def _figures_of(self, modules: Modules, rows: Rows, rtol: float, tol: float) -> np.ndarray:
        """Where a guide cannot be resolved, a few paths stand in. Their noise shows in the rule's error."""
        try:
            return self.at_nodes(modules, rows, Goal(0, tol, rtol)).mean
        except InputError as error:
            if "paths=0" not in str(error):
                raise
        groups = rows.only(self.costly).groups()
        if len(groups) == 1:
            self.run = dataclasses.replace(self.run, stream=blocks.SIZING, warnings=[])
            return self.at_nodes(modules, rows, Goal(_PILOT_PATHS, tol, _PILOT_RTOL)).mean
        found = np.empty((rows.size, max(len(modules.request.varied), 1)))
        for own in groups:
            found[own] = self._figures_of(modules, rows.take(own), rtol, tol)
        return found
