"""The pilot, `tol`, coverage and the warnings."""

import numpy as np
import pytest
from support import CASES, estimator, run

import killedsde as ks
from killedsde.runtime.sampling import chunks
from killedsde.runtime.sampling.chunks import Block, Outcome
from killedsde.runtime.sampling.statistics import Tally


@pytest.mark.parametrize("quantity", ["value", "delta", "hitting_density"])
@pytest.mark.parametrize("name", ["paper-0.6", "cev", "wavy", "ou-long"])
def test_coverage(name, quantity):
    """100 seeds at 95% give 87 or more, but for one time in two thousand."""
    case, compiled = CASES[name], estimator(name, quantity)
    law = run(name, quantity, paths=8192).jumps
    results = [compiled.run(case["x0"], case["T"], paths=8192, seed=seed, jumps=law) for seed in range(100)]
    scores = np.array([(result.mean - case["expected"][quantity]) / result.stderr for result in results])
    assert np.mean(abs(scores) < 1.96) >= 0.87
    assert 0.75 < scores.std() < 1.35


def test_stopping_at_a_tolerance_adds_no_bias():
    """On skewed samples, stopping when one's own error bar is small would favour low means."""
    random, means, naive = np.random.default_rng(1), [], []
    for _ in range(1500):
        tally, values = Tally(1, tolerance=0.17), random.lognormal(0, 1, (400, 16))
        for block in values:
            sums = np.repeat(block[:, None, None], 4, axis=2)
            if (tally := tally.plus(Outcome(Block(0, 1, 16), sums, 0))).done:
                break
        means.append(tally.mean[0])
        stop = next(k for k in range(4, 400) if values[:k].std() / (16 * k) ** 0.5 < 0.17)
        naive.append(values[:stop].mean())
    error = np.std(means) / len(means) ** 0.5
    assert np.mean(means) == pytest.approx(np.exp(0.5), abs=3 * error)
    assert np.mean(naive) < np.exp(0.5) - 4 * error


def test_statistics_do_not_cancel_under_a_large_mean():
    values, tally = 1e9 + np.random.default_rng(1).normal(size=(50, 100)), Tally(1)
    for block in values:
        tally = tally.plus(Outcome(Block(0, 1, 100), np.repeat(block[:, None, None], 4, axis=2), 0))
    assert tally.stderr[0] == pytest.approx(values.std(ddof=1) / values.size**0.5, rel=1e-3)


def test_tol_is_reached_without_much_waste():
    for seed in range(5):
        result = run("paper-0.6", "value", tol=5e-3, seed=seed)
        assert 2e-3 < result.stderr <= 5e-3 and not result.warnings


def test_the_ceiling_says_so():
    with pytest.warns(ks.EstimateWarning, match="ceiling of 10000 paths"):
        result = run("wavy", "value", tol=1e-9, paths=1e4)
    assert result.paths == 10000


def test_with_no_options_the_error_is_about_a_thousandth():
    result = run("paper-0.6", "survival")
    assert result.stderr < 2e-3 * result.mean and not result.warnings


def test_the_pilot_depends_on_the_seed_alone_and_its_paths_are_not_reused(monkeypatch):
    streams, drive = [], chunks._drive
    monkeypatch.setattr(
        chunks, "_drive", lambda model, job, *rest: streams.append(job.stream) or drive(model, job, *rest)
    )
    tuned = run("paper-0.6", "value", paths=1e5, threads=1)
    assert streams[0] == 1 and streams[-1] == 0
    assert run("paper-0.6", "value", paths=1e5).jumps == tuned.jumps
    assert run("paper-0.6", "value", paths=1e5, jumps=tuned.jumps).mean == tuned.mean


def test_the_pilot_does_not_chase_an_event_too_rare_to_see():
    with pytest.warns(ks.EstimateWarning, match="few paths"):
        result = ks.Diffusion("-6 + sin(x)", 0.7, lower=0).compile("hitting_density").run(2, 3, paths=1e4, seed=1)
    assert result.jumps.rate < 30 and abs(result.mean) < 1e-20


def test_the_pilot_is_guarded_by_the_drift():
    assert min(run("double-well", "value", paths=2000, seed=seed).jumps.rate for seed in range(10)) > 4


@pytest.mark.parametrize(
    "name, scheme, options, message",
    [
        ("double-well", "auto", {"jumps": ks.Exponential(0.3)}, "too rare.*Exponential"),
        ("paper-0.1", "reflection", {"jumps": ks.Exponential(1)}, "heavy tails.*Beta"),
        ("paper-1.0", "reflection", {}, "(few paths|tails are heavy).*lamperti"),
        ("cev", "auto", {"T": 0.01, "x0": 91}, "Hardly any path.*more paths"),
        ("cev", "auto", {"paths": 10}, "only 10 independent"),
    ],
)
def test_warnings_name_a_remedy(name, scheme, options, message):
    with pytest.warns(ks.EstimateWarning, match=message):
        assert run(name, "value", scheme, **({"paths": 1e5} | options)).warnings


def test_heavy_tails_are_seen_in_the_sample():
    compiled = ks.Diffusion(0, 1, lower=0).compile("value", "abs(x - 1)^-0.8")
    assert any(
        "tails are heavy" in note for note in compiled.run(1, 1, paths=1e5, seed=1, jumps=ks.Exponential(9)).warnings
    )
