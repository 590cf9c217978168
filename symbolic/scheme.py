"""What a scheme gives the quantities: a coordinate, and the weights of one step."""

import abc
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from killedsde.symbolic import inputs
from killedsde.symbolic.coordinates import Frame, Place
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.sheet import Sheet


class Move(abc.ABC):
    """One step, from x to y. Each weight is a kernel in (x, y) over the density that y was drawn from.

    Where y is given instead of drawn, it is the kernel itself. With K, E and C the kernels of `theta`,
    an exchange and its correction, a derivative passes through a step by

        forward:  ∂ₓK = C − ∂ᵧE          backward:  −∂ᵧK = C + ∂ₓE
    """

    end: Place
    dt: sp.Expr
    #: A weight whose mean is known to be zero.
    noise: sp.Expr = sp.S.Zero
    #: The time over which integration by parts is best spread.
    window: sp.Expr = inputs.WINDOW
    #: What the next step needs from the end of this one.
    frozen: Mapping[sp.Symbol, sp.Expr] = {}

    @property
    @abc.abstractmethod
    def theta(self) -> sp.Expr: ...

    @property
    @abc.abstractmethod
    def forward(self) -> "Transfer": ...

    @property
    @abc.abstractmethod
    def backward(self) -> "Transfer": ...

    @abc.abstractmethod
    def branch(self, share: sp.Expr, deferred: bool) -> "Branch | None":
        """The boundary term of the backward transfer, given the share that this step integrates by parts.

        If it may be `deferred`, the scheme is free to take it after BRANCH_DT; see `runtime.branches`.
        """

    # A scheme that takes a rebate, or that is refined, gives these two as well.

    @property
    def bare(self) -> "Move":
        """The same step with no jump at its end."""
        raise NotImplementedError

    def edges(self) -> Sequence[tuple[int, "Move"]]:
        """The step to each barrier, with the direction that leads from it into the domain."""
        raise NotImplementedError


class Transfer(NamedTuple):
    exchange: sp.Expr
    correction: sp.Expr
    by_parts: sp.Expr  # I(H), whose kernel is −∂ᵧ: of the exchange going forward, and of theta going backward


class Branch(NamedTuple):
    position: sp.Expr
    weight: sp.Expr  # its B, for each unit of P before the step


class Scheme(abc.ABC):
    frame: type[Frame]
    #: Whether the scheme may use variance reduction: quasi-random points, and what it knows of the payoff.
    refined: bool
    #: Whether a step's kernel is exact without jumps.
    exact = False

    def __init__(self, problem: Problem, backward: bool) -> None:
        self.problem, self.is_backward = problem, backward

    @abc.abstractmethod
    def step(self, sheet: Sheet) -> Move:
        """A step that ends before T."""

    @abc.abstractmethod
    def last(self, sheet: Sheet, targets: Sequence[sp.Expr | str] | None = None) -> list[Move]:
        """The step that ends at T: one to a drawn point, or one to each target, a w or a barrier's name."""

    @abc.abstractmethod
    def weights(self, sheet: Sheet, direction: str | None) -> dict[str, sp.Expr]:
        """The weights by name, as functions of the step, for people to read."""

    @abc.abstractmethod
    def smoothness(self, direction: str | None) -> dict[str, int]:
        """For each coefficient, the highest derivative in x that has to be continuous."""

    def freeze(self, place: Place) -> dict[sp.Symbol, sp.Expr]:
        """What a step from this place needs to know of it."""
        return {}
