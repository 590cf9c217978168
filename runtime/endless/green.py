"""An endless horizon: ½σ²u'' + bu' − cu + g = 0, by its Green's function.

Each end's condition is carried across the mesh, element by element, and the two fix u and u' at every edge. Where c
and g are positive only like signs are added, so a chance of 1e-40 or a time of exp(60) keeps its relative digits.

The tangent equations ride along in dual numbers. Complex numbers serve as these: the imaginary part is the derivative
times a step whose square is lost to rounding, and no difference is taken.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, legendre

from killedsde.runtime.endless.ends import (
    UNDERFLOW,
    Coefficients,
    Condition,
    Corners,
    Duals,
    End,
    Floats,
    Pack,
    Side,
    gross,
    infinite,
    sound,
    undecided,
    unpaid,
)
from killedsde.runtime.errors import InputError

__all__ = ["Answer", "End", "solve"]

NODES = 15, 13  # of an element, in the fine and the coarse solution; odd, so that a damped mode keeps its sign
STEPS = 2.0**-330, 2.0**-320  # of their dual numbers: halfway to underflow, and unequal so that a square would show
FAST, SLOW = 5.0, 2.5  # the most e-folds over an element of the mode that the drift damps, and of the other
TURN = 1.0  # the most radians, where a negative discount makes the modes oscillate: short of the first zero
SMOOTH = 1e-9  # a coefficient's last Chebyshev terms, as a share of its size; Gauss's rule about squares this
INSIDE = 1e-9  # of an element: how far from its edges the outermost samples lie, to see a peak there but not a jump
NARROWEST = 2.0**-44  # element, as a share of |x|: its nodes are still distinct
MOST_ROUNDS = 120  # of bisection, which a singular coefficient at x = 0 would never end
MOST_INNER, MOST_OUTER = 4000, 800  # elements that bisection may reach in all, and towards one open end
SAFETY = 8.0  # on the gap between the two solutions, which may be small by chance or close slowly
ROUNDING = 16 * float(np.finfo(float).eps)  # relative, for each element that a condition crosses
TINY = 1e-290  # below this, underflow has taken digits
DOUBTFUL = 1e-3  # a gap of this share of the answer may as well be a slow divergence


@dataclass(frozen=True)
class Answer:
    """Both are [1 + parameters, 3, len(x0)]: u, u' and u'', and then their derivatives in each parameter."""

    value: Floats
    error: Floats


@np.errstate(all="ignore")
def solve(coefficients: Coefficients, x0: Floats, lower: End, upper: End, corners: Corners) -> Answer:
    """The expected discounted payments from each x0, over all time.

    `coefficients(x)` is [1 + parameters, 5, len(x)]: b, σ, c, g and f, and their derivatives at fixed x.
    `corners(low, high)` gives the x at which they may jump, kink or peak. An answer that is infinite, or that cannot be
    shown to be finite, is an `InputError`.
    """
    if not np.all((lower.place[0] <= x0) & (x0 <= upper.place[0]) & np.isfinite(x0)):
        raise InputError(f"x0 must lie between {lower.place[0]:g} and {upper.place[0]:g}")
    low, high = float(x0.min()), float(x0.max())
    sides = Side(coefficients, lower, low, -1, corners), Side(coefficients, upper, high, 1, corners)
    sharp = np.concatenate([corners(low, high), *(side.corners for side in sides)])
    edges = np.unique(np.concatenate([x0, sharp, *(side.edges for side in sides)]))
    edges = _mesh(coefficients, edges[(sides[0].edges.min() <= edges) & (edges <= sides[1].edges.max())], sides, sharp)
    (fine, rounding), (coarse, _) = (
        _solution(coefficients, edges[(first <= edges) & (edges <= last)], sides, x0, nodes, step)
        for first, last, nodes, step in zip(sides[0].stops(edges), sides[1].stops(edges), NODES, STEPS, strict=True)
    )
    gap = abs(fine - coarse)
    if not np.isfinite(gap + rounding).all():
        undecided("it lies beyond the range of floating point")
    if np.any((gap > DOUBTFUL * abs(fine).max(axis=2, keepdims=True) + rounding / DOUBTFUL)[:, 0]):
        undecided("it, or a derivative, does not settle as the domain grows and the mesh is refined")
    return Answer(fine, SAFETY * gap + rounding)


def _sample(coefficients: Coefficients, edges: Floats, nodes: Floats) -> Floats:
    """[row, coefficient, element, node]."""
    x = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    values = coefficients(x)
    if not (fine := sound(values)).all():
        undecided(f"a formula is not finite, or sigma is 0, at x = {x[np.argmin(fine)]:g}")
    return values.reshape(len(values), 5, -1, len(nodes))


@functools.cache
def _probes() -> tuple[Duals, ...]:
    """Points of [0, 1], and the matrix that takes values there to their last two Chebyshev terms."""
    points = -np.cos(np.linspace(0, np.pi, NODES[1] + 1)) * (1 - 2 * INSIDE)
    return (points + 1) / 2, np.linalg.inv(chebyshev.chebvander(points, NODES[1]))[-2:].T


def _mesh(coefficients: Coefficients, edges: Floats, sides: tuple[Side, Side], corners: Floats) -> Floats:
    """Bisects until the coefficients and both modes are resolved. A tail that takes too much is shortened."""
    (nodes, last_terms), given, noise = _probes(), edges, None
    for _ in range(MOST_ROUNDS):
        values, widths = _sample(coefficients, edges, nodes), np.diff(edges)
        if noise is None:  # a formula that cancels is no better than the rounding of its size near x0
            near = (edges[1:] >= sides[0].start) & (edges[:-1] <= sides[1].start)
            noise = ROUNDING * abs(values[:, [0, 2, 3]][:, :, near]).max(axis=(2, 3))[..., None]
        a, rates = values[0, 1] ** 2 / 2, values[:, [0, 2, 3]]
        rates[1:] -= 2 * rates[0] * (values[1:, 1] / values[0, 1])[:, None]
        rates /= a
        reach = np.maximum(abs(edges[1:]), abs(edges[:-1]))
        allowed = (SMOOTH + ROUNDING * reach / widths) * abs(rates).max(axis=3) + noise / a.min(axis=1)
        allowed[1:] += ROUNDING * abs(values[1:, None, 1] / values[0, 1] * rates[0]).max(axis=3)
        split = (abs(rates @ last_terms).sum(axis=3) > allowed + TINY).any(axis=(0, 1))

        pull, kill = rates[0, 0] * widths[:, None], rates[0, 1] * widths[:, None] ** 2
        apart = np.sqrt(pull**2 + 4 * kill + 0j)
        split |= (abs(2 * kill) > np.where(kill < 0, TURN, SLOW) * abs(abs(pull) + apart)).any(axis=1)
        damped = _damped(pull, apart.real.min(axis=1), np.isin(edges, corners))
        steady = abs(1 / pull @ last_terms).sum(axis=1) < SMOOTH / abs(pull).max(axis=1)  # then u' follows 1/b
        split |= (abs(pull).max(axis=1) > FAST) & ~(steady & (damped > UNDERFLOW))
        split &= widths > NARROWEST * reach
        if not split.any():
            break
        edges = np.union1d(edges, edges[:-1][split] + widths[split] / 2)
        first, last = np.searchsorted(edges, [side.start for side in sides])
        edges = edges[max(first - MOST_OUTER, 0) * sides[0].open : last + MOST_OUTER if sides[1].open else None]
        if len(edges) > MOST_INNER + len(given):
            undecided("the coefficients vary too fast, or the noise is too small, for a mesh to follow")
    return edges


def _damped(pull: Floats, folds: Floats, corner: Duals) -> Floats:
    """By how many e-folds the fast mode has fallen on entering each element, since it was last stirred.

    Once it has underflowed it need not be followed, which keeps small noise and far tails cheap.
    """
    damped = np.zeros(len(folds))
    for way in (1, -1):
        along = (way * pull).min(axis=1)[::way] > 0
        total = np.append(0, np.cumsum(np.minimum(folds, UNDERFLOW)[::way] * along))[:-1]
        stirred = np.append(True, ~along[:-1]) | corner[::way][:-1]
        damped += (along * (total - np.maximum.accumulate(total * stirred)))[::way]
    return damped


@functools.cache
def _scheme(count: int) -> tuple[Duals, ...]:
    """Discontinuous Galerkin on [0, 1], which damps what it cannot follow.

    Gauss's points and weights; the derivative, with the jump from 0 at the start, and its inverse; the value at 1.
    """
    points, weights = legendre.leggauss(count)
    series = np.linalg.inv(legendre.legvander(points, count - 1))
    start, end = legendre.legvander(np.array([-1.0, 1.0]), count - 1) @ series
    derivative = 2 * legendre.legvander(points, count - 2) @ legendre.legder(series)
    derivative += np.outer(2 * start / weights, start)
    return (points + 1) / 2, weights / 2, derivative, np.linalg.inv(derivative), end


def _transfers(values: Duals, widths: Floats) -> tuple[Duals, Duals]:
    """For each element, the matrices that carry a `Condition` across it upwards and downwards.

    The element is solved along its drift, the stable way: (u, u') at its end is M·(u, u') at its start, plus p.
    """
    _, weights, derivative, integral, end = _scheme(values.shape[-1])
    rising, h = (values[0] / values[1] ** 2).real @ weights >= 0, widths[:, None]
    b, sigma, c, g, _ = np.where(rising[:, None], values, values[..., ::-1])
    pull, kill, earn = (2 * h * term / sigma**2 for term in (np.where(rising[:, None], b, -b), c, g))
    matrix = derivative - (h * kill)[..., None] * integral
    np.einsum("eii->ei", matrix)[:] += pull
    slopes = np.linalg.solve(matrix, np.stack([kill, derivative.sum(axis=1) + 0 * kill, -earn, -gross(earn)], axis=2))
    (rise, m12, p1, q1), (m21, m22, p2, q2) = (h * (weights @ slopes)).T, (end @ slopes).T
    # Liouville's formula spares a small determinant its cancellation, wherever the scheme follows the fast mode.
    folds, m11 = pull @ weights, 1 + rise
    followed = folds.real < 2 * FAST
    det = np.where(followed, np.exp(-folds), m11 * m22 - m12 * m21)
    m22 = np.where(followed, (det + m12 * m21) / m11, m22)
    against = np.array([m11, m21, m12, m22, -p1, -p2, -q1, -q2, np.ones_like(det)])
    sources = [m * first - n * second for first, second in ((p1, p2), (q1, q2)) for m, n in ((m22, m12), (m21, m11))]
    along = np.array([m22, m21, m12, m11, *sources, det])
    return np.where(rising, along, against).T, np.where(rising, against, along).T[::-1]


def _carry(condition: Condition, transfers: Duals) -> Duals:
    """[4, edge]: the condition at every edge in turn."""
    level, slope, paid, size = condition
    carried = [(level, slope, paid, size)]
    for ll, ls, sl, ss, pl, ps, gl, gs, kept in transfers.tolist():
        paid, size = kept * paid + pl * level + ps * slope, kept * size + gl * level + gs * slope
        level, slope = ll * level + ls * slope, sl * level + ss * slope
        # The scale is dual too, or the derivative of a common factor would have to cancel later.
        scale = (level if level.real > 0 else -level) + (slope if slope.real > 0 else -slope) or TINY
        level, slope, paid, size = level / scale, slope / scale, paid / scale, size / scale
        carried.append((level, slope, paid, size))
    return np.array(carried, complex).T


def _dual(rows: Floats, row: int, step: float) -> Duals:
    return np.asarray(rows[0] + 1j * step * rows[row] if row else rows[0])


def _solution(
    coefficients: Coefficients, edges: Floats, sides: tuple[Side, Side], x0: Floats, nodes: int, step: float
) -> tuple[Floats, Floats]:
    """`Answer.value` at one resolution, and a bound on its rounding."""
    values, here = _sample(coefficients, edges, _scheme(nodes)[0]), coefficients(x0)
    payoffs = np.hstack([values[:, 4].reshape(len(values), -1), *(side.payoffs for side in sides)])
    constant, rows = not np.ptp(payoffs, axis=1).any(), []
    for row in range(1, len(values)) or [0]:
        pack = functools.partial(_dual, row=row, step=step)
        conditions = [side.condition(x, pack, constant) for side, x in zip(sides, edges[[0, -1]], strict=True)]
        rows.append(_green(values, edges, conditions, x0, here, pack, constant))
    value, size = np.array([rows[0].real, *(row.imag / step for row in rows)][: len(values)]).transpose(1, 0, 2, 3)
    size[1:] = abs(size[1:]) + size[0] * abs(here[1:, None, 1] / here[0, 1])  # σ scales every term, and may cancel
    underflow = TINY / np.where(np.arange(len(values)), step, 1)[:, None, None]
    return value, ROUNDING * (len(edges) + nodes) * abs(size) + underflow


def _green(
    samples: Floats, edges: Floats, conditions: list[Condition], x0: Floats, here: Floats, pack: Pack, constant: bool
) -> Duals:
    """[2, 3, len(x0)]: u, u' and u'', and the size of the terms that they were summed from."""
    values = pack(samples)
    if not values[2].real.any() and not any(condition.level.real for condition in conditions):
        return _immortal(values, conditions, constant)[..., None] * np.ones(len(x0))
    upwards, downwards = _transfers(values, np.diff(edges))
    below, above = _carry(conditions[0], upwards), _carry(conditions[1], downwards)[:, ::-1]
    wronskian = below[0] * above[1] + above[0] * below[1]
    if min(below[1, 1:].real.min(), above[1, :-1].real.min(), wronskian.real.min()) <= TINY:
        if values[2].real.min() < 0:
            infinite("the negative discount outgrows the loss of paths, as it is past the principal eigenvalue")
        undecided("the chance of escape lies beyond the range of floating point")
    cancelled = np.max((abs(below[0] * above[1]) + abs(above[0] * below[1])) / abs(wronskian))

    at = np.searchsorted(edges, x0)
    below, above, inverse = below[:, at], above[:, at], 1 / wronskian[at]
    u = (below[2] * above[1] + above[2] * below[1]) * inverse
    slope = (below[0] * above[2] - above[0] * below[2]) * inverse
    below, above, inverse = gross(below), gross(above), gross(inverse) * cancelled
    u_size, slope_size = ((below[3] * above[k] + above[3] * below[k]) * inverse for k in (1, 0))
    b, sigma, c, g, _ = pack(here)
    curvature_size = (gross(c) * u_size + gross(b) * slope_size + gross(g)) * gross(2 / sigma**2)
    return np.array([[u, slope, 2 * (c * u - b * slope - g) / sigma**2], [u_size, slope_size, curvature_size]])


def _immortal(values: Duals, conditions: list[Condition], constant: bool) -> Duals:
    """Nothing kills, discounts or lets go, so paths come back to every place for ever."""
    c, g, f = values[2:]
    if g.real.any() and (g.real.min() >= 0 or g.real.max() <= 0):
        infinite("no path ever dies, and no discount bounds the time alive or what is paid for it")
    if g.any() or any(condition.paid for condition in conditions) or (c.any() and f.any()):
        undecided("no path ever dies, and no discount bounds the running payment or the derivative")
    if not constant:
        unpaid("no path ever dies")
    return np.array([[f.flat[0], 0, 0], [gross(f.flat[0]), 0, 0]])
