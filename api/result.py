"""An estimate with its error bar, and the forms that it is shown and stored in."""

import csv
import dataclasses
import html
import io
import math
import re
import statistics
from collections.abc import Mapping
from typing import Any

import numpy as np

from killedsde import laws
from killedsde.checking.arguments import real
from killedsde.display import plotting
from killedsde.runtime.errors import InputError
from killedsde.runtime.laws import Law, law_from_dict

FORMAT_VERSION = 1
_ROWS_SHOWN = 12
_FIGURES = "mean", "stderr", "low", "high"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`mean` and `stderr` are floats, or arrays of the shape that x0, T, z and the parameters broadcast to.

    A list of names in `wrt` adds a last axis.
    """

    mean: Any
    stderr: Any
    paths: int
    steps: float  # the mean per path
    seed: int
    jumps: Law | None  # None if nothing had to be simulated
    seconds: float
    warnings: list[str]
    interrupted: bool
    problem: dict[str, Any]  # all that is needed to repeat it, keyed as in a problem file
    guide: Any = None  # the guide's own figure, before the paths corrected it

    @property
    def variance(self) -> Any:
        """stderr² × paths: the variance that independent paths would need for this error."""
        return self.stderr * self.stderr * self.paths

    @property
    def unchecked(self) -> bool:
        """Whether this is the guide's figure alone, from `paths=0`. Its `stderr` is then NaN."""
        return bool(self.problem.get("paths") == 0)

    def ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """The two ends of the confidence interval."""
        if not 0 < real("level", level) < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
        half = -statistics.NormalDist().inv_cdf((1 - float(level)) / 2) * self.stderr
        return self.mean - half, self.mean + half

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON. What is not finite becomes None."""
        numbers = {name: getattr(self, name) for name in ("mean", "stderr", "variance", "guide")}
        others = {name: value for name, value in dataclasses.asdict(self).items() if name not in numbers}
        numbers = {name: values for name, values in numbers.items() if values is not None}
        plain = {name: np.vectorize(_finite_or_none, [object])(values).tolist() for name, values in numbers.items()}
        return {
            "format_version": FORMAT_VERSION,
            **plain,
            **others,
            "jumps": self.jumps and self.jumps.to_dict(),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Result":
        """The inverse of `to_dict`."""
        if stored.get("format_version") != FORMAT_VERSION:
            found = stored.get("format_version")
            raise InputError(f"this release reads results of format version {FORMAT_VERSION}, not {found!r}")
        try:
            given: dict[str, Any] = {"guide": None, **stored}
            fields = {field.name: given[field.name] for field in dataclasses.fields(cls)}
        except KeyError as error:
            raise InputError(f"the stored result has no {error}") from None
        for name in ("mean", "stderr", "guide")[: 2 + (fields["guide"] is not None)]:
            array = np.array(fields[name], float)
            fields[name] = array if array.ndim else float(array)
        fields["jumps"] = fields["jumps"] and law_from_dict(fields["jumps"])
        return cls(**fields)

    def _points(self) -> dict[str, np.ndarray]:
        """x0, T and z, the parameters that are arrays, and the names in `wrt` if that is a list."""
        points: dict[str, Any] = {}
        for name in ("x0", "T", "z", "sides"):
            if name == "x0" and self._factors:
                points |= {f"x0_{factor}": start for factor, start in self.problem["x0"].items()}
            elif name in self.problem:
                points |= _law_columns(name, self.problem[name]) or {name.removesuffix("s"): self.problem[name]}
        arrays: dict[str, Any] = {}
        for name, value in self.problem.get("params", {}).items():
            arrays |= {name: value} if isinstance(value, list) else _law_columns(name, value)
        reserved = {*points, "wrt", *_FIGURES}
        for name, value in arrays.items():
            heading = name
            if name in reserved:
                while heading in reserved or heading in arrays or heading in points:
                    heading += "_"
            points[heading] = value
        points = {name: _column(value) for name, value in points.items()}
        if (names := self._derivatives).ndim:
            points = {name: value.reshape(value.shape + (1,) * names.ndim) for name, value in points.items()}
            points["wrt"] = names
        return {name: np.broadcast_to(value, np.shape(self.mean)).ravel() for name, value in points.items()}

    @property
    def _factors(self) -> list[str]:
        """Their names, for a system."""
        return list(self.problem["b"]) if isinstance(self.problem.get("b"), Mapping) else []

    @property
    def _derivatives(self) -> np.ndarray:
        """What the last axes are in: the factors of a system's delta, and the names in `wrt` if that is a list."""
        names = self.problem.get("wrt")
        factors = self._factors if self.problem["quantity"] == "delta" else []
        if not isinstance(names, list):
            return np.array(factors or "")
        return np.array([[f"{factor}, {name}" for name in names] for factor in factors] or names)

    @property
    def _label(self) -> str:
        quantity = self.problem["quantity"]
        wrt = self.problem.get("wrt")
        return str(quantity) if wrt is None else f"d({quantity})/d({wrt if isinstance(wrt, str) else ', '.join(wrt)})"

    def _columns(self) -> dict[str, np.ndarray]:
        figures = map(np.ravel, (self.mean, self.stderr, *self.ci()))
        return self._points() | dict(zip(_FIGURES, figures, strict=True))

    def to_csv(self) -> str:
        """A row for each point, with all digits. `low` and `high` are the ends of the 95% interval."""
        text = io.StringIO()
        columns = self._columns()
        for name, column in columns.items():
            if column.dtype.kind == "U":
                columns[name] = np.array([_inert(str(cell)) for cell in column])
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_inert, columns))
        writer.writerows(zip(*(values.tolist() for values in columns.values()), strict=True))
        return text.getvalue()

    def _table(self, most: float = math.inf) -> list[list[str]]:
        columns = self._columns()
        rows = [[*self._points(), self._label, "stderr", "95% interval"]]
        for *point, mean, stderr, low, high in zip(*columns.values(), strict=True):
            interval = f"{_rounded(low, stderr)} to {_rounded(high, stderr)}"
            shown = (value if isinstance(value, str) else f"{value:.10g}" for value in point)
            rows.append([*shown, _rounded(mean, stderr), f"{stderr:.2g}", interval])
        if len(rows) > most + 1:
            rows[_ROWS_SHOWN // 2 + 1 : -_ROWS_SHOWN // 2] = [["..."] * len(rows[0])]
        return rows

    def _summary(self) -> str:
        if self.unchecked:
            return "unchecked: the guide's figure alone, with no error bar"
        if self.jumps is None or not self.paths:
            return f"{'by quadrature' if np.any(self.stderr) else 'exact'}: nothing had to be simulated"
        law = ", ".join(f"{value:.3g}" for value in vars(self.jumps).values())
        return (
            f"{self.paths:,} paths, {self.steps:.1f} steps a path, scheme {self.problem['scheme']}"
            f"{' with a guide' * (self.guide is not None)}, "
            f"jumps {type(self.jumps).__name__}({law}), seed {self.seed}, {self.seconds:.3g} s"
        )

    def __str__(self) -> str:
        rows = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join([*("  ".join(map(str.rjust, row, widths)) for row in rows), self._summary()])

    def __repr__(self) -> str:
        if self.unchecked:
            shown = f"of shape {self.mean.shape}" if np.ndim(self.mean) else f"= {self.mean:.10g}"
            return f"<Result: {self._label} {shown}, unchecked>"
        if np.ndim(self.mean):
            return f"<Result: {self._label} of shape {self.mean.shape}, {self.paths:,} paths>"
        return f"<Result: {self._label} = {_rounded(self.mean, self.stderr)} ± {self.stderr:.2g}>"

    def _repr_html_(self) -> str:
        head, *body = [[html.escape(cell) for cell in row] for row in self._table(_ROWS_SHOWN)]
        rows = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in body)
        notes = "".join(f"<p><b>Warning:</b> {html.escape(note)}</p>" for note in self.warnings)
        table = f"<table><thead><tr><th>{'</th><th>'.join(head)}</th></tr></thead><tbody>{rows}</tbody></table>"
        return f"{table}<p><small>{html.escape(self._summary())}</small></p>{notes}"

    def plot(self, ax: Any = None, *, level: float = 0.95, **style: Any) -> Any:
        """Draw the estimate with its confidence band, and return the Matplotlib axes.

        It runs along whichever of x0, T, z and the parameters varies on the last axis, with a curve for each value of
        the rest, and for each name in `wrt`. Along T, the value at T=inf is a dashed level.
        """
        mean = self.mean
        low, high = self.ci(level)
        if self._derivatives.ndim == 2:  # a curve for each factor and name
            mean, low, high = (values.reshape(*values.shape[:-2], -1) for values in (mean, low, high))
        return plotting.draw(self._points(), mean, (low, high), self._label, ax, style)


def _law_columns(name: str, value: Any) -> dict[str, Any]:
    """The arguments that are arrays, if this is a stored law."""
    if not laws.is_stored(value):
        return {}
    arguments = vars(laws.from_stored(value))
    return {f"{name}_{field}": item for field, item in arguments.items() if isinstance(item, np.ndarray)}


def _column(value: Any) -> np.ndarray:
    """Numbers, or else the text of a formula or a law."""
    if laws.is_stored(value):
        ((law, arguments),) = value.items()
        shown = (item if isinstance(item, str) else f"{item:.10g}" for item in arguments)
        return np.array(f"{law.title()}({', '.join(shown)})")
    try:
        return np.array(value, float)
    except ValueError:
        return np.array(value)


def _inert(name: str) -> str:
    """A stored result may hold any name, and a spreadsheet would run one that starts as a formula does.

    An apostrophe marks it as text, also after what a spreadsheet may take for the end of a cell.
    """
    return re.sub(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@])""", r"\1'", name)


def _finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _rounded(value: float, stderr: float) -> str:
    """To the digits that the error bar leaves meaningful."""
    if not (0 < stderr < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.10g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(stderr)) + 2
    return f"{value:#.{min(max(digits, 1), 15)}g}".replace(".e", "e").rstrip(".")
