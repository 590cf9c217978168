"""The routines of scheme `lamperti` that know no model: they read its coefficients from rows.

A step does two things. It pays the guide's residual at one point within its reach, and it moves the path on.
"""

import sympy as sp

from killedsde.symbolic import guide
from killedsde.symbolic.functions import if_positive
from killedsde.symbolic.guide import Guide, Shape
from killedsde.symbolic.inputs import row
from killedsde.symbolic.kernel import Kernel, Local, Proxy, frozen
from killedsde.symbolic.routine import Outputs
from killedsde.symbolic.sheet import Sheet

_HERE = Local(row.at * row.width, row.drift, row.drift_w, row.drift_t, row.decay, row.width, row.width_t)
_START = Local(
    row.position * row.frozen_width, row.frozen_drift, row.kappa, row.eta, row.frozen_decay, row.frozen_width, sp.nan
)


def _kernel(sheet: Sheet, shape: Shape) -> Kernel:
    return Kernel(Proxy(sheet, _START, row.span), shape.barriers, _HERE)


def freeze(sheet: Sheet, shape: Shape) -> Outputs:
    line = frozen(_HERE)
    kept = row.frozen_drift, row.kappa, row.eta, row.frozen_decay, row.frozen_width
    return dict(zip(kept, (line.drift, line.slope, line.trend, line.decay, line.width), strict=True))


def moments(sheet: Sheet, shape: Shape) -> Outputs:
    proxy = Proxy(sheet, _START, row.span)
    mean, variance = proxy.mean, proxy.variance
    if shape.adjoint:
        mean, variance = guide.bridged(sheet, mean, variance)
    return {row.mean: mean, row.variance: variance, row.pull: variance / proxy.J}


def residual(sheet: Sheet, shape: Shape) -> Outputs:
    v = Guide(sheet, shape, relative=True)
    return {row.residual: v.residual(_HERE), row.value: v.value}


def operator(sheet: Sheet, shape: Shape) -> Outputs:
    v = Guide(sheet, shape, relative=True)
    zeroth, first, second = v.factors(v.residual(_HERE))
    outputs = {row.second: second, row.first: first, row.zeroth: zeroth}
    if shape.adjoint:  # as t → 0 the density is the carrier times exp(∫ drift)
        outputs |= {row.far_slant: (row.centre_t - row.drift) * row.width, row.end_slant: -zeroth / first}
    return outputs


def weigh(sheet: Sheet, shape: Shape) -> Outputs:
    kernel = _kernel(sheet, shape)
    return {row.weight: kernel.applied(kernel.q, shape.order) * Guide(sheet, shape).carrier * row.width * row.volume}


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
    weight = kernel.applied(row.stay * kernel.q + row.ell * kernel.defect, shape.order) * row.width * row.volume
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
    residual: "What the guide fails the equation by.",
    operator: "The equation that the solver is given: the residual's factors of V and its derivatives.",
    weigh: "The proxy's density at a payment, over the density that its point was drawn from.",
    later: "The guide just after a date.",
    pay: "What a step adds to the estimate.",
    step: "The weight after a step.",
    figure: "The quantity, as the guide has it.",
}
