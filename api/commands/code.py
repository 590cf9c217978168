"""`killedsde source`, `weights` and `cache`: the generated code, what it rests on, and where it is kept."""

import argparse
from typing import Any

from killedsde.commands.command import Command, show
from killedsde.commands.settings import VALUED, declare_quantity, estimator_of, read_settings
from killedsde.runtime.native import store


def _source(flags: dict[str, Any]) -> int:
    show(estimator_of(read_settings(flags)).source.removesuffix("\n"))
    return 0


def _declare_weights(parser: argparse.ArgumentParser) -> None:
    declare_quantity(parser)
    parser.add_argument("--latex", help="as LaTeX", action="store_true")
    parser.add_argument("--substituted", help="with the formulas put in, however long", action="store_true")
    parser.add_argument("--compact", help="in terms of named coefficients, however short", action="store_true")


def _weights(flags: dict[str, Any]) -> int:
    settings = read_settings(flags)
    weights = estimator_of(settings).weights
    substituted = None
    if settings.get("substituted") or settings.get("compact"):
        substituted = bool(settings.get("substituted"))
    show(weights.latex(substituted) if settings.get("latex") else weights.text(substituted))
    return 0


def _declare_cache(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", nargs="?", choices=("show", "clear"), default="show")
    parser.add_argument("--clear", action="store_true", help="the same as clear")


def _cache(flags: dict[str, Any]) -> int:
    if flags.get("clear") or flags["action"] == "clear":
        store.clear()
    entries = store.entries()
    modules = sum(path.suffix == ".py" for path in entries)
    size = sum(map(store.size, entries))
    show(f"{store.folder()}\n{modules} generated modules, {len(entries)} files, {size / 1e6:.1f} MB")
    return 0


SOURCE = Command("print the generated module", VALUED, declare_quantity, _source)
WEIGHTS = Command("print the weights", VALUED, _declare_weights, _weights)
CACHE = Command("show or clear the cache of compiled modules", {}, _declare_cache, _cache)
