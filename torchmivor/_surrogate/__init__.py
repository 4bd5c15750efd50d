"""From runs to a belief about the class at any point."""

from torchmivor._surrogate.base import BoTorchSurrogate, Surrogate
from torchmivor._surrogate.belief import Belief
from torchmivor._surrogate.evidence import Evidence
from torchmivor._surrogate.fitting import fit_belief
from torchmivor._surrogate.frame import Frame
from torchmivor._surrogate.logic import Scores
from torchmivor._surrogate.selection import AUTO

__all__ = [
    "AUTO",
    "Belief",
    "BoTorchSurrogate",
    "Evidence",
    "Frame",
    "Scores",
    "Surrogate",
    "fit_belief",
]
