"""Routines through which the runtime looks at a model before it runs: coefficients, never weights."""

import sympy as sp

from killedsde.symbolic.coordinates import Place, power_law
from killedsde.symbolic.functions import heaviside, is_regular
from killedsde.symbolic.inputs import AT, AT_TIME
from killedsde.symbolic.jets import Point
from killedsde.symbolic.parser import T, X
from killedsde.symbolic.quantities import Quantity
from killedsde.symbolic.scheme import Scheme
from killedsde.symbolic.sheet import Sheet

Outputs = dict[str, sp.Expr]


def inspect(sheet: Sheet, scheme: Scheme, quantity: Quantity) -> Outputs:
    """The model at a point (t, x)."""
    p, point = scheme.problem, Point(sheet, "", AT_TIME, AT)
    formulas = p.coefficients | {"f": p.f}
    outputs = {name: point(name, formula) for name, formula in formulas.items()}
    outputs |= {"f_slope": point("f", p.f, in_x=1), "payoff": quantity.payoff(point)}
    position = scheme.frame(sheet, p, AT_TIME, "now").position(AT)
    if position is not None:
        outputs["position"] = position
    base, exponent = power_law(p.sigma) or (sp.S.One, sp.S.Zero)
    if base.has(X):
        outputs["root"] = AT - point("base", base) / point("base", base, in_x=1)
        outputs["exponent"] = point("exponent", exponent)
    return outputs


def volatility(sheet: Sheet, scheme: Scheme, quantity: Quantity) -> Outputs:
    """σ alone, for building the table of the Lamperti map."""
    return {"sigma": Point(sheet, "", AT_TIME, AT)("sigma", scheme.problem.sigma)}


def survey(sheet: Sheet, scheme: Scheme, quantity: Quantity) -> Outputs:
    """The chain's coefficients at a point (t, w). The runtime relies on this order."""
    frame = scheme.frame(sheet, scheme.problem, AT_TIME, "now")
    place = Place(frame, AT, "here")
    return {
        "drift": place.drift,
        "slope": place.along_w(place.drift),
        "diffusivity": frame.diffusivity(place),
        "width": frame.width[0] if scheme.problem.corridor else sp.oo,
        "x": place.x,
    }


def regularity(sheet: Sheet, scheme: Scheme, quantity: Quantity) -> Outputs:
    """What could jump, at a point (t, x). An output is named role:formula:derivative.

    Role `x` or `t` has to be continuous in that variable. A jump in time of a `stop` is harmless, but
    steps end there. A `switch` only shows where to look. What is smooth by its form is left out.
    """
    p, point = scheme.problem, Point(sheet, "", AT_TIME, AT)
    outputs: Outputs = {}
    formulas = p.coefficients
    for name, order in scheme.smoothness(quantity.direction).items():
        if not is_regular(formulas[name], X):
            outputs |= {f"x:{name}:{k}": point(name, formulas[name], in_x=k) for k in range(order + 1)}
    for name, formula in formulas.items():
        if not is_regular(formula, T):
            differentiated = name not in ("b", "discount")
            if differentiated:
                outputs[f"t:{name}:0"] = point(name, formula)
            outputs[f"stop:{name}:{int(differentiated)}"] = point(name, formula, in_t=int(differentiated))
    for k, formula in enumerate(p.switches):
        outputs[f"switch:{k}:0"] = heaviside(point("switch", formula), 0)
    return outputs
