"""The entries of `constants`, which all lanes share."""

import itertools

_slot = itertools.count().__next__

# The problem.
X0 = _slot()
TIME_SIGN = _slot()  # these three are traits of `kolmogorov.Problem`
CONSERVES_MASS = _slot()
VANISHES_AT_OPEN_ENDS = _slot()
ANCHOR = _slot()  # the x that is 0 in w, if there is no barrier
LOWER = _slot()  # a barrier given as a number
UPPER = _slot()
SIGN = _slot()  # of dx/dw over σ
BIRTH = _slot()  # the model's first time: 0, or just after it
CARRY_UNTIL = _slot()  # the model's time at which the carrier ends
LEAN = _slot()  # the carrier's drift at x0,
REVERSION = _slot()  # and that drift's slope
LOWER_END = _slot()  # a zero of σ or a pole of b, at which the domain ends
UPPER_END = _slot()
LOWER_CLAMP = _slot()  # the x nearest to it at which the drift is read
UPPER_CLAMP = _slot()

# The chain's ends. Each LOW is that of the end at 0, and the slot after it is that of the other.
CLAMP_LOW, CLAMP_HIGH = _slot(), _slot()  # no step ends nearer than this, in w
DEEPEST_LOW, DEEPEST_HIGH = _slot(), _slot()  # and no payment is read nearer than this, in ξ
DRIFT_POWER_LOW, DRIFT_POWER_HIGH = _slot(), _slot()  # of the distance, in the regular drift within the clamp
UNIT_LOW, UNIT_HIGH = _slot(), _slot()  # a usual distance, in which a density's powers of the distance are measured
RETURNS_LOW, RETURNS_HIGH = _slot(), _slot()  # 1 if it is singular and paths come back from it
SECANT_LOW, SECANT_HIGH = _slot(), _slot()  # within so many deviations, a step freezes a line through the end
WALL_LOW, WALL_HIGH = _slot(), _slot()
SITE_OFFSET = _slot()  # how far from a site its sides are read, in ξ

# Random numbers and the law of jumps.
SEED_LOW = _slot()
SEED_HIGH = _slot()
STREAM = _slot()
ROUND = _slot()  # how many steps the lanes have taken
PAIRS = _slot()  # how many pairs of uniforms a step draws
QUASI = _slot()  # 1 if a path's first draws are Sobol' points
LAW_RATE = _slot()  # its jumps to a unit of time
LAW = _slot()
LAW_SLOTS = LAW, _slot(), _slot(), _slot(), _slot()

# How paths are run.
BANKS = _slot()
BARRIERS = _slot()
ORDER = _slot()  # how many derivatives the first step takes
PAIRED = _slot()  # paths come in pairs that differ only in the sign of their first noise
ROUGH = _slot()  # its defect may be as sharp as 1/Δ
BY_PARTS = _slot()  # 1 if derivatives are transferred from step to step, and at last to the payoff
LENGTH = _slot()  # then u' is about u over this
STEERED = _slot()  # paths are drawn and resampled by their importance
STAGGERED = _slot()  # 1 if the points that share a guide start at different times
SLAB_COUNT = _slot()
CELL_COUNT = _slot()
PATCH_COUNT = _slot()
BREAK_COUNT = _slot()

# The addresses of arrays. `records` has the fields of the first three.
SLABS = _slot()
CELLS = _slot()
PATCHES = _slot()
VALUES = _slot()  # the guide's table: by patch, bank, power of time and power of ξ
MOTION = _slot()  # the mesh's velocity in each parameter: by cell, parameter and power of ξ
MAP = _slot()  # these are tables of `lookup`: the Lamperti map, the places of sites,
SITES = _slot()
GAMMAS_LOW, GAMMAS_HIGH = _slot(), _slot()  # each end's γ,
BESSEL_LOW, BESSEL_HIGH = _slot(), _slot()  # its Bessel function,
STAYING_LOW, STAYING_HIGH = _slot(), _slot()  # and what a path that stays on it is worth
LOWER_RESTING = _slot()  # the same, on a zero that is infinitely far in w
UPPER_RESTING = _slot()
CALENDAR = _slot()  # what happens on each date
INVERSE_RANGES = _slot()  # for a density: how each shift's inverse is tabulated,
INVERSES = _slot()  # and those tables
SYSTEM = _slot()  # the named tuple that all stages of a system share
ARGUMENTS = _slot()  # that of the stage which Python called, as `arguments` describes

PARAMETERS = _slot()  # the user's start here
