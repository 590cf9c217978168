import errno
import io
import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support import COMMAND, shell

from killedsde.cli import main

FLAGS = ["--b", "r*x", "--sigma", "v*x^0.5", "--lower", "90", "--f", "max(x-K,0)"]
FLAGS += ["--param", "r=0.1", "--param", "v=2.5", "--param", "K=100"]
POINT = ["--x0", "100", "--T", "0.5", "--paths", "1e4", "--seed", "1"]
PROBLEM = Path(__file__).parent / "golden" / "problem_v1.toml"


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
        ('{"x0": ' + "[" * 600 + "1" + "]" * 600 + "}", "nested too deeply"),
    ],
    ids=lambda text: text[:16],
)
def test_mistakes_in_json(command, tmp_path, text, message):
    (tmp_path / "problem.json").write_text(text)
    assert message in command("run", "--file", tmp_path / "problem.json", status=2).err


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
