"""A model of decisions with a leak and collapsing bounds: simulated trials, and PyDDM's likelihood of them.

dX = (gain·coh − leak·X) dt + dW from 0, between ±bound·exp(−collapse·t). The upper bound is the correct choice, and
the response follows after `delay`. A share of trials are lapses, with any choice and any time up to `LONGEST`, so a
trial's likelihood is 0.98·density + 0.005.
"""

import logging

import numpy as np

# A fit to monkey 1 of Roitman and Shadlen (2002), and that experiment's coherences.
PARAMS = {"gain": 9.649262, "leak": 0.253203, "bound": 2.27, "collapse": 2.124669, "delay": 0.170556}
COHERENCES = 0, 0.032, 0.064, 0.128, 0.256, 0.512
LAPSES, LONGEST = 0.02, 2.0
_STEP = 1e-4  # of the simulation: a tenth of the millisecond to which times are recorded


def simulate(trials=2611, seed=0, params=PARAMS, coherences=COHERENCES):
    """Arrays (coh, rt, correct), by Euler's scheme with the Brownian bridge's crossings."""
    random = np.random.default_rng(seed)
    coh = random.choice(coherences, trials)
    rt, correct = random.uniform(0, LONGEST, trials), random.random(trials) < 0.5
    going = np.flatnonzero(random.random(trials) >= LAPSES)
    x = np.zeros(len(going))
    for time in np.arange(0, LONGEST - params["delay"] - _STEP, _STEP):
        before, after = params["bound"] * np.exp(-params["collapse"] * np.array([time, time + _STEP]))
        drift = params["gain"] * coh[going] - params["leak"] * x
        y = x + drift * _STEP + _STEP**0.5 * random.standard_normal(len(x))
        ended = 2 * (before - np.sign(y) * x) * (after - abs(y)) < _STEP * random.exponential(size=len(x))
        rt[going[ended]], correct[going[ended]] = time + _STEP / 2 + params["delay"], y[ended] > 0
        going, x = going[~ended], y[~ended]
        if not len(going):
            break
    return coh, np.round(rt, 3), correct


def pyddm_likelihood(coh, rt, correct, dx=0.005, dt=0.005, params=PARAMS):
    """A function that gives PyDDM's log likelihood. Time that: it is what a fit repeats. The grid is its default."""
    import pyddm

    logging.getLogger("pyddm").setLevel(logging.ERROR)
    gain, leak, bound, collapse, delay = (params[name] for name in PARAMS)
    model = pyddm.gddm(
        drift=lambda x, coh: gain * coh - leak * x,
        bound=lambda t: bound * np.exp(-collapse * t),
        nondecision=delay,
        mixture_coef=LAPSES,
        conditions=["coh"],
        dx=dx,
        dt=dt,
        T_dur=LONGEST,
    )
    sample = pyddm.Sample.from_numpy_array(np.column_stack([rt, correct, coh]), ["coh"])
    loss = pyddm.LossLikelihood(sample, required_conditions=["coh"], dt=dt, T_dur=LONGEST)
    return lambda: -float(loss.loss(model))
