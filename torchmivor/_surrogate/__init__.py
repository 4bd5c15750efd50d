"""The model behind a study's decisions: which one, how it is fitted, and what it answers."""

from torchmivor._surrogate._base import BoTorchSurrogate, Surrogate
from torchmivor._surrogate._plateau import limit_off_plateau
from torchmivor._surrogate._recipes import Data, Fitted
from torchmivor._surrogate._selection import AUTO, fit_surrogate

__all__ = [
    "AUTO",
    "BoTorchSurrogate",
    "Data",
    "Fitted",
    "Surrogate",
    "fit_surrogate",
    "limit_off_plateau",
]
