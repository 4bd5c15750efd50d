"""Inputs of every kind in whole studies, through the public interface alone."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import SQUARE, rand, run

from torchmivor import Choice, Distribution, Integer, Study

QUICK = {"n_candidates": 1000, "device": "cpu"}


def told(bounds, function, n=16, **options):
    """A study that has run its initial design, and nothing else."""
    study = Study(bounds, **QUICK | {"n_initial": n} | options)
    X = study.ask(n)
    study.tell(X, function(*X.T))
    return study


def test_a_table_is_read_by_name_or_if_it_has_none_by_position():
    study, X = Study(SQUARE, limit=0.5, **QUICK), rand(15, 2)
    table = pd.DataFrame({"b": X[:, 1], "a": X[:, 0], "note": "bench 2"})
    study.tell(table, table["a"] - table["b"])
    assert torch.equal(study.X, X)
    points = [[0.1, 0.9], [0.9, 0.1]]
    assert study.classify(pd.DataFrame(points, columns=["b", "a"])).tolist() == [True, False]
    assert study.classify(pd.DataFrame(points, columns=["p", "q"])).tolist() == [False, True]
    with pytest.raises(ValueError, match="'a' is missing"):
        study.classify(pd.DataFrame(points, columns=["b", "q"]))
    with pytest.raises(ValueError, match="different index labels"):
        study.tell(table, table["a"].sort_values())


def test_a_masked_output_is_a_failed_run():
    study = Study(SQUARE, limit=1, strategy="mipt", **QUICK)
    study.tell(rand(2, 2), np.ma.masked_equal([1.0, -9999], -9999))
    answers = iter([np.ma.masked, np.ma.masked_equal([-9999], -9999), 2.0])
    run(study, lambda x: next(answers), budget=5)
    assert [r.status for r in study.runs] == ["done", "failed", "failed", "failed", "done"]
    assert study.y.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("a", "exponent"),
    [
        (stats.loguniform(1e-6, 1), -5),
        (stats.beta(0.1, 5), -9),
        (stats.truncpareto(0.5, 1e8), 0.1),
        (stats.rv_histogram((np.ones(6), np.logspace(-6, 0, 7)), density=False), -5),
        (stats.truncate(stats.exp(stats.Normal(mu=0, sigma=3)), ub=1e6), -3),
    ],
    ids=["loguniform", "beta", "pareto", "histogram", "lognormal"],
)
def test_a_bounded_input_that_spans_decades(a, exponent):
    study = Study({"a": a}, limit=exponent, target="below", **QUICK)
    run(study, lambda x: math.log10(x[0]), budget=12)
    estimate = study.estimate()
    assert estimate.value == pytest.approx(float(a.cdf(10.0**exponent)), rel=0.03)
    assert 0 < estimate.lower <= estimate.upper < 1


@pytest.mark.parametrize("a", [{8, 12}, {8: 0.3, 12: 0.7}, [8, 10, 16], range(8, 10), ["x", "y"]])
def test_a_set_of_values_is_not_a_range(a):
    with pytest.raises(ValueError, match=r"'a'.*Choice"):
        Study({"a": a}, limit=1)


@pytest.mark.parametrize(
    "a",
    [
        stats.truncnorm(-1, math.inf),
        stats.rv_histogram(([1, 5, 2], [-1, 0, 2, 3]), density=False),
        stats.Normal(mu=0, sigma=1),
        stats.Mixture([stats.Normal(mu=-2, sigma=1), stats.Normal(mu=3, sigma=2)]),
        stats.abs(stats.Normal(mu=1, sigma=1)),
        stats.poisson(3),
    ],
    ids=["truncnorm", "histogram", "Normal", "Mixture", "folded", "poisson"],
)
def test_any_scipy_distribution_is_stored(a, tmp_path):
    path = tmp_path / "study.db"
    study = told({"a": a}, lambda a: a, n=8, limit=1.5, path=path)
    assert study.estimate().value == pytest.approx(1 - float(a.cdf(1.5)), rel=0.03)
    for again in (Study.load(path, device="cpu"), Study({"a": a}, limit=1.5, path=path)):
        assert again.runs == study.runs
    assert Study.load(path, device="cpu").estimate().value == study.estimate().value


def test_a_named_simulator_gets_ints_names_and_constants():
    seen = []

    def simulator(n, steel, span):
        seen.append((steel, span))
        return sum(range(n)) * {"mild": 1, "tool": 3, "cast": 2}[steel] / span

    bounds = {"n": Integer(1, 20), "steel": Choice(["mild", "tool", "cast"]), "span": 4.0}
    study = Study(bounds, limit=30, strategy="mipt", **QUICK)
    assert run(study, simulator, named=True, budget=10).n_failed == 0
    assert set(seen) == {("mild", 4.0), ("tool", 4.0), ("cast", 4.0)}
    assert [steel for steel, _ in seen] == [("mild", "tool", "cast")[int(i)] for i in study.X[:, 1]]


def test_a_grid_with_weights_has_its_exact_share():
    bounds = {"p": Choice([8, 10, 16], [1, 2, 7]), "m": Choice(["x", "y"], [1, 3]), "k": 2}
    study = Study(bounds, limit=25, strategy="mipt", **QUICK)
    result = run(study, lambda p, m, k: p * k + 6 * (m == "y"), named=True, budget=20)
    assert result.stop_reason == "exhausted"
    assert study.estimate().value == pytest.approx(0.7 + 0.2 * 0.75, rel=1e-6)


def test_the_model_takes_points_in_the_users_units():
    bounds = {
        "k": 3.0,
        "m": Choice(["x", "y"]),
        "p": Choice([8, 10, 16]),
        "s": Distribution("weibull", mean=5, cov=0.2, high=7),
    }
    study = told(bounds, lambda k, m, p, s: k + 4 * m + p + s, limit=20)
    mean = study.model.posterior(study.X).mean.detach()
    torch.testing.assert_close(mean[:, 0], study.y, atol=0.05, rtol=0)


@pytest.mark.parametrize("rho", [-0.5, 0.8])
def test_a_correlated_half_space(rho, tmp_path):
    bounds = {
        "a": Distribution("lognormal", mean=10, cov=0.2),
        "b": Distribution("normal", mean=0, std=0.2),
    }
    options = {"correlation": {("a", "b"): rho}, "path": tmp_path / "study.db"}
    told(bounds, lambda a, b: a.log() + b, limit=2.8, **options)
    zeta = math.sqrt(math.log(1.04))
    spread = math.sqrt(zeta**2 + 0.04 + 2 * (rho * 0.2 / zeta) * zeta * 0.2)
    exact = stats.norm.sf(2.8, math.log(10) - zeta**2 / 2, spread)
    found = Study.load(options["path"], device="cpu").estimate().value
    assert found == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("edge", [1, 0.1, 0.001])
def test_nothing_is_run_outside_a_constraint(edge):
    study = Study(SQUARE, limit=edge / 2, constraint=f"a + b <= {edge}", **QUICK)
    run(study, lambda x: x[0], budget=14)
    assert len(study.X.unique(dim=0)) == 14
    assert (study.X.sum(1) <= edge).all()
    assert study.estimate().value == pytest.approx(0.25, rel=0.06)


def test_a_constrained_grid_is_exhausted():
    bounds = dict.fromkeys("ab", Integer(0, 99))
    study = Study(bounds, limit=2, constraint="a + b <= 3", strategy="mipt", **QUICK)
    assert run(study, lambda x: x[0], budget=50).stop_reason == "exhausted"
    assert len(study.runs) == 10
    assert study.estimate().value == pytest.approx(0.3)


def test_a_revised_input_keeps_the_runs_that_still_have_a_place():
    study = told({"a": (0, 2), "b": (0, 1)}, lambda a, b: a + b, limit=1.5)
    study.revise({"a": Choice([0.3, 1, 1.6], [1, 1, 2])})
    assert len(study.runs) == 16
    assert study.estimate().value == pytest.approx(0.25 * 0.5 + 0.5, rel=0.03)
