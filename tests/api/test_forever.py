"""T=inf through the public interface, against closed forms."""

import json
import math

import numpy as np
import pytest
from scipy import integrate
from support import TESTS

import killedsde as ks

INF = math.inf
CASES = json.loads((TESTS / "cases.json").read_text())


def holds(result, truth, within=1e-8):
    assert np.all(result.stderr <= within * (1 + np.abs(truth)))
    assert np.all(abs(result.mean - truth) <= result.stderr + 1e-11 * np.abs(truth))


@pytest.mark.parametrize("case", [case for case in CASES if case["run"]["T"] == "inf"], ids=lambda case: case["name"])
def test_cases(case):
    result = ks.Diffusion(**case["model"]).compile(**case["compile"]).run(case["run"]["x0"], INF)
    assert result.mean == pytest.approx(case["expected"], rel=case["accuracy"]) and result.paths == 0


def test_a_perpetual_put_and_its_sensitivities():
    model = ks.Diffusion("r*x", "v*x", lower="L", discount="r", params={"r": 0.05, "v": 0.2, "L": 70})
    x, p, terms = np.array([100.0, 75.0, 70.0]), 2.5, {"f": 0, "rebate": "100 - x"}
    u = 30 * (x / 70) ** -p
    for quantity, truth in {"value": u, "delta": -p * u / x, "gamma": p * (p + 1) * u / x**2, "theta": 0 * u}.items():
        holds(model.compile(quantity, **terms).run(x, INF), truth)
    slopes = np.transpose([u * np.log(x / 70) * 2 * p / 0.2, u * (p / 70 - 1 / 30)])
    holds(model.compile("value", **terms, wrt=["v", "L"]).run(x, INF), slopes)


def test_finite_and_endless_horizons_in_one_array():
    result = ks.Diffusion("m", 1, lower=0).compile("survival").run(1, [0, 1, INF], params={"m": [[0.5], [1]]}, seed=1)
    m, normal = np.array([0.5, 1]), np.vectorize(lambda z: math.erfc(-z / 2**0.5) / 2)
    truth = [[1, 1], normal(1 + m) - np.exp(-2 * m) * normal(m - 1), 1 - np.exp(-2 * m)]
    assert result.mean == pytest.approx(np.transpose(truth), rel=1e-4)


def test_a_wall():
    holds(ks.Diffusion(0, 1, lower=0, upper=2, reflect="lower").compile("mean_time").run([0.5, 1], INF), [3.75, 3])


def test_a_knock_in():
    estimator = ks.Diffusion(0.5, 1, lower=0).compile("value", 3, rebate=1, knock="in")
    with pytest.warns(ks.EstimateWarning, match="past the barrier"):
        holds(estimator.run([-1, 1], INF), [3, 1 + 2 / math.e])


def test_zeros_of_sigma_end_the_domain_and_part_the_starts():
    fixation = ks.Diffusion("x*(1 - x)", "sqrt(x*(1 - x))", upper=1).compile("value", 0, rebate=1)
    holds(fixation.run(0.1, INF), math.expm1(-0.2) / math.expm1(-2), 1e-6)
    x = np.array([2, -1, 0.5])
    holds(ks.Diffusion("0.1*x", "0.3*x", discount=0.3).compile("value", 0, running="x").run(x, INF), 5 * x)


def test_a_pole_of_the_drift_ends_it_too():
    holds(ks.Diffusion("1/x", 1, upper=2).compile("mean_time").run(1, INF), 1)


def test_a_narrow_pulse_is_seen():
    estimator = ks.Diffusion(0, 1, lower=0, upper=1).compile("value", 0, running="exp(-((x - 0.637)/1e-4)^2)")
    holds(estimator.run(0.25, INF), 2 * 0.25 * 0.363 * 1e-4 * math.pi**0.5)


def test_a_drift_that_jumps():
    scale = [integrate.quad(lambda x: math.exp(-2 * max(x - 1, 0)), 0, end, points=[1])[0] for end in (1.5, 2)]
    model = ks.Diffusion("x > a", 1, lower=0, upper=2, params={"a": 1})
    holds(model.compile("value", 0, rebate="x > 1").run(1.5, INF), scale[0] / scale[1])
    with pytest.raises(ks.InputError, match="'a' moves the jump or kink at x = 1"):
        model.compile("value", 0, rebate="x > 1", wrt="a").run(1.5, INF)


@pytest.mark.parametrize(
    "model, quantity, message",
    [
        ({"b": 0}, "hitting_density", "not for hitting_density"),
        ({"b": "-t"}, "survival", "t enters b"),
        ({"b": 0, "dates": [1]}, "survival", "checked on dates"),
        ({"b": 0}, "mean_time", "the answer is infinite"),
    ],
)
def test_refusals(model, quantity, message):
    with pytest.raises(ks.InputError, match=message):
        ks.Diffusion(sigma=1, lower=0, **model).compile(quantity).run(1, INF)
