"""Inputs that vary: a curve under three laws beside PyDDM, an array of 4,000 drifts, and a curve of chances."""

import logging
import time

import numpy as np
from cases import duration, hardware, header, multiple, row

import killedsde as ks

MEAN, SD, START, DELAY, SPREAD = 1.5, 0.8, 0.2, 0.3, 0.1
TIMES = np.arange(1, 201) / 100  # on PyDDM's grids
MODELS = {  # the drift less v, and the bound
    "Ratcliff's model": ("0", "0.7", lambda x: 0 * x, 0.7),
    "with a leak and collapsing bounds": (
        "-2*x",
        "1.1*exp(-0.7*t)",
        lambda x: -2 * x,
        lambda t: 1.1 * np.exp(-0.7 * t),
    ),
}
QUIET = {"threads": 1, "progress": False, "seed": 1}


def least_time(function, repeats=3):
    """Of the processor, after one call that compiles; and the last result."""
    seconds = []
    for _ in range(repeats + 1):
        started = time.process_time()
        result = function()
        seconds.append(time.process_time() - started)
    return min(seconds[1:]), result


def pyddm_curve(leak, bound, step, drifts):
    """PyDDM has laws for the start and the delay. For the drift its manual averages solutions, here by Gauss's rule."""
    import pyddm

    logging.getLogger("pyddm").setLevel(logging.ERROR)
    nodes, weights = np.polynomial.hermite_e.hermegauss(drifts)
    total = 0
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        parts = pyddm.gddm(drift=lambda x: MEAN + SD * node + leak(x), bound=bound)  # noqa: B023
        model = pyddm.Model(
            drift=parts.get_dependence("drift"),
            bound=parts.get_dependence("bound"),
            IC=pyddm.ICRange(sz=START),
            overlay=pyddm.OverlayNonDecisionUniform(nondectime=DELAY, halfwidth=SPREAD),
            dx=step,
            dt=step,
            T_dur=TIMES[-1],
        )
        total += weight * model.solve().pdf("correct")
    return total[np.round(TIMES / step).astype(int)]


def three_laws(name, leak_text, bound_text, leak, bound):
    model = ks.Diffusion(f"v + {leak_text}", 1, lower=f"-{bound_text}", upper=bound_text, params={"v": MEAN})
    density = model.compile("hitting_density", side="upper")
    horizon = ks.Uniform(TIMES - DELAY - SPREAD, TIMES - DELAY + SPREAD)

    def varied(**goal):
        return density.run(ks.Uniform(-START, START), horizon, params={"v": ks.Normal(MEAN, SD)}, **goal, **QUIET)

    truth = varied(rtol=1e-6).mean

    def error(curve):
        return f"{np.max(abs(curve - truth)) / truth.max():.0e}"

    for label, goal in (("rtol=1e-5", {"rtol": 1e-5}), ("rtol=1e-3", {"rtol": 1e-3}), ("paths=0", {"paths": 0})):
        plain, _ = least_time(lambda goal=goal: density.run(0, TIMES, **goal, **QUIET))
        seconds, result = least_time(lambda goal=goal: varied(**goal), 2)
        row(name, f"`{label}`", duration(seconds), multiple(seconds / plain), error(result.mean))
    for step, drifts in ((0.005, 5), (0.001, 7)):
        seconds, curve = least_time(lambda step=step, drifts=drifts: pyddm_curve(leak, bound, step, drifts), 1)
        row(name, f"PyDDM, dx = dt = {step}, {drifts} drifts", duration(seconds), "", error(curve))


def many_drifts(name, leak_text, bound_text, *_):
    model = ks.Diffusion(f"v + {leak_text}", 1, lower=f"-{bound_text}", upper=bound_text)
    density = model.compile("hitting_density", side="upper")
    random = np.random.default_rng(1)
    times = random.uniform(0.05, 2, 4000)
    for label, goal in (("rtol=1e-5", {"rtol": 1e-5}), ("paths=0", {"paths": 0})):
        seconds = [
            least_time(lambda drifts=drifts, goal=goal: density.run(0, times, params={"v": drifts}, **goal, **QUIET))[0]
            for drifts in (random.choice(np.linspace(0, 4, 6), 4000), random.uniform(0, 4, 4000))
        ]
        row(name, f"`{label}`", *map(duration, seconds), multiple(seconds[1] / seconds[0]))


def chances():
    model = ks.Diffusion("1.2 - 2*x", 1, lower="-exp(-0.8*t)", upper="exp(-0.8*t)")
    for quantity, side in (("hitting_probability", "upper"), ("survival", None)):
        estimator = model.compile(quantity, side=side)
        curve, _ = least_time(lambda estimator=estimator: estimator.run(0, TIMES, rtol=1e-5, **QUIET))
        each, _ = least_time(
            lambda estimator=estimator: [estimator.run(0, T, rtol=1e-5, **QUIET) for T in TIMES[4::10]], 1
        )
        row(f"`{quantity}`", duration(curve), duration(10 * each))


def main():
    print(hardware())
    columns = "how", "time", "over the same curve without laws", "largest error, over the peak"
    header("200 response times, with a random drift, start and delay, on one thread", "model", *columns)
    for name, model in MODELS.items():
        three_laws(name, *model)
    header("The density at 4,000 trials", "model", "how", "6 drifts", "4,000 drifts", "ratio")
    for name, model in MODELS.items():
        many_drifts(name, *model)
    header("200 horizons under collapsing bounds", "quantity", "as a curve", "one by one, from 20 of them")
    chances()


if __name__ == "__main__":
    main()
