"""Everything that is settled before the first path: checks, the table, step limits and free constants."""

import dataclasses
import math

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native.module import Model, Module
from killedsde.runtime.planning import checks, scales, table
from killedsde.runtime.planning.fan import Fan, trace

MOST_STEPS = 300_000  # to a path
_STEPS_TO_UNDERFLOW = 1500  # in a corridor each capped step takes a fixed share off the weights


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """One start and the targets that share its paths. It is plain data, so it travels to workers."""

    constants: np.ndarray
    table: table.Table | None
    start: float
    end: float
    caps: np.ndarray  # rows of (from this time, the longest step)
    stops: np.ndarray
    forced_steps: float  # those that a path takes with no jump at all
    safe_rate: float  # a rate of jumps below which weights are likely to be wild
    speed: float  # the drift's usual size
    targets: np.ndarray = dataclasses.field(default_factory=lambda: np.empty((0, 3)))

    def model(self, module: Module) -> Model:
        model = Model(module, self.constants)
        return model.with_table(self.table.data) if self.table else model

    def observing(self, module: Module, times: np.ndarray, z: np.ndarray | None) -> "Plan":
        """With these targets, by rising time. A z that no path can reach gets a w of NaN."""
        targets = np.zeros((len(times), 3))
        targets[:, 0] = times
        if z is not None:
            model = self.model(module)
            beyond = ~(model.probe("inspect", times, z)["sigma"] * self.constants[at.SIGN] * module.facts.direction > 0)
            targets[:, 1], targets[:, 2] = np.where(beyond, np.nan, table.position(model, times, z)), z
        return dataclasses.replace(self, targets=targets)


def make_plan(module: Module, constants: np.ndarray, x0: float, end: float) -> Plan:
    facts, constants = module.facts, constants.copy()
    constants[[at.X0, at.END, at.HORIZON]] = x0, end, end
    model = Model(module, constants)
    stops = checks.stops(model, end)
    corridor = checks.require_corridor(model, end) if len(facts.barriers) == 2 else None
    checks.require_volatility(model, end)
    seen = model.probe("inspect", 0.0, x0)
    constants[at.SIGN] = np.sign(seen["sigma"]) * facts.direction
    start = float(table.position(model, 0.0, x0))
    if not math.isfinite(start):
        checks.refuse_point(model, 0.0, x0, "the way from the barrier to the start")
    model, lamperti_map, fan = _explore(model, start, end, stops)
    _check_reach(model, fan)

    rates = scales.Rates(model, fan)
    longest = min(end, 1.5 / rates.stiffest) if facts.refined and rates.stiffest else end
    constants[at.SLOPE_LIMIT], constants[at.TREND_LIMIT] = 2 / longest, 3 * rates.trend
    caps, forced = np.array([[0.0, longest]] if longest < end else []), float(math.ceil(end / longest - 1e-9))
    if corridor is not None:
        constants[at.SLOPE_LIMIT] = limit = min(2 / longest, 1.5 * rates.stiffest)
        widths = model.probe("survey", corridor, 0.0)["width"]
        start = min(start, widths[0])
        caps, count = scales.corridor_caps(corridor, widths, longest, limit)
        forced = max(forced, min(count, _STEPS_TO_UNDERFLOW))
    # A derivative that is passed through the steps grows: backward under mean reversion, forward under
    # repulsion. Integrating by parts within a window shorter than that growth keeps it in check.
    growth = rates.reversion / 0.3 if facts.backward else 2 * (rates.repulsion - 1.2 / end)
    window = 1 / growth if facts.refined and growth > 0 else math.inf
    if max(forced, rates.safe * end * facts.refined) > MOST_STEPS:
        worst = np.unravel_index(abs(fan.slope).argmax(), fan.slope.shape)
        checks.refuse_point(model, fan.t[worst[0]], fan.x[worst], f"a point that needs over {MOST_STEPS} steps a path")
    constants[at.WINDOW], constants[at.LEVEL] = window, scales.crude_value(model, fan)
    forced += len(stops)
    return Plan(constants, lamperti_map, start, end, caps, stops[::-1].copy(), forced, rates.safe, rates.speed)


def _explore(model: Model, start: float, end: float, stops: np.ndarray) -> tuple[Model, table.Table | None, Fan]:
    """The fan, and a table that is grown until the fan stays in it."""
    facts, lamperti_map = model.module.facts, None
    if facts.tabulated:
        reach = 8 * math.sqrt(end)
        lamperti_map = table.build(model, 0.0 if facts.barriers else -reach, start + reach, np.r_[0, stops, end])
    for _ in range(60):
        model = model.with_table(lamperti_map.data) if lamperti_map else model
        fan = trace(model, start, np.r_[stops, end])
        if fan.failed < 0:
            return model, lamperti_map, fan
        lamperti_map = lamperti_map and lamperti_map.grown(model, fan.w[-1, fan.failed])
        if lamperti_map is None:
            break
    # The last place on the way there at which the map still holds.
    way = np.linspace(fan.w[-2, fan.failed] if len(fan.t) > 1 else 0.0, fan.w[-1, fan.failed], 256)
    seen = model.probe("survey", fan.t[-1], way)
    places = seen["x"][np.isfinite(seen["x"]) & (np.cumsum(~np.isfinite(seen["drift"])) <= 1)]
    checks.refuse_point(model, fan.t[-1], places[-1] if len(places) else model.constants[at.X0], "a point in reach")


def _check_reach(model: Model, fan: Fan) -> None:
    facts = model.module.facts
    lows: list[float] = np.minimum.accumulate(fan.w.min(axis=1)).tolist()
    highs: list[float] = np.maximum.accumulate(fan.w.max(axis=1)).tolist()
    for k in np.unique(np.linspace(1, len(fan.t) - 1, 12).astype(int)) if facts.timed else [-1]:
        high = highs[k]
        if len(facts.barriers) == 2:
            high = min(high, float(model.probe("survey", fan.t[k], 0.0)["width"]))
        checks.require_smooth(model, fan.t[k], min(lows[k], high / 2) if facts.barriers else lows[k], high)
    sigma = model.probe("inspect", fan.t[:, None], fan.x)["sigma"]
    flipped = ~(sigma * sigma[0, 0] > 0)
    if flipped.any():
        where = np.unravel_index(flipped.argmax(), flipped.shape)
        checks.refuse_point(model, fan.t[where[0]], float(fan.x[where]), "a point in reach")
