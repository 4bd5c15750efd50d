"""Kriging that lets a jump stay where it is.

One sample from across a jump makes a smooth model ring everywhere. So samples far from the limit
get slack, as if they were noisy, and what the smooth part then misses at such a sample is added
back in that sample's Voronoi cell alone. The sum still passes through every sample.
"""

from typing import Any, Self

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torchmivor._support.devices import block_rows
from torchmivor.kriging import OrdinaryKriging
from torchmivor.kriging._kernels import squared_distances
from torchmivor.kriging._modules import AnyScaleNormal

# Neighbours count by inverse squared distance to these powers: a nearly sharp edge for the mean,
# and a wide one for the variance, because the jump may be anywhere between two samples.
_NEIGHBOURS, _MEAN_POWER, _VARIANCE_POWER = 3, 6, 2


def slack_profile(t: Tensor, start: float) -> Tensor:
    """Each sample's share of the slack: none up to `start` mean margins from the limit."""
    return (t.abs() / t.abs().mean().clamp_min(1e-300) - start).clamp_min(0).square()


class JumpKriging(OrdinaryKriging):
    """Ordinary kriging plus one residual per Voronoi cell. Call `relax` once it has its scales."""

    sites: Tensor
    residuals: Tensor

    def relax(self, slack: Tensor) -> None:
        self._added_noise = slack
        self._clear_cache()
        weights = self._cache().solution.weights
        self.register_buffer("sites", self.train_inputs[0], persistent=False)
        self.register_buffer("residuals", slack * weights, persistent=False)

    def _patch(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        """What the cells add to the mean and the variance, from `... x n` squared distances."""
        nearest, index = squared.topk(min(_NEIGHBOURS, len(self.sites)), largest=False)
        closeness, residuals = nearest[..., :1] / nearest, self.residuals[index]
        sharp, wide = closeness**_MEAN_POWER, closeness**_VARIANCE_POWER
        mean = (sharp * residuals).sum(-1) / sharp.sum(-1)
        return mean, (wide * (residuals - mean[..., None]).square()).sum(-1) / wide.sum(-1)

    def _patch_at(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._patch(squared_distances(X.to(self.sites), self.sites))

    def _in_blocks(self, X: Tensor, quantities: int) -> Tensor:
        blocks = X.split(block_rows(len(self.sites), X.device))
        patch = torch.cat([torch.stack(self._patch_at(block)) for block in blocks], dim=1)
        return super()._in_blocks(X, quantities) + patch[:quantities]

    def __call__(self, X: Tensor) -> MultivariateNormal:
        smooth = super().__call__(X)
        if self.training:
            return smooth
        mean, variance = self._patch_at(X)
        covariance = smooth.covariance_matrix + torch.diag_embed(variance)
        return AnyScaleNormal(smooth.mean + mean, DenseLinearOperator(covariance))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        error, variance = super().leave_one_out()
        own = torch.diag(torch.full_like(error, 1e9))
        mean, spread = self._patch(squared_distances(self.sites, self.sites) + own)
        if self._added_noise is not None:
            variance = variance - self._cache().variance * self._added_noise
        return error - mean, variance.clamp_min(0) + spread

    def get_fantasy_model(self, inputs: Any, targets: Tensor, noise: Tensor | None = None) -> Self:
        X = inputs if torch.is_tensor(inputs) else inputs[0]
        return super().get_fantasy_model(X, targets - self._patch_at(X)[0], noise)

    def fit(self, *, seed: int = 0) -> Self:
        """Refitting gives plain ordinary kriging."""
        self.residuals = torch.zeros_like(self.residuals)
        return super().fit(seed=seed)
