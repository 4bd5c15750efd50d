"""How inputs lie along the axes of the unit cube.

x is a value in the user's units, u a cube coordinate, and z the input's own normal score.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.special import ndtri

from torchmivor._domain.inputs.batches import Batch, padded, row, search, take
from torchmivor._domain.inputs.curves import Curve
from torchmivor._domain.normal import REACH, level_scores, score_of, share_below, share_between

# The log density where there is none. It is finite, so that scores can still be compared.
_IMPOSSIBLE = -100.0
_DENSITY_CELLS = 1024


@dataclass(frozen=True, eq=False)
class Axis(Batch, ABC):
    """What is not abstract here holds for an input that is uniform along its axis."""

    @abstractmethod
    def to_unit(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def from_unit(self, u: Tensor) -> Tensor: ...

    def unit_from_score(self, z: Tensor) -> Tensor:
        return self.snap(share_below(z))

    def score_from_unit(self, u: Tensor) -> Tensor:
        return ndtri(self.snap(u)).clamp(-REACH, REACH)

    def log_density(self, u: Tensor) -> Tensor:
        """Of the cube coordinate, up to a constant."""
        return torch.zeros_like(u)

    def snap(self, u: Tensor) -> Tensor:
        return u.clamp(0, 1)


@dataclass(frozen=True, eq=False)
class Fixed(Axis):
    """A constant has a column, and no coordinate."""

    value: Tensor

    def to_unit(self, x: Tensor) -> Tensor:
        return x[:, :0]

    def from_unit(self, u: Tensor) -> Tensor:
        return self.value.expand(len(u), -1)


@dataclass(frozen=True, eq=False)
class Even(Axis):
    """Linear in the value, or in its logarithm."""

    log: bool
    low: Tensor
    high: Tensor

    def to_unit(self, x: Tensor) -> Tensor:
        if self.log:
            return (x / self.low).log() / (self.high / self.low).log()
        return (x - self.low) / (self.high - self.low)

    def from_unit(self, u: Tensor) -> Tensor:
        low, high = self.low, self.high
        return (low * (high / low) ** u if self.log else low + u * (high - low)).clamp(low, high)


@dataclass(frozen=True, eq=False)
class Whole(Axis):
    """Equal cells, each with a whole number at its centre."""

    low: Tensor
    levels: Tensor

    def to_unit(self, x: Tensor) -> Tensor:
        return (x - self.low + 0.5) / self.levels

    def from_unit(self, u: Tensor) -> Tensor:
        return self.low + self._level(u)

    def snap(self, u: Tensor) -> Tensor:
        return (self._level(u) + 0.5) / self.levels

    def _level(self, u: Tensor) -> Tensor:
        return (u * self.levels).floor().clamp_min(0).minimum(self.levels - 1)


@dataclass(frozen=True, eq=False)
class Levels(Batch):
    """The shares of a discrete input's values, in order."""

    cuts: Tensor
    scores: Tensor
    log_shares: Tensor

    @classmethod
    def of(cls, shares: NDArray[np.float64]) -> "Levels":
        count, given = len(shares), torch.from_numpy(shares)
        cuts, scores = level_scores(given)
        log_shares = (given / given.max()).log().clamp_min(_IMPOSSIBLE)
        return cls(
            padded(cuts.numpy(), count, math.inf),
            padded(scores.numpy(), count, 0.0),
            padded(log_shares.numpy(), count, 0.0),
        )

    def at(self, z: Tensor) -> Tensor:
        return search(self.cuts, z.clamp(-30, 30))  # a share of 0 ends further out than this


@dataclass(frozen=True, eq=False)
class Listed(Axis):
    """Ordered values, each at its own place. Others are placed between or beyond them."""

    levels: Levels
    values: Tensor
    places: Tensor
    borders: Tensor
    last: Tensor

    @classmethod
    def of(
        cls, values: NDArray[np.float64], shares: NDArray[np.float64], spacing: NDArray[np.float64]
    ) -> "Listed":
        """`spacing` is the values on the scale that the axis is linear in."""
        count = len(values)
        places = (0.5 + (count - 1) * (spacing - spacing[0]) / (spacing[-1] - spacing[0])) / count
        tables = (values, places, (places[:-1] + places[1:]) / 2)
        values_, places_, borders = (padded(table, count, math.inf) for table in tables)
        return cls(Levels.of(shares), values_, places_, borders, row(count - 1, np.int64))

    def to_unit(self, x: Tensor) -> Tensor:
        after = search(self.values, x).clamp_min(1).minimum(self.last)
        start, end = take(self.values, after - 1), take(self.values, after)
        along = (x - start) / (end - start)
        return torch.lerp(take(self.places, after - 1), take(self.places, after), along)

    def from_unit(self, u: Tensor) -> Tensor:
        return take(self.values, self._level(u))

    def unit_from_score(self, z: Tensor) -> Tensor:
        return take(self.places, self.levels.at(z).minimum(self.last))

    def score_from_unit(self, u: Tensor) -> Tensor:
        return take(self.levels.scores, self._level(u))

    def log_density(self, u: Tensor) -> Tensor:
        return take(self.levels.log_shares, self._level(u))

    def snap(self, u: Tensor) -> Tensor:
        return take(self.places, self._level(u))

    def _level(self, u: Tensor) -> Tensor:
        return search(self.borders, u).minimum(self.last)


@dataclass(frozen=True, eq=False)
class OneHot(Axis):
    """One coordinate for each of `count` names, so that any two are equally far apart."""

    count: int
    levels: Levels

    def to_unit(self, x: Tensor) -> Tensor:
        indices = torch.arange(self.count, dtype=x.dtype, device=x.device)
        return (x.round()[..., None] == indices).flatten(1).to(x.dtype)

    def from_unit(self, u: Tensor) -> Tensor:
        return self._level(u).to(u.dtype)

    def unit_from_score(self, z: Tensor) -> Tensor:
        return self.to_unit(self.levels.at(z).to(z.dtype))

    def score_from_unit(self, u: Tensor) -> Tensor:
        return take(self.levels.scores, self._level(u))

    def log_density(self, u: Tensor) -> Tensor:
        return take(self.levels.log_shares, self._level(u))

    def snap(self, u: Tensor) -> Tensor:
        return self.to_unit(self.from_unit(u))

    def _level(self, u: Tensor) -> Tensor:
        never = self.levels.log_shares[:, : self.count] <= _IMPOSSIBLE
        return u.reshape(len(u), *never.shape).masked_fill(never, -math.inf).argmax(-1)


@dataclass(frozen=True, eq=False)
class Scored(Axis):
    """Linear in a standard normal variable t, which is the input's score unless it is `cut`.

    A cut t lies between `lowest` and `highest`. If `of_parent`, the curve is that of the
    distribution before the cut and takes t; otherwise it takes z.
    """

    curve: Curve
    cut: bool
    of_parent: bool
    linear: bool
    lowest: Tensor
    highest: Tensor
    middle: Tensor
    width: Tensor
    # The support, and the part of the axis on which floats can tell values from its ends.
    low: Tensor
    high: Tensor
    floor: Tensor
    ceiling: Tensor

    def to_unit(self, x: Tensor) -> Tensor:
        t = self.curve.score(x)
        u = 0.5 + ((t if self.of_parent else self.t_from_score(t)) - self.middle) / self.width
        if self.linear:
            return u
        # The support's own ends are infinitely far away.
        far = (2 * REACH + self.middle.abs()) / self.width
        return u.clamp(0.5 - far, 0.5 + far)

    def from_unit(self, u: Tensor) -> Tensor:
        t = self._t(u)
        x = self.curve.value(t if self.of_parent else self._score_from_t(t))
        return x.clamp(self.low, self.high)

    def unit_from_score(self, z: Tensor) -> Tensor:
        u = (self.t_from_score(z) - self.middle).div_(self.width).add_(0.5)
        return self.snap(u)

    def score_from_unit(self, u: Tensor) -> Tensor:
        return self._score_from_t(self._t(u)).clamp(-REACH, REACH)

    def log_density(self, u: Tensor) -> Tensor:
        return self._t(u).square() / -2

    def snap(self, u: Tensor) -> Tensor:
        return u.clamp(self.floor, self.ceiling)

    def t_from_score(self, z: Tensor) -> Tensor:
        if not self.cut:
            return z
        kept = share_between(self.lowest, self.highest)
        below = share_below(self.lowest) + kept * share_below(z)
        return score_of(below, share_below(-self.highest) + kept * share_below(-z))

    def _score_from_t(self, t: Tensor) -> Tensor:
        if not self.cut:
            return t
        kept = share_between(self.lowest, self.highest)
        return score_of(share_between(self.lowest, t) / kept, share_between(t, self.highest) / kept)

    def _t(self, u: Tensor) -> Tensor:
        return (u - 0.5).mul_(self.width).add_(self.middle)


@dataclass(frozen=True, eq=False)
class Shaped(Axis):
    """An even axis with a distribution along it."""

    even: Even
    curve: Curve
    log_shares: Tensor

    @classmethod
    def of(cls, even: Even, curve: Curve) -> "Shaped":
        edges = torch.from_numpy(np.linspace(0, 1, _DENSITY_CELLS + 1))[:, None]
        z = curve.score(even.from_unit(edges))
        return cls(even, curve, share_between(z[:-1], z[1:]).T.clamp_min(0).log())

    @property
    def peak(self) -> float:
        """The greatest density of the cube coordinate."""
        return float(self.log_shares.max().exp()) * _DENSITY_CELLS

    def to_unit(self, x: Tensor) -> Tensor:
        return self.even.to_unit(x)

    def from_unit(self, u: Tensor) -> Tensor:
        return self.even.from_unit(u)

    def unit_from_score(self, z: Tensor) -> Tensor:
        return self.snap(self.to_unit(self.curve.value(z)))

    def score_from_unit(self, u: Tensor) -> Tensor:
        return self.curve.score(self.from_unit(u)).clamp(-REACH, REACH)

    def log_density(self, u: Tensor) -> Tensor:
        cell = (u * _DENSITY_CELLS).long().clamp(0, _DENSITY_CELLS - 1)
        return take(self.log_shares, cell).clamp_min(_IMPOSSIBLE)
