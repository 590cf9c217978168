"""What one step consists of, as lists of generated routines and of the runtime's stages."""

from typing import NamedTuple

from killedsde.runtime.chain import clock, draws, finding, landing, paying, sites
from killedsde.runtime.kolmogorov import problem_of
from killedsde.runtime.laws import Law
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import KILL, Facts
from killedsde.runtime.native.module import Calls as Calls

#: Rows that a step may read though no stage writes them, since they matter only in lanes that its problem lacks:
#: those that go on from a date, land on a break or by a singular end, or start a branch.
OPTIONAL = at.LATER, at.NEAREST, at.BELOW_DRIFT, at.BELOW_FLUX, at.POWER_LOW, at.POWER_HIGH, at.BRANCH_B


class Setting(NamedTuple):
    """What a step depends on, beside the program's facts."""

    law: Law
    order: int  # how many derivatives the first step takes
    solved: bool  # there is a guide
    steered: bool  # paths are drawn and resampled by their importance
    dated: bool  # there is more than one epoch
    breaks: bool  # the drift jumps somewhere


def pinned(facts: Facts) -> Calls:
    """The chain's coefficients at a point that moves with the mesh, once its slab and frame are known."""
    if facts.banks > 1:
        return finding.pin, "coefficients"
    return ("coefficients",)


def owed(facts: Facts, solved: bool, dated: bool) -> Calls:
    """After that and `residual`, the AMOUNT that is paid there."""
    if dated:
        return "cross", finding.hop, "frame", finding.read if solved else finding.blank, "later", "pay"
    return "cross", "pay"


def _has_sites(facts: Facts, setting: Setting) -> bool:
    """Whether some points are drawn by `sites`."""
    return setting.breaks or any(end != KILL for end in facts.ends)


def pays_on_landing(facts: Facts, setting: Setting) -> bool:
    """The plain chain needs no second point for its payment, if only T pays and the first step is like any other."""
    return facts.transfers and setting.order == 0 and not (setting.solved or setting.steered or setting.breaks)


def pairs_of_uniforms(facts: Facts, setting: Setting) -> int:
    """How many a step draws. The rows from GAP_UNIFORM on are in the order in which they come to be needed."""
    if pays_on_landing(facts, setting):
        return 1
    if _has_sites(facts, setting):
        return 4
    return 3 if setting.steered else 2


def _keeps_coefficients(facts: Facts, setting: Setting) -> bool:
    """A step starts where the last one ended, but for dates. To keep what was found there saves a search for x."""
    return facts.guided and facts.tabulated and not setting.dated


def setup(facts: Facts, setting: Setting) -> Calls:
    """For new paths. What these write and a step reads is handed on from each step to the next."""
    if _keeps_coefficients(facts, setting):
        return clock.aim_at_start, "frame", "coefficients"
    return ()


def step(facts: Facts, setting: Setting) -> Calls:
    gaps, survival = setting.law.stages()
    if pays_on_landing(facts, setting):
        return draws.uniforms, draws.step_normal, gaps, *_freezing(facts, setting), *_transferring()
    drawing = draws.uniforms, draws.normals, gaps
    if not facts.guided:
        return *drawing, clock.schedule_plainly, survival, "step", "finish", clock.advance_plainly
    return *drawing, *_freezing(facts, setting), *_paying(facts, setting), *_moving(facts, setting)


def _freezing(facts: Facts, setting: Setting) -> Calls:
    """How long the step lasts, and what it freezes at its start."""
    calls: Calls = clock.look_ahead, clock.schedule
    if setting.order > 0:
        calls += (clock.schedule_derivative,)
    calls += clock.aim_at_start, "frame"
    if not _keeps_coefficients(facts, setting):
        calls += ("coefficients",)
    calls += ("freeze",)
    if setting.breaks:
        calls += (sites.find_nearest,)
    return calls


def _landing(facts: Facts, setting: Setting, by_residual: bool) -> Calls:
    """Draw a place at AT_TIME."""
    calls: Calls = finding.find, "frame", "moments", landing.propose
    if by_residual:
        calls += (landing.draw_by_residual,)
    calls += (landing.divide_by_density,)
    if _has_sites(facts, setting):
        calls += (sites.land_specially,)
    if setting.breaks:
        calls += (sites.follow_nearest,)
    return calls


def _below_a_break(facts: Facts, setting: Setting) -> Calls:
    """A point mass needs both sides of its break. The lanes on one are read just below it, and then step over."""
    calls = pinned(facts)
    if problem_of(facts).conserves_mass:  # the guide's flux is wanted too
        calls += (finding.read if setting.solved else finding.blank,)
    return *calls, "below", sites.step_over


def _paying(facts: Facts, setting: Setting) -> Calls:
    """Pay the residual at one point within the step's reach."""
    calls: Calls = paying.aim_payment, *_landing(facts, setting, by_residual=setting.steered)
    if setting.breaks and problem_of(facts).conserves_mass:
        calls += _below_a_break(facts, setting)
    read = finding.read if setting.solved else finding.blank
    return *calls, *pinned(facts), read, "residual", "weigh", *owed(facts, setting.solved, setting.dated)


def _moving(facts: Facts, setting: Setting) -> Calls:
    """Draw the step's end, and weigh the path."""
    calls: Calls = paying.note_payment, clock.aim_step, *_landing(facts, setting, by_residual=False)
    if setting.breaks:
        calls += _below_a_break(facts, setting)
    calls += *pinned(facts), "cross", "step", clock.advance
    if setting.steered:
        calls += (clock.weigh_importance,)
    return calls


def _transferring() -> Calls:
    """Draw the step's end, weigh the path, and pay it if that is at T."""
    drawing = clock.aim_step, finding.find_end, "frame", "moments", landing.propose, landing.divide_by_density
    return *drawing, "coefficients", "cross", "payoff_slope", "transfer", paying.note_payment, clock.advance_both
