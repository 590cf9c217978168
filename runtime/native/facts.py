"""What a generated program tells the runtime about itself."""

from typing import NamedTuple

# What an end of the domain does to paths. The last three are at a zero of σ or a pole of b: a barrier on it kills
# them, they stay on it and are paid f, or they come back from it if they arrive at all.
KILL, WALL, ABSORBS, STAYS, RETURNS = "kill", "wall", "absorbs", "stays", "returns"
SINGULAR = ABSORBS, STAYS, RETURNS
# A barrier on a zero that is infinitely far is REMOTE and left out, or DISTANT if it is nearer at some times.
REMOTE, DISTANT = "remote", "distant"


class Facts(NamedTuple):
    guided: bool  # whether its scheme takes a guide; else it is the paper's
    barriers: tuple[
        str, ...
    ]  # those that the chain runs between, walls and zeros of σ too; the first is at 0 in its coordinate
    ends: tuple[str, ...]  # what each of them does
    monitors: tuple[str, ...]  # those that are checked on dates
    direction: int  # −1 if that coordinate falls as x rises
    adjoint: bool  # the chain runs back in time, from T to x0
    order: int  # how many derivatives the quantity takes at the chain's start
    banks: int  # one, and one more for each parameter that it is differentiated in
    varies_parameters: bool  # those are the user's, and not x0
    moves_x0: bool  # it differentiates in something that may move x0 against a barrier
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
