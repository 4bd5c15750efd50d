"""Points that follow the inputs' distribution and obey the constraint: a pool, and a design."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

from torchmivor._domain.designs import initial_design
from torchmivor._domain.inputs import Even, Whole
from torchmivor._domain.space.constraint import Constraint, Draws
from torchmivor._domain.space.cube import Cube
from torchmivor._domain.space.grids import grid_points, grid_shares
from torchmivor._domain.space.widening import log_widened_ratio, widen
from torchmivor._support import random
from torchmivor._support.devices import HOST, block_rows, upload

Pool = tuple[Tensor, Tensor | None]

# The ends of a distribution's axis are far too unlikely to start from.
_DESIGN_SPREAD = 1.5


def listed(cube: Cube, constraint: Constraint | None) -> Pool:
    """Every allowed point of a grid, on the host, and weights with a mean of 1 if they differ."""
    if constraint is None:
        blocks = grid_points(cube)
    elif constraint.points is None:
        blocks = (X[constraint.allowed(cube.to_unit(X))] for X in grid_points(cube))
    else:
        blocks = _around(constraint, constraint.points, cube)
    if not cube.weighted_axes:
        return torch.cat([cube.to_unit(X).float() for X in blocks]), None
    X = torch.cat(list(blocks))
    shares = grid_shares(cube, X)
    return cube.to_unit(X).float(), (shares / shares.mean()).float()


def _around(constraint: Constraint, points: Tensor, cube: Cube) -> Iterator[Tensor]:
    """Each allowed point of the constrained inputs, with each point of the others."""
    inner = constraint.cube.inputs
    others = {name: entry for name, entry in cube.inputs.items() if name not in inner}
    order = torch.from_numpy(np.array([[*inner, *others].index(name) for name in cube.inputs]))
    for rest in grid_points(Cube(others)) if others else [points.new_empty(1, 0)]:
        for own in points.split(max(1, block_rows(cube.n_columns, HOST) // len(rest))):
            pairs = own.repeat_interleave(len(rest), 0), rest.repeat(len(own), 1)
            yield torch.cat(pairs, 1)[:, order]


def drawn(
    cube: Cube, constraint: Constraint | None, key: int, n: int, device: torch.device
) -> Pool:
    """`n` random float32 points, and their importance weights if some inputs have tails."""
    points = torch.empty(n, cube.d, dtype=torch.float32, device=device)
    axes, most = cube.weighted_axes, block_rows(cube.d, device)
    allowed: Iterator[Draws | None] = itertools.repeat(None)
    if constraint is not None:
        source = constraint.sample(random.draw_key(np.random.default_rng(key)), n, device)
        allowed = (
            (Z[i : i + most], turn[i : i + most])
            for Z, turn in source
            for i in range(0, len(Z), most)
        )
        axes = [i for i in axes if constraint.widened or i not in constraint.random_axes]
        apart = [i for i in axes if constraint.in_tail and i not in constraint.random_axes]
        involved = upload(np.array(constraint.random_axes), device)
    weights = points.new_empty(n) if axes else None
    start = 0
    while start < n:
        draws = next(allowed)
        rows = min(most if draws is None else len(draws[0]), n - start)
        U = random.uniform(key, rows, cube.n_random, device, start)
        if cube.flat and draws is None:
            U = cube.snap(U)
        else:
            Z, turn = ndtri(U), torch.arange(start, start + rows, device=device)
            groups = [(axes, turn)]
            if draws is not None:
                own, own_turn = (upload(part[:rows], device) for part in draws)
                Z = Z.index_copy(1, involved, own)
                groups = [([i for i in axes if i not in apart], own_turn), (apart, turn)]
            if weights is not None:
                log_ratio = Z.new_zeros(())
                for group, picks in groups:
                    if group:
                        Z = widen(Z, group, picks)
                        log_ratio = log_ratio + log_widened_ratio(Z, group)
                weights[start : start + rows] = (-log_ratio).exp()
            U = cube.unit_from_normal(Z)
        points[start : start + rows] = U
        start += rows
    if weights is not None and constraint is not None:
        weights /= weights.mean().clamp_min(1e-30)
    return points, weights


def spread_out(cube: Cube, n: int, rng: np.random.Generator) -> Tensor:
    """A space-filling design with no regard to a constraint."""
    design = initial_design(n, cube.n_random, rng)
    if cube.flat:
        return cube.snap(design)
    levels = (design.argsort(0).argsort(0).double() + 0.5) / n
    Z = ndtri(levels)
    Z[:, cube.weighted_axes] *= _DESIGN_SPREAD
    U, columns = cube.unit_from_normal(Z), list(cube.inputs)
    for i, name in enumerate(cube.random_names):
        entry, axis = cube.inputs[name], cube.axis_columns.index(columns.index(name))
        if entry.names:  # however rare a name is, nothing is known of it until it has been run
            indices = torch.from_numpy(entry.listing()[0])
            chosen = indices[(levels[:, i, None] * len(indices)).long()]
            U[:, axis : axis + len(entry.names)] = entry.axis.to_unit(chosen)
        elif i not in cube.weighted_axes and isinstance(entry.axis, Even | Whole):
            U[:, axis] = design[:, i]
    return cube.snap(U)


def completed(design: Tensor, n: int, pool: Pool) -> Tensor:
    """`design` filled up to `n` rows, each with the candidate that is furthest from the rest."""
    points, weights = pool[0].double(), pool[1]
    if weights is not None:  # leave out the far tails, which would always be furthest
        order = weights.argsort(descending=True, stable=True)
        likely = int((weights[order].cumsum(0) < 0.99 * weights.sum()).sum()) + 1
        points = points[order[: max(likely, n)]]
    low, span = points.amin(0), (points.amax(0) - points.amin(0)).clamp_min(1e-12)
    scaled, rows = (points - low) / span, list(design)
    if not rows:
        rows.append(points[(scaled - scaled.mean(0)).square().sum(1).argmin()])
    gaps = torch.full_like(points[:, 0], torch.inf)
    for i in range(n - 1):
        gaps = gaps.minimum((scaled - (rows[i] - low) / span).square().sum(1))
        if i == len(rows) - 1:
            rows.append(points[gaps.argmax()])
    return torch.stack(rows)
