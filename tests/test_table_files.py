"""Tables in CSV files and in problem files."""

import json

import pytest

import killedsde as ks
from killedsde.cli import main

SURFACE = ks.Table([[0.25, 0.2], [0.225, 0.21]], t=[0.5, 1], x=[900, 1100])
CURVE = ks.Table([0.25, 0.2], t=[0.5, 1])
GRID = "t\\x,900,1100\n0.5,0.25,0.2\n1,0.225,0.21\n"


@pytest.fixture
def read(tmp_path):
    def call(data, **options):
        (tmp_path / "vol.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        return ks.Table.from_csv(tmp_path / "vol.csv", **options)

    return call


@pytest.mark.parametrize(
    "data",
    [
        GRID,
        GRID.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        GRID.replace(",", "  "),
        "sep=;\nVolatilité;;\n;;\nt/x;1.100;900\n1;21 %;22,5 %\n\n0,5;20 %;25 %\nSource: desk\n".encode("cp1252"),
        ',Strike \\ Expiry,0.5,1\n,900,.25,2.25E-1\n,"1,100",0.2,0.21\n'.encode("utf-8-sig"),
        ",x,t,vol\n0,900,0.5,0.25\n1,900,1,0.225\n2,1100,0.5,0.2\n3,1100,1,0.21\n",
    ],
)
def test_a_surface_however_it_was_saved(read, data):
    assert read(data) == SURFACE


@pytest.mark.parametrize(
    "text, options",
    [
        ("Time (years),vol\n0.5,0.25\n1,0.2", {}),
        ("vol;t\n0,25;0,5\n0,2;1", {}),
        ("# by the desk\nt,vol,remarks\n0.5,0.25,stale\n1,0.2,", {}),
        ("t,0.5,1\nvol,0.25,0.2", {}),
        ("0.5,0.25\n1,0.2", {"rows": "t"}),
        ("t,vol (%)\n0.5,25\n1,20", {"percent": True}),
    ],
)
def test_a_curve(read, text, options):
    assert read(text, **options) == CURVE


@pytest.mark.parametrize(
    "text, message, remedy",
    [
        (GRID.replace("t\\x", ""), "line 1: is there a row for each t", {"rows": "t"}),
        ("t;vol\n1.000;2\n2.000;3", "decimals or thousands", {"decimal": "."}),
        ("t,vol in %\n1,2\n2,3", "speaks of percent", {"percent": False}),
        ("1,2\n2,3", "which column has the knots", {"rows": "x"}),
    ],
)
def test_what_is_open_takes_an_option(read, text, message, remedy):
    with pytest.raises(ks.InputError, match=message):
        read(text)
    assert read(text, **remedy).values.flat[0] in (0.25, 2)


@pytest.mark.parametrize(
    "text, message",
    [
        (GRID.replace("0.225", ""), "line 3: a cell is empty"),
        (GRID.replace("0.225", "#N/A"), "line 3: '#N/A' is not a number"),
        (GRID.replace("0.5", "6M"), "line 2: '6M' is not a number"),
        (GRID + "1,0.2,0.2", "line 4: there is a second value for t = 1, x = 900"),
        (GRID + "2", "line 4: '2' has no value"),
        ("t,vol\n0.5,\n1,0.2", "line 2: a cell is empty"),
        ("t,vol\n6M,0.25\n1,0.2", "line 2: '6M' is not a number"),
        ("t,vol\n0,0.3\n#DIV/0!,0.25\n1,0.2", "line 3: '#DIV/0!' is not a number"),
        ("t;vol\n0.5;0,25", "decimal comma"),
        ("t,vol\n0,5,0,25\n1,0,2", "line"),
        ("t,bid,ask\n1,2,3", "'bid', 'ask'"),
        ("t,x,vol\n0,1,2\n1,2,3", "no value for t = 0, x = 2"),
        ("", "no row"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
    ],
)
def test_mistakes(read, text, message):
    with pytest.raises(ks.InputError, match=message):
        read(text)


def test_a_table_in_a_problem_file_and_in_its_result(tmp_path, capsys):
    def run(*words):
        assert main(["run", *map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    sheet, problem = tmp_path / "vol.csv", tmp_path / "problem.toml"
    sheet.write_text("t,vol\n0.5,25%\n1,20%")
    head = 'quantity = "survival"\nb = 0\nsigma = "vol"\nlower = 0\nx0 = 0.2\nT = 2\nseed = 1\n[params]\nvol = '
    results = []
    for value in ('{file = "vol.csv", between = "step"}', '{t = "0.5:1:2", values = [0.25, 0.2], between = "step"}'):
        problem.write_text(head + value)
        results.append(run("--file", problem))
    problem.write_text(head + '"vol.csv"')
    results.append(run("--file", problem, "--param", f"vol={sheet}:between=step"))
    assert run("--file", problem)["problem"]["params"]["vol"] == CURVE.to_dict()
    sheet.unlink()
    problem.write_text(json.dumps(results[0]))
    assert [result["mean"] for result in results] == [run("--file", problem)["mean"]] * 3
