"""A book of up-and-out calls on one share, each with its own strike, barrier and volatility, and its peers."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from peers import spectral
from peers.problems import Problem

SPOT, RATE, T = 100.0, 0.03, 1.0
_TUNING = 12  # contracts, on which a peer's one setting for the whole book is chosen. That is not charged


class Book(NamedTuple):
    K: np.ndarray
    B: np.ndarray
    v: np.ndarray

    @classmethod
    def drawn(cls, count):
        return cls(*np.random.default_rng(1).uniform([85, 120, 0.12], [110, 150, 0.35], (count, 3)).T)

    def first(self, count):
        return Book(*(column[:count] for column in self))

    @property
    def prices(self):
        """By the method of images."""
        K, B, v = self

        def unbarred(spot):
            low, high = ((np.log(spot / level) + (RATE + v**2 / 2) * T) / (v * T**0.5) for level in (K, B))
            share, cash = (ndtr(low - shift) - ndtr(high - shift) for shift in (0, v * T**0.5))
            return spot * share - K * math.exp(-RATE * T) * cash

        return unbarred(SPOT) - (B / SPOT) ** (2 * RATE / v**2 - 1) * unbarred(B**2 / SPOT)

    def error(self, prices):
        """The root mean square of the relative errors."""
        return float(np.sqrt(np.mean((np.asarray(prices) / self.prices - 1) ** 2)))

    def priced(self, price):
        return [price(*contract) for contract in zip(*self, strict=True)]


def _coarsest(book, settings, error):
    """The first of these ever finer ways to price a contract that is good enough for the start of the book."""
    sample = book.first(_TUNING)
    return next(price for price in settings if sample.error(sample.priced(price)) < error)


def by_spectral(book, error):
    """Ways to price a contract, one for each family of settings. The solver's elements meet at the strike."""

    def price(K, B, v, degree, spreads, poles):
        lowest = min(K, SPOT) * math.exp(-spreads * v * T**0.5)
        formulas = (lambda x: RATE * x), (lambda x: v * x), (lambda x: np.maximum(x - K, 0))
        return spectral.value_at(Problem(*formulas, RATE, K, T, lowest, B, "lower", True), SPOT, degree, 4, poles)

    families = itertools.product((2.5, 3.5), (0, round(2 - math.log10(error))))
    return [
        _coarsest(book, (functools.partial(price, degree=n, spreads=s, poles=p) for n in range(10, 200, 2)), error)
        for s, p in families
    ]


def by_quantlib(book, error):
    """At a barrier its schemes are of first order in time, so points grow as the root of the steps."""
    from peers import quantlib

    def price(K, B, v, steps, shape, scheme):
        return quantlib.priced(B, v, steps, round(shape * steps**0.5), *scheme, strike=K).NPV()

    return [
        _coarsest(book, (functools.partial(price, steps=2**k, shape=s, scheme=scheme) for k in range(5, 22)), error)
        for s, scheme in ((3, ("Douglas", 2)), (6, ("TrBDF2", 0)))
    ]
