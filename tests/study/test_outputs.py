"""Several outputs: what `tell` accepts, and what is kept of a run."""

import dataclasses
import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from support import SQUARE, rand, run, square_study

from torchmivor import Choice, Study
from torchmivor._record.results import Result
from torchmivor.strategies import Strategy

REGION = "stress > 1.5 or sag > 0.9"
X = rand(3, 2)
STRESS, SAG = X.sum(1), X[:, 0]
Y = torch.stack([STRESS, SAG], 1)
TABLE = pd.DataFrame({"sag": SAG, "b": X[:, 1], "stress": STRESS, "a": X[:, 0]}, index=[7, 3, 5])


def region_study(**options):
    return square_study(**{"limit": None, "region": REGION, "strategy": "mipt"} | options)


def beam(x):
    return {"stress": x[0] + x[1], "sag": x[0], "mass": 2 * x[1]}


@pytest.mark.parametrize(
    "arguments",
    [
        (X, Y),
        (X.tolist(), Y.tolist()),
        (X, {"sag": SAG, "stress": STRESS.numpy()}),
        (X, TABLE[["sag", "stress"]].to_dict("records")),
        (X, TABLE[["sag", "stress"]]),
        (TABLE, TABLE),
        (TABLE,),
        (TABLE.to_dict("records"),),
        (TABLE.to_dict("list"),),
        (TABLE, Y),
        (TABLE.T,),
        (TABLE.set_axis(pd.MultiIndex.from_product([TABLE.columns, ["mm"]]), axis=1),),
        (X, TABLE.round({"a": 2, "b": 2})),
        (X, TABLE.set_index(["a", "b"])),
        (X, TABLE.assign(a=None).to_dict("records")),
        (TABLE, TABLE[["stress"]]),
        (TABLE.assign(stress=math.nan, sag=None), Y),
    ],
)
def test_every_form_of_tell_records_the_same(arguments):
    study = region_study()
    study.tell(*arguments)
    assert study.outputs == ("stress", "sag")
    assert torch.equal(study.X, X)
    assert torch.equal(study.y, Y)
    assert [set(run.outputs) for run in study.runs] == [{"stress", "sag"}] * 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, {"stres": STRESS, "sag": SAG}), r"'stress' \(did you mean 'stres'"),
        ((X, {"stress": STRESS}), "needs 'sag'.*NaN"),
        ((X, STRESS), "2 values"),
        ((TABLE, Y.flip(1)), "in X but .* in y"),
        ((TABLE, TABLE.sort_index()), "index"),
        ((TABLE[["a", "b"]], {"stress": TABLE.stress.sort_index(), "sag": TABLE.sag}), "index"),
        ((X,), "tell needs y"),
        ((X, TABLE[::-1]), "row 0: the point is .* in X but .* in y"),
        ((X, TABLE[::-1].drop(columns="b").to_dict("records")), "in X but .* in y"),
        ((X, TABLE[::-1].set_index(["a", "b"])), "in X but .* in y"),
        (({"a": TABLE.a, "b": TABLE.b}, TABLE[["stress", "sag"]].sort_index()), "index"),
        ((X, TABLE[["a", "b"]]), "no output"),
        ((pd.concat([TABLE, 2 * TABLE.sag], axis=1),), "more than one column named 'sag'"),
        ((TABLE[["b", "a"]].add_suffix(" [mm]"), Y), r"is 'a \[mm\]' meant"),
    ],
)
def test_a_label_is_never_dropped(arguments, message):
    study = region_study()
    with pytest.raises((ValueError, TypeError), match=message):
        study.tell(*arguments)
    assert study.runs == ()


def test_a_limit_keeps_its_shapes_and_a_region_has_a_column_for_each_output():
    limit, one, two = square_study(), region_study(region="stress > 1.5"), region_study()
    assert (limit.y.shape, one.y.shape, two.y.shape) == ((0,), (0, 1), (0, 2))
    limit.tell(X, STRESS), one.tell(X, STRESS), two.tell(X, Y)
    for study, y in ((limit, STRESS), (one, Y[:, :1]), (two, Y)):
        mean, variance = study.predict(X)
        torch.testing.assert_close(mean, y, atol=1e-3, rtol=0)
        assert variance.shape == study.y.shape == y.shape
    assert [study.runs[0].y for study in (limit, one, two)] == [STRESS[0], STRESS[0], None]
    assert (two.limit, two.target, two.region, limit.region) == (None, None, REGION, "y >= 1.5")


def test_the_inputs_that_results_repeat_are_checked_with_a_limit_and_with_names():
    study = Study({"a": (0, 1), "weld": Choice(["fillet", "butt"])}, limit=1)
    table = pd.DataFrame({"a": 0.5, "weld": ["fillet", "butt"], "y": [1.0, 2.0]})
    points = [[0.5, "fillet"], [0.5, "butt"]]
    for y in (table[::-1], table[::-1].set_index("weld").y, {"a": [0.5, 0.5]}):
        with pytest.raises(ValueError, match=r"in X but|no output"):
            study.tell(points, y)
    study.tell(points, table)
    study.tell([0.25, "butt"], pd.DataFrame({"a": [3.0]}))  # a lone column, whatever its name
    assert study.y.tolist() == [1, 2, 3]


def test_an_output_of_the_wrong_shape_costs_no_other_output():
    study = region_study()
    with (
        pytest.warns(UserWarning, match="'sag' is not stored"),
        pytest.raises(RuntimeError, match="no sag"),
    ):
        run(study, lambda x: {"stress": 1.0, "sag": x}, budget=1)
    assert [run.outputs for run in study.runs] == [{"stress": 1.0}]


def test_a_region_that_has_no_value_at_some_runs_is_warned_of():
    study = region_study(region="sqrt(s) < 0.3")
    study.tell([[0.1, 0.1], [0.4, 0.9], [0.9, 0.5]], [0.3, -0.1, 0.4])
    with pytest.warns(UserWarning, match="no value at 1 of 3 runs, first at run 2"):
        study.estimate()


def test_an_input_may_be_called_y():
    study, table = Study({"x": (0, 1), "y": (0, 1)}, limit=1), pd.DataFrame({"y": [0.2], "x": 0.1})
    with pytest.raises(ValueError, match="input or the output"):
        study.tell(table, table.assign(result=3.0))
    study.tell(table, [3.0])
    assert (study.X.tolist(), study.y.tolist()) == ([[0.1, 0.2]], [3.0])


def test_all_that_a_run_gave_is_stored(tmp_path):
    study = region_study(path=tmp_path / "s.db")
    given = [
        {"stress": 1.0, "sag": 2.0, "mass": math.nan},
        {"stress": -math.inf, "sag": 0.5},
        {"stress": 3.0, "sag": math.nan, "mass": math.inf},
    ]
    study.tell(X, given)
    for runs in (Study.load(tmp_path / "s.db").runs, pickle.loads(pickle.dumps(study.runs))):
        np.testing.assert_equal([dict(run.outputs) for run in runs], given)
        assert [run.reason for run in runs] == [None, "stress was -inf", "sag was nan"]
        assert runs == study.runs
        assert set(runs) == set(study.runs)
    assert json.loads(json.dumps(dataclasses.asdict(study.runs[0])))["outputs"]["sag"] == 2.0
    with pytest.raises(TypeError, match="read-only"):
        study.runs[0].outputs["sag"] = 0.0


def test_a_result_that_adds_to_a_run_completes_it():
    study = region_study()
    study.tell(X, {"stress": STRESS, "sag": [SAG[0], math.nan, math.nan]})
    study.tell(X, {"stress": STRESS, "sag": [SAG[0], SAG[1], math.inf], "mass": [4, 5, 6]})
    assert [run.status for run in study.runs] == ["done", "done", "failed"]
    assert [run.outputs["mass"] for run in study.runs] == [4, 5, 6]
    assert study.runs[2].reason == "sag was inf"


def test_a_table_told_twice_adds_nothing_and_corrects_only_on_request():
    study, x = region_study(), (0.25, 0.5)
    first, second = ([Result(x, {"stress": 1, "sag": 2, "seconds": t})] for t in (30, 40))
    assert len(study._tell(first, skip_known=True)) == 1
    assert study._tell(first + second, skip_known=True) == []
    study._tell(second, skip_known=True, replace=True)
    assert [run.outputs["seconds"] for run in study.runs] == [40]


def test_a_conflict_in_any_output_is_named():
    study = region_study()
    study.tell([0.25, 0.5], [1, 2])
    with pytest.warns(RuntimeWarning, match="'a': 0.25, 'b': 0.5"):
        study.tell([0.25, 0.5], [1, 3])


def test_a_misspelt_output_costs_one_run_which_is_kept():
    study = region_study(region="stres > 1.5 or sag > 0.9")
    with pytest.raises(ValueError, match=r"'stres' \(did you mean 'stress'"):
        run(study, beam, budget=9)
    assert [run.outputs for run in study.runs] == [beam(study.runs[0].x)]
    study.revise(region=REGION)
    assert run(study, beam, budget=3).n_failed == 0


@pytest.mark.parametrize(
    ("simulator", "region"),
    [(lambda x: (x[0] + x[1], x[0]), "y1 > 1.5 or y2 > 0.9"), (beam, REGION)],
)
def test_two_numbers_for_one_limit_cost_one_run_which_is_kept(simulator, region):
    study = square_study(strategy="mipt")
    with pytest.raises(ValueError, match="region"):
        run(study, simulator, budget=12)
    ((a, b),) = [run.x for run in study.runs]
    study.revise(region=region)
    assert study.y.tolist() == [[a + b, a]]


def test_a_strategy_of_ones_own_may_work_with_a_region():
    class Remote(Strategy):
        def propose(self, state):
            return state.best(state.model.predict(state.pool.points)[1], "remote")

    study = region_study(strategy=Remote(), n_initial=4)
    run(study, beam, budget=5)
    assert study.runs[-1].step == "remote"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a limit.*or a region"),
        ({"limit": 1, "region": "s > 1"}, "not both"),
        ({"region": "s > 1", "target": "below"}, "target goes with a limit"),
        ({"region": " or ".join(f"s{i} > 1" for i in range(21))}, "20 outputs"),
        *(
            ({"region": "s > 1", "strategy": name}, rf"'{name}'.*mivor\+, mipt, u, straddle")
            for name in ("mivor", "eigf", "mepe")
        ),
    ],
)
def test_bad_questions_are_refused_before_a_file_is_made(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        Study(SQUARE, path=tmp_path / "s.db", **options)
    assert list(tmp_path.iterdir()) == []


def test_runs_that_fail_leave_a_share_unknown_and_a_warning_gives_its_size():
    def half(x):
        return math.nan if x[0] > 0.5 else x[0]

    grid = torch.cartesian_prod(*[(torch.arange(8) + 0.5) / 8] * 2)
    silent, warned = region_study(region="y >= 0.3 or failed"), square_study(limit=0.3)
    for study in (silent, warned):
        study.tell(grid, [half(x) for x in grid.tolist()])
    assert silent.estimate().value == pytest.approx(0.7, abs=0.02)
    with pytest.warns(UserWarning, match=r"runs fail in (4[5-9]|5[0-5]).* %.*or failed"):
        found = warned.estimate()
    assert found.lower < 0.22 < 0.68 < found.upper


def test_nothing_is_run_outside_a_constraint_and_shares_are_of_the_rest():
    study = square_study(limit=0.5, constraint="a + b <= 1", strategy="mipt")
    run(study, lambda x: x[0], budget=14)
    assert study.X.sum(1).max() <= 1
    assert study.estimate().value == pytest.approx(0.25, rel=0.02)
    assert study.classify([[0.8, 0.1], [0.8, 0.9]], confidence=0.9).tolist() == [True, False]
