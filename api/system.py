"""A model with several factors, as a user types it."""

import types
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from killedsde.checking.arguments import one_of
from killedsde.checking.parameters import stored
from killedsde.runtime.errors import InputError
from killedsde.systems.correlation import Correlation
from killedsde.systems.estimator import SystemEstimator, checked_parameters
from killedsde.systems.model import SystemModel, checked_model
from killedsde.systems.request import system_request


class System:
    """dXᵢ = bᵢ dt + σᵢ dWᵢ with correlated noises, killed when any factor meets its barrier.

    `b`, `sigma`, `lower` and `upper` are mappings by factor. The keys of `b` name the factors and fix their order.
    A drift and the discount are formulas in `t`, any factors and parameters, and each σ in its own factor alone.
    `correlation` is one number or parameter for all pairs, or a matrix of them. `dates` has the times at which the
    barriers are checked, or maps barriers such as "A" or "A:upper" to theirs. A model is immutable.
    """

    _model: SystemModel
    _params: dict[str, Any]

    def __init__(
        self,
        b: Mapping[str, Any],
        sigma: Mapping[str, Any],
        *,
        correlation: Any = 0,
        lower: Mapping[str, Any] | None = None,
        upper: Mapping[str, Any] | None = None,
        discount: Any = 0,
        params: Mapping[str, Any] | None = None,
        dates: Any = None,
        reflect: None = None,
        shifts: None = None,
    ) -> None:
        if reflect is not None:
            raise InputError("a system cannot have walls, so it takes no reflect: its barriers all kill")
        if shifts is not None:
            raise InputError("a system does not support shifts")
        model = checked_model(b, sigma, {"lower": lower, "upper": upper}, discount, correlation, dates)
        values = checked_parameters(model, params)
        matrix = Correlation(model.correlation, model.factors, model.formulas)
        if all(isinstance(values.get(name), float) for name in matrix.names):
            matrix.matrix(values)  # so that a bad one is refused now, if it can be
        vars(self).update(_model=model, _params=values)

    @property
    def factors(self) -> tuple[str, ...]:
        return self._model.factors

    @property
    def params(self) -> Mapping[str, Any]:
        return types.MappingProxyType(self._params)

    @property
    def b(self) -> dict[str, str]:
        return self._model.of_kind("b")

    @property
    def sigma(self) -> dict[str, str]:
        return self._model.of_kind("sigma")

    @property
    def lower(self) -> dict[str, str]:
        return self._model.of_kind("lower")

    @property
    def upper(self) -> dict[str, str]:
        return self._model.of_kind("upper")

    @property
    def discount(self) -> str:
        return self._model.texts["discount"]

    @property
    def correlation(self) -> str | tuple[tuple[str, ...], ...]:
        return self._model.correlation

    def compile(
        self,
        quantity: str,
        f: Any = None,
        *,
        scheme: str = "auto",
        rebate: Any = 0,
        side: str | None = None,
        wrt: str | Sequence[str] | None = None,
        knock: str = "out",
        running: Any = 0,
        coupons: None = None,
    ) -> SystemEstimator:
        """An estimator of value, delta, survival, mean_time, hitting_probability or hitting_density.

        The arguments are those of `Diffusion.compile`. `side` is a factor's name, or one such as "A:upper".
        """
        one_of("scheme for a system", scheme, ["auto", "lamperti"])
        if coupons is not None:
            raise InputError("a system does not support coupons. Each is the value of its own formula at its own T.")
        payments = {"f": f, "rebate": rebate, "running": running}
        return SystemEstimator(
            system_request(self._model, self._params, quantity, payments, side=side, wrt=wrt, knock=knock)
        )

    def _key(self) -> tuple[Any, ...]:
        params = frozenset((name, repr(stored(value))) for name, value in self._params.items())
        return repr(self._model.described()), params

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError("a System is immutable: make another, or pass params to run")

    __delattr__ = __setattr__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        shown = self._model.described() | ({"params": self._params} if self._params else {})
        return f"System({', '.join(f'{key}={value!r}' for key, value in shown.items())})"
