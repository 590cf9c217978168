import ast
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from support import TESTS, estimator, run

import killedsde as ks
from killedsde.display import plotting

ROOT = TESTS.parent


def test_a_model_is_immutable_and_picklable():
    params = {"r": 0.1}
    model = ks.Diffusion("r*x", 1, lower=0, upper=np.inf, params=params)
    params["r"] = 9
    assert model.params == {"r": 0.1} and model.upper is None
    assert {model} == {pickle.loads(pickle.dumps(model))}
    with pytest.raises(AttributeError):
        model.b = "1"
    with pytest.raises(TypeError):
        model.params["r"] = 2


def test_estimators_pickle_and_share_threads():
    compiled = estimator("wavy", "delta")

    def estimate(seed, compiled=compiled):
        return compiled.run(0.3 + seed / 100, 0.5, paths=1e4, seed=seed).mean

    expected = [estimate(seed) for seed in range(8)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(estimate, range(8))) == expected
    assert estimate(3, pickle.loads(pickle.dumps(compiled))) == expected[3]


def test_a_result():
    result = run("wavy", "value", paths=12345, seed=None)
    assert result.paths == 12345 and 1 < result.steps < 10 and result.seconds > 0
    assert result.variance == pytest.approx(result.stderr**2 * 12345)
    assert result.ci(0.95) == pytest.approx([result.mean + k * 1.959964 * result.stderr for k in (-1, 1)])
    assert run("wavy", "value", paths=12345, seed=result.seed).mean == result.mean
    assert run("wavy", "value", paths=12345, seed=result.seed + 2**64).mean != result.mean


def test_a_result_survives_json():
    result = run("wavy", "density", z=[[0.2], [0.4]], T=[0.3, 0.5], paths=1e4)
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert ks.Result.from_dict(stored).to_dict() == stored
    with pytest.raises(ks.InputError, match="format version"):
        ks.Result.from_dict(stored | {"format_version": 99})


def test_the_first_stored_format_still_opens():
    stored = json.loads((ROOT / "tests/golden/result_v1.json").read_text())
    assert ks.Result.from_dict(stored).to_dict() == stored


@pytest.mark.parametrize(
    "options, message",
    [
        ({"T": -1}, "negative"), ({"x0": np.nan}, "x0 must be"), ({"x0": "one"}, "no value"), ({"x0": []}, "empty"),
        ({"x0": [1, 2], "T": [1, 2, 3]}, "broadcast"), ({"paths": 1}, "paths"), ({"paths": 10.5}, "whole"),
        ({"tol": 0}, "tol"), ({"seed": -1}, "seed"), ({"threads": 0}, "threads"), ({"jumps": 2}, "Exponential"),
        ({"params": {"q": 1}}, "unknown parameter 'q'"), ({"params": [1]}, "dictionary"), ({"executor": 3}, "Executor"),
    ],
)  # fmt: skip
def test_bad_arguments_to_run(options, message):
    with pytest.raises(ks.KilledSDEError, match=message) as error:
        run("wavy", "value", **options)
    assert isinstance(error.value, ValueError)


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda m: m.compile("dleta", "x"), "Did you mean 'delta'"),
        (lambda m: m.compile("value"), "needs a payoff"),
        (lambda m: m.compile("survival", scheme="euler"), "unknown scheme"),
        (lambda m: m.compile("hitting_density", side="upper"), "no upper barrier"),
        (lambda m: m.compile("survival", side="lower"), "hitting_probability only"),
        (lambda m: m.compile("density").run(1, 1), "needs z"),
        (
            lambda m: m.compile("survival", scheme="reflection").run(1, 1, jumps=ks.Beta(0.5, 1, 1)),
            "must exceed T",
        ),
        (lambda m: ks.Diffusion(0, 0), "sigma is zero"),
        (lambda m: ks.Diffusion(0, 1, lower="x"), "not on the state"),
        (lambda m: ks.Diffusion(0, 1, lower=1, upper=0), "cross"),
        (lambda m: ks.Exponential(0), "positive"),
        (lambda m: ks.Beta(1, np.inf, 1), "finite b"),
    ],
)
def test_other_bad_input(attempt, message):
    with pytest.raises(ks.InputError, match=message):
        attempt(ks.Diffusion(0, 1, lower=0))


def test_what_a_quantity_ignores_is_said():
    with pytest.warns(UserWarning, match="f does not enter survival"):
        ks.Diffusion(0, 1, lower=0).compile("survival", "x")


@pytest.mark.parametrize(
    "model, asked, name",
    [
        ({"lower": "-a"}, {"quantity": "delta", "f": "x", "wrt": ["k", "a"]}, "theta_d_a"),
        ({"lower": 0, "reflect": "lower"}, {"quantity": "gamma", "f": "x"}, "second_derivative"),
        ({"b": "-k*sign(x)", "sigma": "2 + sin(x)"}, {"quantity": "density", "wrt": "k"}, "theta_d_k"),
        ({"upper": "1 + t"}, {"quantity": "hitting_density"}, "backward_correction"),
    ],
)
def test_the_guided_weights_can_be_read(model, asked, name):
    weights = ks.Diffusion(**{"b": "-k*x", "sigma": 1} | model).compile(**asked).weights
    assert weights.compact[name] != 0 and weights["residual"].has(sp.Symbol("V_t"))
    assert name in weights.text() and weights.latex()


def test_weights_have_their_names_and_the_users_symbols():
    model = ks.Diffusion("s*x", "1 + Delta*sin(x)", lower=0)
    names = {
        name
        for q in ("delta", "density_dz")
        for name in model.compile(q, scheme="reflection", f="x" if q == "delta" else None).weights
    }
    stems = ["theta", "merged_transfer", "merged_ibp"]
    stems += [f"{way}_{part}" for way in ("forward", "backward") for part in ("exchange", "correction", "boundary")]
    assert names == {stem + end for stem in stems for end in ("", "_last")}
    theta = model.compile("survival", scheme="reflection").weights["theta"]
    assert {symbol.name for symbol in theta.free_symbols} == {"x", "y", "L", "s", "s_", "Delta", "Delta_"}


@pytest.mark.parametrize("scheme", ["reflection", "lamperti"])
def test_weights_stay_legible_for_a_long_sigma(scheme):
    sigma = "2+" + "+".join(f"sin({k}*x)/{k * k}" for k in range(2, 12))
    weights = ks.Diffusion("-x", sigma, lower=0).compile("delta", "x", scheme=scheme).weights
    assert weights["theta"].has(sp.sin)
    assert "sin" not in weights._repr_latex_() and len(weights._repr_latex_()) < 6000
    assert ("a'(y)" if scheme == "reflection" else "sigma'(y)") in repr(weights)


def test_notebook_displays():
    assert r"\sqrt{x}" in ks.Diffusion("r*x", "sqrt(x)", lower=1, params={"r": 0.1})._repr_latex_()
    assert run("wavy", "survival", T=np.linspace(0.1, 1, 50), paths=1e4)._repr_html_().count("<tr>") == 14


def test_plot_draws_a_curve_and_band_for_each_row():
    result = run("wavy", "survival", x0=[[0.3], [0.6]], T=[0.3, 0.1, 0.2], paths=1e4)
    axes = result.plot()
    assert axes.get_xlabel() == "T" and len(axes.collections) == 2
    assert [line.get_label() for line in axes.lines] == ["x0 = 0.3", "x0 = 0.6"]
    assert axes.lines[1].get_ydata().tolist() == result.mean[1, [1, 2, 0]].tolist()
    plotting.pyplot().close("all")


def test_pickles_of_the_first_release_still_open():
    stored = pickle.loads((ROOT / "tests/golden/objects_v1.pickle").read_bytes())
    params = {"r": 0.1, "v": 2.5, "K": 100}
    assert stored["model"] == ks.Diffusion("r*x", "v*x^0.5", lower=90, params=params)
    assert stored["laws"] == [ks.Exponential(2), ks.Beta(0.5, 1, 2)]
    assert isinstance(stored["error"], ks.InputError) and stored["reflection"].scheme == "reflection"
    result, again = stored["result"], stored["estimator"].run([95, 100], 0.5, paths=1e4, seed=1)
    assert ks.Result.from_dict(result.to_dict()).to_csv() == result.to_csv() and "delta" in str(result)
    assert np.all(abs(again.mean - result.mean) < 4 * np.hypot(again.stderr, result.stderr))


LAYERS = ["errors", "lookalikes", "distribution"]
LAYERS += ["kolmogorov", "native", "laws", "chain", "planning", "guide", "sampling", "factors"]
MAY_IMPORT = {f"runtime.{name}": {f"runtime.{low}" for low in LAYERS[: k + 1]} for k, name in enumerate(LAYERS)}
MAY_IMPORT["runtime.endless"] = MAY_IMPORT["runtime.chain"] | {"runtime.endless"}
MAY_IMPORT["symbolic"] = {"symbolic", "runtime.errors", *(f"runtime.native.{n}" for n in ("facts", "layout", "slots"))}
MAY_IMPORT["symbolic"].add("runtime.kolmogorov")
MAY_IMPORT["codegen"] = {"codegen", "symbolic", "runtime"}
NEVER = {"runtime": {"sympy"}, "symbolic": {"numba", "llvmlite"}, "codegen": set()}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), path
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names)


@pytest.mark.parametrize("folder", NEVER)
def test_imports_run_one_way(folder):
    paths = list((ROOT / folder).rglob("*.py"))
    assert paths
    for path in paths:
        layer = f"runtime.{path.relative_to(ROOT).parts[1].removesuffix('.py')}" if folder == "runtime" else folder
        for name in imported(path):
            top, _, rest = name.partition(".")
            assert top not in NEVER[folder], (path, name)
            assert top != "killedsde" or any(f"{rest}.".startswith(f"{low}.") for low in MAY_IMPORT[layer]), (
                path,
                name,
            )
