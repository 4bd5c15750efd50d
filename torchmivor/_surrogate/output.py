"""All that is believed of one output: its modes, and the levels that it may jump to."""

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmivor._domain.region import Comparison
from torchmivor._surrogate.data import Data
from torchmivor._surrogate.labels import fit_labels
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.process import Process
from torchmivor._surrogate.quirks import holds_at, recognise
from torchmivor._surrogate.selection import Notes
from torchmivor._surrogate.structure import fit_structure

Latents = Mapping[Process, Tensor]
"""For each process, values at the same points: its mean, its deviation, or paths."""

CERTAIN = 1e6
"""The score of a class that is known."""

TAIL_END = 2.5
"""Standard deviations. Bounds cut a mode's tail off, but their stand-ins give it a normal one,
which over the bulk of the inputs would outweigh any rare class. So it is ended about here."""


class Level(NamedTuple):
    """A value that stands apart, and a process that is above 0 where it occurs."""

    value: float
    process: Process
    model: Model | None
    """Of how the output varies there, if it does."""

    def at(self, U: Tensor) -> Tensor:
        if self.model is None:
            return torch.full_like(U[:, 0], self.value)
        return self.model.warp.decode(self.model.process.mean(U), U)[0]


class Output:
    """It is fitted on creation, from `notes`, which it updates.

    Attributes:
        models: One for each mode; most outputs have one.
        side: 1 if the output is the largest of its modes, -1 if it is the smallest.
        levels: The values that stand apart.
    """

    def __init__(
        self,
        data: Data,
        thresholds: Sequence[Comparison],
        irregular: Tensor,
        kernel: str,
        notes: Notes,
        rng: np.random.Generator,
    ) -> None:
        self.data, self.quirks = data, recognise(data, thresholds, irregular)
        self.side, self.models, past = fit_structure(self.quirks.rest, kernel, notes, rng)
        apart: list[tuple[float, Tensor, Model | None]]
        apart = [(value, at_level, None) for value, at_level in self.quirks.levels]
        if past is not None:
            at_level = torch.isin(data.numbers, past.data.numbers)
            apart.append((float(past.data.y.median()), at_level, past))
        self.levels = [
            Level(value, fit_labels(data, at_level, notes.setdefault(f"level {i}", {})), model)
            for i, (value, at_level, model) in enumerate(apart)
        ]

    @property
    def processes(self) -> list[Process]:
        modes = [] if self.quirks.flat else [model.process for model in self.models]
        beyond = [level.model.process for level in self.levels if level.model]
        return modes + beyond + [level.process for level in self.levels]

    @cached_property
    def hemmed_in(self) -> set[Process]:
        """The modes that other modes' runs bound."""
        bounded = {model.process for model in self.models if not model.data.exact.all()}
        return bounded if len(self.models) > 1 else set()

    def _extreme(self, values: Sequence[Tensor]) -> Tensor:
        return reduce(torch.maximum if self.side > 0 else torch.minimum, values)

    def above(
        self,
        comparison: Comparison,
        U: Tensor,
        latents: Latents,
        scales: Latents | None,
        model: Model | None = None,
    ) -> Tensor:
        """How far the output is above a threshold's limit, in units of `scales`.

        That is by `model` if one is given, and else by the modes; levels are left aside.
        """
        assert comparison.threshold is not None
        limit = self.quirks.limits.get(comparison, comparison.threshold[1])
        if self.quirks.flat:
            side = 1 if holds_at(comparison, float(self.quirks.rest.y[0])) else -1
            return torch.full_like(U[:, 0], CERTAIN * side * comparison.threshold[2])
        heights = []
        for mode in [model] if model else self.models:
            height = latents[mode.process]
            if limit != mode.warp.reference:
                height = height - mode.warp.encode(torch.full_like(U[:, 0], limit), U)
            if scales is not None:
                height = height / scales[mode.process]
                if mode.process in self.hemmed_in:
                    height = height * (1 + (height / TAIL_END).clamp(-10, 10) ** 4)
            heights.append(height)
        return self._extreme(heights)

    def smooth(
        self, U: Tensor, latents: Latents, shift: Latents | None = None, z: float = 1
    ) -> Tensor:
        """The output in the user's units, levels aside, with `z` times `shift` added to latents."""
        if self.quirks.flat:
            return torch.full_like(U[:, 0], float(self.quirks.rest.y[0]))
        moved = [latents[m.process] + (z * shift[m.process] if shift else 0) for m in self.models]
        return self._extreme(
            [m.warp.decode(t, U)[0] for m, t in zip(self.models, moved, strict=True)]
        )

    def value(self, U: Tensor, means: Latents, deviations: Latents, z: float = 0.0) -> Tensor:
        """The output as the user would see it, `z` standard deviations above its median."""
        value = self.smooth(U, means, deviations, z).clamp(*self.quirks.clip)
        for level, process in ((level.at(U), level.process) for level in self.levels):
            towards = torch.where(value < level, z, -z) * deviations[process]
            value = torch.where(means[process] + towards >= 0, level, value)
        return value

    def variance(self, U: Tensor, means: Latents, deviations: Latents) -> Tensor:
        """To first order in the warp, and of the mode that decides."""
        smooth, variance = self.smooth(U, means), torch.zeros_like(U[:, 0])
        for model in [] if self.quirks.flat else self.models:
            value, slope = model.warp.decode(means[model.process], U)
            variance = torch.where(
                value == smooth, (slope * deviations[model.process]) ** 2, variance
            )
        for level, process in ((level.at(U), level.process) for level in self.levels):
            p = torch.special.ndtr(means[process] / deviations[process])
            leap = torch.where(p * (1 - p) > 1e-6, p * (1 - p) * (level - smooth).square(), 0.0)
            variance = (1 - p) * variance + leap
        return variance

    def leave_one_out(self) -> tuple[Tensor, Tensor, Tensor]:
        """The outputs that were modelled as numbers, their predictions, and the errors in σ."""
        columns = []
        for model in [*self.models, *(level.model for level in self.levels if level.model)]:
            data, (prediction, deviation) = model.data, model.without_each()
            rounding = (data.high - data.low) / model.warp.scale / 12**0.5
            z = (model.t - prediction) / deviation.hypot(rounding)
            kept = (data.high - data.low).isfinite() & (not self.quirks.flat) & (len(data) > 1)
            columns.append(
                torch.stack([data.y, model.warp.decode(prediction, data.U)[0], z])[:, kept]
            )
        observed, predicted, z = torch.cat(columns, 1)
        return observed, predicted, z
