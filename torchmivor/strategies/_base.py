"""The interface between a study and the rule that chooses its next run."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmivor._domain.space import Space
from torchmivor._support.devices import block_rows
from torchmivor._surrogate import Surrogate
from torchmivor.geometry import CandidatePool
from torchmivor.geometry._distances import exact_distances, nearest
from torchmivor.kriging._kernels import PAPER_KERNEL

SAME_POINT = 5e-7
"""Unit points closer than this are the same run: the pool is float32."""

PENDING_CLEARANCE = 0.25
"""The room left around a pending run, as a share of the widest gap between runs."""

FAILURE_DISCOUNT = 0.4
"""Exploration returns to a failed run's cell only once other gaps are this much smaller."""


class Proposal(NamedTuple):
    """A point of the unit cube, `d`, and the name of the step that chose it."""

    point: Tensor
    step: str


@dataclass
class State:
    """What a strategy sees, all in the unit cube and on one device.

    Attributes:
        pool: The candidates. Its samples are all the runs: done, pending and failed.
        y: The output of each of those runs, NaN unless it is done.
        in_class_1: Whether each run is done and in class 1.
        failed: Whether each run failed.
        rng: The only source of randomness that keeps a study repeatable.
        memory: JSON data that is kept from step to step, and stored with the study.
        space: The inputs. What it offers is for the built-in strategies, and may change.
        weights: The candidates' importance weights, or None if they are all equally likely.
    """

    pool: CandidatePool
    y: Tensor
    in_class_1: Tensor
    failed: Tensor
    rng: np.random.Generator
    memory: dict[str, Any]
    space: Space
    weights: Tensor | None
    _fit: Callable[[], Surrogate]

    @cached_property
    def done(self) -> Tensor:
        """Whether each run has an output."""
        return ~self.y.isnan()

    @cached_property
    def both_classes_seen(self) -> bool:
        """Whether there is a run in each class."""
        return bool(self.in_class_1.any() & (self.done & ~self.in_class_1).any())

    @property
    def outputs_all_equal(self) -> bool:
        """Whether the runs give a model nothing to go by."""
        outputs = self.y[self.done]
        return bool(outputs.min() == outputs.max())

    @cached_property
    def model(self) -> Surrogate:
        """The surrogate, fitted on first use. It expects nothing new from unfinished runs."""
        model, unfinished = self._fit(), self.pool.samples[~self.done]
        return model.believing(unfinished) if len(unfinished) else model

    def allowed(self, points: Tensor, distance: Tensor, owner: Tensor) -> Tensor:
        """Which points are new, clear of pending runs, and outside the cells of failed ones.

        `distance` and `owner` give each point's nearest run.
        """
        allowed = (distance > SAME_POINT) & ~self.failed[owner]
        pending = self.pool.samples[~self.done & ~self.failed]
        if len(pending):
            blocks = points.split(block_rows(pending.numel(), points.device))
            gap = torch.cat([exact_distances(block.double(), pending).amin(1) for block in blocks])
            allowed &= gap > PENDING_CLEARANCE * self.pool.distance.max()
        return allowed

    def best(self, scores: Tensor, step: str) -> Proposal:
        """The allowed candidate with the highest of `N` scores; MIPT if none is allowed."""
        if scores.shape != self.pool.distance.shape:
            raise ValueError(
                f"scores must hold one value for each of the {len(self.pool)} candidates; "
                f"got shape {tuple(scores.shape)}"
            )
        allowed = self.allowed(self.pool.points, self.pool.distance, self.pool.owner)
        top, index = scores.double().masked_fill(~allowed | scores.isnan(), -torch.inf).max(0)
        return Proposal(self.pool.points[index], step) if top > -torch.inf else self.explore()

    def explore(self, step: str = "exploration", among: Tensor | None = None) -> Proposal:
        """The MIPT choice, or the most remote of the candidates in the mask `among`."""
        if among is None and not self.failed.any():
            return Proposal(self.pool.points[self.pool.mipt_choice()], step)
        room = self.pool.distance * torch.where(self.failed, FAILURE_DISCOUNT, 1.0)[self.pool.owner]
        return Proposal(self.pool.points[(room if among is None else room * among).argmax()], step)

    def nearest_done(self) -> Tensor:
        """For each candidate, the index of its nearest run among those that are done."""
        if self.done.all():
            return self.pool.owner
        return nearest(self.pool.points, self.pool.samples[self.done])[1]


class Strategy(ABC):
    """A rule for the next run. It is first asked after the initial design, once a run is done.

    Keep options in attributes and progress in `state.memory`, so that a study can resume.

    Example:
        >>> class LargestVariance(Strategy):
        ...     def propose(self, state):
        ...         mean, deviation = state.model.predict(state.pool.points)
        ...         return state.best(deviation, "variance")
    """

    kernel: ClassVar[str] = PAPER_KERNEL
    """The model's kernel, unless the study names another."""

    @abstractmethod
    def propose(self, state: State) -> Proposal:
        """Choose one point."""
