"""The plain chain that hands its derivatives on from step to step, and at last to the payoff's slope."""

import functools
import math

import numpy as np
import pytest
from kernels import FROZEN, planned
from scipy.stats import norm
from support import gauss

import killedsde as ks
from killedsde.runtime.chain import steps
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import stage
from killedsde.runtime.sampling import blocks

#: With σ = 1 and the lower barrier at 0, w is x.
CURVED = {"b": "k*sin(2*x + t)", "sigma": 1, "lower": 0, "upper": "2 + g*t", "discount": "c*x^2"}
CURVED["params"] = {"k": 1.0, "g": 0.3, "c": 0.5}
#: A call spread of width e, and a step of height h that is as good as a jump, though its formula is smooth.
SPREAD = "min(max((x - 1)/e, 0), 1) + h*tanh(1e9*(x - 0.5))"


@functools.cache
def curved(quantity):
    return ks.Diffusion(**CURVED).compile(quantity, "1 + x^2")


@functools.cache
def spread():
    return ks.Diffusion(0, 1, params={"e": 1.0, "h": 0.0}).compile("delta", SPREAD)


def with_job(monkeypatch, run):
    """The result, and the job that its last block belonged to."""
    jobs = []

    def simulate(module, job, block, whole=blocks.simulate):
        jobs.append(job)
        return whole(module, job, block)

    with monkeypatch.context() as patch:
        patch.setattr(blocks, "simulate", simulate)
        return run(), jobs[-1]


@pytest.mark.parametrize("by_parts, p, a", [(0, 1, 0), (1, 1, 0), (1, 0, 1), (1, 0.7, -2)])
@pytest.mark.parametrize("start", [0.02, 0.5])
def test_a_step_means_the_same_after_the_transfer(by_parts, p, a, start):
    """∫ (P·K + A·∂ₓK)·u = ∫ (new P)·u + (new A)·u', for a u that is 0 on the barriers."""
    model = planned(curved("delta"), x0=1, T=1).having({slots.BY_PARTS: by_parts})
    calls = "frame", "coefficients"
    begin = {at.AT_TIME: 0.4, at.AT: start, at.SLOPE_LIMIT: 9.0, at.TREND_LIMIT: 9.0}
    rows = dict(zip(FROZEN[:5], model.probe((*calls, "freeze"), begin, FROZEN[:5]), strict=True))
    xi, weights = gauss(0, 1, 80)
    rows |= {at.POSITION: start, at.P: p, at.A: a, at.SPAN: 0.15, at.AT_TIME: 0.55, at.AT: xi}
    rows |= {at.ELL: 0.8, at.STAY: 1.0, at.VOLUME: 1.0, at.SURVIVES: 1.0}
    (whole,) = model.probe((*calls, "step"), rows, [at.NEW_P])
    new_p, new_a, width = model.probe((*calls, "transfer"), rows, [at.NEW_P, at.NEW_A, at.WIDTH])
    u = xi * (1 - xi) * np.exp(xi)
    slope = (1 - xi - xi**2) * np.exp(xi) / width
    assert weights @ (new_p * u + new_a * slope) == pytest.approx(weights @ (whole * u), abs=1e-12)
    assert by_parts == (abs(weights @ (new_a * slope)) > 1e-4)


@stage(reads=[], writes=[at.NEW_A])
def forgetful(lanes, constants, count):
    for i in range(count):
        lanes[at.NEW_A + i] = 0.0


@pytest.mark.parametrize("quantity", ["value", "delta"])
def test_it_finds_the_guides_answer_and_needs_its_second_weight(monkeypatch, quantity):
    """The payoff is not 0 on the barriers, and one start is next to them."""
    point = {"x0": [0.01, 0.9], "T": 0.6}
    exact = curved(quantity).run(**point, rtol=1e-6, seed=1).mean
    run = functools.partial(curved(quantity).run, **point, guide=False, paths=2**16, seed=1, threads=1)
    found, job = with_job(monkeypatch, run)
    assert job.by_parts and np.all(abs(found.mean - exact) < 4 * found.stderr)
    assert np.all(found.stderr < 0.02 * abs(exact).max())
    monkeypatch.setattr(steps, "step", lambda *given, whole=steps.step: (*whole(*given), forgetful))
    assert np.any(abs(run().mean - exact) > 6 * found.stderr)


def test_a_long_stay_in_a_corridor_is_left_to_the_first_step(monkeypatch):
    """By parts, the delta of this value of 1e-5 would scatter by a third."""
    still = {"g": 0, "k": 0, "c": 0}
    run = functools.partial(curved("delta").run, 0.4, 10, params=still, guide=False, paths=2**14, seed=1, threads=1)
    found, job = with_job(monkeypatch, run)
    x, weights = gauss(0, 2, 20)
    first_mode = weights @ ((1 + x**2) * np.sin(np.pi * x / 2)) * math.exp(-10 * np.pi**2 / 8)
    assert not job.by_parts
    assert found.mean == pytest.approx(first_mode * np.pi / 2 * math.cos(0.2 * np.pi), rel=0.1)


@pytest.mark.parametrize("e, h, by_parts", [(1, 0, True), (1e-5, 0, False), (1, 0.1, False)])
def test_a_slope_that_paths_would_miss_is_not_relied_on(monkeypatch, e, h, by_parts):
    run = functools.partial(spread().run, 0.8, 1, params={"e": e, "h": h}, guide=False, paths=2**15, seed=1, threads=1)
    found, job = with_job(monkeypatch, run)
    exact = (norm.cdf(0.2 + e) - norm.cdf(0.2)) / e + 2 * h * norm.pdf(0.3)
    assert job.by_parts == by_parts
    assert math.isclose(found.mean, exact, abs_tol=4 * found.stderr) and found.stderr < 0.005
