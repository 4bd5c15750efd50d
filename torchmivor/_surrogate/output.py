"""All that is believed of one output: its modes, and the levels that it may jump to."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchmivor._domain.region import Comparison
from torchmivor._surrogate import partitions
from torchmivor._surrogate.data import Data
from torchmivor._surrogate.labels import fit_labels
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.modes import Modes
from torchmivor._surrogate.process import Process
from torchmivor._surrogate.quirks import recognise
from torchmivor._surrogate.selection import AUTO, Notes, Selection

Latents = Mapping[Process, Tensor]
"""For each process, values at the same points: its mean, its deviation, or paths."""

_MOST_RUNS_IN_MODES, _MOST_INPUTS_IN_MODES = 400, 30  # past these, sorting runs takes too long
_RECONSIDER_GROWTH = 1.25
_HANDICAP_OF_MODES = 5.0  # in log likelihood, so that modes are not taken up by chance
_OUTLIER = 5.0  # standard deviations


class Output:
    """It is fitted on creation, from `notes`, which it updates.

    Attributes:
        models: One for each mode; most outputs have one.
        side: 1 if the output is the largest of its modes, -1 if it is the smallest.
        levels: Each value that stands apart, and a process that is above 0 where it occurs.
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
        self.levels = [
            (value, fit_labels(data, at_level, notes.setdefault(f"level {i}", {})))
            for i, (value, at_level) in enumerate(self.quirks.levels)
        ]
        self.side, self.models = _fit(self.quirks.rest, kernel, notes, rng)

    @property
    def processes(self) -> list[Process]:
        modes = [] if self.quirks.flat else [model.process for model in self.models]
        return modes + [process for _, process in self.levels]

    def _extreme(self, values: Sequence[Tensor]) -> Tensor:
        return reduce(torch.maximum if self.side > 0 else torch.minimum, values)

    def above(
        self, comparison: Comparison, U: Tensor, latents: Latents, scales: Latents | None
    ) -> Tensor:
        """How far the output is above a threshold's limit, levels aside, in units of `scales`."""
        assert comparison.threshold is not None
        limit = self.quirks.limits.get(comparison, comparison.threshold[1])
        if self.quirks.flat:
            return torch.full_like(U[:, 0], CERTAIN * np.sign(float(self.quirks.rest.y[0]) - limit))
        heights = []
        for model in self.models:
            height = latents[model.process]
            if limit != model.warp.reference:
                height = height - model.warp.encode(torch.full_like(U[:, 0], limit), U)
            heights.append(height if scales is None else height / scales[model.process])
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
        for level, process in self.levels:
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
        for level, process in self.levels:
            p = torch.special.ndtr(means[process] / deviations[process])
            leap = torch.where(p * (1 - p) > 1e-6, p * (1 - p) * (level - smooth).square(), 0.0)
            variance = (1 - p) * variance + leap
        return variance

    def leave_one_out(self) -> tuple[Tensor, Tensor, Tensor]:
        """The outputs that were modelled as numbers, their predictions, and the errors in σ."""
        columns = []
        for model in self.models:
            data, (error, variance) = model.data, model.process.left_out
            prediction = model.process.sites.targets - error
            variance = (
                variance - ~data.exact * model.process.sites.slack * model.process.variance
            ).clamp_min(1e-300)
            variance = variance + ((data.high - data.low) / model.warp.scale).square() / 12
            z = (model.t - prediction) / variance.sqrt()
            kept = (data.high - data.low).isfinite() & (not self.quirks.flat) & (len(data) > 1)
            columns.append(
                torch.stack([data.y, model.warp.decode(prediction, data.U)[0], z])[:, kept]
            )
        observed, predicted, z = torch.cat(columns, 1)
        return observed, predicted, z


CERTAIN = 1e6
"""The score of a class that is known."""


def _fit(
    data: Data, kernel: str, notes: Notes, rng: np.random.Generator
) -> tuple[float, list[Model]]:
    """One model, or modes if those explain the runs clearly better."""
    n, d = data.U.shape
    suited = kernel == AUTO and bool(data.exact.all()) and not data.noise
    suited &= d + 6 <= n <= _MOST_RUNS_IN_MODES and d <= _MOST_INPUTS_IN_MODES
    earlier = notes.pop("modes", {})
    modes = Modes.resumed(data, earlier) if earlier and suited else None
    if modes is None or n >= _RECONSIDER_GROWTH * earlier["since"]:
        known = notes.get("last_run", 0)
        selection = Selection(data, kernel, notes, rng)
        single = selection.fit()
        if not suited or data.y.min() == data.y.max() or not (modes or selection.reselected):
            return 1.0, [single]
        rivals = [modes.settled()] if modes else []
        to_beat = single.deviance() + single.freedom() - _HANDICAP_OF_MODES * (modes is None)
        for side, owner in _guesses(data, selection.before, known, rng):
            rivals.append(Modes(data, side, owner).settled())
        rivals = [rival for rival in rivals if len(rival.models) > 1 and rival.price < to_beat]
        if not rivals:
            return 1.0, [single]
        modes, earlier["since"] = min(rivals, key=lambda rival: rival.price), n
    modes.keep(notes.setdefault("modes", earlier))
    return modes.side, modes.models


def _guesses(
    data: Data, before: Model | None, known: int, rng: np.random.Generator
) -> list[tuple[float, Tensor]]:
    S = data.frame.standardised(data.U).numpy()
    found = [
        (side, torch.from_numpy(own)) for side, own in partitions.guesses(S, data.y.numpy(), rng)
    ]
    if before is not None:  # a new run far from its prediction may be the first of a mode
        z = torch.zeros_like(data.y)
        z[data.numbers > known] = before.standardised_errors()[data.numbers > known]
        if z.abs().max() > _OUTLIER:
            side = float(z[z.abs().argmax()].sign())
            found.append((side, (side * z > _OUTLIER).long()))
    return found
