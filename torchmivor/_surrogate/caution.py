"""How far to trust a model's standard deviations.

Hyperparameters flatter the runs that they were fitted to, and a flexible model can fit a few runs
all but exactly and still be wrong. So the latest runs' errors are kept as they were when each run
was new, and are set against the deviations that the present model would have given them.
"""

import math
from collections.abc import Sequence

import torch

from torchmivor._surrogate.model import Model

Misses = list[list[float]]
"""Run numbers, each with the output less its prediction."""

KEPT = 8  # older errors were of a model that has changed since
MOST_CAUTION = 1e6
_USUAL = 1.3  # the factor that two made-up errors stand for, so that a few lucky ones count less
_WORST_COUNTS = 2.0  # times the next worst: one run across a jump says little of the others


def misses(model: Model, after: int) -> Misses:
    """Of the runs after this number, which the model's hyperparameters must not have seen."""
    data = model.data
    new = (data.numbers > after) & data.exact & ~data.remote
    errors = model.process.left_out[0] * model.warp.decode(model.t, data.U)[1]
    return torch.stack([data.numbers.double(), errors], 1)[new].tolist()


def surprises(model: Model, missed: Misses) -> list[float]:
    """The errors over the deviation that the model has at each run, given only those before it."""
    data, rows = model.data, {n: i for i, n in enumerate(model.data.numbers.tolist())}
    deviation = model.process.innovations() * model.warp.decode(model.t, data.U)[1]
    return [abs(error) / float(deviation[rows[n]]) for n, error in missed if n in rows]


def caution(surprises: Sequence[float]) -> float:
    """The factor on the standard deviations."""
    *rest, worst = sorted([_USUAL, _USUAL, *surprises])
    sizes = [*rest, min(worst, _WORST_COUNTS * rest[-1])]
    return min(max(1.0, math.sqrt(sum(z * z for z in sizes) / len(sizes))), MOST_CAUTION)
