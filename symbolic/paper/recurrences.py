"""The paper's estimators, each as a recurrence on a path's weights and what its last step observes.

Its sums over trees collapse to three recurrences:

- plain:    P ← P·θ
- forward:  the derivative in x0 is A·u' + P·u, where u is the value from here on
- backward: B stands for −∂p, as P does for the density p

In the last two each step integrates a share of the derivative by parts, and passes the rest through.
"""

import abc

import sympy as sp

from killedsde.symbolic.inputs import row
from killedsde.symbolic.jets import Point
from killedsde.symbolic.lamperti.coordinates import Place
from killedsde.symbolic.language.functions import fabs
from killedsde.symbolic.paper.reflection import Branch, Step

P, A, B = row.p, row.a, row.b
Weights = dict[sp.Symbol, sp.Expr]


class Recurrence(abc.ABC):
    direction: str | None = None  # which way a derivative passes through the steps
    target: sp.Expr | None = None  # where the last step ends, if that is not drawn

    def start(self, scale: sp.Expr) -> Weights:
        """The weights of a new path, given dx/dw."""
        return {P: sp.S.One}

    def step(self, move: Step) -> Weights:
        return {P: P * move.theta}

    def branch(self, move: Step) -> Branch | None:
        """Where the step starts a second path, and with what B."""
        return None

    @abc.abstractmethod
    def finish(self, move: Step) -> sp.Expr:
        """What the last step adds to the estimate."""


def _payoff(point: Point, move: Step) -> sp.Expr:
    return point("f", move.frame.problem.f)


class Value(Recurrence):
    def finish(self, move: Step) -> sp.Expr:
        return P * move.theta * _payoff(move.end.point, move)


class Density(Recurrence):
    target = row.target

    def finish(self, move: Step) -> sp.Expr:
        return P * move.theta


class DensityDx(Density):
    direction = "forward"

    def start(self, scale: sp.Expr) -> Weights:
        return {A: 1 / scale}

    def step(self, move: Step) -> Weights:
        exchange, correction, by_parts = move.forward
        share = move.dt / (row.horizon - row.time)
        return {A: A * (1 - share) * exchange, P: P * move.theta + A * (correction + share * by_parts)}

    def finish(self, move: Step) -> sp.Expr:
        """The last step integrates by parts all that is left."""
        return self.step(move)[P]


class Delta(DensityDx):
    target = None

    def finish(self, move: Step) -> sp.Expr:
        return super().finish(move) * _payoff(move.end.point, move)


class _Backward(Recurrence):
    direction = "backward"

    @staticmethod
    def _share(move: Step) -> sp.Expr:
        return move.dt / (move.dt + row.time)

    def step(self, move: Step) -> Weights:
        exchange, correction, by_parts = move.backward
        share = self._share(move)
        return {P: P * move.theta, B: (1 - share) * (B * exchange + P * correction) + share * P * by_parts}

    def branch(self, move: Step) -> Branch:
        branch = move.branch(self._share(move))
        return Branch(branch.position, P * branch.weight)

    def _slope(self, move: Step) -> sp.Expr:
        """−∂p at the given end of the last step, which a branch of that step shares."""
        return self.step(move)[B] + self.branch(move).weight


class MeanSlope(_Backward):
    """−∫ f ∂p, for a payoff that may jump."""

    def finish(self, move: Step) -> sp.Expr:
        branch = self.branch(move)
        ends = (move.end, self.step(move)[B]), (Place(move.frame, branch.position, "branch"), branch.weight)
        return sum(weight * _payoff(end.point, move) / end.scale for end, weight in ends)


class DensityDz(_Backward):
    target = row.target

    def finish(self, move: Step) -> sp.Expr:
        return -self._slope(move) / (move.end.scale * fabs(move.end.scale))


class HittingDensity(_Backward):
    """The flux ½a·|∂p| into the barrier."""

    target = sp.S.Zero

    def finish(self, move: Step) -> sp.Expr:
        return -move.frame.diffusivity(move.end) * self._slope(move) / 2
