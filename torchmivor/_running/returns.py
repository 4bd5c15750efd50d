"""From what a Python simulator returned to outcomes, and whether its form was a mistake.

Text such as "diverged" is how some simulators say that a point failed. A mistake is a result that
is there but cannot be read: "12 MPa", a nested mapping, an object, a batch of the wrong length.
"""

import math
import re
import reprlib
from collections.abc import Iterator
from enum import Enum
from typing import Any

import numpy as np

from torchmivor._domain.labels import cells, columns_of, is_series, number
from torchmivor._domain.region import Region
from torchmivor._domain.results import UnnamedOutputs, read_outputs
from torchmivor._record.log import Run
from torchmivor._running.backend import Outcome
from torchmivor._running.evaluation import LONGEST_REASON

Leaves = list[tuple[tuple[Any, ...], Any]]
"""Each single thing in a value, with the labels that lead to it."""

_QUANTITY = re.compile(r"\s*[-+]?\.?\d[\d.,eEdD+-]{0,40}\s*\S{0,12}\s*")
_DEEPEST = 6
# The reason is all that is kept of a value that cannot be read, so it shows as much as fits.
_WHOLE = reprlib.Repr()
_WHOLE.maxdict = _WHOLE.maxlist = _WHOLE.maxtuple = 40
_WHOLE.maxstring = _WHOLE.maxother = 400


def outcomes_of(value: Any, runs: list[Run], region: Region, batch_size: int) -> list[Outcome]:
    needed, count = region.outputs, len(runs)
    try:
        # With batches of another size, a table that lay on its side would have been refused.
        if count == batch_size == len(needed) > 1 and _is_bare_table(value, count):
            raise ValueError(
                "its rows could be runs or outputs; return a mapping from "
                f"{', '.join(needed)} to {count} values each"
            )
        rows = read_outputs(value, count, needed, returned=True)
    except UnnamedOutputs as error:
        size = len(error.rows[0])
        what = f"{f'{size} values' if size > 1 else 'one value'}, not {max(1, len(needed))}"
        what, mistake = f"{what}: {_WHOLE.repr(value)}", any(map(_is_misfit, _things(value)))
        return [_failed(r, row, what, mistake) for r, row in zip(runs, error.rows, strict=True)]
    except (ValueError, TypeError) as error:
        problem = re.sub(r"(?<!')\by\b", "the result", str(error), count=1)
        what = f"what cannot be read ({problem}): {_WHOLE.repr(value)}"
        mistake = any(map(_is_result, _things(value)))
        return [_failed(run, {}, what, mistake, slip=True) for run in runs]
    outcomes, leaves = [], None
    for index, (run, row) in enumerate(zip(runs, rows, strict=True)):
        # A region that asks only whether runs fail takes any number as a success.
        names = needed or list(row) or ["y"]
        if not (bad := [name for name in names if not math.isfinite(row.get(name, math.nan))]):
            outcomes.append(Outcome(run, row))
            continue
        leaves = list(_leaves(value)) if leaves is None else leaves
        own = {name: _of_run(leaves, name, index, count) for name in bad}
        what = ", ".join(_in_words(name, row, own[name]) for name in bad)
        flaws = (_flaw(name, row, own[name], leaves, region) for name in bad)
        flaw = next(filter(None, flaws), None)
        if count == 1 and not isinstance(value, dict):
            what = _WHOLE.repr(value) + (f" ({flaw})" if flaw else "")
        elif flaw:
            what = f"{what} ({flaw}): {_WHOLE.repr(value)}"
        elif count == 1 and not row:  # such as {"error": "diverged"}
            what = f"{what}: {_WHOLE.repr(value)}"
        outcomes.append(_failed(run, row, what, flaw is not None))
    return outcomes


def _is_bare_table(value: Any, size: int) -> bool:
    paths = [path for path, _ in _leaves(value)]
    return len(paths) == size**2 and not any(paths) and not hasattr(value, "coords")


def _failed(
    run: Run, row: dict[str, float], what: str, mistake: bool, *, slip: bool = False
) -> Outcome:
    reason = f"the simulator returned {what}"[:LONGEST_REASON]
    return Outcome(run, row, reason, slip=slip or mistake, mistake=mistake)


def _in_words(name: str, row: dict[str, float], own: Leaves) -> str:
    if name not in row:
        return f"no {name}"
    if len(own) == 1 and isinstance(thing := own[0][1], str | bytes | complex):
        return f"{name} = {_WHOLE.repr(thing)}"
    return f"{name} = {row[name]}"


def _flaw(
    name: str, row: dict[str, float], own: Leaves, leaves: Leaves, region: Region
) -> str | None:
    """What is wrong with the form of an output that has no finite value, if anything is."""
    for path, thing in own:
        if _is_misfit(thing):
            kind = "text" if isinstance(thing, str | bytes) else type(thing).__name__
            return f"{name} must be a plain number, not {kind}"
        if _is_result(thing) and (len(path) > 1 or name not in row):
            return f"{name} must be one plain number for each run"
    if name in row:
        return None
    for path, thing in leaves:
        if name in path[1:] and _is_result(thing):
            return f"it is inside {path[0]!r}, and the mapping must be flat"
    # Where runs are expected to fail, this may be the account of a failure.
    if not row and not region.uses_failed and any(_is_result(thing) for _, thing in leaves):
        return "outputs must be plain numbers, in a flat mapping"
    return None


def _of_run(leaves: Leaves, name: str, index: int, count: int) -> Leaves:
    own = [(path, thing) for path, thing in leaves if path[:1] in ((), (name,))]
    return own[index : index + 1] if len(own) == count else own if count == 1 else []


def _things(value: Any) -> Iterator[Any]:
    return (thing for _, thing in _leaves(value))


def _leaves(
    value: Any, path: tuple[Any, ...] = (), depth: int = _DEEPEST
) -> Iterator[tuple[tuple[Any, ...], Any]]:
    # The labels of a Series within a table are those of its runs.
    if depth and (isinstance(value, list | np.ndarray) or (path and is_series(value))):
        value = tuple(value if isinstance(value, list) else np.ma.ravel(value).tolist())
    if depth and (columns := columns_of(value)) is not None:
        for label, part in columns:
            yield from _leaves(part, (*path, label), depth - 1)
    elif depth and isinstance(value, tuple):
        for part in value:
            yield from _leaves(part, path, depth - 1)
    else:
        yield path, value


def _is_misfit(thing: Any) -> bool:
    """Whether this is neither a number nor a way to say that there is none."""
    if isinstance(thing, str | bytes):
        text = thing if isinstance(thing, str) else thing.decode(errors="replace")
        return _as_number(text) is None and _QUANTITY.fullmatch(text) is not None
    if isinstance(thing, int | complex | np.number | Enum | BaseException):
        return False
    return _as_number(thing) is None


def _is_result(thing: Any) -> bool:
    value = _as_number(thing)
    return _is_misfit(thing) if value is None else math.isfinite(value)


def _as_number(thing: Any) -> float | None:
    try:
        return float(thing) if isinstance(thing, str | bytes) else number(cells(thing).item())
    except (ValueError, TypeError):
        return None
