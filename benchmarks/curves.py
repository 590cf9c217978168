"""What a curve of 200 times costs in single points, at equal paths and at equal error."""

import warnings

import numpy as np
from cases import CASES, hardware, header, row, runner, timed

SEEDS = range(5)


def costs(run, times, single, **goal):
    """The curve's time over the single point's, the median over seeds; and both results for each seed."""
    ratios, results = [], []
    for seed in SEEDS:
        (one, point), (whole, curve) = (
            timed(lambda T=T, seed=seed: run(T=T, threads=1, seed=seed, **goal)) for T in (single, times)
        )
        ratios.append(whole / one)
        results.append((point, curve))
    return np.median(ratios), results


def cells(name, quantity):
    run, times = runner(name, quantity), np.linspace(0, CASES[name]["T"], 201)[1:]
    by_paths, results = costs(run, times, times[-1], paths=1e6)
    errors = np.median([curve.stderr for _, curve in results], axis=0)
    alone = np.median([point.stderr for point, _ in results])
    noisier = f"{errors[-1] / alone:.1f}×" if errors[-1] < 10 * alone else f"{errors[-1]:.0e} for {alone:.0e}"
    # A tolerance binds where the curve is hardest, so that is the point to compare with.
    by_error, _ = costs(run, times, times[errors.argmax()], tol=max(4 * errors.max(), 1e-6))
    return f"{by_paths:.1f}×", noisier, f"{by_error:.0f}×"


def main():
    warnings.simplefilter("ignore")
    print(f"{hardware()}\n")
    columns = "equal paths", "error at T", "equal `tol`"
    header("case", f"survival: {columns[0]}", *columns[1:], f"hitting density: {columns[0]}", *columns[1:])
    for name in CASES:
        row(name, *cells(name, "survival"), *cells(name, "hitting_density"))


if __name__ == "__main__":
    main()
