"""The inverses of the shifts, for a density, whose chain runs back through them.

Each is tabulated well enough for generated code to finish with Newton's method. All share one schedule, whose
variable is the shift's number in it plus the share of the way along its image.
"""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import FIRST_IMAGE, FIRST_PREIMAGE, IMAGE_LENGTH, INVERSE_NUMBER, LAST_PREIMAGE
from killedsde.runtime.native.lookup import TIME_TERMS
from killedsde.runtime.native.module import Model
from killedsde.runtime.planning import calendar, schedule
from killedsde.runtime.planning.checks import Box
from killedsde.runtime.planning.shifts import Shift, either_side

_TOLERANCE = 1e-7  # of a slice's range of x. Two of Newton's steps take that to rounding


class _Inverse(NamedTuple):
    low: float  # the range of x in which the shift is inverted
    high: float
    first_image: float
    image_length: float
    edges: np.ndarray  # of the slices, as shares of the image
    values: np.ndarray  # by [slice, node]


def with_inverses(model: Model, shifts: list[Shift], box: Box) -> Model:
    """Refuses a shift that has none for the paths in reach."""
    inverses = [_inverse(shift, box.low[shift.epoch], box.high[shift.epoch]) for shift in shifts]
    ranges = np.zeros((5, len(shifts)))
    edges = [np.zeros(1)]
    for number, inverse in enumerate(inverses):
        ranges[INVERSE_NUMBER, number] = number
        ranges[FIRST_IMAGE, number] = inverse.first_image
        ranges[IMAGE_LENGTH, number] = inverse.image_length
        ranges[FIRST_PREIMAGE, number] = inverse.low
        ranges[LAST_PREIMAGE, number] = inverse.high
        edges.append(number + inverse.edges[1:])
    table = schedule.packed(np.array([0.0, 1.0]), np.zeros((1, 1, 1)))
    if inverses:
        table = schedule.packed(np.concatenate(edges), np.concatenate([inverse.values for inverse in inverses])[None])
    dates = np.array([shift.date for shift in shifts])
    by_date = calendar.by_date(dates, ranges, filler=1.0)  # generated code divides by the length, needed or not
    return model.having({slots.INVERSE_RANGES: by_date, slots.INVERSES: table})


def _inverse(shift: Shift, low: float, high: float) -> _Inverse:
    image = shift.image(low, high)
    if not image.inside.all() and shift.turns_paths_back(image.x[~image.inside]):
        raise _not_invertible(shift, "it gathers paths on an end of the domain")
    live = np.flatnonzero(image.inside)
    if not len(live):  # every path ends, so no place has a preimage
        return _Inverse(image.x[0], image.x[0], 0.0, 1.0, np.array([0.0, 1.0]), np.full((1, TIME_TERMS), low))
    _require_one_to_one(shift, image.x, image.inside, image.y)

    # One more sample on each side brackets the place where the images leave the domain.
    x = image.x[max(live[0] - 1, 0) : live[-1] + 2]
    y = shift(x)
    if y[0] > y[-1]:
        x = x[::-1]
        y = y[::-1]
    first = y[0]
    length = y[-1] - y[0]

    def preimages(shares: np.ndarray) -> np.ndarray:
        wanted = first + shares * length
        above = y.searchsorted(wanted).clip(1, len(y) - 1)
        return np.asarray(shift.bracketed(wanted, x[above - 1], x[above])[:1])

    def allowed(values: np.ndarray) -> np.ndarray:
        return np.asarray(_TOLERANCE * np.ptp(values, axis=2) + 1e-13 * abs(x).max())

    breaks = either_side(shift.breaks(x.min(), x.max()), high - low).ravel()
    corners = (shift(breaks) - first) / length if len(breaks) else breaks
    edges = np.unique(np.append(corners, [0, 1]).round(12).clip(0, 1))
    try:
        edges, values = schedule.settle(preimages, edges, allowed, "the inverse")
    except InputError:
        raise _not_invertible(shift, "its inverse changes too fast") from None
    return _Inverse(x.min(), x.max(), first, length, edges, values[0])


def _require_one_to_one(shift: Shift, x: np.ndarray, inside: np.ndarray, y: np.ndarray) -> None:
    """The paths that it sends out of the domain do not count."""
    live = np.flatnonzero(inside)
    slopes = shift.model.probe(("event",), {at.AT_TIME: shift.date, at.STATE: x[live]}, [at.SHIFT_SLOPE])[0]
    direction = np.sign(slopes[len(live) // 2])
    is_faulty = ~(slopes * direction > 0)
    is_faulty[1:] |= (np.diff(y[live]) * direction < 0) | (np.diff(live) > 1)
    if is_faulty.any():
        raise _not_invertible(shift, f"it is flat, or turns back, near x = {x[live][is_faulty][0]:.6g}")


def _not_invertible(shift: Shift, cause: str) -> InputError:
    return InputError(f"a density needs shifts that can be inverted, and {shift.name} cannot be: {cause}")
