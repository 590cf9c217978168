"""Seeded random problems, each of which gets the PDE solver's number or a refusal that names its cause."""

import functools
import random
import warnings

import numpy as np
import pde
import pytest
from support import agrees

import killedsde as ks

RTOL = 1e-4


def right(result, truth, size):
    return agrees(result, truth, 2 * RTOL * np.maximum(size, abs(truth)), slack=2e-6 * size)


def switched(seed):
    """A model, a request and their breaks, with switches in t and x that are easily stepped over by sampling."""
    draw = random.Random(seed)
    t0, x0 = round(draw.uniform(0.1, 0.6), 3), round(draw.uniform(-0.4, 0.6), 3)
    t1 = round(t0 + draw.choice([0.002, 0.05, 0.3]), 3)
    in_t = [f"(t > {t0})", f"(t > {t0})*(t < {t1})", f"sign(t - {t1})", f"abs(t - {t0})", f"max(t - {t1}, 0)"]
    in_t += [f"((t - {t0})*(t - {t1}) < 0)", f"min(t, {t0})"]
    in_x = [f"(x > {x0})", f"abs(x - {x0})", f"max(x, {x0})", "tanh(3*x)", "sin(2*x)", "1"]

    def term(smooth=False):
        return f"{draw.choice(in_t)}*{draw.choice(in_x[3:] if smooth else in_x)}"

    model = {
        "b": f"0.3 - x + {draw.choice([-2, 1, 3])}*{term(draw.random() < 0.6)}",
        "sigma": f"0.8 + 0.2*{term(draw.random() < 0.8)}",
        "lower": f"-1 + 0.4*{draw.choice(in_t)}",
        "upper": draw.choice([1.3, f"1.3 - 0.3*{draw.choice(in_t)}"]),
        "discount": f"0.5*{term()}",
    }
    request = {"quantity": draw.choice(["value", "delta"]), "f": f"1 + {draw.choice(in_x)}"}
    # The rebate has a switch of its own: the solver reads it on the date itself, and the product just after.
    rebate = term(True).replace(str(t0), "0.0555").replace(str(t1), "0.9555")
    return model, request | {"rebate": rebate}, {"breaks": [0.0555, t0, t1, 0.9555], "corners": [x0]}


@pytest.mark.parametrize("seed", range(6))
def test_switches_in_t_and_x(seed):
    (model, request, where), point = switched(seed), {"x0": 0.0, "T": 1.0}
    try:
        result = ks.Diffusion(**model).compile(**request).run(**point, tol=RTOL, seed=seed)
    except ks.InputError as error:
        assert str(error).startswith(f"sigma jumps at x = {where['corners'][0]:g},")
        assert f"(x > {where['corners'][0]})" in model["sigma"]
    else:
        assert right(result, pde.answer(model, request, point, rtol=1e-7, **where), 1.0)


EVERYWHERE = {"b": "m - 0.7*x", "sigma": "s*(1 + 0.1*x)", "lower": "-1 + 0.2*t", "upper": "U", "discount": "c*(1 + x)"}
PAID = {"f": "max(x - K, 0) + 0.5*(x > K)", "rebate": "g*(1 + t)"}
RANGES = {"m": (-1, 1), "s": (0.4, 1.2), "U": (0.8, 1.5), "c": (0, 0.5), "K": (-0.4, 0.5), "g": (0, 1)}
SENSITIVITIES = {
    "gradient": {"quantity": "value", "wrt": list(RANGES), **PAID},
    "gamma": {"quantity": "gamma", **PAID},
    "theta": {"quantity": "theta", **PAID},
    "density": {"quantity": "density", "wrt": ["s", "U"]},
}


@functools.cache
def sensitivity(name):
    return ks.Diffusion(**EVERYWHERE, params=dict.fromkeys(RANGES, 1)).compile(**SENSITIVITIES[name])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", SENSITIVITIES)
def test_sensitivities_equal_the_solvers_differences(name, seed):
    draw = random.Random(seed)
    params = {key: draw.uniform(*ends) for key, ends in RANGES.items()}
    point = {"x0": [-0.98, draw.uniform(-0.7, 0.7), params["U"] - 0.02], "T": draw.uniform(0.2, 1), "params": params}
    point |= {"z": draw.uniform(-0.5, 0.5)} if name == "density" else {}
    truth = pde.answer(EVERYWHERE, SENSITIVITIES[name], point, corners=["K"], rtol=1e-6, atol=1e-7)
    assert right(sensitivity(name).run(**point, tol=RTOL, seed=seed), truth, 1.0)


QUANTITIES = ["value", "delta", "gamma", "theta", "mean_slope", "survival", "mean_time"]
QUANTITIES += ["density", "density_dx", "density_dz", "hitting_density"]


def combined(seed):
    draw, quantity = random.Random(seed), QUANTITIES[seed % len(QUANTITIES)]
    model = {"b": draw.choice(["m - x", "m - x + (t > 0.35)"]), "sigma": draw.choice(["s", "s*(1 + 0.3*(t > 0.35))"])}
    lower, upper = draw.choice([-0.8, "-0.8 + 0.3*t", "-0.9 + 0.3*(t > 0.35)"]), draw.choice(["U", "U*exp(-t/3)"])
    model |= draw.choice([{"lower": lower}, {"upper": upper}, {"lower": lower, "upper": upper}])
    model |= {"discount": draw.choice([0, "0.2 + 0.1*x"]), "params": {"m": 0.3, "s": 0.7, "U": 1.0}}
    if draw.random() < 0.35:
        model["dates"] = draw.choice([[0.2, 0.5], [0.35, 0.7], [0.1, 0.6, 0.9]])
    request = {"quantity": quantity}
    if quantity in QUANTITIES[:5]:
        request["f"] = draw.choice(["max(x - 0.2, 0)", "x > 0.2", "cos(x)"])
    if quantity in QUANTITIES[:4]:
        request |= {"rebate": draw.choice([0, 0.5, "1 + t"]), "running": draw.choice([0, 0, "1 + x*t"])}
        request["knock"] = draw.choice(["out", "out", "in"])
    if draw.random() < 0.4:
        request["wrt"] = draw.choice(["m", "s", "U" if "upper" in model else "s"])
    point = {"x0": [-0.3, 0.4], "T": 0.7} | ({"z": 0.1} if quantity.startswith("density") else {})
    return model, request, point


def refusal(model, request):
    """The words by which a combination is refused, if it is."""
    if "wrt" in request and request["quantity"] in ("gamma", "theta", "mean_slope", "density_dx"):
        return "wrt is for"
    if request.get("knock") == "in" and request["running"]:
        return "knock.*running"
    if "dates" in model and request["quantity"] == "hitting_density":
        return "hitting_density.*dates"
    return None


@pytest.mark.parametrize("seed", range(len(QUANTITIES)))
def test_features_combine(seed):
    model, request, point = combined(seed)
    if words := refusal(model, request):
        with pytest.raises(ks.InputError, match=words):
            ks.Diffusion(**model).compile(**request)
        return
    estimator = ks.Diffusion(**model).compile(**request)
    truth = pde.answer(model, request, point, breaks=[0.35], corners=[0.2], far=(-6, 6), rtol=1e-6, atol=1e-7)
    assert right(estimator.run(**point, tol=RTOL, seed=seed), truth, 1.0)
    with warnings.catch_warnings():
        if request["quantity"] == "density_dx":  # the plain chain's has heavy tails, and says so on one seed in four
            warnings.filterwarnings("ignore", "A few paths carry most of the variance")
        assert agrees(estimator.run(**point, tol=0.015, seed=seed, guide=False), truth, 0.02)


#: What the lower end of the domain is, at 0.
LOWER_ENDS = [
    {"b": "m - x", "sigma": "s", "lower": 0, "reflect": "lower"},
    {"b": "m - x", "sigma": "s*sqrt(x)"},
    {"b": "m*x", "sigma": "s*sqrt(x)"},
    {"b": "m*x", "sigma": "s*x^0.4", "lower": 0},
]


def fenced(seed):
    """A wall or a zero of σ below, anything above, and a jump of the drift or a kink of σ between them."""
    draw, model = random.Random(seed), dict(LOWER_ENDS[seed % len(LOWER_ENDS)])
    role, site = draw.choice([("b", " - 0.6*(x > 0.5)"), ("sigma", "*(1 + 0.4*max(x - 0.5, 0))"), ("b", "")])
    model[role] += site
    model |= {"upper": draw.choice(["U", "U - 0.2*t"]), "discount": draw.choice([0, "0.2 + 0.1*x"])}
    model["params"] = {"m": draw.uniform(0.2, 0.6), "s": draw.uniform(0.5, 0.9), "U": 1.3}
    if draw.random() < 0.4:
        model["reflect"] = "both" if "reflect" in model else "upper"
    request = {"quantity": draw.choice(["value", "value", "mean_time"])}
    if request["quantity"] == "value":
        request |= {"f": draw.choice(["max(x - 0.2, 0)", "cos(x)"]), "running": draw.choice([0, "1 + x*t"])}
        request |= {"rebate": "1 + t"} if "reflect" not in model else {}
    return model, request, {"x0": [0.1, 0.8], "T": 0.7}


@pytest.mark.parametrize("seed", range(len(LOWER_ENDS)))
def test_walls_ends_and_sites_combine(seed):
    model, request, point = fenced(seed)
    estimator = ks.Diffusion(**model).compile(**request)
    truth = pde.answer(model, request, point, corners=[0.2, 0.5], far=(0, None), rtol=1e-6, atol=1e-7)
    assert right(estimator.run(**point, tol=RTOL, paths=2**19, seed=seed), truth, 1.0)
