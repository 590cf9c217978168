"""Laws, formulas and large arrays as inputs, on Brownian motion with one barrier, whose answers are closed forms."""

import datetime
import json
import math
import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import agrees

import killedsde as ks
from killedsde import Normal, Uniform, cli
from killedsde.averaging import level, solves

MODEL = ks.Diffusion("v", "s", upper="a + c*t", params={"v": 1, "s": 1, "a": 1, "c": 0, "p": 0.3, "q": 0.5})
STILL = ks.Diffusion("v", "s", upper="a", params=MODEL.params)
DENSITY, SURVIVAL = STILL.compile("hitting_density"), STILL.compile("survival")
PAST = "sometimes past the barrier"
phi = stats.norm.pdf


def hit_by(t, gap, v=1.0):
    root = np.sqrt(t)
    return special.ndtr((v * t - gap) / root) + np.exp(2 * v * gap + special.log_ndtr(-(v * t + gap) / root))


def hit_at(t, gap, v=1.0, sv=0.0, s=1.0):
    """The drift may be normal."""
    return gap / t * phi(gap, v * t, np.sqrt(s * s * t + (sv * t) ** 2))


def quad(function, low, high, *points):
    return integrate.quad(function, low, high, points=points or None, epsabs=0, epsrel=1e-11, limit=200)[0]


def slope(function, at):
    return (8 * (function(at + 1e-3) - function(at - 1e-3)) - function(at + 2e-3) + function(at - 2e-3)) / 12e-3


def check(estimator, x0, T, expected, **params):
    result = estimator.run(x0, T, params=params, rtol=1e-5, seed=1, threads=1)
    expected = np.array(expected)
    assert np.all(result.stderr <= 1.01e-5 * abs(expected))
    assert np.all(abs(result.mean - expected) <= 4.5 * result.stderr + 1e-9 * abs(expected))
    return result


@pytest.fixture
def guides(monkeypatch):
    """How many guides each call for figures took."""
    counts, figures = [], solves.Solver.figures

    def counted(solver, rows, *tolerances):
        counts.append(len(rows.only(solver.costly).distinct()[0]))
        return figures(solver, rows, *tolerances)

    monkeypatch.setattr(solves.Solver, "figures", counted)
    return counts


def test_a_start_that_straddles_the_barrier():
    expected = [quad(lambda gap, t=t: 1 - hit_by(t, gap), 0, 0.5, 0.05) / 0.8 for t in (1e-4, 0.5)]
    with pytest.warns(ks.EstimateWarning, match=PAST):
        check(SURVIVAL, Uniform(0.5, 1.3), [1e-4, 0.5], expected)


def test_a_start_and_a_barrier_that_straddle_each_other():
    expected = quad(lambda gap: (1 - hit_by(0.3, gap)) * (min(1, gap + 0.8) - max(0.5, gap)) / 0.4, 0, 1, 0.2, 0.5)
    with pytest.warns(ks.EstimateWarning, match=PAST):
        check(SURVIVAL, Uniform(0, 0.8), 0.3, expected, a=Uniform(0.5, 1))


def test_a_start_that_is_inside_only_in_its_far_tail():
    expected = quad(lambda x: (1 - hit_by(1, 1 - x)) * phi(x, 2, 0.12), 0, 1)
    assert expected < 1e-18
    with pytest.warns(ks.EstimateWarning, match=PAST):
        check(SURVIVAL, Normal(2, 0.12), 1, expected)


def test_horizons_below_zero_count_as_zero():
    means = np.array([-1, 0.1, 3])
    alive = [quad(lambda t, mean=mean: (1 - hit_by(t, 1)) * phi(t, mean, 0.3), 0, 7, 0.2, 3) for mean in means]
    check(SURVIVAL, 0, Normal(means, 0.3), special.ndtr(-means / 0.3) + alive)
    check(DENSITY, 0, Uniform([-0.3, -0.1], [-0.1, 0.3]), [0, hit_by(0.3, 1) / 0.4])
    assert SURVIVAL.run(0, "p - q").mean == 1


def test_exponential_and_beta_laws():
    check(DENSITY, 0, ks.Exponential("1/q"), 2 * math.exp(1 - math.sqrt(5)))
    weighted = integrate.quad(lambda u: hit_at(0.5, 1, 3 * u), 0, 1, weight="alg", wvar=(-0.7, -0.4))[0]
    check(DENSITY, 0, 0.5, weighted / special.beta(0.3, 0.6), v=ks.Beta(0.3, 0.6, 3))


def test_a_law_whose_argument_has_a_law():
    check(DENSITY, 0, 0.7, hit_at(0.7, 1, 1, 0.5), v=Normal("p", 0.4), p=Normal(1, 0.3))


def test_a_peak_that_underflows_at_a_laws_usual_nodes():
    check(DENSITY, 0, 1.37, hit_at(1.37, 1, 1, 0.3, s=0.01), v=Normal(1, 0.3), s=0.01)


def test_a_narrow_window_and_a_narrow_bump_in_a_parameter():
    model = ks.Diffusion("1 + 3*(abs(v - 0.3) < 1e-3) + 2*exp(-(v + 0.41)^2/1e-8)", 1, upper=1)
    usual = hit_by(0.5, 1)
    bump = quad(lambda v: usual - hit_by(0.5, 1, 1 + 2 * math.exp(-v * v / 1e-8)), -1e-3, 1e-3) / 2
    check(model.compile("survival"), 0, 0.5, 1 - usual + 1e-3 * (usual - hit_by(0.5, 1, 4)) + bump, v=Uniform(-1, 1))


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_a_derivative_in_the_mean_of_a_narrow_law_about_zero_in_any_unit(unit):
    """A mean of 0 says nothing of the range of drifts over which the answer changes."""
    params = {"v": Normal("p", 0.01 * unit), "p": 0, "s": unit, "a": unit}
    result = STILL.compile("hitting_density", wrt="p").run(0, 0.6, params=params, rtol=1e-3, seed=1)
    truth = hit_at(0.6, 1, v=0, sv=0.01) / (1 + 0.6 * 0.01**2) / unit
    assert agrees(result, truth, 1e-3 * truth, slack=0)


def test_a_derivative_in_the_mean_of_a_narrow_law_that_does_not_move_the_start():
    """The drift is 0 at x0, so nothing tells in advance how little of v changes the answer."""
    model = ks.Diffusion("1000*v*x", 1, lower=-1, upper=1, params={"v": 0, "p": 0})
    result = model.compile("survival", wrt="p").run(0, 1, params={"v": Normal("p", 1e-7)}, rtol=1e-3, seed=1)
    truth = model.compile("survival", wrt="v").run(0, 1, rtol=1e-7, seed=1).mean
    assert agrees(result, truth, 1e-3 * abs(truth), slack=0)


def test_derivatives_in_the_arguments_of_every_law():
    estimator = STILL.compile("hitting_density", wrt=["p", "q", "a"])

    def exact(p=0.3, q=0.5, a=1.0):
        return quad(lambda x: hit_at(0.9 - p, a - x, p, q), -p * a, q / 2) / (q / 2 + p * a)

    expected = [slope(lambda value, name=name: exact(**{name: value}), MODEL.params[name]) for name in "pqa"]
    check(estimator, Uniform("-p*a", "q/2"), "0.9 - p", expected, v=Normal("p", "q"))


def test_a_formula_for_the_start_takes_one_guide(guides):
    estimator = STILL.compile("hitting_density", wrt=["p", "a"])
    in_gap = slope(lambda gap: hit_at(0.5, gap), 0.7)
    check(estimator, "p*a", 0.5, [-in_gap, 0.7 * in_gap])
    assert not guides


def test_a_width_of_zero():
    check(SURVIVAL, Uniform(0, 0), Normal(1, 0), 1 - hit_by(1, 1))
    check(STILL.compile("survival", wrt="p"), 0, 1, -slope(lambda v: hit_by(1, 1, v), 0.3), v=Uniform("p", "p"))


def test_a_jump_that_a_parameter_moves_through_a_law():
    digital = ks.Diffusion(0, 1, params={"K": 0.2}).compile("value", "x > K", wrt="K")
    check(digital, Normal(0, 1), 0, -phi(0.2))


def test_two_costly_laws_share_a_sparse_grid(guides):
    expected = quad(lambda x: hit_at(0.3, 1 - x, 1, 0.8), 0, 0.4) / 0.4
    check(DENSITY, Uniform(0, 0.4), 0.3, expected, v=Normal(1, 0.8))
    assert sum(guides) < 25


def test_the_error_of_a_coarse_rule_is_in_the_error_bar(monkeypatch):
    monkeypatch.setattr(level.Level, "refine", lambda *_: False)
    expected = quad(lambda s: hit_at(0.3, 1, s=s), 0.5, 1.5)
    with pytest.warns(ks.EstimateWarning, match="could not be resolved as a function of parameter 's'"):
        result = DENSITY.run(0, 0.3, params={"s": Uniform(0.5, 1.5)}, paths=256, seed=1)
    assert 1e-6 < abs(result.mean - expected) < result.stderr < 4e-2


def test_paths_correct_the_figures_that_chose_the_rule(monkeypatch):
    figures = solves.Solver.figures
    monkeypatch.setattr(solves.Solver, "figures", lambda *given: 1.01 * figures(*given))
    result = check(DENSITY, 0, 0.7, hit_at(0.7, 1, 1, 0.5), v=Normal(1, 0.5))
    assert result.guide == pytest.approx(1.01 * result.mean, rel=1e-4)


def test_the_plain_chain_and_the_figure_alone():
    expected = quad(lambda v: 1 - hit_by(1, 1, v), 0, 2) / 2
    plain = SURVIVAL.run(0, 1, params={"v": Uniform(0, 2)}, guide=False, paths=20_000, seed=1)
    assert plain.guide is None and abs(plain.mean - expected) < 4 * plain.stderr < 0.02
    alone = SURVIVAL.run(0, 1, params={"v": Uniform(0, 2)}, paths=0)
    assert alone.unchecked and alone.mean == pytest.approx(expected, rel=3e-6)


def test_a_large_array_takes_few_guides(guides):
    drifts, times = np.random.default_rng(1).uniform([-2, 0.1], [3, 2], (4000, 2)).T
    check(DENSITY, 0, times, hit_at(times, 1, drifts), v=drifts)
    assert sum(guides) < 20


def test_a_large_array_in_which_the_answer_kinks():
    barriers = np.linspace(-0.5, 1.5, 200)
    with pytest.warns(ks.EstimateWarning, match="past the barrier"):
        check(SURVIVAL, 0, 0.1, np.where(barriers > 0, 1 - hit_by(0.1, abs(barriers)), 0), a=barriers)


@pytest.mark.parametrize("quantity", ["hitting_probability", "survival"])
def test_a_curve_of_chances_keeps_its_digits_in_both_tails(quantity, guides):
    times = np.geomspace(0.02, 12, 50)
    tail = [quad(lambda t: hit_at(t, 1, 2), time, 40) for time in times]
    check(MODEL.compile(quantity), 0, times, tail if quantity == "survival" else hit_by(times, 1, 2), c=-1)
    assert 0 < sum(guides) <= 3


def test_a_curve_is_no_worse_for_ending_long_after_the_last_hits():
    """The forward guide cannot follow the few paths that survive so long against the drift."""
    times = np.linspace(2, 20, 19)
    result = MODEL.compile("hitting_probability").run(0, times, params={"v": 3, "c": -2, "a": 14}, seed=1)
    assert agrees(result, hit_by(times, 14, 5), 1e-4 * hit_by(times, 14, 5), slack=0)


def test_a_rare_hit_under_a_law_whose_other_tail_is_far_rarer():
    expected = quad(lambda v: phi(v, 1.7, 0.3) * hit_by(2, 13, v), 0, 6)
    result = STILL.compile("hitting_probability").run(0, 2, params={"v": Normal(1.7, 0.3), "a": 13}, rtol=1e-2, seed=1)
    assert agrees(result, expected, 1e-2 * expected, slack=0)


def test_chances_by_side_add_up():
    chance = ks.Diffusion("v", 1, lower=0, upper=2, params={"v": 0.5}).compile("hitting_probability")
    result = chance.run(0.5, np.inf, side=[1, -1, 0])
    upper = math.expm1(-0.5) / math.expm1(-2)
    assert result.mean == pytest.approx([upper, 1 - upper, 1], rel=1e-9)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Normal(0, -1), "negative width"),
        (lambda: Uniform([0, 2], 1), "negative width"),
        (lambda: Normal(np.nan, 1), "finite mean"),
        (lambda: Normal(True, 1), "finite mean"),
        (lambda: Uniform(np.datetime64("2020"), 1), "holds a date"),
        (lambda: Normal(0, datetime.timedelta(1)), "holds a duration"),
        (lambda: ks.Exponential(np.timedelta64(1, "ns")), "holds a duration"),
        (lambda: ks.Beta(1, np.ma.masked_array([1, 2], [0, 1]), 1), "masked"),
        (lambda: SURVIVAL.run(Uniform("q", "p"), 1), "law of x0 has a negative width"),
        (lambda: SURVIVAL.run(0, ks.Exponential("p - q")), "rate that is not positive"),
        (lambda: SURVIVAL.run(0, 1, params={"s": Normal(0.2, 0.05)}), "takes sigma through 0"),
        (lambda: SURVIVAL.run(0, 1, params={"s": Uniform(0, 1)}), "takes sigma through 0"),
        (lambda: SURVIVAL.run(0, 1, params={"v": Normal("p", 1), "p": Normal("v", 1)}), "its own value"),
        (lambda: SURVIVAL.run(Normal("x", 1), 1), "not in the state x"),
        (lambda: SURVIVAL.run(Normal("m", 1), 1), "'m' has no value"),
        (lambda: SURVIVAL.run([Normal(0, 1)], 1), "one law"),
        (lambda: SURVIVAL.run(Normal([0, 0], 1), [1, 2, 3]), "do not broadcast"),
        (lambda: SURVIVAL.run(0, 1, jumps=ks.Exponential("p")), "plain, positive numbers"),
        (lambda: STILL.compile("survival", wrt="p").run(0, 1), "'p' is not a parameter"),
        (lambda: STILL.compile("density").run(Uniform(0, 0.5), Uniform(-1, 1), z=0.2), "point mass"),
        (
            lambda: ks.Diffusion(0, 1, lower=0, upper="a").compile("survival").run(0.5, 1, params={"a": Normal(1, 1)}),
            "makes the barriers cross",
        ),
    ],
)
def test_an_impossible_law_is_refused_by_its_cause(make, message):
    with pytest.raises(ks.InputError, match=message):
        make()


def test_laws_are_stored_and_shown(tmp_path, capsys):
    model = ks.Diffusion("v", "s", upper="a", params={**STILL.params, "v": Normal("p", [0.5, 1])})
    assert pickle.loads(pickle.dumps(model)) == model and r"v \sim \mathrm{Normal}(p" in model._repr_latex_()
    result = model.compile("hitting_density").run("q - 0.5", Uniform(0.2, 0.4), paths=64, seed=1)
    assert result.to_csv().startswith("x0,T,v_sd,mean") and "Uniform(0.2, 0.4)" in str(result)
    (tmp_path / "result.json").write_text(json.dumps(result.to_dict()))
    assert cli.main(["run", "--file", str(tmp_path / "result.json"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["mean"] == result.mean.tolist()


def test_laws_in_a_file_and_in_flags(tmp_path, capsys):
    lines = 'b = "v"', 'sigma = "s"', 'upper = "a"', "x0 = 0", "[params]", 'v = {normal = ["p", 0.5]}', "s = 1", "a = 1"
    (tmp_path / "problem.toml").write_text("\n".join(lines))
    words = ["--param", "p=1,2,3", "--T", "uniform([0.7, 0.9], [0.7, 0.9])", "--paths", "0", "--json"]
    assert cli.main(["run", "hitting_density", "--file", str(tmp_path / "problem.toml"), *words]) == 0
    printed = capsys.readouterr()
    expected = hit_at(np.array([0.7, 0.9]), 1, np.array([[1], [2], [3]]), 0.5)
    assert np.allclose(json.loads(printed.out)["mean"], expected, rtol=1e-5, atol=0) and not printed.err
