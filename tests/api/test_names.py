"""Any name is shown as it was typed, in LaTeX and in CSV."""

import csv
import math

import numpy as np
import pytest

import killedsde as ks


@pytest.mark.parametrize(
    "name, shown",
    [
        ("P&L", r"\mathrm{P\&L}"),
        ("_a", r"\mathrm{\_a}"),
        ("a_", r"\mathrm{a\_}"),
        ("a__b", r"\mathrm{a\_\_b}"),
        ("50%(a)", r"\mathrm{50\%(a)}"),
        ("sabs", r"\mathrm{sabs}"),
        ("alarm", r"\mathrm{alarm}"),
        ("sigma_max", r"\sigma_{max}"),
        ("K1", "K_{1}"),
    ],
)
def test_a_name_in_latex(name, shown):
    drift = name if name.isidentifier() else 0
    latex = ks.Diffusion(drift, 1, params={name: 2})._repr_latex_()
    assert latex.count(shown) == 1 + name.isidentifier()


def test_the_weights_of_a_derivative_are_valid_latex():
    latex = ks.Diffusion("_a_b*x", 1, lower=0).compile("survival", wrt="_a_b").weights.latex()
    assert r"/\partial \mathrm{\_a\_b}" in latex and "d_a" not in latex


def test_a_model_shows_its_walls_and_dates():
    model = ks.Diffusion(0, 1, lower=0, upper="H", reflect="lower", dates=np.arange(1, 13), params={"H": math.inf})
    lower, upper, dates, params = model._repr_latex_().splitlines()[-5:-1]
    assert "wall" in lower and "wall" not in upper and r"H = \infty" in params
    assert r"1,\ 2,\ \ldots,\ 12" in dates and "12 dates" in dates


def table(params, **problem):
    problem = {"quantity": "value", "x0": -1, "T": 1, "params": params, **problem}
    figures = np.zeros((1, 1)) if "wrt" in problem else np.zeros(1)
    result = ks.Result(figures, figures, 0, 0, 1, None, 0, [], False, problem)
    return list(csv.DictReader(result.to_csv().splitlines()))[0]


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1+1", "@SUM(A1)", " =1+1"])
def test_no_name_becomes_a_spreadsheets_formula(name):
    row = table({name: [2]}, wrt=[name])
    assert row["'" + name] == "2.0" and row["wrt"] == "'" + name and row["x0"] == "-1.0"


@pytest.mark.parametrize("params", [{"T": [2], "T_": [3]}, {"T_": [3], "T": [2]}])
def test_every_parameter_has_a_column_of_its_own(params):
    row = table(params)
    assert (row["T"], row["T__"], row["T_"]) == ("1.0", "2.0", "3.0")
