"""A belief's models as BoTorch models, which take and return the user's units."""

from typing import Any, Self

import torch
from botorch.models import ModelListGP
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torchmivor._domain.space import ToUnitCube
from torchmivor._surrogate.covariance import Covariance
from torchmivor._surrogate.evidence import Evidence
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.output import Output
from torchmivor._surrogate.process import Process
from torchmivor.kriging import KERNELS, AnyScaleNormal, OrdinaryKriging

_NO_EVIDENCE = 1e8  # the noise, over σ², of a run for the modes that did not give it


def for_botorch(
    evidence: Evidence, outputs: list[Output], device: torch.device
) -> OrdinaryKriging | ModelListGP:
    """A copy: one model, or a list of them in the order of the outputs."""
    if not outputs:
        raise ValueError("the region has no output, so there is no model of one")
    models = [_exported(evidence, output).to(device) for output in outputs]
    return models[0] if len(models) == 1 else ModelListGP(*models)


def _exported(evidence: Evidence, output: Output) -> OrdinaryKriging:
    def kriging(model: Model) -> StudyKriging:
        X = evidence.X[torch.searchsorted(evidence.numbers, model.data.numbers)]
        return StudyKriging(X, model, InUserUnits(output))

    first, *others = map(kriging, output.models)
    first.other_modes, first.side = torch.nn.ModuleList(others), output.side
    return first.eval()


class InUserUnits(OutcomeTransform):
    """An output's warp. A posterior is taken back to first order, so it stays normal, and its
    mean is on the same side of a limit as the model's."""

    def __init__(self, output: Output) -> None:
        super().__init__()
        self.warp, self.clip, self.levels = output.models[0].warp, output.quirks.clip, output.levels
        self.centre = output.data.frame.centre

    def _where(self, U: Tensor | None, like: Tensor) -> Tensor:
        return (self.centre if U is None else U).to(like)

    def forward(self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None) -> Any:
        U = self._where(X, Y)
        t = self.warp.encode(Y[..., 0], U)
        return t[..., None], None if Yvar is None else Yvar / self.warp.decode(t, U)[1][
            ..., None
        ] ** 2

    def untransform(self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None) -> Any:
        y, slope = (v[..., None] for v in self.warp.decode(Y[..., 0], self._where(X, Y)))
        return y, None if Yvar is None else Yvar * slope.square()

    def untransform_posterior(self, posterior: Any, X: Tensor | None = None) -> GPyTorchPosterior:
        U = self._where(X, posterior.mean)
        mean, slope = self.warp.decode(posterior.distribution.mean, U)
        mean = mean.clamp(*self.clip)
        for level, process in self.levels:
            there = process.mean(U.detach().reshape(-1, U.shape[-1])).view(U.shape[:-1]) >= 0
            mean = torch.where(there, level, mean)
        covariance = posterior.distribution.covariance_matrix * slope[..., None, :]
        covariance = DenseLinearOperator(covariance * slope[..., None])
        return GPyTorchPosterior(AnyScaleNormal(mean, covariance))

    @property
    def _is_linear(self) -> bool:
        return True  # BoTorch asks this to know whether the posterior stays normal


class _Prior:
    """A covariance in the place of a correlation, which sees points over their length scales."""

    def __init__(self, covariance: Covariance, lengthscale: Tensor) -> None:
        self.covariance, self.lengthscale = covariance, lengthscale

    def differentiable(self, A: Tensor, B: Tensor) -> Tensor:
        own, lengthscale = self.covariance.on(A.device), self.lengthscale.to(A)
        return own.differentiable(own.embed(A * lengthscale), own.embed(B * lengthscale)).to(A)

    def square(self, A: Tensor) -> Tensor:
        return self.differentiable(A, A)


class StudyKriging(OrdinaryKriging):
    """Ordinary kriging with what a study adds: a trend, slack, caution, and further modes."""

    _process: Process | None

    def __init__(self, X: Tensor, model: Model, outcome_transform: InUserUnits) -> None:
        data, process, prior = model.data, model.process, model.covariance
        super().__init__(
            X,
            data.y[:, None],
            kernel=prior.kernel,
            noise=data.noise,
            lengthscale=data.frame.spread / prior.rates[0],
            input_transform=ToUnitCube(data.frame.space, None),
            outcome_transform=outcome_transform,
        )
        self.other_modes, self.side, self._process = torch.nn.ModuleList(), 1.0, process
        self._kernel, sites = prior.kernel, process.sites
        if prior.width + (prior.amplitudes is not None) > data.frame.d:
            self.covar_module.correlation = _Prior(prior, self.lengthscale.clone())  # type: ignore[assignment]
        if data.noise:
            self.log_noise_ratio.data.copy_(sites.slack.min().clamp_min(1e-12).log())  # type: ignore[union-attr]
        self.train_targets = sites.targets.clone()
        self._added_noise = sites.slack + process.nugget
        self._frozen_variance = X.new_tensor(process.variance * process.caution**2)

    def __call__(self, X: Tensor) -> MultivariateNormal:
        posterior = super().__call__(X)
        if self.training or self._process is None:
            return posterior
        mean, variance = self._process.restored(X.double())
        mean = posterior.mean + mean.to(X)
        covariance = posterior.covariance_matrix + torch.diag_embed(variance.to(X))
        for other in (mode(X) for mode in self.other_modes):
            decides = self.side * (other.mean - mean) > 0
            mean = torch.where(decides, other.mean, mean)
            both, neither = (v[..., None] & v[..., None, :] for v in (decides, ~decides))
            covariance = both * other.covariance_matrix + neither * covariance
        return AnyScaleNormal(mean, DenseLinearOperator(covariance))

    def get_fantasy_model(self, inputs: Any, targets: Tensor, noise: Tensor | None = None) -> Self:
        if self._process is None:
            return super().get_fantasy_model(inputs, targets, noise)
        X = inputs if torch.is_tensor(inputs) else inputs[0]
        if not self.other_modes:
            return super().get_fantasy_model(X, targets - self._process.restored(X)[0], noise)
        # Each point informs the mode that is expected to decide there.
        means = torch.stack(
            [OrdinaryKriging.__call__(m, X).mean for m in (self, *self.other_modes)]
        )
        owner, given = (self.side * means).argmax(0), 0.0 if noise is None else noise

        def conditioned(k: int, mode: StudyKriging) -> Any:
            blur = given + (owner != k) * _NO_EVIDENCE * mode._frozen_variance
            return OrdinaryKriging.get_fantasy_model(mode, X, targets, blur)

        fantasy, *others = (conditioned(*pair) for pair in enumerate((self, *self.other_modes)))
        fantasy.other_modes = torch.nn.ModuleList(others)
        return fantasy

    def fit(self, *, seed: int = 0) -> Self:
        """Refitting gives plain ordinary kriging of the same targets."""
        self._process, self.other_modes = None, torch.nn.ModuleList()
        self.covar_module.correlation = KERNELS[self._kernel]
        return super().fit(seed=seed)
