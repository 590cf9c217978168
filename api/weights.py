"""`Estimator.weights`: a mapping that also knows how to show itself."""

import sympy as sp

from killedsde.display import typeset
from killedsde.symbolic.language.functions import size
from killedsde.symbolic.reading import Reading

_LEGIBLE = 120  # nodes


class Weights(Reading):
    """name → SymPy expression in the user's coefficients.

    `compact` and `definitions` give the same in terms of named coefficients such as a, a' and b. A weight
    is shown that way unless `substituted` says otherwise, or every weight is short with the formulas put in.
    """

    def _shown(self, substituted: bool | None) -> tuple[dict[str, sp.Expr], dict[sp.Symbol, sp.Expr]]:
        if substituted is None:
            substituted = self._is_short and all(size(value, _LEGIBLE) < _LEGIBLE for value in self.values())
        return (dict(self), {}) if substituted else (self.compact, self.definitions)

    def latex(self, substituted: bool | None = None) -> str:
        return typeset.equations(*self._shown(substituted))

    def text(self, substituted: bool | None = None) -> str:
        rows, definitions = self._shown(substituted)
        lines = [f"{name} = {value}" for name, value in rows.items()]
        return "\n".join(lines + ["where"] * bool(definitions) + [f"  {k} = {v}" for k, v in definitions.items()])

    def __repr__(self) -> str:
        return self.text()

    def _repr_latex_(self) -> str:
        return self.latex()
