"""Threads, processes, Dask, Ctrl-C and the progress bar."""

import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import Executor, ProcessPoolExecutor

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import CASES, COMMAND, LOOPBACK, run, shell

from killedsde.display import progress
from killedsde.runtime.native import store
from killedsde.runtime.sampling import spread

WAVY = ["--b", "-0.3+0.1*cos(x)", "--sigma", "0.6+0.15*sin(1.5*x)", "--lower", "0", "--x0", "0.3", "--T", "0.5"]
RUNS = [
    ("wavy", "hitting_density", "auto", {"paths": 4e5}),
    ("wavy", "survival", "auto", {"tol": 4e-3, "guide": False, "T": np.linspace(0.1, 0.5, 70)}),
    ("near-barrier", "mean_slope", "reflection", {"paths": 1e6}),
]


@pytest.fixture(autouse=True)
def small_bundles(monkeypatch):
    """So that a short run is several tasks."""
    monkeypatch.setattr(spread, "_LEAST_BUNDLE", 1e5)


def bits(index, **options):
    name, quantity, scheme, own = RUNS[index]
    result = run(name, quantity, scheme, **own, **options)
    return np.array([result.mean, result.stderr]).tobytes(), result.paths, result.steps


@pytest.fixture(scope="module")
def expected():
    return [bits(index, threads=1) for index in range(len(RUNS))]


class Sabotaged(Executor):
    """Calls `strike` once, when its first task is done and others are still to come."""

    def __init__(self, executor, strike):
        self.executor, self.strike, self.futures = executor, strike, []

    def submit(self, *task):
        self.futures.append(self.executor.submit(*task))
        if len(self.futures) == 2:
            self.futures[0].result()
            self.strike()
        return self.futures[-1]


def test_threads_give_the_same_bits(expected):
    for threads in (2, 5):
        assert [bits(index, threads=threads) for index in range(len(RUNS))] == expected


def test_a_process_pool_gives_the_same_bits_even_if_it_breaks(expected):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert [bits(index, executor=pool) for index in range(len(RUNS))] == expected
        # Waiting for the task that kills its worker makes sure that the pool is broken before the run ends.
        breaking = Sabotaged(pool, lambda: pool.submit(signal.raise_signal, signal.SIGKILL).exception())
        with pytest.warns(UserWarning, match="executor broke"):
            assert bits(0, executor=breaking) == expected[0]


def test_dask_gives_the_same_bits_even_if_a_worker_is_killed(expected, tmp_path):
    separate = {"env": {"KILLEDSDE_CACHE": str(tmp_path)}}  # the workers see no module of the client's
    for machine_code in store.folder().glob("*.bin"):
        shutil.copy(machine_code, tmp_path)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK, **separate) as cluster,
        Client(cluster) as client,
    ):
        assert [bits(index, executor=client.get_executor()) for index in (0, 1)] == expected[:2]
        assert list(tmp_path.glob("*.py"))
        before = set(client.run(os.getpid).values())
        killing = Sabotaged(client.get_executor(), lambda: os.kill(min(before), signal.SIGKILL))
        assert bits(0, executor=killing) == expected[0]
        client.wait_for_workers(2)
        assert set(client.run(os.getpid).values()) != before
        flags = ["--paths", "4e5", "--seed", "1", "--json", "--scheduler", cluster.scheduler_address]
        remote = json.loads(shell("run", "hitting_density", *WAVY, *flags).stdout)
        assert np.array([remote["mean"], remote["stderr"]]).tobytes() == expected[0][0]


@pytest.mark.parametrize("closed", ["cluster", "client", "workers"])
def test_a_run_outlives_its_cluster(expected, closed):
    """With no failure allowed, the death of a worker is Dask's KilledWorker."""
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, timeout=2) as client,
    ):
        (worker,) = client.run(os.getpid).values()
        strikes = {"cluster": cluster.close, "client": client.close}
        executor = Sabotaged(client.get_executor(), strikes.get(closed, lambda: None))
        if closed == "workers":
            executor.submit = lambda *_: client.get_executor().submit(os.kill, worker, signal.SIGKILL)
        with pytest.warns(UserWarning, match="executor broke" + " .KilledWorker" * (closed == "workers")):
            assert bits(0, executor=executor) == expected[0]


def test_memory_does_not_grow_with_paths():
    def peak(paths):
        tracemalloc.start()
        run("cev", "value", paths=paths, threads=2)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1e4)
    assert peak(5e6) < 1.5 * peak(1e6)


@pytest.mark.filterwarnings("ignore:The run was interrupted")
def test_an_interrupt_keeps_the_estimate(monkeypatch):
    updates = iter(range(10**6))

    def interrupt(self, latest):
        if next(updates) >= 16:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "update", interrupt)
    monkeypatch.setattr("killedsde.runtime.sampling.run._WORTH_KEEPING", 0)
    result = run("wavy", "hitting_density", x0=[0.3, 0.4], paths=1e11)  # each start has a guide of its own
    assert result.interrupted and "interrupted" in result.warnings[0] and result.paths < 1e8
    truth = CASES["wavy"]["expected"]["hitting_density"]
    assert result.mean[0] == pytest.approx(truth, abs=4 * result.stderr[0] + 1e-6)
    assert result.to_dict()["mean"][1] is None


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar_and_ctrl_c_prints_the_estimate():
    import pty
    import termios

    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (9, 80))
    words = [*COMMAND, "run", "survival", *WAVY, "--paths", "1e12", "--json"]
    # A child would inherit a background job's ignoring of SIGINT, but it cannot inherit a handler.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=terminal)
    finally:
        signal.signal(signal.SIGINT, before)
    with process:
        os.close(terminal)
        try:
            shown = b""
            while "±".encode() not in shown:
                shown += os.read(screen, 1000)
            process.send_signal(signal.SIGINT)
            result = json.loads(process.communicate(timeout=60)[0])
        finally:
            process.kill()
            os.close(screen)
    assert b"%|" in shown and process.returncode == 130
    assert result["interrupted"] and result["mean"] == pytest.approx(0.39986083, abs=1e-3)


def test_no_bar_when_piped_unless_asked_for(capsys, monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": staticmethod(lambda: next(clock))}))
    run("wavy", "value", paths=3e5)
    assert capsys.readouterr() == ("", "")
    run("wavy", "value", paths=3e5, progress=True)
    assert "0.296" in capsys.readouterr().err


def test_a_notebook_counts_as_watched(monkeypatch):
    shell_with_kernel = type("Shell", (), {"kernel": object()})
    monkeypatch.setitem(sys.modules, "IPython", type("IPython", (), {"get_ipython": staticmethod(shell_with_kernel)}))
    assert progress._watched()
