"""What Python hands the driver, and what it gets back."""

from typing import NamedTuple

# The rows of `Chain.stages`.
DRAW, START, STEP, GAPS, FINISH = range(5)
# Per replicate and target: the sum of the estimates, and of the last steps' |value| and value², and
# the largest such |value|.
TOTAL, MAGNITUDE, SQUARE, LARGEST = range(4)
# The report of a call: the paths' steps, their own last steps to all targets, and where a value stopped
# being finite.
REPORT = STEPS, OBSERVED, FAILED, FAILED_TIME, FAILED_DT, FAILED_FROM, FAILED_TO = range(7)


class Chain(NamedTuple):
    """What the driver needs to know. Arrays are given by address, with their lengths."""

    stages: int  # five rows of `width` stage addresses, each row ended by a zero
    width: int
    lanes: int
    constants: int
    table: int
    state_rows: int
    weight_rows: int
    branches: bool  # whether a step may start a second chain
    defers: bool  # whether it reads when that starts
    last_drawn: bool  # whether the last step uses random numbers
    targets: int  # rows of (T, z in the chain's coordinate, z), by rising T
    target_count: int
    pool: int  # a set of lanes that holds new paths
    pool_size: int  # how many of them stand for the paths that have not moved; if 0, each stands for itself
    pool_sums: int  # theirs for each target, NaN until needed
    ahead: bool  # whether the lanes step ahead of the targets; only then are the next four used
    trail: int
    viewed: int  # a set of lanes that holds the paths as they were at a target
    watched: int  # and one for those of them that observe the targets between two knots
    knots: int  # see `Viewing`
    caps: int  # rows of (from this time, the longest step)
    cap_count: int
    stops: int  # falling times that no step may straddle
    stop_count: int
    jitter: bool  # whether capped steps vary in length
    start: float
    fewest_jumps: int
    tails: int  # P(N > fewest_jumps + k), where the number of jumps is drawn first
    tail_count: int
    report: int
