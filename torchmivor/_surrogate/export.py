"""A belief's models as BoTorch models, which take and return the user's units."""

from functools import reduce
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.models.utils import fantasize as fantasizing
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling.pathwise import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torchmivor._domain.space import Space
from torchmivor._surrogate.covariance import Covariance
from torchmivor._surrogate.evidence import Evidence
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.output import Output
from torchmivor._surrogate.process import Process
from torchmivor.kriging import (
    KERNELS,
    AnyScaleNormal,
    KrigingList,
    OrdinaryKriging,
    WithTrend,
    check_columns,
    check_observations,
    smallest_nugget,
)

_NO_EVIDENCE = 1e12  # the noise, over σ², of a run that does not show a mode
_UNLIKELY = 1e-6  # a level may be huge, so a smaller chance of it adds no variance


def for_botorch(
    evidence: Evidence, outputs: list[Output], device: torch.device
) -> OrdinaryKriging | KrigingList:
    """A copy: one model, or a list of them in the order of the outputs."""
    if not outputs:
        raise ValueError("the region has no output, so there is no model of one")
    models = [_exported(evidence, output).to(device) for output in outputs]
    return models[0] if len(models) == 1 else KrigingList(*models)


def _exported(evidence: Evidence, output: Output) -> OrdinaryKriging:
    numbers = output.data.numbers
    X = evidence.X[torch.searchsorted(evidence.numbers, numbers)]

    def kriging(model: Model) -> StudyKriging:
        rows = torch.searchsorted(numbers, model.data.numbers)
        return StudyKriging(X, rows, model, InUserUnits(output))

    first, *others = map(kriging, output.models)
    first.other_modes, first.side = torch.nn.ModuleList(others), output.side
    first._runs = torch.cat([X, output.data.y[:, None]], 1)
    return first.eval()


def _normal(mean: Tensor, covariance: Tensor, scale: Tensor, added: Tensor) -> AnyScaleNormal:
    """With each point's deviation scaled, and then an independent variance added."""
    covariance = covariance * scale[..., None, :] * scale[..., None] + torch.diag_embed(added)
    return AnyScaleNormal(mean, DenseLinearOperator(covariance))


class ToUnitCube(InputTransform):
    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def __init__(self, space: Space) -> None:
        super().__init__()
        self.space = space

    def transform(self, X: Tensor) -> Tensor:
        check_columns(X, len(self.space.inputs))
        return self.space.coordinates(X)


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
        noisy = _normal(mean, exact.covariance_matrix, torch.ones_like(mean), noise)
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
