"""A problem as the derivation sees it: expressions in x, t and numbered parameters."""

import dataclasses
import functools

import sympy as sp

from killedsde.runtime.native.facts import (
    CHECKS_LOWER,
    CHECKS_UPPER,
    DISTANT,
    KILL,
    REMOTE,
    RETURNS,
    SINGULAR,
    STAYS,
    WALL,
)
from killedsde.symbolic.inputs import slot
from killedsde.symbolic.language.functions import SWITCHES, entry, if_positive, is_regular, maximum, minimum
from killedsde.symbolic.language.parser import T, X


@dataclasses.dataclass(frozen=True)
class Problem:
    quantity: str
    scheme: str
    side: str  # "lower", "upper" or "both"
    b: sp.Expr
    sigma: sp.Expr
    lower: sp.Expr | None = None
    upper: sp.Expr | None = None
    discount: sp.Expr = sp.S.Zero
    f: sp.Expr = sp.S.One
    rebate: sp.Expr = sp.S.Zero
    running: sp.Expr = sp.S.Zero
    monitored: tuple[str, ...] = ()  # the sides whose barriers are checked on dates alone
    knocks_in: bool = False
    walls: tuple[str, ...] = ()  # the sides whose barriers reflect
    zeros: tuple[tuple[str, str], ...] = ()  # the sides on which σ vanishes or b has a pole, and what paths do there
    wrt: tuple[sp.Symbol, ...] = ()
    # A calendar says on which date each of these is due, and which barriers are checked then.
    shifts: tuple[sp.Expr, ...] = ()
    coupons: tuple[sp.Expr, ...] = ()
    has_calendar: bool = False  # without one, every date is one of all the monitored barriers

    @property
    def levels(self) -> dict[str, sp.Expr]:
        both = {"lower": self.lower, "upper": self.upper}
        return {name: level for name, level in both.items() if level is not None}

    @property
    def killers(self) -> dict[str, sp.Expr]:
        """The user's barriers that paths can be killed at."""
        spared = [*self.walls, *(side for side, kind in self.zeros if kind in (STAYS, RETURNS, REMOTE))]
        return {side: level for side, level in self.levels.items() if side not in spared or side in self.monitors}

    @property
    def monitors(self) -> dict[str, sp.Expr]:
        """Those that are checked on dates."""
        return {side: level for side, level in self.levels.items() if side in self.monitored and side not in self.walls}

    @property
    def dated_levels(self) -> dict[str, sp.Expr]:
        """The same on a date. Each is infinitely far on a date that is not its own."""
        if not self.has_calendar:
            return self.monitors
        checks = {"lower": (CHECKS_LOWER, -sp.oo), "upper": (CHECKS_UPPER, sp.oo)}
        return {
            side: if_positive(entry(slot.calendar, T, checks[side][0]), level, checks[side][1])
            for side, level in self.monitors.items()
        }

    @property
    def events(self) -> dict[str, sp.Expr]:
        """The shifts and the coupons, by role."""
        shifts = {f"shift {number}": formula for number, formula in enumerate(self.shifts, 1)}
        return shifts | {f"coupon {number}": formula for number, formula in enumerate(self.coupons, 1)}

    @property
    def ends(self) -> dict[str, str]:
        """By side: what each end of the chain's domain does. The first is at 0 in its coordinate."""
        kinds = {side: WALL if side in self.walls else KILL for side in self.levels if side not in self.monitors}
        kinds |= {side: kind for side, kind in self.zeros if kind != DISTANT}
        return {side: kinds[side] for side in ("lower", "upper") if kinds.get(side, REMOTE) != REMOTE}

    @property
    def barriers(self) -> dict[str, sp.Expr]:
        """Where those are."""
        places = {"lower": (slot.lower_end, maximum), "upper": (slot.upper_end, minimum)}
        found = {side: places[side][0] if kind in SINGULAR else self.levels[side] for side, kind in self.ends.items()}
        return found | {
            side: places[side][1](found[side], places[side][0]) for side, kind in self.zeros if kind == DISTANT
        }

    @property
    def singular(self) -> bool:
        return any(kind in SINGULAR for kind in self.ends.values())

    @property
    def anchor(self) -> sp.Expr:
        """The x that is 0 in the chain's coordinate."""
        return next(iter(self.barriers.values()), slot.anchor)

    @property
    def direction(self) -> int:
        """An upper barrier alone becomes a lower one in the mirror."""
        return -1 if list(self.barriers) == ["upper"] else 1

    @property
    def corridor(self) -> bool:
        return len(self.barriers) == 2

    @property
    def frame_moves(self) -> bool:
        """Whether the Lamperti map, or the domain, depends on time."""
        return any(formula.has(T) for formula in (self.sigma, *self.barriers.values()))

    @property
    def formulas(self) -> dict[str, sp.Expr]:
        """By the names that a user knows them by."""
        names = "b", "sigma", "discount", "f", "rebate", "running"
        return {name: getattr(self, name) for name in names} | self.levels

    @property
    def timed(self) -> bool:
        return bool(self.monitored) or self.has_calendar or any(formula.has(T) for formula in self.formulas.values())

    @functools.cached_property
    def switches(self) -> bool:
        """Whether b or σ may jump or have a kink in x."""
        return not all(is_regular(formula, X) for formula in (self.b, self.sigma))

    @property
    def has_breaks(self) -> bool:
        """Whether one of them holds a comparison in x, or the like."""
        return any(call.has(X) for formula in (self.b, self.sigma) for call in formula.atoms(*SWITCHES))

    def rebate_on(self, side: str) -> sp.Expr:
        return self.rebate.xreplace({X: self.barriers[side]})
