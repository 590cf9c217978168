"""A job cut into blocks of replicates. A block's outcome is a pure function of the job and the block."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain import draws, driver, steps
from killedsde.runtime.errors import InputError, NumericalError
from killedsde.runtime.laws import Law
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.module import Data, Model, Module
from killedsde.runtime.planning import checks
from killedsde.runtime.planning.table import Table

#: Random numbers for the estimate, for pilots that choose its guide or its law, and for one that sizes its terms.
MAIN, PILOT, SIZING = range(3)
_BLOCK_WORK = 2.5e5  # steps: some tens of milliseconds, so that Ctrl-C is soon heard
_SMALLEST_CAP = 16  # paths that a replicate may always have, since resampling needs company
_MOST_GROWTHS = 4  # of the table, each to twice its reach
_MOST_REPLICATES = 128  # to a block


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """All that paths need. It is plain data, so it travels to workers."""

    data: Data
    table: Table | None
    starts: np.ndarray  # the driver's rows
    steps: float  # about how many a path takes
    law: Law
    order: int = 0
    paired: bool = False
    solved: bool = False
    dated: bool = False
    seed: int = 0
    stream: int = PILOT


class Block(NamedTuple):
    points: np.ndarray
    first: int  # replicate
    size: int  # of a replicate; the last of a run may be smaller
    paths: int  # for each point
    work: float = 0.0  # in steps

    @property
    def sizes(self) -> np.ndarray:
        return np.minimum(self.size, np.arange(self.paths, 0, -self.size))


class Outcome(NamedTuple):
    block: Block
    sums: np.ndarray  # [replicate, point, output, one of the driver's SUMS]
    steps: float


def replicate_size(job: Job, wanted: float) -> int:
    """A power of two, which suits Sobol' points, small enough that a pair of replicates is soon done."""
    return 1 << min(draws.QUASI_BITS, int(math.log2(max(1, min(wanted, max(_SMALLEST_CAP, _BLOCK_WORK / job.steps))))))


def cut(job: Job, points: np.ndarray, first: int, size: int, paths: int) -> Iterator[Block]:
    """So many paths for each point, in replicates numbered from `first`. All blocks but the last have pairs."""
    while paths:
        pairs = max(1, min(_MOST_REPLICATES // 2, int(_BLOCK_WORK / (2 * size * job.steps))))
        taken = min(paths, 2 * pairs * size)
        together = max(1, int(_BLOCK_WORK / (taken * job.steps)))
        for k in range(0, len(points), together):
            own = points[k : k + together]
            yield Block(own, first, size, taken, len(own) * taken * job.steps)
        first, paths = first + 2 * pairs, paths - taken


@functools.lru_cache(maxsize=16)
def _key(seed: int) -> np.ndarray:
    return np.random.SeedSequence(seed).generate_state(2)


def simulate(module: Module, job: Job, block: Block) -> Outcome:
    """If a path leaves the table of the Lamperti map, the block starts again with a larger one."""
    model, facts, lamperti_map, sizes = Model(module, job.data), module.facts, job.table, block.sizes
    breaks, growths = slots.SITES in job.data.arrays, 0
    room = facts.branches * at.LANES * int(8 * job.steps + 64)
    values = {
        **dict(zip((slots.SEED_LOW, slots.SEED_HIGH), _key(job.seed), strict=True)),
        **dict(zip(slots.LAW_SLOTS, job.law.constants(), strict=False)),
        slots.LAW_RATE: job.law.expected_jumps(1.0),
        slots.STREAM: job.stream,
        slots.PAIRS: 4 if steps.is_special(facts, breaks) else 2 + int(job.data.constants[slots.STEERED]),
        slots.QUASI_PATHS: facts.guided << draws.QUASI_BITS,
        slots.ORDER: job.order,
        slots.PAIRED: job.paired,
        slots.STAGES: steps.step(facts, job.law, job.solved, job.dated, breaks),
        slots.INPUTS: job.starts[block.points],
        slots.WORK: np.empty(room * driver.BRANCH_FIELDS),
    }
    while True:
        sums = np.zeros((len(sizes), len(block.points), facts.banks, len(driver.SUMS)))
        report = np.concatenate([[len(block.points), block.first, room], np.zeros(driver.SIZES - driver.STEPS), sizes])
        model.call(driver.drive, len(sizes), values | {slots.OUTPUTS: sums, slots.INDICES: report})
        if not report[driver.FAILURE]:
            return Outcome(block, sums[:, :, min(facts.banks - 1, 1) :], float(report[driver.STEPS]))
        error, left_table = _failure(model, report)
        if not (lamperti_map and left_table and growths < _MOST_GROWTHS):
            raise error
        lamperti_map, growths = lamperti_map.grown(), growths + 1
        model = model.having({slots.MAP: lamperti_map.build(model)[0]})


def _failure(model: Model, report: np.ndarray) -> tuple[InputError | NumericalError, bool]:
    """And whether a place had no x."""
    times, places = report[driver.FROM_TIME : driver.SIZES].reshape(2, 2).T
    start, end = model.probe(("frame", "coefficients"), {at.AT_TIME: times, at.AT: places}, [at.STATE])[0]
    origin = checks.describe(model, abs(times[0]), start)
    if report[driver.FAILURE] == driver.ENDLESS:
        return checks.too_stiff(origin), False
    landing = checks.describe(model, abs(times[1]), end) if np.isfinite(end) else "a zero of sigma, or x = ±infinity"
    return NumericalError(f"a weight or a payment is not finite on a step from {origin}, to {landing}"), bool(
        np.isnan(start + end)
    )
