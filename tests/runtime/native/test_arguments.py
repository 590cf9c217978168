"""A stage gets its arguments by name."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.native import slots
from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.facts import Facts
from killedsde.runtime.native.jit import internal, stage
from killedsde.runtime.native.module import Data, Model, Module


class Scaling(NamedTuple):
    factor: float
    first: int
    negate: bool
    values: np.ndarray


scaling_of = reader(Scaling)


@internal
def scale_one(given, k):
    given.values[k] *= -given.factor if given.negate else given.factor


@stage(reads=[], writes=[])
def scale(lanes, constants, count):
    given = scaling_of(constants)
    for k in range(given.first, count):
        scale_one(given, k)


def test_numbers_flags_and_arrays_arrive_as_they_were_declared():
    facts = Facts(**dict.fromkeys(Facts._fields, ()))._replace(banks=1)
    model = Model(Module({}, 0, facts), Data(np.zeros(slots.PARAMETERS)))
    values = np.ones(4)
    model.call(scale, 3, Scaling(factor=2.5, first=1, negate=True, values=values))
    model.call(scale, 4, Scaling(factor=2, first=2, negate=False, values=values))
    assert values.tolist() == [1, -2.5, -5, 2]
