"""From a problem to a program: the routines that the runtime calls, each a list of assignments."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import sympy as sp

from killedsde.runtime.native.facts import KILL, STAYS, WALL, Facts
from killedsde.symbolic import dates, inputs, model
from killedsde.symbolic.inputs import row
from killedsde.symbolic.jets import Point
from killedsde.symbolic.lamperti import routines as lamperti
from killedsde.symbolic.lamperti.coordinates import Tabulated
from killedsde.symbolic.lamperti.guide import Shape
from killedsde.symbolic.language.functions import if_positive
from killedsde.symbolic.language.parser import T, X
from killedsde.symbolic.model import View
from killedsde.symbolic.paper.recurrences import Recurrence
from killedsde.symbolic.paper.reflection import Step
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.quantities import define
from killedsde.symbolic.routine import Outputs, Routine, routine
from killedsde.symbolic.sheet import Sheet

SCHEMES = "lamperti", "reflection"


class Recipe(NamedTuple):
    """A routine that has not been derived yet. With a `Shape` for its subject, it serves every model of that shape."""

    write: Callable[[Sheet, Any], Outputs]
    purpose: str
    subject: Any  # a `View`, a `Shape`, or a system's problem
    parameters: tuple[sp.Symbol, ...]

    def derive(self) -> Routine:
        sheet = Sheet()
        return routine(self.write.__name__, self.purpose, sheet, self.write(sheet, self.subject), self.parameters)


class Program(NamedTuple):
    recipes: list[Recipe]
    facts: Facts


def _recurrence(view: View) -> Recurrence:
    assert view.quantity.recurrence, "a request refuses what the paper does not cover"
    return view.quantity.recurrence()


def step(sheet: Sheet, view: View) -> Outputs:
    move = Step(sheet, view.problem, last=False)
    recurrence = _recurrence(view)
    after = recurrence.step(move)
    outputs = {row.new_position: move.end.w}
    outputs |= {
        new: after.get(old, sp.S.Zero) for new, old in ((row.new_p, row.p), (row.new_a, row.a), (row.new_b, row.b))
    }
    if branch := recurrence.branch(move):
        outputs |= {row.branch_position: branch.position, row.branch_b: branch.weight}
    return outputs


def finish(sheet: Sheet, view: View) -> Outputs:
    recurrence = _recurrence(view)
    move = Step(sheet, view.problem, last=True, target=recurrence.target)
    return {row.paid: if_positive(row.final, sheet.let("_", recurrence.finish(move)), 0), row.paid_at: move.end.w}


_PAPER = {step: "A step that ends in a jump.", finish: "The last step, and what it adds to the estimate."}


def shape_of(view: View) -> Shape:
    p = view.problem
    ends = view.ends
    if p.singular and not (p.wrt or view.quantity.varies) and (view.adjoint or not p.timed):
        ends = dataclasses.replace(ends, fixed=True)
    return Shape(
        ends=ends,
        adjoint=view.adjoint,
        order=view.quantity.order,
        rebate=p.rebate != 0 or (STAYS in ends.kinds and not view.adjoint),
        sites=WALL in ends.kinds or p.switches,
        breaks=p.has_breaks,
    )


def derive(problem: Problem) -> Program:
    view = View(problem, define(problem))
    quantity = view.quantity
    tabulated = view.frames is Tabulated
    parameters = problem.wrt + quantity.varies if view.guided else ()
    point = Point(Sheet(), "", row.at_time, row.state)
    pays_between = view.adjoint or quantity.running(point) != 0 or shape_of(view).rebate or bool(problem.events)
    is_simple = all(kind == KILL for kind in view.ends.kinds) and quantity.order < 2 and not parameters
    transfers = view.guided and is_simple and not pays_between
    needed: dict[object, bool] = {model.volatility: tabulated}
    needed |= {dates.cross: view.guided, dates.event: bool(problem.events)}
    needed |= {lamperti.below: problem.switches}
    needed |= {model.payoff_slope: transfers, lamperti.transfer: transfers}
    own = model.ROUTINES | dates.ROUTINES
    recipes = [Recipe(*item, view, parameters) for item in own.items() if needed.get(item[0], True)]
    if view.guided:
        shape, anonymous = shape_of(view), (inputs.parameter(0),) * bool(parameters)  # one tangent serves every bank
        recipes += [Recipe(*item, shape, anonymous) for item in lamperti.ROUTINES.items() if needed.get(item[0], True)]
    else:
        recipes += [Recipe(*item, view, ()) for item in _PAPER.items()]
    passes = None if view.guided else _recurrence(view).direction
    facts = Facts(
        guided=view.guided,
        barriers=tuple(problem.barriers),
        ends=view.ends.kinds,
        monitors=tuple(problem.monitors),
        direction=problem.direction,
        adjoint=view.adjoint,
        order=quantity.order,
        banks=1 + len(parameters),
        varies_parameters=bool(problem.wrt),
        moves_x0=bool(quantity.varies) or (quantity.order > 0 and not quantity.adjoint),
        smoothness=(-1, 0) if view.guided else (1, 2) if passes else (0, 1),
        branches=passes == "backward",
        pays_between=pays_between,
        vanishes=view.guided and not pays_between and quantity.payoff(point) == 0,
        tabulated=tabulated,
        may_end=problem.switches or (bool(problem.barriers or problem.shifts) and problem.sigma.has(X)),
        switches=problem.switches,
        sigma_moves=problem.sigma.has(T),
        frame_moves=problem.frame_moves,
        timed=problem.timed,
        shifts=bool(problem.shifts),
        coupons=bool(problem.coupons),
        transfers=transfers,
    )
    return Program(recipes, facts)
