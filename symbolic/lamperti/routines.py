"""The routines of scheme `lamperti` that know no model: they read its coefficients from rows.

A step does two things. It pays the guide's residual at one point within its reach, and it moves the path on.
"""

from collections.abc import Callable

import sympy as sp

from killedsde.runtime.native.facts import BREAK, WALL
from killedsde.symbolic.inputs import row, slot
from killedsde.symbolic.lamperti import guide
from killedsde.symbolic.lamperti.guide import Guide, Shape
from killedsde.symbolic.lamperti.kernel import Break, Kernel, Local, Proxy, pushes, secant
from killedsde.symbolic.language.functions import fabs, heaviside, if_positive
from killedsde.symbolic.routine import Outputs
from killedsde.symbolic.sheet import Sheet

_HERE = Local(row.at * row.width, row.drift, row.drift_w, row.drift_t, row.decay, row.width, row.width_t)
_START = Local(
    row.position * row.frozen_width, row.frozen_drift, row.kappa, row.eta, row.frozen_decay, row.frozen_width, sp.nan
)
_PUSHES = row.push_low, row.push_high


def _proxy(sheet: Sheet, shape: Shape) -> Proxy:
    start = _START
    if any(shape.ends.returning):  # the line stays on the end when a parameter changes
        through = row.kappa * (start.w - if_positive(row.secant, 0, start.width))
        start = start._replace(drift=if_positive(fabs(row.secant), sheet.let("_", through), start.drift))
    return Proxy(sheet, start, row.span)


def _exactly(sheet: Sheet, shape: Shape) -> sp.Expr:
    """AT. Formulas are read a hair inside a wall, but what is as sharp as a short step must be right on it."""
    on_wall = if_positive(fabs(fabs(row.site) - 1), row.at, heaviside(-row.site, 0))
    return sheet.let("_", on_wall) if WALL in shape.ends.kinds else row.at


def _kernel(sheet: Sheet, shape: Shape) -> Kernel:
    here, near = _HERE._replace(w=_exactly(sheet, shape) * row.width), None
    if shape.breaks:
        place = sheet.let("_", row.frozen_break + row.break_shift)
        rate, landed = row.break_rate * row.width + place * row.width_t, heaviside(row.site - BREAK, 0)
        near = Break(row.frozen_break * row.frozen_width, place * row.width, rate, row.leap, sheet.let("_", landed))
    return Kernel(_proxy(sheet, shape), shape.ends, here, shape.adjoint, _PUSHES, near)


def _on_site(sheet: Sheet, shape: Shape, there: Callable[[], sp.Expr], elsewhere: sp.Expr) -> sp.Expr:
    if not shape.sites:
        return elsewhere
    return sheet.let("_", if_positive(fabs(row.site), sheet.let("_", there()), sheet.let("_", elsewhere)))


def freeze(sheet: Sheet, shape: Shape) -> Outputs:
    side, line = secant(_HERE, shape.ends)
    kept = row.frozen_drift, row.kappa, row.eta, row.frozen_decay, row.frozen_width, row.secant
    outputs = dict(zip(kept, (line.drift, line.slope, line.trend, line.decay, line.width, side), strict=True))
    if WALL in shape.ends.kinds:
        outputs |= dict(zip(_PUSHES, pushes(line, shape.ends, -1 if shape.adjoint else 1), strict=False))
    if shape.breaks:  # until the runtime has found one
        outputs |= dict.fromkeys((row.frozen_break, row.break_shift, row.break_rate, row.leap), sp.S.Zero)
    return outputs


def moments(sheet: Sheet, shape: Shape) -> Outputs:
    proxy = _proxy(sheet, shape)
    mean, drawn, steered = shape.ends.repelled(proxy.mean, proxy.variance, row.width), proxy.variance, proxy.variance
    if shape.adjoint:
        mean, drawn, steered = guide.homeward(sheet, proxy, shape.ends)
    return {row.mean: mean, row.variance: drawn, row.pull: steered / proxy.J}


def below(sheet: Sheet, shape: Shape) -> Outputs:
    v = Guide(sheet, shape)
    return {row.below_drift: row.drift} | ({row.below_flux: v.flux(_HERE, v.value)} if shape.adjoint else {})


def residual(sheet: Sheet, shape: Shape) -> Outputs:
    v = Guide(sheet, shape, relative=True, at=_exactly(sheet, shape) if shape.adjoint else row.at)

    def flux_jump() -> sp.Expr:
        on_break, on_wall = v.flux(_HERE, v.value) - row.below_flux, row.site * v.flux(_HERE, v.v) / v.carrier
        return if_positive(row.site - 1, sheet.let("_", on_break), sheet.let("_", on_wall))

    found = v.residual(_HERE)
    return {row.residual: _on_site(sheet, shape, flux_jump, found) if shape.adjoint else found, row.value: v.value}


def operator(sheet: Sheet, shape: Shape) -> Outputs:
    v = Guide(sheet, shape, relative=True)
    zeroth, first, second = v.factors(v.residual(_HERE))
    outputs = {row.second: second, row.first: first, row.zeroth: zeroth}
    if shape.adjoint:  # as t → 0 the density is the carrier times exp(∫ drift)
        line = slot.reversion * (_HERE.w - row.centre) - row.centre_t
        tilt = -row.drift - line
        outputs |= {row.far_robin: tilt * row.width, row.end_robin: -zeroth / first}
    if shape.adjoint and WALL in shape.ends.kinds:
        level, slope, _ = v.factors(v.flux(_HERE, v.v))
        outputs[row.wall_robin] = -level / slope
    return outputs


def weigh(sheet: Sheet, shape: Shape) -> Outputs:
    kernel = _kernel(sheet, shape)
    extent = _on_site(sheet, shape, lambda: sp.S.One, row.width)
    return {row.weight: kernel.applied(kernel.q, shape.order) * Guide(sheet, shape).carrier * extent * row.volume}


def later(sheet: Sheet, shape: Shape) -> Outputs:
    v = Guide(sheet, shape)
    return {row.later: v.v, row.later_scale: v.factors(v.v)[0]}


def pay(sheet: Sheet, shape: Shape) -> Outputs:
    after = sheet.let("_", if_positive(row.survives, row.survives * row.later, 0))
    amount = sheet.let("amount", if_positive(row.atom, row.due + after - row.value, row.residual))
    return {row.amount: amount, row.paid: if_positive(row.volume, row.weight * amount, 0)}


def step(sheet: Sheet, shape: Shape) -> Outputs:
    sheet.job = "weights"
    kernel = _kernel(sheet, shape)
    K = (row.stay * kernel.q + row.ell * kernel.defect) * row.width
    K = _on_site(sheet, shape, lambda: row.ell * kernel.mass(row.below_drift), K)
    weight = kernel.applied(K, shape.order) * row.volume
    goes_on = if_positive(row.survives, sheet.let("_", weight * row.survives), 0)
    spent = dict.fromkeys((row.new_a, row.new_b)[: shape.order], sp.S.Zero)
    return {row.new_p: goes_on, **spent, row.new_position: row.after, row.carrier: Guide(sheet, shape).carrier}


def figure(sheet: Sheet, shape: Shape) -> Outputs:
    v = Guide(sheet, shape)
    terms = [v.v]
    while len(terms) <= shape.order:
        terms.append(v.dw(terms[-1]))
    total = sum(weight * term for weight, term in zip((row.p, row.a, row.b), terms, strict=False))
    return {row.figure: total, row.carrier: v.carrier}


ROUTINES = {
    freeze: "What a step keeps of the coefficients at its start.",
    moments: "The Gaussian that a point is drawn from, a time SPAN after the start.",
    below: "What is kept from just below a break, before the lanes step over it.",
    residual: "What the guide fails the equation by.",
    operator: "The equation that the solver is given: the residual's factors of V and its derivatives.",
    weigh: "The proxy's density at a payment, over the density that its point was drawn from.",
    later: "The guide just after a date.",
    pay: "What a step adds to the estimate.",
    step: "The weight after a step.",
    figure: "The quantity, as the guide has it.",
}
