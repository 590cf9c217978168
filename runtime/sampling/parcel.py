"""Work as it travels to another process, which may have another release of killedsde, or none.

An executor is given `pickle.loads` and some bytes, and unpickling those does the work. So a scheduler on the way has
nothing to import, and a worker that cannot import us reports an ordinary error where it would otherwise die.
"""

import pickle
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

from killedsde.runtime.errors import KilledSDEError
from killedsde.runtime.native import store

_REMEDY = "Install the client's release on every worker, and restart the workers."
_ANOTHER_RELEASE = f"a worker has another release of killedsde, so its numbers could be wrong. {_REMEDY}"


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
    run, outcomes, refusal = pickle.loads(task), [], None
    try:
        for block in pickle.loads(blocks):
            outcomes.append(run(block))
    except KilledSDEError as error:
        refusal = error  # it comes after the outcomes before it, which may be all that the run needs
    return pickle.dumps((outcomes, refusal))


def sender(executor: Executor, task: Callable[[Any], Any]) -> Callable[[Sequence[Any]], Future[Any]]:
    """A function that sends blocks for this task to be run on."""
    packed = pickle.dumps(task)

    def send(blocks: Sequence[Any]) -> Future[Any]:
        call = _Call(store.RELEASE, packed, pickle.dumps(blocks), uuid.uuid4().hex)
        return executor.submit(pickle.loads, pickle.dumps(call))

    return send


def receive(future: Future[Any]) -> tuple[list[Any], KilledSDEError | None]:
    """The outcomes of the blocks that were sent, and the refusal that cut them short, if one did."""
    try:
        answer = future.result()
    except ImportError as error:
        if "killedsde." in str(error):  # it has the package, with the modules elsewhere
            raise KilledSDEError(_ANOTHER_RELEASE) from error
        raise KilledSDEError(f"a worker cannot import killedsde: {error}. {_REMEDY}") from error
    if answer is None:
        raise KilledSDEError(_ANOTHER_RELEASE)
    outcomes, refusal = pickle.loads(answer)
    return outcomes, refusal
