"""Curves in T. Each saving is held to the plain way of observing, exactly where it can be."""

import dataclasses
import re

import numpy as np
import pytest
from scipy.stats import norm
from support import CASES, QUANTITIES, agrees, estimator, plan_for, run

import killedsde as ks
from killedsde.runtime.chain import curves
from killedsde.runtime.native import layout
from killedsde.runtime.sampling import chunks, stagger, viewing

# These runs are small on purpose, since they compare the same paths.
small = pytest.mark.filterwarnings("ignore::killedsde.EstimateWarning")
CHOOSE = viewing.choose


def grid(name, count=200):
    return np.linspace(0, CASES[name]["T"], count + 1)[1:]


def point(result, index):
    return dataclasses.replace(result, mean=result.mean[index], stderr=result.stderr[index])


def without(monkeypatch, *savings):
    def choose(*arguments):
        view = CHOOSE(*arguments)
        assert view.ahead
        plain = {"ahead": False, "pool_size": 0, "knots": view.knots.copy()}
        plain["knots"][:, 0] = np.arange(len(view.knots)) + 1
        return view._replace(**{saving: plain[saving] for saving in savings})

    monkeypatch.setattr(viewing, "choose", choose)


def by_chance(monkeypatch, curve, chances):
    """The curve on the same paths, for each pair of the audit's chance and the pool's."""
    found = []
    for pair in chances:
        monkeypatch.setattr(chunks, "_chances", lambda job, block, pair=pair: np.tile(pair, (len(block.sizes), 1)))
        found.append(curve())
    return np.array(found)


@small
@pytest.mark.parametrize(
    "name, quantity, scheme",
    [
        ("wavy", "survival", "reflection"),
        ("wavy", "density", "auto"),
        ("bond-with-rebate", "value", "auto"),
        ("collapsing-bounds", "survival", "auto"),
    ],
)
def test_stepping_ahead_changes_no_path(monkeypatch, name, quantity, scheme):
    # Several trails, uneven and repeated times, and a last batch that is not full.
    times = np.random.default_rng(1).choice(grid(name, 2000), 600)
    law = ks.Beta(0.5, 1, 2) if scheme == "reflection" else ks.Exponential(3)
    results = []
    for savings in (["knots"], ["ahead"]):
        without(monkeypatch, *savings)
        results.append(run(name, quantity, scheme, T=times, paths=20_011, jumps=law))
    assert results[0].mean == pytest.approx(results[1].mean, rel=1e-11, abs=1e-14)
    assert results[0].steps == results[1].steps


@small
@pytest.mark.parametrize(
    "name, quantity",
    [
        ("wavy", "hitting_density"),
        ("wavy", "density"),
        ("bond-with-rebate", "value"),
        ("collapsing-bounds", "survival"),
        ("leaky-corridor", "hitting_density:upper"),
    ],
)
def test_the_audits_average_to_observing_everything(monkeypatch, name, quantity):
    def curve():
        return run(name, quantity, T=grid(name, 300), paths=64 * 128 + 37, jumps=ks.Exponential(3)).mean

    audits = by_chance(monkeypatch, curve, [((lot + 0.5) / curves.AUDIT, 0.3) for lot in range(curves.AUDIT)])
    without(monkeypatch, "knots")
    assert audits.mean(axis=0) == pytest.approx(curve(), rel=1e-10, abs=1e-13)
    assert abs(audits[0] - curve()).max() > 1e-6


def test_the_pool_averages_to_the_integral(monkeypatch):
    times, compiled = np.linspace(0.01, 2, 40), ks.Diffusion(-0.4, 1, lower=0).compile("survival")
    root = np.sqrt(times)
    truth = norm.cdf((1 - 0.4 * times) / root) - np.exp(0.8) * norm.cdf((-1 - 0.4 * times) / root)

    def curve():
        return compiled.run(1, times, paths=2**13, seed=1, jumps=ks.Exponential(1e-12)).mean

    pools = by_chance(monkeypatch, curve, [(0, (k + 0.5) / 100) for k in range(100)])
    assert pools.mean(axis=0) == pytest.approx(truth, abs=1e-6)
    assert abs(pools[0] - truth).max() > 1e-4


@pytest.mark.parametrize("scheme", ["lamperti", "reflection"])
@pytest.mark.parametrize("quantity", QUANTITIES)
def test_a_last_step_reads_only_what_a_view_holds(quantity, scheme):
    source = estimator("wavy", quantity, scheme).source
    finish = source[source.index("# finish:") : source.index("# inspect:")]
    rows = set(re.findall(r"= lanes\[layout\.(\w+)", finish)) - {"POSITION", "PAID", "LANDING", "SURVIVAL"}
    assert rows and all(getattr(layout, row) < layout.SEEN_ROWS * layout.STRIDE for row in rows)


@pytest.mark.parametrize("quantity", ["survival", "hitting_density"])
def test_a_long_curve_is_right_at_every_point(quantity):
    times, n = np.linspace(0.05, 1, 200), np.arange(1, 60, 2)[:, None]
    rates = (n * np.pi) ** 2 / 2
    modes = 4 / (n * np.pi) * np.sin(n * np.pi * 0.3) * np.exp(-rates * times)
    truth = (modes if quantity == "survival" else rates * modes).sum(axis=0)
    result = ks.Diffusion(0, 1, lower=0, upper=1).compile(quantity).run(0.3, times, paths=2**19, seed=1)
    assert agrees(result, truth, 0.02 * truth)


@pytest.mark.parametrize(
    "name, quantity, within",
    [
        ("wavy", "hitting_density", 1e-3),
        ("leaky-corridor", "hitting_density:upper", 2e-3),
        ("cir-corridor", "survival", 4e-4),
    ],
)
def test_the_reference_holds_between_two_knots(name, quantity, within):
    result = run(name, quantity, T=np.arange(1, 201) * CASES[name]["T"] / 180, paths=2**19)
    assert agrees(point(result, 179), CASES[name]["expected"][quantity], within)


@pytest.mark.parametrize("quantity", ["survival", "hitting_density"])
def test_the_savings_cost_little_accuracy(monkeypatch, quantity):
    def errors():
        return run("wavy", quantity, T=grid("wavy"), paths=2**17, jumps=ks.Exponential(1)).stderr

    saving = errors()
    without(monkeypatch, "knots", "pool_size")
    assert np.median(saving / errors()) < 1.2


@small
def test_error_bars_hold_where_few_paths_have_moved_and_fewer_died():
    times, compiled = grid("wavy")[:24], estimator("wavy", "survival")
    truth = compiled.run(0.3, times, paths=2**24, seed=0).mean
    runs = [compiled.run(0.3, times, paths=2**15, seed=seed, jumps=ks.Exponential(1)) for seed in range(1, 101)]
    covered = np.mean([abs(result.mean - truth) < 1.96 * result.stderr + 1e-12 for result in runs], axis=0)
    assert covered.min() > 0.85 and covered[12:].mean() < 0.99


def test_a_curve_has_the_same_bits_on_any_threads():
    one, three = (run("wavy", "survival", T=grid("wavy"), paths=2**17, threads=n) for n in (1, 3))
    assert one.mean.tolist() == three.mean.tolist()


def test_a_payoff_that_is_not_finite_stops_a_curve():
    with pytest.raises(ks.NumericalError, match="not finite"):
        ks.Diffusion(0, 1).compile("value", "sqrt(x + 2)").run(0, np.linspace(0.01, 1, 100), paths=2**14, seed=1)


@pytest.mark.parametrize("times", [[1], [0.9, 0.97, 1]])
def test_deferred_branches_keep_their_mean(times):
    case = CASES["leaky-upper"]
    result = run(case, "hitting_density", T=case["T"] * np.array(times), paths=2**22, jumps=ks.Exponential(2))
    assert agrees(point(result, -1), case["expected"]["hitting_density"], 3e-4)


def test_no_time_on_a_hitting_curve_has_a_spike():
    errors = run("leaky-upper", "hitting_density", T=grid("leaky-upper"), paths=2**18, jumps=ks.Exponential(1)).stderr
    assert errors[100:].max() < 2.5 * np.median(errors[100:])  # about 7 if branches are not deferred


@pytest.mark.parametrize("name", ["collapsing-bounds", "ou-long"])
def test_staggered_walks_keep_the_caps_and_never_observe_just_after_a_stop(name):
    compiled, case = estimator(name, "hitting_density"), CASES[name]
    module, plan = plan_for(compiled, case["x0"], case["T"])
    plan = plan.observing(module, grid(name), None)
    walks = stagger.walks(module.facts, plan, jumps=1)
    assert len(walks) == 2 and sorted(np.concatenate([own for own, _ in walks])) == list(range(200))
    for _, walk in walks:
        stops, times = np.r_[0, walk.stops[::-1]], walk.targets[:, 0]
        starts = np.linspace(0, times[-1], 5000, endpoint=False)
        ends = np.minimum(np.r_[stops, np.inf][np.searchsorted(stops, starts, "right")], times[-1])
        assert np.all(ends - starts <= plan.caps[np.searchsorted(plan.caps[:, 0], starts, "right") - 1, 1] + 1e-12)
        late = times[times > stops[1]]
        assert np.all(late - stops[np.searchsorted(stops, late) - 1] > 0.3 * plan.caps[:, 1].min())


def test_a_time_that_no_path_can_reach_after_a_jump_of_the_drift_is_not_passed_over():
    compiled = ks.Diffusion("(t > 0.3) - 0.5", 1, lower=0).compile("hitting_density")
    with pytest.warns(ks.EstimateWarning, match="Hardly any path.*T = 0.3"):
        compiled.run(1, [0.3 + 1e-12, 0.6], paths=2**14, seed=1)
