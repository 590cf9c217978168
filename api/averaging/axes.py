"""An input that varies: by a law, by a formula, or over an array so large that its answers are interpolated."""

import dataclasses
import functools
from typing import Any

import numpy as np
import sympy as sp

from killedsde.averaging.rows import HORIZON, POINTS, Rows
from killedsde.averaging.shapes import Shape
from killedsde.runtime.errors import InputError
from killedsde.symbolic.language.numeric import evaluate


def label_of(name: str) -> str:
    """As messages name a column."""
    return name[1:-1] if name in POINTS.values() else f"parameter {name!r}"


@dataclasses.dataclass(frozen=True)
class Axis:
    name: str  # of the column that it fills
    shape: type[Shape]
    arguments: tuple[sp.Expr, ...]  # in terms of other columns
    varied: tuple[str, ...]  # the run's `wrt`
    is_cheap: bool  # whether one guide serves all of its values
    is_dense: bool = False  # whether it will be read at many more values than those at hand

    @property
    def label(self) -> str:
        return label_of(self.name)

    @property
    def is_random(self) -> bool:
        return self.shape is not Shape

    @property
    def is_time(self) -> bool:
        return self.name == HORIZON

    @functools.cached_property
    def needs(self) -> set[str]:
        return {symbol.name for argument in self.arguments for symbol in argument.free_symbols}

    @functools.cached_property
    def _rates(self) -> dict[int, list[sp.Expr]]:
        moving = {1 + k: sp.Symbol(name) for k, name in enumerate(self.varied) if name in self.needs}
        return {channel: [argument.diff(symbol) for argument in self.arguments] for channel, symbol in moving.items()}

    @property
    def moves(self) -> bool:
        """Whether a parameter of `wrt` is in its arguments."""
        return bool(self._rates)

    def law(self, rows: Rows) -> Shape:
        law = self.shape([evaluate(argument, rows.columns) for argument in self.arguments])
        what = f"the law of {self.label}" if self.is_random else self.label
        is_plain = not self.is_random and self.arguments[0].is_Symbol  # which was checked, and may be infinite
        if not is_plain and not all(np.isfinite(value).all() for value in law.arguments):
            raise InputError(f"{what} is not finite for these parameters")
        if fault := law.fault():
            raise InputError(f"{what} has {fault}")
        return law

    def rates(self, rows: Rows) -> dict[int, list[Any]]:
        """The derivatives of its arguments, for each channel in which they move."""
        found = {channel: [evaluate(rate, rows.columns) for rate in own] for channel, own in self._rates.items()}
        for channel, values in found.items():
            if not all(np.isfinite(value).all() for value in values):
                raise InputError(f"wrt: {self.label} has no finite derivative in {self.varied[channel - 1]!r} here")
        return found
