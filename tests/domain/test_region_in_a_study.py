"""A misspelt name in a region is found by the first run, whatever form its result has."""

import pytest

from torchmivor import Study


@pytest.mark.parametrize(
    ("region", "simulator", "meant"),
    [
        ("stres > strength", lambda x: {"stress": 0.25}, "stress"),
        ("stress > strenght", lambda x: {"stress": 0.25}, "strength"),
        ("stress > strenght", lambda x: 0.25, "strength"),
        ("stress > strenght or failed", lambda x: 0.25, "strength"),
    ],
)
def test_a_misspelt_name_costs_one_run_and_keeps_it(region, simulator, meant):
    study = Study({"strength": (0, 1)}, region=region, strategy="mipt", n_candidates=100)
    with pytest.raises(ValueError, match=f"did you mean '{meant}'"):
        study.run(simulator, budget=6, progress=False)
    assert [list(run.outputs.values()) for run in study.runs] == [[0.25]]
    study.revise(region="stress > strength")
    study.run(simulator, budget=4, progress=False)
    assert study.y[-1].tolist() == [0.25]
