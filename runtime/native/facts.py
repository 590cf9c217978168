"""What a generated module tells the runtime about itself."""

from typing import NamedTuple


class Facts(NamedTuple):
    refined: bool  # variance reduction and capped steps apply; else paths are independent and plain
    barriers: tuple[str, ...]  # the first is at 0 in the chain's coordinate
    direction: int  # −1 if that coordinate falls as x rises
    state_rows: int
    weight_rows: int
    backward: bool  # it carries the derivative of the density
    branches: bool  # a step may start a second chain
    defers: bool  # it reads the row BRANCH_DT
    stakes: bool  # it reads the row STAKE
    survival: bool  # it reads the row SURVIVAL
    last_drawn: bool  # the last step uses random numbers
    flat: bool  # the payoff does not depend on where that step ends
    one_horizon: bool  # its steps depend on T, so several T cannot share paths
    exact: bool  # jumps would add nothing
    vanishes: bool  # the last step adds 0, identically
    tabulated: bool  # the Lamperti map is a table
    frame_moves: bool  # the map or a barrier depends on time
    timed: bool  # anything does
