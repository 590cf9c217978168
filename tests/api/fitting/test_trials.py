"""Trials are read as they were meant, or refused by their row and cause."""

import numpy as np
import pytest
from wiener_trials import MODEL

import killedsde as ks

TIMES = [0.5, 0.7, 0.9]


def trials(time=TIMES, side=None, **more):
    return MODEL.likelihood(time, side, **{"x0": 0} | more).trials


@pytest.mark.parametrize(
    "side",
    [
        ["upper", "lower", " Upper"],
        [True, False, np.True_],
        [1, 0, 1],
        (1.0, -1.0, 1.0),
        np.array([1, -1, 1], np.int8),
        np.array([True, False, True]),
        np.array([b"upper", b"lower", b"upper"]),
    ],
)
def test_every_code_of_sides_means_the_same(side):
    assert trials(side=side).side.tolist() == [1, -1, 1]


def test_none_means_either_side_and_a_censored_trial_has_none():
    assert trials().side.tolist() == [0, 0, 0]
    assert trials(side=["upper", None, "lower"]).side.tolist() == [1, 0, -1]
    assert trials(side=[1, 0, -1], censored=[0, 1, 0]).side.tolist() == [1, 0, -1]
    assert trials(side=[1, np.nan, 0], censored=[False, True, False]).side.tolist() == [1, 0, -1]


@pytest.mark.parametrize(
    "given, message",
    [
        ({"side": [1, 2, 1]}, "row 1.* side is 2"),
        ({"side": [1, 0, -1]}, "row 1.* is 0, and others are -1"),
        ({"side": ["upper", 1, "lower"]}, "row 1.* same pair"),
        ({"side": [True, False, -1]}, "row 2.* same pair"),
        ({"side": ["left", "right", "left"]}, "row 0.* 'left'"),
        ({"side": [1, 0, np.nan]}, "row 2.* side has a missing value"),
        ({"side": [1, 0]}, "3 times, but side has 2"),
        ({"time": [0.5, np.nan, None]}, "row 1.* time has a missing value.* first of 2"),
        ({"time": np.ma.array(TIMES, mask=[0, 0, 1])}, "row 2.* missing"),
        ({"time": [0.5, -0.7, 0.9]}, "row 1.* negative"),
        ({"time": [0.5, np.inf, 0.9]}, "row 1.* infinite"),
        ({"time": ["0,5", "0,7", "0,9"]}, "row 0.* '0,5', which is not a number"),
        ({"time": np.array([500, 700, 900], "m8[ms]")}, "durations"),
        ({"time": [True, False, True], "side": TIMES}, "times come first"),
        ({"time": []}, "no trials"),
        ({"time": [TIMES]}, "one value for each trial"),
        ({"time": [500, 700, 900], "lapse": 0.02, "longest": 2}, "milliseconds"),
        ({"censored": [0, 2, 0]}, "row 1.* true or false"),
        ({"conditions": {"v": [1, np.nan, 2]}}, "row 1.* condition 'v' has a missing value"),
        ({"conditions": {"v": ["easy", "hard", "easy"]}}, "use by"),
        ({"conditions": [1, 2, 3]}, "data frame, or a mapping"),
        ({"conditions": {"level": ["a", None, "b"]}, "by": {"v": "level"}}, "row 1.* missing"),
        ({"conditions": {"level": "a"}, "by": {"v": "levl"}}, "Did you mean 'level'"),
        ({"conditions": {"level": "a"}, "by": {"w": "level"}}, "'w' is in no formula"),
        ({"lapse": 2}, "share of the trials"),
        ({"delay": TIMES}, "put that in conditions"),
        ({"x0": "x + 1"}, "not in the state"),
    ],
)
def test_bad_trials_are_refused_by_cause(given, message):
    with pytest.raises(ks.InputError, match=message):
        trials(**given)


def test_labels_name_the_parameters():
    conditions = {"level": ["hard", "easy", "hard"], "dose": [10, 2.0, 2], "unused": [None, None, None]}
    likelihood = MODEL.likelihood(TIMES, x0=0, conditions=conditions, by={"v": ["level", "dose"], "a": "dose"})
    assert likelihood.parameters == ("v[easy,2]", "v[hard,2]", "v[hard,10]", "a[2]", "a[10]")


def test_labels_that_may_be_one_are_pointed_out():
    with pytest.warns(UserWarning, match="both 'Easy' and 'easy'"):
        trials(conditions={"level": ["easy", "Easy", "hard"]}, by={"v": "level"})


def test_the_trials_are_copied():
    times = np.array(TIMES)
    kept = trials(times)
    times[0] = 9
    assert kept.time.tolist() == TIMES


def test_a_structured_array_is_a_frame():
    rows = np.array([(0.5, 1.0), (0.7, 2.0)], [("rt", float), ("v", float)])
    assert trials(rows["rt"], conditions=rows).conditions["v"].tolist() == [1, 2]


def test_a_data_frame_works_as_it_is():
    pd = pytest.importorskip("pandas")
    columns = {"rt": pd.array(TIMES, "Float64"), "right": pd.array([True, False, True], "boolean"), "v": [3, 1, 2]}
    frame = pd.DataFrame(columns | {"level": pd.Categorical(["b", "a", "b"]), "notes": None}, index=[7, 3, 5])
    found = trials(frame.rt, frame.right, conditions=frame, by={"a": "level"})
    assert found.time.tolist() == TIMES and found.side.tolist() == [1, -1, 1]
    assert found.conditions["v"].tolist() == [3, 1, 2] and found.labels["level"].tolist() == ["b", "a", "b"]

    with pytest.raises(ks.InputError, match="same index in different orders"):
        trials(frame.rt, conditions=frame.sort_values("v"))
    with pytest.raises(ks.InputError, match="side has a missing value"):
        trials(frame.rt, pd.Series([True, None, False], frame.index))
    frame.loc[3, "rt"] = pd.NA
    with pytest.raises(ks.InputError, match=r"row 1, counting from 0 \(index 3\): time has a missing value"):
        trials(frame.rt)
