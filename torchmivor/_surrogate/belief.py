"""The one seam between the models and all that uses them."""

import torch
from torch import Tensor

from torchmivor._domain.space import Space
from torchmivor._surrogate.base import Surrogate
from torchmivor._surrogate.recipes import Fitted
from torchmivor.kriging import OrdinaryKriging


class Belief(Surrogate):
    """What a study's runs say about the class of any unit point.

    Attributes:
        U: The `n x d` runs that it rests on.
        in_class_1: Whether each of them is in class 1.
    """

    def __init__(self, model: Fitted, space: Space) -> None:
        self._model, self.space = model, space
        self.U, self.in_class_1 = model.data.U, model.margins >= 0

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        return self._model.predict(U)

    def mean(self, U: Tensor) -> Tensor:
        return self._model.mean(U)

    def classify(self, U: Tensor) -> Tensor:
        return self.mean(U) >= 0

    def outputs(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs' means and variances in the user's units, both `n x k`."""
        margin, deviation = self.predict(U)
        mean, slope = self._model.warp.decode(margin)
        return mean[:, None], (slope * deviation).square()[:, None]

    def output_bands(self, U: Tensor) -> Tensor:
        """The outputs' 2.5 %, 50 % and 97.5 % points in the user's units, `3 x n x k`."""
        margin, deviation = self.predict(U)
        return torch.stack([self.output(margin + z * deviation) for z in (-1.96, 0, 1.96)])[
            ..., None
        ]

    def margin(self, y: Tensor) -> Tensor:
        return self._model.margin(y)

    def output(self, margin: Tensor) -> Tensor:
        return self._model.output(margin)

    def leave_one_out_errors(self) -> Tensor:
        return self._model.leave_one_out_errors()

    def believing(self, U: Tensor) -> "Belief":
        return Belief(self._model.believing(U), self.space)

    def earlier(self, share: float) -> "Belief":
        """The belief with only this share of the runs, the first ones."""
        return Belief(self._model.earlier(share), self.space)

    def run_margins(self) -> Tensor:
        """The margin of each run in `U`."""
        return self._model.margins

    def slopes(self) -> Tensor:
        """The margin's gradient at the half of the runs that is nearer the boundary, `m x d`."""
        return self._model.slopes()

    def for_botorch(self, X: Tensor) -> OrdinaryKriging:
        """A copy of the model in the user's units, given the runs as the user sees them."""
        return self._model.in_user_units(self.space, X)
