"""Wall time to a relative error, beside the peers, all on one thread. Draws docs/time_to_accuracy.png."""

import warnings
from statistics import geometric_mean
from typing import NamedTuple

from cases import ROOT, duration, hardware, header, multiple, over_seeds, relative_error, row, runner, timed
from matplotlib import pyplot
from peers import differences, grids, spectral
from peers.problems import projected, time_to, truth, versus

import killedsde as ks

NAMES = "paper-0.3", "paper-1.0", "cev", "skew", "ou-long", "leaky-corridor", "benchop"
QUANTITIES = "value", "delta"
RTOLS, REPORTED, ROUGH = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8), (1e-6, 1e-8), 1e-3
SEEDS = 8
PATIENCE = 1.5  # seconds, after about which the plain chain is stopped
SECOND_ORDER = {"Crank–Nicolson": grids.crank_nicolson, "on a tuned grid": differences.tuned}
PEERS = SECOND_ORDER | {"with Richardson": differences.richardson, "spectral": spectral.spectral}


class Measured(NamedTuple):
    ours: dict  # rtol → (seconds, relative error)
    plain: tuple  # seconds with no guide, and whether they fell short of ROUGH
    peers: dict  # label → points (seconds, relative error)


def plain(run):
    with warnings.catch_warnings(action="ignore", category=ks.EstimateWarning):
        ceiling = round(2**14 * PATIENCE / over_seeds(run, 1, paths=2**14, guide=False)[0])
        seconds, result = timed(lambda: run(rtol=ROUGH, paths=ceiling, guide=False, seed=0))
    return seconds, bool(result.stderr > ROUGH * abs(result.mean))


def measure(name, quantity):
    run, true, ours = runner(f"{name}/{quantity}"), truth(name, quantity), {}
    for rtol in RTOLS:
        seconds, results = over_seeds(run, SEEDS, rtol=rtol)
        ours[rtol] = seconds, relative_error(results, true)
    peers = {label: [(s, error / abs(true)) for s, error in peer(name, quantity)] for label, peer in PEERS.items()}
    return Measured(ours, plain(run), peers)


def peer_time(case, label, rtol):
    """A peer's seconds, and a mark if it never got there."""
    points = case.peers[label]
    if seconds := time_to(points, rtol):
        return seconds, ""
    return (projected(points, rtol), "≈ ") if label in SECOND_ORDER else (max(points)[0], "over ")


def mean_ratio(cases, label, rtol):
    seconds, marks = zip(*(peer_time(case, label, rtol) for case in cases), strict=True)
    return max(marks) + multiple(geometric_mean(seconds) / geometric_mean(case.ours[rtol][0] for case in cases))


def report(quantity, cases):
    for rtol in REPORTED:
        title = f"{quantity.capitalize()} to a relative error of {rtol:g}, with each peer's time as a multiple of ours"
        header(title, "case", "killedsde", "error / `rtol`", *PEERS)
        for name, case in cases.items():
            seconds, error = case.ours[rtol]
            cells = (versus(time, seconds, mark) for time, mark in (peer_time(case, label, rtol) for label in PEERS))
            row(name, duration(seconds), f"{error / rtol:.2f}", *cells)
        seconds, error = map(geometric_mean, zip(*(case.ours[rtol] for case in cases.values()), strict=True))
        ratios = (mean_ratio(cases.values(), label, rtol) for label in PEERS)
        row("**geometric mean**", duration(seconds), f"{error / rtol:.2f}", *ratios)
    header(f"{quantity.capitalize()} at `rtol={ROUGH:g}`", "case", "killedsde", "`guide=False`", "ours over that")
    for name, case in cases.items():
        ours, (theirs, short) = case.ours[ROUGH][0], case.plain
        row(name, duration(ours), "over " * short + duration(theirs), "under " * short + multiple(ours / theirs))


def draw(panels):
    figure, axes = pyplot.subplots(4, 4, figsize=(13, 11), sharex=True, sharey=True, layout="constrained")
    for ax, (title, case) in zip(axes.flat, panels.items(), strict=False):
        for label, points in ({"killedsde": case.ours.values()} | case.peers).items():
            ax.loglog(*zip(*points, strict=True), "o-", label=label, ms=3, lw=2.2 if label == "killedsde" else 1.2)
        ax.set(title=title, xlim=(3e-5, 30), ylim=(1e-10, 1e-2))
        ax.grid(alpha=0.3)
        ax.tick_params(labelbottom=True)
    for ax in axes.flat[len(panels) :]:
        ax.axis("off")
    axes[-1, -1].legend(*axes[0, 0].get_legend_handles_labels(), loc="center")
    figure.supxlabel("seconds, on one thread")
    figure.supylabel("relative error (for killedsde, the root mean square over seeds)")
    figure.savefig(ROOT / "docs/time_to_accuracy.png", dpi=90)


def main():
    print(f"{hardware()}\n\nWhole calls on one thread. The peers are tuned on the true value, free of charge.")
    print(f"Our error is the root mean square over {SEEDS} seeds. A run usually lands at about half of its `rtol`.")
    print("≈ marks a time that is projected from grids of a second or two, as the inverse of the error.")
    panels = {}
    for quantity in QUANTITIES:
        cases = {name: measure(name, quantity) for name in NAMES}
        report(quantity, cases)
        panels |= {f"{name}: {quantity}": case for name, case in cases.items()}
    draw(panels)


if __name__ == "__main__":
    main()
