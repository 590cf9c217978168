"""`paths=0`: the guide's figure alone."""

import json

import numpy as np
import pytest

import killedsde as ks

MODEL = ks.Diffusion("r*x", "v*x", upper=125, discount="r", params={"r": 0.03, "v": 0.15})
BENCHOP = [1.8225122559, 3.2940865163, 3.2215911312]


def test_the_figure_is_right_and_says_that_it_is_unchecked():
    result = MODEL.compile("value", "max(x - 100, 0)").run([90, 100, 110], 1, paths=0)
    assert result.mean == pytest.approx(BENCHOP, rel=3e-6)
    assert np.isnan(result.stderr).all() and result.paths == 0
    assert result.unchecked and "unchecked" in str(result) and "unchecked" in repr(result)
    assert ks.Result.from_dict(json.loads(json.dumps(result.to_dict()))).unchecked


def test_a_knock_in_and_a_knock_out_add_up_to_the_plain_call():
    knocked_in = MODEL.compile("value", "max(x - 100, 0)", knock="in").run(100, 1, paths=0)
    assert knocked_in.mean + BENCHOP[1] == pytest.approx(7.485087593912603, rel=3e-6)  # Black and Scholes


def test_it_is_refused_where_there_is_no_guide():
    with pytest.raises(ks.InputError, match="guide=False"):
        MODEL.compile("survival").run(100, 1, paths=0, guide=False)
    with pytest.raises(ks.InputError, match="reflection"):
        ks.Diffusion("-x", 1, lower=0).compile("survival", scheme="reflection").run(1, 1, paths=0)
