"""Finding where functions jump, from their values alone.

On a shrinking cell, a fourth difference falls fast where a function is smooth, and in proportion at a
kink. Only at a jump or a pole does it stay.
"""

from collections.abc import Callable

import numpy as np

_TOLERANCE = 1e-7  # a jump this small, relative to the function, biases nothing that can be measured
_PARTS = np.linspace(0, 1, 9)
_MOST_CELLS = 512


def find_jumps(
    evaluate: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, floors: Callable[[np.ndarray], np.ndarray]
) -> list[tuple[int, float]]:
    """(function, a point just past one of its jumps) for those on the grid's span, which rises.

    `evaluate` gives the functions along a new first axis. `floors` turns the typical size of each into
    the size that its jumps are measured against.
    """
    left, width, floor = grid[:-1], np.diff(grid), None
    finest = 1e-13 * max(abs(grid[0]), abs(grid[-1]), grid[-1] - grid[0])
    while True:
        points = left[:, None] + width[:, None] * _PARTS
        values = evaluate(points)
        with np.errstate(all="ignore"):
            if floor is None:
                typical = np.sort(np.nan_to_num(abs(values[:, :, 3]), posinf=0.0))[:, len(left) // 2]
                floor = floors(typical)[:, None] + 1e-300
            score = abs(np.diff(values, 4)).max(axis=2) / (abs(values).max(axis=2) + floor)
        score[np.isnan(score)] = np.inf
        worst = score.max(axis=0)
        kept = np.argsort(-worst, kind="stable")[: min(_MOST_CELLS, np.count_nonzero(worst > _TOLERANCE))]
        if not len(kept) or width[kept].max() < finest:
            rows, cells = np.nonzero(score > _TOLERANCE)
            return [(int(row), float(points[cell, -1] + finest)) for row, cell in zip(rows, cells, strict=True)]
        left, width = np.ravel(points[kept, :-1]), np.repeat(width[kept] / 8, 8)
