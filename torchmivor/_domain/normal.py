"""The standard normal distribution, with full precision in both tails."""

import math

import torch
from torch import Tensor
from torch.special import erfc, ndtri

REACH = 7.0
"""A distribution's axis spans this many standard normal deviations each way: all but 3e-12."""

TINY = 1e-300


def share_below(z: Tensor) -> Tensor:
    """Φ(z). Torch's own `ndtr` adds 1 to `erf`, and so keeps only four digits at z = −7."""
    return erfc(z * -math.sqrt(0.5)) / 2


def share_between(low: Tensor, high: Tensor) -> Tensor:
    side = 1 - 2 * (low > 0).to(high.dtype)
    return side * (share_below(side * high) - share_below(side * low))


def score_of(below: Tensor, above: Tensor) -> Tensor:
    """The z that has these shares below and above it. The smaller one holds the digits."""
    lower = below < above
    z = ndtri(torch.where(lower, below, above).clamp_min(TINY))
    return torch.where(lower, z, -z)


def level_scores(shares: Tensor) -> tuple[Tensor, Tensor]:
    """For ordered values with these shares: the scores between them, and at their middles."""
    below, above = shares.cumsum(0), shares.flip(0).cumsum(0).flip(0)
    return score_of(below[:-1], above[1:]), score_of(below - shares / 2, above - shares / 2)
