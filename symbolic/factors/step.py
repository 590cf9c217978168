"""One step of a system's chain, from its random numbers to its weight and its payments.

A path's state is x and its weight P. Under `wrt` it also has A, the derivative of P. That derivative holds still
every x that was drawn, so no jump of a payment passes over a path, and the whole of it falls on the kernels. A factor
whose barrier moves with the parameter holds its place relative to the barrier instead.
"""

from typing import NamedTuple

import sympy as sp

from killedsde.symbolic.factors import drawing, faults
from killedsde.symbolic.factors.clock import Clock, Timing, largest
from killedsde.symbolic.factors.drawing import Approach, Draw
from killedsde.symbolic.factors.given import Given
from killedsde.symbolic.factors.kernel import Kernel, Line, Proxy, Vector, dot
from killedsde.symbolic.factors.points import Formulas, Frames, Spot, faces_of
from killedsde.symbolic.factors.problem import INWARD, Barrier, SystemProblem
from killedsde.symbolic.inputs import nth, row, slot
from killedsde.symbolic.language.functions import fabs, finite, heaviside, if_positive, maximum, minimum
from killedsde.symbolic.language.parser import T, X
from killedsde.symbolic.routine import Outputs, Tangent
from killedsde.symbolic.sheet import Derivation, Sheet

#: The rows of FACTOR_EPOCH: the epoch's last time; the date that ends it; the next one's first time, or T; and 1 if
#: it is the final one. Then comes a 1 for each barrier that is checked on that date. The three times lie within
#: rounding of each other, but a formula may step between them.
STOP, DATE, RESUME, FINAL, CHECKED = range(5)

_NEAREST_TO_AN_END = 1e-5  # in deviations over the horizon
_STIFFEST = 1e5  # slope of the drift, times the horizon
_FAINTEST = 1e-16  # density of the proxy on a face, relative to its peak, that is read if a coordinate may end
_POLE = 1e3  # a slope below this over the squared distance to an end is put down to that end


class Landing(NamedTuple):
    """A point that was drawn, and the kernel there."""

    spot: Spot
    kernel: Kernel
    log_drawn: sp.Expr
    volume: sp.Expr
    inside: sp.Expr  # 1 or 0


def uniforms_of(problem: SystemProblem) -> int:
    """How many a step draws: one for its clock, one for each factor, and the spare ones that it has a use for."""
    if problem.pays_on_faces and not problem.density:
        return problem.size + 3
    return problem.size + (2 if problem.density or problem.running != 0 else 1)


def tangents(sheet: Sheet, problem: SystemProblem, given: Given, values: Vector, still: list[sp.Symbol]) -> Vector:
    """The derivatives of these values in the parameter, with some symbols held still."""
    needed = set().union(*(value.free_symbols for value in values))
    for symbol in reversed(sheet.values):
        if symbol in needed and symbol not in still:
            needed |= sheet.values[symbol].free_symbols
    seeds = dict.fromkeys([*still, *(sheet.values.keys() - needed)], 0)
    tangent = Tangent(sheet, 1, {**seeds, **given.tangents, problem.wrt: 1})
    return [sheet.let("_", tangent(value)) for value in values]


def inspect(sheet: Sheet, problem: SystemProblem) -> Outputs:
    """AT_ONCE is the quantity at T = 0, and WHEN_DEAD that for a start on or past a barrier."""
    given = Given(problem)
    x = [sheet.variable(f"x_{i}", nth(row.factor_state, i)) for i in range(problem.size)]
    formulas = Formulas(sheet, problem, row.at_time, x)
    on_level: Vector = list(x)
    for barrier in problem.barriers:
        nearer = maximum if barrier.side == "lower" else minimum
        on_level[barrier.factor] = sheet.let("_", nearer(on_level[barrier.factor], formulas.value(barrier.level)))
    values = [formulas.value(problem.f), Formulas(sheet, problem, row.at_time, on_level).value(problem.rebate)]
    if problem.delta:
        along = Derivation(sheet, "x", dict(zip(x, given.direction, strict=True)))
        values = [sheet.let("_", along(value)) for value in values]
    if problem.wrt is not None:
        values = tangents(sheet, problem, given, values, [])
    outputs: Outputs = dict(zip((row.at_once, row.when_dead), values, strict=True))
    for i, sigma in enumerate(problem.sigma):
        outputs[nth(row.factor_sigma, i)] = formulas.value(sigma.xreplace({X: problem.states[i]}))
    return outputs | {nth(row.factor_level, k): formulas.value(own.level) for k, own in enumerate(problem.barriers)}


class Step:
    def __init__(self, sheet: Sheet, problem: SystemProblem) -> None:
        self.sheet = sheet
        self.problem = problem
        self.given = Given(problem)
        self.faces = faces_of(problem)
        self.normals = [nth(row.factor_normal, i) for i in range(problem.size)]
        self.spare_uniforms = [nth(row.factor_uniform, problem.size + k) for k in (1, 2)]
        self._drawn: list[sp.Symbol] = []
        self._searches = any(map(problem.is_tabulated, range(problem.size)))

        self.is_first = sheet.let("is_first", heaviside(sp.S.Half - slot.round, 0))
        self.stop = nth(row.factor_epoch, STOP)
        self.room = sheet.let("room", self.stop - row.time)
        self.left = sheet.let("left", self.given.horizon - row.time)
        self.start = self._start()
        self.line = Line(sheet, self.start.local, self.faces)
        self.clock = Clock(problem, self.given, self.start, self.line, self.room)
        self.timing = Timing(*map(self.drawn, self._timing()))

    def drawn(self, value: sp.Expr) -> sp.Expr:
        """Marks a value as a result of drawing, which no derivative may change."""
        if sp.S(value).is_Number:
            return sp.S(value)
        self._drawn.append(self.sheet.variable("_", value))
        return self._drawn[-1]

    def _job(self, name: str, search: bool = False) -> None:
        """A search in a table does not vectorise, so it gets a pass of its own."""
        self.sheet.job = f"{name}_map" if search and self._searches else name

    def _start(self) -> Spot:
        self._job("start", search=True)
        frames = Frames(self.sheet, self.problem, self.given, row.time, "start")
        x: Vector = [nth(row.factor_state, i) for i in range(self.problem.size)]
        w = frames.positions(x)
        for i, frame in enumerate(frames.each):
            if self.problem.follows_barrier(i):
                following = self.drawn(w[i] / frame.width[0]) * frame.width[0]
                w[i] = self.sheet.let("_", if_positive(self.is_first, w[i], following))
                x[i] = self.sheet.let("_", frame.locate(w[i]))
        spot = Spot(frames, w, x)
        self._job("start")
        return spot

    def _timing(self) -> Timing:
        uniform = nth(row.factor_uniform, 0)
        timing = self.clock.towards(uniform, self.left) if self.problem.density else self.clock.ordinary(uniform)
        if not self.problem.differentiates_start:
            return timing
        pairs = zip(self.clock.opening(uniform, self.room), timing, strict=True)
        return Timing(*(if_positive(self.is_first, first, later) for first, later in pairs))

    def _frames(self, dt: sp.Expr, label: str) -> Frames:
        time = self.drawn(minimum(row.time + dt, self.stop))
        return Frames(self.sheet, self.problem, self.given, time, label)

    def _land(self, proxy: Proxy, frames: Frames, draw: Draw, chosen: Vector | None = None) -> Landing:
        """`chosen` says which face the point is on, if it is on one."""
        let = self.sheet.let
        problem = self.problem
        w = [self.drawn(own) for own in draw.w]
        inside = sp.S.One
        for k, face in enumerate(self.faces):
            clear = face.distance(w, frames.widths) + (chosen[k] if chosen else 0)
            inside = let("_", inside * heaviside(clear, 0))

        self._job(frames.label, search=True)
        x = [self.drawn(own) for own in frames.located(w)]
        if problem.wrt is not None:
            w, x = self._held_still(frames, w, x)
        for barrier, is_chosen in zip(problem.faces, chosen or (), strict=False):
            level = frames.each[barrier.factor].now(barrier.side, barrier.level)
            x[barrier.factor] = let("_", if_positive(is_chosen, level, x[barrier.factor]))
        spot = Spot(frames, w, x)

        self._job(frames.label)
        volume = self.drawn(draw.volume)
        for i, place in enumerate(spot.places if problem.wrt is not None else ()):
            # The kernel is a density in w, and what is held still is x or w/width. A face has no extent across itself.
            stretch = let("_", frames.widths[i] if problem.follows_barrier(i) else 1 / place.scale)
            on_face = sum(own for face, own in zip(self.faces, chosen or (), strict=False) if face.factor == i)
            volume = let("_", volume * let("_", if_positive(on_face, 1, stretch / self.drawn(stretch))))
        kernel = Kernel(proxy, spot.local, self.given, draw.offsets, self.drawn)
        return Landing(spot, kernel, self.drawn(kernel.log_gaussian), volume, self.drawn(inside))

    def _held_still(self, frames: Frames, w: Vector, x: Vector) -> tuple[Vector, Vector]:
        """The same w and x, as functions of the parameter."""
        moved_w = frames.positions(x)
        moved_x = list(x)
        for i, frame in enumerate(frames.each):
            if self.problem.follows_barrier(i):
                moved_w[i] = self.sheet.let("_", self.drawn(w[i] / frame.width[0]) * frame.width[0])
                moved_x[i] = self.sheet.let("_", frame.locate(moved_w[i]))
        return moved_w, moved_x

    def _weighed(self, name: str, landing: Landing, value: sp.Expr) -> sp.Expr:
        return self.sheet.let(name, if_positive(landing.inside, self.sheet.let("_", landing.volume * value), 0))

    def _target(self, left: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """For a density: about the distance from its face, and the variance, of paths that hit after this time."""
        let = self.sheet.let
        way = let(
            "_", left * dot(self.given.paying, drawing.velocities(self.line, self.start.local.width_rates, sp.S.Zero))
        )
        return let("_", sp.sqrt(left) + maximum(-way, 0)), let("_", 1.5 * left + way**2)

    def move(self) -> tuple[Landing, sp.Expr]:
        """The step's end, and its weight."""
        self._job("draw")
        timing = self.timing
        proxy = Proxy(self.line, timing.dt)
        frames = self._frames(timing.dt, "end")
        if self.problem.density:
            approach = Approach(proxy, self.given, self.given.paying, frames.widths, self.normals)
            draw = approach.near(*self._target(self.left_after), self.spare_uniforms[0])
        else:
            draw = drawing.landing(proxy, self.given, self.normals)
        end = self._land(proxy, frames, draw)
        q = end.kernel.q(end.log_drawn)
        self._job("defect")
        return end, self._weighed("K", end, q * self.sheet.let("_", timing.stay + timing.ell * end.kernel.defect))

    @property
    def left_after(self) -> sp.Expr:
        return self.sheet.let("left_after", maximum(self.left - self.timing.dt, 1e-16 * self.given.horizon))

    def running(self) -> sp.Expr:
        """What is paid along the step, read at one time within it."""
        self._job("running")
        share = self.spare_uniforms[0]
        volume = self.timing.reach
        if self.problem.differentiates_start:  # the proxy's slope grows as 1/√Δ
            share, volume = share**2, 2 * share * volume
        dt = self.drawn(share * self.timing.reach)
        proxy = Proxy(self.line, dt)
        draw = drawing.landing(proxy, self.given, self.normals, volume)
        point = self._land(proxy, self._frames(dt, "running"), draw)
        rate = point.spot.formulas.value(self.problem.running)
        return self._weighed("accrued", point, point.kernel.q(point.log_drawn) * rate)

    def flux(self) -> sp.Expr:
        """The rebate on what the proxy loses to the faces: along the step, or for a density at T alone."""
        self._job("hit")
        if self.problem.density:
            limit = self.clock.limit
            lasting = self.clock.lasting(self.left)
            if self.problem.differentiates_start:
                limit = if_positive(self.is_first, self.timing.reach, limit)
                lasting = if_positive(self.is_first, 1, lasting)
            reaches = nth(row.factor_epoch, FINAL) * heaviside(limit - self.room, 1)
            hit = drawing.Hit(self.given.paying, limit, reaches * lasting)
        else:
            rates = self.start.local.width_rates
            hit = drawing.hit(self.line, rates, self.given.paying, self.timing.reach, self.spare_uniforms)
        chosen = [self.drawn(own) for own in hit.chosen]
        dt = self.drawn(hit.dt)
        proxy = Proxy(self.line, dt)
        frames = self._frames(dt, "hit")
        draw = Approach(proxy, self.given, chosen, frames.widths, self.normals).on_face()
        point = self._land(proxy, frames, draw._replace(volume=draw.volume * hit.volume), chosen)
        rebate = point.spot.formulas.value(self.problem.rebate)
        paid = self._weighed("_", point, point.kernel.flux(chosen, point.log_drawn) * rebate)
        # Far out in the proxy's tail the point may lie beyond the end of a coordinate, where nothing has a value.
        faintest = _FAINTEST if any(map(self.problem.may_end, range(self.problem.size))) else 0
        is_felt = self.drawn(heaviside(draw.volume * proxy.root_dt - faintest, 0))
        return self.sheet.let("rebated", if_positive(is_felt, paid, 0))

    def cross(self, x: Vector) -> tuple[sp.Expr, sp.Expr]:
        """At the end of the epoch: 1 if the path is alive, and what it is paid.

        Dated barriers are checked first. Then a barrier that is always watched may step over the path.
        """
        let = self.sheet.let
        problem = self.problem
        checked = {barrier: nth(row.factor_epoch, CHECKED + k) for k, barrier in enumerate(problem.dated)}
        stepping = {barrier: sp.S.One for barrier in problem.faces if barrier.level.has(T)}
        passes, first_rebate = self._check(x, nth(row.factor_epoch, DATE), checked)
        stays, second_rebate = self._check(x, nth(row.factor_epoch, RESUME), stepping)
        alive = self.drawn(passes * stays)
        if problem.density:
            return alive, sp.S.Zero
        payoff = Formulas(self.sheet, problem, nth(row.factor_epoch, RESUME), x).value(problem.f)
        payoff = let("_", if_positive(nth(row.factor_epoch, FINAL), payoff, 0))
        return alive, let("due", if_positive(alive, payoff, let("_", if_positive(passes, second_rebate, first_rebate))))

    def _check(self, x: Vector, time: sp.Expr, checked: dict[Barrier, sp.Expr]) -> tuple[sp.Expr, sp.Expr]:
        """1 if x is inside all the barriers that have a 1 in `checked`; and its rebate, which is read on them."""
        let = self.sheet.let
        problem = self.problem
        formulas = Formulas(self.sheet, problem, time, x)
        inside = sp.S.One
        paying = sp.S.Zero
        on_level = list(x)
        for barrier, is_checked in checked.items():
            level = formulas.value(barrier.level)
            kills = self.drawn(is_checked * heaviside(INWARD[barrier.side] * (level - x[barrier.factor]), 1))
            inside = let("_", inside * (1 - kills))
            on_level[barrier.factor] = let("_", if_positive(kills, level, on_level[barrier.factor]))
            if barrier.pays:
                paying += kills
        rebate = Formulas(self.sheet, problem, time, on_level).value(problem.rebate)
        return inside, let("_", if_positive(paying, rebate, 0))

    def fault(self, end: Landing) -> sp.Expr:
        """The number of the first fault that the step has met, or 0."""
        let = self.sheet.let
        horizon = self.given.horizon
        number = sp.S.Zero
        for k, fault in reversed(list(enumerate(faults.faults_of(self.problem), 1))):
            if fault.kind == faults.STIFF:
                near_an_end = _POLE * largest(self.sheet, self.clock.closeness) ** 2
                margin = _STIFFEST / horizon + near_an_end - self.clock.stiffness
            elif fault.kind == faults.END:
                assert fault.factor is not None
                margin = 1 - _NEAREST_TO_AN_END * sp.sqrt(horizon) * self.clock.closeness[fault.factor]
                x = end.spot.x[fault.factor]
                margin = if_positive(end.inside, let("_", margin * (1 + fabs(x))), margin)  # x must be finite too
            else:
                before, after = (spot.formulas.value(fault.formula) for spot in (self.start, end.spot))
                margin = if_positive(end.inside, let("_", heaviside(before * after, 1)), 1)
            number = let("_", if_positive(let("_", finite(let("_", margin))), number, k))
        return number

    def importance(self, end: Landing) -> sp.Expr:
        """A rough guess at what a path of weight 1 may still be paid. It only guides resampling."""
        let = self.sheet.let
        distances = [face.distance(end.spot.w, end.spot.frames.widths) for face in self.faces]
        if self.problem.density:
            centre, variance = self._target(self.left_after)
            distance = let("_", dot(self.given.paying, distances))
            bell = let("_", 1 + (distance - centre) ** 2 / (4 * variance))
            return let("_", if_positive(end.inside, 1 / (self.left_after * bell**3), 0))
        if self.problem.pays_on_faces or not distances:
            return sp.S.One
        closeness = largest(self.sheet, (1 / distance for distance in distances))
        return let("_", if_positive(end.inside, 1 / sp.sqrt(1 + self.left_after * closeness**2), 0))

    def differentiated(self, values: Vector) -> Vector:
        """For a delta, the first step's weight and payment are their derivatives in x0."""
        if not self.problem.delta:
            return values
        self._job("delta")
        scales = [place.scale for place in self.start.places]
        moves = [self.sheet.let("_", way / scale) for way, scale in zip(self.given.direction, scales, strict=True)]
        along = Derivation(self.sheet, "x", dict(zip(self.line.x, moves, strict=True)))
        return [self.sheet.let("_", if_positive(self.is_first, self.sheet.let("_", along(v)), v)) for v in values]

    def tangents(self, values: Vector) -> Vector:
        """Their derivatives in the parameter."""
        self._job("derivative")
        return tangents(self.sheet, self.problem, self.given, values, self._drawn)

    def outputs(self) -> Outputs:
        let = self.sheet.let
        problem = self.problem
        end, weight = self.move()
        paid = self.running() if problem.running != 0 else sp.S.Zero
        paid += self.flux() if problem.pays_on_faces else 0

        self._job("finish")
        arrives = self.drawn(heaviside(self.timing.dt - self.room, 1) * (1 - heaviside(self.timing.ell, 0)))
        alive, due = self.cross(end.spot.x)
        crosses = self.drawn(arrives * end.inside)
        paid = let("_", paid + let("_", if_positive(crosses, let("_", weight * due), 0)))
        is_over = self.drawn(arrives * nth(row.factor_epoch, FINAL))
        weight = let("_", weight * self.drawn(if_positive(crosses, alive, 1)))
        time = minimum(row.time + self.timing.dt, self.stop * (1 - 4e-16))
        fault = self.fault(end)
        importance = self.importance(end)
        outputs: Outputs = {nth(row.factor_new_state, i): x for i, x in enumerate(end.spot.x)}
        outputs[row.new_time] = let("_", if_positive(arrives, nth(row.factor_epoch, RESUME), time))

        weight, paid = self.differentiated([weight, paid])
        outputs[row.new_p] = let("_", row.p * weight)
        outputs[row.paid] = row.p * paid
        size = fabs(outputs[row.new_p])
        if problem.wrt is not None:
            weight_rate, paid_rate = self.tangents([weight, paid])
            outputs[row.new_a] = let("_", row.a * weight + row.p * weight_rate)
            outputs[row.paid] = row.a * paid + row.p * paid_rate
            size += self.given.tangent_unit * fabs(outputs[row.new_a])
        worth = let("_", if_positive(is_over, -1, let("_", size * importance)))
        # The driver stops at a worth that is not finite, and reports the path's new place, which holds the fault.
        outputs[row.importance] = if_positive(fault, sp.oo, worth)
        outputs[row.new_position] = outputs[row.paid_at] = fault
        outputs[row.end_time] = outputs[row.paid_time] = outputs[row.new_time]
        return outputs


def step(sheet: Sheet, problem: SystemProblem) -> Outputs:
    return Step(sheet, problem).outputs()
