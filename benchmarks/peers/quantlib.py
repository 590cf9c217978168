"""QuantLib's finite differences, for a call struck at 100 from a spot of 100, over a year at a rate of 3%."""

import functools

import numpy as np
import QuantLib as ql

from peers.problems import BUMP, frontier, truth, unbeaten

LIMIT = 5.0  # seconds: no finer grid is tried after one that takes longer
_TODAY, _DAYS = ql.Date(1, 1, 2021), ql.Actual365Fixed()
_SAMPLES = 4000  # of a table in x, between which straight lines are off by far less than 1e-5


def priced(upper, vol, times, points, scheme, damping, local=None, strike=100):
    ql.Settings.instance().evaluationDate = _TODAY
    process = ql.GeneralizedBlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, _DAYS)) for rate in (0.0, 0.03)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(_TODAY, ql.NullCalendar(), vol, _DAYS)),
        *([ql.LocalVolTermStructureHandle(local)] if local else []),
    )
    terms = ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(_TODAY + 365)
    option = ql.BarrierOption(ql.Barrier.UpOut, upper, 0, *terms) if upper else ql.VanillaOption(*terms)
    engine = ql.FdBlackScholesBarrierEngine if upper else ql.FdBlackScholesVanillaEngine
    option.setPricingEngine(engine(process, times, points, damping, getattr(ql.FdmSchemeDesc, scheme)(), bool(local)))
    return option


def _frontier(solve, true, error, upper):
    """The best of two schemes. At a barrier both are of first order in time, so points grow as the root of steps."""
    if upper:
        families = [
            [(2**k, round(shape * 2 ** (k / 2)), *scheme) for k in range(5, 22)]
            for shape, *scheme in ((3, "Douglas", 2), (6, "TrBDF2", 0))
        ]
    else:
        families = [
            [(round(2 ** (k / 2)), round(shape * 2 ** (k / 2)), *scheme) for k in range(8, 30)]
            for shape in (2, 8)
            for scheme in (("Douglas", 2), ("TrBDF2", 0))
        ]
    solvers = ([functools.partial(solve, *grid) for grid in grids] for grids in families)
    return unbeaten(point for family in solvers for point in frontier(family, true, error * abs(true), LIMIT))


def benchop(quantity, error):
    """Gamma from the grid, or vega by a bump."""

    def solve(*grid):
        if quantity == "gamma":
            return priced(125, 0.15, *grid).gamma()
        return (priced(125, 0.15 + BUMP, *grid).NPV() - priced(125, 0.15 - BUMP, *grid).NPV()) / (2 * BUMP)

    return _frontier(solve, truth("benchop", quantity), error, 125)


def surface(table, upper, true, error):
    """The price under the local volatility of a `ks.Table` that is linear in t. Sampling it is not charged."""
    spots = np.linspace(table.x[0], table.x[-1], _SAMPLES)
    values = ql.Matrix(table(t=table.t, x=spots[:, None]).tolist())
    local = ql.FixedLocalVolSurface(_TODAY, table.t.tolist(), spots.tolist(), values, _DAYS)
    local.enableExtrapolation()
    vol = float(table(t=0.5, x=100))  # sets only the width of its grid
    return _frontier(lambda *grid: priced(upper, vol, *grid, local).NPV(), true, error, upper)
