"""What happens on dates: shifts, coupons, and dates for each barrier."""

import functools
import json
import math
import pickle
import random
import re

import numpy as np
import pde
import pytest
from scipy.stats import norm
from support import TESTS, agrees, corrected, covers, scores, shell, spoil

import killedsde as ks

CASES = {case["name"]: case for case in json.loads((TESTS / "events.json").read_text())}
KICKED = {
    "b": "m - x",
    "sigma": "s",
    "lower": "L",
    "upper": 1.2,
    "dates": {"upper": [0.3, 0.5]},
    "shifts": {0.3: "a*x - D", 0.6: "x + 0.3*tanh(x)"},
    "discount": 0.1,
    "params": {"m": 0.4, "s": 0.8, "L": -1.0, "a": 0.9, "D": 0.2, "K": 0.1, "C": 0.5},
}
PAID = {"f": "max(x, 0)", "rebate": "1 + x/2", "coupons": {0.3: "C*(x > K)", 0.45: "x^2"}}
WHERE = {"far": (None, 8), "corners": [0, "K"]}


@functools.cache
def case(name):
    return ks.Diffusion(**CASES[name]["model"]).compile(**CASES[name]["compile"])


def kicked(quantity, run, within=1e-5, **options):
    """Whether the kicked model agrees with the PDE solver."""
    request = {"quantity": quantity, **options}
    truth = pde.answer(KICKED, request, run, **WHERE, rtol=1e-7)
    tol = within * np.abs(truth).max()
    result = ks.Diffusion(**KICKED).compile(**request).run(**run, tol=tol, seed=1)
    return agrees(result, truth, 1.01 * tol, slack=tol / 20)


@pytest.mark.parametrize("name", CASES)
def test_the_cases(name):
    expected = CASES[name]["expected"]
    result = case(name).run(**CASES[name]["run"], rtol=1e-6, seed=1)
    assert agrees(result, expected, 1e-6 * expected, slack=CASES[name]["accuracy"] * expected)


@pytest.mark.parametrize("name", CASES)
def test_the_plain_chain(name):
    expected = CASES[name]["expected"]
    result = case(name).run(**CASES[name]["run"], paths=2e5, guide=False, seed=1)
    assert agrees(result, expected, 0.02 * expected)


@pytest.mark.parametrize("name", ["cash-dividends", "kicked-neuron"])
def test_coverage(name):
    assert covers(scores(functools.partial(case(name).run, **CASES[name]["run"], rtol=1e-4), CASES[name]["expected"]))


@pytest.mark.parametrize("wrong", [{"D": 0.4}, {"C": 0.8}, {"K": 0.5}])
def test_paths_correct_a_guide_with_the_wrong_event(monkeypatch, wrong):
    run = {"x0": 0.2, "T": 0.8}
    truth = pde.answer(KICKED, {"quantity": "value", **PAID}, run, **WHERE)
    compiled = ks.Diffusion(**KICKED).compile("value", **PAID)
    spoil(monkeypatch, compiled, **wrong)
    assert corrected(compiled.run(**run, paths=2**15, seed=1), truth)


@pytest.mark.parametrize("T", [0.35, 0.3, 0.6, 0.8])
def test_a_horizon_on_a_date_and_between_two(T):
    assert kicked("value", {"x0": [-0.5, 0.2], "T": T}, **PAID)


def test_derivatives():
    assert kicked("gamma", {"x0": 0.2, "T": 0.8}, 1e-4, **PAID)
    assert kicked("value", {"x0": 0.2, "T": [0.3, 0.8]}, 1e-4, wrt=["D", "K", "L"], **PAID)


def test_densities_go_back_through_the_shifts():
    assert kicked("density", {"x0": 0.2, "T": [[0.35], [0.8]], "z": [-0.6, 0.3, 1.1]}, 1e-4)
    assert kicked("hitting_density", {"x0": 0.2, "T": [0.35, 0.8]}, 1e-4, side="lower", wrt="D")


def test_a_density_at_the_time_of_a_shift_is_the_one_after_it():
    result = ks.Diffusion(0, 1, shifts={1: "2*x + 1"}).compile("density").run(0, 1, z=[0, 2], rtol=1e-5, seed=1)
    assert agrees(result, norm.pdf([0, 2], 1, 2), 1e-5, slack=0)


def test_a_density_is_zero_where_the_shift_sends_no_path():
    """The shift is flat only where no path goes, and places below its image have no preimage."""
    compiled = ks.Diffusion(0, 1, shifts={0.01: "max(1 - x, -0.5)"}).compile("density")
    result = compiled.run(0, [[0.005], [1]], z=[-0.1, 0.1], rtol=1e-5, seed=1)
    assert agrees(result, norm.pdf([-0.1, 0.1], [[0], [1]], [[0.005**0.5], [1]]), 1e-4, slack=0)


def test_a_knock_in_is_paid_the_coupons_after_its_hit():
    """A coupon of 1 is then worth the chance of a hit before it."""
    compiled = ks.Diffusion(0, 1, lower=0).compile("value", 0, knock="in", coupons={1: 1})
    assert agrees(compiled.run(1, 2, rtol=1e-6, seed=1), 2 * norm.cdf(-1), 1e-6, slack=0)


def test_a_share_that_a_dividend_wipes_out_stays_at_zero():
    model = ks.Diffusion(0, "0.4*x", discount=0.1, shifts={1: "max(x - D, 0)"}, params={"D": 70})
    paid = {"f": "x <= 0", "coupons": {1.5: "3*(x <= 0)"}}
    score = (math.log(0.7) + 0.08) / 0.4
    worth = math.exp(-0.2) + 3 * math.exp(-0.15)
    assert agrees(model.compile("value", **paid).run(100, 2, rtol=1e-6, seed=1), worth * norm.cdf(score), 1e-6, slack=0)
    slope = model.compile("value", **paid, wrt="D").run(100, 2, rtol=1e-5, seed=1)
    assert agrees(slope, worth * norm.pdf(score) / (0.4 * 70), 1e-6, slack=0)


@pytest.mark.parametrize(
    "model, quantity, cause",
    [
        ({"sigma": "0.3*x", "shifts": {0.5: "x - 0.7"}}, "survival", r"over the zero of sigma.*max\(x - 2, 0\)"),
        ({"sigma": 1, "lower": 0, "reflect": "lower", "shifts": {0.5: "x - 1"}}, "survival", "through the lower wall"),
        ({"sigma": 1, "shifts": {0.5: "log(x)"}}, "survival", "not finite at x"),
        ({"sigma": 1, "shifts": {0.5: "abs(x)"}}, "density", "shifts that can be inverted"),
        ({"sigma": 1, "shifts": {0.5: "max(x, 0)"}}, "density", "shifts that can be inverted"),
    ],
)
def test_refusals_in_a_run(model, quantity, cause):
    with pytest.raises(ks.InputError, match=cause):
        ks.Diffusion(0, **model).compile(quantity).run(1, 1, z=1 if quantity == "density" else None)


@pytest.mark.parametrize(
    "given, cause",
    [
        ({"shifts": {0: "x - 1"}}, "must be positive"),
        ({"shifts": [(0.3, "x - 1"), (0.1 + 0.2, "2*x")]}, "two shifts"),
        ({"shifts": "x - 1"}, "must map times to formulas"),
        ({"shifts": {np.timedelta64(30, "D"): "x - 1"}}, "duration"),
        ({"shifts": {0.5: "x -"}}, "the shift at t = 0.5"),
        ({"dates": {"upper": [0.5]}}, "has none"),
        ({"dates": {"lower": [0.5]}, "reflect": "lower"}, "is a wall"),
    ],
)
def test_refusals_of_a_model(given, cause):
    with pytest.raises(ks.InputError, match=cause):
        ks.Diffusion(0, 1, lower=0, **given)


def test_a_coupon_that_rounding_puts_past_the_horizon_warns():
    with pytest.warns(ks.EstimateWarning, match="coupon at t = 0.9999999"):
        ks.Diffusion(0, 1).compile("value", 0, coupons={0.99999994: 1}).run(0, 0.9999999)


def test_models_results_and_files_hold_them(tmp_path):
    model = ks.Diffusion(**KICKED)
    assert pickle.loads(pickle.dumps(model)) == eval(repr(model), vars(ks)) == model
    assert model != ks.Diffusion(**KICKED | {"shifts": None}) and "0.6" in model._repr_latex_()
    result = pickle.loads(pickle.dumps(model.compile("value", **PAID))).run(0.2, 0.8, paths=256, seed=1)
    (tmp_path / "result.json").write_text(json.dumps(result.to_dict()))
    assert json.loads(shell("run", "--file", tmp_path / "result.json", "--json").stdout)["mean"] == result.mean

    (tmp_path / "problem.toml").write_text(
        'quantity = "value"\nb = "m - x"\nsigma = "s"\nlower = "L"\nupper = 1.2\ndiscount = 0.1\nf = "max(x, 0)"\n'
        'rebate = "1 + x/2"\nx0 = 0.2\nT = 0.8\npaths = 256\nseed = 1\n[shifts]\n0.3 = "a*x - D"\n'
        '"0.6" = "x + 0.3*tanh(x)"\n[params]\nm = 0.4\ns = 0.8\nL = -1\na = 0.9\nD = 0.2\n'
    )
    flags = "--dates", "upper=0.3,0.5", "--coupons", "0.3=C*(x > K)", "--coupons", "0.45=x^2", "--json"
    done = shell("run", "--file", tmp_path / "problem.toml", *flags, "--param", "C=0.5", "--param", "K=0.1")
    assert json.loads(done.stdout)["mean"] == result.mean and not done.stderr


def random_events(seed):
    """A model, a request and a point, with events that may share their dates with each other and with T."""
    draw = random.Random(seed)
    times = [0.2, 0.45, 0.7]
    shifts = ["x - D", "x + D", "0.8*x - D", "D - x", "x + D*tanh(2*x)", "max(x - D, -0.5)", "x - D*(x > 0.2)"]
    model = {"b": draw.choice(["m - x", "m + sin(2*x) - t"]), "sigma": draw.choice(["s", "s*(1 + 0.2*tanh(x))"])}
    model |= {"discount": draw.choice([0, "0.2 + 0.1*x"]), "params": {"m": 0.3, "s": 0.7, "D": 0.25, "U": 1.0}}
    model["shifts"] = {time: draw.choice(shifts) for time in draw.sample(times, draw.randint(1, 2))}
    barriers = {"lower": draw.choice([-0.8, "-0.8 + 0.3*t"]), "upper": "U"}
    sides = draw.choice([["lower"], ["upper"], ["lower", "upper"]])
    model |= {side: barriers[side] for side in sides}
    if draw.random() < 0.5:
        model["dates"] = {draw.choice(sides): sorted(draw.sample(times, 2))}

    quantity = draw.choice(["value", "value", "delta", "gamma", "theta", "mean_time", "density", "hitting_density"])
    request = {"quantity": quantity}
    if quantity in ("value", "delta", "gamma", "theta"):
        request |= {"f": draw.choice(["max(x - 0.2, 0)", "x > 0.2"]), "rebate": draw.choice([0, "1 + t + x/2"])}
        request["coupons"] = {time: draw.choice(["x > -0.5", "D*x^2"]) for time in draw.sample(times, 2)}
        request["knock"] = draw.choice(["out", "out", "in"])
    if quantity not in ("gamma", "theta") and draw.random() < 0.4:
        request["wrt"] = draw.choice(["D", "s", "U" if "upper" in sides else "m"])
    point = {"x0": [-0.3, 0.4], "T": draw.choice([0.7, 0.9])}
    if quantity == "density":  # the solver's is the one before a shift on T
        point |= {"z": 0.1, "T": 0.9}
    return model, request, point


def agrees_or_is_refused(seed):
    model, request, point = random_events(seed)
    try:
        result = ks.Diffusion(**model).compile(**request).run(**point, tol=1e-5, seed=seed)
    except ks.InputError as error:
        return bool(re.search("shifts that can be inverted|hitting_density.*dates|moves them apart", str(error)))
    where = {"corners": [0.2, -0.5, "D - 0.5"], "far": (-7, 7)}
    return agrees(result, pde.answer(model, request, point, **where, rtol=1e-6, atol=1e-7), 2e-5, slack=2e-6)


@pytest.mark.parametrize("seed", range(5))
def test_random_events_agree_with_the_solver_or_are_refused_by_cause(seed):
    assert agrees_or_is_refused(seed)
