"""One plan for the parameter sets of a run that differ only in their payoff, as a ladder of strikes does."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from killedsde.running.variants import Variant
from killedsde.runtime.native import slots
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning.formulas import Formulas
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.question import Question
from killedsde.symbolic.breaks.gaps import Skipped


class Planned(NamedTuple):
    question: Question
    variant: Variant
    plan: Plan | None  # None if no path is ever inside
    skipped: Skipped  # what lies in the gaps around its dates

    @property
    def is_free_of_payoff(self) -> bool:
        """Planning reads the payoff only for paths that come to rest: on a singular end, or after a shift."""
        return not (self.question.singular or self.question.calendar)

    def with_payoff(self, parameters: dict[int, float], formulas: Formulas) -> "Planned":
        """With these values of the payoff's own parameters, by their numbers, and the formulas that have them."""
        constants = {slots.PARAMETERS + k: value for k, value in parameters.items()}

        def model(old: Model) -> Model:
            return old.having(constants)

        def question(old: Question) -> Question:
            return old._replace(model=model(old.model), formulas=formulas)

        plan = self.plan
        if plan:
            mapped = plan.mapped._replace(model=model(plan.mapped.model))
            plan = dataclasses.replace(plan, model=model(plan.model), mapped=mapped, question=question(plan.question))
        return self._replace(question=question(self.question), plan=plan)


class LastPlans:
    """The last one for each term. Sets come in the order of their parameters, and the payoff's are last among those."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[Any, Planned]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return LastPlans, ()  # a worker makes its own

    def get(self, term: str, key: Any, make: Callable[[], Planned], adapt: Callable[[Planned], Planned]) -> Planned:
        """`key` has all that the plan depends on. A plan that is adapted equals one that is made, to the bit."""
        last_key, last = self._last.get(term, (None, None))
        if last and key == last_key:
            return adapt(last)
        planned = make()
        if planned.is_free_of_payoff:
            self._last[term] = key, planned
        return planned
