"""Cutting x into the segments of a Lamperti table, by a march outward from its origin with an adaptive step.

A segment is accepted if, at every time, a Legendre series resolves 1/σ on it and σ changes little over it. Where σ
vanishes or is not finite no step is short enough, and the march ends there.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import lookup, slots
from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.jit import Pointer, internal, stage
from killedsde.runtime.native.module import Call, Model, run_list
from killedsde.runtime.native.primitives import keep_scalar

#: The terms of a segment's series. Its integral has one more.
TERMS = lookup.TERMS - 1
_GAUSS = legendre.leggauss(TERMS)[0]
#: The shares of a segment at which σ is read, and by [node, degree] the matrix from values there to their series.
NODES = (_GAUSS + 1) / 2
TO_SERIES = np.ascontiguousarray(np.linalg.inv(legendre.legvander(_GAUSS, TERMS - 1)).T)
#: On the last term that is kept, in x and in time. The error is the next one.
TOLERANCE = 3e-11
#: Of the table's reach: an error in a segment that may be rounding in σ.
NEGLIGIBLE = 1e-14

_NODE_ROUNDING = 1e-15  # of |x|: how far rounding moves a node
_MOST_FOLDS = math.log(1.3)  # of σ over a segment, so that Halley's method inverts it in a few steps
_CAUTION = 1.2  # a step is so much shorter than the last one's error suggests
_MOST_SHRINKING = 8.0
_MOST_GROWTH = 2.0  # so a segment is never much longer than its distance from the knots, and sees features near them
_NARROWEST = 1e-12  # segment, as a share of |x|
_NARROWEST_AT_ZERO = 1e-100  # and of the first step, once past the knots that have to be reached
_FURTHEST = 1e100
_VANISHING = 1e-9  # of the reach so far: a long segment that adds less shows that infinity is a finite way off
_MOST_SEGMENTS = 20_000
_TIMES_AT_ONCE = at.LANES // TERMS


class TableEnd(NamedTuple):
    reach: float  # how far in w the table goes beyond its outermost knot
    exponent: float | None = None  # of σ, if that knot is a singular end

    @property
    def is_open(self) -> bool:
        return self.reach > 0

    def grown(self) -> "TableEnd":
        return self._replace(reach=2 * self.reach)


class Route(NamedTuple):
    """On one side of the origin: through all the stops out to the outermost, and on for the end's reach."""

    origin: float
    from_singular: bool  # whether that is a singular end
    stops: np.ndarray  # knots that no segment straddles, leading away from it. There is at least one
    outermost: float
    end: TableEnd


class Marched(NamedTuple):
    knots: np.ndarray  # in the order in which they were passed, without the origin
    complete: bool  # false if a fault, or the range of doubles, ended it short of its reach


class _March(NamedTuple):
    origin: float
    outward: float  # ±1
    stops: np.ndarray
    stop_count: int
    outermost: float
    from_singular: bool
    to_singular: bool
    reach: float
    negligible: float  # in w
    times: np.ndarray
    time_count: int
    nodes: np.ndarray
    to_series: np.ndarray
    volatility: tuple[Call, ...]
    sign: float  # of σ
    knots: np.ndarray  # its result
    summary: np.ndarray  # and the entries below


_KNOT_COUNT, _COMPLETE = range(2)
_march_of = reader(_March)


@internal
def _judge(lanes: Pointer, constants: Pointer, given: _March, left: float, right: float) -> tuple[float, float]:
    """How many times too long a segment is, which is infinite at a fault; and its least length in w."""
    keep_scalar()
    width = right - left
    allowed = 10 * TOLERANCE + _NODE_ROUNDING * min(abs(right) / width, _NARROWEST**-0.9)
    worst_error = 0.0
    worst_folds = 0.0
    least_length = math.inf
    for k in range(given.time_count):
        first = k % _TIMES_AT_ONCE * TERMS
        if first == 0:
            count = min(given.time_count - k, _TIMES_AT_ONCE) * TERMS
            for i in range(count):
                lanes[at.AT_TIME + i] = given.times[k + i // TERMS]
                lanes[at.STATE + i] = left + width * given.nodes[i % TERMS]
            run_list(given.volatility, lanes, constants, count)
            for i in range(count):
                sigma = given.sign * lanes[at.SIGMA + i]
                if not 0.0 < sigma < math.inf:
                    return math.inf, 0.0
                lanes[at.SIGMA + i] = width / sigma
        length = 0.0
        variation = 0.0
        tail = 0.0
        for degree in range(TERMS):
            term = 0.0
            for node in range(TERMS):
                term += lanes[at.SIGMA + first + node] * given.to_series[node * TERMS + degree]
            if degree == 0:
                length = term
            else:
                variation += abs(term)
            if degree >= TERMS - 2:
                tail += abs(term)
        if not 0.0 < length < math.inf:
            return math.inf, 0.0
        worst_error = max(worst_error, tail / (length * allowed + given.negligible))
        worst_folds = max(worst_folds, 2 * variation / length)
        least_length = min(least_length, length)
    return max(worst_error ** (1 / lookup.TERMS), worst_folds / _MOST_FOLDS), least_length


@stage(reads=[], writes=[at.AT_TIME, at.STATE, at.SIGMA])
def _march(lanes: Pointer, constants: Pointer, most: int) -> None:
    keep_scalar()
    given = _march_of(constants)
    x = given.origin
    step = abs(given.stops[0] - x)
    first_step = step
    stop = 0
    count = 0
    covered = 0.0  # in w, beyond the outermost knot
    while count < most:
        beyond = given.outward * (x - given.outermost)
        if beyond >= 0.0 and covered >= given.reach:
            given.summary[_COMPLETE] = 1.0
            break
        room = abs(given.stops[stop] - x) if stop < given.stop_count else math.inf
        # In the segment on a singular end σ is taken for a plain power, so there is nothing to judge.
        on_end = (given.from_singular and stop == 0) or (given.to_singular and given.stops[stop] == given.outermost)
        arrives = on_end or step >= room
        if arrives:
            following = given.stops[stop]
        elif 2 * step > room:  # two equal steps, so that the second is no sliver
            following = x + given.outward * room / 2
        else:
            following = x + given.outward * step
        width = abs(following - x)
        excess = 0.0
        length = 0.0
        if not on_end:
            excess, length = _judge(lanes, constants, given, min(x, following), max(x, following))

        if excess > 1.0:
            narrowest = _NARROWEST * max(abs(x), abs(following)) + 1e-290
            if width <= narrowest or (beyond > 0.0 and width < _NARROWEST_AT_ZERO * first_step):
                break
            step = width / min(_CAUTION * excess, _MOST_SHRINKING)
            continue
        if abs(following) > _FURTHEST and beyond >= 0.0:
            break
        x = following
        given.knots[count] = x
        count += 1
        if beyond >= 0.0:
            covered += length
            if not arrives and width > 0.01 * beyond and length < _VANISHING * covered:
                break
        if arrives:
            stop += 1
        if arrives and beyond < 0.0 and x != given.outermost:  # a stretch between two knots is first tried whole
            step = math.inf
        elif arrives and beyond >= 0.0:  # a break may have cut this step short
            step = max(step, width)
        else:
            step = width / max(_CAUTION * excess, 1 / _MOST_GROWTH)
    given.summary[_KNOT_COUNT] = count


def march(model: Model, route: Route, times: np.ndarray, scale: float) -> Marched:
    """`scale` is the table's size in w."""
    stops = np.ascontiguousarray(route.stops)
    given = _March(
        origin=route.origin,
        outward=math.copysign(1, stops[0] - route.origin),
        stops=stops,
        stop_count=len(stops),
        outermost=route.outermost,
        from_singular=route.from_singular,
        to_singular=route.end.exponent is not None,
        reach=route.end.reach,
        negligible=NEGLIGIBLE * scale,
        times=times,
        time_count=len(times),
        nodes=NODES,
        to_series=TO_SERIES,
        volatility=("volatility",),
        sign=sign_of_sigma(model),
        knots=np.empty(_MOST_SEGMENTS),
        summary=np.zeros(2),
    )
    model.call(_march, _MOST_SEGMENTS, given)
    count = int(given.summary[_KNOT_COUNT])
    if count == _MOST_SEGMENTS:
        raise InputError("sigma changes too often within the paths' reach for the integral of 1/sigma to be tabulated")
    return Marched(given.knots[:count], bool(given.summary[_COMPLETE]))


def sign_of_sigma(model: Model) -> float:
    return float(model.data.constants[slots.SIGN] * model.facts.direction)
