"""The paper's lemmas by quadrature, which has no noise."""

import functools

import misprints
import numpy as np
import pytest
import sympy as sp
from support import CASES, estimator, gauss

from killedsde.symbolic import inputs
from killedsde.symbolic.lamperti.coordinates import Frame, Place
from killedsde.symbolic.paper import reflection
from killedsde.symbolic.reading import Reading

X, Y, TIME = 0.3, 0.25, 0.4
YS, WEIGHTS = gauss(0, 5, 200)


def sigma(x):
    return 0.6 + 0.15 * np.sin(1.5 * x)


def g(variance, u):
    return np.exp(-u * u / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def numeric(expression):
    return sp.lambdify(sp.symbols("x y s Delta"), expression.subs("L", 0), ["scipy", "numpy"], cse=True)


def fresh(quantity):
    return {name: numeric(weight) for name, weight in estimator("wavy", quantity, "reflection").weights.items()}


weights = functools.cache(fresh)


def kernel(weight, x, y, dt):
    return sum(weight(x, y, s, dt) * g(sigma(x) ** 2 * dt, y - s * x) for s in (-1, 1)) / 2


def expect(weight, function, x=X):
    return WEIGHTS @ (kernel(weight, x, YS, TIME) * function(YS))


def in_x(function, step=1e-3):
    near, far = (function(X + k * step) - function(X - k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def f(y):
    return np.cos(y) + y


def f_slope(y):
    return 1 - np.sin(y)


def test_the_model_is_the_one_written_here():
    assert CASES["wavy"]["model"]["sigma"] == "0.6+0.15*sin(1.5*x)"


def test_duality():
    """E[f'(y)·H] = E[f(y)·I(H)] on the whole line."""
    reading = Reading(estimator("wavy", "value", "reflection")._request.problem, ())
    frame = Frame(reading._sheet, estimator("wavy", "value", "reflection")._request.problem, 0, "")
    x, y, s = sp.symbols("x y s")
    start, end = Place(frame, x, "x"), Place(frame, y, "y")
    step = reflection.Weights(start, end, s, (end.w - s * start.w) / reflection.volatility(start), inputs.row.dt, False)
    H = step.b * step.Z + step.a
    plain, integrated = (numeric(reading._expand(value)) for value in (H, step.I(H)))
    ys, ws = gauss(-5, 5, 200)
    for coin in (-1, 1):
        density = ws * g(sigma(X) ** 2 * TIME, ys - coin * X)
        left = density @ (f_slope(ys) * plain(X, ys, coin, TIME))
        assert left == pytest.approx(density @ (f(ys) * integrated(X, ys, coin, TIME)), abs=1e-10)
        assert abs(left) > 0.01


@pytest.mark.parametrize("last", ["", "_last"])
def test_backward_transfer(last):
    w = weights("mean_slope")
    moved = in_x(lambda x: expect(w["backward_exchange" + last], f, x))
    boundary = f(0) * kernel(w["backward_boundary" + last], X, 0.0, TIME)
    right = moved + expect(w["backward_correction" + last], f) + boundary
    assert expect(w["theta" + last], f_slope) == pytest.approx(right, abs=1e-9)


@pytest.mark.parametrize("last", ["", "_last"])
def test_forward_transfer(last):
    w = weights("delta")
    boundary = f(0) * kernel(w["forward_boundary" + last], X, 0.0, TIME)
    right = expect(w["forward_exchange" + last], f_slope) + expect(w["forward_correction" + last], f) + boundary
    assert in_x(lambda x: expect(w["theta" + last], f, x)) == pytest.approx(right, abs=1e-9)


def merging(w, name, last):
    """The two sides of a merging identity."""
    u, du = gauss(0, TIME, 400)
    integrand = kernel(w["backward_boundary"], X, 0.0, u) * kernel(w["backward_exchange" + last], 0.0, Y, TIME - u)
    density = g(sigma(0) ** 2 * TIME, Y + X * sigma(0) / sigma(X))
    return du @ (u ** (name == "merged_ibp") * integrand), w[name + last](X, Y, 1, TIME) * density


MERGED = {
    ("merged_transfer", ""): 3.589897378,
    ("merged_ibp", ""): 0.655117117,
    ("merged_transfer", "_last"): -1.742865484,
    ("merged_ibp", "_last"): -0.271575539,
}


@pytest.mark.parametrize("key", MERGED)
def test_merging(key):
    convolution, weight = merging(weights("mean_slope"), *key)
    assert weight == pytest.approx(convolution, abs=1e-9)
    assert weight == pytest.approx(MERGED[key], abs=1e-9)


@pytest.mark.parametrize("row, broken", [(1, [1, 1, 1, 1]), (2, [1, 1, 0, 0]), (3, [0, 0, 0, 1]), (4, [0, 1, 0, 1])])
def test_each_misprint_breaks_merging(row, broken):
    with misprints.printed(row):
        w = fresh("mean_slope")
    assert [abs(np.subtract(*merging(w, *key))) > 1e-4 for key in MERGED] == broken
