"""Euler with the Brownian-bridge correction, and multilevel Monte Carlo on it, in Numba.

Their bias, variance and cost are measured at each step count. The time to an error then follows, with
the best step count or set of levels; running each to the end would take hours.

The bridge enters as a weight, not a coin, which lowers the variance and makes a bumped delta smooth.
Multilevel uses Milstein's term and the midpoint coupling of Giles (2008). Black–Scholes steps in log x,
where one step is exact.
"""

import functools
import math

import numba
import numpy as np
import sympy as sp
from cases import CASES, timed

from peers.grids import solver

LEVELS = 9  # measured, up to 2^8 steps; finer ones are extrapolated at first order
_IN_LOGS = {"benchop": ({"b": "0.03-0.15**2/2", "sigma": "0.15", "upper": math.log(125)}, "max(exp(x)-100,0)")}


@functools.cache
def _sampler(name):
    case, x = CASES[name], sp.Symbol("x")
    model, payoff = _IN_LOGS.get(name, (case["model"], case["f"]))
    fast = numba.njit(fastmath=True, error_model="numpy")
    b, sigma, f = (sp.sympify(text) for text in (model["b"], model["sigma"], payoff))
    coefficients = fast(sp.lambdify(x, (1.0 * b, 1.0 * sigma, 1.0 * sigma.diff(x)), "math", cse=True))
    f = fast(sp.lambdify(x, f, [{"Max": max}, "math"]))
    lower, upper, horizon = (
        float(model.get("lower", -1e30)),
        float(model.get("upper", 1e30)),
        float(case["T"]),
    )
    discount = math.exp(-case["model"].get("discount", 0) * horizon)

    @fast
    def misses(x, y, variance):
        if not lower < y < upper:
            return 0.0
        chance = 1.0
        for product in ((x - lower) * (y - lower), (upper - x) * (upper - y)):
            if product < 10 * variance:
                chance *= 1 - math.exp(-2 * product / variance)
        return chance

    @fast
    def walk(x, noise, milstein, coarse):
        stride = 2 if coarse else 1
        dt, weight = stride * horizon / len(noise), discount
        for k in range(0, len(noise), stride):
            dw = noise[k] + noise[k + 1] if coarse else noise[k]
            drift, vol, slope = coefficients(x)
            y = x + drift * dt + vol * dw + (0.5 * vol * slope * (dw * dw - dt) if milstein else 0.0)
            if coarse:
                middle = 0.5 * (x + y + vol * (noise[k] - noise[k + 1]))
                weight *= misses(x, middle, vol * vol * dt / 2) * misses(middle, y, vol * vol * dt / 2)
            else:
                weight *= misses(x, y, vol * vol * dt)
            if weight == 0.0:
                return 0.0
            x = y
        return weight * f(x)

    @fast
    def sample(random, starts, factors, steps, paths, milstein, coupled):
        """The mean and variance of the estimate, or of its change from half the steps."""
        noise, root, total, squares = np.empty(steps), math.sqrt(horizon / steps), 0.0, 0.0
        for _ in range(paths):
            for k in range(steps):
                noise[k] = root * random.standard_normal()
            value = 0.0
            for j in range(len(starts)):
                coarse = walk(starts[j], noise, milstein, True) if coupled else 0.0
                value += factors[j] * (walk(starts[j], noise, milstein, False) - coarse)
            total, squares = total + value, squares + value * value
        return total / paths, squares / paths - (total / paths) ** 2

    return sample


@functools.cache
def _widest_bump(name):
    """A wide bump has less variance. This one's own bias, 3e-4 of the delta, is not held against it."""
    x0, value = CASES[name]["x0"], solver(name)(2048)
    bumps = np.geomspace(1e-4, 1, 100) * (value.x[-1] - value.x[0]) / 20
    errors = abs((value(x0 + bumps) - value(x0 - bumps)) / (2 * bumps) / value(x0, 1) - 1)
    return bumps[np.maximum.accumulate(errors) < 3e-4][-1]


@functools.cache
def _measure(name, quantity, level, milstein, coupled, work):
    """(mean, variance, seconds a path)."""
    x0 = CASES[name]["x0"]
    bump = _widest_bump(name)
    starts, factors = ([x0], [1.0]) if quantity == "value" else ([x0 + bump, x0 - bump], [0.5 / bump, -0.5 / bump])
    starts = np.log(starts) if name in _IN_LOGS else np.array(starts, float)
    run = functools.partial(_sampler(name), np.random.default_rng(level), starts, np.array(factors), 2**level)
    run(1, milstein, coupled)
    paths = int(work / 2**level)
    seconds, (mean, variance) = timed(lambda: run(paths, milstein, coupled))
    return mean, variance, seconds / paths


def _biases(name, quantity, milstein):
    """|bias| by level. It is the sum of the changes still to come, which coupled paths measure well."""
    if name in _IN_LOGS:
        return np.zeros(24)
    changes = [_measure(name, quantity, level, milstein, True, 1.6e7)[0] for level in range(1, LEVELS - 1)]
    # The finest change that stands clear of its noise sets the rest, at first order.
    noise = [
        (_measure(name, quantity, k, milstein, True, 1.6e7)[1] * 2**k / 1.6e7) ** 0.5 for k in range(1, LEVELS - 1)
    ]
    last = max((k for k, change in enumerate(changes) if abs(change) > 4 * noise[k]), default=0)
    changes[last:] = [changes[last] / 2.0**k for k in range(24 - last)]
    bias = abs(np.cumsum(changes[::-1])[::-1])
    return np.maximum.accumulate(bias[::-1])[::-1]  # no credit for a bias that happens to change sign


def euler(name, quantity, errors):
    bias = _biases(name, quantity, False)
    measured = [_measure(name, quantity, level, False, False, 1e6)[1:] for level in range(LEVELS)]
    levels = np.arange(0, 22, 0.125)  # any step count, not only powers of two
    variance, cost = (np.interp(levels, range(LEVELS), np.log(column)) for column in zip(*measured, strict=True))
    work = np.exp(variance + cost) * 2.0 ** np.maximum(levels - LEVELS + 1, 0)
    bias = np.exp(np.interp(levels, range(len(bias)), np.log(bias + 1e-300)))
    return [(float(np.min(work[bias < e] / (e * e - bias[bias < e] ** 2))), e) for e in errors]


def multilevel(name, quantity, errors):
    bias = _biases(name, quantity, True)
    base, change = (
        [math.sqrt(math.prod(_measure(name, quantity, level, True, coupled, work)[1:])) for level in levels]
        for coupled, work, levels in ((False, 1e6, range(LEVELS - 1)), (True, 1.6e7, range(1, LEVELS - 1)))
    )
    decay = min(1.0, (change[-1] / change[-3]) ** 0.5) if change[-3] else 0.0
    change += [change[-1] * decay**k for k in range(1, 18)]

    def seconds(error):
        return min(
            (base[first] + sum(change[first:last])) ** 2 / (error**2 - bias[last] ** 2)
            for first in range(len(base))
            for last in range(first, 22)
            if bias[last] < error
        )

    return [(seconds(error), error) for error in errors]
