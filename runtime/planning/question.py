"""What one plan is made for."""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import DISTANT, SINGULAR
from killedsde.runtime.native.lookup import DEEPEST_SHARE, LAST_PLACE
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.calendar import Calendar
from killedsde.runtime.planning.ends import End
from killedsde.runtime.planning.formulas import Formulas
from killedsde.runtime.planning.sides import SIDES

_NEAREST = 1e-7  # to a zero of σ at x = 0 that the table goes, in standard deviations over the horizon
_PLAIN_POWER = 1e-12  # within this share of the starts' distance from it, σ is a plain power
_WIDEST_RANGE = 1e-100  # but the table's w spans no more than this, lest σ² overflow
_NEAREST_ELSEWHERE = 1e-9  # and to one elsewhere, as a share of its place: the distance keeps seven digits


class Question(NamedTuple):
    """A model, with the starts and the horizon that one guide is to serve."""

    model: Model
    formulas: Formulas
    checked: np.ndarray  # the dates on which barriers are checked, or on which the calendar has an event
    varied: tuple[int, ...]  # the parameters of the banks
    x0: np.ndarray
    end: float  # the longest horizon
    ends: tuple[End, ...] = ()
    calendar: Calendar | None = None

    @property
    def singular(self) -> list[tuple[int, End]]:
        """The ends at a zero or a pole, each with its number in the chain."""
        return [(self.model.facts.barriers.index(end.side), end) for end in self.ends if end.kind in SINGULAR]

    @property
    def knots(self) -> np.ndarray:
        """The x at which tables in the formulas are less smooth."""
        return self.formulas.knots(["b", "sigma", "discount", "running", "f"])

    def end_on(self, side: str) -> End | None:
        return next((end for end in self.ends if end.side == side), None)

    def just_inside(self, end: End) -> float:
        """The x from which on the table takes σ for a plain power. Planning lets it stand for the end."""
        room = abs(self.x0 - end.place).max()
        if room == 0:  # every start is on the end
            room = 1e-3 * (abs(end.place) or 1)
        sigma = abs(self.model.inspect(self.end / 2, end.place + end.inward * room, at.SIGMA)[0, 0])
        power = 1 - end.exponent  # w goes as this power of the distance in x
        share = (_NEAREST * math.sqrt(self.end) * sigma * power / room) ** (1 / power)
        share = min(share, max(_PLAIN_POWER, _WIDEST_RANGE ** (1 / power)))
        distance = max(room * share, _NEAREST_ELSEWHERE * abs(end.place), 1e-280)
        return float(end.place + end.inward * distance)

    def deepest(self, end: End, margin: float = 1.0) -> float:
        """The x nearest to an end that the table gives; or the one that is `margin` times as far from it."""
        distance = max(DEEPEST_SHARE * abs(self.just_inside(end) - end.place), LAST_PLACE * abs(end.place), 1e-300)
        return end.place + end.inward * margin * distance

    def require_clear(self, name: str, x: np.ndarray, end: End) -> None:
        """Refuse a point between an end and the nearest that stands for it, since a density would tell them apart."""
        share = (x - end.place) / (self.just_inside(end) - end.place)
        if (near := (share > 0) & (share < 1)).any():
            raise InputError(
                f"{name} = {float(x[near][0])!r} is too near the end of the domain at {end.place:.6g} for a density: "
                f"keep {abs(self.just_inside(end) - end.place) * 2:.0e} away"
            )

    def levels(self, t: np.ndarray) -> np.ndarray:
        """By [side, time]: the lowest and the highest x of the chain's domain. They are infinite if it has no end."""
        levels = self.model.inspect(t, self.x0[0], at.LOWER_LEVEL, at.UPPER_LEVEL)
        for side, level in zip(SIDES.values(), levels, strict=True):
            end = self.end_on(side.name)
            if side.name not in self.model.facts.barriers:
                level[:] = side.outward * np.inf
            elif end and end.kind in SINGULAR:
                level[:] = self.just_inside(end)
            elif end and end.kind == DISTANT:  # its stand-in takes its place whenever it is further out
                level[side.outward * (level - end.place) > 0] = end.place
        return levels

    def with_ends(self) -> Model:
        """The model, with the places of its ends in their slots."""
        constants = {slots.UNIT_LOW: 1.0, slots.UNIT_HIGH: 1.0}
        for end in self.ends:
            constants[SIDES[end.side].end_slot] = end.place
            if end.kind in SINGULAR:  # until its layer is known
                constants[SIDES[end.side].clamp_slot] = self.just_inside(end)
        return self.model.having(constants)
