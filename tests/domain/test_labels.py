"""A label or a mask on points or outputs is honoured or refused, and never dropped."""

import dataclasses
import math
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch
from support import SQUARE

from torchmivor._domain.inputs import Choice
from torchmivor._domain.results import UnnamedOutputs, read_outputs
from torchmivor._domain.space import Space

POINTS = [[0.1, 0.2], [0.3, 0.4]]
TABLE = pd.DataFrame(POINTS, columns=["a", "b"])
Swapped = namedtuple("Swapped", "b a")
Record = dataclasses.make_dataclass("Record", ["b", "a"])
NAN = math.nan


@pytest.mark.parametrize(
    "X",
    [
        TABLE[["b", "a"]],
        TABLE[["b", "a"]].assign(note="text"),
        TABLE[["b", "a"]].astype("Float64"),
        TABLE[["b", "a"]].rename(columns=" {} ".format),
        TABLE[["b", "a"]].set_axis(pd.MultiIndex.from_arrays([["b", "a"], ["mm", "N"]]), axis=1),
        TABLE[["b", "a"]].T,
        TABLE.set_index("b"),
        TABLE[["b", "a"]].to_records(index=False),
        list(TABLE[["b", "a"]].to_records(index=False)),
        TABLE[["b", "a"]].to_dict("records"),
        list(TABLE[["b", "a"]].itertuples()),
        [row for _, row in TABLE[["b", "a"]].iterrows()],
        {"b": torch.tensor([0.2, 0.4], dtype=torch.float64), "a": np.array([[0.1], [0.3]])},
        [Swapped(0.2, 0.1), Record(0.4, 0.3)],
        [{"b": 0.2, "a": 0.1}, [0.3, 0.4]],
        pd.DataFrame(POINTS),
        pd.DataFrame(POINTS, columns=["p", "q"]),
        pd.DataFrame(POINTS, columns=["a", "width"]),
    ],
)
def test_points_in_every_form(X):
    assert Space(SQUARE).check(X).tolist() == POINTS


def test_single_points_columns_constants_and_names():
    for point in (TABLE.loc[0, ["b", "a"]], Swapped(0.2, 0.1), pd.Series(POINTS[0])):
        assert Space(SQUARE).check(point).tolist() == POINTS[:1]
    assert Space({"a": (0, 1)}).check(TABLE["a"]).tolist() == [[0.1], [0.3]]
    space = Space({"m": Choice(["x", "y"]), "k": 0.3, "p": Choice([0.1, 0.7])})
    exact = [[1, 0.3, 0.1], [0, 0.3, 0.1]]
    for X in (
        {"m": ["y", "x"], "p": 0.1},
        pd.DataFrame({"p": [0.1, 0.1], "m": pd.Categorical(["y", "x"])}),
        [["y", 0.3, 0.1], ["x", 0.3, 0.1]],
        torch.tensor(exact, dtype=torch.float32),
    ):
        assert space.check(X).tolist() == exact


def test_names_that_look_like_numbers():
    space = Space({"steel": Choice(["316", "304"]), "grade": Choice(["1", "2"])})
    assert space.check({"steel": 304, "grade": "1"}).tolist() == [[1, 0]]
    assert space.parse_cell("grade", 1.0) == 0
    with pytest.raises(ValueError, match="a name or an index"):
        space.check({"steel": 304, "grade": 1})


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pd.DataFrame(POINTS, columns=["width", "a"]), "'b' is missing"),
        (pd.DataFrame(POINTS, columns=["B", "A"]), "is 'A' meant"),
        (TABLE[["a"]], "'b' is missing"),
        (TABLE[["a", "b", "a"]], "more than one column named 'a'"),
        ({"a": 0.1, "bb": 0.2}, "is 'bb' meant"),
        ([{"a": 0.1, "b": 0.2}, {"a": 0.1}], "row 1: 'b' is missing"),
        ({"a": [0.1, 0.2], "b": [0.1]}, "one for each point"),
        ({"a": TABLE["a"], "b": TABLE["b"][::-1]}, "different index labels"),
        ({"a": "0.1", "b": 0.2}, "'a' it holds text"),
        (np.ma.masked_equal(POINTS, 0.4), "row 1: b = nan"),
        (list(np.ma.masked_equal(POINTS, 0.4)), "row 1: b = nan"),
    ],
)
def test_points_that_are_refused(X, message):
    with pytest.raises(ValueError, match=message):
        Space(SQUARE).check(X)


def same(rows, expected):
    return rows == [pytest.approx(row, nan_ok=True) for row in expected]


@pytest.mark.parametrize(
    "y",
    [
        [1, None],
        [1, np.ma.masked],
        [torch.tensor(1.0), NAN],
        np.ma.masked_equal([[1], [-9999]], -9999),
        pd.Series([1, pd.NA], dtype="Int64"),
        pd.Series([1, None], index=["first", "second"], name="stress"),
        pd.DataFrame({"stress": [1, None]}),
        {"y": np.ma.masked_equal([1, -9999], -9999)},
        [{"y": 1}, None],
        [{"y": True}, {"y": np.ma.masked}],
    ],
)
def test_one_output_in_every_form(y):
    assert same(read_outputs(y, 2, ["y"]), [{"y": 1}, {"y": NAN}])


@pytest.mark.filterwarnings("ignore:.*prototype stage")
def test_a_masked_tensor():
    y = torch.masked.masked_tensor(torch.tensor([1.0, -9999]), torch.tensor([True, False]))
    assert same(read_outputs(y, 2, ["y"]), [{"y": 1}, {"y": NAN}])


@pytest.mark.parametrize(
    "y",
    [
        [[1, 2], [NAN, math.inf]],
        np.ma.masked_equal([[1, 2], [0, math.inf]], 0),
        pd.DataFrame([[1, 2], [None, math.inf]]),
        pd.DataFrame({"b": [2, math.inf], "a": [1, None]}),
        pd.DataFrame({("b", "mm"): [2, math.inf], ("a", "N"): [1, None]}),
        pd.DataFrame({"b": [2, math.inf], "a": [1, None]}).T,
        {"b": torch.tensor([2, math.inf]), "a": [1, None]},
        [Swapped(2, 1), pd.Series({"b": math.inf, "a": None})],
        [Record(2, 1), (None, math.inf)],
    ],
)
def test_several_outputs_in_every_form(y):
    assert same(read_outputs(y, 2, ["a", "b"]), [{"a": 1, "b": 2}, {"a": NAN, "b": math.inf}])


def test_further_names_are_kept_and_absent_ones_stay_absent():
    with pytest.warns(UserWarning, match="'log' is not stored"):
        rows = read_outputs({"a": 1, "mass": 3, "log": "converged"}, 1, ["a", "b"])
    assert rows == [{"a": 1, "mass": 3}]
    assert read_outputs(pd.DataFrame({"strain": [1]}), 1, ["stress"]) == [{"strain": 1}]


def test_what_a_simulator_returns_is_kept_if_it_can_be():
    assert read_outputs("3.5", 1, ["y"], returned=True) == [{"y": 3.5}]
    rows = read_outputs({"a": "diverged", "b": 2}, 1, ["a", "b"], returned=True)
    assert same(rows, [{"a": NAN, "b": 2}])
    assert same(read_outputs(NAN, 1, ["a", "b"], returned=True), [{"a": NAN, "b": NAN}])
    with pytest.raises(UnnamedOutputs, match="region") as caught:
        read_outputs((1, 2), 1, ["y"], returned=True)
    assert caught.value.rows == [{"y1": 1, "y2": 2}]
    with pytest.raises(ValueError, match="return a mapping"):
        read_outputs((torch.ones(2), torch.zeros(2)), 2, ["a", "b"], returned=True)


def test_a_table_on_its_side_may_leave_out_constants():
    assert Space(SQUARE | {"c": 3}).check(TABLE[["b", "a"]].T)[:, :2].tolist() == POINTS


def test_a_sparse_tensor_is_read():
    X = torch.tensor(POINTS, dtype=torch.float64).to_sparse()
    assert Space(SQUARE).check(X).tolist() == POINTS


def test_the_row_labels_of_x_and_y_must_not_disagree():
    y = pd.Series([1.0, 2.0])
    assert read_outputs(y[::-1], 2, ["y"], X=TABLE[::-1]) == [{"y": 2}, {"y": 1}]
    assert read_outputs(y, 2, ["y"], X=TABLE.set_axis([4, 7])) == [{"y": 1}, {"y": 2}]
    for given in (y[::-1], {"y": y[::-1]}):
        with pytest.raises(ValueError, match="different index labels"):
            read_outputs(given, 2, ["y"], X=TABLE)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1, 2], r"2 values \(a, b\)"),
        ({"a": [1, 2, 3], "b": [1, 2]}, "'a' must be 2 numbers"),
        ({"a": ["1", "2"], "b": [1, 2]}, "holds text"),
        ([[1, 2], [1j, 2]], "complex"),
        ({0: 1, 1: 2}, "names of outputs"),
        (TABLE[["a", "b", "a"]], "more than one column"),
    ],
)
def test_outputs_that_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        read_outputs(y, 2, ["a", "b"])


def test_numbered_outputs_of_a_simulator_keep_their_places():
    assert read_outputs((1, 2), 1, ["y2", "y1"], returned=True) == [{"y1": 1, "y2": 2}]
    assert read_outputs([[1, 2]], 1, ["y2", "y1"]) == [{"y2": 1, "y1": 2}]
