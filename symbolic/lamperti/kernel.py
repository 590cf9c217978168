"""The step of scheme `lamperti`: unit noise, a proxy that already knows the barriers, and weights near one.

Here x and y are in the Lamperti coordinate. Over a step the drift is frozen as the line μ(s, y) = β + κ(y − x) + ηs,
whose free density G is Gaussian. The proxy is q = G·R, where R is what barriers, walls and breaks do to a bridge
from x to y. A jump adds the defect, which is what q fails the forward equation by:

    K = q + ℓ·(½∂ᵧ²q − ∂ᵧ(βq) − cq − ∂ₜq)

This is unbiased for any q that starts as a point mass and vanishes on the barriers. The better q is, the
closer K stays to it. docs/method.md has the argument.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from killedsde.runtime.kolmogorov import problem_of
from killedsde.runtime.native.facts import WALL
from killedsde.symbolic.inputs import row
from killedsde.symbolic.lamperti.ends import Bridge, Ends, held_back
from killedsde.symbolic.language.functions import finite, heaviside, if_positive, maximum, minimum, phi3
from killedsde.symbolic.sheet import Derivation, Sheet


class Local(NamedTuple):
    """The chain's coefficients at one point."""

    w: sp.Expr
    drift: sp.Expr  # less its poles at the ends
    slope: sp.Expr  # of the drift in w,
    trend: sp.Expr  # and in time
    decay: sp.Expr  # the discount, and for the adjoint chain β' as well
    width: sp.Expr
    width_rate: sp.Expr


def _clipped(value: sp.Expr, limit: sp.Expr) -> sp.Expr:
    return value if value == 0 else maximum(minimum(value, limit), -limit)


def frozen(start: Local, ends: Ends) -> Local:
    """What a step freezes. The defect is measured from this, whatever it is, so to clip it is no approximation.

    By Girsanov a pole times the line acts as a discount. Within a step's reach of the end, the line's slope stands in.
    """
    slope = _clipped(finite(start.slope), row.slope_limit)
    trend = _clipped(finite(start.trend), row.trend_limit)
    longest = 2 / row.slope_limit  # step
    decay = start.decay
    for end, distance in zip(ends, ends.distances(start.w, start.width), strict=True):
        decay += end.gamma * (end.inward * start.drift * distance + slope * longest) / (distance**2 + longest)
    return start._replace(slope=slope, trend=trend, decay=decay)


class Proxy:
    """The frozen process after a time dt, with no barriers."""

    def __init__(self, sheet: Sheet, start: Local, dt: sp.Expr) -> None:
        self.sheet = sheet
        self.start = start
        self.dt = dt
        self.x = sheet.variable("x", start.w)
        self.kappa = sheet.variable("kappa", start.slope)
        self.eta = sheet.variable("eta", start.trend)
        # K serves for any frozen line, so the line stays put while a derivative moves x along it.
        self.beta = sheet.variable("beta", start.drift, lambda d: self.kappa * d(self.x))
        self.c = sheet.variable("c", start.decay)
        z = sheet.let("kappa_dt", self.kappa * dt)
        phi2 = sheet.let("phi_2", sp.S.Half + z * phi3(z))
        phi1 = sheet.let("phi_1", 1 + z * phi2)
        self.J = sheet.let("J", 1 + z * phi1)  # exp(κΔ), which is ∂(mean)/∂x
        # What these are to a reader. The forms that run avoid their cancellation at κ = 0.
        if start.slope != 0:
            sheet.readings |= {self.J: sp.exp(z), phi1: (self.J - 1) / z, phi2: (phi1 - 1) / z}
        self.move = sheet.let("move", dt * (self.beta * phi1 + self.eta * dt * phi2))
        self.mean = sheet.let("m", self.x + self.move)
        self.variance = sheet.let("variance", dt * phi1 * (1 + self.J) / 2)

    def line(self, y: sp.Expr) -> sp.Expr:
        return self.sheet.let("mu", self.beta + self.kappa * (y - self.x) + self.eta * self.dt)

    def exponent(self, y: sp.Expr) -> sp.Expr:
        way = self.sheet.let("_", y - self.x)  # first, since a short step's move may be lost in the mean's rounding
        return -((way - self.move) ** 2) / (2 * self.variance) - self.c * self.dt


def secant(start: Local, ends: Ends) -> tuple[sp.Expr, Local]:
    """±1 if the lower or the upper end is near and needs the frozen line to be 0 on it; and the line to freeze."""
    side = sp.S.Zero
    line = frozen(start, ends)
    for end, distance in zip(ends.returning, ends.distances(start.w, start.width), strict=False):
        if end:
            near = heaviside(end.secant * sp.sqrt(2 / row.slope_limit) - distance, 0)
            if len(ends.kinds) == 2 and all(ends.returning):
                # If both need it, the line can go through the nearer one only, and steps are kept short of the other.
                both = sp.Mul(*(either.secant for either in ends))
                near *= if_positive(both, heaviside(start.width - 2 * distance, 0), 1)
            side += end.inward * near
            slope = if_positive(near, end.inward * start.drift / distance, line.slope)
            line = line._replace(slope=slope, trend=if_positive(near, 0, line.trend))
    return side, line


def pushes(line: Local, ends: Ends, time_sign: int) -> list[sp.Expr]:
    """The model's drift away from each wall, by the frozen line. Far from the wall it may be clipped."""
    at_lower = line.drift - line.slope * line.w
    at_upper = line.drift + line.slope * (line.width - line.w) - line.width_rate
    return [
        _clipped(time_sign * end.inward * drift, 2 * sp.sqrt(row.slope_limit)) if end.kind == WALL else sp.S.Zero
        for end, drift in zip(ends, (at_lower, at_upper), strict=False)
    ]


class Break(NamedTuple):
    """The place nearest to a step's start at which the drift jumps."""

    first: sp.Expr  # where it is at the start,
    place: sp.Expr  # and at the end
    rate: sp.Expr
    leap: sp.Expr  # of the chain's drift, upward
    landed: sp.Expr  # 1 if the step ends on it


class Kernel:
    """The proxy q and its defect at one end y."""

    def __init__(
        self, proxy: Proxy, ends: Ends, end: Local, adjoint: bool, pushes: Sequence[sp.Expr], near: Break | None
    ) -> None:
        self.proxy = proxy
        self.ends = ends
        self.end = end
        self.adjoint = adjoint
        self.problem = problem_of(self)
        sheet = self.sheet = proxy.sheet
        y = self.y = sheet.variable("y", end.w)
        self.dy = Derivation(sheet, "y", {y: 1})
        self.dx = Derivation(sheet, "x", {proxy.x: 1})

        gaussian = sp.exp(proxy.exponent(y)) / sp.sqrt(proxy.variance) / sp.sqrt(2 * sp.pi)
        self.G: sp.Expr = sheet.variable("G", gaussian, lambda d: self.G * d(proxy.exponent(y)))

        # A bridge of the frozen process meets a barrier as a Brownian one of length sinh(κΔ)/κ = 1/ω would.
        self.omega = sheet.variable("omega", proxy.J / proxy.variance)
        self.width = sheet.variable("H", end.width)
        starts = ends.distances(proxy.x, proxy.start.width)
        # How what R depends on changes as the step grows longer.
        self.clock = {self.omega: -self.omega * (proxy.kappa + 1 / proxy.variance), self.width: end.width_rate}
        self.clock |= {own.gamma: own.gamma_rate for own in ends}
        held_pushes = [sp.S.Zero if push == 0 else sheet.variable("push", push) for push in pushes]
        bridge = Bridge(starts, proxy.start.width, y, self.width, self.omega, held_pushes)
        self.walled = ends.factor(sheet, "R", bridge)
        self.passing, self.kink = self._passing(near) if near else (sp.S.One, sp.S.Zero)
        self.R = sheet.let("R", self.walled * self.passing * ends.sinking)
        self.q = sheet.let("q", self.G * self.R)

    def _passing(self, near: Break) -> tuple[sp.Expr, sp.Expr]:
        """Girsanov's factor for a break, but for a bounded potential; and half the jump of its slope there.

        It has the other side's drift beyond the break, and exp(−½·the model's leap·local time) on it.
        """
        sheet = self.sheet
        x = self.proxy.x
        first = sheet.variable("s_0", near.first)
        place = sheet.variable("s_1", near.place)
        self.clock[place] = near.rate
        # The sides of the break, ±1, on which the step starts and ends. Its distances from it are a and b.
        before = sheet.variable("side", 2 * heaviside(x - first, 1) - 1)
        after = sheet.variable("side", 2 * heaviside(self.y - place, 1) - 1)
        # On the break, the mean of the two sides' slopes is wanted.
        crossed = sheet.variable("crossed", if_positive(near.landed, sp.S.Half, (1 - before * after) / 2))
        a = sheet.let("a", before * (x - first))
        b = sheet.variable("b", (1 - near.landed) * after * (self.y - place), lambda d: after * d(self.y - place))
        held = held_back(sheet, self.problem.time_sign * near.leap / 2, a + b, self.omega)
        meets = sheet.let("meets", sp.exp(-2 * (1 - crossed) * self.omega * a * b))
        factor = sheet.let("S", sheet.let("tilt", sp.exp(crossed * near.leap * b)) * (1 - meets * held))
        return factor, near.landed * Derivation(sheet, "b", {b: 1})(factor)

    @functools.cached_property
    def _drift(self) -> sp.Expr:
        return self.sheet.variable("beta_y", self.end.drift, lambda d: self.end.slope * d(self.y))

    def mass(self, below: sp.Expr) -> sp.Expr:
        """The defect's point mass at a site: the jump of the flux ½∂ᵧq − βq, which is 0 beyond a wall.

        `below` is the drift just below a break. For the adjoint chain the mass of β' in its decay cancels that of βq.
        """
        drift = drift_jump = sp.S.Zero
        if not self.problem.conserves_mass:
            drift = self._drift - self.y / self.width * self.end.width_rate  # as seen from the wall
            drift_jump = below - self._drift
        on_wall = row.site * (self.dy(self.q) / 2 - (drift + self.ends.pole(self.y, self.width)) * self.q)
        on_break = self.G * self.walled * self.kink + drift_jump * self.q
        let = self.sheet.let
        return let("mass", if_positive(row.site - 1, let("_", on_break), let("_", on_wall)))

    @functools.cached_property
    def defect(self) -> sp.Expr:
        """½∂ᵧ²q − ∂ᵧ(βq) − cq − ∂ₜq, less the large terms that cancel because G solves its own equation."""
        return self.sheet.let("defect", -self.dy(self.missed_flux) + self.undifferentiated)

    @functools.cached_property
    def missed_flux(self) -> sp.Expr:
        """δq, where δ is the drift that the frozen line misses."""
        missed = self._drift + self.ends.pole(self.y, self.width) - self.proxy.line(self.y)
        return self.sheet.let("delta", missed) * self.q

    @functools.cached_property
    def undifferentiated(self) -> sp.Expr:
        """The defect, but for −∂ᵧ of that flux."""
        missed_decay = self.sheet.variable("_", self.end.decay - self.proxy.c)
        return -missed_decay * self.q + self.G * self._rho

    @property
    def _rho(self) -> sp.Expr:
        """What R fails the equation of a bridge by."""
        dy = self.dy
        dt = Derivation(self.sheet, "t", self.clock)
        pull = self.sheet.let("pull", dy(self.proxy.exponent(self.y)) - self.proxy.line(self.y))
        return self.sheet.let("rho", dy(dy(self.R)) / 2 + pull * dy(self.R) - dt(self.R))

    def applied(self, kernel: sp.Expr, order: int) -> sp.Expr:
        """P·kernel + A·∂ₓkernel + B·∂ₓ²kernel. Only a path's first step finds A or B other than 0."""
        terms = [self.sheet.let("K", kernel)]
        while len(terms) <= order:
            terms.append(self.dx(terms[-1]))
        return sum(weight * term for weight, term in zip((row.p, row.a, row.b), terms, strict=False))
