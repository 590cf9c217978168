"""The two sides of the domain in x, and what goes with each.

The chain numbers its ends differently: its end 0 is the first of `Facts.barriers`, which may be the upper one.
"""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import Facts


class Side(NamedTuple):
    name: str
    number: int  # in a pair (lower, upper)
    inward: int  # the direction in x that leads from it into the domain
    level: int  # the row of its barrier's level
    end_slot: int
    clamp_slot: int
    resting_slot: int

    @property
    def outward(self) -> int:
        return -self.inward

    def outermost(self, x: np.ndarray) -> float:
        """Of these places, the one that is furthest towards this side."""
        return float(x.min() if self.inward > 0 else x.max())

    def innermost(self, x: np.ndarray) -> float:
        return float(x.max() if self.inward > 0 else x.min())

    def kind(self, facts: Facts) -> str | None:
        """What the chain's end on this side does to paths, if it has one."""
        if self.name not in facts.barriers:
            return None
        return facts.ends[facts.barriers.index(self.name)]


LOWER = Side("lower", 0, 1, at.LOWER_LEVEL, slots.LOWER_END, slots.LOWER_CLAMP, slots.LOWER_RESTING)
UPPER = Side("upper", 1, -1, at.UPPER_LEVEL, slots.UPPER_END, slots.UPPER_CLAMP, slots.UPPER_RESTING)
SIDES = {"lower": LOWER, "upper": UPPER}
