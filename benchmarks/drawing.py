"""Ten million hitting times, against their closed form and beside Euler's scheme. An argument sets Euler's draws."""

import math
import sys
import time

import numba
import numpy as np
from cases import duration, hardware, header, multiple, row
from scipy import stats
from scipy.special import ndtr

import killedsde as ks

DRAWS, STEP = 10**7, 1e-3
DRIFT, BOUND, CLOSING = 1.0, 1.0, 0.4
_IMAGES = 16


def fixed(t):
    """P(τ ≤ t) between ±BOUND, by images."""
    total = 0
    for k in range(_IMAGES):
        distance = (2 * k + 1) * BOUND
        total += (-1) ** k * math.exp(-DRIFT * distance) * one_bound(t, distance, DRIFT)
    return 2 * math.cosh(DRIFT * BOUND) * total


def moving(t):
    """P(τ ≤ t) under one bound that falls in a straight line."""
    return one_bound(t, BOUND, DRIFT + CLOSING)


def one_bound(t, distance, drift):
    root = np.sqrt(t)
    return ndtr((drift * t - distance) / root) + math.exp(2 * drift * distance) * ndtr(-(drift * t + distance) / root)


@numba.njit(fastmath=True)
def euler(count, lower, closing, random):
    """With NumPy's generator, whose ziggurat is the fastest normal that Numba has."""
    times, root = np.empty(count), math.sqrt(STEP)
    for draw in range(count):
        x, t = 0.0, 0.0
        while lower < x < BOUND - closing * t:
            x += DRIFT * STEP + root * random.standard_normal()
            t += STEP
        times[draw] = t
    return times


def main():
    eulers = int(float(sys.argv[1])) if sys.argv[1:] else 300_000
    print(hardware())
    columns = "how", "time for 1e7", "sooner", "KS distance", "its p-value", "mean time", "stated bound"
    header(f"Hitting times on one thread. Euler's time is scaled up from {eulers:,} draws", "bounds", *columns)
    for name, cdf, lower, closing in (("fixed, two", fixed, -BOUND, 0.0), ("moving, one", moving, -math.inf, CLOSING)):
        model = ks.Diffusion(DRIFT, 1, lower=lower, upper=f"{BOUND} - {closing}*t")
        model.sample(0, math.inf, 10, seed=0, threads=1, progress=False)
        euler(1, lower, closing, np.random.default_rng(0))
        started = time.process_time()
        draws = model.sample(0, math.inf, DRAWS, seed=1, threads=1, progress=False)
        ours = time.process_time() - started
        started = time.process_time()
        stepped = euler(eulers, lower, closing, np.random.default_rng(1))
        theirs = (time.process_time() - started) * DRAWS / eulers
        for how, times, seconds in (("`sample`", draws.time, ours), (f"Euler, dt = {STEP}", stepped, theirs)):
            test = stats.kstest(times, cdf, method="asymp")
            sooner, bound = (multiple(theirs / ours), f"{draws.error:.0e}") if times is draws.time else ("", "")
            figures = f"{test.statistic:.1e}", f"{test.pvalue:.2g}", f"{times.mean():.4f}"
            row(name, how, duration(seconds), sooner, *figures, bound)


if __name__ == "__main__":
    main()
