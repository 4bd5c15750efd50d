"""Every point of a cube whose inputs are all discrete, and its exact share."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchmivor._domain.normal import level_scores
from torchmivor._domain.space.copula import cell_shares
from torchmivor._domain.space.cube import Cube
from torchmivor._support.devices import HOST, block_rows


def grid_size(cube: Cube) -> float:
    """The number of points: an int, or infinity."""
    levels = [entry.levels for entry in cube.inputs.values()]
    return math.prod(filter(None, levels)) if all(levels) else math.inf


def grid_points(cube: Cube) -> Iterator[Tensor]:
    """Blocks of points in the user's units, on the host. The last input changes fastest."""
    listings = [torch.from_numpy(entry.listing()[0]) for entry in cube.inputs.values()]
    size, rows = int(grid_size(cube)), block_rows(cube.n_columns, HOST)
    for start in range(0, size, rows):
        rest, columns = torch.arange(start, min(start + rows, size), device=HOST), []
        for values in reversed(listings):
            columns.append(values[rest % len(values)])
            rest = rest // len(values)
        yield torch.stack(columns[::-1], 1)


def grid_shares(cube: Cube, X: Tensor) -> Tensor:
    """The probability of each of these points of the grid."""
    shares, levels, edges = X.new_ones(len(X)), [], []
    columns = cube.values(X)
    for i, name in enumerate(cube.random_names):
        values, own = map(torch.from_numpy, cube.inputs[name].listing())
        level = torch.searchsorted(values, columns[name].contiguous())
        if i in cube.correlated_axes:
            levels.append(level)
            edges.append(torch.from_numpy(np.r_[-np.inf, level_scores(own)[0].numpy(), np.inf]))
        else:
            shares *= own[level]
    if cube.copula is None:
        return shares
    cells, cell_of = torch.stack(levels, 1).unique(dim=0, return_inverse=True)
    lower, upper = (
        torch.stack([edge[cells[:, i] + step] for i, edge in enumerate(edges)], 1)
        for step in (0, 1)
    )
    matrix = cube.copula.numpy()[np.ix_(cube.correlated_axes, cube.correlated_axes)]
    return shares * cell_shares(torch.from_numpy(matrix), lower, upper)[cell_of]
