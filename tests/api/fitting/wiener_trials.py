"""A constant drift between two bounds, by its series: right answers, and trials, that owe nothing to the package."""

import numpy as np

import killedsde as ks

MODEL = ks.Diffusion("v", 1, lower="-a", upper="a")


def density(time, upper, v, a, x0=0.0):
    """Of ending at this time on this side, by images."""
    time, upper, v, a, x0 = (np.asarray(value)[..., None] for value in np.broadcast_arrays(time, upper, v, a, x0))
    way = np.where(upper, 1, -1)
    gap = a - way * x0
    t = np.maximum(time, 1e-9)
    images = gap + 4 * a * np.arange(-12, 13)
    terms = images / np.sqrt(2 * np.pi * t**3) * np.exp(way * v * gap - v**2 * t / 2 - images**2 / (2 * t))
    return terms.sum(axis=-1)


def survival(time, v, a):
    """From 0, by the sine series. It needs a time that is not tiny."""
    time, v, a = (np.asarray(value)[..., None] for value in np.broadcast_arrays(time, v, a))
    k = 2 * np.arange(60) + 1
    rates = v**2 / 2 + (k * np.pi / a) ** 2 / 8
    terms = (-1) ** (k // 2) * k * np.pi / (2 * a**2) * np.cosh(v * a) * np.exp(-rates * time) / rates
    return terms.sum(axis=-1)


def draw(count, v, a, delay, seed):
    """Arrays (time, upper) from 0. From the middle, the side and the time are independent."""
    random = np.random.default_rng(seed)
    grid = np.linspace(0.01, 4, 4000) ** 2 * a**2
    times = np.interp(random.random(count), 1 - survival(grid, v, a), grid)
    return times + delay, random.random(count) < 1 / (1 + np.exp(-2 * v * a))


def differences(function, params, step=1e-5):
    """Its gradient, by central differences."""
    moved = [(params | {name: value + step}, params | {name: value - step}) for name, value in params.items()]
    return np.array([(function(**above) - function(**below)) / (2 * step) for above, below in moved])
