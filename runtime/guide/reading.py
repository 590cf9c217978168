"""Reading the quantity off a guide, at the points that it serves."""

import math

import numpy as np

from killedsde.runtime.chain import finding
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native.facts import KILL
from killedsde.runtime.planning.starts import Starts

_DOMAINS = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)  # of ξ, by the number of barriers
#: A second derivative is the mean of those this many standard deviations to either side.
ASIDE = 1e-8


def diffusion_length(grid: Grid, starts: Starts) -> np.ndarray:
    """By point: the length in w over which the solution changes, unless the point is in a tail."""
    length = np.sqrt(grid.slabs[-1, of.END] - starts.time)
    if len(grid.model.facts.barriers) == 2:
        return np.asarray(np.minimum(length, starts.width))
    return np.asarray(length)


def to_barrier(grid: Grid, starts: Starts) -> np.ndarray:
    """By point: the distance in ξ to the nearest barrier that kills, or infinity."""
    distance = np.full(len(starts.time), math.inf)
    for side, kind in enumerate(grid.model.facts.ends):
        if kind == KILL:
            distance = np.minimum(distance, abs(starts.xi - side))
    return distance


def read(grid: Grid, starts: Starts) -> tuple[np.ndarray, np.ndarray]:
    """The figure and the carrier, by [bank, point]."""
    if starts.order < 2:
        figure, carrier = _probe(grid, starts, starts.state[0])
    else:  # on an edge V'' has two values, and paths correct their mean
        figure, carrier = read_aside(grid, starts, ASIDE * diffusion_length(grid, starts)).mean(axis=0)
    return figure + starts.offset, carrier


def read_aside(grid: Grid, starts: Starts, distance: np.ndarray) -> np.ndarray:
    """The same without the offset, this far in w below each point and then above it."""
    below, above = places = np.array([starts.state[0]] * 2)
    places[:, 0] = places_aside(grid, starts, starts.xi, distance)
    return np.array([_probe(grid, starts, below), _probe(grid, starts, above)])


def places_aside(grid: Grid, starts: Starts, xi: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """By [side, point]: this far in w below each place and above it, or the place itself if the domain has no room."""
    low, high = _DOMAINS[len(grid.model.facts.barriers)]
    shift = distance / starts.width
    shift[(xi - 2 * shift <= low) | (xi + 2 * shift >= high)] = 0
    return np.array([xi - shift, xi + shift])


def _probe(grid: Grid, starts: Starts, xi: np.ndarray) -> np.ndarray:
    calls = finding.find, "frame", finding.read if grid.solved else finding.blank, "figure"
    of_value, of_slope, of_bend = starts.factors
    points = {at.AT_TIME: starts.time, at.AT: xi, at.P: of_value, at.A: of_slope, at.B: of_bend}
    return grid.model.probe(calls, points, [at.FIGURE, at.CARRIER], tangents=True)
