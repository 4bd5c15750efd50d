"""What release 0.1.0 stored opens whole, and goes on."""

import json
import shutil

import pytest
import torch
from release.programs import CASES, DATA, PROBES, Alternating, models, plain_runs

from torchmivor import StorageError, Study
from torchmivor.strategies import MiVor, Straddle

STUDIES = json.loads((DATA / "studies.json").read_text(encoding="utf-8"))


@pytest.fixture
def stored(tmp_path):
    return lambda name: shutil.copy(DATA / f"{name}.db", tmp_path / f"{name}.db")


@pytest.mark.parametrize("name", CASES)
def test_a_study_opens_whole_and_reading_leaves_it_alone(name, stored):
    path, case, released = stored(name), CASES[name], STUDIES[name]
    done = [run for run in released["runs"] if run["status"] == "done"]
    for study in (case.open(path), Study.load(path, device="cpu")):
        assert plain_runs(study) == released["runs"]
        assert list(study.names) == released["status"]["inputs"]
        assert (study.limit, study.target) == (case.options["limit"], released["status"]["target"])
        assert study.X.tolist() == [run["x"] for run in done]
        assert study.y.tolist() == [run["y"] for run in done]
    if done:
        margin = (study.y - study.limit) * (1 if study.target == "above" else -1)
        clear = margin.abs() > 0.1
        assert torch.equal(study.classify(study.X)[clear], margin[clear] > 0)
    assert path.read_bytes() == (DATA / path.name).read_bytes()


@pytest.mark.parametrize("name", CASES)
def test_a_study_runs_on(name, stored):
    path, case, before = stored(name), CASES[name], STUDIES[name]["runs"]
    evaluated = []

    def simulator(x):
        evaluated.append(x.tolist())
        return case.simulator(x)

    result = case.open(path).run(simulator, budget=len(before) + 2, progress=False)
    assert (result.stop_reason, result.n_runs) == ("budget", len(before) + 2)
    after = plain_runs(Study.load(path))
    pending = [run for run in before if run["status"] == "pending"]
    assert evaluated == [run["x"] for run in pending + after[-2:]]
    assert not {tuple(run["x"]) for run in after[-2:]} & {tuple(run["x"]) for run in before}
    for old, new in zip(before, after, strict=False):
        kept = ["number", "x", "step", "asked"] if old in pending else old
        assert [new[key] for key in kept] == [old[key] for key in kept]
    assert "pending" not in [run["status"] for run in after]


def test_the_stored_studies_hold_every_kind_of_run():
    runs = [run for name in CASES for run in STUDIES[name]["runs"]]
    assert {run["status"] for run in runs} == {"done", "failed", "pending"}
    assert {run["status"] for run in runs if run["step"] == "told"} == {"done", "failed"}
    assert any(run["x"] != run["asked"] for run in runs)


def test_pending_points_are_asked_first_and_can_be_told(stored):
    path = stored("half-designed")
    study = Study.load(path)
    X = study.ask(2)
    assert X.tolist() == [run["x"] for run in STUDIES["half-designed"]["runs"][3:]]
    study.tell(X, X.sum(1))
    assert [run.status for run in Study.load(path).runs] == ["done"] * 5


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("options", {"strategy": MiVor()}),
        ("options", {"n_initial": 7}),
        ("options", {"n_candidates": 501}),
        ("noisy", {"strategy": Straddle()}),
        ("noisy", {"noise": False}),
        ("noisy", {"kernel": "matern52-radial"}),
        ("every-kind", {"seed": 0}),
        ("every-kind", {"target": "above"}),
        ("default", {"limit": 1.0}),
    ],
)
def test_settings_were_kept_so_others_are_refused(name, change, stored):
    with pytest.raises(StorageError, match=next(iter(change))):
        CASES[name].open(stored(name), **change)


def test_a_users_strategy_finds_its_memory(stored):
    study = Study.load(stored("own-strategy"), strategy=Alternating())
    study.run(sum, budget=11, progress=False)
    assert [run.step for run in study.runs[6:]] == [f"turn {turn}" for turn in range(1, 6)]


def test_a_saved_state_dict_gives_the_same_model(stored):
    saved = torch.load(DATA / "models.pt", weights_only=True)
    built = models() | {"study": Study.load(stored("options"), device="cpu").model}
    assert built.keys() == saved.keys()
    for name, model in built.items():
        model.lengthscale = 0.01
        model.load_state_dict(saved[name]["state"])
        torch.testing.assert_close(
            model.predict(PROBES), saved[name]["moments"], rtol=1e-4, atol=1e-6, msg=name
        )
