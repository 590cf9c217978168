"""Checking a list of stages against what each declares: no row may be read before it is written."""

from collections.abc import Iterable, Sequence

from killedsde.runtime.native import layout
from killedsde.runtime.native.jit import Stage


class StageOrderError(Exception):
    """A list of stages is wrong. That is a fault of the code, and never of a user's model."""


def row_name(row: int) -> str:
    return next(name for name, value in vars(layout).items() if value == row and name in layout.ROW_NAMES)


def rows_written(stages: Iterable[Stage]) -> frozenset[int]:
    return frozenset().union(*(stage.writes for stage in stages))


def rows_needed(stages: Sequence[Stage]) -> dict[int, Stage]:
    """The rows that these stages need from outside, each with the first stage that reads it."""
    needed: dict[int, Stage] = {}
    written: set[int] = set()
    for stage in stages:
        for row in sorted(stage.reads - written):
            needed.setdefault(row, stage)
        written |= stage.writes
    return needed


def check(stages: Sequence[Stage], given: Iterable[int], optional: Iterable[int] | None = None) -> list[int]:
    """The rows that are read, but are neither given nor written. The caller fills them with NaN.

    A routine computes all its outputs, so it may read a row that matters only to an output which nobody wants, or only
    in lanes of a kind that this problem does not have. `optional` lists the rows for which that is expected, and None
    stands for any. To read a row that a later stage provides is always a fault.
    """
    unset = rows_needed(stages)
    for row in given:
        unset.pop(row, None)
    for row, reader in unset.items():
        for writer in stages:
            if row in writer.writes - writer.reads:
                raise StageOrderError(f"{reader.name} reads {row_name(row)} before {writer.name} writes it")
        if optional is not None and row not in optional:
            raise StageOrderError(f"{reader.name} reads {row_name(row)}, which no stage writes")
    return list(unset)
