"""Inputs that follow a distribution."""

import math
from typing import Any

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from torchmivor._domain.inputs.axes import Axis, Even, Scored, Shaped
from torchmivor._domain.inputs.batches import row
from torchmivor._domain.inputs.choices import MAX_LEVELS, Discrete
from torchmivor._domain.inputs.kinds import Array, Input
from torchmivor._domain.inputs.laws import Family, Law, Truncated, bound, cut_text
from torchmivor._domain.inputs.placement import axis_of
from torchmivor._domain.normal import REACH
from torchmivor._support.checks import finite_number, positive_number, unknown

BY_MOMENTS = ("normal", "lognormal", "gumbel", "weibull", "gamma", "uniform")


class Continuous(Input):
    def __init__(self, law: Law) -> None:
        self.law, self._support = law, law.support()
        try:
            self._axis = axis_of(law)
        except ValueError as error:
            raise ValueError(f"{self}: {error}") from None
        self.low, self.high = self.from_unit(row([0.0, 1.0]))[0].tolist()

    @property
    def axis(self) -> Axis:
        return self._axis

    @property
    def uniform(self) -> bool:
        return isinstance(self.axis, Even)

    @property
    def limits(self) -> tuple[float, float]:
        (low, high), (first, last) = super().limits, self._support
        # Slack in proportion to a range of many decades would swallow the lowest of them.
        if self.low > 0:
            low = max(low, self.low * (1 - 1e-5))
        return min(low, first), max(high, last)

    @property
    def extent(self) -> tuple[float, float]:
        if isinstance(self.axis, Scored):
            if isinstance(self.law, Truncated) and self.axis.of_parent:
                return self.law.parent.support()
            return super().extent if self.axis.linear else self.limits
        even = self.axis.even if isinstance(self.axis, Shaped) else self.axis
        return (math.ulp(0.0), math.inf) if isinstance(even, Even) and even.log else super().extent

    def describe(self) -> dict[str, Any]:
        return self.law.describe()

    def __str__(self) -> str:
        return str(self.law)


class Distribution(Continuous):
    """An input as a data sheet gives it: by the mean and the spread of the input itself.

    Args:
        name: `"normal"`, `"lognormal"`, `"gumbel"` (of maxima), `"weibull"` (of minima, from 0),
            `"gamma"` or `"uniform"`.
        mean: The mean.
        std: The standard deviation.
        cov: The coefficient of variation, std / |mean|, in place of `std`.
        low: Cut off what is below this. The mean and the spread are those before the cut.
        high: Cut off what is above this.

    Example:
        >>> print(Distribution("lognormal", mean=10, cov=0.2, high=15))
        lognormal, mean 10, std 2, at most 15
    """

    def __init__(
        self,
        name: str,
        *,
        mean: float,
        std: float | None = None,
        cov: float | None = None,
        low: float | None = None,
        high: float | None = None,
    ) -> None:
        if not isinstance(name, str) or name.lower() not in BY_MOMENTS:
            raise unknown("distribution", name, BY_MOMENTS)
        self.name, self.mean = name.lower(), finite_number("mean", mean)
        if (std is None) == (cov is None):
            raise ValueError(f"a {self.name} distribution needs either std or cov, and not both")
        if self.mean <= 0 and self.name in ("lognormal", "weibull", "gamma"):
            raise ValueError(f"a {self.name} distribution needs a mean above 0; got {mean!r}")
        if cov is not None:
            if self.mean == 0:
                raise ValueError("cov is a share of the mean, which is 0; give std instead")
            # Rounded, so that it is stored as the std that a person would write.
            std = float(f"{positive_number('cov', cov) * abs(self.mean):.15g}")
        self.std = positive_number("std", std)
        self._cut = (
            -math.inf if low is None else bound("low", low),
            math.inf if high is None else bound("high", high),
        )
        law = _family(self.name, self.mean, self.std)
        super().__init__(law if self._cut == (-math.inf, math.inf) else Truncated(law, *self._cut))

    def _arguments(self) -> dict[str, float]:
        ends = zip(("low", "high"), self._cut, strict=True)
        return {"mean": self.mean, "std": self.std} | {k: x for k, x in ends if math.isfinite(x)}

    def describe(self) -> dict[str, Any]:
        return {"kind": "moments", "name": self.name} | self._arguments()

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self._arguments().items())
        return f"Distribution({self.name!r}, {arguments})"

    def __str__(self) -> str:
        return f"{self.name}, mean {self.mean:.12g}, std {self.std:.12g}{cut_text(*self._cut)}"


def _family(name: str, mean: float, std: float) -> Family:
    """The SciPy distribution that has these moments."""
    if name == "normal":
        return Family.checked("norm", {"loc": mean, "scale": std})
    if name == "uniform":
        half = math.sqrt(3) * std
        return Family.checked("uniform", {"loc": mean - half, "scale": 2 * half})
    if name == "gumbel":
        scale = std * math.sqrt(6) / math.pi
        return Family.checked("gumbel_r", {"loc": mean - np.euler_gamma * scale, "scale": scale})
    cov = std / mean
    if not 1e-6 <= cov <= 1e3:
        raise ValueError(f"a {name} distribution needs std / mean from 1e-6 to 1000; got {cov:g}")
    if name == "gamma":
        return Family.checked("gamma", {"a": cov**-2, "scale": std * cov})
    spread = math.log1p(cov**2)
    if name == "lognormal":
        median = mean * math.exp(-spread / 2)
        return Family.checked("lognorm", {"s": math.sqrt(spread), "scale": median})

    def excess(power: float) -> float:  # 1 + cov² = Γ(1 + 2/k) / Γ(1 + 1/k)², and power = 1/k
        return float(special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power)) - spread

    power = optimize.brentq(excess, 1e-7, 50, xtol=1e-300)
    return Family.checked("weibull_min", {"c": 1 / power, "scale": mean / math.gamma(1 + power)})


class Counted(Discrete):
    """A named discrete SciPy distribution. Its far tails are accepted, but never run."""

    def __init__(self, law: Family) -> None:
        self.law = law
        super().__init__(*likely_values(law.frozen, str(law)))

    def _spacing(self) -> Array:
        """Linear, unless a long tail would squeeze the likely values together."""
        values = self._values
        if self._shares.max() * len(values) <= 12:
            return values
        low, median, high = values[np.searchsorted(self._shares.cumsum(), [0.25, 0.5, 0.75])]
        return np.arcsinh((values - median) / max(1.0, (high - low) / 2))

    @property
    def whole(self) -> bool:
        return self.low.is_integer()

    @property
    def limits(self) -> tuple[float, float]:
        return self.law.support()

    def exact(self, x: Tensor) -> Tensor:
        nearest = (x - self.low).round() + self.low
        return torch.where((x - nearest).abs() <= (0 if self.whole else 1e-5), nearest, math.nan)

    def describe(self) -> dict[str, Any]:
        return self.law.describe()

    def __str__(self) -> str:
        return f"the values of {self.law}"


def likely_values(distribution: Any, text: str) -> tuple[Array, Array]:
    """The values of a distribution on whole steps, and their shares, but for the far tails."""
    tail, (low, high) = special.ndtr(-REACH), distribution.support()
    median, radius, total = float(distribution.median()), 8, -math.inf
    while True:
        first, last = max(-radius, low - median), min(radius, high - median)
        if not last - first < 2 * MAX_LEVELS:
            break
        values = median + np.arange(round(first), round(last) + 1, dtype=float)
        shares = np.nan_to_num(distribution.pmf(values))
        if shares.sum() > 1 - 1e-5 and shares.sum() - total < tail:
            kept = (shares.cumsum() > tail) & (shares[::-1].cumsum()[::-1] > tail)
            if kept.sum() > MAX_LEVELS:
                break
            return values[kept], shares[kept]
        if radius > 4 * MAX_LEVELS:
            raise ValueError(f"the probabilities of {text} sum to {shares.sum():g}, not 1")
        radius, total = 2 * radius, shares.sum()
    raise ValueError(
        f"{text} spreads over more than {MAX_LEVELS:,} values; use a continuous distribution"
    )
