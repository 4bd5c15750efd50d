"""Finding where a belief has its rarer class, and a first look at how much of it is in doubt."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchmivor._answers.sampling import Aim, Sample, distinct, feet, resample
from torchmivor._support import random
from torchmivor._surrogate import Belief, Scores

_SCOUTS, _GLANCE = 2**9, 2**12
_COMMON = 0.1  # a class this large is sampled well enough without aiming at it
_STARTS, _AIMED_SLOTS, _DESCENT_STEPS, _SECOND_LOOKS = 12, 22, 5, 2
_FEW_INPUTS = 6  # up to here, any point of a region is a fair centre for sampling it

# A model tends to trust itself too much. So its expected error is marked up, and is never put
# below what the latest runs have changed.
_MARK_UP, _HINDSIGHT, _LEAST_HINDSIGHT = 1.8, 0.2, 4
# Noise moves the whole boundary at once, so the errors along it do not average out.
_NOISY_MARK_UP = 2.3


class Reading:
    """A belief's scores on one sample, and the sums over them."""

    def __init__(self, belief: Belief, sample: Sample) -> None:
        self.belief, self.sample, self.scores = belief, sample, belief.scores(sample.U)

    def share(self, member: Tensor) -> float:
        return float(self.sample.weights @ member.double())

    @cached_property
    def rarer(self) -> float:
        """The share of the rarer class, where the class can be known."""
        return min(self.share(self.scores.low >= 0), self.share(self.scores.high < 0))

    @cached_property
    def expected_error(self) -> float:
        return self.share(self.scores.doubt)

    @property
    def _marked_up(self) -> float:
        return self.expected_error * (_NOISY_MARK_UP if self.belief.evidence.noise else _MARK_UP)

    def changed(self, share: float = _HINDSIGHT) -> float:
        """The share whose class the latest runs have changed. Challenges seldom change any."""
        evidence = self.belief.evidence
        numbers = evidence.numbers[evidence.classes != evidence.expected]
        latest = min(len(numbers), max(_LEAST_HINDSIGHT, round(share * len(numbers))))
        if not latest:
            return 0.0
        earlier = self.belief.before(int(numbers[-latest])).classify(self.sample.U)
        return self.share((earlier != (self.scores.plain >= 0)) & ~self.scores.unknown)

    @cached_property
    def error(self) -> float:
        """The misclassified share, with a margin of safety."""
        return max(self._marked_up, self.changed())

    def within(self, share: float) -> bool:
        """Whether the error is below this share of the rarer class."""
        return self._marked_up < share * self.rarer and self.error < share * self.rarer

    @cached_property
    def frontier(self) -> float:
        """The doubt about where runs fail, over that share and the rarer class together."""
        if not self.belief.has_failures:
            return 0.0
        failing = self.scores.failing
        stake = self.rarer + min(self.share(failing >= 0), self.share(failing < 0))
        return self.share(torch.special.ndtr(-failing.abs())) / max(stake, 1e-300)


class Survey:
    """It depends on the belief and the seed alone, and works on the host."""

    def __init__(self, belief: Belief, seed: int) -> None:
        self.belief, self.space, self._seed = belief, belief.space, seed

    def rng(self, purpose: str) -> np.random.Generator:
        return random.stream(self._seed, purpose, len(self.belief.evidence.U))

    @cached_property
    def _scouts(self) -> Reading:
        return Reading(self.belief, Aim.broad(self.space).draw(_SCOUTS, self.rng("scouts")))

    @cached_property
    def side(self) -> float:
        """1 if class 1 is the rarer, else -1."""
        plain = self._scouts.scores.plain
        return 1.0 if self._scouts.share(plain >= 0) <= self._scouts.share(plain < 0) else -1.0

    def _chance(self, scores: Scores) -> Tensor:
        return torch.special.ndtr(self.side * scores.plain)

    @cached_property
    def _first_aim(self) -> Aim:
        scouts, belief = self._scouts, self.belief
        if scouts.share(self.side * scouts.scores.plain >= 0) > _COMMON:
            return Aim.broad(self.space)
        # Runs gather at the boundary of every region that is known, so they are the best starts.
        runs = belief.evidence.Z[belief.classed][-500:]
        near_runs = runs[
            (-self.side * belief.mean(belief.U[-500:])).clamp_min(0).argsort(stable=True)
        ]
        near_runs = near_runs[: len(runs) // 2 + 1]
        likely = scouts.sample.Z[(self.side * scouts.scores.plain).argsort(descending=True)[:32]]
        starts = torch.cat([near_runs[near_runs.norm(dim=1).argsort()], likely])
        for gap in (1.0, 2.0):
            spaced = distinct(starts, gap * max(1.0, self.space.n_random**0.5 / 2), 10**3)
            if len(spaced) <= 2 * _STARTS:
                break
        spaced = spaced[:: -(-len(spaced) // _STARTS)]
        starts = starts[spaced]
        centres = feet(lambda Z: self._at(belief.mean, Z), starts, self._step, _DESCENT_STEPS)
        if self.space.n_random <= _FEW_INPUTS:
            centres = torch.cat([centres, starts])
        centres = centres[distinct(centres, 0.7, _AIMED_SLOTS)]
        return Aim.at(self.space, centres, torch.ones_like(centres[:, 0]), _AIMED_SLOTS)

    @cached_property
    def _step(self) -> float:
        """Of finite differences. It must reach from one value of a discrete input to the next."""
        return (
            0.6
            if any(axis.levels and not axis.constant for axis in self.space.inputs.values())
            else 0.05
        )

    def _at(self, function: Callable[[Tensor], Tensor], Z: Tensor) -> Tensor:
        values = function(self.space.unit_from_normal(Z.flatten(0, -2)))
        return values.unflatten(-1, Z.shape[:-1])

    @cached_property
    def _glance(self) -> tuple[Reading, Tensor, Tensor]:
        aim, rng = self._first_aim, self.rng("glance")
        for _ in range(1 + _SECOND_LOOKS):
            reading = Reading(self.belief, aim.draw(_GLANCE, rng))
            if not aim.slots:
                return reading, aim.centres, aim.centres[:, 0]
            mass = reading.sample.weights * self._chance(reading.scores)
            centres, masses = aim.improved(reading.sample, mass)
            if not aim.misses(mass * (self.side * reading.scores.plain >= 0)):
                break
            aim = Aim.at(self.space, centres, masses, _AIMED_SLOTS)
        return reading, centres, masses

    @property
    def glance(self) -> Reading:
        """A small sample: enough to choose a run, and to see that a study is far from its goal."""
        return self._glance[0]

    @property
    def regions(self) -> tuple[Tensor, Tensor]:
        """Centres of the rarer class, and the probability about each."""
        return self._glance[1:]

    @cached_property
    def aim(self) -> Aim:
        """For the estimate: at the rarer class, and at each part and failing region besides."""
        centres, masses = self.regions
        if len(others := self._other_centres()):
            masses = torch.cat(
                [masses, others.new_full((len(others),), float(masses.sum()) / 200 or 1.0)]
            )
            centres = torch.cat([centres, others])
        if not len(centres):
            return Aim.broad(self.space)
        slots = _AIMED_SLOTS if len(self.regions[0]) else min(2 * len(others), _AIMED_SLOTS // 2)
        return Aim.at(self.space, centres, masses, slots)

    def _other_centres(self) -> Tensor:
        belief, sample = self.belief, self.glance.sample
        if len(belief.region.parts) == 1 and not belief.has_failures:
            return sample.Z[:0]

        def each(U: Tensor) -> Tensor:
            failing = [belief.margins(U).failing] if belief.has_failures else []
            return torch.stack([*belief.part_margins(U).values(), *failing])

        margins = each(sample.U)
        likeliest = torch.where(margins >= 0, 1e9 - sample.Z.square().sum(1), margins).argmax(1)
        centres = feet(
            lambda Z: self._at(each, Z).diagonal().T,
            sample.Z[likeliest],
            self._step,
            _DESCENT_STEPS,
        )
        return centres[((margins >= 0).double() @ sample.weights) < _COMMON]

    def doubtful(self, doubt: Tensor, most: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Points of the glance, drawn by their `doubt`, and the share that each stands for."""
        sample = self.glance.sample
        index, factor = resample(sample.weights * doubt, most, rng)
        return sample.U[index], sample.weights[index] * factor
