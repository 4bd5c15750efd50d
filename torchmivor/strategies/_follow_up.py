"""The steps of "mivor+" that the state of a study calls for, whatever its turn."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmivor._answers.stopping import FRONTIER_DOUBT, Verdict
from torchmivor._surrogate import Belief
from torchmivor.strategies._base import CHALLENGE, SAME_POINT, Proposal, State
from torchmivor.strategies._shortlist import Shortlist

DOUBTFUL = 192
"""How many points stand for a doubtful volume. Their pairs take about a millisecond."""

# The challenge takes the place of looking around from this error on, and then of every step.
_CHALLENGE_SOON, _CHALLENGE_NOW = 0.12, 0.04
_VAIN_SEARCHES = 8  # steps with one class only, after which the challenge joins the search
_AROUND_A_MODE, _FARTHEST = 512, 6.8  # points to try; and standard deviations that an axis has


@dataclass(frozen=True)
class FollowUp:
    state: State
    verdict: Verdict
    model: Belief
    turn: int

    def proposal(self, kind: str) -> Proposal | None:
        """What should take the place of a step of this kind, if anything."""
        glance, challenge = self.verdict.survey.glance, self.verdict.challenge
        if (point := self._retest()) is not None:
            return Proposal(point, "retest")
        # Every fourth step goes its usual way, in case the mode is not one.
        if self.turn % 4 and (point := self._in_new_mode()) is not None:
            return Proposal(point, "prospect")
        if self.model.both_classes_seen:
            ripe = glance.within(_CHALLENGE_NOW if kind == "boundary" else _CHALLENGE_SOON)
        else:
            ripe = kind == "exploration" and self.turn > _VAIN_SEARCHES
        if ripe and not challenge.shaken and challenge.next is not None:
            return Proposal(challenge.next[0], CHALLENGE)
        vague = glance.frontier > FRONTIER_DOUBT / 2 and (ripe or self.turn % 4 == 1)
        if vague and (point := self._at_the_frontier()) is not None:
            return Proposal(point, "frontier")
        return None

    def _clear(self, points: Tensor) -> Shortlist:
        listed = Shortlist.of(self.state, points)
        return listed[self.state.clear(listed.points, listed.distance)]

    def _retest(self) -> Tensor | None:
        """Beside a lone failure, to see whether it was by chance."""
        listed = Shortlist.of(self.state, self.state.space.snap(self.model.retests))
        fresh = (listed.distance > SAME_POINT) & ~self.state.outcomes.pending[listed.owner]
        return listed.points[fresh][-1] if fresh.any() else None

    def _in_new_mode(self) -> Tensor | None:
        """A run that surely gives a new mode's value. Those at its boundary seldom do."""
        space, rng, count = self.state.space, self.state.rng, _AROUND_A_MODE
        for runs, worth in self.model.unformed_modes():
            Z = space.normal_from_unit(runs.clamp(0, 1))[rng.integers(len(runs), size=count)]
            inwards, spread = torch.from_numpy(rng.uniform((0.6, 0.1), (1.2, 1.5), (count, 2))).T
            Z = Z * inwards[:, None] + spread[:, None] * torch.from_numpy(rng.normal(size=Z.shape))
            if len(listed := self._clear(space.unit_from_normal(Z.clamp(-_FARTHEST, _FARTHEST)))):
                return listed.points[worth(listed.points).argmax()]
        return None

    def _at_the_frontier(self) -> Tensor | None:
        """Where runs may start to fail. A success teaches more, so it is favoured."""
        survey = self.verdict.survey
        doubt = torch.special.ndtr(-survey.glance.scores.failing.abs())
        if not len(listed := self._clear(survey.doubtful(doubt, DOUBTFUL, self.state.rng)[0])):
            return None
        chance = survey.belief.failing(listed.points)
        return listed.points[(listed.distance * chance * (1 - chance) ** 2).argmax()]
