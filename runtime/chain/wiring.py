"""Joining a step to the driver: its list of stages is checked, and their declarations say which rows outlast it."""

import functools
from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain import driver, selection
from killedsde.runtime.native import dataflow
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.module import Calls, Module

#: Each weight, and the row in which a step leaves its new value.
_WEIGHTS = {at.P: at.NEW_P, at.A: at.NEW_A, at.B: at.NEW_B}


class Step(NamedTuple):
    calls: Calls
    pairs: int  # of uniforms that it draws
    quasi: bool  # whether a path's first ones are Sobol' points
    setup: Calls = ()  # for new paths. What these write and the step reads goes from each step to the next
    optional: tuple[int, ...] = ()  # rows that it may read though nothing writes them; they are NaN
    unchecked: tuple[int, ...] = ()  # rows that its stages hand on from one step to the next themselves


class Wiring(NamedTuple):
    moves: np.ndarray  # for `selection.move_lanes`
    unset: np.ndarray  # the rows to fill with NaN


@functools.lru_cache(maxsize=256)
def wired(module: Module, step: Step) -> Wiring:
    setup = module.stages(step.setup)
    stages = [*module.stages(step.calls), driver.drive]  # which comes last, and reads what the step has left
    needed = dataflow.rows_needed(stages)
    kept = sorted(dataflow.rows_written(setup).intersection(needed))
    dataflow.check(setup, [*driver.GIVES, *step.unchecked], optional=())
    unset = dataflow.check(stages, [*driver.GIVES, *step.unchecked, *kept], step.optional)

    identity = [at.GROUP, at.THRESHOLD, at.PATH, at.REPLICATE, at.LABEL]
    identity += [row for row in (at.HORIZON, at.TARGET) if row in needed]
    places = {at.TIME: at.NEW_TIME, at.POSITION: at.NEW_POSITION} | {row: row for row in kept}
    weights = {row: new for row, new in _WEIGHTS.items() if row in needed}
    for new in weights.values():
        if new not in dataflow.rows_written(stages):
            raise dataflow.StageOrderError(f"the next step needs {dataflow.row_name(new)}, which no stage writes")

    def in_all_banks(sources: dict[int, int]) -> dict[int, int]:
        banked: dict[int, int] = {}
        for target, source in sources.items():
            banked.update(zip(module.in_all_banks(target), module.in_all_banks(source), strict=True))
        return banked

    moves = selection.moves_table(identity, in_all_banks(places), in_all_banks(weights))
    return Wiring(moves, np.array([banked for row in unset for banked in module.in_all_banks(row)], float))
