"""The default scheme's compiled kernels, without noise. With σ = 1 and a barrier at 0, w is x.

For any v that vanishes on the barriers, a proxy q and its defect must give

    v(0, x) = ∫ q·v at Δ + ∫∫ (defect·v − q·(∂ₜ + 𝓛)v)

and so must their derivatives in x and in the parameters.
"""

import functools

import numpy as np
import pytest
import sympy as sp
from support import gauss, model_of

import killedsde as ks
from killedsde.runtime.native import layout as at

t, x, k, a = sp.symbols("t x k a")
VALUES = {"k": 2.0, "a": 1.5}
MODELS = {
    "free": {"b": "sin(k*x)+0.3*t*x", "discount": "0.2*x+a*t"},
    "one barrier": {"b": "cos(k*x)-x*t-x", "lower": 0, "discount": "a*x^2"},
    "moving corridor": {"b": "cos(k*x)-x+t^2", "lower": 0, "upper": "a*exp(-t)"},
}
START, LENGTH = 0.4, 0.15
FROZEN = at.FROZEN_DRIFT, at.FROZEN_DECAY, at.FROZEN_WIDTH, at.KAPPA, at.ETA
EACH = pytest.mark.parametrize("name", MODELS)


@functools.cache
def chain(name, quantity, wrt=None):
    options = {} if quantity.startswith("density") else {"f": "x"}
    return model_of(ks.Diffusion(sigma=1, **MODELS[name], params=VALUES).compile(quantity, wrt=wrt, **options))


def kernel(model, start, span, end, stay, ell, order=0):
    """∂ₓ^order of stay·q + ell·defect, as a density in ξ, by [bank, point]. The places are in ξ too."""
    time, calls = START * (-1 if model.facts.adjoint else 1), ("frame", "coefficients")
    limits = {at.SLOPE_LIMIT: 9.0, at.TREND_LIMIT: 9.0}
    frozen = model.probe((*calls, "freeze"), {at.AT_TIME: time, at.AT: start} | limits, FROZEN[:3], True)
    line = model.probe((*calls, "freeze"), {at.AT_TIME: time, at.AT: start} | limits, FROZEN[3:])
    rows = dict(zip(FROZEN, [*frozen, *line], strict=True))
    rows |= {row: float(order == n) for n, row in enumerate((at.P, at.A, at.B))}
    rows |= {at.POSITION: start, at.SPAN: span, at.AT_TIME: time + span, at.AT: end, at.STAY: stay, at.ELL: ell}
    return model.probe((*calls, "step"), rows | {at.VOLUME: 1.0, at.SURVIVES: 1.0}, [at.NEW_P], True)[0]


def sides(name, model, start, order, ell=1.0):
    """The two sides of the identity: for the kernel, or for its tangents if it has any."""
    given, arrow = MODELS[name], -1 if model.facts.adjoint else 1
    b, c, width = (sp.sympify(given.get(key, usual)) for key, usual in (("b", 0), ("discount", 0), ("upper", 1)))
    v = (2 + sp.sin(x + t)) * (x if "lower" in given else 1) * (width - x if "upper" in given else 1)
    flow = -(b * v).diff(x) if model.facts.adjoint else b * v.diff(x) - c * v
    r = arrow * v.diff(t) + v.diff(x, 2) / 2 + flow

    def jets(expression):
        """At a fixed ξ: the value, and its derivatives in the parameters."""
        fixed = expression.subs(x, x * width)
        return sp.lambdify((t, x), [e.subs(VALUES) for e in (fixed, fixed.diff(k), fixed.diff(a))][: model.facts.banks])

    def integral(function, span, stay, ell):
        reach = 11 * span**0.5 / float(width.subs(VALUES).subs(t, START + arrow * span))
        low, high = 0 if "lower" in given else -np.inf, 1 if "upper" in given else np.inf
        xi, weights = rule(max(start - reach, low), min(start + reach, high))
        found, values = kernel(model, start, span, xi, stay, ell, order), function(START + arrow * span, xi)
        tangents = [found[n] * values[0] + found[0] * values[n] for n in range(1, len(values))]
        return np.array(tangents or [found[0] * values[0]]) @ weights

    value, residual = jets(v), jets(r)
    total = integral(value, LENGTH, 1.0, 0.0)
    for root, weight in zip(*gauss(0, LENGTH**0.5, 60), strict=True):
        total += 2 * root * weight * (integral(value, root**2, 0.0, ell) - integral(residual, root**2, 1.0, 0.0))
    exact = jets(v.diff(x, order))(START, start)
    return total, np.array(exact[1:] or exact)


def rule(low, high, unit=gauss(0, 1, 120)):  # noqa: B008
    return low + (high - low) * unit[0], (high - low) * unit[1]


@EACH
@pytest.mark.parametrize("start", [0.05, 0.6])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_step_and_its_derivatives_in_x(name, order, start):
    found, exact = sides(name, chain(name, "gamma"), start, order)
    assert found == pytest.approx(exact, abs=1e-7 * 10**order)


@EACH
@pytest.mark.parametrize("start", [0.05, 0.6])
@pytest.mark.parametrize("order", [0, 1])
def test_an_adjoint_step(name, order, start):
    found, exact = sides(name, chain(name, "density_dz"), start, order)
    assert found == pytest.approx(exact, abs=1e-6)


@EACH
@pytest.mark.parametrize("order", [0, 1])
def test_tangents_in_the_parameters(name, order):
    found, exact = sides(name, chain(name, "delta", ("k", "a")), 0.3, order)
    assert found.shape == (2,) and found == pytest.approx(exact, abs=1e-6)


@EACH
@pytest.mark.parametrize("quantity, wrt", [("gamma", None), ("density_dz", None), ("delta", ("k", "a"))])
def test_they_fail_without_the_defect(name, quantity, wrt):
    found, exact = sides(name, chain(name, quantity, wrt), 0.3, 0, ell=0.0)
    assert abs(found - exact).max() > 1e-4


@pytest.mark.parametrize("quantity", ["gamma", "density_dz"])
@pytest.mark.parametrize("name", ["one barrier", "moving corridor"])
def test_no_weight_blows_up_at_the_barrier(name, quantity):
    for length in (1e-3, 1e-6, 1e-9):
        for start, end in ((1e-3, 0.5), (0.4, 1e-3), (0.7, 1.3), (2, 0.1)):
            sampled = np.exp(-((end - start) ** 2) / 2) / (2 * np.pi * length) ** 0.5
            weight = kernel(chain(name, quantity), start * length**0.5, length, end * length**0.5, 1.0, 1.0)
            assert 0 < abs(weight[0, 0]) < 100 * sampled
