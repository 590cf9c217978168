"""Stages touch only the rows that they declare, and lists of them read no row before it is written."""

import ctypes
import itertools

import numpy as np
import pytest

import killedsde as ks
from killedsde.codegen.load import load
from killedsde.runtime.chain import clock, steps
from killedsde.runtime.chain.wiring import Step, wired
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import module as native
from killedsde.runtime.native import slots
from killedsde.runtime.native.dataflow import StageOrderError, row_name
from killedsde.runtime.native.jit import Stage, stage
from killedsde.runtime.sampling import blocks

SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


class Watched(Stage):
    """A stage that finds NaN in every row that it does not say it reads, and whose undeclared writes are noted."""

    def __init__(self, inner, module, faults):
        vars(self).update(vars(inner))
        self.inner, self.module, self.faults = inner, module, faults
        self.callback = SIGNATURE(self.run)
        assert inner.address  # compiled now, and not within the driver

    @property
    def address(self):
        return ctypes.cast(self.callback, ctypes.c_void_p).value

    def among_all_rows(self, rows):
        chosen = np.zeros((at.POSITION + self.module.facts.banks * at.BANK) // at.STRIDE, bool)
        chosen[[banked // at.STRIDE for row in rows for banked in self.module.in_all_banks(row)]] = True
        return chosen

    def run(self, lanes, constants, count):
        read, written = self.among_all_rows(self.reads), self.among_all_rows(self.writes)
        rows = np.ctypeslib.as_array(ctypes.cast(lanes, ctypes.POINTER(ctypes.c_double)), (len(read), at.STRIDE))
        before = rows.copy()
        rows[~read] = np.nan
        shown = rows.copy()
        self.inner(lanes, constants, count)
        changed = (rows.view(np.int64) != shown.view(np.int64)).any(axis=1)
        self.faults.update((self.name, row_name(k * at.STRIDE)) for k in np.flatnonzero(changed & ~written))
        rows[~written] = before[~written]


def watched_run(monkeypatch, run):
    """The result with every hand-written stage watched, and the rows that they wrote without saying so."""
    faults, kept = set(), []

    def stage_list(module, calls):
        kept.append(tuple(call if isinstance(call, str) else Watched(call, module, faults) for call in calls))
        return native.stage_list(module, kept[-1])

    with monkeypatch.context() as patch:
        patch.setattr(blocks, "stage_list", stage_list)
        return run(), faults


CALL = {"b": "r*x", "sigma": "v*x", "lower": 90, "params": {"r": 0.03, "v": 0.2}}
OU = {"b": "-x", "sigma": 1, "lower": 0}
RUNS = {
    "dates and a parameter": (CALL | {"dates": [0.5, 1]}, {"f": "max(x-100,0)", "wrt": "v"}, {"x0": 100}),
    "a break, and a tabulated map": ({"b": "1-2*(x>0.5)", "sigma": "1+0.3*sin(x)", "lower": 0}, {"f": 1}, {"x0": 0.7}),
    "a density with a singular end": (
        {"b": "0.5*(0.04-x)", "sigma": "0.3*sqrt(x)"},
        {"quantity": "density"},
        {"x0": 0.04, "z": 0.01},
    ),
    "a plain delta": (OU, {"quantity": "delta", "f": "x"}, {"x0": 1, "guide": False}),
    "the paper's branches": (OU, {"quantity": "mean_slope", "f": "x", "scheme": "reflection"}, {"x0": 1}),
}


def runner(name):
    model, asked, point = RUNS[name]
    estimator = ks.Diffusion(**model).compile(**{"quantity": "value"} | asked)
    return lambda: estimator.run(T=1, paths=512, seed=1, threads=1, **point)


@pytest.mark.filterwarnings("ignore::killedsde.EstimateWarning")
@pytest.mark.parametrize("name", RUNS)
def test_stages_touch_only_what_they_declare(monkeypatch, name):
    run = runner(name)
    found, faults = watched_run(monkeypatch, run)
    expected = run()
    assert not faults
    assert np.array_equal([found.mean, found.stderr], [expected.mean, expected.stderr])


@pytest.mark.filterwarnings("ignore::killedsde.EstimateWarning")
def test_a_false_declaration_is_caught(monkeypatch):
    run = runner("a break, and a tabulated map")
    run()  # its lists are checked now, on the true declarations
    with monkeypatch.context() as patch:
        patch.setattr(clock.look_ahead, "writes", clock.look_ahead.writes - {at.FINAL})
        assert watched_run(monkeypatch, run)[1] == {("look_ahead", "FINAL")}
    monkeypatch.setattr(clock.schedule, "reads", clock.schedule.reads - {at.GAP_ELL})
    with pytest.raises(ks.KilledSDEError, match="not finite"):
        watched_run(monkeypatch, run)


def module_of(model, quantity="survival", **asked):
    return load(ks.Diffusion(**model).compile(quantity, **asked).source)["main"]


def step_of(module, **setting):
    usual = {"order": 0, "solved": True, "steered": True, "dated": False, "breaks": False}
    setting = steps.Setting(ks.Exponential(1), **usual | setting)
    facts = module.facts
    return Step(steps.step(facts, setting), 4, True, steps.setup(facts, setting), steps.OPTIONAL)


@pytest.mark.parametrize("quantity, asked", [("value", {"f": "x", "rebate": 1, "wrt": "k"}), ("density_dz", {})])
def test_every_setting_of_a_step_is_in_order(quantity, asked):
    model = {"b": "k*(x>1)+t", "sigma": "2+sin(x)", "lower": 0, "upper": "2+t", "reflect": "lower", "params": {"k": 1}}
    module = module_of(model, quantity, **asked)
    for flags in itertools.product([False, True], repeat=5):
        setting = dict(zip(["order", "solved", "steered", "dated", "breaks"], flags, strict=True))
        assert set(wired(module, step_of(module, **setting)).unset % at.BANK) <= {r % at.BANK for r in steps.OPTIONAL}


@stage(reads=[at.SURVIVAL], writes=[at.PAID])
def needs_the_papers_clock(lanes, constants, count):
    for i in range(count):
        lanes[at.PAID + i] = lanes[at.SURVIVAL + i]


def test_a_step_that_is_out_of_order_is_refused():
    module = module_of(OU)
    step = step_of(module)
    late = (*(call for call in step.calls if call is not clock.look_ahead), clock.look_ahead)
    with pytest.raises(StageOrderError, match="schedule reads MEAN_GAP before look_ahead writes it"):
        wired(module, step._replace(calls=late))
    with pytest.raises(StageOrderError, match="needs_the_papers_clock reads SURVIVAL, which no stage writes"):
        wired(module, step._replace(calls=(*step.calls, needs_the_papers_clock)))


def test_a_probe_is_checked_too_and_never_returns_what_an_earlier_one_left():
    module = module_of(OU)
    model = native.Model(module, native.Data(np.ones(slots.PARAMETERS)))
    with pytest.raises(StageOrderError, match="reads AT before start writes it"):
        model.probe(("coefficients", "start"), {at.STATE: 1.0}, [at.DRIFT])
    assert np.isfinite(model.probe(("coefficients",), {at.AT: 1.0}, [at.DRIFT])).all()
    assert np.isnan(model.probe(("coefficients",), {}, [at.DRIFT, at.MEAN])).all()
