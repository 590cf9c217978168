"""Curves in T. Every point has an error bar of its own."""

import dataclasses

import numpy as np
import pytest
from support import CASES, agrees, estimator, run

import killedsde as ks


def grid(name, count=200):
    return np.linspace(0, CASES[name]["T"], count + 1)[1:]


def point(result, index):
    return dataclasses.replace(result, mean=result.mean[index], stderr=result.stderr[index])


@pytest.mark.parametrize("quantity", ["survival", "hitting_density"])
def test_a_long_curve_is_right_at_every_point(quantity):
    times, n = np.linspace(0.05, 1, 200), np.arange(1, 60, 2)[:, None]
    rates = (n * np.pi) ** 2 / 2
    modes = 4 / (n * np.pi) * np.sin(n * np.pi * 0.3) * np.exp(-rates * times)
    truth = (modes if quantity == "survival" else rates * modes).sum(axis=0)
    result = ks.Diffusion(0, 1, lower=0, upper=1).compile(quantity).run(0.3, times, paths=2**10, seed=1)
    assert agrees(result, truth, 1e-7 * truth, slack=0)


def test_a_point_stops_at_its_floor_however_many_paths_are_asked_for():
    """The carrier is exact at so early a time, so only rounding is left."""
    compiled = ks.Diffusion(0, 1, lower=0, upper=1).compile("hitting_density")
    result = compiled.run(0.3, [0.004, 0.005], paths=1e6, seed=1)
    assert result.paths < 1e4 and np.all(result.stderr < 1e-9 * result.mean)


@pytest.mark.parametrize(
    "name, quantity, within",
    [
        ("wavy", "hitting_density", 1e-3),
        ("leaky-corridor", "hitting_density:upper", 2e-3),
        ("cir-corridor", "survival", 4e-4),
    ],
)
def test_the_reference_holds_within_a_curve(name, quantity, within):
    result = run(name, quantity, T=np.arange(1, 201) * CASES[name]["T"] / 180, paths=2**10)
    assert agrees(point(result, 179), CASES[name]["expected"][quantity], within)


@pytest.mark.filterwarnings("ignore:A few paths carry")
def test_error_bars_hold_where_few_paths_have_moved_and_fewer_died():
    times, compiled = grid("wavy")[:24], estimator("wavy", "survival")
    truth = compiled.run(0.3, times, rtol=1e-9, seed=0).mean
    runs = [compiled.run(0.3, times, paths=2**11, seed=seed, guide=False) for seed in range(1, 101)]
    covered = np.mean([abs(result.mean - truth) < 1.96 * result.stderr + 1e-12 for result in runs], axis=0)
    assert covered.min() > 0.85 and covered[12:].mean() < 0.99


def test_a_curve_has_the_same_bits_on_any_threads():
    one, three = (run("wavy", "survival", T=grid("wavy"), paths=2**11, threads=n) for n in (1, 3))
    assert one.mean.tolist() == three.mean.tolist()


def test_a_payoff_that_is_not_finite_stops_a_curve():
    with pytest.raises(ks.NumericalError, match="not finite"):
        ks.Diffusion(0, 1).compile("value", "sqrt(x + 2)").run(0, np.linspace(0.01, 1, 100), paths=2**14, seed=1)


@pytest.mark.parametrize("times", [[1], [0.9, 0.97, 1]])
def test_close_times_keep_their_means(times):
    case = CASES["leaky-upper"]
    result = run(case, "hitting_density", T=case["T"] * np.array(times), paths=2**14, jumps=ks.Exponential(2))
    assert agrees(point(result, -1), case["expected"]["hitting_density"], 3e-4)


def test_no_time_on_a_hitting_curve_has_a_spike():
    errors = run("leaky-upper", "hitting_density", T=grid("leaky-upper"), paths=2**13, guide=False).stderr
    assert errors[100:].max() < 2.5 * np.median(errors[100:])


def test_a_time_just_after_a_jump_of_the_drift():
    """The flux is continuous there, and until then it is the inverse Gaussian density."""
    compiled = ks.Diffusion("(t > 0.3) - 0.5", 1, lower=0).compile("hitting_density")
    truth = np.exp(-(0.85**2) / 0.6) / np.sqrt(2 * np.pi * 0.3**3)
    assert agrees(point(compiled.run(1, [0.3 + 1e-12, 0.6], paths=2**14, seed=1), 0), truth, 1e-3, slack=1e-5)


def test_a_drift_that_turns_steep_just_beyond_the_early_paths():
    """An exponential integrate-and-fire neuron. The figures are from tests/pde.py."""
    neuron = ks.Diffusion("(-(x + 65) + 2*exp((x + 50)/2) + 12)/10", 1.5, upper=-35).compile("hitting_density")
    result, exact = neuron.run(-65, 30, rtol=1e-5, seed=1), 0.0129469687
    assert agrees(result, exact, 1e-5 * exact, slack=1e-9) and not result.warnings


def test_the_same_neuron_when_its_drift_is_a_million_at_the_threshold():
    """From there on a spike takes microseconds, so the curve hardly moves."""
    neuron = ks.Diffusion("(-(x + 65) + 2*exp((x + 50)/2) + 12)/10", 1.5, upper="U")
    for quantity in ("hitting_density", "survival"):
        low, high = (neuron.compile(quantity).run(-65, 30, params={"U": U}, rtol=1e-4, seed=1) for U in (-30, -20))
        assert agrees(high, low.mean, 1e-4 * low.mean, slack=3e-4 * low.mean) and not high.warnings
