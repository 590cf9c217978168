"""Runs draws, and holds each answer against its truth."""

import contextlib
import dataclasses
import math
import multiprocessing
import signal
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

import numpy as np

import killedsde as ks
from audit.draws import draw, estimator_call, pick
from audit.truth import conditioning

HALF_WIDTH = 1.959964  # of the 95% interval, in standard errors
_COMPILING = 120  # seconds that are added to the limit of a formula's first call
#: This warning is about the problem, and casts no doubt on the figure. So the draw is judged as a silent one.
_NO_DOUBT = "Under the laws x0 is sometimes past the barrier"
_estimators = {}


@dataclasses.dataclass
class Outcome:
    """`status` is silent, warned, refused, crashed or overtime. The figures are those of the worst point."""

    number: int
    family: str
    status: str = "silent"
    call: str = ""
    messages: list = dataclasses.field(default_factory=list)
    infinite: bool = False
    truth: float | None = None
    mean: float | None = None
    stderr: float | None = None
    allowance: float | None = None  # what the last places of the truth and of its inputs may account for
    errors: float | None = None  # the error beyond the allowance, in standard errors
    covered: float | None = None  # the share of the points whose interval holds the truth
    seconds: float = 0.0
    compiled: bool = False  # whether this was the formula's first call


class Overtime(BaseException):
    """Not an Exception, so that no handler in the product takes it for a fault of its own."""


@contextlib.contextmanager
def time_limit(seconds):
    def ring(*_):
        raise Overtime

    before = signal.signal(signal.SIGALRM, ring)
    # The alarm repeats, since an exception that is raised inside a callback from C is lost.
    signal.setitimer(signal.ITIMER_REAL, seconds, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def examine(problem, limit):
    outcome = Outcome(problem.number, problem.family, call=problem.call())
    outcome.truth = problem.truths[0].value
    outcome.infinite = math.isinf(outcome.truth)
    outcome.compiled = estimator_call(problem.form) not in _estimators
    started = time.perf_counter()
    try:
        with time_limit(limit + _COMPILING if outcome.compiled else limit):
            result, outcome.messages = _run(problem)
    except ks.KilledSDEError as error:
        outcome.status = "refused"
        outcome.messages = [str(error)]
    except Overtime:
        outcome.status = "overtime"
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        outcome.status = "crashed"
        outcome.messages = [f"{type(error).__name__} in {place.name}: {error}"]
    outcome.seconds = time.perf_counter() - started
    if outcome.status == "silent":
        _judge(problem, result, outcome)
        if outcome.messages:
            outcome.status = "warned"
    return outcome


def _run(problem):
    form = problem.form
    key = estimator_call(form)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if key not in _estimators:
            model = getattr(ks, form.constructor)(**form.written(form.model))
            _estimators[key] = model.compile(form.quantity, **form.written(form.options))
        result = _estimators[key].run(**problem.run_arguments(), threads=1, progress=False)
    if result.interrupted:
        raise KeyboardInterrupt
    # A stray warning from NumPy does not tell the user to doubt the figure, so it excuses nothing.
    for stray in caught:
        if issubclass(stray.category, RuntimeWarning):
            raise stray.message
    return result, [note for note in result.warnings if not note.startswith(_NO_DOUBT)]


def _judge(problem, result, outcome):
    means = np.ravel(problem.form.judged(result.mean)).tolist()
    stderrs = np.ravel(problem.form.judged(result.stderr)).tolist()
    scores = []
    for point, known, mean, stderr in zip(problem.points(), problem.truths, means, stderrs, strict=True):
        error = abs(mean - known.value)
        allowance = known.error
        if math.isfinite(error) and error > stderr + allowance:
            allowance += conditioning(problem.form, point, known)
        scores.append(_standard_errors(error - allowance, stderr))
        if scores[-1] == max(scores):
            outcome.truth = known.value
            outcome.mean = mean
            outcome.stderr = stderr
            outcome.allowance = allowance
    outcome.errors = max(scores)
    outcome.covered = sum(score <= HALF_WIDTH for score in scores) / len(scores)


def _standard_errors(excess, stderr):
    if not math.isfinite(excess) or not math.isfinite(stderr):
        return math.inf
    if excess <= 0:
        return 0.0
    return excess / stderr if stderr > 0 else math.inf


def _examine_all(seed, numbers, limit):
    return [examine(draw(seed, number), limit) for number in numbers]


def outcomes(seed, numbers, workers, limit):
    """Yields each draw's outcome, in no set order. The draws of one formula go to one worker, which compiles it."""
    batches = {}
    for number in numbers:
        _, form = pick(seed, number)
        batches.setdefault(estimator_call(form), []).append(number)
    if workers == 1:
        for batch in batches.values():
            yield from (examine(draw(seed, number), limit) for number in batch)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        pending = {pool.submit(_examine_all, seed, batch, limit): batch for batch in batches.values()}
        for future in as_completed(pending):
            try:
                yield from future.result()
            except BrokenProcessPool:
                for number in pending[future]:
                    family, _ = pick(seed, number)
                    yield Outcome(number, family, "crashed", messages=["A worker died before this draw was reported."])
    finally:
        pool.shutdown(cancel_futures=True)
