"""Reflecting walls. The identity here also serves singular ends and sites.

With σ = 1 and the first end at 0, w is x. For any v that meets the conditions at the ends,

    v(0, x) = ∫ q·v at Δ + ∫∫ (defect·v − q·(∂ₜ + 𝓛)v) + ∫ Σ mass·v
"""

import functools
import itertools

import numpy as np
import pde
import pytest
import sympy as sp
from scipy.special import roots_jacobi
from scipy.stats import norm
from support import agrees, gauss
from test_spoilt_guides import corrected, spoil

import killedsde as ks
from killedsde.runtime.chain import steps
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.jit import stage
from killedsde.runtime.native.module import Model
from killedsde.runtime.native.records import BREAK
from killedsde.runtime.sampling import blocks

t, x = sp.symbols("t x")
START, LENGTH, HAIR = 0.4, 0.15, 1e-9
FROZEN = at.FROZEN_DRIFT, at.FROZEN_DECAY, at.FROZEN_WIDTH, at.KAPPA, at.ETA, at.SECANT, at.PUSH_LOW, at.PUSH_HIGH
rule = functools.cache(roots_jacobi)


class Planned(Exception):
    pass


def planned(estimator, **point):
    """Its routines with the tables of a run, ready to be probed."""

    def stop(module, job, block):
        raise Planned(Model(module, job.data))

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Planned) as caught:
        patch.setattr(blocks, "simulate", stop)
        estimator.run(**point, paths=64, guide=False, threads=1)
    return caught.value.args[0]


def kernel(model, start, span, end, stay, ell, order=0, site=0.0, near=(0.0, 0.0, 0.0)):
    """∂ₓ^order of stay·q + ell·defect as a density in ξ, or of the mass at a site. The places are in ξ too.

    `near` is the break that the proxy allows for: its place at the start, its speed and its leap.
    """
    calls, limits = ("frame", "coefficients"), {at.SLOPE_LIMIT: 9.0, at.TREND_LIMIT: 9.0}
    frozen = model.probe((*calls, "freeze"), {at.AT_TIME: START, at.AT: start} | limits, FROZEN)
    rows = dict(zip(FROZEN, frozen, strict=True))
    rows |= {row: float(order == n) for n, row in enumerate((at.P, at.A, at.B))}
    rows |= {at.POSITION: start, at.SPAN: span, at.AT_TIME: START + span, at.AT: end, at.SITE: site}
    rows |= dict(zip((at.FROZEN_BREAK, at.BREAK_RATE, at.LEAP), near, strict=True)) | {at.BREAK_SHIFT: near[1] * span}
    if site >= BREAK:
        rows[at.BELOW_DRIFT] = model.probe(calls, rows | {at.AT: end - HAIR}, [at.DRIFT])[0]
        rows[at.AT] = end + HAIR
    rows |= {at.STAY: stay, at.ELL: ell, at.VOLUME: 1.0, at.SURVIVES: 1.0}
    return model.probe((*calls, "step"), rows, [at.NEW_P])[0]


def identity_error(model, given, v, start, order, sites=(), powers=(0, 0), ell=1.0, **near):
    """`sites` are pairs of ξ, as a formula in t, and kind. The density goes as these `powers` at the ends."""
    b, c, width = (
        sp.sympify(given.get(key, usual), dict(given["params"]))
        for key, usual in (("b", 0), ("discount", 0), ("upper", 1))
    )
    r = v.diff(t) + v.diff(x, 2) / 2 + b * v.diff(x) - c * v
    value, residual, exact = (sp.lambdify((t, x), e.subs(x, x * width)) for e in (v, r, v.diff(x, order)))
    places, width = sp.lambdify(t, [place for place, _ in sites]), sp.lambdify(t, width)
    last = 1 if "upper" in given else np.inf

    def integral(function, span, stay, ell):
        reach, total = 9 * span**0.5 / width(START + span), 0.0
        ends = max(start - reach, 0), min(start + reach, last)
        for low, high in itertools.pairwise(np.unique(np.clip([*ends, *places(START + span)], *ends))):
            left, right = powers[0] * (low == 0), powers[1] * (high == last)
            u, weights = rule(50, right, left)
            xi, weights = low + (high - low) * (u + 1) / 2, weights / (1 + u) ** left / (1 - u) ** right
            found = kernel(model, start, span, xi, stay, ell, order, **near) * function(START + span, xi)
            total += (high - low) / 2 * weights @ found
        return total

    total = integral(value, LENGTH, 1.0, 0.0)
    for root, weight in zip(*gauss(0, LENGTH**0.5, 80 if order == 2 else 40), strict=True):
        span = root**2
        inner = integral(value, span, 0.0, ell) - integral(residual, span, 1.0, 0.0)
        for place, (_, kind) in zip(places(START + span), sites, strict=True):
            inner += kernel(model, start, span, float(place), 0.0, ell, order, kind, **near)[0] * value(
                START + span, place
            )
        total += 2 * root * weight * inner
    return abs(total - exact(START, start))


@stage
def massless(lanes, constants, count):
    for i in range(count):
        if lanes[at.SITE + i] != 0.0:
            lanes[at.VOLUME + i] = 0.0


def insert(monkeypatch, extra, after=None):
    """A stage, by default just before the step is weighed."""

    def step(*arguments, whole=steps.step):
        calls = whole(*arguments)
        cut = calls.index(after) + 1 if after else calls.index("step")
        return *calls[:cut], extra, *calls[cut:]

    monkeypatch.setattr(steps, "step", step)


def precise(estimator, point, truth, rtol=1e-4):
    """Right to this share of the largest value, with no warning."""
    tol = rtol * np.max(np.abs(truth))
    result = estimator.run(**point, tol=tol, paths=2**18, seed=1)
    return agrees(result, truth, 1.01 * tol, slack=tol / 100) and not result.warnings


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


@pytest.mark.parametrize("name", ["value", "density"])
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
