"""Beliefs that know a closed-form margin exactly, to test an answer apart from a model."""

from types import SimpleNamespace

import torch
from scipy import stats

from torchmivor._domain.space import Space, log_widened_ratio, widen


def normals(count):
    return {f"x{i + 1}": stats.norm() for i in range(count)}


def four_branch(x1, x2, k=7):
    along, across = (x1 + x2) / 2**0.5, x1 - x2
    return torch.maximum(along.abs() - 3 - 0.1 * across**2, across.abs() - k / 2**0.5)


def exact(bounds, margin, *, seed=0, size=2**15, **options):
    """A belief and a sample. `margin` takes the inputs in order, and is at least 0 in class 1."""
    space = Space(bounds, **options)

    def mean(U):
        return margin(*space.from_unit(U).unbind(1))

    generator = torch.Generator().manual_seed(seed)
    Z = torch.randn(size, space.n_random, dtype=torch.float64, generator=generator)
    Z = widen(Z, space.weighted_axes, torch.arange(size))
    U = space.unit_from_normal(Z)
    weights = (-log_widened_ratio(Z, space.weighted_axes)).exp() * space.allowed(U)
    belief = SimpleNamespace(
        space=space, U=U[:0], mean=mean, probability=lambda U: (mean(U) >= 0).double()
    )
    belief.region = SimpleNamespace(comparisons=())
    belief.part_margins = lambda U: {"whole": mean(U)}
    return belief, SimpleNamespace(U=U, Z=Z, weights=weights / weights.sum())
