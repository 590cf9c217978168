"""Tables in CSV files and in problem files."""

import json
import math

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
        GRID.replace("t\\x", "Maturity"),
        GRID.replace("t\\x", "T / K"),
        "Strike,0.5,1\n900,0.25,0.225\n1100,0.2,0.21",
        "Spot,900,1100\n6M,0.25,0.2\n1Y,0.225,0.21",
        ",6 months,1 year\n900,0.25,0.225\n1100,0.2,0.21",
        "# t\\x 900 1100\n0.5 0.25 0.2\n1 0.225 0.21",
        "ticker,expiry,strike,iv\nT,0.5,900,0.25\nT,1,900,0.225\nT,0.5,1100,0.2\nT,1,1100,0.21",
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
        ("t,vol\n0.5,25%\n1,20", {"percent": True}),
        ("t,vol\n0.5,25%\n1,0.2", {"percent": False}),
        ("Term (months),vol\n6,0.25\n12,0.2", {"time_unit": "years"}),
        ("days,vol\n0.5,0.25\n1,0.2", {"time_unit": "days"}),
        ("t,delay (days)\n0.5,0.25\n1,0.2", {}),
        ("Time (s),vol\n0.5,0.25\n1,0.2", {}),
        ("tenor,vol\n6M,0.25\n1Y,0.2", {}),
        ("6m,0.25\n0y12m,0.2", {}),
        ("Date,6 Mo,1 Yr\n01/02/2024,0.25,0.2", {}),
        ("level,t\n0.25,0.5\n0.2,1", {}),
        ("# run 7\n# t,vol\n5.000000000000000000e-01,2.5e-01\n# 0.7,0.3\n1.0e+00,2.0e-01", {}),
        ("# t vol\n0.5 0.25\n1 0.2", {}),
        ("# t, vol\n0.5\t0.25\n1\t0.2", {}),
        ("Term structure\ndate,ticker,t,vol\n2024-01-02,ABC,0.5,0.25\n2024-01-02,ABC,1,0.2", {}),
        (",ticker,t,vol\n4,7203,0.5,0.25\n9,7203,1,0.2", {}),
        ('"","t","vol"\n"1",0.5,0.25\n"2",1,0.2', {}),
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
        (GRID.replace("0.5", "6M"), "line 3: '1' has no unit"),
        (GRID + "1,0.2,0.2", "line 4: there is a second value for t = 1, x = 900"),
        (GRID + "2", "line 4: '2' has no value"),
        ("t,vol\n0.5,\n1,0.2", "line 2: a cell is empty"),
        ("t,vol\nsoon,0.25\n1,0.2", "line 2: 'soon' is not a number"),
        ("t,vol\n0,0.3\n#DIV/0!,0.25\n1,0.2", "line 3: '#DIV/0!' is not a number"),
        ("t,x,vol\nn/a,80,0.25\n0,100,0.2\n1,80,0.3", "line 2: 'n/a' is not a number"),
        ("t,x,vol\n,80,0.25\n0,100,0.2\n1,80,0.3", "line 2: a knot is missing"),
        ("t;vol\n0.5;0,25", "decimal comma"),
        ("t,vol\n0,5,0,25\n1,0,2", "line"),
        ("t,bid,ask\n1,2,3", "'bid', 'ask'"),
        ("t,x,vol\n0,1,2\n1,2,3", "no value for t = 0, x = 2"),
        ("", "no row"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
        (GRID.replace("t\\x", "Spot"), "'Spot' leaves open"),
        (GRID.replace("t\\x", "K / T"), "'K / T' leaves open"),
        ("Maturity,0.25,1\n0.9,1,2\n1.1,3,4", "'Maturity' leaves open"),
        ("Expiry,0.5,1\n0.8,1,2\n1.7,3,4", "'Expiry' leaves open"),
        ("t,0.5,1\n900,1,2\n1100,3,4", "'t' leaves open"),
        ("Spot,1,2,3\n0.5,1,2,3\n1,4,5,6", "'Spot' leaves open"),
        (GRID.replace("t\\x", "Spot\\Term"), "leaves open"),
        ("tenor,unit,vol\n3,M,0.25\n1,Y,0.2", "'M' is a unit"),
        ("Term (months),vol\n6,0.25\n12,0.2", "times in months"),
        ("t_days,vol\n6,0.25\n12,0.2", "times in days"),
        ("Weeks\\Strike,90,110\n1,1,2\n2,3,4", "times in weeks"),
        ("t,vol\n6,0.25\n12,0.2\nMaturities are in months", "line 4: .* times in months"),
        ("t,vol\n(months),(-)\n6,0.25\n12,0.2", "line 2"),
        ("expiry,vol\n45383,0.25\n45474,0.2", "looks like a date"),
        ("expiry,vol\n2024-03-31,0.25\n2024-06-30,0.2", "'2024-06-30' is not a number"),
        ("t,vol\n0.5,25\n1,20\nAll figures in per cent", "line 4: .* speaks of percent"),
        ("# in %\nt vol\n0.5 25\n1 20", "line 1: .* speaks of percent"),
        ("t vol\n0.5 25\n1 20\nin per cent", "speaks of percent"),
        ("t,vol,unit\n0.5,25,%\n1,20,%", "speaks of percent"),
        ("t,0.5,1\nvol_pct,25,20", "speaks of percent"),
        ("t,rate (bp)\n0.5,25\n1,20", "speaks of bp"),
        ("t,vol\n0.5,25%\n1,20", "line 3: '20' has no % sign"),
        ("x,vol\n90%,0.25\n100,0.2", "line 3: '100' has no % sign"),
        (",t,vol\n0,0.5,n/a\n1,1,n/a", "line 2: 'n/a' is not a number"),
        (",t,vol\n0,0.5,\n1,1,", "line 2: a cell is empty"),
        (",t,vol\n0,0.5,high\n1,1,low", "only numbers the rows"),
        ("Unnamed: 0,t,vol\n3,0.5,$1\n7,1,$2", "is not a number"),
        ("t,price,volume\n0.5,$1,100\n1,$2,200", "'price', 'volume'"),
        ("x,vol\n10²,0.25\n200,0.2", "'10²' is not a number"),
        ("t,vol\n0.5,0.25¹\n1,0.2", "'0.25¹' is not a number"),
        ("t\\x,80,,120\n0.5,1,,2\n1,3,,4", "column 3 of the grid is empty"),
        ("ticker,t,vol\nABC,0.5,0.25\nXYZ,1,0.2", "rows for 'ABC' and for 'XYZ'"),
        ("period,level\n1,90\n2,95", "which column has the knots"),
        ("x,vol\n3M,0.25\n1Y,0.2", "'3M' is not a number"),
        ("t,H\n0,inf\n1,2", "between='step'"),
    ],
)
def test_mistakes(read, text, message):
    with pytest.raises(ks.InputError, match=message):
        read(text)


def test_a_last_column_that_may_have_been_lost(read):
    with pytest.warns(UserWarning, match="ends in an empty column, after the knot 1100"):
        assert read(GRID.replace("\n", ",\n")) == SURFACE


def test_tenors(read):
    text = "t,r\n0,1\n1D,2\n2W,3\n3M,4\n1Y6M,5\n2.5Y,6"
    assert read(text).t.tolist() == [0, 1 / 365, 14 / 365, 0.25, 1.5, 2.5]
    assert read(text, time_unit="days").t.tolist() == [0, 1, 14, 91.25, 547.5, 912.5]


def test_a_step_table_may_be_infinite(read):
    table = read("t,H\n0,Inf\n1,2\n2,-∞", between="step")
    assert table == ks.Table([math.inf, 2, -math.inf], t=[0, 1, 2], between="step")


@pytest.mark.parametrize("rows, columns", [(1000, 1001), (400, 400), (2_000_000, 2)])
def test_a_file_past_the_limit_is_refused_before_any_number_is_read(read, monkeypatch, rows, columns):
    monkeypatch.delattr("killedsde.files.table_cells.number")
    with pytest.raises(ks.InputError, match="100,000 values at most"):
        read("t\\x" + ",1" * (columns - 1) + "\n" + ("1" + ",1" * (columns - 1) + "\n") * rows)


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
