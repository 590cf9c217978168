"""The identity that a step obeys at walls, singular ends and sites, and ways to break a step.

With σ = 1 and the first end at 0, w is x. For any v that meets the conditions at the ends,

    v(0, x) = ∫ q·v at Δ + ∫∫ (defect·v − q·(∂ₜ + 𝓛)v) + ∫ Σ mass·v
"""

import functools
import itertools

import numpy as np
import pytest
import sympy as sp
from scipy.special import roots_jacobi
from support import gauss

from killedsde.runtime.chain import steps
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import BREAK
from killedsde.runtime.native.jit import stage
from killedsde.runtime.native.module import Model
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
    rows |= {at.STAY: stay, at.ELL: ell, at.VOLUME: 1.0, at.SURVIVES: 1.0, at.SUNK_LOW: 0.0, at.SUNK_HIGH: 0.0}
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


@stage(reads=[at.SITE, at.VOLUME], writes=[at.VOLUME])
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
