"""The kernel of a system, held to its definition by quadrature. The weights are those that a user can read."""

import numpy as np
import pytest
import sympy as sp

import killedsde as ks
from killedsde.runtime.native import store
from killedsde.symbolic.factors.kernel import Kernel

A, B, t = sp.symbols("A B t")
RHO = 0.6
DRIFTS = 1 - A - 0.7 * sp.sin(B) + 0.3 * t, 0.4 * A * B - 0.5 * B
DISCOUNT = 0.2 + 0.1 * A
WIDTH = 2 + t / 2  # of B's corridor
#: Any smooth function that vanishes on the barriers will do.
TEST = A * B * (WIDTH - B) * sp.cos(A - B)
START = {"A_0": 0.4, "B_0": 0.3, "zeta": 0.1}
SURVIVES_THE_WEDGE = 0.4394268016  # by the series in benchmarks/audit/factors.py


@pytest.fixture(scope="module")
def weights():
    system = ks.System(
        dict(zip("AB", DRIFTS, strict=True)),
        {"A": 1, "B": 1},
        correlation=RHO,
        lower={"A": 0, "B": 0},
        upper={"B": WIDTH},
        discount=DISCOUNT,
    )
    return system.compile("delta", "1").weights


def evaluated(weights, names, **point):
    inverse = np.linalg.inv([[1, RHO], [RHO, 1]])
    known = {"sign_A": 1, "sign_B": 1, "C_A_B": RHO, "log_det_C": np.log(1 - RHO**2), "ell": 0.7}
    known |= {"Cinv_A_A": inverse[0, 0], "Cinv_A_B": inverse[0, 1], "Cinv_B_B": inverse[1, 1]} | START | point
    function = sp.lambdify(
        sp.symbols(list(known)),
        [weights.compact[name] for name in names],
        ["numpy", {"Max": np.maximum}],
        cse=lambda expressions: (list(weights.definitions.items()), expressions),
    )
    return function(*known.values())


def ends(dt):
    """Gauss points in the domain after this time, and their weights."""
    nodes, sizes = np.polynomial.legendre.leggauss(90)
    height = float(WIDTH.subs(t, START["zeta"] + dt))
    a, b = np.meshgrid(2.5 * (nodes + 1), height / 2 * (nodes + 1), indexing="ij")
    return a, b, np.outer(sizes, sizes) * 2.5 * height / 2


def generator(u):
    diffusion = u.diff(A, 2) / 2 + RHO * u.diff(A, B) + u.diff(B, 2) / 2
    return u.diff(t) + diffusion + DRIFTS[0] * u.diff(A) + DRIFTS[1] * u.diff(B) - DISCOUNT * u


def integral(weights, name, function, dt):
    a, b, sizes = ends(dt)
    (kernel,) = evaluated(weights, [name], A_1=a, B_1=b, Delta=dt)
    return np.sum(sizes * kernel * sp.lambdify((A, B, t), function)(a, b, START["zeta"] + dt))


def test_the_defect_is_what_the_proxy_fails_its_equation_by(weights):
    """d/dΔ ∫q·u = ∫q·(∂ₜ + 𝓛)u − ∫defect·u, for a u that vanishes on the barriers. Its corner term is needed."""
    dt, h = 0.25, 1e-4
    change = (integral(weights, "theta_last", TEST, dt + h) - integral(weights, "theta_last", TEST, dt - h)) / (2 * h)
    wanted = integral(weights, "theta_last", generator(TEST), dt) - change
    assert integral(weights, "defect", TEST, dt) == pytest.approx(wanted, rel=1e-6)

    a, b, sizes = ends(dt)
    (q,) = evaluated(weights, ["theta_last"], A_1=a, B_1=b, Delta=dt)
    first, second = (2 * x / dt / np.expm1(2 * x * y / dt) for x, y in ((START["A_0"], a), (START["B_0"], b)))
    corner = np.sum(sizes * RHO * q * first * second * sp.lambdify((A, B, t), TEST)(a, b, START["zeta"] + dt))
    assert abs(corner) > 0.1 * abs(wanted)


def test_the_proxy_starts_as_a_point_mass(weights):
    offsets = np.linspace(-8e-3, 8e-3, 161)
    a, b = np.meshgrid(START["A_0"] + offsets, START["B_0"] + offsets)
    (q,) = evaluated(weights, ["theta_last"], A_1=a, B_1=b, Delta=1e-6)
    assert q.sum() * 1e-4**2 == pytest.approx(1, abs=1e-5)


def test_the_kernel_is_the_proxy_and_its_defect(weights):
    theta, q, defect = evaluated(weights, ["theta", "theta_last", "defect"], A_1=0.7, B_1=0.9, Delta=0.2)
    assert theta == pytest.approx(q + 0.7 * defect, rel=1e-12)
    assert {"forward_correction_A", "forward_correction_B_last"} <= set(weights)


def test_paths_miss_a_wedge_without_the_corner_term(monkeypatch):
    """With no drift that term is the whole defect."""

    def errors():
        wedge = ks.System({"A": 0, "B": 0}, {"A": 1, "B": 1}, correlation=0.9, lower={"A": 0, "B": 0})
        result = wedge.compile("survival").run({"A": 0.7, "B": 0.7}, 1, paths=2**17, seed=1, threads=1)
        assert result.stderr < 1e-3
        return abs(result.mean - SURVIVES_THE_WEDGE) / result.stderr

    assert errors() < 3.5
    monkeypatch.setattr(Kernel, "defect", sp.S.Zero)
    monkeypatch.setattr(store, "RELEASE", store.RELEASE + " with no defect")
    assert errors() > 30
