"""Many points or many dates in one call: a hitting curve, a ladder of starts, and a daily barrier."""

import numpy as np
from cases import CASES, duration, hardware, header, multiple, over_seeds, row, runner


def measured(what, run, single=None, **options):
    seconds, results = over_seeds(run, 3, **options)
    errors = np.array([result.stderr / abs(result.mean) for result in results])
    warned = sum(bool(result.warnings) for result in results)
    over = multiple(seconds / single) if single else ""
    row(what, duration(seconds), over, f"{np.median(errors):.1e}", f"{errors.max():.1e}", f"{warned} of {len(results)}")
    return seconds


def main():
    print(hardware())
    columns = "time", "over a single point", "median relative `stderr`", "largest", "runs that warn"
    header("Whole calls on one thread", "what", *columns)
    run, times = runner("strong-leak"), np.linspace(0, 2, 401)[1:]
    measured("strong-leak: a hitting curve of 400 times, by default", run, T=times)
    measured("the same at `rtol=1e-4`", run, T=times, rtol=1e-4)
    for name, low, high in (("benchop", 80, 124), ("skew", 81, 140), ("paper-0.3", 0.1, 2)):
        run, x0 = runner(f"{name}/value"), CASES[f"{name}/value"]["run"]["x0"]
        single = measured(f"{name}: x0 = {x0} at `rtol=1e-5`", run, rtol=1e-5)
        measured(f"{name}: 1,000 from {low} to {high}", run, single, x0=np.linspace(low, high, 1000), rtol=1e-5)
    for count in (12, 252):
        run = runner("monthly", {"dates": np.arange(1, count + 1) / count})
        measured(f"an up-and-out call with {count} dates in a year, at `rtol=1e-4`", run, rtol=1e-4)


if __name__ == "__main__":
    main()
