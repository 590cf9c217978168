"""The sampling errors of the estimates, from the trials' scores, and what the data leave open."""

from typing import NamedTuple

import numpy as np

from killedsde.fitting.box import Box

#: An eigenvalue of the information, scaled to a unit diagonal, that is 0 but for the errors of the scores.
_SINGULAR = 1e-7
_INVOLVED = 1e-2  # a parameter's part in such an eigenvector
_NO_EFFECT = 1e-6  # the change in log likelihood across the whole of a parameter's bounds
_TIED = 0.999  # a correlation from which on two estimates are as good as one


class Information(NamedTuple):
    covariance: np.ndarray  # a parameter that the data leave open has an infinite variance, and NaN beside it
    warnings: list[str]


def information(box: Box, point: np.ndarray, scores: np.ndarray) -> Information:
    """`scores` are in the coordinates of the unit cube. Their outer products estimate Fisher's information."""
    names = np.array(box.names)
    sizes = np.linalg.norm(scores, axis=0)
    is_idle = sizes < _NO_EFFECT
    sizes[is_idle] = np.inf
    eigenvalues, vectors = np.linalg.eigh((scores / sizes).T @ (scores / sizes))
    is_null = eigenvalues < _SINGULAR
    is_open = np.linalg.norm(vectors[:, is_null], axis=1) > _INVOLVED
    inverse = (vectors[:, ~is_null] / eigenvalues[~is_null]) @ vectors[:, ~is_null].T
    scales = box.rates(point) / sizes
    covariance = inverse * np.outer(scales, scales)
    covariance[is_open, :] = np.nan
    covariance[:, is_open] = np.nan
    covariance[is_open, is_open] = np.inf

    notes = []
    is_on_bound = (point == 0) | (point == 1)
    for k in np.flatnonzero(is_on_bound & ~(is_open & ~is_idle)):
        side, bound = ("upper", box.high[k]) if point[k] else ("lower", box.low[k])
        notes.append(
            f"The estimate of {names[k]} is on its {side} bound, {bound:g}, so its interval does not hold. Widen the "
            "bound if the model allows it, or else fix the parameter."
        )
    if (idle := is_idle & ~is_on_bound).any():
        notes.append(f"The data cannot tell the value of {_listed(names[idle])}: the likelihood is flat in it here.")
    if (mixed := is_open & ~is_idle).any():
        notes.append(
            f"The data cannot tell {_listed(names[mixed])} apart: other values of them fit just as well, so their "
            "errors are infinite. Fix one of them."
        )
    return Information(covariance, notes + _vague(box, covariance, ~is_open & ~is_on_bound))


def _vague(box: Box, covariance: np.ndarray, judged: np.ndarray) -> list[str]:
    """Of parameters that the data determine in principle, but hardly at all."""
    names = np.array(box.names)[judged]
    own = covariance[np.ix_(judged, judged)]
    errors = np.sqrt(np.diag(own))
    correlations = own / np.outer(errors, errors) - np.eye(len(own))
    notes = []
    if (tied := (abs(correlations) > _TIED).any(axis=1)).any():
        notes.append(f"The data can hardly tell {_listed(names[tied])} apart: their correlation is beyond ±{_TIED}.")
    if (wide := errors > (box.high - box.low)[judged]).any():
        notes.append(f"The data can hardly tell the value of {_listed(names[wide])}: the error exceeds the bounds.")
    return notes


def _listed(names: np.ndarray) -> str:
    return str(names[0]) if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
