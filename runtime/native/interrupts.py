"""Keeping Ctrl-C out of LLVM.

LLVM calls back into Python for cached machine code. An exception raised in such a callback is printed and dropped,
and LLVM goes on with code that it never received, which can end in a segmentation fault.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType


@contextlib.contextmanager
def held() -> Iterator[None]:
    """Put off Ctrl-C until the block has ended, and then deliver it."""
    handler = signal.getsignal(signal.SIGINT)
    # Only a handler written in Python can raise, and it runs in the main thread alone.
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    arrivals: list[FrameType | None] = []
    signal.signal(signal.SIGINT, lambda _, frame: arrivals.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if arrivals:
            handler(signal.SIGINT, arrivals[0])
