"""What the runtime gets from the machine: vectors, threads, memory, start-up and small calls."""

import math
import os
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from cases import CASES, hardware, header, row, runner, timed

import killedsde as ks
from killedsde.runtime import laws
from killedsde.runtime.chain import draws
from killedsde.runtime.native import vmath

LAW = ks.Exponential(2)


def path_time(scheme="auto", threads=1):
    """The best of many, since whatever else the machine does can only add time."""
    run, law = runner("paper-0.3", "value", scheme), LAW if scheme == "auto" else ks.Beta(0.5, 1, 1.2)
    run(paths=1e4, jumps=law)
    return min(timed(lambda: run(paths=2**22, jumps=law, threads=threads, seed=1))[0] for _ in range(15)) / 2**22


def with_libm(scheme):
    """The same code, with its elementary functions swapped before anything compiles."""
    for module in (vmath, draws, laws):
        for name in {"exp", "expm1", "log", "plain_log", "sin", "cos"} & vars(module).keys():
            setattr(module, name, getattr(math, name.removeprefix("plain_")))
    return path_time(scheme)


def peak_megabytes(paths):
    runner("paper-0.3", "value")(paths=float(paths), jumps=LAW)
    # Linux only. getrusage will not do: a child's peak starts at its parent's.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def apart(function, argument, **environment):
    """A function of this file, in a process of its own."""
    words = [sys.executable, __file__, function.__name__, argument]
    return float(subprocess.check_output(words, env=os.environ | environment))


def command(cache, drift):
    case = CASES["paper-0.3"]
    flags = [
        "--b",
        drift,
        "--sigma",
        case["model"]["sigma"],
        "--f",
        case["f"],
        *["--lower", "0", "--x0", "1", "--T", "0.5", "--tol", "1e-2"],
    ]
    words = [sys.executable, "-m", "killedsde", "run", "delta", *flags]
    return timed(lambda: subprocess.check_output(words, env=os.environ | {"KILLEDSDE_CACHE": cache}))[0]


def main():
    warnings.simplefilter("ignore")
    print(f"{hardware()}\n")
    header("what", "measured")
    for scheme in ("auto", "reflection"):
        with tempfile.TemporaryDirectory() as cache:
            vector, scalar = path_time(scheme), apart(with_libm, scheme, KILLEDSDE_CACHE=cache)
        row(
            f"a path, scheme {scheme}",
            f"{vector * 1e9:.0f} ns; with libm calls {scalar * 1e9:.0f} ns ({scalar / vector:.1f}×)",
        )
    row("two threads over one", f"{path_time() / path_time(threads=2):.2f}×")
    if sys.platform == "linux":
        peaks = [f"{apart(peak_megabytes, paths):.0f} MB" for paths in ("1e7", "1e9")]
        row("peak memory at 1e7 and 1e9 paths", " and ".join(peaks))
    with tempfile.TemporaryDirectory() as cache:
        drift = CASES["paper-0.3"]["model"]["b"]
        row(
            "the command: empty cache, then cached",
            f"{command(cache, drift):.1f} s, {command(cache, drift):.1f} s",
        )
        short, long = ("+".join(f"sin({k}*x)/({k}+x^2)/{k * k}" for k in range(1, n + 1)) for n in (3, 30))
        row(
            "the command: a new drift of 3 terms, and of 30",
            f"{command(cache, short):.1f} s, {command(cache, long):.1f} s",
        )

    run, starts = runner("paper-0.3", "value"), iter(np.linspace(1, 1.1, 200))
    same, moved = (
        timed(lambda x0=x0: run(x0=x0(), paths=1e4, jumps=LAW), 200)[0] for x0 in (lambda: 1, starts.__next__)
    )
    row(
        "a warm call of 1e4 paths, `jumps` given",
        f"{same * 1e3:.1f} ms; {moved * 1e3:.1f} ms with a new table each call",
    )


if __name__ == "__main__":
    print(globals()[sys.argv[1]](sys.argv[2])) if sys.argv[1:] else main()
