"""Monotone output transforms that send the limit to 0, and class 1 to the positive side."""

import math
from typing import Any

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torchmivor.kriging._modules import AnyScaleNormal

_LARGEST_EXPONENT = 200.0


class Warp(OutcomeTransform):
    """The margin z = ±(y - limit), divided by its typical size. Subclasses also bend it.

    A posterior is taken back to first order, so it stays normal, and its mean is on the same
    side of the limit as the model's.
    """

    def __init__(self, y: Tensor, limit: float, sign: float) -> None:
        super().__init__()
        self.limit, self.sign = limit, sign
        margin = sign * (y - limit)
        self.scale = self._scale(margin) or float(margin.abs().mean()) or abs(limit) or 1.0

    def _scale(self, margin: Tensor) -> float:
        return float(margin.abs().mean())

    def _bend(self, z: Tensor) -> Tensor:
        return z

    def _unbend(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `_bend`, and its derivative."""
        return t, torch.ones_like(t)

    def encode(self, y: Tensor) -> Tensor:
        return self._bend(self.sign * (y - self.limit) / self.scale)

    def decode(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The output y, and |dy/dt|."""
        z, slope = self._unbend(t)
        return self.limit + self.sign * self.scale * z, self.scale * slope

    def forward(self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None) -> Any:
        t = self.encode(Y)
        return t, None if Yvar is None else Yvar / self.decode(t)[1].square()

    def untransform(self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None) -> Any:
        y, slope = self.decode(Y)
        return y, None if Yvar is None else Yvar * slope.square()

    def untransform_posterior(self, posterior: Any, X: Tensor | None = None) -> GPyTorchPosterior:
        mean, slope = self.decode(posterior.distribution.mean)
        covariance = posterior.distribution.covariance_matrix * slope[..., None, :]
        covariance = DenseLinearOperator(covariance * slope[..., None])
        return GPyTorchPosterior(AnyScaleNormal(mean, covariance))

    @property
    def _is_linear(self) -> bool:
        return True  # BoTorch asks this to know whether the posterior stays normal


class Softened(Warp):
    """asinh(z): linear near the limit and logarithmic far from it."""

    def _bend(self, z: Tensor) -> Tensor:
        return z.asinh()

    def _unbend(self, t: Tensor) -> tuple[Tensor, Tensor]:
        t = t.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return t.sinh(), t.cosh()


class Compressed(Softened):
    """asinh on the scale of the median margin, which a few huge outputs do not move."""

    def _scale(self, margin: Tensor) -> float:
        return float(margin.abs().quantile(0.6))


class Logarithmic(Warp):
    """The logarithm of the height above a floor just past the outputs of the commoner class."""

    FLOOR = 1.5

    def _scale(self, margin: Tensor) -> float:
        self.side = 1.0 if margin.median() < 0 else -1.0
        return self.FLOOR * float(-(self.side * margin).min())

    def _bend(self, z: Tensor) -> Tensor:
        return self.side * (self.side * z).clamp_min(math.expm1(-20)).log1p()

    def _unbend(self, t: Tensor) -> tuple[Tensor, Tensor]:
        exponent = (self.side * t).clamp_max(_LARGEST_EXPONENT)
        return self.side * exponent.expm1(), exponent.exp()
