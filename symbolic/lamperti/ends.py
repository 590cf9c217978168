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
    """The rows and constants of one end, as symbols."""

    kind: str
    inward: int  # 1 for the end at 0, and −1 for the other
    gamma: sp.Expr
    gamma_rate: sp.Expr
    power: sp.Expr  # of the distance from it, in the density
    sunk: sp.Expr  # the log of a point's true distance from it, over the distance at which it is read
    gammas: sp.Expr  # the addresses of γ's schedule, of the Bessel table,
    table: sp.Expr
    staying: sp.Expr  # and of the schedule of what a path that stays on it is worth
    secant: sp.Expr  # within so many deviations of it, the frozen line goes through it
    drift_power: sp.Expr  # of the distance, in the regular drift close to it
    unit: sp.Expr  # of distance, in the measure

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
            has_rate = self.timed and kind == RETURNS
            yield End(
                kind=kind,
                inward=inward,
                gamma=gamma if kind in SINGULAR else sp.S.Zero,
                gamma_rate=getattr(row, f"gamma_{side}_t") if has_rate else sp.S.Zero,
                power=getattr(row, f"power_{side}"),
                sunk=getattr(row, f"sunk_{side}"),
                gammas=getattr(slot, f"gammas_{side}"),
                table=getattr(slot, f"bessel_{side}"),
                staying=getattr(slot, f"staying_{side}"),
                secant=getattr(slot, f"secant_{side}"),
                drift_power=getattr(slot, f"drift_power_{side}"),
                unit=getattr(slot, f"unit_{side}"),
            )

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
        total = sp.S.Zero
        for end, distance in self._poles(w, width):
            slope = self._flat(end, distance, width, _WIDTH)
            if end.inward < 0:  # the distance from the far end grows with the width too
                slope += self._flat(end, distance, width, _DISTANCE)
            total += end.gamma * slope
        return 2 * rate * total

    def repelled(self, mean: sp.Expr, variance: sp.Expr, width: sp.Expr, pinned: bool = False) -> sp.Expr:
        """About where the poles push a Gaussian's mean. A bridge, which is `pinned`, feels them only close by."""
        for end, distance in self._poles(mean, width):
            room = 2 * maximum(end.gamma, 0) * variance
            square = distance**2
            pushed = square / 2 + sp.sqrt(square**2 / 4 + room**2) if pinned else square + room
            mean += end.inward * (sp.sqrt(pushed) - sp.sqrt(square))
        return mean

    def factor(
        self, sheet: Sheet, name: str, bridge: "Bridge", over_measure: bool = False, relative: bool = False
    ) -> sp.Expr:
        """The product over the ends. A density's is taken `over_measure`.

        If `relative`, a singular end's factor counts as 1, and only its logarithmic derivatives are kept.
        """
        factors = []
        distances = self.distances(bridge.y, bridge.width)
        for end, start, distance, push in zip(self, bridge.starts, distances, bridge.pushes, strict=False):
            distance = sheet.let("_", self._flat(end, distance, bridge.width))
            z = sheet.let("z", bridge.omega * start * distance)
            if end.gamma != 0:
                log_start = sp.log(self._flat(end, start, bridge.first_width))
                tilt = sp.log(distance) - log_start
                if over_measure:
                    tilt -= 2 * (sp.log(distance) - sp.log(end.unit))
                exponent = sheet.let("_", _bessel(sheet, end, z, self.fixed) + end.gamma * sheet.let("_", tilt))
                if over_measure:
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
