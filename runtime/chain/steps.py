"""What one step consists of, as lists of generated routines and of the runtime's stages."""

from killedsde.runtime.chain import clock, draws, finding, landing, sites
from killedsde.runtime.laws import Law
from killedsde.runtime.native.facts import KILL, Facts
from killedsde.runtime.native.module import Call

Calls = tuple[Call, ...]


def pinned(facts: Facts) -> Calls:
    """The chain's coefficients at a point that moves with the mesh, once its slab and frame are known."""
    return *(finding.pin,) * (facts.banks > 1), "coefficients"


def owed(facts: Facts, solved: bool, dated: bool) -> Calls:
    """After that and `residual`, the AMOUNT that is paid there."""
    read = finding.read if solved else finding.blank
    return "cross", *(finding.hop, "frame", read, "later") * dated, "pay"


def is_special(facts: Facts, breaks: bool) -> bool:
    """Whether some points are drawn by `sites`."""
    return breaks or any(end != KILL for end in facts.ends)


def step(facts: Facts, law: Law, solved: bool, dated: bool, breaks: bool) -> Calls:
    gaps, survival = law.stages()
    drawn = draws.uniforms, draws.normals, gaps
    if not facts.guided:
        return *drawn, clock.schedule_plainly, survival, "step", "finish", clock.advance_plainly
    read = finding.read if solved else finding.blank
    below: Calls = (*pinned(facts), *(read,) * facts.adjoint, "below", sites.step_over) * breaks
    special: Calls = (sites.land_specially,) * is_special(facts, breaks) + (sites.follow_nearest,) * breaks
    landed: Calls = finding.find, "frame", "moments", landing.land, *special
    freezing: Calls = clock.schedule, "frame", "coefficients", "freeze", *(sites.find_nearest,) * breaks
    paying: Calls = clock.aim_payment, *landed, *below * facts.adjoint, *pinned(facts), read, "residual", "weigh"
    moving: Calls = clock.aim_step, *landed, *below, *pinned(facts), "cross", "step", clock.advance
    return *drawn, *freezing, *paying, *owed(facts, solved, dated), *moving
