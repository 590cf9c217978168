"""Barriers, time dependence, discounts and rebates, against an independent PDE solution and identities."""

import dataclasses

import numpy as np
import pde
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CASES, agrees, gauss, run

import killedsde as ks

# model, where the PDE puts a barrier that the model lacks, rebate
MODELS = {
    "everything": (
        {
            "b": "0.3*cos(2*t)-x/2",
            "sigma": "0.7+0.2*sin(x+2*t)",
            "lower": "-0.5+0.3*t^2",
            "upper": "1.2-0.2*sin(3*t)",
            "discount": "0.1+0.2*x*t",
        },
        (0, 0),
        "1+t*x",
    ),
    "moving upper": (
        {"b": "0.3-x", "sigma": "(0.5+0.2*t)*(1+x/4)", "upper": "1+0.3*t", "discount": "0.3*x^2"},
        (-1.9, 0),
        "exp(-t)",
    ),
    "no barrier": ({"b": "sin(x+t)", "sigma": "-(0.6+0.2*cos(x))", "discount": "0.1*x"}, (-5, 6), 0),
}
X0, T = 0.2, 0.8
FEATURES = pytest.mark.parametrize("name", MODELS)
ROUGH = "cos(x) + 1e-12*(x > 0.3)"  # too small a jump to matter, but it forbids the use of f'


def integral(result, weights):
    """A weighted sum along a curve, with a bound on its standard error."""
    return dataclasses.replace(result, mean=weights @ result.mean, stderr=abs(weights) @ result.stderr)


@FEATURES
def test_value_delta_and_mean_slope(name):
    model, far, rebate = MODELS[name]
    value, delta = pde.solve(model, "cos(x)", X0, T, rebate, far)
    slope, _ = pde.solve(model, "-sin(x)", X0, T, 0, far)
    for quantity, f, paid, truth in [
        ("value", "cos(x)", rebate, value),
        ("delta", "cos(x)", rebate, delta),
        ("delta", ROUGH, rebate, delta),
        ("mean_slope", "cos(x)", 0, slope),
        ("mean_slope", ROUGH, 0, slope),
    ]:
        result = ks.Diffusion(**model).compile(quantity, f, rebate=paid).run(X0, T, paths=2**12, seed=1)
        assert agrees(result, truth, 2e-3, slack=2e-5), (quantity, f)


def test_densities_integrate_to_value_delta_and_mean_slope():
    model, far, _ = MODELS["everything"]
    plain = {key: formula for key, formula in model.items() if key != "discount"}
    ends = [
        float(pde.symbolic(model.get(s, end)).subs(pde.t, T)) for s, end in zip(("lower", "upper"), far, strict=True)
    ]
    z, dz = gauss(*ends, 40)
    value, delta = pde.solve(plain, "cos(x)", X0, T, 0, far)
    slope, _ = pde.solve(plain, "-sin(x)", X0, T, 0, far)
    for quantity, truth in (("density", value), ("density_dx", delta), ("density_dz", -slope)):
        result = ks.Diffusion(**model).compile(quantity).run(X0, T, z=z, paths=2**8, seed=1)
        assert agrees(integral(result, dz * np.cos(z)), truth, 6e-3, slack=2e-5), quantity


@pytest.mark.parametrize("name, side", [("everything", "lower"), ("everything", "upper"), ("moving upper", None)])
def test_hitting_density(name, side):
    model, far, _ = MODELS[name]
    result = ks.Diffusion(**model).compile("hitting_density", side=side).run(X0, T, paths=2**12, seed=1)
    assert agrees(result, pde.hitting_density(model, X0, T, side, far=far), 3e-3, slack=1e-4)


@pytest.mark.parametrize("name", ["collapsing-bounds", "seasonal-drift"])
def test_survival_plus_integrated_hitting_density_is_one(name):
    times, dt = gauss(0, CASES[name]["T"], 24)
    hit = integral(run(name, "hitting_density", T=times, paths=2**10), dt)
    assert agrees(hit, 1 - CASES[name]["expected"]["value"], 3e-3, slack=1e-4)


def test_with_no_barrier_nothing_is_killed():
    model = ks.Diffusion(**MODELS["no barrier"][0])
    assert model.compile("survival").run(X0, T, paths=1e4).mean == pytest.approx(1, abs=1e-12)
    assert model.compile("hitting_density").run(X0, T).mean == 0


@settings(max_examples=8)
@given(
    shape=st.just("sin(k*x+w*t)"),
    barriers=st.sampled_from([{"lower": "-0.7+s*t"}, {"lower": "-0.7+s*t", "upper": "0.9-s*t^2"}]),
    numbers=st.lists(st.integers(-10, 10), min_size=7, max_size=7),
)
def test_random_smooth_models(shape, barriers, numbers):
    values = dict(zip("mukwscv", np.array(numbers) * [0.1, 0.1, 0.15, 0.15, 0.03, 0.03, 0.02], strict=True))
    model = {"b": "m+u*sin(2*x)-x/2", "sigma": f"0.7+v*{shape}", "discount": "c*cos(x)", **barriers}
    numeric = {key: str(pde.symbolic(formula).subs(values)) for key, formula in model.items()}
    truths = pde.solve(numeric, "2+sin(x)", 0.1, 0.7, 0.5, far=(0, 6), points=70)
    for quantity, truth in zip(("value", "delta"), truths, strict=True):
        compiled = ks.Diffusion(**model).compile(quantity, "2+sin(x)", rebate=0.5)
        assert agrees(compiled.run(0.1, 0.7, params=values, paths=2**12, seed=1), truth, 8e-3, slack=1e-4)


@pytest.mark.parametrize("sigma", ["0.3*x^p", "0.3*x*(x/1.1)^(p-1)", "0.3*(x+0.5)^p"])
def test_a_power_law_holds_through_exponents_0_and_1(sigma):
    compiled = ks.Diffusion(0, sigma, lower=0.5).compile("value", "x - 0.5")  # a martingale
    assert "curve" not in compiled.source
    for p in (-1, 0, 0.5, 1 - 1e-12, 1):
        assert agrees(compiled.run(1, 0.5, params={"p": p}, paths=2**17, seed=1), 0.5, 5e-4)


def test_a_repelling_drift_keeps_delta_quiet():
    model = {"b": "3*x", "sigma": 1, "lower": -1, "upper": 1}
    result = ks.Diffusion(**model).compile("delta", 1).run(0.1, 1, paths=2**18, seed=1)
    assert agrees(result, pde.solve(model, 1, 0.1, 1)[1], 1e-3)


def test_reversibility_ties_density_dx_to_density_dz():
    """m(x)·p(T, x, z) is symmetric, where m = exp(2∫b/a)/a. Here b = 1 − x and a = 1/4."""
    a, z = 1.0, 0.5
    ratio = np.exp(8 * (z - z * z / 2) - 8 * (a - a * a / 2))  # m(z)/m(a), and m'(a) = 0
    forward = run("ou-long", "density_dx", x0=a, z=z, T=1, paths=2**14)
    backward = run("ou-long", "density_dz", x0=z, z=a, T=1, paths=2**14, seed=2)
    error = np.hypot(forward.stderr, ratio * backward.stderr)
    assert error < 0.01 * abs(forward.mean)
    assert forward.mean == pytest.approx(ratio * backward.mean, abs=4 * error)


@pytest.mark.parametrize("quantity", ["value", "delta", "hitting_density"])
def test_the_schemes_agree_where_there_is_no_reference(quantity):
    first, second = (
        run("near-barrier", quantity, s, x0=2.25, T=0.15, paths=2e6 if s == "reflection" else 1e4)
        for s in ("lamperti", "reflection")
    )
    assert agrees(second, first.mean, 0.02 * first.mean, slack=4 * first.stderr)


@pytest.mark.parametrize("law", [ks.Exponential(3), ks.Beta(0.5, 1, 2), ks.Beta(0.6, 1.5, 1)])
@pytest.mark.parametrize("scheme", ["lamperti", "reflection"])
@pytest.mark.filterwarnings("ignore:With these jump times the reflection scheme", "ignore:A few paths carry")
def test_every_time_law_serves_both_schemes(scheme, law):
    result = run("near-barrier", "survival", scheme, jumps=law, paths=5e5 if scheme == "reflection" else 1e4)
    assert result.jumps == law
    assert agrees(result, CASES["near-barrier"]["expected"]["survival"], 0.01)


def test_arrays_broadcast_and_match_single_points():
    result = run("cev", "value", x0=[[95], [100]], T=[0.5, 0, 0.25], paths=2**17)
    assert result.mean.shape == result.stderr.shape == (2, 3)
    assert result.mean[:, 1].tolist() == [0, 0]
    single = run("cev", "value", x0=95, T=0.25, paths=2**17)
    assert result.mean[0, 2] == pytest.approx(single.mean, abs=4 * np.hypot(single.stderr, result.stderr[0, 2]))
    assert result.mean[1, 0] == pytest.approx(8.72997688966, abs=4 * result.stderr[1, 0] + 2e-9)
