"""A CPU kernel for prediction, in the notation of `_algebra`.

A tile of points gets its covariances r with the samples, and then v = L⁻¹r by substitution,
without leaving the cache. The samples are taken in panels of four.
"""

import math
from functools import cached_property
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
    root,
    spread,
    store,
    subtract,
)
from torchmivor.kriging._algebra import Solution
from torchmivor.kriging._kernels import Correlation, Mixture, ProductMatern32

Array = NDArray[Any]
# Two registers of points by four samples are eight sums, which hide a multiply-add's latency.
_TILE, _PANEL = 2 * REGISTER_BYTES // 8, 4
_FARTHEST = 700.0  # exp(-h) underflows a little beyond
_NEGLIGIBLE = 1e-100  # smaller correlations would lead to subnormal numbers, which are slow
_PRODUCT, _MATERN, _GAUSSIAN = range(3)


@compiled
def _add_products(tile: Array, panels: Array, panel: int, count: int, out: Array) -> None:
    """To each of the first four rows of `out`, add a combination of the tile's first rows."""
    a, b = load(out, 0, _TILE), load(out, _TILE, _TILE)
    c, e = load(out, 2 * _TILE, _TILE), load(out, 3 * _TILE, _TILE)
    for k in range(count):
        x = load(tile, k * _TILE, _TILE)
        a = add_product(a, x, spread(panels[panel, k, 0], x))
        b = add_product(b, x, spread(panels[panel, k, 1], x))
        c = add_product(c, x, spread(panels[panel, k, 2], x))
        e = add_product(e, x, spread(panels[panel, k, 3], x))
    store(out, 0, a)
    store(out, _TILE, b)
    store(out, 2 * _TILE, c)
    store(out, 3 * _TILE, e)


@compiled
def _correlate(form: int, shape: Array, tile: Array, sites: Array, work: Array, r: Array) -> None:
    """Add one kernel's correlations to `r`. `shape` is a polynomial in h, by which exp(-h) goes."""
    d, zero = sites.shape[1] - 1, spread(0, load(tile, 0, _TILE))
    own = zero
    for k in range(d):
        x = load(tile, k * _TILE, _TILE)
        own = add_product(own, x, x)
    if form != _PRODUCT:
        for panel in range(len(sites)):
            for j in range(_PANEL):
                store(work, (panel * _PANEL + j) * _TILE, add(own, spread(sites[panel, d, j], own)))
            _add_products(tile, sites, panel, d, work[panel * _PANEL * _TILE :])
    for j in range(len(sites) * _PANEL):
        h, factor = zero, spread(shape[0], zero)
        if form == _PRODUCT:
            for k in range(d):
                site = spread(sites[j // _PANEL, k, j % _PANEL], zero)
                gap = absolute(subtract(load(tile, k * _TILE, _TILE), site))
                h, factor = add(h, gap), add_product(factor, factor, gap)
        else:
            h = load(work, j * _TILE, _TILE)
            h = if_less(h, zero, zero, h)
            if form == _MATERN:
                h = root(h)
                inner = add_product(spread(shape[1], h), h, spread(shape[2], h))
                factor = add_product(factor, h, inner)
        value = if_less(spread(_FARTHEST, h), h, zero, multiply(factor, decay(h)))
        value = if_less(value, spread(_NEGLIGIBLE, h), zero, value)
        store(r, j * _TILE, add(value, load(r, j * _TILE, _TILE)))


@compiled
def _substitute(tile: Array, terms: int, rows: Array) -> None:
    """Turn r, which follows the trend's terms in the tile, into v."""
    for panel in range(len(rows)):
        first = terms + panel * _PANEL
        _add_products(tile, rows, panel, first, tile[first * _TILE :])
        for j in range(_PANEL):
            v = load(tile, (first + j) * _TILE, _TILE)
            for k in range(first, first + j):
                v = add_product(v, load(tile, k * _TILE, _TILE), spread(rows[panel, k, j], v))
            store(tile, (first + j) * _TILE, multiply(v, spread(rows[panel, first + j, j], v)))


@compiled
def _sums(
    first: int,
    last: int,
    points: Array,
    sums: Array,
    form: int,
    shape: Array,
    stretch: float,
    centre: Array,
    sites: Array,
    weights: Array,
    rows: Array,
    ones: Array,
) -> None:
    """Fill the columns of `sums` from `first` to `last`, as `Predictor.sums` describes."""
    width, size = len(centre), len(weights)
    terms, d = len(points) - width, width // len(sites)
    room = np.zeros((width + 2 * size + 4) * _TILE)
    tile = room[-np.int64(room.ctypes.data) % 64 // 8 :]  # a load across two lines costs double
    linear, work = tile[width * _TILE :], tile[(width + size) * _TILE :]
    r, zero = linear[terms * _TILE : size * _TILE], load(tile, 0, _TILE)
    for start in range(first, last, _TILE):
        count = min(_TILE, last - start)
        for k in range(len(points)):
            middle, scale = (centre[k], stretch) if k < width else (0.0, 1.0)
            for t in range(count):
                tile[k * _TILE + t] = (points[k, start + t] - middle) * scale
        for j in range(size - terms):
            store(r, j * _TILE, zero)
        for part in range(len(sites)):
            _correlate(form, shape, tile[part * d * _TILE :], sites[part], work, r)
        mean = explained = along = zero
        for j in range(size):
            mean = add_product(mean, load(linear, j * _TILE, _TILE), spread(weights[j], zero))
        _substitute(linear, terms, rows)
        for j in range(len(rows) * _PANEL):
            v = load(r, j * _TILE, _TILE)
            explained = add_product(explained, v, v)
            along = add_product(along, v, spread(ones[j], v))
        store(work, 0, mean)
        store(work, _TILE, explained)
        store(work, 2 * _TILE, along)
        for row in range(len(sums)):
            for t in range(count):
                sums[row, start + t] = work[row * _TILE + t]


def _filled(rows: Array) -> Array:
    """With rows of zeros, up to a whole panel."""
    return np.concatenate([rows, np.zeros((-len(rows) % _PANEL, *rows.shape[1:]))])


def _panels(rows: Array) -> Array:
    return np.ascontiguousarray(_filled(rows).reshape(-1, _PANEL, rows.shape[1]).swapaxes(1, 2))


class Predictor:
    """A solved system whose covariance is a kernel plus a dot product of trend terms.

    The kernel sees the first `width` columns of the sites, and the rest are the terms.
    """

    def __init__(self, kernel: Correlation, sites: Tensor, width: int, solution: Solution) -> None:
        parts = kernel.parts if isinstance(kernel, Mixture) else 1
        single: Any = kernel.kernel if isinstance(kernel, Mixture) else kernel
        nu, stationary = single.smoothness, sites.numpy()[:, :width]
        form = _GAUSSIAN if math.isinf(nu) else _MATERN
        form = _PRODUCT if isinstance(single, ProductMatern32) else form
        stretch = math.sqrt(0.5 if form == _GAUSSIAN else 2 * nu)
        shape, centre = np.array([1, nu > 1, (nu > 2) / 3]) / parts, stationary.mean(0)
        panels = [
            _panels(np.column_stack([own if form == _PRODUCT else -2 * own, (own * own).sum(1)]))
            for own in np.split((stationary - centre) * stretch, parts, axis=1)
        ]
        self._solution, self._terms = solution, sites.numpy()[:, width:]
        weights = solution.weights.numpy()
        weights = np.concatenate([weights @ self._terms, _filled(weights)])
        self._fixed = form, shape, stretch, centre, np.stack(panels), weights

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        """Each sample's terms beside its row of -L, with 1 / L on the diagonal; and o."""
        L = self._solution.L.numpy()
        n, terms = self._terms.shape
        rows = np.zeros((n, terms + n + _PANEL))
        rows[:, :terms] = self._terms
        np.negative(L, out=rows[:, terms : terms + n])
        np.fill_diagonal(rows[:, terms:], 1 / L.diagonal())
        return _panels(rows), _filled(self._solution.ones.numpy()[:, 0])

    def sums(self, points: Tensor, *, variance: bool) -> Tensor:
        """For `q` points like the sites, the row vᵀe; with `variance`, also vᵀv and oᵀv."""
        columns, (n, terms) = np.ascontiguousarray(points.detach().numpy().T), self._terms.shape
        factor = self._factor if variance else (np.zeros((0, 0, _PANEL)), np.zeros(0))
        sums = np.empty((3 if variance else 1, len(points)))
        each = n * (len(columns) + 40 + variance * n // 2) + terms  # an exponential is 40 products
        on_threads(_sums, len(points), each, columns, sums, *self._fixed, *factor)
        return torch.from_numpy(sums)
