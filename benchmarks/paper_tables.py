"""Tables 1 and 2 of the paper, with both time laws, beside the printed figures."""

import warnings
from unittest import mock

import numpy as np
from cases import hardware, header, row

import killedsde as ks
from killedsde.runtime.chain import driver
from killedsde.runtime.sampling import blocks

MODEL = ks.Diffusion("-x/(x^2 + 1/3)*(s*(sin(s*x) + 2))^2", "s*(sin(s*x) + 2)", lower=0)
PATHS, T = 4_000_000, 0.5
# mean; variance; mean absolute deviation; half the 95% interval. Table 2 lists T times the delta.
PRINTED = {
    ("value", "0.1"): ("2.0; 26.3; 3.2; 0.005", "2.0; 14.9; 2.9; 0.004"),
    ("value", "0.2"): ("1.99; 213.2; 4.7; 0.014", "1.99; 77.2; 4.5; 0.009"),
    ("value", "0.3"): ("2.0; 3064.1; 7.8; 0.054", "1.98; 681.2; 7.6; 0.025"),
    ("delta", "0.1"): ("1.99; 379.7; 8.4; 0.019", "2.00; 295.0; 8.4; 0.017"),
    ("delta", "0.2"): ("1.98; 1008.7; 7.1; 0.035", "1.98; 467.7; 7.1; 0.021"),
    ("delta", "0.3"): ("1.97; 5411.8; 8.9; 0.072", "1.97; 2358.4; 8.7; 0.047"),
}
# The paper does not print its parameters; it took those of least variance. These are near that.
LAWS = {
    "0.1": (ks.Exponential(1), ks.Beta(0.5, 1, 8)),
    "0.2": (ks.Exponential(2), ks.Beta(0.5, 1, 2)),
    "0.3": (ks.Exponential(4), ks.Beta(0.5, 1, 0.8)),
}


def deviation(estimator, options, paths=200_000):
    """The mean absolute deviation needs single paths, so this repeats a run's job in replicates of one path each."""
    with mock.patch.object(blocks, "simulate", wraps=blocks.simulate) as simulate:
        estimator.run(**options, paths=1000, threads=1)
    module, job, block = simulate.call_args.args
    values = blocks.simulate(module, job, blocks.Block(block.points, 0, 1, paths)).sums[..., driver.TOTAL]
    return np.mean(abs(values - values.mean()))


def table(paths=PATHS):
    """Rows of (quantity, σ̄, law, ours, printed)."""
    for (quantity, size), printed in PRINTED.items():
        estimator, scale = MODEL.compile(quantity, "x^3 + x", scheme="reflection"), T if quantity == "delta" else 1
        for law, figures in zip(LAWS[size], printed, strict=True):
            options = {"x0": 1, "T": T, "params": {"s": float(size)}, "jumps": law, "seed": 1, "progress": False}
            # Exponential times have infinite variance, as the paper says.
            with warnings.catch_warnings(action="ignore", category=ks.EstimateWarning):
                result, spread = estimator.run(**options, paths=paths), deviation(estimator, options)
            mean, variance, half = scale * result.mean, scale**2 * result.variance, 1.96 * scale * result.stderr
            ours = f"{mean:.3f}; {variance:.1f}; {scale * spread:.1f}; {half:.3f}"
            shown = f"{type(law).__name__}({', '.join(f'{value:g}' for value in vars(law).values())})"
            yield "value" if scale == 1 else "T·delta", size, shown, ours, figures


if __name__ == "__main__":
    print(hardware())
    title = "The mean; the variance; the mean absolute deviation; and half the 95% interval"
    header(title, "quantity", "σ̄ = ω", "jumps", "here", "printed")
    for cells in table():
        row(*cells)
