"""Several factors: the time to an error beside Euler's scheme with bridges, and the cost of a path by their number.

Euler's time is projected, since it would take minutes. Its bias is measured on few steps against the right answer, and
fitted as a/n + b/n². Its steps and its paths are then those that give the error soonest, with that bias counted.
"""

import argparse
import itertools
import json
import math
import time
import warnings

import numpy as np
from audit.factors import in_wedge
from cases import ROOT, duration, hardware, header, multiple, row
from peers.euler import SCHEMES

import killedsde as ks

CASES = {case["name"]: case for case in json.loads((ROOT / "tests/factors.json").read_text())}
GAPS = 0.1, 0.7
ERRORS = {"race-of-three": 1e-4, "worst-of-three": 2e-3, "skewed-three": 2e-3}
EULER_STEPS = {"race-of-three": [8, 16, 32], "worst-of-three": [2, 4, 8], "skewed-three": [2, 4, 8]}


def on_cpu(function):
    started = time.process_time()
    result = function()
    return time.process_time() - started, result


def ours(name, error, seeds):
    """The mean time of a whole call, scaled to the error from the one that it reached; and that error."""
    case = CASES[name]
    estimator = ks.System(**case["model"]).compile(**case["compile"])
    estimator.run(**case["run"], paths=4096, seed=0, threads=1)
    # A run stops at 0.7 of its tolerance or less.
    options = case["run"] | {"tol": error / 0.7, "threads": 1, "progress": False}
    seconds, results = on_cpu(lambda: [estimator.run(**options, seed=seed) for seed in range(seeds)])
    stderr = math.sqrt(np.mean([result.stderr**2 for result in results]))
    missed_by = math.sqrt(np.mean([(result.mean - case["expected"]) ** 2 for result in results]))
    return seconds / seeds * max(stderr / error, 1) ** 2, stderr, missed_by


def euler(name, error, paths, notes):
    """The least time to this root mean square error, with its steps; and the same with Richardson's extrapolation."""
    scheme, generator = SCHEMES[name], np.ones(1, np.uint64)
    scheme(generator, 1, 1)
    biases = []
    tried = np.array(EULER_STEPS[name])
    for steps in tried:
        seconds, (total, square) = on_cpu(lambda steps=steps: scheme(generator, paths, steps))
        biases.append(total / paths - CASES[name]["expected"])
    variance = square / paths - (total / paths) ** 2
    step_time = seconds / paths / steps
    errors = ", ".join(f"{bias:.2g} at {steps}" for bias, steps in zip(biases, tried, strict=True))
    notes.append(
        f"{name}: {step_time * 1e9:.0f} ns a step; bias {errors} steps, each ± {(variance / paths) ** 0.5:.0e}"
    )
    first, second = np.linalg.lstsq(np.column_stack([1.0 / tried, 1.0 / tried**2]), biases, rcond=None)[0]

    def soonest(bias, steps_taken):
        steps = np.arange(4, 100_000)
        room = error**2 - bias(steps) ** 2
        times = np.where(room > 0, variance / np.maximum(room, 1e-300) * steps_taken * steps * step_time, np.inf)
        return times.min(), steps[times.argmin()]

    # Extrapolating from n and n/2 steps leaves −2b/n². It is granted the same variance, which flatters it.
    return soonest(lambda n: abs(first) / n + abs(second) / n**2, 1), soonest(lambda n: 2 * second / n**2, 1.5)


def against_euler(paths, seeds):
    columns = "error", "killedsde", "its stderr; true error", "Euler", "its steps", "ratio", "extrapolated", "ratio"
    header("Time to an absolute error, on one thread", "case", *columns)
    notes = []
    for name, error in ERRORS.items():
        seconds, stderr, missed_by = ours(name, error, seeds)
        (plain, steps), (extrapolated, _) = euler(name, error, paths, notes)
        theirs = duration(plain), steps, multiple(plain / seconds), duration(extrapolated)
        errors = f"{stderr:.1e}; {missed_by:.1e}"
        row(name, f"{error:g}", duration(seconds), errors, *theirs, multiple(extrapolated / seconds))
    print("\nEuler's scheme, as measured", *notes, sep="\n")


def firms(count):
    names = [f"S{k}" for k in range(count)]
    b = {name: f"0.03*{name}" for name in names}
    sigma = {name: f"{0.15 + 0.02 * k:.2f}*{name}" for k, name in enumerate(names)}
    return ks.System(b, sigma, correlation=0.5, lower=dict.fromkeys(names, 60)), dict.fromkeys(names, 100)


def race(count):
    names = [f"X{k}" for k in range(count)]
    b = {
        name: f"{2.4 - 0.1 * k:.1f} - 0.7*{name} - {2.4 / count:.2f}*({'+'.join(names)})"
        for k, name in enumerate(names)
    }
    return ks.System(b, dict.fromkeys(names, 0.7), upper=dict.fromkeys(names, 1.5)), dict.fromkeys(names, 0)


def by_number(counts, paths=2**18):
    columns = "factors", "first call", "steps a path", "a path", "deviation of a path"
    header("Survival over T = 1. The first call compiles, unless the cache has the model", "model", *columns)
    for family in (firms, race):
        for count in counts:
            system, x0 = family(count)
            deriving, estimator = on_cpu(lambda system=system: system.compile("survival"))

            def run(paths, estimator=estimator, x0=x0):
                return on_cpu(lambda: estimator.run(x0, 1, paths=paths, seed=1, threads=1, progress=False))

            compiling, _ = run(4096)
            seconds, result = min((run(paths) for _ in range(2)), key=lambda timed: timed[0])
            figures = f"{result.steps:.1f}", f"{seconds / paths * 1e9:.0f} ns", f"{result.variance**0.5:.2f}"
            row(family.__name__, count, duration(deriving + compiling), *figures)


def coverage(runs):
    """Two Brownian motions that start equally far from their barriers, against the wedge's closed form."""
    wedge = ks.System({"A": 0, "B": 0}, {"A": 1, "B": 1}, correlation="rho", lower={"A": 0, "B": 0})
    survival, hit = wedge.compile("survival"), wedge.compile("hitting_probability")
    columns = [f"{what} from {gap}" for what in ("survival", "hit") for gap in GAPS]
    header(
        f"Share of {runs} intervals of 95% that hold the truth, at 4,096 paths; * if warned", "correlation", *columns
    )
    for rho in (-0.9, -0.7, -0.5, 0.5, 0.9, 0.95, 0.99):
        cells = []
        for estimator, gap in itertools.product((survival, hit), GAPS):
            truth = float(in_wedge(gap, gap, rho, 1))
            truth = truth if estimator is survival else 1 - truth
            with warnings.catch_warnings(action="ignore", category=ks.EstimateWarning):
                x0 = {"A": np.full(runs, gap), "B": gap}
                result = estimator.run(x0, 1, params={"rho": rho}, paths=4096, seed=1, threads=1, progress=False)
            low, high = result.ci()
            cells.append(f"{np.mean((low < truth) & (truth < high)):.0%}{'*' if result.warnings else ''}")
        row(rho, *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true", help="more paths for Euler's bias, more seeds, more sizes")
    parser.add_argument("--only", choices=["euler", "sizes", "coverage"])
    given = parser.parse_args()
    print(hardware())
    if given.only in (None, "euler"):
        against_euler(*((4 * 10**7, 8) if given.long else (4 * 10**6, 2)))
    if given.only in (None, "sizes"):
        by_number(range(2, 11) if given.long else (2, 3, 5, 10))
    if given.only == "coverage" or (given.long and not given.only):
        coverage(1000 if given.long else 200)
