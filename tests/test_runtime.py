"""Vector maths, random numbers, the Lamperti table and the jump finder."""

import dataclasses
import math

import mpmath
import numba
import numpy as np
import pytest
from scipy import special, stats
from support import estimator, plan_for

import killedsde as ks
from killedsde.runtime.chain import draws
from killedsde.runtime.native import layout, vmath
from killedsde.runtime.native.module import workspace
from killedsde.runtime.planning import table
from killedsde.runtime.planning.jumps import find_jumps
from killedsde.runtime.sampling import chunks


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


def call(stage, constants, **rows):
    lanes, address = workspace(layout.FIXED_ROWS)
    for name, values in rows.items():
        lanes[getattr(layout, name) // layout.STRIDE, :256] = values
    stage(address, constants.ctypes.data, 0, 256)
    return {
        name: lanes[getattr(layout, name) // layout.STRIDE, :256].copy() for name in ("NORMAL", "UNIFORM", "LANDING")
    }


def test_normals_invert_the_distribution_into_the_far_tails():
    u = np.r_[np.linspace(0.001, 0.999, 156), np.geomspace(2.0**-53, 1e-3, 50), 1 - np.geomspace(2.0**-53, 1e-3, 50)]
    assert call(draws.normals, np.zeros(1), LANDING=u)["NORMAL"] == pytest.approx(special.ndtri(u), abs=1e-12)


def test_quasi_points_are_stratified_and_each_is_uniform():
    constants, firsts = np.zeros(layout.PARAMETERS), []
    constants[layout.QUASI_PATHS] = 256
    for constants[layout.REPLICATE] in range(2000):
        found = call(draws.uniforms, constants, PATH=np.arange(256), DRAWS=0)
        firsts.append((found["UNIFORM"][5], found["LANDING"][5]))
    assert len({(int(16 * a), int(16 * b)) for a, b in zip(found["UNIFORM"], found["LANDING"], strict=True)}) == 256
    assert stats.chisquare(np.histogram2d(*np.transpose(firsts), bins=8)[0].ravel()).pvalue > 0.01


def test_a_lanes_draws_do_not_depend_on_its_neighbours():
    constants = np.zeros(layout.PARAMETERS)
    constants[layout.QUASI_PATHS] = 256
    for own in (3, 40):
        alone = call(draws.uniforms, constants, PATH=np.arange(256), DRAWS=own)
        mixed = call(draws.uniforms, constants, DRAWS=np.r_[[own] * 254, 0, 99])
        assert alone["UNIFORM"][:254].tolist() == mixed["UNIFORM"][:254].tolist()


@pytest.mark.parametrize("sigma, stretch", [("sqrt(1+x^2)", lambda t: 1), ("sqrt(1+x^2)*exp(t)", np.exp)])
def test_the_table_is_good_to_1e_12(sigma, stretch):
    module, plan = plan_for(ks.Diffusion(0, sigma, lower=0).compile("survival"), 1.0, 0.5)
    t, w = np.random.default_rng(1).uniform(0, [[0.5], [4]], (2, 2000))
    assert plan.model(module).probe("survey", t, w)["x"] == pytest.approx(np.sinh(w * stretch(t)), rel=2e-12, abs=2e-12)
    assert plan.start == pytest.approx(np.arcsinh(1), rel=1e-13)
    assert np.isnan(plan.model(module).probe("survey", 0.0, [-0.1, 1e3])["x"]).all()


def test_the_table_grows_when_a_path_leaves_it():
    module, plan = plan_for(estimator("wavy", "value"), 0.3, 0.5)
    small = dataclasses.replace(plan, table=table.build(plan.model(module), 0.0, plan.start + 0.1, plan.table.edges))
    sums = [
        chunks.simulate(module, chunks.Job(p, ks.Exponential(2), 1), chunks.Block(0, 512, 4096)).sums
        for p in (plan, small)
    ]
    assert sums[1] == pytest.approx(sums[0], rel=1e-9)


def test_jumps_are_told_from_kinks_and_steep_slopes():
    def functions(x):
        return np.array([abs(x - 0.3), np.tanh(1e4 * (x - 0.4)), np.sin(9 * x) + 1e-4 * (x > 0.77)])

    found = find_jumps(functions, np.linspace(0, 1, 65), lambda typical: typical)
    assert {row for row, _ in found} == {2}
    assert [where for _, where in found] == pytest.approx([0.77] * len(found), abs=1e-11)
