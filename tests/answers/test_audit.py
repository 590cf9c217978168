import dataclasses
import itertools
import json
import math
import time

import pytest
from audit import bessel, brownian, cev, cir, lognormal, ou, report, runner, wright_fisher
from audit.__main__ import main
from audit.draws import FAMILIES, draw, estimator_call, pick
from audit.forms import forms
from audit.truth import Numbers, truth
from mpmath import mp

import killedsde as ks

UP_AND_OUT = {"r": 0.03, "q": 0, "v": 0.15, "U": 125, "K": 100, "x": 110, "T": 1}
STOCK = {"r": 0.05, "q": 0, "v": 0.2, "x": 100, "T": 1}
LATE = {"r": 0.02, "q": 0, "v": 0.1, "U": 1.45, "t1": 0.25, "K": 1.3, "x": 1.3, "T": 1}
VARIANCE = {"k": 0.5, "m": 0.04, "s": 1, "x": 0.04}
SLOWER = {"k": 1, "m": 0.04, "s": 0.5, "x": 0.04, "T": 1}
NARROW = {"k": 0.174, "m": 0.00911, "s": 0.00912, "x": 0, "T": 0.00012, "z": 1.902148141514487e-07}
DECISION = {"m": -4.9, "s": 1, "L": 0, "U": 2.4, "x": 2.16}
UNIT = {"s": 1, "L": 0, "U": 1, "T": math.inf}
KNOWN = [
    (lognormal.call, "value", UP_AND_OUT | {"x": 100}, 3.29408651629),
    (lognormal.call, "gamma", UP_AND_OUT, -0.0208376618608),
    (lognormal.call, "theta", UP_AND_OUT, 3.31581901906),
    (lognormal.call, "value/v", UP_AND_OUT, -43.4724075153),
    (lognormal.call, "value", STOCK | {"L": 90, "K": 250}, 4.78423812841e-05),
    (lognormal.knock_in_call, "value", STOCK | {"L": 90, "K": 100, "R": 2}, 2.6396982481),
    (lognormal.digital, "value", STOCK | {"K": 45}, 0.951213087958),
    (lognormal.late_call, "value", LATE, 0.01331046130941222),
    (brownian.survival, "survival", {"m": 0, "s": 1, "L": -0.15, "U": 0.15, "x": 0, "T": 0.5}, 1.57935701297e-12),
    (brownian.survival, "survival", {"m": 0, "s": 0.7, "L": -1e12, "U": 1.1, "x": 0.05, "T": 1}, 0.8663855974622838),
    (brownian.survival, "theta", {"m": 0.5, "s": 1, "L": 0, "x": 1e-8, "T": 1}, 3.5206532500397283e-09),
    (brownian.upper_hitting_density, "hitting_density", DECISION | {"T": 1}, 1.75366782519e-07),
    (brownian.upper_hitting_density, "hitting_density", DECISION | {"T": 8.89}, 1.14389113254e-51),
    (brownian.upper_touch, "value", UNIT | {"m": 3.69, "r": 0, "x": 0.5}, 0.975636405685),
    (brownian.mean_time, "mean_time", UNIT | {"m": 0, "x": 0.25}, 0.1875),
    (ou.density, "density", {"k": 2, "m": 0, "s": 1, "x": 1, "T": 1, "z": 3}, 4.41632673913e-08),
    (cir.mean_root, "value", VARIANCE | {"T": 10}, 0.06724113899225845),
    (cir.digital, "value", VARIANCE | {"T": 1, "K": 1e-10}, 0.39709248560274474),
    (cir.laplace, "value", VARIANCE | {"a": -0.02, "l": 1, "x": 0.01, "T": 20}, 0.661145464727303),
    (cir.laplace, "value", {"k": 2, "m": 0.04, "s": 0.3, "l": -50, "x": 0.04, "T": 1.4}, 106.05313820731969),
    (cir.mean_log, "value", SLOWER, -5.266828820151796),
    (cir.moment, "value", SLOWER | {"k": 2, "s": 0.35, "p": -1}, 105.66419799368892),
    (cir.moment, "value", SLOWER | {"p": -0.5}, math.inf),
    (cir.density, "density", NARROW, 12920229.324173912),
    (cev.put, "value", {"r": 0, "s": 2e7, "p": -3, "K": 110, "x": 100, "T": 1}, 13.122070245228599),
    (cev.call, "value", {"r": 0, "s": 2e17, "p": -8, "K": 100, "x": 100, "T": 1}, 8.503762664336406),
    (cev.absorbed, "value", {"r": 0, "s": 0.3, "p": -2, "x": 1, "T": 1}, 0.0803310796449),
    (cev.density, "density", {"r": 0, "s": 0.75, "p": 1.45, "x": 2.1, "T": 1, "z": 2.94}, 0.07189938815792289),
    (bessel.exit_time, "mean_time", {"d": 0.5, "s": 1, "U": 1, "x": 0.3}, 1.82),
    (wright_fisher.heterozygosity, "value", {"a": 2, "c": 0.05, "n": 1, "x": 1, "T": 0.5}, 0.02651706374612574),
    (wright_fisher.time_to_fix, "mean_time", {"n": 2e4, "x": 0.999999999}, 0.000868930610014097),
]


@pytest.mark.parametrize(("exact", "quantity", "point", "expected"), KNOWN)
def test_closed_forms_give_known_figures(exact, quantity, point, expected):
    [form] = forms({}, None, exact, quantity)
    assert truth(form, point).value == pytest.approx(expected, rel=1e-9, abs=0)


def first_numbers(wanted, count, seed=1):
    return list(itertools.islice((number for number in range(10_000) if wanted(*pick(seed, number))), count))


def coefficient(text, point):
    """The audit's own formulas are Python, but for the sign of a power."""
    numbers = {name: mp.mpf(value) for name, value in point.items()}
    return eval(text.replace("^", "**"), {"sqrt": mp.sqrt, "max": max}, numbers)


@pytest.mark.parametrize("family", FAMILIES)
def test_closed_forms_solve_the_backward_equation_of_their_models(family):
    # A late barrier moves with T in no such equation.
    for form in (form for form in FAMILIES[family] if not form.uses("t")):
        [number] = first_numbers(lambda _, drawn, form=form: drawn is form, 1)
        point = draw(1, number).points()[0]

        def exact(x, T, form=form, point=point):
            return form.exact(Numbers(point | {"x": x, "T": T}))

        with mp.workdps(120):
            x, T = mp.mpf(point["x"]), mp.mpf(point["T"])
            here = exact(x, T)
            if x == 0 or mp.isinf(here):
                continue
            step = mp.mpf(10) ** -30
            above, below = exact(x + step, T), exact(x - step, T)
            terms = [
                coefficient(form.model["sigma"], point) ** 2 / 2 * (above - 2 * here + below) / step**2,
                coefficient(form.model["b"], point) * (above - below) / (2 * step),
                -coefficient(form.model.get("discount", "0"), point) * here,
                (exact(x, T - step) - exact(x, T + step)) / (2 * step),
                1 if form.quantity == "mean_time" or "running" in form.options else 0,
            ]
            assert abs(mp.fsum(terms)) <= 1e-20 * mp.fsum(terms, absolute=True) + 1e-40, (number, form.exact)


def payment(form, role, point):
    return coefficient(form.options.get(role, "0"), point)


@pytest.mark.parametrize("family", FAMILIES)
def test_values_meet_their_payoffs_and_their_rebates(family):
    values = ("value", "delta", "gamma", "theta")
    for form in (form for form in FAMILIES[family] if form.quantity in values and "knock" not in form.options):
        [number] = first_numbers(lambda _, drawn, form=form: drawn is form, 1)
        point = draw(1, number).points()[0]
        with mp.workdps(80):
            for side in {"lower", "upper"} & form.model.keys() - {form.model.get("reflect")}:
                if form.uses("t") or form.model[side] == "0":
                    continue
                there = point | {"x": coefficient(form.model[side], point)}
                assert abs(form.exact(Numbers(there)) - payment(form, "rebate", there)) < 1e-30, (number, side)
            # The series of the other families are slow at short times.
            if family in ("lognormal", "brownian", "ou") and point["T"] < math.inf and not form.uses("t"):
                if point["x"] in (point.get("K"), point.get("L")):
                    continue
                soon = form.exact(Numbers(point | {"T": point["T"] * 1e-40}))
                assert float(soon) == pytest.approx(float(payment(form, "f", point)), rel=1e-12, abs=1e-20), number


@pytest.mark.parametrize(
    ("survival", "hitting_density", "point"),
    [
        (brownian.survival, brownian.hitting_density, DECISION | {"T": 0.1}),
        (brownian.survival, brownian.hitting_density, DECISION | {"T": 1}),
        (brownian.walled_survival, brownian.walled_hitting_density, DECISION | {"T": 1}),
        (ou.survival, ou.hitting_density, SLOWER | {"x": 0.5}),
        (bessel.survival, bessel.hitting_density, {"d": 0.6, "s": 1.3, "x": 0.4, "T": 0.7}),
    ],
)
def test_a_hitting_density_is_the_theta_of_survival(survival, hitting_density, point):
    [theta] = forms({}, None, survival, "theta")
    [density] = forms({}, None, hitting_density, "hitting_density")
    assert truth(density, point).value == pytest.approx(truth(theta, point).value, rel=1e-14, abs=0)


def test_a_draw_depends_on_its_seed_and_number_alone():
    calls = [draw(3, number).call() for number in range(20)]
    assert calls == [draw(3, number).call() for number in reversed(range(20))][::-1]
    assert not set(calls) & {draw(4, number).call() for number in range(20)}


def test_every_quantity_is_drawn_from_few_formulas():
    every = [form for family in FAMILIES.values() for form in family]
    values = {"value", "delta", "gamma", "theta", "mean_slope", "survival", "mean_time"}
    assert {form.quantity for form in every} == values | {"density", "density_dx", "density_dz", "hitting_density"}
    assert len({estimator_call(form) for form in every}) <= 150


def in_the_slice(family, form):
    sliced = {(lognormal.put, "value"), (brownian.mean_time, "mean_time"), (ou.call, "value"), (cir.laplace, "delta")}
    return (form.exact, form.quantity) in sliced and "wrt" not in form.options


def test_a_slice_of_the_audit_finds_no_silent_error(tmp_path, capsys):
    numbers = first_numbers(in_the_slice, 40)
    main(["--only", ",".join(map(str, numbers)), "--out", str(tmp_path / "draws.jsonl")])
    found = [runner.Outcome(**json.loads(line)) for line in (tmp_path / "draws.jsonl").read_text().splitlines()]
    assert sorted(outcome.number for outcome in found) == numbers
    assert not report.wrong(found)
    assert {outcome.status for outcome in found} <= {"silent", "warned"}
    assert sum(outcome.status == "silent" for outcome in found) >= 36
    assert found[0].call in capsys.readouterr().out


@pytest.fixture
def plain():
    """An ordinary draw, with a tight error bar."""
    [number] = first_numbers(lambda _, form: form is ou.FORMS[0], 1)
    values = {"k": 1.0, "m": 0.5, "s": 0.4, "K": 0.3, "x": 0.2, "T": 1.0}
    return dataclasses.replace(draw(1, number), values=values, goal={"rtol": 1e-8})


def test_the_printed_call_repeats_the_draw(plain):
    outcome = runner.examine(plain, 600)
    assert report.passed([outcome])
    assert eval(outcome.call, {"ks": ks, "inf": math.inf}).mean == outcome.mean


@pytest.mark.parametrize("factor", [1 + 1e-6, math.inf])
def test_a_wrong_figure_is_flagged(plain, factor):
    spoilt = dataclasses.replace(plain.form, exact=lambda p: ou.call(p) * factor)
    outcome = runner.examine(dataclasses.replace(plain, form=spoilt), 600)
    assert report.wrong([outcome]) == [outcome]
    assert not report.passed([outcome])
    assert f"#{plain.number} ou: " in report.report([outcome])


@pytest.mark.parametrize(
    ("error", "status"), [(ks.InputError("no"), "refused"), (KeyError(1), "crashed"), (runner.Overtime(), "overtime")]
)
def test_a_run_that_gives_no_figure_counts_against_the_audit(plain, monkeypatch, error, status):
    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr(ks.Estimator, "run", fail)
    outcome = runner.examine(plain, 600)
    assert outcome.status == status
    assert not report.passed([outcome])


def test_only_an_infinite_answer_may_be_refused_at_no_cost():
    right = [runner.Outcome(number, "cir", errors=1.0, covered=1.0) for number in range(97)]
    refused = [runner.Outcome(number, "cir", "refused") for number in range(97, 100)]
    assert report.passed(right + refused[:2])
    assert not report.passed(right + refused)
    assert report.passed(right + [dataclasses.replace(outcome, infinite=True) for outcome in refused])


def test_the_time_limit_ends_a_call_that_hangs():
    with pytest.raises(runner.Overtime), runner.time_limit(0.01):
        time.sleep(600)
