"""What the ends of the domain do to a kernel. One family serves them all.

Near an end the drift is γ/distance and a regular part. With z = ω·x·y, in the distances from it, the kernel is the
free Gaussian times

    √(2πz)·exp(−z)·I_ν(z)·(y/x)^γ

where ν = γ − ½ if paths come back from the end, and ½ − γ if they do not. At γ = 0 these are 1 + exp(−2z), a wall,
and 1 − exp(−2z), a barrier. Two ends multiply, and the defect makes up for what that leaves out.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy as sp

from killedsde.runtime.native.facts import RETURNS, SINGULAR, WALL
from killedsde.symbolic.functions import bessel_log, expm1, maximum, minimum
from killedsde.symbolic.inputs import slot
from killedsde.symbolic.sheet import Derivation, Sheet


class End(NamedTuple):
    kind: str
    inward: int
    gamma: sp.Expr
    order: sp.Expr
    table: sp.Expr
    secant: sp.Expr
    staying: sp.Expr
    clamp: sp.Expr


@dataclasses.dataclass(frozen=True)
class Ends:
    kinds: tuple[str, ...]  # of the end at 0, and of that at the width

    def __iter__(self) -> Iterator[End]:
        for kind, inward, side in zip(self.kinds, (1, -1), ("low", "high"), strict=False):
            gamma, *rest = (
                getattr(slot, f"{name}_{side}") for name in ("gamma", "nu", "bessel", "secant", "staying", "clamp")
            )
            yield End(kind, inward, gamma if kind in SINGULAR else sp.S.Zero, *rest)

    @property
    def returning(self) -> list[End | None]:
        return [end if end.kind == RETURNS else None for end in self]

    def distances(self, w: sp.Expr, width: sp.Expr) -> list[sp.Expr]:
        return [w, width - w][: len(self.kinds)]

    def _pairs(self, w: sp.Expr, width: sp.Expr) -> list[tuple[End, sp.Expr]]:
        return [pair for pair in zip(self, self.distances(w, width), strict=True) if pair[0].gamma != 0]

    def clamped(self, w: sp.Expr, width: sp.Expr) -> sp.Expr:
        """Nearer to a singular end than this, the formulas lose their digits."""
        for end, _ in self._pairs(w, width):
            w = maximum(w, end.clamp) if end.inward > 0 else minimum(w, width - end.clamp)
        return w

    def pole(self, w: sp.Expr, width: sp.Expr) -> sp.Expr:
        """The drift's singular part."""
        return sp.Add(*(end.inward * end.gamma / distance for end, distance in self._pairs(w, width)))

    def measure(self, w: sp.Expr, width: sp.Expr) -> sp.Expr:
        """exp(2∫pole), under which that part is reversible."""
        return sp.Mul(*(sp.exp(2 * end.gamma * sp.log(distance)) for end, distance in self._pairs(w, width)))

    def spreading(self, w: sp.Expr, width: sp.Expr, rate: sp.Expr) -> sp.Expr:
        """The rate at which the measure's log grows as the far end moves."""
        return sp.Add(*(2 * end.gamma * rate / distance for end, distance in self._pairs(w, width) if end.inward < 0))

    def repelled(self, mean: sp.Expr, variance: sp.Expr, width: sp.Expr) -> sp.Expr:
        """About where the poles push a Gaussian's mean."""
        pushes = (
            end.inward * (sp.sqrt(distance**2 + 2 * maximum(end.gamma, 0) * variance) - sp.sqrt(distance**2))
            for end, distance in self._pairs(mean, width)
        )
        return mean + sum(pushes)

    def _flat(self, end: End, distance: sp.Expr, width: sp.Expr) -> sp.Expr:
        """The distance from one end, with no slope at the other if that has a pole, which would amplify it."""
        beyond = any(other.gamma != 0 for other in self if other.inward != end.inward)
        return distance * (1 - distance**2 / (3 * width**2)) if beyond else distance

    def flattening(self, sheet: Sheet, w: sp.Expr, width: sp.Expr) -> sp.Expr:
        """What that adds to the slope of log(density/carrier) as t → 0."""
        place = sheet.variable("_", w)
        logs = sum(end.gamma * sp.log(sp.cancel(self._flat(end, d, width) / d)) for end, d in self._pairs(place, width))
        return Derivation(sheet, None, {place: 1})(logs)

    def factor(
        self,
        sheet: Sheet,
        name: str,
        starts: Sequence[sp.Expr],
        first_width: sp.Expr,
        y: sp.Expr,
        width: sp.Expr,
        omega: sp.Expr,
        adjoint: bool = False,
    ) -> sp.Expr:
        """The product over the ends, from these distances at the start. If `adjoint`, it is over the measure."""
        factors = []
        for end, start, distance in zip(self, starts, self.distances(y, width), strict=False):
            distance = sheet.let("_", self._flat(end, distance, width))
            z = sheet.let("z", omega * start * distance)
            if end.gamma == 0:
                missed = _missing(sheet, name, -2 * z)
                factors.append(2 - missed if end.kind == WALL else missed)
                continue
            tilt = sp.log(distance) - sp.log(self._flat(end, start, first_width))
            tilt = -tilt - 2 * sp.log(start) if adjoint else tilt
            factors.append(
                sheet.let(
                    name, sp.exp(sheet.let("_", bessel_log(end.table, end.order, z)) + end.gamma * sheet.let("_", tilt))
                )
            )
        return sp.Mul(*factors)


def _missing(sheet: Sheet, name: str, exponent: sp.Expr) -> sp.Expr:
    """1 − eᵉ: the chance that a bridge misses a straight barrier."""
    e = sheet.let("e", exponent)
    chance: sp.Expr = sheet.variable(name, -expm1(e), lambda d: (chance - 1) * d(e))
    return chance
