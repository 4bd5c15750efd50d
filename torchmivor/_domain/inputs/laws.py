"""Continuous distributions as plain data: SciPy's families, and those that are made from them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from torchmivor._domain.inputs.kinds import Array
from torchmivor._domain.inputs.tabulation import Nodes
from torchmivor._support.checks import finite_number, unknown

MAX_BINS = 10_000


@dataclass(frozen=True)
class Family:
    """A named SciPy distribution, continuous or discrete, with all its parameters."""

    name: str
    parameters: dict[str, Any]

    @classmethod
    def checked(cls, name: Any, given: Mapping[str, Any]) -> "Family":
        kinds = stats.rv_continuous | stats.rv_discrete
        family = getattr(stats, str(name), None)
        if not isinstance(family, kinds):
            names = (key for key in dir(stats) if isinstance(getattr(stats, key), kinds))
            raise unknown("distribution", name, names)
        defaults = parameter_defaults(family)
        for key in given.keys() - defaults.keys():
            raise unknown(f"parameter of {name}", key, defaults)
        parameters = {}
        for key, value in (defaults | dict(given)).items():
            if value is None:
                raise ValueError(f"{name} needs the parameter {key!r}")
            parameters[key] = (
                [finite_number(key, entry) for entry in value]
                if np.ndim(value)
                else bound(key, value)
            )
        law = cls(name, parameters)
        require_valid(law.frozen, str(law))
        return law

    @cached_property
    def frozen(self) -> Any:
        return getattr(stats, self.name)(**self.parameters)

    def support(self) -> tuple[float, float]:
        low, high = self.frozen.support()
        return float(low), float(high)

    def cdf(self, x: Any) -> Array:
        return self.frozen.cdf(x)

    def sf(self, x: Any) -> Array:
        return self.frozen.sf(x)

    def ppf(self, share: Array) -> Array:
        return self.frozen.ppf(share)

    def describe(self) -> dict[str, Any]:
        parameters = {key: _stored(value) for key, value in self.parameters.items()}
        return {"kind": "distribution", "name": self.name, "parameters": parameters}

    def __str__(self) -> str:
        words = (f"{k}={v if np.ndim(v) else f'{v:.12g}'}" for k, v in self.parameters.items())
        return f"{self.name}({', '.join(words)})"


@dataclass(frozen=True)
class Truncated:
    parent: Family
    low: float
    high: float

    def __post_init__(self) -> None:
        if not self.low < self.high:
            raise ValueError(f"low must be below high; got ({self.low:g}, {self.high:g})")
        if not self._kept > 1e-100:
            raise ValueError(f"no probability is left from {self.low:g} to {self.high:g}")

    @cached_property
    def _kept(self) -> float:
        return float(self._between(self.low, self.high))

    def _between(self, low: Any, high: Any) -> Array:
        parent = self.parent
        with np.errstate(all="ignore"):
            below, above = parent.cdf(low), parent.sf(low)
            return np.where(below < above, parent.cdf(high) - below, above - parent.sf(high))

    def support(self) -> tuple[float, float]:
        low, high = self.parent.support()
        return max(low, self.low), min(high, self.high)

    def cdf(self, x: Any) -> Array:
        return (self._between(self.low, x) / self._kept).clip(0, 1)

    def sf(self, x: Any) -> Array:
        return (self._between(x, self.high) / self._kept).clip(0, 1)

    def ppf(self, share: Array) -> Array:
        if (below := self.parent.cdf(self.low)) < 0.5:
            return self.parent.ppf(below + share * self._kept)
        return self.parent.frozen.isf(self.parent.sf(self.low) - share * self._kept)

    def describe(self) -> dict[str, Any]:
        ends = {"low": _stored(self.low), "high": _stored(self.high)}
        return {"kind": "truncated", "parent": self.parent.describe()} | ends

    def __str__(self) -> str:
        return f"{self.parent}{cut_text(self.low, self.high)}"


@dataclass(frozen=True)
class Mixture:
    components: tuple["Family | Truncated | Histogram", ...]
    weights: tuple[float, ...]

    def __post_init__(self) -> None:
        _require_weights(self.weights, len(self.components), "components")

    @property
    def breaks(self) -> Array:
        shares = np.array([1e-9, 0.5, 1 - 1e-9])
        marks = [[*c.support(), *c.ppf(shares), *getattr(c, "breaks", ())] for c in self.components]
        return np.concatenate(marks)

    def support(self) -> tuple[float, float]:
        pairs = zip(self.components, self.weights, strict=True)
        lows, highs = zip(*(part.support() for part, weight in pairs if weight), strict=True)
        return min(lows), max(highs)

    def cdf(self, x: Any) -> Array:
        return np.average([part.cdf(x) for part in self.components], 0, self.weights)

    def sf(self, x: Any) -> Array:
        return np.average([part.sf(x) for part in self.components], 0, self.weights)

    def ppf(self, share: Array) -> Array:
        """Roughly: the quantiles of the heaviest component."""
        return self.components[int(np.argmax(self.weights))].ppf(share)

    def describe(self) -> dict[str, Any]:
        components = [part.describe() for part in self.components]
        return {"kind": "mixture", "components": components, "weights": list(self.weights)}

    def __str__(self) -> str:
        pairs, total = zip(self.components, self.weights, strict=True), sum(self.weights)
        return "a mixture of " + " and ".join(f"{100 * w / total:.3g} % {c}" for c, w in pairs)


@dataclass(frozen=True)
class Histogram:
    """`weights` are the bins' counts, not their heights."""

    edges: tuple[float, ...]
    weights: tuple[float, ...]

    def __post_init__(self) -> None:
        if not 2 <= len(self.edges) <= MAX_BINS + 1:
            raise ValueError(f"a histogram has 1 to {MAX_BINS:,} bins; got {len(self.edges) - 1:,}")
        if not (np.diff(self.edges) > 0).all():
            raise ValueError("a histogram's edges must rise")
        _require_weights(self.weights, len(self.edges) - 1, "bins")

    @property
    def breaks(self) -> Array:
        return np.array(self.edges)

    def support(self) -> tuple[float, float]:
        filled = np.flatnonzero(self.weights)
        return self.edges[filled[0]], self.edges[filled[-1] + 1]

    def cdf(self, x: Any) -> Array:
        return np.interp(x, self.edges, _running_share(self.weights))

    def sf(self, x: Any) -> Array:
        return np.interp(x, self.edges, _running_share(self.weights[::-1])[::-1])

    def ppf(self, share: Array) -> Array:
        return np.interp(share, _running_share(self.weights), self.edges)

    def describe(self) -> dict[str, Any]:
        return {"kind": "histogram", "edges": list(self.edges), "weights": list(self.weights)}

    def __str__(self) -> str:
        low, high = self.support()
        return f"a histogram of {len(self.weights)} bins from {low:.12g} to {high:.12g}"


@dataclass(frozen=True)
class Tabulated:
    """A distribution that has no name to be stored under, such as a class of the user's own."""

    nodes: Nodes

    def support(self) -> tuple[float, float]:
        return self.nodes.support

    def describe(self) -> dict[str, Any]:
        support = [_stored(end) for end in self.support()]
        return {"kind": "table"} | asdict(self.nodes) | {"support": support}

    def __str__(self) -> str:
        return "a tabulated distribution from {:.12g} to {:.12g}".format(*self.support())


Law = Family | Truncated | Mixture | Histogram | Tabulated


def law_from_description(stored: Mapping[str, Any]) -> Any:
    match stored["kind"]:
        case "distribution":
            return Family.checked(stored["name"], stored["parameters"])
        case "truncated":
            ends = float(stored["low"]), float(stored["high"])
            return Truncated(law_from_description(stored["parent"]), *ends)
        case "mixture":
            components = tuple(map(law_from_description, stored["components"]))
            return Mixture(components, tuple(stored["weights"]))
        case "histogram":
            return Histogram(tuple(stored["edges"]), tuple(stored["weights"]))
        case "table":
            low, high = map(float, stored["support"])
            fields = (stored[key] for key in ("centre", "scale", "w", "z"))
            return Tabulated(Nodes((low, high), *fields))
    raise ValueError(f"an input of the kind {stored['kind']!r} needs a newer torchmivor")


def parameter_defaults(family: Any) -> dict[str, Any]:
    """A SciPy family's parameters in order. Its shapes have None."""
    shapes = dict.fromkeys((family.shapes or "").replace(",", " ").split())
    return shapes | {"loc": 0} | ({"scale": 1} if isinstance(family, stats.rv_continuous) else {})


def require_valid(distribution: Any, text: str) -> None:
    with np.errstate(all="ignore"):
        support = distribution.support()
    if np.ndim(support[0]) or np.isnan(support).any():
        raise ValueError(f"{text} has invalid parameters, or more than one value of each")


def bound(name: str, value: Any) -> float:
    """A number that may be infinite."""
    infinite = not np.ndim(value) and value in ("inf", "-inf", math.inf, -math.inf)
    return float(value) if infinite else finite_number(name, value)


def cut_text(low: float, high: float) -> str:
    ends = (("at least", low), ("at most", high))
    return "".join(f", {words} {end:.12g}" for words, end in ends if math.isfinite(end))


def _stored(value: Any) -> Any:
    """JSON has no infinity."""
    return str(value) if value in (math.inf, -math.inf) else value


def _running_share(weights: Sequence[float]) -> Array:
    running = np.cumsum([0.0, *weights])
    return running / running[-1]


def _require_weights(weights: Sequence[float], count: int, of: str) -> None:
    if len(weights) != count:
        raise ValueError(f"there are {count} {of}, but {len(weights)} weights")
    if not (all(weight >= 0 for weight in weights) and 0 < sum(weights) < math.inf):
        raise ValueError("weights must be finite, at least 0 and not all 0")
