"""Figures that pass through something that no path can see: a singular end, a far barrier, a tail or an underflow."""

import json
import math

import numpy as np
import pytest
from scipy import stats
from support import TESTS, agrees, spoil

import killedsde as ks

CASES = {case["name"]: case for case in json.loads((TESTS / "edges.json").read_text())}
CAUSES = {"cir-infinite-moment": "mean is infinite", "barrier-on-a-lognormal-zero": "sigma vanishes at x = 0"}
#: These have heavy payments, and would take seconds to reach the default of 1e-5.
SLOW = {"cir-reciprocal", "cir-exponential-moment", "cir-log"}


def estimate(case, **options):
    run = {key: np.array(value, float) for key, value in case["run"].items() if key in ("x0", "T", "z")}
    return ks.Diffusion(**case["model"]).compile(**case["compile"]).run(**case["run"] | run | options, seed=1)


@pytest.mark.parametrize("name", [name for name in CASES if name not in CAUSES])
def test_an_edge_has_a_true_error_bar(name):
    case = CASES[name]
    size = np.abs(case["expected"])
    result = estimate(case, rtol=5e-4) if name in SLOW else estimate(case)
    fifth_error = result.stderr if size.size > 50 else 0  # among so many points, one may be four errors off
    assert agrees(result, case["expected"], 1e-3 * size, slack=case["accuracy"] * size + fifth_error)


@pytest.mark.parametrize("name", CAUSES)
def test_or_is_refused_by_its_cause(name):
    with pytest.raises(ks.InputError, match=CAUSES[name]):
        estimate(CASES[name])


TIMES = np.linspace(0.05, 1, 20)
MODES = np.arange(1, 80)[:, None] * np.pi


@pytest.mark.parametrize("v", [0.0, -0.0])
@pytest.mark.parametrize("x0", [0.3, 0.5])
def test_a_driftless_corridor_whatever_the_sign_of_its_zero(v, x0):
    model = ks.Diffusion("v", 1, lower=0, upper=1, params={"v": v})
    decay = np.exp(-(MODES**2) * TIMES / 2)
    flux = (MODES * np.sin(MODES * x0) * decay).sum(axis=0)
    slope = (2 * MODES * np.cos(MODES * x0) * np.sin(MODES * 0.2) * decay).sum(axis=0)
    result = model.compile("hitting_density", side="lower").run(x0, TIMES, paths=256, seed=1)
    assert agrees(result, flux, 1e-6 * flux, slack=0)
    result = model.compile("density_dx").run(x0, TIMES, z=0.2, paths=256, seed=1)
    assert agrees(result, slope, 1e-6 * abs(slope).max(), slack=0)


def test_the_same_corridor_with_a_wall():
    modes = MODES - np.pi / 2
    flux = (modes * np.sin(modes * 0.3) * np.exp(-(modes**2) * TIMES / 2)).sum(axis=0)
    model = ks.Diffusion(0, 1, lower=0, upper=1, reflect="upper")
    assert agrees(model.compile("hitting_density").run(0.3, TIMES, paths=256, seed=1), flux, 1e-6 * flux, slack=0)


def test_the_same_corridor_under_a_lognormal():
    flux = (MODES * np.sin(MODES * 0.3) * np.exp(-(MODES**2) * TIMES / 2)).sum(axis=0)
    compiled = ks.Diffusion("x/2", "x", lower=1, upper=math.e).compile("hitting_density", side="lower")
    assert agrees(compiled.run(math.exp(0.3), TIMES, paths=256, seed=1), flux, 1e-6 * flux, slack=0)


@pytest.mark.parametrize("upper", [1e6, 1e20, 1e300, math.inf])
def test_a_barrier_out_of_reach_is_none(upper):
    compiled = ks.Diffusion(0, 1, lower=0, upper="U").compile("survival")
    result = compiled.run(1, 1, params={"U": upper}, rtol=1e-8, seed=1)
    assert agrees(result, math.erf(0.5**0.5), 1e-8, slack=0)


def test_infinite_barriers_among_finite_ones():
    compiled = ks.Diffusion(0, 1, lower="L", upper="U").compile("survival")
    params = {"L": [-1, -math.inf, -math.inf], "U": [math.inf, 1, math.inf]}
    one_barrier = math.erf(0.5**0.5)
    assert agrees(compiled.run(0, 1, params=params, rtol=1e-8, seed=1), [one_barrier, one_barrier, 1], 1e-8, slack=0)


@pytest.mark.parametrize("upper", ["H", "H^3", "2*H + 1"])
def test_a_formula_in_an_infinite_parameter_is_no_barrier(upper):
    result = ks.Diffusion(0, 1, lower=0, upper=upper).compile("survival").run(1, 1, params={"H": math.inf}, seed=1)
    assert agrees(result, math.erf(0.5**0.5), 1e-5, slack=0)


def test_a_step_table_may_lift_a_barrier_for_a_while():
    case = CASES["no-barrier-yet"]
    barrier = ks.Table(t=[0, 0.25], values=[math.inf, 1.45], between="step")
    model = case["model"] | {"upper": "H", "params": {"H": barrier}}
    assert agrees(estimate(case | {"model": model}), case["expected"], 1e-6, slack=0)


def test_a_density_that_underflows_has_an_error_bar_that_says_so():
    model = ks.Diffusion("v", 1, lower=0, upper=0.001, params={"v": -34633.581949868145})
    result = model.compile("hitting_density", side="upper").run(0.000264537822636843, [3.6579071966428093e-10, 1e-8])
    assert abs(result.mean[0] - 4.610497130751342e-298) <= 4 * result.stderr[0] < 1e-280


def test_a_guide_that_hides_its_own_error_is_found_out(monkeypatch):
    """It is solved for a payoff that is vast far away, so it steers every path there."""
    compiled = ks.Diffusion(0, 1).compile("value", "exp(k*x)")
    spoil(monkeypatch, compiled, k=9.0)
    with pytest.warns(ks.EstimateWarning):
        compiled.run(0, 1, params={"k": 1.0}, paths=256, seed=1)


@pytest.mark.parametrize("payoff, truth", [("abs(x)^-0.5", 1.7200799746490392), ("log(abs(x))", -0.6351814227307391)])
def test_a_payoff_with_a_pole_inside_the_domain(payoff, truth):
    result = ks.Diffusion(0, 1).compile("value", payoff).run(0, 1, rtol=1e-3, seed=1)
    assert agrees(result, truth, 1e-3 * abs(truth), slack=0)


def test_a_pole_with_no_mean_warns():
    with pytest.warns(ks.EstimateWarning, match="error bar may be too small|could not be resolved"):
        ks.Diffusion(0, 1).compile("value", "1/abs(x - 0.5)").run(0, 1, paths=1e5, seed=1)


def test_a_payoff_with_a_pole_on_the_barrier():
    """The killed density vanishes there, so the mean is finite."""
    truth = stats.norm.expect(lambda y: (1 - math.exp(-2 * (y + 1))) / (y + 1), lb=-1)
    result = ks.Diffusion(0, 1, lower=0).compile("value", "1/x").run(1, 1, paths=2**15, seed=1)
    assert agrees(result, truth, 1e-3 * truth, slack=0)


def test_paths_spread_again_when_their_well_weakens():
    """The mesh must not end where the first, steep well would have held them."""
    compiled = ks.Diffusion("-(1 + 100*(t < 0.5))*x", 1).compile("value", "x^2")
    result = compiled.run(0, 2, rtol=1e-6, seed=1)
    assert agrees(result, math.exp(-3) / 202 + (1 - math.exp(-3)) / 2, 1e-6, slack=0)


def test_paths_go_against_a_drift_that_was_infinite_at_first():
    """On the clock of σ² this drift goes as a negative power of the time."""
    compiled = ks.Diffusion("1 + t", "t^0.3").compile("value", "x^2")
    T = 0.8
    truth = (T + T**2 / 2 - 0.4) ** 2 + T**1.6 / 1.6
    for seed in range(8):
        result = compiled.run(-0.4, T, rtol=1e-2, seed=seed)
        assert agrees(result, truth, 1e-3, slack=0) and abs(result.guide - truth) < 2e-4
