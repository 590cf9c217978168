"""All that the first solve needs, from a plan and the points that it is to serve."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.guide import fronts
from killedsde.runtime.guide.anchors import Anchors, find_anchors
from killedsde.runtime.guide.mesh import Mesh, first_mesh
from killedsde.runtime.guide.resolution import Resolution
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Points, Starts, find_starts

_MOST_PATCHES = 2_000_000  # which take about 2 GB. Each tangent adds half as much again


class Outset(NamedTuple):
    plan: Plan  # which may have gained dates
    starts: Starts
    anchors: Anchors
    mesh: Mesh


@np.errstate(all="ignore")
def find_outset(plan: Plan, points: Points, resolution: Resolution) -> Outset:
    starts = find_starts(plan, points)
    anchors = find_anchors(plan)
    if travelling := fronts.find_fronts(plan, anchors, starts):
        plan = fronts.with_dates(plan, travelling)
        starts = find_starts(plan, points)
        anchors = find_anchors(plan)
    most = _MOST_PATCHES * 2 // (1 + plan.model.facts.banks)
    for attempt in (resolution, resolution.coarsest()):
        mesh = first_mesh(plan, anchors, points.T.min(), attempt, travelling)
        if mesh.patch_count <= most:
            return Outset(plan, starts, anchors, mesh)
    raise InputError(
        f"with {len(plan.low):,} dates and {len(mesh.cells.left) // len(plan.low):,} cells between two of them, the "
        f"guide would need {mesh.patch_count:,} patches, and the limit is {most:,}. Use fewer dates, or fewer knots."
    )
