"""A CPU kernel for prediction with the paper's correlation, in the notation of `_algebra`.

A tile of points gets its correlations r and then v = L⁻¹r without leaving the cache, and the
zeros of L⁻¹ are skipped.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmivor._support.compiler import compiled, on_threads
from torchmivor._support.lanes import (
    REGISTER_BYTES,
    absolute,
    add,
    add_product,
    decay,
    if_less,
    load,
    multiply,
    spread,
    store,
    subtract,
)
from torchmivor.kriging._algebra import Solution

Array = NDArray[Any]
# Two registers of points by four rows are eight sums, which hide a multiply-add's latency.
_TILE, _PANEL = 2 * REGISTER_BYTES // 8, 4
_FARTHEST = 700.0  # exp(-h) underflows a little beyond
_NEGLIGIBLE = 1e-100  # smaller correlations would lead to subnormal numbers, which are slow


@compiled
def _sums(points: Array, sums: Array, scale: Array, sites: Array, pair: Array, rows: Array) -> None:
    """For each point: r times the two vectors of `pair`, and the squared norm of `rows` times r."""
    n, d = sites.shape
    room = np.zeros((n + d + 4) * _TILE)
    tile = room[-np.int64(room.ctypes.data) % 64 // 8 :]  # a load across two lines costs double
    r, found = tile[d * _TILE :], tile[(d + n) * _TILE :]
    zero = load(tile, 0, _TILE)
    for start in range(0, len(points), _TILE):
        width = min(_TILE, len(points) - start)
        for t in range(width):
            for k in range(d):
                tile[k * _TILE + t] = points[start + t, k] / scale[k] * math.sqrt(3)
        for j in range(n):
            total, product = zero, spread(1, zero)
            for k in range(d):
                h = absolute(subtract(load(tile, k * _TILE, _TILE), spread(sites[j, k], zero)))
                total, product = add(total, h), add_product(product, product, h)
            value = if_less(total, spread(_FARTHEST, zero), multiply(product, decay(total)), zero)
            store(r, j * _TILE, if_less(value, spread(_NEGLIGIBLE, zero), zero, value))
        first = second = explained = zero
        for j in range(n):
            x = load(r, j * _TILE, _TILE)
            first = add_product(first, x, spread(pair[0, j], x))
            second = add_product(second, x, spread(pair[1, j], x))
        for panel in range(len(rows)):
            a = b = c = e = zero
            for j in range(min(n, (panel + 1) * _PANEL)):
                x = load(r, j * _TILE, _TILE)
                a = add_product(a, x, spread(rows[panel, j, 0], x))
                b = add_product(b, x, spread(rows[panel, j, 1], x))
                c = add_product(c, x, spread(rows[panel, j, 2], x))
                e = add_product(e, x, spread(rows[panel, j, 3], x))
            a, c = add_product(multiply(a, a), b, b), add_product(multiply(c, c), e, e)
            explained = add(explained, add(a, c))
        store(found, 0, first)
        store(found, _TILE, second)
        store(found, 2 * _TILE, explained)
        for t in range(width):
            for column in range(sums.shape[1]):
                sums[start + t, column] = found[column * _TILE + t]


def product_matern_moments(
    solution: Solution, scaled_inputs: Tensor, lengthscale: Tensor, X: Tensor, quantities: int
) -> Tensor:
    """`quantities x q`: the mean and, if two are asked, the variance over σ²."""
    n, o = len(scaled_inputs), solution.ones[:, 0]
    pair = np.stack([solution.weights.numpy(), np.zeros(n)])
    rows = np.zeros((0, n))
    if quantities == 2:
        pair[1] = (o @ solution.inverse_factor).numpy()
        rows = np.pad(solution.inverse_factor.numpy(), ((0, -n % _PANEL), (0, 0)))
    panels = np.ascontiguousarray(rows.reshape(-1, _PANEL, n).swapaxes(1, 2))
    sites = np.ascontiguousarray(math.sqrt(3) * scaled_inputs.numpy())
    sums = np.empty((len(X), 2 * quantities - 1))
    arrays = [X.detach().contiguous().numpy(), sums]
    on_threads(_sums, arrays, lengthscale.contiguous().numpy(), sites, pair, panels)
    moments = np.empty((quantities, len(X)))
    np.add(sums[:, 0], solution.trend.item(), out=moments[0])
    if quantities == 2:
        np.maximum(1 - sums[:, 2] + (1 - sums[:, 1]) ** 2 / float(o @ o), 0, out=moments[1])
    return torch.from_numpy(moments)
