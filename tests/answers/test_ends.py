"""Zeros of σ and drifts like 1/x, which paths never reach, come back from, stay on or die at."""

import functools

import numpy as np
import pde
import pytest
import sympy as sp
from kernels import identity_error, insert, kernel, planned, t, x
from scipy.integrate import quad
from scipy.special import gammainc, ive
from scipy.stats import gamma, maxwell, ncx2
from support import agrees, corrected, precise, spoil

import killedsde as ks
from killedsde.runtime.chain import sites
from killedsde.runtime.guide import end_cells
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import stage
from killedsde.runtime.planning import ends
from killedsde.runtime.planning.table import knots_of

BESSEL = {"b": "g/x - k*sin(x)*(1 + t)", "sigma": 1, "discount": "c*x**2", "params": {"g": 1.0, "k": 0.8, "c": 0.3}}
CIR = {"b": "k*(m - x)", "sigma": "s*sqrt(x)", "params": {"k": 1.0, "m": 0.1, "s": 0.6}}
CEV = {"b": "r*x", "sigma": "s*x^p", "params": {"r": 0.0, "s": 0.8, "p": 0.5}}
#: CIR with a term structure that slopes and steps.
EXTENDED = CIR | {"b": "k*(m + u*t - 0.07*(t > 0.4) - x)", "params": CIR["params"] | {"u": 0.15}}
JACOBI = {"b": "a*(1 - x) - c*x", "sigma": "sqrt(x*(1 - x))", "params": {"a": 1.0, "c": 1.0}}
ASKED = {
    "bessel": (BESSEL, {"quantity": "gamma", "f": "cos(x)"}),
    "cir": (CIR, {"quantity": "value", "f": "exp(-3*x)"}),
    "cir delta": (CIR, {"quantity": "delta", "f": "exp(-3*x)"}),
    "cir theta": (CIR, {"quantity": "theta", "f": "exp(-3*x)"}),
    "cir slope": (CIR, {"quantity": "value", "f": "exp(-3*x)", "wrt": ["m", "s"]}),
    "extended": (EXTENDED, {"quantity": "value", "f": "exp(-3*x)"}),
    "extended slope": (EXTENDED, {"quantity": "value", "f": "exp(-3*x)", "wrt": "u"}),
    "density slope": (CIR, {"quantity": "density", "wrt": ["m", "s"]}),
    "density dx": (CIR, {"quantity": "density_dx"}),
    "mirrored": (CIR | {"b": "k*(1 - m - x)", "sigma": "s*sqrt(1 - x)"}, {"quantity": "density"}),
    "cir density": (CIR, {"quantity": "density"}),
    "cev": (CEV | {"discount": 0.1}, {"quantity": "value", "f": "1 + x", "running": 1}),
    "cev hit": (CEV | {"lower": 0}, {"quantity": "hitting_density"}),
    "jacobi": (JACOBI, {"quantity": "value", "f": "x"}),
}
#: For CIR: far from 0, on Feller's boundary, back from 0, and with a density that is infinite there in w too.
VOLATILITIES = pytest.mark.parametrize("s", [0.3, 0.2**0.5, 0.6, 1.0])
#: Never reached, reflecting, reflecting against the drift, and absorbing.
GAMMAS = pytest.mark.parametrize("g", [1.0, 0.3, -0.2, -0.8])


@functools.cache
def compiled(name):
    model, request = ASKED[name]
    return ks.Diffusion(**model).compile(**request)


@functools.cache
def bessel(g):
    return planned(compiled("bessel"), x0=0.5, T=1, params={"g": g})


def step_error(g, start, order, ell=1.0):
    v, power = ((2 + sp.sin(t)) * sp.cos(x) + x**2, 2 * g) if g > -0.5 else (x * (2 + sp.sin(x + t)), 0)
    given = BESSEL | {"params": BESSEL["params"] | {"g": g}}
    return identity_error(bessel(g), given, v, start, order, powers=(power, 0), ell=ell)


@GAMMAS
@pytest.mark.parametrize("start", [0.1, 0.8])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_step_and_its_derivatives_in_x(g, order, start):
    assert step_error(g, start, order) < 1e-6 * 10**order


@GAMMAS
def test_they_fail_without_the_defect(g):
    assert step_error(g, 0.3, 0, ell=0.0) > 1e-4


@GAMMAS
def test_no_weight_blows_up_at_the_end(g):
    for length in (1e-1, 1e-3):
        for start in (0.01, 0.5, 2):
            place = start * length**0.5, length, np.array([0.01, 0.1, 1, 2]) * length**0.5
            sampled = kernel(bessel(g), *place, 1.0, 0.0) + length**-0.5
            assert np.all(abs(kernel(bessel(g), *place, 0.0, 1.0)) < 2 * sampled)


@pytest.mark.parametrize("span", [1e-2, 1e-8, 1e-16])
def test_a_bessel_process_has_no_defect_however_short_the_step(span):
    model = planned(compiled("bessel"), x0=0.5, T=1, params={"g": 0.3, "k": 0, "c": 0})
    place = 0.8, span, 0.8 + span**0.5 * np.array([-1, 0.3, 2])
    assert np.all(abs(span * kernel(model, *place, 0.0, 1.0, order=2)) < 1e-3 * kernel(model, *place, 1.0, 0.0))


def cir_law(x0, s, m=0.1):
    """At T = 1: the degrees of freedom, the noncentrality and the scale."""
    scale = s**2 * -np.expm1(-1) / 4
    return 4 * m / s**2, np.exp(-1) * np.asarray(x0) / scale, scale


def cir_transform(x0, s, m=0.1):
    freedom, centre, scale = cir_law(x0, s, m)
    return np.exp(-3 * scale * centre / (1 + 6 * scale)) / (1 + 6 * scale) ** (freedom / 2)


@VOLATILITIES
def test_cir_from_on_and_next_to_zero(s):
    x0 = [0, 1e-6, 0.1, 0.5]
    assert precise(compiled("cir"), {"x0": x0, "T": 1, "params": {"s": s}}, cir_transform(x0, s))


def cir_delta(x0, s):
    """The transform is the exponential of a line in x0."""
    return cir_transform(x0, s) * np.log(cir_transform(1, s) / cir_transform(0, s))


@VOLATILITIES
def test_cirs_delta_and_theta_on_and_next_to_zero(s):
    x0 = np.array([0, 1e-200, 1e-12, 1e-6])
    point = {"x0": x0, "T": 1, "params": {"s": s}}
    delta = cir_delta(x0, s)
    assert precise(compiled("cir delta"), point, delta)
    gamma = delta**2 / cir_transform(x0, s)
    assert precise(compiled("cir theta"), point, -(0.1 - x0) * delta - s**2 / 2 * x0 * gamma)


def test_paths_from_the_clamp_correct_a_delta_on_zero(monkeypatch):
    spoil(monkeypatch, compiled("cir delta"), k=1.1)
    assert corrected(compiled("cir delta").run(0, 1, params={"s": 0.8}, paths=2**19, seed=1), cir_delta(0, 0.8))


def test_the_slope_of_cirs_density_has_ten_digits():
    """It has the slope of the tabulated Bessel function in it."""
    z = np.array([0.003, 0.01, 0.03])
    s = 0.2**0.5
    freedom, centre, scale = cir_law(0.1, s)
    root = np.sqrt(centre * z / scale)
    log_slope = -0.5 / scale + root * ive(1, root) / ive(0, root) / (2 * z)
    result = ks.Diffusion(**CIR).compile("density_dz").run(0.1, 1, z=z, params={"s": s}, paths=4096, seed=1)
    assert freedom == pytest.approx(2) and agrees(result, log_slope * cir_density(z, 0.1, s), 1e-7, slack=0)


@pytest.mark.parametrize("s", [0.3, 0.2**0.5, 0.6, 1.0, 2.0])
def test_the_density_of_cir(s):
    z = np.array([0.01, 0.1, 0.3])
    assert precise(compiled("cir density"), {"x0": 0.1, "T": 1, "z": z, "params": {"s": s}}, cir_density(z, 0.1, s))


def cir_density(z, x0, s, m=0.1):
    freedom, centre, scale = cir_law(x0, s, m)
    return ncx2.pdf(z, freedom, centre, scale=scale)


def slopes(function, names, **point):
    moved = [[function(**point | {name: point[name] + step}) for name in names] for step in (1e-6, -1e-6)]
    return np.subtract(*moved).T / 2e-6


@pytest.mark.parametrize("s", [0.2, 0.6, 1.0, 2.0])
def test_derivatives_in_parameters_that_move_gamma(s):
    point, z = {"x0": 0.1, "T": 1, "params": {"s": s}}, np.array([0.03, 0.2])
    assert precise(compiled("cir slope"), point, slopes(cir_transform, "ms", x0=0.1, s=s, m=0.1))
    exact = slopes(cir_density, ["m", "s", "x0"], z=z, x0=0.1, s=s, m=0.1)
    assert precise(compiled("density slope"), point | {"z": z}, exact[:, :2])
    assert precise(compiled("density dx"), point | {"z": z}, exact[:, 2])


def test_the_plain_chain_needs_the_depth_of_a_point_within_the_clamp(monkeypatch):
    """At s = 6 a fifth of the paths are nearer to 0 than anything is read."""
    run = functools.partial(compiled("cir slope").run, 0.1, 1, params={"s": 6}, paths=2**16, seed=1, guide=False)
    exact = slopes(cir_transform, "ms", x0=0.1, s=6, m=0.1)
    assert agrees(run(), exact, 0.02)
    insert(monkeypatch, afloat, sites.land_specially)
    assert not agrees(run(), exact, 0.02)


@stage(reads=[], writes=[at.SUNK_LOW])
def afloat(lanes, constants, count):
    for i in range(count):
        lanes[at.SUNK_LOW + i] = 0.0


def extended_transform(x0, s, u=0.15):
    def rate(t):
        return 3 * np.exp(t - 1) / (1 - 1.5 * s**2 * np.expm1(t - 1))

    level = quad(lambda t: (0.1 + u * t - 0.07 * (t > 0.4)) * rate(t), 0, 1, points=[0.4], epsabs=1e-14)[0]
    return np.exp(-np.asarray(x0) * rate(0) - level)


@pytest.mark.parametrize("s", [0.3, 0.5, 1.0, 2.0])
def test_cir_with_a_term_structure(s):
    point = {"x0": [0, 0.1], "T": 1, "params": {"s": s}}
    assert precise(compiled("extended"), point, extended_transform(point["x0"], s), 1e-6)
    assert precise(
        compiled("extended slope"), point, slopes(extended_transform, "u", x0=point["x0"], s=s, u=0.15)[:, 0]
    )


@pytest.mark.parametrize("g", [1.0, 0.2, -0.3])
def test_a_step_while_gamma_changes(g):
    """The square of a Bessel process grows at the rate 2γ + 1."""
    given = {"b": "(g + 0.8*t)/x", "sigma": 1, "params": {"g": g}}
    model = planned(ks.Diffusion(**given).compile("value", "x"), x0=0.5, T=1)
    for start in (0.1, 0.8):
        errors = (identity_error(model, given, x**2 + 1, start, 0, powers=(2 * g + 0.64, 0), ell=ell) for ell in (1, 0))
        assert next(errors) < 1e-3 * next(errors)


@pytest.mark.parametrize("s", [1.0, 2.0])
def test_a_density_keeps_its_mass_at_an_end_that_is_not_zero(s):
    z = np.array([0.01, 0.2])
    point = {"x0": 0.9, "T": 1, "z": 1 - z, "params": {"s": s}}
    assert precise(compiled("mirrored"), point, cir_density(z, 0.1, s), 2e-5)


def test_a_strong_pole_carries_the_mesh_with_it():
    point = {"x0": 0.01, "T": 1, "params": {"s": 0.1, "m": 0.19}}
    assert precise(compiled("cir"), point, cir_transform(0.01, 0.1, 0.19), 1e-7)


def test_paths_that_start_on_a_pole_go_up():
    z, n, T = np.array([0.1, 1, 3]), np.arange(1, 40)[:, None], np.array([0.2, 1, 3])
    assert precise(ks.Diffusion("1/x", 1).compile("density"), {"x0": 0, "T": 1, "z": z}, maxwell.pdf(z))
    exact = -((-1) ** n * (n * np.pi / 2) ** 2 * np.exp(-((n * np.pi) ** 2) * T / 8)).sum(axis=0)
    assert precise(ks.Diffusion("1/x", 1, upper=2).compile("hitting_density"), {"x0": 0, "T": T}, exact)


def test_the_time_to_fixation():
    allele = {"b": "0.01*x*(1 - x)", "sigma": "sqrt(x*(1 - x)/2000)", "lower": 0, "upper": 1}
    point = {"x0": 1 / 2000, "T": [400, 1000, 2000]}
    flux = ks.Diffusion(**allele).compile("hitting_density", side="upper").run(**point, rtol=1e-5, seed=1)
    exact = -pde.answer(allele, {"quantity": "theta", "f": 0, "rebate": "x"}, point, rtol=1e-6)
    assert agrees(flux, exact, 1e-5 * exact, slack=3e-6 * exact) and not flux.warnings


@pytest.mark.parametrize("g", [1.0, -0.2])
def test_the_gamma_of_a_bessel_process(g):
    """Its square has a smooth equation, which the solver takes."""
    square = {"b": 2 * g + 1, "sigma": "2*sqrt(x)"}
    slope, bend = (
        pde.answer(square, {"quantity": quantity, "f": "cos(sqrt(x))"}, {"x0": 0.49, "T": 0.5}, far=(0, 50), rtol=1e-6)
        for quantity in ("delta", "gamma")
    )
    point, exact = {"x0": 0.7, "T": 0.5, "params": {"g": g, "k": 0, "c": 0}}, 2 * slope + 4 * 0.49 * bend
    assert precise(compiled("bessel"), point, exact)
    assert agrees(compiled("bessel").run(**point, paths=2**16, seed=1, guide=False), exact, 0.05)


def cev_value(x0, T=2):
    """The process is a martingale, and a path that stays on 0 goes on being paid."""
    return np.exp(-0.1 * T) * (1 + np.asarray(x0)) - np.expm1(-0.1 * T) / 0.1


@pytest.mark.parametrize("p", [0.2, 0.5, 0.8])
def test_cev_stays_on_zero(p):
    x0 = [0, 1e-3, 0.3, 1]
    assert precise(compiled("cev"), {"x0": x0, "T": 2, "params": {"p": p}}, cev_value(x0))


@pytest.mark.parametrize("p", [0.2, 0.5])
def test_a_barrier_on_the_zero_kills(p):
    T, shape = np.array([0.3, 1, 3]), 0.5 / (1 - p)
    u = 0.3 ** (2 - 2 * p) / (2 * (0.8 * (1 - p)) ** 2 * T)
    assert precise(compiled("cev hit"), {"x0": 0.3, "T": T, "params": {"p": p}}, gamma.pdf(u, shape) * u / T)


def test_a_barrier_on_the_zero_of_a_lognormal_sigma_is_never_met():
    result = compiled("cev hit").run(0.3, 1, params={"p": 1})
    assert result.mean == 0 == result.stderr


@pytest.mark.parametrize("a, c", [(1, 1), (0.3, 0.4), (0.1, 0.8)])
def test_two_ends(a, c):
    x0, level = np.array([0.01, 0.4, 0.99]), a / (a + c)
    point = {"x0": x0, "T": 0.5, "params": {"a": a, "c": c}}
    assert precise(compiled("jacobi"), point, level + (x0 - level) * np.exp(-0.5 * (a + c)))


@pytest.mark.parametrize("a, c, x0", [(1, 0.03, 0.3), (3, 0.1, 0.3), (0.03, 1, 0.7)])
def test_the_plain_chain_from_the_far_side_of_the_only_end_that_paths_crowd(a, c, x0):
    level = a / (a + c)
    result = compiled("jacobi").run(x0, 1, params={"a": a, "c": c}, guide=False, paths=2**17, seed=1)
    assert agrees(result, level + (x0 - level) * np.exp(-a - c), 0.015, slack=0)


#: A point, the true answer, and the wrong parameters of a guide.
CHAINS = {
    "cir": ({"x0": 0.05, "T": 1, "params": {"s": 1}}, cir_transform(0.05, 1), {"k": 1.1}),
    "extended": ({"x0": 0.05, "T": 1, "params": {"s": 0.8}}, extended_transform(0.05, 0.8), {"k": 1.1}),
    "cev": ({"x0": 0.3, "T": 2}, cev_value(0.3), {"r": 0.03}),
    "jacobi": ({"x0": 0.2, "T": 0.5}, 0.5 - 0.3 * np.exp(-1), {"a": 1.05}),
}


@pytest.mark.parametrize("name", CHAINS)
def test_a_spoilt_guide_is_corrected(monkeypatch, name):
    point, exact, wrong = CHAINS[name]
    spoil(monkeypatch, compiled(name), **wrong)
    assert corrected(compiled(name).run(**point, paths=2**16, seed=1), exact)


@pytest.mark.parametrize("name", CHAINS)
def test_the_plain_chain_needs_the_right_bessel_function(monkeypatch, name):
    point, exact, _ = CHAINS[name]
    run = functools.partial(compiled(name).run, **point, paths=2**16, seed=1, guide=False)
    assert agrees(run(), exact, 0.01)
    monkeypatch.setattr(ends, "bessel_table", lambda low, _, right=ends.bessel_table: right(low + 0.2, low + 0.2))
    assert not agrees(run(), exact, 0.01)


@functools.cache
def bessel_survival():
    return ks.Diffusion("g/x", 1, lower=0).compile("survival")


@pytest.mark.parametrize("g", [0.1, -0.1, -0.86, -1.7])
@pytest.mark.parametrize("x0", [1e-3, 1e-5])
def test_survival_from_beside_an_end_that_absorbs(g, x0):
    truth = gammainc(0.5 - g, x0**2 / 2)
    result = bessel_survival().run(x0, 1, params={"g": g}, paths=4096, seed=1)
    assert agrees(result, truth, 1e-4 * truth, slack=0)


def test_paths_see_the_residual_beside_a_start_that_they_soon_leave(monkeypatch):
    """Without cells below the start the guide has no digits there, and only payments at early times show it."""
    monkeypatch.setattr(end_cells, "_NEAR_END", 0)
    result = bessel_survival().run(1e-5, 1, params={"g": -0.86}, paths=16384, seed=1)
    truth = gammainc(1.36, 0.5e-10)
    assert abs(result.guide / truth - 1) > 0.05 and agrees(result, truth, 0.3 * truth, slack=0)


def test_the_table_of_w_has_no_gap_beside_a_pole():
    """Its first segment is 1e-12 of the next."""
    model = planned(bessel_survival(), x0=0.5, T=1, params={"g": 0.1})
    w = knots_of(model.data.arrays[slots.MAP])[1] * (1 + np.linspace(-1e-4, 1e-4, 101))
    found = model.probe(("frame", "coefficients"), {at.AT_TIME: 0.5, at.AT: w}, [at.STATE])[0]
    assert found == pytest.approx(w, rel=1e-9, abs=0)


def test_a_density_from_a_start_that_is_all_but_on_an_end_away_from_zero():
    """Within 1e-9 of the end's own size, x0 is moved."""
    model = ks.Diffusion("3.1 - x", "sqrt(x - 3)")
    z = np.array([0.03, 0.1, 0.3])
    result = model.compile("density").run(3 + 6e-10, 1, z=3 + z, seed=1)
    assert agrees(result, cir_density(z, 6e-10, 1), 1e-5, slack=0)


def test_derivatives_that_an_end_rules_out():
    with pytest.raises(ks.InputError, match="decides whether paths stay at x = 0"):
        compiled("cir slope").run(0.1, 1, params={"m": 0})
    with pytest.raises(ks.InputError, match="changes how paths behave near x = 0"):
        ks.Diffusion(**CEV, lower=0).compile("hitting_density", wrt="p").run(0.3, 1)
    with pytest.raises(ks.InputError, match="not available on the end"):
        ks.Diffusion(**CIR).compile("gamma", "x").run([0, 0.5], 1)


@pytest.mark.parametrize(
    "params, cause",
    [
        ({"u": 0.1}, "changes with time while paths come close"),
        ({"u": -0.2}, "absorbed at some times and not at others"),
        ({"p": 0.3, "m": -1}, "faster than 1/distance"),
    ],
)
def test_ends_that_are_refused(params, cause):
    model = ks.Diffusion("(m + u*t)/x^(1 - 2*p + q)", "x^p", params={"m": 0.1, "u": 0, "p": 0.5, "q": 0})
    with pytest.raises(ks.InputError, match=cause):
        model.compile("density").run(0.1, 1, z=0.2, params=params | {"q": float("m" in params)})


@pytest.mark.parametrize("sigma", ["2*sqrt(abs(x))", "2*sqrt(max(x, 0))"])
def test_a_drift_that_leads_through_the_zero_is_refused(sigma):
    with pytest.raises(ks.InputError, match="carries paths through the zero of sigma at x = 0.*put a barrier on it"):
        ks.Diffusion(-3, sigma).compile("value", "x").run(0.5, 1)
    assert precise(ks.Diffusion(-3, sigma, lower=0).compile("survival"), {"x0": 0.5, "T": 1}, gamma.cdf(0.25, 2.5))


def test_a_barrier_that_the_drift_reaches_through_a_lognormal_sigma_is_not_called_remote():
    savings = ks.Diffusion("0.05*x - c", "0.2*x", lower=0).compile("hitting_density")
    assert savings.run(100, 20, params={"c": -6}).mean == 0
    with pytest.raises(ks.InputError, match="paths can reach the lower barrier"):
        savings.run(100, 20, params={"c": 6})


def test_points_on_and_all_but_on_an_end():
    x0 = np.array([0, 1e-20, 1e-5])
    survival = ks.Diffusion(0, "2*sqrt(x)").compile("value", "x").run(x0, 1, seed=1)
    assert agrees(survival, x0, [1e-13, 1e-13, 1e-9], slack=0)
    assert compiled("cir density").run(0, 1, z=0.1, params={"m": 0}).mean == 0
    with pytest.raises(ks.InputError, match="z = 1e-30 is too near the end"):
        compiled("cir density").run(0.1, 1, z=1e-30)


def test_a_pole_that_is_not_at_a_double():
    """The latitude of Brownian motion on a sphere."""
    assert precise(ks.Diffusion("0.5/tan(x)", 1).compile("value", "cos(x)"), {"x0": 1, "T": 1}, np.cos(1) / np.e)


def test_a_break_within_reach_of_an_end_that_all_but_absorbs():
    model, asked = {"b": "0.02 - 1.5*x - 0.5*(x > 0.5)", "sigma": "sqrt(x)"}, {"quantity": "value", "f": "cos(4*x)"}
    exact = pde.answer(model, asked, {"x0": 0.4, "T": 0.7}, corners=[0.5], far=(0, 8), rtol=1e-5)
    assert agrees(ks.Diffusion(**model).compile(**asked).run(0.4, 0.7, paths=2**15, seed=1, guide=False), exact, 0.01)
