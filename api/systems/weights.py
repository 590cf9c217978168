"""The weights of a system, in the user's own names."""

import sympy as sp

from killedsde.symbolic.factors.given import Given
from killedsde.symbolic.factors.named import named_weights
from killedsde.symbolic.jets import Jet
from killedsde.symbolic.sheet import Sheet
from killedsde.systems.request import SystemRequest
from killedsde.weights import Weights


class SystemWeights(Weights):
    def __init__(self, request: SystemRequest) -> None:
        factors = request.model.factors
        sheet = Sheet()
        derivatives = {name: next(iter(request.terms(name).values())) for name in request.varied}
        weights = named_weights(sheet, request.problem, factors, derivatives)
        leaves: dict[sp.Expr, sp.Expr] = dict(request.user_symbols)
        for problem in (request.problem, *derivatives.values()):
            leaves |= _labels(Given(problem), factors, set(request.names))
        self._hold(sheet, weights, leaves, set(request.names), is_short=False)

    def _shorten(self, value: sp.Expr) -> sp.Expr:
        """Several factors have a σ, so it is written out where one dimension would name it."""
        if isinstance(self._sheet.meanings.get(value), Jet):
            return self._expand(value)
        return super()._shorten(value)


def _labels(given: Given, factors: tuple[str, ...], taken: set[str]) -> dict[sp.Expr, sp.Expr]:
    """Names for the numbers that a run works out. Each gains an underscore if a parameter has it."""
    labels = {given.log_determinant: "log_det_C"}
    for i, name in enumerate(factors):
        labels |= {given.signs[i]: f"sign_{name}", given.anchors[i]: f"x0_{name}", given.tables[i]: f"table_{name}"}
        for j, other in enumerate(factors[: i + 1]):
            labels |= {given.covariance[i][j]: f"C_{other}_{name}", given.precision[i][j]: f"Cinv_{other}_{name}"}
    labels |= {tangent: f"d{labels[symbol]}" for symbol, tangent in given.tangents.items()}
    return {own: sp.Symbol(label + "_" * (label in taken)) for own, label in labels.items() if own.is_Symbol}
