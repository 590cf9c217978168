"""Where shifts and coupons leave the solution rough, or narrow, so that a mesh has to have an edge there.

A value is rough just before the date, where those formulas break and where the shift sends paths onto a barrier.
A density is rough just after it, at the images of the shift's breaks and of the barriers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import COUPON_NUMBER, SHIFT_NUMBER, WALL
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.shifts import Shift, either_side
from killedsde.runtime.planning.sides import SIDES

_SAME = 1e-8  # the images of a break's two sides are one if they differ by less than this share of their range


class Corners(NamedTuple):
    epoch: np.ndarray  # the model's, at the time when the chain leaves it
    x: np.ndarray  # by [bank, corner]
    jumps: np.ndarray  # whether the solution may jump there, and not only have a kink
    age: np.ndarray  # 0; or for a smooth feature, how long a point would take to diffuse to its width


def find_corners(plan: Plan) -> list[Corners]:
    facts = plan.model.facts
    if not (facts.shifts or facts.coupons):
        return []
    if not plan.problem.has_payments:
        return [_images(plan, shift) for shift in plan.shifts if shift.epoch + 1 < len(plan.low)]
    found = [*_breaks(plan, "shift", SHIFT_NUMBER, at.SHIFTED), *_breaks(plan, "coupon", COUPON_NUMBER, at.COUPON)]
    return found + [_onto_barriers(plan, shift) for shift in plan.shifts]


def eventful(plan: Plan) -> np.ndarray:
    """By the model's epoch: whether the chain meets a shift or a coupon on leaving it."""
    dates = plan.problem.dates_on_leaving(plan.epochs.dates)
    calendar = plan.question.calendar
    if calendar is None or not len(calendar.dates):
        return np.zeros(len(dates), bool)
    return np.asarray(calendar.numbers(SHIFT_NUMBER, dates) + calendar.numbers(COUPON_NUMBER, dates) > 0)


def carried(plan: Plan, x: np.ndarray, epochs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places in the data, followed through the shifts into these epochs, which lie next to the data.

    Returns the epoch of each place that is found, that place by bank, and the number of the one that it comes from.
    """
    origin = np.arange(x.shape[1])
    if not plan.shifts:
        return epochs.repeat(len(origin)), np.tile(x, len(epochs)), np.tile(origin, len(epochs))
    at_end_of = {shift.epoch: shift for shift in plan.shifts}
    found = []
    for epoch in epochs[:: -plan.problem.time_sign]:
        if plan.problem.has_payments and epoch in at_end_of:
            x, source = at_end_of[epoch].preimages(x, plan.box.low[epoch], plan.box.high[epoch])
            origin = origin[source]
        elif not plan.problem.has_payments and epoch - 1 in at_end_of:
            x = at_end_of[epoch - 1].images(x)
        found.append((np.full(len(origin), epoch), x, origin))
    epoch, x, origin = (np.concatenate(field, axis=-1) for field in zip(*found, strict=True))
    return epoch, x, origin


def paid_range(plan: Plan) -> tuple[float, float]:
    """The range of x in which the payoff is read. A shift on the horizon comes before that."""
    low = float(plan.box.low[-1])
    high = float(plan.box.high[-1])
    if not plan.shifts or plan.shifts[-1].epoch + 1 < len(plan.low):
        return low, high
    images = plan.shifts[-1](plan.shifts[-1].samples(low, high))
    return float(np.nanmin(images)), float(np.nanmax(images))


def _moving(plan: Plan, x: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    banked = np.zeros((plan.model.facts.banks, len(x)))
    banked[0] = x
    banked[1 : 1 + velocity.shape[1]] = velocity.T
    return banked


def _breaks(plan: Plan, kind: str, item: int, row: int) -> Iterator[Corners]:
    """Of the formulas of one kind on their dates, and the places at which they change fast."""
    question = plan.question
    assert question.calendar, "a model with events has a calendar"
    numbers = question.calendar.numbers(item, plan.epochs.dates)
    for number in np.unique(numbers[numbers > 0]):
        role = f"{kind} {number}"
        epochs = np.flatnonzero(numbers == number)
        dates = plan.epochs.dates[epochs]
        low = plan.box.low[epochs]
        high = plan.box.high[epochs]
        found = question.formulas.motions([role], dates, low, high, question.varied)
        if len(found.x):
            # Across a jump a formula changes by more than over the same distance beside it.
            below, above = either_side(found.x, float((high - low).max()))
            points = {at.AT_TIME: np.tile(dates[found.row], 3), at.STATE: np.r_[below, above, 100 * above - 99 * below]}
            before, after, further = plan.model.probe(("event",), points, [row]).reshape(3, -1)
            jumps = abs(after - before) > abs(further - after)
            yield Corners(epochs[found.row], _moving(plan, found.x, found.velocity), jumps, np.zeros(len(jumps)))
        for epoch in epochs.tolist():
            yield from _narrow(plan, role, epoch)
    if kind == "shift" and numbers[-1]:
        marks = question.formulas.marks_on("f", question.end, *paid_range(plan))
        if len(marks):
            _, x, _ = carried(plan, _moving(plan, marks, np.empty((len(marks), 0))), np.array([len(numbers) - 1]))
            yield _graded(plan, len(numbers) - 1, np.unique(x[0]))


def _narrow(plan: Plan, role: str, epoch: int) -> Iterator[Corners]:
    marks = plan.question.formulas.marks_on(role, plan.epochs.dates[epoch], plan.box.low[epoch], plan.box.high[epoch])
    if len(marks):
        yield _graded(plan, epoch, np.unique(marks))


def _graded(plan: Plan, epoch: int, marks: np.ndarray) -> Corners:
    """A smooth feature is about as wide as the gaps between the places that mark it."""
    gaps = np.diff(marks, prepend=plan.box.low[epoch], append=plan.box.high[epoch])
    widths = np.maximum(gaps[:-1], gaps[1:]) / plan.model.inspect(plan.epochs.last[epoch], marks, at.SIGMA)[0]
    still = _moving(plan, marks, np.empty((len(marks), 0)))
    return Corners(np.full(len(marks), epoch), still, np.zeros(len(marks), bool), widths**2 + 1e-300)


def _onto_barriers(plan: Plan, shift: Shift) -> Corners:
    """Beyond such a place the value is the rebate. It joins that continuously, unless there is no time left for it."""
    facts = plan.model.facts
    rows = [side.level for side in SIDES.values() if side.name not in facts.monitors]
    levels = plan.model.inspect(shift.after, plan.question.x0[0], *rows, tangents=True)[..., 0].T
    levels = levels[:, np.isfinite(levels[0])]
    x, _ = shift.preimages(levels, plan.box.low[shift.epoch], plan.box.high[shift.epoch])
    count = x.shape[1]
    jumps = shift.epoch + 1 == len(plan.low) or bool(plan.question.ends)
    return Corners(np.full(count, shift.epoch), x, np.full(count, jumps), np.zeros(count))


def _images(plan: Plan, shift: Shift) -> Corners:
    question = plan.question
    facts = plan.model.facts
    low = plan.box.low[shift.epoch : shift.epoch + 1]
    high = plan.box.high[shift.epoch : shift.epoch + 1]
    breaks = question.formulas.motions([shift.role], np.array([shift.date]), low, high, question.varied)
    places = [np.empty((facts.banks, 0))]
    jumps = []
    if len(breaks.x):
        sides = either_side(breaks.x, float(high[0] - low[0]))
        below, above = (shift.images(_moving(plan, x, breaks.velocity)) for x in sides)
        is_joined = abs(above[0] - below[0]) <= _SAME * abs(shift(high) - shift(low))
        places += [np.where(is_joined, (below + above) / 2, below), above[:, ~is_joined]]
        jumps += [True] * (len(breaks.x) + np.count_nonzero(~is_joined))
    for side in SIDES.values():
        is_dated = side.name in facts.monitors
        time = shift.date if is_dated else plan.epochs.last[shift.epoch]
        level = plan.model.inspect(time, question.x0[0], side.level, tangents=True)[0]
        if low[0] <= level[0, 0] <= high[0]:
            places.append(shift.images(level))
            jumps.append(is_dated or side.kind(facts) == WALL)
    return Corners(np.full(len(jumps), shift.epoch + 1), np.hstack(places), np.array(jumps, bool), np.zeros(len(jumps)))


def largest_event(plan: Plan, reach: float) -> float:
    """The size of what a coupon pays around its breaks, out to so many times the mesh's extent; and so for a payoff
    that is shifted, whose breaks may be anywhere.
    """
    question = plan.question
    if question.calendar is None or not len(question.calendar.dates):
        return 0.0
    extent = plan.box.high.max() - plan.box.low.min()
    low = np.array([plan.box.low.min() - reach * extent])
    high = np.array([plan.box.high.max() + reach * extent])
    around = extent * np.array([[-0.1], [-1e-9], [1e-9], [0.1]])
    numbers = question.calendar.numbers(COUPON_NUMBER, plan.epochs.dates)
    payments = [np.zeros(1)]
    for number in np.unique(numbers[numbers > 0]):
        date = plan.epochs.dates[numbers == number][-1:]
        x = np.ravel(question.formulas.places([f"coupon {number}"], date, low, high).x + around)
        if len(x):
            payments.append(plan.model.probe(("event",), {at.AT_TIME: date[0], at.STATE: x}, [at.COUPON])[0])
    for shift in plan.shifts:
        x = np.ravel(shift.breaks(low[0], high[0]) + around)
        if len(x):
            payments.append(plan.model.inspect(question.end, shift(x), at.PAYOFF, at.RUNNING).ravel())
    x = np.ravel(question.formulas.places(["f"], np.array([question.end]), low, high).x + around)
    if plan.shifts and len(x):
        payments.append(plan.model.inspect(question.end, x, at.PAYOFF)[0])
    return float(np.nan_to_num(abs(np.concatenate(payments)), posinf=0).max())
