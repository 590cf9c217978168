"""What a subcommand is, and how it prints."""

import argparse
import contextlib
import errno
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Command(NamedTuple):
    purpose: str
    valued: Mapping[str, str]  # the flags that take a value, and what they mean
    declare: Callable[[argparse.ArgumentParser], None]  # adds its other arguments
    act: Callable[[dict[str, Any]], int]  # takes the flags that were given, and returns the exit code


def show(text: object) -> None:
    """All results are printed here, where a fault can be nothing but the stream's."""
    try:
        print(text, flush=True)
    except OSError as error:
        if error.errno == errno.EINVAL:  # what Windows calls a closed pipe
            raise BrokenPipeError from None
        raise


def tell(message: str) -> None:
    """With no standard error, `print` would write among the results."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):  # it is closed
            print(message, file=sys.stderr)
