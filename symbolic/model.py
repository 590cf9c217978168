"""The routines that hold the user's formulas: coefficients and payments, never weights."""

from typing import Any, NamedTuple

import sympy as sp

from killedsde.symbolic.coordinates import Frame, Place, Tabulated, lamperti_frame, power_law
from killedsde.symbolic.functions import fabs, heaviside, if_positive, maximum, minimum
from killedsde.symbolic.inputs import row, slot
from killedsde.symbolic.jets import Point
from killedsde.symbolic.kernel import Local
from killedsde.symbolic.parser import X
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.quantities import Quantity, Solution
from killedsde.symbolic.routine import Outputs
from killedsde.symbolic.sheet import Derivation, Sheet


class View(NamedTuple):
    """A quantity as one scheme's chain sees it."""

    problem: Problem
    quantity: Quantity

    @property
    def guided(self) -> bool:
        return self.problem.scheme == "lamperti"

    @property
    def adjoint(self) -> bool:
        return self.guided and self.quantity.adjoint

    @property
    def arrow(self) -> int:
        """The model's time over the chain's."""
        return -1 if self.adjoint else 1

    @property
    def frames(self) -> type[Frame]:
        return lamperti_frame(self.problem) if self.guided else Frame

    def frame(self, sheet: Sheet, time: Any, label: str) -> Frame:
        """At a time of the chain."""
        return self.frames(sheet, self.problem, self.arrow * time, label)

    def local(self, place: Place) -> Local:
        """The density solves the backward equation of a chain that has the opposite drift, and decays by β' too."""
        arrow, slope, (width, rate) = self.arrow, place.along_w(place.drift), place.frame.width
        trend = place.along_t(place.drift) if self.problem.timed else sp.S.Zero
        decay = place.discount + slope if self.adjoint else place.discount
        return Local(place.w, arrow * place.drift, arrow * slope, trend, decay, width, arrow * rate)


def _factors(sheet: Sheet, linear: sp.Expr, unknowns: list[sp.Expr]) -> list[sp.Expr]:
    return [Derivation(sheet, "u", {u: int(u == chosen) for u in unknowns})(linear) for chosen in unknowns]


def inspect(sheet: Sheet, view: View) -> Outputs:
    p, quantity, point = view.problem, view.quantity, Point(sheet, "", row.at_time, row.state)
    names = {"b": row.b_formula, "sigma": row.sigma, "discount": row.discount, "f": row.f_formula}
    names |= {"lower": row.lower_level, "upper": row.upper_level, "rebate": row.rebate}
    formulas = {"lower": -sp.oo, "upper": sp.oo} | p.formulas
    outputs = {symbol: point(name, formulas[name]) for name, symbol in names.items()}
    base, exponent = power_law(p.sigma) or (sp.S.One, sp.S.Zero)
    root = row.state - point("base", base) / point("base", base, in_x=1) if base.has(X) else sp.nan
    outputs |= {row.root: root, row.exponent: point("exponent", exponent)}

    u = Solution(*sp.symbols("u0:3", cls=sp.Dummy))
    reading, payoff = quantity.read(u, point), sheet.let("_", quantity.payoff(point))
    reads = row.reads_value, row.reads_slope, row.reads_bend
    outputs |= dict(zip(reads, map(reading.diff, u), strict=True))
    jets = [payoff]
    while len(jets) < len(u):
        jets.append(Derivation(sheet, "x", {point.x: 1})(jets[-1]) if len(jets) <= quantity.order else sp.S.Zero)
    return outputs | {
        row.offset: reading.xreplace(dict.fromkeys(u, 0)),
        row.payoff: payoff,
        row.running: quantity.running(point),
        row.at_once: reading.xreplace(dict(zip(u, jets, strict=True))),
        row.when_dead: quantity.when_dead(point),
    }


def volatility(sheet: Sheet, view: View) -> Outputs:
    return {row.sigma: Point(sheet, "", row.at_time, row.state)("sigma", view.problem.sigma)}


def start(sheet: Sheet, view: View) -> Outputs:
    frame, quantity = view.frame(sheet, row.at_time, "now"), view.quantity
    point = Point(sheet, "", frame.t, row.state)
    scale = frame.scale(point)
    outputs = {row.at: frame.position(row.state) / frame.width[0], row.sigma: scale}
    weights = dict.fromkeys((row.p, row.a, row.b), sp.S.Zero)
    if not view.guided:
        assert quantity.recurrence
        return outputs | weights | quantity.recurrence().start(scale)
    # u and its derivatives in w. A density in x is that in w over |σ|.
    bend = sheet.variable("u_ww", 0)
    slope = sheet.variable("u_w", 0, lambda d: bend * d(row.state) / scale)
    value = sheet.variable("u", 0, lambda d: slope * d(row.state) / scale)
    jets, along_x = [value / fabs(scale) if view.adjoint else value], Derivation(sheet, "x", {row.state: 1})
    while len(jets) < len(Solution._fields):
        jets.append(along_x(jets[-1]) if len(jets) <= quantity.order else sp.S.Zero)
    reading = quantity.read(Solution(*jets), point)
    return outputs | dict(zip(weights, _factors(sheet, reading, [value, slope, bend]), strict=True))


def frame(sheet: Sheet, view: View) -> Outputs:
    p, now = view.problem, view.frame(sheet, row.at_time, "now")
    outputs = {row.width: now.width[0], row.width_t: view.arrow * now.width[1]}
    rows = (row.rebate_low, row.rebate_low_t), (row.rebate_high, row.rebate_high_t)
    for rebate, pair in zip([*map(p.rebate_on, p.barriers), sp.S.Zero, sp.S.Zero], rows, strict=False):
        outputs |= {symbol: now.now("rebate", rebate, in_t=k) for k, symbol in enumerate(pair)}
    if view.adjoint:
        birth = view.frames(sheet, p, slot.birth, "birth")
        centre = origin = sheet.let("origin", birth.position(slot.x0))
        speed = slot.lean
        if p.frame_moves and view.frames is not Tabulated:  # it follows x0, which takes the frame's motion out of V
            centre = sheet.let("_", now.position(slot.x0))
            speed += Place(now, centre, "centre").shift
        outputs |= {row.centre: centre + slot.lean * (now.t - slot.birth), row.centre_t: -speed}
        outputs |= {row.origin_low: origin, row.origin_high: birth.width[0] - origin}
    return outputs


def _place(sheet: Sheet, view: View) -> Place:
    """At the rows AT_TIME and AT, once `frame` has run."""
    now = view.frame(sheet, row.at_time, "now")
    if view.problem.corridor:
        now.width = row.width, view.arrow * row.width_t
    return Place(now, row.at * now.width[0], "here")


def coefficients(sheet: Sheet, view: View) -> Outputs:
    place = _place(sheet, view)
    here = view.local(place)
    return {
        row.state: place.x,
        row.drift: here.drift,
        row.drift_w: here.slope,
        row.drift_t: here.trend,
        row.decay: here.decay,
        row.source: view.quantity.running(place.point),
        row.diffusivity: place.frame.diffusivity(place),
    }


def cross(sheet: Sheet, view: View) -> Outputs:
    """x is continuous through a date, so w goes by way of x into the next epoch's coordinate."""
    p, let, x = view.problem, sheet.let, row.state
    before, after = view.frame(sheet, row.at_time, "before"), view.frame(sheet, row.resume, "after")
    on = Point(sheet, "on", view.arrow * row.meets, 0)
    alive, level, sides = sp.S.One, x, {"lower": (1, maximum), "upper": (-1, minimum)}
    for side, formula in p.levels.items() if p.timed else ():
        (inward, nearer), barrier = sides[side], on(side, formula)
        inside = heaviside(inward * (x - barrier), 0)
        alive *= 1 - row.checked * (1 - inside) if side in p.monitors else inside
        level = nearer(level, barrier)
    alive, moved, stretch = let("alive", alive), row.at, sp.S.One
    goes_on = let("goes_on", row.atom * (1 - row.final) * alive)
    if p.frame_moves:
        moved = let("moved", after.position(x, goes_on) / after.width[0])
        if view.adjoint:  # a density in w changes with σ
            stretch = before.scale(Point(sheet, "before", before.t, x)) / after.scale(Point(sheet, "", after.t, x))
    payoff = let("_", if_positive(row.final, let("_", view.quantity.payoff(Point(sheet, "end", on.t, x))), 0))
    rebate = Point(sheet, "level", on.t, level)("rebate", p.rebate)
    return {
        row.after: if_positive(goes_on, moved, row.at),
        row.survives: if_positive(row.atom, let("_", if_positive(goes_on, stretch, 0)), 1),
        row.due: if_positive(alive, payoff, rebate),
    }


ROUTINES = {
    inspect: "The formulas at a point (t, x), and the quantity in terms of them.",
    start: "The place and the weights of a path that starts at a point (t, x).",
    frame: "What depends on time alone.",
    coefficients: "The chain's coefficients at a point (t, ξ).",
    cross: "What a date, or T, does to a path.",
    volatility: "σ alone, for building the table of the Lamperti map.",
}
