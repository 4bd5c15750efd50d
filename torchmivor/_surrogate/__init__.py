"""The model behind a study's decisions: which one, how it is fitted, and what it answers."""

from torchmivor._surrogate.base import BoTorchSurrogate, Surrogate
from torchmivor._surrogate.belief import Belief
from torchmivor._surrogate.plateau import limit_off_plateau
from torchmivor._surrogate.recipes import Data, Fitted
from torchmivor._surrogate.selection import AUTO, fit_surrogate

__all__ = [
    "AUTO",
    "Belief",
    "BoTorchSurrogate",
    "Data",
    "Fitted",
    "Surrogate",
    "fit_surrogate",
    "limit_off_plateau",
]
