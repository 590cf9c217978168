"""The elements of the quadrature: few, but enough for the coefficients and for both modes of the equation."""

import functools

import numpy as np
from numpy.polynomial import chebyshev

from killedsde.runtime.endless.ends import Side
from killedsde.runtime.endless.refusals import unsupported
from killedsde.runtime.endless.terms import (
    DISCOUNT,
    DRIFT,
    ROUNDING,
    RUNNING,
    SIGMA,
    TINY,
    UNDERFLOW,
    Coefficients,
    Floats,
    Truths,
    sound,
)

FAST = 5.0  # the most e-folds over an element of the mode that the drift damps
_SLOW = 2.5  # and of the other
_TURN = 1.0  # the most radians, where a negative discount makes the modes oscillate: short of the first zero
_DEGREE = 13  # of the series that tests an element
_SMOOTH = 1e-12  # a coefficient's last Chebyshev terms, as a share of its size. They may stand for a layer at an edge
_STEADY = 1e-9  # the same for 1/b, where the fast mode is not followed
_INSIDE = 1e-9  # of an element: how far from its edges the outermost samples lie, to see a peak there but not a jump
_NARROWEST = 2.0**-44  # element, as a share of |x|: its nodes are still distinct
_MOST_ROUNDS = 120  # of bisection, which a singular coefficient at x = 0 would never end
_MOST_ELEMENTS = 20_000  # that bisection may add in all
_MOST_OUTER = 800  # towards an open end, if a tail can stand for the rest
_WIDEST_SIGMA = 350.0  # e-folds from 1: its square is still a double
_GRADING = 16.0  # between edges that bridge many orders of magnitude
_RATES = [DRIFT, DISCOUNT, RUNNING]


def at_nodes(function: Coefficients, edges: Floats, nodes: Floats) -> Floats:
    """By [row, coefficient, element, node]."""
    values = function((edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel())
    return values.reshape(*values.shape[:2], -1, len(nodes))


def sample(coefficients: Coefficients, edges: Floats, nodes: Floats) -> Floats:
    """The same, or a refusal if the formulas fail."""
    values = at_nodes(coefficients, edges, nodes)
    failed = ~sound(values, _WIDEST_SIGMA)
    if failed.any():
        element, node = np.argwhere(failed)[0]
        x = edges[element] + (edges[element + 1] - edges[element]) * nodes[node]
        unsupported(f"a formula is not finite, or sigma is 0 or out of range, at x = {x:g}")
    return values


def make_mesh(
    coefficients: Coefficients, rounding: Coefficients, x0: Floats, lower: Side, upper: Side, corners: Floats
) -> Floats:
    """Bisects until the coefficients and both modes are resolved. A tail that takes too much is shortened."""
    edges = np.unique(np.concatenate([x0, corners, lower.edges, upper.edges]))
    edges = _bridged(edges[(lower.edges.min() <= edges) & (edges <= upper.edges.max())])
    most = len(edges) + _MOST_ELEMENTS
    nodes, _ = _probes()
    for _round in range(_MOST_ROUNDS):
        values = sample(coefficients, edges, nodes)
        widths = np.diff(edges)
        reach = np.maximum(abs(edges[1:]), abs(edges[:-1]))
        split = _is_rough(values, at_nodes(rounding, edges, nodes), reach / widths)
        split |= _hides_a_mode(values, widths, np.isin(edges, corners))
        split &= widths > _NARROWEST * reach
        if not split.any():
            break
        edges = np.union1d(edges, edges[:-1][split] + widths[split] / 2)
        if lower.open and not lower.wavy:
            edges = edges[max(np.searchsorted(edges, lower.start) - _MOST_OUTER, 0) :]
        if upper.open and not upper.wavy:
            edges = edges[: np.searchsorted(edges, upper.start) + _MOST_OUTER]
        if len(edges) > most:
            unsupported("the coefficients vary too fast, or the noise is too small, for a mesh to follow")
    return edges


def _bridged(edges: Floats) -> Floats:
    """With powers of 16 where two neighbours are orders of magnitude apart. Bisection would be too slow there."""
    sizes = np.append(abs(edges[edges != 0]), 1.0)
    least, most = np.log([sizes.min(), sizes.max()]) / np.log(_GRADING)
    powers = _GRADING ** np.arange(np.ceil(least), most)
    powers = np.append(-powers, powers)
    powers = powers[(edges[0] < powers) & (powers < edges[-1])]
    after = np.searchsorted(edges, powers)
    outer = np.maximum(abs(edges[after - 1]), abs(edges[after]))
    return np.union1d(edges, powers[outer > _GRADING * abs(powers)])


@functools.cache
def _probes() -> tuple[Floats, Floats]:
    """Points of [0, 1], and the matrix that takes values there to their last two Chebyshev terms."""
    points = -np.cos(np.linspace(0, np.pi, _DEGREE + 1)) * (1 - 2 * _INSIDE)
    return (points + 1) / 2, np.asarray(np.linalg.inv(chebyshev.chebvander(points, _DEGREE))[-2:].T, float)


def _last_terms(values: Floats) -> Floats:
    return np.asarray(abs(values @ _probes()[1]).sum(axis=-1))


def _is_rough(values: Floats, noise: Floats, remoteness: Floats) -> Truths:
    """Whether b, c or g over ½σ², or a derivative, is further from a polynomial than its rounding explains.

    `remoteness` is |x| over an element's width, by which the rounding of a node moves it.
    """
    sigma = values[0, SIGMA]
    half_variance = sigma**2 / 2
    plain = values[0, _RATES] / half_variance
    sigma_effects = 2 * plain * (values[1:, SIGMA] / sigma)[:, None]
    rates = values[:, _RATES] / half_variance
    rates[1:] -= sigma_effects

    blur = noise[:, _RATES] / half_variance + 2 * abs(rates) * noise[0, SIGMA] / abs(sigma)
    blur[1:] += ROUNDING * abs(sigma_effects) + 2 * abs(plain) * (noise[1:, SIGMA] / abs(sigma))[:, None]
    blur[1:] += 2 * blur[0] * abs(values[1:, SIGMA] / sigma)[:, None]
    allowed = (_SMOOTH + ROUNDING * remoteness) * abs(rates).max(axis=3) + 2 * blur.max(axis=3) + TINY
    return np.asarray((_last_terms(rates) > allowed).any(axis=(0, 1)))


def _hides_a_mode(values: Floats, widths: Floats, is_corner: Truths) -> Truths:
    """Whether a solution of the equation changes too much over an element."""
    steps = widths[:, None] / values[0, SIGMA]
    pull = 2 * steps * values[0, DRIFT] / values[0, SIGMA]
    kill = 2 * values[0, DISCOUNT] * steps * steps
    apart = np.sqrt(pull**2 + 4 * kill + 0j)
    slow_hidden = (abs(2 * kill) > np.where(kill < 0, _TURN, _SLOW) * abs(abs(pull) + apart)).any(axis=1)
    strongest = abs(pull).max(axis=1)
    steady = _last_terms(1 / pull) < _STEADY / strongest  # then u' follows 1/b
    spent = _damped(pull, apart.real.min(axis=1), is_corner) > UNDERFLOW
    return np.asarray(slow_hidden | ((strongest > FAST) & ~(steady & spent)))


def _damped(pull: Floats, folds: Floats, is_corner: Truths) -> Floats:
    """By how many e-folds the fast mode has fallen on entering each element, since it was last stirred.

    Once it has underflowed it need not be followed, which keeps small noise and far tails cheap.
    """
    upwards = _damped_along(pull.min(axis=1) > 0, folds, is_corner[:-1])
    downwards = _damped_along((pull.max(axis=1) < 0)[::-1], folds[::-1], is_corner[:0:-1])
    return upwards + downwards[::-1]


def _damped_along(along: Truths, folds: Floats, enters_at_corner: Truths) -> Floats:
    """The same in one direction, for the elements whose drift is `along` it."""
    falls = np.where(along, np.minimum(folds, UNDERFLOW), 0)
    total = np.append(0, np.cumsum(falls)[:-1])
    stirred = np.append(True, ~along[:-1]) | enters_at_corner
    return np.where(along, total - np.maximum.accumulate(np.where(stirred, total, 0)), 0)
