"""The command line: run, source, weights and cache."""

import argparse
import contextlib
import errno
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from killedsde import Diffusion, Estimator, __version__
from killedsde.checking.arguments import suggestion
from killedsde.display.plotting import pyplot
from killedsde.files import problem_file
from killedsde.runtime.errors import InputError, KilledSDEError
from killedsde.runtime.native import store
from killedsde.symbolic.language.tokens import plain_name
from killedsde.symbolic.quantities import QUANTITIES, kind

_LISTS = "a number, a list 90,100,110 or a range start:stop:count"
_VALUED = {
    "file": "a problem file in TOML or JSON, or a JSON result to repeat; flags override it",
    "b": "the drift, a formula in x, t and parameters",
    "sigma": "the volatility",
    "lower": "the lower barrier, a number or a formula in t",
    "upper": "the upper barrier",
    "reflect": "lower, upper or both: that barrier is a wall, and turns paths back",
    "dates": f"the only times at which barriers are checked: {_LISTS}; or upper=TIMES, for that one alone",
    "shifts": "TIMES=FORMULA, once for each: what the state becomes at those times, as in 0.5=x-2",
    "coupons": "TIMES=FORMULA, once for each: what is paid at those times if the path is alive",
    "discount": "the discount rate",
    "f": "the payoff, for value, delta, gamma, theta and mean_slope",
    "rebate": "what is paid at the hit",
    "running": "what is paid per unit of time while alive",
    "knock": "out, or in: f is paid only if a barrier was met",
    "wrt": "the parameter to differentiate in, or a list r,v",
    "side": "lower, upper or both, for hitting_density",
    "scheme": "auto, lamperti or reflection",
    "param": f"NAME=VALUE, once for each parameter: {_LISTS}; or a table, as vol.csv or vol.csv:between=step",
    "x0": f"the start: {_LISTS}",
    "T": f"the horizon, which may be inf: {_LISTS}",
    "z": f"where to take a density: {_LISTS}",
    "paths": "how many paths; with --tol or --rtol, the ceiling; 0 for the guide's figure alone",
    "tol": "the standard error to reach",
    "rtol": "the same, as a share of each value",
    "seed": "a whole number; the same seed gives the same result",
    "jumps": "exponential:RATE or beta:A,B,SCALE; by default a pilot run chooses",
    "threads": "how many threads; by default, one for each core",
    "scheduler": "the address of a Dask scheduler to run on",
    "plot": "a file to draw the result in",
}
_REPEATED = "param", "wrt", "dates", "shifts", "coupons"
_COMMANDS = {
    "run": ("estimate a quantity", {"json": "print the result as JSON", "csv": "print the result as CSV"}),
    "source": ("print the generated module", {}),
    "weights": (
        "print the weights",
        {
            "latex": "as LaTeX",
            "substituted": "with the formulas put in, however long",
            "compact": "in terms of named coefficients, however short",
        },
    ),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="killedsde", description="Unbiased Monte Carlo for a diffusion killed at a barrier.")
    parser.add_argument("--version", action="version", version=f"killedsde {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (purpose, switches) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, allow_abbrev=False, argument_default=argparse.SUPPRESS)
        command.add_argument("quantity", nargs="?", help=", ".join(QUANTITIES))
        for flag, meaning in _VALUED.items():
            command.add_argument(f"--{flag}", help=meaning, action="append" if flag in _REPEATED else "store")
        for flag, meaning in switches.items():
            command.add_argument(f"--{flag}", help=meaning, action="store_true")
        if name == "run":
            command.add_argument("--progress", action=argparse.BooleanOptionalAction, help="force the bar on or off")
            command.add_argument("--guide", action=argparse.BooleanOptionalAction, help="--no-guide: the plain chain")
    cache = commands.add_parser("cache", help="show or clear the cache of compiled modules")
    cache.add_argument("action", nargs="?", choices=("show", "clear"), default="show")
    cache.add_argument("--clear", action="store_true", help="the same as clear")
    return parser


def _attach_values(words: Sequence[str]) -> list[str]:
    """--b -x as --b=-x, since argparse would take -x for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1].startswith("--") and joined[-1][2:] in _VALUED and not re.match(r"--\w", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _settings(flags: dict[str, Any]) -> dict[str, Any]:
    pairs = [pair.partition("=") for pair in flags.pop("param", [])]
    for name, equals, _ in pairs:
        if not equals:
            raise InputError(f"--param takes NAME=VALUE, not {name!r}")
    if "wrt" in flags:
        flags["wrt"] = ",".join(flags["wrt"])
    stored = problem_file.read(flags.pop("file")) if "file" in flags else {}
    given = problem_file.interpret(flags | {"params": {name: value for name, _, value in pairs}})
    _check_names(stored | given, given["params"])
    quantity = given.get("quantity", stored.get("quantity"))
    # One file may serve several quantities, so what this one has no use for is left out.
    if quantity in QUANTITIES:
        unused = {key for name in QUANTITIES for key in kind(name).takes} - kind(quantity).takes
        stored = {key: value for key, value in stored.items() if key not in unused}
    for rivals in ({"json", "csv"}, {"tol", "rtol"}):  # a flag for either overrides both
        if given.keys() & rivals:
            stored = {key: value for key, value in stored.items() if key not in rivals}
    return stored | given | {"params": stored.get("params", {}) | given["params"]}


def _check_names(settings: dict[str, Any], flagged: dict[str, Any]) -> None:
    """A misspelt --param would otherwise leave the file's value in force, in silence."""
    known = [name for parsed in problem_file.formulas_in(settings) for name in parsed.names]
    for name in flagged:
        if plain_name(name) not in known:
            warnings.warn(f"parameter {name!r} is in no formula.{suggestion(name, known)}", stacklevel=1)


def _pick(settings: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: settings[key] for key in keys if key in settings}


def _require(settings: dict[str, Any], *keys: str) -> None:
    for key in keys:
        if key not in settings:
            how = f"name one of {', '.join(QUANTITIES)}" if key == "quantity" else f"give --{key}"
            raise InputError(f"{key} is missing: {how}, or put it in a problem file.")


@contextlib.contextmanager
def _executor(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install killedsde's extra [dask]") from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client.get_executor()


def _show(text: object) -> None:
    """All results are printed here, where a fault can be nothing but the stream's."""
    try:
        print(text, flush=True)
    except OSError as error:
        if error.errno == errno.EINVAL:  # what Windows calls a closed pipe
            raise BrokenPipeError from None
        raise


def _tell(message: str) -> None:
    """With no standard error, `print` would write among the results."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):  # it is closed
            print(message, file=sys.stderr)


def _estimator(settings: dict[str, Any]) -> Estimator:
    model = _pick(settings, "b", "sigma", "lower", "upper", "discount", "params", "reflect", "dates", "shifts")
    asked = _pick(settings, "quantity", "f", "scheme", "rebate", "side", "wrt", "knock", "running", "coupons")
    return Diffusion(**model).compile(**asked)


def _run(settings: dict[str, Any]) -> int:
    problem_file.grid(settings)  # first, so that too many points are refused at once
    estimator = _estimator(settings)
    points = problem_file.grid(settings, estimator.parameters)
    _require(settings, "x0", "T")
    if settings.get("json") and settings.get("csv"):
        raise InputError("choose one of --json and --csv")
    axes = _axes(Path(str(settings["plot"]))) if "plot" in settings else None
    options = _pick(settings, *problem_file.NUMBERS, "jumps", "progress", "guide")
    with _executor(settings.get("scheduler")) as executor:
        result = estimator.run(**points, **options, executor=executor)
    if settings.get("json"):
        _show(json.dumps(result.to_dict(), allow_nan=False))
    else:
        _show(result.to_csv().rstrip() if settings.get("csv") else result)
    if axes is not None:
        try:
            result.plot(axes).figure.savefig(settings["plot"], dpi=150)
        except OSError as error:
            raise InputError(f"cannot write {settings['plot']}: {error.strerror}") from None
    return 130 if result.interrupted else 0


def _axes(path: Path) -> Any:
    """Made before the run, so that a plot that cannot be drawn wastes none."""
    pyplot().switch_backend("agg")
    figure, axes = pyplot().subplots(layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes() or not path.parent.is_dir():
        raise InputError(f"cannot plot to {path}: name a .png, .pdf or .svg file in a folder that exists")
    return axes


def _cache(clear: bool) -> None:
    if clear:
        store.clear()
    entries = store.entries()
    modules, size = sum(path.suffix == ".py" for path in entries), sum(map(store.size, entries))
    _show(f"{store.folder()}\n{modules} generated modules, {len(entries)} files, {size / 1e6:.1f} MB")


def _dispatch(words: Sequence[str]) -> int:
    flags = vars(_parser().parse_args(_attach_values(words)))
    command = flags.pop("command")
    if command == "cache":
        _cache(flags["clear"] or flags["action"] == "clear")
        return 0
    settings = _settings(flags)
    _require(settings, "quantity", "b", "sigma")
    if command == "run":
        return _run(settings)
    estimator = _estimator(settings)
    if command == "source":
        _show(estimator.source.removesuffix("\n"))
    else:
        substituted = True if settings.get("substituted") else False if settings.get("compact") else None
        _show((estimator.weights.latex if settings.get("latex") else estimator.weights.text)(substituted))
    return 0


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
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            return _dispatch(sys.argv[1:] if argv is None else argv)
    except KilledSDEError as error:
        _tell(f"killedsde: {error}")
        return 2 if isinstance(error, ValueError) else 1
    except KeyboardInterrupt:
        _tell("killedsde: interrupted before there was an estimate")
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
