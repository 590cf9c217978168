"""Building the table of a Lamperti map, by solving dx/dw = σ(t, x) with Gauss collocation.

Cells and time slices are halved until the map is good to about 1e-12. Where σ vanishes, blows up or has
a kink, that never happens, and the table ends there.
"""

import dataclasses
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import lookup, slots
from killedsde.runtime.native.jit import Pointer, stage
from killedsde.runtime.native.module import Model, run_list
from killedsde.runtime.native.primitives import array_at, index

_ORDER = lookup.TERMS - 1
_TOLERANCE = 3e-11  # on the last term kept; the error is the next one
_MOST_CELLS = 1 << 15
_MOST_SPLITS = 256  # of the slices that it is given
_MOST_PATCHES = 1 << 19  # cells × slices


def _powers(convert: Any, series: np.ndarray) -> np.ndarray:
    return np.array([np.pad(p := convert(column), (0, len(column) - len(p))) for column in series.T])


_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(16)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1))
_INTEGRAL = legendre.legint(_TO_SERIES, lbnd=-1) / 2  # from values at the nodes, over a cell of length 1
_TO_NODES = np.ravel(legendre.legvander(_NODES, _ORDER) @ _INTEGRAL)
_TO_POWERS = _powers(legendre.leg2poly, _INTEGRAL)
_SIX_NODES = legendre.leggauss(lookup.TERMS)[0]  # a derivative in a parameter is fitted at these
_SIX_POWERS = np.vander(_SIX_NODES, increasing=True)
_SIX_SERIES = np.linalg.inv(legendre.legvander(_SIX_NODES, _ORDER))
_SIX_INTEGRAL = legendre.legvander(np.r_[_SIX_NODES, 1], lookup.TERMS) @ legendre.legint(_SIX_SERIES, lbnd=-1) / 2
_TIME_NODES = chebyshev.chebpts1(lookup.TIME_TERMS)
_TIME_SERIES = np.linalg.inv(chebyshev.chebvander(_TIME_NODES, lookup.TIME_TERMS - 1))
_TIME_POWERS = _powers(chebyshev.cheb2poly, np.eye(lookup.TIME_TERMS)).T


def _scale(model: Model, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """dx/dw, by bank."""
    t, x = np.broadcast_arrays(t, x)
    sigma = model.probe(("volatility",), {at.AT_TIME: t.ravel(), at.STATE: x.ravel()}, [at.SIGMA], True)[0]
    return np.asarray(model.data.constants[slots.SIGN] * sigma.reshape(-1, *x.shape))


def _ends(model: Model, t: np.ndarray) -> np.ndarray:
    """The anchor and the upper barrier, by bank."""
    x0, barriers = model.data.constants[slots.ANCHOR], model.facts.barriers
    lower, upper = model.inspect(t, x0, at.LOWER_LEVEL, at.UPPER_LEVEL, tangents=True)
    if not barriers:
        lower = np.zeros_like(lower)
        lower[0] = x0
    return np.array([upper if barriers == ("upper",) else lower, upper])


def position(model: Model, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """w = ∫ dx/σ from the anchor, by quadrature, or NaN where a zero of σ is in the way."""
    times, left, right = np.broadcast_arrays(t, _ends(model, t)[0, 0], x)
    owner, total = np.arange(times.size), np.zeros(times.size)

    def integral(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        scale = _scale(model, times[owner, None], a[:, None] + (b - a)[:, None] * (_FINE_NODES + 1) / 2)[0]
        return np.asarray(1 / np.where(scale * model.facts.direction > 0, scale, np.nan) @ _FINE_WEIGHTS * (b - a) / 2)

    for _ in range(45):
        middle = (left + right) / 2
        whole, halves = integral(left, right), integral(left, middle) + integral(middle, right)
        rough = abs(whole - halves) > 1e-12 * abs(halves)
        np.add.at(total, owner[~rough], halves[~rough])
        left, right = np.concatenate([left[rough], middle[rough]]), np.concatenate([middle[rough], right[rough]])
        owner = np.tile(owner[rough], 2)
        if not 0 < owner.size < 1000 * times.size:
            break
    total[owner] = np.nan
    return total


@stage
def _march(lanes: Pointer, constants: Pointer, table: Pointer, count: int) -> None:
    """For so many times at once, fill in each cell's start (WORK) and its step·σ at the nodes (OUTPUTS).

    INPUTS has the times and then the steps. INDICES says how many cells, and is told how many worked.
    """
    given, starts, rises = (
        array_at(constants, slots.INPUTS),
        array_at(constants, slots.WORK),
        array_at(constants, slots.OUTPUTS),
    )
    cells = array_at(constants, slots.INDICES)
    for k in range(count * _ORDER):
        lanes[at.AT_TIME + k] = given[k // _ORDER]
    for cell in range(index(cells, 0)):
        for k in range(count * _ORDER):
            lanes[at.STATE + k] = starts[cell * count + k // _ORDER]
        settled, rounds = False, 0
        while not settled:
            run_list(array_at(constants, slots.STAGES), lanes, constants, table, count * _ORDER)
            settled, rounds = True, rounds + 1
            for j in range(count):
                own, start, whole = (cell * count + j) * _ORDER, starts[cell * count + j], 0.0
                for n in range(_ORDER):
                    rise = rises[own + n] = given[count + j] * lanes[at.SIGMA + j * _ORDER + n]
                    whole += rise * _WEIGHTS[n] / 2
                    if rounds > 40 or not abs(rise) < np.inf or not rise * rises[j * _ORDER] > 0:
                        cells[0] = cell
                        return
                for n in range(_ORDER):
                    x = start
                    for m in range(_ORDER):
                        x += _TO_NODES[n * _ORDER + m] * rises[own + m]
                    settled &= abs(x - lanes[at.STATE + j * _ORDER + n]) <= 2e-15 * (abs(start) + abs(whole))
                    lanes[at.STATE + j * _ORDER + n] = x
                starts[(cell + 1) * count + j] = start + whole


def _cells(model: Model, times: np.ndarray, anchors: np.ndarray, steps: np.ndarray, count: int) -> np.ndarray:
    """[cell, time, power] for as many of `count` cells from the anchors as come out accurate."""
    pieces, batch = [], at.LANES // _ORDER
    for k in range(0, len(times), batch):
        part, done = slice(k, k + batch), np.array([float(count)])
        starts, rises = np.empty((count + 1, len(times[part]))), np.empty((count, len(times[part]), _ORDER))
        starts[0] = anchors[part]
        given = np.array([times[part], model.data.constants[slots.SIGN] * steps[part]])
        arrays = {slots.INPUTS: given, slots.WORK: starts, slots.OUTPUTS: rises, slots.INDICES: done}
        model.call(_march, starts.shape[1], {slots.STAGES: ("volatility",), **arrays})
        starts, rises = starts[: int(done[0])], rises[: int(done[0])]
        size = abs(starts) + abs(rises[..., 0]) * max(len(rises) / 8, 1)
        accurate = (abs(rises @ _INTEGRAL[-1]) <= _TOLERANCE * size).all(axis=1)
        count = len(rises) if accurate.all() else int(accurate.argmin())
        pieces.append(rises @ _TO_POWERS)
        pieces[-1][..., 0] += starts
    return np.concatenate([piece[:count] for piece in pieces], axis=1)


def _in_banks(
    model: Model, times: np.ndarray, powers: np.ndarray, widths: np.ndarray, step: float, below: int
) -> tuple[np.ndarray, np.ndarray]:
    """The map and the widths with their derivatives in the parameters, on a new first axis.

    Over dx/dw, the derivative of x has the slope H·σ_θ/σ + H_θ in u, and is known on each barrier.
    """
    if model.facts.banks == 1:
        return powers[None], widths[None]
    scale, ends = _scale(model, times[:, None], powers @ _SIX_POWERS.T), _ends(model, times)
    partial = scale[1:] / scale[0] @ _SIX_INTEGRAL.T * (step * widths[:, None])
    before = np.cumsum(partial[..., -1:], axis=1) - partial[..., -1:]
    ratio = ends[0, 1:, None, :, None] / _scale(model, times, ends[0, 0])[0, :, None] + before + partial
    ratio -= before[:, below : below + 1]
    growth = np.zeros_like(ends[0, 1:])
    if len(model.facts.barriers) == 2:
        growth = ends[1, 1:] / _scale(model, times, ends[1, 0])[0] - ratio[:, -1, :, -1]
    u = step * (np.arange(len(powers))[:, None, None] + (_SIX_NODES + 1) / 2)
    values = scale[0] * (ratio[..., :-1] + u * growth[:, None, :, None])
    return np.concatenate([[powers], values @ np.linalg.inv(_SIX_POWERS).T]), np.concatenate([[widths], growth])


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """A table, and what it was asked to cover. It may cover less."""

    data: np.ndarray
    low: float
    high: float
    edges: np.ndarray

    def grown(self, model: Model, w: float) -> "Table | None":
        """A larger table that reaches towards w, unless w is inside or growing cannot help."""
        barriers, covered = model.facts.barriers, self.data[[lookup.LOW, lookup.HIGH]]
        below = w < self.low and not barriers and covered[0] <= self.low * (1 - 1e-9)
        above = w > self.high and len(barriers) < 2 and covered[1] >= self.high * (1 - 1e-9)
        if not (np.isfinite(w) and (below or above)):
            return None
        room = (max(self.high, w) - min(self.low, w)) / 2
        return build(model, *((w - room, self.high) if below else (self.low, w + room)), self.edges)


def build(model: Model, low: float, high: float, edges: np.ndarray) -> Table:
    """A table over low ≤ w ≤ high, or between two barriers. No slice of time straddles one of the `edges`."""
    facts, cells, corridor = model.facts, 64, len(model.facts.barriers) == 2
    low, high = (0.0, 1.0) if corridor else (low, high)
    nodes, to_series = (_TIME_NODES, _TIME_SERIES) if facts.frame_moves else (np.zeros(1), np.ones((1, 1)))
    edges = edges if facts.frame_moves else edges[[0, -1]]
    most = len(edges) + _MOST_SPLITS
    while len(edges) <= most:
        times = np.ravel(edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2)
        anchors, upper = _ends(model, times)[:, 0]
        widths = position(model, times, upper) if corridor else np.ones_like(times)
        while True:
            step = (high - low) / cells
            below, above = (int(np.ceil(length / step - 1e-9)) for length in (-low, high))
            down = _cells(model, times, anchors, -step * widths, below)
            up = _cells(model, times, anchors, step * widths, above)
            whole = len(down) + len(up) == below + above
            if whole or cells >= _MOST_CELLS or 2 * cells * (len(edges) - 1) > _MOST_PATCHES:
                break
            cells *= 2
        powers = np.concatenate([down[::-1] * (-1) ** np.arange(lookup.TERMS), up])
        if not len(up) or (corridor and not whole):
            break
        # To [bank, slice, cell, degree in time, power], and the widths to [bank, slice, degree in time].
        powers, widths = _in_banks(model, times, powers, widths, step, len(down))
        series = to_series @ powers.reshape(*powers.shape[:2], -1, len(nodes), lookup.TERMS).swapaxes(1, 2)
        width_series = widths.reshape(facts.banks, -1, len(nodes)) @ to_series.T
        size = abs(series[0, :, :, 0, 0]) + abs(series[0, :, :, 0, 1]) * max(series.shape[2] / 4, 1)
        error = (abs(series[0, :, :, -1, 0]) / size).max(axis=1)
        rough = (
            np.maximum(error, abs(width_series[0, :, -1] / width_series[0, :, 0])) > _TOLERANCE
        ) & facts.frame_moves
        if not rough.any():
            in_powers = _TIME_POWERS[:, : len(nodes)]
            parts = width_series @ in_powers.T, in_powers[: len(nodes)] @ series
            blocks = np.concatenate([part.reshape(facts.banks, -1) for part in parts], axis=1)
            header = -len(down) * step, len(up) * step, series.shape[2], len(edges) - 1, blocks.shape[1]
            return Table(np.concatenate([header, edges, blocks.ravel()]), low, high, edges)
        edges = np.sort(np.r_[edges, (edges[:-1] + edges[1:])[rough] / 2])
    raise InputError("cannot tabulate the integral of 1/sigma: sigma or a barrier changes too fast in the domain")
