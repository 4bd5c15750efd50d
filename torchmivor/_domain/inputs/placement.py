"""Gives a continuous distribution an axis on which both its bulk and its tails are resolved."""

import dataclasses
import functools
import json
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchmivor._domain.inputs.axes import Axis, Even, Scored, Shaped
from torchmivor._domain.inputs.batches import row
from torchmivor._domain.inputs.curves import Curve, Formula
from torchmivor._domain.inputs.laws import (
    Family,
    Law,
    Mixture,
    Tabulated,
    Truncated,
    law_from_description,
)
from torchmivor._domain.inputs.tabulation import tabulate
from torchmivor._domain.normal import REACH, share_between

# An even axis serves while the density along it stays below this. A normal's peaks at 5.6.
_MOST_CROWDED = 12.0
_UNCUT = 38.0  # the score at which Φ underflows


def axis_of(law: Law) -> Axis:
    """Tables are costly, and a study builds its inputs more than once; so axes are remembered."""
    return _axis_of(json.dumps(law.describe()))


@functools.lru_cache(maxsize=256)
def _axis_of(description: str) -> Axis:
    law = law_from_description(json.loads(description))
    low, high = law.support()
    parent = law.parent if isinstance(law, Truncated) else law
    if isinstance(parent, Family):
        name, parameters = parent.name, parent.parameters
        if name == "uniform" or (name in ("loguniform", "reciprocal") and not parameters["loc"]):
            return Even(name != "uniform", row(low), row(high))
        if formula := Formula.of("norm" if name == "truncnorm" else name, parameters):
            uncut = (-math.inf, math.inf) if name == "truncnorm" else parent.support()
            lowest = -_UNCUT if low == uncut[0] else _at(formula.score, low)
            highest = _UNCUT if high == uncut[1] else _at(formula.score, high)
            return _scored(formula, low, high, lowest, highest, of_parent=True)
    table = (law.nodes if isinstance(law, Tabulated) else tabulate(law)).table()
    if not (math.isfinite(high - low) or isinstance(law, Mixture | Truncated)):
        return _scored(table, low, high, -_UNCUT, _UNCUT, of_parent=True)
    start, end = _at(table.value, -REACH), _at(table.value, REACH)
    for log in (False, True) if start > 0 else (False,):
        # A support that ends about where the axis does lends it its round number.
        near = 1e-9 * (start if log else end - start), 1e-9 * (end - start)
        ends = low if start - low < near[0] else start, high if high - end < near[1] else end
        if (axis := Shaped.of(Even(log, *map(row, ends)), table)).peak <= _MOST_CROWDED:
            return axis
    lowest = _cut_at_edge(table, -1) if math.isfinite(low) else -_UNCUT
    highest = _cut_at_edge(table, 1) if math.isfinite(high) else _UNCUT
    return _scored(table, low, high, lowest, highest, of_parent=False)


def _cut_at_edge(curve: Curve, side: int) -> float:
    """Where to cut the normal variable, so that an abrupt end does not take up half the axis.

    The tail that is cut off matches the share, next to that end, over which the density is level.
    """
    z = torch.from_numpy(np.linspace(6, 1, 51))[:, None]
    x = curve.value(side * z)
    density = (share_between(z[1:], z[:-1]) / (x[1:] - x[:-1]).abs()).log()[:, 0]
    level = int(((density - density[0]).abs() < 1).cumprod(0).sum())
    return side * (float(z[level]) if level > 10 else _UNCUT)


def _scored(
    curve: Curve, low: float, high: float, lowest: float, highest: float, *, of_parent: bool
) -> Scored:
    lowest, highest = max(lowest, -_UNCUT), min(highest, _UNCUT)
    if not share_between(row(lowest), row(highest)) > 1e-250:
        raise ValueError(f"no probability is left from {low:g} to {high:g}")
    cut = lowest > -_UNCUT or highest < _UNCUT
    linear = isinstance(curve, Formula) and not (curve.extreme or curve.power)
    numbers = (lowest, highest, 0.0, 2 * REACH, low, high, 0.0, 1.0)
    axis = Scored(curve, cut, of_parent or not cut, linear, *map(row, numbers))
    start, end = (_at(axis.t_from_score, z) for z in (-REACH, REACH))
    start = lowest if start - lowest < 1e-6 else start
    end = highest if highest - end < 1e-6 else end
    axis = dataclasses.replace(axis, middle=row((start + end) / 2), width=row(end - start))

    # Near an end that is not 0, floats run out. Points there would be the same run again.
    u = torch.from_numpy(np.linspace(0, 1, 513))[:, None]
    x = axis.from_unit(u)
    if not x.isfinite().all():
        raise ValueError("its tails reach beyond the largest float; truncate it")
    faithful = u[(axis.to_unit(x) - u).abs() < 1e-7]
    if len(faithful) < 3:
        raise ValueError("its spread is too small for floats to resolve; give it as a constant")
    return dataclasses.replace(axis, floor=faithful[:1], ceiling=faithful[-1:])


def _at(function: Callable[[Tensor], Tensor], value: float) -> float:
    return float(function(row([value])))
