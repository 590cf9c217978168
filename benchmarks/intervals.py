"""How often the 95% interval holds the truth, with good guides and with spoilt ones. The target is 92 to 98%.

A spoilt guide solves the equation with a drift that is off by a multiple of σ, and only the paths can mend that.
"""

import argparse
import contextlib
import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
from cases import CASES, hardware, header, row, runner

import killedsde as ks
from killedsde.runtime.guide import guide
from killedsde.runtime.native import slots
from killedsde.runtime.sampling import refining
from killedsde.runtime.sampling.cores import all_cores

CURVE = {"T": np.geomspace(0.025, 2, 12)}
#: The case, what the guide's drift is off by when spoilt, and the points if not the case's own.
PROBLEMS = [
    ("strong-leak", 0.01, CURVE),
    ("deep-tail", 0.002, {}),
    ("paper-0.3/value", 0.05, {}),
    ("benchop/value", 0.05, {}),
    ("ou-long/value", 0.05, {}),
    ("cev/delta", 0.05, {}),
    ("collapsing-bounds/delta", 0.05, {}),
    ("escape", 0.002, {}),
    ("sure-digital", 0.05, {}),
    ("up-and-out/gamma", 0.02, {"x0": [110, 115]}),
    ("up-and-out/d-v", 0.05, {}),
]
#: Refining a wrong equation only takes time, so a spoilt guide keeps its first mesh. For these, that is too rough.
REFINED, MOST_PATCHES = ("escape", "up-and-out/gamma"), 4000
GOOD, SPOILT = {"rtol": 1e-4}, {"paths": 1024}


@contextlib.contextmanager
def spoilt(place, tilt, refined):
    """Within this, guides are solved with the parameter in this place set to `tilt`."""

    def wrongly(grid, solve=guide.solve):
        right, grid.model = grid.model, grid.model.having({slots.PARAMETERS + place: tilt})
        solve(grid)
        grid.model = right

    finer = guide.Guide.finer if refined else lambda rough, _: rough.grid.mesh
    with (
        mock.patch.object(guide, "solve", wrongly),
        mock.patch.object(guide.Guide, "finer", finer),
        mock.patch.object(refining, "_MOST_PATCHES", MOST_PATCHES),
    ):
        yield


def cells(results, truth):
    """Coverage, with its range over the points; the share of runs that warn; the guide's error in standard errors."""
    means, errors = (np.array([np.ravel(getattr(r, name)) for r in results]) for name in ("mean", "stderr"))
    shares = np.mean(abs(means - truth) <= 1.96 * errors, axis=0)
    covered = f"{shares.min():.1%}" + f" to {shares.max():.1%}" * (len(shares) > 1)
    off = [abs(result.guide - truth) / result.stderr for result in results if result.guide is not None]
    return covered, f"{np.mean([bool(r.warnings) for r in results]):.1%}", f"{np.median(off):.1f}" if off else "dropped"


def measure(problem, seeds):
    warnings.simplefilter("ignore", ks.EstimateWarning)
    name, tilt, points = problem
    case, model = CASES[name], CASES[name]["model"]
    tilted = {"b": f"{model['b']} + tilt*({model['sigma']})", "params": model.get("params", {}) | {"tilt": 0}}
    run = functools.partial(runner(name, tilted), **points)
    good = [run(seed=seed, **GOOD) for seed in range(seeds)]
    with spoilt(list(good[0].problem["params"]).index("tilt"), tilt, name in REFINED):
        bad = [run(seed=seed, **SPOILT) for seed in range(seeds)]
    # Where no stored figure is accurate enough to judge such error bars, a run of many more digits stands in.
    truth = np.array(case["expected"])
    stored = not points and np.all(case["accuracy"] * abs(truth) < good[0].stderr / 5)
    truth = truth if stored else run(rtol=1e-9 if np.ndim(good[0].mean) else 2e-11, seed=seeds).mean
    return name + " †" * (not stored), np.size(truth), *cells(good, truth), *cells(bad, truth)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?", type=int, default=400)
    seeds = parser.parse_args().seeds
    print(hardware())
    others = "warned", "guide's error in `stderr`"
    columns = f"good guide, `rtol={GOOD['rtol']:g}`", *others, f"spoilt guide, `paths={SPOILT['paths']}`", *others
    header(
        f"Coverage of 95% intervals over {seeds} seeds, from the worst point to the best", "case", "points", *columns
    )
    with ProcessPoolExecutor(min(all_cores(), len(PROBLEMS)), multiprocessing.get_context("spawn")) as pool:
        for measured in pool.map(functools.partial(measure, seeds=seeds), PROBLEMS):
            row(*measured)
    print("\n† The truth is a run of nine digits or more. Elsewhere it is the figure in tests/cases.json.")


if __name__ == "__main__":
    main()
