"""Points that are refused before any memory is spent on them."""

import tracemalloc

import numpy as np
import pytest

import killedsde as ks
from killedsde.checking.arguments import MOST_POINTS, reals


@pytest.fixture(scope="module")
def survival():
    return ks.Diffusion(0, 1, lower=0).compile("survival")


@pytest.mark.parametrize(
    "x0, T",
    [
        (np.ones((2000, 1)), np.ones(2000)),
        (np.broadcast_to(1.0, (10**5, 10**5)), 1),
        (1, range(1, 10**10)),
        ([[1.0] * 10**4] * 10**4, 1),
    ],
    ids=["crossed", "view", "range", "rows"],
)
def test_too_many_points_are_refused_at_once(survival, x0, T):
    tracemalloc.start()
    try:
        with pytest.raises(ks.InputError, match="the limit is 1,000,000"):
            survival.run(x0, T)
        assert tracemalloc.get_traced_memory()[1] < MOST_POINTS  # bytes
    finally:
        tracemalloc.stop()


def test_the_limit_itself_is_allowed():
    assert reals("x0", np.ones(MOST_POINTS)).size == MOST_POINTS


@pytest.mark.parametrize("x0", [True, np.True_, [1.5, True], np.array([True, False])], ids=repr)
def test_a_truth_value_is_not_a_point(survival, x0):
    with pytest.raises(ks.InputError, match="x0 must be a finite number"):
        survival.run(x0, 1)
