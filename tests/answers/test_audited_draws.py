"""Draws of the audit in which an error can hide from the paths, each against its closed form."""

import dataclasses
import functools
import math

import pytest
from audit import runner
from audit.draws import draw
from support import agrees, covers, scores

import killedsde as ks

# Each draw is named by its seed and its number.
HIDDEN = {
    "a strike and a start in a sliver beside a barrier that pays": (1225, 9086),
    "a theta that is read on a jump, beside a barrier": (1225, 9080),
    "a density beside the second barrier, with the first far away": (1225, 8595),
    "a density from a zero of sigma that is not at 0": (1225, 2472),
    "a derivative in a law's width, whose last terms cancel": (1225, 6456),
    "a derivative in a law of T, in the far tail": (1225, 8592),
    "the same, where the density rises steeply within a panel": (1225, 8358),
    "a density's slope in an x0 that is all but on a zero of sigma": (2, 7692),
    "a root of x on an end that paths crowd, with few paths": (47, 2505),
    "the same payoff, over a horizon of four million": (47, 6800),
    "an explosive drift, whose mesh ends just upstream of the start": (31, 6715),
    "a gamma under a tiny sigma, likewise": (2, 5345),
    "hits that come from the tail of a law of x0": (47, 4436),
    "or from one end of a uniform law": (83, 3019),
    "a well whose far side a strong pole lowers": (83, 3374),
}
ROUNDED = {
    "the slope beside a barrier that pays": (1225, 5184),
    "a derivative beside the second barrier, with the first far away": (2, 9639),
    "a density's slope in an x0 that it has long forgotten": (2, 3048),
    "the same, from just outside the clamp at an end that paths crowd": (31, 6021),
}
DOUBTED = {
    "a derivative that lies wholly in how the start moves": (1225, 5275),
    "a power of x that is all but 0, with a barrier on its root": (1225, 7897),
    "a start so near one zero of sigma that the other seems far": (1225, 5456),
}


@pytest.mark.parametrize("kind", HIDDEN)
def test_the_error_bar_holds(kind):
    """With the default goal a bias may still be lost in the noise, so many paths are tried as well."""
    problem = draw(*HIDDEN[kind])
    for goal in [problem.goal] if problem.goal else [{}, {"paths": 2**16}]:
        outcome = runner.examine(dataclasses.replace(problem, goal=goal), 600)
        assert outcome.status == "silent" and outcome.errors < 4
    assert outcome.stderr < 0.1 * abs(outcome.truth)


@pytest.mark.parametrize("number", [568, 1379, 1464])
def test_a_plain_density_owns_to_a_residual_that_its_paths_hardly_meet(number):
    """In these corridors the carrier is exact but for the paths that come near both barriers."""
    outcome = runner.examine(dataclasses.replace(draw(101, number), goal={"guide": False, "paths": 2**16}), 600)
    assert outcome.errors < 2 and outcome.stderr < 1e-5 * abs(outcome.truth)


@pytest.mark.filterwarnings("ignore:A few paths")
@pytest.mark.parametrize("gap", [0, 1e-13, 5e-11])
def test_a_plain_derivative_on_a_barrier_and_just_beside_it(gap):
    """Both are those of a Brownian motion with no drift, to first order in the gap. Paths start further off."""
    model = ks.Diffusion("m", 1, lower=0)
    asked = {"T": 1, "params": {"m": 0}, "guide": False, "paths": 4096, "seed": 1}
    survival = model.compile("survival", wrt="m").run(x0=gap, **asked)
    density = model.compile("density", wrt="m").run(x0=1, z=gap, **asked)
    for result, truth in ((survival, gap), (density, -gap * math.sqrt(2 / math.pi / math.e))):
        assert abs(result.mean - truth) <= 2 * result.stderr <= 1e4 * gap


@pytest.mark.parametrize("kind", DOUBTED)
def test_it_is_answered_with_no_warning(kind):
    outcome = runner.examine(draw(*DOUBTED[kind]), 600)
    assert outcome.status == "silent" and outcome.errors < 4
    assert outcome.stderr < 0.01 * abs(outcome.truth)


@pytest.mark.filterwarnings("ignore:The standard error")
@pytest.mark.parametrize("kind", ROUNDED)
def test_rounding_above_the_tolerance_is_in_the_error_bar(kind):
    outcome = runner.examine(draw(*ROUNDED[kind]), 600)
    assert outcome.errors < 4 and outcome.stderr < 0.01 * abs(outcome.truth)


def test_coverage_where_paths_crowd_an_end_on_which_the_payoff_is_zero():
    """With 2κθ/σ² = 0.007, most paths end within 1e-20 of 0."""
    problem = draw(1225, 9317)
    compiled = ks.Diffusion(**problem.form.model).compile(problem.form.quantity, **problem.form.options)
    arguments = {name: value for name, value in problem.run_arguments().items() if name != "seed"}
    assert covers(scores(functools.partial(compiled.run, **arguments), problem.truths[0].value))


@pytest.mark.parametrize("x0", [0.0076, 5e-4])
def test_coverage_of_hits_from_a_start_beside_the_barrier(x0):
    """The truth is that of a Brownian motion, on the clock (e^{2t} − 1)/2."""
    T = 1.5
    clock = math.expm1(2 * T) / 2
    truth = x0 / math.sqrt(2 * math.pi * clock**3) * math.exp(2 * T - x0**2 / (2 * clock))
    compiled = ks.Diffusion("-x", 1, lower=0).compile("hitting_density")
    assert covers(scores(functools.partial(compiled.run, x0, T, paths=256), truth))


def test_a_barrier_on_the_root_of_a_power_of_zero():
    compiled = ks.Diffusion("r*x", "s*x^p", lower=0).compile("survival")
    result = compiled.run(1, 1, params={"r": 0, "s": 1, "p": 0}, seed=1)
    assert agrees(result, 0.6826894921370859, 1e-5, slack=0)


def test_a_strike_in_a_sliver_beside_the_second_barrier_owes_nothing_to_the_rebate():
    """The derivative of the call itself is below 1e-15, since paths that end above K have all but touched U."""
    model = ks.Diffusion("-0.06*x", "0.18*x", lower=75.27, upper=75.721552, discount=0.03)
    compiled = model.compile("value", "max(x - K, 0)", rebate=12, wrt="K")
    result = compiled.run([75.71, 75.72154], 0.0033, params={"K": 75.72154}, paths=2**16, seed=1)
    assert (abs(result.mean) < 4 * result.stderr).all() and (result.stderr < 1e-7).all()


def test_coverage_of_a_gamma_under_a_drift_that_swamps_the_noise():
    k, s, x0, T = 1573.6, 216.5, 86.87, 0.00537
    decay = -math.expm1(-k * T) / k
    bond = math.exp(s**2 / (2 * k**2) * (T - decay) - s**2 * decay**2 / (4 * k) - decay * x0)
    compiled = ks.Diffusion("-k*x", "s", discount="x").compile("gamma", "1")
    run = functools.partial(compiled.run, x0, T, params={"k": k, "s": s}, rtol=1e-3)
    assert covers(scores(run, decay**2 * bond))


@pytest.mark.parametrize(
    "model, quantity, options",
    [
        ({"b": "0.8*(0.04 - x)/c", "sigma": "2*sqrt(x/c)"}, "value", {"f": "sqrt(x)"}),
        ({"b": "-x/c", "sigma": "1/sqrt(c)", "lower": 0}, "survival", {}),
    ],
)
def test_the_unit_of_time_changes_neither_the_noise_nor_the_work(model, quantity, options):
    compiled = ks.Diffusion(**model).compile(quantity, **options)
    short, long = (compiled.run(0.1, c, params={"c": c}, paths=2048, seed=1) for c in (2.0**-30, 2.0**30))
    assert long.stderr == pytest.approx(short.stderr, rel=0.1)
    assert long.steps == pytest.approx(short.steps, rel=0.02)
