"""A system in which A does not depend on B. Its figures are then those of A alone, whatever the correlation.

The expected values are those of `ks.Diffusion`, to the digits shown.
"""

import numpy as np
import pytest

import killedsde as ks


def beside_another(b, sigma, lower=None, upper=None, **model):
    drifts = {"A": b, "B": "0.5 - B + 0.001*A"}
    return ks.System(drifts, {"A": sigma, "B": 1}, correlation=0.6, lower={"A": lower}, upper={"A": upper}, **model)


def agrees(estimator, x0, T, expected, within, paths=2**16, **options):
    result = estimator.run({"A": x0, "B": 0}, T, paths=paths, seed=1, threads=1, **options)
    assert np.all(result.stderr < within)
    assert np.all(abs(result.mean - expected) < 3.5 * result.stderr)


CORRIDOR = {"b": "1 - A", "sigma": 0.9, "lower": "-0.8*exp(-0.5*t)", "upper": "U + 0.2*t", "params": {"U": 1}}


def test_a_moving_corridor_with_a_rebate_and_a_running_payment():
    system = beside_another(**CORRIDOR, discount="0.3 + 0.1*A")
    agrees(system.compile("value", "A^2", rebate="1 + A + t", running="sin(A) + 1"), 0.1, 1.2, 2.217973, within=3e-3)


def test_the_derivative_in_a_barrier():
    agrees(beside_another(**CORRIDOR).compile("value", "A^2", rebate="1 + A + t", wrt="U"), 0.1, 1.2, -0.88229, 5e-3)


def test_a_barrier_that_steps_under_a_tabulated_sigma():
    smile = ks.Table([0.35, 0.25, 0.2], x=[70, 100, 130])
    system = beside_another("0.03*A", "smile*A", lower="75 + 15*(t > 0.5)", params={"smile": smile})
    agrees(system.compile("hitting_probability", side="A:lower"), 100, 1, 0.52181, within=3e-3)


def test_a_curved_drift_keeps_the_weights_quiet():
    """The slope of this drift vanishes at the start, which must not pass for a licence to take long steps."""
    agrees(beside_another("4*(A - A^3)", 0.8, lower=-0.7).compile("survival"), 0.6, 5, 0.83218, 2e-2, paths=2**12)


def test_a_zero_of_sigma_is_refused_only_if_paths_reach_it():
    estimator = beside_another("2*(m - A)", "0.2*sqrt(A)", upper=0.08).compile("mean_time")
    agrees(estimator, 0.04, 2, 1.537619, within=2e-2, paths=2**13, params={"m": 0.04})
    with pytest.raises(ks.InputError, match="paths reach a zero of sigma of A"):
        estimator.run({"A": 0.04, "B": 0}, 2, params={"m": 0.002}, seed=1, threads=1)


def test_a_barrier_that_steps_after_a_date_is_read_before_the_step():
    estimator = beside_another(0, 20, lower="85 + 10*(t > 0.5)", dates=[0.5, 1]).compile(
        "value", 0, rebate="1 + (t > 0.5) + (t >= 0.5)"
    )
    agrees(estimator, 100, 1, 1.115915, within=4e-3)
