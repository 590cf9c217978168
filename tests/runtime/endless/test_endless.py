"""The endless horizon, against closed forms in 60 digits. Every error bar must hold the true error."""

import json

import mpmath
import numpy as np
import pde
import pytest
import sympy as sp
from support import TESTS

from killedsde.runtime.endless.green import End, solve
from killedsde.runtime.errors import InputError

CASES = {case["name"]: case for case in json.loads((TESTS / "cases.json").read_text())}


def symbolic(text):
    return sp.nsimplify(pde.symbolic(text), rational=True)


def problem(x0, b=0, sigma=1, c=0, g=0, f=0, lower=-np.inf, upper=np.inf, corners=(), **params):
    """The arguments of `solve`. An end is a zero of σ, (place, rebate) for a barrier, or (place,) for a wall."""
    names = [sp.Symbol(name) for name in params]

    def rows(*texts):
        terms = [pde.symbolic(text) for text in texts]
        table = [terms, *([term.diff(name) for term in terms] for name in names)]
        function = sp.lambdify([pde.x, *names], table, ["scipy", "numpy"])
        return lambda x: np.array([[v + np.zeros_like(x) for v in row] for row in function(x, *params.values())])

    def end(given):
        if not isinstance(given, tuple):
            return End("none", np.r_[given, np.zeros(len(names))], np.zeros(1 + len(names)))
        return End("barrier" if len(given) == 2 else "wall", *rows(*given, 0)(0.0).T[:2])

    def between(low, high):
        return np.array([corner for corner in corners if low <= corner <= high], float)

    return rows(b, sigma, c, g, f), np.array(x0, float), end(lower), end(upper), between


def exact(formula, x0, params):
    names = [sp.Symbol(name) for name in params]
    u = sp.lambdify([pde.x, *names], symbolic(formula), "mpmath")
    orders = [[(k, *row) for k in range(3)] for row in np.eye(1 + len(names), dtype=int)[:, 1:].tolist()]
    with mpmath.workdps(60):
        points = [[mpmath.mpf(value) for value in (x, *params.values())] for x in x0]
        return np.array([[[float(mpmath.diff(u, at, n)) for at in points] for n in row] for row in orders])


ROOT = "(1/2 - m/s^2 {} sqrt((1/2 - m/s^2)^2 + 2*r/s^2))"
FALLING, RISING = ROOT.format("-"), ROOT.format("+")
STOCK = {"b": "m*x", "sigma": "s*x", "c": "r", "m": 0.03, "s": 0.25, "r": 0.05}
RATE = {"b": "k - x", "sigma": "s*sqrt(x)", "lower": 0, "s": 0.5}
# name: x0, the model, and u
FORMS = {
    "choice": (
        [0, 1e-9, 0.5, 1],
        {"b": "m", "sigma": "s", "lower": (0, 0), "upper": ("L", "R"), "m": 1.5, "s": 0.8, "L": 1, "R": 2},
        "R*(1 - exp(-2*m*x/s^2))/(1 - exp(-2*m*L/s^2))",
    ),
    "ruin of 1e-40": ([1, 46], {"b": "m", "lower": ("L", 1), "m": 1, "L": 0}, "exp(-2*m*(x - L))"),
    "ruin of 1e-260": ([300], {"b": 1, "lower": (0, 1)}, "exp(-2*x)"),
    "survival": ([0.1, 2], {"b": "m", "f": "K", "lower": (0, 0), "m": 0.5, "K": 3}, "K*(1 - exp(-2*m*x))"),
    "sure ruin": ([1, 50], {"lower": (0, "R"), "f": "sqrt(x)", "R": 2}, "R"),
    "escape in exp(60)": (
        [0, 0.5, 0.99],
        {"b": "-m", "g": 1, "lower": ("W",), "upper": ("L", 0), "m": 30, "L": 1, "W": 0},
        "(exp(2*m*(L - W)) - exp(2*m*(x - W)))/(2*m^2) - (L - x)/m",
    ),
    "escape from a well": (
        [0, 1, 7.5],
        {"b": "-k*x", "g": 1, "lower": ("-L", 0), "upper": ("L", 0), "k": 1, "L": 8},
        "L^2*hyper((1, 1), (3/2, 2), k*L^2) - x^2*hyper((1, 1), (3/2, 2), k*x^2)",
    ),
    "which way out of a well": (
        [-8.5, 0, 7],
        {"b": "-k*x", "lower": (-9, 1), "upper": (8, 0), "k": 1},
        "(erfi(8*sqrt(k)) - erfi(x*sqrt(k)))/(erfi(8*sqrt(k)) + erfi(9*sqrt(k)))",
    ),
    "small noise": ([0.3, 5], {"b": "-m", "sigma": 0.001, "g": 1, "lower": (0, 0), "m": 2}, "x/m"),
    "a transform": ([0.5, 60], {"c": "r", "f": "x^2", "lower": (0, 1), "r": 1.5}, "exp(-sqrt(2*r)*x)"),
    "a slight discount": (
        [1],
        {"b": 1, "c": "r", "g": 1, "lower": (0, 0), "r": 1e-6},
        "(1 - exp(-(1 + sqrt(1 + 2*r))*x))/r",
    ),
    "no discount yet": ([2], {"b": -1, "c": "r", "lower": (0, 1), "r": 0}, "exp((1 - sqrt(1 + 2*r))*x)"),
    "a negative discount": (
        [0, 0.7],
        {"c": "-r", "lower": (-1, 1), "upper": (1, 1), "r": 1.233},
        "cos(sqrt(2*r)*x)/cos(sqrt(2*r))",
    ),
    "a negative discount and a drift": (
        [1],
        {"b": 1, "c": "-r", "lower": (0, 1), "r": 0.3},
        "exp(-(1 + sqrt(1 - 2*r))*x)",
    ),
    "a fading payment": (
        [0.5, 3],
        {"b": 1, "g": "K/(1 + x)^2 - K/(1 + x)^3", "lower": (0, "K"), "K": 2},
        "K/(1 + x)",
    ),
    "a growing payment": ([-1, 2], {"c": "r", "g": "exp(x)", "r": 0.7}, "exp(x)/(r - 1/2)"),
    "no barrier": ([-3, 1], {"b": "-k*x", "c": 1, "g": "x^2", "k": 2}, "(x^2 + 1)/(1 + 2*k)"),
    "a quiet well": ([10, 16], {"b": "-k*x", "sigma": 0.15, "c": "r", "g": "x", "k": 3, "r": 0.002}, "x/(r + k)"),
    "a washboard": ([1], {"b": "(1 + cos(x)*1.5)/2", "f": 1, "lower": (0, 1)}, "1"),
    "perpetual debt": (
        [51, 100, 1e4],
        STOCK | {"g": 4, "lower": ("L", 30), "L": 50},
        f"4/r + (30 - 4/r)*(x/L)^{FALLING}",
    ),
    "a perpetual call": (
        [1, 100],
        STOCK | {"lower": 0, "upper": ("L", "L - 90"), "L": 150},
        f"(L - 90)*(x/L)^{RISING}",
    ),
    "dividends that barely sum": ([100], STOCK | {"g": "x", "f": "x", "lower": 0, "m": 0.0499}, "x/(r - m)"),
    "a quiet stock": ([100], STOCK | {"g": "x + 1", "lower": 0, "s": 0.004}, "x/(r - m) + 1/r"),
    "a stock that sinks for ever": (
        [0.5],
        {"b": "m*x", "sigma": "x", "f": 1, "lower": (0, 7), "upper": (1, 0), "m": 0.45},
        "1 - x^(1 - 2*m)",
    ),
    "a stock with no trend": ([2], {"b": "0.02*x", "sigma": "0.2*x", "f": 1, "lower": (1, 3)}, "3"),
    "a rate that comes back from 1": (
        [0.48, 0.91],
        {"b": "-k", "sigma": "sqrt(1 - x)", "g": 1, "lower": (0, 0), "upper": 1, "k": 0.029},
        "x/k",
    ),
    **{
        f"a rate with 2k/s² = {8 * k:g}": (
            [0.01, 0.7],
            RATE | {"c": "r", "upper": (1, 1), "r": 0.3, "k": k},
            "hyper((r,), (2*k/s^2,), 2*x/s^2)/hyper((r,), (2*k/s^2,), 2/s^2)",
        )
        for k in (0.01, 0.125, 0.2, 3)
    },
    "a rate that is killed at 0": (
        [0.2],
        {"b": "k", "sigma": "sqrt(x)", "lower": (0, 0), "upper": (1, 1), "k": 0.3},
        "x^(1 - 2*k)",
    ),
    "a price that stays at 0": (
        [0.1, 4],
        {"sigma": "s*x^p", "c": "r", "g": "1 + x", "lower": 0, "s": 2, "p": 0.4, "r": 0.1},
        "(1 + x)/r",
    ),
    "a price that dies at 0": (
        [0.3],
        {"sigma": "x^p", "g": 1, "lower": (0, 0), "upper": (1, 0), "p": 0.7},
        "(x - x^(2 - 2*p))/((1 - p)*(1 - 2*p))",
    ),
    "alive at 0": ([0.3], {"sigma": "sqrt(x)", "f": 1, "lower": 0, "upper": ("L", 0), "L": 1}, "1 - x/L"),
    "fixation": (
        [0.01, 0.3],
        {"b": "m*x*(1 - x)", "sigma": "sqrt(x*(1 - x))", "lower": (0, 0), "upper": (1, 1), "m": -50},
        "(1 - exp(-2*m*x))/(1 - exp(-2*m))",
    ),
    "time to fixation": (
        [0.3],
        {"sigma": "sqrt(x*(1 - x)/n)", "g": 1, "lower": (0, 0), "upper": (1, 0), "n": 100},
        "-2*n*(x*log(x) + (1 - x)*log(1 - x))",
    ),
    "Bessel's process": ([0.4], {"b": "k/x", "g": 1, "lower": (0,), "upper": (1, 0), "k": 0.2}, "(1 - x^2)/(1 + 2*k)"),
    "dry friction": (
        [0.3],
        {"b": "-m*sign(x)", "g": 1, "lower": (-1, 0), "upper": (1, 0), "corners": [0], "m": 20},
        "(exp(2*m) - exp(2*m*x))/(2*m^2) - (1 - x)/m",
    ),
    "a thin far range": (
        [0],
        {"c": 0.5, "g": "Heaviside(x - 100)*Heaviside(100.0078125 - x)", "corners": [100, 100.0078125]},
        "exp(x - 100)*(1 - exp(-1/128))",
    ),
    "nothing dies": ([0, 1], {"b": "-x", "f": "K", "K": 2}, "K"),
}


@pytest.mark.parametrize("name", FORMS)
def test_closed_forms(name):
    x0, model, formula = FORMS[name]
    params = {key: value for key, value in model.items() if len(key) == 1 and key not in "bcgf"}
    answer, truth = solve(*problem(x0, **model)), exact(formula, x0, params)
    assert np.all(abs(answer.value - truth) <= answer.error + 1e-55 * abs(truth).max())
    assert np.all(answer.error[0, 0] <= 1e-7 * abs(truth[0, 0]) + 1e-280)
    assert np.all(answer.error[:, :2] <= 1e-6 * abs(truth).max(axis=(0, 1)))


@pytest.mark.parametrize(
    "name, model",
    [
        ("interspike-time", {"g": 1, "upper": (15, 0)}),
        ("choice", {"lower": (0, 0), "upper": (1, 1)}),
        ("perpetual-debt", {"c": 0.05, "g": 4, "lower": (50, 30)}),
    ],
)
def test_stored_cases(name, model):
    case = CASES[name]
    answer = solve(*problem([case["run"]["x0"]], case["model"]["b"], case["model"]["sigma"], **model))
    assert answer.value[0, 0, 0] == pytest.approx(case["expected"], rel=case["accuracy"])
    assert answer.error[0, 0, 0] < 1e-10 * case["expected"]


def test_a_model_with_no_closed_form_agrees_with_the_pde():
    model = {"b": "m*sin(2*x) - x", "sigma": "1 + 0.3*abs(x)", "discount": "0.2*x^2", "params": {"m": 2}}
    model |= {"lower": "-m/2", "upper": "m", "reflect": "lower"}
    terms, x0 = {"running": "m*cos(x)", "rebate": "m"}, [-0.5, 1.2]
    ends = {"lower": ("-m/2",), "upper": ("m", "m"), "corners": [0]}
    answer = solve(*problem(x0, model["b"], model["sigma"], model["discount"], terms["running"], **ends, m=2))
    for row, wrt in enumerate((None, "m")):
        for order, quantity in enumerate(("value", "delta", "gamma")):
            request = terms | {"quantity": quantity, "wrt": wrt}
            truth = pde.answer(model, request, {"x0": x0, "T": np.inf}, corners=[0], rtol=1e-7)
            assert answer.value[row, order] == pytest.approx(truth, rel=1e-7)


GBM = {"b": "0.05*x", "sigma": "0.2*x"}


@pytest.mark.parametrize(
    "model, words",
    [
        ({"g": 1, "lower": (0, 0)}, "infinite: the time alive"),
        ({"b": 1, "g": 1, "lower": (0, 0)}, "infinite: the time alive"),
        ({"b": 1, "g": "1/(1 + x)", "lower": (0, 0)}, "infinite: the time alive"),
        ({"b": "-200/(1 + x)^2", "g": 1, "lower": (0, 0)}, "infinite: the time alive"),
        ({"b": "x/100 - 1", "g": 1, "lower": (0, 0)}, "infinite: the time alive"),
        ({"b": "-x", "g": 1}, "infinite: no path ever dies"),
        ({"g": 1, "lower": (0,), "upper": (2,)}, "infinite: no path ever dies"),
        (GBM | {"c": 0.05, "g": "x", "lower": (0.5, 0)}, "infinite: the time alive"),
        (GBM | {"c": 0.05, "g": "x^2", "lower": 0}, "infinite: the time alive"),
        ({"c": 0.4, "g": "exp(x)"}, "infinite: the time alive"),
        ({"c": -1.24, "lower": (0, 1), "upper": (2, 1)}, "infinite: the negative discount"),
        ({"c": -12, "lower": (0, 1), "upper": (2, 1)}, "infinite: the negative discount"),
        ({"c": -1e-4, "lower": (0, 1)}, "infinite: the negative discount"),
        ({"b": -1, "c": -0.51, "lower": (0, 1)}, "infinite: the negative discount"),
        ({"b": 1, "c": -0.1, "f": 1, "lower": (0, 0)}, "infinite: the discount is negative"),
        ({"sigma": "sqrt(x)", "g": 1, "lower": 0, "upper": (2, 0)}, "infinite: paths stay"),
        ({"f": "x", "lower": (0, 0)}, "f is not constant"),
        ({"b": 1, "f": "tanh(x)", "lower": (0, 0)}, "f is not constant"),
        ({"b": "-x", "f": "x"}, "f is not constant"),
        (GBM | {"c": 0.05, "f": "x", "lower": (0.5, 0)}, "f is not constant"),
        ({"b": "-x", "g": "x"}, "decided: no path ever dies"),
        ({"b": "sin(x)", "lower": (0, 1)}, "cannot be decided"),
        ({"b": 1, "g": "1/((2 + x)*log(2 + x))", "lower": (0, 0)}, "does not settle"),
        ({"b": "sqrt(3 - x)", "lower": (0, 1)}, "a formula fails"),
        ({"b": -1, "sigma": "x", "g": 1, "lower": 0, "upper": (2, 0)}, "through the zero"),
        ({"b": "x^2", "g": 1, "lower": (0, 0)}, "infinity in a finite time"),
        ({"b": "-x", "g": 1, "upper": (30, 0)}, "range of floating point"),
        ({"b": "m", "lower": (0, 1), "m": 0}, "no derivative"),
        ({"c": "r", "lower": (0, 1), "r": 0}, "derivative"),
        ({"sigma": "sqrt(x - L)", "lower": ("L", 1), "upper": (2, 0), "L": 0}, "no derivative"),
        ({"sigma": "sqrt(x - 1)", "lower": 1, "c": 1}, "x0 is on the zero"),
        ({"lower": (2, 0)}, "x0 must lie"),
    ],
)
def test_refusals(model, words):
    with pytest.raises(InputError, match=words):
        solve(*problem([1], **model))


def test_the_work_does_not_follow_the_escape_time():
    def points(height):
        coefficients, *rest = problem([0], "-x", g=1, upper=(height**0.5, 0))
        counts = []
        solve(lambda x: counts.append(len(x)) or coefficients(x), *rest)
        return sum(counts)

    assert points(60) < 3 * points(1)
