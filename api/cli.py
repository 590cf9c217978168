"""The command line. Each subcommand is in `commands`."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from killedsde import __version__
from killedsde.commands.code import CACHE, SOURCE, WEIGHTS
from killedsde.commands.command import tell
from killedsde.commands.fit import FIT
from killedsde.commands.run import RUN
from killedsde.commands.sample import SAMPLE
from killedsde.runtime.errors import InputError, KilledSDEError

_COMMANDS = {
    "run": RUN,
    "sample": SAMPLE,
    "fit": FIT,
    "source": SOURCE,
    "weights": WEIGHTS,
    "cache": CACHE,
}
#: The flags that may be given several times.
_REPEATED = {"param", "wrt", "dates", "shifts", "coupons", "bounds", "start", "by", "conditions", "codes", "where"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="killedsde", description="Unbiased Monte Carlo for a diffusion killed at a barrier.")
    parser.add_argument("--version", action="version", version=f"killedsde {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in _COMMANDS.items():
        own = commands.add_parser(name, help=command.purpose, allow_abbrev=False, argument_default=argparse.SUPPRESS)
        for flag, meaning in command.valued.items():
            own.add_argument(f"--{flag}", help=meaning, action="append" if flag in _REPEATED else "store")
        command.declare(own)
    return parser


def _attach_values(words: Sequence[str]) -> list[str]:
    """--b -x as --b=-x, since argparse would take -x for a flag."""
    valued = {f"--{flag}" for command in _COMMANDS.values() for flag in command.valued}
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in valued and not re.match(r"--\w", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _dispatch(words: Sequence[str]) -> int:
    flags = vars(_parser().parse_args(_attach_values(words)))
    return _COMMANDS[flags.pop("command")].act(flags)


def _allow_any_character(stream: object) -> None:
    """Windows gives pipes and files a code page with no Greek. Only a terminal knows best what it can show."""
    if isinstance(stream, io.TextIOWrapper) and not stream.closed:
        suits = stream.isatty() or stream.encoding.lower().startswith("utf")
        stream.reconfigure(encoding=None if suits else "utf-8", errors="backslashreplace")


def main(argv: Sequence[str] | None = None) -> int:
    """Exits 0, 2 for bad input, 1 for any other refusal, and 130 after Ctrl-C."""
    _allow_any_character(sys.stdout)
    _allow_any_character(sys.stderr)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            return _dispatch(sys.argv[1:] if argv is None else argv)
    except KilledSDEError as error:
        tell(f"killedsde: {error}")
        return 2 if isinstance(error, ValueError) else 1
    except KeyboardInterrupt:
        tell("killedsde: interrupted before there was an estimate")
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
