"""What a generated program tells the runtime about itself."""

from typing import NamedTuple


class Facts(NamedTuple):
    guided: bool  # whether its scheme takes a guide; else it is the paper's
    barriers: tuple[str, ...]  # those that the chain runs between; the first is at 0 in its coordinate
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
    frame_moves: bool  # the map or a barrier depends on time
    timed: bool  # anything does
