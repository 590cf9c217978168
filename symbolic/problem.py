"""A problem as the derivation sees it: expressions in x, t and numbered parameters."""

import dataclasses
import functools

import sympy as sp

from killedsde.symbolic.functions import SWITCHES
from killedsde.symbolic.inputs import slot
from killedsde.symbolic.parser import T, X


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
    monitored: bool = False  # the barriers are checked on dates alone
    knocks_in: bool = False
    wrt: tuple[sp.Symbol, ...] = ()

    @property
    def levels(self) -> dict[str, sp.Expr]:
        both = {"lower": self.lower, "upper": self.upper}
        return {name: level for name, level in both.items() if level is not None}

    @property
    def killers(self) -> dict[str, sp.Expr]:
        return self.levels

    @property
    def barriers(self) -> dict[str, sp.Expr]:
        """Those that the chain runs between. The first is at 0 in its coordinate."""
        return {} if self.monitored else self.levels

    @property
    def monitors(self) -> dict[str, sp.Expr]:
        """Those that are checked on dates."""
        return {name: level for name, level in self.levels.items() if name not in self.barriers}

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
        return self.monitored or any(formula.has(T) for formula in self.formulas.values())

    @functools.cached_property
    def switches(self) -> bool:
        """Whether b or σ may jump or have a kink."""
        return any(formula.has(*SWITCHES) for formula in (self.b, self.sigma))

    def rebate_on(self, side: str) -> sp.Expr:
        return self.rebate.xreplace({X: self.levels[side]})
