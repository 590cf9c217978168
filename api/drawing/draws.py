"""What `Diffusion.sample` returns."""

import dataclasses
from collections.abc import Iterator

import numpy as np

_ROWS_AT_ONCE = 1 << 16


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """How paths ended. The arrays have the shape that `size` and the inputs broadcast to."""

    time: np.ndarray  # τ, or T
    upper: np.ndarray  # whether it met the upper barrier
    censored: np.ndarray  # whether it was still inside at T
    x: np.ndarray  # the state at that time
    error: float  # a bound on the error of their distribution function
    seed: int
    warnings: list[str]

    def __len__(self) -> int:
        return len(self.time)

    def csv_pieces(self) -> Iterator[str]:
        """`to_csv` a piece at a time, for a file too long to hold as one string."""
        yield "time,upper,censored,x\n"
        columns = [np.ravel(column) for column in (self.time, self.upper, self.censored, self.x)]
        for first in range(0, self.time.size, _ROWS_AT_ONCE):
            rows = zip(*(column[first : first + _ROWS_AT_ONCE].tolist() for column in columns), strict=True)
            yield "".join(f"{time!r},{upper:d},{censored:d},{x!r}\n" for time, upper, censored, x in rows)

    def to_csv(self) -> str:
        """A row for each draw, with all digits. `upper` and `censored` are 1 or 0."""
        return "".join(self.csv_pieces())

    def __repr__(self) -> str:
        shares = f"{self.upper.mean():.1%} at the upper barrier, {self.censored.mean():.1%} censored"
        return f"<Draws: {self.time.size:,} of them, {shares}, distribution within {self.error:.1e}>"
