"""The modules of one estimator. A run may call for another than it was compiled with: a table may stand in for a
number, or the domain may turn out to end at a zero of σ.
"""

import dataclasses
import functools
import pickle
from collections.abc import Mapping
from typing import Any

from killedsde.request import Request
from killedsde.weights import Weights

#: A request's `tables` and `zeros`.
Key = tuple[tuple[tuple[str, str], ...], tuple[tuple[str, str, str], ...]]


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
        self._request = request
        self.last = Variant(request, source)
        self._known = {self.key(request): self.last}

    @staticmethod
    def key(request: Request) -> Key:
        return request.tables, request.zeros

    def __getitem__(self, key: Key) -> Variant:
        return self._known[key]

    def __reduce__(self) -> tuple[Any, ...]:
        """For a worker, which gets the sources that have been derived so far."""
        sources = tuple((key, variant.source) for key, variant in list(self._known.items()))
        return _on_worker, (pickle.dumps(self._request), sources)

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


@functools.lru_cache(maxsize=8)  # a request parses its formulas, which takes longer than many jobs do
def _on_worker(pickled_request: bytes, sources: tuple[tuple[Key, str], ...]) -> Variants:
    request = pickle.loads(pickled_request)
    variants = Variants(request, dict(sources)[Variants.key(request)])
    for (tables, zeros), source in sources:
        variants._known[tables, zeros] = Variant(dataclasses.replace(request, tables=tables, zeros=zeros), source)
    return variants
