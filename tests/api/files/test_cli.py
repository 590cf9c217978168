import errno
import io
import json
import os
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from support import COMMAND, TESTS, shell

from killedsde.cli import main

FLAGS = ["--b", "r*x", "--sigma", "v*x^0.5", "--lower", "90", "--f", "max(x-K,0)"]
FLAGS += ["--param", "r=0.1", "--param", "v=2.5", "--param", "K=100"]
POINT = ["--x0", "100", "--T", "0.5", "--paths", "1e4", "--seed", "1"]
PROBLEM = TESTS / "golden" / "problem_v1.toml"


@pytest.fixture
def command(capsys):
    def call(*words, status=0):
        assert main([str(word) for word in words]) == status
        return capsys.readouterr()

    return call


@pytest.fixture
def mean(command):
    return lambda *words: json.loads(command("run", *words, "--json").out)["mean"]


def test_json_is_all_that_is_printed():
    done = shell("run", "delta", *FLAGS, "--x0", "80,100", "--T", "0.5", "--tol", "1e-3", "--json")
    assert done.returncode == 0
    assert json.loads(done.stdout)["mean"] == pytest.approx([0, 0.8391335], abs=5e-3)
    assert done.stderr.startswith("warning: x0 = 80 is past") and done.stderr.count("\n") == 1


def test_source_and_weights(command):
    assert "def step_weights(" in command("source", "delta", *FLAGS).out
    assert "forward_exchange = " in command("weights", "delta", *FLAGS).out
    assert (
        r"\Delta"
        in command("weights", "value", "--b", "-x", "--sigma", "1", "--lower", "-1", "--f", "x", "--latex").out
    )


def test_lists_ranges_and_formats(command):
    rows = command("run", "delta", *FLAGS, *POINT, "--x0", "95,100", "--T", "0.1:0.3:3", "--csv").out.splitlines()
    assert rows[0] == "x0,T,mean,stderr,low,high"
    assert [row.split(",")[:2] for row in rows[1:]] == [
        [x, t] for x in ("95.0", "100.0") for t in ("0.1", "0.2", "0.3")
    ]
    table = command("run", "delta", *FLAGS, *POINT, "--jumps", "beta:0.5,1,2").out
    assert table.split()[:4] == ["x0", "T", "delta", "stderr"] and "Beta(0.5, 1, 2)" in table


def test_plot(command, tmp_path):
    command("run", "delta", *FLAGS, *POINT, "--x0", "90:110:5", "--plot", tmp_path / "delta.png")
    assert (tmp_path / "delta.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "words, message",
    [
        (["--x0", "0,5"], "one number or two"),
        (["--T", "0:1"], "start:stop:count"),
        (["--sigma", "2x"], "2*x"),
        (["--param", "r"], "NAME=VALUE"),
        (["--param", "r=0,1"], "decimal mark"),
        (["--param", "r=inf"], "finite"),
        (["--param", "v=2,5"], "one number or two"),
        (["--T", "1:inf:3"], "finite ends"),
        (["--x0", "inf"], "finite"),
        (["--wrt", "r,vv"], "Did you mean 'v'"),
        (["--param", "K=1:2:1e4", "--x0", "1:2:1e3"], "the grid of parameter 'K' and x0 has 10,000,000 points"),
        (["--jumps", "beta:1"], "beta:A,B,SCALE"),
        (["--json", "--csv"], "one of"),
        (["--sigam", "1"], "unrecognized"),
        (["--plot", "nowhere/a.png"], "cannot plot"),
        (["--file", "absent.toml"], "cannot read"),
        (["--tol"], "expected one"),
        (["--x0", "1:2:1e5", "--T", "0.1:1:99999"], "9,999,900,000 points, and the limit is 1,000,000"),
        (["--x0", "1:2:1e12"], "the limit is 1,000,000"),
        (["--x0", ",".join(["1:2:1e6"] * 1000)], "the limit is 1,000,000"),
    ],
)
def test_bad_input_exits_2(command, words, message):
    printed = command("run", "delta", *FLAGS, *POINT, *words, status=2)
    assert message in printed.err and not printed.out


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("sigma", "Sigma").replace("T =", "t =").replace("[params]", "[PARAMS]").encode(),
        lambda text: text.replace("0.1", '"0.1"').replace("0.5\n", '" 0.5"\n').replace("1e4", '"1e4"').encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(mean, tmp_path, rewrite):
    (tmp_path / "problem.toml").write_bytes(rewrite(PROBLEM.read_text()))
    assert mean("--file", tmp_path / "problem.toml") == mean("delta", *FLAGS, *POINT)


def test_flags_override_a_file(mean, command):
    assert mean("value", "--file", PROBLEM, "--param", "K=95") == mean("value", *FLAGS, *POINT, "--param", "K=95")
    assert not command("run", "survival", "--file", PROBLEM).err
    assert "Did you mean 'K'" in command("run", "--file", PROBLEM, "--param", "k=95").err


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("lower", "lowre", "unknown key 'lowre'. Did you mean 'lower'"),
        ("K = 100", "k = 100", "'K' has no value"),
        ("seed = 1", "seed = 1\nSEED = 2", "twice"),
        ('"r*x"', "r*x", "in straight quotes"),
        ("seed = 1", "format_version = 2", "format version 1"),
        ("x0 = 100", "x0 = true", "x0 must be a number, not true"),
        ("x0 = 100", "x0 = [100, false]", "x0 must be a number, not false"),
        ("seed = 1", 'jumps = {law = "exponential", rate = true}', "rate must be a number"),
        ("K = 100", "K = 100\ntol = 0.1", "above the line [params]"),
    ],
)
def test_mistakes_in_a_file(command, tmp_path, old, new, message):
    (tmp_path / "problem.toml").write_text(PROBLEM.read_text().replace(old, new))
    assert message in command("run", "--file", tmp_path / "problem.toml", status=2).err


@pytest.mark.parametrize("options", [["--tol", "2e-3"], ["--paths", "5000", "--jumps", "exponential:3"], []])
def test_a_json_result_repeats_itself(command, mean, tmp_path, options):
    first = command("run", "delta", *FLAGS, "--x0", "95,100", "--T", "0.1:0.3:3", *options, "--json").out
    (tmp_path / "result.json").write_text(first)
    assert mean("--file", tmp_path / "result.json") == json.loads(first)["mean"]


BY_HAND = json.dumps(tomllib.loads(PROBLEM.read_text()) | {"upper": None}, indent=2)


@pytest.mark.parametrize(
    "data", [BY_HAND.encode(), BY_HAND.replace("sigma", "Sigma").encode("utf-16"), f'{{"problem": {BY_HAND}}}'.encode()]
)
def test_a_problem_may_be_written_in_json(mean, tmp_path, data):
    (tmp_path / "problem.json").write_bytes(data)
    assert mean("--file", tmp_path / "problem.json") == mean("--file", PROBLEM)


@pytest.mark.parametrize(
    "text, message",
    [
        (BY_HAND.replace('"lower"', '"lowre"'), "Did you mean 'lower'"),
        (BY_HAND.replace('"upper"', '"lower"'), "'lower' is given twice"),
        (BY_HAND.replace("null", "null,"), "not valid JSON"),
        (f"// a comment\n{BY_HAND}", "no comments"),
        (f"[{BY_HAND}]", "one object"),
        (f"Here it is:\n```json\n{BY_HAND}\n```", "Markdown fence"),
        ('{"x0": ' + "[" * 600 + "1" + "]" * 600 + "}", "nested too deeply"),
    ],
    ids=lambda text: text[:16],
)
def test_mistakes_in_json(command, tmp_path, text, message):
    (tmp_path / "problem.json").write_text(text)
    assert message in command("run", "--file", tmp_path / "problem.json", status=2).err


def test_a_problem_may_be_in_a_markdown_fence(mean, tmp_path):
    (tmp_path / "problem").write_text(f"```json\n{BY_HAND}\n```\n")
    assert mean("--file", tmp_path / "problem") == mean("--file", PROBLEM)


DRIFT = ["--b", "m", "--sigma", "v", "--lower", "0", "--param", "m=0.5", "--param", "v=1", "--x0", "1", "--T", "1"]


@pytest.mark.parametrize(
    "words, stored",
    [
        ("survival --dates 0.5:1:3 --rtol 1e-3", {"dates": [0.5, 0.75, 1], "rtol": 1e-3}),
        ("survival --wrt m --wrt v --param m=0.5,1,2 --T 1,inf", {"wrt": ["m", "v"], "T": [[1, "inf"]]}),
        ("survival --wrt m --T inf", {"wrt": "m", "T": "inf"}),
        ("survival --wrt [m] --T ∞", {"wrt": ["m"]}),
        ("survival --no-guide --paths 1000", {"guide": False}),
        ("value --f 1 --knock in --T inf", {"knock": "in"}),
        ("value --f 0 --running x --upper 2 --reflect upper --T inf", {"running": "x", "reflect": "upper"}),
    ],
)
def test_every_option_is_stored_and_repeats(command, tmp_path, words, stored):
    first = json.loads(command("run", *DRIFT, *words.split(), "--json").out)
    assert {key: first["problem"][key] for key in stored} == stored
    (tmp_path / "result.json").write_text(json.dumps(first))
    settings = {key: value for key, value in first["problem"].items() if key != "params"}
    lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    lines += [f"params.{name} = {value}" for name, value in first["problem"]["params"].items()]
    (tmp_path / "problem.toml").write_text("\n".join(lines).replace('"inf"', "inf"))
    for name in ("result.json", "problem.toml"):
        again = json.loads(command("run", "--file", tmp_path / name, "--json").out)
        assert (again["mean"], again["problem"]) == (first["mean"], first["problem"])


def test_parameters_pair_and_cross_as_points_do(mean):
    m, words = np.array([0.5, 1, 2]), ["survival", *DRIFT, "--T", "inf", "--param", "m=0.5,1,2"]
    assert mean(*words, "--x0", "1:3:3") == pytest.approx(1 - np.exp(-2 * m * [1, 2, 3]))
    assert mean(*words, "--x0", "1,2") == pytest.approx(1 - np.exp(-2 * np.outer(m, [1, 2])))
    assert np.shape(mean(*words, "--f", "K", "--param", "K=1:2:7")) == (3,)  # survival has no payoff


def test_flags_take_back_what_a_file_asks_for(command, tmp_path):
    (tmp_path / "problem.toml").write_text('tol = 0.1\nwrt = "m"\ndates = [1]')
    words = ["survival", *DRIFT, "--file", tmp_path / "problem.toml", "--rtol", "1e-4", "--wrt", "", "--dates", ""]
    problem = json.loads(command("run", *words, "--json").out)["problem"]
    assert problem.keys() & {"tol", "rtol", "wrt", "dates"} == {"rtol"}


def test_greek_survives_a_pipe_with_a_western_code_page(monkeypatch):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    model = ["survival", "--b", "-κ*x", "--sigma", "1", "--lower", "0"]
    assert main(["weights", *model, "--substituted"]) == 0 and main(["run", *model, "--x0", "1", "--T", "1"]) == 2
    assert "κ" in sys.stdout.buffer.getvalue().decode() and "'κ' has no value" in sys.stderr.buffer.getvalue().decode()


def test_a_reader_that_leaves_is_no_error():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*COMMAND, "cache"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")


def test_nor_is_it_as_windows_reports_it(monkeypatch, tmp_path):
    class Closed(io.TextIOWrapper):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    with Closed((tmp_path / "pipe").open("wb")) as stream:
        monkeypatch.setattr(sys, "stdout", stream)
        assert main(["cache"]) == 0


def test_without_the_compiler_only_a_run_is_refused():
    assert "def " in shell("source", "delta", *FLAGS, NUMBA_DISABLE_JIT="1").stdout
    done = shell("run", "delta", *FLAGS, *POINT, NUMBA_DISABLE_JIT="1")
    assert done.returncode == 1 and done.stderr.startswith("killedsde: NUMBA_DISABLE_JIT is set")
