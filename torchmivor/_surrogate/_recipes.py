"""A study's model: a kernel and an output transform, fitted to the runs in the unit cube."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmivor._space import Space, ToUnitCube
from torchmivor._surrogate._base import Surrogate, deviation_of
from torchmivor._surrogate._jumps import JumpKriging, slack_profile
from torchmivor._surrogate._warp import Warp
from torchmivor.kriging import OrdinaryKriging
from torchmivor.kriging._fit import Objective, polish, swarm
from torchmivor.kriging._kernels import KERNELS, PAPER_KERNEL


@dataclass(frozen=True)
class Data:
    """The successful runs, and the question that is asked of them."""

    U: Tensor
    y: Tensor
    limit: float
    sign: float
    noise: bool


@dataclass(frozen=True)
class Recipe:
    kernel: str
    warp: type[Warp] = Warp
    slack_from: float | None = None
    """Where a model for jumps starts to give samples slack; None for plain kriging."""

    def __str__(self) -> str:
        jumps = "" if self.slack_from is None else ", jumps"
        return f"{self.kernel}, {self.warp.__name__.lower()}{jumps}"

    def search(
        self, data: Data, start: list[float] | None, rng: np.random.Generator | None
    ) -> list[float]:
        """Hyperparameters from a descent, after a swarm if there is an `rng` to drive one."""
        t = self.warp(data.y, data.limit, data.sign).encode(data.y)
        profile = torch.ones_like(t) if data.noise else None
        if self.slack_from is not None:
            profile = slack_profile(t, self.slack_from)
        # The paper's model is fitted as published, by likelihood alone.
        published = self.kernel == PAPER_KERNEL
        objective = Objective(KERNELS[self.kernel], data.U, t, profile, regularised=not published)
        point = objective.guesses.mean(0) if start is None else np.array(start)
        if rng is not None:
            point = swarm(objective, rng, point)
        best, _ = polish(objective, point, thorough=published and rng is not None)
        return [float(value) for value in best]


class Fitted(Surrogate):
    """A recipe with its hyperparameters, or with default ones if those are None."""

    def __init__(self, recipe: Recipe, data: Data, parameters: list[float] | None) -> None:
        self.recipe, self.data, self.parameters = recipe, data, parameters
        self.warp = recipe.warp(data.y, data.limit, data.sign)
        self.margins = self.warp.encode(data.y)
        self.kriging = self._build(data.U, self.margins)

    def _build(self, X: Tensor, y: Tensor, **transforms: Any) -> OrdinaryKriging:
        start = None if self.parameters is None else self.recipe.slack_from
        kind = OrdinaryKriging if start is None else JumpKriging
        model = kind(X, y[:, None], kernel=self.recipe.kernel, noise=self.data.noise, **transforms)
        if self.parameters is not None:
            model._set_hyperparameters(self.parameters)
            if isinstance(model, JumpKriging) and start is not None:
                model.relax(math.exp(self.parameters[-1]) * slack_profile(self.margins, start))
        return model.eval()

    def in_user_units(self, space: Space, X: Tensor) -> OrdinaryKriging:
        """The same model for BoTorch, given the runs' inputs as the user sees them."""
        transforms = {"input_transform": ToUnitCube(space), "outcome_transform": self.warp}
        return self._build(X, self.data.y, **transforms)

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.kriging._moments(U)
        return mean, deviation_of(variance)

    def mean(self, U: Tensor) -> Tensor:
        return self.kriging._mean(U)

    def margin(self, y: Tensor) -> Tensor:
        return self.warp.encode(y)

    def output(self, margin: Tensor) -> Tensor:
        return self.warp.decode(margin)[0]

    def leave_one_out_errors(self) -> Tensor:
        return self.kriging.leave_one_out()[0][: len(self.margins)]  # a believer has more rows

    def believing(self, U: Tensor) -> "Fitted":
        believer = copy.copy(self)
        believer.kriging = self.kriging.get_fantasy_model(U, self.mean(U))
        return believer

    def deviance(self) -> float:
        """Minus the log likelihood of the outputs in the user's units, so that warps compare."""
        return float(self.warp.decode(self.margins)[1].log().sum()) - self.kriging.log_likelihood
