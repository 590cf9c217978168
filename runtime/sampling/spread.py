"""Running blocks on threads or on an executor, and handing back their outcomes in order.

Outcomes are merged block by block, so how blocks are bundled into tasks never changes a bit.
"""

import collections
import contextlib
import itertools
import os
import uuid
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor

from killedsde.runtime.sampling.chunks import Block, Job, Outcome

#: Runs a bundle of blocks. It must pickle. The text is unique, since Dask merges calls that look equal.
Task = Callable[[Job, list[Block], str], list[Outcome]]

_WORTH_THREADS = 3e5  # steps


def all_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _bundles(blocks: Iterator[Block], paths: float) -> Iterator[list[Block]]:
    bundle, size = [], 0
    for block in blocks:
        bundle.append(block)
        size += block.paths
        if size >= paths:
            yield bundle
            bundle, size = [], 0
    if bundle:
        yield bundle


class Spread:
    def __init__(self, task: Task, threads: int, executor: Executor | None) -> None:
        self.task, self.threads, self.executor = task, threads, executor
        self.broke = False  # the executor did, and threads took over

    def outcomes(self, job: Job, blocks: Iterator[Block], expected_paths: float) -> Generator[Outcome, None, None]:
        """Closing the generator cancels what is still queued."""
        work = expected_paths * job.cost
        if self.executor is not None and not self.broke:
            size = min(max(work / 64, 1e6), 1e8)
            ahead = int(min(max(work / size + 2, 4), 512))
            left = yield from self._submit(self.executor, job, _bundles(blocks, size / job.cost), ahead)
            self.broke, blocks = bool(left), itertools.chain(*left, blocks)
        if self.threads == 1 or work < _WORTH_THREADS:
            for block in blocks:
                yield from self.task(job, [block], "")
            return
        pool = ThreadPoolExecutor(self.threads, thread_name_prefix="killedsde")
        try:
            yield from self._submit(pool, job, _bundles(blocks, 1), 2 * self.threads)
        finally:
            pool.shutdown(wait=False)

    def _submit(
        self, executor: Executor, job: Job, bundles: Iterator[list[Block]], ahead: int
    ) -> Generator[Outcome, None, list[list[Block]]]:
        """Returns the bundles that were taken and not done, which is none unless the executor breaks."""
        taken: collections.deque[list[Block]] = collections.deque()
        futures: collections.deque[Future[list[Outcome]]] = collections.deque()
        try:
            with contextlib.suppress(BrokenExecutor):
                while True:
                    for bundle in itertools.islice(bundles, ahead - len(taken)):
                        taken.append(bundle)
                        futures.append(executor.submit(self.task, job, bundle, uuid.uuid4().hex))
                    if not taken:
                        break
                    yield from futures[0].result()
                    taken.popleft()
                    futures.popleft()
            return list(taken)
        finally:
            for future in futures:
                future.cancel()
