"""The audit's table, its lists of faults, and its verdict."""

import re

MOST_ERRORS = 5  # standard errors
MOST_DOUBTS = 0.03  # the share of draws that may warn, be refused or run over the time limit
_EXAMPLES = 6
_NUMBER = re.compile(r"[-+−]?\d[\d,]*\.?\d*(e[-+]?\d+)?")
_COLUMNS = [
    "family",
    "draws",
    "coverage",
    "largest",
    "wrong",
    "warned",
    "refused",
    "infinite",
    "crashed",
    "overtime",
    "dropped",
    "slowest",
]


def _having(outcomes, status):
    return [outcome for outcome in outcomes if outcome.status == status]


def wrong(outcomes):
    return [outcome for outcome in _having(outcomes, "silent") if outcome.errors > MOST_ERRORS]


def _doubts(outcomes, status):
    """To refuse an infinite answer, or to warn of it, is right."""
    return [outcome for outcome in _having(outcomes, status) if not outcome.infinite]


def doubted_share(outcomes):
    return sum(len(_doubts(outcomes, status)) for status in ("warned", "refused", "overtime")) / len(outcomes)


def passed(outcomes):
    faults = wrong(outcomes) + _having(outcomes, "crashed")
    return not faults and doubted_share(outcomes) < MOST_DOUBTS


def _row(name, outcomes):
    silent = _having(outcomes, "silent")
    timed = [outcome for outcome in outcomes if not outcome.compiled]
    slowest = max(timed, key=lambda outcome: outcome.seconds, default=None)
    return [
        name,
        len(outcomes),
        f"{sum(outcome.covered for outcome in silent) / len(silent):.1%}" if silent else "",
        f"{max(outcome.errors for outcome in silent):.3g}" if silent else "",
        len(wrong(outcomes)),
        len(_doubts(outcomes, "warned")),
        len(_doubts(outcomes, "refused")),
        sum(outcome.infinite for outcome in outcomes),
        len(_having(outcomes, "crashed")),
        len(_having(outcomes, "overtime")),
        sum(any("was dropped" in message for message in outcome.messages) for outcome in outcomes),
        f"{slowest.seconds:.2f} s (#{slowest.number})" if slowest else "",
    ]


def _table(outcomes):
    rows = [_COLUMNS]
    for family in sorted({outcome.family for outcome in outcomes}):
        rows.append(_row(family, [outcome for outcome in outcomes if outcome.family == family]))
    rows.append(_row("all", outcomes))
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    return ["  ".join(str(cell).rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]


def figures(outcome):
    if outcome.mean is None:
        return f"{outcome.status}, true {outcome.truth!r}"
    return f"{outcome.mean!r} ± {outcome.stderr:.2g}, true {outcome.truth!r}: {outcome.errors:.3g} standard errors"


def _by_message(outcomes):
    groups = {}
    for outcome in outcomes:
        for message in outcome.messages or ["no message"]:
            groups.setdefault(_NUMBER.sub("#", message.partition("\n")[0])[:170], []).append(outcome.number)
    return [
        f"  {len(numbers):4} × {message}  [{','.join(map(str, numbers[:_EXAMPLES]))}]"
        for message, numbers in sorted(groups.items(), key=lambda group: -len(group[1]))
    ]


def report(outcomes):
    outcomes = sorted(outcomes, key=lambda outcome: outcome.number)
    lines = _table(outcomes)
    lines.append("Coverage and the largest error, in standard errors, are of silent draws. First calls are not timed.")
    faults = sorted(wrong(outcomes), key=lambda outcome: outcome.family)
    sections = {
        f"Silent errors of over {MOST_ERRORS} standard errors": [
            f"  #{outcome.number} {outcome.family}: {figures(outcome)}" for outcome in faults
        ],
        "Crashes": _by_message(_having(outcomes, "crashed")),
        "Over the time limit": [f"  #{outcome.number} {outcome.family}" for outcome in _having(outcomes, "overtime")],
        "Refusals": _by_message(_doubts(outcomes, "refused")),
        "Warnings": _by_message(_doubts(outcomes, "warned")),
    }
    for title, entries in sections.items():
        if entries:
            lines += ["", title, *entries]
    verdict = "passed" if passed(outcomes) else "FAILED"
    share = doubted_share(outcomes)
    lines += ["", f"The audit {verdict}: {len(faults)} silently wrong, and {share:.2%} warned, refused or too slow."]
    return "\n".join(lines)
