"""The estimates of a fit with their errors, and the forms that they are shown and stored in."""

import csv
import dataclasses
import html
import io
import math
import statistics
from collections.abc import Mapping
from typing import Any

import numpy as np

from killedsde.checking import infinities
from killedsde.checking.arguments import one_of, real
from killedsde.checking.events import plain_events
from killedsde.checking.options import checked_seed
from killedsde.checking.parameters import stored
from killedsde.drawing.draws import Draws
from killedsde.fitting import plots
from killedsde.fitting.likelihood import Likelihood
from killedsde.fitting.replicas import replica
from killedsde.result import Result, _inert, _rounded
from killedsde.runtime.errors import InputError

FORMAT_VERSION = 1
_TRIALS = "time", "side", "censored", "conditions"
_SETTINGS = "x0", "delay", "lapse", "longest", "by"
_SEARCH = "bounds", "start", "climbs", "seed"
_PLAIN_FIELDS = "converged", "warnings", "interrupted", "evaluations", "refused", "seconds"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Made by `Likelihood.fit`. The estimates are in the order of the bounds."""

    params: dict[str, float]
    covariance: np.ndarray
    log_likelihood: Result  # at the estimates, checked by paths
    converged: bool
    warnings: list[str]
    interrupted: bool
    evaluations: int  # the sets of parameters that the search tried
    refused: int  # and how many of those were refused
    seconds: float
    likelihood: Likelihood
    bounds: dict[str, tuple[float, float]]
    fixed: dict[str, Any]  # the other parameters
    start: dict[str, float]
    climbs: int | None
    seed: int

    @property
    def stderr(self) -> dict[str, float]:
        """The sampling errors. One is infinite if the data leave its parameter open."""
        return dict(zip(self.params, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def aic(self) -> float:
        """Akaike's criterion. Of two models of the same trials, the one with the lower is preferred."""
        return float(2 * len(self.params) - 2 * self.log_likelihood.mean)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, which charges more for each parameter."""
        return float(len(self.params) * math.log(len(self.likelihood.trials)) - 2 * self.log_likelihood.mean)

    def ci(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """The two ends of each parameter's confidence interval."""
        if not 0 < real("level", level) < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
        errors = statistics.NormalDist().inv_cdf((1 + float(level)) / 2)
        halves = {name: errors * stderr for name, stderr in self.stderr.items()}
        return {name: (value - halves[name], value + halves[name]) for name, value in self.params.items()}

    def plot(self, ax: Any = None, *, kind: str = "densities") -> Any:
        """Draw the fit over the data, and return the Matplotlib axes.

        "densities" has a panel for each condition, and `ax` may be a list of them. "quantiles" has one panel.
        """
        draw = {"densities": plots.densities, "quantiles": plots.quantiles}
        return draw[one_of("kind", kind, draw)](self.likelihood, self.fixed | self.params, ax)

    def sample(self, seed: int | None = None) -> Draws:
        """New trials from the fitted model, under the same conditions, with delays and lapses."""
        return replica(self.likelihood, self.fixed | self.params, checked_seed(seed))

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON. "problem" holds all that repeats the fit, and that includes the trials."""
        figures: dict[str, Any] = {"params": self.params, "stderr": self.stderr, "covariance": self.covariance.tolist()}
        figures |= {"aic": self.aic, "bic": self.bic}
        return {
            "format_version": FORMAT_VERSION,
            **{name: _plain(getattr(self, name)) for name in _PLAIN_FIELDS},
            "names": list(self.params),  # the order of the covariance, since a JSON object has none
            **_plain(figures),
            "log_likelihood": self.log_likelihood.to_dict(),
            "problem": self._problem(),
        }

    def _problem(self) -> dict[str, Any]:
        likelihood = self.likelihood
        chances = likelihood.chances
        problem = likelihood.model._arguments()
        params = problem["params"] | self.fixed
        problem["params"] = {name: stored(value) for name, value in params.items() if name not in self.bounds}
        problem["shifts"] = plain_events(likelihood.model.shifts)
        problem |= {"x0": stored(chances.x0), "delay": stored(chances.delay), "lapse": chances.lapse}
        problem |= {"longest": chances.longest, "by": likelihood.by}
        problem |= {name: getattr(self, name) for name in _SEARCH}
        problem = {key: _plain(value) for key, value in problem.items() if value is not None}
        return problem | {"trials": likelihood.trials.to_dict()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Fit":
        """The inverse of `to_dict`. Nothing is fitted again."""
        from killedsde.diffusion import Diffusion

        if stored.get("format_version") != FORMAT_VERSION:
            found = stored.get("format_version")
            raise InputError(f"this release reads fits of format version {FORMAT_VERSION}, not {found!r}")
        try:
            problem = dict(stored["problem"])
            trials = problem.pop("trials")
            settings = {name: problem.pop(name) for name in _SETTINGS}
            search = {name: problem.pop(name, None) for name in _SEARCH}
            likelihood = Likelihood(Diffusion(**problem), **{name: trials[name] for name in _TRIALS}, **settings)
            search["bounds"] = {name: tuple(search["bounds"][name]) for name in stored["names"]}
            return cls(
                params={name: stored["params"][name] for name in stored["names"]},
                **{name: stored[name] for name in _PLAIN_FIELDS},
                **search,
                covariance=np.array(stored["covariance"], float),
                log_likelihood=Result.from_dict(stored["log_likelihood"]),
                likelihood=likelihood,
                fixed=likelihood.names.checked({}, free=search["bounds"]),
            )
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"this is not a stored fit: {type(error).__name__}: {error}") from None

    def to_csv(self) -> str:
        """A row for each parameter, with all digits. `low` and `high` are the ends of the 95% interval."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["parameter", "estimate", "stderr", "low", "high"])
        for name, interval in self.ci().items():
            writer.writerow([_inert(name), self.params[name], self.stderr[name], *interval])
        return text.getvalue()

    def _table(self) -> list[list[str]]:
        rows = [["parameter", "estimate", "stderr", "95% interval"]]
        for name, (low, high) in self.ci().items():
            value = self.params[name]
            stderr = self.stderr[name]
            if math.isfinite(stderr):
                interval = f"{_rounded(low, stderr)} to {_rounded(high, stderr)}"
                rows.append([name, _rounded(value, stderr), f"{stderr:#.2g}".rstrip("."), interval])
            else:
                rows.append([name, f"{value:.4g}", str(stderr), "unknown"])
        return rows

    def _summary(self) -> list[str]:
        result = self.log_likelihood
        error = ", unchecked" if result.unchecked else f" ± {result.stderr:.1g}"
        state = "converged" if self.converged else "interrupted" if self.interrupted else "NOT converged"
        refused = f" ({self.refused} refused)" if self.refused else ""
        return [
            f"log likelihood {result.mean:.3f}{error}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
            f"{len(self.likelihood.trials):,} trials, {state} after {self.evaluations} evaluations{refused}, "
            f"seed {self.seed}, {self.seconds:.3g} s",
        ]

    def __str__(self) -> str:
        rows = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join([*("  ".join(map(str.rjust, row, widths)) for row in rows), *self._summary()])

    def __repr__(self) -> str:
        estimates = ", ".join(f"{name} = {value} ± {stderr}" for name, value, stderr, _ in self._table()[1:])
        return f"<Fit: {estimates}{'' if self.converged else ', not converged'}>"

    def _repr_html_(self) -> str:
        head, *body = [[html.escape(cell) for cell in row] for row in self._table()]
        rows = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in body)
        notes = "".join(f"<p><b>Warning:</b> {html.escape(note)}</p>" for note in self.warnings)
        table = f"<table><thead><tr><th>{'</th><th>'.join(head)}</th></tr></thead><tbody>{rows}</tbody></table>"
        return f"{table}<p><small>{'<br>'.join(map(html.escape, self._summary()))}</small></p>{notes}"


def _plain(value: Any) -> Any:
    """A copy that JSON can hold: lists for tuples, "inf" for infinity, and None for NaN."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return None if math.isnan(value) else infinities.to_plain(value)
    return value
