"""T=inf with far barriers, strong or wavy drifts, starts on or next to an end, and other units and origins."""

import functools
import math

import mpmath
import numpy as np
import pytest

import killedsde as ks

INF = math.inf
FAR = [1e9, 1e20, 1e60]


@functools.cache
def estimator(b, sigma, quantity="value", f=0, lower="L", upper="U", discount=0, **terms):
    model = ks.Diffusion(b, sigma, lower=lower, upper=upper, discount=discount)
    return model.compile(quantity, f, **terms) if quantity != "mean_time" else model.compile(quantity)


def holds(result, truth, rtol=1e-9):
    assert abs(result.mean - truth) <= result.stderr + 1e-16 * abs(truth)
    assert result.stderr <= rtol * abs(truth) + 1e-280


def log_uniform(random, low, high):
    return float(10 ** random.uniform(low, high))


def wiener(random):
    """E[exp(−rτ)·1{the lower barrier is first}], in any unit, from any origin."""
    unit = log_uniform(random, -30, 30)
    origin = random.choice([0, 0, 1e3, -1e6]) * unit
    p = {"m": random.choice([-1, 0, 1]) * log_uniform(random, -6, 8) * unit, "s": log_uniform(random, -1, 1) * unit}
    p |= {"r": random.choice([0, 1]) * log_uniform(random, -8, 4), "L": origin}
    x0 = origin + log_uniform(random, -9, 1) * unit
    p["U"] = x0 + random.choice([1e-9, 1, 10, *FAR]) * unit
    p["K"] = x0
    m, s, r, low, high, x = (mpmath.mpf(value) for value in (p["m"], p["s"], p["r"], p["L"], p["U"], x0))
    root = mpmath.sqrt(m**2 + 2 * r * s**2) / s**2
    share = mpmath.expm1(-2 * root * (high - x)) / mpmath.expm1(-2 * root * (high - low)) if root else None
    truth = mpmath.exp(-(m / s**2 + root) * (x - low)) * share if root else (high - x) / (high - low)
    return estimator("m", "s", discount="r", rebate="x < K"), x0, p, truth


def decision_time(random):
    """The mean time to either barrier."""
    p = {"m": random.choice([-1, 1]) * log_uniform(random, -6, 10), "s": log_uniform(random, -2, 2), "L": 0.0}
    p["U"] = random.choice([1e-6, 1, 100, *FAR])
    x0 = random.choice([log_uniform(random, -12, 0), 1 - log_uniform(random, -12, 0)]) * min(p["U"], 100)
    m, s, high, x = (mpmath.mpf(value) for value in (p["m"], p["s"], p["U"], x0))
    truth = (high * mpmath.expm1(-2 * m * x / s**2) / mpmath.expm1(-2 * m * high / s**2) - x) / m
    return estimator("m", "s", "mean_time"), x0, p, truth


def perpetual_debt(random):
    """A coupon until a lognormal, which may be shifted, meets either barrier."""
    unit = log_uniform(random, -20, 20)
    p = {"m": random.uniform(-0.3, 0.3), "s": log_uniform(random, -2, 0), "r": log_uniform(random, -3, 0)}
    p |= {"o": random.choice([0, 0, 10, -1e3]) * unit}
    p["L"] = p["o"] + unit
    x0 = p["L"] + log_uniform(random, -8, 2) * unit
    p["U"] = x0 + random.choice([1, *FAR, 1e100]) * unit
    m, s, r, origin = (mpmath.mpf(p[name]) for name in "msro")
    centre = 0.5 - m / s**2
    falling, rising = (centre + way * mpmath.sqrt(centre**2 + 2 * r / s**2) for way in (-1, 1))
    low, x, high = (value - origin for value in (p["L"], x0, p["U"]))
    down, up = (high / low) ** falling, (low / high) ** rising
    hit = ((1 - up) * (x / low) ** falling + (1 - down) * (x / high) ** rising) / (1 - up * down)
    return estimator("m*(x - o)", "s*(x - o)", discount="r", running=1), x0, p, (1 - hit) / r


def fixation_time(random):
    p = {"n": log_uniform(random, 0, 6), "L": 0.0, "U": 1.0}
    x0 = random.choice([log_uniform(random, -40, 0), 1 - log_uniform(random, -9, 0)])
    x = mpmath.mpf(x0)
    truth = -2 * p["n"] * (x * mpmath.log(x) + (1 - x) * mpmath.log1p(-x))
    return estimator(0, "sqrt(x*(1 - x)/n)", "mean_time"), x0, p, truth


def bessel_escape(random):
    unit = log_uniform(random, -12, 12)
    p = {"d": log_uniform(random, -1.5, 2), "o": random.choice([0, 0, 1]) * unit}
    p["U"] = p["o"] + unit
    x0 = p["o"] + random.choice([0, log_uniform(random, -8, 0)]) * unit
    truth = ((p["U"] - mpmath.mpf(p["o"])) ** 2 - (x0 - mpmath.mpf(p["o"])) ** 2) / p["d"]
    return estimator("(d - 1)/(2*(x - o))", 1, "mean_time", lower=None), x0, p, truth


def rate_transform(random):
    """E[exp(−rτ)] for a square-root process that rises to a barrier, from 0 too."""
    p = {"k": log_uniform(random, -2, 1), "s": log_uniform(random, -0.7, 0.5), "r": log_uniform(random, -2, 1)}
    p["U"] = log_uniform(random, -3, 0.5)
    x0 = random.choice([0, log_uniform(random, -30, 0)]) * p["U"]
    k, s, r = (mpmath.mpf(p[name]) for name in "ksr")
    here, there = (mpmath.hyp1f1(r, 2 * k / s**2, 2 * x / s**2) for x in (x0, p["U"]))
    return estimator("k - x", "s*sqrt(x)", lower=None, discount="r", rebate=1), x0, p, here / there


def washboard(random):
    """The chance of ever going back by whole periods, which owes nothing to the wave."""
    w = log_uniform(random, -6, 6)
    p = {"w": w, "F": random.choice([-1, 1, 1]) * log_uniform(random, -1.5, 0.5) * w, "A": random.uniform(0, 5) * w}
    x0 = int(random.integers(1, 4)) * 2 * math.pi / w
    truth = min(mpmath.exp(-2 * mpmath.mpf(p["F"]) * x0), 1)
    return estimator("F + A*sin(w*x)", 1, lower=0, upper=None, rebate=1), x0, p, truth


def smooth_step(random):
    p = {"a": random.uniform(0.2, 0.8), "w": log_uniform(random, -6, -0.5), "L": 0.0, "U": 1.0}
    x0 = random.uniform(0, 1)
    a, w = mpmath.mpf(p["a"]), mpmath.mpf(p["w"])

    def twice_integrated(x):
        z = 2 * (x - a) / w
        return -((w / 2) ** 2) * mpmath.polylog(2, -mpmath.exp(z)).real

    truth = 2 * (x0 * twice_integrated(1) + (1 - mpmath.mpf(x0)) * twice_integrated(0) - twice_integrated(x0))
    return estimator(0, 1, running="0.5*(1 + tanh((x - a)/w))"), x0, p, truth


FAMILIES = wiener, decision_time, perpetual_debt, fixation_time, bessel_escape, rate_transform, washboard, smooth_step


@pytest.mark.parametrize("family", FAMILIES)
def test_the_error_bar_holds_the_error(family):
    random = np.random.default_rng(1)
    for _ in range(8):
        with mpmath.workdps(120):
            compiled, x0, params, truth = family(random)
        result = compiled.run(x0, INF, params=params)
        assert abs(result.mean - truth) <= result.stderr + 1e-16 * abs(truth), (x0, params)
        assert result.stderr <= 1e-3 * abs(truth) + 1e-280, (x0, params)


def test_the_farthest_barrier_stands_for_none():
    survival = ks.Diffusion(0.5, 1, lower=0, upper=1e150).compile("survival")
    holds(survival.run(1, INF), -math.expm1(-1))


def test_a_barrier_that_is_out_of_reach_still_kills_in_the_end():
    with pytest.raises(ks.InputError, match="chance of escape lies beyond the range"):
        ks.Diffusion("-x", 1, lower=-50, upper=50).compile("survival").run(0, INF)


def test_a_start_on_a_zero_of_sigma():
    """Shiryaev and Roberts' statistic, less the time, is a martingale."""
    detector = ks.Diffusion(1, "x", upper=100).compile("mean_time")
    holds(detector.run(0, INF), 100)
    assert detector.run([50, 0, 100], INF).mean == pytest.approx([50, 100, 0])


def test_a_derivative_in_the_place_of_a_smooth_step():
    step = estimator(0, 1, running="0.5*(1 + tanh((x - a)/w))", wrt="a")
    result = step.run(0.3, INF, params={"a": 0.7, "w": 0.005, "L": 0, "U": 1})
    assert abs(result.mean + 2 * 0.3 * 0.3) <= result.stderr < 1e-9


def test_a_payment_that_is_lost_to_rounding_is_in_the_error_bar():
    result = estimator(0, 1, running="0.5*(1 + tanh((x - a)/w))").run(
        0.5, INF, params={"a": 3, "w": 0.1, "L": 0, "U": 1}
    )
    assert abs(result.mean - math.exp(-40) / 400) <= result.stderr < 1e-14


def test_a_wave_whose_tilt_turns_far_out_is_not_taken_at_its_word():
    with pytest.raises(ks.InputError, match="cannot be decided"):
        estimator("0.1*tanh(1e7 - x) + 3*sin(x)", 1, lower=0, upper=None, rebate=1).run(1, INF)


def test_a_finite_horizon_is_not_offered_where_it_fails_too():
    with pytest.raises(ks.InputError, match="through the zero of sigma") as refusal:
        ks.Diffusion(-1, "x", upper=2).compile("mean_time").run(1, INF)
    assert "finite T" not in str(refusal.value)
