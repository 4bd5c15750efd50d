"""Correlation between inputs, as the correlation of their normal scores: a Gaussian copula."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from scipy import optimize
from scipy.stats import qmc
from torch import Tensor

from torchmivor._domain.inputs import Array, Input
from torchmivor._domain.labels import as_float64, is_frame, is_series
from torchmivor._domain.normal import REACH, level_scores, score_of, share_below, share_between
from torchmivor._support.checks import finite_number, unknown

KINDS = ("pearson", "spearman", "copula")
Pairs = dict[tuple[str, str], float]

# A continuous input is taken as this many steps. A discrete one's series converges slowly.
_STEPS, _MOST_TERMS = 8192, 2000
_LEAST_EIGENVALUE = 1e-10


def read_pairs(given: Any, inputs: Mapping[str, Input]) -> Pairs:
    """The correlations that are not 0, with pairs and their names in the order of the columns."""
    order = {name: i for i, name in enumerate(inputs)}
    pairs: Pairs = {}
    for a, b, value in _triples(given, inputs):
        for name in (a, b):
            if not isinstance(name, str) or name not in inputs:
                raise unknown("input in correlation", name, inputs)
        where = f"the correlation of {a!r} and {b!r}"
        value, pair = finite_number(where, value), (a, b) if order[a] < order[b] else (b, a)
        if a == b:
            if abs(value - 1) > 1e-9:
                raise ValueError(f"{where} can only be 1; got {value}")
            continue
        if not -1 < value < 1:
            hint = "; compute one from the other in the simulator" if abs(value) == 1 else ""
            raise ValueError(f"{where} must be between -1 and 1, both excluded; got {value}{hint}")
        if abs(pairs.setdefault(pair, value) - value) > 1e-9:
            raise ValueError(f"{where} is given twice, as {pairs[pair]} and as {value}")
        for name in pair if value else ():
            if inputs[name].constant or inputs[name].names:
                why = "is a constant" if inputs[name].constant else "has names, which have no order"
                raise ValueError(f"{where} has no meaning: {name!r} {why}")
    return {
        p: pairs[p] for p in sorted(pairs, key=lambda p: (order[p[0]], order[p[1]])) if pairs[p]
    }


def _triples(given: Any, inputs: Mapping[str, Input]) -> Iterable[tuple[Any, Any, Any]]:
    if given is None:
        return []
    if isinstance(given, Mapping) or is_series(given):
        if all(isinstance(pair, tuple) and len(pair) == 2 for pair, _ in given.items()):
            return [(a, b, value) for (a, b), value in given.items()]
    elif is_frame(given) and any(isinstance(label, str) for label in given.columns):
        counted = list(given.index) == list(range(len(given.columns)))
        rows = given.columns if counted else given.index
        return _entries(as_float64("correlation", given), list(rows), list(given.columns))
    elif isinstance(given, list | tuple) and all(map(_is_triple, given)):
        return given
    elif not isinstance(given, str) and np.asarray(given, dtype=object).ndim == 2:
        matrix, names = as_float64("correlation", given), list(inputs)
        if len(matrix) != len(names):
            names = [name for name in names if not inputs[name].constant]
        if matrix.shape == (len(names), len(names)):
            return _entries(matrix, names, names)
    raise ValueError(
        "correlation must be pairs such as {('a', 'b'): 0.5} or [['a', 'b', 0.5]], or a matrix "
        f"with a row for each input; got {given!r:.200}"
    )


def _is_triple(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 3 and isinstance(entry[0], str)


def _entries(matrix: Tensor, rows: list[Any], columns: list[Any]) -> list[tuple[Any, Any, Any]]:
    lines = zip(rows, matrix.tolist(), strict=True)
    return [(a, b, value) for a, line in lines for b, value in zip(columns, line, strict=True)]


def copula_matrix(pairs: Pairs, kind: str, inputs: Mapping[str, Input]) -> Tensor | None:
    """The correlation matrix of the scores of the inputs that vary; None if it is the identity."""
    if not pairs:
        return None
    names = [name for name, axis in inputs.items() if not axis.constant]
    stated, matrix = np.eye(len(names)), np.eye(len(names))
    series: dict[str, Array] = {}
    for (a, b), value in pairs.items():
        i, j = names.index(a), names.index(b)
        stated[i, j] = stated[j, i] = value
        if kind == "spearman" and not (inputs[a].levels or inputs[b].levels):
            value = 2 * math.sin(math.pi * value / 6)
        elif kind != "copula":
            for name in {a, b} - series.keys():
                series[name] = _hermite_series(name, inputs[name], ranks=kind == "spearman")
            value = _solve(series[a], series[b], value, f"a {kind} correlation of {a!r} and {b!r}")
        matrix[i, j] = matrix[j, i] = value
    if not _is_definite(matrix):
        converted = f" once its {kind} values are converted to a Gaussian copula's"
        raise ValueError(
            f"the correlation matrix is not positive definite{converted * _is_definite(stated)}: "
            f"the values among {', '.join(repr(names[i]) for i in _culprits(matrix))} cannot all "
            "hold at once. A pair that is not listed counts as 0"
        )
    return torch.from_numpy(matrix)


def _hermite_series(name: str, axis: Input, *, ranks: bool) -> Array:
    """The coefficients of the standardised input, as a function of its score, in Hermite terms.

    By Mehler's formula, two inputs whose scores have correlation r then have Σ aₖ bₖ rᵏ. That is
    Nataf's double integral, with one series for each input rather than one integral for each pair.
    """
    if axis.levels and axis.levels <= _STEPS:
        values, shares = map(torch.from_numpy, axis.listing())
        cuts, scores = level_scores(shares)
    else:
        edges = torch.from_numpy(np.linspace(-REACH, REACH, _STEPS + 1))
        cuts, scores = edges[1:-1], (edges[:-1] + edges[1:]) / 2
        values, shares = (
            axis.from_unit(axis.unit_from_normal(scores)),
            share_between(edges[:-1], edges[1:]),
        )
    if ranks:
        values = share_below(scores)
    values = values - shares @ values
    values = values / values.abs().max()
    spread = shares * values.square()
    if not axis.levels and spread[scores.abs() > REACH - 1].sum() > 0.1 * spread.sum():
        raise ValueError(
            f"the tails of {name!r} are too heavy for a Pearson correlation, which needs a "
            "variance; use correlation_kind='spearman'"
        )
    # For a step of height Δ at z, term k is Δ φ(z) hₖ₋₁(z) / √k.
    z, rises = cuts.numpy(), (values.diff() / spread.sum().sqrt()).numpy()
    before, term = np.zeros_like(z), rises * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    series: list[float] = []
    missing = 1.0
    while missing > 1e-6 and len(series) < _MOST_TERMS:
        k = len(series) + 1
        series.append(term.sum() / math.sqrt(k))
        missing -= series[-1] ** 2
        before, term = term, (z * term - math.sqrt(k - 1) * before) / math.sqrt(k)
    return np.array(series) / (math.sqrt(1 - missing) if missing <= 1e-6 else 1.0)


def _solve(first: Array, second: Array, wanted: float, what: str) -> float:
    terms = min(len(first), len(second))
    products, powers = first[:terms] * second[:terms], np.arange(1, terms + 1)

    def reached(r: float) -> float:
        return float(products @ r**powers)

    if not reached(-1.0) < wanted < reached(1.0):
        raise ValueError(
            f"{what} cannot be {wanted:g}: with their distributions it lies between "
            f"{reached(-1.0):.3f} and {reached(1.0):.3f}"
        )
    return float(optimize.brentq(lambda r: reached(r) - wanted, -1.0, 1.0))


def _is_definite(matrix: Array) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] > _LEAST_EIGENVALUE)


def _culprits(matrix: Array) -> list[int]:
    """Rows that are not definite together, but would be without any one of them."""
    rows = list(range(len(matrix)))
    for candidate in range(len(matrix)):
        rest = [i for i in rows if i != candidate]
        if not _is_definite(matrix[np.ix_(rest, rest)]):
            rows = rest
    return rows


def cell_shares(matrix: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The probability of each box of correlated scores, one box a row, by Genz's method."""
    count, width = lower.shape
    factor = torch.linalg.cholesky(matrix)
    size = 2 ** min(max(22 - count.bit_length(), 6), 13)  # about 4 million points in all
    sobol = qmc.Sobol(width - 1, scramble=False).random(size) + 0.5 / size
    draws, shares = torch.from_numpy(sobol), []
    rows = max(1, 2**17 // size)
    for low, high in zip(lower.split(rows), upper.split(rows), strict=True):
        share, centres = low.new_ones(len(low), size), low.new_zeros(len(low), size, width)
        for i in range(width):
            a, b = ((end[:, i, None] - centres[..., i]) / factor[i, i] for end in (low, high))
            inside = share_between(a, b)
            share = share * inside
            if i < width - 1:
                below = share_below(a) + draws[:, i] * inside
                z = score_of(below, share_below(-b) + (1 - draws[:, i]) * inside)
                centres = centres + z[..., None] * factor[:, i]
        shares.append(share.mean(1))
    return torch.cat(shares)
