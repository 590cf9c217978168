"""One panel under the laws of its rows: the weight of each node, and the error that is left.

The answer f is taken for g·r, where r is the polynomial through f/g. If f keeps its sign and its logarithm is the
smoother, g is the exponential of the polynomial through log|f|, and else g is 1. So a far tail gets relative digits
from few nodes, and the rule is still linear in the values that paths later give. Derivatives of f share its g.

A *channel* is the value, or its derivative in one parameter. The value is channel 0.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from killedsde.averaging.panels import Panel
from killedsde.averaging.shapes import Shape

#: Below this a value has no relative digits to speak of.
TINY = 1e-280
_FAVOUR = 10.0  # the logarithm is taken unless its last terms are so many times larger: its error is a relative one
_WILDEST = 200.0  # e-folds that g may rise above its nodes
_RESOLVED = 1e-6  # the last Legendre terms of an integrand, over its size
#: What the integrals may then be off by, as a share of an answer's parts. Gauss's rule errs by about the square.
QUADRATURE = 10 * _RESOLVED**2
_QUICKENING = 1.5  # the last terms are believed to fall at most so many times faster than all did on average
_SLOWEST_BEFORE = 0.2  # a fall before the last counts as no slower than this, which is not yet a reason to cut a panel
_MOST_PIECES = 256
_MOST_ENTRIES = 2_000_000  # in one array of basis values

#: By place and channel: how fast the parameters move a cut.
Speeds = dict[float, dict[int, float]]


class Weighed(NamedTuple):
    """By row first."""

    weights: np.ndarray  # [row, channel, node]: for the value, and for what the law's own motion adds to a derivative
    errors: np.ndarray  # [row, channel]
    earlier: np.ndarray  # the same with two nodes fewer, which shows how fast they fall


class Fitted(NamedTuple):
    """By row first."""

    logs: np.ndarray  # [row, term]: Newton's coefficients of log g
    at_nodes: np.ndarray  # [row, node]: g
    ratios: np.ndarray  # [row, channel, term]: those of f/g
    doubts: np.ndarray  # [row, channel, term]: the size of each term, relative to g

    def take(self, chosen: np.ndarray) -> "Fitted":
        return Fitted(*(values[chosen] for values in self))

    def g(self, basis: np.ndarray) -> np.ndarray:
        """By [row, place]."""
        ceiling = np.log(self.at_nodes.max(axis=1, keepdims=True)) + _WILDEST
        return np.asarray(np.exp(np.minimum(_polynomial(self.logs, basis), ceiling)))


def fit(inverse: np.ndarray, values: np.ndarray, last: list[int] | slice) -> Fitted:
    """`inverse` turns values into coefficients, and the `last` of those show which form converges sooner."""
    f = values[:, 0]
    signed = np.asarray((f > TINY).all(axis=1) | (f < -TINY).all(axis=1))
    logs = np.log(np.where(signed[:, None], abs(f), 1)) @ inverse.T
    plain_error = abs(f @ inverse[last].T).sum(axis=1) / abs(f).max(axis=1)
    is_logged = signed & (abs(logs[:, last]).sum(axis=1) < _FAVOUR * plain_error)
    logs[~is_logged] = 0
    at_nodes = np.where(is_logged[:, None], abs(f), 1)
    over_g = values / at_nodes[:, None]
    ratios = over_g @ inverse.T
    doubts = abs(ratios) + abs(logs)[:, None] * abs(over_g).mean(axis=2, keepdims=True)
    return Fitted(logs, at_nodes, ratios, doubts)


@functools.cache
def _gauss(points: int, pieces: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places and weights on [0, 1], and the last two Legendre polynomials at the places of one piece."""
    places, weights = np.polynomial.legendre.leggauss(points)
    last = np.polynomial.legendre.legvander(places, points - 1)[:, -2:] * (points > 1) * np.sqrt(2 * points)
    shares = (np.arange(pieces)[:, None] + (1 + places) / 2) / pieces
    return shares.ravel(), np.tile(weights / 2 / pieces, pieces), last


def _sum(factors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Over the places: [row, place] by [row, place, term]. Rows that share a law share their basis."""
    return np.asarray(factors @ basis[0] if len(basis) == 1 else np.einsum("rp,rpk->rk", factors, basis))


def _polynomial(terms: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """By [row, place]."""
    return np.asarray(terms @ basis[0].T if len(basis) == 1 else np.einsum("rk,rpk->rp", terms, basis))


def _chained(in_arguments: list[Any], rates: list[Any]) -> Any:
    """A derivative in a parameter, from those in the law's arguments and theirs in the parameter."""
    return sum(slope * rate for slope, rate in zip(in_arguments, rates, strict=True))


@np.errstate(all="ignore")
def weigh(panel: Panel, law: Shape, rates: dict[int, list[Any]], speeds: Speeds, values: np.ndarray) -> Weighed:
    """`values` are by [row, channel, node]. `rates` are the derivatives of the law's arguments, by channel.

    Arguments and rates are numbers, or columns with an entry for each row.
    """
    fitted = fit(panel.nodes.inverse, values, slice(-2, None))
    found = Weighed(np.zeros(values.shape), np.zeros(values.shape[:2]), np.zeros(values.shape[:2]))
    waiting = np.arange(len(values))
    pieces = law.pieces
    while len(waiting):
        batches = -(-len(waiting) * pieces * law.points * panel.count // _MOST_ENTRIES)
        unresolved = []
        for own in np.array_split(waiting, batches):
            own_rates = {channel: Shape(rates[channel]).take(own).arguments for channel in rates}
            part, resolved = _integrate(panel, law.take(own), own_rates, speeds, fitted.take(own), pieces)
            for whole, values_of_part in zip(found, part, strict=True):
                whole[own] = values_of_part
            unresolved.append(own[~resolved])
        waiting = np.concatenate(unresolved)
        pieces = 2 * pieces
        if pieces > _MOST_PIECES:
            found.errors[waiting] += abs(found.weights[waiting, :1] * values[waiting]).sum(axis=2)
            found.errors[waiting, 1:] += abs(found.weights[waiting, 1:] * values[waiting, :1]).sum(axis=2)
            break
    return found


def _integrate(
    panel: Panel, law: Shape, rates: dict[int, list[Any]], speeds: Speeds, fitted: Fitted, pieces: int
) -> tuple[Weighed, np.ndarray]:
    """By a Gauss rule in so many pieces; and for each row whether that was enough."""
    shares, rule, last_legendre = _gauss(law.points, pieces)
    first, last = (np.atleast_2d(np.clip(law.standard(edge), *law.span)) for edge in (panel.low, panel.high))
    s = first + (last - first) * shares
    basis, slopes = panel.basis(law.place(s), bool(rates))
    masses = (last - first) * rule * law.density(s) * fitted.g(basis)

    def is_resolved(integrand: np.ndarray) -> np.ndarray:
        left_out = abs(integrand.reshape(len(masses), pieces, -1) @ last_legendre).sum(axis=(1, 2))
        return np.asarray(~(left_out > _RESOLVED * abs(integrand).sum(axis=1) + TINY))

    ratio = _polynomial(fitted.ratios[:, 0], basis)
    resolved = is_resolved(masses * ratio)

    moments = np.zeros(fitted.ratios.shape)
    moments[:, 0] = _sum(masses, basis)
    terms = fitted.doubts[..., -4:] * _sum(masses, abs(basis[..., -4:]))[:, None]
    for channel, rate in rates.items():
        assert slopes is not None
        speed = _chained(law.moves(s), rate)
        growth = speed * _polynomial(fitted.logs, slopes) + _chained(law.scores(s), rate)
        moments[:, channel] = _sum(masses * speed, slopes) + _sum(masses * growth, basis)
        for edge, inward in ((panel.low, 1), (panel.high, -1)):
            edge_speed = speeds.get(edge, {}).get(channel, 0.0)
            moments[:, channel] += inward * _crossing(panel, law, rate, fitted, edge, edge_speed)
        resolved &= is_resolved(masses * (speed * _polynomial(fitted.ratios[:, 0], slopes) + growth * ratio))

        # The last terms' own derivatives may cancel by chance, where those of the terms to come do not. So they count
        # as no less than their slopes' sizes, or than their sizes over the law's width if that is smaller.
        sizes = abs(basis[..., -4:])
        by_slopes = _sum(abs(masses * speed), abs(slopes[..., -4:])) + _sum(abs(masses * growth), sizes)
        by_width = 2 * _sum(abs(masses * speed), sizes) / law.width
        moved = np.maximum(abs(moments[:, channel, -4:]), np.fmin(by_slopes, by_width))
        terms[:, channel] += fitted.doubts[:, 0, -4:] * moved
    weights = moments @ panel.nodes.inverse / fitted.at_nodes[:, None]
    terms *= panel.count > 1
    last = terms[..., -2:].sum(axis=2)
    earlier = terms[..., :-2].sum(axis=2)

    def size_of(pair: slice) -> np.ndarray:
        return np.asarray((fitted.doubts[:, 0, pair] * _sum(masses, abs(basis[..., pair]))).sum(axis=1))

    if panel.count > 5:  # the terms of a spike at one node do not fall, though the last ones may seem to by chance
        usual_fall = (last[:, 0] / size_of(slice(1, 3))) ** (2 / (panel.count - 3))
        # Where the integrand is steep they fall unevenly, so the last fall counts as no faster than the one before.
        before = size_of(slice(-6, -4))
        fall = np.fmax(usual_fall / _QUICKENING, np.minimum(earlier[:, 0] / before, _SLOWEST_BEFORE))
        earlier = np.fmin(earlier, last / fall[:, None])
    return Weighed(weights, last, earlier), resolved


def _crossing(panel: Panel, law: Shape, rate: list[Any], fitted: Fitted, edge: float, edge_speed: float) -> Any:
    """The moments of the mass that a parameter moves upwards through an edge. They count where the answer jumps."""
    s = np.atleast_2d(law.standard(edge))
    low, high = law.span
    inside = (low < s) & (s < high)
    if not inside.any():
        return 0.0
    flow = np.where(inside, law.density(s) * (_chained(law.moves(s), rate) - edge_speed) / law.stretch(s), 0)
    basis = panel.basis(np.full((1, 1), edge))[0]
    return _sum(flow * fitted.g(basis), basis)
