"""`paths=0` against closed forms, where its first two meshes are not enough, or where it takes a short cut."""

import numpy as np
import pytest
from scipy.stats import norm
from support import agrees

import killedsde as ks
from killedsde.runtime.sampling import unchecked

BROWNIAN = ks.Diffusion("v", 1, upper="a", params={"v": 1.0, "a": 1.0})


def hitting(T, a=1.0, v=1.0):
    return a / np.sqrt(2 * np.pi * T**3) * np.exp(-((a - v * T) ** 2) / (2 * T))


@pytest.fixture
def patches(monkeypatch):
    """The size of each mesh that is solved on."""
    sizes = []
    solve = unchecked.solved_grid
    monkeypatch.setattr(unchecked, "solved_grid", lambda *given: sizes.append(given[1].patch_count) or solve(*given))
    return sizes


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-6, 1e-9])
def test_a_curve_and_its_derivatives_are_within_rtol(rtol):
    T = np.geomspace(0.02, 6, 300)
    found = BROWNIAN.compile("hitting_density").run(0, T, paths=0, rtol=rtol).mean
    assert found == pytest.approx(hitting(T), rel=3 * rtol)
    slope = BROWNIAN.compile("hitting_density", wrt="v").run(0, T, paths=0, rtol=rtol).mean
    assert (abs(slope - (1 - T) * hitting(T)) < 3 * rtol * (1 + abs(1 - T)) * hitting(T)).all()


def test_times_far_shorter_than_the_horizon():
    T = np.geomspace(1e-12, 0.3, 50)
    found = BROWNIAN.compile("hitting_density").run(0.9, T, paths=0).mean
    assert found == pytest.approx(hitting(T, a=0.1), rel=3e-6, abs=1e-280)


@pytest.mark.parametrize("strike", [5.0, 9.0, 20.0])
def test_a_rare_payoff_has_relative_digits_even_beyond_the_first_mesh(strike):
    found = ks.Diffusion(0, 1).compile("value", "x > K").run(0, 1, params={"K": strike}, paths=0, rtol=1e-5)
    assert found.mean == pytest.approx(norm.sf(strike), rel=3e-5, abs=0)


def test_a_tolerance_spares_the_tails(patches):
    compiled = ks.Diffusion(0, 1).compile("value", "x > K")
    assert abs(compiled.run(0, 1, params={"K": 7.0}, paths=0, tol=1e-6).mean) < 1e-6
    assert len(patches) == 2 and sum(patches) < 300


def test_the_figure_is_smooth_enough_for_differences():
    v = np.linspace(0.5, 1.5, 41)
    found = BROWNIAN.compile("hitting_density").run(0, 0.7, params={"v": v}, paths=0).mean
    assert np.diff(found) == pytest.approx(np.diff(hitting(0.7, v=v)), abs=1e-7)


def test_a_path_that_stays_on_an_end_is_discounted_though_no_formula_has_time_in_it():
    """A discount that is constant only scales the value, but it makes the end's worth depend on time."""
    put = ks.Diffusion(0, "3*sqrt(x)", discount="c").compile("value", "max(100 - x, 0)")
    assert put.run(100, 10, params={"c": 0.1}, paths=0).mean == pytest.approx(36.7285960897 / np.e, rel=3e-6)


def test_long_paths_beside_a_crowded_end_have_a_true_error_bar():
    """Their weights are so uneven that most runs meet none of the residual near T."""
    compiled = ks.Diffusion("a*(1 - 2*x)", "sqrt(x*(1 - x))").compile("value", "x^0.6771091296238246")
    point = {"x0": 0.019318799323875546, "T": 6.907065777871303, "params": {"a": 0.045193549945667384}}
    assert agrees(compiled.run(**point, rtol=1e-3, seed=3), 0.273626705837572, 3e-5, slack=0)


def test_a_curve_may_pass_through_the_range_in_which_its_density_underflows():
    T = np.append(0.005 / np.linspace(660, 760, 101), 0.3)
    result = BROWNIAN.compile("hitting_density").run(0.9, T, seed=1)
    expected = hitting(T, a=0.1)
    assert agrees(result, expected, 1e-5 * expected + 1e-296)
