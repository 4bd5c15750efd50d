"""A CPU kernel for the nearest sample that never writes the distance table to memory."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmivor._support.compiler import compiled

Array = NDArray[Any]
_TILE = 128
_MOST_UNROLLED = 10  # the compiler does not unroll longer loops, and then does not vectorise


@cache
def _kernel(d: int) -> Callable[..., None]:
    """Compiled per dimension, so that the axes unroll and the candidates vectorise."""
    rounding = 4 * (d + 4) * float(np.finfo(np.float32).eps)

    groups = -(-d // _MOST_UNROLLED)
    size = -(-d // groups)
    last = (groups - 1) * size

    def search(
        points: Array, samples: Array, centre: Array, distance: Array, index: Array, unsure: Array
    ) -> None:
        centred = samples - centre
        # Scaling to the samples' radius keeps any units within the range of float32.
        unit = 1 / max(np.sqrt((centred * centred).sum(1).max()), 1e-150)
        centred *= unit
        weights = np.zeros((len(samples), groups * size), np.float32)
        weights[:, :d] = -2 * centred
        offsets = (centred * centred).sum(1).astype(np.float32)
        tile, partial = np.zeros(groups * size * _TILE, np.float32), np.zeros(_TILE, np.float32)
        best, second = np.empty(_TILE, np.float32), np.empty(_TILE, np.float32)
        winner = np.zeros(_TILE, np.int32)
        for start in range(0, len(points), _TILE):
            width = min(_TILE, len(points) - start)
            for t in range(width):
                for k in range(d):
                    tile[k * _TILE + t] = (points[start + t, k] - centre[k]) * unit
            best[:] = np.inf
            second[:] = np.inf
            for j in range(len(samples)):
                for group in range(groups - 1):
                    first = np.uint64(group * size)
                    for t in range(_TILE):
                        score = partial[t] if group else offsets[j]
                        for k in range(size):
                            axis = first + np.uint64(k)
                            score += weights[j, axis] * tile[axis * np.uint64(_TILE) + np.uint64(t)]
                        partial[t] = score
                for t in range(_TILE):
                    score = partial[t] if last else offsets[j]
                    for k in range(size):
                        score += weights[j, last + k] * tile[(last + k) * _TILE + t]
                    record = best[t]
                    closer = score < record
                    loser = record if closer else score
                    second[t] = loser if loser < second[t] else second[t]
                    winner[t] = np.int32(j) if closer else winner[t]
                    best[t] = score if closer else record
            for t in range(width):
                squared = 0.0
                for k in range(d):
                    squared += (points[start + t, k] - samples[winner[t], k]) ** 2
                gap = np.sqrt(squared)
                distance[start + t], index[start + t] = gap, winner[t]
                unsure[start + t] = not second[t] - best[t] > rounding * (2 + gap * unit)

    return compiled(search, fastmath={"contract"})


def screen_compiled(candidates: Tensor, samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Distance, index and near-tie flag of each candidate, on as many threads as torch uses."""
    points, sites = candidates.detach().contiguous().numpy(), samples.detach().contiguous().numpy()
    outputs = [np.empty(len(points), dtype) for dtype in (points.dtype, np.int64, np.bool_)]
    search, centre, threads = _kernel(points.shape[1]), sites.mean(0), torch.get_num_threads()
    shares = zip(*(np.array_split(array, 4 * threads) for array in (points, *outputs)), strict=True)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda share: search(share[0], sites, centre, *share[1:]), shares))
    distance, index, unsure = map(torch.from_numpy, outputs)
    return distance, index, unsure
