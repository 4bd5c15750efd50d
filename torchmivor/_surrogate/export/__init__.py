"""A belief's models as BoTorch models, which take and return the user's units."""

import torch

from torchmivor._surrogate.evidence import Evidence
from torchmivor._surrogate.export import paths  # noqa: F401  (it registers itself with BoTorch)
from torchmivor._surrogate.export.model import StudyKriging
from torchmivor._surrogate.export.transforms import InUserUnits
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.output import Output
from torchmivor.kriging import KrigingList, OrdinaryKriging


def for_botorch(
    evidence: Evidence, outputs: list[Output], device: torch.device
) -> OrdinaryKriging | KrigingList:
    """A copy: one model, or a list of them in the order of the outputs."""
    if not outputs:
        raise ValueError("the region has no output, so there is no model of one")
    models = [_exported(evidence, output).to(device) for output in outputs]
    return models[0] if len(models) == 1 else KrigingList(*models)


def _exported(evidence: Evidence, output: Output) -> OrdinaryKriging:
    numbers = output.data.numbers
    X = evidence.X[torch.searchsorted(evidence.numbers, numbers)]

    def kriging(model: Model) -> StudyKriging:
        rows = torch.searchsorted(numbers, model.data.numbers)
        return StudyKriging(X, rows, model, InUserUnits(output))

    first, *others = map(kriging, output.models)
    first.other_modes, first.side = torch.nn.ModuleList(others), output.side
    first._runs = torch.cat([X, output.data.y[:, None]], 1)
    return first.eval()
