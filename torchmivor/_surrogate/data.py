"""What one model is fitted to."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchmivor._surrogate.frame import Frame

_RIDGE = 0.1  # runs' worth of a slope of 0, for inputs that the runs hardly vary


@dataclass(frozen=True)
class Data:
    """Runs and one number for each, on the host.

    Attributes:
        U: `n x d` unit points.
        y: Their outputs.
        low: Where a run only bounds the value behind its output, the lower bound; else `y`.
        high: Likewise the upper bound.
        numbers: The runs' numbers, rising.
        remote: Runs so far out in the tails that the model may decline to fit them.
        reference: The output at which the class changes, or a typical one.
        noise: Whether the user says that the outputs are noisy.
        device: Where a large fit is done.
        scale: The outputs' typical size, if several models must share one.
    """

    frame: Frame
    U: Tensor
    y: Tensor
    low: Tensor
    high: Tensor
    numbers: Tensor
    remote: Tensor
    reference: float
    noise: bool
    device: torch.device
    scale: float | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def exact(self) -> Tensor:
        return self.low == self.high

    @cached_property
    def frame_with_sides(self) -> Frame:
        """By the slope of a plane through the runs. Those near the reference count most."""
        margin = self.y - self.reference
        margin = margin / margin.abs().mean().clamp_min(1e-300)
        S, weights = self.frame.standardised(self.U), ~self.remote / (1 + margin.square())
        S = S - weights @ S / weights.sum()
        ridge = torch.diag(torch.full_like(S[0], _RIDGE))
        slope = torch.linalg.solve((S.T * weights) @ S + ridge, (weights * margin) @ S)
        return self.frame.with_sides(slope)

    def rows(self, index: Tensor) -> "Data":
        each = ("U", "y", "low", "high", "numbers", "remote")
        return self.changed(**{name: getattr(self, name)[index] for name in each})

    def changed(self, **fields: Any) -> "Data":
        return dataclasses.replace(self, **fields)

    def with_outputs(self, y: Tensor) -> "Data":
        return self.changed(y=y, low=y, high=y)

    def with_labels(self, labels: Tensor) -> "Data":
        """The same runs, saying only whether a hidden value is above 0."""
        y = 2 * labels.double() - 1
        low, high = (y * torch.inf).clamp_max(0), (y * torch.inf).clamp_min(0)
        never = torch.zeros_like(labels)
        return self.changed(y=y, low=low, high=high, reference=0.0, noise=False, remote=never)
