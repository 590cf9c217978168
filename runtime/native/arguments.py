"""The numbers and working arrays that Python hands to one call of a stage, by name.

They are the fields of a `NamedTuple`. Python fills one and gives it to `Model.call`, and the stage reads the same one:

    class Scaling(NamedTuple):
        factor: float
        values: np.ndarray

    scaling_of = reader(Scaling)

    @stage(reads=[], writes=[])
    def scale(lanes, constants, count):
        given = scaling_of(constants)
        for k in range(count):
            given.values[k] *= given.factor

    model.call(scale, len(values), Scaling(factor=2.0, values=values))

A field of type `float`, `int` or `bool` arrives as that. Any other is a contiguous array of doubles, or a tuple of
calls for `run_list`, and arrives as a flat pointer with no bounds. A stage returns its results by writing to arrays.
"""

from collections.abc import Callable
from typing import TypeVar, cast

from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer
from killedsde.runtime.native.primitives import named_tuple_at

Arguments = TypeVar("Arguments", bound=tuple[object, ...])


def reader(kind: type[Arguments]) -> Callable[[Pointer], Arguments]:
    """The compiled function that gets a stage's arguments from its constants."""
    return cast(Callable[[Pointer], Arguments], named_tuple_at(kind, slots.ARGUMENTS))
