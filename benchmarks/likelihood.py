"""Fitting a leaky model of decisions with collapsing bounds, beside PyDDM, on one thread. Times are of the CPU."""

import argparse
import time
import warnings

import numpy as np
from cases import duration, hardware, header, multiple, row
from peers import decisions

import killedsde as ks

BOUND = "bound*exp(-collapse*t)"
MODEL = ks.Diffusion("gain*coh - leak*x", 1, lower=f"-{BOUND}", upper=BOUND)
BOUNDS = {"gain": (0, 40), "leak": (-10, 10), "bound": (0.5, 5), "collapse": (0.1, 5), "delay": (0, 0.5)}
SETTINGS = {"x0": 0, "delay": "delay", "lapse": decisions.LAPSES, "longest": decisions.LONGEST}
RUN = {"threads": 1, "progress": False}
PARTS = "value", "fit", "regressor", "coverage"


def cpu(function, repeats=1):
    """The least time, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        result = function()
        seconds.append(time.process_time() - started)
    return min(seconds), result


def read(path):
    """Arrays (coh, rt, correct) of monkey 1, without its fastest and slowest trials."""
    trials = np.genfromtxt(path, delimiter=",", names=True)
    trials = trials[(trials["monkey"] == 1) & (trials["rt"] > 0.1) & (trials["rt"] < 1.65)]
    return trials["coh"], trials["rt"], trials["correct"] == 1


def likelihood_of(coh, rt, correct, **conditions):
    return MODEL.likelihood(rt, correct, conditions={"coh": coh, **conditions}, **SETTINGS)


def value(trials):
    likelihood = likelihood_of(*trials)
    true = likelihood(decisions.PARAMS, tol=1e-4, seed=0, **RUN)
    header(f"One log likelihood, {true.mean:.4f} ± {true.stderr:.0e}", "method", "time", "error")
    for label, options in (("`paths=0, rtol=1e-3`", {"paths": 0, "rtol": 1e-3}), ("`tol=0.01`", {"tol": 0.01})):
        seconds, result = cpu(lambda options=options: likelihood(decisions.PARAMS, seed=1, **options, **RUN), 3)
        row(f"killedsde, {label}", duration(seconds), f"{abs(result.mean - true.mean):.1g}")
    for step in (0.005, 0.0005):
        seconds, found = cpu(decisions.pyddm_likelihood(*trials, dx=step, dt=step), 2)
        row(f"PyDDM, dx = dt = {step}", duration(seconds), f"{abs(found - true.mean):.3g}")


def pyddm_fit(coh, rt, correct):
    """Its default: differential evolution, on its default grid."""
    import pyddm

    model = pyddm.gddm(
        drift=lambda x, coh, gain, leak: gain * coh - leak * x,
        bound=lambda t, bound, collapse: bound * np.exp(-collapse * t),
        nondecision="delay",
        mixture_coef=decisions.LAPSES,
        conditions=["coh"],
        parameters=BOUNDS,
        T_dur=decisions.LONGEST,
    )
    np.random.seed(0)
    model.fit(pyddm.Sample.from_numpy_array(np.column_stack([rt, correct, coh]), ["coh"]), verbose=False)
    names = [name.replace("nondectime", "delay") for name in model.get_model_parameter_names()]
    return dict(zip(names, map(float, model.get_model_parameters()), strict=True))


def fit(trials, seeds, with_pyddm):
    """Each fit's log likelihood is the true one at its estimates, checked by paths."""
    likelihood = likelihood_of(*trials)
    likelihood.fit(BOUNDS, start=decisions.PARAMS, climbs=1, **RUN)  # compiles
    header("A fit from the bounds alone", "method", "time", "log likelihood", *BOUNDS)
    times = []
    for seed in range(seeds):
        seconds, found = cpu(lambda seed=seed: likelihood.fit(BOUNDS, seed=seed, **RUN))
        estimates = (f"{estimate:.3f}" for estimate in found.params.values())
        row(f"killedsde, seed {seed}", duration(seconds), f"{found.log_likelihood.mean:.3f}", *estimates)
        times.append(seconds)
    if with_pyddm:
        seconds, params = cpu(lambda: pyddm_fit(*trials))
        true = likelihood(params, tol=1e-3, seed=0, **RUN)
        row("PyDDM", duration(seconds), f"{true.mean:.3f}", *(f"{params[name]:.3f}" for name in BOUNDS))
        print(f"\nPyDDM takes {multiple(seconds / np.median(times))} our median time.")


def regressor():
    _, rt, correct = decisions.simulate(4000)
    random = np.random.default_rng(1)  # not the seed of the trials, which would tie the bounds to their coherences
    params = {name: value for name, value in decisions.PARAMS.items() if name != "bound"}
    few, many = (
        likelihood_of(0.128, rt, correct, bound=bounds)
        for bounds in (random.choice(np.linspace(1.5, 2.5, 6), 4000), random.uniform(1.5, 2.5, 4000))
    )
    work = {
        "the log likelihood, `paths=0`": lambda likelihood: likelihood(params, paths=0, **RUN),
        "its gradient, `paths=0`": lambda likelihood: likelihood.gradient(params, paths=0, rtol=1e-3, **RUN),
        "the log likelihood, `tol=0.01`": lambda likelihood: likelihood(params, tol=0.01, seed=1, **RUN),
    }
    header("4,000 trials", "work", "six bounds", "4,000 bounds", "ratio")
    for label, function in work.items():
        six, all_different = (cpu(lambda own=own, function=function: function(own), 2)[0] for own in (few, many))
        row(label, duration(six), duration(all_different), multiple(all_different / six))


def coverage(seeds):
    """The trials come from Euler's scheme with a tiny step, which shares nothing with the likelihood."""
    covered = []
    converged = 0
    for seed in seeds:
        trials = decisions.simulate(1500, seed, coherences=(0.032, 0.256))
        found = likelihood_of(*trials).fit(BOUNDS, seed=seed, **RUN)
        covered.append([low <= decisions.PARAMS[name] <= high for name, (low, high) in found.ci().items()])
        converged += found.converged
    header(f"How many of {len(seeds)} sets of 1,500 trials have the truth in the 95% interval", *BOUNDS, "converged")
    row(*np.sum(covered, axis=0), converged)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", help="real trials, with columns monkey, rt, coh and correct")
    parser.add_argument("--full", action="store_true", help="PyDDM's fit, ten seeds and 100 data sets: ten minutes")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    asked = parser.parse_args()
    warnings.simplefilter("ignore", ks.EstimateWarning)  # such as of a refused set: the tables show what came of it
    trials = read(asked.csv) if asked.csv else decisions.simulate()
    print(f"{hardware()}. {len(trials[0]):,} {'real' if asked.csv else 'simulated'} trials.")
    if "value" in asked.only:
        value(trials)
    if "fit" in asked.only:
        fit(trials, 10 if asked.full else 3, with_pyddm=asked.full)
    if "regressor" in asked.only:
        regressor()
    if "coverage" in asked.only:
        coverage(range(100 if asked.full else 10))


if __name__ == "__main__":
    main()
