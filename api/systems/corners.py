"""Corners, where the barriers of two factors meet: how often paths jump there, and where the error bar stops holding.

With C the correlation of the noises that lead away from the two barriers, the corner is a wedge of angle arccos(−C).
The proxy treats it as a right angle, and the defect makes up the difference. The limits here are those of the coverage
that `benchmarks/factors.py --only coverage` measures.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from killedsde.symbolic.factors.points import faces_of
from killedsde.symbolic.factors.problem import SystemProblem

_NARROW_BOOST = 2.0  # of the rate of jumps, times −C: paths die fast in a narrow wedge, and the defect must say so
_PAYING_BOOST = 3.0  # with a rebate the value does not vanish in the corner, so noise there is not damped
_VARIED = 0.5  # a correlation that is differentiated counts as at least this, since its derivative has a defect at 0
_STRONGEST = 0.95
_NARROW = -0.7
_DEEP = 0.7  # deviations over the horizon: the sum of the distances from both barriers, deep in a narrow wedge


def _corners(problem: SystemProblem, covariance: np.ndarray) -> Iterator[tuple[int, int, float]]:
    """The numbers of two faces, and their C."""
    for (j, one), (k, other) in itertools.combinations(enumerate(faces_of(problem)), 2):
        if one.factor != other.factor:
            yield j, k, one.inward * other.inward * covariance[one.factor, other.factor]


def jump_rates(problem: SystemProblem, covariance: np.ndarray, is_varied: np.ndarray) -> np.ndarray:
    """By pair of factors: the hazard near their corners, times the squared distance from there."""
    rates = np.zeros_like(covariance)
    for j, k, C in _corners(problem, covariance):
        one = problem.faces[j].factor
        other = problem.faces[k].factor
        rate = max(abs(C), _VARIED if is_varied[one, other] else 0) * (1 + _NARROW_BOOST * max(-C, 0))
        rates[one, other] = rates[other, one] = max(rate, rates[one, other])
    return np.asarray(rates * (_PAYING_BOOST if problem.pays_on_faces and not problem.density else 1))


def warnings_for(
    problem: SystemProblem, factors: Sequence[str], covariance: np.ndarray, gaps: Sequence[np.ndarray]
) -> list[str]:
    """`gaps` has the starts' distances from each face, in deviations over the horizon."""
    for j, k, C in _corners(problem, covariance):
        pair = f"{factors[problem.faces[j].factor]} and {factors[problem.faces[k].factor]}"
        if abs(C) > _STRONGEST + 1e-9:
            cause = f"The correlation of {pair} is beyond ±{_STRONGEST}"
        elif C < _NARROW and (gaps[j] + gaps[k] < _DEEP).any():
            cause = f"{pair} start close to both their barriers, and their correlation lets few paths escape both"
        else:
            continue
        return [f"{cause}. The weights are then heavy where the two barriers meet, so the error bar may be too small."]
    return []
