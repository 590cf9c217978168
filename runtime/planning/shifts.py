"""Shifts as maps of x: where they send a range, where they send paths that must not go there, and their inverses.

Each is sampled on a grid that has points on both sides of its breaks, so it is smooth between neighbouring samples.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import ABSORBS, DISTANT, KILL, REMOTE, RETURNS, SHIFT_NUMBER, SINGULAR, WALL
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.ends import End
from killedsde.runtime.planning.epochs import Epochs
from killedsde.runtime.planning.question import Question
from killedsde.runtime.planning.sides import SIDES, Side

_SAMPLES = 257
_ASIDE = 1e-11  # how far from a break its two sides are read, relative to its place
_LEAST_PLACE = 1e-3  # a place near 0 counts as this share of the range
_SECTIONS, _ROUNDS = 16, 14  # a bracket is cut into so many sections, so many times: to 1e-17 of its length


class Image(NamedTuple):
    """What a shift makes of the samples of a range."""

    x: np.ndarray  # rising
    y: np.ndarray  # their images, or the end of the domain for those that are past it
    inside: np.ndarray  # whether a path there goes on, strictly inside the domain
    resting: list[End]  # the zeros of σ that some are put on
    fault: InputError | None  # if some are sent where no path may go


@dataclasses.dataclass(frozen=True, eq=False)
class Shift:
    """The one at the end of an epoch."""

    question: Question
    model: Model
    epoch: int
    date: float
    after: float  # the time whose barriers the shifted paths meet
    role: str  # of its formula

    @property
    def name(self) -> str:
        return f"the shift at t = {self.date:.6g}"

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.model.probe(("event",), {at.AT_TIME: self.date, at.STATE: x}, [at.SHIFTED])[0])

    def images(self, x: np.ndarray) -> np.ndarray:
        """Of places that move with the parameters: both are by [bank, place]."""
        return np.asarray(self.model.probe(("event",), {at.AT_TIME: self.date, at.STATE: x}, [at.SHIFTED], True)[0])

    def breaks(self, low: float, high: float) -> np.ndarray:
        one = np.ones(1)
        return np.asarray(self.question.formulas.places([self.role], self.date * one, low * one, high * one).x)

    def samples(self, low: float, high: float) -> np.ndarray:
        marks = self.question.formulas.marks_on(self.role, self.date, low, high)
        around = either_side(self.breaks(low, high), high - low).ravel()
        return np.unique(np.concatenate([np.linspace(low, high, _SAMPLES), marks, around]).clip(low, high))

    def preimages(self, targets: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """The places in a range that are sent to these targets, both by [bank, place]; and the target of each."""
        x = self.samples(low, high)
        target, beside = self._crossings(x, targets[0])
        if not len(target):
            return targets[:, :0], target
        # A shift may be flat on one side, so the derivatives are those of the steeper one.
        points = {at.AT_TIME: self.date, at.STATE: beside.ravel()}
        shifted, slope = self.model.probe(("event",), points, [at.SHIFTED, at.SHIFT_SLOPE], True)
        steeper = abs(slope[0].reshape(2, -1)).argmax(axis=0) * len(target) + np.arange(len(target))
        shifted = shifted[:, steeper]
        slope = slope[0, steeper]
        places = (targets[:, target] - shifted) / slope
        places[0] = beside.ravel()[steeper]
        is_met = abs(targets[0, target] - shifted[0]) <= _ASIDE * abs(slope) * (high - low + abs(places[0]))
        is_met &= np.isfinite(places).all(axis=0)  # a shift that jumps over its target does not meet it
        return places[:, is_met], target[is_met]

    def _crossings(self, x: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the shift passes a level between samples: the level's number, and tight brackets by [end, crossing]."""
        y = self(x)
        sign = np.sign(y - levels[:, None])
        level, sample = np.nonzero((sign[:, :-1] != sign[:, 1:]) & np.isfinite(y[:-1] + y[1:]))
        if not len(level):
            return level, np.empty((2, 0))
        return level, self.bracketed(levels[level], x[sample], x[sample + 1])

    def bracketed(self, levels: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """By [end, level]: tight brackets of the first place at which the shift leaves the side that it starts on."""
        shares = np.linspace(0, 1, _SECTIONS + 1)
        each = np.arange(len(levels))
        for _ in range(_ROUNDS):
            x = left[:, None] + (right - left)[:, None] * shares
            x[:, -1] = right
            sign = np.sign(self(x.ravel()).reshape(x.shape) - levels[:, None])
            has_left = sign != sign[:, :1]
            has_left[:, -1] = True
            first = has_left.argmax(axis=1)
            left = x[each, first - 1]
            right = x[each, first]
        return np.array([left, right])

    def image(self, low: float, high: float) -> Image:
        """Of a range of x, less what the barriers that are checked on this date have killed."""
        checked = self.model.inspect(self.date, low, at.LOWER_LEVEL, at.UPPER_LEVEL)[:, 0]
        for name in self.model.facts.monitors:
            level = checked[SIDES[name].number]
            if name == "lower":
                low = min(max(low, level), high)
            else:
                high = max(min(high, level), low)

        x = self.samples(low, high)
        zeros = np.array([end.place for end in self.question.ends if end.kind == REMOTE and not end.out_of_reach])
        if len(zeros):  # the paths that just miss such a zero go furthest in w
            x = np.union1d(x, either_side(self._crossings(x, zeros)[1][0], high - low).clip(low, high))
        y = self(x)
        inside = np.isfinite(y)
        faults = [
            f"{self.name} is not finite at x = {place:.6g}, within reach of the paths" for place in x[~inside][:1]
        ]
        resting = []
        for side in SIDES.values():
            met = self._meeting(side, y)
            inside &= ~met.leaves
            y = met.y
            resting += met.resting
            faults += met.faults
        if inside.any() and not self._keeps_sign_of_sigma(y[inside]):
            faults.append(f"{self.name} carries paths over a zero of sigma. Stop them there, as in max(x - 2, 0)")
        return Image(x, y, inside, resting, InputError(faults[0]) if faults else None)

    def turns_paths_back(self, x: np.ndarray) -> bool:
        """Whether it puts any of these places on a wall, or on an end that paths come back from."""
        y = self(x)
        sides = [side for side in SIDES.values() if side.kind(self.model.facts) in (WALL, RETURNS)]
        return any(self._meeting(side, y).leaves.sum() > 1 for side in sides)

    def _keeps_sign_of_sigma(self, y: np.ndarray) -> bool:
        at_start = self.model.inspect(self.after, self.question.x0[0], at.SIGMA)[0, 0]
        return bool((self.model.inspect(self.after, y, at.SIGMA)[0] * at_start > 0).all())

    def _meeting(self, side: Side, y: np.ndarray) -> "_Meeting":
        """What one side of the domain does to paths that are sent to y."""
        kind = side.kind(self.model.facts)
        end = self.question.end_on(side.name)
        level = self.model.inspect(self.after, y[0], side.level)[0, 0]
        if side.name in self.model.facts.monitors:
            level = side.outward * np.inf

        if end is None:
            leaves = side.outward * (y - level) >= 0
            faults = []
            if kind == WALL and (side.outward * (y - level) > _ASIDE * abs(level)).any():
                bound = "max" if side.inward > 0 else "min"
                faults.append(
                    f"{self.name} carries paths through the {side.name} wall. Stop them there, as in "
                    f"{bound}(x {'-' if side.inward > 0 else '+'} 2, {level:.6g})"
                )
            return _Meeting(np.where(leaves, level, y), leaves, [], faults)

        beyond = side.outward * (y - end.place)
        leaves = beyond >= -end.rounding
        if end.out_of_reach or end.kind == DISTANT:
            fault = f"{self.name} carries paths to x = {end.place:.6g}, where the {side.name} barrier is out of reach"
            return _Meeting(y, leaves, [], [f"{fault} otherwise, which is not supported"] if leaves.any() else [])
        is_killed = side.outward * (y - level) >= 0 if kind in (None, KILL, ABSORBS) else np.zeros(len(y), bool)
        faults = []
        if ((beyond > end.rounding) & ~is_killed).any():
            remedy = f"max(x - 2, {end.place:.6g})" if side.inward > 0 else f"min(x + 2, {end.place:.6g})"
            faults.append(
                f"{self.name} carries paths in reach over the zero of sigma, or the pole of b, at x = {end.place:.6g}. "
                f"Stop them there, as in {remedy}"
            )
        nearest = self.question.just_inside(end) if end.kind in SINGULAR else np.nan
        y = np.where(leaves | (side.outward * (y - nearest) > 0), nearest, y)
        return _Meeting(y, leaves, [end] if (leaves & ~is_killed).any() else [], faults)


class _Meeting(NamedTuple):
    y: np.ndarray  # with those that leave put on the end; or NaN, if that is infinitely far in w
    leaves: np.ndarray
    resting: list[End]
    faults: list[str]


def either_side(places: np.ndarray, span: float) -> np.ndarray:
    """By [side, place]: points just below and just above them."""
    aside = _ASIDE * np.maximum(abs(places), _LEAST_PLACE * span)
    return np.array([places - aside, places + aside])


def find_shifts(question: Question, model: Model, epochs: Epochs) -> list[Shift]:
    """By rising time. The last may be on the horizon itself."""
    if not model.facts.shifts:
        return []
    assert question.calendar, "a model with shifts has a calendar"
    numbers = question.calendar.numbers(SHIFT_NUMBER, epochs.dates)
    after = np.append(epochs.first[1:], epochs.dates[-1])
    return [
        Shift(question, model, int(epoch), float(epochs.dates[epoch]), float(after[epoch]), f"shift {numbers[epoch]}")
        for epoch in np.flatnonzero(numbers)
    ]
