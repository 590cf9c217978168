"""A tape computes what its formula does, its slopes are the derivatives, and its enclosures hold both."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from killedsde.runtime.errors import InputError
from killedsde.symbolic import inputs
from killedsde.symbolic.breaks import intervals
from killedsde.symbolic.breaks.tape import Evaluator, Tape
from killedsde.symbolic.language.functions import ELEMENTARY, standard
from killedsde.symbolic.language.parser import T, X, parse

P = 1.5
UNARY = [f"{name}({{}})" for name in (*ELEMENTARY, "abs", "sign", "sqrt")]
UNARY += [f"({{}})^{exponent}" for exponent in (2, 3, -1, -2, -3, 0.3, -0.5, "p", "(2*p)")]
BINARY = ["({})+({})", "({})-({})", "({})*({})", "({})/({})", "({})^({})", "max({}, {})", "min({}, {})", "({})>({})"]
FORMULAS = st.recursive(
    st.sampled_from(["x", "t", "p", "(x-t)", "(0.3*x+0.5)", "(-2)"]),
    lambda parts: (
        st.builds(str.format, st.sampled_from(UNARY), parts)
        | st.builds(str.format, st.sampled_from(BINARY), parts, parts)
    ),
    max_leaves=6,
)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def record(text):
    expression = parse("b", text).expression.xreplace({sp.Symbol("p"): inputs.parameter(0)})
    tape = Tape()
    return expression, tape.record(expression), Evaluator(tape, [P])


def assert_encloses(node, evaluator):
    random = np.random.default_rng(1)
    ends = random.normal(0, 2, (2, 1, 300)) + random.normal(size=(2, 2, 300)) * 10 ** random.uniform(-6, 1, 300)
    ends[..., :60] = ends[..., :60].round()  # ends on the singular points themselves
    t, x = np.sort(ends, axis=1)
    shares = random.random((2, 20, 1))
    nodes = node, node.slope(node.tape.t), node.slope(node.tape.x)
    values = evaluator.at(nodes, t[0] + (t[1] - t[0]) * shares[0], x[0] + (x[1] - x[0]) * shares[1])
    for value, (least, most) in zip(values, evaluator.over(nodes, t, x, loose=True), strict=True):
        regular = np.isfinite(values[0]) & np.isfinite(value) & (t[0] < t[1]) & (x[0] < x[1])
        assert ((least <= value) & (value <= most) | ~regular).all()


@given(FORMULAS)
@settings(max_examples=300)
def test_enclosures_hold_sampled_values_and_slopes(text):
    try:
        _, node, evaluator = record(text)
    except InputError:
        assume(False)
    assert_encloses(node, evaluator)


@pytest.mark.parametrize("form", UNARY + BINARY)
def test_each_operation_has_its_value_its_slopes_and_its_enclosure(form):
    expression, node, evaluator = record(form.format("p*x - t", "t + x/7"))
    t, x = np.random.default_rng(2).uniform(-2, 2, (2, 200))
    function = sp.lambdify((T, X, inputs.parameter(0)), standard(expression), ["scipy", "numpy"])
    tape, step = node.tape, 1e-7
    value, *slopes = evaluator.at((node, *map(node.slope, (tape.t, tape.x, tape.parameter(0)))), t, x)
    np.testing.assert_allclose(value, function(t, x, P), rtol=1e-11)
    for slope, (dt, dx, dp) in zip(slopes, step * np.eye(3), strict=True):
        difference = (function(t + dt, x + dx, P + dp) - function(t - dt, x - dx, P - dp)) / (2 * step)
        known = np.isfinite(difference)
        assert known.sum() > 10
        np.testing.assert_allclose((slope + 0 * t)[known], difference[known], rtol=1e-4, atol=1e-6)
    assert_encloses(node, evaluator)


@pytest.mark.parametrize(
    "text, low, high, expected",
    [
        ("x^2", -1, 2, [0, 4]),
        ("1/x", 0, 2, [0.5, np.inf]),
        ("1/x", -1, 2, [-np.inf, np.inf]),
        ("sqrt(x)", -1, 4, [0, 2]),
        ("sqrt(x)", -2, -1, [np.nan, np.nan]),
        ("(x > 5)/x", -1, 1, [0, 0]),
        ("sin(x)", 0, 3, [0, 1]),
        ("max(x - 1, 0)", -1, 0.5, [0, 0]),
        ("x^(2 + (x > 5))", -2, 1, [0, 4]),
    ],
)
def test_enclosures_are_tight(text, low, high, expected):
    _, node, evaluator = record(text)
    (found,) = evaluator.over((node,), intervals.point(np.zeros(1)), np.array([[low], [high]], float))
    np.testing.assert_array_equal(found[:, 0], expected)
