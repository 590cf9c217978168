"""A good guide is right by itself, so only a wrong one shows whether the paths correct it."""

import functools

import numpy as np
import pde
import pytest
from scipy.stats import norm
from support import MAY_BE_UNEVEN, agrees, corrected, covers, scores, spoil

import killedsde as ks
from killedsde.runtime.chain import steps
from killedsde.runtime.chain.finding import patch_at
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import internal, stage
from killedsde.runtime.native.primitives import index
from killedsde.runtime.planning import plan, reach
from killedsde.runtime.sampling import refining, tuning

DATE = 0.4
PARAMS = {"m": 0.4, "c": 0.2, "h": 1.0, "g": 0.0, "a": 1.2}
MODEL = {"b": f"m - x + 0.5*(t > {DATE})", "sigma": 1, "lower": -1, "upper": "a - 0.2*t", "discount": "c*(1 + x)"}
PAID = {"f": "h*(1 + max(x, 0))", "rebate": "g*(1 + x + sin(3*t))"}
REQUESTS = {
    "value": {"quantity": "value", **PAID},
    "delta": {"quantity": "delta", **PAID},
    "gamma": {"quantity": "gamma", **PAID},
    "wrt": {"quantity": "value", "wrt": ["m", "a"], **PAID},
    "density": {"quantity": "density"},
    "hitting_density": {"quantity": "hitting_density", "side": "upper"},
}
BACKWARD = list(REQUESTS)[:4]


@functools.cache
def compiled(name):
    return ks.Diffusion(**MODEL, params=PARAMS).compile(**REQUESTS[name])


def point(name, g):
    return {"x0": 0.4, "T": 0.8, "params": {"g": g}} | ({"z": 0.1} if name == "density" else {})


@functools.cache
def truth(name, g=0.0):
    return pde.answer(MODEL | {"params": PARAMS}, REQUESTS[name], point(name, g), breaks=[DATE], corners=[0])


def swell_first_epoch(grid):
    """With no rebate the table still solves the equation, so all that it fails is to be continuous at the date."""
    grid.values[grid.epoch[grid.slab] == 0] *= 1.02


@internal
def cancel(lanes, constants, i):
    for bank in range(index(constants, slots.BANKS)):
        lanes[at.PAID + bank * at.BANK + i] = 0.0


@stage(reads=[at.ATOM, at.PAID], writes=[at.PAID])
def unpaid_inside(lanes, constants, count):
    for i in range(count):
        if lanes[at.ATOM + i] == 0.0:
            cancel(lanes, constants, i)


@stage(reads=[at.FINAL, at.ATOM, at.PAID], writes=[at.PAID])
def unpaid_at_the_end(lanes, constants, count):
    for i in range(count):
        if lanes[at.FINAL + i] > 0.0 and lanes[at.ATOM + i] > 0.0:
            cancel(lanes, constants, i)


@stage(reads=[at.FINAL, at.ATOM, at.PAID], writes=[at.PAID])
def unpaid_at_dates(lanes, constants, count):
    for i in range(count):
        if lanes[at.FINAL + i] == 0.0 and lanes[at.ATOM + i] > 0.0:
            cancel(lanes, constants, i)


@stage(reads=[at.SLAB, at.AT, at.PAID], writes=[at.PAID])
def unpaid_beyond_the_mesh(lanes, constants, count):
    for i in range(count):
        if abs(patch_at(constants, index(lanes, at.SLAB + i), lanes[at.AT + i])[2]) > 1.0:
            cancel(lanes, constants, i)


def fails_without(monkeypatch, unpaid, run, expected):
    """Whether the run goes wrong once this stage has cancelled some of its payments."""

    def step(*arguments, whole=steps.step):
        calls = whole(*arguments)
        cut = calls.index("pay") + 1
        return *calls[:cut], unpaid, *calls[cut:]

    monkeypatch.setattr(steps, "step", step)
    partial = run()
    return bool(np.all(abs(partial.mean - expected) > 6 * partial.stderr))


#: How the guide is spoilt, the true rebate's size, and what leaves out the term that corrects it.
KINDS = {
    "drift": ({"m": 0.46}, 0.0, unpaid_inside),
    "discount": ({"c": 0.24}, 0.0, unpaid_inside),
    "payoff": ({"h": 1.02}, 0.0, unpaid_at_the_end),
    "date": ({"after": swell_first_epoch}, 0.0, unpaid_at_dates),
    "rebate": ({"g": 0.502}, 0.5, unpaid_inside),
}
PAIRS = [(name, kind) for name in REQUESTS for kind in KINDS if name in BACKWARD or kind in ("drift", "date")]


@pytest.mark.parametrize("name, kind", PAIRS)
def test_each_kind_of_residual_is_corrected_and_needed(monkeypatch, name, kind):
    wrong, g, unpaid = KINDS[kind]
    spoil(monkeypatch, compiled(name), **wrong)
    run = functools.partial(
        compiled(name).run, **point(name, g), paths=2 ** (20 if (name, kind) == ("gamma", "rebate") else 17), seed=1
    )
    assert corrected(run(), truth(name, g))
    assert fails_without(monkeypatch, unpaid, run, truth(name, g))


@pytest.mark.parametrize("barrier", [{}, {"lower": -1.3}], ids=["free", "barrier"])
@pytest.mark.parametrize(
    "asked",
    [{"quantity": "value"}, {"quantity": "delta"}, {"quantity": "gamma"}, {"quantity": "value", "wrt": "m"}],
    ids=BACKWARD,
)
def test_paths_are_paid_beyond_the_mesh(monkeypatch, asked, barrier):
    model, start = {"b": "m - x/2", "sigma": 1, "params": {"m": 0.2}} | barrier, {"x0": 0.3, "T": 0.5}
    asked = asked | {"f": "exp(x)"} | ({"rebate": 2} if barrier else {})
    expected, estimator = pde.answer(model, asked, start, far=(-7, 8)), ks.Diffusion(**model).compile(**asked)
    spoil(monkeypatch, estimator)

    def narrow(*arguments, extent=reach.extent):
        """Less than a standard deviation to either side of the start."""
        low, high, box = extent(*arguments)
        middle = 1.6 if barrier else 0.0
        return reach.Extent(np.full_like(low, middle - 0.5), np.full_like(high, middle + 0.5), box)

    monkeypatch.setattr(reach, "extent", narrow)
    monkeypatch.setattr(plan.Plan, "deeper", lambda self: None)
    run = functools.partial(estimator.run, **start, paths=2**18, seed=1)
    result = run()
    assert result.guide is not None and agrees(result, expected, 0.1 if asked["quantity"] == "gamma" else 0.02, slack=0)
    assert fails_without(monkeypatch, unpaid_beyond_the_mesh, run, expected)


RARE_MODEL = {"b": "m", "sigma": 1, "upper": 6, "params": {"m": -0.3}}
RARE = {name: REQUESTS[name] | {"f": 0, "rebate": 1} for name in BACKWARD[:3]}
RARE |= {"wrt": RARE["value"] | {"wrt": "m"}, "density": REQUESTS["density"]}
RARE |= {"hitting_density": REQUESTS["hitting_density"]}


def rare(monkeypatch, name):
    """A run with a spoilt guide and its truth, where one path in 1e10 reaches the barrier."""

    def escape(x=0.0, m=-0.3):
        return norm.cdf(x - 6 + m) + np.exp(2 * m * (6 - x)) * norm.cdf(x - 6 - m)

    h = 1e-4
    expected = {
        "value": escape(),
        "delta": (escape(h) - escape(-h)) / (2 * h),
        "gamma": (escape(h) - 2 * escape() + escape(-h)) / h**2,
        "wrt": (escape(m=h - 0.3) - escape(m=-h - 0.3)) / (2 * h),
        "density": norm.pdf(5.8) * -np.expm1(-6),
        "hitting_density": 6 * norm.pdf(6.3),
    }[name]
    estimator = ks.Diffusion(**RARE_MODEL).compile(**RARE[name])
    spoil(monkeypatch, estimator, refine=True, m=-0.298)
    monkeypatch.setattr(refining, "_MOST_PATCHES", 15000)  # no mesh mends a wrong equation
    return functools.partial(estimator.run, 0, 1, **({"z": 5.5} if name == "density" else {})), expected


@pytest.mark.parametrize("name", RARE)
def test_a_rare_event_is_corrected(monkeypatch, name):
    run, expected = rare(monkeypatch, name)
    run = functools.partial(run, paths=2**16, seed=1)
    assert corrected(run(), expected)
    assert fails_without(monkeypatch, unpaid_inside, run, expected)


@pytest.mark.parametrize("name", REQUESTS)
@MAY_BE_UNEVEN
@pytest.mark.filterwarnings("ignore:Hardly any path")  # under a wrong drift, a density's residual is infinite at t = 0
def test_coverage_with_a_spoilt_guide(monkeypatch, name):
    spoil(monkeypatch, compiled(name), m=0.46)
    run = functools.partial(compiled(name).run, **point(name, 0.5), paths=4096)
    assert covers(scores(run, truth(name, 0.5)))


@pytest.mark.parametrize("name", ["value", "hitting_density"])
def test_coverage_of_a_rare_event_with_a_spoilt_guide(monkeypatch, name):
    run, expected = rare(monkeypatch, name)
    same = {}
    monkeypatch.setattr(tuning, "refine", lambda *given: same.get(0) or same.setdefault(0, refining.refine(*given)))
    assert run(paths=4096, seed=0).stderr < 0.01 * expected
    assert covers(scores(functools.partial(run, paths=4096), expected))


@pytest.mark.parametrize("name", REQUESTS)
def test_coverage_with_a_good_guide(name):
    run = functools.partial(compiled(name).run, **point(name, 0.5), rtol=1e-3)
    assert covers(scores(run, truth(name, 0.5)))
