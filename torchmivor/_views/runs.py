"""A study's runs as the views need them."""

import torch
from torch import Tensor

from torchmivor._domain.space import Space
from torchmivor._engine.dispatcher import Dispatcher
from torchmivor._surrogate import Belief


def belief_if_any(dispatcher: Dispatcher) -> Belief | None:
    analyst = dispatcher.analyst
    return analyst.belief() if analyst.can_fit(dispatcher.log.runs) else None


def within_ranges(space: Space, X: Tensor) -> Tensor:
    """Which points the inputs can take at present. A revision may have left runs outside."""
    inside = torch.ones_like(X[:, 0], dtype=torch.bool)
    for axis, column in zip(space.inputs.values(), X.unbind(1), strict=True):
        x, (low, high) = axis.exact(column) if axis.levels else column, axis.limits
        inside &= (x >= low) & (x <= high)
    return inside
