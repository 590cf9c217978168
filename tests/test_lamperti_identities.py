"""The default scheme's kernels, without noise. With σ = 1 and a barrier at 0, w is x."""

import functools

import mpmath
import numpy as np
import pytest
import sympy as sp
from support import gauss

import killedsde as ks
from killedsde.symbolic import inputs
from killedsde.symbolic.functions import standard

t, x = sp.symbols("t x")
MODELS = {
    "free": {"b": "sin(x)+0.3*t*x", "discount": "0.2*x+t"},
    "one barrier": {"b": "cos(2*x)-x*t-x", "lower": 0, "discount": "x^2"},
    "moving corridor": {"b": "cos(2*x)-x+t^2", "lower": 0, "upper": "1.5*exp(-t)"},
}


@functools.cache
def kernels(quantity, modules="mpmath", **model):
    """name → a function of (x, y, ζ, Δ, ℓ), run from the list of assignments that is derived."""
    payoff = "x>1" if quantity in ("delta", "mean_slope") else None
    weights = ks.Diffusion(sigma=1, **model).compile(quantity, payoff).weights
    fixed = {inputs.SLOPE_LIMIT: 9, inputs.TREND_LIMIT: 9, inputs.SIGN: 1, inputs.LOWER: 0, inputs.UPPER: 2}
    fixed |= {inputs.X0: 0, inputs.WINDOW: 1}
    steps = [*fixed.items(), *((symbol, standard(value)) for symbol, value in weights._sheet.values.items())]
    arguments = inputs.POSITION, sp.Symbol("w_1"), inputs.TIME, inputs.DT, inputs.ELL
    return {
        name: sp.lambdify(arguments, value, modules, cse=lambda value: (steps, value))
        for name, value in weights._weights.items()
    }


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(40):
        yield


POINT = tuple(map(mpmath.mpf, (0.3, 0.45, 0.2, 0.1)))


def slope(function, index, order=1):
    return mpmath.diff(function, POINT, [order * (k == index) for k in range(4)])


@pytest.mark.parametrize("name", MODELS)
def test_a_jump_adds_what_the_proxy_fails_the_forward_equation_by(name):
    model = MODELS[name]
    k = kernels("mean_slope", **model)
    b, c = (sp.lambdify((t, x), sp.sympify(model.get(key, 0)), "mpmath") for key in ("b", "discount"))

    def q(*point):
        return k["theta_last"](*point, 0)

    _, y, start, length = POINT
    flow = slope(lambda *p: b(p[2] + p[3], p[1]) * q(*p), 1)
    defect = slope(q, 1, 2) / 2 - flow - c(start + length, y) * q(*POINT) - slope(q, 3)
    assert abs(defect) > 1e-3
    assert float(k["theta"](*POINT, 1) - q(*POINT)) == pytest.approx(float(defect), abs=1e-12)


@pytest.mark.parametrize("last", ["", "_last"])
@pytest.mark.parametrize("name", MODELS)
def test_backward_transfer(name, last):
    k = kernels("mean_slope", **MODELS[name])
    left = -slope(lambda *p: k["theta" + last](*p, 0.7), 1)
    right = k["backward_correction" + last](*POINT, 0.7) + slope(lambda *p: k["backward_exchange" + last](*p, 0.7), 0)
    assert float(left) == pytest.approx(float(right), abs=1e-12)


@pytest.mark.parametrize("start", [0.02, 0.6])
def test_one_step_keeps_a_harmonic_function_and_its_slope(start):
    """u = x³ + x vanishes at the barrier, and u(X) is a martingale."""
    k = kernels("delta", "numpy", b="-x/(x^2+1/3)", lower=0)
    rate, horizon = 2.0, 0.3

    def step(suffix, length):
        y, dy = gauss(max(0, start - 12 * length**0.5), start + 12 * length**0.5, 150)
        K, E, C = (
            k[n + suffix](start, y, 0, length, 1 / rate) for n in ("theta", "forward_exchange", "forward_correction")
        )
        return np.array([dy @ (K * (y**3 + y)), dy @ (C * (y**3 + y) + E * (3 * y * y + 1))])

    roots, d_root = gauss(0, horizon**0.5, 120)
    jumps = sum(2 * r * d * rate * np.exp(-rate * r * r) * step("", r * r) for r, d in zip(roots, d_root, strict=True))
    total = jumps + np.exp(-rate * horizon) * step("_last", horizon)
    assert total == pytest.approx([start**3 + start, 3 * start**2 + 1], abs=1e-7)


@pytest.mark.parametrize("quantity", ["delta", "mean_slope"])
@pytest.mark.parametrize("name", ["one barrier", "moving corridor"])
def test_no_weight_blows_up_at_the_barrier(name, quantity):
    k = kernels(quantity, **MODELS[name])
    for weight in k:
        for length in (mpmath.mpf(10) ** -e for e in (3, 6, 9)):
            root = mpmath.sqrt(length)
            for a, b in ((0, 0.5), (0.4, 0), (0.7, 1.3), (2, 0.1)):
                sampled = mpmath.npdf(b - a) / root  # less than the density of y
                assert abs(k[weight](a * root, b * root, mpmath.mpf(0.2), length, 1)) < 100 * sampled, weight


def test_the_substituted_weights_are_the_same_kernels():
    weights = ks.Diffusion("-x", 1, lower=0).compile("delta", "x>1").weights
    x0, y, start, length = POINT
    point = {"x": x0, "w_0": x0, "y": y, "w_1": y, "Delta": length, "ell": 0.7, "kappa_max": 9}
    for name, kernel in kernels("delta", b="-x", lower=0).items():
        shown = weights[name].xreplace({sp.Symbol(key): sp.Float(value) for key, value in point.items()})
        assert float(shown) == pytest.approx(float(kernel(*POINT, 0.7)), rel=1e-9)


def test_the_image_series_is_summed_to_rounding_on_the_longest_step():
    q = kernels("survival", b="0", lower=0, upper=2)["theta_last"]
    length, n = mpmath.mpf(4) / 5, np.arange(1, 30)
    for a, b in ((0.01, 1.99), (1.0, 1.0), (1.9, 1.95), (0.3, 1.2)):
        modes = np.sin(n * np.pi * a / 2) * np.sin(n * np.pi * b / 2) * np.exp(-((n * np.pi) ** 2) * 0.1)
        assert float(q(a, b, 0, length, 0)) == pytest.approx(modes.sum(), abs=1e-15)
