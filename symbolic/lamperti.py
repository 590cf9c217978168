"""Scheme `lamperti`: unit noise, a proxy that already knows the barriers, and weights near one.

Here x and y are in the Lamperti coordinate. Over a step the drift is frozen as the line
μ(s, y) = β + κ(y − x) + ηs, whose free density G is Gaussian. The proxy is q = G·R, where R is the chance
that a bridge from x to y misses the barriers. A jump adds what q fails the forward equation by:

    K = q + ℓ·(½∂ᵧ²q − ∂ᵧ(βq) − cq − ∂ₜq)

This is unbiased for any q that starts as a point mass and vanishes on the barriers. The better q is, the
closer K stays to it. docs/method.md has the argument.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp

from killedsde.symbolic import inputs
from killedsde.symbolic.coordinates import Place, lamperti_frame
from killedsde.symbolic.functions import fabs, finite, heaviside, if_positive, maximum, minimum
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.proxy import Proxy
from killedsde.symbolic.scheme import Branch, Move, Scheme, Transfer
from killedsde.symbolic.sheet import Derivation, Sheet


class Kernels(Move):
    """The kernels at one y, each over the density of y if it was drawn."""

    #: For a step that may branch: the proxy of one from the same start, which takes a given time.
    lasting: Callable[[sp.Expr], Proxy]

    def __init__(self, proxy: Proxy, end: Place, G: sp.Expr, ell: sp.Expr) -> None:
        sheet = self.sheet = proxy.sheet
        self.proxy, self.end, self.dt, self.ell, y = proxy, end, proxy.dt, ell, end.w
        sheet.job = "weights"
        self.G: sp.Expr = sheet.variable("G", G, lambda d: self.G * d(proxy.log_density(y)))
        images = proxy.images(y)
        self.R = sheet.let("R", 1 + sum(sign * r for sign, r in images))
        self.q = sheet.let("q", self.G * self.R)
        self.N = sheet.let("N", self.G * (1 + sum(r for _, r in images)))  # reflected, where q is killed
        self.dy = Derivation(sheet, "y", {y: 1})
        if proxy.barriers == 2:  # no longer than paths tend to last in the corridor
            self.window = sheet.let("span", minimum(inputs.WINDOW, proxy.H0**2 / 16))

    @classmethod
    def at(cls, proxy: Proxy, y: Any, ell: sp.Expr, label: str, inward: int = 0) -> "Kernels":
        end = Place(proxy.after, proxy.sheet.variable(f"y_{label}", y), label, inward * sp.sqrt(proxy.dt))
        return cls(proxy, end, proxy.density(end.w), ell)

    @property
    def bare(self) -> "Kernels":
        bare = copy.copy(self)
        bare.ell = sp.S.Zero
        return bare

    def edges(self) -> Sequence[tuple[int, "Kernels"]]:
        ends = [(1, 0), (-1, self.proxy.H1)] if self.proxy.barriers == 2 else [(1, 0)] * self.proxy.barriers
        return [(inward, Kernels.at(self.proxy, y, self.ell, "edge", inward)) for inward, y in ends]

    @property
    def _mu(self) -> sp.Expr:
        p = self.proxy
        return self.sheet.let("mu", p.beta + p.kappa * (self.end.w - p.x) + p.eta * p.dt)

    @property
    def flux(self) -> sp.Expr:
        """δq, where δ is the drift that freezing missed."""
        if self.ell == 0:
            return sp.S.Zero
        return self.sheet.let("flux", self.sheet.let("delta", self.end.drift - self._mu) * self.q)

    @property
    def defect(self) -> sp.Expr:
        """½∂ᵧ²q − ∂ᵧ(βq) − cq − ∂ₜq, less the large terms that cancel because G solves its own equation."""
        if self.ell == 0:
            return sp.S.Zero
        discount = self.sheet.let("_", self.end.discount - self.proxy.c)
        return -self.dy(self.flux) - discount * self.q + self.G * self._rho

    @functools.cached_property
    def _rho(self) -> sp.Expr:
        """What R fails the equation of a bridge by."""
        p, dy, R = self.proxy, self.dy, self.R
        clock = {p.omega: -p.omega * (p.kappa + 1 / p.variance)}
        clock |= {p.H1: p.H1_rate} if p.barriers == 2 else {}
        pull = self.sheet.let("pull", dy(p.log_density(self.end.w)) - self._mu)
        return self.sheet.let("rho", dy(dy(R)) / 2 + pull * dy(R) - Derivation(self.sheet, "t", clock)(R))

    @property
    def noise(self) -> sp.Expr:
        """δq vanishes on the barriers, so its derivative integrates to nothing."""
        return -self.ell * self.dy(self.flux)

    @property
    def _K(self) -> sp.Expr:
        return self.q + self.ell * self.defect

    @property
    def theta(self) -> sp.Expr:
        return self.sheet.let("K", self._K)

    def _transfer(self, name: str, E: sp.Expr, C: sp.Expr, by_parts: sp.Expr) -> Transfer:
        named = zip(Transfer._fields, (E, sp.expand_mul(C), by_parts), strict=True)
        return Transfer(*(self.sheet.let(f"{name}_{field}", kernel) for field, kernel in named))

    @functools.cached_property
    def _dx(self) -> Derivation:
        """K serves for any frozen line, so going forward the line may stay put while x moves along it."""
        return Derivation(self.sheet, "x", {self.proxy.x: 1, self.proxy.beta: self.proxy.kappa}, after=self.dy)

    @property
    def forward(self) -> Transfer:
        dx, dy = self._dx, self.dy
        E = self.proxy.J * self.N + self.ell * dx(self.flux)
        return self._transfer("forward", E, dx(self._K) + dy(E), -dy(E))

    @property
    def backward(self) -> Transfer:
        """Going backward x is integrated over, so all that is frozen moves with it."""
        frozen, dy = self.proxy.frozen, self.dy
        slopes = {frozen[a]: frozen[b] for a, b in zip(inputs.FROZEN, inputs.FROZEN_SLOPES, strict=True)}
        moving = {value: slope for value, slope in slopes.items() if slope != 0}
        dx = Derivation(self.sheet, "x", {self.proxy.x: 1, **moving})
        E = self.N / self.proxy.J
        return self._transfer("backward", E, -dy(self._K) - dx(E), -dy(self._K))

    def boundary(self) -> list[sp.Expr]:
        """K does not vanish on a barrier, so −∂ᵧ of the density has this point mass there."""
        return [self.sheet.let("boundary", -inward * edge.ell * edge.defect) for inward, edge in self.edges()]

    def branch(self, share: sp.Expr, deferred: bool) -> Branch | None:
        """The masses are mostly tiny. Russian roulette keeps at most one of them, and makes it heavier."""
        if self.ell == 0 or not self.proxy.barriers:
            return None
        if deferred:
            return Kernels.at(self.lasting(inputs.BRANCH_DT), 0, self.ell, "branch").branch(share, False)
        masses = self.boundary()
        total = self.sheet.let("mass", sum(map(fabs, masses)))
        # One that starts just before the end counts for more there, as 1/√(the time left).
        span = minimum(inputs.WINDOW, inputs.END)
        floor = sp.sqrt(minimum(fabs(inputs.END - inputs.TIME - self.dt), span)) / (6 * span)
        size = self.sheet.let("size", maximum(total, floor))
        pick = self.sheet.let("pick", inputs.STAKE * size)
        first = fabs(masses[0]) - pick
        sign = 2 * heaviside(if_positive(first, masses[0], masses[-1]), 0) - 1
        position = if_positive(first, 0, self.proxy.H1) if self.proxy.barriers == 2 else sp.S.Zero
        return Branch(position, heaviside(total - pick, 0) * sign * size)


def _clipped(value: sp.Expr, limit: sp.Expr) -> sp.Expr:
    return value if value == 0 else maximum(minimum(value, limit), -limit)


class Lamperti(Scheme):
    refined = True

    def __init__(self, problem: Problem, backward: bool) -> None:
        super().__init__(problem, backward)
        self.frame = lamperti_frame(problem)
        sheet = Sheet()
        place = Place(self.frame(sheet, problem, inputs.TIME, "start"), inputs.POSITION, "start")
        self._carried = [name for name, value in self._line(place).items() if sheet.varies(value)]
        still = not (problem.corridor and problem.frame_moves)
        self.exact = still and not self._carried
        self._ell = sp.S.Zero if self.exact else inputs.ELL

    def _line(self, place: Place) -> dict[sp.Symbol, sp.Expr]:
        """What a step freezes. δ is measured from this, whatever it is, so it is no approximation to clip κ
        and η, or to drop an η that is infinite, as that of √t is at the start.
        """
        let, beta = place.frame.sheet.let, place.drift
        slope = place.along_w(beta)
        kappa = _clipped(slope, inputs.SLOPE_LIMIT)
        eta = _clipped(finite(place.along_t(beta)), inputs.TREND_LIMIT) if self.problem.timed else 0
        values = beta, let(f"kappa_{place.label}", kappa), let(f"eta_{place.label}", eta), place.discount
        line = dict(zip(inputs.FROZEN, values, strict=True))
        if self.is_backward:
            slopes = (
                slope,
                place.along_w(values[1]),
                finite(place.along_w(values[2])),
                place.along_w(values[3]),
            )
            line |= zip(inputs.FROZEN_SLOPES, slopes, strict=True)
        return line

    def freeze(self, place: Place) -> dict[sp.Symbol, sp.Expr]:
        return {name: value for name, value in self._line(place).items() if name in self._carried}

    def _proxy(self, sheet: Sheet, dt: sp.Expr, end: sp.Expr) -> Proxy:
        sheet.job = "barriers" if self.problem.corridor else "propose"
        dt = sheet.let("rest", dt)
        before = self.frame(sheet, self.problem, inputs.TIME, "start")
        frozen = self._line(Place(before, inputs.POSITION, "start")) | {name: name for name in self._carried}
        return Proxy(before, self.frame(sheet, self.problem, end, "end"), inputs.POSITION, dt, frozen)

    def _drawn(self, proxy: Proxy, normal: sp.Expr, ell: sp.Expr) -> Kernels:
        y, G = proxy.draw(normal)
        proxy.sheet.job = "locate"
        end = Place(proxy.after, y, "end")
        proxy.sheet.job = "coefficients"
        frozen = self.freeze(end)
        kernels = Kernels(proxy, end, G, ell)
        kernels.frozen = frozen
        return kernels

    def step(self, sheet: Sheet) -> Kernels:
        def lasting(dt: sp.Expr) -> Proxy:
            return self._proxy(sheet, dt, inputs.TIME + dt)

        kernels = self._drawn(lasting(inputs.DT), inputs.NORMAL, self._ell)
        kernels.lasting = lasting
        return kernels

    def last(self, sheet: Sheet, targets: Sequence[sp.Expr | str] | None = None) -> list[Move]:
        proxy = self._proxy(sheet, inputs.HORIZON - inputs.TIME, inputs.HORIZON)
        if targets is None:
            return [self._drawn(proxy, inputs.LAST_NORMAL, sp.S.Zero)]
        barriers = {"upper": proxy.H1} if self.problem.corridor else {}
        ends = [barriers.get(w, 0) if isinstance(w, str) else w for w in targets]
        return [Kernels.at(proxy, w, sp.S.Zero, "end") for w in ends]

    def weights(self, sheet: Sheet, direction: str | None) -> dict[str, sp.Expr]:
        before = self.frame(sheet, self.problem, inputs.TIME, "start")
        after = self.frame(sheet, self.problem, inputs.TIME + inputs.DT, "end")
        start = Place(before, inputs.POSITION, "0")
        frozen = {n: v if v.is_Number else sheet.variable(f"{n}", v) for n, v in self._line(start).items()}
        proxy = Proxy(before, after, start.w, inputs.DT, frozen)
        jump = Kernels.at(proxy, sp.Symbol("w_1"), self._ell, "1")
        sheet.meanings |= {start.w: start.w, start.x: sp.Symbol("x"), jump.end.x: sp.Symbol("y")}
        found = {}
        for suffix, kernels in (("", jump), ("_last", jump.bare)):
            found["theta" + suffix] = kernels.theta
            if direction:
                transfer = getattr(kernels, direction)
                found[f"{direction}_exchange{suffix}"] = transfer.exchange
                found[f"{direction}_correction{suffix}"] = transfer.correction
        if direction == "backward":
            found |= zip(("backward_boundary", "backward_boundary_upper"), jump.boundary(), strict=False)
        sheet.readings |= proxy.closed_forms
        return found

    def smoothness(self, direction: str | None) -> dict[str, int]:
        if direction == "backward":
            return {"b": 1, "sigma": 2, "discount": 0}
        running = direction == "forward" and self.problem.lift != 0
        return {"b": 0, "sigma": 1} | ({"discount": 0} if running else {})
