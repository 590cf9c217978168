"""Holds the error bars against closed forms, on seeded problems. The exit status is 1 if the audit fails."""

import argparse
import dataclasses
import itertools
import json
import os
import sys

from tqdm import tqdm

from audit import report, runner
from audit.draws import APART, FAMILIES, pick
from killedsde.runtime.sampling.cores import all_cores


def _numbers(text):
    return [int(word) for word in text.split(",")]


def _positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def _arguments(words):
    parser = argparse.ArgumentParser(prog="audit", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draws", type=_positive, default=2000)
    families = [*FAMILIES, *APART]
    parser.add_argument("--family", choices=families, help="take the first draws that are of this family")
    parser.add_argument("--only", type=_numbers, metavar="NUMBER[,...]", help="rerun these, and print their calls")
    parser.add_argument("--workers", type=_positive, help="processes; by default one for each core")
    parser.add_argument("--limit", type=_positive, default=30, help="seconds that a draw may take")
    parser.add_argument("--out", default=os.devnull, metavar="FILE", help="write a line of JSON for each draw")
    return parser.parse_args(words)


def _chosen(arguments):
    if arguments.only:
        return arguments.only
    numbers = itertools.count()
    if arguments.family:
        numbers = (number for number in numbers if pick(arguments.seed, number)[0] == arguments.family)
    return list(itertools.islice(numbers, arguments.draws))


def main(words=None):
    arguments = _arguments(words)
    numbers = _chosen(arguments)
    workers = arguments.workers or (1 if arguments.only else all_cores())
    if arguments.only:
        print("import killedsde as ks; from math import inf\n")
    found = []
    with open(arguments.out, "w", buffering=1) as out:
        running = runner.outcomes(arguments.seed, numbers, workers, arguments.limit)
        for outcome in tqdm(running, total=len(numbers), disable=True if arguments.only else None, leave=False):
            found.append(outcome)
            print(json.dumps(dataclasses.asdict(outcome)), file=out)
            if arguments.only:
                notes = [f"#{outcome.number} {outcome.family}: {report.figures(outcome)}", *outcome.messages]
                print(outcome.call, *(f"# {line}" for note in notes for line in note.splitlines()), "", sep="\n")
    print(report.report(found))
    return 0 if report.passed(found) else 1


if __name__ == "__main__":
    sys.exit(main())
