"""A belief's models as BoTorch models, which take and return the user's units."""

from functools import reduce
from typing import Any, Self

import torch
from botorch.models import ModelListGP
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling.pathwise import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torchmivor._domain.space import ToUnitCube
from torchmivor._surrogate.covariance import Covariance
from torchmivor._surrogate.evidence import Evidence
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.output import Output
from torchmivor._surrogate.process import Process
from torchmivor.kriging import KERNELS, AnyScaleNormal, OrdinaryKriging, WithTrend, smallest_nugget

_NO_EVIDENCE = 1e12  # the noise, over σ², of a run that does not show a mode
_UNLIKELY = 1e-6  # a level may be huge, so a smaller chance of it adds no variance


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


def _normal(mean: Tensor, covariance: Tensor, scale: Tensor, added: Tensor) -> AnyScaleNormal:
    """With each point's deviation scaled, and then an independent variance added."""
    covariance = covariance * scale[..., None, :] * scale[..., None] + torch.diag_embed(added)
    return AnyScaleNormal(mean, DenseLinearOperator(covariance))


class InUserUnits(OutcomeTransform):
    """An output's warp, clipping and levels. A posterior is taken back to first order, so it stays
    normal, and its mean is on the same side of a limit as the model's."""

    def __init__(self, output: Output) -> None:
        super().__init__()
        self.warp, self.levels = output.models[0].warp, output.levels
        self.clip, self.flat = output.quirks.clip, output.quirks.flat
        if self.flat:
            self.clip = (float(output.quirks.rest.y[0]),) * 2
        self.centre = output.data.frame.centre

    def _where(self, U: Tensor | None, like: Tensor) -> Tensor:
        return (self.centre if U is None else U).to(like.device, torch.float64)

    def _decoded(self, t: Tensor, U: Tensor | None) -> tuple[Tensor, Tensor]:
        y, slope = self.warp.decode(t, self._where(U, t))
        return y.to(t), slope.to(t)

    def level_scores(self, U: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each level, and by how many standard deviations the output is expected to be at it."""
        points, shape = U.detach().reshape(-1, U.shape[-1]), U.shape[:-1]
        return [
            (level.at(points).view(shape), torch.div(*level.process.predict(points)).view(shape))
            for level in self.levels
        ]

    def _shown(self, smooth: Tensor, scores: list[tuple[Tensor, Tensor]]) -> Tensor:
        y = smooth.clamp(*self.clip)
        for level, score in scores:
            y = torch.where(score >= 0, level.to(y), y)
        return y

    def outputs(self, t: Tensor, U: Tensor) -> Tensor:
        """What runs at `U` would give, if the model's values there were `t`."""
        return self._shown(self._decoded(t, U)[0], self.level_scores(U))

    def forward(self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None) -> Any:
        t = self.warp.encode(Y[..., 0], self._where(X, Y)).to(Y)
        return t[..., None], None if Yvar is None else Yvar / self._decoded(t, X)[1][..., None] ** 2

    def untransform(self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None) -> Any:
        y, slope = (v[..., None] for v in self._decoded(Y[..., 0], X))
        return y, None if Yvar is None else Yvar * slope.square()

    def untransform_posterior(self, posterior: Any, X: Tensor | None = None) -> GPyTorchPosterior:
        normal = posterior.distribution
        smooth, slope = self._decoded(normal.mean, X)
        scores = self.level_scores(self._where(X, smooth))
        slope, added = slope * (not self.flat), torch.zeros_like(smooth)
        for level, score in scores:
            p = torch.special.ndtr(score).to(smooth)
            gap = torch.where(p * (1 - p) > _UNLIKELY, level.to(smooth) - smooth, 0.0)
            slope, added = slope * (1 - p).sqrt(), (1 - p) * (added + p * gap.square())
        mean = self._shown(smooth, scores)
        return GPyTorchPosterior(_normal(mean, normal.covariance_matrix, slope, added))

    @property
    def _is_linear(self) -> bool:
        return True  # BoTorch asks this to know whether the posterior stays normal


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
    outcome_transform: InUserUnits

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
        variance = process.variance * process.caution**2
        if self.log_noise_ratio is not None:  # caution is about the model, and not about the noise
            self.log_noise_ratio.data.fill_(max(process.noise / variance, 1e-12)).log_()
        self.train_targets = sites.targets.clone()
        self._added_noise = sites.slack + (process.nugget - smallest_nugget(len(X), X.dtype))
        self._frozen_variance = X.new_tensor(variance)

    @property
    def modes(self) -> list["StudyKriging"]:
        return [self, *self.other_modes]

    def _own_mode(self, U: Tensor) -> MultivariateNormal:
        smooth = super().__call__(U)
        if self.training or self._process is None:
            return smooth
        mean, variance, at_run = (part.to(smooth.mean) for part in self._process.restored(U))
        return _normal(smooth.mean + mean, smooth.covariance_matrix, 1 - at_run, variance)

    def __call__(self, X: Tensor) -> MultivariateNormal:
        posterior = self._own_mode(X)
        for other in (mode._own_mode(X) for mode in self.modes[1:] if not self.training):
            decides = self.side * (other.mean - posterior.mean) > 0
            both, neither = (v[..., None] & v[..., None, :] for v in (decides, ~decides))
            covariance = both * other.covariance_matrix + neither * posterior.covariance_matrix
            mean = torch.where(decides, other.mean, posterior.mean)
            posterior = AnyScaleNormal(mean, DenseLinearOperator(covariance))
        return posterior

    def get_fantasy_model(self, inputs: Any, targets: Tensor, noise: Tensor | None = None) -> Self:
        """A point informs the mode that is expected to decide there, unless it is at a level."""
        U = inputs if torch.is_tensor(inputs) else inputs[0]
        if self._process is None:
            return super().get_fantasy_model(U, targets, noise)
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
            return OrdinaryKriging.get_fantasy_model(mode, U, shown, blur)

        fantasy, *others = (conditioned(*pair) for pair in enumerate(self.modes))
        fantasy.other_modes = torch.nn.ModuleList(others)
        return fantasy

    def fit(self, *, seed: int = 0) -> Self:
        """Refitting gives plain ordinary kriging of the same targets."""
        self._process, self.other_modes = None, torch.nn.ModuleList()
        self.covar_module.correlation = KERNELS[self._kernel]
        return super().fit(seed=seed)


def _through_the_runs(process: Process, smooth: Tensor, U: Tensor) -> Tensor:
    added, _, at_run = process.restored(U)
    if not at_run.any():
        return smooth + added.to(smooth)
    mean = process.mean(U.detach().reshape(-1, U.shape[-1])).view_as(added)
    return torch.where(at_run, mean.to(smooth), smooth)


@DrawMatheronPaths.register(StudyKriging)
class _StudyPaths(SamplePath):
    """Paths of each mode's smooth part. What is restored, and where a level is, are not drawn."""

    def __init__(
        self,
        model: StudyKriging,
        *,
        sample_shape: torch.Size,
        prior_sampler: Any,
        update_strategy: Any,
    ) -> None:
        super().__init__()
        self.priors, self.updates = torch.nn.ModuleList(), torch.nn.ModuleList()
        for mode in model.eval().modes:
            prior = prior_sampler(model=mode, sample_shape=sample_shape)
            drawn = prior.forward(mode.train_inputs[0])  # `forward` goes past the transforms
            self.updates.append(update_strategy(model=mode, sample_values=drawn))
            self.priors.append(prior)
        self.processes, self.side = [mode._process for mode in model.modes], model.side
        self.input_transform, self.units = model.input_transform, model.outcome_transform

    def forward(self, U: Tensor) -> Tensor:
        values = []
        for prior, update, process in zip(self.priors, self.updates, self.processes, strict=True):
            smooth = prior.forward(U) + update.forward(U)
            values.append(smooth if process is None else _through_the_runs(process, smooth, U))
        extreme = reduce(torch.maximum if self.side > 0 else torch.minimum, values)
        return self.units.outputs(extreme, U)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble."""
