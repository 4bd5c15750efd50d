"""The one seam between the models and all that uses them."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmivor._support import random
from torchmivor._support.devices import map_blocks
from torchmivor._surrogate.base import Surrogate
from torchmivor._surrogate.evidence import Evidence
from torchmivor._surrogate.export import for_botorch
from torchmivor._surrogate.labels import Failures
from torchmivor._surrogate.logic import TIE, Logic, Scores
from torchmivor._surrogate.output import TAIL_END, Latents, Output
from torchmivor._surrogate.process import Process

_BLOCK_WIDTH = 16  # a process makes blocks of its own; these only bound what is held at once


class Belief(Surrogate):
    """What a study's runs say about the class of any unit point, on that point's device.

    Attributes:
        classes: For each run of the evidence 1 or 0, or NaN if it shows no class.
        classed: Whether it shows a class, and is in the domain.
        U: Those runs, `n x d`, on the host.
        in_class_1: Whether each of them is in class 1.
        retests: Points that would show whether lone failures were by chance.
    """

    def __init__(
        self,
        evidence: Evidence,
        models: Mapping[str, Output],
        failures: Failures | None,
        gaps: Mapping[str, Process],
    ) -> None:
        self.evidence, self.space, self.region = evidence, evidence.frame.space, evidence.region
        self.models = models
        self._failing = None if failures is None else failures.process
        self._logic = Logic(evidence, models, self._failing, gaps)
        self.retests = evidence.U[:0] if failures is None else failures.retests
        self.classes = evidence.classes
        if failures is not None and self.region.uses_failed:
            self.classes = self.classes.masked_fill(failures.by_chance, torch.nan)
        self.classed = self.classes.isfinite() & evidence.inside
        self.U, self.in_class_1 = evidence.U[self.classed], self.classes[self.classed] == 1
        every = [p for output in models.values() for p in output.processes]
        every += [p for p in (self._failing, *gaps.values()) if p is not None]
        self._processes = {process: process for process in every}  # as fitted, and as used

    @property
    def both_classes_seen(self) -> bool:
        return bool(self.in_class_1.any() and not self.in_class_1.all())

    @property
    def informed(self) -> bool:
        """Whether the runs differ in anything, and so give a model something to go by."""
        varied = (output.data.y.min() < output.data.y.max() for output in self.models.values())
        return self.has_failures or any(varied)

    @cached_property
    def exact(self) -> bool:
        """Whether every point there is has shown its class, so that nothing rests on a model."""
        if self.evidence.noise or len(self.U) < self.space.size:
            return False
        return len(self.U.unique(dim=0)) >= self.space.size

    @property
    def is_pieced(self) -> bool:
        """Whether some output has several modes, or a jump."""
        return any(
            len(o.models) > 1 or o.levels or o.models[0].process.jumps for o in self.models.values()
        )

    @property
    def has_failures(self) -> bool:
        return self._failing is not None

    def _means(self, U: Tensor) -> Latents:
        return {key: process.mean(U) for key, process in self._processes.items()}

    def _moments(self, U: Tensor) -> tuple[Latents, Latents]:
        both = {key: process.predict(U) for key, process in self._processes.items()}
        return {k: v[0] for k, v in both.items()}, {k: v[1] for k, v in both.items()}

    # Answers about points.

    def _each(self, function: Callable[[Tensor], Any], U: Tensor) -> Any:
        width = _BLOCK_WIDTH + 2 * len(self._processes)
        return map_blocks(lambda block: function(block.double()), U, width=width)

    def mean(self, U: Tensor) -> Tensor:
        return self._each(lambda b: self._logic.margin(b, self._means(b)), U)

    def classify(self, U: Tensor) -> Tensor:
        return self.mean(U) >= 0

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        def both(block: Tensor) -> tuple[Tensor, Tensor]:
            means, deviations = self._moments(block)
            margin, score = (
                self._logic.margin(block, means),
                self._logic.margin(block, means, deviations),
            )
            # A margin of exactly 0 has lost its deviation in the quotient.
            tied = next(iter(deviations.values()), torch.ones_like(margin))
            return margin, torch.where(margin.abs() > TIE, margin / score, tied)

        return self._each(both, U)

    def scores(self, U: Tensor) -> Scores:
        return Scores(*self._each(lambda b: tuple(self._logic.bracketed(b, *self._moments(b))), U))

    def margins(self, U: Tensor) -> Scores:
        """Cheaper than `scores`, and of the same signs."""
        return Scores(*self._each(lambda b: tuple(self._logic.bracketed(b, self._means(b))), U))

    def failing(self, U: Tensor) -> Tensor:
        """The probability that a run fails."""
        if self._failing is None:
            return torch.zeros_like(U[:, 0], dtype=torch.float64)
        return torch.special.ndtr(torch.div(*self._processes[self._failing].predict(U)))

    def part_margins(self, U: Tensor) -> dict[str, Tensor]:
        margins = self._each(lambda block: self._logic.parts(block, self._means(block)), U)
        return dict(zip(self.region.parts, margins, strict=True))

    def outputs(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs' means and variances in the user's units, both `n x k`."""
        mean, variance = self._per_output(U, lambda o, *at: (o.value(*at), o.variance(*at)), 2)
        return mean, variance

    def output_bands(self, U: Tensor) -> Tensor:
        """The outputs' 2.5 %, 50 % and 97.5 % points in the user's units, `3 x n x k`."""
        return self._per_output(U, lambda o, *at: [o.value(*at, z) for z in (-1.96, 0, 1.96)], 3)

    def _per_output(self, U: Tensor, quantities: Callable[..., Any], count: int) -> Tensor:
        def table(block: Tensor) -> Tensor:
            moments = self._moments(block)
            columns = [torch.stack(quantities(o, block, *moments), 1) for o in self.models.values()]
            return torch.stack(columns, 2) if columns else block.new_empty(len(block), count, 0)

        return self._each(table, U).transpose(0, 1)

    # Answers about points together.

    def bracketed_paths(
        self, U: Tensor, count: int, rng: np.random.Generator, spread: Tensor | float = 1.0
    ) -> Scores:
        """Joint draws of the margins, each `count x n`. `spread` scales each draw's deviations."""
        U, paths = U.double(), {}
        for key, process in self._processes.items():
            mean, deviation, correlation = process.joint(U)
            noise = random.normal(random.draw_key(rng), count, len(U), U.device)
            noise = spread * (noise @ _root(correlation).T)
            if any(key in output.hemmed_in for output in self.models.values()):
                noise = TAIL_END * (noise / TAIL_END).tanh()
            paths[key] = mean + deviation * noise
        return Scores(*(margin.expand(count, -1) for margin in self._logic.bracketed(U, paths)))

    def paths(self, U: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """`count x n` joint draws of the margin."""
        return self.bracketed_paths(U, count, rng).plain

    def lessons(self, U: Tensor) -> Tensor:
        """Entry (i, j) is the share of the variance of point i's score that a run at j removes."""
        joint = {key: process.joint(U) for key, process in self._processes.items()}
        means, deviations = ({k: v[i] for k, v in joint.items()} for i in (0, 1))
        score, lessons = self._logic.margin(U, means, deviations), U.new_zeros(len(U), len(U))
        for key, (mean, deviation, correlation) in joint.items():
            moved = self._logic.margin(U, means | {key: mean + 1e-3 * deviation}, deviations)
            stake = ((moved - score) / 1e-3).square().clamp_max(1)
            told = torch.ones_like(stake)
            if key.sites.bounded.all():  # a label says 2/π of what a value would, at best
                p = torch.special.ndtr(mean / deviation)
                told = 8 / torch.pi * p * (1 - p)
            elif key in self._among_modes:  # a run shows only the mode that decides there
                told = stake
            elif key.noise:
                told = deviation.square() / (deviation.square() + key.noise)
            lessons += stake[:, None] * correlation.square() * told
        return lessons.clamp_max(1)

    @cached_property
    def _among_modes(self) -> set[Process]:
        return {m.process for o in self.models.values() if len(o.models) > 1 for m in o.models}

    # Other beliefs.

    def _with(self, change: Callable[[Process], Process]) -> "Belief":
        other = copy.copy(self)
        other._processes = {key: change(process) for key, process in self._processes.items()}
        return other

    def believing(self, U: Tensor) -> "Belief":
        return self._with(lambda process: process.believing(U.cpu().double()))

    def at_its_word(self) -> "Belief":
        """With the deviations that the models give themselves, and no caution."""

        def unguarded(process: Process) -> Process:
            process = copy.copy(process)
            process.caution, process._copies = 1.0, {}
            return process

        return self._with(unguarded)

    def before(self, number: int) -> "Belief":
        """The same models, given only the runs before this one."""
        return self._with(lambda process: process.before(number))

    # The models and their own runs.

    def leave_one_out(self) -> dict[str, tuple[Tensor, Tensor, Tensor]]:
        """For each output: its values, their predictions when left out, and the errors in σ."""
        return {name: output.leave_one_out() for name, output in self.models.items()}

    def leaps(self) -> set[int]:
        """The numbers of remote runs whose class was as expected, but not their output."""
        models = (model for output in self.models.values() for model in output.models)
        return {number for model in models for number in model.excused_outliers().tolist()}

    def unformed_modes(self) -> list[tuple[Tensor, Callable[[Tensor], Tensor]]]:
        """For each mode with too few runs to fix its slope: those runs, and a function that
        says how much a run at each unit point would add."""

        def worth(output: Output, own: Process, U: Tensor) -> Tensor:
            moments = {m.process: self._processes[m.process].predict(U) for m in output.models}
            mean, deviation = moments.pop(own)
            leads = [output.side * (mean - m) / deviation.hypot(s) for m, s in moments.values()]
            return deviation * torch.special.ndtr(torch.stack(leads).amin(0)) ** 6

        d, numbers = self.space.d, self.evidence.numbers
        unformed: list[tuple[Tensor, Callable[[Tensor], Tensor]]] = []
        for output in self.models.values():
            for model in output.models if len(output.models) > 1 else []:
                own = model.data.rows(model.data.exact)
                # A mode that so many runs have not met again is too small to matter.
                if len(own) < d + 3 and (numbers > own.numbers[-1]).sum() < d + 8:
                    unformed.append((own.U, partial(worth, output, model.process)))
        return unformed

    def for_botorch(self, like: Tensor) -> Any:
        """A copy of the outputs' models in the user's units, on the device of `like`."""
        return for_botorch(self.evidence, list(self.models.values()), like.device)

    def run_margins(self) -> Tensor:
        """The margin at each run in `U`."""
        return self.mean(self.U)

    def slopes(self) -> Tensor:
        """The margin's gradient at runs near the boundary, `m x d`."""
        U = self.U[self.run_margins().abs().argsort()[: min(len(self.U) // 2 + 1, 100)]]
        steps = torch.diag(torch.full_like(self.evidence.frame.spread, 1e-3))
        ahead, behind = (self.mean((U[:, None] + step).flatten(0, 1)) for step in (steps, -steps))
        return (ahead - behind).view_as(U) / 2e-3

    # For strategies that know of one output and one limit.

    @property
    def _only(self) -> tuple[Output, float, Tensor]:
        """The output, the sign of its margin, and a typical point, where its warp is taken."""
        if not self.region.from_limit:
            raise TypeError("this strategy works with one output and a limit, not with a region")
        name, _, sign = self.region.comparisons[0].threshold  # type: ignore[misc]
        return self.models[name], sign, self.evidence.frame.centre

    def margin(self, y: Tensor) -> Tensor:
        output, sign, centre = self._only
        return sign * (output.models[0].warp.encode(y, centre.to(y.device)) - self._offset)

    def output(self, margin: Tensor) -> Tensor:
        output, sign, centre = self._only
        return output.models[0].warp.decode(sign * margin + self._offset, centre.to(margin.device))[
            0
        ]

    @cached_property
    def _offset(self) -> float:
        output, _, centre = self._only
        warp = output.models[0].warp
        limit = output.quirks.limits.get(self.region.comparisons[0], warp.reference)
        return float(warp.encode(centre.new_tensor(limit), centre))

    def leave_one_out_errors(self) -> Tensor:
        """One for each run that is done; 0 where the model took no number from it."""
        output, sign, _ = self._only
        numbers = self.evidence.numbers[self.evidence.done]
        errors = torch.zeros_like(numbers, dtype=torch.float64)
        for model in output.models:
            own = model.data.exact & torch.isin(model.data.numbers, numbers)
            errors[torch.searchsorted(numbers, model.data.numbers[own])] = model.process.left_out[
                0
            ][own]
        return sign * errors


def _root(correlation: Tensor) -> Tensor:
    """A Cholesky factor. Rounding can leave the correlations of a sure model far from definite."""
    identity = torch.eye(len(correlation), dtype=correlation.dtype, device=correlation.device)
    for nugget in (1e-6, 1e-3, 3e-2, 1.0):
        root, failed = torch.linalg.cholesky_ex((correlation + nugget * identity) / (1 + nugget))
        if not failed:
            return root
    values, vectors = torch.linalg.eigh(correlation)
    root = vectors * values.clamp_min(0).sqrt()
    return root / root.norm(dim=1, keepdim=True)
