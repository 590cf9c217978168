"""A job cut into blocks of replicates. A block's outcome is a pure function of the job and the block."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain import draws, driver, steps
from killedsde.runtime.chain.wiring import Step, wired
from killedsde.runtime.errors import InputError, NumericalError
from killedsde.runtime.laws import Law
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.module import Data, Model, Module, stage_list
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
    by_parts: bool = False  # whether paths carry a weight on u' to the end
    length: float = 1.0  # in w, over which u changes by its own size: it says how that weight compares with u's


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


class Failure(NamedTuple):
    """The step on which the driver gave up."""

    kind: int  # the driver's NOT_FINITE or ENDLESS
    from_time: float
    from_place: float
    to_time: float
    to_place: float


def replicate_size(job: Job, wanted: float) -> int:
    """A power of two, which suits Sobol' points, small enough that a pair of replicates is soon done."""
    affordable = max(_SMALLEST_CAP, _BLOCK_WORK / job.steps)
    size = max(1, min(wanted, affordable))
    return 1 << min(draws.QUASI_BITS, int(math.log2(size)))


def cut(job: Job, points: np.ndarray, first: int, size: int, paths: int) -> Iterator[Block]:
    """So many paths for each point, in replicates numbered from `first`. All blocks but the last have pairs."""
    while paths:
        pairs = max(1, min(_MOST_REPLICATES // 2, int(_BLOCK_WORK / (2 * size * job.steps))))
        taken = min(paths, 2 * pairs * size)
        together = max(1, int(_BLOCK_WORK / (taken * job.steps)))
        for k in range(0, len(points), together):
            own = points[k : k + together]
            yield Block(own, first, size, taken, len(own) * taken * job.steps)
        first += 2 * pairs
        paths -= taken


def simulate(module: Module, job: Job, block: Block) -> Outcome:
    """If a path leaves the table of the Lamperti map, the block starts again with a larger one."""
    facts = module.facts
    model = Model(module, job.data)
    setting = steps.Setting(
        law=job.law,
        order=job.order,
        solved=job.solved,
        steered=bool(job.data.constants[slots.STEERED]),
        dated=job.dated,
        breaks=slots.SITES in job.data.arrays,
    )
    step = Step(
        calls=steps.step(facts, setting),
        pairs=steps.pairs_of_uniforms(facts, setting),
        quasi=facts.guided,
        setup=steps.setup(facts, setting),
        optional=steps.OPTIONAL,
    )
    table = job.table
    for growths_left in range(_MOST_GROWTHS, -1, -1):
        outcome = drive(model, job, block, step)
        if isinstance(outcome, Outcome):
            return outcome
        error, left_table = _explained(model, outcome)
        if not (table and left_table and growths_left):
            break
        table = table.grown()
        model = model.having({slots.MAP: table.build(model)[0]})
    raise error


@functools.lru_cache(maxsize=16)
def _key(seed: int) -> np.ndarray:
    return np.random.SeedSequence(seed).generate_state(2)


def drive(model: Model, job: Job, block: Block, step: Step) -> Outcome | Failure:
    """One call of the driver."""
    facts = model.facts
    sizes = block.sizes.astype(float)
    low, high = _key(job.seed)
    constants = {
        slots.SEED_LOW: low,
        slots.SEED_HIGH: high,
        slots.STREAM: job.stream,
        slots.LAW_RATE: job.law.expected_jumps(1.0),
        slots.PAIRS: step.pairs,
        slots.QUASI: step.quasi,
        slots.ORDER: job.order,
        slots.PAIRED: job.paired,
        slots.BY_PARTS: job.by_parts,
        slots.LENGTH: job.length,
    }
    constants.update(zip(slots.LAW_SLOTS, job.law.constants(), strict=False))
    moves, unset = wired(model.module, step)
    branch_room = at.LANES * int(8 * job.steps + 64) if facts.branches else 0
    orders = driver.Orders(
        setup=stage_list(model.module, step.setup),
        step=stage_list(model.module, step.calls),
        moves=moves,
        unset=unset,
        unset_count=len(unset),
        points=len(block.points),
        starts=job.starts[block.points],
        first_replicate=block.first,
        sizes=sizes,
        branch_room=branch_room,
        branches=np.empty((max(branch_room, 1), driver.BRANCH_FIELDS)),
        sums=np.zeros((len(sizes), len(block.points), facts.banks, len(driver.SUMS))),
        report=np.zeros(len(driver.REPORT)),
    )
    model.having(constants).call(driver.drive, len(sizes), orders)
    steps_taken, kind, *where = orders.report.tolist()
    if kind:
        return Failure(int(kind), *where)
    # A derivative's outputs are the banks after the first, which holds the value.
    return Outcome(block, orders.sums[:, :, 1:] if facts.banks > 1 else orders.sums, steps_taken)


def _explained(model: Model, failure: Failure) -> tuple[InputError | NumericalError, bool]:
    """The error for the user, and whether a place had no x."""
    points = {at.AT_TIME: [failure.from_time, failure.to_time], at.AT: [failure.from_place, failure.to_place]}
    start, end = model.probe(("frame", "coefficients"), points, [at.STATE])[0]
    origin = checks.describe(model, abs(failure.from_time), start)
    if failure.kind == driver.ENDLESS:
        return checks.too_stiff(origin), False
    landing = "a zero of sigma, or x = ±infinity"
    if np.isfinite(end):
        landing = checks.describe(model, abs(failure.to_time), end)
    error = NumericalError(f"a weight or a payment is not finite on a step from {origin}, to {landing}")
    return error, bool(np.isnan(start + end))
