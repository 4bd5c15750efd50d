"""MiVor as published (Fuhg and Fau, arXiv 1907.01490): one function per box of its flow chart."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchmivor._support.checks import finite_number
from torchmivor._support.devices import map_blocks
from torchmivor.geometry import exact_distances, nearest
from torchmivor.strategies._base import Proposal, State, Strategy


@dataclass(frozen=True)
class MiVor(Strategy):
    """Explore by MIPT, or sample the class-1 cell that most likely holds the boundary.

    Args:
        exploration_rate: r₀, the first probability of an exploration step.
        decrease_factor: α, by which each such step divides that probability.

    Example:
        >>> strategy = MiVor(exploration_rate=0.6, decrease_factor=1.05)
    """

    handles_regions: ClassVar[bool] = False
    exploration_rate: float = 0.4
    decrease_factor: float = 1.1

    def __post_init__(self) -> None:
        if not 0 <= finite_number("exploration_rate", self.exploration_rate) <= 1:
            raise ValueError(f"exploration_rate must be from 0 to 1; got {self.exploration_rate}")
        if finite_number("decrease_factor", self.decrease_factor) < 1:
            raise ValueError(f"decrease_factor must be at least 1; got {self.decrease_factor}")

    def propose(self, state: State) -> Proposal:
        if not state.both_classes_seen:
            return state.explore()
        rate = state.memory.get("rate", float(self.exploration_rate))
        if state.rng.random() < rate:
            state.memory["rate"] = rate / float(self.decrease_factor)
            return state.explore()
        return exploit(state)


def exploit(state: State) -> Proposal:
    """The candidate; if it is within S of a sample, the substitute; if that is too, MIPT."""
    points = best_cell(state)
    if len(points):
        least = spacing(state.pool.samples)
        for step, choose in (("candidate", candidate), ("substitute", substitute)):
            point = choose(state, points)
            if exact_distances(point.double()[None], state.pool.samples).min() > least:
                return Proposal(point, step)
    return state.explore("fallback")


def cell_scores(state: State) -> Tensor:
    """R = volume x number of class-2 samples among the 2d nearest; -1 outside class 1."""
    samples, in_class_2 = state.pool.samples, state.done & ~state.in_class_1
    distances = _between_samples(samples).masked_fill_(~state.done, torch.inf)
    nearest_2d = distances.topk(min(2 * samples.shape[1], len(samples) - 1), largest=False)
    scores = state.pool.volumes() * in_class_2[nearest_2d.indices].sum(1)
    return scores.masked_fill(~state.in_class_1, -1)


def best_cell(state: State) -> Tensor:
    """P_max: the candidates in the cell of highest score. Ties go to the larger cell."""
    pool, volumes = state.pool, state.pool.volumes()
    scores = cell_scores(state).masked_fill(volumes == 0, -1)
    if scores.max() < 0:
        return pool.points[:0]
    cell = pool.cell(int((volumes * (scores == scores.max())).argmax()))

    def allowed(rows: Tensor) -> Tensor:
        return state.allowed(pool.points[rows], pool.distance[rows], pool.owner[rows])

    return pool.points[cell[map_blocks(allowed, cell, width=pool.points.shape[1])]]


def candidate(state: State, points: Tensor) -> Tensor:
    """The point nearest to any class-2 sample."""
    distance, _ = nearest(points, state.pool.samples[state.done & ~state.in_class_1])
    return points[distance.argmin()]


def substitute(state: State, points: Tensor) -> Tensor:
    """The point of highest kriging variance."""
    return points[state.model.predict(points)[1].argmax()]


def spacing(samples: Tensor) -> Tensor:
    """S = 0.1 x the largest distance from a sample to its nearest neighbour."""
    return 0.1 * _between_samples(samples).amin(1).max()


def _between_samples(samples: Tensor) -> Tensor:
    distances = exact_distances(samples, samples)
    distances.diagonal().fill_(torch.inf)
    return distances
