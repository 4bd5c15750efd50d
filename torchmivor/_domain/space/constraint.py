"""The part of the inputs that a constraint allows: whether there is one, and samples of it.

Only the inputs that the constraint names, and those correlated with them, are involved. A large
part is sampled by rejection, as is a tail that widened draws cover well. A small one is sampled
from the list of its points if it is on a grid, and otherwise by chains that are led into it by
subset simulation (Au and Beck 2001).
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmivor._domain.normal import share_below
from torchmivor._domain.region import Region
from torchmivor._domain.space.cube import Cube
from torchmivor._domain.space.grids import grid_points, grid_shares, grid_size
from torchmivor._domain.space.widening import log_widened_ratio, widen
from torchmivor._support import random
from torchmivor._support.devices import HOST, block_rows, upload

_MOST_LISTED_NUMBERS = 2**24
_TRIAL, _ENOUGH = 2**14, 32
# Rejection gives independent points, so it is worth this many draws, or this many for each point.
_CHEAP_DRAWS, _DRAWS_EACH = 2**23, _TRIAL // _ENOUGH
# Below this share an estimate has no sample but these draws, so they must reach into a tail.
_SMALL = 1 / 64
_LEAST_WORTH = 0.05  # of a weighted draw, against a plain one
# Each level keeps a fifth of the one before, so the search ends at a share of about 1e-40.
_KEPT, _MOST_LEVELS = 0.2, 58
_SCOUTS, _CHAINS, _CHAINS_IN_FEW_INPUTS = 512, 4096, 16384
_WORTH_OF_CHAINS = 1000  # independent points, however many are drawn
# Candidates are float32. A part that is hardly thicker than their rounding is an accident of it.
_JITTER = 1e-6

Draws = tuple[Tensor, Tensor]
"""Standard normals for the involved inputs, and the entry of SPREADS that goes with each row."""


class _Population(NamedTuple):
    Z: Tensor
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
        self._listed = {name for name, entry in cube.inputs.items() if entry.levels}
        self.points: Tensor | None = None
        """The allowed points of the involved inputs, if those make a grid that can be listed."""
        if grid_size(cube) * cube.n_columns <= _MOST_LISTED_NUMBERS:
            self.points = torch.cat([X[self.holds_at(X)] for X in grid_points(cube)])
            if not len(self.points):
                raise ValueError(f"no point of the inputs satisfies the constraint {text!r}")
        Z = random.normal(0, _TRIAL, cube.n_random, HOST)
        X = self._points(Z)
        self._units = [_spread(c.margin(cube.values(X))) for c in self.region.comparisons]
        plain = int(self.holds_at(X).sum())
        if self.points is None and plain < _ENOUGH:
            self._require_volume(self._scouts.Z)
        weights = self._widened_weights(Z)
        accepted = len(weights)
        # Where the allowed part is itself a tail, wider draws would crowd out those that count.
        self.widened = min(plain, accepted) >= _ENOUGH and accepted <= 3 * plain
        """Whether the draws of `sample` are allowed once they are widened, or as they are."""
        self.in_tail = (
            not self.widened
            and plain < _SMALL * _TRIAL
            and accepted >= _ENOUGH
            and float(weights.sum().square() / weights.square().sum()) > _LEAST_WORTH * accepted
        )
        """Whether those are mostly the widest, so that other inputs need spreads of their own."""
        self.widened |= self.in_tail
        self._accepted = (accepted if self.widened else plain) / _TRIAL

    def _widened_weights(self, Z: Tensor) -> Tensor:
        """The importance weights of those rows that are allowed once they are widened."""
        axes = self.cube.weighted_axes
        wide = widen(Z, axes, torch.arange(len(Z), device=HOST))
        return (-log_widened_ratio(wide[self.holds_at(self._points(wide))], axes)).exp()

    def holds_at(self, X: Tensor) -> Tensor:
        """For points of the involved inputs, in the user's units."""
        return self.holds(self.cube.values(X))

    def holds(self, values: Mapping[str, Tensor]) -> Tensor:
        return self.region.holds(values, listed=self._listed) == 1

    def allowed(self, U: Tensor) -> Tensor:
        """For points of the whole cube."""
        own = U.index_select(-1, upload(np.array(self.axes), U.device))
        return self.holds_at(self.cube.from_unit(own.double()))

    @cached_property
    def share(self) -> float:
        """The allowed share of the inputs' distribution. Off a grid it is an estimate."""
        if self.points is not None:
            return float(grid_shares(self.cube, self.points).sum())
        if self._accepted * _DRAWS_EACH < 1:
            return self._chains.share
        Z = random.normal(1, 8 * _TRIAL, self.cube.n_random, HOST)
        if self.in_tail:
            return float(self._widened_weights(Z).sum()) / len(Z)
        return float(self.holds_at(self._points(Z)).double().mean())

    def sample(self, key: int, n: int, device: torch.device) -> Iterator[Draws]:
        """Endless blocks of allowed draws, of which `n` are wanted."""
        if self._rejects(n):
            return self._by_rejection(key, n, device)
        rng = np.random.default_rng(key)
        blocks = self._from_chains(rng) if self._list is None else self._from_list(self._list, rng)
        return ((Z, torch.arange(len(Z), device=HOST)) for Z in blocks)

    def worth(self, n: int) -> float:
        """How many plain, independent points `n` draws count as. Widened ones reach any tail."""
        if self._rejects(n):
            return math.inf if self.widened else n
        return _WORTH_OF_CHAINS if self._list is None else n

    def _rejects(self, n: int) -> bool:
        affordable = self._accepted * max(_CHEAP_DRAWS, _DRAWS_EACH * n) >= n
        return affordable and self._accepted * _TRIAL > 3

    @property
    def _list(self) -> Tensor | None:
        return self.points if self.cube.copula is None else None

    def _by_rejection(self, key: int, n: int, device: torch.device) -> Iterator[Draws]:
        rows = min(block_rows(self.cube.d, device), int(1.5 * n / self._accepted) + 64)
        axes = self.cube.weighted_axes if self.widened else []
        for start in itertools.count(0, rows):
            Z = torch.special.ndtri(random.uniform(key, rows, self.cube.n_random, device, start))
            turn = torch.arange(start, start + rows, device=device)
            kept = self.holds_at(self._points(widen(Z, axes, turn) if axes else Z)).nonzero()[:, 0]
            yield Z[kept], turn[kept]

    def _from_list(self, points: Tensor, rng: np.random.Generator) -> Iterator[Tensor]:
        shares = grid_shares(self.cube, points).numpy()
        while True:
            chosen = torch.from_numpy(rng.choice(len(shares), _TRIAL, p=shares / shares.sum()))
            yield self.cube.normal_from_unit(self.cube.to_unit(points[chosen]))

    def _from_chains(self, rng: np.random.Generator) -> Iterator[Tensor]:
        Z, _, step = self._chains
        while True:
            Z, _, step = self._moved(Z, math.inf, step, 8 + self.cube.n_random, rng)
            yield Z

    def _points(self, Z: Tensor) -> Tensor:
        """The points as a float32 pool will hold them."""
        return self.cube.from_unit(self.cube.unit_from_normal(Z).float().double())

    def _closeness(self, Z: Tensor) -> Tensor:
        """Infinity where allowed, and elsewhere a margin in which each comparison counts alike."""
        X = self._points(Z)
        values, pairs = self.cube.values(X), zip(self.region.comparisons, self._units, strict=True)
        margin = self.region.combine([part.margin(values) / unit for part, unit in pairs])
        margin = margin.nan_to_num(-1e300, 0.0, -1e300).clamp_max(0)
        return torch.where(self.holds_at(X), math.inf, margin)

    @cached_property
    def _scouts(self) -> _Population:
        """A quick search, so that a refusal is quick too."""
        if (found := self._search(_SCOUTS, 6 + min(self.cube.n_random, 18))) is None:
            raise ValueError(
                f"no point of the inputs satisfies the constraint {self.region.text!r}, "
                "or too few for a search to find"
            )
        return found

    @cached_property
    def _chains(self) -> _Population:
        size = _CHAINS if self.cube.n_random > 4 else _CHAINS_IN_FEW_INPUTS
        return self._search(size, 10 + 2 * self.cube.n_random) or self._scouts

    def _search(self, size: int, moves: int) -> _Population | None:
        rng, Z = np.random.default_rng(0), random.normal(2, 32 * size, self.cube.n_random, HOST)
        closeness, share, step, levels = self._closeness(Z), 1.0, 0.5, [-math.inf]
        while len(better := closeness[closeness > levels[-1]]) and not _is_hopeless(levels):
            level = float(better.topk(min(len(better), int(_KEPT * size))).values[-1])
            kept = (closeness >= level).nonzero()[:, 0]
            share *= len(kept) / len(closeness)
            chosen = torch.from_numpy(rng.permutation(max(size, len(kept)))[:size] % len(kept))
            Z, closeness, step = self._moved(Z[kept[chosen]], level, step, moves, rng)
            if level == math.inf:
                return _Population(Z, share, step)
            levels.append(level)
        return None

    def _moved(
        self, Z: Tensor, level: float, step: float, moves: int, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, float]:
        """Metropolis moves that stay at or above `level`; the closeness after them; the next step.

        A chain moves along the difference of two others (ter Braak 2006), and so follows a thin or
        slanted part. A uniform input moves in its own units, in which such a part is straight.
        """
        closeness = self._closeness(Z)
        normal = torch.from_numpy(np.isin(np.arange(Z.shape[1]), self.cube.weighted_axes))
        for move in range(moves):
            state = torch.where(normal, Z, share_below(Z))
            first, second = torch.from_numpy(rng.integers(len(Z), size=(2, len(Z))))
            lengths = rng.lognormal(0, 1, (len(Z), 1))
            if move % 3 == 0:  # all inputs, a short way
                lengths = step * lengths
            elif move % 3 == 1:  # a few, or the chains would fall into a subspace together
                lengths = lengths * (rng.random(Z.shape) < 2 / (1 + Z.shape[1]))
            else:  # a few or all, by the whole difference, which can lead to a separate part
                lengths = np.where(lengths > 1, 1.0, rng.random(Z.shape) < 3 / (2 + Z.shape[1]))
            noise = torch.from_numpy(rng.uniform(-1e-7, 1e-7, Z.shape))
            state += torch.from_numpy(lengths) * (state[first] - state[second]) + noise
            tried = torch.where(normal, state, torch.special.ndtri(state))
            log_odds = ((Z.square() - tried.square()) * normal).sum(1) / 2  # NaN outside a range
            reached = self._closeness(tried.nan_to_num(0.0, 0.0, 0.0))
            taken = (reached >= level) & (log_odds > -torch.from_numpy(rng.exponential(1, len(Z))))
            Z, closeness = torch.where(taken[:, None], tried, Z), reached.where(taken, closeness)
            if move % 3 == 0:
                step = min(step * math.exp(2 * (float(taken.double().mean()) - 0.3)), 1.0)
        return Z, closeness, step

    def _require_volume(self, Z: Tensor) -> None:
        U = self.cube.unit_from_normal(Z)
        U = U + _JITTER * torch.from_numpy(np.random.default_rng(0).standard_normal(U.shape))
        if self.holds_at(self.cube.from_unit(U)).double().mean() < 0.75:
            raise ValueError(
                f"the constraint {self.region.text!r} allows only a sliver with no volume. Narrow "
                "the ranges, or compute one input from the others in the simulator"
            )


def _is_hopeless(levels: list[float]) -> bool:
    """Whether the gains are shrinking, and too small to reach 0 in the levels that are left."""
    left = _MOST_LEVELS - len(levels)
    if len(levels) < 8:
        return False
    earlier, lately = levels[-4] - levels[-7], levels[-1] - levels[-4]
    return left <= 0 or (lately < earlier and levels[-1] + left * lately / 2 < 0)


def _spread(margin: Tensor) -> float:
    finite = margin[margin.isfinite()]
    spread = float((finite - finite.median()).abs().mean()) if len(finite) else 0.0
    return spread if 0 < spread < math.inf else 1.0
