"""Systems whose answers are known from closed forms or from spectral solutions."""

import json
from pathlib import Path

import numpy as np
import pytest

import killedsde as ks

CASES = json.loads((Path(__file__).parents[1] / "factors.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_a_system_agrees_with_its_known_answer(case):
    estimator = ks.System(**case["model"]).compile(**case["compile"])
    is_derivative = case["compile"]["quantity"] in ("delta", "hitting_density") or "wrt" in case["compile"]
    rtol = 1e-2 if is_derivative else 2e-3
    result = estimator.run(**case["run"], rtol=rtol, seed=1, threads=1)
    expected = np.array(case["expected"])
    assert np.all(result.stderr <= rtol * abs(result.mean))
    assert np.all(abs(result.mean - expected) <= 3.5 * result.stderr + case["accuracy"] * abs(expected))
