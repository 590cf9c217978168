"""Where things are in the two arrays that the driver and the stages share.

`lanes` holds rows of LANES numbers, one per path in flight; a row's constant is its offset, so lane i of
a row is `lanes[ROW + i]`. `constants` holds what all lanes share. Generated code names both as here.
"""

LANES = 512
VECTOR = 8  # stages run on a multiple of this many lanes, so that no scalar tail is left
STRIDE = LANES + VECTOR  # the padding keeps rows from competing for the same cache sets

# Rows that belong to a path and move with it. A last step needs only the first few, and the state.
TIME = 0 * STRIDE  # when its next step starts; infinite once all its weights are zero
DT = 1 * STRIDE  # the length of that step
PATH = 2 * STRIDE  # its number within the replicate
LAST_NORMAL = 3 * STRIDE  # the noise of its last step, drawn first since it matters most
LAST_TOSS = 4 * STRIDE
SEEN_ROWS = 5
ELL = 5 * STRIDE  # 1/hazard if the next step ends in a jump, else 0
WAIT = 6 * STRIDE  # from the end of that step to the next jump
WAIT_ELL = 7 * STRIDE  # 1/hazard at that jump
JUMPS_LEFT = 8 * STRIDE  # jumps not yet drawn, when their number is fixed first
DRAWS = 9 * STRIDE  # how often it has drawn random numbers
LIMIT = 10 * STRIDE  # the longest that the next step could have been; kept only where branches are deferred
PATH_ROWS = 11

# Rows that one stage leaves for another.
NORMAL = 11 * STRIDE
UNIFORM = 12 * STRIDE
TOSS = 13 * STRIDE  # ±1
STAKE = 14 * STRIDE  # a uniform for Russian roulette, never quasi-random
GAP = 15 * STRIDE  # a fresh time between jumps
GAP_ELL = 16 * STRIDE
SURVIVAL = 17 * STRIDE  # the chance that a gap outlasts this step
LANDING = 18 * STRIDE  # where the step, or the last step, ends
ESTIMATE = 19 * STRIDE  # what the last step contributes
COPIES = 20 * STRIDE  # for how many paths that counts
NEXT_TARGET = 21 * STRIDE  # the first target after the step
BRANCH_DT = 22 * STRIDE  # from the start of the step to that of its branch
AT_TIME = 23 * STRIDE  # where a probe looks
AT = 24 * STRIDE
PROBED = 25 * STRIDE  # a probe's outputs start here
FIXED_ROWS = 25

# A model's rows follow: its state, the state after a step, a branch's state, then scratch. A state is
# the position, what has been paid so far, the weights, and values carried to save computing them twice.
POSITION = FIXED_ROWS * STRIDE
PAID = POSITION + STRIDE
WEIGHTS = PAID + STRIDE

# Constants that describe the problem.
HORIZON = 0  # the time T now being observed
TARGET = 1  # z, in the chain's coordinate
Z = 2
X0 = 3
LOWER = 4  # a barrier given as a number
UPPER = 5
SIGN = 6  # of σ
SLOPE_LIMIT = 7  # the largest |β'| that a step may freeze
TREND_LIMIT = 8  # and the largest |∂ₜβ|
WINDOW = 9  # the time over which integration by parts is spread
LEVEL = 10  # the constant taken off the payoff
END = 11  # the last time observed

# Constants for random numbers and time laws.
SEED_LOW = 12
SEED_HIGH = 13
STREAM = 14
REPLICATE = 15
QUASI_PATHS = 16  # paths numbered below this draw Sobol' points first
LAW = 17  # and the four after it

PARAMETERS = 22  # the user's start here
