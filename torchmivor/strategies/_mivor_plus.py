"""MiVor's geometry joined with the model's uncertainty. docs/strategies.md explains the rule."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchmivor._support import random
from torchmivor._support.devices import HOST
from torchmivor._surrogate import AUTO, Belief, Scores, Surrogate
from torchmivor.geometry import nearest
from torchmivor.strategies._base import FAILURE_DISCOUNT, Proposal, State, Strategy
from torchmivor.strategies._follow_up import DOUBTFUL, FollowUp
from torchmivor.strategies._shortlist import Shortlist

CYCLE = (*["boundary"] * 3, "exploration", *["boundary"] * 3, "prospect")
VOTE = 0.2
"""What a candidate's doubt gains if its nearest run is in the other class than predicted."""
VOTE_REACH = 10.0
"""The vote is halved where the prediction is this many standard deviations from the limit."""
DENSITY_POWER = 0.3
"""Doubt counts by this power of the inputs' density: the tails still decide a rare class."""
NEGLIGIBLE = 0.01
"""Inputs so unlikely that together they hold this share of the rarer class are not explored."""

_SCORED, _SEEDS, _OFFSPRING = 512, 16, 24  # how many get a deviation, and are scattered around
_FEW_INPUTS = 3  # up to here runs can fill the domain, and its Voronoi cells mean something
_FORESEEN = 6.0  # standard deviations: a look around so sure of its class is mostly skipped


@dataclass(frozen=True)
class MiVorPlus(Strategy):
    """Refine the boundary where it is most in doubt, and keep looking for other regions.

    Example:
        >>> strategy = MiVorPlus()
    """

    kernel: ClassVar[str] = AUTO

    def initial_size(self, d: int) -> int:
        # Chosen runs teach a trend as much as a design does, and they find the boundary too.
        return min(5 * d, max(d + 4, 10), 40)

    def propose(self, state: State) -> Proposal:
        turn = state.memory["turn"] = state.memory.get("turn", -1) + 1
        step = _Step(state, turn)
        if state.outputs_all_equal:
            return step.explore()
        cycle = CYCLE if step.both_classes_seen else ("prospect", "exploration")
        kind = cycle[turn % len(cycle)]
        if isinstance(step.model, Belief) and step.verdict is not None:
            due = FollowUp(state, step.verdict, step.model, turn).proposal(kind)
            if due is not None:
                return due
        if kind != "boundary" and not step.too_vast_to_look_around:
            proposal = step.explore() if kind == "exploration" else step.prospect()
            if not step.foreseen(proposal):
                return proposal
        return step.refine() if step.both_classes_seen else step.prospect()


class _Step:
    """One choice. Outside a study there is no verdict, and the model is the user's."""

    def __init__(self, state: State, turn: int) -> None:
        self.state, self.turn, self.outcomes = state, turn, state.outcomes
        self.verdict = None if state.verdict is None else state.verdict()
        self.belief = None if self.verdict is None else self.verdict.survey.belief
        self.both_classes_seen = (self.belief or self.outcomes).both_classes_seen

    @cached_property
    def model(self) -> Surrogate:
        """A belief knows where runs fail, so it is told only of the pending ones."""
        if self.belief is None:
            return self.state.model
        pending = self.state.pool.host_samples[self.outcomes.pending]
        # Caution is for claims. In choosing, it would spread the doubt evenly, and the runs too.
        belief = self.belief.at_its_word()
        return belief.believing(pending) if len(pending) else belief

    @cached_property
    def _seen(self) -> float:
        """The sign of the margin in the only class so far."""
        return 1.0 if (self.belief or self.outcomes).in_class_1.any() else -1.0

    @property
    def too_vast_to_look_around(self) -> bool:
        """In the tails of several inputs, a run in a gap meets nothing; a challenge does."""
        many = len(self.state.space.weighted_axes) > _FEW_INPUTS
        return many and self.belief is not None and self.both_classes_seen

    def foreseen(self, proposal: Proposal) -> bool:
        """Whether a look around would only confirm the model. The challenge does that better."""
        if self.belief is None or (not self.both_classes_seen and proposal.step == "prospect"):
            return False
        score = self.belief.scores(proposal.point.to(HOST)[None]).plain
        return bool(score.abs() > _FORESEEN) and self.turn % 32 != 3

    # Candidates.

    def _plausible(self, listed: Shortlist, mean: Tensor) -> Tensor:
        """Under distributions, the points likely enough to matter; with one class, ever more."""
        if self.state.weights is None:
            return torch.ones_like(mean, dtype=torch.bool)
        share = 0.3**self.turn
        if self.both_classes_seen:
            share = min(float(listed.weights @ side.double()) for side in (mean >= 0, mean < 0))
            share = share if self.verdict is None else self.verdict.survey.glance.rarer
        order = self.state.space.log_density(listed.points).argsort(stable=True)
        return (listed.weights[order].cumsum(0) >= NEGLIGIBLE * share)[order.argsort()]

    def _open(self, listed: Shortlist) -> Tensor:
        if self.belief is None:
            return self.state.allowed(listed.points, listed.distance, listed.owner)
        return self.state.clear(listed.points, listed.distance)

    @cached_property
    def _candidates(self) -> tuple[Shortlist, Tensor]:
        """Those that may be run, and their margins."""
        listed = Shortlist.from_pool(self.state, promising=True)
        mean = self.model.mean(listed.points)
        # Where the model expects the missing class is worth a run, however far out it is.
        hopeful = (self._seen * mean < 0) & (not self.both_classes_seen)
        kept = self._open(listed) & (self._plausible(listed, mean) | hopeful)
        return listed[kept], mean[kept]

    def _worth_scoring(self, listed: Shortlist, mean: Tensor) -> Shortlist:
        """Those near the limit for their distance, and a few more."""
        if len(listed) <= 2 * _SCORED:
            return listed
        promising = (listed.distance / mean.abs()).topk(_SCORED).indices
        return listed[torch.cat([promising, torch.arange(_SCORED, device=HOST)])]

    def _doubt(self, listed: Shortlist, *, votes: bool) -> Tensor:
        """The logarithm of doubt x distance to the nearest run x a power of the density.

        Doubt is the probability of the wrong class, or of the unseen one while there is one.
        """
        if isinstance(self.model, Belief):
            scores = self.model.scores(listed.points)
            score, informs = scores.plain, self._informs(scores)
        else:
            score = torch.div(*self.model.predict(listed.points))
            informs = torch.ones_like(score)
        doubt = torch.special.log_ndtr(
            -(score.abs() if self.both_classes_seen else self._seen * score)
        )
        if votes:
            outcomes, owner = self.outcomes, listed.owner
            outvoted = outcomes.classed[owner] & (outcomes.in_class_1[owner] != (score >= 0))
            doubt = torch.logaddexp(
                doubt, (VOTE * outvoted / (1 + (score / VOTE_REACH).square())).log()
            )
        density = DENSITY_POWER * self.state.space.log_density(listed.points)
        return doubt + listed.distance.log() + density + informs.log()

    def _informs(self, scores: Scores) -> Tensor:
        """A weight against runs that may fail and so show no class. Cubed, they are seldom made."""
        assert self.belief is not None
        at_risk = (scores.low != scores.high) & (not self.belief.region.uses_failed)
        return torch.special.ndtr(-scores.failing) ** (3 * at_risk)

    # The three kinds of step.

    def explore(self) -> Proposal:
        """The MIPT choice. Under distributions, the most remote of the plausible candidates."""
        if self.state.weights is None:
            return self.state.explore()
        listed = Shortlist.from_pool(self.state, promising=False)
        mean = self.model.mean(listed.points) if self.both_classes_seen else listed.distance
        room = listed.distance * torch.where(
            self.outcomes.lost[listed.owner], FAILURE_DISCOUNT, 1.0
        )
        return Proposal(
            listed.points[(room * self._plausible(listed, mean)).argmax()], "exploration"
        )

    def prospect(self) -> Proposal:
        """The likeliest surprise among the candidates that are far from the rarer class's runs."""
        listed, mean = self._candidates
        if not len(listed):
            return self.explore()
        if self.both_classes_seen:
            rarer = self.outcomes.classed & (self.outcomes.in_class_1 == (mean.median() < 0))
            distance, _ = nearest(listed.points, self.state.pool.host_samples[rarer])
            far = distance >= distance.quantile(self.state.rng.uniform(0.2, 0.8))
            listed = self._worth_scoring(listed[far], mean[far])
        else:
            listed = self._worth_scoring(listed, mean) + self._expected_unseen()
        return Proposal(listed.points[self._doubt(listed, votes=False).argmax()], "prospect")

    def _expected_unseen(self) -> Shortlist:
        """In many inputs the pool holds no point of a rare class, but the survey may."""
        if self.verdict is None:
            return Shortlist.of(self.state, self.state.pool.host_samples[:0])
        survey = self.verdict.survey
        chance = torch.special.ndtr(-self._seen * survey.glance.scores.plain)
        listed = Shortlist.of(self.state, survey.doubtful(chance, DOUBTFUL, self.state.rng)[0])
        return listed[self._open(listed)]

    def refine(self) -> Proposal:
        # Votes and gaps mend what a model gets wrong, but only where runs can fill the domain.
        m = self.state.space.n_random
        by_model = m > _FEW_INPUTS or (m > 1 and self.turn % 2 == 0)
        point = self._most_instructive() if by_model else None
        if point is None:
            point = self._most_doubtful()
        return self.explore() if point is None else Proposal(point, "boundary")

    def _most_doubtful(self) -> Tensor | None:
        """The highest score among the candidates, or among points scattered around the best."""
        state, listed = self.state, self._worth_scoring(*self._candidates)
        if not len(listed):
            return None
        best = self._doubt(listed, votes=True).topk(min(_SEEDS, len(listed)))
        seeds, d = listed[best.indices], state.space.d
        noise = random.normal(random.draw_key(state.rng), len(seeds) * _OFFSPRING, d, HOST)
        steps = seeds.distance[:, None, None] / (2 * d**0.5) * noise.view(-1, _OFFSPRING, d)
        near = Shortlist.of(state, state.space.snap((seeds.points[:, None] + steps).flatten(0, 1)))
        near = near[self._open(near)]
        return (seeds + near).points[
            torch.cat([best.values, self._doubt(near, votes=True)]).argmax()
        ]

    def _most_instructive(self) -> Tensor | None:
        """The doubtful point at which a run is expected to remove most misclassified volume."""
        if self.verdict is None or not isinstance(self.model, Belief):
            return None
        survey = self.verdict.survey
        points, weights = survey.doubtful(survey.glance.scores.doubt, DOUBTFUL, self.state.rng)
        if len(points) < 8:  # the sample is too coarse for so thin a band of doubt
            return None
        scores = self.model.scores(points)
        left = (1 - self.model.lessons(points)).clamp_min(1e-12).sqrt()
        gains = (weights * scores.doubt) @ (1 - left)
        gains *= self._informs(scores)
        gains *= self._open(Shortlist.of(self.state, points))
        return points[gains.argmax()] if gains.max() > 0 else None
