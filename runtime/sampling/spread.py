"""Running blocks on threads or on an executor, and handing back their outcomes in order.

Outcomes come block by block, so neither where blocks run nor how they are bundled ever changes a bit.
"""

import collections
import itertools
import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

from killedsde.runtime.errors import KilledSDEError
from killedsde.runtime.sampling import parcel

_WORTH_THREADS = 3e5  # steps; fewer are done before a pool has started
_BUNDLES = 64  # to a run, so that workers of uneven speed finish together
_LEAST_BUNDLE, _MOST_BUNDLE = 1e6, 1e8  # steps: more than sending it costs, and seconds at most to lose or wait for
_LEAST_OUT, _MOST_OUT = 4, 512  # bundles at a time: a run may outlast its forecast, and each one holds memory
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
        self._threads, self._executor = threads, executor
        self._said_waiting = False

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
        bundles, send = _bundles(blocks, size), parcel.sender(executor, task)
        taken: collections.deque[list[Block]] = collections.deque()
        futures: collections.deque[Future[Any]] = collections.deque()
        try:
            while True:
                taken.extend(itertools.islice(bundles, ahead - len(taken)))
                if not taken:
                    return []
                try:
                    futures.extend(map(send, itertools.islice(taken, len(futures), None)))
                    self._wait(futures[0])
                    outcomes, refusal = parcel.receive(futures[0])
                except KilledSDEError:
                    raise
                except Exception as error:
                    # Each kind of executor has its own errors. If it was the task's, it will come again on threads.
                    self._give_up(error)
                    return list(itertools.chain(*taken))
                yield from outcomes
                if refusal is not None:
                    raise refusal
                taken.popleft()
                futures.popleft()
        finally:
            for future in futures:
                future.cancel()

    def _wait(self, future: Future[Any]) -> None:
        """This is logged: a warning would come only with the result, and is about the estimate."""
        if not self._said_waiting:
            try:
                future.exception(_PATIENCE)
            except TimeoutError:
                self._said_waiting = True
                logging.getLogger("killedsde").warning(
                    "killedsde is waiting for workers: no answer in %g s. A new worker has to compile first. "
                    "If the cluster has none, start some, or stop with Ctrl-C.",
                    _PATIENCE,
                )

    def _give_up(self, error: Exception) -> None:
        self._executor = None
        self.warnings.append(
            f"The executor broke ({type(error).__name__}), so local threads finished the run. The result is the same."
        )


def _bundles(blocks: Iterator[Block], work: float) -> Iterator[list[Block]]:
    bundle, size = [], 0.0
    for block in blocks:
        bundle.append(block)
        size += block.work
        if size >= work:
            yield bundle
            bundle, size = [], 0.0
    if bundle:
        yield bundle
