"""Draws, against the closed forms of Brownian motion."""

import math

import numpy as np
import pytest
from scipy import special, stats

import killedsde as ks
from killedsde import cli
from killedsde.averaging import solves

ONE = ks.Diffusion("v", "s", upper="a", params={"v": 1.3, "s": 1, "a": 1})
MOVING = ks.Diffusion("v", "s", upper="a + c*t", params={"v": 1, "s": 1, "a": 1, "c": -0.3})
TWO = ks.Diffusion("v", 1, lower=0, upper=2, params={"v": 0.5})


def hit_by(t, v=1.3, gap=1):
    return special.ndtr((v * t - gap) / t**0.5) + np.exp(2 * v * gap) * special.ndtr(-(v * t + gap) / t**0.5)


def inside_below(z, t, v=1.3):
    return special.ndtr((z - v * t) / t**0.5) - np.exp(2 * v) * special.ndtr((z - 2 - v * t) / t**0.5)


def is_uniform(chances):
    return stats.kstest(chances, "uniform", method="asymp").pvalue > 1e-3


@pytest.mark.parametrize("model, slope", [(ONE, 0), (MOVING, -0.3)])
def test_each_time_is_the_quantile_of_its_uniform_variable_to_within_the_bound(model, slope):
    draws = model.sample(0, math.inf, 1_000_000, seed=1, threads=1)
    chances = hit_by(draws.time)
    assert np.max(abs(chances - np.random.default_rng(1).random(len(draws)))) < draws.error < 3e-5
    assert is_uniform(chances) and not is_uniform(hit_by(draws.time, v=1.32))
    assert draws.upper.all() and not draws.censored.any() and np.allclose(draws.x, 1 + slope * draws.time)


def test_the_bound_shows_a_guide_that_is_wrong(monkeypatch):
    figures = solves.Solver.figures
    monkeypatch.setattr(solves.Solver, "figures", lambda *given: 0.999 * figures(*given))
    assert 0.9e-3 < ONE.sample(0, 30, 1, seed=1).error < 3e-3


def test_sides_under_a_law_of_the_start():
    draws = TWO.sample(ks.Uniform(0, 1), math.inf, (200, 1000), seed=1, threads=1)
    upper = math.exp(-1) / -math.expm1(-2)
    assert draws.upper.shape == (200, 1000) and abs(draws.upper.mean() - upper) < 4 * 0.5 / 200_000**0.5
    assert np.array_equal(draws.x, 2.0 * draws.upper)


@pytest.mark.parametrize("T, size", [(0.7, 200_000), (ks.Uniform(0.4, 1), 600)])
def test_the_state_of_a_censored_path(T, size):
    draws = ONE.sample(0, T, size, seed=1, threads=1)
    x, time = draws.x[draws.censored], draws.time[draws.censored]
    assert is_uniform(inside_below(x, time) / inside_below(1, time)) and not draws.upper[draws.censored].any()
    assert abs(draws.censored.mean() - (1 - hit_by(0.7))) < 4 * 0.5 / size**0.5 + 0.01 * (size < 1000)


def test_a_drift_for_each_draw():
    drifts = np.linspace(1, 2, 500)
    draws = ONE.sample(0, math.inf, 500, params={"v": drifts}, seed=1, threads=1)
    assert np.max(abs(hit_by(draws.time, drifts) - np.random.default_rng(1).random(500))) < draws.error < 3e-5


def test_paths_that_end_at_once_keep_their_starts():
    with pytest.warns(ks.EstimateWarning, match="past the barrier"):
        draws = ONE.sample(ks.Uniform(0.5, 1.5), math.inf, 10_000, seed=1, threads=1)
    at_once = draws.time == 0
    assert abs(at_once.mean() - 0.5) < 0.02 and is_uniform((draws.x[at_once] - 1) / 0.5)
    still = ONE.sample(0.25, 0, 3)
    assert still.censored.all() and still.x.tolist() == [0.25] * 3


@pytest.mark.parametrize(
    "draw, message",
    [
        (lambda: ONE.sample(0, math.inf, 10, params={"v": -0.5}), "only where every path ends"),
        (lambda: ONE.sample([0, 0.1], 1, 3), "does not broadcast"),
        (lambda: ONE.sample(0, 1, 0), "size"),
        (lambda: ks.Diffusion(0, 1, upper="1 + (t > 1)").sample(0, 2, 3), "move continuously"),
    ],
)
def test_refusals_of_sample(draw, message):
    with pytest.raises(ks.InputError, match=message):
        draw()


def test_the_command_prints_the_draws_and_shows_progress(capsys):
    words = "sample --b v --sigma 1 --lower 0 --upper 2 --param v=0.5 --x0 1 --T inf --size 5 --seed 1 --progress"
    assert cli.main(words.split()) == 0
    printed = capsys.readouterr()
    assert printed.out == TWO.sample(1, math.inf, 5, seed=1).to_csv()
    assert printed.out.startswith("time,upper,censored,x\n") and "%|" in printed.err and "right to" in printed.err
