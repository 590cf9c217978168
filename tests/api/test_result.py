"""How a result with a list in wrt, parameters that are arrays and T=inf is shown and stored."""

import csv
import json
import math

import numpy as np
import pytest
from matplotlib import pyplot

import killedsde as ks

MODEL = ks.Diffusion("mean", "v", lower=0, params={"mean": [[0.5], [1]], "v": 1})


@pytest.fixture(scope="module")
def result():
    return MODEL.compile("survival", wrt=["mean", "v"]).run(1, [0.5, 1, math.inf], rtol=1e-3, seed=1)


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close()


def test_each_row_says_which_point_it_is(result):
    rows = list(csv.DictReader(result.to_csv().splitlines()))
    assert list(rows[0]) == ["x0", "T", "mean_", "wrt", "mean", "stderr", "low", "high"] and len(rows) == 12
    assert [rows[-2][key] for key in ("T", "mean_", "wrt")] == ["inf", "1.0", "mean"]
    assert float(rows[-2]["mean"]) == pytest.approx(2 * math.exp(-2))
    assert str(result).splitlines()[-3].split()[:4] == ["1", "inf", "1", "mean"]
    assert "<td>inf</td><td>1</td><td>v</td>" in result._repr_html_()
    assert "d(survival)/d(mean, v) of shape (2, 3, 2)" in repr(result)


def test_it_survives_json(result):
    again = ks.Result.from_dict(json.loads(json.dumps(result.to_dict(), allow_nan=False)))
    assert str(again) == str(result) and np.array_equal(again.guide, result.guide)
    assert result.guide == pytest.approx(result.mean, rel=0.02)


def test_a_plot_has_a_curve_for_each_and_a_level_for_the_endless_horizon(result, ax):
    result.plot(ax)
    curve, level = ax.lines[-2:]
    assert ax.get_xlabel() == "T" and len(ax.lines) == 8 and curve.get_label() == "mean_ = 1, wrt = v"
    assert list(curve.get_ydata()) == list(result.mean[1, :2, 1]) and level.get_ydata()[0] == result.mean[1, 2, 1]


def test_a_plot_runs_along_a_parameter(ax):
    result = MODEL.compile("survival").run(1, math.inf)
    assert result.plot(ax).get_xlabel() == "mean_" and list(ax.lines[0].get_xdata()) == [0.5, 1]
    assert result.guide is None and "by quadrature" in str(result)
