"""Where a model's formulas jump, kink, vanish or change fast, found from their form and by interval arithmetic."""

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from killedsde.runtime.errors import InputError
from killedsde.symbolic.breaks import intervals
from killedsde.symbolic.breaks.boxes import NEAR_ZERO, Boxes, Domain, inside
from killedsde.symbolic.breaks.dates import MOST_DATES, Dates
from killedsde.symbolic.breaks.gaps import NOTHING_SKIPPED, Skipped
from killedsde.symbolic.breaks.landmarks import NO_MARKS, Landmarks, Marks, find_marks, gauges
from killedsde.symbolic.breaks.pieces import Pieces
from killedsde.symbolic.breaks.places import Motions, Places, find_motions, find_places, motionless
from killedsde.symbolic.breaks.roots import Search, TooManyRoots
from killedsde.symbolic.breaks.roughness import Rough, find_rough
from killedsde.symbolic.breaks.switches import factors, jumps, parameters_in, splines, switches
from killedsde.symbolic.breaks.tape import IN_BOTH, IN_T, IN_X, Evaluator, Node, Nodes, Tape, below
from killedsde.symbolic.breaks.zeros import find_zero

__all__ = ["Breaks", "Formulas", "Landmarks", "Motions", "Places", "Rough"]

CLOSED = 1e-7  # share of its first width at which a corridor counts as closed: no path is left in it
_WIDEST = 100.0  # standard deviations: a first width counts as no more than this, since a barrier may stand for none
_EVERYWHERE = np.array([[0.0], [1e300]]), np.array([[-1e300], [1e300]])  # as intervals of t and of x


class _Recording(NamedTuple):
    tape: Tape
    roles: dict[str, Nodes]  # a rebate has a node for each barrier
    coefficients: dict[str, Nodes]  # all but f and the events, which are read on dates alone
    barriers: tuple[Node, Node]
    opening: Node | None  # positive while a corridor is open


class Breaks:
    """The formulas of one estimator, by role. They are put on a tape when first used."""

    def __init__(self, formulas: Mapping[str, sp.Expr]) -> None:
        self._formulas = dict(formulas)

    def __reduce__(self) -> tuple[Any, ...]:
        return Breaks, (self._formulas,)

    def given(
        self, values: Sequence[float], tables: Mapping[int, Pieces] | None = None, deviation: float = math.inf
    ) -> "Formulas":
        """Parameter k has values[k], or is tables[k]. `deviation` is about how far the noise takes a path."""
        widest = _WIDEST * deviation if deviation > 0 else math.inf
        return Formulas(self._recording, [*values, widest], tables)

    @functools.cached_property
    def payoff_parameters(self) -> frozenset[int]:
        """The numbers of those that are in f, and in no other role."""
        recording = self._recording
        elsewhere = parameters_in(sum(recording.coefficients.values(), ()))
        return frozenset(parameters_in(recording.roles.get("f", ()))).difference(elsewhere)

    @functools.cached_property
    def _recording(self) -> _Recording:
        tape = Tape()
        formulas = self._formulas
        roles: dict[str, Nodes] = {role: (tape.record(formulas[role]),) for role in formulas if role != "rebate"}
        barriers = {side: roles[side][0] for side in ("lower", "upper") if side in roles}
        if "rebate" in formulas:
            roles["rebate"] = tuple(tape.record(formulas["rebate"], x=barrier) for barrier in barriers.values())
        lower = barriers.get("lower", tape.number(-math.inf))
        upper = barriers.get("upper", tape.number(math.inf))
        opening = None
        if len(barriers) == 2:
            start = tape.number(NEAR_ZERO)
            width = tape.record(formulas["upper"], t=start) - tape.record(formulas["lower"], t=start)
            widest = tape.parameter(-1)  # which follows the user's own
            opening = upper - lower - CLOSED * width.then("minimum", widest)
        coefficients = {role: roles[role] for role in roles if role.split()[0] not in ("f", "shift", "coupon")}
        return _Recording(tape, roles, coefficients, (lower, upper), opening)


class Formulas:
    """The same with values for the parameters. Arrays `first`, `last`, `low` and `high` give a box for each epoch."""

    def __init__(self, recording: _Recording, values: Sequence[float], tables: Mapping[int, Pieces] | None) -> None:
        self._recording = recording
        self._roles = recording.roles
        self._tables = tables
        self._evaluator = Evaluator(recording.tape, tuple(values), tables)
        self._domain = Domain(self._evaluator, *recording.barriers)
        self._dates: Dates | None = None
        self._closings: dict[float, float | None] = {}
        self._marks: dict[tuple[bytes, bytes], tuple[Marks, Marks]] = {}  # the table and the mesh ask for the same

    def inputs(self, role: str) -> tuple[Any, ...]:
        """The numbers and the tables that a role's formula depends on."""
        tables = self._tables or {}
        values = self._evaluator.parameters
        return tuple(tables.get(k, values[k]) for k in parameters_in(self._roles[role]))

    def _dates_until(self, end: float) -> Dates:
        if (dates := self._dates) is None or dates.end != end:
            dates = self._dates = Dates(self._domain, self._recording.coefficients, end)
        return dates

    @np.errstate(all="ignore")
    def epochs(self, end: float) -> np.ndarray:
        """Rows (first, last): the stretches of [0, end] on which every formula but f is smooth in t.

        Both times are inside the stretch by enough for any rounding to take its branch.
        """
        return self._dates_until(end).epochs

    def skipped(self) -> Skipped:
        """What lies in the gaps between the epochs that were last given."""
        return self._dates.skipped if self._dates else NOTHING_SKIPPED

    @np.errstate(all="ignore")
    def moved_date(self, wrt: Sequence[int], end: float) -> int | None:
        """One of these parameters that shifts a date in (0, end]."""
        return self._dates_until(end).mover(wrt)

    def closing(self, end: float) -> float | None:
        """The last time before two barriers first come within CLOSED of their first distance, if they do by `end`."""
        if end not in self._closings:
            self._closings[end] = self._find_closing(end)
        return self._closings[end]

    @np.errstate(all="ignore")
    def _find_closing(self, end: float) -> float | None:
        if (opening := self._recording.opening) is None:
            return None
        if self._evaluator.at((opening,), NEAR_ZERO)[0] <= 0:
            return 0.0
        if not opening.varies:
            return None
        try:
            roots = Search(self._evaluator, opening, IN_T).roots(Boxes.of(0.0, end, 0.0, 0.0), end).merged()[0]
        except TooManyRoots:
            raise InputError(f"the barriers jump or meet more than {MOST_DATES:,} times by t = {end:.6g}") from None
        before, after = roots.gap
        if not len(before):
            return None
        closed = ~(self._evaluator.at((opening,), np.minimum(after, end))[0] > 0) & (before > 0) & (before < end)
        return float(before[closed.argmax()]) if closed.any() else None

    @np.errstate(all="ignore")
    def places(self, roles: Sequence[str], t: np.ndarray, low: np.ndarray, high: np.ndarray) -> Places:
        """The roots in x of the switches of these roles, at each time t[k], strictly between low[k] and high[k]."""
        found = self._switches(roles)
        if not found:
            return Places(np.empty(0, int), np.empty(0))
        try:
            return find_places(self._evaluator, found, Boxes.of(t, t, low, high))
        except TooManyRoots as crowd:
            raise self._crowded(roles, crowd) from None

    @np.errstate(all="ignore")
    def motions(
        self, roles: Sequence[str], t: np.ndarray, low: np.ndarray, high: np.ndarray, wrt: Sequence[int]
    ) -> Motions:
        """The same for each switch, with how it moves in time and in these parameters.

        All are firm but the payoff's kinks: a derivative in a parameter has to follow them.
        """
        found = self._switches(roles)
        if not found:
            return motionless(len(wrt))
        firm = self._switches([role for role in roles if role != "f"])
        if "f" in roles:
            firm += jumps(self._roles.get("f", ()))
        try:
            return find_motions(self._evaluator, found, Boxes.of(t, t, low, high), wrt, firm)
        except TooManyRoots as crowd:
            raise self._crowded(roles, crowd) from None

    def _switches(self, roles: Sequence[str]) -> Nodes:
        """Those that depend on x, and may have a root."""
        found = switches(tuple(node for role in roles for node in self._roles.get(role, ())), IN_X, IN_BOTH)
        return tuple(switch for switch in found if not self._never_vanishes(switch))

    def _never_vanishes(self, node: Node) -> bool:
        """Whether one enclosure shows that it has no root at any t and x, which spares every search for one.

        The proof stands for later parameter sets and calls too, for as long as the parameters in it keep their values.
        """
        indices = parameters_in((node,))
        if self._tables and not self._tables.keys().isdisjoint(indices):
            return False
        values = [self._evaluator.parameters[k] for k in indices]
        memory = node.tape.memory
        known_values, verdict = memory.get(("never vanishes", node), (None, False))
        if known_values != values:
            least, most = self._evaluator.over((node,), *_EVERYWHERE, loose=True)[0][:, 0]
            verdict = bool(least > 0 or most < 0)
            memory["never vanishes", node] = values, verdict
        return bool(verdict)

    def _crowded(self, roles: Sequence[str], crowd: TooManyRoots) -> InputError:
        return _too_many(" or ".join(role for role in roles if self._switches([role])), crowd)

    def depend_on_time(self, roles: Sequence[str]) -> bool:
        return any(node.varies & IN_T for role in roles for node in self._roles.get(role, ()))

    def knots(self, roles: Sequence[str]) -> np.ndarray:
        """The knots in x of all tables in these roles, in rising order. They are not among the `places`."""
        return self._knots(tuple(node for role in roles for node in self._roles.get(role, ())))

    def _knots(self, nodes: Nodes) -> np.ndarray:
        knots = [self._evaluator.table(spline).x.knots for spline in splines(nodes, IN_X)]
        return np.unique(np.concatenate(knots)) if knots else np.empty(0)

    @np.errstate(all="ignore")
    def dip(self, end: float) -> dict[str, float] | None:
        """A t, an x or both at which a table takes σ to zero or across it, between the barriers and its outer knots.

        Only the factors of σ that hold a table count, so the zero of vol*x at x = 0 is none.
        """
        for factor in factors(self._roles["sigma"]):
            knots = self._knots((factor,))
            if not len(knots) and (factor.varies & IN_X or not splines((factor,), IN_T)):
                continue
            domain = self._domain if len(knots) else self._domain.unbounded()
            boxes = domain.clip(Boxes.of(*self.epochs(end).T, *(knots[[0, -1]] if len(knots) else (0, 0))))
            middles = inside(boxes.t), inside(boxes.x)
            negative = np.broadcast_to(self._evaluator.at((factor,), *middles)[0] < 0, boxes.size)
            found = find_zero(domain, factor, boxes)
            if not found and negative.any() and not negative.all():  # it steps across
                found = float(boxes.t[0, negative.argmax()]), float(middles[1][negative.argmax()])
            if found:
                return {
                    name: at for name, axis, at in zip("tx", (IN_T, IN_X), found, strict=True) if factor.varies & axis
                }
        return None

    @np.errstate(all="ignore")
    def rounding(self, roles: Sequence[str], x: np.ndarray, wrt: Sequence[int] = ()) -> np.ndarray:
        """For a model free of time: how far rounding may move each role, as (1 + parameters, role, place).

        The later rows are for the derivatives in these parameters. The rounding of x itself counts too.
        """
        values = [self._roles[role][0] for role in roles]
        slopes = [_slope_as_computed(node, node.tape.parameter(index)) for index in wrt for node in values]
        boxes = intervals.point(np.zeros(len(x))), intervals.point(x)
        enclosures = np.array(self._evaluator.over((*values, *slopes), *boxes, loose=True))
        return np.asarray((enclosures[:, 1] - enclosures[:, 0]) / 2).reshape(1 + len(wrt), len(roles), len(x))

    @np.errstate(all="ignore")
    def suspects(self, low: float, high: float) -> np.ndarray:
        """For a model free of time: the x in [low, high] at which σ may vanish, or it or b may have a pole.

        A factor or switch that has too many roots to count gives none.
        """
        line = Boxes.of(0.0, 0.0, *np.nextafter([low, high], [-np.inf, np.inf]))
        found = [np.empty(0)]
        for node in {*factors(self._roles["sigma"]), *switches(self._roles["sigma"] + self._roles["b"], IN_X)}:
            with contextlib.suppress(TooManyRoots):
                found.append(find_places(self._evaluator, (node,), line).x)
        return np.unique(np.concatenate(found))

    @np.errstate(all="ignore")
    def rough(self, role: str, order: int, first: Any, last: Any, low: Any, high: Any) -> Rough | None:
        """Where, between the barriers, a role is not finite with `order` continuous derivatives in x, or hides a date.

        Order −1 asks only that it be bounded.
        """
        for node in self._roles.get(role, ()):
            try:
                if node.varies and (rough := find_rough(self._domain, node, order, Boxes.of(first, last, low, high))):
                    return rough
            except TooManyRoots as crowd:
                raise _too_many(role, crowd) from None
        return None

    @np.errstate(all="ignore")
    def zero(self, role: str, first: Any, last: Any, low: Any, high: Any) -> tuple[float, float] | None:
        """A (t, x) on or between the barriers at which a role vanishes, or changes sign within an epoch."""
        for node in self._roles[role]:
            if self._never_vanishes(node):
                continue
            if found := find_zero(self._domain, node, Boxes.of(first, last, low, high)):
                return found
        return None

    @np.errstate(all="ignore")
    def landmarks(self, first: Any, last: Any, low: Any, high: Any) -> Landmarks:
        """Times, and places in each epoch, between which six Gauss points roughly resolve every formula."""
        times, places = self.marks_of_coefficients(first, last, low, high)
        row, x, complete = places
        payoff = self._roles.get("f", ())
        if gauges(payoff, IN_X):
            final = Boxes.of(last, last, low, high).take([-1])
            marks = find_marks(self._evaluator, payoff, self._domain.clip(final), IN_X)
            keys = np.unique(np.append(row + 1j * x, marks.row + 1j * marks.at))  # these sort by row, and then by x
            row = keys.real.astype(int)
            x = keys.imag.copy()
            complete = complete and marks.complete
        return Landmarks(times.at, row, x, complete and times.complete)

    @np.errstate(all="ignore")
    def marks_of_coefficients(self, first: Any, last: Any, low: Any, high: Any) -> tuple[Marks, Marks]:
        """Those times and places for all formulas but the payoff."""
        nodes = sum(self._recording.coefficients.values(), ())
        if not gauges(nodes, IN_BOTH):
            return NO_MARKS, NO_MARKS
        boxes = Boxes.of(first, last, low, high)
        key = boxes.t.tobytes(), boxes.x.tobytes()
        if key not in self._marks:
            if gauges(nodes + self._roles.get("f", ()), IN_X):
                boxes = self._domain.clip(boxes)
            times = find_marks(self._evaluator, nodes, boxes, IN_T)
            self._marks[key] = times, find_marks(self._evaluator, nodes, boxes, IN_X)
        return self._marks[key]

    @np.errstate(all="ignore")
    def marks_of_sigma(self, first: Any, last: Any, low: Any, high: Any) -> Marks:
        """The places alone, and for σ alone."""
        boxes = self._domain.clip(Boxes.of(first, last, low, high))
        return find_marks(self._evaluator, self._roles["sigma"], boxes, IN_X)

    @np.errstate(all="ignore")
    def marks_on(self, role: str, t: float, low: float, high: float) -> np.ndarray:
        """The same places for a role that is read at one time alone."""
        nodes = self._roles.get(role, ())
        if not gauges(nodes, IN_X):
            return np.empty(0)
        return np.asarray(find_marks(self._evaluator, nodes, Boxes.of(t, t, low, high), IN_X).at)


def _slope_as_computed(node: Node, parameter: Node) -> Node:
    """With the rounding of generated code, where the slope of tanh is 1 − tanh², which cancels. The tape's does not."""
    slope = node.slope(parameter)
    for call in below([node]):
        if call.name == "tanh":
            (argument,) = call.arguments
            difference = (1 - call**2) - call.slope(argument)
            slope += node.slope(call) * argument.slope(parameter) * difference
    return slope


def _too_many(role: str, crowd: TooManyRoots) -> InputError:
    return InputError(
        f"{role} has too many jumps or kinks to count, around {crowd.axis} = {np.median(crowd.places):.3g}"
    )
