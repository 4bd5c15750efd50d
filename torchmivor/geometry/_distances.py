"""The nearest sample of each candidate, in blocks, with near-ties settled exactly.

Each kernel screens with the matrix-product formula, which is fast but cancels digits, and flags
the candidates whose two best samples are closer than its rounding error. Those are done again
from plain differences in float64.
"""

import torch
from torch import Tensor

from torchmivor._support import compiler
from torchmivor._support.devices import block_rows

# Below this many pairs, a CPU kernel's start-up costs more than it saves.
_CPU_KERNELS_FROM_PAIRS = 2**24
_PRODUCT_BLOCK = 2**21


def exact_distances(A: Tensor, B: Tensor) -> Tensor:
    """`p x q` distances from plain differences: no cancellation, and no TF32."""
    return torch.cdist(A, B, compute_mode="donot_use_mm_for_euclid_dist")


def has_cpu_products(device: torch.device) -> bool:
    """Whether this is the CPU, and the user has left its float32 matrix products all their bits."""
    if device.type != "cpu":
        return False
    if hasattr(torch.backends.mkldnn, "matmul"):
        return torch.backends.mkldnn.matmul.fp32_precision in ("none", "ieee")
    return torch.get_float32_matmul_precision() == "highest"  # before torch 2.9


def _paired_distances(points: Tensor, samples: Tensor, index: Tensor) -> Tensor:
    return torch.linalg.vector_norm(points.double() - samples[index], dim=1)


def _empty_results(candidates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    distance = candidates.new_empty(len(candidates))
    index, unsure = (torch.empty_like(distance, dtype=kind) for kind in (torch.long, torch.bool))
    return distance, index, unsure


def _screen_with_cdist(candidates: Tensor, samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The portable kernel. It works in float64, where the TF32 setting has no effect."""
    centre = samples.mean(0)
    centred = samples - centre
    reach = centred.square().sum(1).max()
    rounding = 8 * (samples.shape[1] + 2) * torch.finfo(torch.float64).eps
    distance, index, unsure = _empty_results(candidates)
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


def _screen_with_products(candidates: Tensor, samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A float32 CPU kernel. A second product finds the index, as `argmin` is not vectorised."""
    (m, d), centre = samples.shape, samples.mean(0)
    # Scaling to the samples' radius keeps any units within the range of float32.
    unit = 1 / torch.linalg.vector_norm(samples - centre, dim=1).max().clamp_min(1e-150)
    scaled = (samples - centre) * unit
    weights = torch.cat([-2 * scaled, scaled.square().sum(1, keepdim=True)], 1).float()
    ranks = torch.arange(m, dtype=weights.dtype, device=weights.device)
    tally = torch.stack([torch.ones_like(ranks), ranks])
    rounding = 4 * (d + 4) * torch.finfo(weights.dtype).eps
    distance, index, unsure = _empty_results(candidates)
    rows = max(1, _PRODUCT_BLOCK // max(m, d))
    for start in range(0, len(candidates), rows):
        part = slice(start, start + rows)
        block = weights.new_ones(len(distance[part]), d + 1)
        block[:, :d] = (candidates[part] - centre).mul_(unit)
        with torch.autocast("cpu", enabled=False):
            table = weights @ block.T
            margin = rounding * (1 + torch.linalg.vector_norm(block, dim=1))
            contenders, winner = tally @ table.le_(table.amin(0) + margin)
        index[part], unsure[part] = winner.clamp_max(m - 1), contenders != 1
        distance[part] = _paired_distances(candidates[part], samples, index[part])
    return distance, index, unsure


@torch.no_grad()
def nearest(candidates: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    """Distance to, and index of, each candidate's nearest sample. Ties go to the first."""
    samples = samples.to(candidates.device, torch.float64)
    screen = _screen_with_cdist
    large = len(candidates) * len(samples) >= _CPU_KERNELS_FROM_PAIRS
    if large and compiler.AVAILABLE and candidates.device.type == "cpu":
        from torchmivor.geometry._compiled import screen_compiled as screen
    elif large and has_cpu_products(candidates.device) and len(samples) <= 2**24:  # exact ranks
        screen = _screen_with_products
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
