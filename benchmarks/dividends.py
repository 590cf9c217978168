"""Down-and-out calls with eight cash dividends, beside QuantLib's finite differences."""

import functools
from typing import NamedTuple

import QuantLib as ql
from cases import duration, hardware, header, over_seeds, relative_error, row
from peers.problems import beside, frontier, unbeaten

import killedsde as ks

ERROR = 1e-5
SPOT, RATE, VOLATILITY = 100, 0.05, 0.25
EXPIRY = 730  # days
PAID_ON = range(45, EXPIRY, 91)
LIMIT = 5.0  # seconds: no finer grid is tried after one that takes longer


class Contract(NamedTuple):
    strike: float
    barrier: float
    dividend: float
    rebate: float


#: A grid's error depends much on how these fall between its points, so there are several.
CONTRACTS = Contract(100, 85, 1, 0), Contract(100, 85, 3, 1), Contract(100, 95, 2, 0), Contract(85, 90, 2, 0)


def quantlib(contract, times, points, scheme, damping):
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2021)
    days = ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), VOLATILITY, days)),
    )
    dividends = ql.DividendVector([today + day for day in PAID_ON], [contract.dividend] * len(PAID_ON))
    terms = ql.PlainVanillaPayoff(ql.Option.Call, contract.strike), ql.EuropeanExercise(today + EXPIRY)
    option = ql.BarrierOption(ql.Barrier.DownOut, contract.barrier, contract.rebate, *terms)
    stepping = getattr(ql.FdmSchemeDesc, scheme)()
    option.setPricingEngine(ql.FdBlackScholesBarrierEngine(process, dividends, times, points, damping, stepping))
    return option.NPV()


def quantlib_frontier(contract, true):
    """The best of two schemes, each on grids of three shapes."""
    price = functools.partial(quantlib, contract)
    found = []
    for scheme, damping in (("Douglas", 2), ("TrBDF2", 0)):
        for shape in (0.25, 1, 4):
            steps = [round(2 ** (k / 2)) for k in range(12, 32)]
            solvers = [functools.partial(price, times, round(shape * times), scheme, damping) for times in steps]
            found += frontier(solvers, true, ERROR * true, LIMIT)
    return unbeaten(found)


def compare(contract):
    shifts = {day / 365: f"x - {contract.dividend}" for day in PAID_ON}
    model = ks.Diffusion(f"{RATE}*x", f"{VOLATILITY}*x", lower=contract.barrier, discount=RATE, shifts=shifts)
    call = model.compile("value", f"max(x - {contract.strike}, 0)", rebate=contract.rebate)
    run = functools.partial(call.run, SPOT, EXPIRY / 365, threads=1, progress=False)
    true = run(rtol=1e-8, seed=100).mean
    seconds, results = over_seeds(run, 8, rtol=ERROR)
    theirs = beside(quantlib_frontier(contract, true), ERROR * true, seconds)
    row(*contract, f"{true:.6f}", duration(seconds), f"{relative_error(results, true) / ERROR:.2f}", theirs)


if __name__ == "__main__":
    print(hardware())
    title = f"Eight cash dividends, to {ERROR:g} on one thread. Errors are against our run at `rtol=1e-8`"
    header(title, *Contract._fields, "value", "killedsde", "error / `rtol`", "QuantLib")
    for contract in CONTRACTS:
        compare(contract)
