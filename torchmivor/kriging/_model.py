"""Ordinary kriging as a GPyTorch and BoTorch model."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import (
    CholLinearOperator,
    DenseLinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from torchmivor._support.devices import clear_memory_errors, map_blocks, require_memory
from torchmivor.kriging._algebra import Solution, cholesky_with_nugget, smallest_nugget
from torchmivor.kriging._bulk import bulk_moments
from torchmivor.kriging._data import (
    average_repeats,
    check_columns,
    check_observations,
    check_training_data,
    distinct_rows,
)
from torchmivor.kriging._fit import Objective, SearchError, polish, swarm
from torchmivor.kriging._kernels import KERNELS, PAPER_KERNEL, check_kernel
from torchmivor.kriging._modules import (
    AnyScaleNormal,
    CorrelationKernel,
    KrigingNoise,
    untransformed,
)


@dataclass
class _Cache:
    hyperparameters: Tensor
    scaled_inputs: Tensor
    solution: Solution
    variance: Tensor
    noise: Tensor
    """Of each sample, over σ²."""


class OrdinaryKriging(ExactGP, GPyTorchModel, FantasizeMixin):
    """A Gaussian process whose constant mean and variance σ² are estimated in closed form.

    It always uses one dense Cholesky factor, so it is exact at any size and output scale.
    The predictive variance includes the uncertainty of the estimated mean.

    Args:
        train_X: `n x d` inputs, converted to float64.
        train_Y: `n x 1` outputs.
        kernel: `"matern32-product"` (the paper's), `"matern32-radial"` (GPyTorch's form),
            `"matern12-radial"`, `"matern52-radial"` or `"gaussian"`.
        noise: Estimate the variance of observation noise, instead of interpolating.
        lengthscale: One length scale, or `d`, to use until `fit` is called.
        input_transform: A BoTorch input transform.
        outcome_transform: A BoTorch outcome transform. Standardising is not needed.

    Example:
        >>> X = torch.linspace(0, 1, 12, dtype=torch.float64)[:, None]
        >>> model = OrdinaryKriging(X, (6 * X).sin()).fit()
        >>> mean, variance = model.predict(torch.tensor([[0.5]]))
        >>> round(mean.item(), 2)
        0.14
    """

    _num_outputs = 1
    prediction_strategy: _Cache | None
    _added_noise: Tensor | None
    """Known noise ratios of the samples that conditioning added; NaN means the model's own."""
    _frozen_variance: Tensor | None

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        *,
        kernel: str = PAPER_KERNEL,
        noise: bool = False,
        lengthscale: Tensor | float | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
    ) -> None:
        X, Y = check_training_data(train_X, train_Y)
        require_memory("samples", len(X), 32 * len(X), X.device, power=2)
        if not noise:
            Y = average_repeats(X, Y[:, 0], warn=True)[:, None]
        with torch.no_grad():
            seen = self.transform_inputs(X, input_transform)
        if outcome_transform is not None:
            Y, _ = outcome_transform(Y, X=seen)
            if not Y.isfinite().all():
                raise ValueError(
                    "train_Y must be finite after outcome_transform, as Log needs Y > 0"
                )
        with torch.device("cpu"):  # GPyTorch builds on the default device; `to` follows below
            super().__init__(X, Y.squeeze(-1), KrigingNoise())
            self.covar_module = CorrelationKernel(KERNELS[check_kernel(kernel)], seen.shape[-1])
        log_noise = torch.nn.Parameter(X.new_full((1,), math.log(1e-2))) if noise else None
        self.log_noise_ratio = log_noise
        self.register_buffer("_added_noise", None, persistent=False)
        self.register_buffer("_frozen_variance", None, persistent=False)
        if input_transform is not None:
            self.input_transform = input_transform
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform
        self.to(X)
        if lengthscale is None:
            spread = seen.amax(0) - seen.amin(0)
            lengthscale = torch.where(spread > 0, spread, 1.0) * seen.shape[-1] ** 0.5 / 4
        self.lengthscale = lengthscale

    @property
    def lengthscale(self) -> Tensor:
        """The `d` length scales, in the units that the kernel sees."""
        lengthscale: Tensor = self.covar_module.lengthscale.detach()[0]
        return lengthscale

    @lengthscale.setter
    def lengthscale(self, value: Tensor | float) -> None:
        raw = self.covar_module.raw_lengthscale
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device).flatten()
        if len(value) not in (1, raw.shape[1]) or not (value.isfinite() & (value > 0)).all():
            raise ValueError(f"lengthscale must be 1 or {raw.shape[1]} positive numbers")
        with torch.no_grad():
            raw.copy_(value.log())

    @property
    def likelihood(self) -> KrigingNoise:
        """Its `noise` is the variance of an observation, in the units of `train_Y`."""
        if self.log_noise_ratio is not None:
            with torch.no_grad():
                X = self.train_inputs[0]
                solved = self._solve(self.transform_inputs(X)) if self.training else self._cache()
                self._update_noise(solved)
        return self._modules["likelihood"]

    @property
    def log_likelihood(self) -> float:
        """The concentrated log likelihood, -n (log 2πψ + 1) / 2."""
        log_psi = float(self._cache().solution.log_psi)
        return -int(self.train_targets.shape[-1]) * (log_psi + math.log(2 * math.pi) + 1) / 2

    def fit(self, *, seed: int = 0) -> Self:
        """Maximise the concentrated likelihood, starting from the present values.

        If the search fails, it warns and keeps those values.
        """
        self._require_single("fit")
        self.eval()
        self._warn_of_what_is_not_fitted()
        self._frozen_variance = self._added_noise = None
        X, y = self.train_inputs[0].detach().double(), self.train_targets.detach().double()
        if y.max() > y.min():  # equal outputs say nothing about length scales
            profile = None if self.log_noise_ratio is None else torch.ones_like(y)
            objective = Objective(self.covar_module.correlation, X, y, profile)
            start = self._hyperparameters().double().cpu().numpy()
            try:
                best, _ = polish(objective, swarm(objective, np.random.default_rng(seed), start))
                self._set_hyperparameters(best.tolist())
            except SearchError as error:
                warnings.warn(f"{error}; keeping the last values", RuntimeWarning, stacklevel=2)
        self._clear_cache()
        return self

    def _warn_of_what_is_not_fitted(self) -> None:
        if self._added_noise is not None and (self._added_noise > 0).any():
            message = "fit forgets the noise that was given to condition_on_observations"
            warnings.warn(f"{message}; fit first, and then condition", stacklevel=3)
        transform = getattr(self, "input_transform", None)
        if transform is not None and any(p.requires_grad for p in transform.parameters()):
            warnings.warn("fit leaves the parameters of input_transform as they are", stacklevel=3)

    @torch.no_grad()
    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance, both `q`, at `q x d` points, in bounded memory.

        There are no gradients; `posterior` has them.
        """
        self._require_single("predict")
        self.eval()
        original = self._original_train_inputs
        train = self.train_inputs[0] if original is None else original
        X = torch.as_tensor(X, dtype=train.dtype, device=train.device)
        if X.dim() != 2 or X.shape[1] != train.shape[1]:
            raise ValueError(f"X must be q x {train.shape[1]}; got shape {tuple(X.shape)}")
        if not X.isfinite().all():
            raise ValueError("X must be finite")
        if not hasattr(self, "outcome_transform") or not len(X):
            return self._moments(self.transform_inputs(X))

        def transformed(block: Tensor) -> tuple[Tensor, Tensor]:
            posterior = self.posterior(block[:, None])
            return posterior.mean.flatten(), posterior.variance.flatten()

        return map_blocks(transformed, X, width=train.numel())

    @torch.no_grad()
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each sample's error y - ŷ and variance when it is left out, both `n`.

        They are in the units of `train_Y`, also under an outcome transform.
        """
        error, variance = self._left_out()
        if not hasattr(self, "outcome_transform"):
            return error, variance
        transform, X, t = self.outcome_transform, self.train_inputs[0], self.train_targets
        predicted, variance = untransformed(transform, t - error, variance, X)
        return transform.untransform(t[..., None], X=X)[0][..., 0] - predicted, variance

    def _left_out(self) -> tuple[Tensor, Tensor]:
        """The same on the scale of the model."""
        cache = self._cache()
        error, variance = cache.solution.leave_one_out()
        return error, variance * cache.variance[..., None]

    # Bulk prediction, for points that have been checked and transformed.

    def _in_blocks(self, X: Tensor, quantities: int) -> Tensor:
        cache, kernel = self._cache(), self.covar_module.correlation
        moments = bulk_moments(
            kernel, cache.solution, cache.scaled_inputs, self.lengthscale, X, quantities
        )
        if quantities == 2:
            moments[1] *= cache.variance
        return moments

    def _mean(self, X: Tensor) -> Tensor:
        return self._in_blocks(X, 1)[0]

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._in_blocks(X, 2)
        return mean, variance

    # The solved system.

    @property
    def _dtype(self) -> torch.dtype:
        return self.lengthscale.dtype

    def _require_single(self, method: str) -> None:
        if self.batch_shape:
            raise ValueError(f"{method} needs a single model, not a batch of fantasies")

    def _hyperparameters(self) -> Tensor:
        parts = [self.covar_module.raw_lengthscale[0], self.log_noise_ratio]
        return torch.cat([part.detach() for part in parts if part is not None])

    @torch.no_grad()
    def _set_hyperparameters(self, values: list[float]) -> None:
        raw = self.covar_module.raw_lengthscale
        raw.copy_(raw.new_tensor(values[: raw.shape[1]]))
        if self.log_noise_ratio is not None:
            self.log_noise_ratio.fill_(values[-1])

    def _noise_ratio(self) -> Tensor:
        if self.log_noise_ratio is None:
            return self.lengthscale.new_zeros(1)
        return self.log_noise_ratio.exp()

    def _solve(self, X: Tensor) -> _Cache:
        while X.dim() > 2 and X.stride(0) == 0:  # fantasies share their inputs, and so a factor
            X = X[0]
        scaled, kernel = X / self.covar_module.lengthscale, self.covar_module.correlation
        noise = self._noise_ratio().expand(X.shape[-2])
        if self._added_noise is not None:
            noise = torch.where(self._added_noise.isnan(), noise, self._added_noise)
        R = kernel.square(scaled) + torch.diag_embed(noise)
        solution = Solution.solve(cholesky_with_nugget(R), self.train_targets)
        variance = self._frozen_variance
        if variance is None:
            # Equal outputs give σ² = 0, which would claim certainty; their size is the only scale.
            size = solution.trend[..., 0, 0].square()
            variance = solution.process_variance
            if self.log_noise_ratio is None and X.dim() == 2:  # an exact repeat is no new sample
                variance = variance * len(X) / len(distinct_rows(X))
            variance = torch.where(variance > 0, variance, torch.where(size > 0, size, 1.0))
        return _Cache(self._hyperparameters(), scaled, solution, variance, noise)

    def _cache(self) -> _Cache:
        if self.training:
            self.eval()
        cache = self.prediction_strategy
        if cache is None or not torch.equal(cache.hyperparameters, self._hyperparameters()):
            X = self.train_inputs[0]
            with torch.inference_mode(False), torch.no_grad(), clear_memory_errors(X.device):
                cache = self.prediction_strategy = self._solve(X)
                self._update_noise(cache)
        return cache

    def _update_noise(self, solved: _Cache) -> None:
        if self.log_noise_ratio is not None:
            variance = solved.variance[..., None] * self._noise_ratio()
            transform = getattr(self, "outcome_transform", None)
            self._modules["likelihood"].update(
                variance, self.train_inputs[0], self.train_targets, transform
            )

    # GPyTorch's and BoTorch's hooks.

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The prior of the training outputs, with μ and σ² at their optima.

        Its density is the concentrated likelihood, so `ExactMarginalLogLikelihood` computes that.
        """
        solved = self._solve(self.transform_inputs(X) if self.training else X)
        root = TriangularLinearOperator(solved.solution.L * solved.variance[..., None, None].sqrt())
        mean = solved.solution.trend[..., 0].expand_as(self.train_targets)
        return MultivariateNormal(mean, CholLinearOperator(root))

    def __call__(self, X: Tensor) -> MultivariateNormal:
        if self.training:
            return super().__call__(X)
        check_columns(X, len(self.lengthscale))
        cache = self._cache()
        if settings.detach_test_caches.off():  # gradients must reach the training inputs too
            cache = self._solve(self.train_inputs[0])
        kernel, scaled = self.covar_module.correlation, X.to(self._dtype) / self.lengthscale
        cross = kernel.differentiable(cache.scaled_inputs, scaled)
        mean, covariance = cache.solution.condition(cross, kernel.differentiable(scaled, scaled))
        # A relative floor, so that sampling never needs GPyTorch's absolute jitter.
        floor = smallest_nugget(cross.shape[-2], cross.dtype)
        lift = (-covariance.diagonal(dim1=-2, dim2=-1)).clamp_min(0) + floor
        covariance = (covariance + torch.diag_embed(lift)) * cache.variance[..., None, None]
        return AnyScaleNormal(mean, DenseLinearOperator(covariance.expand(*mean.shape, -1)))

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        super().set_train_data(inputs, targets, strict)
        if inputs is not None and targets is not None:  # BoTorch's transforms pass one at a time
            self._forget_samples()

    def _forget_samples(self) -> None:
        """Drop what was known of samples that have been replaced."""
        self._frozen_variance = self._added_noise = None

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        found = super().load_state_dict(state_dict, *args, **kwargs)
        if self._has_transformed_inputs:  # by the input transform as it was
            self._revert_to_original_inputs()
            self._set_transformed_inputs()
        return found

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        Y, noise = check_observations(X, Y, noise)
        conditioned: Self = super().condition_on_observations(X, Y, noise, **kwargs)
        return conditioned

    def get_fantasy_model(
        self, inputs: Tensor | list[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """A copy with more samples. The length scales and σ² stay as they are."""
        variance = self._cache().variance
        old_X, old_y = self.train_inputs[0], self.train_targets
        X, targets = (inputs if torch.is_tensor(inputs) else inputs[0]).to(old_X), targets.to(old_y)
        all_X = _join(old_X, X, dim=-2)
        all_y = _join(old_y, targets.expand(torch.broadcast_shapes(targets.shape, X.shape[:-1])))
        shared = {id(tensor): tensor for tensor in (old_X, old_y, self._original_train_inputs)}
        fantasy = copy.deepcopy(self, shared)
        all_X = all_X.expand(*all_y.shape, -1)
        ExactGP.set_train_data(fantasy, all_X, all_y, strict=False)
        fantasy._frozen_variance = variance
        if noise is not None or self._added_noise is not None:
            unknown = old_y.new_full((1,), math.nan)
            old = unknown if self._added_noise is None else self._added_noise
            new = unknown if noise is None else noise.detach() / variance[..., None]
            fantasy._added_noise = _join(
                old.expand(*old.shape[:-1], old_y.shape[-1]),
                new.expand(*new.shape[:-1], targets.shape[-1]),
            )
        return fantasy

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls: the same search as `fit`."""
        if type(mll) is not ExactMarginalLogLikelihood:
            raise TypeError(
                "OrdinaryKriging is fitted on its concentrated likelihood only; pass an "
                f"ExactMarginalLogLikelihood, not a {type(mll).__name__}"
            )
        if ignored := [name for name, value in options.items() if value is not None]:
            warnings.warn(f"OrdinaryKriging's own search ignores {ignored}", stacklevel=3)
        self.fit()
        return mll.eval()

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Any:
        self._clear_cache()
        if self._original_train_inputs is not None:
            self._original_train_inputs: Tensor | None = fn(self._original_train_inputs)
        return super()._apply(fn)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "prediction_strategy": None}


def _join(old: Tensor, new: Tensor, dim: int = -1) -> Tensor:
    """Concatenate along `dim`, broadcasting the batch dimensions before it."""
    batch = torch.broadcast_shapes(old.shape[:dim], new.shape[:dim])
    return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in (old, new)], dim)
