"""A problem as the derivation sees it: expressions in x, t and numbered parameters."""

import dataclasses
import functools

import sympy as sp

from killedsde.symbolic import inputs
from killedsde.symbolic.functions import SWITCHES, switch
from killedsde.symbolic.parser import T, X


@dataclasses.dataclass(frozen=True)
class Problem:
    quantity: str
    scheme: str
    side: str  # "lower", "upper" or "both"
    b: sp.Expr
    sigma: sp.Expr
    lower: sp.Expr | None
    upper: sp.Expr | None
    discount: sp.Expr
    f: sp.Expr
    rebate: sp.Expr

    @property
    def barriers(self) -> dict[str, sp.Expr]:
        """The first of them is at 0 in the chain's coordinate."""
        both = {"lower": self.lower, "upper": self.upper}
        return {name: barrier for name, barrier in both.items() if barrier is not None}

    @property
    def anchor(self) -> sp.Expr:
        """The x that is 0 in the chain's coordinate."""
        return next(iter(self.barriers.values()), inputs.X0)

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
    def timed(self) -> bool:
        return self.frame_moves or any(formula.has(T) for formula in (self.b, self.discount, self.rebate))

    @property
    def coefficients(self) -> dict[str, sp.Expr]:
        """Every formula but the payoff, by the name that a user knows it by."""
        return {"b": self.b, "sigma": self.sigma, "discount": self.discount, "rebate": self.lift, **self.barriers}

    @functools.cached_property
    def switches(self) -> list[sp.Expr]:
        """What changes sign wherever a formula other than the payoff may jump or have a kink."""
        found = {switch(call) for formula in self.coefficients.values() for call in formula.atoms(*SWITCHES)}
        return sorted(found, key=sp.default_sort_key)

    @functools.cached_property
    def lift(self) -> sp.Expr:
        """A function h(t, x), linear in x, that equals the rebate on each barrier.

        By Dynkin's formula the value is h, plus that of the payoff f − h with no rebate, plus that of a
        running payment. Unlike the chance of hitting during a step, all three stay tame at the barrier.
        """
        ends = [self.rebate.xreplace({X: barrier}) for barrier in self.barriers.values()]
        if self.corridor:
            lower, upper = self.barriers.values()
            return ends[0] + (ends[1] - ends[0]) * (X - lower) / (upper - lower)
        return ends[0] if ends else sp.S.Zero
