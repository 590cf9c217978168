"""Inside a loop: single calls, a book of contracts, two hard guides, and two workers. Each beside an older revision.

Times are the processor's, and on one thread; only the last table takes the wall's. The two sides of a ratio are timed
in turn, since a shared machine's speed drifts, and each keeps its least time.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from cases import CASES, afresh, duration, hardware, header, multiple, relative_error, row, timed
from peers import book as peers
from peers.book import RATE, SPOT, Book, T
from revisions import laid_out

import killedsde as ks

SEVEN = [f"{name}/value" for name in ("paper-0.3", "paper-1.0", "cev", "skew", "ou-long", "leaky-corridor", "benchop")]
HARD = {case["name"]: case for case in json.loads(Path(__file__).with_name("hard_cases.json").read_text())}
BOOK, LONG_BOOK, BOOK_RTOL = 200, 1000, 1e-4
REPEATS = 7
LONG = 20.0  # seconds, past which no more timings are taken


def on_cpu(function):
    started = time.process_time()
    result = function()
    return time.process_time() - started, result


def in_turn(*timings):
    """The least of each timing, which is a function that gives seconds and then anything else."""
    started = time.perf_counter()
    rounds = []
    while len(rounds) < REPEATS and time.perf_counter() - started < LONG:
        rounds.append([timing() for timing in timings])
    return [min(own, key=lambda found: found[0]) for own in zip(*rounds, strict=True)]


@cache
def caller(name):
    case = (CASES | HARD)[name]
    model = case["model"]
    params = {key: ks.Table(**v) if isinstance(v, dict) else v for key, v in model.get("params", {}).items()}
    run = ks.Diffusion(**model | {"params": params}).compile(**case["compile"]).run
    return partial(run, **case["run"], threads=1, progress=False), case["expected"]


def single(name, seeds, options):
    """Seconds for a call, and its relative error."""
    run, expected = caller(name)
    run(seed=seeds, paths=0 if options.get("paths") == 0 else 64)  # which compiles
    seconds, results = on_cpu(lambda: [afresh(run, seed=seed, **options) for seed in range(seeds)])
    return seconds / seeds, relative_error(results, expected)


@cache
def up_and_out():
    run = ks.Diffusion("r*x", "v*x", upper="B", discount="r", params={"r": RATE}).compile("value", "max(x - K, 0)").run
    run = partial(run, SPOT, T, seed=1, progress=False)
    run(params=Book.drawn(2)._asdict(), rtol=BOOK_RTOL, threads=1)
    return run


def priced(options):
    """Seconds for the book, and its relative error."""
    book, run = Book.drawn(BOOK), up_and_out()
    seconds, result = on_cpu(lambda: run(params=book._asdict(), threads=1, **options))
    return seconds, book.error(result.mean)


def serve():
    """Be the older revision: answer each line of JSON, which names a function of this file and its arguments."""
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(globals()[name](*arguments)), flush=True)


def ask(server, function, *arguments):
    print(json.dumps([function.__name__, *arguments]), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def compared(label, ours, theirs):
    (seconds, error), (old_seconds, old_error) = ours, theirs
    row(
        label,
        duration(seconds),
        f"{error:.1e}",
        duration(old_seconds),
        f"{old_error:.1e}",
        multiple(old_seconds / seconds),
    )


def singles(older, heading):
    def seven(title, options, old):
        heading(title)
        pairs = [in_turn(partial(single, name, 5, options), partial(older, single, name, 5, old)) for name in SEVEN]
        for name, pair in zip(SEVEN, pairs, strict=True):
            compared(name, *pair)
        sides = (zip(*side, strict=True) for side in zip(*pairs, strict=True))
        compared("geometric mean; worst error", *((geometric_mean(seconds), max(errors)) for seconds, errors in sides))

    for rtol in (1e-6, 1e-8):
        seven(f"Single values to rtol={rtol:g}", {"rtol": rtol}, {"rtol": rtol})
    seven("With paths=0, beside the older revision's rtol=1e-6", {"paths": 0}, {"rtol": 1e-6})


def hard(older, heading):
    heading("Hard guides")
    for name, rtol in (("rough-surface", 1e-4), ("sharp-life", 1e-5)):
        # The older revision does not get there on the second, and stops at this ceiling.
        options = {"rtol": rtol, "paths": 2**20}
        pair = in_turn(partial(single, name, 3, options), partial(older, single, name, 3, options))
        compared(f"{name} to {rtol:g}", *pair)


def books(older, heading):
    heading(f"{BOOK} up-and-out calls, each with its own strike, barrier and volatility, to rtol={BOOK_RTOL:g}")
    goal = {"rtol": BOOK_RTOL}
    timings = partial(priced, goal), partial(priced, goal | {"paths": 0}), partial(older, priced, goal)
    checked, unchecked, theirs = in_turn(*timings)
    compared("with paths", checked, theirs)
    compared("paths=0", unchecked, theirs)

    header("The same book by peers, which give no error bar", "peer", "time", "error", "over ours with paths")
    book = Book.drawn(BOOK)
    # QuantLib takes long, so it is timed on the first few contracts.
    for label, tuned, part in (("spectral", peers.by_spectral, book), ("QuantLib", peers.by_quantlib, book.first(12))):
        timings = [partial(on_cpu, partial(part.priced, price)) for price in tuned(book, BOOK_RTOL)]
        seconds, prices = min(in_turn(*timings))
        seconds *= BOOK / len(prices)
        row(label, duration(seconds), f"{part.error(prices):.1e}", multiple(seconds / checked[0]))


def workers(*_):
    from distributed import Client, LocalCluster

    header(f"{LONG_BOOK:,} of those calls on two workers, warm", "workers", "time", "over one thread", "same bits")
    run = partial(up_and_out(), params=Book.drawn(LONG_BOOK)._asdict(), rtol=BOOK_RTOL)

    def spread(label, **options):
        run(params=Book.drawn(BOOK)._asdict(), **options)
        timings = (partial(timed, partial(run, **own)) for own in ({"threads": 1}, options))
        (alone, expected), (seconds, result) = in_turn(*timings)
        row(label, duration(seconds), multiple(alone / seconds), np.array_equal(result.mean, expected.mean))

    spread("threads=2", threads=2)
    with ThreadPoolExecutor(2) as pool:
        spread("a thread pool", executor=pool)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        spread("a process pool", executor=pool)
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        spread("Dask", executor=client.get_executor())


PARTS = {part.__name__: part for part in (singles, books, hard, workers)}
USUAL = ["singles", "books", "workers"]


def main(revision, parts):
    print(hardware())

    def heading(title):
        header(title, "work", "time", "error", f"at {revision}", "its error", "sooner by")

    with laid_out(revision) as path:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(
            [sys.executable, __file__, "--serve"], env=os.environ | {"PYTHONPATH": path}, **pipes
        ) as server:
            for name in parts:
                PARTS[name](partial(ask, server), heading)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default="bc7a96a")
    parser.add_argument(
        "--only", nargs="+", choices=PARTS, default=USUAL, help="`hard` takes the older revision minutes"
    )
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", ks.EstimateWarning)  # the errors are shown
    serve() if given.serve else main(given.revision, given.only)
