"""What every kind of input has in common, and the plain ranges."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmivor._domain.inputs.axes import Axis, Even, Whole
from torchmivor._domain.inputs.batches import row
from torchmivor._support.checks import finite_number, whole_number

Array = NDArray[np.float64]

# A value that was rounded to float32 or to six digits may be off by this share of itself.
ROUNDING = 5e-6


class Input(ABC):
    """One column of a point. The defaults here describe a continuous, uniform input."""

    low: float
    high: float
    """The values at the ends of its axis."""

    @property
    @abstractmethod
    def axis(self) -> Axis: ...

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain data from which `from_description` builds the input again."""

    @property
    def uniform(self) -> bool:
        """Whether no part of it is a tail that samples have to be sent to."""
        return True

    @property
    def levels(self) -> int | None:
        """How many values it takes, if it is discrete."""
        return None

    @property
    def constant(self) -> bool:
        return self.levels == 1

    @property
    def whole(self) -> bool:
        """Whether a simulator is given it as an int."""
        return False

    @property
    def names(self) -> tuple[str, ...]:
        """What its values 0, 1, ... stand for, if it is a choice of names."""
        return ()

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that are accepted."""
        span = self.high - self.low
        low, high = (min(ROUNDING * abs(x), 1e-3 * span) for x in (self.low, self.high))
        return self.low - low - 1e-12 * span, self.high + high + 1e-12 * span

    @property
    def extent(self) -> tuple[float, float]:
        """The values that have a place on its axis, if that is extended."""
        return -math.inf, math.inf

    def exact(self, x: Tensor) -> Tensor:
        """A discrete input's own values in place of their roundings, and NaN for all others."""
        return x

    def contains(self, x: Tensor) -> Tensor:
        (low, high), exact = self.limits, self.exact(x)
        return (exact >= low) & (exact <= high)

    def listing(self) -> tuple[Array, Array]:
        """A discrete input's values in order, and their shares."""
        raise NotImplementedError

    def to_unit(self, x: Tensor) -> Tensor:
        return self._along("to_unit", x)

    def from_unit(self, u: Tensor) -> Tensor:
        return self._along("from_unit", u)

    def unit_from_normal(self, z: Tensor) -> Tensor:
        """The unit coordinate at which its own normal score is z."""
        return self._along("unit_from_score", z)

    def log_density(self, u: Tensor) -> Tensor:
        return self._along("log_density", u)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Input) and self.describe() == other.describe()

    def __hash__(self) -> int:
        return hash((self.low, self.high))

    def _along(self, method: str, values: Tensor) -> Tensor:
        column = values.double().reshape(-1, 1)
        return getattr(self.axis.like(column), method)(column).reshape(values.shape).to(values)


@dataclass(frozen=True)
class Range(Input):
    """A uniform range."""

    low: float
    high: float
    kind: ClassVar[str] = "range"

    def __post_init__(self) -> None:
        low, high = finite_number("low", self.low), finite_number("high", self.high)
        if not 0 < high - low < math.inf:
            hint = "; for a constant, give the number alone" if low == high else ""
            raise ValueError(f"low must be below high; got ({self.low}, {self.high}){hint}")
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)

    @property
    def axis(self) -> Axis:
        return Even(False, row(self.low), row(self.high))

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "low": self.low, "high": self.high}

    def __str__(self) -> str:
        return f"[{self.low:.12g}, {self.high:.12g}]"


class Log(Range):
    """A positive input that is sampled, modelled and measured on a logarithmic scale.

    Example:
        >>> bounds = {"viscosity": Log(1e-6, 1e-2)}
    """

    kind = "log"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low <= 0:
            raise ValueError(f"a log-scaled input needs low above 0; got {self.low}")
        if self.high / self.low == math.inf:
            raise ValueError(f"a log-scaled input spans at most 308 decades; got {self}")

    @property
    def axis(self) -> Axis:
        return Even(True, row(self.low), row(self.high))

    @property
    def limits(self) -> tuple[float, float]:
        low, high = super().limits
        return max(low, self.low * (1 - 2 * ROUNDING)), high

    @property
    def extent(self) -> tuple[float, float]:
        return math.ulp(0.0), math.inf


class Integer(Range):
    """An input that takes the whole numbers from `low` to `high`, both included.

    Example:
        >>> bounds = {"bolts": Integer(4, 12)}
    """

    kind = "integer"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("low", "high"):
            whole_number(name, getattr(self, name), -(2**52), 2**52)

    @property
    def axis(self) -> Axis:
        return Whole(row(self.low), row(self.levels))

    @property
    def levels(self) -> int:
        return int(self.high - self.low) + 1

    @property
    def whole(self) -> bool:
        return True

    @property
    def limits(self) -> tuple[float, float]:
        return self.low, self.high

    def exact(self, x: Tensor) -> Tensor:
        return torch.where(x == x.round(), x, math.nan)

    def listing(self) -> tuple[Array, Array]:
        return self.low + np.arange(self.levels, dtype=float), np.full(self.levels, 1 / self.levels)

    def __str__(self) -> str:
        return f"the whole numbers {self.low:.0f} to {self.high:.0f}"
