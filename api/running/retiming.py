"""Whether a run goes by the time τ of `symbolic.retiming`, and what that does to its times and its answers."""

from typing import NamedTuple

import numpy as np

from killedsde.request import Request
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.module import Model
from killedsde.symbolic import inputs
from killedsde.symbolic.retiming import split_power

#: Theta is read at t = 0, where dτ/dt is 0 or infinite. A quantity that is added later may pay at a rate of its own.
_QUANTITIES = {"value", "delta", "gamma", "mean_slope", "survival", "mean_time"}
_QUANTITIES |= {"density", "density_dx", "density_dz", "hitting_density"}
_EARLY = np.array([1e-16, 1e-12])  # shares of the horizon between which σ must be seen to follow its power


class Clock(NamedTuple):
    """τ = t^exponent."""

    exponent: float

    def time(self, t: np.ndarray) -> np.ndarray:
        return np.asarray(t**self.exponent)

    def rate(self, t: np.ndarray) -> np.ndarray:
        """dτ/dt, which turns a density in τ into one in t."""
        return np.asarray(self.exponent * t ** (self.exponent - 1))

    @property
    def note(self) -> str:
        """For a message that may name a time."""
        return f" (sigma is a power of t, so time is changed: t here stands for t^{self.exponent:.6g})"


@np.errstate(all="ignore")
def choose_clock(request: Request, model: Model, values: np.ndarray, x0: float, end: float) -> Clock | None:
    """None if the run keeps to t. `values` are those of the parameters."""
    problem = request.problem
    if not model.facts.sigma_moves or problem.scheme != "lamperti" or problem.quantity not in _QUANTITIES:
        return None
    formula, _ = split_power(problem.sigma)
    if formula == 0 or formula.has(*problem.wrt):  # a parameter of the power would move the horizon in τ
        return None
    if any("t" in axes or formula.has(inputs.parameter(request.names.index(name))) for name, axes in request.tables):
        return None  # a table's knots are known in t alone
    number = formula.xreplace({inputs.parameter(k): value for k, value in enumerate(values.tolist())})
    try:
        power = float(number)
    except TypeError:
        return None
    if not -0.5 < power < np.inf:  # σ² has no integral, which planning will say
        return None
    # Another factor may undo the power, as in tanh(t)/t^0.4. At a zero of σ nothing is seen, and nothing is undone.
    times = end * _EARLY
    seen = np.diff(np.log(abs(model.inspect(times, x0, at.SIGMA)[0])))[0] / np.diff(np.log(times))[0]
    if np.isfinite(seen) and abs(seen - power) > abs(power) / 2:
        return None
    return Clock(2 * power + 1)
