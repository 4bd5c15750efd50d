"""Changing the question, and withdrawing points."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import SQUARE, ran, rand, run, square_study, total

from torchmivor import Choice, Integer, StorageError, Study

X = rand(20, 2)
BEAM = {"stress": X.sum(1), "sag": X[:, 0], "mass": X[:, 1]}


def told(y=BEAM["stress"], **options):
    study = square_study(**{"strategy": "mipt"} | options)
    study.tell(X, y)
    return study


def beam(region="stress > 1.5 or sag > 0.9", **options):
    return told(BEAM, limit=None, region=region, **options)


@pytest.mark.parametrize(
    ("change", "share"),
    [
        ({"limit": 1.2}, 0.32),
        ({"target": "below"}, 0.875),
        ({"bounds": {"a": (0.5, 1)}}, 0.25),
        ({"bounds": torch.tensor([[0.5, 0.5], [1, 1]])}, 0.5),
        ({"bounds": {"a": 0.75}}, None),
        ({"bounds": dict.fromkeys("ab", stats.norm(0.5, 0.1)), "limit": 1.2}, 0.07865),
        ({"region": "0.5 < y < 1.5"}, 0.75),
        ({"region": "stress > 1.5 and a > b", "output": "stress"}, 0.0625),
        ({"constraint": "a + b >= 1"}, 0.25),
        (
            {"bounds": dict.fromkeys("ab", stats.norm(0.5, 0.1)), "limit": 1.2}
            | {"correlation": {("a", "b"): 0.5}},
            0.1241,
        ),
    ],
)
def test_a_revised_study_answers_from_its_old_runs_and_goes_on(tmp_path, change, share):
    study = told(path=tmp_path / "s.db")
    assert study.estimate().value == pytest.approx(0.125, rel=0.03)
    study.revise(**change)
    for revised in (study, Study.load(tmp_path / "s.db", device="cpu")):
        assert torch.equal(revised.X, X)
        assert torch.equal(revised.y.flatten(), X.sum(1))
    assert share is None or revised.estimate().value == pytest.approx(share, rel=0.03)
    assert run(study, budget=22).n_failed == 0
    assert study._space.first_outside(study.X[20:].cpu()) is None


def test_the_file_then_holds_the_new_settings_alone(tmp_path):
    path = tmp_path / "s.db"
    told(path=path).revise(region="y > 1.2 or failed")
    assert len(square_study(limit=None, region="y>1.20 or failed", strategy="mipt", path=path).y)
    with pytest.raises(StorageError, match=r"limit is absent in the file.*revise"):
        square_study(strategy="mipt", path=path)


def test_done_and_failed_follow_the_outputs_that_are_needed():
    study = beam("stress > 1.5")
    study.tell([[0.1, 0.1], [0.2, 0.2]], {"stress": [0.2, math.nan], "sag": [math.inf, 0.2]})
    study.tell([0.3, 0.3], {"stress": 0.6})
    assert [run.status for run in study.runs[20:]] == ["done", "failed", "done"]
    study.revise(region="sag > 0.9 or failed")
    assert [(run.status, run.y) for run in study.runs[20:]] == [
        ("failed", None),
        ("done", 0.2),
        ("done", None),  # it was never asked for its sag, which is no failure
    ]
    assert not study.classify([0.3, 0.3]).item()
    study.tell([0.3, 0.3], {"sag": 0.3})
    assert [run.outputs for run in study.runs[22:]] == [{"stress": 0.6, "sag": 0.3}]


def test_from_a_region_to_a_limit_and_back(tmp_path):
    study = beam(path=tmp_path / "s.db")
    before = study.runs
    study.revise(limit=0.25, target="below", output="mass")
    again = square_study(limit=0.25, target="below", strategy="mipt", path=tmp_path / "s.db")
    assert torch.equal(again.y, X[:, 1])
    assert again.estimate().value == pytest.approx(0.25, rel=0.02)
    study.revise(region="stress > 1.5 or sag > 0.9")
    assert study.runs == before


@pytest.mark.parametrize(
    ("make", "change", "message"),
    [
        (beam, {"region": "mas > 1"}, r"no run has stored 'mas' \(did you mean 'mass'"),
        (beam, {"limit": 1}, "output=.*stress, sag"),
        (beam, {"limit": 1, "output": "heat"}, "no run has stored 'heat'"),
        (beam, {"target": "below"}, "target goes with a limit"),
        (beam, {"strategy": "mivor"}, "needs one output and a limit"),
        (told, {"region": "stress > 1"}, "no run has stored 'stress'.*output="),
        (told, {"limit": 1, "region": "y > 1"}, "not both"),
        (told, {"bounds": {"aa": (0, 1)}}, "did you mean 'a'.*cannot add"),
        (told, {"bounds": {"a": Choice(["oak", "ash"])}}, "'a'.*names and numbers"),
        (told, {"constraint": "a > 2"}, "constraint"),
    ],
)
def test_a_refused_revision_changes_nothing(tmp_path, make, change, message):
    study = make(path=tmp_path / "s.db")
    before = (tmp_path / "s.db").read_bytes(), study.runs, study.region
    with pytest.raises(ValueError, match=message):
        study.revise(**change)
    assert ((tmp_path / "s.db").read_bytes(), study.runs, study.region) == before


def test_the_same_question_again_is_no_revision(tmp_path):
    study = beam(path=tmp_path / "s.db")
    before = (tmp_path / "s.db").read_bytes()
    study.revise(SQUARE, region="stress>1.5  or sag>.9", constraint=None)
    assert (tmp_path / "s.db").read_bytes() == before


def test_columns_and_names_keep_their_meaning_in_another_order(tmp_path):
    woods = ["oak", "ash", "elm"]
    study = Study({"wood": Choice(woods), "t": (0, 9)}, limit=1, path=tmp_path / "s.db")
    points = [{"wood": wood, "t": t} for wood, t in zip(woods, (1.0, 2.5, 3.0), strict=True)]
    study.tell(points, [0, 1, 2])
    study.revise({"t": Integer(0, 9), "wood": Choice(["elm", "fir", "oak"])})
    assert (study.names, study.X[[0, 2]].tolist()) == (("t", "wood"), [[1, 2], [3, 0]])
    study = Study(
        {"t": Integer(0, 9), "wood": Choice(["elm", "fir", "oak"])}, limit=1, path=tmp_path / "s.db"
    )
    study.revise({"wood": Choice(woods), "t": (0, 9)})
    assert study.X.tolist() == [[0, 1], [1, 2.5], [2, 3]]


def test_pending_points_outside_are_cancelled_but_their_results_are_still_taken():
    study = square_study(strategy="mipt")
    asked = study.ask(10)
    left, right = asked[asked[:, 0] <= 0.5], asked[asked[:, 0] > 0.5]
    at_work = next(run for run in study.runs if run.x == tuple(right[0].tolist()))
    study._dispatcher.amend(at_work, job="slurm:7")
    study.revise({"a": (0, 0.5)})
    assert sorted(run.x for run in study.runs) == sorted([*map(tuple, left.tolist()), at_work.x])
    study.tell(right, right.sum(1))
    assert [(run.number, run.step) for run in study.runs] == [(i + 1, "initial") for i in range(10)]
    assert torch.equal(study.X, right)
    with pytest.raises(ValueError, match=r"a = 0\.77 is outside"):
        study.tell([0.77, 0.77], 1.0)


def test_results_under_an_old_and_a_new_constant_are_not_mixed_up():
    study = Study({"a": (0, 1), "span": 4}, limit=1)
    old = study.ask()
    study.revise({"span": 5})
    new = study.ask()
    study.tell(old, 4.0)
    assert [(run.x, run.y) for run in study.runs] == [
        (tuple(old[0].tolist()), 4.0),
        (tuple(new[0].tolist()), None),
    ]


def test_another_opener_sees_a_revision(tmp_path):
    study = told(path=tmp_path / "s.db")
    asking, telling, wondering = (Study.load(tmp_path / "s.db", device="cpu") for _ in range(3))
    assert not wondering.classify([0.7, 0.7]).item()
    study.revise({"a": (0.6, 2)}, limit=1.2)
    assert wondering.classify([0.7, 0.7]).item()
    assert asking.ask(3)[:, 0].min() >= 0.6
    telling.tell([1.9, 0.5], 2.4)
    assert (telling.limit, len(telling.runs)) == (1.2, 24)


def test_no_revision_comes_between_a_run_and_its_result(tmp_path):
    def simulator(x):
        with pytest.raises(StorageError, match="being run"):
            Study.load(tmp_path / "s.db").revise(limit=1.0)
        return total(x)

    assert len(ran(1, simulator, path=tmp_path / "s.db").y) == 1


def test_a_stored_study_takes_on_the_settings_of_a_study_file(tmp_path):
    options = {"path": tmp_path / "s.db", "strategy": "mipt", "device": "cpu"}
    told(constraint="a < 2", **options)
    question = {"region": "stress > 1", "rename": {"y": "stress"}}
    study, changes = Study._revised(SQUARE, **question, **options)
    assert 'constraint was "a < 2" and is absent' in changes
    assert study.runs[0].outputs == {"stress": X[0].sum()}
    assert Study._revised(SQUARE, **question, **options)[1] == []
    with pytest.raises(ValueError, match=r"'b'.*add or remove"):
        Study._revised({"a": (0, 1)}, **question, **options)


def test_a_cancelled_point_costs_no_budget_and_its_number_is_not_used_again(tmp_path):
    study = square_study(strategy="mipt", path=tmp_path / "s.db")
    asked = study.ask(4)
    study.cancel(asked[[0, 2]].round(decimals=3))
    for view in (study, Study.load(tmp_path / "s.db", device="cpu")):
        assert [run.number for run in view.runs] == [2, 4]
    assert run(view, budget=12).n_runs == 12
    assert [run.number for run in view.runs] == [2, 4, *range(5, 15)]
    assert len(view.y) == 12
    assert torch.pdist(view.X).min() > 0.05


def test_only_pending_points_can_be_cancelled():
    study = ran(2)
    points, before = torch.cat([study.ask(), study.X[:1]]), study.runs
    with pytest.raises(ValueError, match="row 1: no run is pending"):
        study.cancel(points)
    assert study.runs == before


@pytest.mark.parametrize(("output", "numbers"), [(1.0, [1, 2]), (math.nan, [2, 3])])
def test_a_run_that_is_cancelled_under_way_keeps_a_result_but_not_a_failure(output, numbers):
    study = square_study()

    def simulator(x):
        if study.runs[0].number > 1 or len(study.runs) > 1:
            return 2.0
        study.cancel(x)
        return output

    run(study, simulator, budget=2)
    assert [run.number for run in study.runs if run.status == "done"] == numbers


@pytest.mark.parametrize("seed", range(3))
def test_no_sequence_of_calls_loses_a_result(tmp_path, seed):
    rng, results, pending = np.random.default_rng(seed), {}, []
    question = {"limit": None, "region": "u > 1", "strategy": "mipt", "n_candidates": 200}
    studies = [square_study(path=tmp_path / "s.db", **question) for _ in range(2)]
    for _ in range(40):
        study, action = studies[rng.integers(2)], rng.choice(["ask", "ask", "tell", "drop", "edit"])
        if action == "ask" or not pending:
            pending = list(dict.fromkeys([*pending, *map(tuple, study.ask(2).tolist())]))
        elif action == "tell":
            x = pending.pop(rng.integers(len(pending)))
            results[x] = {"u": x[0], "v": rng.choice([x[1], math.inf])}
            study.tell(x, results[x])
        elif action == "drop":
            x = pending.pop()
            if x in [run.x for run in Study.load(tmp_path / "s.db").runs if not run.outputs]:
                study.cancel(x)
        elif results:
            low = rng.uniform(0, 0.5)
            study.revise({"a": (low, low + 0.5)}, region=str(rng.choice(["u > 1", "v > u"])))
    final = Study.load(tmp_path / "s.db")
    settled = [run for run in final.runs if run.status != "pending"]
    assert {run.x: run.outputs for run in settled} == results
    for one in settled:
        finite = all(math.isfinite(one.outputs[name]) for name in final.outputs)
        assert one.status == ("done" if finite else "failed")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"region": "mass > 0.5", "output": "mass"}, "'mass', which would be lost"),
        ({"region": "mass > 0.5", "output": "a"}, "no input has"),
        ({"region": "y > 0.5", "output": "stress"}, "no run has stored 'y'"),
        ({"correlation_kind": "spearman"}, "goes with a correlation"),
    ],
)
def test_a_revision_loses_no_output_and_ignores_no_argument(change, message):
    study = told({"y": BEAM["stress"], "mass": BEAM["mass"]})
    before = study.runs
    with pytest.raises(ValueError, match=message):
        study.revise(**change)
    assert study.runs == before


@pytest.mark.parametrize(
    ("region", "limit"),
    [
        ("sag <= 0.1", "sag <= 0.2"),
        ("1 - sag > 0.9 or stress > 1.5", "sag <= 0.2"),
        ("not sag < 0.1", "sag >= 0.2"),
        ("0.1 < sag < 0.3", "sag >= 0.2"),
    ],
)
def test_a_limit_that_follows_a_region_keeps_class_1_on_its_side(region, limit):
    study = beam(region)
    study.revise(limit=0.2, output="sag")
    assert study.region == limit
