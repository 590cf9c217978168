"""Tables as the values of parameters, against the PDE solver and closed forms."""

import json
import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pde
import pytest

import killedsde as ks
from killedsde.codegen.load import load
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.module import Data, Model

TIMES, PLACES = [0.1, 0.3, 0.7, 1.2], [-1, 0.2, 0.5, 1.1, 2]
GRID = np.random.default_rng(1).uniform(0.8, 1.2, (4, 5))
KINDS = "step", "linear", "cubic"


def term(between, values=(0.9, 1.3, 0.7, 1)):
    return {"values": list(values), "t": TIMES, "between": between}


def surface(between):
    return {"values": GRID.tolist(), "t": TIMES, "x": PLACES, "between": between}


CURVE = {"values": GRID[0].tolist(), "x": PLACES}


def formulas(b=0, sigma=1, **spec):
    table = ks.Table(**spec)
    request = ks.Diffusion(b, sigma, params={"a": table}).compile("survival")._request
    return request.breaks["main"].given([0.0], {0: table._pieces})


def test_a_table_is_a_value():
    table = ks.Table([[4, 3], [2, 1]], t=[1, 0], x=[6, 5])
    assert table == ks.Table([[1, 2], [3, 4]], t=[0, 1], x=[5, 6]) == pickle.loads(pickle.dumps(table))
    assert (
        len({table, ks.Table.from_dict(table.to_dict()), ks.Table(table.values, t=[0, 1], x=[5, 6], between="step")})
        == 2
    )
    assert table(t=0.5, x=[0, 5.5, 9]).tolist() == [2, 2.5, 3] and ks.Table(3, t=1)(t=7) == 3
    with pytest.raises(AttributeError):
        table.t = None
    with pytest.raises(ValueError):
        table.values.flags.writeable = True


@pytest.mark.parametrize(
    "spec, message",
    [
        ({"values": [1]}, "give t, x or both"),
        ({"values": [1, 2], "t": [1, 1]}, "t = 1 twice"),
        ({"values": [1, math.nan], "t": [0, 1]}, "finite"),
        ({"values": [], "x": []}, "flat list of 1 to"),
        ({"values": [[1, 2], [3]], "t": [0, 1], "x": [0, 1]}, "same length"),
        ({"values": GRID.T, "t": TIMES, "x": PLACES}, "transpose"),
        ({"values": [1, 2, 3], "t": [0, 1]}, "knots are 2 in t"),
        ({"values": [1], "t": [0], "between": "cubc"}, "Did you mean 'cubic'"),
        ({"values": [1], "x": [0], "between": "step"}, "is for t"),
    ],
)
def test_bad_tables(spec, message):
    with pytest.raises(ks.InputError, match=message):
        ks.Table(**spec)


@pytest.mark.parametrize("spec", [*map(surface, KINDS), term("cubic"), CURVE, {"values": [[2]], "t": [1], "x": [0]}])
def test_compiled_code_and_the_tape_read_what_the_solver_does(spec):
    table, generator = ks.Table(**spec), np.random.default_rng(2)
    t, x = np.r_[generator.uniform(0, 1.5, 300), TIMES, 1], np.r_[generator.uniform(-2, 3, 300), PLACES]
    module = load(ks.Diffusion("a", 1, params={"a": table}).compile("survival").source)["main"]
    model = Model(module, Data(np.zeros(slots.PARAMETERS + 1))).having({slots.PARAMETERS: table._packed})
    truth = pde.table(spec)(t, x) + 0 * t
    assert model.inspect(t, x, at.B_FORMULA)[0] == pytest.approx(truth, rel=1e-13)
    assert table(t=t, x=x) == pytest.approx(truth, rel=1e-13)


@pytest.mark.parametrize("between", KINDS)
@pytest.mark.parametrize("orders", [(0, 0), (1, 0), (0, 1), (1, 2)])
def test_enclosures_hold_every_value(between, orders):
    pieces, generator = ks.Table(**surface(between))._pieces, np.random.default_rng(3)
    corner, size = generator.uniform(-1.5, 2, (2, 500)), 10 ** generator.uniform(-14, 0.5, (2, 500))
    least, most = pieces.over(*np.stack([corner, corner + size], axis=1), *orders)
    seen = pieces.at(*(corner[:, None] + size[:, None] * generator.uniform(size=(2, 40, 1))), *orders)
    assert np.all((least <= seen) & (seen <= most)) and np.all((most - least)[size.max(axis=0) < 1e-9] < 1e-5)


def test_knots_are_dates_in_t_and_smooth_in_x():
    found = formulas("a", **surface("cubic"))
    assert found.epochs(1.0)[:, 1] == pytest.approx([0.1, 0.3, 0.7, 1])
    assert found.knots(["b", "sigma"]).tolist() == PLACES and not len(found.knots(["sigma"]))
    assert not len(found.places(["b"], np.zeros(1), np.array([-5.0]), np.array([5.0])).x)
    assert found.rough("b", 1, 0.4, 0.6, -5, 5) is None and found.rough("b", 2, 0.4, 0.6, -1, 2) is None
    assert found.rough("b", 2, 0.4, 0.6, 0, 5)[::2] == (2, 2)
    assert formulas("max(a, 1)", **term("linear")).epochs(0.6)[:, 1] == pytest.approx([0.1, 0.15, 0.3, 0.5, 0.6])


def agrees_with_the_solver(model, terms, run, **options):
    result = ks.Diffusion(**model).compile(**terms).run(**run, rtol=1e-4, seed=1)
    truth = pde.answer(model, terms, run, far=(-7, 8), rtol=1e-6, **options)
    assert np.all(result.stderr <= 2e-4 * abs(truth))
    assert np.all(abs(result.mean - truth) <= 4 * result.stderr + 1e-5 * abs(truth))


@pytest.mark.parametrize("between", KINDS)
def test_term_structures_everywhere(between):
    params = {"a": term(between), "L": term(between, [-0.5, -0.3, -0.6, -0.4])}
    model = {"b": "a - x", "sigma": "a", "lower": "L", "discount": "a/10", "params": params}
    terms = {"quantity": "value", "f": "a + x", "rebate": "a", "running": "a"}
    agrees_with_the_solver(model, terms, {"x0": 0.6, "T": 1})


@pytest.mark.parametrize("between", KINDS)
def test_surfaces_in_the_drift_and_the_discount(between):
    model = {"b": "a + shift", "sigma": 1, "lower": 0, "discount": "a", "params": {"a": surface(between), "shift": 0}}
    agrees_with_the_solver(model, {"quantity": "delta", "f": "x", "wrt": "shift"}, {"x0": 0.6, "T": 1})


def test_a_density():
    model = {"b": "a", "sigma": "v", "lower": 0, "params": {"a": CURVE, "v": term("step")}}
    agrees_with_the_solver(model, {"quantity": "density"}, {"x0": 0.6, "T": 1, "z": 1.5})


def test_an_endless_horizon():
    model = {"b": "a", "sigma": "a", "lower": -2, "upper": 3, "params": {"a": CURVE}}
    agrees_with_the_solver(model, {"quantity": "mean_time"}, {"x0": 0.6, "T": math.inf})


def test_tables_are_swapped_at_run_time():
    estimator = ks.Diffusion(0, "v", lower=0).compile("survival")
    plain, sources = estimator.source, []
    for v, variance in [
        (ks.Table([1, 3], t=[0, 0.5], between="step"), 5),
        (ks.Table([1, 2, 3], t=[0, 0.5, 1]), 13 / 3),
    ]:
        result = estimator.run(1, 1, params={"v": v}, seed=1)
        assert result.mean == pytest.approx(math.erf((2 * variance) ** -0.5), rel=1e-4)
        sources.append(estimator.source)
    assert sources[0] is sources[1] and "spline_t(" in estimator.path.read_text()
    assert "v(zeta)" in estimator.weights.text(True) and r"v\left(\zeta\right)" in estimator.weights.latex(True)
    stored = json.loads(json.dumps(result.to_dict()))["problem"]["params"]
    assert pickle.loads(pickle.dumps(estimator)).run(1, 1, params=stored, seed=1).mean == result.mean
    assert estimator.run(1, 1, params={"v": 2}).mean == pytest.approx(math.erf(8**-0.5), rel=1e-4)
    assert estimator.source is plain


def test_a_table_travels_to_workers():
    estimator = ks.Diffusion(0, "v", lower=0, params={"v": ks.Table(**term("linear"))}).compile("survival")
    options = {"paths": 1e5, "seed": 1, "guide": False}
    alone = estimator.run(1, 1, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert estimator.run(1, 1, **options, executor=pool).mean == alone.mean


@pytest.mark.parametrize(
    "model, terms, spec, message",
    [
        ({"sigma": "a"}, {"wrt": "a"}, CURVE, "'a' is a table.*parallel shift"),
        ({"lower": "a - 1"}, {}, CURVE, "a barrier cannot depend on x"),
        ({"b": "a"}, {"scheme": "reflection"}, term("step"), "no dependence on t"),
        ({"sigma": "a*x"}, {}, {"values": [2, 0.05, 0.05, 2], "x": [1, 2, 3, 4]}, r"0 or below at x = 2\.\d+, through"),
        ({"sigma": "a"}, {}, term("cubic", [9, 0.1, 0.1, 0.2]), r"0 or below at t = 0\.\d+, through"),
        ({"sigma": "a"}, {}, term("step", [1, -1, 1, 1]), r"0 or below at t = 0\.3, through"),
    ],
)
def test_refusals(model, terms, spec, message):
    model = ks.Diffusion(**{"b": 0, "sigma": 1, "lower": 0.5} | model)
    with pytest.raises(ks.InputError, match=message):
        model.compile("survival", **terms).run(1, 1, params={"a": ks.Table(**spec)})
