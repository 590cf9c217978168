"""When a step of a system ends. Every choice here depends on where the step starts, and none adds a bias."""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import sympy as sp

from killedsde.symbolic.factors.given import Given
from killedsde.symbolic.factors.kernel import Line, Vector
from killedsde.symbolic.factors.points import Spot
from killedsde.symbolic.factors.problem import SystemProblem
from killedsde.symbolic.lamperti.coordinates import power_law
from killedsde.symbolic.language.functions import fabs, finite, heaviside, if_positive, maximum, minimum, power
from killedsde.symbolic.sheet import Sheet

# A step lasts no longer than the time over which the frozen line changes, or that in which it comes to miss the drift.
_JUMPS = 0.3  # in the first of these times,
_MISSING_JUMPS = 2.0  # and in the second
_STRETCHED = 1.5  # a step may be this much longer if that saves a short one before a date
_CORRIDOR_RATE = 4.0  # a corridor of width H counts as changing at this rate over H²
_DEVIATIONS_TO_AN_END = 8.0  # of a step, at least: no step lands beyond the end of a coordinate
_DRIFTS_TO_AN_END = 4.0  # likewise for its move
_LATE_JUMPS = 0.7  # for a density: how many more jumps a step expects, which crowd towards T
_FEWEST_OPENING_JUMPS = 0.1


class Timing(NamedTuple):
    """The step's kernel is stay·q + ell·defect, after the time dt."""

    dt: sp.Expr
    stay: sp.Expr
    ell: sp.Expr
    reach: sp.Expr  # the time over which the step is paid


def largest(sheet: Sheet, values: Iterable[sp.Expr]) -> sp.Expr:
    """Of values that are not negative."""
    rest = [sheet.let("_", value) for value in values if value != 0]
    return functools.reduce(lambda a, b: sheet.let("_", maximum(a, b)), rest) if rest else sp.S.Zero


def _size(value: sp.Expr) -> sp.Expr:
    return abs(value) if value.is_Number else fabs(value)


class Clock:
    """The hazard of a jump, and the limit of a step that has `room` until its next date."""

    def __init__(self, problem: SystemProblem, given: Given, start: Spot, line: Line, room: sp.Expr) -> None:
        sheet = self.sheet = line.sheet
        self.problem = problem
        self.given = given
        self.start = start
        self.line = line
        self.stiffness = largest(sheet, (sp.Add(*map(_size, slopes)) for slopes in line.kappa))
        #: By factor: one over the distance in w to where its coordinate ends.
        self.closeness = [sheet.let(f"closeness_{i}", self._closeness(i)) for i in range(problem.size)]

        corridors = [_CORRIDOR_RATE / start.local.widths[face.factor] ** 2 for face in line.faces if face.far]
        change = largest(sheet, [self.stiffness, *corridors])
        # Over a step, the line misses the drift by the curvature times Δ, and by the bend ahead times Δ².
        curving = self._root(start.curvatures(), sp.Rational(2, 3))
        bending = self._root(start.bends_ahead(), sp.Rational(2, 5))
        missing = largest(sheet, [curving, bending])
        self.hazard = sheet.let("hazard", given.rate + _JUMPS * change + _MISSING_JUMPS * missing + self._at_corners())

        ends = [(_DEVIATIONS_TO_AN_END * near) ** 2 for near in self.closeness]
        ends += [_DRIFTS_TO_AN_END * near * fabs(beta) for near, beta in zip(self.closeness, line.beta, strict=True)]
        self.limit = self._within(room, largest(sheet, [change, missing, *ends]))

    def _root(self, values: Vector, exponent: sp.Expr) -> sp.Expr:
        """That power of the largest of their sizes."""
        size = largest(self.sheet, (_size(self.sheet.let("_", value)) for value in values))
        return size**exponent if size.is_Number else self.sheet.let("_", power(finite(size), exponent))

    def _within(self, room: sp.Expr, haste: sp.Expr) -> sp.Expr:
        return self.sheet.let("limit", if_positive(haste * room - _STRETCHED, 1 / haste, room)) if haste != 0 else room

    def _closeness(self, i: int) -> sp.Expr:
        if not self.problem.may_end(i):
            return sp.S.Zero
        place = self.start.places[i]
        if law := power_law(self.problem.sigma[i]):
            base, exponent = law
            slope = place.point("base", base, in_x=1) / place.point("base", base)
            return fabs(slope * place.scale * (1 - exponent))
        watched = [own.side for own in self.problem.faces if own.factor == i]
        ends = {"lower": self.given.table_lows[i], "upper": self.given.table_highs[i]}
        gaps = [place.frame.position(x) - place.w for side, x in ends.items() if side not in watched]
        return largest(self.sheet, (1 / fabs(gap) for gap in gaps))

    def _at_corners(self) -> sp.Expr:
        """Where two barriers meet, the defect grows as 1/Δ, and a step's own scale is its distance from there."""
        squares: Vector = [self.sheet.let("_", distance**2) for distance in self.line.distances]
        terms = [
            self.given.corner_rates[one.factor][other.factor] / (squares[j] + squares[k])
            for (j, one), (k, other) in itertools.combinations(enumerate(self.line.faces), 2)
        ]
        return self.sheet.let("corners", sp.Add(*terms))

    def ordinary(self, uniform: sp.Expr) -> Timing:
        gap = self.sheet.let("gap", -sp.log(uniform) / self.hazard)
        return self._until(gap, 1 / self.hazard)

    def _until(self, gap: sp.Expr, ell: sp.Expr) -> Timing:
        dt = self.sheet.let("_", minimum(gap, self.limit))
        return Timing(dt, sp.S.One, self.sheet.let("_", if_positive(self.limit - gap, ell, 0)), reach=dt)

    def towards(self, uniform: sp.Expr, left: sp.Expr) -> Timing:
        """For a density at the time that is `left`. A jump at r before then counts as 1/√r, and is drawn as often.

        With g = 1 − √(r/left), the hazard adds up to hazard·left·g·(2 − g) + _LATE_JUMPS·g.
        """
        let = self.sheet.let
        level = let("_", -sp.log(uniform))
        early = let("_", self.hazard * left)
        slope = let("_", 2 * early + _LATE_JUMPS)
        root = let("_", sp.sqrt(let("_", maximum(slope**2 - 4 * early * level, 0))))
        g = let("_", minimum(2 * level / (slope + root), 1))
        gap = let("gap", left * g * (2 - g))
        return self._until(gap, 1 / (self.hazard + _LATE_JUMPS / (2 * left * (1 - g))))

    def lasting(self, left: sp.Expr) -> sp.Expr:
        """The chance that `towards` draws no jump at all."""
        return self.sheet.let("_", sp.exp(-self.hazard * left - _LATE_JUMPS))

    def opening(self, uniform: sp.Expr, room: sp.Expr) -> Timing:
        """A step that is differentiated in its start must not keep q at a jump, which may come when q is too sharp.

        It takes either q at its limit, or the defect at a time that is drawn towards both ends.
        """
        let = self.sheet.let
        limit = self._within(room, maximum(self.hazard, let("_", if_positive(room - self.limit, 1 / self.limit, 0))))
        expected = let("_", self.hazard * limit + (_LATE_JUMPS if self.problem.density else 0))
        share = let("_", maximum(expected / (1 + expected), _FEWEST_OPENING_JUMPS))
        u = let("_", uniform / share)
        jumps = let("_", heaviside(1 - u, 0))
        return Timing(
            dt=let("_", if_positive(jumps, limit * u**2 * (3 - 2 * u), limit)),
            stay=let("_", (1 - jumps) / (1 - share)),
            ell=let("_", if_positive(jumps, 6 * limit * u * (1 - u) / share, 0)),
            reach=limit,
        )
