"""Where shifts put the paths that are in reach: the refusals, and the worth of those that come to rest on a zero."""

import numpy as np

from killedsde.runtime.errors import InputError, NumericalError
from killedsde.runtime.kolmogorov import problem_of
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import REMOTE, RETURNS, STAYS
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import schedule
from killedsde.runtime.planning.checks import Box
from killedsde.runtime.planning.ends import End
from killedsde.runtime.planning.epochs import Epochs
from killedsde.runtime.planning.question import Question
from killedsde.runtime.planning.shifts import Shift
from killedsde.runtime.planning.sides import SIDES
from killedsde.runtime.planning.staying import worth_of_staying

_ROUNDING = 1e-13  # of a formula's usual size: what may be left of it on its zero


def fault(shifts: list[Shift], box: Box) -> InputError | None:
    """What is wrong with the shifts of paths in the box, if anything."""
    resting: dict[str, End] = {}  # by side: the zeros that paths may be on for good
    for shift in shifts:
        low = box.low[shift.epoch]
        high = box.high[shift.epoch]
        for _, end in shift.question.singular:
            nearest = shift.question.just_inside(end)
            is_reached = low <= nearest if end.inward > 0 else high >= nearest
            if is_reached and end.kind == STAYS:
                resting[end.side] = end
            elif is_reached and end.kind == RETURNS and problem_of(shift.model.facts).conserves_mass:
                resting[end.side] = end  # its density may be infinite, and elsewhere x has too few digits for that
        for end in resting.values():
            if not abs(shift(np.array([end.place]))[0] - end.place) <= end.rounding:
                return InputError(
                    f"paths gather at x = {end.place:.6g}, where the domain ends, and {shift.name} moves them off it, "
                    f"which is not supported{' for a density' if end.kind == RETURNS else ''}"
                )
        image = shift.image(low, high)
        if image.fault:
            return image.fault
        for end in image.resting:
            if end.kind == REMOTE and not _holds_paths(shift, end):
                return InputError(
                    f"{shift.name} puts paths on the zero of sigma at x = {end.place:.6g}, and the drift or a "
                    "parameter moves them off it, which is not supported. Stop them a little short of it"
                )
            if end.kind != RETURNS:
                resting[end.side] = end
    return None


def _holds_paths(shift: Shift, end: End) -> bool:
    """Whether b and σ vanish on it from the date on, whatever the parameters are."""
    times = np.linspace(shift.after, shift.question.end, 33)
    on_it = shift.model.inspect(times, end.place, at.B_FORMULA, at.SIGMA, tangents=True)
    usual = shift.model.inspect(times, shift.question.x0[0], at.B_FORMULA, at.SIGMA, tangents=True)
    return bool((abs(on_it) <= _ROUNDING * abs(usual).max(axis=2, keepdims=True)).all())


def with_resting_worth(
    question: Question, model: Model, epochs: Epochs, edges: np.ndarray, shifts: list[Shift], box: Box
) -> Model:
    """With the worth of a path on each zero of σ that is infinitely far in w, where only a shift can put it."""
    for end in question.ends:
        if end.kind != REMOTE:
            continue
        try:
            worth = worth_of_staying(model, epochs, edges, end.place, question.end)
        except NumericalError:
            if any(end in shift.image(box.low[shift.epoch], box.high[shift.epoch]).resting for shift in shifts):
                raise
            worth = schedule.packed(edges[[0, -1]], np.full((model.facts.banks, 1, 1), np.nan))
        model = model.having({SIDES[end.side].resting_slot: worth})
    return model
