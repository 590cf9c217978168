"""Whether the plain chain may integrate by parts, and its job if it does.

Its paths then carry a weight on u' as well as one on u, and are paid the payoff's slope too. That is right only for a
payoff which is the integral of its slope, and it pays only if that slope is not confined to a sliver.
"""

import dataclasses
import math

import numpy as np

from killedsde.runtime.chain import finding
from killedsde.runtime.guide.guide import Guide
from killedsde.runtime.guide.pace import set_pace
from killedsde.runtime.laws import Law
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.planning.starts import Starts
from killedsde.runtime.sampling.tuned import Tuned

_FEWEST_SURVIVING = 0.03  # of the paths, at T
_PIECES = 8  # of each cell, on which the slope is integrated by Gauss's rule
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MISMATCH = 1e-8  # of the payoff's variation: a jump below this is far below the error of any plain chain
_STEEPEST = 100.0  # the slope's mean square over its mean's square: one path in about so many meets it
_INSIDE = 1e-12  # of the mesh: how far within its ends the payoff is read, since a barrier pays nothing
_STEPS_TO_SMOOTH = 4.0  # u changes over about the distance that paths go in so many steps


def is_worthwhile(guide: Guide) -> bool:
    """A derivative cannot be handed on through a date or a jump of the drift."""
    grid = guide.grid
    if not grid.model.facts.transfers or grid.steered or grid.dated or grid.plan.sites:
        return False
    # Each brush with a barrier turns some of the weight on u' into noise, which swamps a value that has all but died.
    surviving = guide.importance.presence[grid.firsts[-1] :].sum()
    return bool(surviving > _FEWEST_SURVIVING) and _has_tame_slope(guide)


@np.errstate(all="ignore")
def _has_tame_slope(guide: Guide) -> bool:
    """Cells end on the payoff's breaks, so within a piece a sound slope integrates to the payoff's rise."""
    grid = guide.grid
    cells = grid.mesh.cells
    edges = np.append((cells.left[:, None] + cells.size[:, None] * np.arange(_PIECES) / _PIECES), cells.right[-1])
    edges[[0, -1]] += np.array([1, -1]) * _INSIDE * (edges[-1] - edges[0])
    sizes = np.diff(edges)
    nodes = edges[:-1, None] + sizes[:, None] * (1 + _NODES) / 2
    points = {at.AT_TIME: grid.slabs[-1, of.END], at.AT: np.append(edges, nodes)}
    calls = finding.find, "frame", "coefficients", "cross", "payoff_slope"
    payoff, slope, width = grid.model.probe(calls, points, [at.DUE, at.DUE_W, at.WIDTH])
    lengths = sizes * width[0]
    rises = np.diff(payoff[: len(edges)])
    slopes = slope[len(edges) :].reshape(nodes.shape)

    # Each piece counts by the density of paths there at T, which is rough but far from 0 wherever they can go.
    density = np.repeat(guide.importance.presence[grid.firsts[-1] :] / cells.size, _PIECES)
    mismatch = density @ abs(rises - lengths * (slopes @ _WEIGHTS) / 2)
    variation = density @ abs(rises)
    if not mismatch <= _MISMATCH * variation:
        return False
    # By Cauchy and Schwarz, these two differ by the share of the paths that meet the slope.
    mean_square = density @ (lengths * (slopes**2 @ _WEIGHTS) / 2) * (density @ lengths)
    return bool(mean_square <= _STEEPEST * variation**2)


@np.errstate(all="ignore")
def tuned(guide: Guide, starts: Starts, law: Law) -> Tuned:
    """Its weights stray far less in a step, so its steps are longer. No step is differentiated outright."""
    set_pace(guide.grid, guide.seen.coefficients, starts, by_parts=True)
    found = Tuned.of(dataclasses.replace(guide), starts, law)  # a copy, which counts its steps afresh
    smoothing_time = guide.grid.plan.epochs.last[-1] * min(_STEPS_TO_SMOOTH / found.job.steps, 1)
    job = dataclasses.replace(found.job, order=0, paired=False, by_parts=True, length=math.sqrt(smoothing_time))
    return dataclasses.replace(found, job=job)
