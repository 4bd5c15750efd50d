"""The one reader of outputs, as `tell` is given them and as simulators return them."""

import math
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmivor._domain.labels import (
    Columns,
    cells,
    columns_of,
    is_series,
    named_columns,
    number,
    require_same_rows,
    with_labels,
)

Rows = list[dict[str, float]]
_LIMIT_OUTPUT = ("y",)
_NUMBERED = re.compile(r"y[1-9]\d*")


class UnnamedOutputs(ValueError):
    """Each run gave numbers, but not one for each output. `rows` has them as y1, y2…"""

    def __init__(self, message: str, rows: Rows | None = None) -> None:
        super().__init__(message)
        self.rows = rows or []


def read_outputs(
    y: Any,
    n: int,
    outputs: Sequence[str],
    *,
    X: Any = None,
    inputs: Collection[str] = (),
    returned: bool = False,
) -> Rows:
    """One mapping from name to number for each of `n` runs.

    A name that `y` lacks stays absent, and further names are kept. What is None or masked is NaN.

    Args:
        y: Numbers, `n x k`, a mapping or table by name, or a list with one such entry per run.
        n: The number of runs.
        outputs: The names that numbers without a label stand for.
        X: The points as they were given, so that the labels of their rows can be compared.
        inputs: Names that are passed over, unless they are among `outputs`.
        returned: `y` comes from a simulator and cannot be asked for again. Text is then read as
            a number if it is one, and whatever else is no number is NaN rather than an error.
    """
    require_same_rows([("X", X), ("y", y)] if n > 1 else [])
    return _Reader(tuple(outputs), set(inputs) - set(outputs), returned, X).read(y, n)


@dataclass(frozen=True)
class _Reader:
    outputs: tuple[str, ...]
    ignored: set[str]
    returned: bool
    X: Any

    def read(self, y: Any, n: int) -> Rows:
        y = with_labels(y)
        if y is None and (n == 1 or self.returned):
            return [dict.fromkeys(self.outputs, math.nan) for _ in range(n)]
        columns = named_columns(y, self.outputs)
        if columns is not None and self._labels_are_names(y, columns, n):
            return self._by_name(columns, n)
        if is_series(y) or (isinstance(y, np.ndarray) and y.dtype == object and y.ndim == 1):
            y = list(y)
        if isinstance(y, list | tuple) and len(y) == n and any(map(_is_whole_run, y)):
            return [self.read(entry, 1)[0] for entry in y]
        if columns is not None and not isinstance(y, list | tuple):
            return self._by_position(np.stack([cells(part) for _, part in columns], -1), n)
        return self._by_position(y, n)

    def _labels_are_names(self, y: Any, columns: Columns, n: int) -> bool:
        if isinstance(y, Mapping):
            return True
        if is_series(y) and (n > 1 or y.name in self.outputs):  # they label the runs
            return False
        if self.outputs == _LIMIT_OUTPUT and len(columns) == 1:  # a limit names no output
            return False
        return any(isinstance(label, str) for label, _ in columns)

    def _by_name(self, columns: Columns, n: int) -> Rows:
        named = [(label, part) for label, part in columns if isinstance(label, str)]
        if columns and not named:
            raise ValueError(f"the keys of y must be the names of outputs; got {columns[0][0]!r}")
        if n > 1:
            require_same_rows([("X", self.X), *((repr(label), part) for label, part in named)])
        rows: Rows = [{} for _ in range(n)]
        seen, unread = set(), {}
        for name, part in named:
            if name in seen:
                raise ValueError(f"y has more than one column named {name!r}")
            seen.add(name)
            if name in self.ignored:
                continue
            try:
                values = self._column(part, n, name in self.outputs)
            except ValueError as error:
                unread[name] = error
                continue
            for row, value in zip(rows, values, strict=True):
                row[name] = value
        for name, problem in unread.items():
            # A simulator cannot be asked again, so one bad output must not cost the others.
            if name in self.outputs and not (self.returned and any(rows)):
                raise ValueError(f"the output {name!r} must be {_count(n)}: {problem}")
        for name in unread:
            warnings.warn(f"{name!r} is not stored, as it is not {_count(n)}", stacklevel=2)
        return rows

    def _column(self, part: Any, n: int, needed: bool) -> list[float]:
        array = cells([None] * n if part is None else part)
        if array.size != n:
            raise ValueError(f"got shape {array.shape}")
        return [self._number(cell) if needed else number(cell) for cell in array.flat]

    def _by_position(self, y: Any, n: int) -> Rows:
        k = len(self.outputs)
        if self.returned and isinstance(y, tuple) and min(n, k) > 1:
            # It could hold runs or outputs, and a batch of k points would not show which.
            raise ValueError(f"return a mapping from {', '.join(self.outputs)} to {n} values each")
        try:
            array = cells(y)
            values = np.array([self._number(cell) for cell in array.flat])
        except ValueError as error:
            raise ValueError(f"y must be a rectangular array of real numbers: {error}") from None
        flat = array.squeeze().ndim <= 1
        if array.size == n and flat and (k == 0 or not np.isfinite(values).any()) and k != 1:
            # One value for a whole run: it failed, or the region asks only whether it did.
            names = self.outputs or _LIMIT_OUTPUT
            return [dict.fromkeys(names, math.nan if k else value) for value in values.tolist()]
        several = array.size > n > 0 and (n == 1 or (array.ndim == 2 and len(array) == n))
        numbered = k > 0 and all(map(_NUMBERED.fullmatch, self.outputs))
        # To a simulator y2 is its second number. A told n x k array is in the order of `outputs`.
        if several and numbered and (self.returned or array.size > n * k):
            return _numbered(values, n)
        in_rows = array.shape == (n, k) or (flat and 1 in (n, k)) or (self.returned and k == 1)
        if array.size == n * k and (in_rows or not n):
            table = values.reshape(n, k).tolist()
            return [dict(zip(self.outputs, row, strict=True)) for row in table]
        wanted = "one value" if k <= 1 else f"{k} values ({', '.join(self.outputs)})"
        message = f"y must hold {wanted} for each of the {n} rows of X; got shape {array.shape}"
        if several or (self.returned and flat and array.size == n):
            hint = "For several outputs, give them by name and state a region"
            raise UnnamedOutputs(f"{message}. {hint}", _numbered(values, n))
        raise ValueError(message)

    def _number(self, cell: Any) -> float:
        if not self.returned:
            return number(cell)
        try:
            return float(cell) if isinstance(cell, str | bytes) else number(cell)
        except ValueError:
            return math.nan


def _numbered(values: NDArray[np.float64], n: int) -> Rows:
    table = values.reshape(n, -1).tolist()
    return [{f"y{i}": value for i, value in enumerate(row, 1)} for row in table]


def _is_whole_run(entry: Any) -> bool:
    """Whether a list with this entry has to be read one run at a time."""
    missing = entry is None or (isinstance(entry, float) and math.isnan(entry))
    return missing or (not isinstance(entry, float) and columns_of(with_labels(entry)) is not None)


def _count(n: int) -> str:
    return "a number" if n == 1 else f"{n} numbers"
