"""The reference solver itself, against the stored answers and closed forms."""

import json

import numpy as np
import pde
import pytest
from scipy.stats import norm
from support import TESTS

CASES, REFERENCES = (
    {case["name"]: case for case in json.loads((TESTS / name).read_text())}
    for name in ("cases.json", "references.json")
)
PULSES = [(k + 0.25 + side * np.arccos(0.9995) / (2 * np.pi)) / 10 for k in range(10) for side in (-1, 1)]
STOCK = {"far": (10, 1000), "corners": [100]}
WHERE = {
    "skew-switch": {"far": (None, 1500), "corners": [110], "breaks": [0.5]},
    "stepped-vol": {"far": (40, None), "breaks": [0.25]},
    "late-barrier": {"far": (None, 1000), "corners": [110], "breaks": [0.5]},
    "one-day-window": {"far": (None, 3000), "breaks": [2.503, 2.507]},
    "deadline": {"breaks": [0.5]},
    "pulse-train": {"far": (-3, None), "breaks": PULSES},
    "paper-0.3": {"far": (None, 8)},
    "paper-1.0": {"far": (None, 18)},
    "ou-long": {"far": (None, 4)},
    "double-well": {"far": (None, 3.2)},
    "bond-with-rebate": {"far": (None, 0.6)},
    "sure-digital": STOCK | {"corners": [45]},
    "far-call": {"far": (None, 1500), "corners": [250]},
    "thin-range": STOCK | {"corners": [100, 100.005]},
    "escape": {"far": (-6, None)},
    "step-option": STOCK | {"corners": [95, 100]},
    "fast-drive": {"far": (-3, None)},
    "density-tails": {"far": (-5, 5)},
    "up-and-out": {"far": (20, None), "corners": ["K"]},
    "cir-bond": {"far": (0, 0.3)},
    "cir-bond-reaching-zero": {"far": (0, 20)},
    "cev-call": {"far": (None, 25), "corners": [2.3]},
    "cev-put-absorbed": {"far": (0, 2500), "corners": [100]},
    "dry-friction": {"far": (-7, None), "corners": [0]},
    "kinked-smile": STOCK | {"corners": [100, 105]},
    "interspike-time": {"far": (-10, None)},
    "perpetual-debt": {"far": (None, 1e5)},
}
SLOW = "pulse-train", "fast-drive", "strong-leak", "decision/d-v"
STARTS = np.array([-0.3, 0.1, 0.6])


def close(truth, rel=1e-8):
    return pytest.approx(truth, rel=rel, abs=1e-300)


@pytest.mark.parametrize("name", [name for name in CASES if name not in SLOW and not name.endswith("/delta")])
def test_stored_cases(name):
    case, where = CASES[name], WHERE.get(name.split("/")[0], STOCK)
    value = pde.answer(case["model"], case["compile"], case["run"], rtol=1e-7, **where)
    assert value == close(case["expected"], 1e-8 + case["accuracy"])


@pytest.mark.parametrize("name, corners", [("cir-corridor", [0.04]), ("leaky-upper", [])])
def test_every_stored_quantity(name, corners):
    case = REFERENCES[name]
    for key, truth in case["expected"].items():
        quantity, _, side = key.partition(":")
        request = {"quantity": quantity, "f": case["f"], "side": side or None}
        point = {axis: case[axis] for axis in ("x0", "T", "z")}
        assert pde.answer(case["model"], request, point, corners=corners, far=(-4, None)) == close(truth, 1e-6), key


@pytest.mark.parametrize("model, breaks", [({"upper": "9 - 8*(t >= 0.5)"}, [0.5]), ({"upper": 1, "dates": [0.5]}, [])])
def test_paths_beyond_a_new_barrier_are_paid_the_rebate_on_it(model, breaks):
    request = {"quantity": "value", "rebate": "x*(1 + t)"}
    value = pde.answer({"b": 0, "sigma": 1} | model, request, {"x0": STARTS, "T": 0.5}, breaks=breaks, far=(-7, 7))
    assert value == close(1.5 * norm.sf(1, STARTS, 0.5**0.5))


def test_a_wall_that_moves_with_the_drift_folds_the_density():
    model, z = {"b": 0.4, "sigma": 1, "lower": "0.4*t - 1", "reflect": "lower"}, np.array([[-0.5], [1.0]])
    density = pde.answer(model, {"quantity": "density"}, {"x0": STARTS, "T": 1, "z": z}, far=(None, 9))
    assert density == close(norm.pdf(z - 0.4, STARTS) + norm.pdf(z - 0.4, -2 - STARTS))


def test_a_barrier_may_pass_over_a_corner():
    """The solution is (1 + t)·h(x), where h'' jumps with the drift, and the rebate and the payment make it so."""
    h = "(exp(-2*max(x, 0)) - 2*min(x, 0))"
    model = {"b": "x > 0", "sigma": 1, "lower": "t - 0.5", "upper": 2}
    request = {"quantity": "delta", "f": f"(1 + t)*{h}", "rebate": f"(1 + t)*{h}", "running": f"-{h}"}
    assert pde.answer(model, request, {"x0": STARTS, "T": 1}, corners=[0]) == close(-2 * np.exp(-2 * STARTS.clip(0)))


def test_the_mean_slope_of_a_digital_is_the_density():
    request = {"quantity": "mean_slope", "f": "0.2 < x <= 0.9"}
    slope = pde.answer({"b": 0, "sigma": 1}, request, {"x0": STARTS, "T": 1}, corners=[0.2, 0.9], far=(-8, 8))
    assert slope == close(norm.pdf(0.2, STARTS) - norm.pdf(0.9, STARTS))


def test_parameters_broadcast_and_a_list_of_them_adds_an_axis():
    model, request = (
        {"b": "m", "sigma": "s", "params": {"s": 0.5}},
        {"quantity": "value", "f": "x^2", "wrt": ["m", "s"]},
    )
    gradient = pde.answer(model, request, {"x0": 1, "T": 1, "params": {"m": [0, 0.5]}}, far=(-5, 7))
    assert gradient == close(np.array([[2, 1], [3, 1]]))


def test_an_unsettled_answer_warns():
    with pytest.warns(UserWarning, match="good only to"):
        request = {"quantity": "value", "f": "x > 0.123"}  # its corner is not told
        pde.answer({"b": 0, "sigma": 1}, request, {"x0": 0, "T": 1}, far=(-8, 8), levels=2)
