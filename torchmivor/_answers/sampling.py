"""Importance samples of the inputs, in standard normal space.

Some come from the inputs' own distribution and from widened ones, which bounds the weights. The
rest come from unit normals about centres, which are put where the rarer class is likeliest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchmivor._domain.space import SPREADS, Space
from torchmivor._support import random
from torchmivor._support.devices import HOST, upload

SLOTS = 32
"""A sample is drawn in this many equal blocks, each from one component of the mixture."""

_BITS = 30
_FARTHEST = 8.0  # standard deviations: no centre beyond holds any probability
_ARRIVED = 0.2  # standard deviations: a centre that is off by less samples as well
_SAME_REGION = 1.2  # standard deviations: one centre serves for two that are closer
_HEAVY = 0.04  # of the mass; in a well-aimed sample of thousands, no point has 1 %
_MOST_OVERSAMPLING = 64  # a smaller allowed part is sampled by the domain's own means


class Sample(NamedTuple):
    """Unit points, the same as independent standard normals, and weights that sum to about 1."""

    U: Tensor
    Z: Tensor
    weights: Tensor


@dataclass(frozen=True)
class Aim:
    """A mixture to sample from: `slots[k]` blocks about `centres[k]`, and the others broad."""

    space: Space
    centres: Tensor
    slots: tuple[int, ...] = ()

    @classmethod
    def broad(cls, space: Space) -> "Aim":
        return cls(space, torch.zeros(0, space.n_random, dtype=torch.float64, device=HOST))

    @classmethod
    def at(cls, space: Space, centres: Tensor, masses: Tensor, slots: int) -> "Aim":
        """About this many slots in all, by the root of each centre's mass and one at least."""
        order = masses.argsort(descending=True)[:slots]
        roots = masses[order].sqrt()
        extra = ((slots - len(order)) * roots / roots.sum().clamp_min(1e-300)).floor()
        return cls(space, centres[order], tuple((1 + extra.long()).tolist()))

    @cached_property
    def _components(self) -> tuple[Tensor, Tensor, Tensor]:
        """Centres, spreads and slots, the broad components first."""
        m, left = self.space.n_random, SLOTS - sum(self.slots)
        # Widening all axes at once carries further, the more there are.
        spreads = [spread ** min(1, 2 / m**0.5) for spread in SPREADS]
        wide = max(1, left // 5) if self.space.weighted_axes else 1
        slots = [left - wide * (len(SPREADS) - 1)] + [wide] * (len(SPREADS) - 1)
        centres = torch.cat([self.centres.new_zeros(len(SPREADS), m), self.centres])
        spreads += [1.0] * len(self.centres)
        return (
            centres,
            centres.new_tensor(spreads),
            centres.new_tensor([*slots, *self.slots]).long(),
        )

    def log_parts(self, Z: Tensor) -> Tensor:
        """Each component's share of the mixture's density, over the standard normal's, as logs."""
        centres, spreads, slots = self._components
        fixed = (slots / SLOTS).log() - Z.shape[1] * spreads.log() - centres.square().sum(1) / 2
        by_radius = upload((1 - spreads**-2) / 2, Z.device) * Z.square().sum(1, keepdim=True)
        return Z @ upload(centres.T, Z.device) + by_radius + upload(fixed, Z.device)

    def draw(self, size: int, rng: np.random.Generator, device: torch.device = HOST) -> Sample:
        """About `size` allowed points, a power of two. A domain with no more is listed in full."""
        space = self.space
        if space.size <= size or self._oversampling > _MOST_OVERSAMPLING:
            points, weights = space.candidates(random.draw_key(rng), size, device)
            U = space.snap(points.double())
            weights = torch.ones_like(U[:, 0]) if weights is None else weights.double()
            return Sample(U, space.normal_from_unit(U), weights / weights.sum())
        Z = self._normals(size * self._oversampling, rng, device)
        U = space.unit_from_normal(Z)
        if space.constrained:
            allowed = space.allowed(U)
            U, Z = U[allowed], Z[allowed]
        weights = (-self.log_parts(Z).logsumexp(1)).exp()
        return Sample(U, Z, weights / (weights.sum() if space.constrained else size))

    @property
    def _oversampling(self) -> int:
        return 2 ** math.floor(-math.log2(max(self.space.allowed_share, 1e-9)))

    def worth(self, size: int) -> float:
        """How many plain points a draw counts as, or infinity if it reaches any rare class."""
        aimed = self._oversampling <= _MOST_OVERSAMPLING
        return math.inf if aimed else self.space.worth_of_candidates(size)

    def _normals(self, size: int, rng: np.random.Generator, device: torch.device) -> Tensor:
        centres, spreads, slots = self._components
        (k, m), counts = centres.shape, (slots * size // SLOTS).tolist()
        points = upload(_sobol(m, 1 << (max(counts) - 1).bit_length()), device)
        shifts = upload(rng.integers(2**_BITS, size=(k, m), dtype=np.int32), device)
        # A reflection lays Sobol's first and best axis across the boundary, along the centre.
        mirrors = centres.clone()
        mirrors[:, 0] += centres.norm(dim=1) * torch.where(centres[:, 0] < 0, -1.0, 1.0)
        mirrors = upload(mirrors / mirrors.norm(dim=1, keepdim=True).clamp_min(1e-300), device)
        blocks, offsets = [], upload(centres, device)
        for i, (count, spread) in enumerate(zip(counts, spreads.tolist(), strict=True)):
            Z = torch.special.ndtri(((points[:count] ^ shifts[i]).double() + 0.5) / 2**_BITS)
            blocks.append(torch.addr(Z, Z @ mirrors[i], mirrors[i], alpha=-2) * spread + offsets[i])
        return torch.cat(blocks)

    def improved(self, sample: Sample, mass: Tensor) -> tuple[Tensor, Tensor]:
        """Better centres for the `mass` on a sample, and how much is about each.

        Each centre moves to the mean of its own mass. A point that holds much of the mass by
        itself shows a region that no centre is near, and becomes one.
        """
        own = self.log_parts(sample.Z)[:, len(SPREADS) :].softmax(1) * mass[:, None]
        total = own.sum(0)
        own = own / total.clamp_min(1e-300)
        step = own.T @ sample.Z - self.centres
        # In many inputs, most of a step is noise (James and Stein 1961).
        noise = sample.Z.shape[1] * own.square().sum(0)
        trust = (1 - noise / step.square().sum(1).clamp_min(1e-12)).clamp_min(0) * (total > 0)
        heaviest = mass.topk(min(3, len(mass)))
        lone = heaviest.indices[heaviest.values > _HEAVY * mass.sum()]
        centres = torch.cat([self.centres + trust[:, None] * step, sample.Z[lone]])
        masses = torch.cat([total, mass[lone]])
        order = masses.argsort(descending=True)
        order = order[masses[order] > 1e-3 * masses.sum()]
        centres, masses = centres[order], masses[order]
        if not len(centres):
            return centres, masses
        # Fewer and longer Sobol blocks are the more even.
        kept = centres[distinct(centres, _SAME_REGION, SLOTS)]
        own = (
            torch.nn.functional.one_hot(torch.cdist(centres, kept).argmin(1), len(kept)).T * masses
        )
        return own @ centres / own.sum(1, keepdim=True), own.sum(1)

    @staticmethod
    def misses(mass: Tensor) -> bool:
        """Whether a few points hold so much of the mass that the sample was badly aimed."""
        return bool(len(mass) and mass.max() > _HEAVY * mass.sum())


@lru_cache(maxsize=8)
def _sobol(m: int, size: int) -> Tensor:
    points = qmc.Sobol(m, bits=_BITS, rng=0).random(size)
    return torch.from_numpy((points * 2**_BITS).astype(np.int32))


def feet(margin: Callable[[Tensor], Tensor], starts: Tensor, step: float, rounds: int) -> Tensor:
    """From each start, towards the point of the boundary that is nearest the origin.

    This is the iteration of Hasofer and Lind, and of Rackwitz and Fiessler, with a line search
    (Zhang and Der Kiureghian 1995). `margin` takes `k x ... x m` standard normals.
    """
    Z, m = starts, starts.shape[1]
    probes = torch.cat([starts.new_zeros(1, m), torch.diag(starts.new_full((m,), step))])
    shares = starts.new_tensor([0.0, 0.1, 0.25, 0.5, 1.0])[:, None]
    for _ in range(rounds):
        values = margin(Z[:, None] + probes)
        slope = (values[:, 1:] - values[:, :1]) / step
        foot = slope * (((slope * Z).sum(1) - values[:, 0]) / slope.square().sum(1))[:, None]
        foot = foot * (_FARTHEST / foot.norm(dim=1, keepdim=True)).clamp_max(1)
        foot = torch.where(foot.isfinite().all(1, keepdim=True), foot, Z)
        trials = Z[:, None] + shares * (foot - Z)[:, None]
        penalty = 2 * foot.norm(dim=1).maximum(Z.norm(dim=1)) / slope.norm(dim=1).clamp_min(1e-300)
        merit = trials.square().sum(2) / 2 + penalty[:, None] * margin(trials).abs()
        moved = trials[torch.arange(len(Z), device=HOST), merit.nan_to_num(torch.inf).argmin(1)]
        if (moved - Z).norm(dim=1).max() < _ARRIVED:
            return moved
        Z = moved
    return Z


def distinct(points: Tensor, gap: float, most: int) -> list[int]:
    """The first points that are at least `gap` from all that were taken before them."""
    near = (torch.cdist(points, points) < gap).numpy()
    taken: list[int] = []
    free = np.ones(len(points), dtype=bool)
    while free.any() and len(taken) < most:
        taken.append(int(free.argmax()))
        free &= ~near[taken[-1]]
    return taken


def resample(mass: Tensor, most: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Up to `most` indices, drawn by mass, and how many times its own each stands for."""
    total = mass.cumsum(0)
    if not len(mass) or not total[-1] > 0:
        return total[:0].long(), total[:0]
    marks = upload((np.arange(most) + rng.random()) / most, mass.device) * total[-1]
    index = torch.searchsorted(total, marks).clamp_max(len(mass) - 1).unique_consecutive()
    return index, (total[-1] / most / mass[index]).clamp_min(1)
