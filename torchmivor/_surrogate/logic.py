"""From the values of the processes to margins.

There is a process for each mode of each output, and one for each place where an output jumps to a
level or runs fail. The margin at a point is a function of their values there, in which `and` is
the minimum and `or` the maximum. Given their means, that function gives the margin; given their
means over their deviations as `scales`, the score; and given their paths, paths of the margin.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchmivor._domain.region import Comparison
from torchmivor._surrogate.evidence import Evidence
from torchmivor._surrogate.output import CERTAIN, Latents, Output
from torchmivor._surrogate.process import Process

TIE = 1e-100  # the margin of a tie, whose sign is all that matters


class Scores(NamedTuple):
    """Margins in standard deviations, so that Φ of each is a probability.

    Attributes:
        plain: Of class 1, going by the models even where runs give no output.
        low: Of class 1, if every missing output is against it.
        high: Of class 1, if every missing output is for it.
        failing: That a run fails.
    """

    plain: Tensor
    low: Tensor
    high: Tensor
    failing: Tensor

    @property
    def unknown(self) -> Tensor:
        """Where the class hangs on an output that runs there do not give."""
        return (self.low < 0) & (self.high >= 0)

    @property
    def doubt(self) -> Tensor:
        """The probability of the wrong class, where the class can be known."""
        return torch.special.ndtr(-self.plain.abs()) * ~self.unknown


class Logic:
    """A region, with what stands for each of its outputs.

    Args:
        failing: Above 0 where runs fail.
        gaps: By output, above 0 where runs do not give it.
    """

    def __init__(
        self,
        evidence: Evidence,
        models: Mapping[str, Output],
        failing: Process | None,
        gaps: Mapping[str, Process],
    ) -> None:
        self.evidence, self.space, self.region = evidence, evidence.frame.space, evidence.region
        self.models, self.failing, self.gaps = models, failing, gaps

    def _comparisons(self, U: Tensor, latents: Latents, scales: Latents | None) -> list[Tensor]:
        inputs = self.space.values(self.space.from_unit(U)) if self.region.inputs else {}
        return [self._comparison(c, U, inputs, latents, scales) for c in self.region.comparisons]

    def _comparison(
        self,
        comparison: Comparison,
        U: Tensor,
        inputs: Mapping[str, Tensor],
        latents: Latents,
        scales: Latents | None,
    ) -> Tensor:
        outputs, values = {name: self.models[name] for name in comparison.outputs}, dict(inputs)
        if comparison.threshold is not None:
            name, _, sign = comparison.threshold
            margin = sign * outputs[name].above(comparison, U, latents, scales)
        else:
            values |= {name: output.smooth(U, latents) for name, output in outputs.items()}
            margin = comparison.margin(values).to(U.device) + torch.zeros_like(U[:, 0])
            if scales is None:
                margin = margin / self.evidence.size_of(comparison)
            else:  # to first order
                moves = [
                    comparison.margin(values | {name: output.smooth(U, latents, scales, 0.1)})
                    - margin
                    for name, output in outputs.items()
                ]
                spread = sum((10 * move).square() for move in moves) + torch.zeros_like(margin)
                margin = margin / spread.sqrt().clamp_min(TIE)
        margin = margin.nan_to_num(0.0).clamp(-CERTAIN, CERTAIN)
        margin = margin.masked_fill(margin == 0, -TIE if comparison.strict else TIE)
        for name, output in outputs.items():
            for level in output.levels:
                if level.model and comparison.threshold:
                    other = sign * output.above(comparison, U, latents, scales, level.model)
                else:
                    holds = comparison.holds(values | {name: level.at(U)}) == 1
                    other = torch.where(holds, CERTAIN, -CERTAIN).to(margin)
                there = _scaled(level.process, latents, scales)
                # One margin or the other; and where they agree, it does not matter which.
                margin = other.minimum(there).maximum(margin.minimum(other.maximum(-there)))
        return margin

    def _fails(self, U: Tensor, latents: Latents, scales: Latents | None) -> Tensor:
        if self.failing is None:
            # No failure so far is weak evidence of none, which matters if that is all the question.
            return torch.full_like(U[:, 0], -CERTAIN if self.models else -1.0)
        return _scaled(self.failing, latents, scales)

    def margin(self, U: Tensor, latents: Latents, scales: Latents | None = None) -> Tensor:
        failed = self._fails(U, latents, scales) if self.region.uses_failed else None
        return self.region.combine(self._comparisons(U, latents, scales), failed)

    def bracketed(self, U: Tensor, latents: Latents, scales: Latents | None = None) -> Scores:
        margins, failed = self._comparisons(U, latents, scales), self._fails(U, latents, scales)
        plain = self.region.combine(margins, failed)
        if not self.gaps:
            return Scores(plain, plain, plain, failed)
        low, high = list(margins), list(margins)
        for i, comparison in enumerate(self.region.comparisons):
            for process in (self.gaps[name] for name in comparison.outputs if name in self.gaps):
                missing = _scaled(process, latents, scales)
                low[i], high[i] = low[i].minimum(-missing), high[i].maximum(missing)
        combine = self.region.combine
        return Scores(plain, combine(low, failed), combine(high, failed), failed)

    def parts(self, U: Tensor, latents: Latents) -> tuple[Tensor, ...]:
        margins, failed = self._comparisons(U, latents, None), self._fails(U, latents, None)
        return tuple(part.combine(margins, failed) for part in self.region.parts.values())


def _scaled(process: Process, latents: Latents, scales: Latents | None) -> Tensor:
    return latents[process] if scales is None else latents[process] / scales[process]
