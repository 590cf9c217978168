"""A run cut into blocks of replicates. A block's result is a pure function of the job and the block."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from killedsde.runtime import checks, curves, draws, driver, trail
from killedsde.runtime import layout as at
from killedsde.runtime.chain import FAILED, FAILED_DT, FAILED_FROM, FAILED_TIME, FAILED_TO, OBSERVED, REPORT, STEPS, Chain
from killedsde.runtime.errors import NumericalError
from killedsde.runtime.facts import Facts
from killedsde.runtime.laws import Exponential, Law
from killedsde.runtime.module import Model, Module, addresses, workspace
from killedsde.runtime.plan import Plan

REPLICATES = 64  # the fewest that an error bar rests on, paths allowing
_BLOCK_WORK = 1e6  # steps: some tens of milliseconds, so that Ctrl-C is soon heard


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
        """The work of one path, in steps."""
        return self.steps + self.plan.observing_cost


class Block(NamedTuple):
    first: int  # replicate
    size: int  # of a replicate; the last of a run may be smaller
    paths: int

    @property
    def sizes(self) -> np.ndarray:
        return np.minimum(self.size, np.arange(self.paths, 0, -self.size))


class Outcome(NamedTuple):
    block: Block
    sums: np.ndarray  # [replicate, target, one of the driver's four]
    steps: float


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
        yield block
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
        sums, report = _observe(model, job, block)
        if not report[FAILED]:
            return Outcome(block, sums, float(report[STEPS]))
        lamperti_map = lamperti_map and lamperti_map.grown(model, report[FAILED_TO])
        if lamperti_map is None:
            raise _failure(model, report)
        model = model.with_table(lamperti_map.data)


def _observe(model: Model, job: Job, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Drive each share of the replicates past the targets that it observes."""
    targets, sizes = job.plan.targets, block.sizes
    shares = curves.shares(model.module.facts, targets, sizes)
    if not shares:
        return _drive(model, job, targets, block.first, sizes)
    found, steps = [], 0.0
    for k, share in enumerate(shares):
        own = dataclasses.replace(job, stream=job.stream + 2 * k)
        sums, report = _drive(model, own, targets[share.observed], block.first, share.sizes)
        if report[FAILED]:
            return sums, report
        found.append(sums)
        report[STEPS] = steps = steps + report[STEPS]
    return curves.combine(targets[:, 0], shares, found), report


def _drive(model: Model, job: Job, targets: np.ndarray, first: int, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    module, facts, plan, law = model.module, model.module.facts, job.plan, job.law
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
    # Stepping ahead pays where few lanes would step between one time and the next.
    ahead = np.count_nonzero(np.diff(targets[:, 0])) > 2 * job.steps + 4
    kept, unmoved = trail.allocate(facts.state_rows) if ahead else report, np.full(len(targets), np.nan)
    lanes = workspace(2 * module.rows)[1]
    chain = Chain(
        stages=stages.ctypes.data,
        width=stages.shape[1],
        lanes=lanes,
        viewed=lanes + 8 * at.STRIDE * module.rows * int(ahead),
        trail=kept.ctypes.data,
        constants=constants.ctypes.data,
        table=model.table.ctypes.data,
        state_rows=facts.state_rows,
        weight_rows=facts.weight_rows,
        branches=facts.branches,
        last_drawn=facts.last_drawn,
        targets=targets.ctypes.data,
        target_count=len(targets),
        unmoved=unmoved.ctypes.data,
        caps=plan.caps.ctypes.data,
        cap_count=len(plan.caps),
        stops=plan.stops.ctypes.data,
        stop_count=len(plan.stops),
        jitter=bool(targets[0, 0] < plan.end),
        start=float(plan.start),
        fewest_jumps=fewest,
        tails=tails.ctypes.data,
        tail_count=len(tails),
        report=report.ctypes.data,
    )
    driver.drive(chain, first, sizes, sums)
    return sums, report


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
