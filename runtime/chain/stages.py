"""Calling a row of a chain's stages, and reporting where one gave a value that is not finite."""

import math

from killedsde.runtime.chain.chain import FAILED, FAILED_DT, FAILED_FROM, FAILED_TIME, FAILED_TO, Chain
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.jit import Pointer, internal, run_stages
from killedsde.runtime.native.primitives import pointer


@internal
def run(chain: Chain, row: int, lanes: int, count: int) -> None:
    """On the lanes at this address."""
    padded = (count + at.VECTOR - 1) // at.VECTOR * at.VECTOR
    run_stages((chain.stages + 8 * row * chain.width, lanes, chain.constants, chain.table), padded)


@internal
def fail(chain: Chain, lanes: Pointer, row: int, count: int) -> None:
    """Report the first living lane in which this row is not finite."""
    report, horizon = pointer(chain.report), pointer(chain.constants)[at.HORIZON]
    for i in range(count):
        if report[FAILED] == 0.0 and lanes[at.TIME + i] < horizon and not math.isfinite(lanes[row + i]):
            report[FAILED], report[FAILED_TIME] = 1.0, lanes[at.TIME + i]
            report[FAILED_DT] = min(lanes[at.DT + i], horizon - lanes[at.TIME + i])
            report[FAILED_FROM], report[FAILED_TO] = lanes[at.POSITION + i], lanes[at.LANDING + i]
