import ast
import math
import os

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import TESTS, estimator, model_of

import killedsde as ks
from killedsde.codegen.load import load
from killedsde.codegen.printer import Printer
from killedsde.runtime.native import layout as at

x = sp.Symbol("x", real=True)
UNARY = [
    "sin({})",
    "cos({})",
    "exp(-({})^2)",
    "tanh({})",
    "erf({})",
    "atan({})",
    "abs({})",
    "-({})",
    "({})^3",
]
UNARY += [
    "sqrt(1+({})^2)",
    "log(2+cos({}))",
    "(2+sin({}))^-1.5",
    "(2+sin({}))^0.37",
    "cosh(sin({}))",
    "max({},0.11)",
]
BINARY = ["({})+({})", "({})-({})", "({})*({})", "({})/(1+({})^2)", "(2+sin({}))^cos({})"]
FORMULAS = st.recursive(
    st.sampled_from(["x", "x", "k", "2", "0.1", "1/3"]),
    lambda inner: (
        st.builds(str.format, st.sampled_from(UNARY), inner)
        | st.builds(str.format, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=8,
)


@settings(max_examples=30)
@given(FORMULAS)
def test_generated_code_equals_sympy(text):
    text = f"k*x + {text}"
    model = model_of(ks.Diffusion(0, 1, params={"k": 0.7}).compile("delta", text))
    points = np.array([-1.37, 0.21, 0.83])
    values, slopes = model.inspect(0.0, points, at.PAYOFF, at.AT_ONCE)
    expression = sp.sympify(text, locals={"x": x, "k": sp.Float(0.7, 30)})
    for k, point in enumerate(points):
        assert values[k] == pytest.approx(float(expression.subs(x, point)), rel=1e-11, abs=1e-12)
        slope = expression.diff(x).subs(x, point)
        assert slopes[k] == pytest.approx(float(slope), rel=1e-9, abs=1e-10)


def test_the_module_is_as_in_its_golden_file():
    """After a deliberate change, run with UPDATE_GOLDEN=1 and read the difference."""
    source = ks.Diffusion("k*(1-x)", "0.5", lower=0).compile("value", "max(x-1,0)").source
    golden = TESTS / "golden" / "ou_call.py"
    if os.environ.get("UPDATE_GOLDEN"):
        golden.write_text(source, encoding="utf-8")
    assert source == golden.read_text(encoding="utf-8")


def test_the_file_holds_the_code_that_runs():
    compiled = estimator("wavy", "delta")
    assert compiled.path.read_text(encoding="utf-8") == compiled.source
    assert load(compiled.source)["main"].routines["coefficients"][0].__wrapped__.__code__.co_filename == str(
        compiled.path
    )


def test_common_subexpressions_are_computed_once():
    functions = [n for n in ast.parse(estimator("paper-0.3", "delta").source).body if isinstance(n, ast.FunctionDef)]
    step = "".join(ast.unparse(function) for function in functions if function.name.startswith("coefficients"))
    assert step.count("sin(") == step.count("cos(") == 1


def test_multiples_of_a_value_are_computed_once():
    source = ks.Diffusion("sin(2*x + 2) + cos(-x - 1)", 1).compile("survival").source
    inspect = source[source.index("def inspect") : source.index("# start")]
    assert sum(inspect.count(f"{sign} state") for sign in "+*-") == 1


def test_parameters_and_barriers_are_inputs():
    sources = {ks.Diffusion("a*x", 1, lower=low, params={"a": low}).compile("survival").source for low in (0, 0.25)}
    assert len(sources) == 1


def test_code_grows_in_proportion_to_a_formula():
    def lines(terms):
        nested = "x"
        for k in range(terms):
            nested = f"sin({k + 1}*x + {nested})"
        product = "*".join(f"(1 + cos({k + 1}*x)/9)" for k in range(terms))
        return len(ks.Diffusion(nested, product, lower=0).compile("hitting_density").source)

    assert lines(40) < 2.4 * lines(20)  # both long enough to be cut into passes, which adds lines


def test_the_printer_keeps_digits_and_rejects_what_it_does_not_know():
    assert Printer()(sp.Float(math.pi), None).code == repr(math.pi)
    assert Printer()(sp.Integer(10**30), None).code == "1e+30"
    with pytest.raises(NotImplementedError):
        Printer()(sp.gamma(x), None)
