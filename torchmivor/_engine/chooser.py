"""Keeps the candidate pool in step with the runs, and asks the strategy for the next point."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchmivor._domain.designs import initial_design
from torchmivor._engine.settings import Settings
from torchmivor._support import random
from torchmivor._surrogate import Surrogate
from torchmivor.geometry import CandidatePool
from torchmivor.geometry._distances import exact_distances
from torchmivor.strategies import Proposal, State
from torchmivor.strategies._base import SAME_POINT

_DESIGN_SPREAD = 1.5


class Chooser:
    def __init__(self, settings: Settings, device: torch.device) -> None:
        self.settings, self.space, self.device = settings, settings.space, device
        self._pool: CandidatePool | None = None
        self._weights: Tensor | None = None

    @property
    def pool(self) -> CandidatePool:
        if self._pool is None:
            key = random.draw_key(random.stream(self.settings.seed, "pool"))
            points, self._weights = self.space.candidates(
                key, self.settings.n_candidates, self.device
            )
            self._pool = CandidatePool(points)
        return self._pool

    def follow(self, samples: Tensor) -> None:
        """Make the pool's samples these. It starts over unless they extend the present ones."""
        if not torch.equal(self.pool.samples, samples[: len(self.pool.samples)]):
            self._pool = CandidatePool(self.pool.points)
        self.pool.add(samples[len(self.pool.samples) :])

    @cached_property
    def _design(self) -> Tensor:
        design = initial_design(
            self.settings.n_initial, self.space.d, random.stream(self.settings.seed, "design")
        )
        if axes := self.space.weighted_axes:
            # The ends of a distribution's axis are far too unlikely to start from.
            levels = (design.argsort(0).argsort(0).double() + 0.5) / self.settings.n_initial
            quantiles = self.space.unit_from_normal(_DESIGN_SPREAD * torch.special.ndtri(levels))
            design[:, axes] = quantiles[:, axes]
        return self.space.snap(design).to(self.device)

    def propose(
        self,
        y: Tensor,
        failed: Tensor,
        memory: dict[str, Any],
        fit: Callable[[], Surrogate],
    ) -> Proposal | None:
        """The next point, given the outputs of the pool's samples; None if no new one is left."""
        pool, strategy = self.pool, self.settings.strategy
        if strategy is None:
            raise RuntimeError(
                "this study uses your own strategy; pass it as Study.load(path, strategy=...)"
            )
        if pool.distance.max() <= SAME_POINT:
            return None
        rng = random.stream(self.settings.seed, "strategy", len(y))
        in_class_1 = self.settings.margin(y) >= 0
        state = State(pool, y, in_class_1, failed, rng, memory, self.space, self._weights, fit)
        if len(y) < self.settings.n_initial:
            proposal = Proposal(self._next_of_design(), "initial")
        elif not state.done.any():
            proposal = state.explore()
        else:
            with torch.no_grad():
                proposal = strategy.propose(state)
        point, step = self._checked(proposal)
        if self._gaps(point[None]).min() <= SAME_POINT:  # a repeat would waste a run
            step = "initial" if step == "initial" else "exploration"
            point, step = self._checked(Proposal(pool.points[pool.distance.argmax()], step))
        return Proposal(point, step)

    def _gaps(self, points: Tensor) -> Tensor:
        """Each point's distance to the nearest run."""
        if not len(self.pool.samples):
            return torch.full_like(points[:, 0], torch.inf)
        return exact_distances(points, self.pool.samples).amin(1)

    def _next_of_design(self) -> Tensor:
        """The design in its own order, or, beside runs from elsewhere, its most remote point."""
        used = len(self.pool.samples)
        if ((self.pool.samples - self._design[:used]).abs() <= SAME_POINT).all():
            return self._design[used]
        return self._design[self._gaps(self._design).argmax()]

    def _checked(self, proposal: Proposal) -> Proposal:
        if not isinstance(proposal, Proposal):
            raise TypeError(f"a strategy must return a Proposal; got {type(proposal).__name__}")
        point = torch.as_tensor(proposal.point, dtype=torch.float64, device=self.device)
        if point.shape != (self.space.d,) or not ((point >= 0) & (point <= 1)).all():
            raise ValueError(
                f"a strategy must propose {self.space.d} coordinates from 0 to 1; "
                f"got {point.tolist()}"
            )
        return Proposal(self.space.snap(point[None])[0], str(proposal.step))
