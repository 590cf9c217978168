"""Running blocks on threads or on an executor, and handing back their outcomes in order.

Outcomes come block by block, so neither where blocks run nor how they are bundled ever changes a bit.
"""

import collections
import itertools
import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Protocol, TypeVar

from killedsde.runtime.errors import KilledSDEError
from killedsde.runtime.sampling.parcel import Answer, Courier, Parcel

#: Work is counted in steps. About so many of the quickest take a second.
STEPS_A_SECOND = 1e7
_WORTH_THREADS = 3e5  # steps; fewer are done before a pool has started
_BUNDLES = 64  # to a run, so that workers of uneven speed finish together
_LEAST_BUNDLE = 1e6  # steps: more than sending it costs
_MOST_BUNDLE = 1e8  # and seconds at most to lose or to wait for
_LEAST_OUT = 4  # bundles at a time, since a run may outlast its forecast
_MOST_OUT = 512  # each one holds memory
_PATIENCE = 10.0  # seconds; longer than a bundle takes


class Work(Protocol):
    @property
    def work(self) -> float:
        """In steps."""


Block = TypeVar("Block", bound=Work)
Outcome = TypeVar("Outcome")


class Spread:
    """One run's workers. An executor that breaks is not used again, and `warnings` says so."""

    def __init__(self, threads: int, executor: Executor | None) -> None:
        self.warnings: list[str] = []
        self._threads = threads
        self._executor = executor
        self._courier: Courier | None = None  # of the last task, which may come again with more blocks
        self._said_waiting = False

    @property
    def has_executor(self) -> bool:
        return self._executor is not None

    @property
    def has_workers(self) -> bool:
        return self._threads > 1 or self.has_executor

    def outcomes(
        self, task: Callable[[Block], Outcome], blocks: Iterable[Block], work: float
    ) -> Generator[Outcome, None, None]:
        """`task(block)` for each block, in order. Closing the generator cancels what is still queued.

        The task is pure, and it, its blocks and its outcomes pickle. `work` is about how many steps will be
        wanted in all. Blocks are taken ahead of need, and may be endless.
        """
        blocks = iter(blocks)
        if self._executor is not None:
            left = yield from self._on_executor(self._executor, task, blocks, work)
            if not left:
                return
            blocks = itertools.chain(left, blocks)
        if self._threads == 1 or work < _WORTH_THREADS:
            yield from map(task, blocks)
        else:
            yield from self._on_threads(task, blocks)

    def _on_threads(self, task: Callable[[Block], Outcome], blocks: Iterator[Block]) -> Iterator[Outcome]:
        pool = ThreadPoolExecutor(self._threads, thread_name_prefix="killedsde")
        futures: collections.deque[Future[Outcome]] = collections.deque()
        try:
            while True:
                wanted = 2 * self._threads - len(futures)  # one running and one ready for each
                futures.extend(pool.submit(task, block) for block in itertools.islice(blocks, wanted))
                if not futures:
                    return
                yield futures.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _on_executor(
        self, executor: Executor, task: Callable[[Block], Outcome], blocks: Iterator[Block], work: float
    ) -> Generator[Outcome, None, list[Block]]:
        """Returns the blocks that were taken and not done, which is none unless the executor breaks."""
        size = min(max(work / _BUNDLES, _LEAST_BUNDLE), _MOST_BUNDLE)
        ahead = int(min(max(work / size + 2, _LEAST_OUT), _MOST_OUT))
        bundles = _bundles(blocks, size)
        if self._courier is None or self._courier.task is not task:
            self._courier = Courier(executor, task)
        courier = self._courier
        parcels: collections.deque[Parcel] = collections.deque()
        try:
            while True:
                parcels.extend(map(Parcel, itertools.islice(bundles, ahead - len(parcels))))
                if not parcels:
                    return []
                try:
                    outcomes, refusal = self._first_answer(courier, parcels)
                except KilledSDEError:
                    raise
                except Exception as error:
                    # Each kind of executor has its own errors. If it was the task's, it will come again on threads.
                    self._give_up(error)
                    return [block for parcel in parcels for block in parcel.blocks]
                yield from outcomes
                if refusal is not None:
                    raise refusal
                parcels.popleft()
        finally:
            for parcel in parcels:
                parcel.cancel()

    def _first_answer(self, courier: Courier, parcels: collections.deque[Parcel]) -> Answer:
        """A long wait is logged: a warning would come only with the result, and is about the estimate."""
        while (answer := courier.first_answer(parcels, _PATIENCE)) is None:
            if not self._said_waiting:
                self._said_waiting = True
                logging.getLogger("killedsde").warning(
                    "killedsde is waiting for workers: no answer in %g s. A new worker has to compile first. "
                    "If the cluster has none, start some, or stop with Ctrl-C.",
                    _PATIENCE,
                )
            courier.require_open()
        return answer

    def _give_up(self, error: Exception) -> None:
        self._executor = None
        self.warnings.append(
            f"The executor broke ({type(error).__name__}), so local threads finished the run. The result is the same."
        )


class TooLong(Exception):
    """A `Rationed` spread was asked for more than its steps."""


class Rationed(Spread):
    """One thread, for a job that nobody can interrupt. It declines work that would take it past so many steps."""

    def __init__(self, steps: float) -> None:
        super().__init__(1, None)
        self._left = steps

    def outcomes(
        self, task: Callable[[Block], Outcome], blocks: Iterable[Block], work: float
    ) -> Generator[Outcome, None, None]:
        self._left -= work
        if self._left < 0:
            raise TooLong
        return super().outcomes(task, blocks, work)


def _bundles(blocks: Iterator[Block], work: float) -> Iterator[list[Block]]:
    bundle = []
    size = 0.0
    for block in blocks:
        bundle.append(block)
        size += block.work
        if size >= work:
            yield bundle
            bundle = []
            size = 0.0
    if bundle:
        yield bundle
