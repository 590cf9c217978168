"""`killedsde sample`."""

import argparse
from typing import Any

from killedsde.commands.command import Command, show, tell
from killedsde.commands.settings import VALUED, model_of, pick, read_settings, require

_FLAGS = "file", "b", "sigma", "lower", "upper", "reflect", "param", "x0", "T", "seed", "threads"


def _declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--progress", action=argparse.BooleanOptionalAction, help="force the bar on or off")


def _sample(flags: dict[str, Any]) -> int:
    settings = read_settings(flags)
    model = model_of(settings)
    require(settings, "x0", "T", "size")
    draws = model.sample(**pick(settings, "x0", "T", "size", "seed", "threads", "progress"))
    for piece in draws.csv_pieces():
        show(piece.removesuffix("\n"))
    tell(f"{draws.time.size:,} draws, seed {draws.seed}; their distribution function is right to {draws.error:.1e}")
    return 0


SAMPLE = Command(
    "draw how paths end, as CSV",
    {flag: VALUED[flag] for flag in _FLAGS} | {"size": "how many draws; a list of inputs must be as long"},
    _declare,
    _sample,
)
