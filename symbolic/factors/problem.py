"""A system as the derivation sees it: expressions in t, numbered factors and numbered parameters."""

import dataclasses
import functools
from typing import NamedTuple

import sympy as sp

from killedsde.symbolic.lamperti.coordinates import PowerLaw, Tabulated, factored, lamperti_frame, power_law
from killedsde.symbolic.language.parser import T, X
from killedsde.symbolic.problem import Problem

INWARD = {"lower": 1, "upper": -1}


def state(index: int) -> sp.Symbol:
    """Factors go by number, so that no name a user typed reaches the code."""
    return sp.Symbol(f"factor{index}")


class Barrier(NamedTuple):
    factor: int
    side: str
    level: sp.Expr
    dated: bool  # it is checked on dates alone
    pays: bool = True  # a path that it kills is paid the rebate


@dataclasses.dataclass(frozen=True)
class SystemProblem:
    """E[f at T if alive, the rebate at the hit, and the running payment until then], discounted; or a derivative."""

    b: tuple[sp.Expr, ...]
    sigma: tuple[sp.Expr, ...]  # each in t and x, which is its own factor
    barriers: tuple[Barrier, ...]
    parameters: int  # how many the user has
    correlated: bool
    discount: sp.Expr = sp.S.Zero
    f: sp.Expr = sp.S.Zero
    rebate: sp.Expr = sp.S.Zero
    running: sp.Expr = sp.S.Zero
    density: bool = False  # the rebate counts at T alone, per unit of time
    delta: bool = False  # the derivative in x0, along a direction that the run gives
    wrt: sp.Symbol | None = None
    varies_correlation: bool = False  # the parameter `wrt` is in the correlation

    @property
    def size(self) -> int:
        return len(self.b)

    @functools.cached_property
    def states(self) -> tuple[sp.Symbol, ...]:
        return tuple(map(state, range(self.size)))

    @property
    def faces(self) -> list[Barrier]:
        """The barriers that are watched all the time."""
        return [barrier for barrier in self.barriers if not barrier.dated]

    @property
    def dated(self) -> list[Barrier]:
        return [barrier for barrier in self.barriers if barrier.dated]

    @property
    def pays_on_faces(self) -> bool:
        return self.rebate != 0 and any(face.pays for face in self.faces)

    @property
    def vanishes(self) -> bool:
        """Whether nothing is ever paid."""
        pays_rebate = self.rebate != 0 and any(barrier.pays for barrier in self.barriers)
        return self.f == 0 and self.running == 0 and not pays_rebate

    def follows_barrier(self, factor: int) -> bool:
        """Whether `wrt` moves a barrier of this factor. Its paths then keep their place relative to the barrier."""
        return self.wrt is not None and any(own.factor == factor and own.level.has(self.wrt) for own in self.barriers)

    @property
    def differentiates_start(self) -> bool:
        """Whether a derivative moves the first step's start against its end."""
        return self.delta or any(map(self.follows_barrier, range(self.size)))

    def ends(self, factor: int) -> dict[str, sp.Expr]:
        """By side, the barriers that this factor's coordinate is measured from."""
        return {
            barrier.side: barrier.level
            for barrier in self.barriers
            if barrier.factor == factor and (not barrier.dated or self.follows_barrier(factor))
        }

    def alone(self, factor: int) -> Problem:
        """The factor with no drift, as a problem in one dimension. It has the same Lamperti map."""
        ends = self.ends(factor)
        wrt = () if self.wrt is None else (self.wrt,)
        return Problem(
            "survival",
            "lamperti",
            "both",
            b=sp.S.Zero,
            sigma=self.sigma[factor],
            lower=ends.get("lower"),
            upper=ends.get("upper"),
            wrt=wrt,
        )

    def is_tabulated(self, factor: int) -> bool:
        return lamperti_frame(self.alone(factor)) is Tabulated

    def may_end(self, factor: int) -> bool:
        """Whether the factor's coordinate may stop short of infinity, at a zero of σ or at the end of its table."""
        if len(self.ends(factor)) == 2 and not any(barrier.factor == factor for barrier in self.dated):
            return False
        law = power_law(self.sigma[factor])
        return law is None or not ((law[1] - 1).is_zero or law[1].is_zero)

    def drift_over_sigma(self, factor: int) -> sp.Expr:
        """SymPy divides first, so that a constant ratio is seen to be constant."""
        own = self.sigma[factor].xreplace({X: state(factor)})
        return factored(self.b[factor]) / factored(own)

    @functools.cached_property
    def is_flat(self) -> bool:
        """Whether the drift in w and the discount are constants, so that the defect lives at the corners alone."""
        varying = (T, X, *self.states)
        for factor in range(self.size):
            if lamperti_frame(self.alone(factor)) is not PowerLaw or self.may_end(factor):
                return False
            if len(self.ends(factor)) == 2 or self.drift_over_sigma(factor).has(*varying):
                return False
            if any(formula.has(T) for formula in (self.sigma[factor], *self.ends(factor).values())):
                return False
        return not self.discount.has(*varying)
