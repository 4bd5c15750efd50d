"""Which run a told result belongs to, given that people and spreadsheets round."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import torch

from torchmivor._domain.space import Space
from torchmivor._record.log import Run

# How far, in the unit cube, a told point may be from a pending one: in any case, and if each of
# its coordinates is the asked one with fewer decimals.
_NEAR, _NEAR_IF_ROUNDED = 1e-3, 0.02
_SIX_DIGITS = 5.1e-6


class Result(NamedTuple):
    """What is known of one point: its output, or NaN and the reason."""

    x: tuple[float, ...]
    y: float
    reason: str | None = None


def unknown_results(
    results: Sequence[Result], runs: Sequence[Run], *, corrections: bool = False
) -> list[Result]:
    """The results that no run holds yet, allowing for a spreadsheet's 15 digits.

    A failure at a point that has an output is old news, unless the results are corrections.
    """

    def key(values: Sequence[float]) -> tuple[str, ...]:
        return tuple(f"{value + 0.0:.12g}" for value in values)

    settled = [run for run in runs if run.status != "pending"]
    known = {key([*run.x, run.y]) for run in settled if run.y is not None}
    known |= {key([*run.x, math.nan]) for run in settled if run.y is None or not corrections}
    return [r for r in results if key([*r.x, r.y if math.isfinite(r.y) else math.nan]) not in known]


def match(
    results: Sequence[Result], runs: Sequence[Run], space: Space, *, replace: bool
) -> list[Run | None]:
    """For each result, the pending run it settles, the failed one it mends, or the one it replaces.

    No run is matched twice.
    """
    runs = [run for run in runs if replace or run.status != "done"]
    if not runs or not results:
        return [None] * len(results)
    points, told = np.array([run.x for run in runs]), np.array([result.x for result in results])
    either = np.stack([points, [run.asked for run in runs]])  # as last told, and as handed out
    units, told_units = (space.to_unit(torch.from_numpy(X)).numpy() for X in (points, told))
    pending = np.array([run.status == "pending" for run in runs])
    failed = np.array([run.status == "failed" for run in runs])
    free = np.ones(len(runs), dtype=bool)
    matches: list[Run | None] = []
    for result, unit in zip(results, told_units, strict=True):
        gap, error = np.abs(units - unit), np.abs(points - result.x)
        same = np.abs(either - result.x) <= _SIX_DIGITS * np.abs(either)
        same |= either.round(6) == result.x
        rounded = error <= [0.501 * _last_place(value) for value in result.x]
        near = pending[:, None] & (gap <= np.where(rounded, _NEAR_IF_ROUNDED, _NEAR))
        fits = free & (same | near).all(-1).any(0) & (~failed | math.isfinite(result.y))
        best = int(np.where(fits, gap.max(1), np.inf).argmin())
        matches.append(runs[best] if fits[best] else None)
        free[best] &= not fits[best]
    return matches


def _last_place(value: float) -> float:
    """The place value of a number's last digit that is not 0: 0.01 for 0.72, and 100 for 2500."""
    return 10.0 ** int(Decimal(repr(value)).normalize().as_tuple().exponent)
