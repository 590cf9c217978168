"""Crank–Nicolson as a textbook has it, on an even grid."""

import functools

import numpy as np
from scipy.interpolate import CubicSpline

from peers.differences import march
from peers.problems import FINEST, LIMIT, ORDERS, frontier, truth
from peers.spectral import domain

_MOST_POINTS = 2**16


def _plain(p, points):
    x, h = np.linspace(p.lower, p.upper, points + 1, retstep=True)
    inner, steps = x[1:-1], points // 4
    half = p.T / steps / 2
    diffusion, drift = (half * (0 * inner + term) for term in (p.sigma(inner) ** 2 / (2 * h * h), p.b(inner) / (2 * h)))
    u = 0 * inner + sum(p.f(inner + shift * h) for shift in (-0.375, -0.125, 0.125, 0.375)) / 4  # smooths a kink
    return CubicSpline(x, np.r_[0, march(diffusion, drift, half * p.discount, u, steps), 0])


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
    return frontier(solvers, true, limit=LIMIT)
