"""What is not a plain number: dates, durations, masks and infinities; dates that miss T; and tables too large."""

import datetime
import json
import math
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

import killedsde as ks
from killedsde import cli
from killedsde.checking import missed_dates
from killedsde.checking.infinities import STAND_IN
from killedsde.running import terms
from killedsde.runtime.sampling.run import Estimates

MODEL = ks.Diffusion(0, "v", lower="L", params={"v": 1, "L": 0})
DAYS = np.array([91, 182], "timedelta64[D]")
ENTRANCES = [
    lambda value: ks.Diffusion(0, 1, lower=0, dates=value),
    lambda value: ks.Diffusion("m", 1, params={"m": value}),
    lambda value: ks.Table([1, 2], t=value),
    lambda value: ks.Table([1, 2], x=value),
    lambda value: ks.Table(value, t=[1, 2]),
    lambda value: ks.Table([1, 2], t=[1, 2])(t=value),
    lambda value: MODEL.compile("survival").run(value, 1),
    lambda value: MODEL.compile("survival").run(1, value),
    lambda value: MODEL.compile("density").run(1, 1, z=value),
    lambda value: MODEL.compile("survival").run(1, 1, params={"v": value}),
    lambda value: MODEL.compile("survival").run(1, 1, seed=value),
]


def refused_everywhere(value, message):
    for enter in ENTRANCES:
        with pytest.raises(ks.InputError, match=message):
            enter(value)


@pytest.mark.parametrize(
    "value, message",
    [
        (DAYS / 365, "holds a duration.*timedelta64"),
        (np.timedelta64(5, "ns"), "holds a duration"),
        ([0.5, np.timedelta64(5, "ns")], "holds a duration"),
        (np.array([0.5, np.timedelta64(5, "ns")], object), "holds a duration"),
        ([datetime.timedelta(91)], "holds a duration"),
        (np.datetime64("2024-01-01") + DAYS, "holds a date.*start"),
        (np.zeros(2, [("day", "datetime64[D]")]), "holds a date"),
        ([datetime.date(2024, 1, 1), datetime.datetime(2024, 2, 1)], "holds a date"),
        (np.ma.array([1.0, 2.0], mask=[False, True]), "masked entries.*compressed"),
        ([np.ma.array([1.0, 2.0], mask=[False, True])], "masked entries"),
        ([1.0, np.ma.masked], "masked entries"),
        (np.array([1.0, True], object), "finite number"),
    ],
)
def test_what_only_looks_like_numbers_is_refused_by_name(value, message):
    refused_everywhere(value, message)


def test_so_is_what_pandas_holds():
    pd = pytest.importorskip("pandas")
    days = pd.date_range("2024-01-01", periods=2)
    for dates in (days, days[0], pd.Series(days.tz_localize("UTC")), days.to_period(), pd.Categorical(days)):
        refused_everywhere(dates, "holds a date")
    for durations in (days - days[0], pd.Timedelta(days=1), pd.DataFrame({"t": days - days[0]}), pd.DateOffset(1)):
        refused_everywhere(durations, "holds a duration")
    for missing in (pd.NA, [1, pd.NA], pd.array([1, None], "Int64"), pd.Series([1, None], dtype="Float64")):
        refused_everywhere(missing, "missing value")
    assert ks.Diffusion(0, 1, lower=0, dates=pd.Series([1, 2], dtype="Int64")).dates == (1, 2)


def test_a_duration_is_no_formula():
    with pytest.raises(ks.InputError, match="lower is a duration"):
        ks.Diffusion(0, 1, lower=np.timedelta64(5, "ns"))


@pytest.mark.parametrize("dates", [np.ma.array([0.5, 1]), [Decimal("0.5"), Fraction(1)], np.float32([0.5, 1])])
def test_other_numbers_are_taken(dates):
    assert ks.Diffusion(0, 1, lower=0, dates=dates).dates == (0.5, 1)


@pytest.fixture
def handed(monkeypatch):
    """What each run hands on to be estimated, which is then left undone."""
    calls = []

    def estimate(jobs, asked, goal, tol):
        calls.append((jobs, asked))
        return Estimates(*np.zeros((3, len(asked.T), 1)))

    monkeypatch.setattr(terms, "estimate", estimate)
    return calls


MONTHS, DAILY = np.arange(1, 13) / 12, np.arange(1, 253) / 252


@pytest.mark.parametrize(
    "dates, T, message",
    [
        (np.float32([0.05, 0.1]), 0.1, "just past T = 0.1,"),
        (MONTHS[:8].round(6), 2 / 3, "The date 0.666667 lies just past"),
        (MONTHS.round(4), 2 / 3, "just past"),
        (MONTHS, 0.083333, "just past"),
        (MONTHS.round(6), MONTHS, "just past"),
        (MONTHS[:8].round(6), [0.1, 0.2, 0.3, 0.4, 2 / 3, 0.9, math.inf], "just past"),
        ([0.00274], 1 / 365, "just past"),
        ([91, 182], [0.5, 1], "All dates lie past T = 1, the first at 91"),
    ],
)
def test_dates_that_miss_the_horizon(handed, dates, T, message):
    with pytest.warns(ks.EstimateWarning, match=message):
        result = ks.Diffusion(0, 1, lower=0, dates=dates).compile("survival").run(1, T)
    assert len(result.warnings) == 1


@pytest.mark.parametrize(
    "dates, T",
    [
        (MONTHS, 0.5),
        (MONTHS, 0.499),
        (MONTHS, np.linspace(0, 2, 1001)),
        (DAILY.round(6), np.random.default_rng(1).uniform(0, 1, 5000)),
        (DAILY, np.geomspace(1e-3, 1, 100_000)),
        ([0.1 + 0.2], 0.3),
        ([0.5, 1, 1 + 1e-7], 1),
        ([15, 30 + 1 / 365], 30),
        ([1e-7, 3e-7], 2e-7),
        ([1], 0),
        ([], 1),
    ],
)
def test_dates_that_are_in_order(dates, T):
    assert missed_dates.warnings_for(np.array(dates), np.array(T)) == []


@pytest.mark.parametrize("value", [-math.inf, [0, -math.inf, math.inf]])
def test_an_infinite_barrier_is_handed_on_as_finite_and_stored_as_it_is(handed, value):
    result = MODEL.compile("survival").run(1, 1, params={"L": value})
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    MODEL.compile("survival").run(1, 1, params=stored["problem"]["params"])
    for _, asked in handed:
        assert asked.values[:, 1].tolist() == np.clip(value, -STAND_IN, STAND_IN).ravel().tolist()
    assert stored["problem"]["params"]["L"] in ("-inf", [0, "-inf", "inf"])
    assert ks.Result.from_dict(stored).to_csv() == result.to_csv()


def test_a_step_table_may_be_infinite(handed):
    table = ks.Table([-math.inf, 0.5], t=[0, 0.25], between="step")
    assert table(t=[0.1, 0.3]).tolist() == [-math.inf, 0.5]
    assert table == pickle.loads(pickle.dumps(table)) and table.to_dict()["values"] == ["-inf", 0.5]
    MODEL.compile("survival").run(1, 1, params={"L": table})
    assert -STAND_IN in table._packed and np.isfinite(table._packed).all()


@pytest.mark.parametrize(
    "written, stored",
    [
        ("-inf", "-inf"),
        ('"-Infinity"', "-inf"),
        ("[0, -inf]", [0, "-inf"]),
        ('{t = [0, 1], values = [-inf, 0], between = "step"}', {"t": [0, 1], "values": ["-inf", 0], "between": "step"}),
    ],
)
def test_infinity_in_files_and_flags(handed, tmp_path, capsys, written, stored):
    def problem(*words):
        assert cli.main(["run", "--file", str(path), "--json", *words]) == 0
        path.write_text(capsys.readouterr().out)
        return json.loads(path.read_text())["problem"]

    path = tmp_path / "problem"
    path.write_text(f'quantity = "survival"\nb = 0\nsigma = 1\nlower = "L"\nx0 = 1\nT = 1\nparams.L = {written}')
    assert problem()["params"]["L"] == stored
    assert problem()["params"]["L"] == stored
    assert problem("--param", "L=-inf")["params"]["L"] == "-inf"
    assert "upper" not in problem("--upper", "inf")


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: ks.Diffusion("H", 1, upper="H", params={"H": math.inf}), "b: parameter 'H' must be finite"),
        (lambda: ks.Diffusion(0, 1, upper="H", params={"H": math.inf}).compile("value", "x < H"), "f: parameter"),
        (lambda: MODEL.compile("survival").run(1, 1, params={"v": [1, math.inf]}), "sigma: parameter"),
        (lambda: ks.Diffusion("r", 1, params={"r": ks.Table(math.inf, t=0, between="step")}), "b: parameter"),
        (lambda: ks.Diffusion(0, 1, upper="H - G", params={"H": math.inf, "G": math.inf}), "no value with H and G"),
        (lambda: ks.Diffusion(0, 1, upper="H + 2 - H*(t > 1)", params={"H": math.inf}), "subtracted from itself"),
        (lambda: ks.Diffusion(0, 1, upper="H", params={"H": math.nan}), "finite"),
        (lambda: ks.Table([1, math.inf], t=[0, 1]), "between='step'"),
        (lambda: ks.Table([[1, math.inf]], t=0, x=[0, 1], between="step"), "over t alone"),
        (lambda: ks.Table([1, 2], t=[0, math.inf], between="step"), "t must be a finite"),
    ],
)
def test_infinity_is_for_barriers_alone(make, message):
    with pytest.raises(ks.InputError, match=message):
        make()


def test_the_logarithm_of_infinity_is_not_passed_off(handed):
    with pytest.warns(UserWarning, match="logarithm of the infinite 'H'"):
        ks.Diffusion(0, 1, upper="log(H)", params={"H": math.inf}).compile("survival").run(0, 1)


def test_tables_too_large_for_a_guide_are_refused_at_once():
    knots, ones = np.arange(1000), np.ones(1000)
    with pytest.raises(ks.InputError, match="1,000,000 cells, and the limit is 100,000"):
        ks.Diffusion(0, "v", params={"v": ks.Table(np.ones((1000, 1000)), t=knots, x=knots)})
    with pytest.raises(ks.InputError, match="1,000 in t by 1,000 in x"):
        MODEL.compile("survival").run(1, 1, params={"v": ks.Table(ones, x=knots), "L": ks.Table(-ones, t=knots)})
