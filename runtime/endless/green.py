"""An endless horizon: ½σ²u'' + bu' − cu + g = 0, by its Green's function.

Each end's condition is carried across the mesh, element by element, and the two fix u and u' at every edge. Where c
and g are positive only like signs are added, so a chance of 1e-40 or a time of exp(60) keeps its relative digits.

The tangent equations ride along in dual numbers. Complex numbers serve as these: the imaginary part is the derivative
times a step whose square is lost to rounding, and no difference is taken.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from killedsde.runtime.endless.ends import Side
from killedsde.runtime.endless.mesh import FAST, at_nodes, make_mesh, sample
from killedsde.runtime.endless.refusals import infinite, undecided, unpaid
from killedsde.runtime.endless.terms import (
    DISCOUNT,
    PAYOFF,
    ROUNDING,
    RUNNING,
    SIGMA,
    TINY,
    Coefficients,
    Condition,
    Corners,
    Duals,
    End,
    Floats,
    Pack,
    gross,
)
from killedsde.runtime.errors import InputError

__all__ = ["Answer", "End", "solve"]

NODES = 15, 13  # of an element, in the fine and the coarse solution; odd, so that a damped mode keeps its sign
STEPS = 2.0**-330, 2.0**-320  # of their dual numbers: halfway to underflow, and unequal so that a square would show
SAFETY = 8.0  # on the gap between the two solutions, which may be small by chance or close slowly
DOUBTFUL = 1e-3  # a gap of this share of the answer may as well be a slow divergence
_NO_ESCAPE = "the chance of escape lies beyond the range of floating point"


@dataclass(frozen=True)
class Answer:
    """Both are [1 + parameters, 3, len(x0)]: u, u' and u'', and then their derivatives in each parameter."""

    value: Floats
    error: Floats


class _Carried(NamedTuple):
    """An end's `Condition`, as it holds at every edge."""

    level: Duals
    slope: Duals
    paid: Duals
    gross: Duals


class _Profile(NamedTuple):
    """At every edge: u, u', and the size of the terms that each was summed from."""

    u: Duals
    slope: Duals
    u_size: Duals
    slope_size: Duals


@np.errstate(all="ignore")
def solve(
    coefficients: Coefficients,
    x0: Floats,
    lower: End,
    upper: End,
    corners: Corners,
    rounding: Coefficients | None = None,
) -> Answer:
    """The expected discounted payments from each x0, over all time.

    `coefficients(x)` is [1 + parameters, 5, len(x)]: b, σ, c, g and f, and their derivatives at fixed x.
    `rounding(x)` bounds the errors of the first four, which by default are those of formulas that do not cancel.
    `corners(low, high)` gives the x at which they may jump, kink or peak. An answer that is infinite, or that cannot be
    shown to be finite, is an `InputError`.
    """
    if not np.all((lower.place[0] <= x0) & (x0 <= upper.place[0]) & np.isfinite(x0)):
        raise InputError(f"x0 must lie between {lower.place[0]:g} and {upper.place[0]:g}")
    rounding = rounding or (lambda x: ROUNDING * abs(coefficients(x)[:, :PAYOFF]))
    low, high = float(x0.min()), float(x0.max())
    sides = Side(coefficients, lower, low, -1, corners), Side(coefficients, upper, high, 1, corners)
    sharp = np.concatenate([corners(low, high), *(side.corners for side in sides)])
    edges = make_mesh(coefficients, rounding, x0, *sides, sharp)
    fine, coarse = (
        _solution(coefficients, rounding, edges[(first <= edges) & (edges <= last)], sides, x0, nodes, step)
        for first, last, nodes, step in zip(sides[0].stops(edges), sides[1].stops(edges), NODES, STEPS, strict=True)
    )
    gap = abs(fine.value - coarse.value)
    if not np.isfinite(gap + fine.error).all():
        undecided("it lies beyond the range of floating point")
    if np.any((gap > DOUBTFUL * abs(fine.value).max(axis=2, keepdims=True) + fine.error / DOUBTFUL)[:, 0]):
        undecided("it, or a derivative, does not settle as the domain grows and the mesh is refined")
    return Answer(fine.value, SAFETY * gap + fine.error)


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
    coefficients: Coefficients,
    rounding: Coefficients,
    edges: Floats,
    sides: tuple[Side, Side],
    x0: Floats,
    nodes: int,
    step: float,
) -> Answer:
    """At one resolution, with an error that bounds the rounding alone: that of the sums, and that of the formulas."""
    points = _scheme(nodes)[0]
    samples = sample(coefficients, edges, points)
    noise = at_nodes(rounding, edges, points)
    if any(side.has_tail for side in sides):  # 1 − tanh(x) is 0 far out, and its rounding does not add up for ever
        noise[samples[:, :PAYOFF] == 0] = 0
    here, noise_here = coefficients(x0), rounding(x0)
    payoffs = np.hstack([samples[:, PAYOFF].reshape(len(samples), -1), *(side.payoffs for side in sides)])
    constant = not np.ptp(payoffs, axis=1).any()
    starts = np.searchsorted(edges, x0)
    sweep_rounding = ROUNDING * (len(edges) + nodes)

    value, error = np.empty((2, len(samples), 3, len(x0)))
    for row in range(1, len(samples)) or [0]:
        pack: Pack = functools.partial(_dual, row=row, step=step)
        values = pack(samples)
        conditions = [side.condition(x, pack, constant) for side, x in zip(sides, edges[[0, -1]], strict=True)]
        if values[DISCOUNT].real.any() or any(condition.level.real for condition in conditions):
            profile = _green(values, edges, conditions)
            blurred = _blurred(values, pack(noise), edges, conditions, profile)
        else:
            profile = _immortal(values, edges, conditions, sides, constant)
            blurred = _Profile(*np.zeros((4, len(edges))))
        u, slope = profile.u[starts], profile.slope[starts]
        u_error = gross(sweep_rounding * profile.u_size + blurred.u_size)[starts]
        slope_error = gross(sweep_rounding * profile.slope_size + blurred.slope_size)[starts]

        b, sigma, c, g, _ = pack(here)
        bend = 2 * (c * u - b * slope - g) / sigma**2
        terms_error = gross(c) * u_error + gross(b) * slope_error + sweep_rounding * gross(g)
        terms_error += _misfit(pack(here), pack(noise_here), gross(u), gross(slope))
        bend_error = terms_error * gross(2 / sigma**2)
        for whole, part in ((value, [u, slope, bend]), (error, [u_error, slope_error, bend_error])):
            whole[0] = np.real(part)
            if row:
                whole[row] = np.imag(part) / step
    error[1:] += error[0] * abs(here[1:, None, SIGMA] / here[0, SIGMA])  # σ scales every term, and may cancel
    error[0] += TINY
    error[1:] += TINY / step
    return Answer(value, error)


def _green(values: Duals, edges: Floats, conditions: list[Condition]) -> _Profile:
    upwards, downwards = _transfers(values, np.diff(edges))
    below = _Carried(*_carry(conditions[0], upwards))
    above = _Carried(*_carry(conditions[1], downwards)[:, ::-1])
    wronskian = below.level * above.slope + above.level * below.slope
    if min(below.slope[1:].real.min(), above.slope[:-1].real.min(), wronskian.real.min()) <= TINY:
        if values[DISCOUNT].real.min() < 0:
            infinite("the negative discount outgrows the loss of paths, as it is past the principal eigenvalue")
        undecided(_NO_ESCAPE)
    inverse = 1 / wronskian
    u = (below.paid * above.slope + above.paid * below.slope) * inverse
    slope = (below.level * above.paid - above.level * below.paid) * inverse
    cancelled = np.max((abs(below.level * above.slope) + abs(above.level * below.slope)) / abs(wronskian))
    scale = gross(inverse) * cancelled
    u_size = (gross(below.gross) * gross(above.slope) + gross(above.gross) * gross(below.slope)) * scale
    slope_size = (gross(below.gross) * gross(above.level) + gross(above.gross) * gross(below.level)) * scale
    return _Profile(u, slope, u_size, slope_size)


def _misfit(values: Duals, noise: Duals, u: Duals, slope: Duals) -> Duals:
    """The most that the formulas' rounding adds to the equation, for a u and a u' of these sizes."""
    b, sigma, c, g, _ = values
    b_noise, sigma_noise, c_noise, g_noise = noise
    bend_term = gross(c) * u + gross(b) * slope + gross(g)  # bounds ½σ²u''
    return np.asarray(g_noise + c_noise * u + b_noise * slope + 2 * sigma_noise * gross(1 / sigma) * bend_term)


def _blurred(values: Duals, noise: Duals, edges: Floats, conditions: list[Condition], profile: _Profile) -> _Profile:
    """Its sizes bound what the formulas' rounding does to u and u'. To first order it acts as a running payment."""

    def larger_edge(sizes: Duals) -> Duals:
        real = np.maximum(sizes.real[:-1], sizes.real[1:])
        return np.asarray(real + 1j * np.maximum(sizes.imag[:-1], sizes.imag[1:]))[:, None]

    slope = larger_edge(gross(profile.slope))
    u = larger_edge(gross(profile.u))
    paying = values.astype(complex)
    paying[RUNNING] = _misfit(values, noise, u, slope)
    return _green(paying, edges, [condition._replace(paid=0, gross=0) for condition in conditions])


def _immortal(
    values: Duals, edges: Floats, conditions: list[Condition], sides: tuple[Side, Side], constant: bool
) -> _Profile:
    """Nothing kills, discounts or lets go, so paths come back to every place for ever."""
    if any(side.out_of_reach and side.end.kind == "barrier" for side in sides):  # it kills them all in the end
        undecided(_NO_ESCAPE)
    c, g, f = values[DISCOUNT], values[RUNNING], values[PAYOFF]
    if g.real.any() and (g.real.min() >= 0 or g.real.max() <= 0):
        infinite("no path ever dies, and no discount bounds the time alive or what is paid for it")
    if g.any() or any(condition.paid for condition in conditions) or (c.any() and f.any()):
        undecided("no path ever dies, and no discount bounds the running payment or the derivative")
    if not constant:
        unpaid("no path ever dies")
    u = np.full(len(edges), f.flat[0])
    return _Profile(u, 0 * u, gross(u), 0 * u)
