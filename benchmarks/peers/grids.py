"""Solvers on a grid: a plain Crank–Nicolson, QuantLib's finite differences, and PyDDM."""

import functools
import logging

import numpy as np
from cases import CASES
from scipy.interpolate import CubicSpline

from peers import quantlib
from peers.differences import march
from peers.problems import FINEST, ORDERS, frontier, truth, unbeaten
from peers.spectral import domain

_MOST_POINTS = 2**16  # of Crank–Nicolson, which then takes a quarter of a minute


def _plain(p, points):
    x, h = np.linspace(p.lower, p.upper, points + 1, retstep=True)
    inner, steps = x[1:-1], points // 4
    half = p.T / steps / 2
    diffusion, drift = (half * (0 * inner + term) for term in (p.sigma(inner) ** 2 / (2 * h * h), p.b(inner) / (2 * h)))
    u = 0 * inner + sum(p.f(inner + shift * h) for shift in (-0.375, -0.125, 0.125, 0.375)) / 4  # smooths a kink
    return CubicSpline(x, np.r_[0, march(diffusion, drift, half * p.discount, u, steps), 0])


def solver(name):
    """points → the value as a function of x0."""
    return functools.partial(_plain, domain(name, "value", FINEST["value"]))


def crank_nicolson(name, quantity):
    """On an even grid, with a step to every four points. Its far end moves out as it is refined."""
    true, solvers = truth(name, quantity), []

    def solve(p, points):
        order = ORDERS[quantity]
        return float(p.measure(quantity, lambda bumped: {order: _plain(bumped, points)(p.x0, order)}))

    # The error falls like 1/points², from the largest of a few small grids, which differ in where the kink lies.
    widest = domain(name, quantity, FINEST[quantity])
    constant = max(abs(solve(widest, points) / true - 1) * points**2 for points in range(500, 508))
    for k in range(2 * round(np.log2(_MOST_POINTS / 32)) + 1):
        points = round(32 * 2 ** (k / 2))
        solvers.append(functools.partial(solve, domain(name, quantity, min(constant / points**2, 1e-3)), points))
        if constant / points**2 < FINEST[quantity] * 0.8:
            break
    return frontier(solvers, true)


def quantlib_differences(quantity):
    """The best of two schemes. At a barrier both are of first order in time, so points grow as the root of steps."""
    true, points = truth("benchop", quantity), []
    most = 17 if quantity in ("gamma", "vega") else 14  # doublings of the steps: the Greeks are wanted to 1e-5
    for scheme, damping, shape, doublings in (("Douglas", 2, 3, 13), ("TrBDF2", 0, 6, most)):
        solvers = [
            functools.partial(quantlib.differences, quantity, 2**k, round(shape * 2 ** (k / 2)), scheme, damping)
            for k in range(5, doublings + 1)
        ]
        points += frontier(solvers, true)
    return unbeaten(points)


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
    true = CASES["leaky-corridor"]["expected"]["hitting_density:upper"]
    return frontier([functools.partial(solve, *grid) for grid in grids], true)
