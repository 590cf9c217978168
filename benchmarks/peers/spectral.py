"""A spectral solver: two Legendre elements that meet at x0, and no steps in time.

The matrix exponential is taken by scaling and squaring, or on Talbot's contour, whichever is faster.
"""

import functools
import itertools

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import expm

from peers.problems import FINEST, best, problem, truth

_DEGREES = sorted({round(8 * 1.12**k) for k in range(25)})  # of both elements together
_CONVERGED = 110  # a degree at which only the far end's error is left


@functools.cache
def _lobatto(degree):
    """Points, weights, derivative and stiffness on [0, 1]. They are tables, and are not charged."""
    last = [0] * degree + [1]
    x = np.r_[-1, legendre.legroots(legendre.legder(last)), 1]
    values = legendre.legval(x, last)
    D = 2 * np.outer(values, 1 / values) / (x[:, None] - x + np.eye(degree + 1))
    D -= np.diag(D.sum(axis=1))
    weights = 1 / (degree * (degree + 1) * values**2)
    return (x + 1) / 2, weights, D, D.T * weights @ D


@functools.cache
def _talbot(count):
    """The upper half of Weideman's cotangent contour, and its weights. The error falls like 3.89^(−2·count)."""
    angle = (np.arange(count) + 0.5) * np.pi / count
    z = 2 * count * (0.5017 * angle / np.tan(0.6407 * angle) - 0.6122 + 0.2645j * angle)
    slope = 0.5017 / np.tan(0.6407 * angle) - 0.5017 * 0.6407 * angle / np.sin(0.6407 * angle) ** 2 + 0.2645j
    return z, -2j * np.exp(z) * slope


def _solution(p, degree, stretch, poles, wall):
    """With x = x0 + width·sinh ξ. The open end is a wall, which leaves the mildest layer.

    Returns the nodes in ξ, the number of the one at x0, u at them all, and its first two derivatives at x0.
    """
    width = stretch * p.spread
    low, high = np.arcsinh((p.lower - p.x0) / width), np.arcsinh((p.upper - p.x0) / width)
    left = min(max(round(degree / (1 + (-high / low) ** 0.6)), 3), degree - 3)
    xi, mass, slope, second = np.empty(degree + 1), np.zeros(degree + 1), *np.zeros((2, degree + 1, degree + 1))
    for part, start, length in ((slice(0, left + 1), low, -low), (slice(left, degree + 1), 0, high)):
        nodes, weights, D, stiffness = _lobatto(part.stop - part.start - 1)
        xi[part] = start + length * nodes
        mass[part] += length * weights
        slope[part, part] += weights[:, None] * D
        second[part, part] -= stiffness / length
    x, speed = p.x0 + width * np.sinh(xi), width * np.cosh(xi)
    a = p.sigma(x) ** 2 / (2 * speed**2)
    generator = (a / mass)[:, None] * second + ((p.b(x) / speed - a * np.tanh(xi)) / mass)[:, None] * slope
    free = slice(int(not (wall and p.open == "lower")), degree + int(wall and p.open == "upper"))
    generator, start, u = p.T * generator[free, free], (p.f(x) + 0 * x)[free], np.zeros(degree + 1)
    if poles:
        z, weights = _talbot(poles)
        u[free] = (weights @ np.linalg.solve(z[:, None, None] * np.eye(len(start)) - generator, start)).real
    else:
        u[free] = expm(generator) @ start
    u *= np.exp(-p.discount * p.T)
    return xi, left, u, slope[left] @ u / (mass[left] * width), second[left] @ u / (mass[left] * width**2)


def solve(p, degree, stretch, poles=0, wall=True):
    """u, u' and u'' at x0."""
    _, middle, u, slope, bend = _solution(p, degree, stretch, poles, wall)
    return u[middle], slope, bend


def value_at(p, x, degree, stretch, poles):
    """u at another place than x0, by the barycentric formula."""
    xi, middle, u, *_ = _solution(p, degree, stretch, poles, True)
    place = np.arcsinh((x - p.x0) / (stretch * p.spread))
    element = slice(middle + 1) if place < 0 else slice(middle, None)
    weights = _lobatto(len(u[element]) - 1)[1]
    terms = (-1) ** np.arange(len(weights)) * np.sqrt(weights) / (place - xi[element])
    return terms @ u[element] / terms.sum()


@functools.cache
def _truncations(name, quantity, wall):
    p, true, errors = problem(name), truth(name, quantity), {}
    for spreads in 1.05 ** np.arange(70):
        far = p.x0 + spreads * p.spread if p.open == "upper" else p.x0 * np.exp(-spreads * p.spread / p.x0)
        value = p.until(far).measure(quantity, functools.partial(solve, degree=_CONVERGED, stretch=4, wall=wall))
        errors[far] = abs(value / true - 1)
        if max(list(errors.values())[-3:]) < FINEST[quantity] / 10:
            break
    return errors


def domain(name, quantity, error, wall=False):
    """The problem with its open end as near as costs a tenth of this relative error. The search is not charged."""
    if not problem(name).open:
        return problem(name)
    fars, errors = zip(*_truncations(name, quantity, wall).items(), strict=True)
    worst = np.maximum.accumulate(errors[::-1])[::-1]
    return problem(name).until(fars[np.flatnonzero(worst < max(error, FINEST[quantity]) / 10)[0]])


def spectral(name, quantity):
    true, families = truth(name, quantity), []
    for error, stretch, contour in itertools.product((1e-4, 1e-6, 1e-8), (1, 4), (False, True)):
        p, poles = domain(name, quantity, error, wall=True), contour * round(2 - np.log10(error))
        settings = (functools.partial(solve, degree=degree, stretch=stretch, poles=poles) for degree in _DEGREES)
        families.append(([functools.partial(p.measure, quantity, setting) for setting in settings], error * abs(true)))
    return best(families, true)
