"""Fits, against the maximum of the series for a constant drift; and the forms that a fit is shown and stored in."""

import csv
import json
import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize
from support import gauss
from wiener_trials import MODEL, density, differences, draw, survival

import killedsde as ks
from killedsde.fitting import plots
from killedsde.fitting.chances import Chances
from killedsde.fitting.replicas import replica

TRUE = {"v[easy]": 1.5, "v[hard]": -0.4, "a": 0.8, "t0": 0.3}
BOUNDS = {"v": (-5, 5), "a": (0.3, 3), "t0": (0, 1)}
LEVEL = np.repeat(["easy", "hard"], 150)
TIME, UPPER = np.hstack([draw(150, TRUE[f"v[{level}]"], 0.8, 0.3, seed) for seed, level in enumerate(["easy", "hard"])])
EASY = MODEL.likelihood(TIME[:150], UPPER[:150], x0=0, delay="t0", lapse=0.01)
QUICK = {"seed": 1, "threads": 1, "climbs": 1}


def true_logs(**params):
    v = np.where(LEVEL == "easy", params["v[easy]"], params["v[hard]"])
    return np.log(density(TIME - params["t0"], UPPER, v, params["a"]))


@pytest.fixture(scope="module")
def fit():
    """With no lapse, so that most of the delay's range is impossible."""
    likelihood = MODEL.likelihood(TIME, UPPER, x0=0, conditions={"level": LEVEL}, by={"v": "level"}, delay="t0")
    return likelihood.fit(BOUNDS, seed=1, threads=1)


def test_the_maximum_and_its_errors_are_those_of_the_series(fit):
    def loss(values):
        return -true_logs(**dict(zip(TRUE, values, strict=True))).sum()

    best = optimize.minimize(loss, list(TRUE.values()), method="Nelder-Mead", options={"fatol": 1e-7})
    assert fit.converged and fit.warnings == [] and list(fit.params) == list(TRUE)
    assert fit.log_likelihood.paths > 0 and fit.log_likelihood.stderr < 0.01
    assert fit.log_likelihood.mean == pytest.approx(-best.fun, abs=0.01)
    assert fit.aic == pytest.approx(2 * best.fun + 8, abs=0.02)
    assert fit.bic == pytest.approx(2 * best.fun + 4 * np.log(300), abs=0.02)

    scores = differences(true_logs, fit.params)
    assert fit.covariance == pytest.approx(np.linalg.inv(scores @ scores.T), rel=0.01, abs=1e-7)
    for (name, (low, high)), value in zip(fit.ci(0.999).items(), best.x, strict=True):
        assert abs(fit.params[name] - value) < 0.1 * fit.stderr[name]
        assert low < TRUE[name] < high


def test_a_fit_is_shown(fit):
    lines = str(fit).splitlines()
    assert lines[0].split() == ["parameter", "estimate", "stderr", "95%", "interval"]
    assert float(lines[1].split()[1]) == pytest.approx(fit.params["v[easy]"], abs=0.01)
    assert "300 trials, converged" in lines[-1] and "v[hard]" in repr(fit) and "<td>t0</td>" in fit._repr_html_()
    rows = list(csv.DictReader(fit.to_csv().splitlines()))
    assert {row["parameter"]: float(row["stderr"]) for row in rows} == fit.stderr


def test_a_stored_fit_opens(fit):
    stored = json.loads(json.dumps(fit.to_dict(), allow_nan=False, sort_keys=True))
    for again in (ks.Fit.from_dict(stored), pickle.loads(pickle.dumps(fit))):
        assert again.to_dict() == stored and str(again) == str(fit)
        assert again.likelihood(fit.params, paths=0).mean == fit.likelihood(fit.params, paths=0).mean
    with pytest.raises(ks.InputError, match="not a stored fit"):
        ks.Fit.from_dict(fit.log_likelihood.to_dict())


def test_the_plots_draw_the_fitted_densities(fit):
    easy, hard = fit.plot()
    assert (easy.get_title(), hard.get_title()) == ("level = easy", "level = hard")
    for line, way in zip(hard.lines, (1, -1), strict=True):
        times, heights = line.get_data()
        truth = density(times - fit.params["t0"], way > 0, fit.params["v[hard]"], fit.params["a"])
        assert heights == pytest.approx(way * truth, abs=2e-3)
    bars = [patch.get_data() for patch in hard.patches]
    assert sum(abs(bar.values) @ np.diff(bar.edges) for bar in bars) == pytest.approx(1)

    model, data = fit.plot(kind="quantiles").lines[4:6]  # the medians
    assert np.sort(data.get_xdata()) == pytest.approx(model.get_xdata(), abs=0.06)
    assert np.sort(data.get_ydata()) == pytest.approx(np.sort(model.get_ydata()), abs=0.15)
    pyplot.close("all")


def test_new_trials_are_like_those_fitted(fit):
    draws = fit.sample(seed=1)
    assert draws.time.shape == (300,) and not draws.censored.any() and draws.time.min() > fit.params["t0"]
    assert np.array_equal(draws.time, fit.sample(seed=1).time)
    assert draws.upper[:150].mean() > 0.8 and draws.upper[150:].mean() < 0.5


def test_new_trials_have_the_delays_lapses_and_deadline():
    """A fifth are lapses. Of the rest, with a delay that is even from 0.2 to 0.6, the series gives the survival."""
    count = 20_000
    options = {"delay": ks.Uniform(0.2, "0.2 + st"), "censored": np.arange(count) == 0, "lapse": 0.2, "longest": 2}
    likelihood = MODEL.likelihood(np.full(count, 1.5), x0=0, **options)
    draws = replica(likelihood, {"v": 1.0, "a": 0.8, "st": 0.4}, seed=1)
    delays, weights = gauss(0.2, 0.6)
    assert np.array_equal(draws.censored, draws.time == 1.5)
    for time in (0.7, 1.0, 1.499):
        truth = 0.8 * weights @ survival(time - delays, 1, 0.8) / 0.4 + 0.2 * (1 - time / 2)
        assert np.mean(draws.time > time) == pytest.approx(truth, abs=0.012)
    assert draws.upper[draws.time < 0.2].mean() == pytest.approx(0.5, abs=0.08)


def test_a_regressor_is_plotted_by_ranges():
    likelihood = MODEL.likelihood(TIME, UPPER, x0=0, conditions={"v": np.linspace(0, 1, 300)})
    panels = plots.panels(likelihood)
    assert [len(panel.rows) for panel in panels] == [75] * 4 and panels[0].title == "v from 0 to 0.25"


def test_an_estimate_on_its_bound():
    with pytest.warns(ks.EstimateWarning, match="v is on its upper bound, 1,"):
        fit = EASY.fit(BOUNDS | {"v": (0, 1)}, start={"v": 0.5, "a": 1, "t0": 0.2}, **QUICK)
    assert fit.params["v"] == 1 and fit.converged


def test_parameters_that_the_data_cannot_tell_apart():
    likelihood = MODEL.likelihood(TIME[:150], UPPER[:150], x0=0, delay="early + late", lapse=0.01)
    bounds = {"v": (0, 3), "a": (0.3, 3), "early": (0, 0.5), "late": (0, 0.5)}
    with pytest.warns(ks.EstimateWarning, match="cannot tell early and late apart"):
        fit = likelihood.fit(bounds, start={"v": 1, "a": 1, "early": 0.1, "late": 0.1}, **QUICK)
    alone = EASY.fit(BOUNDS, start={"v": 1, "a": 1, "t0": 0.2}, **QUICK)
    assert fit.stderr["early"] == np.inf and "unknown" in str(fit)
    assert fit.stderr["v"] == pytest.approx(alone.stderr["v"], rel=0.01)
    assert ks.Fit.from_dict(json.loads(json.dumps(fit.to_dict(), allow_nan=False))).stderr == fit.stderr


def test_refused_parameters_are_counted():
    """Below 0 the barriers cross."""
    with pytest.warns(ks.EstimateWarning, match="were refused, and counted as impossible"):
        fit = EASY.fit(BOUNDS | {"a": (-2, 2)}, **QUICK)
    assert 10 < fit.refused < fit.evaluations and fit.converged
    assert abs(fit.params["a"] - TRUE["a"]) < 3 * fit.stderr["a"]
    with pytest.raises(ks.InputError, match="every set of parameters that was tried is refused"):
        EASY.fit(BOUNDS | {"a": (-2, -1)}, **QUICK)


@pytest.mark.parametrize("lapse, message", [(0.01, "most trials count as lapses"), (0, "some trials cannot happen")])
def test_a_fit_that_explains_nothing_has_not_converged(lapse, message):
    likelihood = MODEL.likelihood(TIME, UPPER, x0=0, delay=2, lapse=lapse)
    with pytest.warns(ks.EstimateWarning) as caught:
        fit = likelihood.fit({"v": (-5, 5), "a": (0.3, 3)}, start={"v": 1, "a": 1}, **QUICK)
    assert not fit.converged and message in str(caught[0].message) and "NOT converged" in str(fit)


def test_a_search_that_saw_a_wrong_likelihood_has_not_converged(monkeypatch):
    true = Chances.of

    def spoilt(self, trials, values, runs, wrt=None):
        found = true(self, trials, values, runs, wrt)
        if runs.is_unchecked:
            found.likelihood.mean[...] *= 1.001
        return found

    monkeypatch.setattr(Chances, "of", spoilt)
    with pytest.warns(ks.EstimateWarning, match="the paths put the log likelihood 0.15 away"):
        assert not EASY.fit(BOUNDS, start={"v": 1, "a": 1, "t0": 0.2}, **QUICK).converged


@pytest.mark.parametrize("calls", [5, 35])
def test_ctrl_c_returns_the_best_so_far(calls, monkeypatch, capsys):
    true, heights = Chances.of, []

    def interrupted(*arguments, **options):
        heights.append(None)
        if len(heights) == calls:
            raise KeyboardInterrupt
        found = true(*arguments, **options)
        heights[-1] = np.log(found.likelihood.mean).sum(axis=-1).max()
        return found

    monkeypatch.setattr(Chances, "of", interrupted)
    with pytest.warns(ks.EstimateWarning, match="interrupted"):
        fit = EASY.fit(BOUNDS, seed=1, threads=1, progress=True)
    assert fit.interrupted and not fit.converged and fit.log_likelihood.unchecked
    assert fit.log_likelihood.mean == pytest.approx(max(heights[: calls - 1]), abs=0.5)
    assert "%|" in capsys.readouterr().err


@pytest.mark.parametrize(
    "bounds, options, message",
    [
        ({}, {}, "at least one parameter"),
        (BOUNDS | {"V": (0, 1)}, {}, "Did you mean 'v'"),
        (BOUNDS | {"v": (1, 1)}, {}, "must rise"),
        (BOUNDS | {"v": (0, np.inf)}, {}, "must be finite"),
        (BOUNDS | {"v": 1}, {}, "must be a pair"),
        ({"v": (0, 1)}, {}, "'a' has no value"),
        (BOUNDS, {"params": {"v": 1}}, "both bounds and params"),
        (BOUNDS, {"start": {"v": 9}}, "outside its bounds"),
        ([(0, 1)], {}, "must be a dictionary"),
    ],
)
def test_bad_bounds_are_refused_by_cause(bounds, options, message):
    with pytest.raises(ks.InputError, match=message):
        EASY.fit(bounds, **options)
