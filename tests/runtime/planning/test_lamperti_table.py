"""The table of w = ∫ dx/σ, for a σ that is no power law."""

import collections
import functools
import itertools

import numpy as np
import pde
import pytest
from kernels import Planned, planned
from scipy.integrate import quad
from support import MAY_BE_UNEVEN, MAY_BE_UNRESOLVED, agrees, corrected, precise, spoil

import killedsde as ks
from killedsde.runtime.native import layout as at
from killedsde.runtime.planning import table
from killedsde.runtime.sampling.run import Run

SURFACE = {"t": [0, 0.5, 1], "x": [0.6, 0.9, 1.1, 1.6]}
SURFACE["values"] = [[0.35, 0.25, 0.2, 0.22], [0.3, 0.24, 0.21, 0.2], [0.28, 0.22, 0.2, 0.2]]
MODELS = {
    "wave": {"b": "m*x", "sigma": "0.6 + s*sin(2*x + t)", "lower": "0.5 + 0.2*t", "params": {"m": 0.1, "s": 0.2}},
    "surface": {"b": "m*x", "sigma": "vol*x", "lower": 0.7, "params": {"m": 0.1, "vol": SURFACE}},
}
REQUESTS = {
    "wave": {"quantity": "value", "f": "max(x - 1, 0)", "wrt": "s"},
    "surface": {"quantity": "value", "f": "max(x - 1, 0)"},
}
EACH = pytest.mark.parametrize("name", MODELS)
PLACES, H = np.array([0.71, 0.8, 0.95, 1.3, 2.2]), 1e-5


@functools.cache
def compiled(name):
    params = {key: ks.Table(**value) if key == "vol" else value for key, value in MODELS[name]["params"].items()}
    return ks.Diffusion(**MODELS[name] | {"params": params}).compile(**REQUESTS[name])


@functools.cache
def mapped(name):
    return planned(compiled(name), x0=1, T=1)


def formula(name, role, **params):
    return pde.Formula(MODELS[name][role], MODELS[name]["params"] | params)


def lamperti(name, t, **params):
    sigma, edges = formula(name, "sigma", **params), [formula(name, "lower")(t), *PLACES]
    pieces = itertools.pairwise(edges)
    return np.cumsum([quad(lambda x: 1 / sigma(t, x), *ends, points=SURFACE["x"], epsabs=1e-13)[0] for ends in pieces])


@EACH
@pytest.mark.parametrize("t", [0.03, 0.77])
def test_the_map_its_inverse_and_the_drift(name, t):
    model, w, sigma = mapped(name), lamperti(name, t), formula(name, "sigma")
    assert model.probe(("start",), {at.AT_TIME: t, at.STATE: PLACES}, [at.AT])[0] == pytest.approx(w, abs=1e-10)
    x, drift = model.probe(("frame", "coefficients"), {at.AT_TIME: t, at.AT: w}, [at.STATE, at.DRIFT])
    assert x == pytest.approx(PLACES, abs=1e-10)
    changes = lamperti(name, t + H) - lamperti(name, t - H) - (sigma(t, x + H) - sigma(t, x - H)) / 2
    assert drift == pytest.approx(formula(name, "b")(t, x) / sigma(t, x) + changes / (2 * H), abs=1e-7)


def test_its_derivative_in_a_parameter():
    found = mapped("wave").probe(("start",), {at.AT_TIME: 0.4, at.STATE: PLACES}, [at.AT], tangents=True)[0, 1]
    exact = (lamperti("wave", 0.4, s=0.2 + H) - lamperti("wave", 0.4, s=0.2 - H)) / (2 * H)
    assert found == pytest.approx(exact, abs=1e-7)


def test_it_is_not_read_beyond_its_end():
    assert np.isnan(mapped("wave").probe(("frame", "coefficients"), {at.AT_TIME: 0.4, at.AT: 1e6}, [at.STATE])).all()


POINT = {"x0": [0.75, 1.1], "T": 0.8}


@functools.cache
def truth(name):
    return pde.answer(MODELS[name], REQUESTS[name], POINT, corners=[1], far=(None, 7), rtol=1e-5)


@EACH
def test_against_the_solver(name):
    assert precise(compiled(name), POINT, truth(name))


@EACH
@MAY_BE_UNRESOLVED
@MAY_BE_UNEVEN
def test_a_spoilt_guide_is_corrected(monkeypatch, name):
    spoil(monkeypatch, compiled(name), m=0.4 if name == "wave" else 0.2)
    assert corrected(compiled(name).run(**POINT, paths=2**16, seed=1), truth(name))


def test_the_plain_chain_needs_the_right_map(monkeypatch):
    run = functools.partial(compiled("surface").run, **POINT, paths=2**16, seed=1, guide=False)
    assert agrees(run(), truth("surface"), 1e-3)
    monkeypatch.setattr(table, "KEPT", collections.deque())
    monkeypatch.setattr(table, "_TO_SERIES", 1.1 * table._TO_SERIES)
    assert not agrees(run(), truth("surface"), 1e-3)


def test_sets_and_calls_with_one_sigma_share_its_table(monkeypatch):
    builds, build = [], table.Table.build
    monkeypatch.setattr(table.Table, "build", lambda *given: builds.append(1) or build(*given))
    monkeypatch.setattr(table, "KEPT", collections.deque(maxlen=3))
    run = functools.partial(compiled("wave").run, 1, 1, paths=256, seed=1, threads=1)
    alone = run(params={"m": 0.12}).mean
    first = len(builds)
    run(params={"m": [0.115, 0.11, 0.1]})
    assert run(params={"m": 0.12}).mean == alone and len(builds) == first
    assert run(params={"m": 0.12, "s": 0.21}).mean != alone and len(builds) > first


@pytest.mark.parametrize("centre, width", [(0.5, 0.05), (0.47, 0.002), (1.31, 0.0005)])
def test_a_narrow_dip_of_sigma_is_not_stepped_over(monkeypatch, centre, width):
    def inverse(x):
        return 1 / (1 - 0.5 * np.exp(-(((x - centre) / width) ** 2)))

    def stop(run, task, plan, *_):
        raise Planned(plan.model)

    monkeypatch.setattr(Run, "estimate", stop)
    with pytest.raises(Planned) as caught:
        dipping().run(1, 1, params={"c": centre, "w": width})
    exact = quad(inverse, 0, 2, points=centre + width * np.array([-6, -1, 0, 1, 6]), epsabs=1e-13)[0]
    found = caught.value.args[0].probe(("frame",), {at.AT_TIME: 0.0}, [at.WIDTH])[0, 0]
    assert found == pytest.approx(exact, abs=1e-10) and exact > 2 + width


@functools.cache
def dipping():
    return ks.Diffusion(0, "1 - 0.5*exp(-((x - c)/w)^2)", lower=0, upper=2).compile("survival")
