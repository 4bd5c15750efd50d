from functools import partial

import pytest
import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths
from stand_in import CUDA, StandIn
from support import rand
from torch.testing import assert_close

from torchmivor import OrdinaryKriging
from torchmivor.kriging import KERNELS, Mixture

X = rand(30, 2)
Y = (4 * X).sin().sum(1, keepdim=True)
# Among the samples, beside each other, and so far out that the unknown mean matters.
Q = torch.cat([rand(6, 2, seed=1), rand(6, 2, seed=1) + 0.03, torch.tensor([[3.0, 3], [-2, 4]])])


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def assert_drawn_from_the_posterior(model, points, draws=800):
    values = torch.cat(
        [draw_matheron_paths(model, torch.Size([draws // 4]))(points) for _ in "1234"]
    )
    joint = model.posterior(points).distribution
    deviation = joint.variance.sqrt()
    assert ((values.mean(0) - joint.mean) / deviation).abs().max() < 0.15
    error = (values.T.cov() - joint.covariance_matrix) / torch.outer(deviation, deviation)
    assert error.abs().max() < 0.2


@pytest.mark.parametrize("kernel", KERNELS)
def test_paths_follow_the_joint_posterior(kernel):
    assert_drawn_from_the_posterior(OrdinaryKriging(X, Y, kernel=kernel, lengthscale=[0.4, 0.7]), Q)


def test_long_length_scales_and_many_inputs():
    assert_drawn_from_the_posterior(OrdinaryKriging(X, Y, lengthscale=20.0), Q)
    wide = rand(40, 12)
    assert_drawn_from_the_posterior(OrdinaryKriging(wide, wide[:, :1]), rand(8, 12, seed=1))
    additive = OrdinaryKriging(rand(100, 6), rand(100, 1), lengthscale=30.0)
    assert_drawn_from_the_posterior(additive, rand(8, 6, seed=1))


def test_noise_transforms_and_conditioning():
    transforms = {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}
    model = OrdinaryKriging(50 * X, 1e3 * Y + 7, noise=True, **transforms)
    assert_drawn_from_the_posterior(model, 50 * Q)
    noisy = model.condition_on_observations(50 * Q[:1], Y[:1], noise=Y.new_full((1, 1), 1e4))
    assert_drawn_from_the_posterior(noisy, 50 * Q)


def test_a_sum_of_kernels():
    model = OrdinaryKriging(X.repeat(1, 2), Y, lengthscale=[0.3, 2.0, 2.0, 0.5])
    model.covar_module.correlation = Mixture(KERNELS["matern52-radial"], 2)
    assert_drawn_from_the_posterior(model, Q.repeat(1, 2))


def test_a_path_is_one_function_through_the_samples():
    model = OrdinaryKriging(X, 1e-9 * Y)
    fewer = partial(draw_kernel_feature_paths, num_features=256)
    paths = draw_matheron_paths(model, torch.Size([2, 3]), prior_sampler=fewer)
    before = paths(Q)
    model.lengthscale = 0.01
    assert before.shape == (2, 3, len(Q))
    assert_close(1e9 * paths(torch.cat([rand(2000, 2), Q]))[..., 2000:], 1e9 * before)
    assert (1e9 * paths(X) - Y[:, 0]).abs().max() < 1e-5
    assert torch.autograd.gradcheck(lambda q: 1e9 * paths(q), Q[:2].clone().requires_grad_())


def test_fantasies_lists_and_devices():
    model = OrdinaryKriging(X, Y)
    fantasy = model.fantasize(Q[:2], SobolQMCNormalSampler(torch.Size([3]), seed=0))
    found = draw_matheron_paths(fantasy, torch.Size([4]))(Q[:2])
    assert_close(found, fantasy.train_targets[:, -2:].expand(4, 3, 2), atol=1e-5, rtol=0)
    both = draw_matheron_paths(ModelListGP(model, OrdinaryKriging(X, -Y)), torch.Size([]))(X)
    assert_close(both[0], -both[1], atol=1e-5, rtol=0)
    with StandIn():
        paths = draw_matheron_paths(OrdinaryKriging(X.cuda(), Y.cuda()), torch.Size([2]))
        assert paths(Q.cuda()).device == CUDA


def test_thompson_sampling_finds_the_maximum():
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    function = PathwiseThompsonSampling(OrdinaryKriging(X, Y).fit())
    points, _ = optimize_acqf(function, bounds, q=2, num_restarts=2, raw_samples=64)
    assert (points - torch.pi / 8).abs().max() < 0.1
