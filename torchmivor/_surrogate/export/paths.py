"""Sample paths of a study's model, for BoTorch's `draw_matheron_paths`."""

from functools import reduce
from typing import Any

import torch
from botorch.sampling.pathwise import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from torchmivor._surrogate.export.model import StudyKriging
from torchmivor._surrogate.process import Process


def _through_the_runs(process: Process, smooth: Tensor, U: Tensor) -> Tensor:
    added, _, at_run = process.restored(U)
    if not at_run.any():
        return smooth + added.to(smooth)
    mean = process.mean(U.detach().reshape(-1, U.shape[-1])).view_as(added)
    return torch.where(at_run, mean.to(smooth), smooth)


@DrawMatheronPaths.register(StudyKriging)
class _StudyPaths(SamplePath):
    """Paths of each mode's smooth part. What is restored, and where a level is, are not drawn."""

    def __init__(
        self,
        model: StudyKriging,
        *,
        sample_shape: torch.Size,
        prior_sampler: Any,
        update_strategy: Any,
    ) -> None:
        super().__init__()
        self.priors, self.updates = torch.nn.ModuleList(), torch.nn.ModuleList()
        for mode in model.eval().modes:
            prior = prior_sampler(model=mode, sample_shape=sample_shape)
            drawn = prior.forward(mode.train_inputs[0])  # `forward` goes past the transforms
            self.updates.append(update_strategy(model=mode, sample_values=drawn))
            self.priors.append(prior)
        self.processes, self.side = [mode._process for mode in model.modes], model.side
        self.input_transform, self.units = model.input_transform, model.outcome_transform

    def forward(self, U: Tensor) -> Tensor:
        values = []
        for prior, update, process in zip(self.priors, self.updates, self.processes, strict=True):
            smooth = prior.forward(U) + update.forward(U)
            values.append(smooth if process is None else _through_the_runs(process, smooth, U))
        extreme = reduce(torch.maximum if self.side > 0 else torch.minimum, values)
        return self.units.outputs(extreme, U)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble."""
