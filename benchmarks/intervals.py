"""How often the 95% interval holds the truth, over 400 seeds. The target is 92 to 98%."""

import warnings

import numpy as np
from cases import CASES, header, row, runner

SEEDS = 400
PROBLEMS = [
    (name, q) for name in ("paper-0.6", "cev", "wavy", "ou-long") for q in ("value", "delta", "hitting_density")
]
PROBLEMS += [(name, q) for name in ("paper-0.3", "leaky-corridor", "benchop") for q in ("value", "delta")]


def main():
    warnings.simplefilter("ignore")
    header(
        "case",
        "quantity",
        "paths=5e4",
        "warned",
        "tol",
        "warned",
        "above tol",
        "bias, in its standard errors",
    )
    for name, quantity in PROBLEMS:
        run, truth = runner(name, quantity), CASES[name]["expected"][quantity]
        tol = run(paths=1e5, seed=SEEDS).stderr
        cells, errors = [], []
        for options in ({"paths": 5e4}, {"tol": tol}):
            results = [run(seed=seed + SEEDS * len(cells), **options) for seed in range(SEEDS)]
            covered = np.mean([low <= truth <= high for low, high in (result.ci() for result in results)])
            cells += [f"{covered:.1%}", f"{np.mean([bool(result.warnings) for result in results]):.1%}"]
            errors += [result.mean - truth for result in results]
        missed = np.mean([result.stderr > tol for result in results])
        row(
            name,
            quantity,
            *cells,
            f"{missed:.1%}",
            f"{np.mean(errors) / np.std(errors) * len(errors) ** 0.5:+.1f}",
        )


if __name__ == "__main__":
    main()
