"""What the deterministic peers share: the cases as functions, their true values, and frontiers of time and error."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from cases import CASES, duration, multiple, timed

FINEST = {"value": 1e-8, "delta": 1e-8, "gamma": 1e-6, "vega": 1e-6}  # the relative error that frontiers go down to
ORDERS = {"value": 0, "delta": 1, "gamma": 2, "vega": 0}  # of the derivative in x0
BUMP = 2e-5  # of the volatility, each way: the bias of vega is then under 1e-8
LIMIT = 1.0  # seconds: Crank–Nicolson is not refined after a solve that takes longer
_LONG = 0.3  # seconds, past which one timing is steady enough


@functools.cache
def truth(name, quantity):
    """Value and delta are stored, to ten digits. BENCHOP's gamma and vega are from the method of images."""
    if quantity in ("value", "delta"):
        return CASES[f"{name}/{quantity}"]["expected"]
    if name != "benchop":
        raise ValueError(f"only benchop has a {quantity}")
    spot, vol, rate = *sp.symbols("spot vol", positive=True), sp.Rational(3, 100)

    def free(s):
        d = [(sp.log(s / k) + rate + vol**2 / 2) / vol for k in (100, 125)]
        share, cash = ((sp.erf((d[0] - v) / sp.sqrt(2)) - sp.erf((d[1] - v) / sp.sqrt(2))) / 2 for v in (0, vol))
        return s * share - 100 * sp.exp(-rate) * cash

    value = free(spot) - (125 / spot) ** (2 * rate / vol**2 - 1) * free(125**2 / spot)
    greek = value.diff(spot, 2) if quantity == "gamma" else value.diff(vol)
    return float(greek.evalf(20, subs={spot: 100, vol: sp.Rational(15, 100)}))


@dataclass(frozen=True)
class Problem:
    """A case on [lower, upper]. Every payoff that has a kink has it at x0."""

    b: object
    sigma: object
    f: object
    discount: float
    x0: float
    T: float
    lower: float
    upper: float
    open: str | None  # the end that is no barrier
    kinked: bool

    @property
    def spread(self):
        return float(self.sigma(self.x0)) * self.T**0.5

    def until(self, far):
        return replace(self, **{self.open: far}) if self.open else self

    def measure(self, quantity, solve):
        """The quantity, where `solve(problem)` gives u, u' and u'' at x0."""
        if quantity != "vega":
            return solve(self)[ORDERS[quantity]]
        up, down = (solve(replace(self, sigma=lambda x, v=v: self.sigma(x) + v * x))[0] for v in (BUMP, -BUMP))
        return (up - down) / (2 * BUMP)


@functools.cache
def problem(name):
    case = CASES[f"{name}/value"]
    model, f, point = case["model"], case["compile"]["f"], case["run"]
    formulas = (sp.lambdify("x", sp.sympify(text)) for text in (model["b"], model["sigma"], f))
    side = next((side for side in ("lower", "upper") if side not in model), None)
    ends = model.get("lower"), model.get("upper")
    return Problem(*formulas, model.get("discount", 0), point["x0"], point["T"], *ends, side, "max" in f)


def frontier(solvers, true, enough=0.0, limit=np.inf):
    """(seconds, error) of ever finer solvers, until three in a row are within `enough`, or one is over `limit`.

    Each is given the worst error of those after it, so that a lucky crossing of zero does not count.
    """
    points = []
    for solver in solvers:
        seconds, value = timed(solver)
        points.append((seconds if seconds > _LONG else timed(solver, 3)[0], abs(value - true)))
        if seconds > limit or (len(points) > 2 and max(error for _, error in points[-3:]) < enough):
            break
    worst = np.maximum.accumulate(np.nan_to_num([error for _, error in points], nan=np.inf)[::-1])[::-1]
    return [(seconds, float(error)) for (seconds, _), error in zip(points, worst, strict=True)]


def unbeaten(points):
    points = sorted(points)
    return [(s, error) for k, (s, error) in enumerate(points) if all(error < other for _, other in points[:k])]


def best(families, true):
    """The frontier of several families (solvers, enough). A family's last two points only vouch for the others."""
    return unbeaten(point for solvers, enough in families for point in frontier(solvers, true, enough)[:-2])


def time_to(points, error):
    """Seconds to this error, or None. A peer is credited with any grid between two that were timed."""
    seconds, errors = np.transpose(unbeaten(points))
    if errors[-1] > error:
        return None
    return float(np.exp(np.interp(-np.log(error), -np.log(np.maximum(errors, 1e-300)), np.log(seconds))))


def projected(points, error):
    """Seconds to an error beyond the last of these points, for a solver of second order in x and t."""
    return float(np.median([seconds * reached for seconds, reached in points[-3:]])) / error


def versus(seconds, ours, mark=""):
    """A table's cell: a peer's time, and that as a multiple of ours."""
    return f"{mark}{duration(seconds)} ({multiple(seconds / ours)})"


def beside(points, error, ours):
    """The same for its time to this error, or for the longest that it was given."""
    seconds = time_to(points, error)
    return versus(seconds, ours) if seconds else versus(max(points)[0], ours, "over ")
