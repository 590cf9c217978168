"""Signs that an error bar cannot be trusted."""

import math

import numpy as np

from killedsde.runtime.laws import Exponential
from killedsde.runtime.native.facts import Facts
from killedsde.runtime.planning.starts import Points
from killedsde.runtime.sampling.statistics import Tally
from killedsde.runtime.sampling.tuned import Tuned

_FEWEST_PATHS = 30
_BY_CHANCE = 0.03  # the share of points that trip a test of the tails when nothing is wrong
_ONE_PATHS_SHARE, _ONE_REPLICATES_SHARE = 0.4, 0.7  # of the variance, above which it rests on too few
_LIGHTEST_HEAVY_TAIL = 1.8  # a tail that falls as a lower power has no variance
#: A correction whose error is below this share of the estimate is noise about a sound guide. Its sign is then a toss,
#: so heavy tails only make its interval cautious.
_SLIGHT = 1e-3
_ROUNDING = 1e-9  # payments below this share of a figure say nothing of its tails


@np.errstate(all="ignore")
def diagnose(tally: Tally, tuned: Tuned, points: Points, facts: Facts) -> list[str]:
    found = []
    law = tuned.job.law
    if not facts.guided and (isinstance(law, Exponential) or law.a >= 1):
        found.append(
            "With these jump times the reflection scheme has heavy tails: its variance is infinite in general. "
            "Use Beta(0.5, 1, scale), or leave out `jumps`."
        )
    if 0 < (replicates := tally.replicates.max()) < _FEWEST_PATHS:
        return [*found, f"The error bar rests on only {replicates:.0f} independent samples. Use more paths."]
    stderr = tally.stderr
    matters = (tally.simulated > 0) & (stderr > _SLIGHT * tuned.scale if tuned.job.solved else not facts.vanishes)
    if not matters.any():
        return found
    has_few_carriers = tally.carriers < np.minimum(_FEWEST_PATHS, tally.simulated / 10)
    is_exact = tally.largest < _ROUNDING * abs(tuned.figure)  # all but nothing was paid: the figure is the value
    rare = matters & has_few_carriers & ~is_exact
    noisy = matters & ~rare & (stderr > _ROUNDING * abs(tuned.figure + tally.mean))
    total_error = stderr * tally.simulated
    few = tally.largest**2 > _ONE_PATHS_SHARE * tally.square
    few |= tally.largest_deviation**2 > _ONE_REPLICATES_SHARE * total_error**2
    # The log of a maximum has standard deviation π/(α√6) when the tail goes as a power −α.
    index = math.pi / np.sqrt(6 * tally.tail_squares / tally.tail_count)
    heavy = (index < _LIGHTEST_HEAVY_TAIL) & (tally.tail_count >= _FEWEST_PATHS) & (tally.largest > total_error / 3)
    for flagged, by_chance, sign in (
        (rare, 0, "Hardly any path reaches the payoff, or a few paths carry all of it"),
        (noisy & few, _BY_CHANCE, "A few paths carry most of the variance"),
        (noisy & heavy, _BY_CHANCE, "The tails are heavy"),
    ):
        if np.count_nonzero(flagged) > by_chance * flagged.size:
            where = _where(points, flagged.any(axis=1))
            found.append(f"{sign}{where}, so the error bar may be too small. {_remedy(tuned, facts)}")
    return found


def _remedy(tuned: Tuned, facts: Facts) -> str:
    if not facts.guided:
        return 'Use more paths, or scheme="lamperti".'
    return "Use more paths." if tuned.job.solved else "Use more paths, or the guide."


def _where(points: Points, flagged: np.ndarray) -> str:
    if flagged.all():
        return ""
    axes = {"T": points.T, "x0": points.x0, "z": np.where(points.inward == 0, points.x[0], 0)}
    if not (name := next((name for name, values in axes.items() if np.ptp(values)), None)):
        return ""
    values = axes[name][flagged]
    span = f"{name} = {values.min():.3g}"
    if len(values) > 1:
        span += f" to {values.max():.3g}"
    return f" at {len(values)} of {len(flagged)} points ({span})"
