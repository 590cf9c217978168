"""Inputs that vary at random, against closed forms and a spectral solver. The far tail is also one of Stan's tests."""

import json
from pathlib import Path

import numpy as np
import pytest

import killedsde as ks

CASES = json.loads(Path(__file__).with_name("random_cases.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_random_cases(case):
    result = ks.Diffusion(**case["model"]).compile(**case["compile"]).run(**case["run"], rtol=1e-5, seed=1)
    expected = np.array(case["expected"])
    assert np.all(result.stderr <= 1e-5 * abs(expected) * 1.01)
    assert np.all(abs(result.mean - expected) <= 4 * result.stderr + case["accuracy"] * abs(expected))
