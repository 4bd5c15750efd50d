"""A recipe with its hyperparameters, conditioned on data."""

import math

import numpy as np
import torch
from torch import Tensor

from torchmivor._surrogate.base import deviation_of
from torchmivor._surrogate.bounds import stand_ins
from torchmivor._surrogate.data import Data
from torchmivor._surrogate.likelihood import lean_to_noise, penalty
from torchmivor._surrogate.process import Process, Sites
from torchmivor._surrogate.recipes import Array, Parameters, Recipe
from torchmivor.kriging import smallest_nugget

_LEAST_PROBABILITY = 0.01  # so that one run across a jump does not decide between two models
_LEAP = 0.35  # of the margin that was expected, there or at the centre
_STANDS_OUT = 4.0  # times the usual miss


class Model:
    """The process is of the outputs after `warp`, which are `t`."""

    def __init__(
        self,
        recipe: Recipe,
        data: Data,
        parameters: Parameters | None,
        start: tuple[Array, Array] | None = None,
        variance: float | None = None,
    ) -> None:
        """`start` may give the stand-ins of a like model, to save sweeps. `variance` fixes σ²."""
        self.recipe, self.data, self.parameters = recipe, data, parameters
        self.blocks = blocks = recipe.blocks(data, parameters)
        self.warp, self.covariance = (
            recipe.transform(data, blocks),
            recipe.covariance(recipe.frame(data), blocks),
        )
        self.t = targets = self.warp.encode(data.y, data.U)
        slack, restored = torch.zeros_like(targets), data.remote
        for name, profile in recipe.slack_profiles(data, targets).items():
            slack = slack + math.exp(blocks[name][0]) * profile
        ripple = float(slack.min()) if recipe.ripple else 0.0
        if not data.noise:
            restored = slack > 0
        self.stand_ins = None
        if not data.exact.all() and (variance or data.y.min() < data.y.max()):
            variance = variance or math.exp(blocks.get("variance", [0.0])[0])
            self.stand_ins = self._stand_ins(slack, variance, start)
            targets, noise = map(torch.from_numpy, self.stand_ins)
            slack, restored = slack + noise / variance, restored & data.exact
        self._estimated = variance is None
        sites = Sites(data.U, targets, slack, restored, ~data.exact, data.numbers)
        jumps = recipe.slack_from is not None
        self.process = Process(
            self.covariance, sites, data.device, variance=variance, ripple=ripple, jumps=jumps
        )

    def _stand_ins(
        self, slack: Tensor, variance: float, start: tuple[Array, Array] | None
    ) -> tuple[Array, Array]:
        data, A = self.data, self.covariance.embed(self.data.U)
        K, diagonal = self.covariance.bulk(A, A), self.covariance.diagonal(A)
        K.diagonal().copy_(diagonal + slack + smallest_nugget(len(K), K.dtype) * diagonal.mean())
        low, high = (self.warp.encode(end, data.U).numpy() for end in (data.low, data.high))
        if start is None:
            start = self.t.numpy(), np.minimum(variance, np.square(high - low) / 12)
        return stand_ins(K.numpy(), low, high, variance, start)

    def deviance(self) -> float:
        """Minus the log likelihood of the outputs in the user's units, so that warps compare."""
        stretch = self.warp.decode(self.t, self.data.U)[1].log().mean() * (len(self.t) - 1)
        return self.process.deviance() + float(stretch)

    def freedom(self) -> float:
        """The price, in log likelihood, of what was chosen from the data."""
        recipe, d = self.recipe, self.data.frame.d
        # An angle lets a model fit more noise than a plain coefficient would.
        count = 1.4 * recipe.directions * (d - (recipe.directions + 1) / 2) + (recipe.parts - 1) * d
        count += recipe.trend + 2 * recipe.ripple + ("floor" in self.blocks) + recipe.tilted * d
        # As in Hurvich and Tsai's criterion, each costs more as they near the number of runs.
        spare = len(self.data) - recipe.trend * d
        count *= min(5.0, spare / max(spare - count, 1e-9)) if spare > 0 else 1
        if recipe.slack_from is not None:
            count += int((self.process.sites.slack > 0).sum())
        if lean := lean_to_noise(self.data):
            count -= lean * (math.log(self.process.noise) + 2 * math.log(self.warp.scale))
        return count + penalty({k: v for k, v in self.blocks.items() if k != "directions"}) / 2

    def class_loss(self) -> float:
        """The log loss of each run's side of the reference when that run is left out."""
        error, variance = self.process.left_out
        side = torch.where(self.t >= 0, 1.0, -1.0)
        right = torch.special.ndtr(side * (self.t - error) / deviation_of(variance))
        return -float(right.clamp_min(_LEAST_PROBABILITY).log()[~self.data.remote].sum())

    def excused_outliers(self) -> Tensor:
        """The numbers of remote runs whose slack hides a leap, and not just a poor fit."""
        remote, process = self.data.remote & self.data.exact, self.process
        missed = (process.sites.slack * process.solution.weights.cpu())[remote]
        if not len(missed):
            return self.data.numbers[remote]
        # Only a leap towards the other class is a warning. Near the limit any miss would be one.
        expected, central = self.t[remote] - missed, process.mean(self.data.frame.centre[None])
        large = -missed * expected.sign() > _LEAP * expected.abs().maximum(central.abs())
        alone = (missed.abs() > _STANDS_OUT * missed.abs().median()) | (len(missed) < 3)
        return self.data.numbers[remote][large & alone]

    def without_each(self) -> tuple[Tensor, Tensor]:
        """What the other runs expect of `t` at each run, and their deviation."""
        process, (error, variance) = self.process, self.process.left_out
        stand_in = ~self.data.exact * process.sites.slack * process.variance
        return process.sites.targets - error, deviation_of(variance - stand_in)

    def standardised_errors(self) -> Tensor:
        """How many standard deviations each run is above its prediction from the others."""
        error, variance = self.process.left_out
        z, n = error / variance.sqrt(), len(error)
        if self._estimated:  # σ² must not have the run itself in it
            z = z * ((n - 1) / (n - z.square()).clamp_min(1e-9)).sqrt()
        return z

    def slopes(self) -> Tensor:
        """The mean's gradient in the frame's coordinates, at runs near the reference, `k x d`."""
        data = self.data
        U = data.U[self.t.abs().argsort()[: min(len(data) // 2 + 1, 48)]]
        ahead = self.process.mean((U[:, None] + torch.diag(1e-2 * data.frame.spread)).flatten(0, 1))
        behind = self.process.mean(
            (U[:, None] - torch.diag(1e-2 * data.frame.spread)).flatten(0, 1)
        )
        return (ahead - behind).view_as(U) / 2e-2
