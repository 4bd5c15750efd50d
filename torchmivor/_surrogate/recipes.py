"""A study's model: a kernel and an output transform, fitted to the runs in the unit cube."""

import copy
import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

import numpy as np
import torch
from torch import Tensor

from torchmivor._domain.space import Space, ToUnitCube
from torchmivor._surrogate.base import deviation_of
from torchmivor._surrogate.jumps import JumpKriging, slack_profile
from torchmivor._surrogate.warp import Warp
from torchmivor.kriging import OrdinaryKriging
from torchmivor.kriging._fit import PATIENT, QUICK, THOROUGH, Objective, polish, swarm
from torchmivor.kriging._kernels import KERNELS, PAPER_KERNEL, Correlation, Mixture


@dataclass(frozen=True)
class Data:
    """The successful runs, and the question that is asked of them."""

    U: Tensor
    y: Tensor
    limit: float
    sign: float
    noise: bool


class Parameters(TypedDict):
    """What a search finds, as JSON data."""

    logarithms: list[float]
    """Of the length scales, then of the noise or slack ratio if there is one."""
    axes: NotRequired[list[list[float]]]
    """The directions, as columns, that the length scales apply to, if not the inputs' own."""


@dataclass(frozen=True)
class Recipe:
    kernel: str
    warp: type[Warp] = Warp
    slack_from: float | None = None
    """Where a model for jumps starts to give samples slack; None for plain kriging."""
    turned: bool = False
    """Whether the axes are turned to follow the boundary."""
    parts: int = 1
    """How many copies of the kernel are summed, each with length scales of its own."""

    @property
    def correlation(self) -> Correlation:
        kernel = KERNELS[self.kernel]
        return kernel if self.parts == 1 else Mixture(kernel, self.parts)

    def __str__(self) -> str:
        extras = ["jumps"] * (self.slack_from is not None) + ["turned"] * self.turned
        extras += [f"{self.parts} parts"] * (self.parts > 1)
        return ", ".join([self.kernel, self.warp.__name__.lower(), *extras])

    def search(
        self, data: Data, start: Parameters | None, rng: np.random.Generator | None
    ) -> Parameters:
        """Hyperparameters from a descent, after a swarm if there is an `rng` to drive one."""
        t = self.warp(data.y, data.limit, data.sign).encode(data.y)
        profile = torch.ones_like(t) if data.noise else None
        if self.slack_from is not None:
            profile = slack_profile(t, self.slack_from)
        axes = Fitted(self, data, start).principal_axes() if self.turned else None
        U = data.U.repeat(1, self.parts) if axes is None else data.U @ axes
        # The paper's model is fitted as published, by likelihood alone.
        published = self.kernel == PAPER_KERNEL
        objective = Objective(self.correlation, U, t, profile, regularised=not published)
        point = objective.guesses.mean(0) if start is None else np.array(start["logarithms"])
        if start is None and self.parts > 1:  # equal parts would stay equal
            point[: U.shape[1]] -= np.linspace(0, 1, self.parts).repeat(data.U.shape[1])
        if rng is not None:
            point = swarm(objective, rng, point)
        effort = QUICK if self.parts == 1 else PATIENT  # parts are slow to draw apart
        best, _ = polish(objective, point, THOROUGH if published and rng is not None else effort)
        found = Parameters(logarithms=[float(value) for value in best])
        if axes is not None:
            found["axes"] = axes.tolist()
        return found


class Fitted:
    """A recipe with its hyperparameters, or with default ones if those are None."""

    def __init__(self, recipe: Recipe, data: Data, parameters: Parameters | None) -> None:
        self.recipe, self.data, self.parameters = recipe, data, parameters
        self.warp = recipe.warp(data.y, data.limit, data.sign)
        self.margins = self.warp.encode(data.y)
        self.axes = None
        if parameters is not None and "axes" in parameters:
            self.axes = torch.tensor(parameters["axes"], dtype=data.U.dtype, device=data.U.device)
        elif recipe.parts > 1:
            self.axes = data.U.new_ones(data.U.shape[1]).diag().repeat(1, recipe.parts)
        self.kriging = self._build(self._turn(data.U), self.margins)

    def _turn(self, U: Tensor) -> Tensor:
        return U if self.axes is None else U.to(self.axes) @ self.axes

    def _build(self, X: Tensor, y: Tensor, **transforms: Any) -> OrdinaryKriging:
        start = None if self.parameters is None else self.recipe.slack_from
        kind = OrdinaryKriging if start is None else JumpKriging
        model = kind(X, y[:, None], kernel=self.recipe.kernel, noise=self.data.noise, **transforms)
        model.covar_module.correlation = self.recipe.correlation
        if self.parameters is not None:
            logarithms = self.parameters["logarithms"]
            model._set_hyperparameters(logarithms)
            if isinstance(model, JumpKriging) and start is not None:
                model.relax(math.exp(logarithms[-1]) * slack_profile(self.margins, start))
        return model.eval()

    def in_user_units(self, space: Space, X: Tensor) -> OrdinaryKriging:
        """The same model for BoTorch, given the runs' inputs as the user sees them."""
        inputs = ToUnitCube(space, self.axes)
        return self._build(X, self.data.y, input_transform=inputs, outcome_transform=self.warp)

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.kriging._moments(self._turn(U))
        return mean, deviation_of(variance)

    def mean(self, U: Tensor) -> Tensor:
        return self.kriging._mean(self._turn(U))

    def margin(self, y: Tensor) -> Tensor:
        return self.warp.encode(y)

    def output(self, margin: Tensor) -> Tensor:
        return self.warp.decode(margin)[0]

    def leave_one_out_errors(self) -> Tensor:
        return self.kriging.leave_one_out()[0][: len(self.margins)]  # a believer has more rows

    def believing(self, U: Tensor) -> "Fitted":
        believer = copy.copy(self)
        believer.kriging = self.kriging.get_fantasy_model(self._turn(U), self.mean(U))
        return believer

    def earlier(self, share: float) -> "Fitted":
        """The same model with only this share of the runs, the first ones."""
        n = max(1, int(share * len(self.margins)))
        data = dataclasses.replace(self.data, U=self.data.U[:n], y=self.data.y[:n])
        return Fitted(self.recipe, data, self.parameters)

    def slopes(self) -> Tensor:
        """The mean's gradient at the half of the samples that is nearer the limit, `k x d`."""
        U = self.data.U[self.margins.abs().argsort()[: len(self.margins) // 2 + 1]]
        steps = 1e-3 * torch.eye(U.shape[1], dtype=U.dtype, device=U.device)
        ahead, behind = (self.mean((U[:, None] + step).flatten(0, 1)) for step in (steps, -steps))
        return (ahead - behind).view_as(U) / 2e-3

    def principal_axes(self) -> Tensor:
        """Orthogonal directions, from the flattest to the steepest."""
        slopes = self.slopes()
        axes: Tensor = torch.linalg.eigh(slopes.T @ slopes).eigenvectors
        return axes

    def deviance(self) -> float:
        """Minus the log likelihood of the outputs in the user's units, so that warps compare."""
        return float(self.warp.decode(self.margins)[1].log().sum()) - self.kriging.log_likelihood

    def extra_freedom(self) -> int:
        """How many choices were made from the data beyond one length scale per input."""
        start, d = self.recipe.slack_from, self.data.U.shape[1]
        slack = 0 if start is None else int((slack_profile(self.margins, start) > 0).sum())
        return slack + self.recipe.turned * d * (d - 1) // 2 + (self.recipe.parts - 1) * d
