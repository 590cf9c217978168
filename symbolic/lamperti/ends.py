"""What the ends of the domain do to a kernel. One family serves them all.

Near an end the drift is γ/distance and a regular part. With z = ω·x·y, in the distances from it, the kernel is the
free Gaussian times

    √(2πz)·exp(−z)·I_ν(z)·(y/x)^γ

where ν = γ − ½ if paths come back from the end, and ½ − γ if they do not. At γ = 0 these are 1 + exp(−2z), a wall,
and 1 − exp(−2z), a barrier. Two ends multiply, and the defect makes up for what that leaves out.

If γ changes with time, a step takes that of its end. The defect then has a logarithm at the end, and no pole.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy as sp

from killedsde.runtime.native.facts import RETURNS, SINGULAR, WALL
from killedsde.symbolic.inputs import row, slot
from killedsde.symbolic.language.functions import bessel, expm1, if_positive, maximum, mills, minimum, scheduled
from killedsde.symbolic.sheet import Sheet

#: From z = 1000 + 100·ν on, derivatives by Bessel's equation would cancel, and so many terms in 1/z are exact.
_LARGE, _LARGE_PER_ORDER, _LARGE_TERMS = 1000, 100, 6
#: The log of the most that a carrier's factor at an end may be. It is larger only at ages that rounding hides.
LARGEST_LOG = 600
_DISTANCE, _WIDTH = sp.symbols("distance width", cls=sp.Dummy)


class End(NamedTuple):
    kind: str
    inward: int
    gamma: sp.Expr
    gamma_rate: sp.Expr
    power: sp.Expr
    sunk: sp.Expr
    gammas: sp.Expr
    table: sp.Expr
    secant: sp.Expr
    staying: sp.Expr
    drift_power: sp.Expr
    unit: sp.Expr

    @property
    def order(self) -> sp.Expr:
        return (self.gamma - sp.S.Half) * (1 if self.kind == RETURNS else -1)


@dataclasses.dataclass(frozen=True)
class Ends:
    kinds: tuple[str, ...]  # of the end at 0, and of that at the width
    timed: bool = False  # whether γ may change with time
    gammas: tuple[sp.Expr, ...] = (row.gamma_low, row.gamma_high)
    fixed: bool = False  # whether γ has one value in a run, and is never differentiated

    def __iter__(self) -> Iterator[End]:
        for kind, inward, side, gamma in zip(self.kinds, (1, -1), ("low", "high"), self.gammas, strict=False):
            rate = getattr(row, f"gamma_{side}_t") if self.timed and kind == RETURNS else sp.S.Zero
            rows = (getattr(row, f"{name}_{side}") for name in ("power", "sunk"))
            slots = (
                getattr(slot, f"{name}_{side}")
                for name in ("gammas", "bessel", "secant", "staying", "drift_power", "unit")
            )
            yield End(kind, inward, gamma if kind in SINGULAR else sp.S.Zero, rate, *rows, *slots)

    def at(self, sheet: Sheet, t: sp.Expr) -> "Ends":
        """With each γ read from its schedule, where the rows do not have it."""
        return dataclasses.replace(
            self, gammas=tuple(sheet.variable("gamma", scheduled(e.gammas, t, 0, 0)) for e in self)
        )

    @property
    def sinking(self) -> sp.Expr:
        """A factor of 1 on a kernel that is read off its end. Its derivative in γ is that of the point as drawn."""
        return sp.exp(sum((2 * end.gamma - end.power) * end.sunk for end in self if end.kind == RETURNS))

    @property
    def returning(self) -> list[End | None]:
        return [end if end.kind == RETURNS else None for end in self]

    def distances(self, w: sp.Expr, width: sp.Expr) -> list[sp.Expr]:
        return [w, width - w][: len(self.kinds)]

    def _poles(self, w: sp.Expr, width: sp.Expr) -> list[tuple[End, sp.Expr]]:
        return [pair for pair in zip(self, self.distances(w, width), strict=True) if pair[0].gamma != 0]

    def _flat(self, end: End, distance: sp.Expr, width: sp.Expr, *by: sp.Symbol) -> sp.Expr:
        """The distance from one end, with no slope at the other if that has a pole; or a derivative of its log."""
        beyond = any(other.gamma != 0 for other in self if other.inward != end.inward)
        flat = _DISTANCE * (1 - _DISTANCE**2 / (3 * _WIDTH**2)) if beyond else _DISTANCE
        return (flat.diff(*by) / flat if by else flat).xreplace({_DISTANCE: distance, _WIDTH: width})

    def continued(
        self,
        sheet: Sheet,
        w: sp.Expr,
        read: sp.Expr,
        width: sp.Expr,
        within: Sequence[sp.Expr],
        drift: sp.Expr,
        slope: sp.Expr,
    ) -> tuple[sp.Expr, sp.Expr]:
        """The regular drift and its slope at w, from those that were `read` there or else on a clamp.

        Where an end's `within` is positive, the drift goes on to that end as a power of the distance. The slope is then
        that power's own, since a density decays by it, and any other would make or lose mass.
        """
        distances = zip(self.distances(w, width), self.distances(read, width), strict=True)
        for end, inside, (distance, clamp) in zip(self, within, distances, strict=True):
            if end.gamma != 0:
                scaled = sheet.let("_", drift * sp.exp(end.drift_power * sp.log(distance / clamp)))
                drift = sheet.let("_", if_positive(inside, scaled, drift))
                slope = sheet.let("_", if_positive(inside, end.inward * end.drift_power * scaled / distance, slope))
        return drift, slope

    def pole(self, w: sp.Expr, width: sp.Expr) -> sp.Expr:
        """The drift's singular part."""
        return sp.Add(*(e.inward * e.gamma * self._flat(e, d, width, _DISTANCE) for e, d in self._poles(w, width)))

    def measure(self, w: sp.Expr, width: sp.Expr) -> sp.Expr:
        """exp(2∫pole), under which that part is reversible."""
        return sp.Mul(
            *(sp.exp(2 * e.gamma * sp.log(self._flat(e, d, width) / e.unit)) for e, d in self._poles(w, width))
        )

    def spreading(self, w: sp.Expr, width: sp.Expr, rate: sp.Expr) -> sp.Expr:
        """The rate at which the measure's log grows as the far end moves."""
        slopes = (
            end.gamma * (self._flat(end, d, width, _WIDTH) + int(end.inward < 0) * self._flat(end, d, width, _DISTANCE))
            for end, d in self._poles(w, width)
        )
        return 2 * rate * sp.Add(*slopes)

    def repelled(self, mean: sp.Expr, variance: sp.Expr, width: sp.Expr, pinned: bool = False) -> sp.Expr:
        """About where the poles push a Gaussian's mean. A bridge, which is `pinned`, feels them only close by."""
        for end, distance in self._poles(mean, width):
            room, square = 2 * maximum(end.gamma, 0) * variance, distance**2
            pushed = square / 2 + sp.sqrt(square**2 / 4 + room**2) if pinned else square + room
            mean += end.inward * (sp.sqrt(pushed) - sp.sqrt(square))
        return mean

    def factor(
        self, sheet: Sheet, name: str, bridge: "Bridge", adjoint: bool = False, relative: bool = False
    ) -> sp.Expr:
        """The product over the ends. If `adjoint`, it is over the measure.

        If `relative`, a singular end's factor counts as 1, and only its logarithmic derivatives are kept.
        """
        factors, width = [], bridge.width
        for end, start, distance, push in zip(
            self, bridge.starts, self.distances(bridge.y, width), bridge.pushes, strict=False
        ):
            distance = sheet.let("_", self._flat(end, distance, width))
            z = sheet.let("z", bridge.omega * start * distance)
            if end.gamma != 0:
                first = sp.log(self._flat(end, start, bridge.first_width))
                tilt = 2 * sp.log(end.unit) - sp.log(distance) - first if adjoint else sp.log(distance) - first
                exponent = sheet.let("_", _bessel(sheet, end, z, self.fixed) + end.gamma * sheet.let("_", tilt))
                if adjoint:
                    size = sp.S.One if relative else sp.exp(minimum(exponent, LARGEST_LOG))
                    factors.append(_exponential(sheet, name, size, exponent))
                else:
                    factors.append(sheet.let(name, sp.exp(exponent)))
            elif end.kind == WALL:
                image = 1 - 2 * held_back(sheet, push, start + distance, bridge.omega)
                factors.append(1 + (1 - _missing(sheet, name, -2 * z)) * image)
            else:
                factors.append(_missing(sheet, name, -2 * z))
        return sp.Mul(*factors)


class Bridge(NamedTuple):
    """Of length 1/ω, to y."""

    starts: Sequence[sp.Expr]  # its first distances from the ends
    first_width: sp.Expr
    y: sp.Expr
    width: sp.Expr
    omega: sp.Expr
    pushes: Sequence[sp.Expr] = (sp.S.Zero, sp.S.Zero)  # the model's drift away from each wall


def held_back(sheet: Sheet, rate: sp.Expr, way: sp.Expr, omega: sp.Expr) -> sp.Expr:
    """1 − E exp(−rate·local time) at a point, for a bridge that passes it on a way of this length."""
    root = sheet.let("_", sp.sqrt(omega))
    return sheet.let("held", rate / root * sheet.let("_", mills(sheet.let("_", way * root + rate / root))))


def _exponential(sheet: Sheet, name: str, size: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """A value of this size, whose derivatives are those of exp(exponent) in proportion."""
    value: sp.Expr = sheet.variable(name, size, lambda d: value * d(exponent))
    return value


def _missing(sheet: Sheet, name: str, exponent: sp.Expr) -> sp.Expr:
    """1 − eᵉ: the chance that a bridge misses a straight barrier."""
    e = sheet.let("e", exponent)
    chance: sp.Expr = sheet.variable(name, -expm1(e), lambda d: (chance - 1) * d(e))
    return chance


class fixed_bessel(bessel):
    """The same function from a table of one order, which is read much faster."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        assert argindex != 2, "such a table has no derivative in the order"
        return super().fdiff(argindex).replace(bessel, fixed_bessel)


def _bessel(sheet: Sheet, end: End, z: sp.Expr, fixed: bool) -> sp.Expr:
    """log(√(2πz)·exp(−z)·I_ν(z)). Its slope s in log z solves z·s' = ν² − ¼ + s − s² − 2zs, which gives the series."""
    slopes = [sheet.let("_", (end.order**2 - sp.Rational(1, 4)) / 2)]
    for n in range(1, _LARGE_TERMS):
        squared = sum(a * b for a, b in zip(slopes[: n - 1], slopes[: n - 1][::-1], strict=True))
        slopes.append(sheet.let("_", ((n + 1) * slopes[-1] - squared) / 2))
    series = -sum(slope / (n * z**n) for n, slope in enumerate(slopes, 1))
    lookup = fixed_bessel if fixed else bessel
    tabulated = sheet.let("_", lookup(end.table, sheet.let("nu", end.order), z, 0, 0))
    return sheet.let("_", if_positive(z - _LARGE - _LARGE_PER_ORDER * end.order, series, tabulated))
