"""Solvers on a grid: a plain Crank–Nicolson, QuantLib's finite differences, and PyDDM."""

import functools
import logging

import numpy as np
import sympy as sp
from cases import CASES, timed
from scipy.interpolate import CubicSpline
from scipy.linalg import lapack

from peers import quantlib

# Where a case has one barrier, the other end of the grid: as near as changes nothing.
_FAR = {"paper-0.3": 6, "paper-1.0": 14, "cev": 230, "skew": 300, "ou-long": 3.5, "benchop": 45}


def _frontier(solvers, truth):
    """Of these (seconds, error), those that no slower setting undoes: a lucky crossing of zero does not count."""
    points = sorted((seconds, abs(value - truth)) for seconds, value in (timed(solver, 3) for solver in solvers))
    worst = np.maximum.accumulate([error for _, error in points][::-1])[::-1]
    return [(seconds, float(error)) for (seconds, _), error in zip(points, worst, strict=True)]


def solver(name):
    """points → the value as a function of x0."""
    case, model = CASES[name], CASES[name]["model"]
    b, sigma, f = (sp.lambdify("x", sp.sympify(text)) for text in (model["b"], model["sigma"], case["f"]))

    def solve(points):
        x, h = np.linspace(
            model.get("lower", _FAR.get(name)), model.get("upper", _FAR.get(name)), points + 1, retstep=True
        )
        inner, steps = x[1:-1], points // 4
        half = case["T"] / steps / 2
        diffusion, drift = (half * (0 * inner + term) for term in (sigma(inner) ** 2 / (2 * h * h), b(inner) / (2 * h)))
        diagonal = 1 + 2 * diffusion + half * model.get("discount", 0)
        factors = lapack.dgttrf((drift - diffusion)[1:], diagonal, -(drift + diffusion)[:-1])[:5]
        u = 0 * inner + sum(f(inner + shift * h) for shift in (-0.375, -0.125, 0.125, 0.375)) / 4  # smooths a kink
        for _ in range(4):  # Rannacher's start
            u = lapack.dgttrs(*factors, u)[0]
        for _ in range(steps - 2):
            u = 2 * lapack.dgttrs(*factors, u)[0] - u
        return CubicSpline(x, np.r_[0, u, 0])

    return solve


def crank_nicolson(name, quantity):
    case, spline = CASES[name], solver(name)

    def solve(points):
        return float(spline(points)(case["x0"], int(quantity == "delta")))

    sizes = [round(32 * 2 ** (k / 2)) for k in range(12)]
    return _frontier([functools.partial(solve, size) for size in sizes], case["expected"][quantity])


def quantlib_differences(quantity):
    """The best of several shapes of grid and schemes."""
    truth, points = CASES["benchop"]["expected"][quantity], []
    for ratio, scheme, damping in (
        (16, "Douglas", 2),
        (128, "Douglas", 2),
        (64, "TrBDF2", 0),
        (512, "TrBDF2", 0),
    ):
        sizes = [128 * 2**k for k in range(7 if ratio < 100 else 9)]
        solvers = [
            functools.partial(quantlib.differences, quantity, max(n // ratio, 4), n, scheme, damping) for n in sizes
        ]
        points += _frontier(solvers, truth)
    return [
        (seconds, error) for seconds, error in sorted(points) if not any(s < seconds and e <= error for s, e in points)
    ]


def pyddm_density():
    """The density at the upper bound of `leaky-corridor`, by PyDDM's fastest solver for it."""
    import pyddm

    logging.getLogger("pyddm").setLevel(logging.ERROR)

    def solve(dx, dt):
        model = pyddm.gddm(drift=lambda x: 0.5 - x, starting_position=0.1, mixture_coef=0, dx=dx, dt=dt, T_dur=0.8)
        return model.solve().pdf("correct")[-1]

    grids = [
        (0.05, 0.02),
        (0.025, 0.01),
        (0.02, 0.005),
        (0.01, 0.002),
        (0.005, 0.001),
        (0.0025, 0.0005),
        (0.001, 0.0002),
    ]
    truth = CASES["leaky-corridor"]["expected"]["hitting_density:upper"]
    return _frontier([functools.partial(solve, *grid) for grid in grids], truth)
