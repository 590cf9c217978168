"""What sensitivities cost: a gradient in values, gamma and vega beside grids, and a price under a surface."""

import numpy as np
from cases import duration, hardware, header, multiple, over_seeds, relative_error, row, runner
from peers import differences, grids, quantlib
from peers.problems import beside, truth

import killedsde as ks

ERROR = 1e-5


def gradients():
    header("A gradient in four parameters", "of", "`rtol`", "the quantity", "its gradient", "ratio")
    for label, name, wrt, point in (
        ("an up-and-out call, in r, v, B and K", "up-and-out/d-v", ["r", "v", "B", "K"], {"x0": 100}),
        ("a hitting density at three times, in v, k, a and c", "decision/d-v", ["v", "k", "a", "c"], {}),
    ):
        runs = runner(name, wrt=None), runner(name, wrt=wrt)
        for rtol in (1e-4, 1e-6):
            value, gradient = (over_seeds(run, rtol=rtol, **point)[0] for run in runs)
            row(label, f"{rtol:g}", duration(value), duration(gradient), multiple(gradient / value))


def benchop():
    peers = {"Crank–Nicolson": grids.crank_nicolson, "on a tuned grid": differences.tuned}
    peers["with Richardson"] = differences.richardson
    title = f"BENCHOP's up-and-out call to {ERROR:g}. The peers take gamma from their grid, and vega by a bump"
    header(title, "quantity", "killedsde", "error / `rtol`", *peers, "QuantLib")
    for quantity, name in (("gamma", "up-and-out/gamma"), ("vega", "up-and-out/d-v")):
        true, (seconds, results) = truth("benchop", quantity), over_seeds(runner(name), 8, x0=100, rtol=ERROR)
        frontiers = [*(peer("benchop", quantity) for peer in peers.values()), quantlib.benchop(quantity, ERROR)]
        cells = (beside(points, ERROR * abs(true), seconds) for points in frontiers)
        row(quantity, duration(seconds), f"{relative_error(results, true) / ERROR:.2f}", *cells)


def surface():
    t, x = np.linspace(0, 1, 30), np.linspace(50, 200, 30)
    moneyness = np.log(x / 100)
    smile = 0.1 * moneyness**2 - 0.06 * np.tanh(4 * moneyness) / np.sqrt(0.5 + t[:, None])
    table = ks.Table(0.2 + 0.02 * np.sin(3 * t[:, None]) + smile, t=t, x=x)
    title = f"A local volatility of 30 × 30 knots to {ERROR:g}. Errors are against our run at `rtol=1e-8`"
    header(title, "contract", "killedsde", "error / `rtol`", "QuantLib")
    for label, upper in (("up-and-out call", 125), ("call", None)):
        run = runner("benchop/value", {"sigma": "vol*x", "upper": upper, "params": {"vol": table}})
        true, (seconds, results) = run(rtol=1e-8, seed=100).mean, over_seeds(run, 8, rtol=ERROR)
        theirs = beside(quantlib.surface(table, upper, true, ERROR), ERROR * true, seconds)
        row(label, duration(seconds), f"{relative_error(results, true) / ERROR:.2f}", theirs)


if __name__ == "__main__":
    print(f"{hardware()}\n\nWhole calls on one thread. A peer's time is also given as a multiple of ours.")
    gradients()
    benchop()
    surface()
