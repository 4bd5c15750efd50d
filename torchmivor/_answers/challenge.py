"""Runs that are chosen to prove the model wrong, where it is sure.

A failure mode that no run has touched leaves no trace in the model. So the challenge supposes many
such modes, each a half-space that is just likely enough to matter, in a random direction. A run
inside one, in the class that the model predicts there, rules it out. Points with every input at an
extreme lie inside about a quarter of them in any number of inputs, so a dozen runs rule out nearly
all. Over ranges, two more runs go into the widest gaps.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from torchmivor._answers.survey import Survey
from torchmivor._answers.unexplored import has_new_name, unexplored_shares
from torchmivor._support import random
from torchmivor.geometry import exact_distances, nearest

_DIRECTIONS, _CORNERS = 1024, 192
_REACH, _FARTHEST = 1.5, 6.8  # times the half-spaces' distance; and the end of an input's axis
_LEFT_OVER, _LEAST_GAIN = 0.01, 0.005  # shares of the half-spaces
_KNOWN_REGION, _SUSPECT = 0.03, 16.0  # the weight of looking behind a region, and around a warning
_RETREAT = 0.8  # the reach shrinks by this with each challenge that the simulator could not run
_SURE = 3.0  # standard deviations
_MOST_RUNS = 14  # they leave about 1 % of the half-spaces, in any number of inputs
# Of a line to a surprise: how many are bisected, to what share, and the cosine of a run on it.
_MOST_BISECTED, _BRACKET, _ON_THE_LINE = 3, 0.15, 0.98
_SAME = 1e-4
_RUNS_AFTER_A_SURPRISE = 4  # before the model may claim again that it is done


@dataclass(frozen=True)
class Trials:
    """The runs that the study chose since its question was last changed, and every run's point.

    Attributes:
        classes: 1 or 0, or NaN if the run shows none. For a pending challenge, the expected one.
        expected: For a challenge, the class that the model predicted; else NaN.
        in_gap: Whether a challenge went into a gap, and not to an extreme.
        leapt: Whether its class was as expected, but its output far from that.
    """

    U: Tensor
    classes: Tensor
    expected: Tensor
    in_gap: Tensor
    leapt: Tensor
    pending: Tensor
    taken: Tensor


class Challenge:
    """What is left to try, which follows from the belief and the record alone.

    Args:
        mass: The least probability of a hidden mode that would matter.
    """

    def __init__(self, survey: Survey, trials: Trials, mass: float, seed: int) -> None:
        self._survey, self._trials, self.mass, self._seed = survey, trials, mass, seed
        self._belief, self._space = survey.belief, survey.space
        made = trials.expected.isfinite()
        self._surprises = made & trials.classes.isfinite() & (trials.classes != trials.expected)
        # A surprise shows that the model was not to be trusted, so the count starts again.
        self._counted = made & (self._surprises.flip(0).cumsum(0).flip(0) == 0)
        self._unanswered = int((made & trials.classes.isnan()).sum())

    @property
    def shaken(self) -> bool:
        """Whether a surprise has sent the study back to work, and it has hardly begun."""
        return bool(self._surprises[-_RUNS_AFTER_A_SURPRISE:].any())

    @property
    def passed(self) -> bool:
        return self.next is None and not (self._counted & self._trials.pending).any()

    @cached_property
    def next(self) -> tuple[Tensor, bool] | None:
        """The unit point to try next and whether it is in a gap, or None if none is needed."""
        trials, m = self._trials, self._space.n_random
        if (point := self._on_the_way_to_a_surprise()) is not None:
            return point, False
        if (point := self._at_a_new_name()) is not None:
            return point, True
        worth = self._counted * torch.where(trials.classes.isnan(), 0.5, 1.0)
        gaps, extremes = float(worth[trials.in_gap].sum()), float(worth[~trials.in_gap].sum())
        gaps_due = 2 if len(self._space.weighted_axes) < m else 0
        # An output that has shown one kink or jump is likelier to hide another.
        most = min(m + 4, _MOST_RUNS) * (1 + (self._belief.is_pieced or bool(trials.leapt.any())))
        if extremes < most - gaps_due and (point := self._most_telling()) is not None:
            return point, False
        if gaps < max(gaps_due, 2 - extremes) and (point := self._in_widest_gap()) is not None:
            return point, True
        return None

    def _on_the_way_to_a_surprise(self) -> Tensor | None:
        """Bisect the line from the centre to a surprise, until the runs show where the class turns.

        A model may fit the surprise as a spot far out, when it is the end of a large region.
        """
        trials, space, rare = self._trials, self._space, float(self._survey.side > 0)
        Z = space.normal_from_unit(trials.U)
        for end in Z[self._surprises & (trials.classes == rare) & (Z.norm(dim=1) > 1)][
            :_MOST_BISECTED
        ]:
            share = Z @ end / (end @ end)
            on_line = torch.cosine_similarity(Z, end[None]) > _ON_THE_LINE
            outer = share[on_line & (trials.classes == rare)].min()
            inner = (share * (on_line & (trials.classes != rare) & (share < outer))).max()
            U = space.unit_from_normal(end[None] * (inner + outer) / 2)
            there = torch.cosine_similarity(space.normal_from_unit(U), end[None]) > _ON_THE_LINE
            if outer - inner > _BRACKET and there & self._open(U, ~space.allowed(U)):
                return U[0]
        return None

    # The half-spaces.

    @cached_property
    def _directions(self) -> tuple[Tensor, Tensor]:
        """Unit vectors, and their weights. The last ones point behind the known regions."""
        blind = _random_directions(self._seed, self._space.n_random)
        centres, masses = self._survey.regions
        known = centres[masses > 0.1 * masses.sum()]
        known = known / known.norm(dim=1, keepdim=True).clamp_min(1e-9)
        weights = [blind.new_full((len(blind),), 1 / len(blind)), known[:, 0] * 0 + _KNOWN_REGION]
        return torch.cat([blind, known]), torch.cat(weights)

    @cached_property
    def _distance(self) -> float:
        return -float(
            torch.special.ndtri(self._trials.U.new_tensor(min(max(self.mass, 1e-12), 0.1)))
        )

    @cached_property
    def _warnings(self) -> Tensor:
        """Surprises, leaps, and if the output is pieced, runs of the rarer class that are far out.

        The model may have put the boundary of that run's piece anywhere on the way to it.
        """
        trials, space = self._trials, self._space
        if not self._belief.is_pieced:
            return self._surprises | trials.leapt
        far = space.normal_from_unit(trials.U).norm(dim=1) > self._distance
        return self._surprises | trials.leapt | (far & (trials.classes == (self._survey.side > 0)))

    def _candidates(self, directions: Tensor) -> Tensor:
        """Corners of the tails, points short of them, and points on the way to each warning."""
        rng, space = self._survey.rng("challenge"), self._space
        reach = min(_REACH * self._distance, _FARTHEST) * _RETREAT**self._unanswered
        lean = torch.from_numpy(rng.normal(size=directions.shape)) * 1e-6
        rays = [(directions + lean).sign() * reach]
        rays += [(directions * reach * stretch).clamp(-reach, reach) for stretch in (0.8, 1.2, 2.0)]
        warnings = space.normal_from_unit(self._trials.U[self._warnings][-64:])
        rays += [warnings * share for share in (0.35, 0.45, 0.55, 0.7, 0.85)]
        U = space.unit_from_normal(torch.cat(rays))
        if space.constrained:
            U = torch.cat([U[space.allowed(U)], self._survey.glance.sample.U[::4]])
        return U

    def _most_telling(self) -> Tensor | None:
        """The point that would rule out most of the half-spaces that are left, if many are."""
        belief, space, trials = self._belief, self._space, self._trials
        directions, weights = self._directions
        tried = directions @ space.normal_from_unit(trials.U).T
        # Discrete inputs and constraints end short of the distance in some directions.
        ends = directions @ space.normal_from_unit(self._candidates(directions[:_CORNERS])).T
        if not ends.shape[1]:
            return None
        offsets = (0.8 * ends.amax(1, keepdim=True)).clamp_max(self._distance)
        there = belief.classify(space.unit_from_normal(directions * offsets)).double()[:, None]
        left = ~((tried >= offsets) & (trials.classes == there) & ~trials.leapt).any(1)
        warned = self._warnings & ((trials.classes != there) | trials.leapt)
        suspect = ((tried >= offsets) & warned).any(1)
        weights = weights * left * torch.where(suspect, _SUSPECT, 1.0)
        if weights.sum() < _LEFT_OVER:
            return None
        U = self._candidates(
            directions[
                weights.argsort(descending=True, stable=True)[: min(_CORNERS, int(left.sum()))]
            ]
        )
        if not len(U):
            return None
        scores = belief.scores(U)
        inside = directions @ space.normal_from_unit(U).T >= offsets
        gains = weights @ (inside & (there == (scores.plain >= 0))).double()
        gains *= torch.special.ndtr(scores.plain.abs()) * self._open(U, scores.unknown)
        return U[gains.argmax()] if gains.max() >= _LEAST_GAIN else None

    def _open(self, U: Tensor, unknown: Tensor) -> Tensor:
        return ~unknown & (exact_distances(U, self._trials.taken).amin(1) > _SAME)

    def _in_widest_gap(self) -> Tensor | None:
        """The point farthest from all runs that is likely enough to matter, if sure, the better."""
        glance = self._survey.glance
        (U, _, weights), scores = glance.sample, glance.scores
        order = self._space.log_density(U).argsort(stable=True)
        likely = (weights[order].cumsum(0) >= self.mass * bool(self._space.weighted_axes))[
            order.argsort()
        ]
        distance = nearest(U, self._trials.taken)[0]
        room = distance * (distance > _SAME) * likely * ~scores.unknown
        room = room * torch.where(scores.plain.abs() > _SURE, 1.0, 0.5)
        return U[room.argmax()] if room.max() > 0 else None

    def _at_a_new_name(self) -> Tensor | None:
        """A likely point with a name that no run has, as after a revision."""
        U = self._survey.glance.sample.U
        U = U[has_new_name(self._space, U, self._trials.taken)]
        return U[self._space.log_density(U).argmax()] if len(U) else None

    def blind_spots(self) -> tuple[float, float]:
        """The shares of class 1 and of class 2 that are unexplored until it is passed."""
        directions = _random_directions(self._seed, self._space.n_random)
        return unexplored_shares(self._survey, directions[:256])


@lru_cache(maxsize=4)
def _random_directions(seed: int, m: int) -> Tensor:
    """Opposite pairs. A third lean on one to three inputs, as real failure modes often do."""
    rng = random.stream(seed, "directions")
    directions = rng.normal(size=(_DIRECTIONS // 2, m))
    counts = np.where(np.arange(len(directions)) % 3, m, rng.integers(1, 4, len(directions)))
    directions *= rng.random(directions.shape).argsort(1) < counts[:, None]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return torch.from_numpy(np.stack([directions, -directions], 1).reshape(-1, m))
