"""From a system's problem to the programs that the runtime calls."""

from killedsde.symbolic import model
from killedsde.symbolic.factors import step
from killedsde.symbolic.factors.problem import SystemProblem
from killedsde.symbolic.program import Program, Recipe, derive

_ROUTINES = {
    step.inspect: "The formulas at a point, and the quantity where no path is needed.",
    step.step: "A whole step: when and where it ends, its weight, and what it is paid.",
}


def map_name(term: str, factor: int) -> str:
    return f"{term}_map_{factor}"


def programs(term: str, problem: SystemProblem) -> dict[str, Program]:
    """The chain, under the term's name. A factor whose Lamperti map is a table has a program for building that."""
    # A path carries the derivative of its weight itself, so the driver sees a plain chain with one bank.
    facts = derive(problem.alone(0)).facts._replace(banks=1, vanishes=False)
    found = {term: Program([Recipe(write, purpose, problem, ()) for write, purpose in _ROUTINES.items()], facts)}
    for factor in filter(problem.is_tabulated, range(problem.size)):
        alone = derive(problem.alone(factor))
        recipes = [recipe for recipe in alone.recipes if recipe.write in (model.inspect, model.volatility)]
        found[map_name(term, factor)] = alone._replace(recipes=recipes)
    return found
