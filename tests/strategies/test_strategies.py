import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from support import STRATEGIES, ran, rand, run, square_study

from torchmivor import OrdinaryKriging, Study, problems
from torchmivor._domain.space import Space
from torchmivor._surrogate import BoTorchSurrogate
from torchmivor.geometry import CandidatePool
from torchmivor.strategies import EIGF, MEPE, MiVor, Proposal, State, Straddle, Strategy, U, _mivor


def state_of(samples, y, candidates, seed=0):
    """A strategy's view of hand-placed points, with the limit at 0. Also returns the model."""
    X, y, points = (torch.as_tensor(v, dtype=torch.float64) for v in (samples, y, candidates))
    X, points = X.view(len(X), -1), points.view(len(points), -1)
    pool = CandidatePool(points)
    pool.add(X)
    space = Space({f"x{i}": (0, 1) for i in range(X.shape[1])})
    model = OrdinaryKriging(X, y[:, None], lengthscale=0.3)
    surrogate, rng = BoTorchSurrogate(model, space, 0.0, 1.0, X), np.random.default_rng(seed)
    return State(pool, y, y >= 0, y.isnan(), rng, {}, space, None, lambda: surrogate), model


# The lone sample at 1 sets S = 0.1 x 0.48. Only the sample at 0.5 is in class 1.
@pytest.mark.parametrize(
    ("candidates", "point", "step"),
    [
        ([0.33, 0.44, 0.7], 0.44, "candidate"),
        ([0.33, 0.44, 0.505, 0.7], 0.33, "substitute"),
        ([0.48, 0.505, 0.7, 0.9], 0.7, "fallback"),
        ([0.05, 0.7], 0.7, "fallback"),  # the class-1 cell holds no candidate
    ],
)
def test_every_branch_of_the_acceptance_flow_chart(candidates, point, step):
    state, _ = state_of([0.1, 0.5, 0.52, 1.0], [-1, 1, -1, -1], candidates)
    proposal = MiVor(exploration_rate=0).propose(state)
    assert (proposal.point.item(), proposal.step) == (point, step)


@pytest.mark.parametrize("seed", range(8))
def test_cell_ranking_and_candidate_against_the_paper_in_numpy(seed):
    X, P = rand(25, 2, seed=seed).numpy(), rand(3000, 2, seed=50).numpy()
    y = np.sin(7 * X[:, 0]) + X[:, 1] - 1
    owner = cdist(P, X).argmin(1)
    volume = np.bincount(owner, minlength=25) / 3000
    neighbours = (y[cdist(X, X).argsort(1)[:, 1:5]] < 0).sum(1)
    best = max(np.flatnonzero(y >= 0), key=lambda i: (volume[i] * neighbours[i], volume[i]))
    cell = P[owner == best]
    state, _ = state_of(X, y, P)
    points = _mivor.best_cell(state)
    np.testing.assert_array_equal(points, cell)
    expected = cell[cdist(cell, X[y < 0]).min(1).argmin()]
    np.testing.assert_array_equal(_mivor.candidate(state, points), expected)
    assert _mivor.spacing(state.pool.samples) == pytest.approx(
        0.1 * np.sort(cdist(X, X))[:, 1].max()
    )


def test_equal_scores_go_to_the_larger_cell():
    # The cell at 0.8, which has class-2 neighbours, is empty; the others score 0.
    state, _ = state_of([0.1, 0.2, 0.3, 0.9, 0.95], [1, 1, 1, 1, -1], [0.1, 0.19, 0.21, 0.3, 1])
    assert _mivor.best_cell(state).flatten().tolist() == [0.19, 0.21]


def test_the_rate_falls_after_drawn_exploration_steps_only():
    state, _ = state_of([0.1, 0.5, 0.9], [-1, 1, -1], rand(50), seed=3)
    draws, rate = np.random.default_rng(3).random(60), 0.4
    for draw in draws:
        assert (MiVor().propose(state).step == "exploration") == (draw < rate)
        rate /= 1.1 if draw < rate else 1
    assert state.memory["rate"] == pytest.approx(rate)


@pytest.mark.parametrize("y", [1, -1])
def test_one_class_means_mipt_at_an_unchanged_rate(y):
    state, _ = state_of([0.1, 0.5], [y, y], [0.2, 0.3, 0.95])
    assert MiVor(exploration_rate=0).propose(state).point.item() == 0.95
    assert state.memory == {}


def test_standard_rules_against_their_formulas():
    X, P = rand(12, 2), rand(400, 2, seed=1)
    y = (5 * X).sin().sum(1) - 0.3
    state, model = state_of(X, y, P)
    (mean, variance), owner = model.predict(P), cdist(P, X).argmin(1)
    loo = model.leave_one_out()[0]
    for strategy, score in (
        (U(), -mean.abs() / variance.sqrt()),
        (Straddle(), 1.96 * variance.sqrt() - mean.abs()),
        (EIGF(), (mean - y[owner]) ** 2 + variance),
        (MEPE(), loo[owner] ** 2 + variance),
    ):
        assert torch.equal(strategy.propose(state).point, P[score.argmax()])

    new, true_error = score.argmax(), 0.05
    after, model = state_of(torch.cat([X, P[new, None]]), [*y, mean[new] + true_error], P)
    after.memory = state.memory
    MEPE().propose(after)
    expected = 0.99 * min(0.5 * true_error**2 / model.leave_one_out()[0][-1].item() ** 2, 1)
    assert after.memory["balance"] == pytest.approx(expected)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_batches_are_spread_and_clear_of_pending_points(strategy):
    study = ran(12, strategy=strategy)
    asked = torch.cat([study.ask(4), study.ask(), study.ask()])
    assert torch.pdist(asked).min() > 0.04
    assert torch.cdist(asked, study.X).min() > 0


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_budget_is_not_sunk_where_runs_fail(strategy):
    def simulator(x):
        return None if np.hypot(x[0] - 0.75, x[1] - 0.75) < 0.15 else x[0] + x[1]

    study = ran(36, simulator, strategy=strategy)
    assert len(study.runs) == 36
    assert sum(run.status == "failed" for run in study.runs) <= 9
    assert study.estimate().value == pytest.approx(0.125, abs=0.01)


def test_mipt_never_fits_a_model():
    assert ran(15, strategy="mipt")._dispatcher.analyst._last_fit is None


@pytest.mark.parametrize("name", ["higdon", "modified-higdon"])
@pytest.mark.parametrize(("strategy", "budget"), [("mivor", 35), ("mivor+", 25)])
def test_the_higdon_regions_are_found(name, strategy, budget):
    problem = problems.get(name)
    study = Study(problem.bounds, limit=problem.limit, strategy=strategy)
    run(study, problem, budget=budget)
    assert problem.accuracy(study.classify).region_error < 0.02


@pytest.mark.parametrize("sign", [1, -1])
def test_mivor_plus_finds_separate_regions_of_either_class(sign):
    def bumps(X):
        centres = X.new_tensor([[0.2, 0.25], [0.8, 0.3], [0.55, 0.85]])
        return sign * ((-40 * torch.cdist(X, centres) ** 2).exp().sum(1) - 0.55)

    study, grid = square_study(limit=0.0), rand(20_000, 2)
    run(study, bumps, budget=70, batched=True)
    assert (study.classify(grid) != (bumps(grid) >= 0)).double().mean() < 0.008


def test_mivor_plus_learns_inputs_that_act_apart():
    def ishigami(X):
        a, b, c = X.T
        return a.sin() * (1 + 0.1 * c**4) + 7 * b.sin() ** 2

    study = Study(dict.fromkeys("abc", (-math.pi, math.pi)), limit=7.8)
    run(study, ishigami, budget=100, batched=True)
    X = (2 * rand(20_000, 3) - 1) * math.pi
    truth = ishigami(X) >= 7.8
    assert (study.classify(X) != truth).sum() < 0.02 * truth.sum()


def test_mivor_plus_with_noise():
    rng, grid = np.random.default_rng(0), rand(20_000, 2)
    study = ran(50, lambda x: x[0] + x[1] + rng.normal(0, 0.05), noise=True)
    assert (study.classify(grid) != (grid.sum(1) >= 1.5)).double().mean() < 0.02
    assert (study.predict(study.X)[0] - study.y).std() > 0.02


@pytest.mark.parametrize("proposal", [None, Proposal(torch.tensor([0.5, 1.5]), "outside")])
def test_a_broken_strategy_changes_nothing(proposal):
    class Broken(Strategy):
        def propose(self, state):
            return proposal

    study = ran(10, strategy=Broken())
    with pytest.raises((TypeError, ValueError), match="a strategy must"):
        study.ask()
    assert len(study.runs) == 10


def test_scores_may_be_a_numpy_array():
    class Rightmost(Strategy):
        def propose(self, state):
            return state.best(state.pool.points[:, 0].numpy(), "right")

    assert ran(11, strategy=Rightmost()).X[-1, 0] > 0.99


def test_a_strategy_cannot_repeat_a_run():
    class Stuck(Strategy):
        def propose(self, state):
            return Proposal(torch.tensor([0.3, 0.3]), "stuck")

    assert len(ran(14, strategy=Stuck()).X.unique(dim=0)) == 14
