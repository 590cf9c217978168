"""Wall time to a root-mean-square error, beside the peers, all on one thread. Draws docs/time_to_accuracy.png."""

import functools
import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
from cases import CASES, hardware, header, row, runner, timed
from matplotlib import pyplot
from peers import grids, quantlib, stepping

import killedsde as ks

NAMES = "paper-0.3", "paper-1.0", "cev", "skew", "ou-long", "leaky-corridor", "benchop"
RELATIVE = np.array([1e-2, 3e-3, 1e-3])
PEERS = "Euler + bridge", "multilevel", "reflection", "Crank–Nicolson", "QuantLib MC", "QuantLib FD", "PyDDM"


def ours(run, truth, errors):
    """Whole calls of run(tol=...), pilot included: the mean time, and the error over seeds."""
    points = []
    for tol in errors:
        runs, spent = [], 0.0
        while len(runs) < 4 or (spent < 3 and len(runs) < 60):
            runs.append(timed(functools.partial(run, tol=tol, seed=len(runs), threads=1)))
            spent += runs[-1][0]
        points.append((spent / len(runs), float(np.sqrt(np.mean([(r.mean - truth) ** 2 for _, r in runs])))))
    return points


def reflection(name, quantity, errors):
    """From the variance of 4e6 paths. Nothing where it does not apply, or warns that the variance is unsettled."""
    try:
        result = runner(name, quantity, "reflection")(paths=4e6, seed=1, threads=1)
    except ks.KilledSDEError:
        return []
    return [] if result.warnings else [(result.seconds * (result.stderr / error) ** 2, error) for error in errors]


def time_to(points, error):
    return min((seconds for seconds, reached in points if reached <= error * (1 + 1e-9)), default=None)


def against(points, error, seconds):
    theirs = time_to(points, error)
    if theirs is None:
        return f"over {max(points)[0]:.2g}" if points else ""
    return f"{theirs:.2g} ({theirs / seconds:,.{0 if theirs > 10 * seconds else 2}f}×)"


def compare(name, quantity, errors):
    """Prints a row for the last of the errors, and returns every curve."""
    truth = CASES[name]["expected"][quantity]
    compiling, run = timed(lambda: runner(name, quantity))
    curves = {"killedsde": ours(run, truth, errors)}
    if quantity.startswith("hitting"):
        curves["PyDDM"] = grids.pyddm_density()
    else:
        curves["Euler + bridge"] = stepping.euler(name, quantity, errors)
        curves["multilevel"] = stepping.multilevel(name, quantity, errors)
        curves["reflection"] = reflection(name, quantity, errors)
        curves["Crank–Nicolson"] = grids.crank_nicolson(name, quantity)
    if name == "benchop":
        curves["QuantLib MC"] = quantlib.monte_carlo(quantity, errors)
        curves["QuantLib FD"] = grids.quantlib_differences(quantity)
    seconds, reached = curves["killedsde"][-1]
    cells = [against(curves.get(peer, []), errors[-1], seconds) for peer in PEERS]
    row(name, quantity, f"{compiling:.1f}", f"{seconds:.2g}", f"{reached / errors[-1]:.2f}", *cells)
    return {label: [(s, error / abs(truth)) for s, error in points] for label, points in curves.items()}


def draw(panels):
    figure, axes = pyplot.subplots(4, 4, figsize=(13, 11), sharex=True, sharey=True, layout="constrained")
    lines = {}
    for ax, (title, curves) in zip(axes.flat, panels.items(), strict=False):
        for k, label in enumerate(("killedsde", *PEERS)):
            if curves.get(label):
                style = "--" if label in (*PEERS[:3], "QuantLib MC") else "o-"
                (lines[label],) = ax.loglog(
                    *zip(*curves[label], strict=True), style, c=f"C{k}", ms=3, lw=1.2 + (k == 0)
                )
        ax.set(title=title, xlim=(1e-4, 1e4), ylim=(1e-5, 3e-2))
        ax.grid(alpha=0.3)
    axes[-1, -1].axis("off")
    axes[-1, -1].legend(
        lines.values(), lines, loc="center", title="dashed: projected from measured\nbias, variance and cost"
    )
    figure.supxlabel("seconds, on one thread")
    figure.supylabel("relative root-mean-square error")
    figure.savefig(Path(__file__).parents[1] / "docs/time_to_accuracy.png", dpi=90)


def main():
    warnings.simplefilter("ignore")
    print(f"{hardware()}\n\nSeconds to a relative error of 1e-3 (and as a multiple of ours)\n")
    ks.Diffusion(0, "2+sin(x)", lower=0).compile("survival").run(1, 1)  # the runtime compiles once for all models
    columns = "case", "quantity", "compile", "killedsde", "error / target", *PEERS
    header(*columns)
    problems = [(name, quantity) for name in NAMES for quantity in ("value", "delta")]
    panels = {
        f"{name}: {quantity}": compare(name, quantity, RELATIVE * abs(CASES[name]["expected"][quantity]))
        for name, quantity in [*problems, ("leaky-corridor", "hitting_density:upper")]
    }
    draw(panels)
    print("\nThe same for run(tol=1e-3)\n")
    header(*columns)
    for name in ("paper-0.3", "benchop"):
        compare(name, "value", [1e-3])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["KILLEDSDE_CACHE"]:
        main()
