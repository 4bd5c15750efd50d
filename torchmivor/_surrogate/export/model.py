"""One output of a study as an `OrdinaryKriging`."""

from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.utils import fantasize as fantasizing
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torchmivor._surrogate.covariance import Covariance
from torchmivor._surrogate.export.transforms import InUserUnits, ToUnitCube, adjusted_normal
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.process import Process
from torchmivor.kriging import (
    KERNELS,
    AnyScaleNormal,
    OrdinaryKriging,
    WithTrend,
    check_observations,
    smallest_nugget,
)

_NO_EVIDENCE = 1e12  # the noise, over σ², of a run that does not show a mode


class _Prior(WithTrend):
    """A covariance in the place of a correlation, which sees points over their length scales."""

    def __init__(self, covariance: Covariance, lengthscale: Tensor) -> None:
        self.covariance, self.lengthscale = covariance, lengthscale
        self.correlation = covariance.correlation

    def split(self, A: Tensor) -> tuple[Tensor, Tensor]:
        own = self.covariance.on(A.device)
        embedded = own.embed(A * self.lengthscale.to(A.device))
        return embedded[..., : own.width], own.trend(embedded)


class StudyKriging(OrdinaryKriging):
    """Ordinary kriging with what a study adds: a trend, slack, caution, and further modes."""

    _process: Process | None
    _runs: Tensor | None
    """In the first mode of a single model: all the output's runs, each a point and then its value.
    A mode's own samples are only some of them, and their targets may stand in for bounds."""
    _rows: Tensor
    """Each sample's row among those runs, or -1 if it says nothing of this mode."""
    outcome_transform: InUserUnits

    def __init__(
        self, X: Tensor, rows: Tensor, model: Model, outcome_transform: InUserUnits
    ) -> None:
        data, process, prior = model.data, model.process, model.covariance
        super().__init__(
            X[rows],
            data.y[:, None],
            kernel=prior.kernel,
            noise=data.noise,
            lengthscale=data.frame.spread / prior.rates[0],
            input_transform=ToUnitCube(data.frame.space),
            outcome_transform=outcome_transform,
        )
        self.other_modes, self.side, self._process = torch.nn.ModuleList(), 1.0, process
        self._kernel, sites = prior.kernel, process.sites
        if prior.width + (prior.amplitudes is not None) > data.frame.d:
            self.covar_module.correlation = _Prior(prior, self.lengthscale.clone())  # type: ignore[assignment]
        variance = process.variance * process.caution**2
        if self.log_noise_ratio is not None:  # caution is about the model, and not about the noise
            self.log_noise_ratio.data.fill_(max(process.noise / variance, 1e-12)).log_()
        self.train_targets = sites.targets.clone()
        self._added_noise = sites.slack + (process.nugget - smallest_nugget(len(rows), X.dtype))
        self._frozen_variance = X.new_tensor(variance)
        self.register_buffer("_rows", rows, persistent=False)
        self.register_buffer("_runs", None, persistent=False)

    @property
    def modes(self) -> list["StudyKriging"]:
        return [self, *self.other_modes]

    def _own_mode(self, U: Tensor) -> MultivariateNormal:
        smooth = super().__call__(U)
        if self.training or self._process is None:
            return smooth
        mean, variance, at_run = (part.to(smooth.mean) for part in self._process.restored(U))
        return adjusted_normal(smooth.mean + mean, smooth.covariance_matrix, 1 - at_run, variance)

    def __call__(self, X: Tensor) -> MultivariateNormal:
        posterior = self._own_mode(X)
        for other in (mode._own_mode(X) for mode in self.modes[1:] if not self.training):
            decides = self.side * (other.mean - posterior.mean) > 0
            both, neither = (v[..., None] & v[..., None, :] for v in (decides, ~decides))
            covariance = both * other.covariance_matrix + neither * posterior.covariance_matrix
            mean = torch.where(decides, other.mean, posterior.mean)
            posterior = AnyScaleNormal(mean, DenseLinearOperator(covariance))
        return posterior

    def posterior(
        self,
        X: Tensor,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: Any,
    ) -> Any:
        """Noise that is given is in the user's units, where BoTorch would take the model's."""
        if not torch.is_tensor(observation_noise):
            return super().posterior(X, observation_noise, posterior_transform, **kwargs)
        exact = super().posterior(X, **kwargs).distribution
        mean, noise = torch.broadcast_tensors(exact.mean, observation_noise[..., 0].to(exact.mean))
        noisy = adjusted_normal(mean, exact.covariance_matrix, torch.ones_like(mean), noise)
        posterior = GPyTorchPosterior(noisy)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """As in `posterior`, the noise is in the user's units."""
        Y, noise = check_observations(X, Y, noise)
        self.eval()
        if noise is not None:
            U = self.transform_inputs(X)
            # Fantasies take the slope that they were drawn with, and so share one factor.
            at = self(U).mean if fantasizing.on() else self.outcome_transform(Y, X=U)[0][..., 0]
            noise = (
                noise / self.outcome_transform.untransform(at[..., None], noise.new_ones(1), U)[1]
            )
        conditioned = super().condition_on_observations(X, Y, noise, **kwargs)
        if self._runs is not None and not conditioned.batch_shape:
            conditioned._runs = torch.cat(
                [self._runs, torch.cat([X, Y], 1).detach().to(self._runs)]
            )
        return conditioned

    def get_fantasy_model(self, inputs: Any, targets: Tensor, noise: Tensor | None = None) -> Self:
        """A point informs the mode that is expected to decide there, unless it is at a level."""
        U = inputs if torch.is_tensor(inputs) else inputs[0]
        if self._process is None:
            return super().get_fantasy_model(U, targets, noise)
        runs = self._runs if U.dim() == 2 and targets.dim() == 1 else None
        owner = torch.zeros_like(U[..., 0], dtype=torch.long)
        if self.other_modes:
            owner = torch.stack([self.side * m._own_mode(U).mean for m in self.modes]).argmax(0)
        for _, score in self.outcome_transform.level_scores(U):
            owner = owner.masked_fill(score >= 0, -1)

        def conditioned(k: int, mode: StudyKriging) -> Any:
            assert mode._process is not None
            added, rough, _ = (part.detach().to(targets) for part in mode._process.restored(U))
            variance = mode._cache().variance[..., None]
            blur = rough + (variance * mode._noise_ratio() if noise is None else noise)
            blur = torch.where(owner == k, blur, _NO_EVIDENCE * variance)
            shown = torch.where(owner == k, targets - added, 0.0)
            copy = OrdinaryKriging.get_fantasy_model(mode, U, shown, blur)
            if runs is not None:
                rows = len(runs) + torch.arange(len(U), device=U.device)
                copy._rows = torch.cat([mode._rows, rows.masked_fill(owner != k, -1)])
            return copy

        fantasy, *others = (conditioned(*pair) for pair in enumerate(self.modes))
        fantasy.other_modes, fantasy._runs = torch.nn.ModuleList(others), None
        return fantasy

    @torch.no_grad()
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """One for each run, which every mode leaves out. Where a level lies is not found anew."""
        if self._runs is None:
            return super().leave_one_out()
        U, means, variances = self.eval().transform_inputs(self._runs[:, :-1]), [], []
        for mode in self.modes:
            assert mode._process is not None
            error, variance = mode._left_out()
            stand_in = (mode._process.sites.bounded * mode._process.sites.slack).to(variance)
            variance[: len(stand_in)] -= stand_in * mode._cache().variance
            own, at_others = mode._rows >= 0, mode._own_mode(U)
            means.append(
                at_others.mean.index_put((mode._rows[own],), (mode.train_targets - error)[own])
            )
            variances.append(at_others.variance.index_put((mode._rows[own],), variance[own]))
        decides = (self.side * torch.stack(means)).argmax(0, keepdim=True)
        mean, variance = (torch.stack(v).gather(0, decides).T for v in (means, variances))
        normal = AnyScaleNormal(mean, DenseLinearOperator(variance.clamp_min(0)[..., None]))
        found = self.outcome_transform.untransform_posterior(GPyTorchPosterior(normal), U[:, None])
        return self._runs[:, -1] - found.mean.flatten(), found.variance.flatten()

    def fit(self, *, seed: int = 0) -> Self:
        """Refitting gives plain ordinary kriging of the runs of all modes."""
        self._require_single("fit")
        if self._runs is not None:
            rows = torch.cat([mode._rows for mode in self.modes]).unique()
            X, Y = self._runs[rows[rows >= 0]].tensor_split([-1], 1)
            targets = self.outcome_transform(Y, X=self.transform_inputs(X))[0]
            self.train().set_train_data(X, targets[:, 0], strict=False)
        self._forget_samples()
        return super().fit(seed=seed)

    def _forget_samples(self) -> None:
        super()._forget_samples()
        self._process, self._runs, self.other_modes = None, None, torch.nn.ModuleList()
        self.covar_module.correlation = KERNELS[self._kernel]
