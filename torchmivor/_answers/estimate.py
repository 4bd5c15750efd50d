"""How much of the domain is in class 1, and how sure that is.

Sums run over importance samples in standard normal space. Half come from the (widened) input
distribution, which bounds the weights; half from unit normals that are moved, in a few rounds,
to where the rarer class may be. That reaches probabilities that no plain pool would.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchmivor._domain.space import SPREADS, Space, log_widened_ratio, widen
from torchmivor._surrogate import Belief

_Z95 = 1.96
# A model tends to trust itself too much. So its expected error is marked up, and is never put
# below what the runs after the first _HINDSIGHT of them have changed.
_CAUTION, _HINDSIGHT = 1.5, 0.65
_ROUNDS, _ROUND_SIZE, _CENTRES = 2, 2**12, 8


@dataclass(frozen=True)
class Estimate:
    """The share of the domain in class 1; under distributions, its probability.

    Attributes:
        value: The share that the model classifies as class 1.
        lower: The lower end of a 95 % interval for the model's and the sampling error.
        upper: Its upper end.
        region_error: The estimated misclassified share, over `value`. It is infinite until
            both classes have been seen.

    Example:
        >>> from torchmivor import Study
        >>> study = Study({"x": (0, 1)}, limit=0.75)
        >>> _ = study.run(lambda x: x[0], budget=8, progress=False)
        >>> round(study.estimate().value, 2)
        0.25
    """

    value: float
    lower: float
    upper: float
    region_error: float

    def __str__(self) -> str:
        return f"{self.value:.4g} (95 % interval {self.lower:.4g} to {self.upper:.4g})"


def estimate(model: Belief, rng: np.random.Generator, size: int = 2**16) -> Estimate:
    """`size` is a power of two."""
    space, device = model.space, model.U.device
    if space.size <= size:
        U = space.candidates(0, size, device)[0]
        weights = torch.full_like(U[:, 0], 1 / len(U), dtype=torch.float64)
    else:
        U, weights = _importance_sample(model, space, rng, size)
    U = space.snap(U.double())
    mean, deviation = model.predict(U)
    score = mean / deviation
    # As if the model erred the same way everywhere: wide, but it needs no joint samples.
    value, _ = _share(score >= 0, weights)
    lower, lower_error = _share(score >= _Z95, weights)
    upper, upper_error = _share(score >= -_Z95, weights)
    if space.size > size:
        lower, upper = lower - _Z95 * lower_error, upper + _Z95 * upper_error
    expected = float(weights @ torch.special.ndtr(-score.abs()))
    changed = float((weights * ((model.earlier(_HINDSIGHT).mean(U) >= 0) != (mean >= 0))).sum())
    region_error = max(_CAUTION * expected, changed) / value if value > 0 else math.inf
    n, in_class_1 = len(model.U), int(model.in_class_1.sum())
    if in_class_1 in (0, n) and n < space.size:
        unseen = 1 - 0.05 ** (1 / n)  # a class this large is missed by n random runs once in 20
        lower, upper = (min(lower, 1 - unseen), 1.0) if in_class_1 else (0.0, max(upper, unseen))
        region_error = math.inf
    return Estimate(value, min(max(lower, 0.0), value), max(min(upper, 1.0), value), region_error)


def _share(member: Tensor, weights: Tensor) -> tuple[float, float]:
    """The weight of the members and its standard error, summed over the smaller side."""
    flip = bool((weights * member).sum() > 0.5)
    terms = weights * (~member if flip else member)
    total, error = float(terms.sum()), float(terms.std()) * len(terms) ** 0.5
    return (1 - total if flip else total), error


def _importance_sample(
    model: Belief, space: Space, rng: np.random.Generator, size: int
) -> tuple[Tensor, Tensor]:
    """Unit points, and weights that sum to about 1."""
    centres = model.U.new_zeros(1, space.d)
    for _ in range(_ROUNDS):
        Z, weights = _draw(space, centres, rng, min(size, _ROUND_SIZE))
        probability = model.probability(space.unit_from_normal(Z))
        rare = probability if weights @ probability < 0.5 else 1 - probability
        if (mass := weights * rare).sum() > 0:
            centres = _cluster(Z, mass, rng)
    Z, weights = _draw(space, centres, rng, size)
    return space.unit_from_normal(Z), weights


def _draw(space: Space, centres: Tensor, rng: np.random.Generator, n: int) -> tuple[Tensor, Tensor]:
    """Standard normal scores from the mixture, as one Sobol block per component, and weights."""
    sobol = qmc.Sobol(space.d, rng=rng).random(n).clip(1e-12, 1 - 1e-12)
    broad, moved = torch.special.ndtri(torch.from_numpy(sobol).to(centres)).chunk(2)
    turn = torch.arange(len(broad), device=centres.device) * len(SPREADS) // len(broad)
    broad = widen(broad, space.weighted_axes, turn)
    moved = moved.view(len(centres), -1, space.d) + centres[:, None]
    Z = torch.cat([broad, moved.flatten(0, 1)])
    near = (Z @ centres.T - centres.square().sum(1) / 2).logsumexp(1) - math.log(len(centres))
    return Z, 2 / n * (-torch.logaddexp(log_widened_ratio(Z, space.weighted_axes), near)).exp()


def _cluster(Z: Tensor, mass: Tensor, rng: np.random.Generator) -> Tensor:
    """The centres of a weighted k-means. Averages stay at 0 along inputs that do not matter."""
    quantiles = mass.new_tensor(rng.random(_CENTRES)) * mass.sum()
    centres = Z[torch.searchsorted(mass.cumsum(0), quantiles).clamp_max(len(Z) - 1)]
    labels = torch.arange(_CENTRES, device=Z.device)
    for _ in range(4):
        members = (torch.cdist(Z, centres).argmin(1) == labels[:, None]) * mass
        total = members.sum(1, keepdim=True)
        centres = torch.where(total > 0, members @ Z / total, centres)
    return centres
