"""Crank–Nicolson as an expert would tune it, alone and with Richardson's extrapolation.

Nodes lie on the strike and the barrier, and crowd near x0. The far end, the crowding and the ratio of steps to points
are chosen against the true value, and that search is not charged.
"""

import functools
import itertools
import math
from fractions import Fraction

import numpy as np
from scipy.linalg import lapack

from peers.problems import FINEST, LIMIT, best, frontier, truth
from peers.spectral import domain

_STRETCHES = 0.5, 1, 2, 8  # the width of the crowded region, in standard deviations
_PILOT = 256  # points of the solves that measure the constants of the error
_MARGIN = 0.85  # of a target goes to the grid, and a tenth to the far end
# Multiples of the coarsest grid, and the powers of h that they remove. Rannacher's start brings the odd one.
_TABLEAUS = ((1, 2), (2,)), ((2, 3, 4), (2, 4)), ((2, 3, 4, 5), (2, 3, 4)), ((2, 3, 4, 5, 6, 7), (2, 3, 4, 5, 6))


def march(diffusion, drift, decay, u, steps):
    """From the payoff to the start. The terms are multiplied by half a step, and u is 0 at both ends."""
    factors = lapack.dgttrf((drift - diffusion)[1:], 1 + 2 * diffusion + decay, -(drift + diffusion)[:-1])[:5]
    for _ in range(4):  # Rannacher's start
        u = lapack.dgttrs(*factors, u)[0]
    for _ in range(steps - 2):
        u = 2 * lapack.dgttrs(*factors, u)[0] - u
    return u


def _grid(p, stretch, points):
    """(width, h, cells below x0, cells above), for x = x0 + width·sinh(k·h) and about this many points."""
    if not p.open:  # only an even grid has x0 and both barriers on nodes
        share = Fraction((p.x0 - p.lower) / (p.upper - p.lower)).limit_denominator(100)
        times, width = max(round(points / share.denominator), 1), 1e8 * p.spread
        below, above = times * share.numerator, times * (share.denominator - share.numerator)
        return width, (p.upper - p.lower) / (below + above) / width, below, above
    width = stretch * p.spread
    lengths = math.asinh((p.x0 - p.lower) / width), math.asinh((p.upper - p.x0) / width)
    to_barrier = lengths[p.open == "lower"]
    h = to_barrier / max(round(points * to_barrier / sum(lengths)), 2)
    return width, h, *(max(math.ceil(length / h - 1e-9), 2) for length in lengths)


def solve(p, grid, steps, multiple=1):
    """u, u' and u'' at x0."""
    width, h, below, above = grid[0], grid[1] / multiple, grid[2] * multiple, grid[3] * multiple
    xi, steps = h * np.arange(1 - below, above), steps * multiple
    x, cell, half = p.x0 + width * np.sinh(xi), width * h * np.cosh(xi), p.T / steps / 2
    diffusion = half / 2 * (p.sigma(x) / cell) ** 2
    drift = half / 2 * p.b(x) / cell - diffusion * h / 2 * np.tanh(xi)
    u = p.f(x) + 0 * x
    u[below - 1] += (u[below - 2] - 2 * u[below - 1] + u[below]) / 12 * p.kinked  # the trapezoid rule's loss at a kink
    before, at, after = march(diffusion, drift, half * p.discount, u, steps)[below - 2 : below + 1]
    return np.array([at, (after - before) / (2 * width * h), (after - 2 * at + before) / (width * h) ** 2])


def _constants(p, quantity, stretch):
    """A and B, where the error is A/points² + B/steps² in size."""
    grid, steps = _grid(p, stretch, _PILOT), _PILOT // 4
    finer = grid[0], grid[1] / 2, 2 * grid[2], 2 * grid[3]
    base, in_x, in_t = (
        p.measure(quantity, functools.partial(solve, grid=g, steps=n))
        for g, n in ((grid, steps), (finer, steps), (grid, 2 * steps))
    )
    return abs(base - in_x) * 4 / 3 * sum(grid[2:]) ** 2, abs(base - in_t) * 4 / 3 * steps**2


def tuned(name, quantity):
    """For each half decade of error, the cheapest grid whose errors in x and in t, added in size, would meet it."""
    true, solvers = truth(name, quantity), []
    for error in 10 ** np.arange(-2, np.log10(FINEST[quantity]) - 0.1, -0.5):
        p = domain(name, quantity, error)
        constants = {stretch: _constants(p, quantity, stretch) for stretch in _STRETCHES}
        stretch = min(constants, key=lambda stretch: constants[stretch][0])
        points, steps = (math.ceil((2 * c / (_MARGIN * error * abs(true))) ** 0.5) for c in constants[stretch])
        setting = functools.partial(solve, grid=_grid(p, stretch, points), steps=max(steps, 3))
        solvers.append(functools.partial(p.measure, quantity, setting))
    return frontier(solvers, true, limit=LIMIT)


@functools.cache
def _weights(multiples, powers):
    return np.linalg.inv([[m**-power for power in (0, *powers)] for m in map(float, multiples)])[0]


def _extrapolate(p, grid, steps, tableau):
    return _weights(*tableau) @ [solve(p, grid, steps, multiple) for multiple in tableau[0]]


def richardson(name, quantity):
    """The best of two, three, four and six grids, over several shapes of grid."""
    true, families = truth(name, quantity), []
    for error, stretch, ratio, tableau in itertools.product((1e-5, 1e-8), (1, 4), (3, 8), _TABLEAUS):
        p = domain(name, quantity, error)
        grids = dict.fromkeys(_grid(p, stretch, 12 * 1.3**k / tableau[0][0]) for k in range(17))
        settings = (
            functools.partial(_extrapolate, grid=grid, steps=max(sum(grid[2:]) // ratio, 2), tableau=tableau)
            for grid in grids
        )
        solvers = [functools.partial(p.measure, quantity, setting) for setting in settings]
        families.append((solvers, max(error, FINEST[quantity]) * abs(true)))
    return best(families, true)
