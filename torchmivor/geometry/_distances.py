"""The nearest sample of each candidate, in blocks, with near-ties settled exactly.

Each kernel screens with the matrix-product formula, which is fast but cancels digits, and flags
the candidates whose two best samples are closer than its rounding error. Those are done again
from plain differences in float64.
"""

import torch
from torch import Tensor

from torchmivor import _compiler
from torchmivor._devices import block_rows

# Below this many pairs, loading the compiled kernel costs more than it saves.
_COMPILED_FROM_PAIRS = 2**24


def exact_distances(A: Tensor, B: Tensor) -> Tensor:
    """`p x q` distances from plain differences: no cancellation, and no TF32."""
    return torch.cdist(A, B, compute_mode="donot_use_mm_for_euclid_dist")


def _paired_distances(points: Tensor, samples: Tensor, index: Tensor) -> Tensor:
    return torch.linalg.vector_norm(points.double() - samples[index], dim=1)


def _screen_with_cdist(candidates: Tensor, samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The portable kernel. It works in float64, where the TF32 setting has no effect."""
    centre = samples.mean(0)
    centred = samples - centre
    reach = centred.square().sum(1).max()
    rounding = 8 * (samples.shape[1] + 2) * torch.finfo(torch.float64).eps
    distance = candidates.new_empty(len(candidates))
    index = torch.empty_like(distance, dtype=torch.long)
    unsure = torch.empty_like(distance, dtype=torch.bool)
    rows = block_rows(max(samples.shape), candidates.device)
    for start in range(0, len(candidates), rows):
        part = slice(start, start + rows)
        block = candidates[part].double() - centre
        table = torch.cdist(block, centred, compute_mode="use_mm_for_euclid_dist")
        best, winner = table.min(1)
        second = table.scatter_(1, winner[:, None], torch.inf).amin(1)
        index[part] = winner
        distance[part] = _paired_distances(candidates[part], samples, winner)
        unsure[part] = second**2 - best**2 <= rounding * (reach + block.square().sum(1))
    return distance, index, unsure


@torch.no_grad()
def nearest(candidates: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    """Distance to, and index of, each candidate's nearest sample. Ties go to the first."""
    samples = samples.to(candidates.device, torch.float64)
    screen = _screen_with_cdist
    large = len(candidates) * len(samples) >= _COMPILED_FROM_PAIRS
    if large and _compiler.AVAILABLE and candidates.device.type == "cpu":
        from torchmivor.geometry._compiled import screen_compiled as screen
    distance, index, unsure = screen(candidates, samples)
    for rows in unsure.nonzero()[:, 0].split(block_rows(max(samples.shape), candidates.device)):
        best, winner = exact_distances(candidates[rows].double(), samples).min(1)
        distance[rows], index[rows] = best.to(distance.dtype), winner
    return distance, index


@torch.no_grad()
def projected_gaps(candidates: Tensor, samples: Tensor) -> Tensor:
    """The smallest difference, in any one coordinate, between each candidate and any sample."""
    ordered = samples.to(candidates.device, torch.float64).T.sort(1).values.contiguous()
    gaps = candidates.new_empty(len(candidates), dtype=torch.float64)
    rows = block_rows(candidates.shape[1], candidates.device)
    for start in range(0, len(candidates), rows):
        axes = candidates[start : start + rows].T.double().contiguous()
        after = torch.searchsorted(ordered, axes).clamp_max_(len(samples) - 1)
        before = (after - 1).clamp_min_(0)
        left, right = axes - ordered.gather(1, before), axes - ordered.gather(1, after)
        gaps[start : start + rows] = torch.minimum(left.abs(), right.abs()).amin(0)
    return gaps
