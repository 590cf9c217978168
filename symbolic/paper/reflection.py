"""Scheme `reflection`: the chain and weights of Frikha, Kohatsu-Higa and Li, with the misprints mended.

A step reflects x in the barrier L on the toss of a coin s = ±1, and adds σ(x)Z. docs/paper.md lists
where these definitions depart from the printed ones; the comments cite the paper's LaTeX labels.
"""

import functools
from typing import Any, NamedTuple

import sympy as sp

from killedsde.symbolic.inputs import row
from killedsde.symbolic.lamperti.coordinates import Frame, Place
from killedsde.symbolic.language.functions import heaviside, if_positive, mills
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.sheet import Derivation, Sheet


class _Gaussian:
    """The operators D and I for y = mean + σ·Z, where Z has variance Δ and σ is frozen at `origin`."""

    names = "Z", "c_2"

    def __init__(self, origin: Place, end: Place, noise: sp.Expr, dt: sp.Expr) -> None:
        sheet = origin.frame.sheet
        diffusivity = origin.frame.diffusivity
        self.sheet = sheet
        self.dt = dt
        self.y = end.w
        self.sigma = volatility(origin)
        self.Z = sheet.variable(self.names[0], noise)
        self.D = Derivation(sheet, None, {end.w: 1, self.Z: 1 / self.sigma})
        self.a = diffusivity(end)
        self.b = end.frame.drift(end)
        # It is named so that no expansion takes this small difference apart.
        gap = (self.a - diffusivity(origin)) / 2
        self.c2 = sp.S.Zero if self.D(self.a) == 0 else sheet.variable(self.names[1], gap, lambda d: d(gap))

    def I(self, H: Any) -> sp.Expr:  # noqa: E743
        return H * self.Z / (self.sigma * self.dt) - self.D(H)


class Weights(_Gaussian):
    """The weights of one step, without the time law and the indicator that y is in the domain."""

    def __init__(self, start: Place, end: Place, s: sp.Expr, noise: sp.Expr, dt: sp.Expr, last: bool) -> None:
        super().__init__(start, end, noise, dt)
        self.s = s
        self.last = last
        self.sigma_slope = Derivation(self.sheet, None, {start.w: 1})(self.sigma)
        self.flow = Derivation(self.sheet, None, {start.w: 1, end.w: s + self.sigma_slope * self.Z})

    def tidy(self, H: sp.Expr) -> sp.Expr:
        """Expanded, so that terms which are singular as Δ → 0 cancel exactly, with s² = 1."""
        H = sp.expand(H).replace(lambda e: e.is_Pow and e.base == self.s, lambda e: self.s ** (e.exp % 2))
        return sp.collect(H, self.Z)

    def parametrix(self, first: sp.Expr) -> sp.Expr:
        return 2 * (self.I(first) + self.I(self.I(self.c2)))

    @functools.cached_property
    def theta(self) -> sp.Expr:  # eq:13aa
        return self.tidy(self.s * (2 if self.last else self.parametrix(self.b)))

    @functools.cached_property
    def backward_exchange(self) -> sp.Expr:  # lem:5.1
        return self.tidy(2 if self.last else self.parametrix(self.b - self.s * self.flow(self.c2)))

    @property
    def backward_correction(self) -> sp.Expr:  # eq:defDc
        I, e = self.I, self.backward_exchange  # noqa: E741
        return self.tidy(I(self.theta - self.s * e) - self.flow(e) - self.sigma_slope * I(self.Z * e))

    def backward_boundary(self, barrier: Place) -> sp.Expr:  # lem:5.1
        return sp.S.Zero if self.last else -2 * self.s * outflow(barrier) * self.I(1)

    @functools.cached_property
    def forward_exchange(self) -> sp.Expr:  # lem:tran2
        if self.last:
            return 2 * (1 + self.s * self.sigma_slope * self.Z)
        return self.tidy(self.parametrix(self.b + self.s * self.flow(self.c2)))

    @property
    def forward_correction(self) -> sp.Expr:  # lem:tran2
        I, theta = self.I, self.theta  # noqa: E741
        return self.tidy(
            I(self.s * theta - self.forward_exchange) + self.flow(theta) + self.sigma_slope * I(self.Z * theta)
        )


class Merged(_Gaussian):
    """The weights of a step to the barrier merged with the step that leaves it."""

    names = "Z_L", "d_2"

    def __init__(self, start: Place, barrier: Place, end: Place, noise: sp.Expr, dt: sp.Expr, last: bool) -> None:
        super().__init__(barrier, end, noise, dt)
        self.last = last
        self.distance = (start.w - barrier.w) / volatility(start)
        self.factor = 4 * outflow(barrier) / start.frame.diffusivity(start)
        self.d1 = self.b - self.D(self.a) / 2
        self.tail = self.Z  # Φ̄/g of variance a(L)Δ at σ(L)Z is σ(L)√Δ·mills(Z/√Δ)

    def _merge(self, H: sp.Expr) -> sp.Expr:
        merged = H if self.last else self.I(self.d1 * H) + self.I(self.I(self.c2 * H))
        return self.factor * sp.collect(sp.expand(merged), self.Z)

    @property
    def transfer(self) -> sp.Expr:  # ∂*e, lem:4.3
        return self._merge(sp.S.One)

    @property
    def by_parts(self) -> sp.Expr:  # ∂⊛e, lem:4.3a
        ratio = sp.sqrt(self.dt) * mills(self.tail / sp.sqrt(self.dt))
        M: sp.Expr = self.sheet.variable("M", ratio, lambda d: (self.tail * M / self.dt - 1) * d(self.tail))
        return self.distance * self._merge(M)


def volatility(place: Place) -> sp.Expr:
    """√a, so that the weights are in terms of a and the sign of σ does not matter."""
    sheet = place.frame.sheet
    a = place.frame.diffusivity(place)
    sigma = sheet.let(f"sigma_{place.label}", sp.sqrt(a))
    if sigma.is_Symbol:
        sheet.rules[sigma] = lambda d: d(a) / (2 * sigma)
    return sigma


def outflow(barrier: Place) -> sp.Expr:
    """b(L) − a'(L)."""
    slope = Derivation(barrier.frame.sheet, None, {barrier.w: 1})(barrier.frame.diffusivity(barrier))
    return barrier.frame.drift(barrier) - slope


class Transfer(NamedTuple):
    """With K the kernel of θ, a derivative passes by ∂ₓK = C − ∂ᵧE going forward, and −∂ᵧK = C + ∂ₓE going backward."""

    exchange: sp.Expr  # E
    correction: sp.Expr  # C
    by_parts: sp.Expr  # I(H), whose kernel is −∂ᵧ: of the exchange going forward, and of θ going backward


class Branch(NamedTuple):
    position: sp.Expr
    weight: sp.Expr  # its B


class Step:
    """One step. Each weight is a kernel over the density of y, or the kernel itself if y is a given `target`."""

    def __init__(self, sheet: Sheet, problem: Problem, last: bool, target: sp.Expr | None = None) -> None:
        frame = Frame(sheet, problem, row.horizon, "end")
        dt = sheet.let("rest", row.horizon - row.time) if last else row.dt
        self.sheet = sheet
        self.frame = frame
        self.dt = dt
        self.last = last
        self.target = target
        sheet.job = "propose"
        s = sheet.variable("s", 2 * heaviside(row.pay_uniform - sp.S.Half, 0) - 1)
        self.start = Place(frame, row.position, "start")
        self.increment = sheet.let("increment", sp.sqrt(dt) * row.step_normal)
        # A jump is divided by the law's density, survival/ell, and the last step by its survival.
        self.time_law = (1 if last else row.gap_ell) / row.survival
        self.end, noise, self.factor = self._land(s * self.start.w, volatility(self.start), "end")
        sheet.job = "weights"
        self.weights = Weights(self.start, self.end, s, noise, dt, last)

    def _land(self, mean: sp.Expr, sigma: sp.Expr, label: str) -> tuple[Place, sp.Expr, sp.Expr]:
        """Where the step ends, its Z, and what multiplies each weight."""
        if self.target is not None:
            noise = self.sheet.let("_", (self.target - mean) / sigma)
            density = sp.exp(-(noise**2) / (2 * self.dt)) / (sigma * sp.sqrt(2 * sp.pi * self.dt))
            return Place(self.frame, self.target, label), noise, self.sheet.let("g", density * self.time_law)
        y = self.sheet.let("_", mean + sigma * self.increment)
        # A path that leaves has weight zero. It stays put, so that no coefficient is asked for outside.
        end = Place(self.frame, if_positive(y, y, self.start.w), label)
        inside = heaviside(y, 0)
        return end, inside * self.increment, self.sheet.let("factor", inside * self.time_law)

    def _scaled(self, name: str, weight: sp.Expr) -> sp.Expr:
        return self.sheet.let(name, self.factor * weight)

    @property
    def theta(self) -> sp.Expr:
        return self._scaled("theta", self.weights.theta)

    def _transfer(self, name: str, exchange: sp.Expr, correction: sp.Expr, integrand: sp.Expr) -> Transfer:
        by_parts = self.weights.tidy(self.weights.I(integrand))
        named = zip(Transfer._fields, (exchange, correction, by_parts), strict=True)
        return Transfer(*(self._scaled(f"{name}_{field}", weight) for field, weight in named))

    @property
    def forward(self) -> Transfer:
        w = self.weights
        return self._transfer("forward", w.forward_exchange, w.forward_correction, w.forward_exchange)

    @property
    def backward(self) -> Transfer:
        w = self.weights
        return self._transfer("backward", w.backward_exchange, w.backward_correction, w.theta)

    def branch(self, share: sp.Expr) -> Branch:
        """The boundary term of the backward transfer, for each unit of P, given the share integrated by parts."""
        self.sheet.job = "merge"
        barrier = Place(self.frame, 0, "barrier", inward=volatility(self.start) * sp.sqrt(self.dt))
        mean = -self.start.w * volatility(barrier) / volatility(self.start)  # eq:dbp
        end, noise, factor = self._land(mean, volatility(barrier), "merged")
        merged = Merged(self.start, barrier, end, noise, self.dt, self.last)
        transfer = self.sheet.let("merged_transfer", merged.transfer)
        by_parts = self.sheet.let("merged_ibp", merged.by_parts)
        return Branch(end.w, factor * ((1 - share) * transfer + share / self.dt * by_parts))


def named_weights(sheet: Sheet, problem: Problem, direction: str | None) -> dict[str, sp.Expr]:
    """The weights by name, as functions of the step, for people to read."""
    frame = Frame(sheet, problem, row.time, "")
    x, y, s = sp.symbols("x y s")
    start, end, barrier = (
        Place(frame, problem.direction * (point - frame.anchor), label)
        for point, label in ((x, "x"), (y, "y"), (frame.anchor, "L"))
    )
    noise = (end.w - s * start.w) / volatility(start)
    merged_noise = end.w / volatility(barrier) + start.w / volatility(start)
    found: dict[str, sp.Expr] = {}
    for suffix, last in (("", False), ("_last", True)):
        w = Weights(start, end, s, noise, row.dt, last)
        named = {"theta": w.theta}
        if direction == "forward":
            named |= {"forward_exchange": w.forward_exchange, "forward_correction": w.forward_correction}
            named |= {"forward_boundary": w.forward_exchange}
        elif direction == "backward":
            merged = Merged(start, barrier, end, merged_noise, row.dt, last)
            named |= {
                "backward_exchange": w.backward_exchange,
                "backward_correction": w.backward_correction,
            }
            named |= {"backward_boundary": w.backward_boundary(barrier)}
            named |= {"merged_transfer": merged.transfer, "merged_ibp": merged.by_parts}
        found |= {name + suffix: weight for name, weight in named.items()}
    return found
