"""The log likelihood and its gradient, against the series for a constant drift."""

import json
import pickle

import numpy as np
import pytest
from support import agrees, gauss
from wiener_trials import MODEL, density, differences, draw, survival

import killedsde as ks

TIME, UPPER = draw(40, v=1.0, a=0.8, delay=0.3, seed=1)
IS_HARD = np.arange(40) % 2 == 1
CENSORED = TIME > 1.2
PARAMS = {"v[easy]": 1.4, "v[hard]": -0.3, "a": 0.9, "t0": 0.25, "q": 0.05}
RUN = {"seed": 1, "threads": 1}


def everything():
    """Labels, a delay, a free lapse, and censored trials."""
    conditions = {"level": np.where(IS_HARD, "hard", "easy")}
    options = {"by": {"v": "level"}, "delay": "t0", "censored": CENSORED, "lapse": "q", "longest": 2}
    return MODEL.likelihood(np.minimum(TIME, 1.2), UPPER, x0=0, conditions=conditions, **options)


def true_logs(**params):
    v = np.where(IS_HARD, params["v[hard]"], params["v[easy]"])
    a, t0, q = params["a"], params["t0"], params["q"]
    ended = (1 - q) * density(TIME - t0, UPPER, v, a) + q / 2 / 2
    return np.log(np.where(CENSORED, (1 - q) * survival(1.2 - t0, v, a) + q * (1 - 1.2 / 2), ended))


def test_the_log_likelihood_is_the_series():
    assert 3 < CENSORED.sum() < 20
    likelihood = everything()
    total = likelihood(PARAMS, tol=1e-4, **RUN)
    assert agrees(total, true_logs(**PARAMS).sum(), within=1e-4, slack=1e-9)
    assert agrees(likelihood.pointwise(PARAMS, rtol=1e-4, **RUN), true_logs(**PARAMS), within=1e-4, slack=1e-9)
    assert not agrees(total, true_logs(**PARAMS | {"t0": 0.2501}).sum(), within=1e-4)
    assert ks.Result.from_dict(json.loads(json.dumps(total.to_dict()))).mean == total.mean
    assert "log_likelihood" in str(total)

    unchecked = pickle.loads(pickle.dumps(likelihood))(PARAMS, paths=0)
    assert unchecked.unchecked and np.isnan(unchecked.stderr)
    assert unchecked.mean == pytest.approx(total.mean, abs=5e-4)


def test_the_gradient_is_that_of_the_series():
    truth = differences(lambda **params: true_logs(**params).sum(), PARAMS)
    likelihood = everything()
    assert likelihood.gradient(PARAMS, list(PARAMS), paths=0).mean == pytest.approx(truth, rel=2e-3, abs=2e-3)
    checked = likelihood.gradient(PARAMS, ["v", "a", "t0", "q"], paths=256, **RUN)
    assert agrees(checked, truth, within=0.01 * np.maximum(abs(truth), 1))
    assert agrees(likelihood.gradient(PARAMS, "q", paths=256, **RUN), truth[-1], within=0.01)


def test_a_parameter_in_both_the_model_and_the_start():
    def true_total(v, a):
        return np.log(density(TIME, UPPER, v, a, 0.2 * a)).sum()

    found = MODEL.likelihood(TIME, UPPER, x0="0.2*a").gradient({"v": 1, "a": 0.8}, paths=0)
    assert found.mean == pytest.approx(differences(true_total, {"v": 1, "a": 0.8}), rel=1e-3)


def test_an_unknown_side_is_the_sum_of_both():
    both = density(TIME, True, 1, 0.8, 0.1) + density(TIME, False, 1, 0.8, 0.1)
    likelihood = MODEL.likelihood(TIME, x0=0.1, lapse=0.1, longest=1)
    truth = np.log(0.9 * both + 0.1 * (TIME <= 1))
    assert likelihood.pointwise({"v": 1, "a": 0.8}, paths=0).mean == pytest.approx(truth, abs=1e-4)


def test_a_regressor_that_differs_on_every_trial():
    time, upper = draw(300, v=1.0, a=0.8, delay=0, seed=2)
    bounds = np.random.default_rng(2).uniform(0.7, 1.0, 300)
    likelihood = MODEL.likelihood(time, upper, x0=0, conditions={"a": bounds})
    assert agrees(likelihood({"v": 1}, tol=0.02, **RUN), np.log(density(time, upper, 1, bounds)).sum(), within=0.02)


@pytest.mark.parametrize("kind", ["uniform", "exponential"])
def test_a_delay_may_have_a_law(kind):
    def true_total(spread):
        if kind == "uniform":
            delays, weights = gauss(0.1, 0.1 + spread)
            weights = weights / spread
        else:
            delays, weights = gauss(0, TIME[:5, None], 200)
            weights = weights * np.exp(-delays / spread) / spread
        return np.log((weights * density(TIME[:5, None] - delays, UPPER[:5, None], 1, 0.8)).sum(axis=1)).sum()

    delay = ks.Uniform(0.1, "0.1 + spread") if kind == "uniform" else ks.Exponential("1/spread")
    likelihood = MODEL.likelihood(TIME[:5], UPPER[:5], x0=0, delay=delay)
    params = {"v": 1, "a": 0.8, "spread": 0.15}
    assert likelihood(params, paths=0).mean == pytest.approx(true_total(0.15), abs=1e-4)
    slope = differences(true_total, {"spread": 0.15})[0]
    assert likelihood.gradient(params, "spread", paths=0).mean == pytest.approx(slope, rel=1e-3)


def test_a_drift_and_a_start_that_vary():
    drifts, drift_weights = np.polynomial.hermite_e.hermegauss(30)
    starts, start_weights = gauss(-0.16, 0.16, 12)
    densities = density(TIME[:9, None, None] - 0.25, UPPER[:9, None, None], 1 + 0.7 * drifts[:, None], 0.8, starts)
    truth = np.log(densities @ (start_weights / 0.32) @ (drift_weights / drift_weights.sum())).sum()
    model = ks.Diffusion("v", 1, lower="-a", upper="a", params={"v": ks.Normal("mu", "sv")})
    likelihood = model.likelihood(TIME[:9], UPPER[:9], x0=ks.Uniform("-sz*a", "sz*a"), delay=0.25)
    assert agrees(likelihood({"mu": 1, "sv": 0.7, "a": 0.8, "sz": 0.2}, tol=1e-3, **RUN), truth, within=1e-3)


def test_a_trial_that_cannot_happen():
    likelihood = MODEL.likelihood([0.9, 0.2], [1, 0], x0=0, delay=0.3)
    with pytest.warns(ks.EstimateWarning, match="1 of the trials cannot happen.* row 1"):
        assert likelihood({"v": 1, "a": 1}, **RUN).mean == -np.inf
    with pytest.warns(ks.EstimateWarning, match="cannot happen"):
        assert np.isfinite(likelihood.pointwise({"v": 1, "a": 1}, **RUN).mean).tolist() == [True, False]
    with pytest.raises(ks.InputError, match="has no gradient.* row 1"):
        likelihood.gradient({"v": 1, "a": 1}, "v", paths=0)


def test_times_in_milliseconds_are_named():
    likelihood = MODEL.likelihood(1000 * TIME, UPPER, x0=0, delay=0.2, lapse=0.02)
    with pytest.warns(ks.EstimateWarning, match="milliseconds"):
        likelihood({"v": 0.1, "a": 3}, paths=0)


@pytest.mark.parametrize(
    "params, run, message",
    [
        ({"v": 1}, {}, "'a' has no value"),
        (PARAMS | {"v[esy]": 1}, {}, r"Did you mean 'v\[easy\]'"),
        (PARAMS | {"a": [1, 2]}, {}, "goes in conditions"),
        (PARAMS | {"q": 1.5}, {}, "from 0 to 1"),
        (PARAMS, {"path": 0}, "Did you mean 'paths'"),
    ],
)
def test_bad_parameters_are_refused_by_cause(params, run, message):
    with pytest.raises(ks.InputError, match=message):
        everything()(params, **run)


def test_a_column_is_never_overridden_in_silence():
    likelihood = MODEL.likelihood(TIME, x0=0, conditions={"a": np.ones(40)})
    with pytest.raises(ks.InputError, match="'a' is a condition"):
        likelihood({"v": 1, "a": 2})
