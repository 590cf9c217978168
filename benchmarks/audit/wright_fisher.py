"""The frequency of an allele among n genes, with mutation at the rates a and c, or with selection."""

import math

from mpmath import mp

from audit.forms import forms, require
from audit.special import decayed

SIGMA = "sqrt(x*(1 - x)/n)"
MUTATING = {"b": "a*(1 - x) - c*x", "sigma": SIGMA}
NEUTRAL = {"b": "0", "sigma": SIGMA}
ENDS = {"lower": "0", "upper": "1"}
SELECTED = {"b": "g*x*(1 - x)", "sigma": SIGMA} | ENDS


def sample(dice, form):
    size = dice.set("n", dice.often(dice.scale(1, 1e5), 1, 100, probability=0.4))
    dice.set("T", size * dice.often(dice.scale(0.03, 8), 1))
    near = dice.scale(1e-9, 0.01)
    special = [0.5, 0.5, near, 1 - near]
    if form.uses("a"):
        special += [0, 1]
        forward = dice.set("a", dice.often(dice.scale(0.01, 10), 0.25, 0.5) / size)
        dice.set("c", dice.often(dice.scale(0.01, 10) / size, forward))
    x = dice.set("x", dice.often(dice.uniform(0.01, 0.99), *special, probability=0.35))
    if form.uses("g"):
        dice.set("g", dice.or_zero(dice.signed(0.01, 30) / size))
    if form.uses("p"):
        dice.set("p", dice.often(dice.uniform(max(-dice.values["a"] * size, -1), 3), 0.5, probability=0.3))
    if form.quantity.startswith("density"):
        dice.set("z", dice.curve(lambda: dice.often(dice.uniform(0.005, 0.995), 0.5)))
        require(dice.values["T"] > 0.1 * size or 0.2 < x < 0.8)


def sample_one_way(dice, form):
    """One rate of mutation, or both, may be 0."""
    sample(dice, form)
    for rate in ("a", "c"):
        dice.set(rate, dice.or_zero(dice.values[rate], 0.12))


def sample_for_ever(dice, form):
    sample(dice, form)
    dice.set("T", math.inf)


def _mean(p):
    forward = p.a or 0
    total = forward + (p.c or 0)
    return p.x * mp.exp(-total * p.T) + forward * decayed(total, p.T)


def second_moment(p):
    forward = p.a or 0
    total = forward + (p.c or 0)
    level = forward / total if total else p.x
    fading = 2 * total + 1 / p.n
    passing = (p.x - level) * mp.exp(-total * p.T) * decayed(fading - total, p.T)
    return p.x**2 * mp.exp(-fading * p.T) + (2 * forward + 1 / p.n) * (level * decayed(fading, p.T) + passing)


def heterozygosity(p):
    return 2 * (_mean(p) - second_moment(p))


def _jacobi(degree, alpha, beta, x):
    """The polynomial that is orthogonal under the beta law, and is 1 at 0."""
    return mp.hyp2f1(-degree, degree + alpha + beta - 1, alpha, x, zeroprec=4 * mp.prec)


def _expansion(p, alpha, beta, coefficient):
    """The mean at T of a function whose product with each polynomial has the stationary mean `coefficient(degree)`."""
    total = coefficient(0)
    ratio = beta / alpha
    for degree in range(1, int(mp.sqrt(5 * mp.dps * p.n / p.T)) + 4):
        norm = ratio / (2 * degree + alpha + beta - 1)
        fading = mp.exp(-degree * (degree + alpha + beta - 1) * p.T / (2 * p.n))
        total += fading * _jacobi(degree, alpha, beta, p.x) * coefficient(degree) / norm
        ratio *= (degree + 1) * (beta + degree) / ((alpha + degree) * (alpha + beta + degree - 1))
    return total


def moment(p):
    alpha = 2 * p.n * p.a
    beta = 2 * p.n * p.c
    coefficients = [mp.rf(alpha, p.p) / mp.rf(alpha + beta, p.p)]

    def coefficient(degree):
        for j in range(len(coefficients) - 1, degree):
            coefficients.append(coefficients[j] * (beta + j) * (j - p.p) / ((alpha + j) * (alpha + beta + p.p + j)))
        return coefficients[degree]

    return _expansion(p, alpha, beta, coefficient)


def density(p):
    alpha = 2 * p.n * p.a
    beta = 2 * p.n * p.c
    stationary = p.z ** (alpha - 1) * (1 - p.z) ** (beta - 1) / mp.beta(alpha, beta)
    return stationary * _expansion(p, alpha, beta, lambda degree: _jacobi(degree, alpha, beta, p.z))


def survival(p):
    """Kimura's series. Paths that never fix move as if alpha and beta were 2."""

    def coefficient(degree):
        return 0 if degree % 2 else mp.mpf(12) / ((degree + 1) * (degree + 2))

    return p.x * (1 - p.x) * mp.exp(-p.T / p.n) * _expansion(p, mp.mpf(2), mp.mpf(2), coefficient)


def time_to_fix(p):
    return -2 * p.n * (p.x * mp.log(p.x) + (1 - p.x) * mp.log(1 - p.x))


def fixation(p):
    return decayed(2 * p.n * p.g, p.x) / decayed(2 * p.n * p.g, 1)


FORMS = [
    *forms(MUTATING, sample_one_way, second_moment, "value", f="x^2"),
    *forms(MUTATING, sample, second_moment, "delta value/a", f="x^2"),
    *forms(MUTATING, sample_one_way, heterozygosity, "value", f="2*x*(1 - x)"),
    *forms(MUTATING, sample, moment, "value", f="x^p"),
    *forms(MUTATING, sample, density, "density"),
    *forms(NEUTRAL, sample, heterozygosity, "value theta", f="2*x*(1 - x)"),
    *forms(NEUTRAL, sample, second_moment, "value", typed={"n": 1.0}, f="x^2"),
    *forms(NEUTRAL | ENDS, sample, survival, "survival"),
    *forms(NEUTRAL | ENDS, sample_for_ever, time_to_fix, "mean_time"),
    *forms(SELECTED, sample_for_ever, fixation, "value", f="0", rebate="x > 0.5"),
]
