"""Euler's scheme with Brownian bridges for three factors, in Numba, with the usual tricks of those who use it.

Prices step in logarithms, so a lognormal one is exact between barriers. A path carries the chance that its bridges
missed the barriers, in place of a coin toss. It takes that exponential only near a barrier, and stops when it dies.
Normal numbers come from Marsaglia and Tsang's ziggurat on SplitMix64, inlined, since Numba's own take thrice as long.
A `generator` is an array of one unsigned word.
"""

import math

import numba
import numpy as np

_FAR = 12.0  # a bridge whose exponent is beyond this hits with a chance of 6e-6
_compiled = numba.njit(fastmath=True, error_model="numpy", forceinline=True, _nrt=False)
_inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")


def _ziggurat():
    """The right edges of 256 layers of equal area under the normal curve, from the base up."""
    tail = 3.6541528853610088
    area = tail * math.exp(-tail * tail / 2) + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    edges = [area / math.exp(-tail * tail / 2), tail]
    while len(edges) < 256:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat()
_HEIGHTS = np.exp(-(_EDGES**2) / 2)


@_inlined
def _word(generator):
    generator[0] += np.uint64(0x9E3779B97F4A7C15)
    word = generator[0]
    word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.int64(word ^ word >> np.uint64(31))


@_inlined
def _uniform(generator):
    return (_word(generator) >> 11) * 2.0**-53 + 0.5 + 2.0**-54


@_compiled
def _normal(generator):
    while True:
        word = _word(generator)
        layer = word & 255
        x = (word >> 11) * 2.0**-52 * _EDGES[layer]
        if abs(x) < _EDGES[layer + 1]:
            return x
        if layer == 0:
            while True:
                beyond = -math.log(_uniform(generator)) / _EDGES[1]
                if -2 * math.log(_uniform(generator)) > beyond * beyond:
                    return math.copysign(_EDGES[1] + beyond, x)
        height = _HEIGHTS[layer] + _uniform(generator) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-x * x / 2):
            return x


@_inlined
def _missing(before, after, variance):
    """The chance that a bridge between these distances misses the barrier."""
    if after <= 0.0:
        return 0.0
    exponent = 2.0 * before * after / variance
    return 1.0 if exponent > _FAR else 1.0 - math.exp(-exponent)


@_inlined
def _noise(generator, root):
    a, b, c = _normal(generator), _normal(generator), _normal(generator)
    return a, root[1, 0] * a + root[1, 1] * b, root[2, 0] * a + root[2, 1] * b + root[2, 2] * c


@_compiled
def race_of_three(generator, paths, steps):
    """Returns the sum of the payments and that of their squares."""
    dt = 1.0 / steps
    deviation = 0.7 * math.sqrt(dt)
    variance = deviation * deviation
    total = square = 0.0
    for _ in range(paths):
        x = y = z = 0.0
        weight = 1.0
        for _ in range(steps):
            shared = 0.8 * (x + y + z)
            new_x = x + (2.4 - 0.7 * x - shared) * dt + deviation * _normal(generator)
            new_y = y + (1.9 - 0.7 * y - shared) * dt + deviation * _normal(generator)
            new_z = z + (1.6 - 0.7 * z - shared) * dt + deviation * _normal(generator)
            weight *= _missing(1 - x, 1 - new_x, variance)
            weight *= _missing(1 - y, 1 - new_y, variance)
            weight *= _missing(1 - z, 1 - new_z, variance)
            if weight == 0.0:
                break
            x, y, z = new_x, new_y, new_z
        total += weight
        square += weight * weight
    return total, square


_WORST_OF_ROOT = np.linalg.cholesky([[1, 0.6, 0.4], [0.6, 1, 0.5], [0.4, 0.5, 1]])


@_compiled
def worst_of_three(generator, paths, steps):
    """The state is the log of each price over its barrier. A path that has knocked in goes to T in one step."""
    dt = 1.0 / steps
    total = square = 0.0
    for _ in range(paths):
        x = y = z = math.log(100 / 70)
        outside = 1.0
        left = steps
        while left:
            taken = 1 if outside > 0.0 else left
            span = taken * dt
            root = math.sqrt(span)
            a, b, c = _noise(generator, _WORST_OF_ROOT)
            new_x = x + (0.03 - 0.3**2 / 2) * span + 0.3 * root * a
            new_y = y + (0.03 - 0.25**2 / 2) * span + 0.25 * root * b
            new_z = z + (0.03 - 0.2**2 / 2) * span + 0.2 * root * c
            if outside > 0.0:
                outside *= _missing(x, new_x, 0.3**2 * dt)
                outside *= _missing(y, new_y, 0.25**2 * dt)
                outside *= _missing(z, new_z, 0.2**2 * dt)
            x, y, z = new_x, new_y, new_z
            left -= taken
        paid = (1.0 - outside) * max(100 - 70 * math.exp(min(x, y, z)), 0.0) * math.exp(-0.03)
        total += paid
        square += paid * paid
    return total, square


_SKEWED_ROOT = np.linalg.cholesky(0.5 + 0.5 * np.eye(3))


@_inlined
def _skewed_step(x, level, dt, noise):
    """The new log of the price over its barrier, and the chance of missing that barrier."""
    sigma = level + 0.08 * (2.0 / (1.0 + math.exp((75 * math.exp(x) - 100) / 15)) - 1.0)  # tanh, by one exponential
    new = x + (0.02 - sigma * sigma / 2) * dt + sigma * math.sqrt(dt) * noise
    return new, _missing(x, new, sigma * sigma * dt)


@_compiled
def skewed_three(generator, paths, steps):
    dt = 1.0 / steps
    total = square = 0.0
    for _ in range(paths):
        x = y = z = math.log(100 / 75)
        weight = 1.0
        for _ in range(steps):
            a, b, c = _noise(generator, _SKEWED_ROOT)
            x, misses_x = _skewed_step(x, 0.3, dt, a)
            y, misses_y = _skewed_step(y, 0.25, dt, b)
            z, misses_z = _skewed_step(z, 0.2, dt, c)
            weight *= misses_x * misses_y * misses_z
            if weight == 0.0:
                break
        if weight > 0.0:
            paid = weight * max(25 * (math.exp(x) + math.exp(y) + math.exp(z)) - 100, 0.0) * math.exp(-0.02)
            total += paid
            square += paid * paid
    return total, square


SCHEMES = {"race-of-three": race_of_three, "worst-of-three": worst_of_three, "skewed-three": skewed_three}
