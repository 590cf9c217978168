"""The log likelihood of a leaky model of decisions with collapsing bounds, beside PyDDM, on one thread."""

import argparse
import warnings

import numpy as np
from cases import duration, hardware, header, multiple, row, timed
from peers import decisions

import killedsde as ks

PATHS, SEEDS = (4, 32), 3


def read(path):
    """Arrays (coh, rt, correct) of monkey 1, without its fastest and slowest trials."""
    trials = np.genfromtxt(path, delimiter=",", names=True)
    trials = trials[(trials["monkey"] == 1) & (trials["rt"] > 0.1) & (trials["rt"] < 1.65)]
    return trials["coh"], trials["rt"], trials["correct"] == 1


def likelihood(coh, rt, correct):
    """A function of `run`'s options that gives the log likelihood. Time that: it is what a fit repeats."""
    params = dict(decisions.PARAMS)
    times, bound = np.maximum(rt - params.pop("delay"), 0), "bound*exp(-collapse*t)"
    model = ks.Diffusion("gain*coh - leak*x", 1, lower=f"-{bound}", upper=bound, params=params)
    upper, lower = (model.compile("hitting_density", side=side) for side in ("upper", "lower"))

    def total(**options):
        density = np.empty(len(times))
        for estimator, own in ((upper, correct), (lower, ~correct)):
            density[own] = estimator.run(
                0, times[own], params={"coh": coh[own]}, threads=1, progress=False, **options
            ).mean
        return np.log((1 - decisions.LAPSES) * density + decisions.LAPSES / 2 / decisions.LONGEST).sum()

    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", help="real trials, with columns monkey, rt, coh and correct")
    path = parser.parse_args().csv
    trials = read(path) if path else decisions.simulate()
    ours = likelihood(*trials)
    true = ours(tol=1e-6, seed=SEEDS)
    warnings.simplefilter("ignore", ks.EstimateWarning)  # so few paths give no error bar to speak of, and none is used
    print(hardware())
    title = f"{len(trials[0]):,} {'real' if path else 'simulated'} trials. A run at `tol=1e-6` gives {true:.4f}"
    header(title, "method", "time", "error", f"time over ours at `paths={PATHS[0]}`")
    first = None
    for paths in PATHS:
        seconds, values = np.transpose([timed(lambda p=paths, s=seed: ours(paths=p, seed=s)) for seed in range(SEEDS)])
        first, error = first or np.median(seconds), np.sqrt(np.mean((values - true) ** 2))
        row(
            f"killedsde, `paths={paths}`",
            duration(np.median(seconds)),
            f"{error:.2g}",
            multiple(np.median(seconds) / first),
        )
    for step, repeats in ((0.005, 5), (0.0005, 3)):
        seconds, value = timed(decisions.pyddm_likelihood(*trials, dx=step, dt=step), repeats)
        row(f"PyDDM, dx = dt = {step}", duration(seconds), f"{abs(value - true):.3g}", multiple(seconds / first))


if __name__ == "__main__":
    main()
