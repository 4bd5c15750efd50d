import numpy as np
import pytest
import torch
from scipy import stats
from support import rand

from torchmivor import Log, Study
from torchmivor._surrogate.bounds import stand_ins, truncated_moments
from torchmivor._surrogate.likelihood import PRIORS, Likelihood
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.recipes import Recipe
from torchmivor._surrogate.search import search
from torchmivor._surrogate.selection import RECIPES, WITH_TREND
from torchmivor._surrogate.warp import Floored

BOUNDS = {"a": Log(1, 100), "b": stats.lognorm(0.3), "c": (1, 3)}


@pytest.fixture(scope="module")
def data():
    study = Study(BOUNDS, limit=4.0, strategy="mipt")
    X = study._dispatcher.space.from_unit(0.2 + 0.6 * rand(25, 3))
    study.tell(X, X[:, 0].log() * X[:, 1] + (3 * X[:, 2]).sin().abs())
    data = study._dispatcher.analyst.belief().models["y"].data
    return data.changed(remote=torch.arange(25) < 2)


def random_blocks(recipe, data, rng):
    blocks = recipe.blocks(data, None)
    blocks = {k: 0.3 * min(PRIORS[k].width, 1) * rng.normal(size=len(v)) for k, v in blocks.items()}
    return blocks | {"length": np.array([-0.7])}


@pytest.mark.parametrize("recipe", [*RECIPES, "bounded", "noisy"], ids=str)
def test_the_gradient_against_differences(recipe, data):
    rng, replaced = np.random.default_rng(0), None
    if recipe == "bounded":
        recipe, data = WITH_TREND, data.changed(high=data.y + (data.y > 4))
        replaced = Model(recipe, data, None).stand_ins
    elif recipe == "noisy":
        recipe, data = Recipe("gaussian", Floored, trend=True), data.changed(noise=True)
    likelihood, blocks = Likelihood(recipe, data, replaced), random_blocks(recipe, data, rng)
    gradient = likelihood(blocks)[1]
    for name, values in blocks.items():
        step = 1e-5 * rng.normal(size=len(values))
        ahead, behind = (likelihood(blocks | {name: values + s})[0] for s in (step, -step))
        assert gradient[name] @ step == pytest.approx((ahead - behind) / 2, rel=1e-3, abs=1e-9), (
            name
        )


@pytest.mark.parametrize("recipe", RECIPES, ids=str)
def test_the_search_and_the_model_have_one_likelihood(recipe, data):
    likelihood, gaps = Likelihood(recipe, data), []
    for seed in range(2):
        blocks = random_blocks(recipe, data, np.random.default_rng(seed))
        prior = sum(PRIORS[name].penalty(values)[0] for name, values in blocks.items())
        stored = {name: values.tolist() for name, values in blocks.items()}
        stored |= {"floor": [likelihood.floor(blocks)]} if "floor" in blocks else {}
        gaps.append(likelihood(blocks)[0] - prior - Model(recipe, data, stored).deviance())
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-3)


@pytest.mark.parametrize("recipe", RECIPES, ids=str)
def test_a_search_gains_and_the_model_passes_through_its_runs(recipe, data):
    model = Model(recipe, data, search(recipe, data, None, widely=True))
    assert model.deviance() < Model(recipe, data, None).deviance()
    y = model.warp.decode(model.process.mean(data.U), data.U)[0]
    np.testing.assert_allclose(y, data.y, atol=2e-3)


def test_sums_of_loads_and_of_strengths_stand_in_for_the_products():
    def margin(X):
        return X[:, :4].sum(1) * (3 - X[:, 4:].sum(1) / 4) - 4

    study = Study({f"x{i}": (0, 1) for i in range(8)}, limit=0.5, strategy="mipt")
    X, Q = rand(36, 8), rand(500, 8, seed=1)
    study.tell(X, margin(X))
    data, errors = study._dispatcher.analyst.belief().models["y"].data, []
    for tilted in (False, True):
        recipe = Recipe("matern52-radial", Floored, trend=True, tilted=tilted)
        model = Model(recipe, data, {"group": [8.0] * 7})  # no tilt, so only the terms differ
        errors.append((model.warp.decode(model.process.mean(Q), Q)[0] - margin(Q)).std())
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize(("change", "leaps"), [(-3.0, [1]), (3.0, []), (-0.2, [])])
def test_a_remote_run_leaps_only_towards_the_other_class(change, leaps):
    study, X = Study({"a": (0, 1), "b": (0, 1)}, limit=0, strategy="mipt"), rand(15, 2)
    study.tell(X, 6 - 4 * X[:, 0] + change * (torch.arange(15) == 0))
    data = study._dispatcher.analyst.belief().models["y"].data.changed(remote=torch.arange(15) < 1)
    model = Model(WITH_TREND, data, search(WITH_TREND, data, None, widely=True))
    assert model.excused_outliers().tolist() == leaps


def test_a_process_with_a_trend_against_the_bordered_system(data):
    data = data.changed(remote=data.remote & False)
    model, Q = (
        Model(WITH_TREND, data, {"group": [2.0, 0.0, 1.0, -1.0, 0, 1, 0]}),
        rand(6, 3, seed=3),
    )
    prior, process = model.covariance, model.process
    A, B = prior.embed(data.U), prior.embed(Q)
    K = np.block([[prior.bulk(A, A).numpy(), np.ones((25, 1))], [np.ones(25), 0]])
    cross = np.vstack([prior.bulk(A, B).numpy(), np.ones(6)])
    weights = np.linalg.solve(K, cross)
    covariance = process.variance * (prior.bulk(B, B).numpy() - cross.T @ weights)
    mean, deviation, correlation = process.joint(Q)
    np.testing.assert_allclose(mean, weights[:-1].T @ model.t.numpy(), rtol=1e-6)
    np.testing.assert_allclose(correlation * deviation * deviation[:, None], covariance, rtol=1e-5)
    np.testing.assert_allclose(process.predict(Q)[1], deviation, rtol=1e-6)


@pytest.mark.parametrize(
    ("low", "high"), [(0, np.inf), (-np.inf, -3), (-1, 2), (8, 8.5), (30, np.inf), (-4, np.inf)]
)
def test_truncated_moments_against_scipy(low, high):
    mean, shrink = truncated_moments(np.array([low], float), np.array([high], float))
    assert (mean[0], 1 - shrink[0]) == pytest.approx(stats.truncnorm(low, high).stats(), rel=1e-4)


def test_stand_ins_against_rejection_sampling():
    x, rng = np.linspace(0, 1, 5), np.random.default_rng(0)
    K = np.exp(-np.square(x[:, None] - x) / 0.2)
    low, high = np.array([0.3, 0, 0.5, -np.inf, -1]), np.array([0.3, np.inf, np.inf, 0.4, 0])
    targets, noise = stand_ins(K, low, high, 1.0, (np.full(5, 0.3), 1.0 * (low < high)))
    wide = K + 1e4  # an unknown mean
    given_first = wide - np.outer(wide[0], wide[0]) / wide[0, 0]
    draws = 0.3 * wide[0] / wide[0, 0] + rng.multivariate_normal(np.zeros(5), given_first, 400_000)
    draws = draws[((draws >= low) & (draws <= high))[:, 1:].all(1)]
    gain = wide @ np.linalg.inv(wide + np.diag(noise))
    np.testing.assert_allclose(gain @ targets, draws.mean(0), atol=0.03)
    np.testing.assert_allclose(np.diag(wide - gain @ wide)[1:], draws.var(0)[1:], rtol=0.15)
