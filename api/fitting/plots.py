"""A fit, drawn over its trials."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from killedsde.display.plotting import pyplot
from killedsde.fitting.chances import Runs
from killedsde.fitting.trials import EITHER, LOWER, SIDES, UPPER, groups, spelt
from killedsde.runtime.errors import InputError

if TYPE_CHECKING:
    from killedsde.fitting.likelihood import Likelihood

_MOST_PANELS, _PANELS_ACROSS = 12, 3
_RANGES = 4  # that a condition with too many values is cut into
_MOST_CURVES = 16  # that a panel's density is the mean of
_TIMES = 400  # on a curve
_QUANTILES = 0.1, 0.3, 0.5, 0.7, 0.9
_FEWEST_FOR_QUANTILES = 10
_COLOURS = {UPPER: "C0", LOWER: "C1", EITHER: "C0"}
_WORDS = {code: word for word, code in SIDES.items()}


class Panel(NamedTuple):
    title: str
    rows: np.ndarray


def panels(likelihood: "Likelihood") -> list[Panel]:
    """One for each combination of conditions. If those are too many, it is ranges of one, or the first few alone."""
    trials = likelihood.trials
    captions: dict[str, tuple[np.ndarray, list[str]]] = {}
    for name, column in (trials.conditions | trials.labels).items():
        caption = _captions(name, column)
        if 1 < len(groups([*(own for own, _ in captions.values()), caption[0]], len(trials))[0]) <= _MOST_PANELS:
            captions[name] = caption
    first, group = groups([codes for codes, _ in captions.values()], len(trials))
    titles = [", ".join(words[codes[row]] for codes, words in captions.values()) for row in first]
    return [Panel(title, np.flatnonzero(group == k)) for k, title in enumerate(titles)]


def _captions(name: str, column: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """For each trial the number of its caption, and the captions."""
    values, codes = np.unique(column, return_inverse=True)
    if len(values) <= _MOST_PANELS or column.dtype.kind != "f":
        return codes, [f"{name} = {spelt(value)}" for value in values]
    edges = np.quantile(column, np.linspace(0, 1, _RANGES + 1))
    words = [f"{name} from {low:.3g} to {high:.3g}" for low, high in zip(edges[:-1], edges[1:], strict=True)]
    return np.searchsorted(edges[1:-1], column), words


def fitted(likelihood: "Likelihood", params: Mapping[str, Any], panel: Panel, times: np.ndarray) -> dict[int, Any]:
    """By side, the density that the model gives the panel's trials, lapses included."""
    trials = likelihood.trials.take(panel.rows)
    first, group = groups(list((trials.conditions | trials.labels).values()), len(trials))
    weights = np.bincount(group) / len(trials)
    if len(first) > _MOST_CURVES:  # trials at even ranks stand for the rest
        ranks = (np.arange(_MOST_CURVES) + 0.5) / _MOST_CURVES * len(trials)
        first = np.argsort(group, kind="stable")[ranks.astype(int)]
        weights = np.full(_MOST_CURVES, 1 / _MOST_CURVES)

    sides = _sides(likelihood)
    side, rows, time = (axis.ravel() for axis in np.meshgrid(sides, panel.rows[first], times, indexing="ij"))
    grid = dataclasses.replace(likelihood.trials.take(rows), time=time, side=side, censored=np.zeros(len(rows), bool))
    runs = Runs({"paths": 0, "rtol": 1e-4, "progress": False})
    densities = likelihood.chances.of(grid, likelihood.names.spread(params, rows), runs).likelihood.mean
    return dict(zip(sides, weights @ densities.reshape(len(sides), len(first), len(times)), strict=True))


def _sides(likelihood: "Likelihood") -> list[int]:
    """The sides are drawn apart only if the model has two, and every trial that ended says on which."""
    trials = likelihood.trials
    if len(likelihood.chances.sides) < 2 or (trials.side[~trials.censored] == EITHER).any():
        return [EITHER]
    return [UPPER, LOWER]


def _observed(likelihood: "Likelihood", panel: Panel, side: int) -> np.ndarray:
    trials = likelihood.trials.take(panel.rows)
    return np.asarray(trials.time[~trials.censored & ((trials.side == side) | (side == EITHER))])


def densities(likelihood: "Likelihood", params: Mapping[str, Any], ax: Any) -> Any:
    """The lower side's are drawn downward. Censored trials are in no bar, but count in the total."""
    shown = panels(likelihood)
    axes = _new_axes(len(shown)) if ax is None else np.ravel(ax)
    if len(axes) == 1 < len(shown):
        shown = [Panel("", np.arange(len(likelihood.trials)))]
    if len(axes) < len(shown):
        raise InputError(f"the plot has {len(shown)} panels, so ax must be one axes or that many, not {len(axes)}")
    times = np.linspace(0, likelihood.trials.time.max(), _TIMES)
    bars = int(np.clip(2 * math.sqrt(len(likelihood.trials) / len(shown)), 10, 60))
    for own, panel in zip(axes, shown, strict=False):
        for side, density in fitted(likelihood, params, panel, times).items():
            way = -1 if side == LOWER else 1
            counts, edges = np.histogram(_observed(likelihood, panel, side), bars, (0, times[-1]))
            heights = counts / np.diff(edges) / len(panel.rows)
            own.stairs(way * heights, edges, fill=True, alpha=0.3, color=_COLOURS[side])
            own.plot(times, way * density, color=_COLOURS[side], label=_WORDS[side])
        own.set_title(panel.title, parse_math=False)
        own.set(xlabel="time", ylabel="density")
        own.yaxis.set_major_formatter(lambda height, _: f"{abs(height):g}")
    if len(_sides(likelihood)) > 1:
        axes[0].legend()
    return axes[0] if len(axes) == 1 else axes


def _new_axes(count: int) -> np.ndarray:
    across = 2 if count == 4 else min(count, _PANELS_ACROSS)
    down = math.ceil(count / across)
    size = (3.4 * across + 1, 2.6 * down + 0.6)
    _, grid = pyplot().subplots(down, across, figsize=size, sharey=True, squeeze=False, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    return np.asarray(grid.ravel()[:count])


def quantiles(likelihood: "Likelihood", params: Mapping[str, Any], ax: Any) -> Any:
    """For each condition and side, five quantiles of the time over the share of trials that ended so.

    The model's are of the trials that end by the largest time observed, as those of the data are.
    """
    if ax is None:
        ax = pyplot().subplots(layout="constrained")[1]
    times = np.linspace(0, likelihood.trials.time.max(), _TIMES)
    seen = []
    expected = []
    for panel in panels(likelihood):
        for side, density in fitted(likelihood, params, panel, times).items():
            observed = _observed(likelihood, panel, side)
            if len(observed) < _FEWEST_FOR_QUANTILES:
                continue
            seen.append([len(observed) / len(panel.rows), *np.quantile(observed, _QUANTILES)])
            ended = np.cumsum([0, *(density[1:] + density[:-1]) / 2 * np.diff(times)])
            expected.append([ended[-1], *np.interp(ended[-1] * np.array(_QUANTILES), ended, times)])
    if not seen:
        raise InputError(f"quantiles need {_FEWEST_FOR_QUANTILES} trials that ended on one side under one condition")
    data = np.array(seen)
    model = np.array(sorted(expected))
    for k, level in enumerate(_QUANTILES):
        ax.plot(model[:, 0], model[:, 1 + k], ".-", color=f"C{k}", label=f"{level:.0%}")
        ax.plot(data[:, 0], data[:, 1 + k], "o", color=f"C{k}", fillstyle="none")
    ax.set(xlabel="share of trials", ylabel="time", title="Quantiles of the data (circles) and of the fit (lines)")
    ax.legend(reverse=True)
    return ax
