"""The problems of tests/cases.json, ready to run, and a little shared reporting."""

import json
import platform
import statistics
import sys
import time
import warnings
from pathlib import Path

import numba
import numpy as np

import killedsde as ks

ROOT = Path(__file__).parents[1]
CASES = {case["name"]: case for case in json.loads((ROOT / "tests/cases.json").read_text())}


def runner(name, model=None, **asked):
    """`run(**options)` for a case on one thread, already compiled. `model` and `asked` override its own."""
    case = CASES[name]
    estimator = ks.Diffusion(**case["model"] | (model or {})).compile(**case["compile"] | asked)

    def run(**options):
        return estimator.run(**case["run"] | {"threads": 1, "progress": False} | options)

    with warnings.catch_warnings(action="ignore", category=ks.EstimateWarning):
        run(paths=64, seed=0)
    return run


def timed(function, repeats=1):
    """The median wall time, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def afresh(run, **options):
    """With no table of w left from the call before, as in a search over sigma. Older revisions keep none."""
    getattr(sys.modules.get("killedsde.runtime.planning.table"), "KEPT", []).clear()
    return run(**options)


def over_seeds(run, seeds=5, **options):
    """The mean time of a whole call, and the results. An untimed call first compiles what these options need."""
    run(seed=seeds, **options)
    seconds, results = timed(lambda: [afresh(run, seed=seed, **options) for seed in range(seeds)])
    return seconds / seeds, results


def relative_error(results, truth):
    """The root mean square."""
    return float(np.sqrt(np.mean([(result.mean / truth - 1) ** 2 for result in results])))


def hardware():
    from llvmlite import binding

    features = binding.get_host_cpu_features()
    vectors = next((name for name in ("avx512f", "avx2", "neon") if features.get(name)), "no wide vectors")
    return f"{platform.machine()} with {vectors}, Python {platform.python_version()}, Numba {numba.__version__}"


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def multiple(ratio):
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:#.2g}×"


def header(title, *names):
    print(f"\n{title}\n")
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
