"""One call of `run`: from plans to tallies, through the pilot, the workers and Ctrl-C."""

import contextlib
import dataclasses
import functools
import time
from concurrent.futures import Executor

from killedsde.codegen.load import load
from killedsde.progress import Progress
from killedsde.runtime.laws import Law
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.sampling.chunks import Block, Job, Outcome, fixed_blocks, growing_blocks, simulate
from killedsde.runtime.sampling.diagnostics import diagnose
from killedsde.runtime.sampling.spread import Spread
from killedsde.runtime.sampling.statistics import Tally
from killedsde.runtime.sampling.tuning import Goal, trial, tune

_MOST_PATHS, _MOST_WORK = 10**10, 5e10  # for a tolerance that comes with no ceiling
_WORTH_KEEPING = 0.2  # seconds; Ctrl-C in a shorter run is meant for the loop around it


def run_block(source: str, job: Job, block: Block) -> Outcome:
    """What a worker does. It needs only its arguments: the source compiles there on first use."""
    return simulate(load(source), job, block)


@dataclasses.dataclass
class Sampling:
    """After `run`, `tallies` has one entry for each plan, or fewer if it was interrupted."""

    source: str
    goal: Goal
    seed: int
    law: Law | None
    tallies: list[Tally] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    interrupted: bool = False

    def run(self, plans: list[Plan], threads: int, executor: Executor | None, show: bool | None) -> None:
        facts, goal, started = load(self.source).facts, self.goal, time.monotonic()
        law, expected = self._pilot(plans)
        self.law, jobs = law, [Job(plan, law, self.seed) for plan in plans]
        spread = Spread(threads, executor)
        try:
            with contextlib.closing(Progress(show, len(jobs))) as progress:
                for index, job in enumerate(jobs):
                    if goal.tolerance is None:
                        paths = int(expected)
                        blocks = fixed_blocks(job, facts, paths)
                    else:
                        paths = goal.paths or int(min(_MOST_PATHS, _MOST_WORK / job.cost))
                        blocks = growing_blocks(job, expected, paths)
                    self.tallies.append(Tally(len(job.plan.targets), goal.tolerance))
                    task, work = functools.partial(run_block, self.source, job), min(expected, paths) * job.cost
                    with contextlib.closing(spread.outcomes(task, blocks, work)) as outcomes:
                        for outcome in outcomes:
                            # A new tally replaces the old in one move, so Ctrl-C never finds half of one.
                            tally = self.tallies[-1] = self.tallies[-1].plus(outcome)
                            progress.update(index, tally, paths)
                            if tally.done:
                                break
        except KeyboardInterrupt:
            self.tallies = [tally for tally in self.tallies if tally.replicates]
            if not self.tallies or time.monotonic() - started < _WORTH_KEEPING:
                raise
            self.interrupted = True
            unreached = " Points that it had not reached are NaN." * (len(self.tallies) < len(jobs))
            self.warnings.append(f"The run was interrupted: this is the estimate so far.{unreached}")
        self.warnings += spread.warnings
        for tally, job in zip(self.tallies, jobs, strict=False):
            self.warnings += diagnose(tally, job, facts)
        self._compare_with_tolerance()

    def _pilot(self, plans: list[Plan]) -> tuple[Law, float]:
        """One law for all plans, and how many paths each is expected to need."""
        module, goal = load(self.source), self.goal
        if self.law is not None and goal.paths is not None and goal.tolerance is None:
            return self.law, goal.paths
        hardest = max(plans, key=lambda plan: plan.safe_rate)
        tried = dict.fromkeys([plans[0], plans[len(plans) // 2], plans[-1], hardest])
        if not module.facts.refined:  # its law has to outlast every horizon
            tried = {max(plans, key=lambda plan: plan.end): None}
        trials = [
            trial(module, p, self.law, self.seed) if self.law else tune(module, p, self.seed, goal) for p in tried
        ]
        law = max((found.law for found in trials), key=lambda law: law.expected_jumps(1.0))
        return law, max(found.paths_for(goal, len(plans)) for found in trials)

    def _compare_with_tolerance(self) -> None:
        tolerance = self.goal.tolerance
        missed = [tally for tally in self.tallies if tolerance and tally.stderr.max() > tolerance]
        if missed and not self.interrupted:
            worst = max(missed, key=lambda tally: tally.stderr.max())
            cause = "the variance was uneven. Ask for a smaller tol"
            if not worst.done:
                cause = f"the ceiling of {worst.simulated} paths stopped the run first. Raise paths"
            self.warnings.append(f"The standard error {worst.stderr.max():.2g} is above tol = {tolerance:g}: {cause}.")
