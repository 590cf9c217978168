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
from killedsde.runtime.native import lookup
from killedsde.runtime.native.jit import entry, run_stages
from killedsde.runtime.native.module import Model
from killedsde.runtime.native.primitives import pointer

_ORDER = lookup.TERMS - 1
_TOLERANCE = 3e-11  # on the last term kept; the error is the next one
_MOST_CELLS = 1 << 15
_MOST_SLICES = 256
_MOST_PATCHES = 1 << 17  # cells × slices


def _powers(convert: Any, series: np.ndarray) -> np.ndarray:
    return np.array([np.pad(p := convert(column), (0, len(column) - len(p))) for column in series.T])


_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(16)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1))
_INTEGRAL = legendre.legint(_TO_SERIES, lbnd=-1) / 2  # from values at the nodes, over a cell of length 1
_TO_NODES = np.ascontiguousarray(legendre.legvander(_NODES, _ORDER) @ _INTEGRAL)
_TO_POWERS = _powers(legendre.leg2poly, _INTEGRAL)
_TIME_NODES = chebyshev.chebpts1(lookup.TIME_TERMS)
_TIME_SERIES = np.linalg.inv(chebyshev.chebvander(_TIME_NODES, lookup.TIME_TERMS - 1))
_TIME_POWERS = _powers(chebyshev.cheb2poly, np.eye(lookup.TIME_TERMS)).T


def position(model: Model, t: Any, x: Any) -> np.ndarray:
    """w = ∫ dx/σ from the anchor, or NaN where a zero of σ is in the way."""
    seen = model.probe("inspect", t, x)
    if "position" in seen:
        return np.asarray(seen["position"])
    times, left, right = (np.ravel(a) for a in np.broadcast_arrays(t, _anchor(model, seen), x))
    owner, total = np.arange(times.size), np.zeros(times.size)

    def integral(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        points = a[:, None] + (b - a)[:, None] * (_FINE_NODES + 1) / 2
        scale = model.constants[at.SIGN] * model.probe("volatility", times[owner, None], points)["sigma"]
        inward = scale * model.module.facts.direction
        return np.asarray(1 / np.where(inward > 0, scale, np.nan) @ _FINE_WEIGHTS * (b - a) / 2)

    for _ in range(45):
        middle = (left + right) / 2
        whole, halves = integral(left, right), integral(left, middle) + integral(middle, right)
        rough = abs(whole - halves) > 1e-12 * abs(halves)
        np.add.at(total, owner[~rough], halves[~rough])
        left, right = np.r_[left[rough], middle[rough]], np.r_[middle[rough], right[rough]]
        owner = np.r_[owner[rough], owner[rough]]
        if not 0 < owner.size < 1000 * times.size:
            break
    total[owner] = np.nan
    return total.reshape(seen["sigma"].shape)


def _anchor(model: Model, seen: dict[str, np.ndarray]) -> np.ndarray:
    barriers = model.module.facts.barriers
    return seen[barriers[0]] if barriers else np.full_like(seen["sigma"], model.constants[at.X0])


@entry
def _march(binding: tuple[int, int, int, int], times: np.ndarray, steps: np.ndarray, starts: np.ndarray,
           rises: np.ndarray) -> int:  # fmt: skip
    """From starts[0], fill in each cell's start and its step·σ at the nodes. Returns how many cells worked."""
    lanes, count = pointer(binding[1]), len(times)
    for k in range(count * _ORDER):
        lanes[at.AT_TIME + k] = times[k // _ORDER]
    for cell in range(len(rises)):
        for k in range(count * _ORDER):
            lanes[at.AT + k] = starts[cell, k // _ORDER]
        settled, rounds = False, 0
        while not settled:
            run_stages(binding, count * _ORDER)
            settled, rounds = True, rounds + 1
            for j in range(count):
                rise, start, whole = rises[cell, j], starts[cell, j], 0.0
                for n in range(_ORDER):
                    rise[n] = steps[j] * lanes[at.PROBED + j * _ORDER + n]
                    whole += rise[n] * _WEIGHTS[n] / 2
                    if rounds > 40 or not abs(rise[n]) < np.inf or not rise[n] * rises[0, j, 0] > 0:
                        return cell
                for n in range(_ORDER):
                    x = 0.0
                    for m in range(_ORDER):
                        x += _TO_NODES[n, m] * rise[m]
                    settled &= abs(start + x - lanes[at.AT + j * _ORDER + n]) <= 1e-15 * (abs(start) + abs(whole))
                    lanes[at.AT + j * _ORDER + n] = start + x
                starts[cell + 1, j] = start + whole
    return len(rises)


def _cells(model: Model, times: np.ndarray, anchors: np.ndarray, steps: np.ndarray, count: int) -> np.ndarray:
    """[cell, time, power] for as many of `count` cells from the anchors as come out accurate."""
    pieces, batch = [], at.LANES // _ORDER
    for k in range(0, len(times), batch):
        part = slice(k, k + batch)
        starts, rises = np.empty((count + 1, len(times[part]))), np.empty((count, len(times[part]), _ORDER))
        starts[0] = anchors[part]
        signed = model.constants[at.SIGN] * steps[part]
        done = _march(model.binding("volatility"), times[part], signed, starts, rises) if count else 0
        starts, rises = starts[:done], rises[:done]
        size = abs(starts) + abs(rises[..., 0]) * max(done / 8, 1)
        accurate = (abs(rises @ _INTEGRAL[-1]) <= _TOLERANCE * size).all(axis=1)
        count = done if accurate.all() else int(accurate.argmin())
        pieces.append(rises @ _TO_POWERS)
        pieces[-1][..., 0] += starts
    return np.concatenate([piece[:count] for piece in pieces], axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """A table, and what it was asked to cover. It may cover less."""

    data: np.ndarray
    low: float
    high: float
    edges: np.ndarray

    def grown(self, model: Model, w: float) -> "Table | None":
        """A larger table that reaches towards w, unless w is inside or growing cannot help."""
        if len(model.module.facts.barriers) == 2 or not np.isfinite(w) or self.low <= w <= self.high:
            return None
        room = (max(self.high, w) - min(self.low, w)) / 2
        low, high = (w - room, self.high) if w < self.low else (self.low, w + room)
        return build(model, low, high, self.edges) if low == self.low or not model.module.facts.barriers else None


def build(model: Model, low: float, high: float, edges: np.ndarray) -> Table:
    """A table over low ≤ w ≤ high, or between two barriers. No slice of time straddles one of the `edges`."""
    facts, cells = model.module.facts, 64
    low, high = (0.0, 1.0) if len(facts.barriers) == 2 else (low, high)
    nodes, to_series = (_TIME_NODES, _TIME_SERIES) if facts.frame_moves else (np.zeros(1), np.ones((1, 1)))
    edges = edges if facts.frame_moves else edges[[0, -1]]
    while len(edges) <= _MOST_SLICES + 1:
        times = np.ravel(edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2)
        seen = model.probe("inspect", times, model.constants[at.X0])
        anchors = _anchor(model, seen)
        widths = position(model, times, seen["upper"]) if len(facts.barriers) == 2 else np.ones_like(times)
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
        if not len(powers):
            break
        # To [slice, cell, degree in time, power], and the widths to [slice, degree in time].
        series = to_series @ powers.reshape(len(powers), -1, len(nodes), lookup.TERMS).swapaxes(0, 1)
        width_series = widths.reshape(-1, len(nodes)) @ to_series.T
        size = abs(series[:, :, 0, 0]) + abs(series[:, :, 0, 1]) * max(len(powers) / 4, 1)
        error = np.maximum((abs(series[:, :, -1, 0]) / size).max(axis=1), abs(width_series[:, -1] / width_series[:, 0]))
        rough = (error > _TOLERANCE) & facts.frame_moves
        if not rough.any():
            in_powers = _TIME_POWERS[:, : len(nodes)]
            header = -len(down) * step, len(up) * step, len(powers), len(edges) - 1
            body = in_powers[: len(nodes)] @ series
            data = np.concatenate([header, edges, np.ravel(width_series @ in_powers.T), np.ravel(body)])
            return Table(data, low, high, edges)
        edges = np.sort(np.r_[edges, (edges[:-1] + edges[1:])[rough] / 2])
    raise InputError(
        "cannot tabulate the integral of 1/sigma: sigma or a barrier vanishes, is not finite or is not smooth "
        "in the domain. Smooth it (a tanh can stand in for a step), or put a barrier before that point."
    )
