"""The number in a cell, with either decimal mark."""

import math
import re
from collections.abc import Iterable
from datetime import date, time, timedelta

from torchmivor._support.text import parse_number

Cell = str | float | date | time | timedelta
"""Text without padding, "" if empty. Only a workbook has the other types."""

FAILED = "failed"
_LONGEST_NUMBER = 400  # the largest float, written out; the patterns are slow on far more digits
_LONGEST_SHOWN = 60
_ERROR = re.compile(r"#(N/A|NV|[A-ZÀ-Ý¡¿/0]{3,12}[!?])|Err:\d{3}|#{3,}")
_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {  # digits in threes, such as 12,345.6
    mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}([{other}\s'’]\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
# As programs built on Windows print them, and as .NET does.
_NAN = re.compile(r"[-+]?(nan\(\w*\)|1[.,]#(ind|[qs]nan)0*)", re.IGNORECASE)
_INFINITY = re.compile(r"[-+−]?(∞|1[.,]#inf0*)", re.IGNORECASE)


def number(cell: Cell, mark: str) -> float | None:
    """The cell's number, NaN for the word "failed", or None if it holds neither."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else None
    if "_" not in cell and (mark == "." or "." not in cell):
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    if not 0 < len(cell) <= _LONGEST_NUMBER:
        return None
    cell = cell.removeprefix("'")  # a spreadsheet's mark of text
    if cell.casefold() == FAILED or _NAN.fullmatch(cell):
        return math.nan
    if _INFINITY.fullmatch(cell):
        return -math.inf if cell[0] in "-−" else math.inf
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(grouped[1][0], "")
    return None if mark == "," and "." in cell else parse_number(cell.replace(mark, "."))


def is_number(cell: Cell) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_error(cell: Cell) -> bool:
    """Whether a spreadsheet shows this in place of a value, as it does #DIV/0!."""
    return isinstance(cell, str) and _ERROR.fullmatch(cell) is not None


def decimal_mark(
    cells: Iterable[tuple[int, Cell]], *, semicolons: bool
) -> tuple[str | None, tuple[int, str] | None]:
    """The mark of the first number that can be read in one way only.

    Failing that, the first line and cell whose value depends on the mark, if there is one.
    """
    doubtful = None
    for line, cell in cells:
        if not isinstance(cell, str) or ("." not in cell and "," not in cell):
            continue
        if _EITHER_WAY.fullmatch(cell.removeprefix("'")):
            if semicolons or "," in cell:
                doubtful = doubtful or (line, cell)
        elif len(marks := [mark for mark in ".," if number(cell, mark) is not None]) == 1:
            return marks[0], None
    return None, doubtful


def shown(cell: Cell) -> str:
    text = str(cell)
    return repr(text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}...")


def why_no_number(cell: Cell, mark: str) -> str:
    """What follows the column's name in an error."""
    if isinstance(cell, date | time | timedelta):
        return f"is the date or time {cell}, not a number; check the cell's value and its format"
    if is_error(cell):
        return f"is {shown(cell)}, a spreadsheet's error, not a number"
    if str(cell).startswith("="):
        return (
            f"is the formula {shown(cell)}, whose value was never stored; "
            "open the file in a spreadsheet, recalculate and save it"
        )
    hint = f" with the file's decimal mark {mark!r}" if is_number(cell) else ""
    return f"is {shown(cell)}, not a number{hint}"
