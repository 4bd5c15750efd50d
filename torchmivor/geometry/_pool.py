"""The persistent pool: each candidate remembers its nearest sample and the distance to it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmivor._support.devices import (
    HOST,
    block_rows,
    clear_memory_errors,
    each_block,
    map_blocks,
    upload,
)
from torchmivor.geometry._distances import (
    check_shape,
    clear_of_projections,
    has_cpu_products,
    lengths,
    nearest,
    product_distances,
    product_rounding,
)

# An update lists the candidates that may change owner, a section at a time. That bounds its
# memory; on a device it also costs a wait, so sections there are longer.
_CPU_SECTION, _DEVICE_SECTION = 2**20, 2**25
_CPU_TOGETHER_FROM = 16  # fewer samples take less time in one cheap pass each


class _Found(NamedTuple):
    row: int
    point: Tensor
    distance: float


class CandidatePool:
    """Candidates in the unit cube, with the Voronoi cell that each lies in.

    Adding a sample costs one pass, O(N d), however many samples there already are.

    Attributes:
        points: `N x d` candidates, float32 or float64.
        samples: `m x d` float64 samples, in the order they were added.
        host_samples: The same on the CPU, to be read without waiting for a device.
        owner: `N` indices into `samples`; ties go to the earlier sample.
        distance: `N` distances to the owner.

    Example:
        >>> pool = CandidatePool(torch.tensor([[0.1], [0.2], [0.6], [0.8]]))
        >>> pool.add(torch.tensor([[0.0], [1.0]]))
        >>> pool.volumes().tolist(), pool.mipt_choice()
        ([0.5, 0.5], 2)
    """

    def __init__(self, points: Tensor) -> None:
        if not torch.is_tensor(points) or not points.is_floating_point():
            raise TypeError("points must be a float32 or float64 tensor")
        check_shape("points", points, points)
        self.points, self._device = points.detach(), points.device
        self.samples = points.new_empty(0, points.shape[1], dtype=torch.float64)
        self.host_samples = torch.empty(0, points.shape[1], dtype=torch.float64, device=HOST)
        with clear_memory_errors(self._device):
            self.distance = points.new_full((len(points),), torch.inf)
            self.owner = torch.zeros_like(self.distance, dtype=torch.int32)
            self._extent = float(torch.maximum(self.points.max(), -self.points.min()))
            if not math.isfinite(self._extent):
                raise ValueError("points must be finite")
            on_cpu = self._device.type == "cpu"
            self._squared_norms = lengths(self.points).square_() if on_cpu else None
        self._farthest: _Found | None = None
        self._counts: Tensor | None = None
        self._all_in_line = self._half_updated = False

    def __len__(self) -> int:
        return len(self.points)

    def add(self, samples: Tensor) -> None:
        """Add `k x d` samples. Those on the CPU are taken without waiting for a device."""
        if not len(samples) and not self._half_updated:
            return
        if not torch.is_tensor(samples):
            raise TypeError("samples must be a tensor")
        if len(samples):
            check_shape("samples", samples, self.points)
        first = len(self.host_samples)
        on_host = torch.cat([self.host_samples, samples.detach().to(HOST, torch.float64)])
        if not on_host[first:].isfinite().all():
            raise ValueError("samples must be finite")
        if self._half_updated:  # an error or Ctrl-C cut the last call short
            self.distance.fill_(torch.inf)
            self.owner.zero_()
            first = 0
        self._half_updated, self._farthest, self._counts = True, None, None
        on_device, count = upload(on_host, self._device), len(on_host) - first
        step = 1 if self._device.type == "cpu" and count < _CPU_TOGETHER_FROM else max(1, count)
        for start in range(first, len(on_host), step):
            self._update(on_host[start : start + step], start, on_device)
        self.samples, self.host_samples, self._half_updated = on_device, on_host, False

    def _update(self, new: Tensor, first: int, samples: Tensor) -> None:
        """Give the new samples, which are `samples` from `first` on, their cells."""

        def update(section: slice) -> None:
            points, owner, old = self.points[section], self.owner[section], self.distance[section]
            if len(new) == 1:
                rivals, reached = None, self._screen(section, new[0], samples[first : first + 1])
            else:
                distance, rivals = nearest(points, new)
                reached = distance.mul_(1 - 4 * torch.finfo(old.dtype).eps) <= old
            close = reached.nonzero()[:, 0]

            def settle(part: slice) -> None:
                rows = close[part]
                exact, present = points.index_select(0, rows).double(), owner.index_select(0, rows)
                rival = first if rivals is None else (rivals.index_select(0, rows) + first).int()
                before = lengths(exact - samples.index_select(0, present))
                after = lengths(exact - samples[rival])
                owner.index_copy_(0, rows, torch.where(after < before, rival, present))
                old.index_copy_(0, rows, torch.minimum(before, after).to(old.dtype))

            each_block(settle, len(close), block_rows(new.shape[1], self._device), self._device)

        rows = _CPU_SECTION if self._device.type == "cpu" else _DEVICE_SECTION
        each_block(update, len(self), rows, self._device)

    def _screen(self, section: slice, on_host: Tensor, sample: Tensor) -> Tensor:
        """Whether one sample may take each candidate, allowing for rounding."""
        points, old, d = self.points[section], self.distance[section], len(on_host)
        scale = (self._extent + float(on_host.abs().max())) * d**0.5
        slack = (d + 4) * torch.finfo(points.dtype).eps * scale
        if self._squared_norms is None or not has_cpu_products(self._device):
            slack += math.sqrt(product_rounding(d)) * scale
            return map_blocks(
                lambda block, old: product_distances(block, sample)[:, 0].sub_(slack) <= old,
                points,
                old,
                width=d + 2,
            )
        rounded, bound = on_host.to(points.dtype), 2 * slack * scale - float(on_host @ on_host)

        def may_take(block: Tensor, squared_norms: Tensor, old: Tensor) -> Tensor:
            gain = torch.addcmul(squared_norms, old, old, value=-1)
            return gain.addmv_(block, rounded, alpha=-2) <= bound

        return map_blocks(may_take, points, self._squared_norms[section], old, width=1)

    def volumes(self) -> Tensor:
        """The share of the candidates in each sample's cell, `m`."""
        if self._counts is None:
            self._counts = torch.bincount(self.owner, minlength=len(self.samples))
        return self._counts[: len(self.samples)].double() / len(self)  # no samples, no cells

    def cell(self, sample: int) -> Tensor:
        """The indices of the candidates in one sample's cell."""
        return (self.owner == sample).nonzero()[:, 0]

    def _highest(self, scores: Tensor) -> _Found:
        """The first candidate of highest score, brought to the host in one wait."""
        if self._device.type == "cpu":
            index = int(scores.numpy().argmax())  # torch's is not vectorised
            return _Found(index, self.points[index].double(), float(scores[index]))
        top, place = scores.max(0, keepdim=True)
        parts = [top, place.double(), self.points.index_select(0, place)[0]]
        fetched = torch.cat(parts).to(HOST)
        return _Found(int(fetched[1]), fetched[2:], float(fetched[0]))

    def _most_remote(self) -> _Found:
        self._farthest = self._farthest or self._highest(self.distance)
        return self._farthest

    def largest_distance(self) -> float:
        """How far the most remote candidate is from every sample."""
        return self._most_remote().distance

    def farthest(self) -> tuple[int, Tensor]:
        """That candidate's index, and its `d` coordinates in float64 on the CPU."""
        return self._most_remote()[:2]

    def _mipt(self) -> _Found:
        farthest, samples = self._most_remote(), self.host_samples
        # The farthest candidate nearly always passes the threshold, which saves scoring them all.
        if self._all_in_line or ((farthest.point - samples).abs() >= 1 / len(self)).all():
            return farthest
        best = self._highest(self.distance * clear_of_projections(self.points, samples))
        # Once none passes, as on an axis of whole numbers, more samples cannot change that.
        self._all_in_line = best.distance == 0
        return farthest if self._all_in_line else best

    def mipt_choice(self) -> int:
        """The index of the candidate with the highest MIPT score."""
        return self._mipt().row

    def mipt_point(self) -> Tensor:
        """That candidate's `d` coordinates, in float64 on the CPU."""
        return self._mipt().point
