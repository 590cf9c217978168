"""`killedsde run`."""

import argparse
import contextlib
import json
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from killedsde.commands.command import Command, show
from killedsde.commands.settings import VALUED, declare_quantity, estimator_of, pick, read_settings, require
from killedsde.display.plotting import pyplot
from killedsde.files import problem_file
from killedsde.runtime.errors import InputError


def _declare(parser: argparse.ArgumentParser) -> None:
    declare_quantity(parser)
    parser.add_argument("--json", help="print the result as JSON", action="store_true")
    parser.add_argument("--csv", help="print the result as CSV", action="store_true")
    parser.add_argument("--progress", action=argparse.BooleanOptionalAction, help="force the bar on or off")
    parser.add_argument("--guide", action=argparse.BooleanOptionalAction, help="--no-guide: the plain chain")


@contextlib.contextmanager
def executor_at(address: str | None) -> Iterator[Executor | None]:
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


def _run(flags: dict[str, Any]) -> int:
    settings = read_settings(flags)
    problem_file.grid(settings)  # first, so that too many points are refused at once
    estimator = estimator_of(settings)
    points = problem_file.grid(settings, estimator.parameters)
    require(settings, "x0", "T")
    if settings.get("json") and settings.get("csv"):
        raise InputError("choose one of --json and --csv")
    plot = checked_plot_path(settings["plot"]) if "plot" in settings else None
    options = pick(settings, *problem_file.NUMBERS, "jumps", "progress", "guide")
    with executor_at(settings.get("scheduler")) as executor:
        result = estimator.run(**points, **options, executor=executor)
    if settings.get("json"):
        show(json.dumps(result.to_dict(), allow_nan=False))
    else:
        show(result.to_csv().rstrip() if settings.get("csv") else result)
    if plot:
        save_plot(result.plot(), plot)
    return 130 if result.interrupted else 0


def checked_plot_path(typed: Any) -> Path:
    """Checked before the run, so that a plot that cannot be drawn wastes none."""
    path = Path(str(typed))
    pyplot().switch_backend("agg")
    formats = pyplot().Figure().canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats or not path.parent.is_dir():
        raise InputError(f"cannot plot to {path}: name a .png, .pdf or .svg file in a folder that exists")
    return path


def save_plot(axes: Any, path: Path) -> None:
    """`axes` may be several, of one figure."""
    figure = np.ravel(axes)[0].figure
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        pyplot().close(figure)


RUN = Command("estimate a quantity", VALUED, _declare, _run)
