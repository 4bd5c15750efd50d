"""The kinds of input: each maps one axis of the unit cube to the user's units and back."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.special import ndtr, ndtri

from torchmivor._support.checks import finite_number, unknown, whole_number

REACH = 7.0
"""A distribution's axis spans this many standard normal deviations each way: all but 3e-12."""

# A value that was rounded to float32 or to six digits may land just past its bound.
_ROUNDING = 5e-6


@dataclass(frozen=True)
class Range:
    """A uniform range. The other kinds override what differs."""

    low: float
    high: float
    kind: ClassVar[str] = "range"
    uniform: ClassVar[bool] = True
    names: ClassVar[tuple[str, ...]] = ()
    constant: ClassVar[bool] = False

    def __post_init__(self) -> None:
        low, high = finite_number("low", self.low), finite_number("high", self.high)
        if not 0 < high - low < math.inf:
            raise ValueError(f"low must be below high; got ({self.low}, {self.high})")
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)

    @property
    def levels(self) -> int | None:
        """How many values a whole-numbered input has."""
        return None

    def to_unit(self, x: Tensor) -> Tensor:
        return (x - self.low) / (self.high - self.low)

    def from_unit(self, u: Tensor) -> Tensor:
        return (self.low + u * (self.high - self.low)).clamp(self.low, self.high)

    def unit_from_normal(self, z: Tensor) -> Tensor:
        """The unit coordinate at the same quantile as the standard normal value z."""
        return ndtr(z)

    def log_density(self, u: Tensor) -> Tensor:
        """The log density of the unit coordinate, up to a constant."""
        return torch.zeros_like(u)

    def contains(self, x: Tensor) -> Tensor:
        slack = (_ROUNDING * x.abs()).clamp(max=1e-3 * (self.high - self.low))
        slack = slack + 1e-12 * (self.high - self.low)
        return (x >= self.low - slack) & (x <= self.high + slack)

    def describe(self) -> dict[str, Any]:
        """Plain data from which `from_description` builds the input again."""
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

    def to_unit(self, x: Tensor) -> Tensor:
        return (x / self.low).log() / math.log(self.high / self.low)

    def from_unit(self, u: Tensor) -> Tensor:
        return (self.low * (self.high / self.low) ** u).clamp(self.low, self.high)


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
    def levels(self) -> int:
        return int(self.high - self.low) + 1

    def to_unit(self, x: Tensor) -> Tensor:
        return (x - self.low + 0.5) / self.levels

    def from_unit(self, u: Tensor) -> Tensor:
        return (self.low + (u * self.levels).floor()).clamp(self.low, self.high)

    def contains(self, x: Tensor) -> Tensor:
        return (x >= self.low) & (x <= self.high) & (x == x.round())

    def __str__(self) -> str:
        return f"the whole numbers {self.low:.0f} to {self.high:.0f}"


class Distribution(Range):
    """A frozen continuous `scipy.stats` distribution.

    If its support is finite, the axis is linear in the input. Otherwise it is linear in the
    input's normal score, which gives the tails room. SciPy evaluates on the host.
    """

    kind = "distribution"
    uniform = False

    def __init__(self, frozen: Any) -> None:
        if not isinstance(frozen.dist, stats.rv_continuous):
            raise ValueError("a distribution must be continuous; use Integer for whole numbers")
        self.frozen = frozen
        self.support = frozen.support()
        if np.ndim(self.support[0]) or np.isnan(self.support).any():
            raise ValueError(f"{self} has invalid parameters, or more than one value of each")
        self.bounded = bool(np.isfinite(self.support).all())
        self.normal = frozen.dist.name == "norm"
        tail = stats.norm.cdf(-REACH)
        super().__init__(frozen.ppf(tail), frozen.isf(tail))

    def _scipy(self, method: str, values: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            result = getattr(self.frozen, method)(values.detach().cpu().numpy())
        return torch.as_tensor(result, dtype=values.dtype, device=values.device)

    def _quantile(self, z: Tensor) -> Tensor:
        tail, x = ndtr(-z.abs().double()), torch.empty_like(z, dtype=torch.float64)
        x[z <= 0], x[z > 0] = self._scipy("ppf", tail[z <= 0]), self._scipy("isf", tail[z > 0])
        return x.to(z.dtype)

    def to_unit(self, x: Tensor) -> Tensor:
        if self.bounded or self.normal:
            return super().to_unit(x)
        below, above = self._scipy("cdf", x), self._scipy("sf", x)
        z = torch.where(below < above, ndtri(below), -ndtri(above)).clamp(-2 * REACH, 2 * REACH)
        if x.requires_grad:  # dz/dx = f(x) / φ(z)
            slope = (self._scipy("logpdf", x) + z * z / 2).exp() * math.sqrt(2 * math.pi)
            z = z + slope.nan_to_num(0.0, 0.0) * (x - x.detach())
        return 0.5 + z / (2 * REACH)

    def from_unit(self, u: Tensor) -> Tensor:
        if self.bounded or self.normal:
            return super().from_unit(u)
        return self._quantile((2 * u - 1) * REACH)

    def unit_from_normal(self, z: Tensor) -> Tensor:
        u = self.to_unit(self._quantile(z)) if self.bounded else 0.5 + z / (2 * REACH)
        return u.clamp(0, 1)

    def log_density(self, u: Tensor) -> Tensor:
        if self.bounded:  # its ends may have a density of 0 or of infinity
            return self._scipy("logpdf", self.from_unit(u.clamp(1e-3, 1 - 1e-3)))
        return -((2 * u - 1) * REACH).square() / 2

    def contains(self, x: Tensor) -> Tensor:
        inside = (x >= float(self.support[0])) & (x <= float(self.support[1]))
        return inside | super().contains(x)

    def _parameters(self) -> dict[str, Any]:
        names = [*(self.frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, self.frozen.args, strict=False)) | self.frozen.kwds
        return {name: ({"loc": 0, "scale": 1} | given)[name] for name in names}

    def describe(self) -> dict[str, Any]:
        name = self.frozen.dist.name
        if type(getattr(stats, name, None)) is not type(self.frozen.dist):
            raise ValueError(f"only the named scipy.stats distributions can be stored; got {self}")
        parameters = {key: float(value) for key, value in self._parameters().items()}
        return {"kind": self.kind, "name": name, "parameters": parameters}

    def __str__(self) -> str:
        parameters = ", ".join(f"{key}={value}" for key, value in self._parameters().items())
        return f"{self.frozen.dist.name}({parameters})"


def as_input(value: Any) -> Range:
    """The input that one value of a `bounds` mapping stands for."""
    if isinstance(value, Range):
        return value
    if hasattr(value, "dist") and hasattr(value, "ppf"):
        return Distribution(value)
    try:
        low, high = value
    except (TypeError, ValueError):
        raise ValueError(
            "expected (low, high), Log(low, high), Integer(low, high) or a frozen scipy.stats "
            f"distribution such as norm(0, 1); got {value!r}"
        ) from None
    return Range(low, high)


def from_description(description: dict[str, Any]) -> Range:
    if description["kind"] != Distribution.kind:
        kind = {kind.kind: kind for kind in (Range, Log, Integer)}[description["kind"]]
        return kind(description["low"], description["high"])
    name, parameters = description["name"], description["parameters"]
    family = getattr(stats, str(name), None)
    if not isinstance(family, stats.rv_continuous):
        names = (key for key in dir(stats) if isinstance(getattr(stats, key), stats.rv_continuous))
        raise unknown("distribution", name, names)
    takes = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    for key in parameters.keys() - set(takes):
        raise unknown(f"parameter of {name}", key, takes)
    for key in set(takes[:-2]) - parameters.keys():
        raise ValueError(f"{name} needs the parameter {key!r}")
    return Distribution(family(**{key: finite_number(key, x) for key, x in parameters.items()}))


def from_table(value: Any) -> Range:
    """The input that one entry under `[inputs]` in a study file stands for."""
    if isinstance(value, list) and len(value) == 2:
        return Range(*value)
    if not isinstance(value, dict):
        raise ValueError(f"expected [low, high] or a table; got {value!r}")
    rest = dict(value)
    if (family := rest.pop("distribution", None)) is not None:
        return from_description({"kind": "distribution", "name": family, "parameters": rest})
    for key in rest:
        if key not in (keys := ["low", "high", "type", "distribution"]):
            raise unknown("key", key, keys)
    if (kind := rest.get("type", "range")) not in (kinds := ["range", "log", "integer"]):
        raise unknown("type", kind, kinds)
    return from_description({"kind": kind, "low": rest.get("low"), "high": rest.get("high")})


Input = Range
