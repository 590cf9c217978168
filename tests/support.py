import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import killedsde as ks
from killedsde.codegen.load import load
from killedsde.runtime.guide import guide
from killedsde.runtime.native import slots
from killedsde.runtime.native.module import Data, Model

TESTS = Path(__file__).parent
CASES = {case["name"]: case for case in json.loads((TESTS / "references.json").read_text())}
QUANTITIES = list(CASES["wavy"]["expected"])
# A Dask cluster that listens on loopback only.
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
LOOPBACK["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
# For tests of the plain chain and of spoilt guides, whose payments are uneven enough for some seeds to say so.
MAY_BE_UNEVEN = pytest.mark.filterwarnings("ignore:A few paths carry", "ignore:The tails are heavy")
MAY_BE_UNRESOLVED = pytest.mark.filterwarnings("ignore:The guide could not be resolved, so")
COMMAND = [sys.executable, "-m", "killedsde"]


def estimator(case, key, scheme="auto"):
    case = CASES[case] if isinstance(case, str) else case
    quantity, _, side = key.partition(":")
    payoff = case["f"] if quantity in ("value", "delta", "mean_slope") else None
    rebate = case.get("rebate", 0) if quantity in ("value", "delta") else 0
    return ks.Diffusion(**case["model"]).compile(quantity, payoff, scheme=scheme, rebate=rebate, side=side or None)


def run(case, key, scheme="auto", **options):
    case = CASES[case] if isinstance(case, str) else case
    point = {"x0": case["x0"], "T": case["T"], "seed": 1} | ({"z": case["z"]} if key.startswith("density") else {})
    return estimator(case, key, scheme).run(**(point | options))


def agrees(result, truth, within, slack=1e-6):
    """Within four standard errors, which are themselves no larger than `within`."""
    assert np.all(result.stderr <= within), f"the error bar {result.stderr} is too wide to mean anything"
    return bool(np.all(abs(result.mean - truth) <= 4 * result.stderr + slack))


def gauss(low, high, count=60):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def shell(*words, **environment):
    return subprocess.run([*COMMAND, *words], capture_output=True, text=True, env=os.environ | environment)


def model_of(compiled):
    """Its routines, ready to be probed. With σ = 1 and a lower barrier at 0 or none, w is x."""
    request = compiled._request
    constants = np.r_[np.zeros(slots.PARAMETERS), [request.params[name] for name in request.names]]
    constants[slots.SIGN] = 1
    return Model(load(compiled.source)["main"], Data(constants))


def scores(run, truth):
    """Errors in units of their error bars, by seed."""
    results = [run(seed=seed) for seed in range(100)]
    return np.array([(result.mean - truth) / result.stderr for result in results])


def covers(scores):
    """100 seeds at 95% give 87 or more, but for one time in two thousand. Nor may the bars be far too wide."""
    share, spread = np.mean(abs(scores) < 1.96, axis=0), np.sqrt(np.mean(scores**2, axis=0))
    assert np.all((share >= 0.87) & (spread > 0.75) & (spread < 1.35)), f"coverage {share}, with a spread of {spread}"
    return True


def spoil(monkeypatch, estimator, after=None, refine=False, **wrong):
    """Solve with these wrong parameters, and then let `after` at the grid."""
    solve, names = guide.solve, estimator._request.names

    def wrongly(grid):
        right = grid.model
        grid.model = right.having({slots.PARAMETERS + names.index(name): value for name, value in wrong.items()})
        solve(grid)
        grid.model = right
        if after:
            after(grid)

    monkeypatch.setattr(guide, "solve", wrongly)
    if not refine:
        monkeypatch.setattr(guide.Guide, "finer", lambda self, gain: self.grid.mesh)


def corrected(result, expected):
    """The guide is ten error bars off or more, and the estimate is not."""
    assert result.guide is not None, result.warnings
    return agrees(result, expected, abs(result.guide - expected) / 10, slack=0)


def precise(estimator, point, truth, rtol=1e-4):
    """Right to this share of the largest value, with no warning."""
    tol = rtol * np.max(np.abs(truth))
    result = estimator.run(**point, tol=tol, paths=2**18, seed=1)
    return agrees(result, truth, 1.01 * tol, slack=tol / 100) and not result.warnings
