"""Drifts that jump in x, and kinks of σ. The defect has a point mass at each."""

import functools

import numpy as np
import pde
import pytest
import sympy as sp
from kernels import START, identity_error, insert, massless, planned, t, x
from scipy.stats import norm
from support import MAY_BE_UNEVEN, MAY_BE_UNRESOLVED, agrees, corrected, precise, spoil

import killedsde as ks
from killedsde.runtime.chain.sites import find_nearest
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import BREAK, NEAREST_BREAK
from killedsde.runtime.native.jit import stage

MOVING = {"b": "m - x - k*sign(x - a - u*t)", "sigma": 1, "lower": 0, "discount": "0.2*x"}
MOVING["params"] = {"m": 0.8, "k": 0.7, "a": 0.6, "u": 0.3}
FRICTION = {"b": "m - k*sign(x - a)", "sigma": 1, "params": {"m": 0.0, "k": 1.0, "a": 0.0}}
KINKED = {"b": "m*x", "sigma": "x*(0.2 + 0.4*max(a - x, 0))", "lower": 0.6, "params": {"m": 0.05, "a": 1.0}}
ASKED = {
    "gamma": (MOVING, {"quantity": "gamma", "f": "cos(x)"}),
    "value": (FRICTION, {"quantity": "value", "f": "cos(x + 0.5)"}),
    "density": (FRICTION, {"quantity": "density"}),
    "kink": (KINKED, {"quantity": "value", "f": "x^2"}),
}


@functools.cache
def compiled(name):
    model, request = ASKED[name]
    return ks.Diffusion(**model).compile(**request)


def truth(name, point):
    return pde.answer(*ASKED[name], point, corners=["a"], far=(-7, 7), rtol=1e-6, atol=1e-8)


def step_error(start, order, leap=0.0, with_mass=True):
    """The proxy may allow for any leap of the drift, or for none. The true one is −1.4."""
    model, v = planned(compiled("gamma"), x0=0.5, T=1), x * (2 + sp.sin(x + t))
    sites = [(0.6 + 0.3 * t, NEAREST_BREAK if leap else BREAK)] * with_mass
    return identity_error(model, MOVING, v, start, order, sites, near=(0.6 + 0.3 * START, 0.3, leap))


@pytest.mark.parametrize("start, leap", [(0.5, -1.4), (0.85, -0.8), (0.85, 0)])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_step_over_a_moving_site(order, start, leap):
    assert step_error(start, order, leap) < 1e-6 * 10**order


def test_it_fails_without_the_mass():
    assert step_error(0.5, 0, with_mass=False) > 1e-2


def bang_bang(x0, T, z):
    """The density under the drift −sign(x), from x0 ≥ 0."""
    direct = norm.pdf(z, x0 - T, T**0.5) * np.where(z > 0, 1, np.exp(2 * z))
    mirrored = np.exp(2 * x0) * norm.pdf(x0 - z + T, 0, T**0.5)
    return np.where(z > 0, direct, mirrored) + np.exp(-2 * abs(z)) * norm.sf(x0 + abs(z), T, T**0.5)


@pytest.mark.parametrize("x0", [0.4, 0])
def test_the_density_of_dry_friction(x0):
    z = np.array([-0.7, -0.01, 0, 0.3])
    assert precise(compiled("density"), {"x0": x0, "T": 1, "z": z}, bang_bang(x0, 1, z))


@pytest.mark.parametrize(
    "name, point",
    [
        ("value", {"x0": [-0.5, 0, 1e-4, 1]}),
        ("value", {"x0": [-0.5, 0.2], "params": {"k": -1.5, "m": 0.3, "a": 0.2}}),
        ("gamma", {"x0": [0.3, 0.9], "params": {"u": 0}}),
        ("kink", {"x0": [0.7, 1, 1.2]}),
    ],
)
def test_against_the_solver(name, point):
    point = point | {"T": 0.8}
    assert precise(compiled(name), point, truth(name, point))


def test_gamma_on_a_site_is_the_limit_from_above():
    point = {"T": 0.8, "params": {"u": 0}}
    assert precise(compiled("gamma"), point | {"x0": 0.6}, truth("gamma", point | {"x0": 0.6 + 1e-9}))


def test_a_moving_site_is_a_still_one_in_a_moving_frame():
    still = {"b": "0.5 - x - 0.3*t - 0.7*sign(x - 0.6)", "sigma": 1, "lower": "-0.3*t", "discount": "0.2*(x + 0.3*t)"}
    request, point = {"quantity": "gamma", "f": "cos(x + 0.3*t)"}, {"x0": [0.3, 0.9], "T": 0.8}
    expected = pde.answer(still, request, point, corners=[0.6], far=(None, 7), rtol=1e-6)
    assert agrees(compiled("gamma").run(**point, paths=2**14, seed=1), expected, 3e-3)  # it crosses the guide's cells


@pytest.mark.parametrize("name", ["value", "density", "kink"])
@MAY_BE_UNRESOLVED
@MAY_BE_UNEVEN
def test_a_spoilt_guide_is_corrected(monkeypatch, name):
    point = {"x0": 0.9 if name == "kink" else 0.3, "T": 0.5} | ({"z": 0.4} if name == "density" else {})
    spoil(monkeypatch, compiled(name), m=0.4)
    assert corrected(compiled(name).run(**point, paths=2**16, seed=1), truth(name, point))


@stage(reads=[], writes=[at.LEAP])
def leapless(lanes, constants, count):
    for i in range(count):
        lanes[at.LEAP + i] = 0.0


@pytest.mark.parametrize("name, x0, params", [("value", 0.2, {"k": 0.3}), ("kink", 1, {})])
@MAY_BE_UNEVEN
def test_the_plain_chain_needs_the_mass_if_its_proxy_has_no_leap(monkeypatch, name, x0, params):
    point = {"x0": x0, "T": 0.5, "params": params}
    run = functools.partial(compiled(name).run, **point, paths=2**17, seed=1, guide=False)
    assert agrees(run(), truth(name, point), 0.02)
    insert(monkeypatch, leapless, after=find_nearest)
    assert agrees(run(), truth(name, point), 0.02)
    insert(monkeypatch, massless)
    assert not agrees(run(), truth(name, point), 0.02)


@pytest.mark.parametrize(
    "sigma, cause",
    [
        ("1 + (x > 0.3)", "sigma jumps at x = 0.3"),
        *((f"1 + abs(x - 0.3)^{p}", "sigma .* at x = 0.3") for p in (0.5, 0.1)),
    ],
)
def test_a_rougher_sigma_is_refused(sigma, cause):
    with pytest.raises(ks.InputError, match=cause):
        ks.Diffusion(0, sigma).compile("value", "x").run(0, 1)


def test_a_steep_kink_is_not_taken_for_a_zero():
    result = ks.Diffusion(0, "0.01 + abs(x - 1000)").compile("value", "x < 1000").run(1000, 0.1, tol=1e-4, seed=1)
    assert agrees(result, 0.5, 1e-4, slack=0)


def test_a_parameter_that_parts_two_breaks():
    """A kink of the payoff may stay behind, and a jump may not."""
    model, point = {"b": "-sign(x)", "sigma": 1, "params": {"a": 0}}, {"x0": 0.3, "T": 1}
    kink = {"quantity": "value", "f": "max(x - a, 0)", "wrt": "a"}
    exact = pde.answer(model, kink, point, corners=["a", 0], far=(-8, 8), rtol=1e-6)
    assert precise(ks.Diffusion(**model).compile(**kink), point, exact)
    free = ks.Diffusion(**model | {"b": 0})
    both = free.compile("value", "abs(x) + (x > a)", wrt="a").run(**point, paths=2**16, seed=1)
    assert agrees(both, -norm.pdf(0.3), 3e-4 * norm.pdf(0.3), slack=0)
    for diffusion, f in ((ks.Diffusion(**model), "x > a"), (free, "(x > a) + 2*(x < 0)")):
        with pytest.raises(ks.InputError, match="two jumps or kinks meet at x = 0,"):
            diffusion.compile("value", f, wrt="a").run(**point)


@pytest.mark.parametrize("model", [{"b": "-sign(x)"}, {"b": "0.7 - x", "lower": 0, "reflect": "lower"}])
def test_a_density_is_not_differentiated_in_a_start_on_a_site(model):
    with pytest.raises(ks.InputError, match="not available with x0 on a wall, or on a jump"):
        ks.Diffusion(sigma=1, **model).compile("density_dx").run(0, 1, z=0.5)
