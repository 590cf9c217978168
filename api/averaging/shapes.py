"""Each law as x = place(s), where the standard variable s has a smooth density.

Integrals are taken in s, so a law may be as narrow as it likes. Arguments are numbers or arrays that broadcast.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from killedsde.laws import Normal, Uniform
from killedsde.runtime.laws import Beta, Exponential

#: In standard deviations: the normal density underflows beyond this.
DEEPEST = 38.0
_LONGEST = DEEPEST**2 / 2  # the same in e-folds
_BETA_FOLDS = 50.0  # of its density that a Beta law is followed for
_NEAR_AN_END = 1e-3  # a Beta law that comes this near to an end of its range is taken to reach it


@dataclasses.dataclass
class Shape:
    """This one is a single value. It serves formulas, and arrays whose answers are interpolated."""

    arguments: list[Any]
    points = 1  # of the Gauss rule on each piece of an integral
    pieces = 1  # that an integral starts with
    is_unbounded = False

    @staticmethod
    def ends(arguments: tuple[Any, ...]) -> list[Any]:
        """Where its density jumps or is not smooth, from its arguments as formulas."""
        return list(arguments)

    def take(self, chosen: Any) -> "Shape":
        return type(self)([value[chosen] if np.ndim(value) else value for value in self.arguments])

    @property
    def origin(self) -> Any:
        return self.arguments[0]

    @property
    def width(self) -> Any:
        return 0.0

    @property
    def span(self) -> tuple[Any, Any]:
        """The range of s."""
        return 0.0, 1.0

    @property
    def centre(self) -> Any:
        return self.place(0.5)

    def fault(self) -> str | None:
        """What makes the law impossible, if anything does."""
        if np.any(self.width < 0):
            return f"a negative width, {np.min(self.width):g}"
        return None

    def place(self, s: Any) -> Any:
        return self.origin + self.width * s

    def stretch(self, s: Any) -> Any:
        """dx/ds."""
        return self.width

    def standard(self, x: Any) -> Any:
        """The inverse of `place`. A law of no width lies wholly below its own place."""
        away = x - self.origin
        return np.where(self.width > 0, np.divide(away, self.width), np.where(away >= 0, np.inf, -np.inf))

    def density(self, s: Any) -> Any:
        return np.ones_like(s)

    def moves(self, s: Any) -> list[Any]:
        """The derivative of `place` in each argument."""
        return [1.0]

    def scores(self, s: Any) -> list[Any]:
        """The derivative of the logarithm of `density` in each argument."""
        return [0.0] * len(self.arguments)

    def reach(self, depth: float) -> tuple[Any, Any]:
        """The x beyond which lies no more than lies beyond `depth` standard deviations of a normal law."""
        return self.place(0.0), self.place(1.0)

    def quantile(self, chance: Any) -> Any:
        return self.place(chance)

    def below(self, x: Any) -> Any:
        return np.clip(self.standard(x), 0, 1)

    def above(self, x: Any) -> Any:
        return 1 - self.below(x)


class _Uniform(Shape):
    points = 16

    @property
    def width(self) -> Any:
        return self.arguments[1] - self.arguments[0]

    def place(self, s: Any) -> Any:
        return np.where(s == 1, self.arguments[1], self.origin + self.width * s)

    def moves(self, s: Any) -> list[Any]:
        return [1 - s, s]


class _Normal(Shape):
    points, pieces = 32, 2
    is_unbounded = True

    @staticmethod
    def ends(arguments: tuple[Any, ...]) -> list[Any]:
        return []

    @property
    def width(self) -> Any:
        return self.arguments[1]

    @property
    def span(self) -> tuple[Any, Any]:
        return -DEEPEST, DEEPEST

    @property
    def centre(self) -> Any:
        return self.origin

    def density(self, s: Any) -> Any:
        return np.exp(-s * s / 2) / math.sqrt(2 * math.pi)

    def moves(self, s: Any) -> list[Any]:
        return [1.0, s]

    def reach(self, depth: float) -> tuple[Any, Any]:
        return self.place(-depth), self.place(depth)

    def quantile(self, chance: Any) -> Any:
        return self.place(_special().ndtri(chance))

    def below(self, x: Any) -> Any:
        return _special().ndtr(self.standard(x))

    def above(self, x: Any) -> Any:
        return _special().ndtr(-self.standard(x))


class _Exponential(Shape):
    points = 32
    is_unbounded = True

    @staticmethod
    def ends(arguments: tuple[Any, ...]) -> list[Any]:
        return [0 * arguments[0]]

    @property
    def origin(self) -> Any:
        return 0.0

    @property
    def width(self) -> Any:
        return np.divide(1, self.arguments[0])

    @property
    def span(self) -> tuple[Any, Any]:
        return 0.0, _LONGEST

    def fault(self) -> str | None:
        if np.any(self.arguments[0] <= 0):
            return f"a rate that is not positive, {np.min(self.arguments[0]):g}"
        return None

    def density(self, s: Any) -> Any:
        return np.exp(-s)

    def moves(self, s: Any) -> list[Any]:
        return [-s * self.width**2]

    def reach(self, depth: float) -> tuple[Any, Any]:
        return self.place(0.0), self.place(depth**2 / 2)

    def quantile(self, chance: Any) -> Any:
        return self.place(-np.log1p(-chance))

    def below(self, x: Any) -> Any:
        return -np.expm1(-np.maximum(self.standard(x), 0))

    def above(self, x: Any) -> Any:
        return np.exp(-np.maximum(self.standard(x), 0))


class _Beta(Shape):
    """s is the logit of x over the scale. Its density is smooth even where that of x is infinite."""

    points, pieces = 32, 4

    @staticmethod
    def ends(arguments: tuple[Any, ...]) -> list[Any]:
        return [0 * arguments[2], arguments[2]]

    @property
    def origin(self) -> Any:
        return 0.0

    @property
    def width(self) -> Any:
        return self.arguments[2]

    @property
    def span(self) -> tuple[Any, Any]:
        a, b, _ = self.arguments
        core = np.sqrt(2 * _BETA_FOLDS * (1 / a + 1 / b))
        return np.log(a / b) - core - _BETA_FOLDS / a, np.log(a / b) + core + _BETA_FOLDS / b

    @property
    def centre(self) -> Any:
        a, b, scale = self.arguments
        return scale * a / (a + b)

    def fault(self) -> str | None:
        least = min(np.min(value) for value in self.arguments)
        return f"an argument that is not positive, {least:g}" if least <= 0 else None

    def place(self, s: Any) -> Any:
        return self.width * _special().expit(s)

    def stretch(self, s: Any) -> Any:
        return self.place(s) * _special().expit(-s)

    def standard(self, x: Any) -> Any:
        return _special().logit(self._share(x))

    def _share(self, x: Any) -> Any:
        return np.clip(x / self.width, 0, 1)

    def density(self, s: Any) -> Any:
        a, b, _ = self.arguments
        return np.exp(-a * np.logaddexp(0, -s) - b * np.logaddexp(0, s) - _special().betaln(a, b))

    def moves(self, s: Any) -> list[Any]:
        return [0.0, 0.0, _special().expit(s)]

    def scores(self, s: Any) -> list[Any]:
        a, b, _ = self.arguments
        digamma = _special().digamma
        in_a = digamma(a + b) - digamma(a) - np.logaddexp(0, -s)
        in_b = digamma(a + b) - digamma(b) - np.logaddexp(0, s)
        return [in_a, in_b, 0.0]

    def reach(self, depth: float) -> tuple[Any, Any]:
        a, b, scale = self.arguments
        tail = _special().ndtr(-depth)
        spared = (_special().betaincinv(*pair, tail) for pair in ((a, b), (b, a)))
        low, high = (np.where(share > _NEAR_AN_END, share, 0) for share in spared)
        return scale * low, scale * (1 - high)

    def quantile(self, chance: Any) -> Any:
        a, b, scale = self.arguments
        return scale * _special().betaincinv(a, b, chance)

    def below(self, x: Any) -> Any:
        return _special().betainc(self.arguments[0], self.arguments[1], self._share(x))

    def above(self, x: Any) -> Any:
        return _special().betainc(self.arguments[1], self.arguments[0], 1 - self._share(x))


def _special() -> Any:
    """Imported late, since most runs never need it."""
    from scipy import special

    return special


SHAPES: dict[type, type[Shape]] = {Normal: _Normal, Uniform: _Uniform, Exponential: _Exponential, Beta: _Beta}
