"""Running the independent pieces of a run, such as its parameter sets: one after another, or whole on the workers.

A piece's result is a pure function of the piece, the seed and the law of jumps. So where it runs changes no bit, and
that choice may rest on the clock.
"""

import contextlib
import functools
import itertools
import time
from collections.abc import Callable, Generator, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from killedsde.running.asked import Asked
from killedsde.runtime.errors import KilledSDEError
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Estimates, Run
from killedsde.runtime.sampling.spread import STEPS_A_SECOND, Rationed, TooLong

if TYPE_CHECKING:
    from killedsde.running.jobs import Jobs

_TRIALS = 2  # pieces that are timed here first, since the first may have to compile
_MOST_STEPS = 3e6  # of a piece that runs whole. A longer one is spread by blocks, so that Ctrl-C is soon heard
_WORTH_SENDING = 0.1  # seconds: pieces that take less in all are done before a worker has answered
_WORTH_A_THREAD = 0.03  # seconds: a quicker piece is mostly Python, which threads cannot share


class Piece(NamedTuple):
    asked: Asked
    goal: Goal
    tol: np.ndarray  # by [point, output]
    work: float = 0.0  # about how long it takes, in steps


#: Estimates a piece. It must pickle.
Estimate = Callable[["Jobs", Piece], Estimates]


class _Done(NamedTuple):
    found: Estimates
    run: Run  # with the account of this piece alone


def estimate_groups(jobs: "Jobs", estimate: Estimate, whole: Piece, groups: list[np.ndarray], found: Estimates) -> None:
    """Put into `found` each of these groups of points, in order, until the run is interrupted."""

    def piece(own: np.ndarray) -> Piece:
        share = whole.goal.share * len(own) / len(whole.tol)
        return Piece(whole.asked.take(own), whole.goal._replace(share=share), whole.tol[own])

    pieces = map(piece, groups)
    if len(groups) > _TRIALS + 1 and jobs.run.spread.has_workers:
        results = _with_workers(jobs, estimate, pieces, len(groups))
    else:
        results = (estimate(jobs, one) for one in pieces)
    with contextlib.closing(results):
        for own, result in zip(groups, results, strict=True):
            found.put(own, result)
            if jobs.run.interrupted:
                break


def _with_workers(
    jobs: "Jobs", estimate: Estimate, pieces: Iterator[Piece], count: int
) -> Generator[Estimates, None, None]:
    """The first pieces run here, and the processor's time for them decides where the others do."""
    seconds: list[float] = []  # of the trials that had anything to do
    for piece in pieces:
        count -= 1
        started = time.thread_time()
        done = _attempt(jobs, estimate, piece)
        if done is None:  # the pieces are long enough to keep all workers busy with blocks
            yield estimate(jobs, piece)
            break
        if done.run.solved or done.run.simulated or jobs.run.longest == 0:
            seconds.append(time.thread_time() - started)
        yield _accepted(jobs, estimate, piece, done)
        if len(seconds) == _TRIALS:
            each = min(seconds)
            if each * count > _WORTH_SENDING and (jobs.run.spread.has_executor or each > _WORTH_A_THREAD):
                yield from _whole(jobs, estimate, pieces, count, each * STEPS_A_SECOND)
            else:
                yield from (_accepted(jobs, estimate, one, _attempt(jobs, estimate, one)) for one in pieces)
    yield from (estimate(jobs, one) for one in pieces)


def _whole(
    jobs: "Jobs", estimate: Estimate, pieces: Iterator[Piece], count: int, work: float
) -> Generator[Estimates, None, None]:
    """The law of jumps, which the first job to draw any paths chooses for all, must be known by now."""
    sent, kept = itertools.tee(piece._replace(work=work) for piece in pieces)
    task = functools.partial(_attempt, jobs.apart(Rationed(_MOST_STEPS)), estimate)
    with contextlib.closing(jobs.run.spread.outcomes(task, sent, count * work)) as outcomes:
        for piece, done in zip(kept, outcomes, strict=True):
            yield _accepted(jobs, estimate, piece, done)


def _attempt(jobs: "Jobs", estimate: Estimate, piece: Piece) -> _Done | None:
    """On one thread, here or on a worker. None if the piece is too long for that, or is refused."""
    own = jobs.apart(Rationed(_MOST_STEPS))
    try:
        return _Done(estimate(own, piece), own.run)
    except (TooLong, KilledSDEError):
        return None


def _accepted(jobs: "Jobs", estimate: Estimate, piece: Piece, done: _Done | None) -> Estimates:
    """An attempt that failed is made again with all workers, which also raises any refusal in its turn."""
    if done is None:
        return estimate(jobs, piece)
    jobs.run.add(done.run)
    jobs.progress.begin(piece.goal.share)
    jobs.progress.update(lambda: (1.0, done.found.mean[-1, 0], done.found.stderr[-1, 0]))
    return done.found
