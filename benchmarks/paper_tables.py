"""Tables 1 and 2 of the paper, with both time laws, beside the printed figures."""

import warnings

import numpy as np
from cases import CASES, header, row, runner

import killedsde as ks
from killedsde.codegen.load import load
from killedsde.runtime.native import layout
from killedsde.runtime.planning.plan import make_plan
from killedsde.runtime.sampling import chunks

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


def deviation(name, quantity, law, paths=200_000):
    """The mean absolute deviation needs single paths, so this runs replicates of one path each."""
    module = load(ks.Diffusion(**CASES[name]["model"]).compile(quantity, CASES[name]["f"], scheme="reflection").source)
    plan = make_plan(module, np.zeros(layout.PARAMETERS), 1.0, T).observing(module, np.array([T]), None)
    values = chunks.simulate(module, chunks.Job(plan, law, seed=2), chunks.Block(0, 1, paths)).sums[:, 0, 0]
    return abs(values - values.mean()).mean()


def table(paths=PATHS):
    """Rows of (quantity, σ̄, law, ours, printed)."""
    for (quantity, size), printed in PRINTED.items():
        name, scale = f"paper-{size}", T if quantity == "delta" else 1
        for law, figures in zip(LAWS[size], printed, strict=True):
            with warnings.catch_warnings(
                action="ignore"
            ):  # exponential times have infinite variance, as the paper says
                result = runner(name, quantity, "reflection")(paths=paths, jumps=law, seed=1)
            mean, variance, half = (
                scale * result.mean,
                scale**2 * result.variance,
                1.96 * scale * result.stderr,
            )
            ours = f"{mean:.3f}; {variance:.1f}; {scale * deviation(name, quantity, law):.1f}; {half:.3f}"
            shown = f"{type(law).__name__}({', '.join(f'{value:g}' for value in vars(law).values())})"
            yield "value" if scale == 1 else "T·delta", size, shown, ours, figures


if __name__ == "__main__":
    header("quantity", "σ̄ = ω", "jumps", "here", "printed")
    for cells in table():
        row(*cells)
