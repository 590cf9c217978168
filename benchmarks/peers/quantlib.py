"""BENCHOP's up-and-out call in QuantLib."""

import functools

import numpy as np
import QuantLib as ql
from cases import CASES, timed

from peers.problems import BUMP


def _option(spot, vol=0.15):
    today, days = ql.Date(1, 1, 2021), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, days)),
    )
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 365)
    return ql.BarrierOption(ql.Barrier.UpOut, 125, 0, payoff, exercise), process


def differences(quantity, times, points, scheme, damping):
    def priced(vol):
        option, process = _option(100, vol)
        option.setPricingEngine(
            ql.FdBlackScholesBarrierEngine(process, times, points, damping, getattr(ql.FdmSchemeDesc, scheme)())
        )
        return option

    if quantity == "vega":
        return (priced(0.15 + BUMP).NPV() - priced(0.15 - BUMP).NPV()) / (2 * BUMP)
    return getattr(priced(0.15), "NPV" if quantity == "value" else quantity)()


def _sample(quantity, kind, antithetic, seed, samples=20_000, bump=0.5):
    def price(spot):
        option, process = _option(spot)
        # Its bridge makes one step exact.
        engine = ql.MCBarrierEngine(
            process, kind, timeSteps=1, antitheticVariate=antithetic, requiredSamples=samples, seed=seed
        )
        option.setPricingEngine(engine)
        return option.NPV()

    return price(100) if quantity == "value" else (price(100 + bump) - price(100 - bump)) / (2 * bump)


def monte_carlo(quantity, errors):
    """From the spread over seeds, with antithetic paths or without, whichever is faster.

    Its low-discrepancy engine draws the bridge's crossings from a fixed pseudo-random stream, so it
    converges no faster, and has no error bar to size a run by.
    """
    truth, costs = CASES["benchop"]["expected"][quantity], []
    for antithetic in (False, True):
        runs = [timed(functools.partial(_sample, quantity, "pseudorandom", antithetic, seed)) for seed in range(1, 61)]
        seconds, values = np.transpose(runs)
        costs.append(np.median(seconds) * np.mean((values - truth) ** 2))
    return [(float(min(costs)) / error**2, error) for error in errors]
