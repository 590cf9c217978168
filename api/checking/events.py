"""What happens on dates, as users give it: the dates of each barrier, shifts and coupons."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from killedsde.checking.arguments import checked_dates, one_of, reals
from killedsde.runtime.errors import InputError
from killedsde.runtime.planning.epochs import SAME_TIME
from killedsde.symbolic.breaks.dates import MOST_DATES
from killedsde.symbolic.language.parser import Parsed, parse
from killedsde.symbolic.language.text import as_text

#: The dates of all barriers, or those of each barrier that has any.
Dates = tuple[float, ...] | dict[str, tuple[float, ...]]
#: Pairs of a time and a formula, by rising time.
Events = tuple[tuple[float, str], ...]

_MOST_FORMULAS = 100  # of one kind. Each is compiled, and is evaluated in every step
_EXAMPLES = {"shift": '{0.5: "x - 2"}', "coupon": '{0.5: "2*(x > 80)"}'}


class Numbered(NamedTuple):
    """The events of one kind. Equal formulas share a number, which counts from 1."""

    formulas: dict[str, Parsed]  # by role, such as "shift 1"
    times: list[float]
    numbers: list[int]  # of the formula at each time


def barrier_dates(dates: Any, barriers: Mapping[str, Any], reflect: str | None) -> Dates:
    """`barriers` has the lower and the upper one, or None for either."""
    if not isinstance(dates, Mapping):
        return checked_dates(dates)
    found = {}
    for key, times in dates.items():
        side = one_of("barrier in dates", key, ["lower", "upper"])
        if times is None:
            continue
        if barriers[side] is None:
            raise InputError(f"there are dates for the {side} barrier, but the model has none")
        if reflect in (side, "both"):
            raise InputError(f"there are dates for the {side} barrier, but it is a wall, which holds at all times")
        found[side] = checked_dates(times)
    return dict(sorted(found.items()))


def checked_events(kind: str, given: Any) -> Events:
    """Shifts or coupons, from a mapping or from pairs. Coupons on one date add up."""
    if given is None:
        return ()
    pairs = _pairs(kind, given)
    if len(pairs) > MOST_DATES:
        raise InputError(f"there may be {MOST_DATES:,} {kind}s at most")
    timed = [(_time(kind, time), formula) for time, formula in pairs]
    events: list[tuple[float, str]] = []
    for time, formula in sorted(timed, key=lambda pair: pair[0]):
        text = as_text(f"the {kind} at t = {time:g}", formula)
        if not events or time - events[-1][0] > 4 * SAME_TIME * time:
            events.append((time, text))
        elif kind == "coupon":
            earlier_time, earlier_text = events.pop()
            events.append((earlier_time, f"({earlier_text}) + ({text})"))
        else:
            raise InputError(f"there are two shifts at t = {time:g}, in no certain order. Write them as one formula")
    if len({text for _, text in events}) > _MOST_FORMULAS:
        raise InputError(
            f"there may be {_MOST_FORMULAS} different formulas among the {kind}s. For more, write one formula with a "
            "parameter in it, and give that parameter a table of steps in t"
        )
    return tuple(events)


def _pairs(kind: str, given: Any) -> list[tuple[Any, Any]]:
    wrong = InputError(f"{kind}s must map times to formulas, as in {_EXAMPLES[kind]}, or be such pairs")
    if hasattr(given, "items"):  # a pandas series is no Mapping
        return list(given.items())
    if isinstance(given, str):
        raise wrong
    try:
        items = list(given)
        if any(isinstance(item, str) for item in items):
            raise wrong
        return [(time, formula) for time, formula in items]
    except (TypeError, ValueError):
        raise wrong from None


def _time(kind: str, given: Any) -> float:
    time = reals(f"the time of a {kind}", given)
    if time.ndim:
        raise InputError(f"the time of a {kind} must be one number. For many, write dict.fromkeys(times, formula)")
    if not time > 0:
        remedy = "Put it into x0" if kind == "shift" else "Add it to the result"
        raise InputError(f"the time of a {kind} must be positive, not {float(time):g}. {remedy} if it is due at once")
    return float(time)


def numbered(kind: str, events: Events) -> Numbered:
    formulas: dict[str, Parsed] = {}
    number_of: dict[str, int] = {}
    for time, text in events:
        if text not in number_of:
            number_of[text] = len(number_of) + 1
            formulas[f"{kind} {number_of[text]}"] = parse(f"the {kind} at t = {time:g}", text)
    return Numbered(formulas, [time for time, _ in events], [number_of[text] for _, text in events])


def plain_dates(dates: Dates | None) -> Any:
    """As lists, for JSON."""
    if isinstance(dates, dict):
        return {side: list(times) for side, times in dates.items()}
    return None if dates is None else list(dates)


def plain_events(events: Events) -> list[list[Any]] | None:
    return [list(event) for event in events] or None


def all_dates(dates: Dates | None) -> np.ndarray:
    """Those on which any barrier is checked, in rising order."""
    if isinstance(dates, dict):
        return np.unique([time for times in dates.values() for time in times])
    return np.array(dates or ())
