"""A parameter's value that is given as numbers over t, x or both."""

import functools
import os
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from killedsde.checking import infinities
from killedsde.checking.arguments import one_of, reals, suggestion
from killedsde.files import table_file
from killedsde.runtime.errors import InputError
from killedsde.runtime.native.splines import MOST_KNOTS, pack
from killedsde.runtime.planning.epochs import SAME_TIME
from killedsde.symbolic.breaks.pieces import SMOOTHNESS, Axis, Pieces

KEYS = "values", "t", "x", "between"


class Table:
    """Values over `t`, `x` or both, with a row for each t. It is immutable, and holds its knots in rising order.

    In x it is the cubic spline with zero slope at both ends. In t it is "linear", "cubic" (likewise), or "step",
    which holds a row from its time on. Beyond its ends it is constant.
    """

    values: np.ndarray
    t: np.ndarray | None
    x: np.ndarray | None
    between: str

    def __init__(
        self, values: ArrayLike, *, t: ArrayLike | None = None, x: ArrayLike | None = None, between: str = "linear"
    ) -> None:
        knots = {axis: _knots(axis, given) for axis, given in (("t", t), ("x", x)) if given is not None}
        if not knots:
            raise InputError("a table needs its knots: give t, x or both")
        if one_of("between", between, SMOOTHNESS) == "step" and t is None:
            raise InputError("between='step' is for t, and this table has only x, in which it is a cubic spline")
        ordered = _values(values, knots)[np.ix_(*(array.argsort() for array in knots.values()))]
        if np.isinf(ordered).any() and (between != "step" or x is not None):
            raise InputError(
                "a table's values must be finite, unless it is over t alone with between='step': "
                "nothing can be interpolated from an infinite value"
            )
        arrays = {axis: np.sort(array) for axis, array in knots.items()} | {"values": ordered}
        # Arrays on bytes cannot be made writable, and adding 0 turns −0 into 0.
        frozen = {name: np.frombuffer((a + 0.0).tobytes()).reshape(a.shape) for name, a in arrays.items()}
        vars(self).update({"t": None, "x": None} | frozen, between="linear" if t is None else between)

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        *,
        between: str = "linear",
        rows: str | None = None,
        decimal: str | None = None,
        percent: bool | None = None,
        time_unit: str | None = None,
    ) -> "Table":
        """From a file with columns headed t, x or both and one of values, or with a grid whose corner says t\\x.

        The options settle what a file leaves open: whether its `rows` are for "t" or "x", whether its `decimal`
        mark is "." or ",", whether values with no % sign are in `percent`, and the model's `time_unit`, such as
        "years", if the file has its times in another.
        """
        try:
            return cls(**table_file.read(path, rows, decimal, percent, time_unit), between=between)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Table":
        """The inverse of `to_dict`."""
        for key in stored:
            if key not in KEYS:
                raise InputError(f"a table has no key {key!r}.{suggestion(key, KEYS)} Its keys are: {', '.join(KEYS)}.")
        if "values" not in stored:
            raise InputError("a table needs its values")
        return cls(**stored)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as a problem file has them."""
        arrays = {name: infinities.to_plain(getattr(self, name)) for name in (*self.axes, "values")}
        return arrays | ({} if self.t is None else {"between": self.between})

    @property
    def axes(self) -> str:
        """Those that it has: t, x or tx."""
        return "t" * (self.t is not None) + "x" * (self.x is not None)

    def __call__(self, *, t: ArrayLike | None = None, x: ArrayLike | None = None) -> Any:
        """Its value at these points, which broadcast."""
        point = {"t": t, "x": x}
        for axis in self.axes:
            if point[axis] is None:
                raise InputError(f"this table depends on {axis}: give {axis}")
        times, places = (0.0 if given is None else reals(axis, given) for axis, given in point.items())
        found = self._pieces.at(times, places, 0, 0)
        if np.isinf(self.values).any():
            found = np.where(abs(found) == infinities.STAND_IN, np.copysign(np.inf, found), found)
        return found[()]

    @functools.cached_property
    def _pieces(self) -> Pieces:
        t, x = (np.zeros(1) if knots is None else knots for knots in (self.t, self.x))
        values = infinities.stood_in(self.values).reshape(len(t), len(x))
        return Pieces.through(Axis(t, self.between), Axis(x, "cubic"), values)

    @functools.cached_property
    def _packed(self) -> np.ndarray:
        return pack(self._pieces.t.knots, self._pieces.x.knots, self._pieces.coefficients)

    def _key(self) -> tuple[Any, ...]:
        return self.axes, self.between, *(getattr(self, name).tobytes() for name in (*self.axes, "values"))

    def __reduce__(self) -> tuple[Any, ...]:
        return Table.from_dict, (self.to_dict(),)

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError("a Table is immutable: make another")

    __delattr__ = __setattr__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        knots = {axis: getattr(self, axis) for axis in self.axes}
        spans = [
            f"{len(at)} knot{'s' * (len(at) > 1)} in {axis} from {at[0]:g} to {at[-1]:g}" for axis, at in knots.items()
        ]
        return f"<Table: {', '.join(spans)}{f', {self.between} in t' * (self.t is not None)}>"


def _knots(axis: str, given: Any) -> np.ndarray:
    knots = np.atleast_1d(reals(f"a table's {axis}", given))
    if knots.ndim > 1 or not 0 < len(knots) <= MOST_KNOTS:
        raise InputError(
            f"a table's {axis} must be a flat list of 1 to {MOST_KNOTS:,} knots, not of shape {knots.shape}"
        )
    rising = np.sort(knots)
    if (same := np.diff(rising) <= SAME_TIME * abs(rising[1:])).any():
        raise InputError(f"a table has the knot {axis} = {rising[same.argmax()]:g} twice")
    return knots


def _values(given: Any, knots: dict[str, np.ndarray]) -> np.ndarray:
    shape = tuple(map(len, knots.values()))
    if isinstance(given, list | tuple) and len({len(row) for row in given if isinstance(row, list | tuple)}) > 1:
        raise InputError("a table's rows must all have the same length")
    values = reals("a table's values", given, infinite=True)
    if values.shape != shape and not (values.size == max(values.shape, default=1) == max(shape) == np.prod(shape)):
        counts = " and ".join(f"{len(array)} in {axis}" for axis, array in knots.items())
        hint = " There is a row for each t, so transpose them." * (values.shape == shape[::-1])
        raise InputError(f"a table's values have shape {values.shape}, but its knots are {counts}.{hint}")
    return values.reshape(shape)
