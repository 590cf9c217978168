"""A system as a user meets it: its inputs, its results, its files and its refusals."""

import json
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from audit import report, runner
from audit.draws import SYSTEMS, draw, pick
from audit.factors import firms_survival, in_wedge
from distributed import Client, LocalCluster
from mpmath import mp
from support import LOOPBACK

import killedsde as ks
from killedsde.cli import main

MODEL = {
    "b": {"A": "s^2/2*A", "B": "v^2/2*B"},
    "sigma": {"A": "s*A", "B": "v*B"},
    "correlation": "rho",
    "lower": {"A": "L", "B": "U"},
}
PARAMS = {"s": 0.2, "v": 0.3, "rho": 0.9, "L": 85, "U": 80}
FIRMS = ks.System(**MODEL, params=PARAMS)
X0 = {"A": 100, "B": 100}
QUICK = {"paths": 4096, "seed": 1, "threads": 1}
PROBLEM = """
quantity = "survival"
b = {A = "s^2/2*A", B = "v^2/2*B"}
sigma = {A = "s*A", B = "v*B"}
correlation = "rho"
lower = {A = "L", B = "U"}
x0 = {A = "95:105:3", B = 100}
T = 1
paths = 4096
seed = 1
params = {s = 0.2, v = 0.3, rho = 0.9, L = 85, U = 80}
"""


@pytest.fixture(scope="module")
def survival():
    return FIRMS.compile("survival")


def exact(a=100.0, rho=0.9):
    return float(in_wedge(mp.log(a / 85) / 0.2, mp.log(100 / 80) / 0.3, mp.mpf(rho), 1))


def test_intervals_cover_at_a_strong_correlation(survival):
    result = survival.run({"A": np.full(500, 100), "B": 100}, 1, **QUICK)
    low, high = result.ci()
    assert 0.92 <= np.mean((low < exact()) & (exact() < high)) <= 0.98


def test_starts_times_and_parameters_broadcast(survival):
    result = survival.run({"A": [90, 110], "B": 100}, [[0], [1]], params={"rho": [[[-0.5]], [[0]]]}, **QUICK)
    assert result.mean.shape == (2, 2, 2)
    assert (result.mean[:, 0] == 1).all()
    truths = [[exact(a, rho) for a in (90, 110)] for rho in (-0.5, 0)]
    assert (abs(result.mean[:, 1] - truths) < 4 * result.stderr[:, 1]).all()


def test_the_default_is_three_digits(survival):
    result = survival.run(X0, 1, seed=1, threads=1)
    assert 1e-4 < result.stderr / result.mean <= 1e-3


def test_the_bits_are_the_same_wherever_paths_run(survival):
    options = {"paths": 2**18, "seed": 2}
    alone = survival.run(X0, 1, **options, threads=1)
    others = [pickle.loads(pickle.dumps(survival)).run(X0, 1, **options, threads=2)]
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        others.append(survival.run(X0, 1, **options, executor=pool))
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        others.append(survival.run(X0, 1, **options, executor=client.get_executor()))
    assert {(other.mean, other.stderr) for other in others} == {(alone.mean, alone.stderr)}


def test_a_start_past_a_barrier_is_dead(survival):
    with pytest.warns(ks.EstimateWarning, match="past the lower barrier of A"):
        result = survival.run({"A": [80, 85, 100], "B": 100}, 1, **QUICK)
    assert result.mean[:2].tolist() == [0, 0]
    assert result.mean[2] > 0.2


@pytest.mark.parametrize("level", [0, -np.inf])
def test_a_barrier_that_cannot_be_reached_is_none(survival, level):
    result = survival.run(X0, 1, params={"L": level}, **QUICK)
    assert result.mean == pytest.approx(float(2 * mp.ncdf(mp.log(100 / 80) / 0.3) - 1), abs=4 * result.stderr)


@pytest.mark.parametrize(
    ("x0", "rho", "words"), [(X0, 0.98, "beyond ±0.95"), ({"A": 89, "B": 86}, -0.75, "close to both their barriers")]
)
def test_hard_corners_are_warned_of(survival, x0, rho, words):
    with pytest.warns(ks.EstimateWarning) as caught:
        survival.run(x0, 1, params={"rho": rho}, **QUICK)
    assert any(words in str(warning.message) for warning in caught)


def test_a_problem_file_and_its_stored_result_repeat_the_run(survival, tmp_path, capsys):
    (tmp_path / "firms.toml").write_text(PROBLEM)
    main(["run", "--file", str(tmp_path / "firms.toml"), "--x0", "B=110", "--json"])
    printed = capsys.readouterr().out
    expected = survival.run({"A": [95, 100, 105], "B": 110}, 1, **QUICK)
    assert ks.Result.from_dict(json.loads(printed)).mean.tolist() == expected.mean.tolist()
    (tmp_path / "result.json").write_text(printed)
    main(["run", "--file", str(tmp_path / "result.json"), "--csv"])
    assert capsys.readouterr().out == expected.to_csv()
    assert expected.to_csv().startswith("x0_A,x0_B,T,mean")


def test_a_delta_has_an_axis_by_factor():
    result = FIRMS.compile("delta", "A*B", wrt=["rho", "s"]).run({"A": [90, 100, 110], "B": 100}, 0)
    assert result.mean.shape == (3, 2, 2)
    assert result.to_csv().splitlines()[2].startswith('90.0,100.0,0.0,"A, s"')
    assert len(result.plot().lines) == 4
    assert FIRMS.compile("delta", "A*B^2").run({"A": 90, "B": 100}, 0).mean.tolist() == [1e4, 18000]


def test_a_model_is_a_value():
    assert pickle.loads(pickle.dumps(FIRMS)) == FIRMS == eval(repr(FIRMS), {"System": ks.System})
    assert ks.System(**MODEL) != FIRMS
    with pytest.raises(AttributeError, match="immutable"):
        FIRMS.discount = 1


def test_a_slice_of_the_audit_finds_no_silent_error():
    def is_sliced(family, form):
        return family == SYSTEMS and form.exact is firms_survival and not form.options

    numbers = [number for number in range(3000) if is_sliced(*pick(1, number))][:8]
    outcomes = [runner.examine(draw(1, number), 60) for number in numbers]
    assert len(outcomes) == 8
    assert not report.wrong(outcomes)
    assert {outcome.status for outcome in outcomes} <= {"silent", "warned"}


THREE = {"b": dict.fromkeys("ABC", 0), "sigma": dict.fromkeys("ABC", 1)}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sigma": {"A": "sqrt(B)*A", "B": 1}}, "depends on another factor"),
        ({"sigma": {"A": 1}}, "sigma has no value for B"),
        ({"sigma": 0.2}, "mapping by factor"),
        ({"lower": {"a": 1}}, "Did you mean 'A'"),
        ({"lower": {"A": "B"}}, "not on a factor"),
        ({"b": {"A": "-x", "B": 0}}, "x, which is no factor"),
        ({"params": {"A": 1}}, "is a factor"),
        ({"reflect": "lower"}, "walls"),
        ({"correlation": 1}, "not positive definite"),
        ({"correlation": [[1, 0.5], [0.4, 1]]}, "not symmetric"),
        ({"correlation": [[0.04, 0.01], [0.01, 0.09]]}, "must be 1"),
        ({"correlation": [0.5]}, "2 by 2 matrix"),
        ({"correlation": "t/2"}, "not on t"),
        (THREE | {"correlation": -0.6}, "not positive definite"),
        ({"dates": {"A:upper": [1]}}, "names no barrier"),
    ],
)
def test_a_bad_model_is_refused_by_its_cause(changes, words):
    with pytest.raises(ks.InputError, match=words):
        ks.System(**MODEL | changes)


@pytest.mark.parametrize(
    ("changes", "asked", "words"),
    [
        ({"b": {"A": "B > 1", "B": 0}}, {"quantity": "survival"}, "b of A jumps in a factor"),
        ({}, {"quantity": "gamma", "f": "A"}, "unknown quantity of a system"),
        ({}, {"quantity": "value", "f": "A > K", "wrt": "K"}, "moves a jump of f"),
        ({}, {"quantity": "value", "f": "A > 100", "wrt": "L"}, "in which f has a jump"),
        ({}, {"quantity": "delta", "f": "A", "wrt": "L"}, "no derivative in a barrier"),
        ({"dates": [1]}, {"quantity": "hitting_density"}, "checked on dates"),
        ({}, {"quantity": "hitting_probability", "side": "C"}, "names no barrier"),
    ],
)
def test_what_would_be_biased_is_refused(changes, asked, words):
    with pytest.raises(ks.InputError, match=words):
        ks.System(**MODEL | changes).compile(**asked)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"T": np.inf}, "T = inf"),
        ({"x0": {"A": 100}}, "x0 has no value for B"),
        ({"x0": {"A": ks.Normal(100, 1), "B": 100}}, "varies at random"),
        ({"params": {"rho": [0.5, 1.5]}}, "not positive definite"),
        ({"params": {"s": 0}}, "sigma of A is 0"),
        ({"paths": 0}, "no guide"),
    ],
)
def test_a_bad_run_is_refused_by_its_cause(survival, options, words):
    with pytest.raises(ks.InputError, match=words):
        survival.run(**{"x0": X0, "T": 1} | QUICK | options)
