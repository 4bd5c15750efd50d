"""The shares that a belief implies, with the error of the model and that of the sampling."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchmivor._answers.sampling import Sample, resample
from torchmivor._answers.survey import Reading, Survey
from torchmivor._support.devices import clear_memory_errors, upload

_SIZE, _REPLICATES, _LARGEST = 2**14, 8, 2**17
# Sobol replicates are far from normal, so their 95 % takes more than Student's 2.4 errors.
_STUDENT = 3.5
_FINE_ENOUGH = 0.008  # of the rarer class: a smaller sampling error is not worth more samples
_MANY_RUNS = 400  # a deviation costs time n², so past this a quarter of the sample must do
_PATHS, _PATH_POINTS = 400, 512
_DEGREES_OF_FREEDOM = 8  # the deviations are estimates, which gives the paths heavier tails
_UNMODELLED = 0.4  # of the misclassified share, for errors of a kind that no path has
_FINEST = 0.005  # of the rarer class: no challenge vouches for less


@dataclass(frozen=True)
class Shares:
    value: float
    lower: float
    upper: float
    failing: float
    unknown: float
    parts: dict[str, float]
    sampling_error: float


class Measure:
    def __init__(self, survey: Survey, device: torch.device, *, rough: bool = False) -> None:
        """A `rough` one takes few samples. Its interval is the wider for it."""
        self._rough = rough
        self._survey, self._belief, self._device = survey, survey.belief, device
        self._listed = survey.space.size <= _LARGEST // 2

    @cached_property
    def sample(self) -> Sample:
        size = _LARGEST // 2 if self._listed else _SIZE
        return self._survey.aim.draw(size, self._survey.rng("sample"), self._device)

    @cached_property
    def reading(self) -> Reading:
        if self._listed or (len(self._belief.U) <= _MANY_RUNS and not self._rough):
            return Reading(self._belief, self.sample)
        rng = self._survey.rng("reading")
        return Reading(self._belief, self._survey.aim.draw(_SIZE // 4, rng, self._device))

    @cached_property
    def shares(self) -> Shares:
        with clear_memory_errors(self._device):
            below, above = self.spread_of_paths
            counts, errors = self._counted(
                max(_FINE_ENOUGH * self.reading.rarer, (below + above) / 8)
            )
        value, low, high, failing, *parts = counts.tolist()
        error, rarer = self.reading.error, self.reading.rarer
        # The more of the class is in doubt, the less are the paths to be believed.
        unseen = min(max(_UNMODELLED, error / max(rarer, 1e-300)), 1.0)
        unmodelled = max(unseen * error, _FINEST * rarer * (not self._listed))
        lower = min(low, value) - math.hypot(below, errors[1], unmodelled)
        upper = max(high, value) + math.hypot(above, errors[2], unmodelled)
        region = self._belief.region
        named = {} if region.from_limit else dict(zip(region.parts, parts or [value], strict=True))
        unknown = max(high - low, 0.0)
        return Shares(value, max(lower, 0.0), min(upper, 1.0), failing, unknown, named, errors[0])

    @cached_property
    def spread_of_paths(self) -> tuple[float, float]:
        """How far below and above the mean's share 95 % of the joint paths' shares reach."""
        (U, _, weights), scores = self.reading.sample, self.reading.scores
        rng = self._survey.rng("paths")
        least_sure = torch.minimum(scores.low.abs(), scores.high.abs())
        # A little wider than the doubt itself, for the sake of the heavy tails.
        index, factor = resample(weights * torch.special.ndtr(-least_sure / 1.3), _PATH_POINTS, rng)
        if not len(index):
            return 0.0, 0.0
        levels = (np.arange(_PATHS) + 0.5) / _PATHS
        spread = np.sqrt(_DEGREES_OF_FREEDOM / stats.chi2.ppf(levels, _DEGREES_OF_FREEDOM))
        paths = self._belief.bracketed_paths(
            U[index], _PATHS, rng, upload(spread[:, None], U.device)
        )
        low, high = (
            ((drawn >= 0).double() - (mean[index] >= 0).double()) @ (weights[index] * factor)
            for drawn, mean in ((paths.low, scores.low), (paths.high, scores.high))
        )
        return max(0.0, -float(low.quantile(0.025))), max(0.0, float(high.quantile(0.975)))

    def _counted(self, fine_enough: float) -> tuple[Tensor, list[float]]:
        """The shares of `_members`, and their 95 % sampling errors from independent replicates."""
        if self._listed:
            counts = self._count(self.sample)[0].cpu()
            return counts, [0.0] * len(counts)
        size, rng = _SIZE // (4 if self._rough else 1), self._survey.rng("counts")
        while True:
            draws = (
                self._survey.aim.draw(size // _REPLICATES, rng, self._device)
                for _ in range(_REPLICATES)
            )
            counts, complements = (
                torch.stack([self._count(sample) for sample in draws]).cpu().unbind(1)
            )
            # The weights sum to 1 only roughly, so the smaller side is the better measured.
            counts = torch.where(counts.mean(0) > 0.5, 1 - complements, counts)
            errors = _STUDENT * counts.std(0) / _REPLICATES**0.5
            if math.isfinite(worth := self._survey.aim.worth(size)):
                # Replicates agree on a class that all of them miss, or that chains share.
                variance = counts.mean(0) * (1 - counts.mean(0)) + 2 / worth
                return counts.mean(0), errors.maximum(2 * (variance / worth).sqrt()).tolist()
            excess = float(errors[:3].max()) / max(fine_enough, 1e-300)
            if excess <= 1 or size != _SIZE:
                return counts.mean(0).clamp(0, 1), errors.tolist()
            most = _LARGEST * (
                2 if len(self._belief.U) < _MANY_RUNS / 4 else 1
            )  # few runs are quick
            size = min(most, _SIZE * 2 ** math.ceil(math.log2(min(excess, 8.0) ** 2)))

    def _count(self, sample: Sample) -> Tensor:
        """The weight in, and that outside: class 1 as in `Scores`, where runs fail, each part."""
        margins = list(self._belief.margins(sample.U))
        if not self._belief.has_failures:
            margins[-1] = torch.full_like(margins[0], -1)
        if len(self._belief.region.parts) > 1:
            margins += self._belief.part_margins(sample.U).values()
        members = torch.stack(margins) >= 0
        return torch.stack([members, ~members]).double() @ sample.weights
