"""The routines of scheme `lamperti` that know no model: they read its coefficients from rows.

A step does two things. It pays the guide's residual at one point within its reach, and it moves the path on.
"""

from collections.abc import Callable

import sympy as sp

from killedsde.runtime.kolmogorov import problem_of
from killedsde.runtime.native.facts import BREAK, WALL
from killedsde.symbolic.inputs import row, slot
from killedsde.symbolic.lamperti.guide import Gaussian, Guide, Shape, homeward
from killedsde.symbolic.lamperti.kernel import Break, Kernel, Local, Proxy, pushes, secant
from killedsde.symbolic.language.functions import fabs, heaviside, if_positive, minimum
from killedsde.symbolic.routine import Outputs
from killedsde.symbolic.sheet import Sheet

#: The coefficients at the point that was drawn, and those that the step froze at its start.
_HERE = Local(
    w=row.at * row.width,
    drift=row.drift,
    slope=row.drift_w,
    trend=row.drift_t,
    decay=row.decay,
    width=row.width,
    width_rate=row.width_t,
)
_START = Local(
    w=row.position * row.frozen_width,
    drift=row.frozen_drift,
    slope=row.kappa,
    trend=row.eta,
    decay=row.frozen_decay,
    width=row.frozen_width,
    width_rate=sp.nan,  # nothing may depend on it
)
_PUSHES = row.push_low, row.push_high


def _proxy(sheet: Sheet, shape: Shape) -> Proxy:
    start = _START
    if any(shape.ends.returning):  # the line stays on the end when a parameter changes
        through = row.kappa * (start.w - if_positive(row.secant, 0, start.width))
        start = start._replace(drift=if_positive(fabs(row.secant), sheet.let("_", through), start.drift))
    return Proxy(sheet, start, row.span)


def _exactly(sheet: Sheet, shape: Shape) -> sp.Expr:
    """AT. Formulas are read just inside a wall, but what is as sharp as a short step must be right on it."""
    if WALL not in shape.ends.kinds:
        return row.at
    off_the_walls = fabs(fabs(row.site) - 1)
    return sheet.let("_", if_positive(off_the_walls, row.at, heaviside(-row.site, 0)))


def _nearest_break(sheet: Sheet) -> Break:
    xi = sheet.let("_", row.frozen_break + row.break_shift)
    return Break(
        first=row.frozen_break * row.frozen_width,
        place=xi * row.width,
        rate=row.break_rate * row.width + xi * row.width_t,
        leap=row.leap,
        landed=sheet.let("_", heaviside(row.site - BREAK, 0)),
    )


def _kernel(sheet: Sheet, shape: Shape) -> Kernel:
    here = _HERE._replace(w=_exactly(sheet, shape) * row.width)
    near = _nearest_break(sheet) if shape.breaks else None
    return Kernel(_proxy(sheet, shape), shape.ends, here, shape.adjoint, _PUSHES, near)


def _on_site(sheet: Sheet, shape: Shape, there: Callable[[], sp.Expr], elsewhere: sp.Expr) -> sp.Expr:
    if not shape.sites:
        return elsewhere
    return sheet.let("_", if_positive(fabs(row.site), sheet.let("_", there()), sheet.let("_", elsewhere)))


def freeze(sheet: Sheet, shape: Shape) -> Outputs:
    side, line = secant(_HERE, shape.ends)
    outputs = {
        row.frozen_drift: line.drift,
        row.kappa: line.slope,
        row.eta: line.trend,
        row.frozen_decay: line.decay,
        row.frozen_width: line.width,
        row.secant: side,
    }
    if WALL in shape.ends.kinds:
        outputs.update(zip(_PUSHES, pushes(line, shape.ends, problem_of(shape).time_sign), strict=False))
    if shape.breaks:  # until the runtime has found one
        outputs |= dict.fromkeys((row.frozen_break, row.break_shift, row.break_rate, row.leap), sp.S.Zero)
    return outputs


def moments(sheet: Sheet, shape: Shape) -> Outputs:
    proxy = _proxy(sheet, shape)
    if problem_of(shape).starts_from_point_mass:
        drawn = homeward(sheet, proxy, shape.ends)
    else:
        drawn = Gaussian(shape.ends.repelled(proxy.mean, proxy.variance, row.width), proxy.variance, proxy.variance)
    return {row.mean: drawn.mean, row.variance: drawn.variance, row.pull: drawn.steered_variance / proxy.J}


def below(sheet: Sheet, shape: Shape) -> Outputs:
    outputs = {row.below_drift: row.drift}
    if problem_of(shape).conserves_mass:
        v = Guide(sheet, shape)
        outputs[row.below_flux] = v.flux(_HERE, v.value)
    return outputs


def residual(sheet: Sheet, shape: Shape) -> Outputs:
    if not problem_of(shape).conserves_mass:
        v = Guide(sheet, shape, relative=True)
        return {row.residual: v.residual(_HERE), row.value: v.value}
    v = Guide(sheet, shape, relative=True, at=_exactly(sheet, shape))

    def point_mass() -> sp.Expr:
        """The jump of the guide's flux."""
        on_break = v.flux(_HERE, v.value) - row.below_flux
        on_wall = row.site * v.flux(_HERE, v.v) / v.carrier
        return if_positive(row.site - 1, sheet.let("_", on_break), sheet.let("_", on_wall))

    return {row.residual: _on_site(sheet, shape, point_mass, v.residual(_HERE)), row.value: v.value}


def operator(sheet: Sheet, shape: Shape) -> Outputs:
    problem = problem_of(shape)
    v = Guide(sheet, shape, relative=True)
    zeroth, first, second = v.factors(v.residual(_HERE))
    outputs = {row.second: second, row.first: first, row.zeroth: zeroth}
    if problem.has_carrier:  # as t → 0 the density is the carrier times exp(∫ the drift that the carrier lacks)
        carriers_drift = slot.reversion * (_HERE.w - row.centre) - row.centre_t
        outputs[row.far_robin] = (-row.drift - carriers_drift) * row.width
        outputs[row.end_robin] = -zeroth / first
    if problem.conserves_mass and WALL in shape.ends.kinds:  # no flux goes through it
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
    spent = {}  # the first step has taken every derivative
    if shape.order > 0:
        spent[row.new_a] = sp.S.Zero
    if shape.order > 1:
        spent[row.new_b] = sp.S.Zero
    return {row.new_p: goes_on, **spent, row.new_position: row.after, row.carrier: Guide(sheet, shape).carrier}


def transfer(sheet: Sheet, shape: Shape) -> Outputs:
    """The plain chain's step, if only T pays. A path stands for P·u + A·u' before it, and for the same form after it.

    Since u is 0 on the barriers, ∫ −∂ᵧE·u = ∫ E·u' for any exchange kernel E. So each term that is as sharp as ∂ᵧq
    can be handed on to u', and at last to the payoff's slope, where it has far less variance.
    """
    sheet.job = "weights"
    kernel = _kernel(sheet, shape._replace(breaks=False))
    flux = sheet.let("flux", row.ell * kernel.missed_flux)
    rest = sheet.let("rest", kernel.q + row.ell * kernel.undifferentiated)  # K = rest − ∂ᵧflux
    # Away from the barriers ∂ₓq is −∂ᵧ(J·q). Where the drift repels, J > 1 would let A grow exponentially.
    exchange = sheet.let("exchange", sheet.let("_", minimum(kernel.proxy.J, 1)) * kernel.q)
    correction = sheet.let("correction", kernel.dx(rest) + kernel.dy(exchange))
    of_u = row.p * if_positive(slot.by_parts, rest, rest - kernel.dy(flux)) + row.a * correction
    of_slope = row.p * if_positive(slot.by_parts, flux, 0) + row.a * (exchange + kernel.dx(flux))

    volume = sheet.let("_", row.width * row.volume)
    p = sheet.let("_", if_positive(volume, of_u * volume, volume))
    a = sheet.let("_", if_positive(volume, of_slope * volume, 0))
    due = sheet.let("_", p * row.due + if_positive(slot.by_parts, a * row.due_w, 0))
    return {
        row.new_p: p * row.survives,
        row.new_a: a * row.survives,
        row.new_position: row.after,
        row.paid: if_positive(row.atom * volume, due, 0),
    }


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
    transfer: "The plain chain's weights after a step, and what it is paid if that ends at T.",
    figure: "The quantity, as the guide has it.",
}
