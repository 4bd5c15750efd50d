"""Which run a told result belongs to, given that people and spreadsheets round."""

import math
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
_NEAR, NEAR_IF_ROUNDED = 1e-3, 0.02
_SIX_DIGITS = 5.1e-6  # the fewest that Excel's default format keeps in a CSV file
_SAME = 1e-12  # a workbook keeps 15 digits


def unknown_results(
    results: Sequence[Result],
    runs: Sequence[Run],
    needed: Sequence[str],
    *,
    corrections: bool = False,
) -> list[Result]:
    """The results that no run holds yet.

    A failure at a point that has its outputs is old news, unless the results are corrections.
    """

    def holds(run: Run, result: Result) -> bool:
        if succeeded(run.outputs, needed) and not succeeded(result.outputs, needed):
            return not corrections
        told, held = _numbers(result), _numbers(run)
        if not told.keys() <= held.keys():
            return False
        if corrections:  # even a last digit may be corrected
            return all(math.isclose(told[name], held[name], rel_tol=_SAME) for name in told)
        return _agree(told, held, needed)

    settled = _Settled(runs)
    return [r for r in results if not any(holds(run, r) for run in settled.at(r.x))]


def match(
    results: Sequence[Result],
    runs: Sequence[Run],
    space: Space,
    needed: Sequence[str],
    *,
    replace: bool,
) -> list[tuple[Run | None, Result]]:
    """Each result with the run that it settles, mends, completes or replaces, or with None.

    No run is matched twice.
    """
    completed = {} if replace else _completions(results, runs, needed)
    taken = {run.number for run, _ in completed.values()}
    others = [result for index, result in enumerate(results) if index not in completed]
    runs = [run for run in runs if run.number not in taken and (replace or run.status != "done")]
    failed = np.array([run.status == "failed" for run in runs], dtype=bool)
    barred = (failed & (not replace and not succeeded(r.outputs, needed)) for r in others)
    found = zip(nearest_runs([r.x for r in others], runs, space, barred), others, strict=True)
    return [completed.get(index) or next(found) for index in range(len(results))]


def _completions(
    results: Sequence[Result], runs: Sequence[Run], needed: Sequence[str]
) -> dict[int, tuple[Run, Result]]:
    """By index, the results that agree with a run and add to it, merged with that run."""
    settled, found, taken = _Settled(runs), {}, set()
    for index, result in enumerate(results):
        told = _numbers(result)
        for run in settled.at(result.x):
            held = _numbers(run)
            added = told.keys() - held.keys()
            if added and run.number not in taken and _agree(told, held, needed):
                outputs = {**run.outputs, **result.outputs, **held}
                reason = run.reason if added.isdisjoint(needed) else result.reason
                found[index] = run, Result(run.x, outputs, reason, result.version)
                taken.add(run.number)
                break
    return found


def _agree(told: dict[str, float], held: dict[str, float], needed: Sequence[str]) -> bool:
    """Whether the needed outputs that both have are equal; with none needed, all that both have."""
    shared = [name for name in needed or told if name in told and name in held]
    return all(_alike(told[name], held[name]) for name in shared)


def _numbers(holder: Run | Result) -> dict[str, float]:
    return {name: y for name, y in holder.outputs.items() if not math.isnan(y)}


def _alike(a: float, b: float) -> bool:
    """Whether one number is the other, or its rounding to six digits or more.

    Two that are written to the same digit differ by a whole unit of it, and so are not alike.
    """
    if math.isclose(a, b, rel_tol=_SAME):
        return True
    close = math.isclose(a, b, rel_tol=_SIX_DIGITS)
    return close and abs(a - b) <= 0.501 * max(_last_place(a), _last_place(b))


class _Settled:
    """Finds the done and failed runs at a point, which a spreadsheet may have rounded."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs = [run for run in runs if run.status in ("done", "failed")]
        self._columns = np.array([run.x for run in self._runs]).T.copy()
        # In a range that is narrow for its size, six digits cannot tell points apart.
        self._reaches = [_NEAR * np.ptp(column) or math.inf for column in self._columns]

    def at(self, x: tuple[float, ...]) -> list[Run]:
        """The nearest first."""
        rows = np.arange(len(self._runs))
        for column, reach, value in zip(self._columns, self._reaches, x, strict=False):
            if len(rows):
                reach = min(reach, 2 * _SIX_DIGITS * abs(value)) + _SAME * abs(value)
                rows = rows[np.abs(column[rows] - value) <= reach]
        near = sorted((self._runs[row] for row in rows), key=lambda run: math.dist(run.x, x))
        return [run for run in near if all(map(_alike, run.x, x))]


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
    axes = space.numeric_axes
    columns = [space.axis_columns[axis] for axis in axes]
    units, told_units = (
        space.to_unit(torch.from_numpy(X)).numpy()[:, axes] for X in (points, np.array(told))
    )
    unfinished = np.array([run.status in ("pending", "cancelled") for run in runs])
    free = np.ones(len(runs), dtype=bool)
    matches: list[Run | None] = []
    for x, unit, bar in zip(told, told_units, barred or repeat(np.False_), strict=False):
        # Another name or constant is far away, and so is a point that a revision left no place.
        gap = (points != x).astype(float)
        gap[:, columns] *= np.nan_to_num(np.abs(units - unit), nan=1.0)
        same = (np.abs(either - x) <= _SIX_DIGITS * np.abs(either)) | (either.round(6) == x)
        rounded = np.abs(points - x) <= [0.501 * _last_place(value) for value in x]
        near = unfinished[:, None] & (gap <= np.where(rounded, NEAR_IF_ROUNDED, _NEAR))
        fits = free & (same | near).all(-1).any(0) & ~bar
        best = int(np.where(fits, gap.max(1), np.inf).argmin())
        matches.append(runs[best] if fits[best] else None)
        free[best] &= not fits[best]
    return matches


def _last_place(value: float) -> float:
    """The place value of a number's last digit that is not 0: 0.01 for 0.72, and 100 for 2500."""
    return 10.0 ** int(Decimal(repr(value)).normalize().as_tuple().exponent)
