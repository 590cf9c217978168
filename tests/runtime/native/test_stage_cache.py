"""Stages share machine code exactly when they do the same."""

import os
import subprocess
import sys

import numpy as np
import pytest

from killedsde.codegen.load import load

MODULE = """
from math import sin as wave
from killedsde.runtime.native.jit import inlined, stage
from killedsde.runtime.native.vmath import exp
ROW = 1
SCALE = 2.0

@stage(reads=[], writes=[])
def work(lanes, constants, count):
    angle = lanes[ROW] + 0.25
    lanes[0] = SCALE * wave(angle) + exp(0.0)

MODULES = {"work": [work]}
"""


def stage_of(source):
    return load(source)["work"][0]


def result(source):
    lanes = np.array([0.0, 1.0, 2.0])
    stage_of(source)(lanes.ctypes.data, 0, 1)
    return lanes[0]


def test_names_and_what_a_stage_does_not_use_make_no_difference():
    other = "# another model\nUNUSED = 3\n" + MODULE.replace("angle", "u7").replace("def work", "def job")
    assert stage_of(other.replace("[work]", "[job]")).address == stage_of(MODULE).address


@pytest.mark.parametrize(
    "old, new, expected",
    [
        ("ROW = 1", "ROW = 2", 2 * np.sin(2.25) + 1),
        ("SCALE = 2.0", "SCALE = 3.0", 3 * np.sin(1.25) + 1),
        ("+ 0.25", "+ 0.5", 2 * np.sin(1.5) + 1),
        ("+ 0.25", "- 0.25", 2 * np.sin(0.75) + 1),
        ("import sin", "import cos", 2 * np.cos(1.25) + 1),
        ("import exp", "import sinh as exp", 2 * np.sin(1.25)),
    ],
)
def test_all_that_it_does_use_makes_one(old, new, expected):
    assert result(MODULE) == pytest.approx(2 * np.sin(1.25) + 1)
    assert result(MODULE.replace(old, new)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "definition",
    [
        "@inlined\ndef wave(u):\n    return {}",
        "import numpy\nTABLE = numpy.array([{}])\n@inlined\ndef wave(u):\n    return TABLE[0]",
    ],
)
def test_a_helper_of_the_module_itself_is_never_mistaken_for_another(definition):
    sources = [MODULE.replace("ROW = 1", f"ROW = 1\n{definition.format(value)}") for value in (3.0, 4.0)]
    assert list(map(result, sources)) == [7, 9]


def test_the_disk_is_shared_between_models_but_not_between_optimisation_levels(tmp_path):
    def entries(source, **variables):
        script = f"from killedsde.codegen.load import load; load({source!r})['work'][0].address"
        environment = os.environ | {"KILLEDSDE_CACHE": str(tmp_path)} | variables
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.bin")}

    fast = entries(MODULE)
    assert fast and entries("# another model" + MODULE) == fast
    assert len(entries(MODULE, NUMBA_OPT="1")) == 2 * len(fast)
    assert len(entries(MODULE, NUMBA_LOOP_VECTORIZE="0")) == 3 * len(fast)
