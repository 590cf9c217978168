"""Drawing a result. Matplotlib is optional, so it is imported only here, and only when needed."""

from typing import Any

import numpy as np

from killedsde.runtime.errors import KilledSDEError


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise KilledSDEError("plotting needs Matplotlib: install killedsde's extra [plot], or matplotlib") from None
    return pyplot


def draw(
    points: dict[str, np.ndarray], mean: Any, band: tuple[Any, Any], quantity: str, ax: Any, style: dict[str, Any]
) -> Any:
    if ax is None:
        ax = pyplot().subplots(layout="constrained")[1]
    points = {name: values for name, values in points.items() if values.dtype.kind != "U" or name == "wrt"}
    if "wrt" in points:  # a curve for each name

        def by_name(values: Any) -> np.ndarray:
            return np.moveaxis(np.reshape(values, np.shape(mean)), -1, 0)[..., None]

        points = {name: by_name(values) for name, values in points.items()}
        band = (by_name(band[0]), by_name(band[1]))
        mean = by_name(mean)
    length = next((n for n in np.shape(mean)["wrt" in points :][::-1] if n > 1), 1)
    points = {name: values.reshape(-1, length) for name, values in points.items()}
    along = next((name for name in reversed(points) if len(set(points[name][0])) > 1), "x0")
    if along not in points:  # one point, whose x0 is a formula or a law
        along = "point"
        points[along] = np.zeros((np.size(mean) // length, length))
    others = [name for name in points if name != along and len(set(points[name][:, 0])) > 1]
    mean, low, high = (np.reshape(values, (-1, length)) for values in (mean, *band))
    for k, x in enumerate(points[along]):
        label = ", ".join(f"{name} = {points[name][k, 0]:{'' if name == 'wrt' else 'g'}}" for name in others)
        if label.startswith("_"):  # Matplotlib would leave it out of the legend
            label = " " + label
        order = np.argsort(x)
        order = order[np.isfinite(x[order])]
        (line,) = ax.plot(x[order], mean[k, order], **{"label": label or None, **style})
        if len(order) > 1:
            ax.fill_between(x[order], low[k, order], high[k, order], color=line.get_color(), alpha=0.25, lw=0)
        else:
            ax.errorbar(x[order], mean[k, order], (high - mean)[k, order], fmt="o", color=line.get_color(), capsize=4)
        for limit in mean[k, np.isinf(x)]:
            ax.axhline(limit, color=line.get_color(), linestyle="--", linewidth=1)
    ax.set(xlabel=along, ylabel=quantity.replace("_", " "))
    if others or "label" in style:
        ax.legend()
    return ax
