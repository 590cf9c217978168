"""The model that a user types."""

import math
import numbers
import types
from collections.abc import Mapping
from typing import Any, NoReturn

from killedsde import typeset
from killedsde.arguments import parameter_values
from killedsde.estimator import Estimator
from killedsde.request import read_formulas, request
from killedsde.symbolic.text import as_text


class Diffusion:
    """dX = b dt + σ dW, killed at `lower` and `upper`, and discounted at the rate `discount`.

    Each is a string, a number or a SymPy expression. `x` is the state, `t` time, `pi` the constant, and any
    other name a parameter. The attributes of the same names hold them as text. A model is immutable.
    """

    b: str
    sigma: str
    lower: str | None
    upper: str | None
    discount: str
    _params: dict[str, float]

    def __init__(
        self,
        b: Any,
        sigma: Any,
        *,
        lower: Any = None,
        upper: Any = None,
        discount: Any = 0,
        params: Mapping[str, float] | None = None,
    ) -> None:
        fields = vars(self)
        fields.update(b=as_text("b", b), sigma=as_text("sigma", sigma))
        for name, barrier, far in (("lower", lower, -math.inf), ("upper", upper, math.inf)):
            absent = barrier is None or (isinstance(barrier, numbers.Real) and float(barrier) == far)
            fields[name] = None if absent else as_text(name, barrier)
        fields["discount"] = as_text("discount", discount)
        fields["_params"] = parameter_values(params, read_formulas(self._texts()).values())

    @property
    def params(self) -> Mapping[str, float]:
        return types.MappingProxyType(self._params)

    def compile(
        self, quantity: str, f: Any = None, *, scheme: str = "auto", rebate: Any = 0, side: str | None = None
    ) -> Estimator:
        """An estimator of value, delta, mean_slope, survival, density, density_dx, density_dz or hitting_density.

        `f` is the payoff, `rebate` is paid at the hit, and `side` picks a barrier for the hitting density.
        """
        wanted = request(self._texts(), self._params, quantity, f, scheme, rebate, side)
        return Estimator(wanted, wanted.source())

    def _texts(self) -> dict[str, str]:
        return {name: text for name, text in vars(self).items() if isinstance(text, str)}

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError("a Diffusion is immutable: make another, or pass params to run")

    __delattr__ = __setattr__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Diffusion) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((*self._texts().items(), frozenset(self._params.items())))

    def __repr__(self) -> str:
        shown = {**self._texts(), "params": self._params}
        defaults = [("discount", "0"), ("params", {})]
        return f"Diffusion({', '.join(f'{k}={v!r}' for k, v in shown.items() if (k, v) not in defaults)})"

    def _repr_latex_(self) -> str:
        formulas = {name: parsed.expression for name, parsed in read_formulas(self._texts()).items()}
        return typeset.model(formulas, self._params)
