"""Signs that an error bar cannot be trusted, each with its remedy."""

import math

import numpy as np

from killedsde.runtime.chunks import Job
from killedsde.runtime.facts import Facts
from killedsde.runtime.laws import Exponential
from killedsde.runtime.statistics import Tally

_FEWEST_PATHS = 30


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
        return [*found, f"The error bar rests on only {tally.replicates} independent samples. Use more paths."]
    mean, stderr = tally.mean, tally.stderr
    # A point of a curve that is nothing beside the rest of it needs no comment.
    matters = abs(mean) + stderr >= 1e-3 * abs(mean).max()
    reached = np.nan_to_num(tally.magnitude**2 / tally.square)
    if not facts.vanishes and (matters & (reached < min(_FEWEST_PATHS, tally.simulated / 10))).any():
        return [
            *found,
            "Hardly any path reaches the payoff, or a few paths carry all of it, so the error bar may be far "
            f"too small. {remedy}",
        ]
    noisy = matters & (stderr > 1e-12 * abs(mean))
    by_path = tally.largest**2 / tally.square
    by_replicate = (tally.largest_deviation / (stderr * tally.simulated)) ** 2
    if (noisy & ((by_path > 0.4) | (by_replicate > 0.7))).any():
        found.append(f"A few paths carry most of the variance, so the error bar may be too small. {remedy}")
    if tally.tail_count >= _FEWEST_PATHS:
        # The log of a maximum has standard deviation π/(α√6) when the tail goes as a power −α.
        index = math.pi / np.sqrt(6 * tally.tail_squares / tally.tail_count)
        if (noisy & (index < 1.8)).any():
            found.append(
                f"The tails are heavy (index about {np.nanmin(index[noisy]):.1f}; under 2 the variance does not "
                f"settle), so the error bar may be too small. {remedy}"
            )
    return found
