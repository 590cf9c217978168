"""The coordinate w that a chain moves in. The first barrier is at w = 0 and the domain lies above it.

`scale` is dx/dw. Under a Lamperti map it is σ with the sign that points into the domain, which is all
that an upper barrier needs.
"""

import functools
from typing import Any

import sympy as sp

from killedsde.symbolic.inputs import slot
from killedsde.symbolic.jets import Point
from killedsde.symbolic.language import functions as fn
from killedsde.symbolic.language.parser import T, X
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.sheet import Derivation, Sheet


class Frame:
    """The coordinate at one time. This plain one is w = ±(x − barrier)."""

    def __init__(self, sheet: Sheet, problem: Problem, time: Any, label: str) -> None:
        self.sheet = sheet
        self.problem = problem
        self.t = sheet.variable(f"t_{label}", time)
        self.now = Point(sheet, label, self.t, 0)

    @functools.cached_property
    def anchor(self) -> sp.Expr:
        return self.now(next(iter(self.problem.barriers), "origin"), self.problem.anchor)

    def scale(self, point: Point, in_x: int = 0, in_t: int = 0) -> sp.Expr:
        return sp.S(0 if in_x or in_t else self.problem.direction)

    def locate(self, w: sp.Expr) -> sp.Expr:
        return self.anchor + self.problem.direction * w

    def position(self, x: sp.Expr) -> sp.Expr:
        """The inverse of `locate`."""
        return self.problem.direction * (x - self.anchor)

    def shift(self, place: "Place") -> sp.Expr:
        """∂w/∂t at a fixed x."""
        return sp.S.Zero

    def drift(self, place: "Place") -> sp.Expr:
        return self.problem.direction * place.point("b", self.problem.b)

    def diffusivity(self, place: "Place") -> sp.Expr:
        return place.point("a", self.problem.sigma**2)

    @functools.cached_property
    def width(self) -> tuple[sp.Expr, sp.Expr]:
        """Where the second barrier is, and how fast it moves. With none, the width is 1."""
        return self._corridor() if self.problem.corridor else (sp.S.One, sp.S.Zero)

    def _corridor(self) -> tuple[sp.Expr, sp.Expr]:
        level = self.problem.barriers["upper"]
        upper = Point(self.sheet, "upper", self.t, self.now("upper", level))
        width = self.sheet.variable("H", self.position(upper.x))
        speed = self.now("upper", level, in_t=1)
        place = Place(self, width, "upper", x=upper.x)
        own_speed = sp.S.Zero if speed == 0 else speed / self.scale(upper)
        return width, self.sheet.let("H_t", own_speed + self.shift(place))


class Lamperti(Frame):
    """w = ∫ dx/σ, in which the noise is a standard Brownian motion."""

    # The constants that hold the sign of dx/dw over σ, and the address of the map's table if it has one.
    # Each factor of a system sets its own.
    sign: sp.Expr = slot.sign
    table: sp.Expr = slot.map

    def scale(self, point: Point, in_x: int = 0, in_t: int = 0) -> sp.Expr:
        return self.sign * point("sigma", self.problem.sigma, in_x, in_t)

    def drift(self, place: "Place") -> sp.Expr:
        """β = b/σ − σ'/2 + ∂ₜw. SymPy divides first, so that a constant β is seen to be constant."""
        ratio = place.point("ratio", factored(self.problem.b) / factored(self.problem.sigma))
        return self.sign * ratio - self.scale(place.point, in_x=1) / 2 + place.shift

    def diffusivity(self, place: "Place") -> sp.Expr:
        return sp.S.One


class PowerLaw(Lamperti):
    """The map for σ = A(t)·(x − root)ᵖ. Its forms hold through p = 0 and p = 1, which parameters may reach."""

    @property
    def _law(self) -> tuple[sp.Expr, sp.Expr]:
        law = power_law(self.problem.sigma)
        assert law, "only a power law gets this frame"
        return law

    @functools.cached_property
    def _shape(self) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        """At the anchor: the scale, 1/(x − root), and 1 − p."""
        base, exponent = self._law
        closeness = self._at_anchor("base", base, in_x=1) / self._at_anchor("base", base)
        return self.scale(self._at_anchor), closeness, 1 - self.now("exponent", exponent)

    @functools.cached_property
    def _at_anchor(self) -> Point:
        return Point(self.sheet, "anchor", self.t, self.anchor)

    def locate(self, w: sp.Expr) -> sp.Expr:
        scale, closeness, bend = self._shape
        base, _ = self._law
        reach = self.sheet.let("_", scale * closeness * w)
        stretch = fn.logrel(bend * reach)
        if base.xreplace({X: 0}) != 0:
            from_anchor = self.anchor + scale * w * stretch * fn.exprel(reach * stretch)
            if not base.has(X):
                return from_anchor
            # Most of the way from a far anchor to the root, that sum would cancel.
            root = -self.now("base", base) / self.now("base", base, in_x=1)
            return fn.if_positive(-1 - reach * stretch, root + sp.exp(reach * stretch) / closeness, from_anchor)
        # With the root at 0, these keep every digit of a small x.
        return self.anchor * ((1 + reach / 2) ** 2 if bend == sp.S.Half else sp.exp(reach * stretch))

    def position(self, x: sp.Expr) -> sp.Expr:
        scale, closeness, bend = self._shape
        base, _ = self._law
        distance = (x - self.anchor) * fn.logrel((x - self.anchor) * closeness)
        if base.has(X):  # likewise
            ratio = self.sheet.let("_", base.xreplace({X: x}) / self._at_anchor("base", base))
            distance = self.sheet.let("_", fn.if_positive(sp.S.Half - ratio, sp.log(ratio) / closeness, distance))
        return distance * fn.exprel(bend * closeness * distance) / scale

    def shift(self, place: "Place") -> sp.Expr:
        speed = self.now("anchor", self.problem.anchor, in_t=1)
        return -(speed + place.w * self.scale(self._at_anchor, in_t=1)) / self.scale(self._at_anchor)


class segment_at(sp.Function):
    """segment_at(address, level) is the number of the map's segment that holds the level."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class locate_within(fn.locate):
    """locate_within(address, t, level, segment) is `locate`, once the segment is known."""

    def fdiff(self, argindex: int = 3) -> sp.Expr:
        return super().fdiff() if argindex == 3 else sp.S.Zero


class Tabulated(Lamperti):
    """Any other map, from a table of ∫ dx/|σ|."""

    @property
    def _time(self) -> sp.Expr:
        return self.t if self.problem.sigma.has(T) else sp.S.Zero

    def _integral(self, x: sp.Expr, in_t: int = 0) -> sp.Expr:
        """From the anchor, in the chain's direction."""
        to_x = self.sheet.let("_", fn.integral(self.table, self._time, x, in_t, 0, 0))
        to_anchor = self.sheet.let("_", fn.integral(self.table, self._time, self.anchor, in_t, 0, 0))
        return self.problem.direction * (to_x - to_anchor)

    def locate(self, w: sp.Expr) -> sp.Expr:
        # A search does not vectorise. In a short pass of its own, the processor still overlaps those of several lanes.
        job = self.sheet.job
        self.sheet.job = "search"
        origin = self.sheet.let("_", fn.integral(self.table, self._time, self.anchor, 0, 0, 0))
        level = self.sheet.let("level", origin + self.problem.direction * w)
        if self.problem.sigma.has(T) or self.problem.singular:
            x = fn.locate(self.table, self._time, level)
        else:
            x = locate_within(self.table, self._time, level, self.sheet.let("segment", segment_at(self.table, level)))
        self.sheet.job = job
        return x

    def position(self, x: sp.Expr) -> sp.Expr:
        return self._integral(x)

    def shift(self, place: "Place") -> sp.Expr:
        if not self.problem.frame_moves:
            return sp.S.Zero
        speed = self.now("anchor", self.problem.anchor, in_t=1)
        value = sp.S.Zero
        if speed != 0:
            value -= speed / self.scale(Point(self.sheet, "anchor", self.t, self.anchor))
        if self.problem.sigma.has(T):
            value += self._integral(place.x, in_t=1)
        # Its derivative in time would only feed the trend that a step freezes, which is a free choice.
        shift = self.sheet.variable(
            f"w_t_{place.label}", value, lambda d: -self.scale(place.point, in_t=1) / place.scale * d(place.w)
        )
        self.sheet.meanings[shift] = shift
        return shift


class Place:
    """A point given in the chain's coordinate.

    On a barrier, `inward` is a typical step into the domain. A formula may switch exactly on the
    barrier, so one that has switches is read just inside. `x` may be given if it is known.
    """

    def __init__(self, frame: Frame, w: Any, label: str, inward: Any = 0, x: sp.Expr | None = None) -> None:
        self.frame = frame
        self.label = label
        sheet = frame.sheet
        self.w = w if w in sheet.rules else sheet.variable(f"w_{label}", w)
        offset = 1e-10 * inward if inward != 0 and frame.problem.switches else 0
        self.x = sheet.variable(f"x_{label}", frame.locate(self.w + offset) if x is None else x, self._move)
        self.point = Point(sheet, label, frame.t, self.x)
        self.along_w = Derivation(sheet, "w", {self.w: 1})
        self.along_t = Derivation(sheet, "t", {frame.t: 1, self.w: 0})

    def _move(self, d: Derivation) -> sp.Expr:
        """The derivative of x. Only the values that it needs are put on the sheet."""
        in_w = d(self.w)
        in_t = d(self.frame.t)
        if in_t != 0:
            return self.scale * (in_w - in_t * self.shift)
        return sp.S.Zero if in_w == 0 else self.scale * in_w

    @property
    def scale(self) -> sp.Expr:
        return self.frame.scale(self.point)

    @functools.cached_property
    def shift(self) -> sp.Expr:
        return self.frame.shift(self)

    @functools.cached_property
    def drift(self) -> sp.Expr:
        return self.frame.sheet.let(f"beta_{self.label}", self.frame.drift(self))

    @property
    def discount(self) -> sp.Expr:
        return self.point("c", self.frame.problem.discount)


@functools.lru_cache(maxsize=64)
def factored(formula: sp.Expr) -> sp.Expr:
    """r*x − q*x as x·(r − q). Only short formulas are tried: the cost grows fast, and nothing depends on it."""
    short = fn.size(formula) < 60
    return sp.factor_terms(formula, clear=False, fraction=False) if short else formula


@functools.lru_cache(maxsize=64)
def power_law(sigma: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """(base, p) if σ is a function of t times baseᵖ, with the base linear in x."""
    found = []
    for factor in sp.Mul.make_args(factored(sigma)):
        if factor.has(X):
            base, exponent = factor.args if factor.is_Pow else (factor, sp.S.One)
            if exponent.has(X, T) or base.has(T) or not _is_linear(base):
                return None
            found.append((base, exponent))
    if not found:
        return sp.S.One, sp.S.Zero
    # Several factors combine if they share the root 0, as in x*(x/100)^(beta - 1).
    if len(found) > 1 and any(base.xreplace({X: 0}) != 0 for base, _ in found):
        return None
    return found[0][0], sp.Add(*(exponent for _, exponent in found))


def _is_linear(formula: sp.Expr) -> bool:
    parts = [argument for argument in formula.args if argument.has(X)]
    return formula == X or ((formula.is_Add or (formula.is_Mul and len(parts) == 1)) and all(map(_is_linear, parts)))


def lamperti_frame(problem: Problem) -> type[Lamperti]:
    return PowerLaw if power_law(problem.sigma) and not problem.singular else Tabulated
