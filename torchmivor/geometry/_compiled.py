"""A CPU kernel for the nearest sample that never writes the distance table to memory.

A tile of candidates meets the samples a group at a time, in float32 and in registers. Only each
group's least score is ranked, which leaves little but multiply-adds in the inner loop. The winning
group is then searched in float64.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmivor._support.compiler import compiled, on_threads
from torchmivor._support.lanes import (
    REGISTER_BYTES,
    add_product,
    if_less,
    load,
    spread,
    store,
    subtract,
)

Array = NDArray[Any]
_GROUP = 8
# Two registers of candidates by four samples are eight sums, which hide a multiply-add's latency.
_TILE = 2 * REGISTER_BYTES // 4


@cache
def _kernel(d: int) -> Callable[..., None]:
    """Compiled per dimension, so that the loops over the axes unroll."""
    rounding = 4 * (d + 4) * float(np.finfo(np.float32).eps)
    tie = 1 + 4 * (d + 4) * float(np.finfo(np.float64).eps)

    def search(
        first: int,
        last: int,
        points: Array,
        distance: Array,
        index: Array,
        unsure: Array,
        groups: Array,
        weights: Array,
        centre: Array,
        unit: float,
    ) -> None:
        room = np.zeros((d + 4) * _TILE, np.float32)
        tile = room[
            -np.int64(room.ctypes.data) % 64 // 4 :
        ]  # a load across two cache lines costs double
        ranks, squares = tile[d * _TILE :], np.zeros(_GROUP)
        zeros = load(squares, 0, _GROUP)
        for start in range(first, last, _TILE):
            width = min(_TILE, last - start)
            for t in range(width):
                for k in range(d):
                    tile[k * _TILE + t] = (points[start + t, k] - centre[k]) * unit
            x = load(tile, 0, _TILE)
            best = second = spread(np.inf, x)
            winner = spread(0, x)
            for group in range(len(groups)):
                least = spread(np.inf, x)
                for j in range(0, _GROUP, 4):
                    a, b = spread(weights[group, d, j], x), spread(weights[group, d, j + 1], x)
                    c, e = spread(weights[group, d, j + 2], x), spread(weights[group, d, j + 3], x)
                    for k in range(d):
                        x = load(tile, k * _TILE, _TILE)
                        a = add_product(a, x, spread(weights[group, k, j], x))
                        b = add_product(b, x, spread(weights[group, k, j + 1], x))
                        c = add_product(c, x, spread(weights[group, k, j + 2], x))
                        e = add_product(e, x, spread(weights[group, k, j + 3], x))
                    a, c = if_less(a, b, a, b), if_less(c, e, c, e)
                    a = if_less(a, c, a, c)
                    least = if_less(least, a, least, a) if j else a
                loser = if_less(best, least, least, best)
                second = if_less(loser, second, loser, second)
                winner = if_less(least, best, spread(group, x), winner)
                best = if_less(least, best, least, best)
            store(ranks, 0, winner)
            store(ranks, _TILE, subtract(second, best))
            for t in range(width):
                group, total = int(ranks[t]), zeros
                for k in range(d):
                    axis = load(groups, (group * d + k) * _GROUP, _GROUP)
                    gap = subtract(axis, spread(points[start + t, k], axis))
                    total = add_product(total, gap, gap)
                store(squares, 0, total)
                squared, member, rivals = squares[0], 0, 0
                for j in range(1, _GROUP):
                    squared = min(squared, squares[j])
                for j in range(_GROUP):
                    rival = squares[j] <= squared * tie
                    rivals += rival
                    member += j * rival
                length = np.sqrt(squared)
                distance[start + t], index[start + t] = length, group * _GROUP + member
                clear = ranks[_TILE + t] > rounding * (2 + length * unit)
                unsure[start + t] = not (clear and rivals == 1)

    return compiled(search)


def _grouped(rows: Array, filling: float) -> Array:
    """`m x k` as `groups x k x _GROUP`."""
    filled = np.pad(rows, ((0, -len(rows) % _GROUP), (0, 0)), constant_values=filling)
    return np.ascontiguousarray(filled.reshape(-1, _GROUP, rows.shape[1]).swapaxes(1, 2))


def screen_compiled(candidates: Tensor, samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Distance, index and near-tie flag of each candidate, on as many threads as torch uses."""
    points, sites = candidates.detach().contiguous().numpy(), samples.detach().numpy()
    centre = sites.mean(0)
    # Scaling to the samples' radius keeps any units within the range of float32.
    unit = 1 / max(np.linalg.norm(sites - centre, axis=1).max(), 1e-150)
    scaled = (sites - centre) * unit
    offsets = np.square(scaled).sum(1, keepdims=True)
    weights = np.concatenate([_grouped(-2 * scaled, 0), _grouped(offsets, np.inf)], axis=1)
    fixed = _grouped(sites, np.inf), weights.astype(np.float32), centre, unit
    outputs = [np.empty(len(points), dtype) for dtype in (points.dtype, np.int64, np.bool_)]
    on_threads(_kernel(points.shape[1]), len(points), sites.size, points, *outputs, *fixed)
    distance, index, unsure = map(torch.from_numpy, outputs)
    return distance, index, unsure
