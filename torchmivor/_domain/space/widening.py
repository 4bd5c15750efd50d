"""Samples that reach into the tails, and the weights that make up for it."""

import math

import numpy as np
from torch import Tensor

from torchmivor._support.devices import upload

SPREADS = (1.0, 1.5, 2.0, 3.0)
"""Candidates come in equal shares from distributions widened this much, to reach the tails."""


def widen(Z: Tensor, axes: list[int], turn: Tensor) -> Tensor:
    """Stretch each standard normal row along `axes` by the entry of SPREADS that `turn` picks."""
    spreads = upload(np.array(SPREADS), Z.device, Z.dtype)[turn % len(SPREADS), None]
    return Z * (spreads if len(axes) == Z.shape[1] else 1 + (spreads - 1) * _marks(Z, axes))


def log_widened_ratio(Z: Tensor, axes: list[int]) -> Tensor:
    """The log of the widened mixture's density over the standard normal's."""
    spreads = upload(np.array(SPREADS), Z.device, Z.dtype)
    squared = Z.square() @ _marks(Z, axes)
    parts = squared[:, None] / 2 * (1 - spreads**-2) - len(axes) * spreads.log()
    return parts.logsumexp(1) - math.log(len(SPREADS))


def _marks(Z: Tensor, axes: list[int]) -> Tensor:
    return upload(np.isin(np.arange(Z.shape[1]), axes), Z.device, Z.dtype)
