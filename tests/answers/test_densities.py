"""Densities that end far from their carrier: under curved drifts, after long journeys, and in the tails."""

import functools

import numpy as np
import pde
import pytest
from scipy.stats import norm
from support import agrees

import killedsde as ks

CUBIC = {"b": "a*x + c*x^2 - d*x^3", "sigma": 1, "params": {"a": 0.0, "c": 0.0, "d": 0.0}}
CURVED = {
    "from far up a steep slope": {"x0": 5, "T": 1, "z": [0, 0.5], "params": {"d": 1}},
    "in a double well": {"x0": 0.5, "T": 2, "z": [-2, 0, 2], "params": {"a": 4, "d": 1}},
    "in a skewed well": {"x0": -1, "T": 0.7, "z": [-1, 1, 2], "params": {"a": 1, "c": 1, "d": 0.5}},
}


@functools.cache
def density():
    return ks.Diffusion(**CUBIC).compile("density")


@pytest.mark.parametrize("point", CURVED.values(), ids=CURVED)
def test_a_curved_drift(point):
    truth = pde.answer(CUBIC, {"quantity": "density"}, point, far=(-6, 8), rtol=1e-7)
    guided, plain = density().run(**point, seed=1), density().run(**point, paths=2**12, seed=1, guide=False)
    assert agrees(guided, truth, 1e-5 * truth, slack=1e-7 * truth) and not guided.warnings
    assert agrees(plain, truth, 0.15 * truth, slack=0)


@pytest.mark.parametrize("a, x0, T, z", [(-5, 20, 1, [0.1, 2]), (3, 0.1, 2, [0, 50, 300]), (-1, 3, 0.01, [1, 3])])
def test_a_straight_drift(a, x0, T, z):
    truth = norm.pdf(z, x0 * np.exp(a * T), (np.expm1(2 * a * T) / (2 * a)) ** 0.5)
    assert agrees(density().run(x0, T, z=z, params={"a": a}, seed=1), truth, 1e-5 * truth, slack=1e-11 * truth)


def test_a_hitting_density_gets_nine_digits():
    """This takes a guide that converges fast at its birth, where the carrier's pull is infinite."""
    model, point = {"b": "2 - x/10", "sigma": 0.5, "upper": 15}, {"x0": 0, "T": [12, 20]}
    truth = pde.answer(model, {"quantity": "hitting_density"}, point, far=(-20, None), rtol=1e-9)
    result = ks.Diffusion(**model).compile("hitting_density").run(**point, rtol=1e-9, paths=2**14, seed=1)
    assert agrees(result, truth, 1e-9 * truth, slack=1e-8 * truth)


def test_the_plain_chain_finds_x0_from_a_far_tail_under_a_drift_that_changes():
    """Unsteered paths hardly go the 20 deviations, and would miss a part of the residual."""
    compiled = ks.Diffusion("2*t", 0.5).compile("density")
    result = compiled.run(0, 0.06, z=-2.5, guide=False, paths=2**13, seed=1)
    truth = norm.pdf(-2.5, 0.06**2, 0.5 * 0.06**0.5)
    assert agrees(result, truth, 0.01 * truth, slack=0)
