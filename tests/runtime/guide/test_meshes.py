"""Cutting intervals, and the meshes that follow a travelling front."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from support import agrees, corrected, spoil

import killedsde as ks
from killedsde.runtime.guide import guide
from killedsde.runtime.guide.intervals import ANY_SIZE, Knots, Spans, spanning

ENDS = Knots(np.array([0, 0, 1, 1]), np.array([0.0, 1.0, 0.0, 1.0]))
knots = st.lists(st.tuples(st.integers(0, 1), st.floats(-0.2, 1.2), st.floats(-9, 0)), min_size=1, max_size=6)


def spans(at_reach=ANY_SIZE):
    return Spans(*np.repeat([[0.0], [1.0], [0.2], [0.3], [at_reach]], 2, axis=1))


def tiles_both_epochs(intervals):
    for epoch in range(2):
        own = intervals.epoch == epoch
        edges = np.append(intervals.left[own], 1.0)
        assert edges[0] == 0 and np.array_equal(edges[1:], intervals.right[own]) and (np.diff(edges) > 0).all()
    return True


@settings(derandomize=True, max_examples=60, deadline=None)
@given(knots, st.sampled_from([0.05, ANY_SIZE]), st.floats(1, 4))
def test_intervals_tile_their_span_and_keep_their_knots(drawn, at_reach, factor):
    epoch, place, log_size = map(np.array, zip(*drawn, strict=True))
    place = place.round(6)
    first = spanning([ENDS, Knots(epoch, place, 10**log_size, sharp=True)], spans(at_reach), 2.7, fewest=2)
    finer = first.cut(ANY_SIZE, ANY_SIZE, first.size / factor, 2.7)
    assert len(finer.left) >= factor * len(first.left) - 0.25 * first.fixed.sum() - 0.1
    for intervals in (first, finer):
        assert tiles_both_epochs(intervals) and intervals.size.max() < 0.2 * 1.3
        for k in np.flatnonzero((place >= 0) & (place < 1)):
            beside = intervals.holding(epoch[k], place[k])
            assert intervals.left[beside] == place[k] and intervals.sharp_left[beside]
            assert intervals.size[beside] < 1.5 * 10 ** log_size[k]


def test_grading_is_geometric_unless_it_is_asked_to_be_slower():
    corner = Knots(np.zeros(1, int), np.zeros(1), 1e-6)
    geometric, slower = (spanning([ENDS, corner], spans(size), 3.0, fewest=1) for size in (ANY_SIZE, 0.03))
    assert geometric.size[1:8] / geometric.size[:7] == pytest.approx(3.0, rel=0.15)
    assert slower.size[slower.holding(0, 0.3)] == pytest.approx(0.03, rel=0.2)


WEAR = ks.Diffusion("v", "s", upper="a", params={"v": 2, "s": 0.01, "a": 5}).compile("survival")


def survival(T, s, v=2.0, a=5.0):
    spread = s * np.sqrt(T)
    return norm.cdf((a - v * T) / spread) - np.exp(2 * v * a / s**2 + norm.logcdf(-(a + v * T) / spread))


def test_a_sharp_life_has_five_digits():
    result = WEAR.run(0, 2.5, seed=1)
    assert agrees(result, survival(2.5, 0.01), 5e-6, slack=0) and result.paths <= 2**13


def test_a_curve_across_a_front_has_its_figures():
    T = np.linspace(2.4, 2.6, 9)
    assert WEAR.run(0, T, params={"s": 0.04}, paths=0).mean == pytest.approx(survival(T, 0.04), rel=3e-6)


def test_paths_correct_a_guide_across_the_dates_of_a_front(monkeypatch):
    epochs = []
    spoil(monkeypatch, WEAR, after=lambda grid: epochs.append(len(grid.atoms)), v=2.001)
    assert corrected(WEAR.run(0, 2.5, params={"s": 0.05}, paths=2**14, seed=1), survival(2.5, 0.05))
    assert epochs[0] > 5


def test_a_front_in_a_curved_drift_needs_a_small_mesh(monkeypatch):
    """A path that wears as dx = (1 + x)dt fails at t = 1, and a little noise splits the survival about evenly."""
    sizes = []
    solve = guide.solve
    monkeypatch.setattr(guide, "solve", lambda grid: (sizes.append(len(grid.slab)), solve(grid)))
    result = ks.Diffusion("1 + x", 0.02, upper=np.e - 1).compile("survival").run(0, 1, rtol=1e-4, seed=1)
    assert abs(result.mean - 0.5) < 2e-3 and result.stderr < 5e-5 and max(sizes) < 40_000
