"""A σ that swings with the seasons, or is 0 or infinite at some time. Brownian motion on another clock is the truth."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate
from scipy.special import erf
from scipy.stats import norm

import killedsde as ks
from killedsde.runtime.planning import checks
from killedsde.runtime.planning.epochs import Epochs

HURST = np.array([0.01, 0.1, 0.3, 0.5, 0.55, 0.75, 0.99])
POWER = "t^(H - 0.5)"


def holds(result, truth, rtol=1e-4):
    assert np.all(result.stderr <= rtol * np.abs(truth))
    assert np.all(abs(result.mean - truth) <= 4 * result.stderr)


def variance(t, hurst=HURST):
    return t ** (2 * hurst) / (2 * hurst)


@pytest.mark.parametrize("swing, periods", [(0.5, 30), (0.9, 8)])
def test_seasonal_noise(swing, periods):
    estimator = ks.Diffusion(0, "1 + A*sin(2*pi*t)", lower=-1).compile("survival")
    result = estimator.run(0, periods, params={"A": swing}, paths=256, seed=1)
    holds(result, erf((2 * periods * (1 + swing**2 / 2)) ** -0.5))


def test_a_power_of_time():
    holds(ks.Diffusion(0, POWER).compile("value", "x^2").run(0, 2, params={"H": HURST}, seed=1), variance(2))


def test_a_power_of_time_with_a_barrier():
    model, point = ks.Diffusion(0, POWER, lower=-1), {"x0": 0, "T": 2, "params": {"H": HURST}, "rtol": 1e-6, "seed": 1}
    holds(model.compile("survival").run(**point), erf((2 * variance(2)) ** -0.5))
    flux = norm.pdf(variance(2) ** -0.5) * variance(2) ** -1.5 * 2 ** (2 * HURST - 1)
    holds(model.compile("hitting_density").run(**point), flux)


@pytest.mark.parametrize("hurst", [0.1, 0.8])
def test_rates_follow_the_change_of_time(hurst):
    point = {"x0": 0, "T": 2, "params": {"H": hurst}, "seed": 1}
    lifetime = integrate.quad(lambda t: erf((2 * variance(t, hurst)) ** -0.5), 0, 2, epsabs=1e-12, epsrel=1e-12)[0]
    holds(ks.Diffusion(0, POWER, lower=-1).compile("mean_time").run(**point), lifetime)
    drifting = ks.Diffusion("1 + t", POWER, discount=0.3).compile("value", "x^2 + t")
    holds(drifting.run(**point), math.exp(-0.6) * (16 + variance(2, hurst) + 2), 1e-3)


def test_dates_follow_it_too():
    estimator = ks.Diffusion(0, "sqrt(2*H*t^(2*H - 1))", lower=-1, dates=[0.5]).compile("survival")
    holds(estimator.run(0, 2, params={"H": 0.2}, rtol=1e-6, seed=1), norm.cdf(0.5**-0.2))


def test_a_derivative_in_the_power():
    result = ks.Diffusion(0, POWER).compile("value", "x^2", wrt="H").run(0, 1, params={"H": 0.4}, seed=1)
    holds(result, -1 / (2 * 0.4**2), 1e-3)


def test_what_a_gap_leaves_out_is_in_the_error_bar():
    estimator = ks.Diffusion(0, 1, discount="k*t^(k - 1)").compile("value", 1)
    with pytest.warns(ks.EstimateWarning, match="discount is infinite at t = 0"):
        holds(estimator.run(0, 1, params={"k": 0.25}, rtol=1e-5, seed=1), math.exp(-1))
    with pytest.raises(ks.InputError, match="of its integral lies too near"):
        estimator.run(0, 1, params={"k": 0.1})
    with pytest.warns(ks.EstimateWarning, match="running is infinite at t = 0.5"):
        result = ks.Diffusion(0, 1).compile("value", 0, running="abs(t - 0.5)^-0.5").run(0, 1, seed=1)
    holds(result, 8**0.5)


def test_a_power_with_no_variance_is_refused():
    with pytest.raises(ks.InputError, match="grows too fast there to integrate its square"):
        ks.Diffusion(0, POWER).compile("value", "x^2").run(0, 1, params={"H": 0})


def test_a_fault_at_infinity_is_named():
    formulas = SimpleNamespace(zero=lambda *_: (0.0, math.inf))
    model, times = SimpleNamespace(facts=SimpleNamespace(timed=False)), np.array([0.0, 1.0])
    box = checks.Box(np.array([1.0]), np.array([math.inf]))
    error = checks.fault(model, formulas, Epochs(times[:1], times[1:], np.array([math.nan])), box)
    assert str(error).startswith("sigma vanishes at x = inf,")
