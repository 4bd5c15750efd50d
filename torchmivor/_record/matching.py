"""Which run a told result belongs to, given that people and spreadsheets round."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import repeat
from typing import Any

import numpy as np
import torch

from torchmivor._domain.space import Space
from torchmivor._record.log import Run
from torchmivor._record.results import Result, succeeded

# How far, in the unit cube, a told point may be from a pending one: in any case, and if each of
# its coordinates is the asked one with fewer decimals.
_NEAR, _NEAR_IF_ROUNDED = 1e-3, 0.02
_SIX_DIGITS = 5.1e-6


def unknown_results(
    results: Sequence[Result],
    runs: Sequence[Run],
    needed: Sequence[str],
    *,
    corrections: bool = False,
) -> list[Result]:
    """The results that no run holds yet, allowing for a spreadsheet's 15 digits.

    A failure at a point that has its outputs is old news, unless the results are corrections.
    """

    def key(values: Sequence[float]) -> tuple[str, ...]:
        return tuple(f"{value + 0.0:.12g}" for value in values)

    def holds(run: Run, result: Result) -> bool:
        if succeeded(run.outputs, needed) and not succeeded(result.outputs, needed):
            return not corrections
        told = {name: y for name, y in result.outputs.items() if math.isfinite(y)}
        return key([run.outputs.get(name, math.nan) for name in told]) == key(list(told.values()))

    at = defaultdict(list)
    for run in runs:
        if run.status in ("done", "failed"):
            at[key(run.x)].append(run)
    return [r for r in results if not any(holds(run, r) for run in at[key(r.x)])]


def match(
    results: Sequence[Result],
    runs: Sequence[Run],
    space: Space,
    needed: Sequence[str],
    *,
    replace: bool,
) -> list[Run | None]:
    """For each result, the pending run it settles, the failed one it mends, or the one it replaces.

    No run is matched twice.
    """
    runs = [run for run in runs if replace or not succeeded(run.outputs, needed)]
    settled = np.array([run.status in ("done", "failed") for run in runs], dtype=bool)
    # Without `replace`, only a success takes the place of an earlier result.
    barred = (settled & (not replace and not succeeded(r.outputs, needed)) for r in results)
    return nearest_runs([result.x for result in results], runs, space, barred)


def nearest_runs(
    told: Sequence[tuple[float, ...]],
    runs: Sequence[Run],
    space: Space,
    barred: Iterable[Any] | None = None,
) -> list[Run | None]:
    """For each point, the run that it is, or is a rounding of. `barred` masks runs, by point."""
    if not runs or not told:
        return [None] * len(told)
    points = np.array([run.x for run in runs])
    either = np.stack([points, [run.asked for run in runs]])  # as last told, and as handed out
    units = space.to_unit(torch.from_numpy(points)).numpy()
    unfinished = np.array([run.status in ("pending", "cancelled") for run in runs])
    free = np.ones(len(runs), dtype=bool)
    told_units = space.to_unit(torch.from_numpy(np.array(told))).numpy()
    matches: list[Run | None] = []
    for x, unit, bar in zip(told, told_units, barred or repeat(np.False_), strict=False):
        gap = np.zeros_like(points)  # by column; a point that a revision left no place is far
        np.maximum.at(gap.T, space.axis_columns, np.nan_to_num(np.abs(units - unit), nan=1.0).T)
        same = (np.abs(either - x) <= _SIX_DIGITS * np.abs(either)) | (either.round(6) == x)
        rounded = np.abs(points - x) <= [0.501 * _last_place(value) for value in x]
        near = unfinished[:, None] & (gap <= np.where(rounded, _NEAR_IF_ROUNDED, _NEAR))
        fits = free & (same | near).all(-1).any(0) & ~bar
        best = int(np.where(fits, gap.max(1), np.inf).argmin())
        matches.append(runs[best] if fits[best] else None)
        free[best] &= not fits[best]
    return matches


def _last_place(value: float) -> float:
    """The place value of a number's last digit that is not 0: 0.01 for 0.72, and 100 for 2500."""
    return 10.0 ** int(Decimal(repr(value)).normalize().as_tuple().exponent)
