"""What the runtime gets from the machine: a step's cost, threads, memory, small calls and start-up."""

import argparse
import compileall
import math
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

from cases import CASES, duration, hardware, header, row, runner, timed
from revisions import laid_out

import killedsde as ks
from killedsde.runtime.sampling import run as sampling

NAME = "paper-0.3/value"
PATHS = 2**19


def step_time(run, **options):
    """The best of several, since whatever else the machine does can only add time."""
    with mock.patch.object(sampling, "_ALWAYS_SPENT", math.inf):  # or a guided run would stop at its floor
        runs = [timed(lambda: run(paths=PATHS, seed=1, **options)) for _ in range(5)]
    return min(seconds / (result.paths * result.steps) for seconds, result in runs)


def peak_megabytes(paths):
    runner(NAME)(paths=paths, seed=1, guide=False)
    # Linux only. getrusage will not do: a child's peak starts at its parent's.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def apart(function, argument):
    """In a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, argument).result()


def commands(**environment):
    """Seconds for a command, from an empty cache and on."""
    case = CASES[NAME]
    flags = ["--sigma", case["model"]["sigma"], "--f", case["compile"]["f"], "--lower=0", "--x0=1", "--T=0.5"]
    short, long = ("+".join(f"sin({k}*x)/({k}+x^2)/{k * k}" for k in range(1, n + 1)) for n in (3, 30))
    drifts = dict.fromkeys(["the first, with an empty cache", "the same again"], case["model"]["b"])
    drifts |= {"a new model, with a drift of 3 terms": short, "and of 30": long}
    with tempfile.TemporaryDirectory() as cache:

        def command(drift):
            words = [sys.executable, "-m", "killedsde", "run", "delta", "--b", drift, *flags, "--tol", "1e-2"]
            return timed(
                lambda: subprocess.check_output(words, env=os.environ | environment | {"KILLEDSDE_CACHE": cache})
            )[0]

        return {label: command(drift) for label, drift in drifts.items()}


def commands_at(revision):
    with laid_out(revision) as path:
        return commands(PYTHONPATH=path)


def running():
    header(f"Running {NAME}", "what", "measured")
    run = runner(NAME)
    guided, plain = step_time(run), step_time(run, guide=False)
    paper = step_time(runner(NAME, scheme="reflection"))
    for label, seconds in (("with the guide", guided), ("`guide=False`", plain), ("scheme `reflection`", paper)):
        row(f"a step, {label}", f"{seconds * 1e9:.0f} ns")
    row("two threads over one", f"{guided / step_time(run, threads=2):.2f}×")
    if sys.platform == "linux":
        row("peak memory at 1e5 and 1e7 paths", " and ".join(f"{apart(peak_megabytes, n):.0f} MB" for n in (1e5, 1e7)))
    for label, options in (("by default", {}), ("`rtol=1e-3`", {"rtol": 1e-3})):
        row(f"a warm call, {label}", duration(timed(lambda options=options: run(seed=1, **options), 100)[0]))


def starting(revision):
    header("A whole command", "which", "here", *([f"at {revision}", "ratio"] if revision else []))
    compileall.compile_dir(Path(ks.__file__).parent, quiet=1)  # as an installed package is, and the other revision
    in_turn = [(commands(), commands_at(revision) if revision else {}) for _ in range(3 if revision else 1)]
    ours, theirs = ({key: min(own[key] for own in side) for key in side[0]} for side in zip(*in_turn, strict=True))
    for label, seconds in ours.items():
        row(label, duration(seconds), *([duration(theirs[label]), f"{seconds / theirs[label]:.2f}×"] if theirs else []))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", help="a git revision whose commands are timed too")
    revision = parser.parse_args().revision
    print(hardware())
    running()
    starting(revision)
