"""What release bc7a96a stored still opens: a model with a table, dates and a wall, and its derivatives."""

import json
import pickle
import tomllib

import numpy as np
from support import TESTS

import killedsde as ks
from killedsde.cli import main

GOLDEN = TESTS / "golden"


def is_repeated(stored, mean, stderr):
    return np.all(abs(np.array(mean) - stored.mean) < 4 * np.hypot(stderr, stored.stderr))


def test_its_pickles():
    stored = pickle.loads((GOLDEN / "objects_bc7a96a.pickle").read_bytes())
    table = ks.Table([0.3, 0.24, 0.2, 0.19, 0.22], x=[60, 90, 100, 120, 160])
    barriers = {"lower": 70, "upper": 140, "reflect": "upper", "dates": [0.25, 0.5]}
    assert stored["table"] == table
    assert stored["model"] == ks.Diffusion(
        "r*x", "v*x", discount="r", params={"r": 0.03, "v": table, "K": 100}, **barriers
    )
    assert stored["result"].to_dict() == json.loads((GOLDEN / "result_bc7a96a.json").read_text())
    again = stored["estimator"].run([95, 100], 0.5, rtol=1e-5, seed=2)
    assert is_repeated(stored["result"], again.mean, again.stderr)


def test_its_result_opens_whole_and_repeats(capsys):
    path = GOLDEN / "result_bc7a96a.json"
    stored = ks.Result.from_dict(json.loads(path.read_text()))
    assert stored.to_dict() == json.loads(path.read_text())
    assert main(["run", "--file", str(path), "--json"]) == 0
    again = json.loads(capsys.readouterr().out)
    assert again["problem"] == stored.problem
    assert is_repeated(stored, again["mean"], again["stderr"])


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((TESTS.parent / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [
        path.parent.relative_to(TESTS.parent).parts
        for top in ("api", "symbolic", "codegen", "runtime")
        for path in (TESTS.parent / top).rglob("__init__.py")
    ]
    assert set(listed) == {".".join(["killedsde", *(parts[1:] if parts[0] == "api" else parts)]) for parts in folders}
