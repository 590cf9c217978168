"""The pilot, `tol`, coverage and the warnings."""

import functools

import numpy as np
import pytest
from scipy.stats import norm
from support import CASES, MAY_BE_UNEVEN, agrees, covers, run, scores

import killedsde as ks
from killedsde.runtime.sampling import blocks, tuned
from killedsde.runtime.sampling.blocks import Block, Outcome
from killedsde.runtime.sampling.statistics import Tally


@pytest.mark.parametrize("quantity", ["value", "delta", "hitting_density"])
@pytest.mark.parametrize("name", ["cev", "wavy"])
@MAY_BE_UNEVEN
def test_coverage_of_the_plain_chain(name, quantity):
    plain = functools.partial(run, name, quantity, paths=4096, guide=False)
    assert covers(scores(plain, CASES[name]["expected"][quantity]))


def outcome(number, values):
    """A block of replicates of one path each."""
    block = Block(np.array([0]), number * len(values), 1, len(values))
    return Outcome(block, np.repeat(values[:, None, None, None], 4, axis=3), 0)


def test_stopping_at_a_tolerance_adds_no_bias():
    """On skewed samples, stopping when one's own error bar is small would favour low means."""
    random, means, naive = np.random.default_rng(1), [], []
    for _ in range(1500):
        tally, values = Tally(1, 1, lambda mean, points: 0.17), random.lognormal(0, 1, (400, 16))
        for number, block in enumerate(values):
            if (tally := tally.plus(outcome(number, block))).done.all():
                break
        means.append(tally.mean[0, 0])
        stop = next(k for k in range(4, 400) if values[:k].std() / (16 * k) ** 0.5 < 0.17)
        naive.append(values[:stop].mean())
    error = np.std(means) / len(means) ** 0.5
    assert np.mean(means) == pytest.approx(np.exp(0.5), abs=3 * error)
    assert np.mean(naive) < np.exp(0.5) - 4 * error


def test_an_early_outlier_stays_in_the_error_bar():
    """It keeps the other half running, long after its own was taken."""
    values, tally = np.random.default_rng(1).normal(size=(400, 32)), Tally(1, 1, lambda mean, points: 0.4)
    values[0, 0] = 1000
    for number, block in enumerate(values):
        if (tally := tally.plus(outcome(number, block))).done.all():
            break
    assert number > 50 and 10 < tally.mean[0, 0] < 2 * tally.stderr[0, 0]


def test_statistics_do_not_cancel_under_a_large_mean():
    values, tally = 1e9 + np.random.default_rng(1).normal(size=(50, 100)), Tally(1, 1)
    for number, block in enumerate(values):
        tally = tally.plus(outcome(number, block))
    assert tally.stderr[0, 0] == pytest.approx(values.std(ddof=1) / values.size**0.5, rel=1e-3)


def test_tol_is_reached_without_much_waste():
    for seed in range(5):
        result = run("wavy", "value", tol=5e-4, seed=seed, guide=False)
        assert 2e-4 < result.stderr <= 5e-4 and not result.warnings


def test_the_ceiling_says_so():
    with pytest.warns(ks.EstimateWarning, match="ceiling of 10000 paths"):
        result = run("wavy", "value", tol=1e-9, paths=1e4, guide=False)
    assert result.paths == 10000


def test_with_no_options_the_error_is_a_hundred_thousandth():
    result = run("paper-0.6", "survival")
    assert result.stderr <= 1e-5 * result.mean and not result.warnings


def test_the_pilots_paths_are_not_reused(monkeypatch):
    streams = []

    def simulate(module, job, block):
        streams.append(job.stream)
        return blocks.simulate(module, job, block)

    monkeypatch.setattr(tuned, "simulate", simulate)
    first = run("paper-0.6", "delta", rtol=1e-5)
    assert set(streams) == {blocks.PILOT} != {blocks.MAIN}
    assert run("paper-0.6", "delta", rtol=1e-5, jumps=first.jumps).mean == first.mean


def test_a_very_rare_event_is_not_chased_with_jumps():
    result = ks.Diffusion("-6 + sin(x)", 0.7, lower=0).compile("hitting_density").run(2, 3, paths=1e4, seed=1)
    assert result.jumps.rate < 30 and abs(result.mean) < 1e-20


@pytest.mark.parametrize(
    "name, scheme, options, message",
    [
        ("paper-0.1", "reflection", {"jumps": ks.Exponential(1)}, "heavy tails.*Beta"),
        ("paper-1.0", "reflection", {}, "(few paths|tails are heavy).*lamperti"),
        ("cev", "auto", {"T": 0.01, "x0": 91, "guide": False}, "Hardly any path.*more paths"),
        ("cev", "auto", {"paths": 10}, "only 10 independent"),
    ],
)
def test_warnings_name_a_remedy(name, scheme, options, message):
    with pytest.warns(ks.EstimateWarning, match=message):
        assert run(name, "value", scheme, **({"paths": 1e5} | options)).warnings


@MAY_BE_UNEVEN
def test_heavy_tails_are_seen_in_the_sample():
    compiled = ks.Diffusion(0, 1, lower=0).compile("value", "abs(x - 1)^-0.8")
    result = compiled.run(1, 1, paths=1e5, seed=1, jumps=ks.Exponential(9), guide=False)
    assert any("tails are heavy" in note for note in result.warnings)


def test_a_law_with_too_few_jumps_is_quickened_where_the_drift_needs_it():
    result = run("double-well", "value", paths=1e5, jumps=ks.Exponential(0.3), guide=False)
    assert agrees(result, CASES["double-well"]["expected"]["value"], 5e-3) and not result.warnings


def test_paths_are_not_steered_off_a_change_of_sign():
    """They would then meet the payoff's jump too seldom, and runs would end above their tolerance."""
    signed = ks.Diffusion("0.3 - x", 0.7, lower=-0.8, upper=1).compile("value", "0.5 - (x > 0.2)")
    errors = [signed.run([-0.3, 0.4], 0.7, tol=5e-5, seed=seed).stderr.max() for seed in range(40)]
    assert np.mean(np.array(errors) > 5e-5) < 0.06


def test_each_point_of_a_long_curve_meets_the_residual_near_its_own_start():
    """Most of the residual lies at the corner, which paths from the early starts hardly reach."""
    T = np.geomspace(0.1, 64, 100)
    exact = norm.cdf((1.3 * T - 1) / T**0.5) + np.exp(2.6) * norm.cdf(-(1.3 * T + 1) / T**0.5)
    chance = ks.Diffusion(1.3, 1, upper=1).compile("hitting_probability")
    results = [chance.run(0, T, seed=seed) for seed in range(20)]
    errors = np.array([(result.mean - exact) / result.stderr for result in results])
    assert np.sqrt(np.mean(errors**2, axis=0)).max() < 2
