"""MiVor's geometry joined with the model's uncertainty. docs/strategies.md explains the rule."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchmivor._support import random
from torchmivor._surrogate import AUTO
from torchmivor.geometry._distances import nearest
from torchmivor.strategies._base import Proposal, State, Strategy

CYCLE = (*["boundary"] * 3, "exploration", *["boundary"] * 3, "prospect")
VOTE = 0.2
"""What a candidate's doubt gains if its nearest run is in the other class than predicted."""
VOTE_REACH = 10.0
"""The vote is halved where the prediction is this many standard deviations from the limit."""

WINDOW, SHORTLIST, SEEDS, OFFSPRING = 4096, 512, 16, 24
NEGLIGIBLE = 0.01
"""Inputs so unlikely that together they hold this share of the rarer class are not explored."""
DENSITY_POWER = 0.3


@dataclass(frozen=True)
class MiVorPlus(Strategy):
    """Refine the boundary where it is most in doubt, and keep looking for other regions.

    Example:
        >>> strategy = MiVorPlus()
    """

    kernel: ClassVar[str] = AUTO

    def propose(self, state: State) -> Proposal:
        turn = state.memory["turn"] = state.memory.get("turn", -1) + 1
        cycle = CYCLE if state.both_classes_seen else ("prospect", "exploration")
        step = "exploration" if state.outputs_all_equal else cycle[turn % len(cycle)]
        plausible = _plausible(state, turn)
        if step == "exploration":
            return state.explore(among=plausible)
        pool = state.pool
        allowed = state.allowed(pool.points, pool.distance, pool.owner)
        if plausible is not None:
            allowed &= plausible | _promises_the_unseen_class(state)
        index = _window(state, allowed)
        if not len(index):
            return state.explore(among=plausible)
        choose = refine_boundary if step == "boundary" else prospect
        return Proposal(choose(state, index, state.model.mean(pool.points[index])), step)


def doubt_scores(state: State, points: Tensor, distance: Tensor, owner: Tensor | None) -> Tensor:
    """The logarithm of doubt x distance to the nearest run x the root of the input density.

    Doubt is the model's probability of the wrong class, or of the unseen one while there is one,
    plus the vote of `owner` if given.
    """
    mean, deviation = state.model.predict(points)
    lead = mean.abs() if state.both_classes_seen else _towards_the_seen_class(state, mean)
    doubt = torch.special.log_ndtr(-lead / deviation)
    if owner is not None:
        outvoted = state.done[owner] & (state.in_class_1[owner] != (mean >= 0))
        vote = VOTE * outvoted.double() / (1 + (mean / deviation / VOTE_REACH).square())
        doubt = torch.logaddexp(doubt, vote.log())
    return doubt + distance.log() + DENSITY_POWER * state.space.log_density(points)


def refine_boundary(state: State, index: Tensor, mean: Tensor) -> Tensor:
    """The highest score among the candidates, or among points scattered around the best."""
    pool, d = state.pool, state.pool.points.shape[1]
    index = _shortlist(state, index, mean)
    points, distance = pool.points[index].double(), pool.distance[index].double()
    best = doubt_scores(state, points, distance, pool.owner[index]).topk(min(SEEDS, len(index)))
    seeds, reach = points[best.indices], distance[best.indices, None, None] / (2 * d**0.5)
    noise = random.normal(random.draw_key(state.rng), len(seeds) * OFFSPRING, d, seeds.device)
    near = state.space.snap((seeds[:, None] + reach * noise.view(-1, OFFSPRING, d)).flatten(0, 1))
    distance, owner = nearest(near, pool.samples)
    scores = doubt_scores(state, near, distance, owner)
    scores = scores.masked_fill(~state.allowed(near, distance, owner), -torch.inf)
    return torch.cat([seeds, near])[torch.cat([best.values, scores]).argmax()]


def prospect(state: State, index: Tensor, mean: Tensor) -> Tensor:
    """The likeliest surprise among the candidates that are far from the rarer class's runs."""
    pool = state.pool
    if state.both_classes_seen:
        rarer = state.done & (state.in_class_1 == (mean.median() < 0))
        distance, _ = nearest(pool.points[index], pool.samples[rarer])
        far = distance >= distance[:WINDOW].quantile(state.rng.uniform(0.2, 0.8))
        index, mean = index[far], mean[far]
    index = _shortlist(state, index, mean)
    points = pool.points[index].double()
    return points[doubt_scores(state, points, pool.distance[index], None).argmax()]


def _window(state: State, allowed: Tensor) -> Tensor:
    """A random quarter of the allowed candidates, or all of them if they are few."""
    index = allowed.nonzero()[:, 0]
    size = max(WINDOW, len(index) // 4)
    return index.roll(int(state.rng.integers(len(index))))[:size] if len(index) > size else index


def _shortlist(state: State, index: Tensor, mean: Tensor) -> Tensor:
    """The candidates worth a variance: those near the limit for their distance, and a few more."""
    if len(index) <= 2 * SHORTLIST:
        return index
    promise = state.pool.distance[index] / mean.abs()
    return torch.cat([index[promise.topk(SHORTLIST).indices], index[:SHORTLIST]])


def _towards_the_seen_class(state: State, margin: Tensor) -> Tensor:
    return torch.where(state.in_class_1.any(), margin, -margin)


def _promises_the_unseen_class(state: State) -> Tensor | bool:
    """Where the model expects the missing class, which is worth a run however far out it is."""
    if state.both_classes_seen:
        return False
    return _towards_the_seen_class(state, state.model.mean(state.pool.points)) < 0


def _plausible(state: State, turn: int) -> Tensor | None:
    """Under distributions, the candidates likely enough to matter; with one class, ever more."""
    if state.weights is None:
        return None
    points, weights = state.pool.points, state.weights.double() / state.weights.sum()
    share = weights.new_tensor(0.3**turn)
    if state.both_classes_seen:
        in_class_1 = state.model.mean(points) >= 0
        share = torch.minimum(weights[in_class_1].sum(), weights[~in_class_1].sum())
    order = state.space.log_density(points).argsort(stable=True)
    return (weights[order].cumsum(0) >= NEGLIGIBLE * share)[order.argsort()]
