"""The curve between a continuous input's value and its normal score, evaluated in torch.

Common families have a formula. Any other is tabulated once from its distribution function, so that
SciPy, whose quantiles can take milliseconds each, is never called on a sample.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmivor._domain.inputs.batches import Batch, row, search, take
from torchmivor._domain.normal import TINY, score_of

_LARGEST_EXPONENT = 690.0


@dataclass(frozen=True, eq=False)
class Curve(Batch, ABC):
    @abstractmethod
    def value(self, z: Tensor) -> Tensor:
        """The quantile at Φ(z)."""

    @abstractmethod
    def score(self, x: Tensor) -> Tensor:
        """Its inverse. It is finite even outside the support."""


@dataclass(frozen=True, eq=False)
class Formula(Curve):
    """x = loc + scale · g, or loc + scale · exp(shape · g) if `power`.

    g is z itself, or if `extreme` a standard Gumbel variable: of minima where `side` is 1, and of
    maxima where it is −1.
    """

    extreme: bool
    power: bool
    loc: Tensor
    scale: Tensor
    shape: Tensor
    side: Tensor

    @classmethod
    def of(cls, name: str, parameters: Mapping[str, float]) -> "Formula | None":
        """The formula of a SciPy family, if it has one."""
        loc, scale, c = parameters["loc"], parameters["scale"], parameters.get("c", 1.0)
        side, shape = 0, 0.0
        match name:
            case "norm":
                pass
            case "lognorm":
                shape = parameters["s"]
            case "gumbel_l":
                side = 1
            case "gumbel_r":
                side = -1
            case "weibull_min" | "expon":
                side, shape = 1, 1 / c
            case "rayleigh":
                side, shape, scale = 1, 0.5, scale * math.sqrt(2)
            case "invweibull":
                side, shape = -1, 1 / c
            case "weibull_max":
                side, shape, scale = -1, -1 / c, -scale
            case _:
                return None
        return cls(side != 0, shape != 0, row(loc), row(scale), row(shape), row(side))

    def value(self, z: Tensor) -> Tensor:
        g = z
        if self.extreme:
            g = self.side * (-torch.special.log_ndtr(-self.side * z)).log()
        return self.loc + self.scale * ((self.shape * g).exp() if self.power else g)

    def score(self, x: Tensor) -> Tensor:
        g = (x - self.loc) / self.scale
        if self.power:
            g = g.clamp_min(TINY).log() / self.shape
        if not self.extreme:
            return g
        hazard = (self.side * g).clamp(-_LARGEST_EXPONENT, math.log(_LARGEST_EXPONENT)).exp()
        return self.side * score_of(-torch.expm1(-hazard), (-hazard).exp())


@dataclass(frozen=True, eq=False)
class Stretch(Batch):
    """Spreads a support over the whole line, so that a table's ends stay smooth.

    It takes logarithms of the distance to each finite end, and asinh if there is none.
    """

    has_low: bool
    has_high: bool
    low: Tensor
    high: Tensor
    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, low: float, high: float, centre: float = 0.0, scale: float = 1.0) -> "Stretch":
        return cls(low > -math.inf, high < math.inf, row(low), row(high), row(centre), row(scale))

    def forward(self, x: Tensor) -> Tensor:
        if not (self.has_low or self.has_high):
            return ((x - self.centre) / self.scale).asinh()
        w = (x - self.low).clamp_min(TINY).log() if self.has_low else torch.zeros_like(x)
        if self.has_high:
            w = w - (self.high - x).clamp_min(TINY).log()
        return (w - self.centre) / self.scale

    def back(self, w: Tensor) -> Tensor:
        if not (self.has_low or self.has_high):
            return self.centre + self.scale * w.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).sinh()
        w = (self.centre + self.scale * w).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        if self.has_low and self.has_high:
            gap = (self.high - self.low) / (1 + w.abs().exp())
            return torch.where(w < 0, self.low + gap, self.high - gap)
        return self.low + w.exp() if self.has_low else self.high - (-w).exp()


@dataclass(frozen=True, eq=False)
class Table(Curve):
    """Scores `z` at stretched values `w`, joined by pieces η = ξ / (ξ + bend · (1 − ξ)).

    Such a piece always rises, and its inverse is the piece with 1 / bend. So a round trip is exact,
    whatever the table's own error. The first and the `last` piece are straight, and go on for ever.
    """

    stretch: Stretch
    w: Tensor
    z: Tensor
    bend: Tensor
    last: Tensor

    def value(self, z: Tensor) -> Tensor:
        return self.stretch.back(self._follow(z, self.z, self.w, inverse=True))

    def score(self, x: Tensor) -> Tensor:
        return self._follow(self.stretch.forward(x), self.w, self.z, inverse=False)

    def _follow(self, at: Tensor, source: Tensor, target: Tensor, *, inverse: bool) -> Tensor:
        piece = (search(source, at) - 1).clamp_min(0).minimum(self.last)
        after = piece + 1
        start, bend = take(source, piece), take(self.bend, piece)
        along = (at - start) / (take(source, after) - start)
        along = along / (1 + ((1 / bend if inverse else bend) - 1) * (1 - along))
        return torch.lerp(take(target, piece), take(target, after), along)
