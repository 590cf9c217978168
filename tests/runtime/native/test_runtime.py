"""Vector maths and random numbers."""

import math

import mpmath
import numba
import numpy as np
import pytest
from scipy import special, stats
from support import model_of

import killedsde as ks
from killedsde.runtime.chain import draws
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots, vmath


def each(function, x):
    @numba.njit
    def apply(x):
        return np.array([function(value) for value in x])

    return apply(np.asarray(x, float))


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"])
def test_within_a_few_ulp_everywhere(name):
    random = np.random.default_rng(1)
    spread = random.normal(size=20000) * 10.0 ** random.uniform(-320, 307, 20000)
    special_values = [0, math.nan, math.inf, -math.inf, 5e-324, 709.78, -745.1, 1.7e308]
    x = np.r_[
        3 * random.normal(size=20000),
        spread,
        random.uniform(-750, 750, 5000),
        np.arange(999) * np.pi / 2,
        special_values,
    ]
    with np.errstate(all="ignore"):
        found, expected = each(getattr(vmath, name), x), getattr(np, name)(x)
        close = abs(found - expected) <= 5 * np.spacing(abs(expected)) + 3.2e-308 * (name == "exp")  # it flushes these
    assert np.all(close | (found == expected) | (np.isnan(found) & np.isnan(expected)))


def test_other_functions():
    x = np.linspace(0, 60, 500)
    assert each(vmath.mills, x) == pytest.approx(special.erfcx(x / 2**0.5) * (np.pi / 2) ** 0.5, rel=1e-12)
    z = [-2, -1e-3, 0.7, 2]
    assert each(vmath.phi3, z) == pytest.approx([float(mpmath.hyp1f1(1, 4, v)) / 6 for v in z], rel=1e-15)
    pair = numba.njit(lambda a, b: (vmath.power(a, b), vmath.maximum(a, b), vmath.minimum(a, b)))
    assert [pair(a, b)[0] for a, b in ((-2.0, 3.0), (0.0, 0.0), (0.0, 2.0))] == pytest.approx([-8, 1, 0])
    assert np.isnan([*pair(0.5, math.nan), *pair(math.nan, 0.5), pair(-2.0, 0.5)[0]]).all()


def test_philox_matches_random123():
    philox = numba.njit(lambda word: draws.philox((word, word, word, word), word, word))
    assert philox(np.uint64(0)) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)
    assert philox(np.uint64(0xFFFFFFFF)) == (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)


def test_sobol_directions_match_scipy():
    columns = draws.sobol_columns()
    points = stats.qmc.Sobol(len(columns), scramble=False, bits=32).random_base2(draws.QUASI_BITS)
    for bit in range(draws.QUASI_BITS):  # SciPy goes in Gray-code order
        reversed_digits = [int(f"{int(value * 2**32):032b}"[::-1], 2) for value in points[2 ** (bit + 1) - 1]]
        assert columns[:, bit].tolist() == reversed_digits


@pytest.fixture(scope="module")
def model():
    return model_of(ks.Diffusion(0, 1).compile("survival")).having({slots.PAIRS: 3, slots.QUASI: 1})


def uniforms(model, paths, replicate=0):
    rows = {at.PATH: paths, at.REPLICATE: replicate, at.LABEL: 0, at.GROUP: replicate}
    return model.probe((draws.uniforms,), rows, range(at.GAP_UNIFORM, at.STEP_SPECIAL, at.STRIDE))


def test_normals_invert_the_distribution_into_the_far_tails(model):
    u = np.r_[np.linspace(0.001, 0.999, 156), np.geomspace(2.0**-53, 1e-3, 50), 1 - np.geomspace(2.0**-53, 1e-3, 50)]
    rows = {at.PATH: 0, at.STEP_UNIFORM: u, at.PAY_UNIFORM: u[::-1]}
    found = model.probe((draws.normals,), rows, [at.STEP_NORMAL, at.PAY_NORMAL])
    assert found == pytest.approx(special.ndtri([u, u[::-1]]), abs=1e-12)


def test_quasi_points_are_stratified_and_each_is_uniform(model):
    found = uniforms(model, np.arange(256))
    assert len({(int(16 * a), int(16 * b)) for a, b in found[:2].T}) == 256
    assert all(sorted((256 * row).astype(int)) == list(range(256)) for row in found)
    fifths = uniforms(model, 5, np.arange(2000))
    for pair in (fifths[:2], fifths[1:3], fifths[4:]):
        assert stats.chisquare(np.histogram2d(*pair, bins=8)[0].ravel()).pvalue > 0.003


def test_a_lanes_draws_do_not_depend_on_its_neighbours(model):
    for step in (1, 40):
        later = model.having({slots.ROUND: step})
        alone, mixed = uniforms(later, np.arange(256)), uniforms(later, np.r_[np.arange(254), 0, 999])
        assert alone[:, :254].tolist() == mixed[:, :254].tolist()
        assert not np.isin(alone, uniforms(model, np.arange(256))).any()
