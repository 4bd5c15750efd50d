"""The persistent pool: each candidate remembers its nearest sample and the distance to it."""

import torch
from torch import Tensor

from torchmivor._support.devices import block_rows
from torchmivor.geometry._distances import exact_distances, has_cpu_products, projected_gaps


class CandidatePool:
    """Candidates in the unit cube, with the Voronoi cell that each lies in.

    Adding a sample costs one pass, O(N d), however many samples there already are.

    Attributes:
        points: `N x d` candidates, float32 or float64.
        samples: `m x d` float64 samples, in the order they were added.
        owner: `N` indices into `samples`; ties go to the earlier sample.
        distance: `N` distances to the owner.

    Example:
        >>> pool = CandidatePool(torch.tensor([[0.1], [0.2], [0.6], [0.8]]))
        >>> pool.add(torch.tensor([[0.0], [1.0]]))
        >>> pool.volumes().tolist(), pool.mipt_choice()
        ([0.5, 0.5], 2)
    """

    def __init__(self, points: Tensor) -> None:
        self.points = points.detach()
        self.samples = points.new_empty(0, points.shape[1], dtype=torch.float64)
        self.distance = points.new_full((len(points),), torch.inf)
        self.owner = torch.zeros_like(self.distance, dtype=torch.int32)
        self._extent = torch.maximum(self.points.max(), -self.points.min()).double()
        self._squared_norms = torch.linalg.vector_norm(self.points, dim=1).square_()

    def __len__(self) -> int:
        return len(self.points)

    def add(self, samples: Tensor) -> None:
        """Add `k x d` samples."""
        for sample in samples.detach().to(self.samples):
            self._add_one(sample[None])

    def _add_one(self, sample: Tensor) -> None:
        d, index = self.points.shape[1], len(self.samples)
        extended = torch.cat([self.samples, sample])
        rows = block_rows(d, self.points.device)
        for close in self._screen(sample).split(rows):
            points = self.points.index_select(0, close).double()
            owner = self.owner.index_select(0, close)
            old = torch.linalg.vector_norm(points - extended.index_select(0, owner), dim=1)
            new = torch.linalg.vector_norm(points - sample, dim=1)
            self.owner.index_copy_(0, close, owner.masked_fill(new < old, index))
            self.distance.index_copy_(0, close, torch.minimum(old, new).to(self.distance.dtype))
        self.samples = extended

    def _screen(self, sample: Tensor) -> Tensor:
        """The candidates that the sample may take, allowing for the rounding of their dtype."""
        d, dtype = self.points.shape[1], self.points.dtype
        scale = (self._extent + sample.abs().max()) * d**0.5
        slack = ((d + 4) * torch.finfo(dtype).eps * scale).to(dtype)
        rounded, by_product = sample.to(dtype), has_cpu_products(self.points.device)
        bound = (2 * slack * scale - sample.square().sum()).to(dtype)

        def may_take(block: Tensor, squared_norms: Tensor, old: Tensor) -> Tensor:
            if not by_product:
                return exact_distances(block, rounded)[:, 0].sub_(slack) <= old
            gain = torch.addcmul(squared_norms, old, old, value=-1)
            return gain.addmv_(block, rounded[0], alpha=-2) <= bound

        rows = block_rows(1, self.points.device)
        blocks = (array.split(rows) for array in (self.points, self._squared_norms, self.distance))
        return torch.cat(list(map(may_take, *blocks))).nonzero()[:, 0]

    def volumes(self) -> Tensor:
        """The share of the candidates in each sample's cell, `m`."""
        return torch.bincount(self.owner, minlength=len(self.samples)).double() / len(self)

    def cell(self, sample: int) -> Tensor:
        """The indices of the candidates in one sample's cell."""
        return (self.owner == sample).nonzero()[:, 0]

    def mipt_choice(self) -> int:
        """The index of the candidate with the highest MIPT score."""
        farthest = int(self.distance.argmax())
        if not len(self.samples):
            return farthest
        # The farthest candidate nearly always passes the threshold, which saves scoring them all.
        if (self.points[farthest] - self.samples).abs().min() >= 1 / len(self):
            return farthest
        return int(apply_mipt_threshold(self.distance, self.points, self.samples).argmax())


def apply_mipt_threshold(distance: Tensor, candidates: Tensor, samples: Tensor) -> Tensor:
    """Zero the distance of candidates within 1/N of a sample along any axis, unless all are."""
    allowed = projected_gaps(candidates, samples) >= 1 / len(candidates)
    return distance * (allowed | ~allowed.any())
