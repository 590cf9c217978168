"""An endless horizon: ½σ²u'' + bu' − cu + g = 0, by its Green's function.

Each end's condition is carried across the mesh, element by element, and the two fix u and u' at every edge. Where c
and g are positive only like signs are added, so a chance of 1e-40 or a time of exp(60) keeps its relative digits.

The tangent equations ride along in dual numbers. Complex numbers serve as these: the imaginary part is the derivative
times a step whose square is lost to rounding, and no difference is taken.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from killedsde.runtime.endless.ends import Side
from killedsde.runtime.endless.mesh import FAST, at_nodes, make_mesh, sample
from killedsde.runtime.endless.refusals import infinite, undecided, unpaid
from killedsde.runtime.endless.terms import (
    DISCOUNT,
    DRIFT,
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
    Truths,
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
    low = float(x0.min())
    high = float(x0.max())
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


class _Scheme(NamedTuple):
    """Discontinuous Galerkin on [0, 1], which damps what it cannot follow. The matrices act on values at the points."""

    points: Floats  # Gauss's
    weights: Floats
    derivative: np.ndarray  # with the jump from 0 at the start
    integral: np.ndarray  # its inverse
    at_end: Floats  # gives the value at 1


@functools.cache
def _scheme(count: int) -> _Scheme:
    points, weights = legendre.leggauss(count)
    series = np.linalg.inv(legendre.legvander(points, count - 1))
    at_start, at_end = legendre.legvander(np.array([-1.0, 1.0]), count - 1) @ series
    derivative = 2 * legendre.legvander(points, count - 2) @ legendre.legder(series)
    derivative += np.outer(2 * at_start / weights, at_start)
    return _Scheme((points + 1) / 2, weights / 2, derivative, np.linalg.inv(derivative), at_end)


class _Propagator(NamedTuple):
    """For each element, solved along its drift, which is the stable way:

        ⎡u ⎤          ⎡m11  m12⎤ ⎡u ⎤            ⎡p1⎤
        ⎣u'⎦ at end = ⎣m21  m22⎦ ⎣u'⎦ at start + ⎣p2⎦

    q is what p would be if the running payment never cancelled.
    """

    m11: Duals
    m12: Duals
    m21: Duals
    m22: Duals
    determinant: Duals
    p1: Duals
    p2: Duals
    q1: Duals
    q2: Duals


class _Transfer(NamedTuple):
    """What an element does to a `Condition`: the factors of each old field in each new one."""

    level_from_level: Any
    level_from_slope: Any
    slope_from_level: Any
    slope_from_slope: Any
    paid_from_level: Any
    paid_from_slope: Any
    gross_from_level: Any
    gross_from_slope: Any
    kept: Any  # of the old `paid` in the new, and of the old `gross`


def _propagators(values: Duals, widths: Floats, rising: Truths) -> _Propagator:
    """An element whose drift is not `rising` is solved from its upper edge down."""
    scheme = _scheme(values.shape[-1])
    h = widths[:, None]
    b, sigma, c, g, _ = np.where(rising[:, None], values, values[..., ::-1])
    # In the element's own variable, v = u' solves v' + pull·v = kill·u − earn.
    pull = 2 * h * np.where(rising[:, None], b, -b) / sigma**2
    kill = 2 * h * c / sigma**2
    earn = 2 * h * g / sigma**2
    matrix = scheme.derivative - (h * kill)[..., None] * scheme.integral
    np.einsum("eii->ei", matrix)[:] += pull
    # The four right-hand sides: u = 1 at the start, u' = 1 there, the payment, and its gross size.
    unit_slope = np.broadcast_to(scheme.derivative.sum(axis=1), kill.shape)
    slopes = np.linalg.solve(matrix, np.stack([kill, unit_slope, -earn, -gross(earn)], axis=2))
    rise, m12, p1, q1 = (h * (scheme.weights @ slopes)).T
    m21, m22, p2, q2 = (scheme.at_end @ slopes).T
    m11 = 1 + rise
    # Liouville's formula spares a small determinant its cancellation, wherever the scheme follows the fast mode.
    folds = pull @ scheme.weights
    followed = folds.real < 2 * FAST
    determinant = np.where(followed, np.exp(-folds), m11 * m22 - m12 * m21)
    m22 = np.where(followed, (determinant + m12 * m21) / m11, m22)
    return _Propagator(m11, m12, m21, m22, determinant, p1, p2, q1, q2)


def _transfers(values: Duals, widths: Floats) -> tuple[Duals, Duals]:
    """By [element, field of `_Transfer`]: those that carry a condition upwards, and those that carry it downwards.

    Each has the elements in the order in which it meets them.
    """
    rising = (values[DRIFT] / values[SIGMA] ** 2).real @ _scheme(values.shape[-1]).weights >= 0
    m = _propagators(values, widths, rising)
    # A condition at an element's end becomes one at its start by substitution.
    against_drift = _Transfer(
        level_from_level=m.m11,
        level_from_slope=m.m21,
        slope_from_level=m.m12,
        slope_from_slope=m.m22,
        paid_from_level=-m.p1,
        paid_from_slope=-m.p2,
        gross_from_level=-m.q1,
        gross_from_slope=-m.q2,
        kept=np.ones_like(m.determinant),
    )
    # The other way takes the inverse. The condition is multiplied through by the determinant, which may underflow.
    along_drift = _Transfer(
        level_from_level=m.m22,
        level_from_slope=m.m21,
        slope_from_level=m.m12,
        slope_from_slope=m.m11,
        paid_from_level=m.m22 * m.p1 - m.m12 * m.p2,
        paid_from_slope=m.m21 * m.p1 - m.m11 * m.p2,
        gross_from_level=m.m22 * m.q1 - m.m12 * m.q2,
        gross_from_slope=m.m21 * m.q1 - m.m11 * m.q2,
        kept=m.determinant,
    )
    upwards = np.where(rising, along_drift, against_drift).T
    downwards = np.where(rising, against_drift, along_drift).T
    return upwards, downwards[::-1]


def _carry(condition: Condition, transfers: Duals) -> Duals:
    """By [field of `Condition`, edge]: the condition at every edge in turn."""
    level, slope, paid, size = condition
    carried = [(level, slope, paid, size)]
    for step in map(_Transfer._make, transfers.tolist()):
        paid = step.kept * paid + step.paid_from_level * level + step.paid_from_slope * slope
        size = step.kept * size + step.gross_from_level * level + step.gross_from_slope * slope
        new_level = step.level_from_level * level + step.level_from_slope * slope
        new_slope = step.slope_from_level * level + step.slope_from_slope * slope
        # The scale is dual too, or the derivative of a common factor would have to cancel later.
        scale = _dual_abs(new_level) + _dual_abs(new_slope) or TINY
        level = new_level / scale
        slope = new_slope / scale
        paid /= scale
        size /= scale
        carried.append((level, slope, paid, size))
    return np.array(carried, complex).T


def _dual_abs(z: complex) -> complex:
    return z if z.real > 0 else -z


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
    points = _scheme(nodes).points
    samples = sample(coefficients, edges, points)
    noise = at_nodes(rounding, edges, points)
    if any(side.has_tail for side in sides):  # 1 − tanh(x) is 0 far out, and its rounding does not add up for ever
        noise[samples[:, :PAYOFF] == 0] = 0
    here = coefficients(x0)
    noise_here = rounding(x0)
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
        u = profile.u[starts]
        slope = profile.slope[starts]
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
    c = values[DISCOUNT]
    g = values[RUNNING]
    f = values[PAYOFF]
    if g.real.any() and (g.real.min() >= 0 or g.real.max() <= 0):
        infinite("no path ever dies, and no discount bounds the time alive or what is paid for it")
    if g.any() or any(condition.paid for condition in conditions) or (c.any() and f.any()):
        undecided("no path ever dies, and no discount bounds the running payment or the derivative")
    if not constant:
        unpaid("no path ever dies")
    u = np.full(len(edges), f.flat[0])
    return _Profile(u, 0 * u, gross(u), 0 * u)
