"""The model that a user types."""

import math
import types
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from killedsde.checking import events, infinities, parameters
from killedsde.checking.arguments import one_of
from killedsde.checking.parameters import parameter_values, stored
from killedsde.display import typeset
from killedsde.drawing.draws import Draws
from killedsde.estimator import Estimator
from killedsde.fitting.likelihood import Likelihood
from killedsde.request import read_formulas, request
from killedsde.runtime.distribution import Distribution
from killedsde.runtime.errors import InputError
from killedsde.symbolic.language.parser import parse
from killedsde.symbolic.language.text import as_text


class Diffusion:
    """dX = b dt + σ dW, killed at `lower` and `upper`, and discounted at the rate `discount`.

    Each is a string, a number or a SymPy expression. `x` is the state, `t` time, `pi` the constant, and any
    other name a parameter. The attributes of the same names hold them as text. A model is immutable.

    With `dates` the barriers are checked at those times alone, and {"upper": times} gives them for one barrier.
    `shifts` maps times to what the state then becomes, as in {0.5: "x - 2"}.
    """

    b: str
    sigma: str
    lower: str | None
    upper: str | None
    discount: str
    reflect: str | None = None
    dates: events.Dates | None = None
    shifts: events.Events = ()
    _params: dict[str, Any]

    def __init__(
        self,
        b: Any,
        sigma: Any,
        *,
        lower: Any = None,
        upper: Any = None,
        discount: Any = 0,
        params: Mapping[str, Any] | None = None,
        reflect: str | None = None,
        dates: ArrayLike | Mapping[str, ArrayLike] | None = None,
        shifts: Any = None,
    ) -> None:
        fields = vars(self)
        fields.update(b=as_text("b", b), sigma=as_text("sigma", sigma))
        for name, barrier, far in (("lower", lower, -math.inf), ("upper", upper, math.inf)):
            fields[name] = None if _is_absent(barrier, far) else as_text(name, barrier)
        fields["discount"] = as_text("discount", discount)
        if shifts is not None:
            fields["shifts"] = events.checked_events("shift", shifts)
        formulas = read_formulas(self._texts()) | events.numbered("shift", self.shifts).formulas
        fields["_params"] = parameter_values(params, formulas.values())
        parameters.check(self._params, formulas)
        if reflect is not None:
            fields["reflect"] = one_of("reflect", reflect, ["lower", "upper", "both"])
            for side in ("lower", "upper") if reflect == "both" else (reflect,):
                if fields[side] is None:
                    raise InputError(f"reflect is {reflect!r}, but the model has no {side} barrier")
        if dates is not None and not (isinstance(dates, Mapping) and not dates):
            fields["dates"] = events.barrier_dates(dates, {"lower": self.lower, "upper": self.upper}, self.reflect)

    @property
    def params(self) -> Mapping[str, Any]:
        return types.MappingProxyType(self._params)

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
        coupons: Any = None,
    ) -> Estimator:
        """An estimator of value, delta, gamma, theta, mean_slope, survival, mean_time, density, density_dx,
        density_dz, hitting_density or hitting_probability.

        `f` is the payoff, `rebate` is paid at the hit and `running` until then, and `side` picks a barrier for the
        last two. `wrt` asks for the quantity's derivative in a parameter, or in each of a list of them.
        `coupons` maps times to what a path that is alive is paid then, as in {0.5: "2*(x > 80)"}.
        """
        on_dates = {"dates": self.dates, "shifts": self.shifts}
        model = {"texts": self._texts(), "params": self._params, "reflect": self.reflect, **on_dates}
        payments = {"f": f, "rebate": as_text("rebate", rebate), "running": as_text("running", running)}
        wanted = request(model, quantity, scheme, payments, side=side, wrt=wrt, knock=knock, coupons=coupons)
        parameters.check(self._params, wanted.formulas)
        return Estimator(wanted, wanted.source())

    def likelihood(
        self,
        time: ArrayLike,
        side: ArrayLike | None = None,
        *,
        x0: Any,
        conditions: Any = None,
        by: Mapping[str, str | Sequence[str]] | None = None,
        delay: Any = 0,
        censored: ArrayLike | None = None,
        lapse: float | str = 0,
        longest: float | None = None,
    ) -> Likelihood:
        """The likelihood of trials that started at x0, and ended at these times on these sides.

        `conditions` has a value for each trial under names that the formulas use, and `by={"v": "difficulty"}` gives
        v a value for each label of that condition. `delay` is added to the hitting time. A `censored` trial had not
        ended by its time. The share `lapse` is spread evenly over the sides, and over the times up to `longest`.
        """
        trials = {"conditions": conditions, "by": by, "censored": censored}
        return Likelihood(self, time, side, x0=x0, delay=delay, lapse=lapse, longest=longest, **trials)

    def sample(
        self,
        x0: ArrayLike | Distribution,
        T: ArrayLike | Distribution,
        size: int | Sequence[int],
        *,
        params: Mapping[str, Any] | None = None,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Draws:
        """Draws of how paths from x0 end by the time T: when, at which barrier, and where. There is no time step.

        T may be inf if every path ends. Arrays broadcast against `size`, and each draw has its own values of any laws.
        """
        return self.compile("hitting_probability")._sample(x0, T, size, params, seed, threads, progress)

    def _texts(self) -> dict[str, str]:
        return {name: text for name, text in vars(self).items() if isinstance(text, str) and name != "reflect"}

    def _arguments(self) -> dict[str, Any]:
        """The keywords that make this model again."""
        on_dates = {"dates": self.dates, "shifts": dict(self.shifts) or None}
        return {**self._texts(), "params": dict(self._params), "reflect": self.reflect, **on_dates}

    def _key(self) -> tuple[Any, ...]:
        params = frozenset((name, repr(stored(value))) for name, value in self._params.items())
        return *self._texts().items(), params, self.reflect, repr(self.dates), self.shifts

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError("a Diffusion is immutable: make another, or pass params to run")

    __delattr__ = __setattr__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Diffusion) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        shown = self._arguments() | {"params": self._params or None}
        given = {key: value for key, value in shown.items() if value is not None and (key, value) != ("discount", "0")}
        return f"Diffusion({', '.join(f'{key}={value!r}' for key, value in given.items())})"

    def _repr_latex_(self) -> str:
        formulas = {name: parsed.expression for name, parsed in read_formulas(self._texts()).items()}
        shifts = {time: parse("shift", text).expression for time, text in self.shifts}
        return typeset.model(formulas, self._params, self.reflect, self.dates, shifts)


def _is_absent(barrier: Any, far: float) -> bool:
    """`far` is the infinity on the barrier's own side."""
    if isinstance(barrier, str):
        return infinities.from_text(barrier) == far
    if isinstance(barrier, float | np.floating) or barrier is sp.oo or barrier is -sp.oo:
        return float(barrier) == far
    return barrier is None
