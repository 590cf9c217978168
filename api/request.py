"""What a user asks to have compiled: checked, and turned into a problem and its source."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import sympy as sp

from killedsde.arguments import STATE_NAMES, one_of, refuse_missing
from killedsde.codegen.emit import emit
from killedsde.runtime.errors import InputError
from killedsde.runtime.native import store
from killedsde.symbolic import inputs
from killedsde.symbolic.parser import Parsed, T, X, parse
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.program import SCHEMES, derive
from killedsde.symbolic.quantities import QUANTITIES
from killedsde.symbolic.text import as_text

#: The inputs that only some quantities have a use for.
USED_BY = {
    "f": ("value", "delta", "mean_slope"),
    "discount": ("value", "delta", "mean_slope"),
    "rebate": ("value", "delta"),
    "z": ("density", "density_dx", "density_dz"),
    "side": ("hitting_density",),
}
_BARRIERS = {"lower": inputs.LOWER, "upper": inputs.UPPER}


def read_formulas(texts: Mapping[str, str]) -> dict[str, Parsed]:
    formulas = {role: parse(role, text) for role, text in texts.items()}
    for side in _BARRIERS.keys() & formulas.keys():
        if formulas[side].expression.has(X):
            raise InputError(f"the {side} barrier may depend on t and on parameters, but not on the state x")
    if formulas["sigma"].expression == 0:
        raise InputError("sigma is zero, and the method needs noise. A tiny sigma gives the deterministic answer.")
    levels = [formulas[side].expression for side in _BARRIERS if side in formulas]
    if len(levels) == 2 and all(level.is_Number for level in levels) and levels[0] >= levels[1]:
        raise InputError(f"the barriers cross: lower ({texts['lower']}) must be below upper ({texts['upper']})")
    return formulas


@dataclasses.dataclass(frozen=True)
class Request:
    quantity: str
    scheme: str
    side: str
    texts: dict[str, str]  # the formulas that this quantity uses
    params: dict[str, float]

    def __reduce__(self) -> tuple[Any, ...]:
        return Request, (self.quantity, self.scheme, self.side, self.texts, self.params)

    @functools.cached_property
    def formulas(self) -> dict[str, Parsed]:
        return read_formulas(self.texts)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of their numbers."""
        return tuple(dict.fromkeys(name for parsed in self.formulas.values() for name in parsed.names))

    @functools.cached_property
    def levels(self) -> dict[str, float]:
        """Barriers that are plain numbers. They are inputs of the code, as parameters are."""
        barriers = {side: self.formulas[side].expression for side in _BARRIERS if side in self.formulas}
        return {side: float(barrier) for side, barrier in barriers.items() if barrier.is_Number}

    @property
    def problem(self) -> Problem:
        numbered = {sp.Symbol(name): inputs.parameter(k) for k, name in enumerate(self.names)}
        absent = {"lower": None, "upper": None, "discount": sp.S.Zero, "rebate": sp.S.Zero, "f": sp.S.One}
        given = {role: parsed.expression.xreplace(numbered) for role, parsed in self.formulas.items()}
        levels = {side: _BARRIERS[side] for side in self.levels}
        return Problem(self.quantity, self.scheme, self.side, **(absent | given | levels))

    def _header(self) -> dict[str, str]:
        header = {"quantity": self.quantity, "scheme": self.scheme, **self.texts}
        header |= dict.fromkeys(self.levels, "given at run time")
        header |= {"side": self.side} if self.quantity in USED_BY["side"] else {}
        return header | {f"p{k}": name for k, name in enumerate(self.names)}

    def generate(self) -> str:
        return emit(derive(self.problem), self._header())

    def source(self) -> str:
        """The generated module, from the cache if this release has derived it before."""
        name = store.name_for(self._header(), sorted(self.levels), store.RELEASE, sp.__version__)
        if cached := store.load(name):
            return cached.decode()
        source = self.generate()
        store.save(name, source.encode())
        return source


def request(
    model: dict[str, str],
    params: dict[str, float],
    quantity: Any,
    f: Any,
    scheme: Any,
    rebate: Any,
    side: Any,
) -> Request:
    quantity, scheme = one_of("quantity", quantity, QUANTITIES), one_of("scheme", scheme, ["auto", *SCHEMES])
    side = one_of("side", "both" if side is None else side, [*_BARRIERS, "both"])
    texts, rebate = dict(model), as_text("rebate", rebate)
    if quantity in USED_BY["f"] and f is None:
        raise InputError(f"{quantity} needs a payoff: give f, such as 'max(x - 100, 0)'")
    if side != "both" and quantity not in USED_BY["side"]:
        raise InputError(f"side is for hitting_density only, not for {quantity}")
    if side != "both" and side not in texts:
        raise InputError(f"side is {side!r}, but the model has no {side} barrier")
    if quantity not in USED_BY["discount"] or parse("discount", texts["discount"]).expression == 0:
        del texts["discount"]
    extras = {} if f is None else {"f": as_text("f", f)}
    extras |= {} if parse("rebate", rebate).expression == 0 else {"rebate": rebate}
    for role, text in extras.items():
        if quantity in USED_BY[role]:
            texts[role] = text
        else:
            warnings.warn(f"{role} does not enter {quantity}, and is ignored", stacklevel=3)
    made = Request(quantity, "lamperti" if scheme == "auto" else scheme, side, texts, params)
    _check(made)
    return made


def _check(made: Request) -> None:
    payoff = made.formulas.get("f")
    if payoff and not payoff.expression.has(X):
        for name in sorted(STATE_NAMES & payoff.names.keys()):
            if name not in made.params:
                refuse_missing(name, [payoff], ())
            warnings.warn(f"f does not depend on the state x: {name} is a parameter", stacklevel=4)
    if made.scheme == "reflection":
        beyond = {
            "exactly one barrier": len(_BARRIERS.keys() & made.texts.keys()) != 1,
            "no dependence on t": any(p.expression.has(T) for role, p in made.formulas.items() if role != "f"),
            "no discount": "discount" in made.texts,
            "no rebate": "rebate" in made.texts,
        }
        if any(beyond.values()):
            needs = " and ".join(need for need, fails in beyond.items() if fails)
            raise InputError(f"scheme 'reflection' covers one fixed barrier: it needs {needs}. Use scheme 'lamperti'.")
