"""Compiled operations on whole rows of the lanes. Each is compiled once, and shared by the stages that call it."""

from killedsde.runtime.native import layout as at
from killedsde.runtime.native.jit import Pointer, inlined, internal
from killedsde.runtime.native.primitives import vectorise


@internal
def fill(lanes: Pointer, first: int, count: int, value: float) -> None:
    vectorise()
    for i in range(count):
        lanes[first + i] = value


@internal
def copy(lanes: Pointer, target: int, source: int, count: int) -> None:
    vectorise()
    for i in range(count):
        lanes[target + i] = lanes[source + i]


@inlined
def end_of_group(lanes: Pointer, first: int, count: int) -> int:
    """The lane after the last that is of the same GROUP as this one."""
    group = lanes[at.GROUP + first]
    last = first + 1
    while last < count and lanes[at.GROUP + last] == group:
        last += 1
    return last
