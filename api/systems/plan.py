"""All that is settled about one term of a system before its paths run: its epochs, its maps and its constants."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from killedsde.checking import infinities
from killedsde.codegen.load import load
from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.module import Data, Model
from killedsde.runtime.planning import epochs as cutting
from killedsde.runtime.planning.checks import Box
from killedsde.runtime.planning.epochs import SAME_TIME, Epochs
from killedsde.runtime.planning.question import Question
from killedsde.runtime.planning.reach import Mapped, first_map, with_missed_features
from killedsde.runtime.planning.table import Table as MapTable
from killedsde.runtime.planning.table import TableEnd, knots_of
from killedsde.symbolic import inputs
from killedsde.symbolic.breaks.formulas import Breaks, Formulas
from killedsde.symbolic.breaks.gaps import NOTHING_SKIPPED, Skipped
from killedsde.symbolic.factors import step
from killedsde.symbolic.factors.given import Given
from killedsde.symbolic.factors.problem import INWARD, SystemProblem
from killedsde.symbolic.factors.program import map_name
from killedsde.symbolic.language.parser import T, X
from killedsde.systems import corners
from killedsde.systems.model import role
from killedsde.systems.request import SystemRequest
from killedsde.table import Table

_TABLE_REACH = 20.0  # in deviations over the horizon. Steps grow short within 8 of a table's end
_TIMES = 65  # at which a barrier that moves is read
_ABSENT = 1e-50 * infinities.STAND_IN  # a barrier beyond this is none
_FARTHEST = 1e9  # deviations: from a barrier further off than this, w has too few digits for a step
_TANGENT_UNIT = 0.3  # of a parameter's size


class Seen(NamedTuple):
    """The formulas at some points."""

    at_once: np.ndarray
    when_dead: np.ndarray
    sigma: np.ndarray  # by [point, factor]
    levels: np.ndarray  # by [point, barrier]


def slot_of(symbol: sp.Expr) -> int:
    index = inputs.parameter_index(symbol)
    assert index is not None
    return slots.PARAMETERS + index


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """A problem with its code and the values of its parameters."""

    request: SystemRequest
    source: str
    name: str
    values: Mapping[str, Any]  # numbers and tables

    @property
    def problem(self) -> SystemProblem:
        return self.request.all_terms[self.name]

    @property
    def given(self) -> Given:
        return self.request.givens[self.name]

    @property
    def numbers(self) -> list[float]:
        return [0.0 if isinstance(value, Table) else value for value in self.values.values()]

    @property
    def tables(self) -> dict[int, Table]:
        return {k: value for k, value in enumerate(self.values.values()) if isinstance(value, Table)}

    def model(self, program: str | None = None) -> Model:
        constants = np.concatenate([np.zeros(slots.PARAMETERS), self.numbers, np.zeros(len(self.given.meanings))])
        arrays = {slots.PARAMETERS + k: table._packed for k, table in self.tables.items()}
        return Model(load(self.source)[program or self.name], Data(constants, arrays))

    def formulas(self, by_role: dict[str, sp.Expr]) -> Formulas:
        return Breaks(by_role).given(self.numbers, {k: table._pieces for k, table in self.tables.items()})

    def inspect(self, t: Any, x: np.ndarray, direction: int = 0) -> Seen:
        """x is by [point, factor]. A delta is that in the factor `direction`."""
        size = self.problem.size
        barriers = len(self.problem.barriers)
        points = {at.AT_TIME: t} | {at.FACTOR_STATE + i * at.STRIDE: x[:, i] for i in range(size)}
        rows = [at.AT_ONCE, at.WHEN_DEAD]
        rows += [at.FACTOR_SIGMA + i * at.STRIDE for i in range(size)]
        rows += [at.FACTOR_LEVEL + k * at.STRIDE for k in range(barriers)]
        model = self.model().having({slot_of(self.given.direction[direction]): 1.0})
        found = model.probe(("inspect",), points, rows)
        return Seen(found[0], found[1], found[2 : 2 + size].T, found[2 + size :].T)


class Times(NamedTuple):
    epochs: Epochs
    skipped: Skipped
    end: float  # T, which lies a hair past the last epoch if a formula breaks there

    @property
    def samples(self) -> np.ndarray:
        first = self.epochs.first
        last = self.epochs.last
        return np.concatenate([first, last, np.linspace(first[0], last[-1], _TIMES)])


def times_of(term: Term, horizon: float) -> Times:
    """The epochs between the dates on which barriers are checked or any formula breaks."""
    request = term.request
    problem = term.problem
    by_role = {request.role_of(barrier): barrier.level for barrier in problem.barriers}
    for name, b, sigma in zip(request.model.factors, problem.b, problem.sigma, strict=True):
        by_role |= {role("b", name): b, role("sigma", name): sigma}
    by_role |= {"discount": problem.discount, "running": problem.running, "the rebate": problem.rebate}
    # The search for dates knows one state. Each factor stands in as a function of it, such that none cancels another.
    stand_ins = {state: math.sqrt(i + 1.1) * (1 + X**2) for i, state in enumerate(problem.states)}
    timed = {own: formula.xreplace(stand_ins) for own, formula in by_role.items() if formula.has(T)}
    formulas = term.formulas(timed)
    checked = [request.model.dates[request.role_of(barrier)] for barrier in problem.dated]
    epochs = cutting.cut(formulas, horizon, np.unique(np.concatenate([[], *checked])))
    if not timed:
        return Times(epochs, NOTHING_SKIPPED, horizon)
    if problem.wrt is not None and formulas.moved_date([slot_of(problem.wrt) - slots.PARAMETERS], horizon) is not None:
        name = request.user_symbols[problem.wrt]
        raise InputError(f"wrt: '{name}' moves the time of a jump or kink, and that derivative is not available")
    # Paths stop around a brief pulse too, so that none can step over it unaware.
    marks = formulas.landmarks(epochs.first, epochs.last, 0.0, 0.0).times
    inner = marks[marks > epochs.first[epochs.holding(marks)] * (1 + 4 * SAME_TIME)]
    return Times(epochs.parted(np.unique(inner)), formulas.skipped(), horizon)


def absent_barriers(term: Term, times: Times, x0: np.ndarray) -> list[str]:
    """The roles of those that are infinite, or lie on or beyond a zero of σ. Paths that come to such a zero say so."""
    problem = term.problem
    t = times.samples
    seen = term.inspect(t, x0[None])
    absent = []
    for k, barrier in enumerate(problem.barriers):
        if barrier.side not in problem.ends(barrier.factor):
            continue
        own = term.request.role_of(barrier)
        level = seen.levels[:, k]
        if np.isnan(level).any():
            raise InputError(f"{own} has no value at t = {t[np.isnan(level)].min():.6g}")
        there = np.tile(x0, (len(t), 1))
        there[:, barrier.factor] = level
        sigma = seen.sigma[:, barrier.factor]
        outward = INWARD[barrier.side] * (x0[barrier.factor] - level)
        is_beyond = ~(term.inspect(t, there).sigma[:, barrier.factor] * sigma > 0) & (abs(sigma) > 0)
        is_absent = (outward > _ABSENT) | (is_beyond & (outward > 0))
        if is_absent.all():
            absent.append(own)
        elif is_absent.any():
            raise InputError(
                f"{own} is infinite, or on a zero of sigma, for a part of the time only. A system does not support "
                "that: give it a level there which is out of the paths' reach, or check it on dates."
            )
        elif (
            not problem.sigma[barrier.factor].has(X) and (abs(outward) > _FARTHEST * abs(sigma) * t.max() ** 0.5).all()
        ):
            raise InputError(f"{own} is over {_FARTHEST:.0e} standard deviations from the start. Leave it out.")
    return absent


@dataclasses.dataclass(eq=False)
class Plan:
    """For starts at which each σ has one sign."""

    term: Term
    times: Times
    x0: np.ndarray  # by [point, factor]

    def __post_init__(self) -> None:
        problem = self.term.problem
        self.horizon = float(self.times.epochs.last[-1])
        self.anchors = self.x0[len(self.x0) // 2]
        directions = np.array([problem.alone(i).direction for i in range(problem.size)])
        self.signs = self._signs_of_sigma() * directions
        for factor in range(problem.size):
            self._check_in_time(factor)
        self.maps = {i: self._first_map(i) for i in range(problem.size) if problem.is_tabulated(i)}

    def _signs_of_sigma(self) -> np.ndarray:
        t = np.sort(self.times.samples)
        sigma = self.term.inspect(t, self.anchors[None]).sigma
        for k, i in np.argwhere(~(sigma * sigma[0] > 0) | np.isinf(sigma)):
            name = self.term.request.model.factors[i]
            raise InputError(
                f"sigma of {name} is {sigma[k, i]:g} at {name} = {self.anchors[i]:g}, t = {t[k]:.6g}. A system needs "
                "it to be finite and of one sign, and paths must not reach a zero of it."
            )
        return np.asarray(np.sign(sigma[0]))

    def _formulas_of(self, factor: int) -> Formulas:
        return self.term.formulas(self.term.problem.alone(factor).formulas)

    def _check_in_time(self, factor: int) -> None:
        alone = self.term.problem.alone(factor)
        name = self.term.request.model.factors[factor]
        if alone.corridor and (time := self._formulas_of(factor).closing(self.horizon)) is not None:
            raise InputError(f"the barriers of {name} meet or cross at t = {time:.6g}, which a system does not support")
        if alone.sigma.has(T):
            first = self.times.epochs.first
            last = self.times.epochs.last
            x = np.full(len(first), self.anchors[factor])
            if zero := self._formulas_of(factor).zero("sigma", first, last, x, x):
                raise InputError(f"sigma of {name} vanishes at t = {zero[0]:.6g}, and the method needs noise there")

    def _first_map(self, factor: int) -> Mapped:
        term = self.term
        epochs = self.times.epochs
        model = term.model(map_name(term.name, factor))
        model = model.having({slots.SIGN: self.signs[factor], slots.ANCHOR: self.anchors[factor]})
        question = Question(model, self._formulas_of(factor), np.empty(0), (), self.x0[:, factor], self.horizon)
        try:
            mapped = first_map(question, model, epochs, np.append(epochs.first, self.horizon))
        except InputError as error:
            raise InputError(f"for factor {term.request.model.factors[factor]}: {error}") from None
        assert mapped.table
        watched = {barrier.side for barrier in term.problem.faces if barrier.factor == factor}
        wide: dict[str, Any] = dict.fromkeys(INWARD.keys() - watched, TableEnd(_TABLE_REACH * math.sqrt(self.horizon)))
        return self._with_table(factor, mapped, dataclasses.replace(mapped.table, **wide))

    def _with_table(self, factor: int, mapped: Mapped, table: MapTable) -> Mapped:
        """Built once more if its samples of σ have stepped over a narrow feature."""
        formulas = self._formulas_of(factor)
        epochs = self.times.epochs
        mapped = mapped.with_table(table, formulas)
        box = Box(*(np.full(len(epochs.first), x) for x in self._knots(mapped)[[0, -1]]))
        finer = with_missed_features(formulas, mapped, epochs, box)
        return mapped.with_table(finer, formulas) if finer else mapped

    def widen(self, factor: int) -> bool:
        """Gives a factor's table twice the reach, if it has a table and σ allows."""
        mapped = self.maps.get(factor)
        if not (mapped and mapped.table and mapped.grows):
            return False
        self.maps[factor] = self._with_table(factor, mapped, mapped.table.grown())
        return bool(np.ptp(self._knots(self.maps[factor])) > np.ptp(self._knots(mapped)))

    @staticmethod
    def _knots(mapped: Mapped) -> np.ndarray:
        return knots_of(mapped.model.data.arrays[slots.MAP])

    @property
    def epoch_rows(self) -> np.ndarray:
        """By epoch: its first time, and what a step finds in FACTOR_EPOCH."""
        request = self.term.request
        epochs = self.times.epochs
        rows = np.zeros((len(epochs.first), step.CHECKED + len(self.term.problem.dated)))
        rows[:, step.STOP] = epochs.last
        rows[:, step.RESUME] = np.append(epochs.first[1:], self.times.end)
        rows[:, step.DATE] = np.where(np.isnan(epochs.dates), rows[:, step.RESUME], epochs.dates)
        rows[-1, step.FINAL] = 1
        for k, barrier in enumerate(self.term.problem.dated):
            dates = np.array(request.model.dates[request.role_of(barrier)])
            dates = dates[(dates > epochs.first[0]) & (dates <= self.times.end * (1 + SAME_TIME))]
            rows[epochs.holding(dates), step.CHECKED + k] = 1
        return np.column_stack([epochs.first, rows])

    def model(self, rate: float, direction: int, face: int) -> Model:
        """For a delta in the factor `direction`, and for a density on this face."""
        given = self.term.given
        problem = self.term.problem
        values: dict[sp.Expr, Any] = {given.rate: rate, given.horizon: self.horizon, given.direction[direction]: 1.0}
        values |= dict(zip(given.signs, self.signs, strict=True))
        values |= dict(zip(given.anchors, self.anchors, strict=True))
        if problem.density:
            values[given.paying[face]] = 1.0
        if problem.wrt is not None:
            parameter = self.term.values[self.term.request.user_symbols[problem.wrt].name]
            values[given.tangent_unit] = _TANGENT_UNIT * (abs(parameter) or 1.0)
        for factor, mapped in self.maps.items():
            values[given.tables[factor]] = mapped.model.data.arrays[slots.MAP]
            values[given.table_lows[factor]], values[given.table_highs[factor]] = self._knots(mapped)[[0, -1]]
        if problem.correlated:
            values |= self._noise()
        return self.term.model().having({slot_of(symbol): value for symbol, value in values.items()})

    @property
    def covariance(self) -> np.ndarray:
        """Of the noise in w. A coordinate that runs against its factor's noise turns the sign of a correlation."""
        return np.asarray(self.term.request.correlation.matrix(self.term.values) * np.outer(self.signs, self.signs))

    def _noise(self) -> dict[sp.Expr, float]:
        term = self.term
        given = self.term.given
        covariance = self.covariance
        precision = np.linalg.inv(covariance)
        rates = np.zeros_like(covariance)
        if term.problem.varies_correlation:
            name = term.request.user_symbols[term.problem.wrt].name
            rates = term.request.correlation.derivative(term.values, name) * np.outer(self.signs, self.signs)
        values = {given.log_determinant: np.linalg.slogdet(covariance)[1]}
        values |= _entries(given.covariance, covariance) | _entries(given.precision, precision)
        values |= _entries(given.root, np.linalg.cholesky(covariance))
        values |= _entries(given.corner_rates, corners.jump_rates(term.problem, covariance, rates != 0))
        changes = {given.log_determinant: np.trace(precision @ rates)}
        changes |= _entries(given.covariance, rates) | _entries(given.precision, -precision @ rates @ precision)
        return values | {tangent: changes[symbol] for symbol, tangent in given.tangents.items()}


def _entries(symbols: list[list[sp.Expr]], numbers: np.ndarray) -> dict[sp.Expr, float]:
    return {symbols[i][j]: float(value) for (i, j), value in np.ndenumerate(numbers) if symbols[i][j].is_Symbol}
