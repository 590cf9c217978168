"""What the chain's coefficients are like on each patch, from their values at a few points of it."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide.basis import GAUSS, RADAU
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots

#: The points of a patch at which it is surveyed. Every second time is a Radau stage, and every second place a Gauss
#: point.
TIMES = np.array([0.02, RADAU[1], 0.7, RADAU[-1]])
PLACES = np.array([-0.97, GAUSS[1], 0.0, GAUSS[-2], 0.97])
MIDDLE = len(PLACES) // 2

#: What `summarise` needs to have probed.
ROWS = [at.DRIFT, at.DRIFT_T, at.DRIFT_W, at.DECAY, at.WIDTH, at.SECOND, at.FIRST]
ROWS += [at.SOURCE, at.REBATE_LOW, at.REBATE_HIGH]
_DRIFT, _TREND, _SLOPE, _DECAY, _WIDTH, _SECOND, _FIRST = range(7)
_TIME_GAPS = np.diff(TIMES)[:, None, None]
_PLACE_GAPS = np.diff(PLACES)[:, None]


class Coefficients(NamedTuple):
    """By patch. The drift is β, its trend is ∂ₜβ, its slope is β', and the decay is the discount, all in w."""

    # Near the patch's middle:
    drift: np.ndarray
    trend: np.ndarray
    slope: np.ndarray
    decay: np.ndarray
    width: np.ndarray  # w over ξ
    second: np.ndarray  # the factors on V'' and V' in the guide's equation
    first: np.ndarray
    source: np.ndarray
    rebate_low: np.ndarray
    rebate_high: np.ndarray
    # The largest absolute values:
    largest_drift: np.ndarray
    largest_trend: np.ndarray
    largest_slope: np.ndarray
    # The largest absolute derivatives in s:
    slope_across: np.ndarray
    decay_across: np.ndarray
    # At the left edge and at the right:
    left_slope: np.ndarray
    left_decay: np.ndarray
    right_slope: np.ndarray
    right_decay: np.ndarray
    left_first: np.ndarray
    right_first: np.ndarray
    # The largest absolute changes over the slab's length, which are 0 if nothing depends on time:
    trend_change: np.ndarray
    slope_change: np.ndarray
    decay_change: np.ndarray
    least_width: np.ndarray
    missed_trend: np.ndarray  # what the frozen trend leaves out of ∂ₜβ, at most
    secant: np.ndarray  # the steepest line from a singular end to the drift, if steps freeze such lines


_FIELD = {name: number for number, name in enumerate(Coefficients._fields)}


def largest(values: np.ndarray) -> np.ndarray:
    """The largest absolute value over [time, place], of an array by [..., time, place, patch]."""
    return np.asarray(np.fmax.reduce(abs(values), axis=(-3, -2)))


def summarise(grid: Grid, found: np.ndarray, patches: np.ndarray | slice) -> np.ndarray:
    """The fields of `Coefficients` as rows, from `ROWS` by [row, time, place, patch]. One time may stand for all."""
    is_timed = found.shape[1] > 1
    time = 1 if is_timed else 0
    table = np.zeros((len(_FIELD), found.shape[-1]))

    def put(first_field: str, rows: np.ndarray) -> None:
        table[_FIELD[first_field] :][: len(rows)] = rows

    frozen = found[_SLOPE : _DECAY + 1]
    put("drift", found[: len(ROWS), time, MIDDLE])
    put("largest_drift", largest(found[: _SLOPE + 1]))
    put("slope_across", largest((frozen[:, :, 1:] - frozen[:, :, :-1]) / _PLACE_GAPS))
    put("left_slope", frozen[:, time, 0])
    put("right_slope", frozen[:, time, -1])
    first_at_edges = found[_FIRST, :, :: len(PLACES) - 1]
    put("left_first", (first_at_edges[1] + first_at_edges[2]) / 2 if is_timed else first_at_edges[0])
    table[_FIELD["least_width"]] = found[_WIDTH, :, 0].min(axis=0)

    facts = grid.model.facts
    if facts.timed and is_timed:
        changes = (found[: _DECAY + 1, 1:] - found[: _DECAY + 1, :-1]) / _TIME_GAPS
        put("trend_change", largest(changes[_TREND:]))
        if facts.tabulated and facts.sigma_moves:  # the trend then leaves out the acceleration of the map itself
            mean_trend = (found[_TREND, 1:] + found[_TREND, :-1]) / 2
            table[_FIELD["missed_trend"]] = largest(changes[_DRIFT] / grid.length[grid.slab[patches]] + mean_trend)

    constants = grid.model.data.constants
    for side in range(2):
        if constants[slots.SECANT_LOW + side] > 0:
            cell = grid.cell[patches]
            places = grid.mesh.cells.left[cell] + (1 + PLACES[:, None]) * grid.half[cell]
            distance = np.maximum(abs(places - side) * found[_WIDTH], constants[slots.CLAMP_LOW + side])
            table[_FIELD["secant"]] = np.fmax(table[_FIELD["secant"]], largest(found[_DRIFT] / distance))
    return table
