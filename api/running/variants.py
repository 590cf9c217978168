"""The modules of one estimator. A run may call for another than it was compiled with: a table may stand in for a
number, or the domain may turn out to end at a zero of σ.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from killedsde.request import Request
from killedsde.weights import Weights


@dataclasses.dataclass
class Variant:
    request: Request
    source: str

    @functools.cached_property
    def weights(self) -> Weights:
        return Weights(self.request.terms["main"], self.request.names)


class Variants:
    """`last` is the one that was last asked for."""

    def __init__(self, request: Request, source: str) -> None:
        self._request, self.last = request, Variant(request, source)
        self._known = {(request.tables, request.zeros): self.last}

    def get(self, values: Mapping[str, Any], zeros: tuple[tuple[str, str, str], ...] = ()) -> Variant:
        key = self._request.tables_in(values), zeros
        if key not in self._known:
            request = self._request.for_run(values, zeros)
            self._known[key] = Variant(request, request.source())
        variant = self.last = self._known[key]
        return variant

    @functools.cached_property
    def retimed(self) -> "Variants":
        """The same modules in the time of `symbolic.retiming`."""
        request = dataclasses.replace(self._request, retimed=True)
        return Variants(request, request.source())
