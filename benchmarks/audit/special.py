"""Laws and functions that several families share, at mpmath's working precision."""

import dataclasses
import itertools

from mpmath import mp

_MOST_TERMS = 10**6


def decayed(rate, T):
    """The integral of exp(−rate·t) from 0 to T."""
    return -mp.expm1(-rate * T) / rate if rate else T


def normal_below(a):
    # mpmath's erfc overflows on a huge argument, where the first term of the tail is exact to all digits that matter.
    if a < -1e30:
        return mp.npdf(a) / -a if mp.isfinite(a) else mp.zero
    return mp.one if a > 1e30 else mp.ncdf(a)


def normal_between(a, b):
    if a > 0:
        return normal_below(-a) - normal_below(-b)
    return normal_below(b) - normal_below(a)


def both_normals_below(a, b, correlation):
    """The bivariate normal distribution function, by Mehler's series in Hermite polynomials."""
    if mp.isinf(a) or mp.isinf(b):
        return normal_below(min(a, b))
    total = mp.zero
    weight = correlation
    at_a, before_a = mp.one, mp.zero
    at_b, before_b = mp.one, mp.zero
    for n in range(1, int(mp.log(mp.eps) / mp.log(abs(correlation))) + 2):
        total += weight * at_a * at_b
        at_a, before_a = a * at_a - (n - 1) * before_a, at_a
        at_b, before_b = b * at_b - (n - 1) * before_b, at_b
        weight *= correlation / (n + 1)
    return normal_below(a) * normal_below(b) + mp.npdf(a) * mp.npdf(b) * total


@dataclasses.dataclass(frozen=True)
class NoncentralGamma:
    """The gamma law of shape `shape` + N, where N is Poisson with mean `mixing`: half a noncentral χ²."""

    shape: object
    mixing: object

    def moment(self, power):
        if power <= -self.shape:
            return mp.inf
        series = mp.hyp1f1(-power, self.shape, -self.mixing, maxterms=_MOST_TERMS)
        return mp.rf(self.shape, power) * series

    def mean_log(self):
        power = mp.eps * min(1, self.shape)
        with mp.workdps(2 * mp.dps + 10):
            return (self.moment(power) - 1) / power

    def density(self, u):
        series = mp.hyp0f1(self.shape, self.mixing * u, maxterms=_MOST_TERMS)
        return mp.exp(-self.mixing - u) * u ** (self.shape - 1) * series * mp.rgamma(self.shape)

    def below(self, u):
        """The distribution function, as a sum of about u positive terms."""
        gamma_term = u**self.shape * mp.exp(-u) * mp.rgamma(self.shape + 1)
        poisson_term = mp.exp(-self.mixing)
        poisson_sum = poisson_term
        total = mp.zero
        tolerance = +mp.eps
        for n in itertools.count(1):
            term = gamma_term * poisson_sum
            total += term
            if abs(term) <= tolerance * abs(total):
                return total
            gamma_term *= u / (self.shape + n)
            poisson_term *= self.mixing / n
            poisson_sum += poisson_term
