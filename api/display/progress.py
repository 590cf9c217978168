"""A progress bar with the running estimate, on a terminal or in a notebook."""

import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any


def _watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or _is_terminal(sys.stderr)


def _is_terminal(stream: Any) -> bool:
    """A logger that stands in for the stream may have nothing but `write`, and a service's may be closed."""
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError, OSError):
        return False


class Progress:
    """`show` forces the bar on or off. By default it appears after a second, if someone is watching."""

    def __init__(self, show: bool | None) -> None:
        if sys.stderr is None or getattr(sys.stderr, "closed", False):
            self._due = math.inf
        elif show:
            self._due = time.monotonic()
        elif show is None and _watched():
            self._due = time.monotonic() + 1
        else:
            self._due = math.inf
        self._done = self._share = 0.0
        self._bar: Any = None

    def begin(self, share: float) -> None:
        """A job that is this share of the run."""
        self._done = self._done + self._share
        self._share = share

    def update(self, latest: Callable[[], tuple[float, float, float]]) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + 0.1
        if self._bar is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without ipywidgets it falls back to text, which is fine
                from tqdm.auto import tqdm
            self._bar = tqdm(total=1.0, leave=False, bar_format="{percentage:3.0f}%|{bar}| {elapsed} {desc}")
        share, mean, error = latest()
        self._bar.n = min(self._done + self._share * share, 1)
        figures = [f"{value:{form}}" for value, form in ((mean, ".6g"), (error, ".2g")) if not math.isnan(value)]
        self._bar.set_description_str(" ± ".join(figures))

    def show(self, share: float) -> None:
        """That this share of the run is done, where there is no estimate to show."""
        self._done = share
        self._share = 0.0
        self.update(lambda: (0.0, math.nan, math.nan))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
