"""The process that one step of scheme `lamperti` follows: a frozen linear drift, killed at straight barriers."""

from typing import Any

import sympy as sp

from killedsde.symbolic import inputs
from killedsde.symbolic.coordinates import Frame
from killedsde.symbolic.functions import fabs, heaviside, if_positive, phi3


class Proxy:
    """The frozen process over one step."""

    def __init__(self, before: Frame, after: Frame, x: sp.Expr, dt: sp.Expr, frozen: dict[Any, Any]) -> None:
        sheet = self.sheet = after.sheet
        self.after, self.x, self.dt, self.frozen = after, x, dt, frozen
        self.barriers = len(after.problem.barriers)
        if self.barriers == 2:
            sheet.job = "barriers"
            self.H0, (self.H1, self.H1_rate) = before.width[0], after.width
        sheet.job = "propose"
        self.beta, self.kappa, self.eta, self.c = (frozen[name] for name in inputs.FROZEN)
        z = sheet.let("kappa_dt", self.kappa * dt)
        phi1, phi2 = self._phis(z)
        self.J = sheet.let("J", 1 + self.kappa * dt * phi1)  # exp(κΔ), which is ∂(mean)/∂x
        #: What these are to a reader. The forms that run avoid their cancellation at κ = 0.
        self.closed_forms = {} if z == 0 else {self.J: sp.exp(z), phi1: (self.J - 1) / z, phi2: (phi1 - 1) / z}
        self.mean = sheet.let("m", x + dt * (self.beta * phi1 + self.eta * dt * phi2))
        self.variance = sheet.let("v", dt * phi1 * (1 + self.J) / 2)
        # A bridge of the frozen process meets a barrier as a Brownian one of length τ = sinh(κΔ)/κ would.
        self.omega = sheet.variable("omega", self.J / self.variance, lambda d: d(self.J / self.variance))  # 1/τ

    def _phis(self, z: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """(eᶻ − 1)/z and (eᶻ − 1 − z)/z², with no cancellation at 0."""
        if z == 0:
            return sp.S.One, sp.S.Half
        third = self.sheet.variable("phi_3", phi3(z))
        second: sp.Expr = self.sheet.variable("phi_2", sp.S.Half + z * third, lambda d: (second - 2 * third) * d(z))
        first: sp.Expr = self.sheet.variable("phi_1", 1 + z * second, lambda d: (first - second) * d(z))
        return first, second

    def _exponent(self, y: sp.Expr) -> sp.Expr:
        return -((y - self.mean) ** 2) / (2 * self.variance) - self.c * self.dt

    def log_density(self, y: sp.Expr) -> sp.Expr:
        return self._exponent(y) - sp.log(self.variance) / 2

    def density(self, y: sp.Expr) -> sp.Expr:
        return sp.exp(self._exponent(y)) / sp.sqrt(self.variance) / sp.sqrt(2 * sp.pi)

    def draw(self, normal: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """y, folded back once at a barrier that it passes, and G over the density of that y."""
        let = self.sheet.let
        y, inside = let("free", self.mean + sp.sqrt(self.variance) * normal), sp.S.One
        if self.barriers == 1:
            y = fabs(y)
        elif self.barriers == 2:
            y = let("folded", if_positive(y, self.H1 - fabs(self.H1 - y), -y))
            margin = let("margin", y * (self.H1 - y))
            y, inside = if_positive(margin, y, self.H1 / 2), heaviside(margin, 0)
        y = self.sheet.variable("y", y)
        mirrors = [0, self.H1] if self.barriers == 2 else [0] * self.barriers
        folds = sum(sp.exp(-2 * (y - mirror) * (self.mean - mirror) / self.variance) for mirror in mirrors)
        return y, inside * sp.exp(-self.c * self.dt) / (1 + folds)

    def images(self, y: sp.Expr) -> list[tuple[int, sp.Expr]]:
        """R = 1 + Σ sign·r, for barriers taken as straight over the step.

        Between two, the runtime keeps τ ≤ H₀H₁/5, so that the terms left out are below 1e-17.
        """
        sheet, x, scale = self.sheet, self.x, -2 * self.omega
        starts, ends = [x], [y]
        terms: list[tuple[int, ...]] = [(-1, 1)] * self.barriers
        if self.barriers == 2:
            # In the distances to both barriers, each r is a product of powers of four exponentials below 1.
            starts, ends = [x, sheet.let("x_up", self.H0 - x)], [y, sheet.let("y_up", self.H1 - y)]
            terms = [(-1, i * i, i * j, i * j, j * j) for i, j in ((1, 0), (0, 1), (2, 1), (1, 2))]
            terms += [(1, k * k, k * k - k, k * k + k, k * k) for k in (-2, -1, 1, 2)]
        exponents = [sheet.let("e", scale * start * end) for start in starts for end in ends]
        return [(sign, self._image(exponents, powers)) for sign, *powers in terms]

    def _image(self, exponents: list[sp.Expr], powers: list[int]) -> sp.Expr:
        pairs = list(zip(exponents, powers, strict=True))
        value = sp.Mul(*(self.sheet.let("_", sp.exp(e)) ** n for e, n in pairs))
        exponent = self.sheet.let("e", sum(n * e for e, n in pairs))
        r: sp.Expr = self.sheet.variable("r", value, lambda d: r * d(exponent))
        return r
