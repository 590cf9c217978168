"""What a generated program tells the runtime about itself."""

from typing import NamedTuple

# What an end of the domain does to paths. The last three are at a zero of σ or a pole of b: a barrier on it kills
# them, they stay on it and are paid f, or they come back from it if they arrive at all.
KILL, WALL, ABSORBS, STAYS, RETURNS = "kill", "wall", "absorbs", "stays", "returns"
SINGULAR = ABSORBS, STAYS, RETURNS
# A barrier on a zero that is infinitely far is REMOTE and left out, or DISTANT if it is nearer at some times.
REMOTE, DISTANT = "remote", "distant"
# The row SITE is 0 for an ordinary point, ±1 on a wall with the domain above or below it, or one of these.
BREAK, NEAREST_BREAK = 2, 3
# The items of a calendar, and those that say how the inverse of a date's shift is tabulated.
CHECKS_LOWER, CHECKS_UPPER, SHIFT_NUMBER, COUPON_NUMBER = range(4)
INVERSE_NUMBER, FIRST_IMAGE, IMAGE_LENGTH, FIRST_PREIMAGE, LAST_PREIMAGE = range(5)
#: A path that is shifted to within this share of a zero's own size is on it.
END_ROUNDING = 1e-15
#: Of a user's table on a cell. Its reader's `orders` is this times its derivatives in t, plus those in x.
CUBIC_TERMS = 4


class Facts(NamedTuple):
    guided: bool  # whether its scheme takes a guide; else it is the paper's
    barriers: tuple[str, ...]  # the sides that the chain's domain ends on. The first is at 0 in its coordinate
    ends: tuple[str, ...]  # what each of them does
    monitors: tuple[str, ...]  # those that are checked on dates
    direction: int  # −1 if that coordinate falls as x rises
    adjoint: bool  # the chain runs back in time, from T to x0
    order: int  # how many derivatives the quantity takes at the chain's start
    banks: int  # one, and one more for each parameter that it is differentiated in
    varies_parameters: bool  # those are the user's, and not x0
    moves_x0: bool  # it differentiates in x0
    smoothness: tuple[int, int]  # how many continuous derivatives in x it needs of b and of σ
    branches: bool  # a step may start a second path
    pays_between: bool  # the plain chain is paid between dates: there is a rebate, a running payment or a carrier
    vanishes: bool  # nothing is ever paid
    tabulated: bool  # the Lamperti map is a table
    may_end: bool  # σ may vanish or b have a pole, by their form
    switches: bool  # b or σ may jump or have a kink
    sigma_moves: bool
    frame_moves: bool  # the map or a barrier depends on time
    timed: bool  # anything does
    shifts: bool = False  # the state is moved on some dates
    coupons: bool = False  # something is paid on some
    transfers: bool = False  # it has the plain chain's own step, which pays as it lands and may transfer a derivative
