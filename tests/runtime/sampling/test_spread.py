"""Spreading blocks that know nothing of diffusions, on workers that are late, lost or of another release."""

import functools
import itertools
import logging
import operator
import pickle
import subprocess
import sys
import types
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import pytest

import killedsde as ks
from killedsde.runtime.native import store
from killedsde.runtime.sampling import parcel, spread
from killedsde.runtime.sampling.cores import all_cores
from killedsde.runtime.sampling.spread import Spread

NUMBER = operator.attrgetter("number")
SERVE = """
import pickle, sys
function, *arguments = pickle.load(sys.stdin.buffer)
try:
    answer = "set_result", function(*arguments)
except Exception as error:
    answer = "set_exception", error
pickle.dump(answer, sys.stdout.buffer)
"""


def blocks(count=None):
    return (types.SimpleNamespace(number=k, work=3e5) for k in itertools.islice(itertools.count(), count))


def fail_at_two(error, block):
    if block.number == 2:
        raise error
    return block.number


class Scripted(Executor):
    """`answer(future, call, number)` settles each future, or does not."""

    def __init__(self, answer):
        self.answer, self.futures = answer, []

    def submit(self, *call):
        self.futures.append(Future())
        self.answer(self.futures[-1], call, len(self.futures) - 1)
        return self.futures[-1]


def honestly(future, call, number):
    future.set_result(operator.call(*call))


@pytest.mark.parametrize("threads, remote", [(1, False), (3, False), (1, True)])
def test_outcomes_come_in_order_up_to_a_refusal(threads, remote):
    with ThreadPoolExecutor(3) as pool:
        workers = Spread(threads, pool if remote else None)
        assert list(workers.outcomes(NUMBER, blocks(99), 3e7)) == list(range(99))
        outcomes = workers.outcomes(functools.partial(fail_at_two, ks.NumericalError("two")), blocks(), 3e7)
        assert [next(outcomes), next(outcomes)] == [0, 1]
        with pytest.raises(ks.NumericalError, match="two"):
            next(outcomes)
    assert not workers.warnings


def test_a_fault_of_the_task_is_not_swallowed():
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyError):
        list(Spread(1, pool).outcomes(functools.partial(fail_at_two, KeyError()), blocks(9), 3e6))


def test_closing_cancels_the_rest():
    executor = Scripted(lambda future, call, number: number or honestly(future, call, number))
    outcomes = Spread(1, executor).outcomes(NUMBER, blocks(), 3e7)
    assert next(outcomes) == 0
    outcomes.close()
    assert executor.futures[1:] and all(future.cancelled() for future in executor.futures[1:])


def refuse(future):
    raise RuntimeError("cannot schedule new futures after shutdown")


@pytest.mark.parametrize("fault", [Future.cancel, lambda future: future.set_exception(OSError("lost")), refuse])
def test_threads_finish_what_an_executor_drops(fault):
    executor = Scripted(lambda future, call, number: fault(future) if number == 5 else honestly(future, call, number))
    workers = Spread(2, executor)
    assert list(workers.outcomes(NUMBER, blocks(99), 1e6)) == list(range(99))
    sent = len(executor.futures)
    assert list(workers.outcomes(NUMBER, blocks(9), 1e6)) == list(range(9))
    assert len(executor.futures) == sent and len(workers.warnings) == 1 and "executor broke" in workers.warnings[0]


def test_threads_finish_for_an_executor_that_closed_and_left_its_futures_waiting(monkeypatch):
    monkeypatch.setattr(spread, "_PATIENCE", 0.01)
    workers = Spread(2, Scripted(lambda future, call, number: number < 6 or refuse(future)))
    assert list(workers.outcomes(NUMBER, blocks(99), 1e6)) == list(range(99))
    assert "executor broke" in workers.warnings[0]


def test_it_says_once_that_it_waits(monkeypatch):
    held, said = [], []

    def start_workers(record):
        said.append(record.getMessage())
        for task in held:
            honestly(*task)

    monkeypatch.setattr(spread, "_PATIENCE", 0)
    monkeypatch.setattr(logging.getLogger("killedsde"), "filters", [start_workers])
    executor = Scripted(lambda *task: honestly(*task) if said else held.append(task))
    assert list(Spread(1, executor).outcomes(NUMBER, blocks(99), 1e6)) == list(range(99))
    assert len(said) == 1 and "waiting for workers" in said[0]


def number_of(ballast, block):
    return block.number


@pytest.mark.parametrize("workers", [1, 5])
def test_a_large_task_goes_to_each_worker_and_not_with_each_bundle(monkeypatch, workers):
    memories, sizes = [{} for _ in range(workers)], []

    def in_turn(future, call, number):
        monkeypatch.setattr(parcel, "_tasks", memories[number % workers])
        sizes.append(len(call[1]))
        honestly(future, call, number)

    task, spreading = functools.partial(number_of, bytes(10**6)), Spread(1, Scripted(in_turn))
    for _wave in range(2):
        assert list(spreading.outcomes(task, blocks(400), 1e8)) == list(range(400))
    assert workers <= sum(size > 10**6 for size in sizes) <= 3 * workers < len(sizes) / 8
    assert not spreading.warnings


def test_the_copies_of_a_task_in_flight_are_capped(monkeypatch):
    held = []

    def slow_with_the_task(future, call, number):
        held.append(future) if len(call[1]) > 10**6 else honestly(future, call, number)

    monkeypatch.setattr(parcel, "_MOST_IN_FLIGHT", 10**6)
    courier = parcel.Courier(Scripted(slow_with_the_task), functools.partial(number_of, bytes(10**6)))
    assert courier.first_answer([parcel.Parcel([block]) for block in blocks(50)], 0) is None
    assert len(held) == 1


def test_a_worker_of_another_release_is_refused(monkeypatch):
    def upgraded(*task):
        with monkeypatch.context() as patch:
            patch.setattr(store, "RELEASE", "a later one")
            honestly(*task)

    with pytest.raises(ks.KilledSDEError, match="another release"):
        next(Spread(1, Scripted(upgraded)).outcomes(NUMBER, blocks(1), 1e6))


@pytest.mark.parametrize(
    "files, message",
    [
        ([], "cannot import killedsde"),
        (["killedsde/__init__.py", "killedsde/runtime/__init__.py"], "another release"),  # as the first one is laid out
    ],
)
def test_so_is_one_without_our_modules(tmp_path, files, message):
    for name in files:
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()

    def bare(future, call, number):
        words = [sys.executable, "-E", "-S", "-c", SERVE]  # with nothing but the standard library and its folder
        method, value = pickle.loads(subprocess.check_output(words, input=pickle.dumps(call), cwd=tmp_path))
        getattr(future, method)(value)

    with pytest.raises(ks.KilledSDEError, match=message):
        next(Spread(1, Scripted(bare)).outcomes(NUMBER, blocks(1), 1e6))


@pytest.mark.parametrize(
    "membership, files, cores",
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/job", {"pod/cpu.max": "300000 100000", "pod/job/cpu.max": "800000 100000"}, 3),
        ("0::/", {"cpu.max": "5000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("3:cpu:/docker/hidden", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("3:cpuacct,cpu:/", {"cpu,cpuacct/cpu.cfs_quota_us": "200", "cpu,cpuacct/cpu.cfs_period_us": "100"}, 2),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "300", "cpu/cpu.cfs_period_us": "100"}, 3),
        ("", {}, 64),
    ],
)
def test_the_default_thread_count_respects_a_quota(tmp_path, monkeypatch, membership, files, cores):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    texts = {"proc/self/cgroup": membership} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert all_cores(tmp_path) == cores
