"""A routine: a list of assignments that reads rows and writes rows, and its derivatives in the parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from killedsde.symbolic import inputs
from killedsde.symbolic.language.functions import Lookup
from killedsde.symbolic.sheet import Derivation, Sheet

Outputs = dict[sp.Symbol, sp.Expr]
TANGENT = "tangent"  # the jobs that differentiate start with this


class Assignment(NamedTuple):
    symbol: sp.Symbol
    value: sp.Expr
    job: str


class Routine(NamedTuple):
    name: str
    purpose: str
    assignments: list[Assignment]
    outputs: Outputs  # by row


class Tangent(Derivation):
    """The derivative in one parameter: the chain rule on every line of a sheet, whatever its rules say."""

    def __init__(self, sheet: Sheet, bank: int, seeds: Mapping[Any, Any]) -> None:
        super().__init__(sheet, f"d{bank}", seeds)
        self.bank = bank
        self.prepare(list(sheet.values))

    def __call__(self, value: Any) -> sp.Expr:
        own = value.in_bank(self.bank) if isinstance(value, Lookup) else 0
        return super().__call__(value) + own

    def _rate(self, symbol: sp.Symbol) -> sp.Expr:
        return self(self.sheet.values.get(symbol, 0))


def routine(name: str, purpose: str, sheet: Sheet, outputs: Outputs, parameters: Sequence[sp.Symbol]) -> Routine:
    """Bank k of each output gets its derivative in the k-th parameter, from bank k of the inputs."""
    outputs = {row: sheet.let("_", value) for row, value in outputs.items()}
    sheet.keep(outputs.values())
    plain = dict(sheet.values)
    tangents: Outputs = {}
    banked = list(filter(inputs.is_banked, vars(inputs.row).values()))
    for bank, parameter in enumerate(parameters, 1):
        sheet.job = f"{TANGENT}_{bank}"
        seeds = {parameter: 1} | {row: inputs.in_bank(row, bank) for row in banked}
        tangent = Tangent(sheet, bank, seeds | dict.fromkeys(sheet.values.keys() - plain.keys(), 0))
        tangents |= {inputs.in_bank(row, bank): tangent(value) for row, value in outputs.items() if row in banked}
    assignments = [Assignment(symbol, value, sheet.jobs[symbol]) for symbol, value in sheet.values.items()]
    return Routine(name, purpose, assignments, outputs | tangents)
