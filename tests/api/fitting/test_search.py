"""The search, on likelihoods with several maxima that are known in closed form."""

import numpy as np
import pytest

from killedsde.fitting.box import Box
from killedsde.fitting.search import Search


class Surface:
    """`logs_of` takes a point, and gives each trial's log likelihood. The last coordinate is a delay if `rough`."""

    def __init__(self, logs_of, size, rough=False):
        self.logs_of = logs_of
        self.family = np.arange(size)
        self.rough = (self.family == size - 1) & rough
        self.needs_solve = ~self.rough

    def logs(self, point, rtol):
        return self.logs_of(point)

    def scores(self, point, rtol):
        steps = 1e-6 * np.eye(len(point))
        return np.column_stack([(self.logs_of(point + h) - self.logs_of(point - h)) / 2e-6 for h in steps])

    def screen(self, points):
        return np.array([self.logs_of(point).sum() for point in points])


@pytest.mark.parametrize("seed", range(5))
def test_the_best_of_many_frequencies_is_found(seed):
    random = np.random.default_rng(0)
    times = random.uniform(0, 1, 200)
    signal = 1.2 * np.sin(43 * times) + np.sin(15 * times) + random.normal(0, 1, 200)

    def logs(point):
        return -((signal - 2 * point[0] * np.sin(60 * point[1] * times)) ** 2) / 2

    grid = np.stack(np.meshgrid(np.linspace(0, 1, 21), np.linspace(0, 1, 300)), axis=-1).reshape(-1, 2)
    best = max(grid, key=lambda point: logs(point).sum())
    end = Search(Surface(logs, 2), np.random.default_rng(seed)).run(None, None)
    assert end.height >= logs(best).sum() and end.point == pytest.approx(best, abs=0.05)


def test_a_maximum_further_along_the_delays_ridge_is_found():
    """The bulk of the trials prefers a delay of 0.6, and four fast ones are lapses unless it is under 0.5."""
    noise = np.random.default_rng(0).normal(0, 1, (2, 200))
    noise -= noise.mean(axis=1, keepdims=True)

    def logs(point):
        speed, delay = point
        fast = np.log(0.01 + 1 / (1 + np.exp((delay - 0.5) / 0.005)))
        bulk = -((noise[0] - 30 * (speed + delay - 1)) ** 2) / 2, -((noise[1] - 1.5 * (delay - 0.6)) ** 2) / 2
        return np.concatenate([*bulk, np.full(4, fast)])

    search = Search(Surface(logs, 2, rough=True), np.random.default_rng(0))
    assert search.run(np.array([0.4, 0.62]), 1).point[1] == pytest.approx(0.6, abs=0.01)
    search._hop()
    assert search.maxima[0].point[1] == pytest.approx(0.4866, abs=0.002)  # where the two slopes cancel


def test_the_cube_maps_onto_the_bounds():
    box = Box(("v", "a", "s"), np.array([-1, 0.5, 1e-9]), np.array([3, 4.5, 1]))
    assert box.values(np.zeros(3)).tolist() == box.low.tolist() and box.values(np.ones(3)).tolist() == box.high.tolist()
    middle = np.full(3, 0.5)
    assert box.values(middle) == pytest.approx([1, 1.5, 0.09], abs=1e-3)
    assert box.point(box.values(middle)) == pytest.approx(middle)
    assert box.rates(middle) == pytest.approx((box.values(middle + 1e-6) - box.values(middle - 1e-6)) / 2e-6)
