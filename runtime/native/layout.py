"""The rows of `lanes`: the contract between generated code and the runtime's own stages.

A row holds one number for each path in flight. Its constant is its offset, so lane i is `lanes[ROW + i]`.
Times are the chain's, and places are ξ: the coordinate w over WIDTH. Each row has one meaning, and every stage declares
the rows that it reads and writes.
"""

import itertools

LANES = 256
VECTOR = 8  # stages run on a multiple of this many lanes, so that no scalar tail is left
STRIDE = LANES + VECTOR  # the padding keeps rows from competing for the same cache sets
MOST_FACTORS = 16
_row = itertools.count(0, STRIDE).__next__


def _run(length: int) -> int:
    """The first of so many rows. The k-th is at that plus k·STRIDE, and in a declaration the first stands for all."""
    first, *_ = (_row() for _ in range(length))
    return first


# Who a path is. These stay with it from step to step.
PATH = _row()  # its number within the replicate
REPLICATE = _row()
LABEL = _row()  # its point's number, which picks its random numbers
GROUP = _row()  # its point and replicate as one number: where its payments are summed
THRESHOLD = _row()  # the IMPORTANCE below which it faces Russian roulette
HORIZON = _row()  # these two are for `reflection`: T, and z in w
TARGET = _row()
TIME = _row()  # when its next step starts

# Random numbers, drawn afresh for each step.
GAP_UNIFORM = _row()
STEP_UNIFORM = _row()
PAY_UNIFORM = _row()
TIME_UNIFORM = _row()
PAY_CHOICE = _row()
STEP_CHOICE = _row()
STEP_SPECIAL = _row()
PAY_SPECIAL = _row()
STEP_NORMAL = _row()
PAY_NORMAL = _row()

# The clock.
GAP = _row()  # a time between jumps, as the law draws it
GAP_ELL = _row()  # 1/hazard after that time
MEAN_GAP = _row()  # what the mesh asks for at the start: the mean time between jumps,
DEADLINE = _row()  # and a time that the step may not pass
EPOCH_END = _row()
LIMIT = _row()  # the length of the step if no jump comes
DT = _row()  # its true length
END_TIME = _row()
REACH = _row()  # the step's payment is read within this long of its start,
REACH_TIME = _row()  # which is until this time
NEW_TIME = _row()  # later than END_TIME if a date lies between
ELL = _row()  # the step's kernel is STAY·q + ELL·defect
STAY = _row()
SURVIVAL = _row()  # the chance that a gap outlasts the step
SLOPE_LIMIT = _row()  # the largest |β'| and |∂ₜβ| that the step may freeze
TREND_LIMIT = _row()
KAPPA = _row()  # what it does freeze
ETA = _row()
SECANT = _row()  # ±1 if the frozen line goes through 0 on the lower or the upper end
PUSH_LOW = _row()  # the drift away from each wall
PUSH_HIGH = _row()
NEAREST = _row()  # the number of the break that is nearest to the start, or −1
LEAP = _row()  # of the drift there
BREAK_SHIFT = _row()  # how far it has moved by AT_TIME, and how fast
BREAK_RATE = _row()

# Drawing a point, for a payment or for the step's end.
AT_TIME = _row()
SPAN = _row()  # AT_TIME − TIME, with all its digits
MEAN = _row()  # of the Gaussian that is drawn from, in w
VARIANCE = _row()
PULL = _row()  # how far that mean moves for each unit of STEER
STEER = _row()  # the slope of log IMPORTANCE at the start
STEERED_MEAN = _row()  # MEAN, once it has been moved so
DENSITY = _row()  # of AT, in the mixture that it was drawn from
NORMAL = _row()  # the random numbers for this point. CHOICE picks the part of the mixture, and SPECIAL may pick a site
CHOICE = _row()
SPECIAL = _row()
SHARE = _row()  # the chance of drawing a cell by its residual instead
TIME_VOLUME = _row()  # 1/(the density of AT_TIME)
PAYING = _row()  # 1 if the point is a payment's, and 0 if it is the step's end
SITE = _row()  # what kind of site AT is on, or 0
SUNK_LOW = _row()  # the log of the drawn distance from a singular end over that of AT, which keeps clear of it
SUNK_HIGH = _row()
POWER_LOW = _row()  # of that distance, in the density
POWER_HIGH = _row()
PAID_TIME = _row()  # where the payment was read, for messages
PAID_AT = _row()

# What the mesh says of AT_TIME and AT.
SLAB = _row()
ATOM = _row()  # 1 at the end of an epoch, else 0
FINAL = _row()  # 1 in the last epoch
CHECKED = _row()  # 1 if barriers that are checked on dates are checked now
MEETS = _row()  # the date itself
RESUME = _row()  # when the next epoch starts
LIFT_LOW = _row()  # the rebate's lift reaches from each barrier to these places
LIFT_HIGH = _row()
OPEN_LOW = _row()  # 1 if the mesh stops short of that barrier
OPEN_HIGH = _row()

# For planning and for the solver.
INWARD = _row()  # ±1: the direction in x that leads from a barrier into the domain
DRIFT_T = _row()
POLE = _row()  # the part of the drift that DRIFT leaves out, from the singular ends
DIFFUSIVITY = _row()
SECOND = _row()  # the guide's equation is V_t + SECOND·V'' + FIRST·V' + ZEROTH·V + … = 0, in ξ
FIRST = _row()
ZEROTH = _row()
MEASURE = _row()  # a density in w, over what the adjoint chain solves for
LATER_SCALE = _row()  # ∂LATER/∂V
FRAME_DRIFT = _row()  # ∂w/∂t at a fixed x, if σ depends on time

# Choosing who goes on.
IMPORTANCE = _row()  # what a path may still be expected to pay; negative once it is over
HOST = _row()  # for each lane of the next step, the lane whose identity it takes,
PARENT = _row()  # the lane whose state it takes,
BOOST = _row()  # and a factor on that state's weights
UNMOVED = _row()  # a copy of a row that is being moved in place

# For a system of several factors.
FACTOR_STATE = _run(MOST_FACTORS)  # the x of each
FACTOR_NEW_STATE = _run(MOST_FACTORS)
FACTOR_SIGMA = _run(MOST_FACTORS)
FACTOR_LEVEL = _run(2 * MOST_FACTORS)  # the barriers
FACTOR_UNIFORM = _run(2 * MOST_FACTORS + 6)
FACTOR_NORMAL = _run(2 * MOST_FACTORS)
FACTOR_EPOCH = _run(2 * MOST_FACTORS + 5)

# The rows from here on form a bank. Bank k, at ROW + k·BANK, holds their derivatives in the k-th parameter.
POSITION = _row()
P = _row()  # the path stands for P·u + A·u' + B·u''. Going backward under `reflection`, B stands for −∂p.
A = _row()
B = _row()
NEW_POSITION = _row()
NEW_P = _row()
NEW_A = _row()
NEW_B = _row()
BRANCH_POSITION = _row()  # a second path that the step starts
BRANCH_B = _row()
PAID = _row()  # what the step adds to the estimate

AT = _row()
STATE = _row()  # the same place as x
VOLUME = _row()  # 1/(the density of AT_TIME and AT)

# The model at AT_TIME, each with its rate of change.
WIDTH = _row()  # the distance between two barriers in w, or else 1
WIDTH_T = _row()
REBATE_LOW = _row()
REBATE_LOW_T = _row()
REBATE_HIGH = _row()
REBATE_HIGH_T = _row()
GAMMA_LOW = _row()  # the kernel takes the drift for γ/distance at a singular end, and a regular part
GAMMA_LOW_T = _row()
GAMMA_HIGH = _row()
GAMMA_HIGH_T = _row()
CENTRE = _row()  # of the carrier
CENTRE_T = _row()
ORIGIN_LOW = _row()  # the distances from x0 to the barriers, at the start
ORIGIN_HIGH = _row()

# The chain's coefficients at AT, and those that the step froze at its start.
DRIFT = _row()
DRIFT_W = _row()
DECAY = _row()
SOURCE = _row()
BELOW_DRIFT = _row()  # just below a break
BELOW_FLUX = _row()  # the guide's, there
FROZEN_DRIFT = _row()
FROZEN_DECAY = _row()
FROZEN_WIDTH = _row()
FROZEN_BREAK = _row()  # the place of the nearest

# What the end of an epoch does to a path at AT.
AFTER = _row()  # where it is then
SURVIVES = _row()  # the factor on its weights
DUE = _row()  # the payoff or the rebate
DUE_W = _row()  # the payoff's slope in w

# The guide: its table V and the derivatives in time and ξ, and what is derived from them.
V = _row()
V_T = _row()
V_X = _row()
V_XX = _row()
CARRIER = _row()
VALUE = _row()  # the guide, over CARRIER
RESIDUAL = _row()  # likewise
LATER = _row()  # the guide at AFTER
AMOUNT = _row()  # RESIDUAL, or at the end of an epoch the guide's jump
WEIGHT = _row()  # what a payment multiplies AMOUNT by
FAR_ROBIN = _row()  # V'/V, as the solver should have it at an open end of the mesh,
END_ROBIN = _row()  # and at a barrier that the carrier vanishes on
WALL_ROBIN = _row()  # and at a wall, for a density
FIGURE = _row()  # the quantity, as the guide has it

# The user's formulas at STATE, and the quantity in terms of them.
B_FORMULA = _row()
SIGMA = _row()
F_FORMULA = _row()
DISCOUNT = _row()
RUNNING = _row()
PAYOFF = _row()
REBATE = _row()
LOWER_LEVEL = _row()
UPPER_LEVEL = _row()
READS_VALUE = _row()  # the quantity is OFFSET + READS_VALUE·u + READS_SLOPE·∂ₓu + READS_BEND·∂ₓ²u
READS_SLOPE = _row()
READS_BEND = _row()
OFFSET = _row()
AT_ONCE = _row()  # the quantity at T = 0
WHEN_DEAD = _row()  # and for a start on or past a barrier
SHIFTED = _row()  # where the shift of the date AT_TIME sends STATE
SHIFT_SLOPE = _row()
COUPON = _row()

ROW_NAMES = frozenset(filter(str.isupper, dir())) - {"LANES", "VECTOR", "STRIDE", "MOST_FACTORS"}
FAR_SLANT, END_SLANT, WALL_SLANT = FAR_ROBIN, END_ROBIN, WALL_ROBIN
END = _row()
BANK = END - POSITION
SCRATCH = -STRIDE  # generated code keeps values of its own from here down
IDENTITY_ROWS = TIME // STRIDE
STATE_ROWS = (NEW_POSITION - POSITION) // STRIDE
