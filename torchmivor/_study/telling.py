"""From what `tell` is given to results."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchmivor._domain.labels import columns_of
from torchmivor._domain.results import read_outputs
from torchmivor._engine.dispatcher import Dispatcher
from torchmivor._engine.settings import Settings
from torchmivor._record.log import Run
from torchmivor._record.results import Result
from torchmivor.kriging import warn_of_conflict

Rows = list[dict[str, float]]


def read_points(dispatcher: Dispatcher, X: Any) -> Tensor:
    """Points of the domain, or runs that a revision has left outside it."""
    points = dispatcher.space.check(X, inside=False)
    if (problem := dispatcher.first_stray(points)) is not None:
        raise ValueError(f"X, row {problem[0]}: {problem[1]}")
    return points


def read_results(dispatcher: Dispatcher, X: Any, y: Any) -> list[Result]:
    """One result for each row of `X`. If `y` is `...`, the outputs are columns of `X`."""
    settings, space = dispatcher.settings, dispatcher.space
    points = read_points(dispatcher, X)
    n, needed = len(points), settings.region.outputs
    names = [name for name in _labels(X) if name not in space.inputs]
    if y is ...:
        if not names and n:
            raise TypeError("tell needs y, unless X is a table that also holds the outputs")
        rows = read_outputs(_only(X, names), n, needed) if n else []
    else:
        _require_no_clash(settings, y)
        rows = read_outputs(y, n, needed, X=X)
        if both := [name for name in names if name in needed]:
            rows = _joined(rows, read_outputs(_only(X, both), n, both))
    rows = [
        {name: value for name, value in row.items() if name in needed or name not in space.inputs}
        for row in rows
    ]
    _require_outputs(settings, rows)
    return [Result(tuple(x), row) for x, row in zip(points.tolist(), rows, strict=True)]


def _records(table: Any) -> list[Any]:
    """The labelled parts of a table: itself, or each of its rows."""
    if columns_of(table) is not None:
        return [table]
    listed = isinstance(table, list | tuple) and all(columns_of(row) is not None for row in table)
    return list(table) if listed else []


def _labels(table: Any) -> list[str]:
    labels = (label for record in _records(table) for label, _ in columns_of(record) or [])
    return list(dict.fromkeys(label.strip() for label in labels if isinstance(label, str)))


def _only(table: Any, names: Sequence[str]) -> Any:
    parts = [
        {label: part for label, part in columns_of(record) or [] if str(label).strip() in names}
        for record in _records(table)
    ]
    return parts if columns_of(table) is None else parts[0]


def _require_no_clash(settings: Settings, y: Any) -> None:
    """A limit's output is called y, and so may an input be."""
    inputs, labels = settings.space.inputs, _labels(y)
    clash = [name for name in settings.region.outputs if name in inputs]
    if clash and len(labels) > 1 and inputs.keys() <= set(labels):
        raise ValueError(
            f"the column {clash[0]!r} of y could be that input or the output; "
            "pass the output's column alone"
        )


def _joined(of_y: Rows, of_X: Rows) -> Rows:
    for index, (row, other) in enumerate(zip(of_y, of_X, strict=True)):
        for name, value in other.items():
            # An empty column in a table of points is where the results were meant to go.
            if not math.isnan(value) and not math.isclose(row.setdefault(name, value), value):
                raise ValueError(
                    f"row {index}: {name} is {value!r} in X but {row[name]!r} in y; "
                    "drop that column from X, or leave out y"
                )
    return of_y


def _require_outputs(settings: Settings, rows: Rows) -> None:
    """A name that no row has is a slip, which would be recorded as so many failed runs."""
    given = list(dict.fromkeys(name for row in rows for name in row))
    if not given or (missing := settings.region.missing(given, settings.space.inputs)) is None:
        return
    if settings.limit is not None:
        raise ValueError(
            f"y holds {', '.join(given)}, but a limit applies to one number; pass that alone or "
            f"as {settings.region.outputs[0]!r}, or state a region. Nothing was recorded"
        )
    raise ValueError(
        f"y holds {', '.join(given)}, but the region needs {missing}; give NaN for an output "
        "that has no value. Nothing was recorded"
    )


def warn_of_conflicts(dispatcher: Dispatcher, changed: Sequence[Run]) -> None:
    """Without noise, two results at one point mean that one of them is a slip."""
    if dispatcher.settings.noise:
        return
    needed = dispatcher.settings.region.outputs
    told = {run.x: run.outputs for run in changed if run.status == "done"}
    for run in dispatcher.runs("done"):
        other = told.get(run.x, {})
        if any(other[k] != run.outputs[k] for k in needed if k in other and k in run.outputs):
            point = dispatcher.space.named(run.x)
            warn_of_conflict(point, "to correct a result, tell it with the replace option; ")
            del told[run.x]
