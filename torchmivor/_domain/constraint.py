"""The part of the inputs that a constraint allows: whether there is one, and samples of it.

Only the inputs that the constraint names, and those correlated with them, are involved. A large
part is sampled by rejection. A small one is sampled from the list of its points if it is on a grid,
and otherwise by chains that are led into it by subset simulation (Au and Beck 2001).
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmivor._domain.cube import Cube
from torchmivor._domain.grids import grid_points, grid_shares, grid_size
from torchmivor._domain.normal import share_below
from torchmivor._domain.region import Region
from torchmivor._domain.widening import SPREADS, log_widened_ratio, widen
from torchmivor._support import random
from torchmivor._support.devices import HOST, block_rows, upload

_LARGEST_LISTED_GRID = 2**22
_TRIAL = 2**14
# Rejection gives independent points, so it is worth this many draws, or this many for each point.
_CHEAP_DRAWS, _DRAWS_EACH = 2**23, 400
# Each level keeps a fifth of the one before, so the search ends at a share of about 1e-40.
_KEPT, _MOST_LEVELS = 0.2, 58
_SCOUTS, _CHAINS = 512, 4096
# Candidates are float32. A part that is hardly thicker than their rounding is an accident of it.
_JITTER = 1e-6


class Draws(NamedTuple):
    """Standard normals for the involved inputs, and the entry of SPREADS that widens each row."""

    Z: Tensor
    turn: Tensor


class _Population(NamedTuple):
    draws: Draws
    share: float
    step: float


class Constraint:
    def __init__(self, text: str, whole: Cube) -> None:
        self.region = Region.parse_constraint(text, whole.inputs)
        names = set(self.region.inputs)
        for name in self.region.inputs:
            if whole.inputs[name].names:
                raise ValueError(f"constraint: {name!r} is a Choice of names, which has no number")
        if names.isdisjoint(whole.random_names):
            names.add(whole.random_names[0])
        self.cube = cube = whole.part(names)
        columns = list(whole.inputs)
        self.axes = [i for i, c in enumerate(whole.axis_columns) if columns[c] in cube.inputs]
        self.random_axes = [whole.random_names.index(name) for name in cube.random_names]
        self.points: Tensor | None = None
        """The allowed points of the involved inputs, if those make a grid that can be listed."""
        if grid_size(cube) * cube.n_columns <= 4 * _LARGEST_LISTED_GRID:
            self.points = torch.cat([X[self.holds_at(X)] for X in grid_points(cube)])
            if not len(self.points):
                raise ValueError(f"no point of the inputs satisfies the constraint {text!r}")
        trial = self._draws(0, 0, _TRIAL, HOST)
        X = self._points(trial)
        self._accepted = float(self.holds_at(X).double().mean())
        self._units = [_spread(c.margin(cube.values(X))) for c in self.region.comparisons]
        if self.points is None and self._accepted * _TRIAL < 32:
            self._require_volume(self._scouts.draws)

    def holds_at(self, X: Tensor) -> Tensor:
        """For points of the involved inputs, in the user's units."""
        return self.region.holds(self.cube.values(X)) == 1

    def allowed(self, U: Tensor) -> Tensor:
        """For points of the whole cube."""
        own = U.index_select(-1, upload(np.array(self.axes), U.device))
        return self.holds_at(self.cube.from_unit(own.double()))

    @cached_property
    def share(self) -> float:
        """The allowed share of the inputs' distribution. Off a grid it is an estimate."""
        if self.points is not None:
            return float(grid_shares(self.cube, self.points).sum())
        if self._accepted * _DRAWS_EACH >= 1:
            draws = self._draws(1, 0, 8 * _TRIAL, HOST)
            return float((self._weights(draws) * self.holds_at(self._points(draws))).mean())
        return self._chains.share * float(self._weights(self._chains.draws).mean())

    def sample(self, key: int, n: int, device: torch.device) -> tuple[Iterator[Draws], bool]:
        """Endless blocks of allowed draws, of which `n` are wanted; and whether to widen them."""
        if self._accepted * max(_CHEAP_DRAWS, _DRAWS_EACH * n) >= n and self._accepted * _TRIAL > 3:
            return self._by_rejection(key, n, device), True
        rng = np.random.default_rng(key)
        if self.points is not None and self.cube.copula is None:
            return self._from_list(self.points, rng), False
        return self._from_chains(rng), True

    def _by_rejection(self, key: int, n: int, device: torch.device) -> Iterator[Draws]:
        rows = min(block_rows(self.cube.d, device), int(1.5 * n / self._accepted) + 64)
        for start in itertools.count(0, rows):
            draws = self._draws(key, start, rows, device)
            kept = self.holds_at(self._points(draws)).nonzero()[:, 0]
            yield Draws(draws.Z[kept], draws.turn[kept])

    def _from_list(self, points: Tensor, rng: np.random.Generator) -> Iterator[Draws]:
        shares = grid_shares(self.cube, points).numpy()
        while True:
            chosen = torch.from_numpy(rng.choice(len(shares), _TRIAL, p=shares / shares.sum()))
            Z = self.cube.normal_from_unit(self.cube.to_unit(points[chosen]))
            yield Draws(Z, torch.arange(len(Z), device=HOST))

    def _from_chains(self, rng: np.random.Generator) -> Iterator[Draws]:
        draws, _, step = self._chains
        while True:
            draws, _, step = self._moved(draws, math.inf, step, 8 + self.cube.n_random, rng)
            yield draws

    def _draws(self, key: int, start: int, rows: int, device: torch.device) -> Draws:
        Z = torch.special.ndtri(random.uniform(key, rows, self.cube.n_random, device, start))
        return Draws(Z, torch.arange(start, start + rows, device=device) % len(SPREADS))

    def _widened(self, draws: Draws) -> Tensor:
        axes = self.cube.weighted_axes
        return widen(draws.Z, axes, draws.turn) if axes else draws.Z

    def _weights(self, draws: Draws) -> Tensor:
        return (-log_widened_ratio(self._widened(draws), self.cube.weighted_axes)).exp()

    def _points(self, draws: Draws) -> Tensor:
        """The points as a float32 pool will hold them."""
        U = self.cube.unit_from_normal(self._widened(draws))
        return self.cube.from_unit(U.float().double())

    def _closeness(self, draws: Draws) -> Tensor:
        """Infinity where allowed, and elsewhere a margin in which each comparison counts alike."""
        X = self._points(draws)
        values, pairs = self.cube.values(X), zip(self.region.comparisons, self._units, strict=True)
        margin = self.region.combine([part.margin(values) / unit for part, unit in pairs])
        margin = margin.nan_to_num(-1e300, 0.0, -1e300).clamp_max(0)
        return torch.where(self.holds_at(X), math.inf, margin)

    @cached_property
    def _scouts(self) -> _Population:
        """A quick search, so that a refusal is quick too."""
        if (found := self._search(_SCOUTS, 6 + self.cube.n_random // 2)) is None:
            raise ValueError(
                f"no point of the inputs satisfies the constraint {self.region.text!r}, "
                "or too few for a search to find"
            )
        return found

    @cached_property
    def _chains(self) -> _Population:
        return self._search(_CHAINS, 10 + 2 * self.cube.n_random) or self._scouts

    def _search(self, size: int, moves: int) -> _Population | None:
        rng, draws = np.random.default_rng(0), self._draws(2, 0, 32 * size, HOST)
        closeness, share, step, level = self._closeness(draws), 1.0, 0.5, -math.inf
        for _ in range(_MOST_LEVELS):
            better = closeness[closeness > level]
            if not len(better):
                return None
            level = float(better.topk(min(len(better), int(_KEPT * size))).values[-1])
            kept = (closeness >= level).nonzero()[:, 0]
            share *= len(kept) / len(closeness)
            chosen = kept[
                torch.from_numpy(rng.permutation(max(size, len(kept)))[:size] % len(kept))
            ]
            draws = Draws(draws.Z[chosen], draws.turn[chosen])
            draws, closeness, step = self._moved(draws, level, step, moves, rng)
            if level == math.inf:
                return _Population(draws, share, step)
        return None

    def _moved(
        self, draws: Draws, level: float, step: float, moves: int, rng: np.random.Generator
    ) -> tuple[Draws, Tensor, float]:
        """Metropolis moves that stay at or above `level`; the closeness after them; the next step.

        A chain moves along the difference of two others (ter Braak 2006), and so follows a thin or
        slanted part. A uniform input moves in its own units, in which such a part is straight.
        """
        (Z, turn), closeness = draws, self._closeness(draws)
        normal = torch.from_numpy(np.isin(np.arange(Z.shape[1]), self.cube.weighted_axes))
        for _ in range(moves):
            state = torch.where(normal, Z, share_below(Z))
            first, second = torch.from_numpy(rng.integers(len(Z), size=(2, len(Z))))
            # Now and then a whole difference, which can carry a chain to a separate part.
            lengths = np.where(rng.random(len(Z)) < 0.1, 1, step * rng.lognormal(0, 1, len(Z)))
            noise = torch.from_numpy(rng.normal(0, 1e-7, Z.shape))
            state += torch.from_numpy(lengths)[:, None] * (state[first] - state[second]) + noise
            tried = torch.where(normal, state, torch.special.ndtri(state))
            log_odds = ((Z.square() - tried.square()) * normal).sum(1) / 2  # NaN outside a range
            reached = self._closeness(Draws(tried.nan_to_num(0.0, 0.0, 0.0), turn))
            taken = (reached >= level) & (log_odds > -torch.from_numpy(rng.exponential(1, len(Z))))
            Z, closeness = torch.where(taken[:, None], tried, Z), reached.where(taken, closeness)
            step = min(step * math.exp(float(taken.double().mean()) - 0.35), 1.0)
        return Draws(Z, turn), closeness, step

    def _require_volume(self, draws: Draws) -> None:
        U = self.cube.unit_from_normal(self._widened(draws))
        U = U + _JITTER * torch.from_numpy(np.random.default_rng(0).standard_normal(U.shape))
        if self.holds_at(self.cube.from_unit(U)).double().mean() < 0.75:
            raise ValueError(
                f"the constraint {self.region.text!r} allows only a sliver with no volume. Narrow "
                "the ranges, or compute one input from the others in the simulator"
            )


def _spread(margin: Tensor) -> float:
    finite = margin[margin.isfinite()]
    spread = float((finite - finite.median()).abs().mean()) if len(finite) else 0.0
    return spread if 0 < spread < math.inf else 1.0
