"""Which way time runs: Kolmogorov's two problems, and all that the runtime does differently for them.

                        `Backward`                          `Forward`
    solves for          a value, as a function of x0        a density, as a function of z
    its data            the payoff, at t = T                a unit mass at x0, at t = 0
    the guide marches   from T back to 0                    from 0 on to T
    the chain runs      from (0, x0) on to T                from (T, z) back to 0
    the chain's time    t                                   −t

So the chain's time always rises, the data always lie at its end, and the guide always marches against it. Code that
works in the chain's time is the same for both problems. Other code asks its `Problem`, by the name of what it needs.
"""

import abc
from typing import Protocol, TypeVar

import numpy as np

Time = TypeVar("Time", float, np.ndarray)


class Problem(abc.ABC):
    """Arrays `first` and `last` hold the model's times at which its epochs begin and end, in rising order."""

    #: +1 if the chain's time is the model's, and −1 if it is the negative. Rates and drifts take this sign too.
    time_sign: int
    #: The data are a unit mass at x0, and not a payoff. So the solution changes over times like its age, the guide is
    #: normalised there and leaves no residual, and x0 must be strictly inside the domain.
    starts_from_point_mass: bool
    #: Near its data the guide is the ratio of the solution to a closed form, the carrier.
    has_carrier: bool
    #: The model's payoff, rebates and running payments enter the equation.
    has_payments: bool
    #: The equation is in divergence form, and conserves mass. So a wall has a Robin condition (no flux), the solution
    #: has a kink where the drift jumps, and its residual has point masses at both.
    conserves_mass: bool
    #: At an open end of the mesh the solution is held at 0, lest mass flow in. Else it is extrapolated.
    vanishes_at_open_ends: bool
    #: The chain starts at x0 and follows the diffusion, so the fan says where its paths go.
    follows_fan: bool

    def chain_time(self, t: Time) -> Time:
        signed: Time = self.time_sign * t
        return signed

    def model_time(self, chain_time: Time) -> Time:
        return self.chain_time(chain_time)  # the map is its own inverse

    def in_chain_order(self, by_epoch: np.ndarray) -> np.ndarray:
        """An array whose last axis is the model's epochs, in the order in which the chain meets them; or back."""
        return by_epoch[..., :: self.time_sign]

    def chain_spans(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chain's times at which it enters and leaves each epoch, in its own order."""
        entering = self.chain_time(self.entering(first, last))
        leaving = self.chain_time(self.leaving(first, last))
        return self.in_chain_order(entering), self.in_chain_order(leaving)

    @abc.abstractmethod
    def chain_epoch(self, epoch: np.ndarray, count: int) -> np.ndarray:
        """The chain's numbers for these of the model's `count` epochs; or back."""

    @abc.abstractmethod
    def entering(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """By the model's epoch: the model's time at which the chain enters it."""

    @abc.abstractmethod
    def leaving(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """By the model's epoch: the model's time at which the chain leaves it."""

    @abc.abstractmethod
    def time_from_data(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """By the model's epoch: for how long the data have diffused when the guide's march comes to it."""

    @abc.abstractmethod
    def dates_on_leaving(self, dates: np.ndarray) -> np.ndarray:
        """By the model's epoch: the date that the chain meets on leaving it, given the date at the end of each.

        As in `Epochs.dates`, an epoch with no such date has NaN.
        """

    @abc.abstractmethod
    def resuming(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """By the model's epoch: the model's time at which the chain goes on after it, or at which it ends."""


class Backward(Problem):
    """A value, which solves the backward equation. Its chain runs forward in time."""

    time_sign = 1
    starts_from_point_mass = False
    has_carrier = False
    has_payments = True
    conserves_mass = False
    vanishes_at_open_ends = False
    follows_fan = True

    def chain_epoch(self, epoch: np.ndarray, count: int) -> np.ndarray:
        return epoch

    def entering(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return first

    def leaving(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return last

    def time_from_data(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.asarray(last[-1] - last)

    def dates_on_leaving(self, dates: np.ndarray) -> np.ndarray:
        return dates

    def resuming(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.append(first[1:], last[-1])


class Forward(Problem):
    """A density, which solves the forward equation. Its chain is the adjoint one, and runs back in time."""

    time_sign = -1
    starts_from_point_mass = True
    has_carrier = True
    has_payments = False
    conserves_mass = True
    vanishes_at_open_ends = True
    follows_fan = False

    def chain_epoch(self, epoch: np.ndarray, count: int) -> np.ndarray:
        return np.asarray(count - 1 - epoch)

    def entering(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return last

    def leaving(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return first

    def time_from_data(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.asarray(first - first[0])

    def dates_on_leaving(self, dates: np.ndarray) -> np.ndarray:
        return np.append(np.nan, dates[:-1])

    def resuming(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.append(first[0], last[:-1])


BACKWARD = Backward()
FORWARD = Forward()


class _Posed(Protocol):
    """A program's `Facts`, or a quantity."""

    @property
    def adjoint(self) -> bool: ...


def problem_of(posed: _Posed) -> Problem:
    return FORWARD if posed.adjoint else BACKWARD
