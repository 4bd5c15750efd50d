import copy
import pickle

import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorStandardDeviation,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qNegIntegratedPosteriorVariance,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Standardize, Warp
from botorch.models.transforms.outcome import Log as LogOutcome
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import (
    ExactMarginalLogLikelihood,
    LeaveOneOutPseudoLikelihood,
    SumMarginalLogLikelihood,
)
from scipy import integrate, stats
from support import rand
from torch.testing import assert_close

from torchmivor import OrdinaryKriging, acquisition
from torchmivor.kriging._kernels import KERNELS

BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
X, Q = rand(14, 2), rand(6, 2, seed=1)


def wave(points):
    return (4 * points).sin().sum(-1, keepdim=True)


def kriging(**options):
    return OrdinaryKriging(X, wave(X), lengthscale=[0.4, 0.6], **options)


def moments(model, points=Q):
    posterior = model.posterior(points)
    return posterior.mean, posterior.variance


@pytest.mark.parametrize("kernel", KERNELS)
def test_posterior_batches_and_gradients(kernel):
    model, batch = kriging(kernel=kernel), rand(2, 3, 4, 2, seed=2)
    posterior = model.posterior(batch)
    assert posterior.mean.shape == posterior.variance.shape == (2, 3, 4, 1)
    alone = model.posterior(batch[1, 2]).distribution
    assert_close(posterior.distribution.covariance_matrix[1, 2], alone.covariance_matrix)
    assert_close(posterior.distribution.mean[1, 2], alone.mean)

    def joint(points):
        normal = model.posterior(points).distribution
        return normal.mean, normal.covariance_matrix

    assert torch.autograd.gradcheck(joint, batch[0, :2, :2].clone().requires_grad_())


def test_samples_keep_a_tiny_output_scale():
    model = OrdinaryKriging(X, 1e-9 * wave(X))
    draws = model.posterior(torch.cat([X[:2], X[:1], Q])).rsample(torch.Size([50]))
    assert (draws[:, :2] - 1e-9 * wave(X[:2])).abs().max() < 1e-14


@pytest.mark.parametrize("transformed", [False, True])
def test_conditioning_is_the_gaussian_update(transformed):
    options = {
        "input_transform": Normalize(2, bounds=3 * BOUNDS),
        "outcome_transform": Standardize(1),
    }
    model, new = kriging(**options if transformed else {}), rand(2, 2, seed=3)
    conditioned = model.condition_on_observations(new, wave(new))
    joint = model.posterior(torch.cat([new, Q])).distribution
    mean, cov = joint.mean, joint.covariance_matrix
    gain = torch.linalg.solve(cov[:2, :2], cov[:2, 2:]).T
    found = conditioned.posterior(Q).distribution
    assert_close(found.mean, mean[2:] + gain @ (wave(new)[:, 0] - mean[:2]))
    assert_close(found.covariance_matrix, cov[2:, 2:] - gain @ cov[:2, 2:])
    assert model.train_targets.shape == (14,)


def test_conditioning_on_a_noisy_observation():
    model, new = kriging(), Q[:1]
    variance = moments(model, new)[1]
    conditioned = model.condition_on_observations(new, wave(new), noise=variance)
    assert_close(moments(conditioned, new)[1], variance / 2)


@pytest.mark.parametrize("noise", [False, True])
def test_fantasies_have_batches_and_share_one_variance(noise):
    model, new = kriging(noise=noise), rand(3, 2, 2, seed=4)
    fantasy = model.fantasize(new, SobolQMCNormalSampler(torch.Size([5]), seed=0))
    mean, variance = moments(fantasy)
    assert fantasy.batch_shape == (5, 3)
    assert mean.shape == (5, 3, 6, 1)
    assert_close(variance[0], variance[4])
    one = model.condition_on_observations(new[1], fantasy.train_targets[2, 1, -2:, None])
    assert_close((mean[2, 1], variance[2, 1]), moments(one))
    assert_close(moments(copy.deepcopy(fantasy))[0], mean)


def test_integrated_variance_has_correct_gradients():
    function = qNegIntegratedPosteriorVariance(kriging(), mc_points=Q)
    assert torch.autograd.gradcheck(function, rand(2, 2, 2, seed=5).requires_grad_())


@pytest.mark.parametrize("noise", [False, True])
def test_fit_gpytorch_mll_uses_the_concentrated_likelihood(noise):
    model = kriging(noise=noise, input_transform=Normalize(2))
    mll, before = ExactMarginalLogLikelihood(model.likelihood, model), model.log_likelihood
    mll.train()
    value = mll(model(*model.train_inputs), model.train_targets)
    assert 14 * value.item() == pytest.approx(before)
    fit_gpytorch_mll(mll)
    expected = kriging(noise=noise, input_transform=Normalize(2)).fit().log_likelihood
    assert model.log_likelihood == pytest.approx(expected)
    assert expected > before
    with pytest.raises(TypeError, match="concentrated"):
        fit_gpytorch_mll(LeaveOneOutPseudoLikelihood(model.likelihood, model))


@pytest.mark.parametrize("training", [False, True])
def test_noise_is_reported_in_the_users_units(training):
    points = rand(60, 1)
    Y = 500 * (3 + (6 * points).sin() + 0.1 * torch.special.ndtri(rand(60, 1, seed=1)))
    for transform in (None, Standardize(1), LogOutcome()):
        model = OrdinaryKriging(points, Y, noise=True, outcome_transform=transform).fit()
        noise = model.train(training).likelihood.noise.item()
        assert noise**0.5 == pytest.approx(50, rel=0.3)
        added = model.posterior(points, observation_noise=True).variance - moments(model, points)[1]
        assert added.mean().item() == pytest.approx(noise, rel=0.01)


def test_a_state_dict_of_the_first_release_loads():
    bounds = {"lower_bound": 0.0, "upper_bound": torch.inf}
    state = {
        "log_noise_ratio": torch.tensor([-3.0]),
        "covar_module.raw_lengthscale": torch.tensor([[0.0, 1.0]]),
    } | {f"covar_module.raw_lengthscale_constraint.{k}": torch.tensor(v) for k, v in bounds.items()}
    model = kriging(noise=True)
    model.load_state_dict(state)
    assert model.lengthscale.log().tolist() == [0.0, 1.0]
    assert model.state_dict().keys() == state.keys()


def test_model_lists():
    models = ModelListGP(kriging(), OrdinaryKriging(X, X[:, :1]))
    fit_gpytorch_mll(SumMarginalLogLikelihood(models.likelihood, models))
    assert_close(models.posterior(Q).mean[:, 0], kriging().fit().predict(Q)[0])
    fantasy = models.fantasize(Q[:2], SobolQMCNormalSampler(torch.Size([3]), seed=0))
    assert fantasy.posterior(Q).mean.shape == (3, 6, 2)


def test_normalize_is_the_same_as_scaling_by_hand():
    model = OrdinaryKriging(
        50 * X, wave(X), lengthscale=[0.4, 0.6], input_transform=Normalize(2, bounds=50 * BOUNDS)
    )
    assert_close(model.predict(50 * Q), kriging().predict(Q))
    assert_close(moments(model, 50 * Q), moments(kriging()))


def test_state_survives_copies_and_conversions():
    model = kriging(noise=True).fit()
    expected, blank = moments(model), kriging(noise=True)
    moments(blank)  # a cache that loading must clear
    blank.load_state_dict(model.state_dict())
    for other in (blank, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(moments(other), expected)
    model = kriging()
    expected = moments(model)
    assert_close(
        moments(model.to(torch.float32), Q.float())[0], expected[0].float(), atol=1e-2, rtol=0
    )
    model.double().covar_module.lengthscale = torch.tensor([[0.1, 0.1]], dtype=torch.float64)
    assert_close(
        moments(model), moments(OrdinaryKriging(X, wave(X), lengthscale=0.1)), atol=1e-5, rtol=0
    )


@pytest.mark.parametrize(
    ("make", "q"),
    [
        (lambda model: acquisition.U(model, 1.0), 1),
        (lambda model: acquisition.Straddle(model, 1.0), 1),
        (lambda model: acquisition.ExpectedFeasibility(model, 1.0), 1),
        (PosteriorStandardDeviation, 1),
        (lambda model: LogExpectedImprovement(model, 1.5), 1),
        (lambda model: qLogExpectedImprovement(model, 1.5), 2),
    ],
)
@pytest.mark.filterwarnings("ignore:Optimization failed", "ignore:Failed to compile")
def test_optimisers(make, q):
    torch.manual_seed(0)
    function, choices = make(kriging()), rand(100, 2, seed=6)
    values = function(choices[:, None])
    assert_close(optimize_acqf_discrete(function, 1, choices)[0][0], choices[values.argmax()])
    _, best = optimize_acqf(function, BOUNDS, q, num_restarts=4, raw_samples=128)
    assert best >= values.quantile(0.95)


def test_knowledge_gradient():
    function = qKnowledgeGradient(kriging(), num_fantasies=3)
    assert torch.autograd.gradcheck(function, rand(2, 4, 2, seed=7).requires_grad_())


def test_level_set_functions_against_their_definitions():
    model = kriging()
    mean, variance = model.predict(Q)
    gap, s = (mean - 1).abs(), variance.sqrt()
    assert_close(acquisition.U(model, 1.0)(Q[:, None]), -gap / s)
    assert_close(acquisition.Straddle(model, 1.0)(Q[:, None]), 1.96 * s - gap)
    found = acquisition.ExpectedFeasibility(model, 1.0)(Q[:, None])
    for value, m, sd in zip(found.tolist(), mean.tolist(), s.tolist(), strict=True):

        def integrand(y, m=m, sd=sd):
            return (2 * sd - abs(y - 1)) * stats.norm.pdf(y, m, sd)

        expected = integrate.quad(integrand, 1 - 2 * sd, 1 + 2 * sd, points=[1])[0]
        assert value == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("strategy", ["mivor", "mivor+"])
def test_proposer_finds_the_boundary_with_a_single_task_gp(strategy):
    proposer = acquisition.Proposer(10 * BOUNDS, limit=12.0, strategy=strategy, n_candidates=1500)
    train_X = 10 * X
    for _ in range(4):
        train_Y = train_X.sum(1, keepdim=True)
        model = SingleTaskGP(train_X, train_Y, input_transform=Normalize(2))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        train_X = torch.cat([train_X, proposer.propose(model, train_X, train_Y, q=3)])
    assert train_X.shape == (26, 2)
    assert torch.pdist(train_X[14:]).min() > 0.1
    assert (train_X[14:].sum(1) - 12).abs().median() < 1.5


def test_proposer_chooses_the_same_in_any_units():
    def chosen(unit):
        Y = unit * wave(X)
        proposer = acquisition.Proposer(BOUNDS, limit=unit, strategy="straddle", n_candidates=500)
        return proposer.propose(SingleTaskGP(X, Y), X, Y)

    assert_close(chosen(1e-6), chosen(1.0))


def test_proposer_respects_pending_points_and_changed_data():
    proposer = acquisition.Proposer(BOUNDS, limit=1.0, strategy="straddle", n_candidates=500)
    first = proposer.propose(kriging(), X, wave(X))
    assert (proposer.propose(kriging(), X, wave(X), X_pending=first) - first).norm() > 0.05
    assert_close(proposer.propose(kriging(), X, wave(X)), first)


def test_too_few_columns_and_batches_are_refused_clearly():
    X = rand(9, 2)
    model = OrdinaryKriging(X, X.sum(1, keepdim=True))
    with pytest.raises(ValueError, match="must have 2 columns"):
        model.posterior(rand(3, 1))
    with pytest.raises(UnsupportedError, match="use Proposer"):
        optimize_acqf_discrete(acquisition.U(model, 1.0), 2, Q)


def test_leave_one_out_is_in_the_users_units():
    plain, scaled = (
        OrdinaryKriging(X, 50 * wave(X), outcome_transform=transform)
        for transform in (None, Standardize(1))
    )
    assert_close(scaled.leave_one_out(), plain.leave_one_out())
    Y = wave(X).exp()
    error = OrdinaryKriging(X, Y, outcome_transform=LogOutcome()).leave_one_out()[0]
    assert_close(error, Y[:, 0] * (1 - (-OrdinaryKriging(X, Y.log()).leave_one_out()[0]).exp()))


def test_new_training_data_leaves_nothing_of_the_old():
    repeated = OrdinaryKriging(X.repeat(2, 1), wave(X).repeat(2, 1), lengthscale=[0.4, 0.6])
    conditioned = kriging().condition_on_observations(Q, 9 * wave(Q), noise=wave(Q).square())
    for model in (repeated, conditioned):
        model.set_train_data(X, wave(X)[:, 0], strict=False)
        assert_close(moments(model), moments(kriging()))


def test_a_state_dict_brings_its_input_transform_to_the_samples():
    earlier = OrdinaryKriging(X[:5], wave(X[:5]), input_transform=Normalize(2))
    model = kriging(input_transform=Normalize(2)).eval()
    model.load_state_dict(earlier.state_dict())
    assert_close(moments(model, X)[0], wave(X))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda m: m.condition_on_observations(Q, wave(Q[:2])), "n x 1"),
        (lambda m: m.condition_on_observations(Q, wave(Q) * torch.nan), "finite"),
        (lambda m: m.condition_on_observations(Q, wave(Q), noise=-wave(Q).abs()), "at least 0"),
        (lambda m: m.posterior(Q[0]), "a row for each point"),
        (lambda m: draw_matheron_paths(m, torch.Size([1]))(Q[:, :1]), "2 columns"),
        (lambda _: OrdinaryKriging(X, -X[:, :1], outcome_transform=LogOutcome()), "after outcome"),
        (lambda _: acquisition.Proposer(BOUNDS, limit=None), "limit must be a finite"),
    ],
)
def test_what_would_give_wrong_numbers_is_refused(use, message):
    with pytest.raises(ValueError, match=message):
        use(kriging())


def test_observations_may_be_flat_or_one_for_all_points():
    Y = torch.full((len(Q), 1), 0.5, dtype=torch.float64)
    for given in (Y[:, 0], Y[:1]):
        assert_close(kriging().condition_on_observations(Q, given).posterior(Q).mean, Y)


def test_fit_says_what_it_does_not_fit():
    with pytest.warns(UserWarning, match="forgets the noise"):
        kriging().condition_on_observations(Q, wave(Q), noise=wave(Q).square()).fit()
    with pytest.warns(UserWarning, match="input_transform"):
        kriging(input_transform=Warp(2, [0, 1], bounds=BOUNDS)).fit()


def test_level_set_functions_keep_a_tiny_scale_through_a_posterior_transform():
    model = OrdinaryKriging(X, 1e-8 * wave(X))
    same = ScalarizedPosteriorTransform(torch.ones(1, dtype=torch.float64))
    found = acquisition.U(model, 1e-8, posterior_transform=same)(Q[:, None])
    assert_close(found, acquisition.U(model, 1e-8)(Q[:, None]))
