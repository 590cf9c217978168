"""All that the first solve needs, from a plan and the points that it is to serve."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide import fronts
from killedsde.runtime.guide.anchors import Anchors, find_anchors
from killedsde.runtime.guide.mesh import Mesh, first_mesh
from killedsde.runtime.guide.resolution import Resolution
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Points, Starts, find_starts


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
    return Outset(plan, starts, anchors, first_mesh(plan, anchors, points.T.min(), resolution, travelling))
