"""Parameter sets, and the guides of one set, run whole on the workers with the bits that they have on one thread."""

import functools
import multiprocessing
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import killedsde as ks
from killedsde.display import progress
from killedsde.running import jobs, pieces, sharing
from killedsde.runtime.sampling import spread

MODEL = ks.Diffusion("r*x", "v*x", upper="B", discount="r", params={"r": 0.03, "v": 0.2, "B": 125, "K": 100})
BOOK = {"v": np.linspace(0.1, 0.3, 9), "K": np.linspace(110, 90, 9), "B": [99, *np.linspace(115, 140, 8)]}
CALLS = {
    "book": ("value", {"x0": 100, "T": 1, "params": BOOK, "rtol": 1e-4}),
    "unchecked": ("value", {"x0": 100, "T": 1, "params": BOOK, "paths": 0}),
    "starts": ("density", {"x0": np.linspace(90, 110, 7), "T": 1, "z": 100, "paths": 512}),
}


@functools.cache
def compiled(quantity):
    return MODEL.compile(quantity, "max(x - K, 0)" if quantity == "value" else None)


def everything(name, **options):
    quantity, given = CALLS[name]
    with warnings.catch_warnings(action="ignore", category=ks.EstimateWarning):
        result = compiled(quantity).run(**given | options, seed=1)
    return np.array([result.mean, result.stderr, result.guide]).tobytes(), result.paths, result.steps, result.warnings


@pytest.fixture
def sent(monkeypatch):
    """The counts of pieces that went to the workers, which even the quickest now do."""
    counts, whole = [], pieces._whole
    monkeypatch.setattr(pieces, "_WORTH_SENDING", 0)
    monkeypatch.setattr(pieces, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(spread, "_WORTH_THREADS", 0)
    monkeypatch.setattr(spread, "_LEAST_BUNDLE", 1)
    monkeypatch.setattr(pieces, "_whole", lambda *given: counts.append(given[3]) or whole(*given))
    return counts


def test_threads_and_processes_give_the_same_bits(sent):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for name in CALLS:
            expected = everything(name, threads=1)
            assert everything(name, threads=3) == expected
            assert everything(name, executor=pool) == expected
    assert len(sent) == 2 * len(CALLS) and min(sent) >= 5


def test_a_result_does_not_depend_on_earlier_calls():
    expected = everything("book", threads=1)
    everything("book", threads=1, params=BOOK | {"v": 0.25}, T=2)
    assert everything("book", threads=1) == expected


@pytest.mark.parametrize("options", [{"rtol": 1e-4}, {"paths": 0}])
def test_a_ladder_of_strikes_shares_a_plan_and_keeps_its_bits(monkeypatch, options):
    plans, make_plan = [], jobs.make_plan
    monkeypatch.setattr(jobs, "make_plan", lambda question: plans.append(1) or make_plan(question))
    ladders = {"params": {"K": np.linspace(80, 120, 5), "v": [[0.15], [0.25]]}, "threads": 1} | options
    shared = everything("book", **ladders)
    assert len(plans) == 2
    monkeypatch.setattr(sharing.Planned, "is_free_of_payoff", False)
    assert everything("book", **ladders) == shared and len(plans) == 12


def test_a_piece_that_is_too_long_for_a_worker_is_spread_by_blocks(sent, monkeypatch):
    def whole(*given, whole=pieces._whole):
        monkeypatch.setattr(pieces, "_MOST_STEPS", 0)
        return whole(*given)

    expected = everything("book", threads=1)
    monkeypatch.setattr(pieces, "_whole", whole)
    assert everything("book", threads=2) == expected and sent


def test_each_set_is_still_checked(sent):
    with ThreadPoolExecutor(2) as pool, pytest.raises(ks.InputError, match="sigma is 0 at the start"):
        everything("book", executor=pool, params={"r": np.linspace(0, 0.1, 8), "v": [0.2] * 6 + [0, 0.2]})
    assert sent


def test_the_bar_moves_and_an_interrupt_keeps_the_sets_that_are_done(sent, monkeypatch):
    shares = []

    def update(self, latest):
        if self._due < np.inf:
            shares.append(self._done + self._share * latest()[0])
            if len(shares) == 6:
                raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "update", update)
    monkeypatch.setattr("killedsde.runtime.sampling.run._WORTH_KEEPING", 0)
    with pytest.warns(ks.EstimateWarning, match="interrupted"):
        result = compiled("value").run(100, 1, params={"v": BOOK["v"]}, rtol=1e-3, threads=2, progress=True)
    assert sent and shares == pytest.approx(np.arange(1, 7) / 9)
    assert result.interrupted and np.isfinite(result.mean).tolist() == [True] * 5 + [False] * 4


def test_memory_does_not_grow_with_the_sets():
    def peak(count):
        tracemalloc.start()
        compiled("value").run(100, 1, params={"v": np.linspace(0.19, 0.2, count)}, paths=0, threads=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(2)
    assert peak(30) < peak(10) + 20 * 5000  # bytes: for its answer and Python's free lists, but not a guide
