"""Starts on the barrier, vanishing noise, and models that must be refused."""

import math

import numpy as np
import pde
import pytest
from support import agrees, run

import killedsde as ks


def call(quantity, **barriers):
    model = ks.Diffusion("0.04*x", "vol*x", discount=0.08, params={"vol": 0.25}, **(barriers or {"lower": 95}))
    return model.compile(quantity, "max(x - 90, 0)", rebate=3)


def test_on_and_past_the_barrier_the_value_is_the_rebate():
    assert (on := call("value").run(95, 0.5)).mean == 3 and not on.warnings
    with pytest.warns(ks.EstimateWarning, match="past the barrier"):
        past = call("value").run([80, 94.9], 0.5)
        assert call("delta").run(80, 0.5).mean == 0
        assert run("wavy", "survival", x0=[0, -1]).mean.tolist() == [0, 0]
    assert past.mean.tolist() == [3, 3] and past.stderr.tolist() == [0, 0]


def test_delta_on_and_just_above_the_barrier():
    model = {"b": "0.04*x", "sigma": "0.25*x", "lower": 95, "discount": 0.08}
    truth = [pde.solve(model, "x - 90", spot, 0.5, 3, far=(0, 350))[1] for spot in (95, 95.005)]
    assert agrees(call("delta").run([95, 95.005], 0.5, paths=2**17, seed=1), truth, 5e-4, slack=2e-5)


def test_at_time_zero():
    assert call("value").run(100, 0).mean == 10
    assert call("delta").run(100, 0).mean == 1
    assert run("wavy", "survival", T=0).mean == 1
    assert run("wavy", "hitting_density", T=0).mean == run("wavy", "density", T=0).mean == 0
    with pytest.raises(ValueError, match="point mass"):
        run("wavy", "density", T=0, z=0.3)


def test_the_density_outside_the_domain_is_zero():
    assert run("wavy", "density", z=[-1, 0]).mean.tolist() == [0, 0]
    result = ks.Diffusion(0, "x", upper=3).compile("density").run(1, 1, z=[-1, 0, 1, 4], paths=1000)
    assert (result.mean > 0).tolist() == [False, False, True, False]


def test_tiny_volatility_gives_the_deterministic_price():
    options = {"params": {"vol": 1e-7}, "paths": 2**16, "seed": 1}
    assert agrees(call("value").run(100, 0.5, **options), math.exp(-0.04) * (100 * math.exp(0.02) - 90), 1e-4)
    assert agrees(call("delta").run(100, 0.5, **options), math.exp(-0.02), 1e-6)
    knocked = call("value", upper=100 * math.exp(0.02)).run(100, 1, **options)
    assert agrees(knocked, 3 * math.exp(-0.04), 1e-3)


@pytest.mark.parametrize(
    "b, end", [("1-x", 1 - 0.5 / math.e), ("x*(1-x)", 1 / (1 + 1 / math.e)), ("cos(t)", 0.5 + math.sin(1))]
)
def test_tiny_volatility_follows_any_drift(b, end):
    assert agrees(ks.Diffusion(b, 1e-7, lower=0).compile("value", "x").run(0.5, 1, paths=2048, seed=1), end, 1e-3)


def test_a_narrow_corridor():
    survival = ks.Diffusion(0, 1, lower=0, upper=0.01).compile("survival")
    truth = 4 / math.pi * math.exp(-(math.pi**2) / 2)
    assert agrees(survival.run(0.005, 1e-4, paths=2**18, seed=1), truth, 0.01 * truth, slack=0)
    assert abs(survival.run(0.005, 10, paths=1000, seed=1).mean) < 1e-100


@pytest.mark.parametrize(
    "model, quantity, message",
    [
        ({"b": 0, "sigma": "1+(x>1)", "lower": 0}, "survival", "sigma jumps at x = 1,"),
        ({"b": "x^3", "sigma": 1, "lower": 0}, "survival", "explodes"),
    ],
)
def test_refusals_say_what_is_wrong(model, quantity, message):
    with pytest.raises(ks.InputError, match=message):
        ks.Diffusion(**model).compile(quantity).run(0.5, 1, paths=1000)


def test_reflection_refuses_a_kink_and_what_it_does_not_cover():
    with pytest.raises(ks.InputError, match="sigma has a kink"):
        ks.Diffusion(0, "1+abs(x-1)", lower=0).compile("survival", scheme="reflection").run(0.5, 1)
    for model in ({}, {"lower": 0, "upper": 1}, {"lower": "t"}, {"lower": 0, "discount": 0.1}):
        with pytest.raises(ks.InputError, match="one fixed barrier.*lamperti"):
            ks.Diffusion(0, 1, **model).compile("value", "x", scheme="reflection")


def test_a_kink_outside_the_domain_or_on_its_edge_is_fine():
    smooth = {"b": "-x", "sigma": "1+x/2", "lower": 0}
    kinked = ks.Diffusion("-abs(x) + (x < -1)", "1+abs(x)/2", lower=0).compile("hitting_density")
    truth = pde.hitting_density(smooth, 0.5, 0.5, far=(0, 15))
    assert agrees(kinked.run(0.5, 0.5, paths=2**14, seed=1), truth, 1e-3, slack=1e-4)


def test_kinks_and_jumps_that_cannot_bias_are_taken():
    kinked = ks.Diffusion("-abs(x-1)", 1, lower=0).compile("survival").run(0.5, 1, paths=2**18, seed=1)
    assert agrees(
        kinked,
        pde.solve({"b": "-abs(x-1)", "sigma": 1, "lower": 0}, 1, 0.5, 1, far=(0, 5), points=160)[0],
        1e-3,
        3e-4,
    )
    for b, end in (("t > 0.5", 1.5), ("sqrt(t)", 5 / 3)):
        assert agrees(ks.Diffusion(b, 0.1, lower=0).compile("value", "x").run(1, 1, paths=2**16, seed=1), end, 1e-3)
    martingale = ks.Diffusion(0, "(1+min(t,0.5))*(1+sin(x)/4)", lower=0).compile("value", "x")
    assert agrees(martingale.run(0.5, 1, paths=2**17, seed=1), 0.5, 3e-3)


def test_a_value_that_is_not_finite_stops_the_run_and_says_where():
    with pytest.raises(ks.NumericalError, match=r"from x = .* to x = 0\.\d+, t = 1,.* f = nan"):
        ks.Diffusion(0, 1, lower=0).compile("value", "log(x - 1)").run(1.5, 1, paths=1000, seed=1)
    with pytest.raises(ks.KilledSDEError, match=r"b is not finite at x = 2"):
        ks.Diffusion("sqrt(2 - x)", 1, lower=0).compile("survival").run(1.5, 1, paths=1000, seed=1)


def test_a_constant_in_the_payoff_costs_no_variance():
    model = ks.Diffusion("sin(2*x)", 1, lower=-20)
    for quantity, f in (("value", "c + x"), ("delta", "c + x"), ("delta", "c + (x > 0)")):
        compiled = model.compile(quantity, f)
        options = {"paths": 2**12, "seed": 1}
        errors = [compiled.run(0, 1, params={"c": c}, **options).stderr for c in (0, 1000)]
        assert errors[1] < 1e-3 and np.isfinite(errors).all()


@pytest.mark.parametrize(
    "model, quantity, where",
    [
        ({"b": 0, "sigma": "1+(t>0.5)", "lower": 0}, "survival", {"breaks": [0.5]}),
        ({"b": 0, "sigma": 1, "lower": "0.1*(t>0.5)"}, "survival", {"breaks": [0.5]}),
        ({"b": 0, "sigma": 1, "upper": "1+sqrt(t)"}, "survival", {}),
        ({"b": "-abs(x-1)", "sigma": 1, "lower": 0}, "hitting_density", {"corners": [1]}),
    ],
)
def test_steps_in_time_steep_starts_and_kinks_of_the_drift(model, quantity, where):
    truth = pde.answer(model, {"quantity": quantity}, {"x0": 0.5, "T": 1}, far=(-8, 12), rtol=1e-6, **where)
    assert agrees(ks.Diffusion(**model).compile(quantity).run(0.5, 1, tol=1e-5, seed=1), truth, 1e-5)


@pytest.mark.parametrize("lower, upper", [("-1+1.5*t", "1-t"), (0, "3*(t-0.5003)^2")])
def test_no_path_outlives_barriers_that_meet(lower, upper):
    result = ks.Diffusion(0, 1, lower=lower, upper=upper).compile("survival").run(0.5, 1, seed=1)
    assert result.mean == result.stderr == 0


@pytest.mark.parametrize("f, share", [("sqrt(abs(x))", 1), ("max(x, 0)^0.5", 0.5)])
def test_a_payoff_with_an_infinite_slope_keeps_its_guide(f, share):
    result = ks.Diffusion(0, 1).compile("value", f).run(0, 1, rtol=1e-6, seed=1)
    assert agrees(result, share * 2**0.25 * math.gamma(0.75) / math.pi**0.5, 1e-6, slack=0) and not result.warnings


@pytest.mark.parametrize("gap", [1e-9, 1e-12])
def test_a_density_from_a_start_that_is_all_but_on_the_barrier(gap):
    result = ks.Diffusion(0.3, 1, upper=gap).compile("hitting_density").run(0, 2, seed=1)
    assert result.mean == pytest.approx(gap * np.exp(-0.09) / np.sqrt(16 * np.pi), rel=1e-6, abs=0)


@pytest.mark.parametrize("width", [1e-3, 1e-6])
def test_a_narrow_smooth_peak_in_the_payoff(width):
    peak = ks.Diffusion(0, 1).compile("value", "1 + exp(-((x - 1.234)/w)^2)/w")
    result = peak.run(0, 1, params={"w": width}, rtol=1e-5, seed=1)
    exact = 1 + np.exp(-(1.234**2) / (2 + width**2)) / np.sqrt(2 + width**2)
    assert abs(result.mean - exact) < 4 * result.stderr < 6e-5 and not result.warnings


def test_barriers_that_step_across_each_other_pay_every_path_its_rebate():
    deadline = ks.Diffusion(0.3, 1, lower="-2*(t < 0.5)", upper="2*(t < 0.5)")
    assert agrees(deadline.compile("value", 5, rebate=1).run(0, [0.5, 1], seed=1), 1, 1e-5)
