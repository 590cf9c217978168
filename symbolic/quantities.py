"""The eight quantities, each as a recurrence on a path's weights and what its last step observes.

The paper's sums over trees collapse to three recurrences:

- plain:    P ← P·θ
- forward:  the derivative in x0 is A·u' + F·u, where u is the value from here on
- backward: B stands for −∂p, as P does for the density p

In the last two each step integrates a share of the derivative by parts and passes the rest through.
Any shares are unbiased that do not depend on the path's position.
"""

import abc
from collections.abc import Callable

import sympy as sp

from killedsde.symbolic import inputs
from killedsde.symbolic.coordinates import Place
from killedsde.symbolic.functions import fabs, is_regular, minimum
from killedsde.symbolic.inputs import A1, F1, LEVEL, PAID, A, B, F, P
from killedsde.symbolic.jets import Point
from killedsde.symbolic.parser import X
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.scheme import Branch, Move, Scheme
from killedsde.symbolic.sheet import Sheet

State = dict[sp.Symbol, sp.Expr]


class Quantity(abc.ABC):
    direction: str | None = None  # which way a derivative passes through the steps

    def __init__(self, problem: Problem, refined: bool) -> None:
        self.problem, self.refined = problem, refined
        self.level = LEVEL if refined else sp.S.Zero

    @abc.abstractmethod
    def start(self, place: Place) -> State:
        """The weights of a new path, and what it has been paid."""

    @abc.abstractmethod
    def step(self, move: Move) -> State:
        """The same after a step."""

    @abc.abstractmethod
    def finish(self, scheme: Scheme, sheet: Sheet) -> tuple[sp.Expr, Move | None]:
        """What the path adds to the estimate at T, and the step that drew its end, if one did."""

    def branch(self, move: Move) -> tuple[sp.Expr, State] | None:
        """Where the step starts a second chain, and with what weights."""
        return None

    def payoff(self, point: Point) -> sp.Expr:
        return point("f", self.problem.f) - point("h", self.problem.lift)

    def running(self, point: Point) -> sp.Expr:
        """The payment per unit of time that stands for the rebate: the generator applied to its lift h."""
        p, h = self.problem, self.problem.lift
        if h == 0:
            return sp.S.Zero
        return point("h", h, in_t=1) + point("b", p.b) * point("h", h, 1) - point("c", p.discount) * point("h", h)

    def _drawn(self, scheme: Scheme, sheet: Sheet) -> Move:
        (move,) = scheme.last(sheet)
        sheet.job = "payoff"
        return move

    def _at_z(self, scheme: Scheme, sheet: Sheet) -> tuple[Move, Point, sp.Expr]:
        """The last step to z, the point z, and dz/dw there."""
        (move,) = scheme.last(sheet, [inputs.TARGET])
        point = Point(sheet, "z", move.end.frame.t, inputs.Z)
        return move, point, move.end.frame.scale(point)


class Value(Quantity):
    def start(self, place: Place) -> State:
        return {PAID: place.point("h", self.problem.lift), P: sp.S.One}

    def step(self, move: Move) -> State:
        # The noise in the weights is paid back at the payoff's usual level: a control variate.
        paid = -self.level * move.noise
        if (running := self.running(move.end.point)) != 0:
            paid += inputs.ELL * move.bare.theta * running
        return {PAID: PAID + P * paid, P: P * move.theta}

    def finish(self, scheme: Scheme, sheet: Sheet) -> tuple[sp.Expr, Move | None]:
        move = self._drawn(scheme, sheet)
        return P * move.theta * self.payoff(move.end.point), move


class SlopeValue(Value):
    """mean_slope of a continuous payoff is the value of its slope."""

    def payoff(self, point: Point) -> sp.Expr:
        return point("f", self.problem.f, in_x=1)


class Density(Quantity):
    def start(self, place: Place) -> State:
        return {P: sp.S.One}

    def step(self, move: Move) -> State:
        return {P: P * move.theta}

    def finish(self, scheme: Scheme, sheet: Sheet) -> tuple[sp.Expr, Move | None]:
        move, _, scale = self._at_z(scheme, sheet)
        return P * move.theta / fabs(scale), None


class _Forward(Quantity):
    direction = "forward"

    def start(self, place: Place) -> State:
        return {A: 1 / place.scale, F: sp.S.Zero}

    def step(self, move: Move) -> State:
        left = inputs.HORIZON - inputs.TIME - move.dt
        return self._pass(move, A, F, move.dt / (move.dt + minimum(left, move.window)))

    @staticmethod
    def _pass(move: Move, a: sp.Symbol, f: sp.Symbol, share: sp.Expr) -> State:
        exchange, correction, by_parts = move.forward
        return {a: a * (1 - share) * exchange, f: f * move.theta + a * (correction + share * by_parts)}

    def _settled(self, move: Move) -> sp.Expr:
        """F after the last step, which integrates by parts all that is left."""
        return self._pass(move, A, F, sp.S.One)[F]


class DensityDx(_Forward):
    def finish(self, scheme: Scheme, sheet: Sheet) -> tuple[sp.Expr, Move | None]:
        move, _, scale = self._at_z(scheme, sheet)
        return self._settled(move) / fabs(scale), None


class _Delta(_Forward):
    def start(self, place: Place) -> State:
        return {PAID: place.point("h", self.problem.lift, in_x=1), **super().start(place)}

    def _transfer(self, move: Move, a: sp.Symbol, f: sp.Symbol) -> State:
        """A step that keeps the derivative in `a` for the payoff's slope, and pays the rebate's part.

        It grows where the drift repels, and outlasts the value in a corridor, so a finite window drains it.
        """
        share, paid = move.dt / (move.dt + move.window), PAID
        if self.problem.lift != 0:
            paid += inputs.ELL * self._smooth(move.bare, A, F, self.running)
        if not self.problem.corridor:  # between two barriers the level is small, and this is dear
            known = sum(edge.forward.exchange for _, edge in move.edges())
            paid -= self.level * (f * move.noise + a * share * (move.forward.by_parts - known))
        return {PAID: paid} | self._pass(move, a, f, share)

    @staticmethod
    def _smooth(move: Move, a: sp.Symbol, f: sp.Symbol, payoff: Callable[[Point], sp.Expr]) -> sp.Expr:
        """The derivative of a continuous payoff's value: its slope, and its jumps to 0 at the barriers."""
        value, (exchange, correction, _) = payoff(move.end.point), move.forward
        jumps = sum(inward * edge.forward.exchange * payoff(edge.end.point) for inward, edge in move.edges())
        return (f * move.theta + a * correction) * value + a * (exchange * move.end.along_w(value) + jumps)


class SmoothDelta(_Delta):
    def step(self, move: Move) -> State:
        return self._transfer(move, A, F)

    def finish(self, scheme: Scheme, sheet: Sheet) -> tuple[sp.Expr, Move | None]:
        move = self._drawn(scheme, sheet)
        return self._smooth(move, A, F, self.payoff), move


class RoughDelta(_Delta):
    """For a payoff that may jump. Its usual level is smooth, and goes by a second pair of weights."""

    def start(self, place: Place) -> State:
        return super().start(place) | ({A1: 1 / place.scale, F1: sp.S.Zero} if self.refined else {})

    def step(self, move: Move) -> State:
        return super().step(move) | (self._transfer(move, A1, F1) if self.refined else {})

    def finish(self, scheme: Scheme, sheet: Sheet) -> tuple[sp.Expr, Move | None]:
        move = self._drawn(scheme, sheet)
        level = self._smooth(move, A1, F1, lambda _: self.level) if self.refined else 0
        return self._settled(move) * (self.payoff(move.end.point) - self.level) + level, move


class _Backward(Quantity):
    direction = "backward"
    at_barrier = False  # whether the last step ends on a barrier, where branches start

    def start(self, place: Place) -> State:
        return {P: sp.S.One, B: sp.S.Zero}

    @staticmethod
    def _share(move: Move) -> sp.Expr:
        return move.dt / (move.dt + minimum(inputs.TIME, move.window))

    def step(self, move: Move) -> State:
        (exchange, correction, by_parts), share = move.backward, self._share(move)
        return {P: P * move.theta, B: (1 - share) * (B * exchange + P * correction) + share * P * by_parts}

    def _branch(self, move: Move) -> Branch | None:
        branch = move.branch(self._share(move), self.at_barrier)
        return branch and Branch(branch.position, P * branch.weight)

    def branch(self, move: Move) -> tuple[sp.Expr, State] | None:
        branch = self._branch(move)
        return branch and (branch.position, {P: sp.S.Zero, B: branch.weight})

    def _slope(self, move: Move) -> sp.Expr:
        """−∂p at the given end of the last step, which a branch of that step shares."""
        slope, branch = self.step(move)[B], self._branch(move)
        return slope + (branch.weight if branch else 0)


class MeanSlope(_Backward):
    """−∫ f ∂p, for a payoff that may jump. A constant adds nothing to it, so the level is taken off."""

    def finish(self, scheme: Scheme, sheet: Sheet) -> tuple[sp.Expr, Move | None]:
        move = self._drawn(scheme, sheet)
        end, after = move.end, self.step(move)
        terms = [(end, after[B] + after[P] * end.frame.scale(end.point, in_x=1))]
        if branch := self._branch(move):
            terms.append((Place(end.frame, branch.position, "branch"), branch.weight))
        return sum(weight * (self.payoff(at.point) - self.level) / at.scale for at, weight in terms), move


class DensityDz(_Backward):
    def finish(self, scheme: Scheme, sheet: Sheet) -> tuple[sp.Expr, Move | None]:
        move, z, scale = self._at_z(scheme, sheet)
        stretch = P * move.theta * move.end.frame.scale(z, in_x=1)
        return -(self._slope(move) + stretch) / (scale * fabs(scale)), None


class HittingDensity(_Backward):
    """The flux ½a·|∂p| into each barrier that was asked for."""

    at_barrier = True

    def finish(self, scheme: Scheme, sheet: Sheet) -> tuple[sp.Expr, Move | None]:
        inward = dict(zip(self.problem.barriers, (1, -1), strict=False))
        sides = [side for side in inward if self.problem.side in (side, "both")]
        fluxes = [
            -inward[side] * move.end.frame.diffusivity(move.end) * self._slope(move) / 2
            for side, move in zip(sides, scheme.last(sheet, sides), strict=True)
        ]
        return sp.Add(*fluxes), None


# name → its definition, and the better one where the payoff is continuous
QUANTITIES: dict[str, tuple[type[Quantity], type[Quantity]]] = {
    "value": (Value, Value),
    "delta": (RoughDelta, SmoothDelta),
    "mean_slope": (MeanSlope, SlopeValue),
    "survival": (Value, Value),
    "density": (Density, Density),
    "density_dx": (DensityDx, DensityDx),
    "density_dz": (DensityDz, DensityDz),
    "hitting_density": (HittingDensity, HittingDensity),
}


def define(problem: Problem, refined: bool) -> Quantity:
    general, continuous = QUANTITIES[problem.quantity]
    return (continuous if refined and is_regular(problem.f, X, kinks=True) else general)(problem, refined)
