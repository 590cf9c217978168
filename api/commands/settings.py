"""The flags that describe a problem, and how they join those of a problem file."""

import argparse
import warnings
from typing import Any

from killedsde import laws
from killedsde.checking.arguments import suggestion
from killedsde.diffusion import Diffusion
from killedsde.estimator import Estimator
from killedsde.files import problem_file, system_file
from killedsde.runtime.errors import InputError
from killedsde.symbolic.language.tokens import plain_name
from killedsde.symbolic.quantities import QUANTITIES, kind
from killedsde.system import System

LISTS = "a number, a list 90,100,110 or a range start:stop:count"
VALUED = {
    "file": "a problem file in TOML or JSON, or a JSON result to repeat; flags override it",
    "b": "the drift, a formula in x, t and parameters; or for several factors, as in 'A=r*A; B=r*B'",
    "sigma": "the volatility",
    "lower": "the lower barrier, a number or a formula in t",
    "upper": "the upper barrier",
    "correlation": "of several factors: a number or a parameter for all pairs, or a matrix [[1, 0.5], [0.5, 1]]",
    "reflect": "lower, upper or both: that barrier is a wall, and turns paths back",
    "dates": f"the only times at which barriers are checked: {LISTS}; or upper=TIMES, for that one alone",
    "shifts": "TIMES=FORMULA, once for each: what the state becomes at those times, as in 0.5=x-2",
    "coupons": "TIMES=FORMULA, once for each: what is paid at those times if the path is alive",
    "discount": "the discount rate",
    "f": "the payoff, for value, delta, gamma, theta and mean_slope",
    "rebate": "what is paid at the hit",
    "running": "what is paid per unit of time while alive",
    "knock": "out, or in: f is paid only if a barrier was met",
    "wrt": "the parameter to differentiate in, or a list r,v",
    "side": "lower, upper or both, for hitting_density and hitting_probability",
    "scheme": "auto, lamperti or reflection",
    "param": f"NAME=VALUE, once for each parameter: {LISTS}; a law; or a table, as vol.csv:between=step",
    "x0": f"the start: {LISTS}; a formula in parameters; or a law, as uniform:0.4,0.6",
    "T": f"the horizon, which may be inf: {LISTS}; a formula; or a law, as normal:mu,0.1",
    "z": f"where to take a density: {LISTS}",
    "paths": "how many paths; with --tol or --rtol, the ceiling; 0 for the guide's figure alone",
    "tol": "the standard error to reach",
    "rtol": "the same, as a share of each value",
    "seed": "a whole number; the same seed gives the same result",
    "jumps": "exponential:RATE or beta:A,B,SCALE; by default a pilot run chooses",
    "threads": "how many threads; by default, one for each core",
    "scheduler": "the address of a Dask scheduler to run on",
    "plot": "a file to draw the result in",
}


def declare_quantity(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("quantity", nargs="?", help=", ".join(QUANTITIES))


def read_settings(flags: dict[str, Any]) -> dict[str, Any]:
    pairs = [pair.partition("=") for pair in flags.pop("param", [])]
    for name, equals, _ in pairs:
        if not equals:
            raise InputError(f"--param takes NAME=VALUE, not {name!r}")
    if "wrt" in flags:
        flags["wrt"] = ",".join(flags["wrt"])
    stored = problem_file.read(flags.pop("file")) if "file" in flags else {}
    given = problem_file.interpret(flags | {"params": {name: value for name, _, value in pairs}})
    params = stored.get("params", {}) | given["params"]
    _check_names(stored | given | system_file.merged(stored, given) | {"params": params}, given["params"])
    quantity = given.get("quantity", stored.get("quantity"))
    # One file may serve several quantities, so what this one has no use for is left out.
    if quantity in QUANTITIES:
        unused = {key for name in QUANTITIES for key in kind(name).takes} - kind(quantity).takes
        stored = {key: value for key, value in stored.items() if key not in unused}
    for rivals in ({"json", "csv"}, {"tol", "rtol"}):  # a flag for either overrides both
        if given.keys() & rivals:
            stored = {key: value for key, value in stored.items() if key not in rivals}
    return stored | given | system_file.merged(stored, given) | {"params": params}


def _check_names(settings: dict[str, Any], flagged: dict[str, Any]) -> None:
    """A misspelt --param would otherwise leave the file's value in force, in silence."""
    known = [name for parsed in problem_file.formulas_in(settings) for name in parsed.names]
    inputs = [*pick(settings, "x0", "T").values(), *settings["params"].values()]
    known += [name for value in inputs for name in laws.names_in(value)]
    for name in flagged:
        if plain_name(name) not in known:
            warnings.warn(f"parameter {name!r} is in no formula.{suggestion(name, known)}", stacklevel=1)


def pick(settings: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: settings[key] for key in keys if key in settings}


def require(settings: dict[str, Any], *keys: str) -> None:
    for key in keys:
        if key not in settings:
            how = f"name one of {', '.join(QUANTITIES)}" if key == "quantity" else f"give --{key}"
            raise InputError(f"{key} is missing: {how}, or put it in a problem file.")


def model_of(settings: dict[str, Any]) -> Diffusion:
    require(settings, "b", "sigma")
    if system_file.is_system(settings) or "correlation" in settings:
        raise InputError("this takes one factor, so b must be one formula, and there can be no correlation")
    keys = "b", "sigma", "lower", "upper", "discount", "params", "reflect", "dates", "shifts"
    return Diffusion(**pick(settings, *keys))


def _system_of(settings: dict[str, Any]) -> System:
    require(settings, "sigma")
    keys = "b", "sigma", "correlation", "lower", "upper", "discount", "params", "reflect", "dates", "shifts"
    return System(**pick(settings, *keys))


def estimator_of(settings: dict[str, Any]) -> Estimator:
    require(settings, "quantity")
    wanted = pick(settings, "quantity", "f", "scheme", "rebate", "side", "wrt", "knock", "running", "coupons")
    model = _system_of(settings) if system_file.is_system(settings) else model_of(settings)
    return model.compile(**wanted)
