"""The benchmark problems, with their true values, and a little shared reporting."""

import json
import platform
import statistics
import time
from pathlib import Path

import numba

import killedsde as ks

CASES = {case["name"]: case for case in json.loads((Path(__file__).parents[1] / "tests/references.json").read_text())}


def _benchop():
    """BENCHOP's up-and-out call at spot 100. Its delta is from the closed form, by the method of images."""
    from math import exp, log

    def value(spot, strike=100, barrier=125, rate=0.03, vol=0.15):
        def free(s):  # the payoff (x − strike) on strike < x < barrier, with no killing
            d = [(log(s / k) + rate + vol**2 / 2) / vol for k in (strike, barrier)]
            cdf = statistics.NormalDist().cdf
            return s * (cdf(d[0]) - cdf(d[1])) - strike * exp(-rate) * (cdf(d[0] - vol) - cdf(d[1] - vol))

        return free(spot) - (barrier / spot) ** (2 * rate / vol**2 - 1) * free(barrier**2 / spot)

    return {
        "name": "benchop",
        "model": {"b": "0.03*x", "sigma": "0.15*x", "upper": 125, "discount": 0.03},
        "f": "max(x-100,0)",
        "x0": 100,
        "T": 1,
        "expected": {"value": 3.2940865163, "delta": (value(100.001) - value(99.999)) / 0.002},
    }


CASES["benchop"] = _benchop()


def runner(name, quantity, scheme="auto"):
    """`run(**options)` for a case, already compiled."""
    case = CASES[name]
    quantity, _, side = quantity.partition(":")
    payoff = case["f"] if quantity in ("value", "delta", "mean_slope") else None
    estimator = ks.Diffusion(**case["model"]).compile(quantity, payoff, scheme=scheme, side=side or None)
    point = {"x0": case["x0"], "T": case["T"]} | ({"z": case["z"]} if quantity.startswith("density") else {})

    def run(**options):
        return estimator.run(**(point | {"progress": False} | options))

    run(paths=1000, seed=0)
    return run


def timed(function, repeats=1):
    """The median wall time, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def hardware():
    from llvmlite import binding

    features = binding.get_host_cpu_features()
    vectors = next((name for name in ("avx512f", "avx2", "neon") if features.get(name)), "no wide vectors")
    return f"{platform.machine()} with {vectors}, Python {platform.python_version()}, Numba {numba.__version__}"


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
        flush=True,
    )
