"""`killedsde fit`, and files of trials as people save them."""

import json

import numpy as np
import pytest
from wiener_trials import MODEL, draw

from killedsde.cli import main
from killedsde.fitting.likelihood import Likelihood

PROBLEM = """
b = "v"
sigma = 1
lower = "-a"
upper = "a"
x0 = 0
delay = "t0"
side = "correct"
[bounds]
a = [0.3, 3]
t0 = [0, 1]
"""
PLAIN = "rt,correct,v\n0.5,1,0.25\n1.25,0,1.5\n0.75,1,0.25\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "problem.toml").write_text(PROBLEM)

    def call(text, *flags, status=0):
        (tmp_path / "trials.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        assert main(["fit", "problem.toml", "trials.csv", *flags]) == status
        return capsys.readouterr()

    return call


@pytest.fixture
def trials(command, monkeypatch):
    """Those that would be fitted."""

    def stop(likelihood, *arguments, **options):
        raise LookupError(likelihood.trials)

    def read(text, *flags):
        monkeypatch.setattr(Likelihood, "fit", stop)
        with pytest.raises(LookupError) as caught:
            command(text, *flags)
        return caught.value.args[0]

    return read


def test_a_fit_is_that_of_the_library_and_repeats(command, tmp_path, capsys):
    time, upper = draw(100, 1.0, 0.8, 0.3, seed=1)
    text = "rt,correct,level\n" + "".join(f"{t},{side},easy\n" for t, side in zip(time, upper, strict=True))
    flags = "--bounds", "v=-5,5", "--by", "v=level", "--lapse", "0.01", "--climbs", "1", "--threads", "1"
    printed = command(text, *flags, "--json", "--plot", "fit.png").out
    stored = json.loads(printed)
    assert (tmp_path / "fit.png").stat().st_size > 5000

    likelihood = MODEL.likelihood(time, upper, x0=0, delay="t0", lapse=0.01)
    bounds = {"a": (0.3, 3), "t0": (0, 1), "v": (-5, 5)}
    fit = likelihood.fit(bounds, seed=stored["problem"]["seed"], climbs=1, threads=1)
    assert list(stored["params"]) == ["a", "t0", "v[easy]"]
    assert list(stored["params"].values()) == pytest.approx(list(fit.params.values()), rel=1e-6)

    (tmp_path / "fit.json").write_text(printed)
    (tmp_path / "trials.csv").unlink()
    assert main(["fit", "--file", "fit.json", "--json", "--threads", "1"]) == 0
    again = json.loads(capsys.readouterr().out)
    assert all(again[key] == stored[key] for key in ("params", "covariance", "problem"))
    assert again["log_likelihood"]["mean"] == stored["log_likelihood"]["mean"]


@pytest.mark.parametrize(
    "text, flags",
    [
        (PLAIN, ()),
        (f"```csv\n{PLAIN}```\n", ()),
        (PLAIN.replace(",", ";").replace(".", ","), ()),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), ()),
        (("Größe, time and 3 trials\n\n" + PLAIN + ",,\nSaved by the lab\n").encode("cp1252"), ()),
        ("# rt correct v\n5e-1 1.0 0.25\n1.25  0.0 1.5\n0.75 1.0 25e-2\n", ()),
        ("# rt correct v\n" + PLAIN.partition("\n")[2], ()),
        ('"rt" "correct" "v"\n"1" 0.5 TRUE 0.25\n"2" 1.25 FALSE 1.5\n"7" 0.75 TRUE 0.25\n', ()),
        (",RT (s),Correct,v,note\n0,0.5,1,0.25,\n1,1.25,0,1.5,block 2\n2,0.75,1,0.25,NA\n", ()),
        ("rt,correct,v\n0.5,1,0.25\nrt,correct,v\n1.25,0,1.5\n0.75,1,0.25\n", ()),
        ('RT (ms),correct,v\n500,1,0.25\n"1,250",0,1.5\n750,1,0.25\n', ("--time", "rt/1000")),
        ("rt,key,v\n0.5,2,0.25\n1.25,1,1.5\n0.75,2.0,0.25\n", ("--side=key", "--codes=upper=2", "--codes=lower=1")),
        ("rt;correct;drift\n0,5;upper;25%\n1,25;lower;150%\n0,75;upper;25%\n", ("--conditions", "v=drift")),
        (PLAIN + "NA,1,1\n0.05,1,1\n0.6,1,7\n", ("--where", "rt > 0.1 and v != 7")),
    ],
)
def test_a_file_is_read_however_it_was_saved(trials, text, flags):
    found = trials(text, *flags)
    assert found.time.tolist() == [0.5, 1.25, 0.75] and found.side.tolist() == [1, -1, 1]
    assert found.conditions["v"].tolist() == [0.25, 1.5, 0.25]


def test_one_column_and_censored_trials(trials):
    assert trials("rt\n0,5\n1,25\n", "--side", "", "--param", "v=1").time.tolist() == [0.5, 1.25]
    found = trials("time,correct,censored\n0.5,0,0\n2,,1\n", "--param", "v=1")
    assert found.side.tolist() == [-1, 0] and np.array_equal(found.censored, [False, True])


@pytest.mark.parametrize(
    "text, flags, message",
    [
        ("A title\n\n" + PLAIN.replace("1.25", "NA"), (), "line 5: time has a missing value"),
        (PLAIN.replace(",1.5", ""), (), "line 3: condition 'v' has a missing value"),
        (PLAIN.replace("1.25", "-999"), (), "line 3: time is negative"),
        (PLAIN.replace("1.25", "timeout"), (), "line 3: time is 'timeout'"),
        (PLAIN.replace(",0,", ",2,"), (), "line 3: side is 2"),
        (PLAIN, ["--codes", "upper=1", "--codes", "lower=2"], "line 3: side is '0, which is not among the codes'"),
        (PLAIN.replace(".", ","), (), "line 2: it has 5 cells"),
        (PLAIN.replace("rt", "rt_ms"), ("--time", "rt_ms"), "milliseconds"),
        ("rt,correct,v\n500,1,1\n700,0,1\n", ("--lapse", "0.02", "--longest", "2"), "milliseconds"),
        ("id,rt,correct,v\n1,0.5,1,1\nMean,0.5,1,1\n", (), "line 3: 'Mean' looks like a summary"),
        (PLAIN.replace("correct", "corect"), (), "Did you mean 'corect'"),
        (PLAIN.replace(",v", ",drift"), (), "'v' has no bounds, no value under params, and no column"),
        (PLAIN, ("--param", "v=1"), "'v' has a value under params, and a column too"),
        (PLAIN, ("--param", "vv=1"), "unknown parameter 'vv'"),
        (PLAIN, ("--where", "rt > 9"), "no row is left"),
        (PLAIN, ("--bounds", "a=0,5,1,5"), "must be a pair"),
        (PLAIN.partition("\n")[2], (), "no column is headed 'time' or 'rt'"),
        (PLAIN.replace("v\n", "v\ns,,1/s\n"), (), "line 2: the row below the heading has no number"),
        ("", (), "It is empty"),
    ],
)
def test_a_fault_is_refused_by_its_line_and_cause(command, text, flags, message):
    assert message in command(text, *flags, status=2).err


def test_a_setting_below_the_bounds_is_not_lost(command, tmp_path):
    (tmp_path / "problem.toml").write_text(PROBLEM + "lapse = 0.02\n")
    assert "move it above [bounds]" in command(PLAIN, status=2).err
