"""The routines that hold the user's formulas: coefficients and payments, never weights."""

from typing import Any, NamedTuple

import sympy as sp

from killedsde.runtime.native.facts import ABSORBS, KILL, RETURNS, SINGULAR, STAYS
from killedsde.symbolic.inputs import row, slot
from killedsde.symbolic.jets import Point
from killedsde.symbolic.lamperti.coordinates import Frame, Place, Tabulated, lamperti_frame
from killedsde.symbolic.lamperti.ends import Ends
from killedsde.symbolic.lamperti.kernel import Local
from killedsde.symbolic.language.functions import exprel, fabs, if_positive, scheduled
from killedsde.symbolic.language.parser import T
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

    @property
    def ends(self) -> Ends:
        p = self.problem
        # A density's measure has γ for its power, and keeps still.
        return Ends(tuple(p.ends.values()), p.singular and not self.adjoint and (p.b.has(T) or p.sigma.has(T)))

    def clamped(self, place: Place) -> tuple[Place, list[sp.Expr]]:
        """Where the drift is read for this place, and for each end a value that is positive within its clamp.

        Many steps end exactly on a clamp, where `maximum` would halve the derivatives in the parameters.
        """
        x = place.x
        within = []
        for side, kind in self.problem.ends.items():
            if kind not in SINGULAR:
                within.append(sp.S.Zero)
            elif side == "lower":
                within.append(slot.lower_clamp - place.x)
                x = if_positive(within[-1], slot.lower_clamp, x)
            else:
                within.append(place.x - slot.upper_clamp)
                x = if_positive(within[-1], slot.upper_clamp, x)
        return Place(place.frame, place.w, "read", x=x), within

    def local(self, place: Place, clamped: bool = False) -> Local:
        """The density, over the ends' own `measure`, solves the backward equation of another chain.

        That one has the same poles, the opposite of the rest of the drift, and decays by that rest's divergence too.
        """
        arrow = self.arrow
        ends = self.ends
        width, rate = place.frame.width
        read, within = self.clamped(place) if clamped and self.problem.singular else (place, [])
        drift = read.drift
        slope = read.along_w(read.drift)
        pole = sp.S.Zero
        trend = read.along_t(drift) if self.problem.timed else sp.S.Zero
        if self.problem.singular:  # the pole is taken at the x that was rounded to, as the formulas' own is
            sheet = place.frame.sheet
            w = sheet.variable("_", place.frame.position(read.x))
            pole = sheet.let("pole", ends.pole(w, width))
            drift = drift - pole
            slope = slope - Derivation(sheet, "w", {w: 1})(pole)
            trend -= Derivation(sheet, "t", {width: rate} | {end.gamma: end.gamma_rate for end in ends})(pole)
            if within:  # what vanishes on an end is the drift as seen from it, and the far end may move
                seen = sheet.let("_", drift - w / width * rate), sheet.let("_", slope - rate / width)
                drift, slope = ends.continued(sheet, place.w, w, width, within, *seen)
                drift = drift + place.w / width * rate
                slope = slope + rate / width
            pole = 2 * ends.pole(place.w, width) * drift + ends.spreading(place.w, width, rate)
        decay = place.discount + slope + pole if self.adjoint else place.discount
        return Local(place.w, arrow * drift, arrow * slope, trend, decay, width, arrow * rate)


def _factors(sheet: Sheet, linear: sp.Expr, unknowns: list[sp.Expr]) -> list[sp.Expr]:
    return [Derivation(sheet, "u", {u: int(u == chosen) for u in unknowns})(linear) for chosen in unknowns]


def inspect(sheet: Sheet, view: View) -> Outputs:
    p = view.problem
    quantity = view.quantity
    point = Point(sheet, "", row.at_time, row.state)
    names = {"b": row.b_formula, "sigma": row.sigma, "discount": row.discount, "f": row.f_formula}
    names |= {"lower": row.lower_level, "upper": row.upper_level, "rebate": row.rebate}
    formulas = {"lower": -sp.oo, "upper": sp.oo} | p.formulas | p.dated_levels
    outputs = {symbol: point(name, formulas[name]) for name, symbol in names.items()}

    u = Solution(*sp.symbols("u0:3", cls=sp.Dummy))
    reading = quantity.read(u, point)
    payoff = sheet.let("_", quantity.payoff(point))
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
    frame = view.frame(sheet, row.at_time, "now")
    quantity = view.quantity
    point = Point(sheet, "", frame.t, row.state)
    scale = frame.scale(point)
    outputs = {row.at: frame.position(row.state) / frame.width[0], row.sigma: scale}
    weights = dict.fromkeys((row.p, row.a, row.b), sp.S.Zero)
    if not view.guided:
        assert quantity.recurrence
        return outputs | weights | quantity.recurrence().start(scale)
    # u and its derivatives in w. A density in x is that in w over |σ|.
    w = sheet.variable("w", frame.position(row.state), lambda d: d(row.state) / scale)
    bend = sheet.variable("u_ww", 0)
    slope = sheet.variable("u_w", 0, lambda d: bend * d(w))
    value = sheet.variable("u", 0, lambda d: slope * d(w))
    ends = view.ends.at(sheet, frame.t)
    in_w = value * ends.measure(w, frame.width[0])
    jets = [in_w / fabs(scale) if view.adjoint else value]
    along_x = Derivation(sheet, "x", {row.state: 1})
    while len(jets) < len(Solution._fields):
        jets.append(along_x(jets[-1]) if len(jets) <= quantity.order else sp.S.Zero)
    reading = quantity.read(Solution(*jets), point)
    for side, end, distance in zip(view.problem.ends, ends, ends.distances(w, frame.width[0]), strict=True):
        if end.kind == ABSORBS and "side" in quantity.takes:
            # The density is C·d + O(d³) at a distance d, and its flux is ν·C. Its slope takes out the second term.
            level = sheet.let("_", in_w / distance)
            flux = end.order * (level - end.inward * distance * Derivation(sheet, "w", {w: 1})(level) / 2)
            reading = sheet.let(
                "_",
                if_positive(row.inward * (1 if side == "lower" else -1), sheet.let("_", flux), sheet.let("_", reading)),
            )
    outputs[row.measure] = ends.measure(w, frame.width[0]) if view.adjoint else sp.S.One
    return outputs | dict(zip(weights, _factors(sheet, reading, [value, slope, bend]), strict=True))


def frame(sheet: Sheet, view: View) -> Outputs:
    p = view.problem
    now = view.frame(sheet, row.at_time, "now")
    outputs = {row.width: now.width[0], row.width_t: view.arrow * now.width[1]}
    rows = (row.rebate_low, row.rebate_low_t), (row.rebate_high, row.rebate_high_t)
    outputs |= dict.fromkeys(sum(rows, ()), sp.S.Zero)
    for side, end, pair in zip(p.ends, view.ends, rows, strict=False):
        for k, symbol in enumerate(pair):
            if end.kind in (KILL, ABSORBS):
                outputs[symbol] = now.now("rebate", p.rebate_on(side), in_t=k)
            elif end.kind == STAYS and not view.adjoint:
                outputs[symbol] = scheduled(end.staying, now.t, k, 0)
    for end in view.ends:
        if end.kind in SINGULAR:
            gamma = sheet.let("gamma", scheduled(end.gammas, now.t, 0, 0))
            outputs |= {end.gamma: gamma, end.power: 2 * gamma if end.kind == RETURNS else sp.S.One}
        if end.gamma_rate != 0:
            outputs[end.gamma_rate] = scheduled(end.gammas, now.t, 1, 0)
    if view.adjoint:
        birth = view.frames(sheet, p, slot.birth, "birth")
        centre = origin = sheet.let("origin", birth.position(slot.x0))
        age = sheet.let("age", now.t - slot.birth)
        lean = slot.reversion * origin if p.singular else slot.lean  # it stays even about a pole, if x0 moves in w
        speed = lean * sp.exp(slot.reversion * age)
        if p.frame_moves and not p.singular:  # it follows x0, which takes the frame's motion out of V
            centre = sheet.let("_", now.position(slot.x0))
            speed += Place(now, centre, "centre", x=slot.x0).shift
        outputs |= {row.centre: centre + lean * age * exprel(slot.reversion * age), row.centre_t: -speed}
        outputs |= {row.origin_low: origin, row.origin_high: birth.width[0] - origin}
    return outputs


def _place(sheet: Sheet, view: View) -> Place:
    """At the rows AT_TIME and AT, once `frame` has run."""
    now = view.frame(sheet, row.at_time, "now")
    if view.problem.corridor:
        now.width = row.width, view.arrow * row.width_t
    is_tabulated = isinstance(now, Tabulated)  # each search in its table gets a pass of its own
    sheet.job = "locate" if is_tabulated else ""
    place = Place(now, row.at * now.width[0], "here")
    sheet.job = "shift" if is_tabulated else ""
    sheet.let("_", place.shift)
    sheet.job = ""
    return place


def coefficients(sheet: Sheet, view: View) -> Outputs:
    place = _place(sheet, view)
    here = view.local(place, clamped=True)
    outputs: Outputs = {
        row.state: place.x,
        row.drift: here.drift,
        row.drift_w: here.slope,
        row.pole: view.ends.pole(here.w, here.width),
        row.drift_t: here.trend,
        row.decay: here.decay,
        row.source: view.quantity.running(place.point),
        row.diffusivity: place.frame.diffusivity(place),
    }
    if view.problem.sigma.has(T):
        outputs[row.frame_drift] = place.shift
    return outputs


def payoff_slope(sheet: Sheet, view: View) -> Outputs:
    now = view.frame(sheet, row.at_time, "now")
    place = Place(now, row.at * row.width, "here", x=row.state)
    payoff = view.quantity.payoff(Point(sheet, "end", sheet.variable("date", row.meets), place.x))
    return {row.due_w: place.along_w(payoff)}


ROUTINES = {
    inspect: "The formulas at a point (t, x), and the quantity in terms of them.",
    start: "The place and the weights of a path that starts at a point (t, x).",
    frame: "What depends on time alone.",
    coefficients: "The chain's coefficients at a point (t, ξ).",
    payoff_slope: "The payoff's slope in w, at STATE.",
    volatility: "σ alone, for building the table of the Lamperti map.",
}
