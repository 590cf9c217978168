"""The weights as users read them."""

import math

import pytest
import sympy as sp

import killedsde as ks


@pytest.mark.parametrize(
    "b, sigma, quantity, asked",
    [
        ("m", 1, "survival", {"wrt": "m"}),
        (0, 2, "density_dz", {}),
        ("m*t", "1+t", "delta", {"f": "x"}),
        ("m*x", "x", "gamma", {"f": "x"}),
        ("m", 1, "hitting_density", {"scheme": "reflection"}),
    ],
)
def test_no_weight_is_nan_where_the_drift_has_no_slope(b, sigma, quantity, asked):
    weights = ks.Diffusion(b, sigma, lower=1).compile(quantity, **asked).weights
    shown = [weights["theta_last"], *weights.compact.values(), *weights.definitions.values()]
    assert not any(value.has(sp.nan, sp.zoo) for value in shown)


def test_theta_of_a_constant_drift_is_the_killed_density():
    theta = ks.Diffusion("m", 1, lower=0).compile("survival", wrt="m").weights["theta"]
    values = {"m": 0.4, "Delta": 0.3, "w_0": 0.5, "w_1": 0.8, "ell": 2.0}
    found = theta.subs({symbol: values[symbol.name] for symbol in theta.free_symbols})
    free = math.exp(-((0.8 - 0.5 - 0.4 * 0.3) ** 2) / 0.6) / math.sqrt(0.6 * math.pi)
    assert float(found) == pytest.approx(free * -math.expm1(-2 * 0.5 * 0.8 / 0.3), rel=1e-12)
