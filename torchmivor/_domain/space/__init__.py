"""All inputs together: their correlation, the constraint on them, and samples of them."""

from torchmivor._domain.labels import as_float64
from torchmivor._domain.space.space import Bounds, Space
from torchmivor._domain.space.widening import SPREADS, log_widened_ratio, widen

__all__ = ["SPREADS", "Bounds", "Space", "as_float64", "log_widened_ratio", "widen"]
