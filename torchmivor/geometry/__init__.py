"""Monte Carlo Voronoi geometry on plain tensors, on the device of the candidates.

`candidates` is `N x d` and `samples` is `m x d`. Memory grows with N + m, never with N x m.
"""

import torch
from torch import Tensor

from torchmivor.geometry._distances import check_shape, clear_of_projections
from torchmivor.geometry._distances import exact_distances as exact_distances
from torchmivor.geometry._distances import nearest as nearest
from torchmivor.geometry._pool import CandidatePool

# Names imported `as` themselves are for the rest of the package; only these are public.
__all__ = ["CandidatePool", "mipt_scores", "nearest_sample", "voronoi_volumes"]


def nearest_sample(candidates: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    """Each candidate's distance to its nearest sample and that sample's index, both `N`.

    Example:
        >>> nearest_sample(torch.tensor([[0.25], [1.0]]), torch.tensor([[0.0], [0.75]]))
        (tensor([0.2500, 0.2500]), tensor([0, 1]))
    """
    for name, points in (("candidates", candidates), ("samples", samples)):
        if not torch.is_tensor(points) or points.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"{name} must be a float32 or float64 tensor")
        check_shape(name, points, candidates)
        # A finite sum settles it in one quick pass; an infinite one may only have overflowed.
        if not points.sum().isfinite() and not points.isfinite().all():
            raise ValueError(f"{name} must be finite")
    return nearest(candidates, samples)


def voronoi_volumes(candidates: Tensor, samples: Tensor) -> Tensor:
    """The share of the candidates in each sample's Voronoi cell, `m`.

    Example:
        >>> line = torch.tensor([[0.1], [0.2], [0.3], [0.9]])
        >>> voronoi_volumes(line, torch.tensor([[0.0], [1.0]])).tolist()
        [0.75, 0.25]
    """
    _, owner = nearest_sample(candidates, samples)
    return torch.bincount(owner, minlength=len(samples)).double() / len(candidates)


def mipt_scores(candidates: Tensor, samples: Tensor) -> Tensor:
    """Each candidate's MIPT score, `N`, for points in the unit cube.

    The score is the distance to the nearest sample, or 0 where some coordinate is within 1/N
    of a sample's. If that rules out every candidate, the score is the distance alone.

    Example:
        >>> mipt_scores(torch.tensor([[0.25], [0.75]]), torch.tensor([[0.0]])).tolist()
        [0.0, 0.75]
    """
    distance, _ = nearest_sample(candidates, samples)
    allowed = clear_of_projections(candidates, samples)
    return distance * (allowed | ~allowed.any())
