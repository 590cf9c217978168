"""What a date does to a path.

In this order: the barriers that have this date are checked; the coupon is paid; the state shifts; a path that is then
past a barrier which is watched all the time is killed; and at T the payoff is paid. A density's chain runs back in
time, so it undoes the shift, and its weight is divided by the shift's slope.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from killedsde.runtime.native import facts
from killedsde.runtime.native.facts import ABSORBS, REMOTE, RETURNS, SINGULAR, STAYS, WALL
from killedsde.symbolic.inputs import row, slot
from killedsde.symbolic.jets import Point
from killedsde.symbolic.language.functions import entry, fabs, heaviside, if_positive, maximum, minimum, scheduled
from killedsde.symbolic.model import View
from killedsde.symbolic.problem import Problem
from killedsde.symbolic.routine import Outputs
from killedsde.symbolic.sheet import Sheet

_INWARD = {"lower": 1, "upper": -1}
_NEARER = {"lower": maximum, "upper": minimum}  # of a place and a barrier, the one that is inside
_NEWTON_STEPS = 2
_LAST_SHARE = 1 - 1e-11  # of an image, since the next shift's table starts at 1
_MATCHED = 1e-9  # relative: a place has a preimage if Newton's method brings the shift this near to it


class _Check(NamedTuple):
    passes: sp.Expr  # 1 or 0
    rebate: sp.Expr  # for a path that does not


def _numbered(
    point: Point, name: str, formulas: Sequence[sp.Expr], number: sp.Expr, none: int, in_x: int = 0
) -> sp.Expr:
    """The formula of that number, or its derivative. Number 0 is `none` times x."""
    chosen = sp.S(none) if in_x else none * point.x
    for k, formula in enumerate(formulas):
        chosen = point.sheet.let("_", if_positive(number - k, point(name, formula, in_x), chosen))
    return chosen


def _shift(point: Point, problem: Problem, number: sp.Expr, in_x: int = 0) -> sp.Expr:
    return _numbered(point, "shift", problem.shifts, number, 1, in_x)


def _coupon(point: Point, problem: Problem, number: sp.Expr) -> sp.Expr:
    return _numbered(point, "coupon", problem.coupons, number, 0)


def event(sheet: Sheet, view: View) -> Outputs:
    point = Point(sheet, "", row.at_time, row.state)
    shift_number = sheet.let("_", entry(slot.calendar, row.at_time, facts.SHIFT_NUMBER))
    coupon_number = sheet.let("_", entry(slot.calendar, row.at_time, facts.COUPON_NUMBER))
    return {
        row.shifted: _shift(point, view.problem, shift_number),
        row.shift_slope: _shift(point, view.problem, shift_number, in_x=1),
        row.coupon: _coupon(point, view.problem, coupon_number),
    }


def _check(
    sheet: Sheet, problem: Problem, label: str, barriers: Mapping[str, sp.Expr], t: sp.Expr, x: sp.Expr
) -> _Check:
    """Of a place against barriers at a time. The rebate is read on the barrier that the place is past."""
    then = Point(sheet, label, t, 0)
    passes = sp.S.One
    level = x
    for side, formula in barriers.items():
        barrier = then(side, formula)
        passes *= heaviside(_INWARD[side] * (x - barrier), 0)
        level = _NEARER[side](level, barrier)
    return _Check(sheet.let(f"passes_{label}", passes), Point(sheet, "level", t, level)("rebate", problem.rebate))


def _watched(view: View) -> dict[str, sp.Expr]:
    """The barriers that hold at all times. A path is past one on a date if it has stepped, or if the path has."""
    problem = view.problem
    if not problem.timed:
        return {}
    watched = {side: problem.barriers[side] for side, kind in problem.ends.items() if kind not in SINGULAR}
    if problem.shifts and not view.adjoint:
        watched = {side: level for side, level in watched.items() if problem.ends[side] != WALL}
        for side, kind in problem.zeros:
            if kind in (ABSORBS, REMOTE) and side in problem.levels and side not in (*problem.monitors, *problem.walls):
                watched[side] = problem.levels[side]
    return watched


def _unshifted(sheet: Sheet, problem: Problem, date: sp.Expr, number: sp.Expr, y: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The x that the date's shift sends to y, and 1/|slope| there; or 0 for that, if there is no such x."""

    def of_inverse(item: int) -> sp.Expr:
        return sheet.let("_", entry(slot.inverse_ranges, date, item))

    share = (y - of_inverse(facts.FIRST_IMAGE)) / of_inverse(facts.IMAGE_LENGTH)
    variable = of_inverse(facts.INVERSE_NUMBER) + minimum(maximum(share, 0), _LAST_SHARE)
    x = sheet.let("guess", entry(slot.inverses, sheet.let("_", variable), 0))
    for step in range(_NEWTON_STEPS + 1):
        point = Point(sheet, "unshifted", date, x)
        miss = sheet.let("miss", _shift(point, problem, number) - y)
        slope = _shift(point, problem, number, in_x=1)
        if step < _NEWTON_STEPS:  # where y has no preimage, the shift may be flat and the step may leave the range
            x = sheet.let("_", x - if_positive(fabs(slope), sheet.let("_", miss / slope), 0))
            x = sheet.let("_", minimum(maximum(x, of_inverse(facts.FIRST_PREIMAGE)), of_inverse(facts.LAST_PREIMAGE)))
    allowed = _MATCHED * (fabs(y) + fabs(slope * x) + _MATCHED * of_inverse(facts.IMAGE_LENGTH))
    found = sheet.let("found", heaviside(allowed - fabs(miss), 0) * heaviside(fabs(slope), 0))
    scale = sheet.let("_", if_positive(found, sheet.let("_", 1 / fabs(slope)), 0))
    return sheet.let("unshifted", if_positive(number, x, y)), sheet.let("_", if_positive(number, scale, 1))


def _at_zeros(sheet: Sheet, view: View, y: sp.Expr, t: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """A shifted place, or the zero of σ that it is on; 1 unless it rests there; and its worth if it does."""
    problem = view.problem
    moving = sp.S.One
    worth = sp.S.Zero
    for side, kind in problem.zeros:
        if kind not in (REMOTE, STAYS, RETURNS):
            continue
        zero = slot.lower_end if side == "lower" else slot.upper_end
        clearance = sheet.let("_", _INWARD[side] * (y - zero) - facts.END_ROUNDING * fabs(zero))
        y = sheet.let("_", if_positive(clearance, y, zero))
        if kind == RETURNS:
            continue
        if kind == STAYS:
            table = dict(zip(problem.ends, view.ends, strict=True))[side].staying
        else:
            table = slot.lower_resting if side == "lower" else slot.upper_resting
        moving *= heaviside(clearance, 0)
        worth = sheet.let("resting", if_positive(clearance, worth, sheet.let("_", scheduled(table, t, 0, 0))))
    return y, moving, worth


def _off_the_ends(sheet: Sheet, view: View, xi: sp.Expr) -> sp.Expr:
    """A shift may put a path exactly on a wall, or on an end that it comes back from. The value is level there."""
    for number, kind in enumerate(view.ends.kinds):
        if kind in (WALL, RETURNS):
            least = slot.site_offset if kind == WALL else (slot.deepest_low, slot.deepest_high)[number]
            nearest = least if number == 0 else 1 - least
            xi = sheet.let("_", if_positive((1 - 2 * number) * (xi - nearest), xi, nearest))
    return xi


def cross(sheet: Sheet, view: View) -> Outputs:
    """The coordinate w may change on a date, so a path goes by way of x into that of the next epoch."""
    problem = view.problem
    let = sheet.let
    leaving = view.frame(sheet, row.at_time, "before")
    entering = view.frame(sheet, row.resume, "after")
    date = let("date", view.arrow * row.meets)

    def number(item: int) -> sp.Expr:
        return let("_", row.checked * entry(slot.calendar, date, item))

    # The chain comes to the date at `row.state`, and goes on from `x`. Barriers are checked at `unshifted`.
    x = unshifted = row.state
    factor = moving = sp.S.One
    resting = sp.S.Zero
    if problem.shifts and view.adjoint:
        x, factor = _unshifted(sheet, problem, date, number(facts.SHIFT_NUMBER), row.state)
        unshifted = x
    elif problem.shifts:
        x = let("shifted", _shift(Point(sheet, "on", date, row.state), problem, number(facts.SHIFT_NUMBER)))

    dated = _check(sheet, problem, "dated", problem.dated_levels, date, unshifted)
    passes = let("_", if_positive(row.checked, dated.passes, 1))
    # A barrier that steps on a date of the calendar is met on the far side of its step.
    then = let("_", if_positive(row.final, date, entering.t)) if problem.has_calendar else date
    watched = _check(sheet, problem, "watched", _watched(view), then, x)
    if problem.shifts and not view.adjoint:
        x, moving, resting = _at_zeros(sheet, view, x, then)
    goes_on = let("goes_on", row.atom * (1 - row.final) * passes * watched.passes * moving * factor)

    moved = row.at
    if problem.frame_moves or problem.shifts:
        w = let("_", entering.position(x))
        moved = let("moved", w / entering.width[0])
        if view.adjoint:  # a density in w changes with σ
            factor *= leaving.scale(Point(sheet, "before", leaving.t, row.state))
            factor /= entering.scale(Point(sheet, "", entering.t, x))
            factor *= view.ends.measure(w, entering.width[0]) / view.ends.measure(row.at * row.width, row.width)
        elif problem.shifts:
            moved = _off_the_ends(sheet, view, moved)
    if problem.shifts and not problem.frame_moves:  # the way round by x would lose digits for nothing
        moved = let("_", if_positive(number(facts.SHIFT_NUMBER), moved, row.at))

    payoff = let("_", view.quantity.payoff(Point(sheet, "end", date, x)))
    due = let("_", if_positive(watched.passes, let("_", if_positive(row.final, payoff, resting)), watched.rebate))
    if problem.coupons:
        due += _coupon(Point(sheet, "on", date, row.state), problem, number(facts.COUPON_NUMBER))
    return {
        row.after: if_positive(goes_on, moved, row.at),
        row.survives: if_positive(row.atom, let("_", if_positive(goes_on, let("_", factor), 0)), 1),
        row.due: if_positive(passes, let("_", due), dated.rebate),
    }


ROUTINES = {
    cross: "What a date, or T, does to a path.",
    event: "The shift and the coupon of a date, at a point (t, x).",
}
