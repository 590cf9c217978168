"""Variance × steps of the default scheme, beside that of its plain form at its best rate.

The plain form freezes a constant drift and draws independent paths. The target is at most 1.5 times it.
"""

import statistics

from cases import header, row, runner

PLAIN = {
    "paper-0.1": (0.55, 370),
    "paper-0.3": (8.4, 220),
    "paper-0.6": (200, 1900),
    "paper-1.0": (1200, 4800),
    "wavy": (0.11, 1.9),
    "cev": (230, 3.7),
    "skew": (720, 4.0),
    "ou-long": (68, 17),
    "double-well": (210, 38),
}

if __name__ == "__main__":
    header("case", "value", "plain", "delta", "plain")
    for name, plain in PLAIN.items():
        cells = []
        for quantity, figure in zip(("value", "delta"), plain, strict=True):
            run = runner(name, quantity)
            results = [run(paths=1e6, seed=seed) for seed in range(5)]
            cells += [float(f"{statistics.mean(r.variance * r.steps for r in results):.2g}"), figure]
        row(name, *(f"{cell:g}" for cell in cells))
