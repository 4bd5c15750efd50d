import math

import numpy as np
import pytest
from scipy import stats
from support import ran, run, square_study

from torchmivor import Integer, Log, Study, problems


@pytest.mark.parametrize(
    ("bounds", "simulator", "limit", "share"),
    [
        ({"a": (0, 1), "b": (0, 1)}, sum, 1.5, 0.125),
        ({"a": Log(1, 1e4)}, np.log10, 3.0, 0.25),
        ({"a": Integer(1, 4), "b": (0, 1)}, sum, 3.5, 0.375),
        ({"a": stats.beta(2, 5)}, sum, 0.6, stats.beta(2, 5).sf(0.6)),
        ({"a": stats.expon(), "b": stats.expon()}, sum, 8.0, stats.gamma(2).sf(8)),
        (
            {"a": stats.lognorm(0.3), "b": stats.lognorm(0.4)},
            np.prod,
            4.0,
            stats.lognorm(0.5).sf(4),
        ),
    ],
)
def test_estimates_against_exact_shares(bounds, simulator, limit, share):
    study = Study(bounds, limit=limit)
    run(study, simulator, budget=25)
    found = study.estimate()
    assert found.value == pytest.approx(share, rel=0.02)
    assert share * 0.8 < found.lower <= share <= found.upper < share * 1.2


@pytest.mark.parametrize("d", [1, 2, 6])
@pytest.mark.parametrize("target", ["below", "above"])
def test_a_probability_of_three_in_ten_million(d, target):
    study = Study({f"x{i}": stats.norm() for i in range(d)}, limit=0, target=target)
    for budget in (1, 5, 15 + 3 * d):
        run(study, lambda x: 5 - x[0], budget=budget)
        found = study.estimate()
        assert found.lower < found.upper
    value, low, high = found.value, found.lower, found.upper
    if target == "above":
        value, low, high = 1 - value, 1 - high, 1 - low
    assert value == pytest.approx(stats.norm.sf(5), rel=0.05)
    assert 1e-7 < low <= stats.norm.sf(5) <= high < 1e-6


def test_a_class_that_the_model_expects_far_out_is_tried_at_once():
    study = Study({"a": stats.norm(), "b": stats.norm()}, limit=0, target="below")
    run(study, lambda x: 5 - x[0], budget=11)
    assert (study.y <= 0).tolist() == [False] * 10 + [True]


@pytest.mark.parametrize("name", ["branin", "four-branch", "oscillator"])
def test_a_study_that_stops_is_within_its_tolerance(name):
    problem = problems.get(name)
    study = Study(problem.bounds, limit=problem.limit, target=problem.target)
    result = run(study, problem, tolerance=0.05, budget=120)
    assert result.stop_reason == "tolerance"
    assert "below the tolerance" in str(result)
    assert problem.accuracy(study.classify).region_error < 0.05
    assert study.estimate().region_error < 0.05
    assert run(study, problem, tolerance=0.05, budget=120) == result


@pytest.mark.parametrize("limit", [-1.0, 3.0])
def test_one_class_never_converges(limit):
    study = square_study(limit=limit)
    assert run(study, tolerance=0.9, budget=25).stop_reason == "budget"
    assert study.estimate().region_error == math.inf


def test_a_tighter_tolerance_takes_more_runs():
    study = ran(1)

    def wavy(x):
        return x[0] + x[1] + 0.2 * abs(math.sin(7 * x[0]))

    loose, tight = (run(study, wavy, tolerance=tolerance).n_runs for tolerance in (0.3, 0.03))
    assert loose < tight < 150
