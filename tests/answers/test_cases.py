"""Against cases.json, whose figures come from tests/pde.py and from closed forms."""

import json

import numpy as np
import pytest
from support import MAY_BE_UNEVEN, TESTS, agrees

import killedsde as ks

CASES = {case["name"]: case for case in json.loads((TESTS / "cases.json").read_text())}
RTOL = {"breaks": 2e-3, "guide": 1e-7, **dict.fromkeys(["rare", "curves", "greeks", "contracts", "models"], 1e-4)}
#: The relative error that the plain chain is asked for, on a case of each feature.
PLAIN = {
    **dict.fromkeys(["skew-switch", "stepped-vol", "late-barrier", "one-day-window", "deadline", "pulse-train"], 4e-3),
    **dict.fromkeys(["collapsing-bounds/delta", "bond-with-rebate/value", "local-vol/value", "step-option"], 5e-3),
    **dict.fromkeys(["down-and-in", "monthly", "cev/d-beta"], 5e-3),
    **dict.fromkeys([name for name in CASES if name.startswith(("up-and-out", "decision"))], 1e-2),
    **dict.fromkeys(["strong-leak", "bounds-that-meet", "conflict", "weibull-bounds", "density-tails"], 1e-2),
    **dict.fromkeys(["cir-bond-reaching-zero", "cev-call", "cev-put-absorbed", "fixation"], 1e-2),
}


def estimate(name, **options):
    case = CASES[name]
    point = {axis: np.array(values, float) for axis, values in case["run"].items()}
    params = case["model"].get("params", {})
    tables = {key: ks.Table(**value) for key, value in params.items() if isinstance(value, dict)}
    return (
        ks.Diffusion(**case["model"] | {"params": params | tables})
        .compile(**case["compile"])
        .run(**point, seed=1, **options)
    )


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case["topic"] in RTOL])
def test_with_the_guide(name):
    case = CASES[name]
    size, rtol = np.abs(case["expected"]), RTOL[case["topic"]]
    result = estimate(name, rtol=rtol)
    assert agrees(result, case["expected"], 1.01 * rtol * size, slack=case["accuracy"] * size)
    assert not result.warnings


def test_a_year_of_daily_dates():
    """Broadie, Glasserman and Kou's shift of the barrier is good to about a thousandth here."""
    case = CASES["monthly"]
    model, point = case["model"] | {"dates": np.arange(1, 253) / 252}, case["run"] | {"T": 1, "rtol": 1e-4, "seed": 1}
    daily = ks.Diffusion(**model).compile(**case["compile"]).run(**point)
    shifted = model | {"dates": None, "upper": model["upper"] * np.exp(0.5826 * 0.2 / 252**0.5)}
    near = ks.Diffusion(**shifted).compile(**case["compile"]).run(**point).mean
    assert agrees(daily, near, 1e-4 * near, slack=5e-3 * near) and not daily.warnings


@pytest.mark.parametrize("name", PLAIN)
@MAY_BE_UNEVEN
@pytest.mark.filterwarnings("ignore:The standard error")  # an outlier may leave it above tol
def test_without_it(name):
    case = CASES[name]
    size = np.abs(case["expected"])
    goal = PLAIN[name] * size.max()
    result = estimate(name, tol=goal, paths=4e6, guide=False)
    assert result.guide is None
    assert agrees(result, case["expected"], 2 * goal, slack=case["accuracy"] * size)
