"""Several kriging models as one BoTorch model, with an output for each."""

from typing import Any, Self

from botorch.acquisition.objective import PosteriorTransform
from botorch.models import ModelListGP
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor


class _AnyScaleNormals(MultitaskMultivariateNormal):
    """Outputs one after the other, whose variances are not raised to GPyTorch's floor of 1e-10."""

    @property
    def variance(self) -> Tensor:
        diagonal: Tensor = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.unflatten(-1, (self.num_tasks, -1)).mT.expand_as(self.mean)


class KrigingList(ModelListGP):
    """A `ModelListGP` that keeps small variances, and conditions through its models' transforms."""

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        posterior = super().posterior(X, output_indices, observation_noise)
        joint = posterior.distribution
        if isinstance(joint, MultitaskMultivariateNormal):
            joint = _AnyScaleNormals(joint.mean, joint.lazy_covariance_matrix, interleaved=False)
            posterior = GPyTorchPosterior(joint)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def condition_on_observations(
        self, X: Tensor | list[Tensor], Y: Tensor, noise: Tensor | None = None
    ) -> Self:
        """`X` is the points of all outputs, or a list with those of each."""
        k = self.num_outputs
        inputs = [X] * k if isinstance(X, Tensor) else X
        if len(inputs) != k or Y.shape[-1] != k or (noise is not None and noise.shape[-1] != k):
            raise ValueError(f"Y and noise must have {k} columns, and a list X as many entries")
        noises = [None] * k if noise is None else noise.split(1, -1)
        each = zip(self.models, inputs, Y.split(1, -1), noises, strict=True)
        return type(self)(*(m.condition_on_observations(x, y, noise=v) for m, x, y, v in each))
