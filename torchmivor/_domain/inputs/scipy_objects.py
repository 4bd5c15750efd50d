"""From the objects of `scipy.stats`, old style and new, to inputs that can be stored as data."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special, stats

from torchmivor._domain.inputs.choices import MAX_LEVELS, Choice
from torchmivor._domain.inputs.distributions import Continuous, Counted, likely_values
from torchmivor._domain.inputs.kinds import Input, Integer
from torchmivor._domain.inputs.laws import (
    Family,
    Histogram,
    Mixture,
    Tabulated,
    Truncated,
    parameter_defaults,
    require_valid,
)
from torchmivor._domain.inputs.tabulation import tabulate

_UNFROZEN = stats.rv_continuous | stats.rv_discrete
_ONE_VARIABLE = (
    "a distribution must come from scipy.stats and be of one variable; "
    "to join several inputs, use correlation"
)


def is_distribution(value: Any) -> bool:
    return hasattr(value, "cdf") or isinstance(value, stats.gaussian_kde)


def from_scipy(value: Any) -> Input:
    if isinstance(value, type) or (isinstance(value, _UNFROZEN) and _is_named(value)):
        raise ValueError("a distribution must be frozen, with its parameters: norm(0, 1), not norm")
    if isinstance(value, stats.gaussian_kde):
        return _from_kernel_density(value)
    if hasattr(getattr(value, "cdf", None), "quantiles"):  # what `ecdf` returns
        return _from_steps(value.cdf.quantiles, value.cdf.probabilities)
    if isinstance(value, _UNFROZEN):
        if value.shapes:
            raise ValueError(f"the distribution must be frozen with its parameters, {value.shapes}")
        value = value()
    if isinstance(getattr(value, "dist", None), _UNFROZEN):
        return _from_old_style(value)
    if not all(hasattr(value, method) for method in ("icdf", "ccdf", "median")):
        raise ValueError(f"{_ONE_VARIABLE}; got {value!r:.200}")
    require_valid(value, str(value))
    if (law := _recognised(value)) is not None:
        return from_law(law)
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(value).__mro__):
        return _as_choice(*likely_values(value, str(value)))
    methods = {"support": value.support, "cdf": value.cdf, "sf": value.ccdf, "ppf": value.icdf}
    return _tabulated(SimpleNamespace(**methods))


def from_law(law: Any) -> Input:
    if not is_discrete(law):
        return Continuous(law)
    low, high = law.support()
    if law.name == "randint" and high - low >= MAX_LEVELS:
        return Integer(low, high)
    return Counted(law)


def is_discrete(law: Any) -> bool:
    return isinstance(law, Family) and isinstance(law.frozen.dist, stats.rv_discrete)


def _is_named(family: Any) -> bool:
    named: Any = getattr(stats, str(family.name), None)
    # A family of the user's own may borrow a name, or narrow a known class's support.
    return type(named) is type(family) and (named.a, named.b) == (family.a, family.b)


def _from_old_style(frozen: Any) -> Input:
    family, defaults = frozen.dist, parameter_defaults(frozen.dist)
    parameters = defaults | dict(zip(defaults, frozen.args, strict=False)) | frozen.kwds
    if _is_named(family):
        return from_law(Family.checked(family.name, parameters))
    require_valid(frozen, "the distribution")
    if isinstance(family, stats.rv_discrete):
        if hasattr(family, "xk"):
            return _as_choice(family.xk + parameters["loc"], family.pk)
        return _as_choice(*likely_values(frozen, "the distribution"))
    if type(family) is stats.rv_histogram:
        with contextlib.suppress(AttributeError):  # SciPy does not promise to keep `_hbins`
            edges = family._hbins * parameters["scale"] + parameters["loc"]
            shares = family.pdf((family._hbins[:-1] + family._hbins[1:]) / 2) * np.diff(edges)
            return Continuous(Histogram(tuple(map(float, edges)), _rounded(shares / shares.sum())))
    return _tabulated(frozen)


def _from_kernel_density(density: Any) -> Input:
    if density.d != 1:
        raise ValueError(f"{_ONE_VARIABLE}; got a kernel density of {density.d}")
    data, width = density.dataset[0], math.sqrt(density.covariance[0, 0])

    def tail(side: int, x: Any) -> Any:
        return np.array([density.weights @ special.ndtr(side * (at - data) / width) for at in x])

    return _tabulated(
        SimpleNamespace(
            support=lambda: (-math.inf, math.inf),
            cdf=functools.partial(tail, 1),
            sf=functools.partial(tail, -1),
            ppf=lambda share: np.quantile(data, share) + width * special.ndtri(share),
            breaks=np.array([data.min(), data.max()]),
        )
    )


def _from_steps(values: Any, shares_below: Any) -> Choice:
    if shares_below[-1] < 1 - 1e-9:
        raise ValueError("its largest value is censored, so its upper tail is unknown")
    return _as_choice(values, np.diff(shares_below, prepend=0))


def _as_choice(values: Any, shares: Any) -> Choice:
    whole = (values == np.round(values)).all()
    return Choice(values.astype(np.int64) if whole else values, _rounded(shares))


def _tabulated(distribution: Any) -> Input:
    nodes = tabulate(distribution)
    return Continuous(Tabulated(dataclasses.replace(nodes, z=np.round(nodes.z, 9).tolist())))


def _rounded(values: Any) -> tuple[float, ...]:
    """Without the last digits, which may differ on the machine that resumes the study."""
    return tuple(float(f"{value:.12g}") for value in values)


def _recognised(variable: Any) -> Any:
    """A new-style distribution in terms of named families, or None.

    SciPy has no public way to take one apart. So the result is checked against the original, which
    is tabulated instead if anything is amiss.
    """
    try:
        law = _taken_apart(variable)
        x = law.ppf(np.array([0.001, 0.3, 0.7, 0.999]))
        ends = np.allclose(law.support(), variable.support(), rtol=1e-12, atol=0)
        return law if ends and np.allclose(law.cdf(x), variable.cdf(x), rtol=1e-6) else None
    except (AttributeError, KeyError, TypeError, ValueError):
        return None


def _taken_apart(variable: Any) -> Any:
    match type(variable).__name__:
        case "Mixture":
            components = tuple(map(_taken_apart, variable.components))
            return Mixture(components, tuple(variable.weights.tolist()))
        case "Normal" | "StandardNormal":
            return Family.checked("norm", {"loc": variable.mu, "scale": variable.sigma})
        case "Uniform":
            return Family.checked("uniform", {"loc": variable.a, "scale": variable.b - variable.a})
        case "Logistic":
            return Family.checked("logistic", {})
        case "Binomial":
            return Family.checked("binom", {"n": variable.n, "p": variable.p})
        case "TruncatedDistribution":
            return Truncated(_taken_apart(variable._dist), float(variable.lb), float(variable.ub))
        case "ShiftedScaledDistribution":
            inner, scale = _taken_apart(variable._dist), variable.scale
            loc = variable.loc + scale * inner.parameters["loc"]
            moved = {"loc": loc, "scale": abs(scale) * inner.parameters["scale"]}
            return Family.checked(inner.name, inner.parameters | moved)
        case "MonotonicTransformedDistribution":  # of which exp of a normal has a name
            normal = _taken_apart(variable._dist).parameters
            [median] = _rounded([math.exp(min(normal["loc"], 700))])
            return Family.checked("lognorm", {"s": normal["scale"], "scale": median})
    # `make_distribution` borrows the methods of the family that it is given.
    members: Mapping[str, Any] = vars(type(variable))
    for member in members.values():
        family = getattr(member, "__self__", None)
        if isinstance(family, _UNFROZEN) and _is_named(family):
            return Family.checked(family.name, variable._original_parameters)
    raise TypeError("it is not made of named families")
