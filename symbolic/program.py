"""From a problem to a program: the routines that the runtime calls, each a list of assignments."""

from typing import NamedTuple

import sympy as sp

from killedsde.runtime.native.facts import Facts
from killedsde.symbolic import inputs, probes
from killedsde.symbolic.coordinates import Place, Tabulated
from killedsde.symbolic.jets import Point
from killedsde.symbolic.lamperti import Lamperti
from killedsde.symbolic.parser import X
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.quantities import Quantity, define
from killedsde.symbolic.reflection import Reflection
from killedsde.symbolic.scheme import Scheme
from killedsde.symbolic.sheet import Sheet

SCHEMES: dict[str, type[Scheme]] = {"lamperti": Lamperti, "reflection": Reflection}
_PROBES = {
    probes.inspect: "The model at a point (t, x).",
    probes.survey: "The chain's coefficients at a point (t, w).",
    probes.regularity: "What could jump, at a point (t, x).",
    probes.volatility: "σ alone, for building the table of the Lamperti map.",
}


class Assignment(NamedTuple):
    symbol: sp.Symbol
    value: sp.Expr
    job: str


class Routine(NamedTuple):
    name: str
    purpose: str
    assignments: list[Assignment]
    #: By row: a name of `runtime.layout`, "new <state>", "branch <state>", or any name if `probe`.
    outputs: dict[str, sp.Expr]
    probe: bool = False


class Program(NamedTuple):
    state: tuple[sp.Symbol, ...]
    routines: list[Routine]
    facts: Facts


def choose(problem: Problem) -> tuple[Scheme, Quantity]:
    kind = SCHEMES[problem.scheme]
    quantity = define(problem, kind.refined)
    return kind(problem, quantity.direction == "backward"), quantity


def _routine(name: str, purpose: str, sheet: Sheet, outputs: dict[str, sp.Expr], probe: bool = False) -> Routine:
    outputs = {row: sheet.let("_", value) for row, value in outputs.items()}
    assignments = [Assignment(symbol, value, sheet.jobs[symbol]) for symbol, value in sheet.values.items()]
    return Routine(name, purpose, assignments, outputs, probe)


def _rows(prefix: str, state: dict[sp.Symbol, sp.Expr]) -> dict[str, sp.Expr]:
    return {f"{prefix} {symbol}": value for symbol, value in state.items()}


def derive(problem: Problem) -> Program:
    scheme, quantity = choose(problem)

    sheet = Sheet()
    place = Place(scheme.frame(sheet, problem, inputs.TIME, "start"), inputs.POSITION, "start")
    initial = {inputs.POSITION: inputs.POSITION, inputs.PAID: sp.S.Zero} | quantity.start(place)
    weights = len(initial) - 2
    initial |= scheme.freeze(place)
    routines = [_routine("start", "The state of a new path.", sheet, _rows("new", initial))]

    sheet = Sheet()
    move = scheme.step(sheet)
    after = {inputs.POSITION: move.end.w, inputs.PAID: inputs.PAID} | quantity.step(move) | dict(move.frozen)
    outputs = {"LANDING": move.end.w} | _rows("new", after)
    if branch := quantity.branch(move):
        outputs |= _rows("branch", {inputs.POSITION: branch[0]} | branch[1])
    needs = frozenset().union(*map(sheet.roots, outputs.values()))
    one_horizon = inputs.HORIZON in needs
    routines.append(_routine("step", "One step that ends before T.", sheet, outputs))

    sheet = Sheet()
    estimate, drawn = quantity.finish(scheme, sheet)
    outputs = {"ESTIMATE": estimate, "LANDING": drawn.end.w if drawn else inputs.POSITION}
    needs |= sheet.roots(estimate)
    routines.append(_routine("finish", "The last step, and what it adds to the estimate.", sheet, outputs))

    tabulated = scheme.frame is Tabulated
    for probe, purpose in _PROBES.items():
        if tabulated or probe is not probes.volatility:
            sheet = Sheet()
            routines.append(_routine(probe.__name__, purpose, sheet, probe(sheet, scheme, quantity), probe=True))

    facts = Facts(
        refined=scheme.refined,
        barriers=tuple(problem.barriers),
        direction=problem.direction,
        state_rows=len(initial),
        weight_rows=weights,
        backward=quantity.direction == "backward",
        branches=branch is not None,
        defers=inputs.BRANCH_DT in needs,
        stakes=inputs.STAKE in needs,
        survival=inputs.SURVIVAL in needs,
        last_drawn=bool(needs & {inputs.LAST_NORMAL, inputs.LAST_TOSS}),
        flat=not (problem.f.has(X) or problem.lift.has(X)),
        one_horizon=one_horizon,
        exact=scheme.exact and quantity.running(Point(Sheet(), "", inputs.TIME, inputs.AT)) == 0,
        vanishes=estimate == 0,
        tabulated=tabulated,
        frame_moves=problem.frame_moves,
        timed=problem.timed,
    )
    return Program(tuple(initial), routines, facts)
