"""Against references.json, whose figures are spectral PDE solutions good to 1e-6, and published prices."""

import misprints
import pytest
import sympy as sp
from support import CASES, MAY_BE_UNEVEN, QUANTITIES, agrees, estimator, run

import killedsde as ks
from killedsde.codegen import emit
from killedsde.symbolic.lamperti import kernel

IN_FULL = "wavy", "leaky-corridor", "collapsing-bounds"
#: Each model costs a compilation for each quantity. So some have all of theirs, and the others two each, in turn.
ASKED = [
    (name, key)
    for number, (name, case) in enumerate(CASES.items())
    for place, key in enumerate(case["expected"])
    if name in IN_FULL or (place - number) % 4 == 0
]


@pytest.mark.parametrize("name, key", ASKED)
@MAY_BE_UNEVEN
def test_default_scheme(name, key):
    truth = CASES[name]["expected"][key]
    size, slack = max(abs(truth), 0.3), 1e-6 * max(1, abs(truth))
    assert agrees(run(name, key, tol=1e-5 * size), truth, 1e-5 * size, slack)
    if name in IN_FULL:
        assert agrees(run(name, key, tol=0.02 * size, guide=False), truth, 0.025 * size, slack)


@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize("name", ["near-barrier", "paper-0.2"])
def test_reflection(name, quantity):
    truth = CASES[name]["expected"][quantity]
    assert agrees(run(name, quantity, "reflection", paths=4e6), truth, 0.06 * max(abs(truth), 0.3))


@pytest.mark.parametrize(
    "quantity, sign", [("delta", -1), ("mean_slope", -1), ("density_dz", -1), ("hitting_density", 1)]
)
def test_reflection_in_the_mirror(quantity, sign):
    model = {"b": "0.15", "sigma": "0.5+0.05*tanh(-x-2)", "upper": -2}
    case = {"model": model, "f": "-x", "x0": -2.1, "T": 0.25, "z": -2.2}
    truth = sign * CASES["near-barrier"]["expected"][quantity]
    assert agrees(run(case, quantity, "reflection", paths=4e6), truth, 0.06 * max(abs(truth), 0.3))


def test_printed_merged_weights_fail():
    with misprints.printed(1, 2, 3, 4):
        wrong = misprints.rederived(estimator("near-barrier", "mean_slope", "reflection"))
    result = wrong.run(2.1, 0.25, paths=4e6, seed=1)
    assert not agrees(result, CASES["near-barrier"]["expected"]["mean_slope"], 0.018)


@pytest.mark.parametrize("name, quantity", [("paper-0.6", "value"), ("leaky-corridor", "survival")])
def test_a_lamperti_weight_without_its_correction_fails(name, quantity, monkeypatch):
    right = estimator(name, quantity)
    for part in ("missed_flux", "undifferentiated"):  # of the defect
        monkeypatch.setattr(kernel.Kernel, part, sp.S.Zero)
    monkeypatch.setattr(emit, "_section", emit._write)  # neither from the cache nor into it
    result = misprints.rederived(right).run(CASES[name]["x0"], CASES[name]["T"], paths=2**18, seed=1, guide=False)
    assert not agrees(result, CASES[name]["expected"][quantity], 0.02)


@pytest.mark.parametrize("scale, case, variance", [(8, "paper-0.1", 15.1), (2, "paper-0.2", 81)])
def test_reflection_has_the_papers_variance(scale, case, variance):
    result = run(case, "value", "reflection", paths=2e6, jumps=ks.Beta(0.5, 1, scale))
    assert result.variance == pytest.approx(variance, rel=0.12)


def black_scholes(payoff, rebate=0, **barriers):
    return ks.Diffusion("(r-q)*x", "vol*x", discount="r", **barriers).compile("value", payoff, rebate=rebate)


def test_benchop():
    call = black_scholes("max(x-K,0)", upper=125)
    result = call.run([90, 100, 110], 1, params={"r": 0.03, "q": 0, "vol": 0.15, "K": 100}, tol=1e-5, seed=1)
    assert agrees(result, [1.8225122559, 3.2940865163, 3.2215911312], 1e-5, slack=0)


@pytest.mark.parametrize(
    "payoff, barrier, prices",
    [
        ("max(x-K,0)", {"lower": 95}, [9.0246, 6.7924, 4.8759]),
        ("max(K-x,0)", {"upper": 105}, [3.7760, 5.4932, 7.5187]),
    ],
)
def test_haug_1998(payoff, barrier, prices):
    option = black_scholes(payoff, 3, **barrier)
    for strike, price in zip((90, 100, 110), prices, strict=True):
        result = option.run(100, 0.5, params={"r": 0.08, "q": 0.04, "vol": 0.25, "K": strike}, tol=1e-3, seed=1)
        assert agrees(result, price, 1e-3, slack=5e-5)


@pytest.mark.parametrize("vol, price", [(0.15, 3.7516), (0.25, 2.6387), (0.35, 1.4903)])
def test_haug_2007(vol, price):
    call = black_scholes("max(x-K,0)", lower=80, upper=120)
    result = call.run(100, 0.25, params={"r": 0.1, "q": 0, "vol": vol, "K": 100}, tol=2e-4, seed=1)
    assert agrees(result, price, 2e-4, slack=5e-5)
