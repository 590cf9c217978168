"""Ends of the domain at which σ vanishes like a power, or the drift grows like 1/x.

In w such an end has the drift γ/w. What paths do there follows from γ, and from whether the user put a barrier on it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.kolmogorov import Problem, problem_of
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import ABSORBS, DISTANT, END_ROUNDING, KILL, REMOTE, RETURNS, STAYS, WALL
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import far, schedule
from killedsde.runtime.planning.bessel import bessel_table
from killedsde.runtime.planning.formulas import Formulas
from killedsde.runtime.planning.limits import Limits, arrives, is_power, limits_at, points_beside
from killedsde.runtime.planning.sides import SIDES, Side

_FURTHEST_EXPONENT = 0.97  # of σ. Above it, paths would need x below the range of doubles to come near
_MOST_GAMMA = 40.0  # that a kernel takes, lest wᵞ overflow
_STEEP_GAMMA = 4.0  # which it takes in place of any larger one
LEAST_LOOSE_GAMMA = 0.7  # above this the weights stay tame when the kernel's γ is not quite the model's
_TOLERANCE = 1e-12  # on a schedule of γ
_ORDER_ROOM = 0.04  # of ν + 1: how far a Bessel table goes beyond the orders that occur, to give derivatives in them
#: How near a singular end the formulas are read, as a share of the model's scale in w.
_CLAMP = 1e-4
#: The same where they have fewer digits: at an end that is not x = 0, and in a density's derivatives.
_WIDE_CLAMP = 1e-3
_WHEN = (1 + schedule.NODES) / 2  # the shares of each epoch at which an end is examined
_SEARCH = 1e4  # ends are looked for out to so many times |x0| + σ√T


class End(NamedTuple):
    side: str
    kind: str
    place: float
    beside: tuple[float, ...] = ()  # two x at which its limits are read
    exponent: float = 0.0  # of σ
    gamma: float = 0.0  # the kernel's; or its least, if that follows the model's
    exact: bool = True  # the kernel's γ is the model's, at all times and in every bank
    clamp: float = _CLAMP
    leaky: bool = False  # the drift carries paths through it, where no kernel follows
    reached: bool = False  # paths get to it, though it is infinitely far in w and so left out
    out_of_reach: bool = False  # it is a barrier, or a stand-in for one, that paths were judged not to reach

    @property
    def inward(self) -> int:
        """The direction in x that leads from it into the domain."""
        return SIDES[self.side].inward

    @property
    def rounding(self) -> float:
        """A path that is shifted to within this distance of it is on it."""
        return END_ROUNDING * abs(self.place)

    def order(self, gamma: Any) -> Any:
        """Of the Bessel function."""
        return gamma - 0.5 if self.kind == RETURNS else 0.5 - gamma

    @property
    def power(self) -> float:
        """The density goes as this power of w."""
        return 2 * self.gamma if self.kind == RETURNS else 1.0


def _classified(end: End, limits: Limits, barrier: str | None, problem: Problem) -> End:
    """With its kind and its γ. `barrier` is KILL or WALL if the user put one on it.

    Near an end that paths come back from, a kernel with the wrong γ has a pole in its defect. So it follows the
    model's through time, which it cannot under a carrier. Elsewhere it may keep one γ.
    """
    where = f"near x = {end.place:.6g}"
    gamma = limits.gamma
    least = float(gamma[0].min())
    most = float(gamma[0].max())
    fits = max(most, -least) <= _MOST_GAMMA and bool(np.isfinite(gamma).all())
    # These two are by bank.
    steady = np.ptp(gamma, axis=1) < 1e-9 * (1 + abs(gamma[:, 0]))
    pulled = (limits.pull != 0).any(axis=1)
    if barrier is None:
        led_away = (limits.drift > 0).any() and end.exponent > 0
        is_reflected = bool(pulled[0] or led_away)
    else:
        is_reflected = barrier == WALL

    def returns(gamma: float) -> bool:
        """Paths never arrive if γ ≥ ½, and can never leave if γ ≤ −½."""
        return gamma >= 0.5 or (gamma > -0.5 + 1e-9 and is_reflected)

    if returns(least):
        exact = fits and bool(steady.all() or not problem.has_carrier)
        if not (exact or steady[0]) and least < LEAST_LOOSE_GAMMA:
            fault = f"{where} the drift over sigma² changes with time while paths come close, which is not supported"
            raise InputError(f"{fault} for a density" if problem.has_carrier else fault)
        return end._replace(kind=RETURNS, gamma=_STEEP_GAMMA if least > _MOST_GAMMA else least, exact=exact)
    if returns(most):
        raise _fickle(end)
    if least == -math.inf:
        raise InputError(f"{where} the drift drives paths into the end faster than 1/distance, which is not supported")
    if barrier is None and pulled[1:].any() and most > -0.5 - 1e-9:
        raise InputError(
            f"wrt: the parameter decides whether paths stay at x = {end.place:.6g}, so there is no derivative"
        )
    kind = ABSORBS if barrier == KILL else STAYS
    return end._replace(kind=kind, gamma=max(most, -_MOST_GAMMA), exact=fits and bool(steady.all()))


def _fickle(end: End) -> InputError:
    return InputError(
        f"near x = {end.place:.6g} paths are absorbed at some times and not at others, which is not supported"
    )


@np.errstate(all="ignore")
def find_ends(model: Model, formulas: Formulas, x0: np.ndarray, end: float, varied: tuple[int, ...]) -> tuple[End, ...]:
    """The nearest on each side of the starts that no barrier shields, from the program that knows of none."""
    facts = model.facts
    if not (facts.guided and (facts.may_end or facts.barriers)):
        return ()
    search = _Search(model, formulas, x0, end, varied)
    ends = search.singular_ends() if facts.may_end else []
    taken = {own.side for own in ends}
    for side in SIDES.values():
        if side.name in facts.barriers and side.name not in taken and (found := search.far_barrier(side)):
            ends.append(found)
    return tuple(ends)


@dataclasses.dataclass
class _Search:
    model: Model
    formulas: Formulas
    x0: np.ndarray
    horizon: float
    varied: tuple[int, ...]

    def __post_init__(self) -> None:
        if self.model.facts.timed:
            self.first, self.last = self.formulas.epochs(self.formulas.closing(self.horizon) or self.horizon).T
            self.times = (self.first[:, None] + (self.last - self.first)[:, None] * _WHEN).ravel()
        else:
            self.first = self.last = self.times = np.zeros(1)
        self.middle = float(self.x0[len(self.x0) // 2])
        # σ at the middle start, and the lower and the upper barrier: each by time.
        self.sigma, *self.levels = self.model.inspect(self.times, self.middle, at.SIGMA, at.LOWER_LEVEL, at.UPPER_LEVEL)
        deviation = abs(self.sigma[0]) * math.sqrt(self.horizon) if math.isfinite(self.sigma[0]) else 0.0
        self.scale = abs(self.middle) + deviation or 1.0

    def singular_ends(self) -> list[End]:
        """The ends at a zero of σ or a pole of b."""
        # Beside a zero, σ at the start says little of how far paths go.
        further_out = self.model.inspect(self.times[0], self.middle + np.array([-1, 1]) * self.scale, at.SIGMA)[0]
        deviation = abs(further_out).max(where=np.isfinite(further_out), initial=0) * math.sqrt(self.horizon)
        searched = _SEARCH * np.clip(deviation, self.scale, _SEARCH * self.scale)
        low = np.array([self.x0.min() - searched])
        high = np.array([self.x0.max() + searched])
        try:
            found = self.formulas.motions(["sigma", "b"], self.times[:1], low, high, self.varied)
            breaks = np.unique(found.x[~found.moves]).tolist() if len(found.x) else []
            moved = found.x[found.velocity.any(axis=1)].tolist()
        except InputError:  # there are endlessly many, so the checks will meet the nearest
            breaks = []
            moved = []
        if self.model.facts.shifts:  # they may take paths to a zero at which no formula breaks
            breaks = np.union1d(breaks, self.formulas.suspects(low[0], high[0])).tolist()
        ends = [end for side in SIDES.values() if (end := self._nearest(side, breaks, moved))]
        if len(ends) == 2 and ends[0].place == ends[1].place:
            return ends[:1]  # paths that start on an end could go either way, and are taken to go up
        return ends

    def _candidates(self, side: Side, breaks: list[float]) -> list[float]:
        """The places on this side of the starts that may be an end and that paths may reach, the nearest first."""
        start = side.outermost(self.x0)
        places = sorted((x for x in breaks if side.outward * (x - start) >= 0), key=lambda x: side.outward * x)
        if side.name not in self.model.facts.barriers:
            return places
        level = self.levels[side.number]
        furthest = side.outermost(level)
        if not (self.model.inspect(self.times, level, at.SIGMA)[0] * self.sigma > 0).all():
            # σ vanishes on the way to the barrier, though no formula need break there.
            low, high = sorted([furthest, start + side.inward * 1e-9 * self.scale])
            count = len(self.first)
            if zero := self.formulas.zero("sigma", self.first, self.last, np.full(count, low), np.full(count, high)):
                _, x = zero
                places.append(x)
        return [x for x in places if not side.outward * (x - furthest) > 1e-12 * abs(x)]

    def _nearest(self, side: Side, breaks: list[float], moved: list[float]) -> End | None:
        """The end on this side, if it has one that matters. A parameter moves the breaks that are `moved`."""
        for place in self._candidates(side, breaks):
            beside = points_beside(self.model, self.times[0], place, side.inward, self.scale)
            limits = limits_at(self.model, self.times, place, beside)
            exponent = float(limits.exponent[0])
            pull = limits.pull[0]
            if math.isnan(exponent) or np.isnan(pull).any():
                continue
            if pull.any() or is_power(self.model, self.times[0], place, beside) or self._is_root(side, place):
                return self._end_at(End(side.name, "", place, beside, exponent), limits, place in moved)
        return None

    def _is_root(self, side: Side, place: float) -> bool:
        """Whether a barrier lies on the root of a power such as x⁰. The closed form of w cannot start there."""
        if self.model.facts.tabulated or self.levels[side.number][0] != place:
            return False
        start = {at.AT_TIME: self.times[0], at.STATE: self.middle}
        return not np.isfinite(self.model.having({slots.SIGN: 1.0}).probe(("start",), start, [at.AT])).all()

    def _end_at(self, end: End, limits: Limits, is_moved: bool) -> End | None:
        """What becomes of a singular place, whose kind is not known yet."""
        model = self.model
        side = SIDES[end.side]
        barrier = side.kind(model.facts)
        slack = 1e-12 * abs(end.place)
        clearance = side.inward * (self.levels[side.number] - end.place)  # of the barrier from the place, by time
        ever_shielded = barrier is not None and clearance.max() > slack
        if end.exponent > _FURTHEST_EXPONENT:  # it is as good as infinitely far in w
            if ever_shielded:
                stand_in = far.out_of_reach(model, self.times, side.outermost(self.x0), end.place, self.horizon)
                return End(end.side, DISTANT, stand_in)
            if barrier:
                reached = arrives(model, self.times, end.place, end.beside, end.exponent)
                return End(end.side, REMOTE, end.place, reached=reached)
            return End(end.side, REMOTE, end.place) if model.facts.shifts else None
        if ever_shielded:
            return None

        if barrier and not clearance.min() >= -slack:  # the barrier lies beyond it
            barrier = None
        if barrier and model.inspect(self.times, self.middle, side.level, tangents=True)[0, 1:].any():
            is_moved = True
        if is_moved:
            raise InputError(
                f"wrt: the parameter moves the end at x = {end.place:.6g}, or its barrier. That is not supported"
            )
        problem = problem_of(model.facts)
        end = _classified(end, limits, barrier, problem)
        has_few_digits = end.place != 0 or (problem.conserves_mass and model.facts.banks > 1 and end.kind == RETURNS)
        return end._replace(clamp=_WIDE_CLAMP if has_few_digits else _CLAMP, leaky=self._is_leaky(end, limits))

    def _is_leaky(self, end: End, limits: Limits) -> bool:
        """Whether the drift leads into an end on which paths would stay, and on from its other side."""
        if end.kind != STAYS:
            return False
        mirrored = tuple(2 * end.place - x for x in end.beside)
        beyond = limits_at(self.model, self.times, end.place, mirrored)
        defined = np.isfinite(self.model.inspect(self.times, mirrored[0], at.SIGMA)[0])
        return bool(((limits.drift < 0) & (beyond.drift > 0) & defined).any())

    def far_barrier(self, side: Side) -> End | None:
        """For a barrier that is out of reach at some of the times, what takes its place."""
        # A formula in an infinite parameter may overflow.
        level = self.levels[side.number].clip(-10 * far.NO_BARRIER, 10 * far.NO_BARRIER)
        start = side.outermost(self.x0)
        distances = side.outward * (level - start)
        sigma = self.sigma if start == self.middle else self.model.inspect(self.times, start, at.SIGMA)
        near_enough = far.NEAR_WITH_SHIFTS if self.model.facts.shifts else far.NEAR_ENOUGH
        if not distances.max() > near_enough * abs(sigma).max() * math.sqrt(self.horizon):
            return None
        place = far.out_of_reach(self.model, self.times, start, side.outermost(level), self.horizon)
        reach = side.outward * (place - start)
        if distances.min() >= far.NO_BARRIER or distances.min() > reach:
            return End(side.name, REMOTE, side.innermost(level), out_of_reach=True)
        if distances.max() > reach:
            return End(side.name, DISTANT, place, out_of_reach=True)
        return None


def kernel_tables(model: Model, end: End, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The schedule of the kernel's γ, with an item for each bank, and the table of its Bessel function."""
    facts = model.facts
    cuts = edges[[0, -1]]
    if end.exact:
        fitted_cuts, gammas = schedule.settle(
            lambda t: limits_at(model, t, end.place, end.beside).gamma,
            edges,
            lambda values: _TOLERANCE * (1 + abs(values).max(axis=2)),
            f"the drift near x = {end.place:.6g}",
        )
        if end.kind == RETURNS and facts.timed and not problem_of(facts).has_carrier:
            cuts = fitted_cuts
        else:  # the first value serves for all times
            gammas = gammas[:, :1, :1]
    else:
        gammas = np.zeros((facts.banks, 1, 1))
        gammas[0] = end.gamma

    orders = end.order(gammas[0])
    low = float(orders.min())
    high = float(orders.max())
    if low <= -1:
        raise _fickle(end)
    if high - low > _TOLERANCE or gammas[1:].any():
        low -= _ORDER_ROOM * (low + 1)
        high += _ORDER_ROOM * (high + 1)
    return schedule.packed(cuts, gammas), bessel_table(low, high)
