"""The plain chain, `guide=False`: squared error × time against another revision, and the coverage of its error bars."""

import argparse
import contextlib
import functools
import inspect
import json
import os
import statistics
import subprocess
import sys
import time
import warnings

from cases import CASES, hardware, header, multiple, row
from revisions import laid_out

import killedsde as ks

MODELS = "paper-0.3", "paper-1.0", "cev", "ou-long", "double-well"
NAMES = [f"{model}/{quantity}" for model in MODELS for quantity in ("value", "delta")]


@functools.cache
def plain_runner(name):
    case = CASES[name]
    estimator = ks.Diffusion(**case["model"]).compile(**case["compile"])
    options = case["run"] | {"threads": 1, "progress": False}
    if "guide" in inspect.signature(estimator.run).parameters:  # the first release had nothing but the plain chain
        options["guide"] = False
    estimator.run(paths=256, seed=0, **options)
    return functools.partial(estimator.run, **options)


def measure(name, paths, seed):
    """One whole call, with its planning and its pilots."""
    run = plain_runner(name)
    started = time.process_time()
    result = run(paths=paths, seed=seed)
    seconds = time.process_time() - started
    return {"seconds": seconds, "stderr": result.stderr, "steps": result.steps}


@contextlib.contextmanager
def measuring_at(revision):
    """`measure`, in a process that runs that revision."""
    with laid_out(revision) as path:
        words = [sys.executable, __file__, "--serve"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(words, env=os.environ | {"PYTHONPATH": path}, **pipes) as child:

            def ask(*arguments):
                print(json.dumps(arguments), file=child.stdin, flush=True)
                return json.loads(child.stdout.readline())

            yield ask


def summary(runs, paths):
    """Squared error × time, and its parts as text. Whatever else the machine does can only add time."""
    variance = statistics.mean(run["stderr"] ** 2 for run in runs)
    seconds = min(run["seconds"] for run in runs)
    steps = statistics.mean(run["steps"] for run in runs)
    return variance * seconds, f"{variance * paths:.3g}; {steps:.1f}; {seconds / paths / steps * 1e9:.0f}"


def compare(revision, paths, seeds):
    title = f"At {paths:,} paths: the variance of a path; its steps; and ns to a step"
    header(title, "case", "here", f"at {revision}", "squared error × time, here over there")
    ratios = []
    with measuring_at(revision) as theirs:
        for name in NAMES:
            in_turn = [(measure(name, paths, seed), theirs(name, paths, seed)) for seed in range(1, seeds + 1)]
            (here, our_parts), (there, their_parts) = (summary(runs, paths) for runs in zip(*in_turn, strict=True))
            ratios.append(here / there)
            row(name, our_parts, their_parts, multiple(ratios[-1]))
    row("geometric mean", "", "", multiple(statistics.geometric_mean(ratios)))


def coverage(paths, seeds):
    header(f"Of {seeds} runs of {paths:,} paths, the share within 1.96 standard errors", "case", "covered", "warned")
    shares = []
    for name in NAMES:
        results = [plain_runner(name)(paths=paths, seed=seed) for seed in range(seeds)]
        shares.append(statistics.mean(abs(r.mean - CASES[name]["expected"]) <= 1.96 * r.stderr for r in results))
        row(name, f"{shares[-1]:.1%}", f"{statistics.mean(bool(r.warnings) for r in results):.1%}")
    row("all", f"{statistics.mean(shares):.1%}", "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default="d7409ae", help="the git revision to compare with")
    parser.add_argument("--paths", type=int, default=2**19)
    parser.add_argument("--seeds", type=int, default=3, help="for each time and variance; 0 leaves them out")
    parser.add_argument("--coverage-paths", type=int, default=2**12)
    parser.add_argument("--coverage-seeds", type=int, default=200, help="0 leaves the coverage out")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", ks.EstimateWarning)
    if given.serve:
        for line in sys.stdin:
            print(json.dumps(measure(*json.loads(line))), flush=True)
    else:
        print(hardware())
        if given.seeds:
            compare(given.revision, given.paths, given.seeds)
        if given.coverage_seeds:
            coverage(given.coverage_paths, given.coverage_seeds)
