"""Laws of the time between jumps. Each gives the driver two stages and the constants that they read."""

import ctypes
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

from numba import int64

from killedsde.runtime.distribution import Distribution
from killedsde.runtime.errors import InputError
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, Stage, stage
from killedsde.runtime.native.primitives import call_special, vectorise
from killedsde.runtime.native.vmath import exp, expm1, log, plain_log


class _Law(Distribution):
    def to_dict(self) -> dict[str, Any]:
        return {"law": type(self).__name__.lower(), **vars(self)}


@dataclasses.dataclass(frozen=True, eq=False)
class Exponential(_Law):
    """The exponential law, of mean 1/rate. As `jumps`, they come at this rate per unit of time."""

    rate: Any
    positive = ("rate",)

    def expected_jumps(self, horizon: float) -> float:
        return float(self.rate * horizon)

    def constants(self) -> tuple[float, ...]:
        return (self.rate,)

    def stages(self) -> tuple[Stage, Stage]:
        """The stage that draws a gap, and the one that gives the chance of a gap outlasting a step."""
        return _exponential_gaps, _exponential_survival


@dataclasses.dataclass(frozen=True, eq=False)
class Beta(_Law):
    """`scale` times a Beta(a, b) variable, whose density goes as u^(a−1)·(1 − u)^(b−1)."""

    a: Any
    b: Any
    scale: Any
    positive = ("a", "b", "scale")

    def expected_jumps(self, horizon: float) -> float:
        """Roughly: no estimate's mean depends on it."""
        return float(horizon * (self.a + self.b) / (self.a * self.scale))

    def constants(self) -> tuple[float, ...]:
        if self.b == 1:
            return self.a, self.b, self.scale
        return self.a, self.b, self.scale, _special("betainc"), _special("betaincinv")

    def stages(self) -> tuple[Stage, Stage]:
        return (_power_gaps, _power_survival) if self.b == 1 else (_beta_gaps, _beta_survival)


Law = Exponential | Beta
LAWS: dict[str, type[Law]] = {"exponential": Exponential, "beta": Beta}


def law_from_dict(stored: Mapping[str, Any]) -> Law:
    """The inverse of `to_dict`."""
    values = dict(stored)
    try:
        return LAWS[str(values.pop("law")).lower()](**values)
    except (KeyError, TypeError):
        raise InputError(f"jumps: {stored} is neither exponential with a rate, nor beta with a, b and scale") from None


@functools.cache
def _special(name: str) -> float:
    """The address in this process of SciPy's C function, in double precision."""
    from scipy.special import cython_special

    api = ctypes.pythonapi
    text = ctypes.c_char_p
    handle = ctypes.py_object
    signature_of = ctypes.PYFUNCTYPE(text, handle)(("PyCapsule_GetName", api))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, handle, text)(("PyCapsule_GetPointer", api))
    return next(
        float(address_of(capsule, signature_of(capsule)))
        for key, capsule in cython_special.__pyx_capi__.items()
        if key.endswith(name) and signature_of(capsule).startswith(b"double (double, double, double")
    )


# Where each law's constants are. The last two of Beta's are the addresses of SciPy's functions.
_RATE = slots.LAW
_A, _B, _SCALE, _DISTRIBUTION, _QUANTILE = slots.LAW_SLOTS


@stage(reads=[at.GAP_UNIFORM], writes=[at.GAP, at.GAP_ELL])
def _exponential_gaps(lanes: Pointer, constants: Pointer, count: int) -> None:
    vectorise()
    for i in range(count):
        lanes[at.GAP + i] = -plain_log(lanes[at.GAP_UNIFORM + i]) / constants[_RATE]
        lanes[at.GAP_ELL + i] = 1.0 / constants[_RATE]


@stage(reads=[at.DT], writes=[at.SURVIVAL])
def _exponential_survival(lanes: Pointer, constants: Pointer, count: int) -> None:
    vectorise()
    for i in range(count):
        lanes[at.SURVIVAL + i] = exp(-constants[_RATE] * lanes[at.DT + i])


@stage(reads=[at.GAP_UNIFORM], writes=[at.GAP, at.GAP_ELL])
def _power_gaps(lanes: Pointer, constants: Pointer, count: int) -> None:
    vectorise()
    a = constants[_A]
    scale = constants[_SCALE]
    for i in range(count):
        lanes[at.GAP + i] = plain_log(lanes[at.GAP_UNIFORM + i]) / a
    for i in range(count):
        u = lanes[at.GAP_UNIFORM + i]
        gap = scale * exp(lanes[at.GAP + i])
        lanes[at.GAP + i] = gap
        lanes[at.GAP_ELL + i] = (1.0 - u) * gap / (a * u)


@stage(reads=[at.DT], writes=[at.SURVIVAL])
def _power_survival(lanes: Pointer, constants: Pointer, count: int) -> None:
    vectorise()
    a = constants[_A]
    scale = constants[_SCALE]
    for i in range(count):
        lanes[at.SURVIVAL + i] = a * log(lanes[at.DT + i] / scale)
    for i in range(count):
        lanes[at.SURVIVAL + i] = -expm1(lanes[at.SURVIVAL + i])


@stage(reads=[at.GAP_UNIFORM], writes=[at.GAP, at.GAP_ELL])
def _beta_gaps(lanes: Pointer, constants: Pointer, count: int) -> None:
    a = constants[_A]
    b = constants[_B]
    scale = constants[_SCALE]
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    for i in range(count):
        u = lanes[at.GAP_UNIFORM + i]
        share = call_special(int64(constants[_QUANTILE]), a, b, u)
        density = math.exp((a - 1.0) * math.log(share) + (b - 1.0) * math.log1p(-share) - log_beta) / scale
        lanes[at.GAP + i] = scale * share
        lanes[at.GAP_ELL + i] = (1.0 - u) / density


@stage(reads=[at.DT], writes=[at.SURVIVAL])
def _beta_survival(lanes: Pointer, constants: Pointer, count: int) -> None:
    a = constants[_A]
    b = constants[_B]
    scale = constants[_SCALE]
    for i in range(count):
        share = max(lanes[at.DT + i] / scale, 0.0)
        lanes[at.SURVIVAL + i] = 1.0 - call_special(int64(constants[_DISTRIBUTION]), a, b, share)
