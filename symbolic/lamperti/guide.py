"""The guide as a function, and its residual.

The runtime holds a table V(t, ξ) with a continuous slope. Whatever V is, these make of it a function v that meets
the conditions on the barriers exactly, so that all it fails is the equation:

    a value:    v = V + rebate·χ        χ falls smoothly from 1 on a barrier to 0 in the mesh
    a density:  v = V·carrier           the carrier is a point mass at t = 0, spreading as a killed Gaussian process
"""

import functools
from typing import NamedTuple

import sympy as sp

from killedsde.runtime.kolmogorov import problem_of
from killedsde.symbolic.inputs import row, slot
from killedsde.symbolic.lamperti.ends import Bridge, Ends
from killedsde.symbolic.lamperti.kernel import Local, Proxy
from killedsde.symbolic.language.functions import exprel, if_positive, maximum
from killedsde.symbolic.sheet import Derivation, Sheet


class Shape(NamedTuple):
    """All that the kernel and the guide need to know of a problem. Models of one shape share their code."""

    ends: Ends
    adjoint: bool  # the problem is the forward one
    order: int  # how many derivatives in x the quantity takes
    rebate: bool  # an end may pay something
    sites: bool  # it has a wall, or its drift may jump
    breaks: bool  # that is likely, by its form, so the kernel allows for it


def generator(v: sp.Expr, dt: Derivation, dw: Derivation, here: Local, pole: sp.Expr) -> sp.Expr:
    """∂ₜv + 𝓛v. The `pole` is the drift's singular part."""
    return dt(v) + dw(dw(v)) / 2 + (here.drift + pole) * dw(v) - here.decay * v


#: The adjoint chain's time is minus the model's.
AGE = -row.at_time - slot.birth
SPREAD = AGE * exprel(2 * slot.reversion * AGE)  # the carrier's variance
CARRIED = slot.carry_until + row.at_time


class Guide:
    """v at the rows AT_TIME and AT. If `relative`, it is over the carrier's parts that may underflow or overflow."""

    def __init__(self, sheet: Sheet, shape: Shape, relative: bool = False, at: sp.Expr = row.at) -> None:
        self.sheet = sheet
        self.shape = shape
        self.relative = relative
        self.t = sheet.variable("t", row.at_time)
        self.w = sheet.variable("w", at * row.width)
        self.dt = Derivation(sheet, "t", {self.t: 1})
        self.dw = Derivation(sheet, "w", {self.w: 1})
        self.width = self._moving("H", row.width, row.width_t)
        self.xi: sp.Expr = sheet.variable("xi", row.at, lambda d: (d(self.w) - self.xi * d(self.width)) / self.width)
        bend = sheet.variable("V_xx", row.v_xx)
        slope = sheet.variable("V_x", row.v_x, lambda d: bend * d(self.xi))
        value = sheet.variable("V", row.v, lambda d: slope * d(self.xi) + row.v_t * d(self.t))
        self.table = value, slope, bend

    def _moving(self, name: str, value: sp.Expr, rate: sp.Expr) -> sp.Expr:
        return self.sheet.variable(name, value, lambda d: rate * d(self.t))

    @functools.cached_property
    def carrier(self) -> sp.Expr:
        if not problem_of(self.shape).has_carrier:
            return sp.S.One
        sheet = self.sheet
        ends = self.shape.ends
        kappa = slot.reversion
        centre = self._moving("middle", row.centre, row.centre_t)
        spread: sp.Expr = sheet.variable("spread", SPREAD, lambda d: -(1 + 2 * kappa * spread) * d(self.t))
        growth: sp.Expr = sheet.variable("growth", sp.exp(kappa * AGE), lambda d: -kappa * growth * d(self.t))
        exponent = sheet.let("log_W", -((self.w - centre) ** 2) / (2 * spread))
        size = 1 if self.relative else sp.exp(exponent) / sp.sqrt(spread) / sp.sqrt(2 * sp.pi)
        W: sp.Expr = sheet.variable("W", size, lambda d: W * (d(exponent) - d(spread) / (2 * spread)))
        origins = row.origin_low, row.origin_high
        # At a pole this must be the bridge's own ω. At a barrier, one that does not die away keeps the layer.
        omega = (growth if ends.pole(self.w, self.width) != 0 else (1 + growth) / 2) / spread
        bridge = Bridge(starts=origins, first_width=sum(origins), y=self.w, width=self.width, omega=omega)
        factor = ends.factor(sheet, "B", bridge, over_measure=True, relative=self.relative)
        killed = sheet.let("_", W * factor * sp.exp(-sum(end.gamma for end in ends) * sp.log(growth)))
        return sheet.let("carrier", if_positive(CARRIED, killed, 1))

    def _lift(self, distance: sp.Expr, reach: sp.Expr) -> sp.Expr:
        """χ: a cubic with no slope at either end."""
        inside = self.sheet.let("_", 1 - distance / reach)
        return self.sheet.let("chi", if_positive(inside, inside**2 * (3 - 2 * inside), 0))

    @functools.cached_property
    def value(self) -> sp.Expr:
        """v over the carrier. Where the mesh stops short of a barrier, χ also takes V down to 0."""
        table = self.table[0]
        value = table
        for end in self.shape.ends:
            if end.inward > 0:
                paid = self._moving("g", row.rebate_low, row.rebate_low_t) if self.shape.rebate else 0
                value += (paid - row.open_low * table) * self._lift(self.xi, row.lift_low)
            else:
                paid = self._moving("g", row.rebate_high, row.rebate_high_t) if self.shape.rebate else 0
                value += (paid - row.open_high * table) * self._lift(1 - self.xi, 1 - row.lift_high)
        return self.sheet.let("lifted", value)

    @functools.cached_property
    def v(self) -> sp.Expr:
        return self.sheet.let("guide", self.carrier * self.value)

    def residual(self, here: Local) -> sp.Expr:
        """∂ₜv + 𝓛v + the running payment, over the carrier."""
        # The pole must have the same distance from the far end, to its last place, as the slope that cancels it.
        # A carrier's is measured in w, and the table's in ξ.
        if problem_of(self.shape).has_carrier:
            pole = self.shape.ends.pole(here.w, here.width)
        else:
            pole = self.shape.ends.pole(row.at, sp.S.One) / here.width
        generated = generator(self.v, self.dt, self.dw, here, pole)
        return self.sheet.let("r", generated / self.carrier + row.source)

    def flux(self, here: Local, of: sp.Expr) -> sp.Expr:
        """A density's, through a fixed ξ. That of v is 0 at a wall, and that of `value` is continuous at a break."""
        return self.sheet.let("flux", self.dw(of) / 2 + (here.drift - row.at * here.width_rate) * of)

    def factors(self, linear: sp.Expr) -> list[sp.Expr]:
        """Those of V, V' and V'' in an expression that is linear in them."""
        seeds = [{jet: int(jet == chosen) for jet in self.table} for chosen in self.table]
        return [Derivation(self.sheet, "V", seed)(linear) for seed in seeds]


class Gaussian(NamedTuple):
    """What a point is drawn from."""

    mean: sp.Expr
    variance: sp.Expr
    steered_variance: sp.Expr  # the one that steering acts on


def homeward(sheet: Sheet, proxy: Proxy, ends: Ends) -> Gaussian:
    """For a density. Times the carrier's Gaussian, a step heads for x0 and arrives at t = 0.

    With no carrier the density itself narrows the step, if the true drift pulls inward.
    """
    spread = sheet.let("spread", maximum(SPREAD, 0))
    share = sheet.let("pinned", proxy.variance / (proxy.variance + spread))
    narrowed = sheet.let("_", share * spread)
    bridge = sheet.let("_", proxy.mean + share * (row.centre - proxy.mean))
    carried = Gaussian(ends.repelled(bridge, narrowed, row.width, pinned=True), narrowed, narrowed)
    free = Gaussian(
        mean=ends.repelled(proxy.mean, proxy.variance, row.width),
        variance=proxy.variance / maximum(proxy.J, 1),
        steered_variance=proxy.variance,
    )
    return Gaussian(*(if_positive(CARRIED, *pair) for pair in zip(carried, free, strict=True)))
