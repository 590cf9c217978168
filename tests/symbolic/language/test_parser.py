import ast
import contextlib
import functools
import math

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import killedsde as ks
from killedsde.symbolic.language.functions import standard
from killedsde.symbolic.language.parser import parse
from killedsde.symbolic.language.text import as_text


def value(text, **values):
    return float(standard(parse("f", text).expression).subs({sp.Symbol(k): v for k, v in {"x": 2, **values}.items()}))


@pytest.mark.parametrize(
    "text, expected",
    [
        ("-x^2", -4),
        ("2^3^2", 512),
        ("x**-1", 0.5),
        ("1/2*x", 1),
        ("8/x/2", 2),
        ("2^-x^2", 1 / 16),
        ("1e-1*x", 0.2),
        ("ln(x)", math.log(2)),
        ("Max(x, 3, 1)", 3),
        ("MIN(x,0)", 0),
        ("np.exp(x)", math.exp(2)),
        ("math.pi", math.pi),
        ("log(8, x)", 3),
        ("np.maximum(x-1,0)", 1),
        ("arctan(x)", math.atan(2)),
        ("erf(x)", math.erf(2)),
        ("3 − x", 1),
        ("3·x", 6),
        ("3×x", 6),
        ("x²", 4),
        ("x⁻¹+x¹⁰", 1024.5),
        ("√x", 2**0.5),
        ("（x＋１）÷3", 1),
        (" x\u00a0+\r\n\t1\u200b ", 3),
        ("\ufeffx", 2),
        ("x > 2", 0),
        ("x ≥ 2", 1),
        ("1 < x < 3", 1),
        ("3 < x < 5", 0),
        ("Heaviside(x-2)", 0.5),
        ("sign(-x)", -1),
        ("abs(1-x)", 1),
        ("0.1+0.2", 0.1 + 0.2),
        ("1e300/x", 5e299),
    ],
)
def test_formulas_mean_what_they_look_like(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize("name", ["lambda", "gamma", "beta", "E", "I", "N", "S", "e", "σ", "κ_1", "exp", "__import__"])
def test_any_name_is_a_parameter(name):
    assert value(f"{name}*x", **{name: 3}) == 6


@pytest.mark.parametrize(
    "text, message",
    [
        ("2x", r"write 2\*x"),
        ("0,5*x", "decimal mark"),
        ("max(x-0,5,0)", "decimal comma"),
        ("exp(0,5)", "decimal comma"),
        ("sinn(x)", "did you mean 'sin'"),
        ("a(x+1)", r"write a\*\("),
        ("sin x", "needs brackets"),
        ("(x", "missing"),
        ("x)", "no opening"),
        ("x+", "formula ends"),
        ("", "empty"),
        ("x == 1", "compare with"),
        ("|x|", "abs"),
        ("5%", "fraction"),
        ("eˣ", "powers with"),
        ("1½", "fractions"),
        ("x/0", "division by zero"),
        ("1 000", "missing"),
        ("log(0)", "no finite"),
        ("sqrt(-1)", "no finite"),
        ("max(x)", "2 or more"),
        ("x.real", "unexpected"),
        ("__import__('os').system('true')", "unexpected"),
        ("[x]", "round brackets"),
        ("9**9**9", "too large"),
        ("1e999", "too large"),
        ("exp(exp(99))", "too large"),
        ("((2*x)^900)^900", "too large"),
        ("(" * 4000 + "x" + ")" * 4000, "too deeply"),
        ("-" * 999 + "x", "too deeply"),
        ("x^" * 999 + "x", "too deeply"),
        ("x+" * 6000 + "x", "too long"),
        ("9" * 5000, "too large"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_what_is_not_understood_is_named(text, message):
    with pytest.raises(ks.InputError, match=message) as error:
        parse("b", text)
    assert str(error.value).startswith("b: ") and len(str(error.value)) < 500


@pytest.mark.parametrize("level", ["tanh({}+x)", "1/cosh({})", "exp(9999*log({}))", "max({}, x/3)"])
def test_deep_nesting_within_the_limit_is_derived(level):
    """SymPy's own functions would take exponential time over these."""
    text = "x"
    for _ in range(24):
        text = level.format(text)
    assert "def step" in ks.Diffusion(text, 1, lower=0).compile("delta", "x").source


@pytest.mark.parametrize(
    "level, function",
    [
        ("sqrt(2/(x + {}))", lambda u: math.sqrt(2 / (2 + u))),
        ("sqrt((1 + {})^2)", lambda u: 1 + u),
        ("((x + {})^3)^p", lambda u: (2 + u) ** 0.75),
    ],
)
def test_so_are_nested_roots_of_powers(level, function):
    """And so would its own powers over these."""
    text, expected = "x", 2
    for _ in range(24):
        text, expected = level.format(text), function(expected)
    model = ks.Diffusion(0, text, lower=0, params={"p": 0.25})
    assert "def step" in model.compile("delta", "x").source and model._repr_latex_()
    payoff = ks.Diffusion(0, 1, params={"p": 0.25}).compile("value", text)
    assert payoff.run(2, 0).mean == pytest.approx(expected, rel=1e-12)


def test_the_pointer_is_under_the_fault():
    with pytest.raises(ValueError) as error:
        parse("b", "x² − sinn(x)")
    _, text, pointer = str(error.value).splitlines()
    assert text[pointer.index("^") :] == "sinn(x)"


@pytest.mark.parametrize(
    "f, params, message",
    [
        ("max(S-K,0)", {"K": 1}, "state is x"),
        ("e^x", {}, r"exp\(x\)"),
        ("strike*x", {"strik": 1}, r"(?s)'strike' has no value. Did you mean 'strik'.*\^"),
        ("k*x", {"k": math.nan}, "'k' must be a finite"),
        ("k*x", {"k": 1, "x": 2}, "x is the state"),
    ],
)
def test_parameter_mistakes(f, params, message):
    with pytest.raises(ks.InputError, match=message):
        ks.Diffusion(0, 1, lower=0, params=params).compile("value", f).run(1, 1)


def test_typed_text_reaches_only_the_header():
    source = ks.Diffusion("évil\r\n*x\u2028", "os", lower="import_\n").compile("value", "exec\x0c+x").source
    code = ast.unparse(ast.parse(source))
    assert "\\xe9vil\\r\\n*x\\u2028" in source
    assert not {"évil", "os", "import_", "exec"} & {n.id for n in ast.walk(ast.parse(code)) if isinstance(n, ast.Name)}
    assert "vil" not in code and "exec" not in code


def test_sympy_expressions_pass_the_same_parser():
    x = sp.Symbol("x", positive=True)
    expression = (
        sp.Piecewise((sp.Max(x, 3) ** sp.Rational(-1, 3), (x > 1) & (x <= 2)), (sp.E, True)) - sp.Float(0.1) * x
    )
    for point in (2, 3):
        assert value(as_text("f", expression), x=point) == pytest.approx(float(expression.subs(x, point)), rel=1e-15)
    for bad in (sp.besselj(0, x), sp.I * x, sp.Symbol("a b"), sp.Integral(x, x), [1], math.inf):
        with pytest.raises(ks.InputError):
            ks.Diffusion(bad, 1)


def test_sympy_expressions_meet_the_same_limits():
    x = sp.Symbol("x")

    def nested(level, depth):
        return functools.reduce(lambda inner, _: level(inner), range(depth), x)

    def sine(u):
        return sp.sin(u, evaluate=False)

    assert ks.Diffusion(nested(sine, 50), 1).b == "sin(" * 50 + "x" + ")" * 50
    for depth in (51, 400, 5000):
        with pytest.raises(ks.InputError, match="b: nested too deeply"):
            ks.Diffusion(nested(sine, depth), 1)
    with pytest.raises(ks.InputError, match="b: the formula is too long"):
        ks.Diffusion(nested(lambda u: sp.Pow(u, u, evaluate=False), 40), 1)


PIECES = [
    *"xta019.e+-*/^(),<>= ²√",
    "**",
    "max(",
    "exp(",
    "log(",
    "sqrt(",
    "abs(",
    "tan(",
    "heaviside(",
    "1e300",
    "pi",
]


@settings(max_examples=1500)
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
def test_fuzzed_text_is_read_or_refused(text):
    with contextlib.suppress(ks.InputError):
        expression = parse("f", text).expression
        assert isinstance(expression, sp.Expr) and not expression.has(sp.I, sp.nan, sp.zoo, sp.oo)
