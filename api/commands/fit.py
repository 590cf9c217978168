"""`killedsde fit`."""

import argparse
import json
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from killedsde.checking.arguments import one_of, suggestion
from killedsde.checking.parameters import needed
from killedsde.commands.command import Command, show
from killedsde.commands.run import checked_plot_path, executor_at, save_plot
from killedsde.commands.settings import VALUED, model_of, pick, require
from killedsde.diffusion import Diffusion
from killedsde.files import fit_file, problem_file, trial_file
from killedsde.files.trial_file import TrialFile
from killedsde.fitting.chances import absorbing_sides
from killedsde.fitting.columns import RowError
from killedsde.fitting.likelihood import Likelihood
from killedsde.runtime.errors import InputError

_VALUED = {
    "file": "a problem file in TOML or JSON, or a stored fit to repeat; flags override it",
    "trials": "a CSV file with a heading, and a row for each trial",
    **pick(VALUED, "b", "sigma", "lower", "upper", "reflect", "shifts"),
    "param": "NAME=VALUE, once for each fixed parameter: a number, a law, or a table's file",
    "bounds": "NAME=LOW,HIGH, once for each free parameter",
    "start": "NAME=VALUE, a start to try beside the search's own",
    "x0": "where paths start: a number, a formula in parameters, or a law, as uniform:0.4,0.6",
    "delay": "the time that is added to the hitting time: a number, a formula or a law",
    "lapse": "the share of trials that are spread evenly: a number, or a parameter's name",
    "longest": "the time up to which they are spread; by default the largest",
    "by": "NAME=COLUMN: that parameter has a value for each label in the column",
    "time": "the column of times, by default time or rt; rt/1000 divides it",
    "side": "the column of sides, by default side or upper; '' if the sides are not known",
    "codes": "upper=CODE and lower=CODE, for sides that are written in some other way",
    "censored": "the column that is true where a trial had not ended, by default censored",
    "conditions": "NAME=COLUMN, for a condition whose column is headed otherwise",
    "where": "a test that rows must pass, as in 'rt > 0.1'; once for each",
    "decimal": "the decimal mark, . or , if the file leaves that open",
    "climbs": "how many starts to climb from",
    **pick(VALUED, "seed", "threads", "scheduler"),
    "plot": "a file to draw the fit in",
}
_USUAL_HEADINGS = {
    "time": ("time", "rt", "response time", "reaction time"),
    "side": ("side", "upper"),
    "censored": ("censored",),
}


def _declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", help="the problem file (.toml or .json), and the file of trials")
    parser.add_argument("--json", help="print the fit as JSON, with all that repeats it", action="store_true")
    parser.add_argument("--csv", help="print the estimates as CSV", action="store_true")
    parser.add_argument("--quantiles", help="plot quantiles in place of densities", action="store_true")
    parser.add_argument("--progress", action=argparse.BooleanOptionalAction, help="force the bar on or off")


def _settings(flags: dict[str, Any]) -> dict[str, Any]:
    for path in flags.pop("files", []):
        key = "file" if Path(path).suffix.lower() in (".toml", ".json") else "trials"
        if key in flags:
            raise InputError(f"give one problem file and one file of trials, not both {flags[key]} and {path}")
        flags[key] = path
    stored = fit_file.read(flags.pop("file")) if "file" in flags else {}
    flags["params"] = flags.pop("param", [])
    for key in flags.keys() & fit_file.TABLES:
        pairs = [entry.partition("=") for entry in flags[key]]
        for name, equals, _ in pairs:
            if not equals:
                raise InputError(f"{key}: each flag takes NAME=VALUE, not {name!r}")
        flags[key] = {name: value for name, _, value in pairs}
    given = fit_file.interpret(flags)

    if given.keys() & {"json", "csv"}:
        stored = {key: value for key, value in stored.items() if key not in ("json", "csv")}
    # A flag may fix what the file leaves free, or free what it fixes.
    for key, rival in (("params", "bounds"), ("bounds", "params"), ("start", "params")):
        stored[key] = {name: value for name, value in stored.get(key, {}).items() if name not in given.get(rival, {})}
    tables = {key: stored.get(key, {}) | given.get(key, {}) for key in fit_file.TABLES}
    return stored | given | tables


def _likelihood(settings: dict[str, Any]) -> Likelihood:
    model = model_of(settings)
    options = pick(settings, "x0", "delay", "lapse", "longest", "by")
    if isinstance(stored := settings["trials"], Mapping):
        for key in ("where", "time", "side", "censored", "codes", "conditions"):
            if settings.get(key):
                raise InputError(f"{key} is for a file of trials, and a stored fit holds the trials themselves")
        columns: dict[str, Any] = {key: stored.get(key) for key in (*_USUAL_HEADINGS, "conditions")}
        return Likelihood(model, **columns, **options)
    try:
        file, columns = _read(model, settings)
    except InputError as error:
        raise InputError(f"{settings['trials']}: {error}") from None
    try:
        return Likelihood(model, **columns, **options)
    except RowError as error:
        raise InputError(f"{settings['trials']}: line {file.rows[error.row][0].line}: {error.problem}") from None


def _read(model: Diffusion, settings: dict[str, Any]) -> tuple[TrialFile, dict[str, Any]]:
    """The file's rows that are kept, and their columns as `Likelihood` takes them."""
    heading, divisor = _time_column(settings.get("time", ""))
    time_names = [heading] if heading else _USUAL_HEADINGS["time"]
    file = trial_file.load(settings["trials"], time_names, settings.get("decimal"))
    for test in settings.get("where", ()):
        file = file.where(test)

    heading = heading or _usual(file, "time")
    if divisor is None and file.unit(heading) == "ms":
        raise InputError(
            f"the times are in milliseconds. For a model in seconds give time as '{heading}/1000', and for "
            f"one in milliseconds as '{heading}/1'"
        )
    times = [time / (divisor or 1) if isinstance(time, float) else time for time in file.values(heading)]
    columns = {"time": times, "conditions": _conditions(file, model, settings)}
    if censored := settings.get("censored", _usual(file, "censored")):
        columns["censored"] = file.values(censored)
    if side := settings.get("side", _usual(file, "side")):
        columns["side"] = file.sides(side, settings["codes"]) if settings["codes"] else file.values(side)
    elif "side" not in settings and len(absorbing_sides(model)) > 1:
        headings = ", ".join(cell.text for cell in file.heading if cell.text)
        raise InputError(f"which column has the sides? Name it as side, or give '' if none has. They are: {headings}")
    return file, columns


def _time_column(text: str) -> tuple[str, float | None]:
    """Its heading, and what it is to be divided by."""
    heading, _, typed = text.rpartition("/")
    try:
        divisor = float(typed)
    except ValueError:
        return text, None
    if not heading:
        return text, None
    if not 0 < divisor < math.inf:
        raise InputError(f"time may be divided by a positive number, not by {typed}")
    return heading.strip(), divisor


def _usual(file: TrialFile, key: str) -> str:
    """The heading of the column that goes by a usual name, or "" if there is none."""
    found = [name for name in _USUAL_HEADINGS[key] if file.find(name) is not None]
    if len(found) > 1:
        raise InputError(f"it has columns for both {found[0]!r} and {found[1]!r}. Name the right one as {key}")
    return found[0] if found else ""


def _conditions(file: TrialFile, model: Diffusion, settings: dict[str, Any]) -> dict[str, Any]:
    """The columns that `by` names, and those for the names in formulas that have neither bounds nor a value."""
    formulas = problem_file.formulas_in(pick(settings, "b", "sigma", "lower", "upper", "shifts"))
    names = [name for parsed in formulas for name in parsed.names]
    names = needed(names, pick(settings, "x0", "delay", "lapse").values(), model.params)
    labelled = [column for columns in settings["by"].values() for column in columns]
    headings = settings["conditions"]
    for name in headings:
        one_of("condition", name, [*names, *labelled])
    found = {name: file.labels(headings.get(name, name)) for name in labelled}
    parameters = {name.partition("[")[0] for name in (*settings["bounds"], *model.params)}
    for name in names:
        if name in model.params and any(cell.text == name for cell in file.heading):
            raise InputError(f"{name!r} has a value under params, and a column too. Take one of them away")
        if name in headings or name not in parameters:
            if name not in headings and file.find(name) is None:
                hint = suggestion(name, [*parameters, *(cell.text for cell in file.heading)])
                raise InputError(f"{name!r} has no bounds, no value under params, and no column.{hint}")
            found[name] = file.values(headings.get(name, name))
    return found


def _fit(flags: dict[str, Any]) -> int:
    is_quantiles = flags.pop("quantiles", False)
    flagged = [entry.partition("=")[0].strip() for entry in flags.get("param", [])]
    settings = _settings(flags)
    require(settings, "trials", "x0")
    if settings.get("json") and settings.get("csv"):
        raise InputError("choose one of --json and --csv")
    plot = checked_plot_path(settings["plot"]) if "plot" in settings else None
    likelihood = _likelihood(settings)
    likelihood.names.require_known("--param", flagged, {})
    if likelihood.trials.hint_on_units and "/" not in settings.get("time", ""):
        warnings.warn(f"{likelihood.trials.hint_on_units.strip()} Here that is time = 'COLUMN/1000'.", stacklevel=1)
    options = pick(settings, "start", "seed", "climbs", "threads", "progress")
    with executor_at(settings.get("scheduler")) as executor:
        fit = likelihood.fit(settings["bounds"], **options, executor=executor)
    if settings.get("json"):
        show(json.dumps(fit.to_dict(), allow_nan=False))
    else:
        show(fit.to_csv().rstrip() if settings.get("csv") else fit)
    if plot:
        save_plot(fit.plot(kind="quantiles" if is_quantiles else "densities"), plot)
    return 130 if fit.interrupted else 0


FIT = Command("fit a model to trials", _VALUED, _declare, _fit)
