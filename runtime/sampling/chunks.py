"""A run cut into blocks of replicates. A block's result is a pure function of the job and the block."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain import draws, driver, trail
from killedsde.runtime.chain.chain import (
    FAILED,
    FAILED_DT,
    FAILED_FROM,
    FAILED_TIME,
    FAILED_TO,
    OBSERVED,
    REPORT,
    STEPS,
    Chain,
)
from killedsde.runtime.errors import NumericalError
from killedsde.runtime.laws import Exponential, Law
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import Facts
from killedsde.runtime.native.module import Model, Module, addresses, workspace
from killedsde.runtime.planning import checks
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.sampling import stagger, viewing

REPLICATES = 64  # the fewest that an error bar rests on, paths allowing
_BLOCK_WORK = 1e6  # steps: some tens of milliseconds, so that Ctrl-C is soon heard


def observing_cost(last_steps: float) -> float:
    """What it costs, in steps, to start a path and take so many last steps on it."""
    return 0.25 + last_steps / 8


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    plan: Plan
    law: Law
    seed: int
    stream: int = 0  # pilots use odd ones, so that their paths are never reused

    @property
    def steps(self) -> float:
        """About how many a path takes."""
        return self.plan.forced_steps + self.law.expected_jumps(self.plan.end)

    @property
    def cost(self) -> float:
        """The work of one path at most, in steps."""
        return self.steps + observing_cost(len(self.plan.targets))


class Block(NamedTuple):
    first: int  # replicate
    size: int  # of a replicate; the last of a run may be smaller
    paths: int
    work: float = 0.0  # in steps

    @property
    def sizes(self) -> np.ndarray:
        return np.minimum(self.size, np.arange(self.paths, 0, -self.size))


class Outcome(NamedTuple):
    block: Block
    sums: np.ndarray  # [replicate, target, one of the driver's four]
    steps: float
    pool: np.ndarray | None = None  # [target, the four] where the pool is a grid; NaN where it was not needed
    observed: float = 0.0  # last steps that paths took for themselves, to all targets


_Driven = tuple[np.ndarray, np.ndarray | None, np.ndarray]  # an outcome's sums and pool, and the driver's report


def replicate_size(job: Job, wanted: float) -> int:
    """A power of two, which suits Sobol' points, small enough that a pair of replicates is soon done."""
    return 1 << min(draws.QUASI_BITS, int(math.log2(max(1, min(wanted, max(8, _BLOCK_WORK / job.cost))))))


def _blocks(job: Job, wanted: Callable[[int], float], paths: int, most: int) -> Iterator[Block]:
    """`wanted` gives the size of a replicate from its number, and a block has at `most` so many of them."""
    first = 0
    while paths:
        size = replicate_size(job, wanted(first))
        pairs = max(1, min(most // 2, int(_BLOCK_WORK / (2 * size * job.cost))))
        block = Block(first, size, min(paths, 2 * pairs * size))
        yield block._replace(work=block.paths * job.cost)
        first, paths = first + 2 * pairs, paths - block.paths


def fixed_blocks(job: Job, facts: Facts, paths: int, replicates: int = REPLICATES) -> Iterator[Block]:
    """Quasi-random points gain from large replicates. Plain paths do not, so they get many, for a precise variance."""
    wanted = paths / replicates if facts.refined else max(paths / 4096, min(at.LANES, paths / (4 * replicates)))
    return _blocks(job, lambda _: wanted, paths, most=128)


def growing_blocks(job: Job, expected: float, ceiling: int) -> Iterator[Block]:
    """For a run of unknown length. Replicates start small and double, since larger ones need fewer paths in all."""
    start = min(256 * max(expected / 32768, 1) ** 0.5, ceiling / REPLICATES)
    return _blocks(job, lambda number: start * 2 ** min(number // REPLICATES, draws.QUASI_BITS), ceiling, most=32)


def simulate(module: Module, job: Job, block: Block) -> Outcome:
    """Run one block. If a path leaves the table, the block starts again with a larger one."""
    model, lamperti_map = job.plan.model(module), job.plan.table
    while True:
        sums, pool, report = _drive_walks(model, job, block)
        if not report[FAILED]:
            return Outcome(block, sums, float(report[STEPS]), pool, float(report[OBSERVED]))
        lamperti_map = lamperti_map and lamperti_map.grown(model, report[FAILED_TO])
        if lamperti_map is None:
            raise _failure(model, report)
        model = model.with_table(lamperti_map.data)


def _drive_walks(model: Model, job: Job, block: Block) -> _Driven:
    """Staggered walks are for last steps that draw nothing, so they have no grid."""
    walks = stagger.walks(model.module.facts, job.plan, job.law.expected_jumps(job.plan.end))
    if not walks:
        return _drive(model, job, job.plan, block)
    sums, total = np.empty((len(block.sizes), len(job.plan.targets), 4)), np.zeros(len(REPORT))
    for own, plan in walks:
        sums[:, own], _, report = _drive(model, job, plan, block)
        if report[FAILED]:
            return sums, None, report
        total += report
    return sums, None, total


def _chances(job: Job, block: Block) -> np.ndarray:
    seeds = np.random.SeedSequence(job.seed, spawn_key=(job.stream, block.first))
    return np.random.default_rng(seeds).random((len(block.sizes), 2))


def _drive(model: Model, job: Job, plan: Plan, block: Block) -> _Driven:
    module, facts, law = model.module, model.module.facts, job.law
    targets, sizes = plan.targets, block.sizes
    fewest, tails = law.count_tails(plan.end) if facts.refined and isinstance(law, Exponential) else (0, np.empty(0))
    gaps, survival = law.stages(counted=len(tails) > 0)
    timed = (survival,) * facts.survival
    stages = addresses(
        (draws.uniforms, draws.normals, *(draws.stakes,) * facts.stakes),
        tuple(module.routines["start"]),
        (*timed, *module.routines["step"]),
        (gaps,),
        (*timed, *module.routines["finish"]),
    )
    constants, own = model.constants.copy(), law.constants()
    constants[at.SEED_LOW : at.SEED_HIGH + 1] = np.random.SeedSequence(job.seed).generate_state(2)
    constants[at.STREAM], constants[at.QUASI_PATHS] = job.stream, facts.refined << draws.QUASI_BITS
    constants[at.LAW : at.LAW + len(own)] = own
    sums, report = np.zeros((len(sizes), len(targets), 4)), np.zeros(len(REPORT))
    view = viewing.choose(facts, plan, job.steps, block.size, len(job.plan.targets))
    trails, pool_sums = trail.allocate(facts.state_rows, view.ahead), np.full((len(targets), 4), np.nan)
    first, apart = workspace(4 * module.rows)[1], 8 * module.rows * at.STRIDE
    lanes, viewed, watched, pool = range(first, first + 4 * apart, apart)
    chain = Chain(
        stages=stages.ctypes.data,
        width=stages.shape[1],
        lanes=lanes,
        constants=constants.ctypes.data,
        table=model.table.ctypes.data,
        state_rows=facts.state_rows,
        weight_rows=facts.weight_rows,
        branches=facts.branches,
        defers=facts.defers,
        last_drawn=facts.last_drawn,
        targets=targets.ctypes.data,
        target_count=len(targets),
        pool=pool,
        pool_size=view.pool_size,
        pool_sums=pool_sums.ctypes.data,
        ahead=view.ahead,
        trail=trails.ctypes.data,
        viewed=viewed,
        watched=watched,
        knots=view.knots.ctypes.data,
        caps=plan.caps.ctypes.data,
        cap_count=len(plan.caps),
        stops=plan.stops.ctypes.data,
        stop_count=len(plan.stops),
        jitter=view.jitter,
        start=float(plan.start),
        fewest_jumps=fewest,
        tails=tails.ctypes.data,
        tail_count=len(tails),
        report=report.ctypes.data,
    )
    chances = _chances(job, block) if len(targets) > 1 else np.zeros((len(sizes), 2))
    driver.drive(chain, block.first, sizes, chances, sums)
    return sums, pool_sums if view.pool_size > 1 else None, report


def _failure(model: Model, report: np.ndarray) -> NumericalError:
    t, dt = report[FAILED_TIME], report[FAILED_DT]
    start, end = model.probe("survey", [t, t + dt], report[[FAILED_FROM, FAILED_TO]])["x"]
    if np.isfinite(end):
        landing = checks.describe_point(model, t + dt, end)
    else:
        landing = "beyond a point where sigma vanishes, explodes or is not smooth"
    return NumericalError(
        f"a weight or the payoff is not finite on a step from {checks.describe_point(model, t, start)}, to "
        f"{landing}. Make the formulas finite there or put a barrier before that point; if the step is a long "
        "one, raise the rate of jumps."
    )
