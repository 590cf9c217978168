"""Work as it travels to another process, which may have another release of killedsde, or none.

An executor is given `pickle.loads` and some bytes, and unpickling those does the work. So a scheduler on the way has
nothing to import, and a worker that cannot import us reports an ordinary error where it would otherwise die.

A task may hold a guide of many megabytes, and an executor has no way to reach each worker once. So a worker keeps its
last tasks, and blocks go out with the task's name alone. A worker that does not know the name says so, and only then do
those blocks go out again with the task itself.
"""

import dataclasses
import pickle
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

from killedsde.runtime.errors import KilledSDEError
from killedsde.runtime.native import store

_REMEDY = "Install the client's release on every worker, and restart the workers."
_ANOTHER_RELEASE = f"a worker has another release of killedsde, so its numbers could be wrong. {_REMEDY}"
_SMALL = 1 << 17  # bytes: such a task goes with every parcel, which is quicker than to ask for it
_MOST_IN_FLIGHT = 1 << 27  # bytes of a larger one's copies, though one may always be on its way
_KEPT = 2  # tasks on a worker
_UNKNOWN_TASK = b""  # a worker's answer

_tasks: dict[str, Callable[[Any], Any]] = {}  # on a worker, by name, the oldest first
_lock = threading.Lock()


class _Call(NamedTuple):
    """Unpickles as the result of `_work`."""

    release: str
    task: bytes
    blocks: bytes
    label: str  # unique, since Dask merges calls that look equal

    def __reduce__(self) -> tuple[Any, ...]:
        return _work, tuple(self)


def _work(release: str, task: bytes, blocks: bytes, label: str) -> bytes | None:
    """On the worker. Other releases call it too, so its name, its arguments and its None must stay as they are."""
    if release != store.RELEASE:
        return None
    run = _known_task(*pickle.loads(task))
    if run is None:
        return _UNKNOWN_TASK
    outcomes = []
    refusal = None
    try:
        for block in pickle.loads(blocks):
            outcomes.append(run(block))
    except KilledSDEError as error:
        refusal = error  # it comes after the outcomes before it, which may be all that the run needs
    return pickle.dumps((outcomes, refusal))


def _known_task(name: str, pickled: bytes | None) -> Callable[[Any], Any] | None:
    with _lock:
        if name not in _tasks and pickled is not None:
            if len(_tasks) == _KEPT:
                del _tasks[next(iter(_tasks))]
            _tasks[name] = pickle.loads(pickled)
        return _tasks.get(name)


class Answer(NamedTuple):
    outcomes: list[Any]
    refusal: KilledSDEError | None  # that cut them short


@dataclasses.dataclass
class Parcel:
    blocks: Sequence[Any]
    future: Future[Any] | None = None  # once it has been sent
    has_task: bool = False  # whether it carries a large task that has not yet arrived
    deliveries: int = 0  # of that task, when it was sent

    @property
    def is_back(self) -> bool:
        return self.future is not None and self.future.done()

    def answer(self) -> bytes:
        assert self.future
        try:
            answer: bytes | None = self.future.result()
        except ImportError as error:
            if "killedsde." in str(error):  # it has the package, with the modules elsewhere
                raise KilledSDEError(_ANOTHER_RELEASE) from error
            raise KilledSDEError(f"a worker cannot import killedsde: {error}. {_REMEDY}") from error
        if answer is None:
            raise KilledSDEError(_ANOTHER_RELEASE)
        return answer

    def cancel(self) -> None:
        if self.future:
            self.future.cancel()


class Courier:
    """Takes the parcels of one task to an executor's workers."""

    def __init__(self, executor: Executor, task: Callable[[Any], Any]) -> None:
        self.task = task
        self._executor = executor
        name = uuid.uuid4().hex
        self._whole = pickle.dumps((name, pickle.dumps(task)))
        self._brief = self._whole if len(self._whole) <= _SMALL else pickle.dumps((name, None))
        self._most_copies = max(_MOST_IN_FLIGHT // len(self._whole), 1)
        self._deliveries = 0
        self._news = threading.Event()  # set when any parcel comes back

    def require_open(self) -> None:
        """Raises if the executor has closed. Dask may then leave its futures waiting for ever, but takes no more."""
        self._executor.submit(int).cancel()

    def first_answer(self, parcels: Sequence[Parcel], patience: float) -> Answer | None:
        """Keep them all on their way until the first is answered. None if no worker is heard for `patience` seconds."""
        while True:
            self._news.clear()
            self._dispatch(parcels)
            if parcels[0].is_back and (answer := parcels[0].answer()) != _UNKNOWN_TASK:
                return Answer(*pickle.loads(answer))
            if not self._news.wait(patience):
                return None

    def _dispatch(self, parcels: Sequence[Parcel]) -> None:
        """Send those that are new, or that met a worker without the task."""
        for parcel in parcels:
            if parcel.has_task and parcel.is_back:
                parcel.has_task = False
                self._deliveries += 1
        # No more copies are out than have arrived, plus two: a few workers need few, and many soon get theirs.
        copies = min(self._most_copies, self._deliveries + 2) - sum(parcel.has_task for parcel in parcels)
        for parcel in parcels:
            if parcel.future is None:
                self._send(parcel, self._brief)
            elif parcel.is_back and parcel.answer() == _UNKNOWN_TASK:
                if parcel.deliveries < self._deliveries:  # more workers have the task by now
                    self._send(parcel, self._brief)
                elif copies > 0:
                    self._send(parcel, self._whole)
                    parcel.has_task = True
                    copies -= 1

    def _send(self, parcel: Parcel, task: bytes) -> None:
        call = _Call(store.RELEASE, task, pickle.dumps(parcel.blocks), uuid.uuid4().hex)
        parcel.future = self._executor.submit(pickle.loads, pickle.dumps(call))
        parcel.deliveries = self._deliveries
        news = self._news  # a future must not keep the task's bytes alive
        parcel.future.add_done_callback(lambda _: news.set())
