"""Between the user's units and the scales on which a study models, as BoTorch transforms."""

from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torchmivor._domain.space import Space
from torchmivor._surrogate.output import Output
from torchmivor.kriging import (
    AnyScaleNormal,
    check_columns,
)

_UNLIKELY = 1e-6  # a level may be huge, so a smaller chance of it adds no variance


def adjusted_normal(
    mean: Tensor, covariance: Tensor, scale: Tensor, added: Tensor
) -> AnyScaleNormal:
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
        return GPyTorchPosterior(adjusted_normal(mean, normal.covariance_matrix, slope, added))

    @property
    def _is_linear(self) -> bool:
        return True  # BoTorch asks this to know whether the posterior stays normal
