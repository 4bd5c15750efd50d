"""The prior of a model: a stationary correlation, plus a trend with random coefficients."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmivor._support.devices import upload
from torchmivor._surrogate.frame import Frame
from torchmivor.kriging import KERNELS, Correlation, Mixture


@dataclass(frozen=True)
class Covariance:
    """The methods on pairs of points take them as `embed` gives them.

    Attributes:
        rates: One over the length scales, `parts x d`, in the frame's coordinates.
        directions: `d x r` further coordinates, which tilt the metric.
        amplitudes: The standard deviation of each trend term's coefficient.
    """

    frame: Frame
    kernel: str
    rates: Tensor
    directions: Tensor | None = None
    amplitudes: Tensor | None = None

    @property
    def correlation(self) -> Correlation:
        kernel, parts = KERNELS[self.kernel], len(self.rates)
        return kernel if parts == 1 else Mixture(kernel, parts)

    @property
    def width(self) -> int:
        """How many of the embedded columns the correlation sees; the rest are the trend's."""
        return self.rates.numel() + (0 if self.directions is None else self.directions.shape[1])

    def embed(self, U: Tensor) -> Tensor:
        """Each column is contiguous, which makes picking and joining columns plain copies."""
        axes = U.reshape(-1, U.shape[-1]).T.double().contiguous()
        S = self.frame.standardised(axes.T).T
        rows = [(self.rates[..., None] * S).flatten(0, 1)]
        if self.directions is not None:
            rows.append(self.directions.T @ S)
        if self.amplitudes is not None:
            rows += self.frame.term_rows(axes, S)
        embedded = torch.cat(rows)
        if self.amplitudes is not None:
            embedded[self.width :].mul_(self.amplitudes[:, None])
        return embedded.T.reshape(*U.shape[:-1], len(embedded))

    def stationary(self, A: Tensor, B: Tensor) -> Tensor:
        return self.correlation.bulk(A[:, : self.width], B[:, : self.width])

    def trend(self, A: Tensor) -> Tensor:
        return A[..., self.width :]

    def bulk(self, A: Tensor, B: Tensor) -> Tensor:
        result = self.stationary(A, B)
        return result if self.amplitudes is None else result.addmm_(self.trend(A), self.trend(B).T)

    def diagonal(self, A: Tensor) -> Tensor:
        return 1 + self.trend(A).square().sum(-1)

    def on(self, device: torch.device) -> "Covariance":
        fields = {name: value for name, value in vars(self).items() if torch.is_tensor(value)}
        return dataclasses.replace(self, **{k: upload(v, device) for k, v in fields.items()})  # type: ignore[arg-type]
