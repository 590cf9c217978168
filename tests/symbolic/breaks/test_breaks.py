"""Dates, places, roughness, zeros and landmarks, each against what the formula plainly has."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from killedsde.runtime.errors import InputError
from killedsde.symbolic import inputs
from killedsde.symbolic.breaks.formulas import Breaks
from killedsde.symbolic.language.parser import parse

NAMES = {sp.Symbol(name): inputs.parameter(k) for k, name in enumerate("pq")}


def breaks(**texts):
    texts = {"b": 0, "sigma": 1} | texts
    return Breaks({role: parse(role, str(text)).expression.xreplace(NAMES) for role, text in texts.items()})


def model(p=2.0, q=0.3, **texts):
    return breaks(**texts).given([p, q])


def boxes(formulas, low=-2.0, high=3.0, end=1.0):
    first, last = formulas.epochs(end).T
    return first, last, np.full(len(first), low), np.full(len(first), high)


def dates(epochs):
    return (epochs[1:, 0] + epochs[:-1, 1]) / 2


@pytest.mark.parametrize(
    "b, expected",
    [
        ("exp(-t)*x + max(x, 0)", []),
        ("t > 2", []),
        ("t > 0.5", [0.5]),
        ("(t > 0.5) + (2*t >= 1) + (t < 0.5 + 1e-16)", [0.5]),
        ("abs(t - q)", [0.3]),
        ("(t - 0.5)^3 > 0", [0.5]),
        ("sqrt((t - .5)^2)", [0.5]),
        ("atan(1/(t - .5))", [0.5]),
        ("1/sqrt(abs(t - .5))", [0.5]),
        ("log(abs(t - .5))", [0.5]),
        ("(t > .5)*exp(-400*t)/(1 + t)", [0.5]),
        ("atan(tan(3*t))", [math.pi / 6]),
        ("(t - .505)^2 < 1e-18", [0.505 - 1e-9, 0.505 + 1e-9]),
        ("max(t - .5, 0) > 0", [0.5]),
        ("2*max(t, .5) > 1", [0.5]),
        ("max(sin(t), .5) > sin(t)", [math.pi / 6]),
        ("max(1 - 2*t, 0)", [0.5]),
        ("(t > .2) + (t > .6) >= 1", [0.2, 0.6]),
        ("abs(abs(t - .5) - .25) > .125", [0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875]),
        ("x*(t - .5) > 0", [0.5]),
        ("x*t > .5*x", [0.5]),
        ("max(t - .5, 0)*x > 0", [0.5]),
        ("exp(t) > 2", [math.log(2)]),
        ("sin(2000*pi*t) > 0", np.arange(1, 2000) / 2000),
        pytest.param("+".join(f"(t>{k / 500})" for k in range(1, 500)), np.arange(1, 500) / 500, id="long sum"),
    ],
)
def test_every_date_is_found_and_the_gap_is_tight(b, expected):
    epochs = model(b=b).epochs(1.0)
    assert dates(epochs) == pytest.approx(expected, rel=1e-14)
    assert (epochs[:-1, 1] < expected).all() and (epochs[1:, 0] > expected).all()
    assert (epochs[1:, 0] - epochs[:-1, 1] < 5e-14 * dates(epochs)).all()


@pytest.mark.parametrize("b, date", [("t^2 - 0.6*t + 0.09 > 0", 0.3), ("sin(pi*t) >= 1", 0.5)])
def test_a_double_root_is_skipped_as_far_as_rounding_decides_it(b, date):
    (_, last), (first, _) = model(b=b).epochs(1.0)
    assert date - 3e-7 < last < date - 1e-9 and date + 1e-9 < first < date + 3e-7


@given(st.lists(st.integers(1, 999), min_size=1, max_size=4, unique=True), st.floats(-12, -4))
@settings(max_examples=25)
def test_pairs_of_close_roots_are_found(centres, exponent):
    width = 10**exponent
    b = "min(1, " + ", ".join(f"(t - {centre / 1000})^2" for centre in centres) + f") < {width**2!r}"
    found = dates(model(b=b).epochs(1.0))
    wanted = np.add.outer(np.array(centres) / 1000, [-width, width]).ravel()
    assert abs(found[:, None] - wanted).min(axis=0).max() < 1e-14


def test_the_ends_move_only_where_a_switch_vanishes():
    assert model(b="t > 0.5").epochs(1.0)[[0, -1], [0, 1]].tolist() == [0, 1]
    assert model(b="t > 0").epochs(0.0).tolist() == [[0, 0]]
    for b in ("t > 0", "sqrt(t)", "t^(p-1)*((p-1)/t)", "1/sqrt(t)", "x*log(t)"):
        assert model(b=b).epochs(2.0).tolist() == [[2e-26, 2]]
    for b in ("t >= 1", "sqrt(1 - t)", "sin(pi*(t + 1)/2) > 0"):
        ((first, last),) = model(b=b).epochs(1.0)
        assert first == 0 and 1 - 2e-14 < last < 1


def test_the_start_waits_for_cancellation_and_underflow_to_pass():
    ((first, _),) = model(sigma="(1 - exp(-t))/t").epochs(1.0)
    assert first < 1e-9 and (1 - math.exp(-first)) / first == pytest.approx(1, rel=1e-4)
    ((first, _),) = model(b="exp(-1/t)/t^15").epochs(1.0)
    assert first < 1e-19 and first**15 > 0


def test_the_rebate_is_read_on_the_barriers_and_the_payoff_has_no_dates():
    epochs = model(lower="-1", upper="1 + t", rebate="x > 1.25", f="t > 0.7").epochs(1.0)
    assert dates(epochs) == pytest.approx([0.25])


@pytest.mark.parametrize(
    "texts, message",
    [
        ({"b": "sin(30000*pi*t) > 0"}, "b has more than 20,000 dates"),
        ({"b": "sin(1e9*t) > 0"}, "b has more than 20,000 dates"),
        ({"b": "sin(4e4*t) > 0", "discount": "cos(4e4*t) > 0"}, r"\(b, discount\) has more than 20,000"),
        ({"discount": "sin(1/t) > 0"}, "dates of discount accumulate near t = 0:"),
        ({"b": "1/(t - .5)"}, "b is infinite at t = 0.5,"),
        ({"b": "x/t"}, "b is infinite at t = 0,"),
        ({"b": "(t > .5)/(t - .5)"}, "b is infinite at t = 0.5,"),
        ({"b": "tan(2*t)"}, "b is infinite at t = 0.785398,"),
        ({"sigma": "1/sqrt(t)"}, "sigma is infinite at t = 0,.*its square"),
        ({"lower": "sqrt(.5 - t)"}, "lower has no finite real value from t = 0.5 to t = 1"),
        ({"b": "x*log((t - .3)^2 - 1e-10)"}, "b has no finite real value from t = 0.29999 to t = 0.30001"),
        ({"b": "x/max(t - .5, 0)"}, "b has no finite real value from t = 0 to t = 0.5"),
        ({"b": "x + sqrt(-p)"}, "b has no finite real value from t = 0 to t = 1"),
        ({"b": "t^3 - 1.5*t^2 + 0.75*t > 0.125"}, "rounding decides which branch b takes around t = 0.(5|49)"),
    ],
)
def test_a_refusal_names_the_cause_the_role_and_the_time(texts, message):
    with pytest.raises(InputError, match=message):
        model(**texts).epochs(1.0)


@pytest.mark.parametrize(
    "lower, upper, expected",
    [
        ("-1", "1", None),
        ("-exp(-t)", "exp(-t)", None),
        ("t > .5", "0.5 + (t > .5)", None),
        ("1", "1", 0),
        ("-1 + 1.5*t", "1 - t", 0.8 * (1 - 1e-7)),
        ("-max(1 - 2*t, 0)", "max(1 - 2*t, 0)", 0.5 * (1 - 1e-7)),
        ("0", "3*(t - .5003)^2", 0.5003 * (1 - 1e-7**0.5)),
        ("0", "1 - 2*(t > .25)", 0.25),
        ("0", "sqrt(.5 - t)", 0.5),
        ("0", "1 - 2*exp(-((t - .4)/1e-6)^2)", 0.4 - 1e-6 * math.log(2) ** 0.5),
    ],
)
def test_a_corridor_closes(lower, upper, expected):
    formulas = model(lower=lower, upper=upper)
    closing = formulas.closing(1.0)
    assert closing == (None if expected is None else pytest.approx(expected, rel=1e-12))
    if closing:
        ((first, last),) = formulas.epochs(closing)
        assert first == 0 and last == pytest.approx(closing, rel=1e-13)


def test_places_with_their_motion():
    formulas = model(b="abs(x - p*t) + (x > 1) + (x^2 < q)", f="max(x^3 - 1, 0) + (x > 7)")
    asked = ["b", "f", "running"], np.array([0, 0.25]), np.array([0, -1]), np.array([7, 7])
    root = math.sqrt(0.3)
    assert formulas.places(*asked).row.tolist() == [0, 0, 1, 1, 1, 1]
    assert formulas.places(*asked).x == pytest.approx([root, 1, -root, 0.5, root, 1], rel=3e-16)
    found = formulas.motions(*asked, [0, 1])  # at x = 1 the drift's jump meets the payoff's kink, and both are listed
    assert found.row.tolist() == [0, 0, 0, 1, 1, 1, 1, 1]
    assert found.x == pytest.approx([root, 1, 1, -root, 0.5, root, 1, 1], rel=3e-16)
    assert np.flatnonzero(found.moves).tolist() == [4] and np.flatnonzero(~found.firm).tolist() == [2, 7]
    pull = 0.5 / root
    assert found.velocity[:, 0] == pytest.approx([0, 0, 0, 0, 0.25, 0, 0, 0])
    assert found.velocity[:, 1] == pytest.approx([pull, 0, 0, -pull, 0, pull, 0, 0])


@pytest.mark.parametrize(
    "f, expected",
    [
        ("x^3", []),
        ("max(x - 1, 0) > 0", [1]),
        ("max(x - 1, 0) > 0.5", [1, 1.5]),
        ("sqrt(x) > 1.5", [0, 2.25]),
        ("1/x > 2", [0, 0.5]),
        ("sin(pi*x) > 0", [-1, 0, 1, 2]),
        ("(x - 1)^2 < 1e-20", [1 - 1e-10, 1 + 1e-10]),
    ],
)
def test_every_place_is_found(f, expected):
    found = model(f=f).places(["f"], np.zeros(1), np.array([-2.0]), np.array([3.0]))
    assert found.x == pytest.approx(expected, rel=1e-14, abs=1e-20)


def test_places_at_thousands_of_times():
    t = np.linspace(0, 1, 3001)
    found = model(b="exp(x) > 1 + t^3").motions(["b"], t, t - 5, t + 5, [])
    assert found.x == pytest.approx(np.log1p(t**3), abs=3e-16) and found.moves.all()


@pytest.mark.parametrize(
    "b, fails",
    [
        ("sin(x)*exp(-t)/(1 + x^2)", None),
        ("sin(x)/x", None),
        ("x/(1 - exp(-x))", None),
        ("(x - 1)/(1 - exp(1 - x))", None),
        ("max(x, 0)^3", None),
        ("max(x, 0)^2", 2),
        ("max(x - t, 0)^2", 2),
        ("abs(x - 1)^1.5", 2),
        ("(x > 1)*(x - 1)", 1),
        ("abs(x - t)", 1),
        ("sqrt(abs(x))", 1),
        ("sqrt(max(x - 1, 0))", 1),
        ("sqrt(x^2 - 2*x + 1)", 1),
        ("sqrt(log(1 + x^2))", 1),
        ("x*(x < t) + t*(x >= t)", 1),
        ("max(0, 1e-4 - (x - 1)^2 - (t - .5)^2)", 1),
        ("sign(x - 1)", 0),
        ("x + 1e-5*(x > 1)", 0),
        ("atan(1/x)", 0),
        ("abs(x - 1) < 1e-9", 0),
        ("-3*sign(x)*(t > 0.32)*(t < 0.39)", 0),
        ("(x - 1)^2 + (t - .5)^2 < 1e-4", 0),
        ("(x - 1.1)^2 + (t - .37)^2 < 1e-14", 0),
        ("1 + sign(x)*exp(-((t - .3)/1e-3)^2)", 0),
        ("x > 1e6*(t - .3)", 0),
        ("(x > t)*(x > 0.6 - t)*(x < 0.3001)", 0),
        ("1/(x - 1)", -1),
        ("log(abs(x))", -1),
        ("sqrt(2 - x)", -1),
        ("sqrt((x - 1)^2 - 1e-12)", -1),
        ("exp(100*x^2)", -1),
        ("exp(1000*t)", -1),
    ],
)
def test_the_lowest_order_that_fails(b, fails):
    formulas = model(b=b)
    for order in range(-1, 3):
        found = formulas.rough("b", order, *boxes(formulas))
        assert (found and found.order) == (fails if fails is not None and fails <= order else None)


def test_a_fault_is_placed():
    formulas = model(b="sign(x - 1)*exp(-((t - .3)/1e-3)^2)")
    assert formulas.rough("b", 0, *boxes(formulas)) == pytest.approx((0, 0.3, 1), abs=2e-3)


@pytest.mark.parametrize(
    "b, lower, fails",
    [
        ("sign(x)", "0", False),
        ("sqrt(x)", "0", False),
        ("x < -1", "0", False),
        ("sign(x - 0.1*t)", "t/10", False),
        ("sqrt(x - t)", "t", False),
        ("sign(x)", "0.5 - exp(-((t - .3)/1e-5)^2)", True),
    ],
)
def test_only_a_break_inside_the_barriers_counts(b, lower, fails):
    formulas = model(b=b, lower=lower)
    assert (formulas.rough("b", 1, *boxes(formulas)) is not None) == fails


@pytest.mark.parametrize("b", ["exp(x*(t - .5)) > 1", "x*t + t > .5*x + .5"])
def test_a_date_that_factoring_misses_is_rough(b):
    formulas = model(b=b)
    found = formulas.rough("b", -1, *boxes(formulas))
    assert found[:2] == pytest.approx((0, 0.5))


@pytest.mark.parametrize(
    "sigma, t, x",
    [
        ("x", None, 0),
        ("sqrt(x + 2)", None, -2),
        ("sqrt(abs(x - 1.1))", None, 1.1),
        ("x^2 - 2.2*x + 1.21", None, 1.1),
        ("sign(x - 1) + 0.5", None, 1),
        ("(t - .3)^2", 0.3, None),
        ("(x - 1)^2 + (t - .3)^2", 0.3, 1),
        ("1 - 2*exp(-((x - 1)^2 + (t - .3)^2)/1e-16)", 0.3, 1),
    ],
)
def test_a_zero_is_found(sigma, t, x):
    formulas = model(sigma=sigma)
    found = formulas.zero("sigma", *boxes(formulas))
    assert found == pytest.approx((found[0] if t is None else t, found[1] if x is None else x), abs=1e-6)


@pytest.mark.parametrize(
    "texts",
    [
        {"sigma": "1"},
        {"sigma": "x^2 - 2*x + 1.000001"},
        {"sigma": "sign(t - .5)"},
        {"sigma": "sqrt(t)"},
        {"sigma": "(x < 0.5) + 2*x*(x > 0.5)"},
        {"sigma": "0.2*(x < 1) + 0.3*(x >= 1)"},
        {"sigma": "0.2*(x < t) + 0.3*(x >= t)"},
        {"sigma": "x - t", "lower": "t + 0.01"},
    ],
)
def test_no_zero_is_invented(texts):
    formulas = model(**texts)
    assert formulas.zero("sigma", *boxes(formulas)) is None


@pytest.mark.parametrize("b", ["exp(-t)", "x^3", "sin(x)", "sqrt(x)", "max(x - 1, 0)*(t > .5)"])
def test_tame_formulas_have_no_landmarks(b):
    formulas = model(b=b)
    found = formulas.landmarks(*boxes(formulas, 0.04, 4))
    assert len(found.times) == len(found.x) == 0 and found.complete


def gauss(function, marks, start, stop):
    edges, (nodes, weights) = np.r_[start, marks, stop], np.polynomial.legendre.leggauss(6)
    half = np.diff(edges)[:, None] / 2
    return (function(edges[:-1, None] + half * (1 + nodes)) * weights * half).sum()


@pytest.mark.parametrize(
    "text, function, integral",
    [
        ("sin(u) + 50*exp(-((u - .4137)/1e-4)^2)", lambda u: np.exp(-(((u - 0.4137) / 1e-4) ** 2)), 1e-4 * np.pi**0.5),
        ("tanh(1e5*(u - .5))", lambda u: 1 - np.tanh(1e5 * (u - 0.5)) ** 2, 2e-5),
        ("1/(1 + exp(1e5*(u - .3)))", lambda u: 1 - np.tanh(5e4 * (u - 0.3)) ** 2, 4e-5),
        ("1/(1 + (1e6*(u - .3))^2)", lambda u: 1 / (1 + (1e6 * (u - 0.3)) ** 2), np.pi * 1e-6),
        ("sin(80*pi*u)", lambda u: np.sin(80 * np.pi * u) ** 2, 0.5),
        ("sqrt(u)", np.sqrt, 2 / 3),
    ],
)
@pytest.mark.parametrize("role, axis", [("b", "t"), ("lower", "t"), ("b", "x"), ("f", "x")])
def test_landmarks_resolve_a_feature_with_tens_of_points(text, function, integral, role, axis):
    formulas = model(**{role: text.replace("u", axis)})
    found = formulas.landmarks(*boxes(formulas, 0, 1))
    marks, others = (found.times, found.x) if axis == "t" else (found.x, found.times)
    assert found.complete and 5 < len(marks) < 90 and not len(others) and (np.diff(marks) > 0).all()
    assert gauss(function, marks, 0, 1) == pytest.approx(integral, rel=2e-3)


def test_a_bump_in_both_is_marked_in_its_own_epoch():
    formulas = model(b="exp(-((x - 1)^2 + (t - .7)^2)/1e-8) + (t > .5)")
    found = formulas.landmarks(*boxes(formulas))
    assert found.complete and set(found.row) == {1}
    for marks, centre in ((found.times, 0.7), (found.x, 1)):
        assert 5 < len(marks) < 90 and abs(marks - centre).max() < 1e-3


def test_landmarks_keep_away_from_a_removable_point():
    formulas = model(b="x/(1 - exp(-x))")
    assert abs(formulas.landmarks(*boxes(formulas)).x).min() > 1e-5


@pytest.mark.parametrize("b", ["sin(1e6*t)", "tanh(1e6*(x - t))", "sin(1/t)"])
def test_landmarks_are_capped(b):
    formulas = model(b=b)
    found = formulas.landmarks(*boxes(formulas))
    assert not found.complete and len(found.times) <= 4096


@pytest.mark.parametrize(
    "b, expected",
    [
        ("p*(t > q)", 1),
        ("sin(p*pi*t) > 0", 0),
        ("t^2 - 2*q*t + q^2 > 0", 1),
        ("p*(t > .5) > q", None),
        ("p*t > p/2", None),
        ("t > p", None),
        ("(q*t)^p + (x > q)", None),
    ],
)
def test_a_parameter_that_moves_a_date(b, expected):
    assert model(b=b).moved_date([0, 1], 1.0) == expected


def test_a_formula_nested_deeply():
    b = "x - t"
    for _ in range(24):
        b = f"sin(abs({b})) + t/100"
    formulas = model(b=b)
    assert formulas.rough("b", 0, *boxes(formulas, -1, 2)) is None
    assert formulas.rough("b", 2, *boxes(formulas, -1, 2)).order == 1


def test_breaks_can_be_pickled_after_use():
    original = breaks(b="t > q")
    epochs = original.given([0, 0.3]).epochs(1.0)
    assert np.array_equal(pickle.loads(pickle.dumps(original)).given([0, 0.3]).epochs(1.0), epochs)
