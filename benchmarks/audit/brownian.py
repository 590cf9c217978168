"""Brownian motion with a drift: one barrier, corridors and walls, to a finite T and for ever."""

import math

from mpmath import mp

from audit.forms import forms, require
from audit.special import normal_below
from audit.wiener import Wiener

ONE = {"b": "m", "sigma": "s", "lower": "L"}
CORRIDOR = ONE | {"upper": "U"}
WALL = ONE | {"reflect": "lower"}
WALLED_CORRIDOR = CORRIDOR | {"reflect": "lower"}
TEXTBOOK = {"m": 0.0, "s": 1.0, "L": 0.0, "U": 1.0}


def _scales(dice):
    """Sets σ and the lower barrier, and returns a length and the time that it takes to diffuse over it."""
    length = 1.0 if dice.typed else dice.often(dice.scale(0.1, 10), 1, 2, probability=0.4) * dice.unit()
    sigma = dice.set("s", dice.often(dice.scale(0.1, 10) * length / math.sqrt(dice.unit()), 1, probability=0.3))
    dice.set("L", dice.origin(length))
    return length, (length / sigma) ** 2


def _times(dice, form, time):
    if form.quantity == "hitting_density":
        return dice.set("T", dice.curve(time))
    return dice.set("T", time())


def sample_one(dice, form):
    length, duration = _scales(dice)
    lower = dice.values["L"]
    gap = dice.gap()
    if dice.chance(0.15) and "reflect" not in form.model:
        # A large drift carries the paths to the barrier from afar, at about the time T.
        pull = -dice.scale(10, 1e5)
        gap = -pull + dice.uniform(-3, 3)
        earliest = 1 + 3 / pull
    else:
        pull = dice.or_zero(dice.signed(0.01, 6))
        earliest = 0.05
    if form.quantity in ("value", "delta", "survival") or "reflect" in form.model:
        gap = dice.often(gap, 0, probability=0.05)
    x = dice.set("x", lower + gap * length)
    require(gap == 0 or x > lower)
    dice.set("m", pull * length / duration)
    dice.set("T", duration)
    if form.quantity == "hitting_density":
        dice.set("T", dice.curve(lambda: duration * dice.uniform(earliest, 1)))
    centre = max(gap + pull, 0)

    def place():
        return lower + length * abs(centre + dice.gauss(0, 1.5))

    if form.quantity.startswith("density"):
        dice.set("z", dice.curve(place))
    if form.uses("K"):
        dice.set("K", place())
    if form.uses("r"):
        dice.set("r", dice.or_zero(dice.scale(0.001, 5) / duration))


def sample_one_for_ever(dice, form):
    sample_one(dice, form)
    require(form.uses("r") or dice.values["m"] < 0)
    dice.set("T", math.inf)


def sample_corridor(dice, form):
    width, duration = _scales(dice)
    lower = dice.values["L"]
    upper = dice.set("U", lower + width)
    near = dice.scale(1e-9, 0.02)
    share = dice.often(dice.uniform(0.02, 0.98), 0.5, 0.5, 0.25, near, 1 - near, probability=0.4)
    x = dice.set("x", lower + share * width)
    require(lower < x < upper)
    pull = dice.or_zero(dice.signed(0.01, 40), probability=0.3)
    dice.set("m", pull * width / duration)
    # A strong drift empties the corridor sooner.
    life = duration / (1 + abs(pull) / 3)
    _times(dice, form, lambda: life * dice.scale(0.004, 3))
    if form.quantity.startswith("density"):
        dice.set("z", dice.curve(lambda: dice.often(lower + width * dice.random(), x, lower + width / 2)))
    if form.uses("r"):
        dice.set("r", dice.or_zero(dice.scale(0.001, 20) / duration))
    if form.uses("K"):
        dice.set("K", dice.often(lower + width * dice.random(), x, lower))


def sample_far_corridor(dice, form):
    """The upper barrier is a huge number that stands for none."""
    sample_one(dice, form)
    require(dice.set("U", dice.choice([1e6, 1e9, 1e12, 1e20])) > 2 * abs(dice.values["x"]))
    require(dice.values["U"] > 100 * abs(dice.values["L"]))


def sample_corridor_for_ever(dice, form):
    sample_corridor(dice, form)
    dice.set("T", math.inf)


def sample_driftless_corridor(dice, form):
    sample_corridor(dice, form)
    dice.set("m", dice.choice([0.0, -0.0]))


def _law(p):
    return Wiener(p.x, p.m, p.s, p.T, p.L, p.U)


def survival(p):
    return _law(p).integral()


def mean_time(p):
    return _law(p).annuity()


def density(p):
    return _law(p).density(p.z)


def lower_hitting_density(p):
    return _law(p).hitting_density("lower")


def upper_hitting_density(p):
    return _law(p).hitting_density("upper")


def hitting_density(p):
    return lower_hitting_density(p) + upper_hitting_density(p)


def touch(p):
    return _law(p).hit_either(p.r)


def upper_touch(p):
    return _law(p).hit("upper", p.r)


def annuity(p):
    return _law(p).annuity(p.r)


def digital(p):
    return _law(p).integral(start=p.K)


def _above_wall(p, level):
    spread = p.s * mp.sqrt(p.T)
    direct = normal_below((p.x + p.m * p.T - level) / spread)
    image = normal_below((2 * p.L - p.x - p.m * p.T - level) / spread)
    return direct + mp.exp(2 * p.m * (level - p.L) / p.s**2) * image


def wall_digital(p):
    return _above_wall(p, p.K)


def wall_density(p):
    spread = p.s * mp.sqrt(p.T)
    growth = 2 * p.m / p.s**2
    image = (2 * p.L - p.x - p.m * p.T - p.z) / spread
    turned = mp.exp(growth * (p.z - p.L)) * (mp.npdf(image) / spread - growth * normal_below(image))
    return mp.npdf(p.z, p.x + p.m * p.T, spread) + turned


def _unfolded(p):
    """With no drift, a wall is the middle of a corridor that is twice as wide."""
    return Wiener(p.x, 0, p.s, p.T, 2 * p.L - p.U, p.U)


def walled_survival(p):
    return _unfolded(p).integral()


def walled_hitting_density(p):
    return _unfolded(p).hitting_density("upper") + _unfolded(p).hitting_density("lower")


def walled_mean_time(p):
    if p.m == 0:
        return ((p.U - p.L) ** 2 - (p.x - p.L) ** 2) / p.s**2
    decay = 2 * p.m / p.s**2
    return (p.U - p.x + (mp.exp(-decay * (p.U - p.L)) - mp.exp(-decay * (p.x - p.L))) / decay) / p.m


DISCOUNTED = {"discount": "r"}
AT_THE_TOP = "x > (L + U)/2"
FORMS = [
    *forms(ONE, sample_one, survival, "survival survival/m"),
    *forms(ONE, sample_one, survival, "delta gamma theta", f="1"),
    *forms(ONE, sample_one, mean_time, "mean_time"),
    *forms(ONE, sample_one, density, "density density_dz"),
    *forms(ONE, sample_one, lower_hitting_density, "hitting_density"),
    *forms(ONE | DISCOUNTED, sample_one, touch, "value", f="0", rebate="1"),
    *forms(ONE | DISCOUNTED, sample_one_for_ever, touch, "value", f="0", rebate="1"),
    *forms(ONE, sample_one_for_ever, mean_time, "mean_time"),
    *forms(CORRIDOR, sample_corridor, survival, "survival"),
    *forms(CORRIDOR, sample_far_corridor, survival, "survival"),
    *forms(CORRIDOR, sample_corridor, mean_time, "mean_time"),
    *forms(CORRIDOR, sample_corridor_for_ever, mean_time, "mean_time mean_time/m"),
    *forms(CORRIDOR, sample_corridor, digital, "value theta", f="x > K"),
    *forms(CORRIDOR, sample_corridor, digital, "mean_slope", f="max(x - K, 0)"),
    *forms(CORRIDOR, sample_corridor, density, "density density_dx density_dz"),
    *forms(CORRIDOR, sample_corridor, upper_hitting_density, "hitting_density hitting_density/m", side="upper"),
    *forms(CORRIDOR, sample_corridor, lower_hitting_density, "hitting_density", side="lower"),
    *forms(CORRIDOR, sample_far_corridor, lower_hitting_density, "hitting_density", side="lower"),
    *forms(CORRIDOR, sample_corridor, hitting_density, "hitting_density", typed=TEXTBOOK, side="both"),
    *forms(CORRIDOR, sample_corridor, density, "density_dx", typed=TEXTBOOK),
    *forms(CORRIDOR | DISCOUNTED, sample_corridor, upper_touch, "value", f="0", rebate=AT_THE_TOP),
    *forms(CORRIDOR | DISCOUNTED, sample_corridor_for_ever, upper_touch, "value delta", f="0", rebate=AT_THE_TOP),
    *forms(CORRIDOR | DISCOUNTED, sample_corridor, annuity, "value", f="0", running="1"),
    *forms(WALL, sample_one, wall_digital, "value", f="x > K"),
    *forms(WALL, sample_one, wall_density, "density"),
    *forms(WALLED_CORRIDOR, sample_driftless_corridor, walled_survival, "survival"),
    *forms(WALLED_CORRIDOR, sample_driftless_corridor, walled_hitting_density, "hitting_density", side="upper"),
    *forms(WALLED_CORRIDOR, sample_corridor_for_ever, walled_mean_time, "mean_time"),
]
