"""Reflecting walls."""

import functools

import numpy as np
import pde
import pytest
import sympy as sp
from kernels import identity_error, insert, massless, planned, t, x
from scipy.stats import norm
from support import MAY_BE_UNEVEN, MAY_BE_UNRESOLVED, agrees, corrected, precise, spoil

import killedsde as ks

BOX = {"b": "m - x + t*x", "sigma": 1, "lower": 0, "upper": "a - 0.4*t", "reflect": "both", "discount": "0.3*x"}
BOX["params"] = {"m": 0.8, "a": 1.5}
HALF = {"b": "m - k*x", "sigma": "s", "lower": "L", "upper": "U", "reflect": "upper"}
HALF["params"] = {"m": 0.8, "k": 1.0, "s": 0.6, "L": 0.0, "U": 1.0}
PAID = {"f": "cos(x)", "rebate": "1 + t", "running": "x"}
ASKED = {
    "box gamma": (BOX, {"quantity": "gamma", "f": "cos(2*x)"}),
    "value": (HALF, {"quantity": "value", **PAID}),
    "density": (HALF, {"quantity": "density"}),
}
WALLS = (0, 1.0), (1, -1.0)


@functools.cache
def compiled(name):
    model, request = ASKED[name]
    return ks.Diffusion(**model).compile(**request)


def truth(name, point):
    return pde.answer(*ASKED[name], point, rtol=1e-6, atol=1e-8)


def box_error(start, order, sites):
    v = 2 + sp.sin(t) + sp.cos(sp.pi * x / (1.5 - 0.4 * t))
    return identity_error(planned(compiled("box gamma"), x0=0.5, T=1), BOX, v, start, order, sites)


@pytest.mark.parametrize("start", [0.1, 0.85])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_step_between_a_still_wall_and_a_moving_one(order, start):
    assert box_error(start, order, WALLS) < 1e-6 * 10**order


@pytest.mark.parametrize("kept", WALLS)
def test_it_fails_without_either_mass(kept):
    assert box_error(0.5, 0, [kept]) > 1e-4


def test_reflected_brownian_motion_with_drift():
    m, z = 0.7, np.array([1.0, 0.99, 0.5, -0.5])
    point = {"x0": 0.7, "T": 1, "z": z, "params": {"m": m, "k": 0, "s": 1, "L": -9}}
    y, start = 1 - z, 0.3
    exact = norm.pdf(y - start + m) + np.exp(-2 * m * y) * (norm.pdf(y + start - m) + 2 * m * norm.sf(y + start - m))
    assert precise(compiled("density"), point, exact)


@pytest.mark.parametrize(
    "name, point",
    [
        ("value", {"x0": [0.01, 0.5, 0.999, 1]}),
        ("box gamma", {"x0": [0.05, 0.7, 1.4]}),
        ("density", {"x0": 0.8, "z": [0.2, 0.9, 1]}),
        ("density", {"x0": 1, "z": [0.2, 0.9, 1]}),
    ],
)
def test_against_the_solver(name, point):
    point = point | {"T": 0.6}
    assert precise(compiled(name), point, truth(name, point))


def test_a_derivative_on_the_wall_itself():
    name, point = "box gamma", {"x0": 0, "T": 0.6}
    expected = truth(name, point)
    assert agrees(compiled(name).run(**point, paths=2**14, seed=1), expected, 1e-3 * abs(expected))


def test_the_plain_chain_has_no_slope_on_an_upper_wall():
    """There a short step's move is below the rounding of its place."""
    delta = ks.Diffusion(**HALF).compile("delta", "x")
    assert agrees(delta.run([1, 1 - 1e-8], 1, paths=2**14, seed=1, guide=False), 0, 0.03)


def test_paths_last_between_walls_for_a_long_time():
    point = {"x0": 0.3, "T": 20, "params": {"m": 0, "k": 0, "s": 1}}
    walled = ks.Diffusion(**HALF | {"reflect": "both"}).compile("value", "x")
    assert precise(walled, point, 0.5)


@pytest.mark.parametrize("name", ["value", "density"])
@MAY_BE_UNRESOLVED
@MAY_BE_UNEVEN
def test_a_spoilt_guide_is_corrected(monkeypatch, name):
    point = {"x0": 0.7, "T": 0.6, "params": {"m": 1.4}} | ({"z": 0.3} if name == "density" else {})
    spoil(monkeypatch, compiled(name), m=1.6)
    assert corrected(compiled(name).run(**point, paths=2**17, seed=1), truth(name, point))


def test_the_plain_chain_needs_the_mass(monkeypatch):
    point = {"x0": 0.9, "T": 0.6, "params": {"m": 1.4}}
    run = functools.partial(compiled("value").run, **point, paths=2**17, seed=1, guide=False)
    assert agrees(run(), truth("value", point), 0.01)
    insert(monkeypatch, massless)
    assert not agrees(run(), truth("value", point), 0.01)


def test_bad_walls():
    with pytest.raises(ks.InputError, match="no upper barrier"):
        ks.Diffusion(0, 1, lower=0, reflect="both")
    with pytest.raises(ks.InputError, match="a wall is none"):
        ks.Diffusion(0, 1, lower=0, reflect="lower").compile("value", "x", knock="in")
    with pytest.raises(ks.InputError, match="walls meet at t = 3.75"):
        compiled("box gamma").run(0.5, 4)
    with pytest.raises(ks.InputError, match="lower wall jumps over paths at t = 0.5"):
        ks.Diffusion(0, 1, lower="0.3*(t > 0.5)", reflect="lower").compile("value", "x").run(1, 1)
