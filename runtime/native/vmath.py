"""Elementary functions with no branches and no calls, so that loops over them vectorise.

Numba's own are scalar calls into libm. These are within a few ulp for every argument, but for the very
smallest results of `exp`, and pass NaN on.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from killedsde.runtime.native.jit import inlined
from killedsde.runtime.native.primitives import bits, fma, from_bits, nearest, polynomial, select

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first times an exponent is exact
_HALF_PI_HIGH, _HALF_PI_LOW = math.pi / 2, 6.123233995736766e-17
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_BIASED_ROUNDER = _ROUNDER + 1022  # and this one leaves the exponent field of 2^(integer − 1)
_MILLS_SCALE = 5.0  # the x that is mapped to 0
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _economised(coefficient: Callable[[int], float], low: float, high: float, terms: int) -> Any:
    """A Taylor series cut to so many terms, the next ones folded in by Chebyshev's method on [low, high]."""
    series = np.array([coefficient(n) for n in range(terms + 8)])
    while len(series) > terms:
        ripple = np.polynomial.Chebyshev.basis(len(series) - 1, [low, high]).convert(kind=np.polynomial.Polynomial)
        series = (series - series[-1] / ripple.coef[-1] * ripple.coef)[:-1]
    return polynomial(series)


_exp_series = _economised(lambda n: 1 / math.factorial(n + 2), -0.35, 0.35, 10)
_phi3_series = _economised(lambda n: 1 / math.factorial(n + 3), -2, 2, 16)
_atanh_series = _economised(lambda n: 2 / (2 * n + 3), 0, 0.0295, 7)
_sin_series = _economised(lambda n: (-1) ** (n + 1) / math.factorial(2 * n + 3), 0, 0.62, 6)
_cos_series = _economised(lambda n: (-1) ** (n + 1) / math.factorial(2 * n + 2), 0, 0.62, 7)


def _mills_to_fit(s: float) -> float:
    """(x + scale)·mills(x), with x ≥ 0 mapped to [−1, 1]. Where erfc loses digits, Laplace's fraction has them."""
    x = fraction = _MILLS_SCALE * (1 + s) / (1 - s)
    if x < 2:
        return (x + _MILLS_SCALE) * math.sqrt(math.pi / 2) * math.erfc(x * math.sqrt(0.5)) * math.exp(0.5 * x * x)
    for n in range(150, 0, -1):
        fraction = x + n / fraction
    return (x + _MILLS_SCALE) / fraction


_mills_series = polynomial(chebyshev.cheb2poly(chebyshev.chebinterpolate(np.vectorize(_mills_to_fit), 22)))


def _quarter_turn_table() -> np.ndarray:
    """For each shift s, (2^s · 2/π) mod 4 as the sum of three doubles: Payne and Hanek's reduction."""
    one = 1 << 1400

    def arctan_of_inverse(n: int) -> int:
        return sum((-1) ** k * (one // n ** (2 * k + 1) // (2 * k + 1)) for k in range(310))

    two_over_pi = 2 * one * one // (16 * arctan_of_inverse(5) - 4 * arctan_of_inverse(239))
    parts = []
    for shift in range(1024):
        rest = (two_over_pi << shift) % (4 * one) >> 1100
        for _ in range(3):
            parts.append(math.ldexp(rest, -300))
            rest -= int(float(rest))
    return np.array(parts)


_QUARTER_TURNS = _quarter_turn_table()


@inlined
def whole_number(x: float) -> int:
    """A whole x in [0, 2^52) as an integer. Most vector units have no instruction for that."""
    return int(bits(x + 2.0**52) & ((1 << 52) - 1))


@inlined
def _exp_parts(x: float, lowest: float) -> tuple[float, float]:
    """p and a power of two, with exp(x) = 2(1 + p)·power. Twice that power could overflow before exp does."""
    x = select(x < lowest, lowest, x)
    x = select(x > 710.0, 710.0, x)
    rounded = x * 1.4426950408889634 + _BIASED_ROUNDER
    k = rounded - _BIASED_ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    return r + r * r * _exp_series(r), from_bits(bits(rounded) << 52)


@inlined
def exp(x: float) -> float:
    """Results below 3.2e-308 are 0, since the power's bits are: a subnormal one is a hundred times slower."""
    p, power = _exp_parts(x, -708.4)
    return (2.0 * p + 2.0) * power


@inlined
def expm1(x: float) -> float:
    p, power = _exp_parts(x, -40.0)
    return 2.0 * (p * power + (power - 0.5))


@inlined
def _log_scaled(x: float, doublings: float) -> float:
    exponent = (bits(x) - _ROOT_HALF_BITS) >> 52
    f = from_bits(bits(x) - (exponent << 52)) - 1.0
    k = from_bits(exponent + bits(_ROUNDER)) - _ROUNDER - doublings
    s = f / (2.0 + f)  # log(1 + f) = 2 atanh s
    return float(k * _LN2_HIGH + (f - (s * (f - s * s * _atanh_series(s * s)) - k * _LN2_LOW)))


@inlined
def plain_log(x: float) -> float:
    """For an x that is known to be positive, finite and not subnormal."""
    return _log_scaled(x, 0.0)


@inlined
def log(x: float) -> float:
    subnormal = x < 2.2250738585072014e-308
    value = _log_scaled(x * select(subnormal, 2.0**54, 1.0), select(subnormal, 54.0, 0.0))
    return float(select(x > 0.0, select(x < math.inf, value, x), select(x == 0.0, -math.inf, math.nan)))


@inlined
def power(x: float, y: float) -> float:
    """x^y. The relative error is about |y log x| ulp."""
    size = exp(y * log(abs(x)))
    sign = select(nearest(y) != y, math.nan, select(nearest(y / 2) != y / 2, -1.0, 1.0))
    return float(select(y == 0.0, 1.0, select(x < 0.0, sign * size, size)))


@inlined
def _sin_cos(x: float) -> tuple[float, float]:
    shift = max(((bits(x) >> 52) & 2047) - 1075, 0)
    m = from_bits(bits(x) - (shift << 52))  # x = m·2^shift, and m is whole if shift > 0
    a = _QUARTER_TURNS[3 * shift]
    b = _QUARTER_TURNS[3 * shift + 1]
    c = _QUARTER_TURNS[3 * shift + 2]
    # m·(a + b + c) less whole quarter turns. `fma` makes each rounded product and its error explicit.
    high = fma(m, a, 0.0)
    high_error = fma(m, a, -high)
    middle = fma(m, b, 0.0)
    middle_error = fma(m, b, -middle)
    high -= 4.0 * nearest(0.25 * high)
    quadrant = nearest(high + high_error + middle)
    rest = ((high - quadrant) + high_error + middle) + (m * c + middle_error)
    r = select(abs(x) < 0.78, x, rest * _HALF_PI_HIGH + rest * _HALF_PI_LOW) + (x - x)
    sin_r = r + r * (r * r) * _sin_series(r * r)
    cos_r = 1.0 + r * r * _cos_series(r * r)
    turns = bits(quadrant + _ROUNDER)
    has_quarter_turn = (turns & 1) == 1
    has_half_turn = (turns & 2) == 2
    sine = select(has_quarter_turn, cos_r, sin_r)
    cosine = select(has_quarter_turn, -sin_r, cos_r)
    return select(has_half_turn, -sine, sine), select(has_half_turn, -cosine, cosine)


@inlined
def sin(x: float) -> float:
    return _sin_cos(x)[0]


@inlined
def cos(x: float) -> float:
    return _sin_cos(x)[1]


@inlined
def tan(x: float) -> float:
    sine, cosine = _sin_cos(x)
    return sine / cosine


@inlined
def sinh(x: float) -> float:
    half = expm1(0.5 * abs(x))
    whole = expm1(abs(x))
    value = select(abs(x) < 40.0, 0.5 * (whole + whole / (whole + 1.0)), 0.5 * (half + 1.0) * (half + 1.0))
    return math.copysign(value, x)


@inlined
def cosh(x: float) -> float:
    root = exp(0.5 * abs(x))
    return 0.5 * root * root + 0.5 / root / root


@inlined
def tanh(x: float) -> float:
    e = expm1(-2.0 * abs(x))
    return math.copysign(e / (e + 2.0), x)


@inlined
def exprel(x: float) -> float:
    """(eˣ − 1)/x, which is 1 at 0."""
    return float(select(x == 0.0, 1.0, expm1(x) / x))


@inlined
def logrel(x: float) -> float:
    """log(1 + x)/x, which is 1 at 0."""
    u = 1.0 + x
    return float(select(u == 1.0, 1.0, log(u) / (u - 1.0)))


@inlined
def exprel_slope(x: float) -> float:
    return float(select(abs(x) < 2.0, 0.5 + x * (0.5 + (x - 1.0) * _phi3_series(x)), (exp(x) - exprel(x)) / x))


@inlined
def logrel_slope(x: float) -> float:
    """From logrel(x)·exprel(log(1 + x)) = 1."""
    ratio = logrel(x)
    return -ratio * ratio * exprel_slope(x * ratio) / (1.0 + x)


@inlined
def phi3(x: float) -> float:
    """(eˣ − 1 − x − x²/2)/x³, for |x| ≤ 2 only."""
    return float(_phi3_series(x))


@inlined
def mills(x: float) -> float:
    """Mills's ratio of the normal tail to the normal density."""
    inverse = 1.0 / (abs(x) + _MILLS_SCALE)
    ratio = inverse * _mills_series(1.0 - 2.0 * _MILLS_SCALE * inverse)
    return float(select(x < 0.0, math.sqrt(2.0 * math.pi) * exp(0.5 * x * x) - ratio, ratio))


@inlined
def maximum(a: float, b: float) -> float:
    return float(select((a > b) | (a != a), a, b))


@inlined
def minimum(a: float, b: float) -> float:
    return float(select((a < b) | (a != a), a, b))


@inlined
def heaviside(x: float, at_zero: float) -> float:
    return float(select(x > 0.0, 1.0, select(x < 0.0, 0.0, select(x == 0.0, at_zero, x))))


@inlined
def if_positive(test: float, then: float, otherwise: float) -> float:
    return float(select(test > 0.0, then, select(test <= 0.0, otherwise, test)))


@inlined
def finite(x: float) -> float:
    return float(select(abs(x) < math.inf, x, 0.0))
