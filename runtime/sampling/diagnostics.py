"""Signs that an error bar cannot be trusted, each with its remedy."""

import math

import numpy as np

from killedsde.runtime.laws import Exponential
from killedsde.runtime.native.facts import Facts
from killedsde.runtime.sampling.chunks import Job
from killedsde.runtime.sampling.statistics import Tally

_FEWEST_PATHS = 30
_BY_CHANCE = 0.03  # the share of a curve's points that trip a test of the tails when nothing is wrong


@np.errstate(all="ignore")
def diagnose(tally: Tally, job: Job, facts: Facts) -> list[str]:
    found, law = [], job.law
    remedy = "Use more paths, or " + ("a higher rate of jumps." if facts.refined else 'scheme="lamperti".')
    if facts.refined and not facts.exact and law.expected_jumps(1.0) < job.plan.safe_rate / 3:
        found.append(
            f"The jumps are too rare for this drift, so the tails are heavy and the error bar may be far too "
            f"small. Leave out `jumps`, or use Exponential({job.plan.safe_rate:.2g}) or more."
        )
    if not facts.refined and (isinstance(law, Exponential) or law.a >= 1):
        found.append(
            "With these jump times the reflection scheme has heavy tails: its variance is infinite in general. "
            "Use Beta(0.5, 1, scale), or leave out `jumps`."
        )
    if tally.replicates < _FEWEST_PATHS:
        return [
            *found,
            f"The error bar rests on only {tally.replicates} independent samples. Use more paths.",
        ]
    mean, stderr = tally.mean, tally.stderr
    # A point of a curve that is nothing beside the rest of it needs no comment, unless it comes just after a
    # stop: there a density may look like nothing only because its last step is too short for any path to reach.
    matters, times = abs(mean) + stderr >= 1e-2 * abs(mean).max(), job.plan.targets[:, 0]
    for stop in job.plan.stops:
        matters |= (times > stop) & (times < 1.0001 * stop)
    rare = matters & (tally.carriers < min(_FEWEST_PATHS, tally.simulated / 10)) & (not facts.vanishes)
    noisy, total_error = matters & ~rare & (stderr > 1e-9 * abs(mean)), stderr * tally.simulated
    few = noisy & ((tally.largest**2 > 0.4 * tally.square) | (tally.largest_deviation**2 > 0.7 * total_error**2))
    # The log of a maximum has standard deviation π/(α√6) when the tail goes as a power −α.
    index = math.pi / np.sqrt(6 * tally.tail_squares / tally.tail_count)
    heavy = noisy & (index < 1.8) & (tally.tail_count >= _FEWEST_PATHS) & (tally.largest > total_error / 3)
    for points, sign in (
        (rare, "Hardly any path reaches the payoff, or a few paths carry all of it"),
        (few, "A few paths carry most of the variance"),
        (heavy, "The tails are heavy"),
    ):
        if points.mean() > (0 if points is rare else _BY_CHANCE):
            found.append(f"{sign}{_where(job, points)}, so the error bar may be too small. {remedy}")
    return found


def _where(job: Job, points: np.ndarray) -> str:
    if points.all():
        return ""
    name, column = ("T", 0) if np.ptp(job.plan.targets[:, 0]) else ("z", 2)
    values = job.plan.targets[points, column]
    span = f"{name} = {values.min():.3g}" + f" to {values.max():.3g}" * (len(values) > 1)
    return f" at {len(values)} of {len(points)} points ({span})"
